"""Consul's generalised Poisson, with variance mu (1 + alpha)^2. Canonical: ``mu`` and ``alpha``.

The mass of ``y`` is ``mu (mu + alpha y)^(y - 1) exp(-(mu + alpha y) / (1 + alpha))``, divided by
``(1 + alpha)^y y!``. A negative ``alpha`` gives underdispersion. The support then ends where ``mu +
alpha y`` reaches 0, and the masses only nearly sum to one. Wherever the difference shows in double
precision, they are normalised: divided by their sum.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._numerics.jets import Jet, compose, constants, values, variables
from ..._numerics.types import Array, Mask
from .base import INTERCEPT, Baseline, Extent, Jets, Limit, Parameter, Params, Start
from .counts import Moments, poisson_draws
from .poisson import POISSON
from .summed import SummedBaseline

_SUMMED_COUNTS = 28  # so many hold all the mass wherever it must be normalised
_SMOOTHING = 0.2  # the mass of a 2 is smoothed while 1 + 2 alpha / mu is within this of zero
_LEAST_ALPHA = -1 + 1e-9
_MOST_BRANCHING = 100.0  # with a larger alpha, a branching process takes too long to die out


def _log_unnormalised(y: Array, mu: Array, alpha: Array, derivatives: bool) -> Jet:
    """Consul's log mass, smoothed where the count 2 leaves the support.

    The mass of a 2 has the factor ``max(1 + 2 alpha / mu, 0)``. Maxima would often lie on its kink,
    where Newton's method fails, so a polynomial replaces it near zero.
    """
    found = _log_consul(y, mu, alpha, derivatives)
    if not (
        np.any(alpha < 0) and (smoothed := (y == 2) & (2 * alpha < (_SMOOTHING - 1) * mu)).any()
    ):
        return found
    level, shape = variables(
        (np.broadcast_to(x, smoothed.shape)[smoothed] for x in (mu, alpha)), derivatives
    )
    first, share = level / (1 + shape), 1 + 2 * shape / level
    rounded = (
        3 * (share + _SMOOTHING).log() + ((3 * _SMOOTHING - share) / (32 * _SMOOTHING**3)).log()
    )
    log_mass = 2 * first.log() + rounded - first * share
    log_mass.value = np.where(share.value > -_SMOOTHING, log_mass.value, -np.inf)
    return found.replaced(smoothed, log_mass)


def _log_consul(y: Array, mu: Array, alpha: Array, derivatives: bool) -> Jet:
    """The log of Consul's formula, with derivatives by ``mu`` and ``alpha``."""
    scale, level = 1 + alpha, mu + alpha * y
    rate, several = level / scale, y > 1
    safe = np.where(several & (level > 0), rate, 1.0)
    value = np.log(mu / scale / safe) + POISSON.partials(y, (safe,), False).value
    value = np.where(several, np.where(level > 0, value, -np.inf), y * np.log(mu / scale) - rate)
    if not derivatives:
        return Jet(value)
    # The log is own * log(mu / scale) + others * log(rate) - rate, and a term in y alone.
    own, others = np.minimum(y, 1), np.maximum(y - 1, 0)
    by_rate, second_derivative, move = others / safe - 1, -others / safe**2, (y - mu) / scale**2
    second = {
        (0, 0): second_derivative / scale**2 - own / mu**2,
        (0, 1): (second_derivative * move - by_rate / scale) / scale,
        (1, 1): second_derivative * move**2 - (2 * by_rate * move - own / scale) / scale,
    }
    return Jet(value, {0: own / mu + by_rate / scale, 1: by_rate * move - own / scale}, second)


def _needs_normalising(mu: Array, alpha: Array) -> Mask:
    """Where the masses' sum may differ from one in double precision.

    The bound follows from the error of the sum, which a second branch of Lambert's W function
    gives.
    """
    slope = alpha / (1 + alpha)
    return (alpha < 0) & (mu * np.minimum(np.log1p(19 / slope**2), 23) < -70 * alpha)


