"""The mixture of chi-squares that a likelihood ratio follows when its null is on a boundary.

In large samples the estimates of the ``b`` boundary parameters are a normal vector projected on a
cone: a product of half-lines and of sets of covariance matrices. The ratio is then a chi-square
whose degrees of freedom, from 0 to ``b``, are random (Self and Liang 1987). The chance of ``b`` is
that the vector lies in the cone, the chance of 0 that it lies in the polar cone, and the even and
the odd degrees have half each (Shapiro 1988). Up to ``b = 3`` that settles all the weights.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from ..._numerics.types import Array

_POINTS = 2**14  # of the quasi-Monte Carlo rule, which gives a weight to about 0.002


def n_entries(order: int) -> int:
    """Of a symmetric matrix. A half-line is the case of order 1."""
    return order * (order + 1) // 2


def weights_of(orders: Sequence[int], covariance: Array | None) -> tuple[Array, bool]:
    """The weights of 0 to ``b`` degrees of freedom, and whether they only bound the p-value.

    ``orders`` has the order of each matrix, and ``covariance`` is that of the estimates of their
    lower triangles. Weight that is not settled goes to the highest degrees that may have it, which
    without a covariance is the bound of Kodde and Palm (1986).
    """
    size = sum(map(n_entries, orders))
    weights = np.zeros(size + 1)
    if size < 2 or covariance is None:
        weights[-2:] = 1 / len(weights[-2:])
        return weights, size > 1
    errors = np.sqrt(np.diag(covariance))
    root = np.linalg.cholesky(covariance / np.outer(errors, errors))
    normal = special.ndtri(stats.qmc.Sobol(size, scramble=False).random(_POINTS) + 0.5 / _POINTS)
    weights[0] = _share_inside(normal @ np.linalg.inv(root) / errors, orders, 0.5)
    weights[size] = _share_inside(normal @ root.T * errors, orders, 1.0)
    for degrees in (size - 1, size - 2):
        weights[degrees] += 0.5 - weights[degrees % 2 :: 2].sum()
    return np.maximum(weights, 0), size > 3


def _share_inside(points: Array, orders: Sequence[int], off_diagonal: float) -> float:
    """The share of points whose matrices are all positive definite.

    In the dual cone, an entry off the diagonal counts by half.
    """
    inside, start = np.ones(len(points), dtype=bool), 0
    for order in orders:
        rows, columns = np.tril_indices(order)
        matrices = np.zeros((len(points), order, order))
        entries = points[:, start : start + len(rows)]
        matrices[:, rows, columns] = entries * np.where(rows == columns, 1, off_diagonal)
        inside &= np.linalg.eigvalsh(matrices)[:, 0] > 0
        start += len(rows)
    return float(inside.mean())


def tail(statistic: float, weights: dict[int, float]) -> float:
    """The p-value under a mixture, given as the weight of each number of degrees of freedom."""
    if statistic <= 0:
        return 1.0
    return float(sum(x * stats.chi2.sf(statistic, df) for df, x in weights.items() if df))
