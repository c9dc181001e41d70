"""The likelihood-ratio and the Wald test of each term's hypothesis."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, stats

from ..._estimation.problem import Maximum, Problem
from ..._fitting.record import Fit
from ..._input.arguments import PARTS
from ..._numerics.types import Array
from .few_clusters import joint_caution, listed
from .joint_tests import TooFewClusters, is_held, joint_wald_test
from .refits import SLACK, carried_over, higher, maximum_near, problem_of, with_columns
from .term_hypotheses import Hypothesis


@dataclass
class TermTests:
    """The statistic, the p-value and an F test's ``df_denom`` of each term that has a test."""

    found: dict[str, tuple[float, float, float | None]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    convergence_notes: list[str] = field(default_factory=list)


@dataclass
class _Model:
    problem: Problem
    maximum: Maximum

    def climb_from(self, other: _Model) -> None:
        start = carried_over(other.problem.rows, other.maximum.params, self.problem)
        self.maximum = higher(self.maximum, maximum_near(self.problem, start))


def likelihood_ratios(fit: Fit, hypotheses: dict[str, Hypothesis]) -> TermTests:
    """Each reduced model is fitted once, from the estimates of the next wider one."""
    full, tests = _Model(fit.problem, fit.estimates.maximum), TermTests()
    models: dict[bytes, _Model] = {}

    def reduced(argument: str, constraints: Array, wider: _Model) -> _Model:
        if not len(constraints):
            return full
        part, standard = PARTS[argument].name, fit.problem.standard
        rows = (constraints @ fit.problem.transform)[:, standard[part].params]
        free = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True))[2][len(rows) :].T
        key = part.encode() + (np.round(free @ free.T, 8) + 0.0).tobytes()
        if key not in models:
            design = with_columns(standard.design, part, free)
            untouched = ~constraints[:, standard[part].params].any(axis=0)
            if untouched.sum() == free.shape[1]:
                # The search is then the very one that the shorter formula would get.
                design = with_columns(
                    fit.problem.rows.design, part, np.eye(len(free))[:, untouched]
                )
            problem = problem_of(fit.family, design, standard.outcome)
            start = carried_over(wider.problem.rows, wider.maximum.params, problem)
            models[key] = _Model(problem, maximum_near(problem, start))
        return models[key]

    pairs = {}
    for name, (term, tested, given) in hypotheses.items():
        assert term.argument is not None
        wider = reduced(term.argument, given, full)
        pairs[name] = reduced(term.argument, np.vstack([given, tested]), wider), wider

    # A model that one of its own special cases beats has missed its maximum.
    for null, wider in [*pairs.values(), *((x, full) for x in models.values())]:
        if null.maximum.llf > wider.maximum.llf + SLACK:
            wider.climb_from(null)
    if (gain := full.maximum.llf - fit.estimates.llf) > SLACK:
        tests.convergence_notes.append(
            f"A model with fewer terms beats this fit, which is therefore not at its maximum. The "
            f"tests use a maximum that is higher by {gain:.3g} in log-likelihood, and so do not "
            "match the fit's estimates."
        )
    failed, unconverged = [], []
    for name, (null, wider) in pairs.items():
        gap = wider.maximum.llf - null.maximum.llf
        if not (np.isfinite(gap) and gap >= -SLACK):
            failed.append(name)
            continue
        if not all(x is full or x.maximum.converged for x in (null, wider)):
            unconverged.append(name)
        statistic = 2 * gap if gap > 1e-7 else 0.0
        tests.found[name] = statistic, stats.chi2.sf(statistic, len(hypotheses[name].tested)), None
    if failed:
        tests.convergence_notes.append(
            f"The test of {listed(failed)} is NaN: a model that it needs has no maximum, or the "
            "search missed it. Use test='wald'."
        )
    if unconverged:
        tests.convergence_notes.append(
            f"A reduced fit for {listed(unconverged)} did not converge, so its test is unreliable."
        )
    return tests


