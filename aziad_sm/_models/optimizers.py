"""Fits from the user's start, by Newton's method or by one of statsmodels' optimisers."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from .._estimation.problem import Estimate, Problem
from .._estimation.unconstrained import Unconstrained
from .._numerics.jets import Array
from .._numerics.newton import maximize

METHODS = ("newton", "bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize")
OPTIONS = [
    "full_output",
    "callback",
    "retall",
    "skip_hessian",
    "warn_convergence",
    "tol",
    "xtol",
    "ftol",
    "gtol",
    "pgtol",
    "avextol",
    "maxfun",
    "factr",
    "m",
    "epsilon",
    "norm",
    "start_direc",
    "min_method",
    "niter",
    "niter_success",
    "T",
    "stepsize",
    "interval",
    "minimizer",
    "seed",
]
_SHORT = 1e-3  # a fit this far below the best known value has not converged


class _FreeLikelihood(LikelihoodModel):
    """The likelihood on unconstrained, standardised coordinates, less those held at ``start``."""

    def __init__(self, problem: Problem, start: Array, moving: Array) -> None:
        super().__init__(problem.rows.y[0])
        self.problem = problem
        self.space = Unconstrained(problem.rows.ranges)
        self.moving = moving
        self.start = self.space.free(problem.standardize(start))

    def _point(self, x: Array) -> Array:
        point = self.start.copy()
        point[self.moving] = x
        return np.clip(point, self.space.lower, self.space.upper)

    def public(self, x: Array) -> Array:
        return self.problem.transform @ self.space.params(self._point(x))

    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.space.evaluate(self.problem.standard, self._point(x)[None])
        return value, gradient[:, self.moving], hessian[:, self.moving][:, :, self.moving]

    def loglike(self, params: Array) -> float:
        value = self.problem.standard.value(self.space.params(self._point(params))[None])[0]
        return float(np.nan_to_num(value, nan=-1e300, neginf=-1e300))

    def score(self, params: Array) -> Array:
        return np.nan_to_num(self.evaluate(params)[1][0])

    def hessian(self, params: Array) -> Array:
        return np.nan_to_num(self.evaluate(params)[2][0])


def refine(
    problem: Problem,
    best: Estimate,
    start: Array | None,
    method: str,
    maxiter: int,
    options: dict[str, Any],
) -> Estimate:
    """Run ``method`` from ``start``, or from ``best``, which is the default search's result."""
    if np.isnan(best.params).any():
        return best
    begin = (best.params if start is None else start).copy()
    moving = np.ones(len(best.params), dtype=bool)
    # No gradient method can move a whole number, or the end of the support below the data.
    if problem.family.integer or problem.family.baseline.bounded:
        first = problem.rows.main_index
        moving[first], begin[first] = False, best.params[first]
    free = _FreeLikelihood(problem, begin, moving)
    if method == "newton":
        found = maximize(
            lambda x, _: free.evaluate(x[0]), free.start[moving][None], -np.inf, np.inf, maxiter
        )
        x = found.x[0]
        converged = found.converged[0]
        iterations = found.iterations[0]
    else:
        options = {**options, "skip_hessian": True, "warn_convergence": False, "full_output": True}
        if callback := options.get("callback"):
            options["callback"] = lambda x, *_: callback(free.public(x))
        fit = free.fit(free.start[moving], method=method, maxiter=maxiter, disp=False, **options)
        x, converged = fit.params, fit.mle_retvals["converged"]
        iterations = fit.mle_retvals.get("iterations", 0)
    llf = free.loglike(x)
    if llf < best.llf + 1e-6 and (method == "newton" or start is None):
        return best
    params = np.where(moving, free.public(x), begin)
    return Estimate(params, llf, bool(converged) and llf > best.llf - _SHORT, iterations)
