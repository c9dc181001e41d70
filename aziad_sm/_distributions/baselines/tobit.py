"""The Tobit (Tobin 1958): a normal whose negative values are recorded as 0.

Canonical parameters: that normal's ``mu`` and ``sigma``. Its non-zero values are a truncated
normal.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._numerics.jets import Jet, constants, values
from ..._numerics.types import Array, Ints
from .base import Jets, Params
from .normal import NORMAL, by_location_and_scale, log_ndtr_derivatives
from .semicontinuous import SemicontinuousBaseline, row_means
from .truncated_normal import TRUNCATED_NORMAL, standard_moments


def _log_ndtr(u: Jet) -> Jet:
    value = special.log_ndtr(u.value)
    return u.through(value, *log_ndtr_derivatives(u.value)) if u.first else Jet(value)


def _as_truncated(params: Sequence[Array]) -> Params:
    return values(TRUNCATED_NORMAL.from_natural(*constants(params)))


class Tobit(SemicontinuousBaseline):
    name = label = "Tobit"
    natural, shapes = NORMAL.natural, NORMAL.shapes
    ratio_of = None
    predictor_bound = np.inf

    def from_regression(self, predictor: Jet, *shapes: Jet) -> Jets:
        return (predictor, *shapes)

    def to_regression(self, *params: Jet) -> Jets:
        return params

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        mu, sigma = params
        u = np.asarray((y - mu) / sigma)
        zero = np.broadcast_to(y == 0, u.shape)
        value, at_zero = np.asarray(-0.5 * u * u - np.log(sigma * np.sqrt(2 * np.pi))), u[zero]
        value[zero] = special.log_ndtr(at_zero)
        if not derivatives:
            return Jet(value)
        slope, curvature = np.asarray(-u), np.full(u.shape, -1.0)
        slope[zero], curvature[zero] = log_ndtr_derivatives(at_zero)
        return by_location_and_scale(value, slope, curvature, u, sigma, ~zero)

    def tail_partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        return NORMAL.tail_partials(y, params, derivatives)

    def log_zero(self, *params: Jet) -> Jet:
        return _log_ndtr(-params[0] / params[1])

    def log_nonzero(self, *params: Jet) -> Jet:
        return _log_ndtr(params[0] / params[1])

    def _standard(self, params: Jets) -> tuple[Jet, Jet]:
        """The mean and the variance in units of ``sigma``."""
        z = params[0] / params[1]
        nonzero, zero = special.ndtr(z.value), special.ndtr(-z.value)
        density = np.exp(-(z.value**2) / 2) / np.sqrt(2 * np.pi)
        excess, spread = standard_moments(np.asarray(-z.value))[:2]
        mean, variance = nonzero * excess, nonzero * (spread + zero * excess**2)
        return (
            z.through(mean, nonzero, density),
            z.through(variance, 2 * mean * zero, 2 * (nonzero * zero - mean * density)),
        )

    def mean(self, *params: Jet) -> Jet:
        return self._standard(params)[0] * params[1]

    def var(self, *params: Jet) -> Jet:
        return self._standard(params)[1] * params[1] * params[1]

    def mean_nonzero(self, *params: Jet) -> Jet:
        return TRUNCATED_NORMAL.mean(*TRUNCATED_NORMAL.from_natural(*params))

    def cdf(self, y: Array, *params: Array) -> Array:
        return NORMAL.cdf(y, *params)

    def sf(self, y: Array, *params: Array) -> Array:
        return NORMAL.sf(y, *params)

    def log_far_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        return NORMAL.log_far_tail(y, upper, *params)

    def ppf(self, q: Array, *params: Array) -> Array:
        return np.maximum(NORMAL.ppf(q, *params), 0)

    def isf(self, q: Array, *params: Array) -> Array:
        return np.maximum(NORMAL.isf(q, *params), 0)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        return np.maximum(NORMAL.sample(rng, *params), 0)

    def sample_nonzero(self, rng: np.random.Generator, owner: Ints, *params: Array) -> Array:
        return TRUNCATED_NORMAL.sample(rng, *_as_truncated([x[owner] for x in params]))

    def nonzero_rule(self, *params: Array) -> tuple[Array, Array]:
        return TRUNCATED_NORMAL.nonzero_rule(*_as_truncated(params))

    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        """The scores are ``u / sigma`` and ``(u**2 - 1) / sigma``, for a truncated ``u``."""
        cut, precision = np.asarray(-params[0] / params[1]), params[1] ** -2.0
        excess, variance, third, fourth = standard_moments(cut)
        mean = cut + excess
        return {
            (0, 0): precision * variance,
            (0, 1): precision * (third + 2 * mean * variance),
            (1, 1): precision * (fourth - variance**2 + 4 * mean * (third + mean * variance)),
        }

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return y

    def starts_near(
        self, y: Array, predictor: Array, weights: Array, truncated: bool
    ) -> Sequence[Params]:
        """Least squares shrinks the slopes by about the share of non-zero values (Greene 1981)."""
        share = np.clip(row_means(np.sign(y), weights), 1e-6, 1 - 1e-9)
        z, mean = special.ndtri(share), row_means(predictor, weights)
        excess, variance = standard_moments(-z)[:2]
        spread = np.sqrt(row_means((y - predictor) ** 2, weights))
        sigma = np.where(spread > 0, spread, 1) / np.sqrt(
            share * (variance + (1 - share) * excess**2)
        )
        level = np.where(share > 0.9, mean, z * sigma)
        return [(1 / share, level - mean / share, sigma)]

    def predictor_unit(self, predictor: float, *shapes: float) -> float:
        return shapes[0]


TOBIT = Tobit()
