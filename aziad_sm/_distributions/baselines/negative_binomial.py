"""The negative binomial baseline, P(0) = p^r. Canonical parameters: the mean and ``r``.

A regression reports ``alpha = 1 / r``, so that the variance is ``mu + alpha mu^2``. As ``r`` grows
the distribution tends to the Poisson. As ``r`` and the mean go to zero together, the non-zero
counts tend to the logarithmic series. A zero-truncated fit therefore searches over ``mean (1 + 1 /
r)``, which stays finite at both limits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._numerics.gamma import factorial_remainder, log_ratio, stirling_step
from ..._numerics.incomplete import beta_tail, log_beta_tail
from ..._numerics.jets import Jet
from ..._numerics.types import Array
from .base import INTERCEPT, Baseline, Extent, Jets, Limit, Parameter, Params, Start
from .counts import CountBaseline, Moments, poisson_draws
from .geometric import GEOMETRIC
from .poisson import POISSON


class NegativeBinomial(CountBaseline):
    name, label = "NegativeBinomial", "negative binomial"
    natural = (Parameter("r"), Parameter("p", upper=1.0))
    shapes = (Parameter("alpha", may_be_zero=True),)
    contains: tuple[Baseline, ...] = (POISSON, GEOMETRIC)
    whole = 1
    variance_power = 2

    def from_natural(self, *natural: Jet) -> Jets:
        r, p = natural
        return r * (1 - p) / p, r

    def to_natural(self, *params: Array) -> Params:
        mean, r = params
        p = np.minimum(r / (r + mean), 1 - 1e-15)
        # Near the Poisson limit, rounding p would move the mean: let r make up for it.
        return np.where((r > 1e5) & (p > 1 - 1e-6), np.rint(mean * p / (1 - p)), r), p

    def from_regression(self, predictor: Jet, *shapes: Jet) -> Jets:
        return predictor.exp(), 1 / shapes[0]

    def to_regression(self, *params: Jet) -> Jets:
        return params[0].log(), 1 / params[1]

    def from_search(self, lowest_count: float, level: Jet, *shapes: Jet) -> Jets:
        (r,) = shapes
        return (level / (1 + lowest_count / r) if lowest_count else level), r

    def to_search(self, lowest_count: float, *params: Array) -> Params:
        mean, r = params
        return mean * (1 + lowest_count / r), r

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        mean, r = params
        gap, with_y, with_mean = y - mean, r + y, r + mean
        share, odds = gap / with_y, r / mean
        log_r = log_ratio(-share)
        step = stirling_step(y, r, derivatives)
        value = step[0] - factorial_remainder(y) - r * log_r - y * log_ratio(share * odds)
        if not derivatives:
            return Jet(value)
        inverse = 1 / with_mean
        relative = gap * inverse
        by_mean, mixed = relative * odds, relative * inverse
        second = {
            (0, 0): -odds * inverse - by_mean * (1 / mean + inverse),
            (0, 1): mixed,
            (1, 1): mixed * share + step[2],
        }
        return Jet(value, {0: by_mean, 1: step[1] - log_r - relative}, second)

    def log_zero(self, *params: Jet) -> Jet:
        mean, r = params
        return (mean / r).log1p() * -r

    def ratio(self, y: Array, *params: Array) -> Array:
        mean, r = params
        return (y + r) / (y + 1) * (mean / (mean + r))

    def bulk(self, *params: Array) -> tuple[Array, Array]:
        mean, r = params
        centre = 1 + mean * (1 + 1 / r)
        return centre, np.sqrt(1 / r + 1 / centre)

    def mean(self, *params: Jet) -> Jet:
        return params[0]

    def var(self, *params: Jet) -> Jet:
        mean, r = params
        return mean * (1 + mean / r)

    def cdf(self, y: Array, *params: Array) -> Array:
        mean, r = params
        return beta_tail(y + 1, r, mean, r, upper=True)

    def sf(self, y: Array, *params: Array) -> Array:
        mean, r = params
        return beta_tail(y + 1, r, mean, r, upper=False)

    def log_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        mean, r = params
        return log_beta_tail(y + 1, r, mean, r, not upper)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        mean, r = params
        return poisson_draws(rng, rng.standard_gamma(r) * (mean / r))

    def starts(self, moments: Moments, extent: Extent, simpler: Params) -> Sequence[Start]:
        excess = moments.excess
        mean = moments.untruncated_mean(extent.lowest_count)
        r = mean / np.maximum(excess - mean, 1e-12)
        level = excess if extent.lowest_count else mean
        return [(np.maximum(level, moments.floor), np.clip(r, extent.small, 3 * extent.large))]

    def shape_starts(self, spread: Array) -> Sequence[Params]:
        return [(np.clip(4 * spread**2, 0.05, 3),)]

    def embed(self, simpler: Baseline, *shapes: Array) -> Start:
        return (1.0 if simpler == GEOMETRIC else 1e-30,)

    def shape_limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        r = params[1]
        return [
            Limit(
                extent.huge(r),
                "Poisson limit",
                "There is no overdispersion: use {model}Poisson.",
                ("r", "alpha"),
                {"r": np.inf, "p": 1.0, "alpha": 0.0},
            ),
            Limit(
                extent.tiny(r),
                "log-series limit",
                "The non-zero counts follow a logarithmic series, the limit r = 0. The fitted "
                "probabilities hold; HurdleBetaNegativeBinomial allows a longer tail.",
                ("r", "alpha"),
                {"r": 0.0, "alpha": np.inf, INTERCEPT: -np.inf},
            ),
        ]


class LinearNegativeBinomial(NegativeBinomial):
    """NB1, statsmodels' ``p=1``: the same distribution, with the variance mu (1 + alpha)."""

    label = "negative binomial, p=1"
    contains = (POISSON,)
    variance_power = 1

    def from_regression(self, predictor: Jet, *shapes: Jet) -> Jets:
        mean = predictor.exp()
        return mean, mean / shapes[0]

    def to_regression(self, *params: Jet) -> Jets:
        return params[0].log(), params[0] / params[1]

    def shape_limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        poisson, series = super().shape_limits(extent, regression, *params)
        ends: dict[str, float | None] = {"r": 0.0, INTERCEPT: -np.inf}
        return [poisson, replace(series, held=("r", INTERCEPT), ends=ends)]


NEGATIVE_BINOMIAL = NegativeBinomial()
LINEAR_NEGATIVE_BINOMIAL = LinearNegativeBinomial()
