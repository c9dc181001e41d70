"""The reference distribution of every joint Wald or score test.

A cluster-robust covariance is a sample covariance of the clusters' scores, with ``d`` degrees of
freedom. A quadratic form in its inverse therefore follows Hotelling's T-squared, and not a
chi-square. A survey's F tests allow for that by the adjusted Wald test of Korn and Graubard (1990).
``cov_type="cluster"`` keeps statsmodels' numbers, and gets a warning where they are far off.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ..._fitting.record import Fit
from ..._numerics.types import Array


class TooFewClusters(ValueError):
    """A hypothesis has more constraints than the covariance has degrees of freedom."""


@dataclass(frozen=True)
class JointTest:
    """An F test, or a chi-square test if ``df_denom`` is None.

    ``critical`` is the quadratic form above which the test rejects at the 5% level.
    """

    statistic: float
    pvalue: float
    df_num: int
    df_denom: float | None
    critical: float


def cluster_df(fit: Fit) -> float | None:
    """The degrees of freedom of a covariance from clusters, whether or not tests use them."""
    found = fit.estimates
    if found.cov_type == "survey":
        return found.df_inference
    return min(found.n_groups) - 1 if found.n_groups else None


def rank_of(fit: Fit, contrasts: Array) -> int:
    """Judged in the standardised parameters, so that units do not matter."""
    rows = contrasts @ fit.estimates.transform
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(rows / np.where(lengths > 0, lengths, 1), 1e-11))


def is_held(fit: Fit, contrasts: Array) -> bool:
    """Whether some combination of these rows is one that the fit has held fixed."""
    held = fit.estimates.constraints
    if held is None or not len(held):
        return False
    ranks = [rank_of(fit, x) for x in (contrasts, np.vstack([contrasts, held[:, :-1]]))]
    return bool(ranks[1] < ranks[0] + len(held))


def require_enough_clusters(n_constraints: int, df: float | None) -> None:
    if df is not None and n_constraints > df:
        raise TooFewClusters(
            f"A joint test of {n_constraints} constraints needs as many degrees of freedom, and "
            f"the clusters give only {df:g}. Test fewer coefficients at once."
        )


def joint_test(
    quadratic_form: float, n_constraints: int, df: float | None, adjusted: bool
) -> JointTest:
    """The test of a Wald or score statistic, given in its chi-square form.

    Without ``df`` it is a chi-square test. Otherwise it is F = W / q on q and ``df`` degrees of
    freedom, or if ``adjusted``, F (df - q + 1) / df on q and df - q + 1.
    """
    if df is None:
        pvalue = stats.chi2.sf(quadratic_form, n_constraints)
        critical = stats.chi2.isf(0.05, n_constraints)
        return JointTest(quadratic_form, float(pvalue), n_constraints, None, float(critical))
    df_denom = df
    if adjusted:
        require_enough_clusters(n_constraints, df)
        df_denom = df - n_constraints + 1
    factor = df_denom / df / n_constraints
    statistic = quadratic_form * factor
    pvalue = stats.f.sf(statistic, n_constraints, df_denom)
    critical = stats.f.isf(0.05, n_constraints, df_denom) / factor
    return JointTest(statistic, float(pvalue), n_constraints, df_denom, float(critical))


def joint_wald_test(
    fit: Fit,
    quadratic_form: float,
    n_constraints: int,
    use_f: bool,
    given: tuple[float, int] = (0.0, 0),
) -> JointTest:
    """``joint_test`` with the degrees of freedom of this fit's covariance.

    A test that is conditional on other constraints has their quadratic form and their number as
    ``given``. For a survey it is then Rao's test of additional information, in which those
    constraints use up degrees of freedom too.
    """
    found = fit.estimates
    require_enough_clusters(n_constraints + given[1], cluster_df(fit))
    df = fit.df_resid if found.df_inference is None else found.df_inference
    adjusted = found.cov_type == "survey"
    if adjusted and use_f and given[1]:
        shrinkage = (df - given[1]) / (df + given[0])
        test = joint_test(quadratic_form * shrinkage, n_constraints, df - given[1], True)
        return replace(test, critical=test.critical / usual_shrinkage(df, given[1]))
    return joint_test(quadratic_form, n_constraints, df if use_f else None, adjusted)


def usual_shrinkage(df: float, n_given: int) -> float:
    """Rao's factor on a conditional quadratic form, where the given constraints are true."""
    return ((df - n_given) / df) ** 2
