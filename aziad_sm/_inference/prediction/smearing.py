"""Duan's (1983) retransformation: the mean of the exponentiated residuals, for ``exp(sigma²/2)``.

It is the mean of another record, in which that factor takes the place of ``sigma``. So predictions
and effects need nothing more, and their errors include the factor's.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._distributions.baselines import BASELINES, SMEARED
from ..._estimation.estimates import per_copy, standard_scores
from ..._estimation.model.family import Family
from ..._fitting.record import Fit
from ..._input.specification import Specification
from ..._numerics.types import Array
from .quantities import SMEARED_MEAN


def _ratios(spec: Specification, params: Array) -> tuple[Array, Array]:
    """Each row's exponentiated residual, and its share among the non-zero rows."""
    if spec.family.baseline != BASELINES["LogNormal"]:
        raise ValueError(
            f"which={SMEARED_MEAN!r} is for the log-normal models. Those of {spec.family.name} "
            "need no retransformation: use 'mean'."
        )
    if spec.family.terms:
        raise ValueError("Duan's factor is for models without random effects. Use which='mean'.")
    if spec.layout.n_censored:
        raise ValueError("Duan's factor needs every residual, and some are censored. Use 'mean'.")
    if spec.family.dispersed:
        raise ValueError(
            "Duan's factor is the same for every row, and this model's spread is not. Use "
            "which='mean', which follows it."
        )
    rows = spec.problem.rows
    y, predictor = rows.y[0], rows.linear(params[None])[rows.main.position][0]
    weights = spec.weights * (y > 0)
    return np.where(weights > 0, y * np.exp(-predictor), 0), weights / weights.sum()


def smeared_point(spec: Specification, params: Array) -> tuple[Family, Array]:
    ratios, shares = _ratios(spec, params)
    return replace(spec.family, baseline=SMEARED), np.append(params[:-1], ratios @ shares)


def for_quantity(fit: Fit, which: str) -> tuple[Fit, str]:
    """The record and the quantity of it that ``which`` stands for."""
    if which != SMEARED_MEAN:
        return fit, which
    spec, found, problem = fit.spec, fit.estimates, fit.problem
    family, params = smeared_point(spec, fit.params)
    ratios, shares = _ratios(spec, fit.params)
    own = (ratios - params[-1]) * shares / np.maximum(spec.copies, 1)
    # The factor errs by its own sum and through the coefficients. What that sum shares with the
    # estimates comes from their joint sandwich, so the result is a covariance for any cov_type.
    steps = standard_scores(problem, found) * per_copy(problem, spec.copies)[:, None] @ found.bread
    robustness = (
        found.robustness if found.cov_type != "nonrobust" else replace(found.robustness, kind="HC0")
    )
    joint = robustness.meat(np.column_stack([steps[:, :-1], own]), spec.copies)[0]
    joint *= found.cov_options.get("scaling_factor") or 1
    shared = np.linalg.lstsq(joint[:-1, :-1], joint[:-1, -1], rcond=1e-12)[0]
    by_row = problem.by_row.by_parameter({problem.rows.main.position: np.ones(())}, len(ratios))
    turn = np.eye(len(params))
    turn[-1] = np.append(shared, 0) - (ratios * shares) @ by_row
    standard_cov = turn @ found.standard_cov @ turn.T
    standard_cov[-1, -1] += max(joint[-1, -1] - shared @ joint[:-1, -1], 0)
    smeared = Fit(
        replace(spec, family=family), replace(found, params=params, standard_cov=standard_cov)
    )
    vars(smeared)["mean_caveat"] = ""  # it is about the normal errors, which this does not assume
    return smeared, "mean"
