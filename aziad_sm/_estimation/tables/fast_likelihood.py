"""A fast log-likelihood on frequency tables, for the negative binomial and the two beta families.

Their refits take most of a bootstrap's time. The value equals the sum of a baseline's own
``partials``, but is computed from the rising factorials of ``_numerics/products.py``, whose factors
the counts of a table share.

Each baseline is written in its shapes and one more parameter, ``q``: the product of the shapes
divided by the level (see ``CountBaseline``). In a zero-truncated fit, the shapes that ``shifted``
marks enter that product plus 1. Derivatives are by ``q`` and then the shapes. Within this module
the batch is the last axis: gradients are (parameters, starts), and Hessians (parameters,
parameters, starts).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._distributions.baselines import BASELINES, KNOWN_TRIALS, LINEAR_NEGATIVE_BINOMIAL, Baseline
from ..._numerics.gamma import CROSS_HESSIAN, cross_partials
from ..._numerics.jets import variables
from ..._numerics.products import TableProducts
from ..._numerics.types import Array, Ints, Mask
from ..transforms.shapes import Axis, ShapeCoordinates
from .frequencies import Tables

Dense = tuple[Array, Array, Array]  # value, gradient, Hessian

ROUNDING = 4e-15  # of the value, for each unit in the sum of the counts
LARGEST_TOTAL = 2e6  # with a larger sum of counts, rounding nears the search's tolerance


def _negative_binomial(products: TableProducts, rows: Ints, at: Array) -> tuple[Dense, Dense]:
    """``q`` is ``r`` over the mean."""
    q, r = at
    rise = 1 + q
    value, slope, curvature = products.sums(rows, at[1:], divisor=rise)
    by_q, log_p, nothing = products.totals[rows] / rise, -np.log1p(1 / q), np.zeros(len(q))
    mixed = 1 / (q * rise)
    hessian = np.array([[by_q / rise, nothing], [nothing, curvature[0]]])
    zero_hessian = np.array([[-r * mixed * mixed * (q + rise), mixed], [mixed, nothing]])
    return (
        (value, np.array([-by_q, slope[0]]), hessian),
        (r * log_p, np.array([r * mixed, log_p]), zero_hessian),
    )


def _beta_negative_binomial(products: TableProducts, rows: Ints, at: Array) -> tuple[Dense, Dense]:
    """``q`` is ``alpha``, and the shapes are ``r`` and ``beta``."""
    sums = products.sums(rows, _BNB_BASES @ at)
    return _by_parameters(_BNB_BASES, *sums), _log_zero(at)


def _beta_binomial(products: TableProducts, rows: Ints, at: Array) -> tuple[Dense, Dense]:
    """``q`` is ``beta``, and the shapes are ``alpha`` and ``n``."""
    beta, alpha, n = at
    sums = products.sums(rows, np.array([alpha, np.ones(len(n)), beta]), top=n)
    return _by_parameters(_BB_BASES, *sums), _log_zero(at)


# How each base of the products moves with q and the shapes.
_BNB_BASES = np.array([[0.0, 1, 0], [0, 0, 1], [1, 1, 1]])
_BB_BASES = np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 1]])


def _by_parameters(bases: Array, value: Array, slope: Array, curvature: Array) -> Dense:
    return value, bases.T @ slope, (bases.T[:, None] * bases.T) @ curvature


def _log_zero(at: Array) -> Dense:
    parts = -cross_partials(at, True)
    return parts[0], parts[1:4], parts[CROSS_HESSIAN]


@dataclass(frozen=True)
class _Form:
    """``parts`` gives the summed ``log(P(y) / P(0))``, and ``log P(0)``."""

    parts: Callable[[TableProducts, Ints, Array], tuple[Dense, Dense]]
    shifted: tuple[bool, ...]  # which shapes enter q plus 1 in a truncated fit


FORMS: dict[Baseline, _Form] = {
    BASELINES["NegativeBinomial"]: _Form(_negative_binomial, (True,)),
    LINEAR_NEGATIVE_BINOMIAL: _Form(_negative_binomial, (True,)),
    BASELINES["BetaNegativeBinomial"]: _Form(_beta_negative_binomial, (True, True)),
    BASELINES["BetaBinomial"]: _Form(_beta_binomial, (True, False)),
    KNOWN_TRIALS: _Form(_beta_binomial, (True,)),
}


class FastObjective:
    """The log-likelihood in ``ShapeCoordinates``. ``owner`` has the table of each start."""

    def __init__(
        self,
        tables: Tables,
        coordinates: ShapeCoordinates,
        owner: Ints,
        truncated: Mask,
        trials: float | None,
    ) -> None:
        self._form, self._truncated = FORMS[coordinates.baseline], truncated
        self._products, self._owner, self._trials = tables.products, owner, trials
        self._sizes = np.where(truncated, tables.nonzeros[owner], tables.nobs[owner])
        self._rounding = 2e-16 * tables.totals[owner]
        self._axes = np.empty((4, len(self._form.shifted), len(owner)))
        self._axes[3] = np.outer(self._form.shifted, truncated)
        for i, axis in enumerate(coordinates.axes()):
            self._axes[0, i], self._axes[1, i], self._axes[2, i] = axis.origin, axis.low, axis.high

    def __call__(self, points: Array, problems: Ints) -> Dense:
        """Values, gradients and Hessians, with the batch on the first axis."""
        origin, low, high, lowest_counts = self._axes.take(problems, axis=2)
        shapes = Axis(origin, low, high, False).shape(*variables([points.T[1:].copy()]))
        slope, second_derivative = shapes.first[0], shapes.second[0, 0]
        shifted = shapes.value + lowest_counts
        q = np.exp(-points[:, 0]) * shifted.prod(axis=0)
        value, gradient, hessian = self._in_parameters(
            np.concatenate([q[None], shapes.value]), problems
        )

        # The chain rule, in which log(q) is a sum over the coordinates.
        relative = slope / shifted
        of_log_q = np.concatenate([np.full((1, len(q)), -1.0), relative])
        by_log_q = gradient[0] * q
        out_gradient = by_log_q * of_log_q
        out_gradient[1:] += gradient[1:] * slope
        half = (0.5 * (hessian[0, 0] * q * q + by_log_q)) * of_log_q
        half[1:] += hessian[0, 1:] * q * slope
        out = half[:, None] * of_log_q
        out = out + out.swapaxes(0, 1)
        out[1:, 1:] += hessian[1:, 1:] * slope * slope[:, None]
        own = (
            by_log_q * (second_derivative / shifted - relative * relative)
            + gradient[1:] * second_derivative
        )
        # At an upper bound the curvature is mostly rounding. An overestimate would stop the search.
        own += self._rounding[problems] * (slope / (shapes.value + 1)) ** 2
        out.reshape(-1, len(q))[len(out) + 1 :: len(out) + 1] += own
        return value, out_gradient.T, out.T

    def _in_parameters(self, at: Array, problems: Ints) -> Dense:
        free = len(at)
        if self._trials is not None:
            at = np.concatenate([at, np.full((1, len(problems)), self._trials)])
        (value, gradient, hessian), zero = self._form.parts(
            self._products, self._owner[problems], at
        )
        log_zero, slope, curvature = zero
        if (truncated := self._truncated[problems]).any():
            nonzero = np.where(truncated, -np.expm1(log_zero), 1)
            slope = slope / nonzero
            curvature = curvature / nonzero + slope * (slope * (1 - nonzero))[:, None]
            log_zero = log_zero - np.log(nonzero)
        size = self._sizes[problems]
        return (
            value + size * log_zero,
            (gradient + size * slope)[:free],
            (hessian + size * curvature)[:free, :free],
        )
