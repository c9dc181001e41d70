"""Maxima under linear constraints, and under an L1 penalty, by Newton's method from several starts.

Constraints are eliminated: the search moves in their null space. They are given as (constraints,
parameters + 1), with the weights of the public parameters and then the value.

The penalty, a weight for each parameter, is handled by an active-set method. With the signs of the
coefficients fixed it is smooth, and zero is a bound.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..._numerics.newton import (
    Stopping,
    best_starts,
    maximize,
)
from ..._numerics.types import Array, Ints, Mask
from ..model.predictors import COEFFICIENT
from ..problem import Maximum, Problem
from ..transforms.unconstrained import Unconstrained

_SIGN_CHANGES = 100


class _Space:
    """Free, standardised coordinates, in which the ``linear`` parameters stay as they are."""

    def __init__(self, problem: Problem, linear: Mask) -> None:
        self.problem, ranges = problem, problem.rows.ranges
        self.unit = problem.rows.unit  # of a quasi-likelihood, since tolerances have none
        self.map = Unconstrained([COEFFICIENT if keep else x for keep, x in zip(linear, ranges)])
        self.lower, self.upper = np.array([(x.lower, x.upper) for x in ranges]).T

    def free(self, params: Array) -> Array:
        return self.map.free(params @ self.problem.inverse.T)

    def public(self, x: Array) -> Array:
        return self.map.params(x) @ self.problem.transform.T

    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.map.evaluate(self.problem.standard, x)
        params = self.map.params(x)
        inside = ((params >= self.lower) & (params <= self.upper)).all(axis=1)
        return (
            np.where(inside, value / self.unit, -np.inf),
            gradient / self.unit,
            hessian / self.unit,
        )


def _starts(problem: Problem, start: Array | None) -> Array:
    """The unrestricted local maxima, and points away from limits, where gradients vanish."""
    found, rows, design = [problem.local_maxima()[0]], problem.rows, problem.solver_design
    if design is not None:
        standard = problem.integrator.likelihood(problem.family, design, rows.outcome)
        inside = problem.integrator.interior_starts(standard, problem.point(found[0][0]))
        found.append(problem.publish(inside))
    if not problem.regression:
        lower, upper = np.array([(x.lower, x.upper) for x in rows.ranges]).T
        found.append(np.clip(found[0], lower + 0.1, np.minimum(upper - 0.1, np.abs(lower) + 100)))
    return np.vstack(found + ([] if start is None else [start]))


def constrained(problem: Problem, constraints: Array, start: Array | None, maxiter: int) -> Maximum:
    """``constraints`` are independent rows, each with its value in the last column."""
    space = _Space(problem, np.array(constraints[:, :-1].any(axis=0)))
    matrix, wanted = constraints[:, :-1] @ problem.transform, constraints[:, -1]
    norms = np.linalg.norm(matrix, axis=1)
    matrix, wanted = matrix / norms[:, None], wanted / norms
    origin, basis = np.linalg.lstsq(matrix, wanted, rcond=None)[0], linalg.null_space(matrix)

    # A scalar that is set to a value must have it exactly, since that may be the end of its range.
    pinned = np.array([x != COEFFICIENT for x in problem.rows.ranges])
    pinned &= np.linalg.norm(basis, axis=1) < 1e-10
    basis[pinned] = 0
    for end in (space.lower, space.upper):
        origin = np.where(pinned & (np.abs(origin - end) < 1e-14), end, origin)

    def objective(z: Array, _: Ints) -> tuple[Array, Array, Array]:
        value, gradient, hessian = space.evaluate(origin + z @ basis.T)
        gradient[:, pinned], hessian[:, pinned], hessian[:, :, pinned] = 0, 0, 0
        return value, gradient @ basis, basis.T @ hessian @ basis

    begin = space.free(_starts(problem, start)) @ basis
    ends = maximize(objective, begin, stopping=Stopping(maxiter, slack=problem.standard.slack))
    (best,) = best_starts(ends.merit)
    x, value = origin + basis @ ends.x[best], ends.value[best] * space.unit
    converged, steps = ends.converged[best], ends.iterations[best]
    params, weights = space.public(x), constraints[:, :-1]
    # A parameter that was set to a value should show that value, not its rounding error.
    for row, value_held in zip(weights, constraints[:, -1]):
        if np.count_nonzero(row) == 1:
            params[row != 0] = value_held / row[row != 0]
    return Maximum(params, value, converged, steps, constraints=constraints)


def penalised(problem: Problem, penalty: Array, start: Array | None, maxiter: int) -> Maximum:
    """Maximise with each coefficient's sign fixed, then change signs and repeat.

    A coefficient that ends at zero changes sign if its score exceeds its penalty.
    """
    ranges = problem.rows.ranges
    coefficient = np.array([x == COEFFICIENT for x in ranges])
    space, kinked = _Space(problem, coefficient), coefficient & (penalty > 0)
    scale = 1 / np.linalg.norm(problem.inverse, axis=0)
    turn, weights = problem.inverse * scale, penalty * scale / space.unit

    def evaluate(x: Array, signs: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = space.evaluate(x @ turn.T)
        params = space.map.params(x)
        slope = space.map.slope(params) * weights * signs
        curvature = slope * space.map.relative_curvature(params)
        hessian = turn.T @ hessian @ turn - curvature[:, :, None] * np.eye(len(scale))
        return value - (params * signs) @ weights, gradient @ turn - slope, hessian

    x = space.map.free(_starts(problem, start)) / scale
    x = np.vstack([np.where(kinked, 0, x[-1]), x])
    signs, steps = np.where(kinked & (x < 0), -1.0, 1.0), np.zeros(len(x), dtype=np.intp)
    for _ in range(_SIGN_CHANGES):
        lower = np.where(kinked & (signs > 0), 0, space.map.lower)
        upper = np.where(signs < 0, 0, space.map.upper)
        stopping = Stopping(maxiter, slack=problem.standard.slack)
        ends = maximize(lambda at, rows: evaluate(at, signs[rows]), x, lower, upper, stopping)
        x, steps = ends.x, steps + ends.iterations
        turning = kinked & (x == 0) & (-signs * evaluate(x, signs)[1] > 2 * weights + 1e-6)
        ends.converged &= ~turning.any(axis=1)
        if not turning.any():
            break
        signs[turning] *= -1
    (best,) = best_starts(ends.merit)
    params = space.map.params(x[best] * scale)
    llf = problem.standard.value(problem.standardize(params)[None])[0]
    held = np.eye(len(params), len(params) + 1)[kinked & (params == 0)]
    return Maximum(params, llf, ends.converged[best], steps[best], "l1", {}, held, penalty)
