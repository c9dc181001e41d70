"""The half-normal baseline. Canonical parameter: ``sigma``."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._numerics.jets import Jet, variables
from ..._numerics.types import Array
from .base import Parameter, Params
from .continuous import ContinuousBaseline, average
from .normal import log_ndtr_derivatives

_ROOT_2 = np.sqrt(2)


class HalfNormal(ContinuousBaseline):
    name, label = "HalfNormal", "half-normal"
    natural = (Parameter("sigma"),)

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        (sigma,) = params
        square = (y / sigma) ** 2
        value = -0.5 * square - np.log(sigma * np.sqrt(np.pi / 2))
        if not derivatives:
            return Jet(value)
        return Jet(value, {0: (square - 1) / sigma}, {(0, 0): (1 - 3 * square) / sigma**2})

    def tail_partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        u = -y / variables(params, derivatives)[0]
        return u.through(np.log(2) + special.log_ndtr(u.value), *log_ndtr_derivatives(u.value))

    def mean(self, *params: Jet) -> Jet:
        return params[0] * np.sqrt(2 / np.pi)

    def var(self, *params: Jet) -> Jet:
        return params[0] * params[0] * (1 - 2 / np.pi)

    def cdf(self, y: Array, *params: Array) -> Array:
        return special.erf(y / (params[0] * _ROOT_2))

    def sf(self, y: Array, *params: Array) -> Array:
        return special.erfc(y / (params[0] * _ROOT_2))

    def log_far_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        if upper:
            return np.log(2) + special.log_ndtr(-y / params[0])
        return np.log(y) - np.log(params[0] * np.sqrt(np.pi / 2))

    def ppf(self, q: Array, *params: Array) -> Array:
        return params[0] * _ROOT_2 * special.erfinv(q)

    def isf(self, q: Array, *params: Array) -> Array:
        return params[0] * _ROOT_2 * special.erfcinv(q)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        return params[0] * np.abs(rng.standard_normal(len(params[0])))

    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        return {(0, 0): 2 / params[0] ** 2}

    def estimate(self, y: Array, shares: Array) -> Params:
        return (np.sqrt(average(y * y, shares)),)


HALF_NORMAL = HalfNormal()
