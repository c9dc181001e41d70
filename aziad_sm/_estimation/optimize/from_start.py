"""Fits from the user's start, by Newton's method or by one of statsmodels' optimisers.

The default search has always run first. Newton's method from the user's start replaces its result
only if it ends higher. Another optimiser's result from that start is reported as it is, and counts
as converged only if it comes near the default search's. All move one vector of unconstrained,
standardised coordinates.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from ..._checks import no_effect
from ..._numerics.newton import (
    Stopping,
    maximize,
)
from ..._numerics.types import Array, Mask
from ..problem import Maximum, Problem
from ..transforms.unconstrained import Unconstrained

# The options that steer each method.
METHODS = {
    "newton": (),
    "bfgs": ("gtol", "norm"),
    "lbfgs": ("m", "pgtol", "factr", "maxfun"),
    "nm": ("xtol", "ftol", "maxfun"),
    "cg": ("gtol", "norm"),
    "ncg": ("avextol",),
    "powell": ("xtol", "ftol", "maxfun", "start_direc"),
    "basinhopping": ("niter", "niter_success", "T", "stepsize", "interval", "minimizer", "seed"),
    "minimize": ("min_method", "gtol", "xtol", "ftol", "norm", "maxfun"),
}
_OF_THE_PATH = ("callback", "retall")
_NEVER_USED = {
    "tol": "Newton's method runs to full precision, and the others have tolerances of their own.",
    "ridge_factor": "Newton's steps are bounded by a trust radius.",
    "epsilon": "the derivatives are analytic.",
    "use_transparams": "the search always moves in coordinates of its own.",
    "optim_kwds_prelim": "the starts come from the default search.",
    "skip_hessian": "the covariance is always computed.",
    "full_output": "mle_retvals is always filled.",
}
OPTIONS = list(
    dict.fromkeys([*(x for names in METHODS.values() for x in names), *_OF_THE_PATH, *_NEVER_USED])
)
_SHORT = 1e-3  # a fit this far below the best known value has not converged


def options_in_force(method: str, has_start: bool, given: dict[str, Any]) -> dict[str, Any]:
    """The options that will act. Each of the others gets a warning."""
    idle = {"callback": None, "retall": False, "skip_hessian": False, "full_output": True}
    idle.update(use_transparams=False, optim_kwds_prelim=None)
    given = {name: x for name, x in given.items() if name not in idle or x != idle[name]}
    for name in [name for name in given if name in _NEVER_USED]:
        no_effect([name], _NEVER_USED[name])
    usable = [name for name in given if name in METHODS[method] + _OF_THE_PATH]
    foreign = [name for name in given if name not in usable and name not in _NEVER_USED]
    no_effect(foreign, f"method={method!r} does not use it.")
    if not has_start and method != "basinhopping":
        reason = "without start_params the default search finds the maximum first."
        no_effect(usable, reason)
    return {name: given[name] for name in usable}


class _FreeLikelihood(LikelihoodModel):
    """The likelihood on unconstrained, standardised coordinates, less those held at ``start``."""

    def __init__(self, problem: Problem, start: Array, moving: Mask) -> None:
        super().__init__(problem.rows.y[0])
        self.problem = problem
        self.space = Unconstrained(problem.rows.ranges)
        self.moving = moving
        self.unit = problem.rows.unit  # of a quasi-likelihood, since tolerances have none
        self.start = self.space.free(problem.standardize(start))

    def _point(self, x: Array) -> Array:
        point = self.start.copy()
        point[self.moving] = x
        return np.clip(point, self.space.lower, self.space.upper)

    def public(self, x: Array) -> Array:
        return self.problem.transform @ self.space.params(self._point(x))

    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self.space.evaluate(self.problem.standard, self._point(x)[None])
        gradient, hessian = gradient[:, self.moving], hessian[:, self.moving][:, :, self.moving]
        return value / self.unit, gradient / self.unit, hessian / self.unit

    def loglike(self, params: Array) -> float:
        value = self.problem.standard.value(self.space.params(self._point(params))[None])[0]
        return float(np.nan_to_num(value / self.unit, nan=-1e300, neginf=-1e300))

    def score(self, params: Array) -> Array:
        return np.nan_to_num(self.evaluate(params)[1][0])

    def hessian(self, params: Array) -> Array:
        return np.nan_to_num(self.evaluate(params)[2][0])


def refine(
    problem: Problem,
    best: Maximum,
    start: Array | None,
    method: str,
    maxiter: int,
    options: dict[str, Any],
) -> Maximum:
    """Run ``method`` from ``start``, or from ``best``, which is the default search's result."""
    if np.isnan(best.params).any():
        return replace(best, method=method)
    begin = (best.params if start is None else start).copy()
    moving = np.ones(len(best.params), dtype=bool)
    # No gradient method can move a whole number, or the end of the support below the data.
    if problem.family.integer or problem.family.baseline.bounded:
        first = problem.rows.main.params.start
        moving[first], begin[first] = False, best.params[first]
    free, path = _FreeLikelihood(problem, begin, moving), [begin]
    tuning = {name: x for name, x in options.items() if name not in _OF_THE_PATH}

    def visit(x: Array, *_: Any) -> None:
        path.append(np.where(moving, free.public(x), begin))
        if "callback" in options:
            options["callback"](path[-1])

    def objective(x: Array, _: Any) -> tuple[Array, Array, Array]:
        visit(x[0])
        return free.evaluate(x[0])

    if method == "newton":
        stopping = Stopping(maxiter, slack=problem.standard.slack)
        found = maximize(objective, free.start[moving][None], stopping=stopping)
        x, converged, iterations = found.x[0], found.converged[0], found.iterations[0]
    else:
        quiet = {"disp": False, "skip_hessian": True, "warn_convergence": False}
        fit = free.fit(free.start[moving], method, maxiter, callback=visit, **quiet, **tuning)
        x, converged = fit.params, fit.mle_retvals["converged"]
        iterations = fit.mle_retvals.get("iterations", len(path) - 1)
    llf = free.loglike(x) * free.unit
    search = {**tuning, **({"allvecs": path} if "retall" in options else {})}
    if llf < best.llf + 1e-6 * free.unit and (method == "newton" or start is None):
        return replace(best, method=method, search=search)
    params, converged = (
        np.where(moving, free.public(x), begin),
        converged and llf > best.llf - _SHORT * free.unit,
    )
    return replace(
        best,
        params=params,
        llf=llf,
        converged=converged,
        iterations=iterations,
        method=method,
        search=search,
    )
