"""The gamma baseline. Canonical parameters: the mean and the shape."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._numerics.gamma import stirling, unit_deviance
from ..._numerics.gamma_tail_derivatives import log_gamma_tail_partials
from ..._numerics.incomplete import gamma_quantile, gamma_tail, log_gamma_tail
from ..._numerics.jets import Jet, compose, variables
from ..._numerics.types import Array
from .base import Baseline, Jets, Parameter, Params, Start
from .continuous import ContinuousBaseline, average
from .exponential import EXPONENTIAL


class Gamma(ContinuousBaseline):
    name, label = "Gamma", "gamma"
    natural = (Parameter("shape"), Parameter("rate"))
    shapes = natural[:1]
    contains = (EXPONENTIAL,)
    allows_zero = False
    takes_var_weights = True

    def of_average(self, size: Array, *params: Jet) -> Jets:
        return params[0], params[1] * size

    def from_natural(self, *natural: Jet) -> Jets:
        shape, rate = natural
        return shape / rate, shape

    def to_natural(self, *params: Array) -> Params:
        mean, shape = params
        return shape, shape / mean

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        mean, shape = params
        excess, deviance = (y - mean) / mean, unit_deviance(y, mean)
        remainder = stirling(shape, derivatives)
        value = -shape * deviance - np.log(y) - remainder[0]
        if not derivatives:
            return Jet(value)
        second = {
            (0, 0): -shape / mean**2 * (1 + 2 * excess),
            (0, 1): excess / mean,
            (1, 1): np.broadcast_to(-remainder[2], value.shape),
        }
        return Jet(value, {0: shape / mean * excess, 1: -deviance - remainder[1]}, second)

    def tail_partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        mean, shape = variables(params, derivatives)
        x = shape * y / mean
        return compose(log_gamma_tail_partials(shape.value, x.value, derivatives), (shape, x))

    def mean(self, *params: Jet) -> Jet:
        return params[0]

    def var(self, *params: Jet) -> Jet:
        return params[0] * params[0] / params[1]

    def cdf(self, y: Array, *params: Array) -> Array:
        mean, shape = params
        return gamma_tail(shape, y * (shape / mean), upper=False)

    def sf(self, y: Array, *params: Array) -> Array:
        mean, shape = params
        return gamma_tail(shape, y * (shape / mean), upper=True)

    def log_far_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        mean, shape = params
        exact = log_gamma_tail(shape, y * (shape / mean), upper)
        # Where that overflows, the log-density is straight in log(y).
        straight = self.log_pdf(y, *params) + np.log(y) - np.log(shape * np.abs(y / mean - 1))
        return np.where(np.isfinite(exact), exact, straight)

    def ppf(self, q: Array, *params: Array) -> Array:
        mean, shape = params
        return gamma_quantile(shape, q, upper=False) * (mean / shape)

    def isf(self, q: Array, *params: Array) -> Array:
        mean, shape = params
        return gamma_quantile(shape, q, upper=True) * (mean / shape)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        mean, shape = params
        # A draw that underflows must not pass for a true zero.
        return np.maximum(rng.standard_gamma(shape) * (mean / shape), 1e-300)

    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        mean, shape = params
        return {(0, 0): shape / mean**2, (1, 1): stirling(shape)[2]}

    def estimate(self, y: Array, shares: Array) -> Params:
        """The mean is the sample's, and the shape solves the usual equation in the digamma."""
        mean = average(y, shares)
        spread = average(unit_deviance(y, mean[:, None]), shares)
        # Thom's start, then Newton in 1 / shape, in which the equation is nearly linear.
        shape = (1 + np.sqrt(1 + 4 * spread / 3)) / (4 * spread)
        for _ in range(8):
            _, slope, curvature = stirling(shape)
            shape = 1 / (1 / shape + (slope + spread) / (shape**2 * curvature))
        return mean, shape

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return np.log(y)

    def shape_starts(self, spread: Array) -> Sequence[Params]:
        return [(1 / spread**2 + 0.5 / spread,)]

    def embed(self, simpler: Baseline, *shapes: Array) -> Start:
        return (1.0,)


GAMMA = Gamma()
