"""Warnings for Wald tests that rest on too few clusters, and the degrees of freedom of a domain.

Two things make such tests reject too often. The covariance is noisy, which Hotelling's T-squared
describes. It is also too small, because the fit follows clusters of high leverage and so shrinks
their residuals (Bell and McCaffrey 2002). That bias is computed as for a linear model with the same
design. Together they give a rough size of a 5% test, which decides whether to warn.
"""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import linalg, stats

from ..._checks import warn
from ..._fitting.record import Fit
from ..._numerics.types import Array, Mask
from .joint_tests import JointTest, cluster_df, joint_test, usual_shrinkage

LARGEST_SIZE = 0.08  # of a 5% test that passes without a warning
_MOST_CLUSTERS = 500  # with more, leverage is not examined
_LEVERAGES: WeakKeyDictionary[Fit, tuple[Array, Array]] = WeakKeyDictionary()


def _leverage_of_part(design: Array, fit: Fit, weights: Array) -> tuple[Array, Array]:
    """``_leverage`` for one predictor's design, rows by columns."""
    clusters, strata = fit.estimates.clusters, fit.estimates.strata
    assert clusters is not None
    codes = clusters[:, np.argmin(fit.estimates.n_groups or [0])]
    weighted = design * np.sqrt(weights)[:, None]
    lengths = np.maximum(np.linalg.norm(weighted, axis=0), np.finfo(float).tiny)
    basis = linalg.pinv(np.linalg.qr(weighted / lengths, mode="r")) / lengths[:, None]
    orthonormal = weighted @ basis
    if strata is None:
        used = np.bincount(codes, fit.spec.weights) > 0
        strata = np.column_stack([np.zeros(len(used), dtype=np.intp), used])
    rows_of = pd.Series(codes).groupby(codes).indices
    lost = np.zeros((basis.shape[1], basis.shape[1]))
    for members in pd.Series(strata[:, 0]).groupby(strata[:, 0]).indices.values():
        count = strata[members, 1].sum()
        if count < 2:
            continue
        total = np.zeros_like(lost)
        squares = np.zeros_like(lost)
        for cluster in rows_of.keys() & set(members):
            own = orthonormal[rows_of[cluster]]
            share = own.T @ own
            total += share
            squares += share @ share / max(strata[cluster, 1], 1)
        lost += (squares - total @ total / count) * count / (count - 1)
    return basis, lost


def _leverage(fit: Fit) -> tuple[Array, Array]:
    """A basis in which the design is orthonormal, and the sandwich's relative bias in it.

    The basis is parameters by directions. For a unit vector ``u`` of directions, the sandwich is
    expected to miss the share ``u @ lost @ u`` of the variance. Shapes are not examined.
    """
    found = fit.estimates
    bases, losses = [np.zeros((0, 0))], [np.zeros((0, 0))]
    few = (cluster_df(fit) or np.inf) <= _MOST_CLUSTERS
    if few and found.clusters is not None and found.constraints is None:
        arrays = fit.spec.data.arrays
        for part in fit.layout.columns:
            weights = fit.spec.weights
            if part != "exog_infl" and fit.family.truncated:
                weights = weights * (arrays["endog"] != 0)
            design = arrays[part] if part in arrays else np.ones((len(weights), 1))
            if design.shape[1]:
                basis, lost = _leverage_of_part(design, fit, weights)
                bases.append(basis)
                losses.append(lost)
    basis = linalg.block_diag(*bases)
    return np.pad(basis, ((0, len(fit.params) - len(basis)), (0, 0))), linalg.block_diag(*losses)


def _variance_lost(fit: Fit, contrasts: Array, jointly: bool) -> Array:
    """The share of each row's variance that the sandwich misses, or the mean over their span."""
    if fit not in _LEVERAGES:
        _LEVERAGES[fit] = _leverage(fit)
    basis, lost = _LEVERAGES[fit]
    directions = np.nan_to_num(contrasts, posinf=0, neginf=0) @ basis
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    directions = directions / np.where(lengths > 0, lengths, 1)
    if jointly and directions.any():
        directions = linalg.orth(directions.T).T
    shares = np.clip(np.sum(directions @ lost * directions, axis=1), 0, 1)
    return shares.mean() if jointly else shares


def _size(critical: float | Array, n_constraints: int, df: float | Array, lost: Array) -> Array:
    """The chance that Hotelling's T-squared, over ``1 - lost``, exceeds ``critical``.

    What the fit takes from the residuals is also missing from their degrees of freedom.
    """
    df = np.maximum(df * (1 - lost), n_constraints)
    df_denom = df - n_constraints + 1
    return stats.f.sf(
        critical * (1 - lost) * df_denom / df / n_constraints, n_constraints, df_denom
    )


def _way_out(fit: Fit, adjustment_suffices: bool, jointly: bool) -> str:
    if not adjustment_suffices:
        cause = "Few clusters carry the information on this, so the errors are too small."
        if fit.can("permutation_test"):
            return f"{cause} To test a term, use permutation_test()."
        if fit.can("score_test"):
            return f"{cause} To test a term, use score_test() on the model without it."
        return cause
    if fit.estimates.cov_type == "survey":
        return "Use wald_test() with use_t=True, the adjusted Wald test."
    if jointly:
        return "Use the adjusted Wald test: fit with cov_type='survey' and the same groups."
    return "Fit with use_t=True."


def _has_no_df(fit: Fit) -> bool:
    return cluster_df(fit) == 1 and fit.estimates.robustness.design_df(fit.spec.copies) < 1


def listed(names: Sequence[str]) -> str:
    names = list(dict.fromkeys(names))
    rest = f" and {len(names) - 3} more" if len(names) > 3 else ""
    separator = "; " if any("," in name for name in names) else ", "
    return separator.join(names[:3]) + rest


