"""The log-normal baseline: the normal one on the log scale."""

from __future__ import annotations

import numpy as np

from ..._numerics.jets import Jet
from ..._numerics.types import Array
from .base import Params
from .normal import Normal


class LogNormal(Normal):
    name, label = "LogNormal", "log-normal"
    ratio_of = "mean"
    allows_zero = allows_negative = takes_var_weights = False

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        log_y = np.log(y)
        return super().partials(log_y, params, derivatives) - log_y

    def tail_partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        return super().tail_partials(np.log(y), params, derivatives)

    def mean(self, *params: Jet) -> Jet:
        mu, sigma = params
        return (mu + 0.5 * sigma * sigma).exp()

    def var(self, *params: Jet) -> Jet:
        mean, square = self.mean(*params), params[1] * params[1]
        return mean * mean * square.expm1()

    def cdf(self, y: Array, *params: Array) -> Array:
        return super().cdf(np.log(y), *params)

    def sf(self, y: Array, *params: Array) -> Array:
        return super().sf(np.log(y), *params)

    def log_far_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        return super().log_far_tail(np.log(y), upper, *params)

    def ppf(self, q: Array, *params: Array) -> Array:
        return np.exp(super().ppf(q, *params))

    def isf(self, q: Array, *params: Array) -> Array:
        return np.exp(super().isf(q, *params))

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        return np.exp(super().sample(rng, *params))

    def estimate(self, y: Array, shares: Array) -> Params:
        return super().estimate(np.log(y), shares)

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return np.log(y)


class Smeared(LogNormal):
    """For means alone: Duan's factor stands in the place of ``sigma``."""

    def mean(self, *params: Jet) -> Jet:
        return params[0].exp() * params[1]


LOG_NORMAL = LogNormal()
SMEARED = Smeared()
