"""The permutation score test of one term of any fit.

Independent rows swap their values of the term. Clusters do so as a whole if the term is constant
within them, and otherwise each cluster's score gets a random sign. Rows with frequency weights
are repeated first.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._checks import warn
from ..._estimation.model.design import orthonormal_span, repeated_rows, spans
from ..._estimation.model.parts import ZERO
from ..._estimation.model.predictors import Predictor
from ..._fitting.record import Fit
from ..._input.arguments import DESIGN_ARGUMENTS
from ..._input.term_design import split_interaction
from ..._numerics.types import Array, Ints
from ..resampling.parallel import Seed
from .features import batches
from .null_scores import NullFit
from .permutations import Term, combine_adjustments, permutation_pvalues, sign_flips
from .subjects import SubjectTerm, strata_as_subjects

_Result = tuple[float, float, list[str]]


def permutation_of_term(
    fit: Fit, name: str, places: Ints, strata: Ints, n_resamples: int, seed: Seed
) -> _Result:
    """For the parameters at ``places``: the statistic, the p-value, and notes on them."""
    fit.require("permutation_test")
    rows = fit.problem.rows
    copies = repeated_rows(fit.spec.copies)
    part = next(x for x in rows.parts if places[0] < x.params.stop)
    matrices = {x.position: rows.design[x.name].matrix[0] for x in rows.parts}
    matrix = matrices.pop(part.position)
    columns = matrix[places - part.params.start]
    others = np.delete(matrix, places - part.params.start, 0)
    if not (len(others) and spans(others, np.ones((1, matrix.shape[1])))):
        raise ValueError(
            f"Without {name!r} its part must keep a constant, which no permutation can test."
        )
    depth = rows.main.offset if rows.design.trials is None else np.log(rows.design.trials)
    term = Term(
        columns[:, copies],
        others[:, copies],
        _numbered(strata[copies]),
        None if depth is None else depth[0, copies],
    )
    term.require_testable(name)
    units = None if fit.units is None else _numbered(fit.units[copies])
    of_clusters = None if units is None else _of_clusters(term, units)
    if units is None and (of_strata := _of_strata(fit, part, places, term, strata, copies)):
        with np.errstate(all="ignore"):
            scores = NullFit.of(fit, part, others, _numbered(strata)).scores()[None, copies]
        scores = of_strata.informative(scores, 1.0 * (rows.y[:, copies] != 0), part.name == ZERO)
        return _by_subjects(of_strata, scores, n_resamples, seed)
    by_signs = units is not None and of_clusters is None
    groups = fit.spec.groups
    within = _within_groups(term, groups[copies]) if by_signs and groups is not None else None

    # Covariates of the other parts make the rows' scores differ in variance.
    weighted = by_signs or any(np.ptp(x, axis=1).any() for x in matrices.values())
    sharing = [position for position, x in matrices.items() if spans(x, columns)]
    with np.errstate(all="ignore"):
        null = NullFit.of(fit, part, _with_batches(others, term.strata, copies))
        scores, variances = null.efficient_scores(sharing) if weighted else (null.scores(), None)
        shares = None
        if variances is not None and groups is not None and within is None:
            shares = null.shares_left_by_modes(groups, variances)[copies]
    scores = scores[copies]
    variances = None if variances is None else variances[copies]

    if units is None:
        term = _with_weights(term, variances)
        return _by_arrangements(term, scores, "rows", n_resamples, seed)
    if of_clusters is not None:
        if variances is not None and shares is not None:
            variances = variances * shares
        totals = None if variances is None else np.bincount(units, variances).astype(float)
        term = _with_weights(of_clusters, totals)
        scores = np.bincount(units, scores).astype(float)
        return _by_arrangements(term, scores, "whole groups", n_resamples, seed)
    term = _with_weights(within or term, variances)
    if groups is None or shares is None:
        added = _less_others(term)
    else:
        added = _less_others_between_groups(term, _numbered(groups[copies]), shares)
    return _by_signs(added, scores, units, n_resamples, seed)


def _numbered(labels: Ints) -> Ints:
    """The distinct values, or the distinct rows of a matrix, numbered from 0."""
    return np.ravel(np.unique(labels, axis=0 if labels.ndim > 1 else None, return_inverse=True)[1])


def _with_batches(others: Array, strata: Ints, copies: Ints) -> Array:
    """The columns of the fit without the term, in which large strata get means of their own."""
    if not len(large := batches(strata)):
        return others
    columns = np.zeros((len(others) + len(large), others.shape[1]))
    columns[:, copies] = np.vstack([others[:, copies], large])
    return orthonormal_span(columns).T


def _with_weights(term: Term, variances: Array | None) -> Term:
    """The weights are positive and at most 1, whatever the units of the scores."""
    if variances is None or not variances.max() > 0:
        return term
    return replace(term, weights=np.maximum(variances / variances.max(), 1e-14))


def _within_groups(term: Term, groups: Ints) -> Term | None:
    """The term with each group as a stratum, or None if some of it shows only between groups.

    That is so for a group's own trait, and for age beside the time since the first visit.
    """
    within = replace(term, strata=_numbered(np.column_stack([groups, term.strata])))
    return within if within.rank == term.rank else None


def _of_clusters(term: Term, units: Ints) -> Term | None:
    """A term that is constant in each cluster, with a row for each; else None.

    None too if the clusters' means of the other columns span some of the term, as those of its
    interaction with a factor within the clusters do.
    """
    first = np.unique(units, return_index=True)[1]
    if not np.array_equal(term.columns[:, first[units]], term.columns):
        return None
    if not np.array_equal(term.strata[first[units]], term.strata):
        raise ValueError(
            "The term moves with whole groups, so each group must lie within one stratum."
        )

    def means(x: Array) -> Array:
        return pd.DataFrame(np.atleast_2d(x).T).groupby(units).mean().to_numpy().T

    depth = None if term.log_depth is None else means(term.log_depth)[0]
    found = Term(term.columns[:, first], means(term.others), term.strata[first], depth)
    return found if found.rank == term.rank else None


def _of_strata(
    fit: Fit, part: Predictor, places: Ints, term: Term, strata: Ints, copies: Ints
) -> SubjectTerm | None:
    """The term with the strata as subjects, if it is an interaction with a trait of theirs."""
    formula, argument = fit.spec.formula, DESIGN_ARGUMENTS[part.name]
    if not formula or argument not in formula.designs:
        return None
    halves = split_interaction(formula, argument, places - part.params.start, strata)
    return halves and strata_as_subjects(term, (halves[0][:, copies], halves[1][:, copies]))


def _combined(adjustments: list[bool], found: list[tuple[Array, Array]], note: str) -> _Result:
    """One result from the tests with and without the depth as a covariate."""
    statistics, pvalues = np.moveaxis(np.array(found), 1, 0)
    (statistic,), (pvalue,), on_depth = combine_adjustments(adjustments, statistics, pvalues)
    return float(statistic), float(pvalue), [note, on_depth] if on_depth else [note]


def _by_arrangements(
    term: Term, scores: Array, moved: str, n_resamples: int, seed: Seed
) -> _Result:
    tests = [(scores[None], adjusted) for adjusted in term.adjustments]
    found = permutation_pvalues(term, tests, n_resamples, seed)
    within = ", within strata" if term.strata.any() else ""
    note = f"{n_resamples} arrangements of {moved}{within}."
    statistic, pvalue, notes = _combined(term.adjustments, found, note)
    return statistic, pvalue, notes + _too_few(term.least_pvalue)


def _by_subjects(term: SubjectTerm, scores: Array, n_resamples: int, seed: Seed) -> _Result:
    found = term.pvalues([(scores, None, x) for x in term.adjustments], n_resamples, seed)
    return _combined(term.adjustments, found, f"{n_resamples} {term.moves}, which are the strata.")


def _less_others(term: Term) -> Array:
    """The residuals of the term's contrasts on the other columns, by weighted least squares."""
    return term.added(term.contrasts) / term.root_weights