def wald_tests(fit: Fit, hypotheses: dict[str, Hypothesis]) -> TermTests:
    """A type 2 test is of the estimates' residuals from their regression on the given constraints.

    That is the test of R's ``car::Anova`` (Fox and Weisberg 2019).
    """
    tests, on_boundary, held = TermTests(), [], []
    for name, (_, tested, given) in hypotheses.items():
        tested, given = _without_runaway(fit, _tidy(fit, tested), _tidy(fit, given))
        if is_held(fit, tested):
            held.append(name)
            continue
        if not fit.uncertainty.estimable(np.vstack([tested, given])).all():
            on_boundary.append(name)
            continue
        given = _whitened(fit, given)
        tested = tested - fit.uncertainty.between(tested, given) @ given
        whitened, size = _whitened(fit, tested), len(tested)
        form, given_form = (float(np.sum((x @ fit.params) ** 2)) for x in (whitened, given))
        try:
            test = joint_wald_test(fit, form, size, fit.estimates.use_t, (given_form, len(given)))
        except TooFewClusters as error:
            tests.notes.append(f"The test of {name} is NaN. {error}")
            continue
        if len(whitened) < size:
            tests.notes.append(
                f"The test of {name} is NaN: the covariance of its estimates is singular, as when "
                "a level rests on one cluster, or constraints tie it to another term."
            )
            continue
        tests.found[name] = test.statistic, test.pvalue, test.df_denom
        tests.notes += filter(None, [joint_caution(fit, test, tested, name, len(given))])
    if held:
        tests.notes.append(
            f"The test of {listed(held)} is NaN: the fit's constraints or penalty settle all or "
            "part of it. Test it after fit()."
        )
    if on_boundary:
        way_out = "Use test='lr'." if fit.can("anova(test='lr')") else "Merge or drop the levels."
        tests.notes.append(
            f"The test of {listed(on_boundary)} is NaN: it involves a parameter on a boundary "
            f"({'; '.join(fit.estimates.notes)}), where Wald tests fail. {way_out}"
        )
    return tests


def _tidy(fit: Fit, rows: Array) -> Array:
    """The same span, orthonormal in the standardised parameters, and without rounding errors."""
    if not len(rows):
        return rows
    transform = fit.estimates.transform
    root = np.linalg.qr((rows @ transform).T, mode="r")
    rows = linalg.solve_triangular(root, rows, trans="T")
    return np.where(np.abs(rows) * np.linalg.norm(transform, axis=1) > 1e-10, rows, 0)


def _without_runaway(fit: Fit, tested: Array, given: Array) -> tuple[Array, Array]:
    """Let the ``given`` constraints absorb what they can of the estimates that are infinite.

    Such an estimate has an infinite variance, so in the regression on it nothing else counts. An
    interaction with a cell of zeros thus leaves the main effects their tests.
    """
    runaway = fit.estimates.runaway
    if not (len(runaway) and len(given)):
        return tested, given
    left, sizes, right = np.linalg.svd(given @ runaway.T)
    rank = np.count_nonzero(sizes > 1e-7)
    slopes = tested @ runaway.T @ right[:rank].T / sizes[:rank]
    return _tidy(fit, tested - slopes @ left[:, :rank].T @ given), left[:, rank:].T @ given


def _whitened(fit: Fit, rows: Array) -> Array:
    """Combinations of ``rows`` with uncorrelated estimates of variance 1, as many as there are."""
    if not len(rows):
        return rows
    variances, axes = np.linalg.eigh(fit.uncertainty.between(rows, rows))
    # A constraint, or a lack of clusters, leaves a variance that is only rounding in its part.
    ends = np.cumsum([len(x) for x in fit.layout.columns.values()])
    parts = np.searchsorted(ends, np.arange(rows.shape[1]), "right")
    in_part = np.isin(parts, parts[rows.any(axis=0)])
    kept = variances > 1e-15 * np.diag(fit.estimates.standard_cov)[in_part].max()
    return (axes[:, kept] / np.sqrt(variances[kept])).T @ rows
