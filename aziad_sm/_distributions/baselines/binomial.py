"""The binomial baseline. Canonical parameter: the odds ``p / (1 - p)``.

The number of trials is data, and follows the odds in ``params``.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._numerics.gamma import factorial_remainder, log_ratio
from ..._numerics.incomplete import beta_tail, log_beta_tail
from ..._numerics.jets import Jet
from ..._numerics.types import Array
from .base import Extent, Jets, Limit, Parameter, Params, Start
from .counts import CountBaseline, Moments, binomial_draws, empirical_logit

_ONE = np.ones(())


class Binomial(CountBaseline):
    name, label = "Binomial", "binomial"
    natural = (Parameter("p", upper=1.0),)
    known_trials = True
    ratio_of = "odds"

    def from_natural(self, *natural: Jet) -> Jets:
        return (natural[0] / (1 - natural[0]),)

    def to_natural(self, *params: Array) -> Params:
        return (np.minimum(params[0] / (1 + params[0]), 1 - 1e-15),)

    def to_regression(self, *params: Jet) -> Jets:
        return (params[0].log(),)

    def to_search(self, lowest_count: float, *params: Array) -> Params:
        return params[:1]

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        odds, n = params
        rest, failures = 1 / (1 + odds), np.maximum(n - y, 0)
        share = odds * rest
        gap = y * rest - failures * share
        value = factorial_remainder(n) - factorial_remainder(y) - factorial_remainder(failures)
        value = value - y * log_ratio(gap / (n * share)) - failures * log_ratio(-gap / (n * rest))
        value = np.where(y > n, -np.inf, np.where(n > 0, value, 0.0))
        if not derivatives:
            return Jet(value)
        return Jet(value, {0: gap / odds}, {(0, 0): -(gap + n * share * rest) / odds**2})

    def log_zero(self, *params: Jet) -> Jet:
        return params[0].log1p() * -params[1]

    def ratio(self, y: Array, *params: Array) -> Array:
        return np.maximum(params[1] - y, 0) / (y + 1) * params[0]

    def top(self, *params: Array) -> Array:
        return params[1]

    def mean(self, *params: Jet) -> Jet:
        return params[1] / (1 + 1 / params[0])

    def var(self, *params: Jet) -> Jet:
        return self.mean(*params) / (1 + params[0])

    def _tail(self, y: Array, upper: bool, odds: Array, n: Array) -> Array:
        inside = y < n
        tail = beta_tail(y + 1, np.where(inside, n - y, 1), odds, _ONE, not upper)
        return np.where(inside, tail, float(not upper))

    def cdf(self, y: Array, *params: Array) -> Array:
        return self._tail(y, False, *params)

    def sf(self, y: Array, *params: Array) -> Array:
        return self._tail(y, True, *params)

    def log_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        odds, n = params
        tail = log_beta_tail(y + 1, np.where(y < n, n - y, 1), odds, _ONE, not upper)
        return np.where(y < n, tail, -np.inf if upper else 0.0)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        return binomial_draws(rng, params[1], 1 / (1 + 1 / params[0]))

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return empirical_logit(y, trials)

    def closed_form(self, moments: Moments, truncated: bool) -> Params | None:
        assert moments.trials is not None
        mean, failures = np.maximum([moments.mean, moments.trials - moments.mean], moments.floor)
        return None if truncated else (mean / failures,)

    def starts(self, moments: Moments, extent: Extent, simpler: Params) -> Sequence[Start]:
        assert moments.trials is not None
        others = np.maximum([moments.excess, moments.trials - 1 - moments.excess], moments.floor)
        return [(others[0] / others[1],)]

    def vanishing_ends(self) -> dict[str, float | None]:
        return {"p": 0.0}

    def shape_limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        odds, n = params
        advice = "No trial fails, so there is nothing to estimate."
        certain = (not regression) & (odds > 1e7 * n)
        return [Limit(certain, "every non-zero count equals n", advice, ("p",), {"p": 1.0})]


BINOMIAL = Binomial()
