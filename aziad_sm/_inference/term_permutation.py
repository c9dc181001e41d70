"""The permutation score test of one term of any fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import NotValid, warn
from .._estimation.design import Basis, repeated_rows
from .._estimation.modes import modal_effects
from .._estimation.panel import Panel
from .._estimation.problem import Problem
from .._fitting.record import Fit
from .._numerics.types import Array, Ints
from .parallel import Seed
from .permutations import Term, permutation_pvalues, settled


def _null_scores(fit: Fit, part: int, columns: Array, others: Array) -> Array:
    """Each row's score by this part's predictor, in the fit that has only the ``others`` there."""
    rows, bases = fit.problem.rows, list(fit.problem.bases)
    bases[part] = Basis.of(others.T[fit.spec.weights > 0])
    design = replace(rows.design, **{rows.fields[part]: others[None]})  # type: ignore[arg-type]
    null = Problem(
        fit.family, design, rows.y[0], None if rows.weights is None else rows.weights[0], bases
    )
    found, likelihood = null.fit(), null.rows
    if not found.converged:
        warn(
            "The fit without the term did not converge, so this test is not reliable.",
            ConvergenceWarning,
        )
    if fit.family.effects:
        panel = Panel(likelihood)
        likelihood = panel.given(modal_effects(panel, found.params))
    first = likelihood.terms(found.params[None], True).first
    scores = np.nan_to_num([np.ravel(first[i]) + 0 * rows.y[0] for i in range(len(rows.fields))])
    # Another part that has the term has used up what its own score shares with this one.
    sharing = [
        i
        for i, x in enumerate(rows.matrices)
        if x is not None and i != part and _spans(x[0], columns)
    ]
    shared = scores[sharing] * (np.abs(scores[sharing]).max(axis=1, initial=0) > 1e-5)[:, None]
    root = np.sqrt(fit.spec.weights)
    return (
        scores[part]
        - np.linalg.lstsq((shared * root).T, scores[part] * root, rcond=None)[0] @ shared
    )


def _spans(basis: Array, columns: Array) -> bool:
    rest = columns.T - basis.T @ np.linalg.lstsq(basis.T, columns.T, rcond=None)[0]
    return bool(np.linalg.norm(rest) < 1e-8 * np.linalg.norm(columns))


def _units(fit: Fit) -> Ints | None:
    """Each row's cluster, where rows are not independent."""
    found = fit.estimates
    if (
        fit.spec.is_weighted
        or found.cov_type in ("HAC", "survey")
        or (found.clusters is not None and found.clusters.shape[1] > 1)
    ):
        raise NotValid(
            "permutation_test needs rows or clusters that could swap their values of the term, and "
            "sampling weights, a survey, HAC or two groupings rule that out. Use a Wald test."
        )
    return fit.spec.groups if found.clusters is None else found.clusters[:, 0]


def _by_unit(term: Term, scores: Array, units: Ints) -> tuple[Term, Array, str]:
    """A term that is constant in each cluster moves with whole clusters, and else within them."""
    units = np.unique(units, return_inverse=True)[1]

    def means(x: Array) -> Array:
        return pd.DataFrame(np.atleast_2d(x).T).groupby(units).mean().to_numpy().T

    first = np.unique(units, return_index=True)[1]
    if not np.array_equal(term.columns[:, first[units]], term.columns):
        strata = np.unique(units * (term.strata.max() + 1) + term.strata, return_inverse=True)[1]
        return replace(term, strata=strata), scores, "rows within their groups"
    if not np.array_equal(term.strata[first[units]], term.strata):
        raise ValueError(
            "The term moves with whole groups, so each group must lie within one stratum."
        )
    depth = None if term.log_depth is None else means(term.log_depth)[0]
    return (
        Term(term.columns[:, first], means(term.others), term.strata[first], depth),
        np.bincount(units, scores).astype(float),
        "whole groups",
    )


def permutation_of_term(
    fit: Fit, name: str, places: Ints, strata: Ints, n_resamples: int, seed: Seed
) -> tuple[float, float, list[str]]:
    """For the parameters at ``places``: the statistic, the p-value, and notes on them."""
    fit.require_unrestricted("permutation_test")
    rows, units, copies = fit.problem.rows, _units(fit), repeated_rows(fit.spec.copies)
    part = next(i for i, own in enumerate(rows.slices) if places[0] < own.stop)
    matrix = getattr(rows.design, rows.fields[part])[0]
    columns, others = (
        matrix[places - rows.slices[part].start],
        np.delete(matrix, places - rows.slices[part].start, 0),
    )
    if not (len(others) and _spans(others, np.ones((1, matrix.shape[1])))):
        raise ValueError(
            f"Without {name!r} its part must keep a constant, which no permutation can test."
        )
    effects, random = fit.family.effects, rows.design.random
    if (
        effects
        and random is not None
        and part == rows.main_index
        and _spans(np.vstack([others, random[0]]), columns[:1])
    ):
        raise NotValid(
            f"{name!r} has a random slope, so it cannot swap within groups. Use a Wald test."
        )
    with np.errstate(all="ignore"):
        scores = _null_scores(fit, part, columns, others)[copies]
    depth = rows.design.offset if rows.design.trials is None else np.log(rows.design.trials)
    codes = np.unique(strata[copies], return_inverse=True)[1]
    term, moved = (
        Term(
            columns[:, copies],
            others[:, copies],
            codes,
            None if depth is None else depth[0, copies],
        ),
        "rows",
    )
    if units is not None:
        term, scores, moved = _by_unit(term, scores, units[copies])
    if not term.is_testable:
        raise ValueError(
            f"{name!r} does not vary within the strata, beyond what the other terms do."
        )
    found = permutation_pvalues(
        term, [(scores[None], x) for x in term.adjustments], n_resamples, seed
    )
    (statistic,), (pvalue,), on_depth = settled(term, *np.moveaxis(np.array(found), 1, 0))
    notes = [
        f"{n_resamples} arrangements of {moved}{', within strata' * bool(codes.any())}.",
        on_depth,
    ]
    if term.least_pvalue > 0.05:
        notes.append(
            f"There are so few arrangements that no p-value can be below {term.least_pvalue:.2g}."
        )
        warn(notes[-1])
    return float(statistic), float(pvalue), list(filter(None, notes))
