"""Which coefficients of a log-linear model for counts have a finite estimate.

The likelihood has no maximum if some direction leaves the means of all non-zero counts as they
are and lowers those of some zeros (Santos Silva and Tenreyro 2010). A coefficient is finite if no
such direction moves it. It is infinite if they all move it one way. If they move it both ways,
the data say nothing about it: an interaction, say, where one arm has only zeros.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ..._numerics.types import Array, Ints, Mask

FINITE, INFINITE, UNDETERMINED = 0, 1, 2
_TOLERANCE = 1e-7


def estimability(design: Array, contrasts: Array, nonzero: Mask) -> Ints:
    """`FINITE`, `INFINITE` or `UNDETERMINED`, as outcomes by contrasts.

    ``design`` has samples by standardised columns, ``contrasts`` has a combination of its
    coefficients in each row, and ``nonzero`` has outcomes by samples.
    """
    contrasts = contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)
    _, first, cell = np.unique(design.round(10), axis=0, return_index=True, return_inverse=True)
    cells, cell = design[first], np.ravel(cell)
    found = np.empty((len(nonzero), len(contrasts)), dtype=np.intp)
    # Only the set of distinct rows with a non-zero count matters, and factors have few such sets.
    known: dict[bytes, Ints] = {}
    for i, samples in enumerate(nonzero):
        occupied = np.bincount(cell[samples], minlength=len(cells)) > 0
        if (key := occupied.tobytes()) not in known:
            known[key] = _of_one_outcome(cells, contrasts, occupied)
        found[i] = known[key]
    return found


def _of_one_outcome(cells: Array, contrasts: Array, occupied: Mask) -> Ints:
    found = np.full(len(contrasts), FINITE)
    held = cells[occupied]
    sizes, directions = np.linalg.eigh(held.T @ held)
    free = directions[:, sizes < 1e-13 * sizes[-1]]  # these move no non-zero count's mean
    zeros = cells[~occupied] @ free
    for i, contrast in enumerate(contrasts @ free):
        if np.linalg.norm(contrast) > _TOLERANCE:
            found[i] = sum(_can_grow(sign * contrast, zeros) for sign in (1, -1))
    return found


def _can_grow(contrast: Array, zeros: Array) -> bool:
    """Whether some direction raises the contrast, and no row of ``zeros``.

    By Farkas's lemma none does if the contrast is a non-negative combination of those rows.
    """
    zeros = zeros[np.linalg.norm(zeros, axis=1) > _TOLERANCE]
    if not len(zeros):
        return True
    rest = optimize.lsq_linear(zeros.T, contrast, (0, np.inf), method="bvls").fun
    return bool(np.linalg.norm(rest) > 1e-6 * np.linalg.norm(contrast))
