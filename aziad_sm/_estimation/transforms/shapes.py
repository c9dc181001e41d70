"""Bounded coordinates for a count baseline's shapes, in which each limit of the family is a bound.

On a log scale a limit such as the Poisson lies at infinity. Newton's method needs many steps to
come near it, and the gradient there is too small to lead back. Here the coordinate is linear in the
shape near zero, in its log in between, and in its reciprocal near infinity. So its range is finite,
one step reaches a limit, and the sign of the gradient there says whether it is a maximum.

Points are (starts, search parameters): the log of the level, then a position for each shape.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._distributions.baselines import CountBaseline, Extent, Jets, Params
from ..._numerics.jets import Jet, variables
from ..._numerics.newton import (
    Optimum,
)
from ..._numerics.types import Array, Ints, Real, Selection

_MARGIN = 1e-6  # the search stops this far from a limit; nearer, second derivatives are rounding
_GAP = 1e-7  # the log-likelihood that a finished fit leaves to its limit
_NEAREST = 1e-13


@dataclass(frozen=True)
class Axis:
    """A shape above ``origin``, on a log scale between ``low`` and ``high`` from there."""

    origin: Real
    low: Real
    high: Array
    closed: bool  # the origin itself is allowed

    @property
    def length(self) -> Array:
        return np.log(self.high / self.low)

    def shape(self, position: Jet) -> Jet:
        beyond = position.value - self.length
        near, room = np.exp(beyond), -np.expm1(beyond)
        above = self.low * np.expm1(position.value) / room
        slope = (self.low * np.exp(position.value) + above * near) / room
        return position.through(self.origin + above, slope, slope * (1 + near) / room)

    def position(self, shape: Array) -> Array:
        above = np.clip(shape - self.origin, 0, 1e100)
        return np.log1p(above / self.low * ((self.high - self.low) / (self.high + above)))


@dataclass(frozen=True)
class ShapeCoordinates:
    """A count baseline's coordinates for a batch: the log of its level, then its shapes."""

    baseline: CountBaseline
    extent: Extent

    def take(self, rows: Selection) -> ShapeCoordinates:
        return ShapeCoordinates(self.baseline, self.extent.take(rows))

    def axes(self) -> list[Axis]:
        extent = self.extent
        axes = [Axis(0.0, extent.small, extent.large, False)] * (len(self.baseline.natural) - 1)
        if self.baseline.bounded:
            axes[-1] = Axis(np.maximum(extent.largest, 1), 1.0, extent.large, True)
        return axes

    def bounds(self) -> tuple[Array, Array]:
        axes, ones = self.axes(), np.ones(len(self.extent.large))
        lower = [-60 * ones, *(ones * (0 if axis.closed else _MARGIN) for axis in axes)]
        upper = [250 * ones, *(axis.length - _MARGIN for axis in axes)]
        return np.column_stack(lower), np.column_stack(upper)

    def search(self, x: Array, derivatives: bool = False) -> Jets:
        """The search parameters at the points ``x``."""
        log_level, *positions = variables(x.T, derivatives)
        return (log_level.exp(), *(axis.shape(at) for axis, at in zip(self.axes(), positions)))

    def params(self, x: Array, derivatives: bool = False) -> Jets:
        """The canonical parameters at the points ``x``."""
        return self.baseline.from_search(self.extent.lowest_count, *self.search(x, derivatives))

    def locate(self, search: Params) -> Array:
        """The points with these search parameters."""
        positions = [axis.position(shape) for axis, shape in zip(self.axes(), search[1:])]
        return np.column_stack(np.broadcast_arrays(np.log(search[0]), *positions))


def finish_at_limits(
    coordinates: ShapeCoordinates,
    optimum: Optimum,
    lower: Array,
    upper: Array,
    maximize_from: Callable[[Ints, Array, Array, Array], Optimum],
    first_shape: int = 1,
) -> Ints:
    """Move the fits that ended on a bound nearer to the limit beyond it, and return their rows.

    The bounds lie ``_MARGIN`` short of the limits. Each such fit moves on until the log-likelihood
    left to gain is about ``_GAP``. The shapes begin at column ``first_shape`` of ``optimum.x``.
    ``maximize_from(rows, start, lower, upper)`` then fits the other coordinates again.
    """
    x, lower, upper = optimum.x.copy(), lower.copy(), upper.copy()
    moved = np.zeros(len(x), dtype=bool)
    for i, axis in enumerate(coordinates.axes(), start=first_shape):
        distance = np.maximum(_GAP / np.maximum(np.abs(optimum.gradient[:, i]), 1e-30), _NEAREST)
        pays = (lower[:, i] < upper[:, i]) & (distance < _MARGIN) & optimum.converged
        down = pays & (x[:, i] <= lower[:, i]) & (not axis.closed)
        up = pays & (x[:, i] >= upper[:, i])
        x[:, i] = np.where(down, distance, np.where(up, axis.length - distance, x[:, i]))
        lower[down | up, i] = upper[down | up, i] = x[down | up, i]
        moved |= down | up
    rows = np.flatnonzero(moved)
    if rows.size:
        nearer = maximize_from(rows, x[rows], lower[rows], upper[rows])
        better = nearer.converged & (nearer.value > optimum.value[rows])
        optimum.put(rows[better], nearer.take(better))
    return rows
