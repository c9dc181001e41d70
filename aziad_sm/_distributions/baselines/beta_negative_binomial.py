"""The beta negative binomial baseline. Canonical parameters: ``r``, ``alpha`` and ``beta``.

It is a negative binomial whose ``p`` is drawn from Beta(alpha, beta). Its tail falls as a power,
and only the moments of an order below ``alpha`` exist. So a regression's predictor is the log of
``r beta / alpha``, which is always finite and is proportional to the mean where that exists.
Swapping ``r`` and ``beta`` gives the same distribution.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._numerics.exceedance import beta_exceeds, log_beta_exceeds
from ..._numerics.fourfold import log_table
from ..._numerics.gamma import cross_difference
from ..._numerics.jets import Jet
from ..._numerics.types import Array, Mask, Real
from .base import INTERCEPT, Baseline, Extent, Jets, Limit, Parameter, Params, Start
from .counts import LARGEST_DRAW, CountBaseline, Moments, poisson_draws
from .negative_binomial import LINEAR_NEGATIVE_BINOMIAL, NEGATIVE_BINOMIAL


class BetaNegativeBinomial(CountBaseline):
    name, label = "BetaNegativeBinomial", "beta negative binomial"
    natural = (Parameter("r"), Parameter("alpha"), Parameter("beta"))
    shapes = natural[1:]
    contains = (NEGATIVE_BINOMIAL,)
    also_contains = (LINEAR_NEGATIVE_BINOMIAL,)
    simpler = NEGATIVE_BINOMIAL
    whole = 1
    interchangeable = ("r", "beta")

    def from_regression(self, predictor: Jet, *shapes: Jet) -> Jets:
        alpha, beta = shapes
        return predictor.exp() * (alpha / beta), alpha, beta

    def to_regression(self, *params: Jet) -> Jets:
        r, alpha, beta = params
        return (r * beta / alpha).log(), alpha, beta

    def from_search(self, lowest_count: float, level: Jet, *shapes: Jet) -> Jets:
        r, beta = shapes
        return r, (r + lowest_count) * (beta + lowest_count) / level, beta

    def to_search(self, lowest_count: float, *params: Array) -> Params:
        r, alpha, beta = params
        return (r + lowest_count) * (beta + lowest_count) / alpha, r, beta

    def orders(self, *search: Array) -> Sequence[Params]:
        level, r, beta = search
        high, low = np.maximum(r, beta), np.minimum(r, beta)
        return [(level, high, low), (level, low, high)]

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        r, alpha, beta = params
        return log_table(r, y, alpha, beta, derivatives)

    def log_zero(self, *params: Jet) -> Jet:
        r, alpha, beta = params
        return -cross_difference(alpha, r, beta)

    def ratio(self, y: Array, *params: Array) -> Array:
        r, alpha, beta = params
        return (y + r) * (y + beta) / ((y + 1) * (y + (r + alpha + beta)))

    def bulk(self, *params: Array) -> tuple[Array, Array]:
        r, alpha, beta = params
        centre = 1 + (r + 1) * (beta + 1) / (alpha + 1)
        return centre, np.sqrt(1 / r + 1 / alpha + 1 / beta + 1 / centre)

    def mean(self, *params: Jet) -> Jet:
        r, alpha, beta = params
        return _infinite_unless(alpha.value > 1, r * beta / (alpha - 1))

    def var(self, *params: Jet) -> Jet:
        r, alpha, beta = params
        scale = 1 / (alpha - 1)
        variance = r * beta / (alpha - 2) * (1 + r * scale) * (1 + beta * scale)
        return _infinite_unless(alpha.value > 2, variance)

    def moment_bound(self, *params: Array) -> Real:
        return params[1]

    def cdf(self, y: Array, *params: Array) -> Array:
        r, alpha, beta = params
        return beta_exceeds(y + 1, r, beta, alpha)

    def sf(self, y: Array, *params: Array) -> Array:
        r, alpha, beta = params
        return beta_exceeds(r, y + 1, alpha, beta)

    def log_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        r, alpha, beta = params
        cells = (r, y + 1, alpha, beta) if upper else (y + 1, r, beta, alpha)
        return log_beta_exceeds(*cells)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        r, alpha, beta = (rng.standard_gamma(shape) for shape in params)
        return poisson_draws(rng, r * beta / np.maximum(alpha, LARGEST_DRAW**-2))

    def starts(self, moments: Moments, extent: Extent, simpler: Params) -> Sequence[Start]:
        # Maxima lie toward the negative binomial limit or toward r = beta: start at both.
        # Sparse or tiny samples can have another, with a tail so heavy that there is no mean.
        level, size = simpler
        lowest_count, informative = extent.lowest_count, level > 10 * moments.floor
        typical = moments.typical * np.sqrt(1 - lowest_count * moments.ones)

        def symmetric_start(alpha: Real, typical: Array, wanted: Mask | bool) -> Start:
            both = np.sqrt(typical * alpha)
            return np.where(wanted, (both + lowest_count) ** 2 / alpha, np.nan), 1.05 * both, both

        return [
            (level, np.inf, size),
            symmetric_start(1 + 2 * np.minimum(size, extent.large), typical, informative),
            symmetric_start(0.3, 0.2 * typical, informative & (moments.nonzeros < 60)),
        ]

    def shape_starts(self, spread: Array) -> Sequence[Params]:
        size = np.clip(0.5 / spread**2, 0.5, 50)
        return [(2 + 2 * size, size), (2 + 2 * size, 10 + 10 * size)]

    def embed(self, simpler: Baseline, *shapes: Array) -> Start:
        return 1e60, 1 / shapes[0]

    def shape_limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        r, _, beta = params
        r_huge, beta_huge = extent.huge(r), extent.huge(beta)
        use_nb = "The tail is no heavier than a negative binomial's: use {model}NegativeBinomial"
        series = "The non-zero counts follow a limit of the family. The fitted probabilities hold."
        inf = np.inf
        return [
            Limit(
                r_huge & beta_huge,
                "Poisson limit",
                "There is no overdispersion: use {model}Poisson.",
                ("alpha", "beta"),
                {"r": inf, "alpha": inf, "beta": inf},
            ),
            Limit(
                r_huge & ~beta_huge,
                "negative binomial limit",
                use_nb + ".",
                ("alpha",),
                {"r": inf, "alpha": inf},
            ),
            Limit(
                beta_huge & ~r_huge,
                "negative binomial limit",
                "The variance is proportional to the mean: use {model}NegativeBinomial with p=1."
                if regression
                else use_nb + ".",
                ("beta",),
                {"alpha": inf, "beta": inf},
            ),
            Limit(
                extent.tiny(beta),
                "beta = 0 limit",
                series,
                ("beta",),
                {"beta": 0.0, INTERCEPT: -inf},
            ),
            Limit(
                extent.tiny(r), "r = 0 limit", series, ("r", INTERCEPT), {"r": 0.0, INTERCEPT: -inf}
            ),
            Limit(
                (not regression) & (np.abs(np.log(r / beta)) < 1e-3) & ~r_huge & ~extent.tiny(r),
                "r = beta",
                "The distribution is unchanged when r and beta swap, so the information is "
                "singular here. Use conf_int(method='profile') for them.",
                ("beta",),
                {"r": None, "beta": None},
            ),
        ]


def _infinite_unless(exists: Mask, moment: Jet) -> Jet:
    """``moment`` where it exists; elsewhere infinity, with derivatives of NaN."""
    masked = moment.map(lambda part: np.where(exists, part, np.nan))
    return Jet(np.where(exists, moment.value, np.inf), masked.first, masked.second)


BETA_NEGATIVE_BINOMIAL = BetaNegativeBinomial()
