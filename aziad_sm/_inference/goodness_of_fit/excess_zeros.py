"""The likelihood ratio for more or fewer zeros than a count baseline explains."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ..._distributions.baselines import CountBaseline
from ..._distributions.zeros import HURDLE, INFLATED, LINKS, PLAIN, TILTED, Zeros
from ..._estimation.integrators import integrator_of
from ..._estimation.model.design import Design, PartDesign
from ..._estimation.model.likelihood import Likelihood
from ..._estimation.model.outcome import Outcome
from ..._estimation.model.parts import MAIN, ZERO
from ..._estimation.problem import Problem
from ..._numerics.types import Array
from ..resampling.samples import Fitted, RowSamples, Samples, TableSamples

_FEW_ZEROS = 5  # with fewer expected, their number is too coarse for a chi-square


@dataclass(frozen=True)
class ZeroComparison:
    statistic: float
    pvalue: float
    baseline_zero: float  # the plain fit's P(0), averaged over the rows
    converged: bool


def _at_estimates(data: Samples, plain: Fitted) -> tuple[Likelihood, Array]:
    """The plain model's likelihood, whose first predictor is the main one, and its estimates."""
    if isinstance(data, TableSamples):
        likelihood = Likelihood(plain.family, Design(), Outcome(*data.tables.cells()))
        return likelihood, data.fitter.fit(plain.family).public()[0]
    assert plain.design is not None and plain.x is not None
    likelihood = integrator_of(plain.family).likelihood(plain.family, plain.design, data.outcome)
    return likelihood, plain.x[0]


def _shape_at_limit(likelihood: Likelihood, params: Array) -> bool:
    """Whether a shape, or a random effect's scale, lies on the edge of its range."""
    first_shape = likelihood.main.params.stop if likelihood.regression else 0
    size = len(params)
    boundary = integrator_of(likelihood.family).boundary(
        likelihood, params, np.eye(size), [""] * size, np.zeros(size, bool)
    )
    return bool(boundary.affected[first_shape:].any())


def _shortfall(likelihood: Likelihood, params: Array) -> float:
    """By how many standard errors the zeros of a true model fall short of their fitted number.

    Fitted means follow the noise, so they vary too much and predict too many zeros. This is
    the second-order bias (Cox and Snell 1968) from the main part's coefficients, at known shapes.
    """
    baseline = likelihood.family.baseline
    assert isinstance(baseline, CountBaseline)
    copies = 1.0 if likelihood.weights is None else likelihood.weights[0]
    matrix = likelihood.design[MAIN].matrix[0]
    canonical = likelihood.at_linear(likelihood.linear(params[None]), True)[0]
    zero = baseline.log_zero(*canonical).exp()
    mean = baseline.mean(*canonical)
    information = np.ravel(likelihood.row_information(params[None])[0, 0])
    total = np.nan_to_num((matrix * copies * information) @ matrix.T)
    covariance = np.linalg.pinv(total, hermitian=True)
    predictor_variance = (matrix * (covariance @ matrix)).sum(axis=0)
    gradient = matrix @ (copies * np.ravel(zero.first[0]))  # of the fitted number of zeros
    explained = gradient @ covariance @ matrix
    curvature = zero.second[0, 0] - explained * information * mean.second[0, 0] / mean.first[0]
    bias = np.nansum(copies * predictor_variance * curvature) / 2
    variance = np.sum(copies * zero.value * (1 - zero.value)) - gradient @ covariance @ gradient
    return float(max(bias, 0) / np.sqrt(variance)) if variance > 0 else 0.0


def _tail_of_fewer(data: Samples, plain: Fitted, statistic: float, one_sided: bool) -> float:
    """The chance of so large a ratio on the side of fewer zeros, where chi-square's is too small.

    A free shape takes up a sample's chance lack of spread. Without one, that shows as a lack
    of zeros in two ways. The signed root of the ratio has a bias, which is subtracted. And given
    a shape at its limit, the one-sided ratio is a mixture of chi-squares, whose tail is at most
    the mean of those with one and two degrees of freedom (Kodde and Palm 1986).
    """
    family = plain.family
    likelihood, params = _at_estimates(data, plain)
    has_shape = bool(family.baseline.shapes or family.terms)
    at_limit = has_shape and _shape_at_limit(likelihood, params)
    has_slopes = likelihood.regression and likelihood.main.params.stop > 1
    root = np.sqrt(statistic)
    if has_slopes and not family.terms and (at_limit or not has_shape):
        root = max(root - _shortfall(likelihood, params), 0)
    tail = stats.norm.sf(root)
    if at_limit and one_sided:
        tail += stats.chi2.sf(root**2, 2) / 2
    return float(tail)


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
    if fewer and alternative != "greater":
        tail = _tail_of_fewer(data, plain, statistic, alternative == "less")
    if chance * nobs < _FEW_ZEROS:
        count = stats.binom(nobs, chance)
        tail = max(tail, count.cdf(zeros) if fewer else count.sf(zeros - 1))
    pvalue = min(2 * tail, 1) if alternative == "two-sided" else tail
    return ZeroComparison(statistic, float(pvalue), chance, converged)
