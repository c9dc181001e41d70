"""Unconstrained coordinates: the log of a parameter with one bound, the logit of one with two.

Coefficients stay as they are. The chain rule gives the gradient and Hessian in these coordinates.
Points are (starts, parameters). The coordinates have wide bounds of their own, which only keep the
parameters within floating point.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._distributions.baselines import Parameter, Tweedie
from ..._numerics.newton import (
    Optimum,
    Stopping,
    maximize,
)
from ..._numerics.types import Array, Ints
from ..model.likelihood import Likelihood

_RIDGE = 19.0  # there a second jump has a chance of about 1e-8


class Unconstrained:
    """The map between parameters with these ranges and free coordinates, on the last axis."""

    def __init__(self, ranges: Sequence[Parameter]) -> None:
        self.origin, top = np.reshape([(x.lower, x.upper) for x in ranges], (-1, 2)).T
        self.unit = np.isfinite(top)
        self.positive = np.isfinite(self.origin) & ~self.unit
        self.origin[~self.unit & ~self.positive] = 0
        self.width = np.where(self.unit, top - self.origin, 1)
        self.upper = np.where(self.unit, 30.0, np.where(self.positive, 150.0, np.inf))
        # Beside an end other than zero, a parameter has fewer digits.
        self.lower = np.where(self.origin != 0, -30.0, np.where(self.unit, -60.0, -self.upper))

    def _shares(self, params: Array) -> Array:
        return (params - self.origin) / self.width

    def free(self, params: Array) -> Array:
        with np.errstate(all="ignore"):
            shares = self._shares(params)
            logs = np.where(self.unit, special.logit(shares), np.log(shares))
        return np.clip(np.where(self.unit | self.positive, logs, params), self.lower, self.upper)

    def params(self, x: Array) -> Array:
        bounded = np.where(self.unit, special.expit(x), np.exp(np.minimum(x, 700)))
        return np.where(self.unit | self.positive, self.origin + self.width * bounded, x)

    def slope(self, params: Array) -> Array:
        """The derivative of each parameter by its coordinate."""
        shares = self._shares(params)
        return np.where(
            self.unit, self.width * shares * (1 - shares), np.where(self.positive, shares, 1)
        )

    def relative_curvature(self, params: Array) -> Array:
        """The second derivative over the first."""
        return np.where(self.unit, 1 - 2 * self._shares(params), self.positive)

    def evaluate(self, likelihood: Likelihood, x: Array) -> tuple[Array, Array, Array]:
        """The log-likelihood with its gradient and Hessian by the free coordinates."""
        params = self.params(x)
        value, gradient, hessian = likelihood.evaluate(params)
        slope = self.slope(params)
        gradient *= slope
        hessian *= slope[:, :, None] * slope[:, None, :]
        diagonal = np.arange(x.shape[1])
        hessian[:, diagonal, diagonal] += gradient * self.relative_curvature(params)
        return value, gradient, hessian


def lower_bounds(likelihood: Likelihood, space: Unconstrained) -> Array:
    """Those of the space, and for a truncated Tweedie an end to the ridge toward a single jump.

    Along that ridge the mean falls and the scale grows, and it bends ever more with the power.
    """
    lower, family, main = space.lower.copy(), likelihood.family, likelihood.main
    if isinstance(family.baseline, Tweedie) and family.truncated and main.has_constant:
        used = (likelihood.y > 0) & (likelihood.outcome.row_weights > 0)
        sizes = np.log(np.where(used, likelihood.y, 1)) - (
            0 if main.offset is None else main.offset
        )
        lower[main.params.start] = (sizes * used).sum() / max(used.sum(), 1) - _RIDGE
    return lower


def maximize_from(
    likelihood: Likelihood, start: Array, sample: Ints, stopping: Stopping
) -> Optimum:
    """Maximise from each row of ``start``, on its ``sample``. The optimum holds parameters."""
    space = Unconstrained(likelihood.ranges)

    def objective(x: Array, starts: Ints) -> tuple[Array, Array, Array]:
        return space.evaluate(likelihood.of_samples(sample[starts]), x)

    optimum = maximize(
        objective, space.free(start), lower_bounds(likelihood, space), space.upper, stopping
    )
    optimum.x = space.params(optimum.x)
    return optimum