def joint_caution(
    fit: Fit, test: JointTest, contrasts: Array, subject: str, n_given: int = 0
) -> str:
    """Why this Wald test of ``contrasts`` (constraints by parameters) is too liberal, if it is.

    ``n_given`` counts the other constraints that the test is conditional on.
    """
    df = cluster_df(fit)
    if df is None:
        return ""
    lost = _variance_lost(fit, contrasts, True)
    left = df - n_given
    size = _size(test.critical * usual_shrinkage(df, n_given), test.df_num, left, lost)
    if not size > LARGEST_SIZE:
        return ""
    adjusted = joint_test(0.0, test.df_num, left, True)
    suffices = bool(_size(adjusted.critical, test.df_num, left, lost) <= LARGEST_SIZE)
    return (
        f"Too few clusters ({df:g} degrees of freedom) for the Wald test of {subject}: at the 5% "
        f"level it may reject {size:.0%} of true hypotheses, or more. "
        + _way_out(fit, suffices, test.df_num > 1)
    )


def score_caution(test: JointTest, design_df: float | None) -> str:
    """As ``joint_caution``, for a survey's score test, which leverage does not make liberal."""
    if design_df is None:
        return ""
    size = _size(test.critical, test.df_num, design_df, np.zeros(()))
    if not size > LARGEST_SIZE:
        return ""
    return (
        f"Too few clusters ({design_df:g} degrees of freedom) for this score test: at the 5% level "
        f"it may reject {size:.0%} of true hypotheses. Fit with use_t=True."
    )


def separate_caution(
    fit: Fit,
    contrasts: Array,
    names: Sequence[str],
    use_t: bool,
    domain_df: Array | None = None,
    n_tests: int = 1,
) -> str:
    """As ``joint_caution``, for a t or z test of each row, and for its interval.

    With ``n_tests`` the 5% are those of a family of so many tests, shared as by Bonferroni.
    """
    whole_df = cluster_df(fit)
    if whole_df is None:
        return ""
    if domain_df is None and fit.estimates.strata is not None and _has_no_df(fit):
        return (
            "Too few clusters: the fitted rows lie in one cluster per stratum, which leaves no "
            "degrees of freedom. Tests and intervals take them as 1, and cannot be trusted."
        )
    df = np.full(len(contrasts), whole_df) if domain_df is None else domain_df
    lost = _variance_lost(fit, contrasts, False)
    with_t = stats.t.isf(0.025 / n_tests, df) ** 2
    with_z = stats.norm.isf(0.025 / n_tests) ** 2

    def size_at(critical: Array) -> Array:
        return 1 - (1 - _size(critical, 1, df, lost)) ** n_tests

    has_t = use_t and fit.estimates.df_inference is not None
    sizes = size_at(with_t if has_t else with_z)
    liberal = (sizes > LARGEST_SIZE) & fit.uncertainty.estimable(np.nan_to_num(contrasts))
    if not liberal.any():
        return ""
    suffices = bool(np.all(size_at(with_t)[liberal] <= LARGEST_SIZE))
    return (
        f"Too few clusters for the Wald tests and intervals of "
        f"{listed([x for x, hit in zip(names, liberal) if hit])}: at the 5% level they may reject "
        f"{sizes[liberal].min():.0%} of true hypotheses, or more. {_way_out(fit, suffices, False)}"
    )


def coefficients_caution(fit: Fit) -> str:
    """``separate_caution`` for the table of estimates."""
    if cluster_df(fit) is None:
        return ""
    free = np.flatnonzero(~fit.estimates.fixed)
    names = [fit.spec.names[i] for i in free]
    return separate_caution(fit, np.eye(len(fit.params))[free], names, fit.estimates.use_t)


def announce(caution: str) -> None:
    if caution:
        warn(caution)


def domain_df(fit: Fit, inside: Mask) -> float:
    """The clusters with a row ``inside``, less their strata. NaN if none is left, or unknown."""
    found = fit.estimates
    if found.clusters is None:
        return cluster_df(fit) or np.nan
    copies = fit.spec.copies * inside
    if found.strata is not None:
        df = found.robustness.design_df(copies)
    else:
        df = min(len(np.unique(codes[copies > 0])) for codes in found.clusters.T) - 1
    return float(df) if df > 0 else np.nan


def df_of_averages(
    fit: Fit, own_df: Sequence[float], jacobian: Array | None, names: Sequence[str]
) -> tuple[float | Array | None, list[str]]:
    """The degrees of freedom of averages over domains, and what was warned of.

    ``own_df`` is from ``domain_df``, and ``jacobian`` is averages by parameters. The degrees of
    freedom are one number if all averages share it, and None for the normal distribution.
    """
    if cluster_df(fit) is None:
        return fit.df, []
    df = np.array(own_df, dtype=float)
    jacobian = np.zeros((len(df), len(fit.params))) if jacobian is None else jacobian
    has_t = fit.df is not None and fit.estimates.df_inference is not None
    cautions = []
    if np.isnan(df).any():
        outcome = "are NaN" if has_t else "cannot be trusted"
        cautions.append(
            f"The rows of {listed([x for x, own in zip(names, df) if np.isnan(own)])} lie in a "
            "single cluster, or in one per stratum, which leaves no degrees of freedom. Their "
            f"errors may be far too small, and their tests and intervals {outcome}. Average over "
            "a larger subgroup."
        )
    if caution := separate_caution(fit, jacobian, names, has_t, df):
        cautions.append(caution)
    for caution in cautions:
        warn(caution)
    if not has_t or np.all(df == fit.df):
        return fit.df, cautions
    return float(df[0]) if np.all(df == df[0]) else df, cautions
