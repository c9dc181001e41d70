"""Which variances of the random effects no outcome could tell apart on these rows.

Each scale moves one entry of a term's covariance, and so adds a matrix to the covariance of the
rows' predictors. Scales are confounded if those matrices are linearly dependent, which their Gram
matrix shows. A normal model's ``sigma`` adds the identity. So, in effect, does a binary outcome:
the variance of one row's predictor changes nothing that its intercept could not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._numerics.types import Array, Ints
from ..model.parts import MAIN
from .grouped_rows import GroupedRows

_NO_PARAMETER = -1


class _InPart(NamedTuple):
    """One term's effects in one part, in a well-conditioned basis.

    ``directions`` is (scales, effects, effects): orthonormal changes of their covariance. The
    triangular ``back`` takes changes of the scales' own entries to those.
    """

    places: list[int]
    codes: Ints
    columns: Array
    directions: Array
    back: Array


def confounded(grouped: GroupedRows) -> tuple[Ints, int]:
    """The places among the parameters of such scales, and how many of them are too many."""
    found = [_confounded_in(grouped, part.name) for part in grouped.family.parts]
    return np.concatenate([x for x, _ in found]), sum(x for _, x in found)


def _confounded_in(grouped: GroupedRows, part: str) -> tuple[Ints, int]:
    family, rows = grouped.family, grouped.rows
    informs = family.informs(part, rows.y[0])
    weights = grouped.copies * ((grouped.row_weights > 0) & informs)
    terms = [_in_part(grouped, i, part) for i, x in enumerate(grouped.terms) if part in x.parts]
    if not (terms and weights.any()):
        return np.zeros(0, np.intp), 0
    gram = np.block([[_products(a, b, weights) for b in terms] for a in terms])
    places = [place for term in terms for place in term.places]
    back = linalg.block_diag(*(term.back for term in terms))
    normal = family.baseline.name in ("Normal", "LogNormal", "Tobit") and not family.dispersed
    normal &= rows.design.var_weights is None
    binary = part != MAIN or (family.baseline.known_trials and bool(np.all(rows.trials == 1)))
    if binary or normal:
        edge = np.concatenate(
            [np.einsum("pab,ab->p", x.directions, x.columns * weights @ x.columns.T) for x in terms]
        )
        gram = np.block([[weights.sum(), edge], [edge[:, None], gram]])
        places = [_NO_PARAMETER if binary else grouped.n_fixed - 1, *places]
        back = linalg.block_diag(1, back)
    sizes, axes = np.linalg.eigh(gram)
    free = np.linalg.solve(back, axes[:, sizes < 1e-11 * sizes[-1]])
    involved = (np.abs(free) > 1e-6 * np.abs(free).max(axis=0)).any(axis=1)
    return np.array(places)[involved & np.not_equal(places, _NO_PARAMETER)], free.shape[1]


def _in_part(grouped: GroupedRows, number: int, part: str) -> _InPart:
    term, scales = grouped.scale_slices[number]
    own = [i for i, name in enumerate(term.parts) if name == part]
    entries = [(a, a) for a in range(term.size)] + term.pairs
    kept = [(i, a - own[0], b - own[0]) for i, (a, b) in enumerate(entries) if {a, b} <= {*own}]
    columns = grouped.term_columns[number][own]
    root = np.asarray(np.linalg.qr(columns.T, "r"))
    changes = np.array([np.outer(root[:, a], root[:, b]) for _, a, b in kept])
    flat = (changes + changes.transpose(0, 2, 1)).reshape(len(kept), -1)
    directions, back = np.linalg.qr((flat / np.linalg.norm(flat, axis=1, keepdims=True)).T)
    return _InPart(
        [scales.start + i for i, _, _ in kept],
        grouped.groupings[number],
        np.linalg.solve(root.T, columns) * np.sqrt(columns.shape[1]),
        directions.T.reshape(changes.shape),
        back,
    )


def _products(first: _InPart, second: _InPart, weights: Array) -> Array:
    """The inner products of the matrices that two terms' directions add."""
    cells = first.codes
    if second is not first:
        cells = np.unique(cells * (second.codes.max() + 1) + second.codes, return_inverse=True)[1]
    sums = np.array(
        [[np.bincount(cells, weights * a * b) for b in second.columns] for a in first.columns]
    )
    squares = np.tensordot(sums, sums, (2, 2))
    return np.einsum(
        "pab,acbd,qcd->pq", first.directions, squares, second.directions, optimize=True
    )
