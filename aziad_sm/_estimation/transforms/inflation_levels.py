"""Bounded coordinates for a zero part that is a constant, or gives each level its own ``phi``.

The log-likelihood is nearly quadratic in ``phi``, and its maximum is often at ``phi = 0``. On the
logit scale that lies at infinity: it takes some twenty Newton steps, and no gradient leads back.
The coordinate here is ``-log(1 - phi)`` for each level, so that ``phi = 0`` is a lower bound, as
the limits in ``shapes.py`` are.

Points are (starts, parameters), with the zero part in the first columns.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._distributions.zeros import INFLATED
from ..._numerics.newton import (
    Optimum,
)
from ..._numerics.types import Array
from ..model.likelihood import Likelihood
from ..model.parts import ZERO

NO_INFLATION = 1e-13  # stands for phi = 0
_MOST_ROWS = 5_000  # with more, the bound must be so near zero that rounding hides the curvature


@dataclass(frozen=True)
class InflationLevels:
    """``rows`` are the design's distinct rows. The search stops at ``bound``."""

    rows: Array
    inverse: Array
    bound: float

    @classmethod
    def of(cls, likelihood: Likelihood) -> InflationLevels | None:
        """None unless the inflation has as many coefficients as distinct rows."""
        family, weights = likelihood.family, likelihood.weights
        if family.zeros != INFLATED or family.link.name != "logit":
            return None
        zero, offset, has_constant, *_ = likelihood.design[ZERO]
        if offset is not None or not has_constant:
            return None
        nobs = zero.shape[2] if weights is None else weights.sum(axis=1).max()
        size = zero.shape[1]
        if nobs > _MOST_ROWS or (len(zero) > 1 and size > 1):
            return None
        signature = np.round(np.sqrt(np.arange(size) + np.pi) @ zero[0], 9)
        rows = zero[0].T[np.unique(signature, return_index=True)[1]]
        if len(rows) != size or np.linalg.cond(rows) > 1e3:
            return None
        return cls(rows, np.linalg.inv(rows), min(1e-6, 2e-4 / nobs))

    def locate(self, params: Array) -> Array:
        x, size = params.copy(), len(self.rows)
        x[:, :size] = np.logaddexp(0, params[:, :size] @ self.rows.T)
        return x

    def coefficients(self, x: Array) -> Array:
        params, position = x.copy(), x[:, : len(self.rows)]
        params[:, : len(self.rows)] = (position + np.log(-np.expm1(-position))) @ self.inverse.T
        return params

    def chain(self, x: Array, gradient: Array, hessian: Array) -> None:
        """Turn derivatives by the coefficients into those at ``x``, in place."""
        size = len(self.rows)
        slope = -1 / np.expm1(-x[:, :size])
        jacobian = self.inverse * slope[:, None]
        gradient[:, :size] = (gradient[:, :size] @ self.inverse) * slope
        hessian[:, :, :size] = hessian[:, :, :size] @ jacobian
        hessian[:, :size] = jacobian.transpose(0, 2, 1) @ hessian[:, :size]
        diagonal = np.arange(size)
        hessian[:, diagonal, diagonal] += gradient[:, :size] * (1 - slope)

    def finish(self, optimum: Optimum) -> None:
        """Move the levels that ended on the bound to ``phi = 0``, by linear extrapolation."""
        position, slope = optimum.x[:, : len(self.rows)], optimum.gradient[:, : len(self.rows)]
        resting = (position <= self.bound) & (slope <= 0)
        optimum.value -= self.bound * (slope * resting).sum(axis=1)
        position[resting] = NO_INFLATION
