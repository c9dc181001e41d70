"""The likelihood ratio for more or fewer zeros than a count baseline explains."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ..._distributions.zeros import HURDLE, INFLATED, LINKS, PLAIN, TILTED, Zeros
from ..._estimation.model.design import PartDesign
from ..._estimation.model.parts import MAIN, ZERO
from ..._estimation.problem import Problem
from ..resampling.samples import RowSamples, Samples, TableSamples

_FEW_ZEROS = 5  # with fewer expected, their number is too coarse for a chi-square


@dataclass(frozen=True)
class ZeroComparison:
    statistic: float
    pvalue: float
    baseline_zero: float  # the plain fit's P(0), averaged over the rows
    converged: bool


def compare_zeros(problem: Problem, alternative: str) -> ZeroComparison:
    """Each alternative adds one parameter to the plain model, so the reference is chi-square(1).

    One-sided, the null lies on the edge, and half of the reference's mass is at zero. Where
    few zeros are expected, the p-value is at least the binomial tail of their number.
    """
    rows, design = problem.rows, problem.solver_design
    data: Samples
    two_way: Zeros
    if design is None:
        data, two_way = TableSamples(problem.tables), HURDLE
    else:
        data, two_way = RowSamples(rows.outcome), TILTED
        ones = np.ones((1, *rows.y.shape))
        design = design.with_part(ZERO, PartDesign(ones, None, True))
    terms = (term.within([MAIN]) for term in problem.family.terms)
    family = replace(problem.family, link=LINKS["logit"], terms=tuple(x for x in terms if x.size))
    plain = data.fit(replace(family, zeros=PLAIN), design)
    wider = data.fit(
        replace(family, zeros=INFLATED if alternative == "greater" else two_way), design
    )

    by_row = np.broadcast_to(np.exp(plain.mixture.log_zero), rows.y.shape)
    chance = float(np.average(by_row, weights=rows.weights))
    zeros, nobs = problem.tables.zeros[0], problem.tables.nobs[0]
    fewer = zeros < chance * nobs
    converged = bool(plain.converged[0] and wider.converged[0])
    statistic = float(2 * (wider.llf[0] - plain.llf[0]))
    if statistic < 1e-6 or (alternative == "less" and not fewer):
        return ZeroComparison(0.0, 1.0, chance, converged)

    tail = stats.chi2.sf(statistic, 1) / 2
    if chance * nobs < _FEW_ZEROS:
        count = stats.binom(nobs, chance)
        tail = max(tail, count.cdf(zeros) if fewer else count.sf(zeros - 1))
    pvalue = min(2 * tail, 1) if alternative == "two-sided" else tail
    return ZeroComparison(statistic, float(pvalue), chance, converged)
