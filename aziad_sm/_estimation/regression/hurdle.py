"""A hurdle is two models that share no parameter: a binary one, and one of the non-zero rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._distributions.baselines import Baseline, Jets
from ..._distributions.zeros import Link, ZeroPart, Zeros
from ..._numerics.jets import Jet, variables
from ..._numerics.newton import Optimum
from ..._numerics.types import Array, Ints
from ..model.design import Design, of_samples
from ..model.likelihood import cross_products, predictor_of, sum_against
from ..race import Rules, race

_CELLS = 50_000  # evaluated at once, which bounds the memory
_WORTH_GATHERING = 0.75  # with more non-zero rows, a batch is quicker on its shared design


class Truncated(Zeros):
    """The baseline given that it is not zero. It has a likelihood and nothing more."""

    truncates = True

    def log_likelihood(
        self, baseline: Baseline, y: Array, params: Jets, zero: ZeroPart | None
    ) -> Jet:
        return baseline.log_density(y, params) - baseline.log_nonzero(*params)


TRUNCATED = Truncated()


def nonzero_rows(
    design: Design, y: Array, weights: Array | None
) -> tuple[Design, Array, Array | None]:
    """The main part's data without the zeros. Rows that fill up a sample have no weight."""
    design, nonzero = replace(design, zero=None, zero_constant=False, zero_offset=None), y != 0
    width = int(nonzero.sum(axis=1).max())
    if len(y) == 1 and width:
        kept = np.flatnonzero(nonzero[0])
        weights = None if weights is None else weights.take(kept, axis=1)
        return design.map(lambda x: x.take(kept, axis=-1)), y.take(kept, axis=1), weights
    weights = nonzero * (1.0 if weights is None else weights)
    y = np.where(nonzero, y, 1.0)
    if not 0 < width < _WORTH_GATHERING * y.shape[1]:
        return design, y, weights
    order = np.argsort(~nonzero, axis=1, kind="stable")[:, :width]

    def gather(x: Array) -> Array:
        return np.take_along_axis(x, order[:, None] if x.ndim == 3 else order, axis=-1)

    return design.map(gather), gather(y), gather(weights)


def fit_binary(
    link: Link, design: Design, y: Array, weights: Array | None, start: Array, maxiter: int
) -> Optimum:
    """The regression of ``y == 0``. Its log-likelihood is concave, so one start will do."""
    matrix, offset = design.zero, design.zero_offset
    assert matrix is not None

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
        return value, gradient, hessian

    rules = Rules(np.arange(len(start)), np.full(len(start), -np.inf), maxiter)
    unbounded = np.full(start.shape, np.inf)
    return race(objective, start, -unbounded, unbounded, rules)