def _less_others_between_groups(term: Term, groups: Ints, shares: Array) -> Array:
    """The same by generalised least squares, where a group's mean keeps ``shares`` of its weight.

    That is the partial demeaning of a random-effects panel regression.
    """
    by_group = replace(term, strata=groups)

    def whitened(x: Array) -> Array:
        within = by_group.centred(x)
        return (within + np.sqrt(shares) * (x - within)) * term.root_weights

    known = np.vstack([np.ones(len(groups)), term.basis(term.others).T / term.root_weights])
    added = term.centred(term.contrasts)
    slopes = np.linalg.lstsq(whitened(known).T, whitened(added).T, rcond=None)[0]
    return added - slopes.T @ known


def _by_signs(added: Array, scores: Array, units: Ints, n_resamples: int, seed: Seed) -> _Result:
    """A cluster's rows cannot swap: they may be a series, or have a slope of their own."""
    sums = np.array([np.bincount(units, x * scores) for x in added], dtype=float)
    notes = [f"{n_resamples} random signs on whole groups' scores."]
    (statistic,), (pvalue,) = sign_flips(sums[:, None], n_resamples, seed)
    return float(statistic), float(pvalue), notes + _too_few(2.0 ** (1 - sums.shape[1]))


def _too_few(least: float) -> list[str]:
    if least <= 0.05:
        return []
    warn(note := f"There are so few arrangements that no p-value can be below {least:.2g}.")
    return [note]
