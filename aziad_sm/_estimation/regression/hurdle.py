"""The two halves of a hurdle, which share no parameter and so are fitted separately.

One is a binary regression of whether the outcome is zero. The other is the zero-truncated baseline
on the non-zero rows, which ``RegressionFitter`` fits like any other model. The ones' part of a
share splits off in the same way. Outcomes are (samples, rows), and design matrices (samples,
columns, rows).
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._distributions.zeros import Link
from ..._numerics.jets import variables
from ..._numerics.newton import (
    Optimum,
    Stopping,
    maximize,
)
from ..._numerics.types import Array, Ints
from ..model.design import Design, PartDesign, of_samples
from ..model.likelihood import with_ridge
from ..model.outcome import Outcome
from ..model.parts import ONES, ZERO
from ..model.predictors import cross_products, predictor_of, sum_against

_CELLS = 50_000  # evaluated at once, which bounds the memory
_WORTH_GATHERING = 0.75  # with more non-zero rows, a batch is quicker on its shared design


VALUE_OF = {ZERO: 0.0, ONES: 1.0}  # whose probability each binary part models


def other_rows(design: Design, outcome: Outcome, part: str) -> tuple[Design, Outcome]:
    """The data without a binary part and its value. Rows that fill up a sample have no weight."""
    design, kept = design.without_part(part), outcome.values != VALUE_OF[part]
    width = int(kept.sum(axis=1).max())
    if len(kept) == 1 and width:
        pick = partial(np.take, indices=np.flatnonzero(kept[0]), axis=-1)
        return design.map(pick), outcome.map(pick)
    outcome = replace(
        outcome,
        values=np.where(kept, outcome.values, 1.0),
        weights=kept * outcome.row_weights,
    )
    if not 0 < width < _WORTH_GATHERING * kept.shape[1]:
        return design, outcome
    order = np.argsort(~kept, axis=1, kind="stable")[:, :width]

    def gather(x: Array) -> Array:
        return np.take_along_axis(x, order[:, None] if x.ndim == 3 else order, axis=-1)

    return design.map(gather), outcome.map(gather)


def fit_binary(
    link: Link, design: PartDesign, outcome: Outcome, start: Array, maxiter: int
) -> Optimum:
    """The regression of being zero. Its log-likelihood is concave, so one start will do."""
    matrix, offset, y, weights = design.matrix, design.offset, outcome.values, outcome.weights

    def objective(x: Array, samples: Ints) -> tuple[Array, Array, Array]:
        value, gradient, hessian = np.zeros(len(x)), 0 * x, np.zeros((*x.shape, x.shape[1]))
        width = max(_CELLS // len(x), 1)
        for first in range(0, y.shape[1], width):
            rows = slice(first, first + width)
            columns = of_samples(matrix[..., rows], samples)
            shift = 0.0 if offset is None else of_samples(offset[:, rows], samples)
            (predictor,) = variables([predictor_of(columns, x) + shift])
            terms = link(predictor).side(of_samples(y[:, rows], samples) == 0)
            if weights is not None:
                own = of_samples(weights[:, rows], samples)
                terms = terms.where(own > 0) * own
            value += terms.value.sum(axis=1)
            gradient += sum_against(columns, terms.first[0])
            hessian += cross_products(columns, terms.second[0, 0], columns)
        return with_ridge(design.ridge, x, value, gradient, hessian)

    return maximize(objective, start, stopping=Stopping(maxiter))
