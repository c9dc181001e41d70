"""statsmodels' ``score_test``: its arguments, and the form of its result."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats
from statsmodels.base import _parameter_inference as statsmodels_inference

from .._checks import no_effect, whole_number
from .._estimation.covariance.sandwich import Robustness
from .._fitting.record import Fit
from .._fitting.uncertainty import two_sided
from .._inference.comparison.few_clusters import announce, powerless_caution, score_caution
from .._inference.comparison.joint_tests import JointTest, joint_test, require_enough_clusters
from .._inference.comparison.score_information import noise_caution
from .._inference.comparison.score_tests import (
    EfficientScore,
    efficient_score,
    score_of_unknown_constraints,
)
from .._input.arrays import as_floats, as_matrix
from .._input.covariance_options import labels_by_row, read_covariance
from .._numerics.types import Array


def _result(statistic: Any, pvalue: Any, df: int | None, design: float | None = None) -> Any:
    kind = getattr(statsmodels_inference, "ScoreTestResult", None)
    if kind is None:  # before version 0.15
        return (statistic, pvalue) if df is None else (statistic, pvalue, df)
    return kind(
        statistic, pvalue, (("norm", "chi2") if design is None else ("t", "F"))[df is not None], df
    )


def _extras(fit: Fit, given: Any) -> list[Array | None]:
    rows = fit.problem.rows
    if not isinstance(given, tuple):
        given = (None,) * rows.main.position + (given,)
    if len(given) > len(rows.slices):
        raise ValueError(f"exog_extra has {len(given)} entries for {len(rows.slices)} predictors.")
    found = [
        None
        if x is None
        else as_matrix("exog_extra", labels_by_row("exog_extra", x, fit.spec)).values
        for x in given
    ]
    if not all(x is None or np.isfinite(x).all() for x in found):
        raise ValueError("exog_extra must be finite, with no missing values.")
    if not fit.layout.regression and any(x is not None for x in found):
        raise ValueError("exog_extra needs a regression. Give the model a constant as exog.")
    return found


def _warn(test: JointTest, score: EfficientScore, design_df: float | None) -> None:
    announce(score_caution(test, design_df))
    announce(powerless_caution(test, score.n_groups) or noise_caution(score.noise, test.df_num))


def score_test(
    fit: Fit,
    exog_extra: Any,
    params: Any,
    hypothesis: str,
    covariance: tuple[str | None, dict[str, Any] | None],
    k_constraints: int | None,
    observed: bool,
) -> Any:
    fit.require("score_test")
    found, extras = fit.estimates, _extras(fit, exog_extra)

    robustness = found.robustness
    if covariance != (None, None):
        spec, robustness = read_covariance(fit.spec, covariance[0] or found.cov_type, covariance[1])
        if spec is not fit.spec:
            raise ValueError("Some rows have no group. Pass the groups to fit(), which drops them.")
    point = fit.params if params is None else as_floats("params_constrained", params)
    if point.shape != fit.params.shape:
        raise ValueError(f"params_constrained must have {len(fit.params)} values.")
    if all(x is None for x in extras) and found.constraints is None:
        return _of_unknown_constraints(fit, point, hypothesis, robustness, k_constraints, observed)
    no_effect(["k_constraints"] * (k_constraints is not None), "their number is known.")
    score = efficient_score(fit, point, extras, robustness, observed)
    # A design has few degrees of freedom, which its tests allow for as Wald's do. The scores of
    # other clusters are not centred, so with few of them the test is conservative.
    use_t = found.use_t or (robustness.kind == "survey" and found.cov_type != "survey")
    design = robustness.degrees_of_freedom([], fit.spec.copies)
    df = design if use_t else None
    if hypothesis == "separate":
        _warn(joint_test(0.0, 1, df, True), score, design)
        z = score.total / np.sqrt(np.diag(score.variance))
        return _result(z, two_sided(z, df), None, df)
    require_enough_clusters(score.n_constraints, score.cluster_df)
    test = joint_test(*score.joint, df, True)
    _warn(test, score, design)
    if robustness.kind == "nonrobust":  # statsmodels gives arrays here
        return _result(np.array([test.statistic]), np.array([test.pvalue]), test.df_num)
    return _result(test.statistic, test.pvalue, test.df_num, df)


def _of_unknown_constraints(
    fit: Fit, point: Array, hypothesis: str, robustness: Robustness, df: int | None, observed: bool
) -> Any:
    if df is None or point is fit.params:
        raise ValueError(
            "There is nothing to test. Pass exog_extra, or params_constrained with k_constraints, "
            "or call this on the results of fit_constrained."
        )
    if robustness.kind != "nonrobust" or hypothesis != "joint":
        raise ValueError(
            "A robust or separate score test must know the constraints. Use fit_constrained."
        )
    df = whole_number("k_constraints", df)
    chi_square, noise = score_of_unknown_constraints(fit, point, observed)
    announce(noise_caution(noise, df))
    return _result(np.array([chi_square]), stats.chi2.sf([chi_square], df), df)
