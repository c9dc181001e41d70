"""The large-sample likelihood-ratio test of a fit against a wider one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._estimation.model.design import Design, spans
from ..._estimation.problem import Problem
from ..._fitting.record import Fit
from ..._input.arguments import PARTS
from . import chi_bar
from .nesting import is_nested
from .refits import SLACK, at_rows, by_one_approximation, problem_of
from .restriction import Irregular, covariance_on_edges, edges_of
from .term_cautions import term_cautions
from .terms import terms_of
from .vuong import require_comparable

_BOOTSTRAP = "Use the bootstrap, method='parametric'."


@dataclass(frozen=True)
class NestedTest:
    """``weights`` are by degrees of freedom. The ``notes`` inform, and the ``cautions`` warn."""

    statistic: float
    pvalue: float
    df: int
    weights: dict[int, float]
    notes: list[str]
    cautions: list[str]
    convergence_notes: list[str]


def nested_test(null: Fit, wider: Fit) -> NestedTest:
    for fit in (null, wider):
        fit.require("lr_test(method='chi2')")
    require_comparable(null, wider, "alternative", by_row=False)
    small, large = _at_used_rows(null, wider)
    df = int(wider.k_params - null.k_params)
    _require_nested(small, large, df)
    try:
        edges = edges_of(small, large)
    except Irregular as reason:
        raise ValueError(
            f"method='chi2' does not apply: {reason}. The statistic then follows no mixture of "
            f"chi-squares. {_BOOTSTRAP}"
        ) from None
    (null, wider), notes = by_one_approximation([null, wider])

    n_edges = sum(map(chi_bar.n_entries, edges.orders))
    covariance = covariance_on_edges(large, wider.params, edges) if n_edges > 1 else None
    shares, is_bound = chi_bar.weights_of(edges.orders, covariance)
    weights = {df - n_edges + k: float(x) for k, x in enumerate(shares) if x > 0}
    if n_edges:
        notes.append("The null lies on a boundary, so the reference is a mixture of chi-squares.")
    if is_bound:
        notes.append("Its weights are not all known, so the p-value is an upper bound.")

    cautions = term_cautions(wider, _added_terms(wider, small, large), "lr")
    if null.estimates.notes and _shares_a_limit(null, small, large):
        cautions.append(
            f"The null fit lies on a boundary itself ({'; '.join(null.estimates.notes)}), so the "
            f"reference distribution is only a rough guide. {_BOOTSTRAP}"
        )
    convergence = [
        f"The {fit.family.name} fit did not converge, so this result is not reliable."
        for fit in (null, wider)
        if not fit.estimates.converged
    ]
    gap = wider.estimates.llf - null.estimates.llf
    statistic = 2 * gap if gap > 1e-6 else 0.0
    if gap < -SLACK:
        statistic = np.nan
        convergence.append(
            f"The null's log-likelihood is {-gap:.3g} above the alternative's, which is therefore "
            "not at its maximum, and the test is NaN. Fit it again, with start_params."
        )
    pvalue = chi_bar.tail(statistic, weights)
    return NestedTest(statistic, pvalue, df, weights, notes, cautions, convergence)


def _at_used_rows(null: Fit, wider: Fit) -> tuple[Problem, Problem]:
    """Both on the same rows, all of which count. Two frequency tables may list theirs otherwise."""
    small, large = null.problem, wider.problem
    if small.solver_design is None and large.solver_design is None:
        return Problem(small.family, Design(), large.rows.outcome, []), large
    used = np.flatnonzero(wider.spec.weights > 0)
    if len(used) == len(wider.spec.weights):
        return small, large
    first, second = (at_rows(x.rows, used) for x in (small, large))
    return (
        problem_of(first.family, first.design, first.outcome),
        problem_of(second.family, second.design, second.outcome),
    )


def _require_nested(small: Problem, large: Problem, df: int) -> None:
    if is_nested(small, large):
        if df > 0:
            return
        reason = f"the alternative has no more parameters than this fit. {_BOOTSTRAP}"
    elif is_nested(large, small):
        reason = "the alternative is the smaller model. Call lr_test on that one."
    elif (small.family.name, large.family.baseline.name) == ("Tobit", "TruncatedNormal"):
        reason = (
            "Cragg's model contains the Tobit only with inflation='probit' and the Tobit's terms "
            f"in both parts, and if the Tobit has no random effects or dispersion. {_BOOTSTRAP}"
        )
    else:
        reason = (
            "this model is not nested in the alternative, as their families, columns, offsets and "
            f"random effects show. {_BOOTSTRAP}"
        )
    raise ValueError(f"method='chi2' does not apply: {reason}")


def _added_terms(wider: Fit, small: Problem, large: Problem) -> dict[str, int]:
    """The terms that the null lacks, each with its number of columns."""
    found = {}
    for name, term in terms_of(wider).items():
        if term.argument is None or not len(term.kept):
            continue
        part = PARTS[term.argument].name
        columns = large.rows.design[part].matrix[0][term.kept - large.rows[part].params.start]
        known = small.rows.design.parts.get(part)
        if not spans(np.ones(large.rows.y.shape) if known is None else known.matrix[0], columns):
            found[name] = len(columns)
    return found


def _shares_a_limit(null: Fit, small: Problem, large: Problem) -> bool:
    """Whether the null fit's boundary bears on the test. Separation, and added means, do not."""
    if all(x.startswith("separation in the main") for x in null.estimates.notes):
        return False
    inner, outer = small.family, large.family
    if (inner.baseline, inner.zeros, inner.terms) != (outer.baseline, outer.zeros, outer.terms):
        return True
    others = [
        x.rows.n_params - x.rows.main.params.stop + x.rows.main.params.start for x in (small, large)
    ]
    return others[0] != others[1]
