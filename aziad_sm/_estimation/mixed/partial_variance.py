"""The variance of a function of a row's predictors that some of its random effects account for.

That is Var(E[f | those effects]), which as written is a quadrature within a quadrature. But all
effects act through two standard normal variates (see ``averaging.py``), and these can be rotated
so that the chosen effects make up a share r of the first's variance and a share s of the second's,
independently. If f has the coefficients c[i, j] on the variates' orthonormal Hermite polynomials,
Mehler's formula gives the variance as the sum of c[i, j]² r^i s^j, without the constant.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._numerics.quadrature import smooth_rule
from ..._numerics.types import Array
from .averaging import RowScales


def partial_variance(
    every: RowScales, chosen: RowScales, function: Callable[[list[Array]], Array]
) -> Array:
    """By row. ``chosen`` has the same rows as ``every``, with only some of the effects."""
    # The chosen effects move the variates by [[a, 0], [b, c]] times two standard normals.
    own = np.where(every.zero_own > 1e-6, every.zero_own, np.inf)
    a = chosen.main_sd / every.main_sd
    b, c = (chosen.zero_shared - every.zero_shared * a) / own, chosen.zero_own / own
    spreads, r, s = (every.reach, float(every.zero_own.max())), a * a, b * b + c * c
    if rotated := np.abs(b).max() > 1e-8:
        angle, half_gap = np.arctan2(2 * a * b, r - s) / 2, np.hypot((r - s) / 2, a * b)
        cos, sin, r, s = (
            np.cos(angle),
            np.sin(angle),
            (r + s) / 2 + half_gap,
            (r + s) / 2 - half_gap,
        )
        spreads = (float(np.hypot(*spreads)),) * 2
    (first, by_first), (second, by_second) = map(_hermite_transform, spreads)

    v, rows = second[:, None], every.linear[every.main].shape[1]
    grid = np.empty((len(first), len(second), rows))
    for i, u in enumerate(first):
        variates = (cos * u - sin * v, sin * u + cos * v) if rotated else (u, v)
        grid[i] = function(every.moved(*variates))
    squares = (by_second @ np.tensordot(by_first, grid, 1)) ** 2
    squares[0, 0] = 0
    squares *= np.clip(s, 0, 1) ** np.arange(len(by_second))[:, None]
    return (squares.sum(axis=1) * np.clip(r, 0, 1) ** np.arange(len(by_first))[:, None]).sum(axis=0)


def _hermite_transform(spread: float) -> tuple[Array, Array]:
    """Nodes, and the matrix from a function's values there to its coefficients."""
    nodes, weights = smooth_rule(spread)
    rows = [0 * weights, weights]
    for degree in range(1, len(nodes)):
        rows.append((nodes * rows[-1] - np.sqrt(degree - 1) * rows[-2]) / np.sqrt(degree))
    # Far nodes count where an exponential makes up for their weight.
    kept = np.log(weights) + 2 * spread * np.abs(nodes) > -50
    return nodes[kept], np.array(rows[1:])[:, kept]
