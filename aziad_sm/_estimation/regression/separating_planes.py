"""Starts for the maxima at which a zero part separates a few outlying zeros from all other rows.

If a plane in the zero part's covariates has only zeros beyond it, ``phi`` can be 1 there and 0
elsewhere. The likelihood is then that of the plain model without those rows. No gradient leads to
such a maximum from afar, so the planes are found by a direct search: a fixed set of directions is
tried, and the best few are refined.

``covariates`` are (samples, columns, rows). ``nonzero`` and ``costs`` are (samples, rows). A row's
cost is minus its log-likelihood under the plain model if it is a zero, and else 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from ..._numerics.types import Array, Mask
from ..model.design import of_samples

_DIRECTIONS = 240
_PLANES = 4  # refitting can change their order, so more than the best are kept
_NEARBY = 32
_SPREADS = (0.4, 0.2, 0.08, 0.03)  # of the rounds that refine each direction
_CELLS = 100_000  # projections held at once


@dataclass(frozen=True)
class SeparatingPlane:
    """A plane for each sample: the costs beyond it, and zero-part coefficients that rise there."""

    gain: Array
    gentle: Array
    steep: Array


def separating_planes(covariates: Array, nonzero: Mask, costs: Array) -> list[SeparatingPlane]:
    """Planes beyond which each sample's zeros have the highest sum of ``costs``.

    ``covariates`` are a standardised design without its constant. A plane that only repeats an
    earlier one has no gain.
    """
    found: list[SeparatingPlane] = []
    for direction in _search(covariates, nonzero, costs).transpose(1, 0, 2):
        along = (direction[:, None] @ covariates)[:, 0]
        edge = np.where(nonzero, along, -np.inf).max(axis=1, keepdims=True)
        beyond = (along > edge + 1e-9) & (costs > 0) & np.isfinite(edge)
        gap = np.where(beyond, along - edge, np.inf).min(axis=1, keepdims=True)
        gain, plane = (costs * beyond).sum(axis=1), np.hstack([-edge - gap / 2, direction])
        for earlier in found:
            gain[gain == earlier.gain] = 0
        found.append(SeparatingPlane(gain, 4 * plane, 16 / gap * plane))
    return found


@cache
def _scatter(dimensions: int) -> Array:
    """Fixed unit vectors: the axes both ways, then others all round."""
    axes = np.vstack([np.eye(dimensions), -np.eye(dimensions)])
    if dimensions == 1:
        return axes
    points = np.random.default_rng(0).normal(size=(_DIRECTIONS, dimensions))
    return np.vstack([axes, points / np.linalg.norm(points, axis=1, keepdims=True)])


def _search(covariates: Array, nonzero: Mask, costs: Array) -> Array:
    """For each sample, the best few directions that point well apart."""
    batch, dimensions = len(costs), covariates.shape[1]
    scatter = _scatter(dimensions)
    if dimensions == 1:
        return np.tile(scatter, (batch, 1, 1))
    gains = _gains(covariates, nonzero, costs, scatter[None])
    best = np.empty((batch, _PLANES, dimensions))
    for i in range(_PLANES):
        best[:, i] = scatter[gains.argmax(axis=1)]
        gains[best[:, i] @ scatter.T > 0.8] = -1
    moves = np.vstack([np.zeros(dimensions), scatter[:_NEARBY]])
    for spread in _SPREADS:
        near = best[:, :, None] + spread * moves
        gains = _gains(covariates, nonzero, costs, near.reshape(batch, -1, dimensions))
        best += spread * moves[gains.reshape(near.shape[:3]).argmax(axis=2)]
        best /= np.linalg.norm(best, axis=2, keepdims=True)
    return best


def _gains(covariates: Array, nonzero: Mask, costs: Array, directions: Array) -> Array:
    """Samples by directions: the costs of the rows that lie beyond every non-zero one."""
    (batch, rows), count = costs.shape, directions.shape[1]
    gains, hidden = np.empty((batch, count)), np.where(nonzero, 1e-9, -np.inf)[:, None]
    width = max(_CELLS // rows, 1)
    size = max(width // count, 1)
    for first, start in product(range(0, batch, size), range(0, count, width)):
        some, these = slice(first, first + size), slice(start, start + width)
        along = of_samples(directions, some)[:, these] @ of_samples(covariates, some)
        edge = (along + of_samples(hidden, some)).max(axis=2, keepdims=True)
        gains[some, these] = ((along > edge) @ costs[some, :, None])[:, :, 0]
    return gains
