"""The geometric baseline, P(y) = p (1 - p)^y. Canonical parameter: the mean."""

from __future__ import annotations

import numpy as np

from ..._numerics.jets import Jet, log_complement
from ..._numerics.types import Array, Ints
from .base import Jets, Parameter, Params
from .counts import CountBaseline, Moments


class Geometric(CountBaseline):
    name, label = "Geometric", "geometric"
    natural = (Parameter("p", upper=1.0),)

    def from_natural(self, *natural: Jet) -> Jets:
        return ((1 - natural[0]) / natural[0],)

    def to_natural(self, *params: Array) -> Params:
        return (1 / (1 + params[0]),)

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        (mean,) = params
        value = -y * np.log1p(1 / mean) - np.log1p(mean)
        if not derivatives:
            return Jet(value)
        precision = 1 / (mean * (1 + mean))
        slope = (y - mean) * precision
        return Jet(value, {0: slope}, {(0, 0): -precision * (1 + slope * (1 + 2 * mean))})

    def log_zero(self, *params: Jet) -> Jet:
        return -params[0].log1p()

    def ratio(self, y: Array, *params: Array) -> Array:
        return params[0] / (1 + params[0]) + 0 * y

    def mean(self, *params: Jet) -> Jet:
        return params[0]

    def var(self, *params: Jet) -> Jet:
        return params[0] * (1 + params[0])

    def cdf(self, y: Array, *params: Array) -> Array:
        return -np.expm1(-(y + 1) * np.log1p(1 / params[0]))

    def sf(self, y: Array, *params: Array) -> Array:
        return np.exp(-(y + 1) * np.log1p(1 / params[0]))

    def log_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        log_sf = -(y + 1) * np.log1p(1 / params[0])
        return log_sf if upper else log_complement(log_sf)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        return np.floor(rng.standard_exponential(len(params[0])) / np.log1p(1 / params[0]))

    def sample_above(
        self,
        rng: np.random.Generator,
        floor: int,
        owner: Ints,
        *params: Array,
        chance: Array | None = None,
    ) -> Array:
        """The geometric has no memory, so a draw above ``floor`` is a shifted ordinary draw."""
        return floor + 1 + self.sample(rng, params[0][owner])

    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        return {(0, 0): 1 / (params[0] * (1 + params[0]))}

    def closed_form(self, moments: Moments, truncated: bool) -> Params:
        return (np.maximum(moments.mean - truncated, moments.floor),)

    def vanishing_ends(self) -> dict[str, float | None]:
        return {"p": 1.0}


GEOMETRIC = Geometric()
