"""K-fold cross-validation of several fits to the same rows, with the same folds for all."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._checks import NotValid
from ..._estimation.estimates import per_copy
from ..._estimation.model.design import Design, repeated_rows
from ..._estimation.problem import Problem, usable
from ..._fitting.record import Fit
from ..._numerics.types import Array, Ints
from .few_clusters import listed
from .held_out import HeldOut

_MOST_COPIES = 2_000_000  # up to so many, repeated rows are dealt out one by one


@dataclass(frozen=True)
class CrossValidation:
    """Each fit's held-out log-likelihood, and the standard error of its gap to the highest."""

    llf: Array
    errors: Array
    notes: list[str]


def cross_validate(
    fits: Mapping[str, Fit], n_folds: int, rng: np.random.Generator
) -> CrossValidation:
    first = next(iter(fits.values()))
    copies, units = first.spec.copies, _units(list(fits.values()))
    weights, once = per_copy(first.problem, copies), np.maximum(copies, 1)
    problems = {name: _on_rows_of(first, fit) for name, fit in fits.items()}

    # An entry for each row of each fold.
    folds = list(_folds(copies, units, n_folds, rng))
    index = np.concatenate([rows for rows, _ in folds])
    counts = np.concatenate([counts for _, counts in folds])
    terms, unconverged, impossible = np.empty((len(fits), len(index))), [], []
    for own, (name, problem) in zip(terms, problems.items()):
        model, found = HeldOut(fits[name], problem), []
        for rows, held in folds:
            out = np.bincount(rows, held, len(copies))
            with np.errstate(all="ignore"):
                values, converged = model.terms((copies - out) / once, out / once)
            found.append(values)
            unconverged += [name] * (not converged)
        own[:] = np.concatenate(found)
        if (lost := ~np.isfinite(own)).any():
            with np.errstate(all="ignore"):
                fitted = problem.rows.by_row(usable(model.params, problem.rows.ranges))
            own[lost] = fitted[index[lost]] - np.log(copies.sum())
            impossible.append(name)

    terms *= weights[index]
    llf = terms @ counts
    gaps = terms - terms[llf.argmax()]
    if units is not None:
        gaps = np.array([np.bincount(units[index], x * counts) for x in gaps])
        counts = 1.0 * (np.bincount(units[index]) > 0)
    size = counts.sum()
    squares = (gaps - (gaps @ counts / size)[:, None]) ** 2 @ counts
    notes = []
    if unconverged:
        notes.append(
            f"In some folds the fit of {listed(unconverged)} did not converge, or had no maximum "
            "and was replaced by a simpler one. Its cv_llf is not reliable."
        )
    if impossible:
        notes.append(
            f"In some folds the fit of {listed(impossible)} gave a held-out value no probability. "
            "Such a value counts as 1 / nobs times as likely as it is in the fit to all rows."
        )
    return CrossValidation(llf, np.sqrt(squares * size / (size - 1)), notes)


def _on_rows_of(first: Fit, fit: Fit) -> Problem:
    """Frequency tables may be equal although their rows are listed otherwise."""
    if fit.problem.solver_design is None:
        return Problem(fit.family, Design(), first.problem.rows.outcome, [])
    return fit.problem


def _units(fits: list[Fit]) -> Ints | None:
    """The smallest sets of rows that split no group and no cluster of any fit, if there are any."""
    groupings = [fit.spec.groups for fit in fits if fit.spec.groups is not None]
    for fit in fits:
        found = fit.estimates
        if found.clusters is None:
            continue
        # In a survey without groups, each copy of a row is a cluster of its own.
        by_copy = found.strata is not None and found.strata[found.clusters[:, 0], 1].max() > 1
        if not by_copy:
            groupings.append(found.clusters[:, 0])
    if not groupings:
        return None
    size = len(groupings[0])
    firsts = [np.unique(x, return_index=True, return_inverse=True)[1:] for x in groupings]
    ends = np.concatenate([first[inverse] for first, inverse in firsts])
    starts = np.tile(np.arange(size), len(groupings))
    links = sparse.csr_matrix((np.ones(len(ends)), (starts, ends)), shape=(size, size))
    return pd.factorize(connected_components(links, directed=False)[1])[0]


def _folds(
    copies: Array, units: Ints | None, n_folds: int, rng: np.random.Generator
) -> Iterator[tuple[Ints, Array]]:
    """The rows of each fold, and how many copies of each it has."""
    used = copies > 0
    labels = None if units is None else pd.factorize(units[used])[0]
    size = int(copies.sum()) if labels is None else labels.max() + 1
    if labels is not None and size == 1:
        raise NotValid(
            "compare_models(n_folds=) is not valid here: a fold keeps every group and cluster "
            "whole, and those of these fits cross. Leave n_folds out."
        )
    if n_folds > size:
        kind = "observations" if labels is None else "groups, which a fold keeps whole"
        raise ValueError(f"n_folds={n_folds} is too many: the fits have {size} {kind}.")
    if labels is not None:
        fold = (rng.permutation(size) % n_folds)[labels]
        for k in range(n_folds):
            rows = np.flatnonzero(used)[fold == k]
            yield rows, copies[rows]
    elif size <= max(_MOST_COPIES, len(copies)):
        repeated, fold = repeated_rows(copies), rng.permutation(size) % n_folds
        for k in range(n_folds):
            rows, counts = np.unique(repeated[fold == k], return_counts=True)
            yield rows, counts.astype(float)
    else:
        for counts in rng.multinomial(copies.astype(np.int64), np.full(n_folds, 1 / n_folds)).T:
            yield np.flatnonzero(counts), counts[counts > 0] * 1.0
