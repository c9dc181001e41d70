"""The likelihood ratio for more or fewer zeros than a count baseline explains."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from .._estimation.problem import Problem
from .._zeros import HURDLE, INFLATED, LINKS, PLAIN, TILTED, Zeros
from .samples import RowSamples, Samples, TableSamples


@dataclass(frozen=True)
class ZeroComparison:
    statistic: float
    pvalue: float
    baseline_zero: float  # the plain fit's P(0), averaged over the rows
    converged: bool


def compare_zeros(problem: Problem, alternative: str) -> ZeroComparison:
    """Each alternative adds one parameter to the plain model, so the reference is chi-square(1).

    One-sided, the null lies on the edge, and half of the reference's mass is at zero.
    """
    rows, design = problem.rows, problem.solver_design
    data: Samples
    two_way: Zeros
    if design is None:
        data, two_way = TableSamples(problem.tables), HURDLE
    else:
        data, two_way = RowSamples(rows.y, rows.weights), TILTED
        design = replace(design, zero=np.ones((1, *rows.y.shape)), zero_constant=True)
    family = replace(problem.family, link=LINKS["logit"])
    plain = data.fit(replace(family, zeros=PLAIN), design)
    wider = data.fit(
        replace(family, zeros=INFLATED if alternative == "greater" else two_way), design
    )

    expected = np.exp(plain.mixture.log_zero)
    expected = np.average(np.broadcast_to(expected, rows.y.shape), weights=rows.weights)
    statistic = float(2 * (wider.llf[0] - plain.llf[0]))
    if statistic < 1e-6 or (
        alternative == "less" and problem.tables.zeros[0] > expected * problem.tables.nobs[0]
    ):
        statistic = 0.0
    share = 1.0 if alternative == "two-sided" or statistic == 0 else 0.5
    converged = bool(plain.converged[0] and wider.converged[0])
    return ZeroComparison(
        statistic, share * float(stats.chi2.sf(statistic, 1)), float(expected), converged
    )
