"""Newton's method for a main part that has the outcome's units, as a normal baseline's has.

The coefficients are divided by the outcome's spread, so that a trust radius means the same for any
data. Toward a truncated normal's exponential limit they grow in proportion to the variance. There
they are divided by the variance too, which makes the path to that limit a straight line.

Starts and optima are (starts, parameters), and ``sample`` has the sample of each start.
"""

from __future__ import annotations

import numpy as np

from ..._numerics.newton import (
    Optimum,
    Stopping,
    maximize,
)
from ..._numerics.types import Array, Ints
from ..model.likelihood import Likelihood
from ..model.parts import DISPERSION
from ..transforms.unconstrained import Unconstrained


def is_needed(likelihood: Likelihood) -> bool:
    """Least squares gives an uncensored normal regression its maximum at once."""
    family, baseline = likelihood.family, likelihood.family.baseline
    censored = baseline.mass_at_zero or likelihood.design.caps is not None
    return np.isinf(baseline.predictor_bound) and (
        family.dispersed or baseline.grows_with_variance or censored
    )


def maximize_from(
    likelihood: Likelihood, start: Array, sample: Ints, stopping: Stopping
) -> Optimum:
    """Maximise from each row of ``start``; the optimum's ``x`` holds parameters."""
    space, main = Unconstrained(likelihood.ranges), likelihood.main.params
    family = likelihood.family
    spread = likelihood[DISPERSION if family.dispersed else family.shapes[-1].name]
    level = spread.params.start  # the coordinate that is log(sigma), if one is
    grows = family.baseline.grows_with_variance and (
        not family.dispersed or likelihood[DISPERSION].has_constant
    )
    weights = np.ones((1, 1)) if likelihood.weights is None else likelihood.weights
    y, weights = np.broadcast_arrays(likelihood.y, weights)
    squares = (y**2 * weights).sum(axis=1) / weights.sum(axis=1)
    log_size = np.log(squares if len(squares) == 1 else squares[sample]) / 2 + np.zeros(len(start))
    sigma = likelihood.of_samples(sample).linear(start)[spread.position].mean(axis=1)
    unit = (
        np.exp(np.minimum(sigma, log_size) if grows else sigma)
        if family.dispersed
        else np.minimum(sigma, np.exp(log_size))
    )

    def factor(x: Array, starts: Ints) -> tuple[Array, Array]:
        """What the coefficients are divided by, and the slope of its log."""
        ratio = grows * np.exp(np.minimum(2 * (x[:, level] - log_size[starts]), 100))
        return (unit[starts] * (1 + ratio))[:, None], (2 * ratio / (1 + ratio))[:, None]

    def objective(x: Array, starts: Ints) -> tuple[Array, Array, Array]:
        (scale, rate), free = factor(x, starts), x.copy()
        free[:, main] *= scale
        value, gradient, hessian = space.evaluate(likelihood.of_samples(sample[starts]), free)
        jacobian = np.tile(np.eye(x.shape[1]), (len(x), 1, 1))
        jacobian[:, main, main] *= scale[:, :, None]
        jacobian[:, main, level] = free[:, main] * rate
        hessian = jacobian.transpose(0, 2, 1) @ hessian @ jacobian
        hessian[:, main, level] += gradient[:, main] * scale * rate
        hessian[:, level, main] += gradient[:, main] * scale * rate
        hessian[:, level, level] += 2 * (gradient[:, main] * free[:, main] * rate).sum(axis=1)
        return value, (gradient[:, None] @ jacobian)[:, 0], hessian

    x, everyone = space.free(start), np.arange(len(start))
    x[:, main] /= factor(x, everyone)[0]
    optimum = maximize(objective, x, space.lower, space.upper, stopping)
    optimum.x[:, main] *= factor(optimum.x, everyone)[0]
    optimum.x = space.params(optimum.x)
    return optimum
