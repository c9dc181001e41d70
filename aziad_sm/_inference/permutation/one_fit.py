"""The permutation score test of one term of any fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._checks import warn
from ..._estimation.model.design import (
    Basis,
    repeated_rows,
    spans,
)
from ..._estimation.problem import Problem
from ..._fitting.record import Fit
from ..._numerics.types import Array, Ints
from ..resampling.parallel import Seed
from .features import batches
from .permutations import Term, permutation_pvalues, settled, sign_flips


def _null_scores(fit: Fit, part: int, columns: Array, others: Array) -> Array:
    """Each row's score by this part's predictor and its curvature, given only the ``others``."""
    rows, bases = fit.problem.rows, list(fit.problem.bases)
    bases[part] = Basis.of(others.T[fit.spec.weights > 0])
    name = rows.parts[part].name
    design = rows.design.with_part(name, rows.design[name]._replace(matrix=others[None]))
    null = Problem(fit.family, design, rows.outcome, bases)
    found = null.fit()
    if not found.converged:
        warn(
            "The fit without the term did not converge, so this test is not reliable.",
            ConvergenceWarning,
        )
    likelihood = null.integrator.given_modes(null.rows, found.params)
    terms = likelihood.terms(found.params[None], True)
    first, curvature = (
        terms.first,
        np.abs(np.nan_to_num(np.ravel(terms.second[part, part]) + 0 * rows.y[0])),
    )
    scores = np.nan_to_num([np.ravel(first[i]) + 0 * rows.y[0] for i in range(len(rows.parts))])
    # Another part that has the term has used up what its own score shares with this one.
    sharing = [
        i
        for i, x in enumerate(rows.matrices)
        if x is not None and i != part and spans(x[0], columns)
    ]
    shared = scores[sharing] * (np.abs(scores[sharing]).max(axis=1, initial=0) > 1e-5)[:, None]
    root = np.sqrt(fit.spec.weights)
    slopes = np.linalg.lstsq((shared * root).T, scores[part] * root, rcond=None)[0]
    return np.array([scores[part] - slopes @ shared, curvature])


def _of_clusters(term: Term, units: Ints) -> Term | None:
    """A term that is constant in each cluster, with a row for each; else None."""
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
    return Term(term.columns[:, first], means(term.others), term.strata[first], depth)


def _cluster_scores(term: Term, scores: Array, curvature: Array, units: Ints) -> Array:
    """Each cluster's score for what the term adds to the other covariates and the strata."""
    root = np.sqrt(np.maximum(curvature, 1e-8 * curvature.max()))
    known = np.vstack([term.contrasts, term.others]).T
    sums = [np.bincount(term.strata, root**2 * x) for x in (np.ones(len(root)), *known.T)]
    known = (known - (np.array(sums[1:]) / sums[0]).T[term.strata]) * root[:, None]
    own, others = np.split(known, [len(term.contrasts)], axis=1)
    varying = np.abs(others).max(axis=0) > 1e-9 * root.max() * np.abs(term.others).max(axis=1)
    basis = linalg.orth(others * varying / (np.linalg.norm(others, axis=0) + 1e-300), 1e-9)
    own = (own - basis @ (basis.T @ own)) / root[:, None]
    return np.array([np.bincount(units, x * scores) for x in own.T])


def permutation_of_term(
    fit: Fit, name: str, places: Ints, strata: Ints, n_resamples: int, seed: Seed
) -> tuple[float, float, list[str]]:
    """For the parameters at ``places``: the statistic, the p-value, and notes on them."""
    fit.require("permutation_test")
    rows, units, copies = fit.problem.rows, fit.units, repeated_rows(fit.spec.copies)
    part = next(i for i, own in enumerate(rows.slices) if places[0] < own.stop)
    matrix = rows.design[rows.parts[part].name].matrix[0]
    columns, others = (
        matrix[places - rows.slices[part].start],
        np.delete(matrix, places - rows.slices[part].start, 0),
    )
    if not (len(others) and spans(others, np.ones((1, matrix.shape[1])))):
        raise ValueError(
            f"Without {name!r} its part must keep a constant, which no permutation can test."
        )
    depth = rows.main.offset if rows.design.trials is None else np.log(rows.design.trials)
    codes, moved = np.unique(strata[copies], return_inverse=True)[1], "arrangements of rows"
    term = Term(
        columns[:, copies], others[:, copies], codes, None if depth is None else depth[0, copies]
    )
    term.require_testable(name)
    if len(large := batches(codes)):
        by_row = np.zeros((len(large), matrix.shape[1]))
        by_row[:, copies] = large
        others = linalg.orth(
            np.vstack([others / np.abs(others).max(axis=1, keepdims=True), by_row]).T
            * (fit.spec.copies > 0)[:, None],
            1e-10,
        ).T
    with np.errstate(all="ignore"):
        scores, curvature = _null_scores(fit, part, columns, others)[:, copies]
    if units is not None:
        units = np.unique(units[copies], return_inverse=True)[1]
        if (whole := _of_clusters(term, units)) is None:
            # A cluster's rows cannot swap: they may be a series, or have a slope of their own.
            if fit.spec.groups is not None:
                within = np.column_stack([fit.spec.groups[copies], codes])
                term = replace(
                    term, strata=np.ravel(np.unique(within, axis=0, return_inverse=True)[1])
                )
            sums = _cluster_scores(term, scores, curvature, units)
            notes = [
                f"{n_resamples} random signs on whole groups' scores.",
                *_too_few(2.0 ** (1 - sums.shape[1])),
            ]
            return *sign_flips(sums, n_resamples, seed), notes
        term, scores, moved = (
            whole,
            np.bincount(units, scores).astype(float),
            "arrangements of whole groups",
        )
    found = permutation_pvalues(
        term, [(scores[None], x) for x in term.adjustments], n_resamples, seed
    )
    (statistic,), (pvalue,), on_depth = settled(term, *np.moveaxis(np.array(found), 1, 0))
    notes = [
        f"{n_resamples} {moved}{', within strata' * bool(codes.any())}.",
        on_depth,
        *_too_few(term.least_pvalue),
    ]
    return float(statistic), float(pvalue), list(filter(None, notes))


def _too_few(least: float) -> list[str]:
    if least <= 0.05:
        return []
    warn(note := f"There are so few arrangements that no p-value can be below {least:.2g}.")
    return [note]
