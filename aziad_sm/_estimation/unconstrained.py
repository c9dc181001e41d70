"""Parameters on the whole real line: by the log if positive, by the logit if a probability."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from .._distributions.baselines import Parameter
from .._numerics.newton import Optimum
from .._numerics.types import Array, Ints
from .likelihood import Likelihood
from .race import Rules, race


class Unconstrained:
    """The map between parameters with these ranges and free coordinates, on the last axis."""

    def __init__(self, ranges: Sequence[Parameter]) -> None:
        self.unit = np.array([parameter.upper == 1 for parameter in ranges])
        self.positive = np.array([parameter.lower == 0 for parameter in ranges]) & ~self.unit
        self.upper = np.where(self.unit, 30.0, np.where(self.positive, 150.0, np.inf))
        self.lower = np.where(self.unit, -60.0, -self.upper)

    def free(self, params: Array) -> Array:
        with np.errstate(all="ignore"):
            logs = np.where(self.unit, special.logit(params), np.log(params))
        return np.clip(np.where(self.unit | self.positive, logs, params), self.lower, self.upper)

    def params(self, x: Array) -> Array:
        bounded = np.where(self.unit, special.expit(x), np.exp(np.minimum(x, 700)))
        return np.where(self.unit | self.positive, bounded, x)

    def slope(self, params: Array) -> Array:
        """The derivative of each parameter by its coordinate."""
        return np.where(self.unit, params * (1 - params), np.where(self.positive, params, 1))

    def evaluate(self, likelihood: Likelihood, x: Array) -> tuple[Array, Array, Array]:
        """The log-likelihood with its gradient and Hessian by the free coordinates."""
        params = self.params(x)
        value, gradient, hessian = likelihood.evaluate(params)
        slope = self.slope(params)
        gradient *= slope
        hessian *= slope[:, :, None] * slope[:, None, :]
        diagonal = np.arange(x.shape[1])
        hessian[:, diagonal, diagonal] += gradient * np.where(
            self.unit, 1 - 2 * params, self.positive
        )
        return value, gradient, hessian


def climb(likelihood: Likelihood, start: Array, rules: Rules) -> Optimum:
    """Maximise from each row of ``start``; the optimum's ``x`` holds parameters."""
    space = Unconstrained(likelihood.ranges)

    def objective(x: Array, starts: Ints) -> tuple[Array, Array, Array]:
        return space.evaluate(likelihood.of_samples(rules.sample[starts]), x)

    optimum = race(objective, space.free(start), space.lower, space.upper, rules)
    optimum.x = space.params(optimum.x)
    return optimum
