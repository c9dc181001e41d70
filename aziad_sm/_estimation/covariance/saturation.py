"""Separation: the directions in which coefficients can diverge without changing the likelihood.

A row is *saturated* in a predictor if its log-likelihood has no first or second derivative by it,
as when its fitted probability of a zero is 1. A combination of coefficients that moves saturated
rows alone has no finite estimate. Those combinations are the null space of the other rows' design.

``columns`` are (columns, rows), masks are (rows,), and directions are returned as columns.
"""

from __future__ import annotations

import numpy as np

from ..._numerics.types import Array, Mask
from ..model.likelihood import Likelihood
from ..model.parts import DISPERSION
from ..transforms.unconstrained import Unconstrained

_SATURATED = 1e-6  # a row with smaller derivatives no longer depends on the predictor


def uninformed(columns: Array) -> Array:
    """The combinations of these columns that are zero in every row."""
    sizes, directions = np.linalg.eigh(columns @ columns.T)
    return directions[:, sizes < 1e-13 * columns.shape[1]]


def along_ridge(
    likelihood: Likelihood, informative: list[Mask], ridge: Array, known: list[Array]
) -> Array:
    """Further directions in which the main and the dispersion part run off together."""
    main, dispersion = likelihood.main.position, likelihood[DISPERSION].position
    rows = len(ridge)
    slopes = [
        {main: informative[main] * 1.0, dispersion: ridge},
        {dispersion: 1.0 * (informative[dispersion] & (ridge == 0))},
    ]
    loadings = np.vstack([*(likelihood.by_parameter(x, rows) for x in slopes), *known])
    own = slice(likelihood.slices[main].start, likelihood.slices[dispersion].stop)
    free = uninformed(loadings[:, own].T)
    return (
        np.eye(loadings.shape[1])[:, own]
        @ free
        / np.abs(likelihood.by_parameter({main: np.ones(())}, rows)[:, own] @ free).max(
            axis=0, initial=1e-9
        )
    )


def informative_rows(likelihood: Likelihood, params: Array) -> tuple[list[Mask], Array]:
    """For each predictor, the rows whose likelihood depends on it.

    Also 1 or -1 for a row that depends only on the sum or difference of the main and the
    dispersion predictor, and 0 for the others.
    """
    family, main = likelihood.family, likelihood.main.position
    units = [1.0] * len(likelihood.parts) + list(
        Unconstrained(family.shapes).slope(params[likelihood.n_coefficients :])
    )
    units[main] = likelihood.predictor_unit(params)
    found, ridges = [], []
    for _, piece in likelihood.pieces(1):
        terms = piece.terms(params[None], True)
        first, second = terms.first, terms.second
        sizes = np.array(
            [(np.abs(first[i] * x) + np.abs(second[i, i] * x * x))[0] for i, x in enumerate(units)]
        )
        floors = np.full((len(units), 1), _SATURATED * likelihood.unit)
        # A density never saturates, and its derivatives have the units of the data.
        floors = floors * ((np.arange(len(units)) < main)[:, None] | ~piece.is_density[:1])
        found.append(sizes > floors)
        # A tail is so steep that its derivatives stay large after a step has nothing left to gain.
        in_tail = (~piece.is_density if not family.baseline.discrete else piece.is_censored)[:1]
        found[-1][main:] &= ~(
            in_tail & (first[main] ** 2 < _SATURATED * np.abs(second[main, main]))
        )
        ridges.append(np.zeros(sizes.shape[1]))
        for sign in (1, -1) if family.dispersed and family.baseline.discrete else ():
            dispersion = likelihood[DISPERSION].position
            pairs = [
                (first[main], first[dispersion]),
                (second[main, main], second[dispersion, dispersion] * sign),
                (second[main, main], second[main, dispersion]),
            ]
            gap = sum(np.abs(a - sign * b) for a, b in pairs)
            ridges[-1] += sign * (np.ravel(gap < _SATURATED) & found[-1][main])
    return list(np.hstack(found)), np.concatenate(ridges)
