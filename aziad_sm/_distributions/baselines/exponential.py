"""The exponential baseline. Canonical parameter: the mean."""

from __future__ import annotations

import numpy as np

from ..._numerics.jets import Jet, variables
from ..._numerics.types import Array
from .base import Jets, Parameter, Params
from .continuous import ContinuousBaseline, average


class Exponential(ContinuousBaseline):
    name, label = "Exponential", "exponential"
    natural = (Parameter("lambda"),)

    def from_natural(self, *natural: Jet) -> Jets:
        return (1 / natural[0],)

    def to_natural(self, *params: Array) -> Params:
        return (1 / params[0],)

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        (mean,) = params
        z = y / mean
        value = -z - np.log(mean)
        if not derivatives:
            return Jet(value)
        return Jet(value, {0: (z - 1) / mean}, {(0, 0): (1 - 2 * z) / mean**2})

    def tail_partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        return -y / variables(params, derivatives)[0]

    def mean(self, *params: Jet) -> Jet:
        return params[0]

    def var(self, *params: Jet) -> Jet:
        return params[0] * params[0]

    def cdf(self, y: Array, *params: Array) -> Array:
        return -np.expm1(-y / params[0])

    def sf(self, y: Array, *params: Array) -> Array:
        return np.exp(-y / params[0])

    def log_far_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        return -y / params[0] if upper else np.log(y) - np.log(params[0])

    def ppf(self, q: Array, *params: Array) -> Array:
        return -params[0] * np.log1p(-q)

    def isf(self, q: Array, *params: Array) -> Array:
        return -params[0] * np.log(q)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        return params[0] * rng.standard_exponential(len(params[0]))

    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        return {(0, 0): params[0] ** -2.0}

    def estimate(self, y: Array, shares: Array) -> Params:
        return (average(y, shares),)


EXPONENTIAL = Exponential()
