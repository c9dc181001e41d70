"""A fit's covariance in the forms that statsmodels' results offer, and change by assignment."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
import patsy

from .._checks import choose, warn
from .._estimation.covariance.information import free_directions
from .._estimation.covariance.sandwich import Robustness
from .._estimation.estimates import standard_scores
from .._estimation.problem import usable
from .._fitting.procedure import with_robustness
from .._fitting.record import Fit
from .._input.covariance_options import read_covariance
from .._numerics.types import Array

ASSIGNABLE = (
    "params",
    "cov_params_default",
    "cov_type",
    "cov_kwds",
    "use_t",
    "n_groups",
    "df_resid",
    "df_resid_inference",
)


def attributes(fit: Fit) -> dict[str, Any]:
    """What statsmodels' methods read from results."""
    found, groups = fit.estimates, fit.estimates.n_groups
    settings = dict(found.search)
    path = {"allvecs": settings.pop("allvecs")} if "allvecs" in settings else {}
    return {
        "params": found.params,
        "scale": 1.0,
        "nobs": fit.layout.nobs,
        "df_model": fit.df_model,
        "df_resid": fit.df_resid,
        "_use_t": found.use_t,
        "cov_params_default": found.public(found.standard_cov),
        "normalized_cov_params": found.public(found.bread),
        "cov_type": found.cov_type,
        "cov_kwds": dict(found.cov_options),
        "mle_retvals": {"converged": found.converged, "iterations": found.iterations, **path},
        "mle_settings": {"optimizer": found.method, **settings},
        **({"n_groups": groups[0] if len(groups) == 1 else tuple(groups)} if groups else {}),
        **_of_restrictions(fit),
        **({} if found.df_inference is None else {"df_resid_inference": found.df_inference}),
    }


def _of_restrictions(fit: Fit) -> dict[str, Any]:
    found, held = fit.estimates, fit.estimates.constraints
    if held is None:
        return {}
    if found.penalty is not None:
        return {"trimmed": found.fixed, "nnz_params": fit.k_params}
    constraint = patsy.LinearConstraint(fit.spec.names, held[:, :-1], held[:, -1])
    return {"constraints": constraint, "k_constr": len(held)}


def after_assignment(fit: Fit, name: str, value: Any) -> Fit:
    """The record once one of ``ASSIGNABLE`` has been given this value."""
    found = fit.estimates
    if name == "cov_params_default" and value is not None:
        known = np.nan_to_num(np.asarray(value, dtype=float))
        standard_cov = np.linalg.solve(found.transform, np.linalg.solve(found.transform, known).T)
        return fit.with_estimates(standard_cov=standard_cov, cautions=[])
    if name == "cov_type" and value != found.cov_type:
        return fit.with_estimates(
            cov_type=value, cov_options={}, clusters=None, strata=None, n_groups=[]
        )
    if name == "df_resid_inference" or (name == "df_resid" and not found.n_groups):
        return fit.with_estimates(df_inference=value)
    if name == "n_groups":
        return fit.with_estimates(n_groups=np.ravel(value).tolist())
    if name == "params":
        return fit.with_estimates(params=np.asarray(value, dtype=float))
    return fit.with_estimates(use_t=bool(value)) if name == "use_t" else fit


def under(fit: Fit, cov_type: str, options: dict[str, Any], use_t: bool) -> Fit:
    """The fit with another covariance."""
    spec, robustness = read_covariance(fit.spec, cov_type, options)
    if spec is not fit.spec:
        raise ValueError("Some rows have no group. Pass the groups to fit(), which drops them.")
    other = with_robustness(fit, robustness, use_t)
    for caution in other.estimates.cautions:
        warn(caution)
    return other


def positions(names: list[str], column: Any) -> Any:
    """``cov_params``'s ``column``, with each name replaced by its position."""
    if isinstance(column, str):
        return names.index(choose("column", column, names))
    return [positions(names, x) for x in column] if np.ndim(column) else column


def of_params(fit: Fit) -> Array:
    found = fit.estimates
    if found.affected.any() and _drawing_for_imputation():
        return found.transform @ found.standard_cov @ found.transform.T
    return found.public(found.standard_cov)


def _drawing_for_imputation() -> bool:
    """MICE draws parameters from ``cov_params()``, and those on a boundary must stay put.

    To anyone else a variance of zero would claim a certainty that is not there.
    """
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("aziad_sm"):
        frame = frame.f_back
    return bool(frame and frame.f_code.co_name == "_perturb_gaussian")


def of_combinations(fit: Fit, left: Any, right: Any) -> Any:
    left, right = (np.asarray(x, dtype=float) for x in (left, left if right is None else right))
    matrix = fit.uncertainty.of_contrasts(np.atleast_2d(left), np.atleast_2d(right))
    return matrix.reshape(left.shape[:-1] + right.shape[:-1])[()]


def fisher_information(fit: Fit) -> Array:
    fit.require("fisher_information")
    problem, unknown = fit.problem, np.isnan(fit.params)
    with np.errstate(all="ignore"):
        information = problem.summed.information(usable(fit.params, problem.rows.ranges))
    return np.where(unknown[:, None] | unknown, np.nan, information / fit.layout.nobs)


def outer_product(fit: Fit) -> Array:
    fit.require("covjac")
    found = fit.estimates
    free = free_directions(found.bread)
    scores = standard_scores(fit.problem, found) @ free
    groups = fit.spec.groups
    units = Robustness(
        "HC0", {"use_correction": False}, None if groups is None else groups[:, None]
    )
    return found.public(free @ np.linalg.pinv(units.meat(scores, fit.spec.weights)[0]) @ free.T)