def _normalised_masses(mu: Array, alpha: Array, derivatives: bool) -> tuple[Array, Jet, Jet]:
    """The whole distribution, for ``n`` flat parameters that need normalising.

    Its mass then lies on zero and a few counts around ``mu``. Returns those counts and their log
    masses, both ``(n, counts)``, and the log mass of zero as ``(n, 1)``.
    """
    mu, alpha = mu[:, None], alpha[:, None]
    first = np.maximum(np.floor(mu) - _SUMMED_COUNTS // 2, 1)
    y = first + np.arange(np.clip((np.ceil(mu / -alpha) + 1 - first).max(), 1, _SUMMED_COUNTS))
    odds = _log_unnormalised(y, mu, alpha, derivatives) - _log_unnormalised(
        np.zeros(()), mu, alpha, derivatives
    )
    highest = odds.value.max(axis=1, keepdims=True)
    total = _row_sums((odds - highest).exp()).log() + highest
    share = np.exp(-np.logaddexp(0, -total.value))
    log_zero = -total.through(
        np.logaddexp(0, total.value), share, share * np.exp(-np.logaddexp(0, total.value))
    )
    return y, odds + log_zero, log_zero


def _row_sums(terms: Jet) -> Jet:
    """The sum of the positive terms of each row, as a column."""
    return terms.where(terms.value > 0).map(lambda part: part.sum(axis=1, keepdims=True))


def _with_normalising(
    usual: Jet, exact: Callable[[Array, Jet, Jet], Jet], mu: Array, alpha: Array, derivatives: bool
) -> Jet:
    """``usual``, replaced by ``exact`` of the normalised masses wherever those are needed."""
    if not (np.any(alpha < 0) and (normalised := _needs_normalising(mu, alpha)).any()):
        return usual
    mu, alpha = (np.broadcast_to(x, normalised.shape)[normalised] for x in (mu, alpha))
    return usual.replaced(
        normalised, exact(*_normalised_masses(mu, alpha, derivatives)).map(np.ravel)
    )


def _quantity(
    params: Jets, usual: Callable[[Jet, Jet], Jet], exact: Callable[[Array, Jet, Jet], Jet]
) -> Jet:
    """A quantity such as the mean, with derivatives by whatever ``params`` depend on.

    ``usual`` is its formula in ``mu`` and ``alpha``. ``exact`` computes it from the three results
    of ``_normalised_masses``.
    """
    derivatives, at = any(jet.first for jet in params), values(params)
    found = _with_normalising(usual(*variables(at, derivatives)), exact, at[0], at[1], derivatives)
    return compose(found, params)


def _mean(y: Array, masses: Jet, _: Jet) -> Jet:
    return _row_sums(masses.exp() * y)


def _variance(y: Array, masses: Jet, log_zero: Jet) -> Jet:
    mean = _mean(y, masses, log_zero)
    gaps = mean - y
    return _row_sums(masses.exp() * gaps * gaps) + log_zero.exp() * mean * mean


class GeneralizedPoisson(SummedBaseline):
    name, label = "GeneralizedPoisson", "generalised Poisson"
    natural = (Parameter("mu"), Parameter("alpha", lower=-1.0))
    shapes = natural[1:]
    contains = (POISSON,)
    variance_power = 1

    def from_search(self, lowest_count: float, level: Jet, *shapes: Jet) -> Jets:
        return level, shapes[0] - 1

    def to_search(self, lowest_count: float, *params: Array) -> Params:
        return params[0], params[1] + 1

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        mu, alpha = params
        found = _log_unnormalised(y, mu, alpha, derivatives)
        if not (np.any(alpha < 0) and (normalised := _needs_normalising(mu, alpha)).any()):
            return found
        own_zero = _log_unnormalised(np.zeros(()), mu, alpha, derivatives)
        log_zero = _with_normalising(own_zero, lambda y, masses, zero: zero, mu, alpha, derivatives)
        summed = (found - own_zero) + log_zero
        return summed.where(normalised) + found.where(~normalised)

    def log_zero(self, *params: Jet) -> Jet:
        return _quantity(params, lambda mu, alpha: -mu / (1 + alpha), lambda y, masses, zero: zero)

    def mean(self, *params: Jet) -> Jet:
        return _quantity(params, lambda mu, alpha: mu + 0 * alpha, _mean)

    def var(self, *params: Jet) -> Jet:
        return _quantity(params, lambda mu, alpha: mu * (1 + alpha) * (1 + alpha), _variance)

    def ratio(self, y: Array, *params: Array) -> Array:
        below, above = (_log_unnormalised(x, params[0], params[1], False).value for x in (y, y + 1))
        return np.where(above > -np.inf, np.exp(above - below), 0.0)

    def top(self, *params: Array) -> Array:
        mu, alpha = params
        return np.where(
            alpha < 0,
            np.maximum(np.ceil(mu / -alpha) - 1, 1 + (-2 * alpha < (1 + _SMOOTHING) * mu)),
            np.inf,
        )

    def bulk(self, *params: Array) -> tuple[Array, Array]:
        mu, square = params[0], (1 + params[1]) ** 2
        centre = 1 + mu + square
        return centre, np.sqrt(square / centre)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        mu, alpha = params
        out, normalised = np.zeros(len(mu)), _needs_normalising(mu, alpha)
        for rows, draw in (
            ((alpha >= 0) & (alpha <= _MOST_BRANCHING), _by_branching),
            (alpha > _MOST_BRANCHING, self.sample_by_inversion),
            (normalised, _by_table),
            ((alpha < 0) & ~normalised, _by_rejection),
        ):
            if rows.any():
                out[rows] = draw(rng, mu[rows], alpha[rows])
        return out

    def starts(self, moments: Moments, extent: Extent, simpler: Params) -> Sequence[Start]:
        mean = np.maximum(moments.untruncated_mean(extent.lowest_count), 0.05 * moments.mean)
        scale = np.sqrt(np.maximum(1 + moments.excess - mean, 1))
        return [(np.maximum(mean, moments.floor), scale), self._on_two_counts(moments)]

    def _on_two_counts(self, moments: Moments) -> Start:
        """A start for samples that hold only two neighbouring counts, and NaN for the others.

        Their maximum lies at the end of a ridge too narrow for the search to follow. So ``alpha``
        is set near -1, and bisection finds the ``mu`` that gives the two counts their observed
        odds.
        """
        low, share = np.divmod(moments.mean, 1)
        variance = moments.mean * (1 + moments.excess - moments.mean)
        rows = (low >= 1) & (share > 0) & (np.abs(variance - share * (1 - share)) < 1e-12 * low**2)
        level, scale = np.full(len(low), np.nan), 1 / (1 + 24 * np.sqrt(low))
        if rows.any():
            found, odds = low[rows].copy(), (share / (1 - share))[rows]
            for step in 0.5 ** np.arange(1, 53):
                found += step * (self.ratio(low[rows], found + step, scale[rows] - 1) < odds)
            level[rows] = found
        return level, scale

    def shape_starts(self, spread: Array) -> Sequence[Params]:
        return [(np.clip(4 * spread**2, 0.01, 3),)]

    def embed(self, simpler: Baseline, *shapes: Array) -> Start:
        return (1e-12,)

    def shape_limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        mu, alpha = params
        likeliest = np.maximum(np.floor(mu), extent.lowest_count) + np.arange(2.0)[:, None]
        held = np.exp(
            self.log_pdf(likeliest, mu, alpha)
            - extent.lowest_count * self.log_nonzero(*constants(params)).value
        ).sum(axis=0)
        two_values = (held > 1 - 1e-7) & (alpha < (-0.5 if regression else 0))
        borel = (extent.lowest_count > 0) & (mu < 1e-5 * alpha) & (alpha > 1e-4)
        return [
            Limit(
                two_values,
                "at most two neighbouring counts",
                "The data say nothing about the shape of the baseline. Use a binary model.",
                ("alpha",),
                {"mu": None, "alpha": -1.0},
            ),
            Limit(
                borel,
                "Borel limit",
                "The non-zero counts follow Borel's distribution, the limit mu = 0. The fitted "
                "probabilities hold.",
                ("mu", INTERCEPT),
                {"mu": 0.0, INTERCEPT: -np.inf},
            ),
            Limit(
                # The tail is a power law up to counts of about alpha squared.
                (alpha > 1e3 * np.sqrt(np.maximum(extent.largest, 1))) & ~borel,
                "tail without an end",
                "The counts are so spread out that any larger mean fits them as well. The fitted "
                "probabilities hold, but take means from {model}NegativeBinomial.",
                ("mu", INTERCEPT),
                {"mu": np.inf, INTERCEPT: np.inf, "alpha": np.inf},
            ),
        ]


class QuadraticGeneralizedPoisson(GeneralizedPoisson):
    """Famoye's restricted form, statsmodels' ``p=2``, with variance mu (1 + alpha mu)^2.

    The distribution and its canonical parameters are those above. Only the reported ``alpha``
    differs: it is the canonical one over ``mu``. A negative one ends the support at ``-1 / alpha``.
    """

    label = "generalised Poisson, p=2"
    variance_power = 2

    def from_natural(self, *natural: Jet) -> Jets:
        mu, alpha = natural
        # A mean beyond the end of the support has no variance left: it stays at that limit.
        return mu, _at_least(alpha * mu, Jet(_LEAST_ALPHA))

    def to_natural(self, *params: Array) -> Params:
        return params[0], params[1] / params[0]

    def from_regression(self, predictor: Jet, *shapes: Jet) -> Jets:
        return self.from_natural(predictor.exp(), *shapes)

    def to_regression(self, *params: Jet) -> Jets:
        return params[0].log(), params[1] / params[0]

    def from_search(self, lowest_count: float, level: Jet, *shapes: Jet) -> Jets:
        # Keeps the reported alpha above -1. Below -0.6 the only counts are 0 and 1 anyway.
        return level, _at_least(shapes[0] - 1, level * _LEAST_ALPHA)

    def shape_starts(self, spread: Array) -> Sequence[Params]:
        # Where alpha mu is large the likelihood is flat in the mean, so start at the Poisson too.
        return [(np.full(np.shape(spread), 1e-12),), (np.clip(spread**2, 0.01, 1),)]

    def shape_limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        two_values, borel, endless = super().shape_limits(extent, regression, *params)
        return [
            replace(two_values, ends={"mu": None, "alpha": None}),
            replace(borel, ends={**borel.ends, "alpha": np.inf}),
            replace(endless, ends={"mu": np.inf, INTERCEPT: np.inf}),
        ]

    def beyond_range(self, *params: Array) -> Mask:
        """Where the mean has passed ``-1 / alpha``, so that the formula describes nothing."""
        return params[1] <= _LEAST_ALPHA


def _at_least(x: Jet, floor: Jet) -> Jet:
    below = x.value < floor.value
    return x.where(~below) + floor.where(below) if below.any() else x


def _by_branching(rng: np.random.Generator, mu: Array, alpha: Array) -> Array:
    """Draws for ``alpha >= 0``: the total progeny of a branching process.

    The number of ancestors is Poisson, and so is each member's number of children.
    """
    total = poisson_draws(rng, mu / (1 + alpha))
    rows, children = np.flatnonzero(total), alpha / (1 + alpha)
    alive = total[rows]
    while rows.size:
        alive = poisson_draws(rng, alive * children[rows])
        rows, alive = rows[alive > 0], alive[alive > 0]
        total[rows] += alive
    return total


def _by_table(rng: np.random.Generator, mu: Array, alpha: Array) -> Array:
    """Draws by inverting the cdf of the normalised masses."""
    distinct, owner = np.unique(mu + 1j * alpha, return_inverse=True)
    y, masses, _ = _normalised_masses(distinct.real, distinct.imag, False)
    above, share = np.exp(masses.value)[:, ::-1].cumsum(axis=1)[:, ::-1], rng.random(len(mu))
    steps = sum(column[owner] > share for column in above.T)
    return np.where(steps > 0, y[owner, 0] + steps - 1, 0)


def _by_rejection(rng: np.random.Generator, mu: Array, alpha: Array) -> Array:
    """Draws for ``alpha < 0``, by rejection from a Poisson with the same mean.

    The log of the ratio of the two masses is concave and peaks beside ``mu``, which bounds it.
    """

    def log_ratio(y: Array, mu: Array, alpha: Array) -> Array:
        return _log_unnormalised(y, mu, alpha, False).value - POISSON.log_pdf(y, mu)

    peak = log_ratio(np.floor(mu) + np.arange(3.0)[:, None], mu, alpha).max(axis=0)
    out, rows = np.empty(len(mu)), np.arange(len(mu))
    while rows.size:
        out[rows] = y = poisson_draws(rng, mu[rows])
        rows = rows[
            peak[rows] - log_ratio(y, mu[rows], alpha[rows]) > rng.standard_exponential(rows.size)
        ]
    return out


GENERALIZED_POISSON = GeneralizedPoisson()
QUADRATIC_GENERALIZED_POISSON = QuadraticGeneralizedPoisson()
