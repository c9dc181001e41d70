"""Fits under linear constraints or an L1 penalty."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import patsy
from scipy import linalg

from .._checks import choose, no_effect
from .._estimation.model.design import equilibrated
from .._estimation.model.predictors import COEFFICIENT
from .._estimation.optimize import restricted
from .._input.arrays import as_floats, in_order_of
from .._input.specification import Specification
from .._numerics.newton import MAXITER
from .capabilities import require
from .procedure import Settings, conclude, fit_model, loglike
from .record import Fit


def _limit(spec: Specification, settings: Settings) -> int:
    """The most steps, once the model is known to have a maximum at all."""
    require("fit_constrained or fit_regularized", spec)
    idle = [f"method={settings.method!r}"] * (settings.method != "newton") + list(settings.options)
    no_effect(idle, "this fit has one solver.")
    if spec.family.integer or spec.family.baseline.bounded:
        raise ValueError(
            "A whole-number parameter cannot move with the others here. Pass trials=, or leave "
            "integer=True out."
        )
    if np.isnan(fit_model(spec, Settings(errors=False)).params).any():
        raise ValueError("Every value is zero, so there is nothing to restrict.")
    return MAXITER if settings.maxiter is None else settings.maxiter


def fit_constrained(spec: Specification, settings: Settings, names: list[str], given: Any) -> Fit:
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(in_order_of(names, given))
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(f"The constraints on {', '.join(names)} are not valid: {error}") from None
    rows = np.column_stack([parsed.coefs, parsed.constants])
    scaled = equilibrated(parsed.coefs)
    rank = np.linalg.matrix_rank(scaled)
    if np.linalg.matrix_rank(equilibrated(rows)) > rank:
        raise ValueError("The constraints contradict one another.")
    rows = rows[np.sort(linalg.qr(scaled.T, pivoting=True)[2][:rank])]
    limit = _limit(spec, settings)
    with np.errstate(all="ignore"):
        maximum = restricted.constrained(spec.problem, rows, settings.start, limit)
    if not np.isfinite(maximum.llf):
        raise ValueError(
            "No parameters were found that meet the constraints, lie in their range and give the "
            "data a probability. Check the constraints, or pass start_params that meet them."
        )
    return conclude(spec, maximum, settings)


def fit_penalised(
    spec: Specification, settings: Settings, alpha: Any, trim_mode: str, least: float
) -> Fit:
    choose("trim_mode", trim_mode, ("auto", "size", "off"))
    if not spec.layout.regression:
        raise ValueError("A penalty needs coefficients, and this model has no covariates.")
    coefficient = np.array([x == COEFFICIENT for x in spec.problem.rows.ranges])
    penalty = as_floats("alpha", alpha)
    penalty = penalty.item() * coefficient if penalty.size == 1 else penalty
    if penalty.shape != coefficient.shape or not np.all(np.isfinite(penalty) & (penalty >= 0)):
        raise ValueError(
            f"alpha must be one weight from 0 on, or {len(coefficient)} for "
            f"{', '.join(spec.names)}; it is {alpha!r}."
        )
    for name, weight, limits in zip(spec.names, penalty, spec.problem.rows.ranges):
        if weight and -np.inf < limits.lower < 0:
            raise ValueError(f"{name} is a shape that may have either sign. Give it the weight 0.")
    limit = _limit(spec, settings)
    with np.errstate(all="ignore"):
        maximum = restricted.penalised(spec.problem, penalty, settings.start, limit)
    small = np.abs(maximum.params) <= (least if trim_mode == "size" else 0)
    zero = small & coefficient & (penalty > 0) & (trim_mode != "off")
    params, held = np.where(zero, 0, maximum.params), np.eye(len(zero), len(zero) + 1)[zero]
    maximum = replace(maximum, params=params, llf=loglike(spec, params), constraints=held)
    return conclude(spec, maximum, settings)
