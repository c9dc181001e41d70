"""The upper tail of the studentized range, for many values at once.

scipy integrates twice for each value. Here the tail of the range of normal variates is tabulated
once for each number of them, and the trapezoid rule averages it over the estimated scale. Both
steps work with the tail itself, so a tiny one keeps its digits.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import interpolate, optimize, special

from .types import Array

_WIDEST = 52.0  # the tail of a wider range underflows
_CELLS = 500_000


@lru_cache(maxsize=32)
def _log_tail(k: int) -> interpolate.CubicSpline:
    """Of the range w of k normal variates: some other one lies over w below the largest, z."""
    w = np.append(np.arange(0, 12, 0.02), np.linspace(12, _WIDEST, 200))[:, None]
    z = w / 2 + np.arange(-9, 9, 0.1)
    log_below = special.log_ndtr(z)
    with np.errstate(divide="ignore"):
        log_near = np.log1p(-np.exp(special.log_ndtr(z - w) - log_below))
        terms = (k - 1) * log_below - z * z / 2 + np.log(-np.expm1((k - 1) * log_near))
    logs = special.logsumexp(terms, axis=1) + np.log(0.1 * k / np.sqrt(2 * np.pi))
    return interpolate.CubicSpline(w[:, 0], logs)


def _tail(w: Array, k: int) -> Array:
    return np.exp(_log_tail(k)(np.minimum(w, _WIDEST))) * (w < _WIDEST)


def sf(q: Array, k: int, df: float) -> Array:
    """P(Q > q) for ``k`` means and a flat ``q``. With an infinite ``df`` the scale is known."""
    if np.isinf(df):
        return np.minimum(_tail(q, k), 1)
    # The nodes are logs of the scale. The integrand peaks at a smaller one, the larger q is.
    width = 1 / np.sqrt(2 * df)
    nodes = np.arange(-9 * width - 30 / df, min(12 * width, 4), min(0.6 * width, 0.06))

    def log_density(u: Array) -> Array:
        return df * (u - np.expm1(2 * u) / 2)

    found = []
    for some in np.array_split(np.minimum(q, 1e100), len(q) * len(nodes) // _CELLS + 1):
        u = nodes - np.log1p(some**2 / (2 * df))[:, None] / 2
        found.append(np.sum(np.exp(log_density(u)) * _tail(some[:, None] * np.exp(u), k), axis=1))
    return np.minimum(np.concatenate(found) / np.exp(log_density(nodes)).sum(), 1)


@lru_cache(maxsize=256)
def isf(alpha: float, k: int, df: float) -> float:
    """The ``q`` that is exceeded with probability ``alpha``."""
    return float(np.exp(optimize.brentq(lambda x: sf(np.exp([x]), k, df)[0] - alpha, -40, 200)))
