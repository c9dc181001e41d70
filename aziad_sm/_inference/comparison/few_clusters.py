"""Warnings for Wald tests that rest on too few clusters, and the degrees of freedom of a domain.

Two things make such tests reject too often. The covariance is noisy, which Hotelling's T-squared
describes, and the more so the fewer clusters carry the information on what is tested. It is also
too small, because the fit follows clusters of high leverage and so shrinks their residuals (Bell
and McCaffrey 2002). Both are computed as for a linear model with the same design, and those of two
groupings add up. Together they give a rough size of a 5% test, which decides whether to warn.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import linalg, stats

from ..._checks import warn
from ..._fitting.record import Fit
from ..._input.arguments import PARTS
from ..._numerics.types import Array, Ints, Mask
from .joint_tests import JointTest, cluster_df, joint_test, usual_shrinkage

LARGEST_SIZE = 0.08  # of a 5% test that passes without a warning
_SMALLEST_SIZE = 0.025
_MOST_CLUSTERS = 500  # with more degrees of freedom, leverage is not examined


@dataclass(frozen=True)
class _Leverage:
    """How the clusters of one grouping share the information of one predictor.

    ``basis`` is its parameters by directions in which its design is orthonormal. For a unit vector
    ``u`` of directions, the sandwich is expected to miss the share ``u @ lost @ u`` of the
    variance. ``roots`` is rows by directions. The cross-product of the rows that have a cluster's
    code in ``owners`` is that cluster's share of the information.
    """

    basis: Array
    lost: Array
    roots: Array
    owners: Ints


@dataclass(frozen=True)
class _Grouping:
    """``strata`` is as in ``Robustness``, and ``parts`` has each predictor's parameters."""

    strata: Ints
    parts: list[tuple[slice, _Leverage]]


_GROUPINGS: WeakKeyDictionary[Fit, list[_Grouping]] = WeakKeyDictionary()


def _leverage(design: Array, weights: Array, codes: Ints, strata: Ints) -> _Leverage:
    """``design`` is rows by columns, and ``codes`` are the rows' clusters."""
    weighted = design * np.sqrt(weights)[:, None]
    lengths = np.maximum(np.linalg.norm(weighted, axis=0), np.finfo(float).tiny)
    basis = linalg.pinv(np.linalg.qr(weighted / lengths, mode="r")) / lengths[:, None]
    orthonormal = weighted @ basis
    roots = {
        cluster: np.asarray(np.linalg.qr(orthonormal[rows], mode="r"))
        for cluster, rows in pd.Series(codes).groupby(codes).indices.items()
    }
    lost = np.zeros((basis.shape[1], basis.shape[1]))
    for members in pd.Series(strata[:, 0]).groupby(strata[:, 0]).indices.values():
        count = strata[members, 1].sum()
        if count < 2:
            continue
        total = np.zeros_like(lost)
        squares = np.zeros_like(lost)
        for cluster in roots.keys() & set(members):
            share = roots[cluster].T @ roots[cluster]
            total += share
            squares += share @ share / max(strata[cluster, 1], 1)
        lost += (squares - total @ total / count) * count / (count - 1)
    owners = np.repeat(list(roots), [len(x) for x in roots.values()])
    return _Leverage(basis, lost, np.vstack(list(roots.values())), owners)


def _groupings(fit: Fit) -> Iterator[_Grouping]:
    """Those whose leverage is examined. That of shapes is not."""
    found = fit.estimates
    if found.clusters is None or found.constraints is not None:
        return
    arrays = fit.spec.data.arrays
    dfs: list[float] = [x - 1 for x in found.n_groups] or [cluster_df(fit) or np.inf]
    for codes, df in zip(found.clusters.T, dfs):
        if df > _MOST_CLUSTERS:
            continue
        strata, parts, start = found.strata, [], 0
        if strata is None:
            used = np.bincount(codes, fit.spec.weights) > 0
            strata = np.column_stack([np.zeros(len(used), dtype=np.intp), used])
        for part in fit.layout.columns:
            weights = fit.spec.weights * fit.family.informs(PARTS[part].name, arrays["endog"])
            design = arrays[part] if part in arrays else np.ones((len(weights), 1))
            if width := design.shape[1]:
                own = slice(start, start + width)
                parts.append((own, _leverage(design, weights, codes, strata)))
            start += width
        if parts:
            yield _Grouping(strata, parts)


def _noise(shares: Array, strata: Ints) -> Array:
    """One over the degrees of freedom of a covariance, as by Pustejovsky and Tipton (2018).

    ``shares`` is clusters by tests by two axes of constraints: the covariance of each cluster's
    score, where that of their sum is the identity. The result matches the total variance of the
    estimate to that of a Wishart matrix. With one constraint this is Satterthwaite's rule.
    """

    def spread(x: Array) -> Array:
        return np.sum(x**2, axis=(2, 3)) + np.trace(x, axis1=2, axis2=3) ** 2

    stratum, copies = strata.T
    counts = np.bincount(stratum, copies)
    totals = np.zeros((len(counts), *shares.shape[1:]))
    np.add.at(totals, stratum, shares)
    factors = (counts > 1) / np.maximum(counts - 1, 1) ** 2
    own = (factors * counts * (counts - 2))[stratum] / np.maximum(copies, 1)
    size = shares.shape[-1]
    return (own @ spread(shares) + factors @ spread(totals)) / (size * (size + 1))


