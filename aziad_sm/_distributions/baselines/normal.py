"""The normal baseline. Canonical parameters: ``mu`` and ``sigma``."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._numerics.jets import Jet
from ..._numerics.types import Array, Mask
from .base import Jets, Parameter, Params
from .continuous import ContinuousBaseline, average


def log_ndtr_derivatives(u: Array) -> tuple[Array, Array]:
    """The slope and the curvature of the log of the normal cdf."""
    slope = np.sqrt(2 / np.pi) / special.erfcx(-u / np.sqrt(2))
    # Far below zero the sum of the slope and u has lost its digits.
    return slope, np.where(u < -1e3, 1 / np.minimum(u, -1e3) ** 2 - 1, -slope * (slope + u))


def by_location_and_scale(
    value: Array, slope: Array, curvature: Array, u: Array, sigma: Array, densities: Mask | bool
) -> Jet:
    """Derivatives by ``mu`` and ``sigma``, from those by ``u = (y - mu) / sigma``.

    The terms that are ``densities`` also have a factor ``1 / sigma``.
    """
    precision, mixed = sigma**-2.0, curvature * u + slope
    second = {
        (0, 0): curvature * precision,
        (0, 1): mixed * precision,
        (1, 1): ((mixed + slope) * u + densities) * precision,
    }
    return Jet(value, {0: -slope / sigma, 1: -(slope * u + densities) / sigma}, second)


class Normal(ContinuousBaseline):
    name, label = "Normal", "normal"
    natural = (Parameter("mu", lower=-np.inf), Parameter("sigma"))
    shapes = natural[1:]
    allows_negative = True
    ratio_of: str | None = None
    predictor_bound = np.inf
    takes_var_weights = True

    def of_average(self, size: Array, *params: Jet) -> Jets:
        return params[0], params[1] / np.sqrt(size)

    def from_regression(self, predictor: Jet, *shapes: Jet) -> Jets:
        return (predictor, *shapes)

    def to_regression(self, *params: Jet) -> Jets:
        return params

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        mu, sigma = params
        z = (y - mu) / sigma
        square = z * z
        value = -0.5 * square - np.log(sigma * np.sqrt(2 * np.pi))
        if not derivatives:
            return Jet(value)
        precision = sigma**-2.0
        second = {
            (0, 0): np.broadcast_to(-precision, z.shape),
            (0, 1): -2 * precision * z,
            (1, 1): precision * (1 - 3 * square),
        }
        return Jet(value, {0: z / sigma, 1: (square - 1) / sigma}, second)

    def tail_partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        u = (y - params[0]) / params[1]
        if not derivatives:
            return Jet(special.log_ndtr(-u))
        slope, curvature = log_ndtr_derivatives(-u)
        return by_location_and_scale(special.log_ndtr(-u), -slope, curvature, u, params[1], False)

    def mean(self, *params: Jet) -> Jet:
        return params[0]

    def var(self, *params: Jet) -> Jet:
        return params[1] * params[1]

    def cdf(self, y: Array, *params: Array) -> Array:
        return special.ndtr((y - params[0]) / params[1])

    def sf(self, y: Array, *params: Array) -> Array:
        return special.ndtr((params[0] - y) / params[1])

    def log_far_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        z = (y - params[0]) / params[1]
        return special.log_ndtr(-z if upper else z)

    def ppf(self, q: Array, *params: Array) -> Array:
        return params[0] + params[1] * special.ndtri(q)

    def isf(self, q: Array, *params: Array) -> Array:
        return params[0] - params[1] * special.ndtri(q)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        return params[0] + params[1] * rng.standard_normal(len(params[0]))

    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        return {(0, 0): params[1] ** -2.0, (1, 1): 2 * params[1] ** -2.0}

    def estimate(self, y: Array, shares: Array) -> Params:
        mu = average(y, shares)
        return mu, np.sqrt(average((y - mu[:, None]) ** 2, shares))

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return y

    def shape_starts(self, spread: Array) -> Sequence[Params]:
        return [(spread,)]

    def predictor_unit(self, predictor: float, *shapes: float) -> float:
        return shapes[0]


NORMAL = Normal()
