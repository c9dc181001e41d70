"""The normal truncated to positive values.

Its canonical parameters are those of the exponential family: ``slope = mu / sigma**2`` and
``precision = 1 / sigma**2``. In them the exponential distribution, the limit as ``mu`` runs to
minus infinity, is the ordinary point ``precision = 0``. Throughout, ``cut = -mu / sigma`` is the
point of truncation in standard units.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._numerics.jets import Jet, compose, values, variables
from ..._numerics.types import Array
from .base import COEFFICIENTS, Extent, Jets, Limit, Parameter, Params
from .continuous import ContinuousBaseline, average

_FAR_CUT = 5.0  # from this many sigmas above mu on, the recurrence of the moments runs backward
_LAST_CUT = 1e6


def standard_moments(cut: Array) -> tuple[Array, Array, Array, Array]:
    """The mean and three central moments of ``Z - cut``, for a standard normal Z above ``cut``."""
    hazard = np.sqrt(2 / np.pi) / special.erfcx(cut / np.sqrt(2))
    mean = hazard - cut
    variance = 1 - hazard * mean
    third = hazard * (mean * mean - variance)
    fourth = 3 * variance - hazard * (mean**3 + third)
    found, far = np.array([mean, variance, third, fourth]), cut > _FAR_CUT
    if far.any():
        # Each raw moment over the one before, from Laplace's continued fraction.
        beyond, ratios = cut[far], [np.zeros(1)]
        for order in range(36, 0, -1):
            ratios.append(order / (beyond + ratios[-1]))
        m1, m2, m3, m4 = np.cumprod(ratios[:-5:-1], axis=0)
        found[:, far] = (
            m1,
            m2 - m1**2,
            m3 - m1 * (3 * m2 - 2 * m1**2),
            m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1**2)),
        )
    return found[0], found[1], found[2], found[3]


def _moments(slope: Array, precision: Array) -> Params:
    """The mean, and the second, third and fourth central moments."""
    sigma = precision**-0.5
    standard = standard_moments(np.asarray(-slope * sigma))
    return tuple(x * sigma**power for power, x in enumerate(standard, 1))


def _log_sf(y: Array, slope: Array, precision: Array) -> Array:
    """``log P(Y > y)``, by the scaled error function ``erfcx`` where the cut is above ``mu``."""
    root = np.sqrt(precision)
    cut, step = -slope / root, y * root
    scaled = special.erfcx((cut + step) / np.sqrt(2)) / special.erfcx(cut / np.sqrt(2))
    above = np.log(scaled) - step * (cut + step / 2)
    found = np.where(cut > 0, above, special.log_ndtr(-cut - step) - special.log_ndtr(-cut))
    # Just above zero those differences round: integrate the hazard instead.
    middle = np.sqrt(2 / np.pi) / special.erfcx((cut + step / 2) / np.sqrt(2))
    return np.where(step * (1 + np.abs(cut)) < 1e-5, -step * middle, found)


class TruncatedNormal(ContinuousBaseline):
    name, label = "TruncatedNormal", "truncated normal"
    natural = (Parameter("mu", lower=-np.inf), Parameter("sigma"))
    shapes = natural[1:]
    ratio_of = None
    predictor_bound = np.inf
    grows_with_variance = True

    def from_natural(self, *natural: Jet) -> Jets:
        precision = 1 / (natural[1] * natural[1])
        return natural[0] * precision, precision

    def to_natural(self, *params: Array) -> Params:
        return params[0] / params[1], params[1] ** -0.5

    def from_regression(self, predictor: Jet, *shapes: Jet) -> Jets:
        return self.from_natural(predictor, *shapes)

    def to_regression(self, *params: Jet) -> Jets:
        return params[0] / params[1], (params[1].log() * -0.5).exp()

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        slope, precision = params
        root = np.sqrt(precision)
        cut, step = -slope / root, y * root
        above = -step * (cut + step / 2) - np.log(special.erfcx(cut / np.sqrt(2)) / 2)
        below = -0.5 * (step + cut) ** 2 - special.log_ndtr(-cut)
        value = np.where(cut > 0, above, below) + np.log(root / np.sqrt(2 * np.pi))
        if not derivatives:
            return Jet(value)
        moments = _moments(slope, precision)
        gap = y - moments[0]
        first = {0: gap, 1: (moments[1] - gap * (y + moments[0])) / 2}
        second = {key: np.broadcast_to(-x, value.shape) for key, x in _covariance(*moments).items()}
        return Jet(value, first, second)

    def tail_partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        """Beyond ``y`` the excess is a truncated normal too, and its density at 0 is the hazard."""
        slope, precision = jets = variables(params, derivatives)
        hazard = self.log_density(0 * y, (slope - precision * y, precision))
        found = self.log_density(y, jets) - hazard
        return Jet(_log_sf(y, *params), found.first, found.second)

    def mean(self, *params: Jet) -> Jet:
        mean, variance, third, fourth = moments = _moments(*values(params))
        excess, covariance = fourth - variance**2, _covariance(*moments)
        fifth = self._fifth_moment(*values(params), mean, variance, third, fourth)
        second = {
            (0, 0): third,
            (0, 1): -excess / 2 - mean * third,
            (1, 1): mean**2 * third + mean * excess + (fifth - 2 * variance * third) / 4,
        }
        return compose(Jet(mean, {0: variance, 1: covariance[0, 1]}, second), params)

    @staticmethod
    def _fifth_moment(slope: Array, precision: Array, *moments: Array) -> Array:
        """The fifth central moment, by the recurrence of the moments.

        It loses digits near the exponential limit, but there a tiny ``precision`` multiplies it.
        """
        mean, _, third, fourth = moments
        at_zero = mean * precision - slope
        return (at_zero * (mean**4 - fourth) + 4 * third) / precision

    def var(self, *params: Jet) -> Jet:
        """The variance. Its value and gradient come from the central moments.

        Its Hessian comes from the identity ``var = (1 - f(0) mean) / precision``, with
        the density ``f``, or near the exponential limit, where that cancels, from ``var =
        mean**2``.
        """
        slope, precision = params
        mean = self.mean(*params)
        found = (1 - (mean * precision - slope) * mean) / precision
        _, variance, third, fourth = _moments(*values(params))
        by_precision = (variance**2 - fourth) / 2 - mean.value * third
        exact = compose(Jet(variance, {0: third, 1: by_precision}), params)
        # At the exponential limit the variance is the squared mean.
        near = -slope.value > 300 * np.sqrt(precision.value)
        curved = found.where(~near) + (mean * mean).where(near)
        return Jet(variance, exact.first, curved.second)

    def cdf(self, y: Array, *params: Array) -> Array:
        return -np.expm1(_log_sf(y, *params))

    def sf(self, y: Array, *params: Array) -> Array:
        return np.exp(_log_sf(y, *params))

    def log_far_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        if upper:
            return _log_sf(y, *params)
        mu, sigma = self.to_natural(*params)
        top, bottom = special.log_ndtr((y - mu) / sigma), special.log_ndtr(-mu / sigma)
        within = top + np.log(-np.expm1(bottom - top)) - special.log_ndtr(mu / sigma)
        return np.where(top - bottom > 1e-6, within, np.log(y) + self.log_pdf(y / 2, *params))

    def _quantile(self, log_sf: Array, slope: Array, precision: Array) -> Array:
        mu, sigma = self.to_natural(slope, precision)
        y = mu - sigma * special.ndtri_exp(log_sf + special.log_ndtr(mu / sigma))
        # That rounds near zero and near the exponential limit, where Newton's method is quick.
        rough = (y < 1e-3 * sigma) & (log_sf > -np.inf) & (mu < 5 * sigma)
        x = np.zeros(np.shape(y))
        for _ in range(4 * bool(rough.any())):
            here = _log_sf(x, slope, precision)
            x = x + (here - log_sf) * np.exp(here - self.log_pdf(x, slope, precision))
        return np.where(log_sf == 0, 0.0, np.where(rough, x, np.maximum(y, 0)))

    def ppf(self, q: Array, *params: Array) -> Array:
        return self._quantile(np.log1p(-q), *params)

    def isf(self, q: Array, *params: Array) -> Array:
        return self._quantile(np.log(q), *params)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        draws = self._quantile(-rng.standard_exponential(len(params[0])), *params)
        return np.maximum(draws, 1e-300)

    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        return _covariance(*_moments(*params))

    def estimate(self, y: Array, shares: Array) -> Params:
        """The maximum matches the sample's mean and variance.

        The coefficient of variation depends on the cut alone, so bisection finds the cut first.
        """
        mean = average(y, shares)
        relative = average((y / mean[:, None] - 1) ** 2, shares)
        low, high = np.arcsinh(-2 / np.sqrt(relative)), np.full(len(y), np.arcsinh(_LAST_CUT))
        for _ in range(56):
            middle = (low + high) / 2
            standard, variance = standard_moments(np.sinh(middle))[:2]
            wider = variance > relative * standard**2
            low, high = np.where(wider, low, middle), np.where(wider, middle, high)
        root = standard / mean
        return -np.sinh(middle) * root, root**2

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return y

    def shape_starts(self, spread: Array) -> Sequence[Params]:
        return [(spread,)]

    def predictor_unit(self, predictor: float, *shapes: float) -> float:
        return shapes[0] + max(-predictor, 0)

    def limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        advice = (
            "The values are too skewed for a normal cut at zero. The predictions hold, but the "
            "coefficients have no finite estimate: use {model}Gamma or {model}LogNormal."
        )
        ends: dict[str, float | None] = {"mu": -np.inf, "sigma": np.inf, COEFFICIENTS: np.nan}
        reached = -params[0] > 300 * np.sqrt(params[1])
        return [Limit(reached, "exponential limit", advice, ("sigma",), ends)]


def _covariance(*moments: Array) -> dict[tuple[int, int], Array]:
    """The covariance of the sufficient statistics ``y`` and ``-y**2 / 2``, as an upper triangle."""
    mean, variance, third, fourth = moments
    return {
        (0, 0): variance,
        (0, 1): -third / 2 - mean * variance,
        (1, 1): (fourth - variance**2) / 4 + mean * (third + mean * variance),
    }


TRUNCATED_NORMAL = TruncatedNormal()
