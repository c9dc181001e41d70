"""The Poisson baseline. Canonical parameter: the rate."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._numerics.gamma import factorial_remainder, log_ratio
from ..._numerics.incomplete import gamma_tail, log_gamma_tail
from ..._numerics.jets import Jet
from ..._numerics.types import Array
from .base import Parameter, Params
from .counts import CountBaseline, Moments, poisson_draws


class Poisson(CountBaseline):
    name = label = "Poisson"
    natural = (Parameter("lambda"),)

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        (rate,) = params
        excess = (y - rate) / rate
        value = (y - rate) - y * log_ratio(excess) - factorial_remainder(y)
        return Jet(value, {0: excess}, {(0, 0): -y / rate / rate}) if derivatives else Jet(value)

    def tail_partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        (rate,) = params
        value = np.log(tail := self.sf(y - 1, rate))
        if (far := tail < 1e-290).any():
            value[far] = self.log_far_tail(y[far] - 1, True, rate[far])
        if not derivatives:
            return Jet(value)
        slope = np.exp(self.log_pdf(y - 1, rate) - value)
        return Jet(value, {0: slope}, {(0, 0): slope * ((y - 1) / rate - 1 - slope)})

    def log_zero(self, *params: Jet) -> Jet:
        return -params[0]

    def ratio(self, y: Array, *params: Array) -> Array:
        return params[0] / (y + 1)

    def mean(self, *params: Jet) -> Jet:
        return params[0]

    var = mean

    def cdf(self, y: Array, *params: Array) -> Array:
        return gamma_tail(y + 1, params[0], upper=True)

    def sf(self, y: Array, *params: Array) -> Array:
        return gamma_tail(y + 1, params[0], upper=False)

    def log_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        return log_gamma_tail(y + 1, params[0], not upper)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        return poisson_draws(rng, params[0])

    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        (rate,) = params
        return {(0, 0): special.gammainc(2, rate) / np.expm1(-rate) ** 2 / rate}

    def closed_form(self, moments: Moments, truncated: bool) -> Params:
        if not truncated:
            return (np.maximum(moments.mean, moments.floor),)
        # Solve rate / (1 - exp(-rate)) = mean. The left side is convex: Newton descends to it.
        mean = np.maximum(moments.mean, 1 + 1e-15)
        rate = np.minimum(mean, 2 * (mean - 1))
        for _ in range(6):
            nonzero = -np.expm1(-rate)
            step = (rate - mean * nonzero) * nonzero / special.gammainc(2, rate)
            rate = np.where(mean - 1 > 1e-7, rate - step, rate)
        return (np.maximum(rate, moments.floor),)

    def vanishing_ends(self) -> dict[str, float | None]:
        return {"lambda": 0.0}


class QuasiPoisson(Poisson):
    """The Poisson's log-likelihood as a quasi-likelihood, for any outcome that is not negative."""

    label = "quasi-Poisson"

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        (rate,) = params
        value = special.xlogy(y, rate) - rate - special.gammaln(y + 1)
        # For large outcomes those terms cancel.
        large = super().partials(np.maximum(y, 10), params, False).value
        value = np.where(y < 10, value, large)
        if not derivatives:
            return Jet(value)
        return Jet(value, {0: (y - rate) / rate}, {(0, 0): -y / rate / rate})

    def closed_form(self, moments: Moments, truncated: bool) -> Params:
        return (np.where(moments.mean > 0, moments.mean, moments.floor),)


POISSON = Poisson()
QUASI_POISSON = QuasiPoisson()