def _flaws_of(grouping: _Grouping, contrasts: Array, jointly: bool) -> tuple[Array, Array]:
    """The share of the variance that is lost, and ``_noise``: of each row, or of their span."""
    directions = np.hstack([contrasts[:, own] @ x.basis for own, x in grouping.parts])
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    directions = directions / np.where(lengths > 0, lengths, 1)
    if jointly and directions.any():
        directions = linalg.orth(directions.T).T
    tests = directions[None] if jointly else directions[:, None]
    lost, size = np.zeros(len(tests)), tests.shape[1]
    shares = np.zeros((len(grouping.strata), len(tests), size, size))
    for own, part in grouping.parts:
        lost += np.sum(tests[..., own] @ part.lost * tests[..., own], axis=2).mean(axis=1)
        ends = np.flatnonzero(np.diff(part.owners)) + 1
        for cluster, root in zip(part.owners[np.r_[0, ends]], np.split(part.roots, ends)):
            loadings = tests[..., own] @ root.T
            shares[cluster] += loadings @ loadings.swapaxes(1, 2)
    return lost, _noise(shares, grouping.strata)


def _flaws(fit: Fit, contrasts: Array, jointly: bool) -> tuple[Array, Array]:
    """The share of the variance that the sandwich misses, and the degrees of freedom that it has.

    Both are for each row, or for their span. The latter are infinite if nothing is known of them.
    """
    if fit not in _GROUPINGS:
        _GROUPINGS[fit] = list(_groupings(fit))
    contrasts = np.nan_to_num(contrasts, posinf=0, neginf=0)
    lost, noise = np.zeros((2, 1 if jointly else len(contrasts)))
    for grouping in _GROUPINGS[fit]:
        own_lost, own_noise = _flaws_of(grouping, contrasts, jointly)
        lost, noise = lost + own_lost, noise + own_noise
    if _is_two_way(fit):
        # The sandwich of the intersections is subtracted, and holds a part of each group's effect.
        lost = lost + sum(1 / x for x in fit.estimates.n_groups)
    with np.errstate(divide="ignore"):
        df = 1 / noise
    lost = np.clip(lost, 0, 1)
    return (lost[0], df[0]) if jointly else (lost, df)


def _is_two_way(fit: Fit) -> bool:
    return len(fit.estimates.n_groups) > 1


def _size(
    critical: float | Array,
    n_constraints: int,
    df: float | Array,
    lost: Array,
    most_df: float | Array = np.inf,
) -> Array:
    """The chance that Hotelling's T-squared, over ``1 - lost``, exceeds ``critical``.

    What the fit takes from the residuals is also missing from their degrees of freedom. Unequal
    clusters limit those to ``most_df``; the two losses overlap, so only the larger one counts.
    """
    df = np.maximum(np.minimum(df * (1 - lost), most_df), n_constraints)
    df_denom = df - n_constraints + 1
    return stats.f.sf(
        critical * (1 - lost) * df_denom / df / n_constraints, n_constraints, df_denom
    )


def _way_out(fit: Fit, adjustment_suffices: bool, jointly: bool) -> str:
    if _is_two_way(fit) and (jointly or not adjustment_suffices):
        return (
            "Two-way errors are too small with so few groups. To test a term, use score_test() on "
            "the model without it."
        )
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
    lost, own_df = _flaws(fit, contrasts, True)
    left = df - n_given
    most = own_df * left / df
    size = _size(test.critical * usual_shrinkage(df, n_given), test.df_num, left, lost, most)
    if not size > LARGEST_SIZE:
        return ""
    adjusted = joint_test(0.0, test.df_num, left, True)
    suffices = bool(_size(adjusted.critical, test.df_num, left, lost, most) <= LARGEST_SIZE)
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


def powerless_caution(test: JointTest, n_groups: Sequence[int]) -> str:
    """For a score test under ``cov_type="cluster"``, which does not centre the clusters' scores.

    Its statistic cannot exceed the number of clusters, and its share of that follows a beta.
    """
    if not n_groups:
        return ""
    df = 1 / sum(1 / (x - 1) for x in n_groups)
    left = df + 1 - test.df_num
    if left > 0 and stats.beta.sf(test.critical / df, test.df_num / 2, left / 2) >= _SMALLEST_SIZE:
        return ""
    way_out = (
        "Pass cov_type='survey' with the same groups, for a test that allows for their number."
        if len(n_groups) == 1
        else "A small p-value can be trusted, but a large one says little."
    )
    return (
        f"Too few clusters ({' and '.join(map(str, n_groups))}) for a score test of {test.df_num} "
        f"constraint(s): it seldom or never rejects, and so misses real effects. {way_out}"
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
    lost, own_df = _flaws(fit, contrasts, False)
    with_t = stats.t.isf(0.025 / n_tests, df) ** 2
    with_z = stats.norm.isf(0.025 / n_tests) ** 2

    def size_at(critical: Array) -> Array:
        return 1 - (1 - _size(critical, 1, df, lost, own_df)) ** n_tests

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
    free = np.flatnonzero(~(fit.estimates.fixed | fit.in_smooth))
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
