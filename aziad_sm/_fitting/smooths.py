"""A fit's penalised smooths: their parameters, their degrees of freedom and their bases."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._estimation.estimates import Estimates
from .._input.arguments import PARTS
from .._input.factors import smooth_arguments, smooth_of
from .._input.smooth_terms import Smooth
from .._input.smooth_transform import SmoothTransform
from .._input.specification import Specification
from .._numerics.types import Array, Ints


class FittedSmooth(NamedTuple):
    """``places`` are those of its parameters, and ``penalty`` has their priors' precisions.

    ``name`` has the prefix of its part. ``reference_df`` is for its test.
    """

    name: str
    term: Smooth
    places: Ints
    penalty: Array
    edf: float
    reference_df: float


def fitted_smooths(spec: Specification, estimates: Estimates) -> list[FittedSmooth]:
    if estimates.smoothing is None:
        return []
    assert estimates.edf is not None and estimates.reference_df is not None
    columns, found = spec.layout.columns, []
    firsts = dict(zip(columns, np.cumsum([0, *map(len, columns.values())])))
    for i, term in enumerate(spec.layout.smooths):
        penalty = estimates.smoothing[i] * term.roughness[term.places >= 0]
        free = np.count_nonzero(penalty == 0)
        name = PARTS[term.argument].prefix(spec.family) + term.name
        sizes = (float(free + x[i]) for x in (estimates.edf, estimates.reference_df))
        found.append(FittedSmooth(name, term, firsts[term.argument] + term.kept, penalty, *sizes))
    return found


def transform_of(spec: Specification, term: Smooth) -> SmoothTransform:
    """What the formula has learnt of a smooth's term."""
    if spec.formula is None:
        raise ValueError("This model was derived from another, and has no formula. Use that one.")
    found = smooth_of(spec.formula.states[term.code])
    assert found is not None
    return found


def rows_of(spec: Specification, term: Smooth) -> tuple[Array, Array]:
    """A smooth's variables in the fitted rows, as (rows, variables), and what it is multiplied by.

    That is 0 in the rows of the other levels of a factor ``by``.
    """
    formula, by_factor = spec.formula, transform_of(spec, term).levels
    assert formula is not None and formula.frame is not None
    found = smooth_arguments(term.code, formula.states[term.code], formula.frame)
    return found[:, :-1], 1.0 * (found[:, -1] == term.number) if by_factor else found[:, -1]
