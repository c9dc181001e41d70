"""The chi-square test of the counts in a few bins, at a cost that ignores their size."""

from __future__ import annotations

import numpy as np

from ..._estimation.covariance.information import free_directions
from ..._fitting.record import Fit
from ..._numerics.types import Array
from ..resampling.ks_distance import mean_cdf

WELL_FILLED = 50  # with fewer expected in a bin, the outer-product test rejects far too often
_MOST_BINS = 8


def bin_ends(fit: Fit) -> Array:
    """The largest count in each bin but the last. Bins are well filled if three such exist."""
    nobs, y = fit.layout.nobs, fit.spec.data.arrays["endog"]
    counts = np.unique(
        np.append(
            np.quantile(y[y > 0], np.linspace(0, 1, 200), method="lower") if y.any() else [], 0
        )
    )
    with np.errstate(all="ignore"):
        expected = nobs * mean_cdf(fit.mixture(), fit.spec.weights / nobs, counts)
    for least in (max(WELL_FILLED, nobs / _MOST_BINS), WELL_FILLED, 10, 5):
        least = max(least, (nobs - expected[0]) / _MOST_BINS)
        ends, used = list[float](), 0.0
        for count, total in zip(counts, expected):
            if total - used >= least and nobs - total >= least:
                ends, used = [*ends, count], total
        if len(ends) >= 2:
            return np.array(ends)
    raise ValueError(
        "The counts do not fill three bins of 5 rows, as this test needs. Use ks_test, or pass "
        "bin_edges."
    )


def bin_probabilities(fit: Fit, ends: Array, point: Array | None = None) -> Array:
    """Rows by bins, at the estimates or at another standardised point."""
    problem = fit.problem
    with np.errstate(all="ignore"):
        mixture = fit.mixture() if point is None else problem.by_row.mixture(point[None])
        cdf = np.broadcast_to(mixture.cdf(ends[:, None]), (len(ends), len(fit.spec.data)))
    return np.diff(cdf.T, axis=1, prepend=0, append=1)


def expected_form(fit: Fit, ends: Array) -> tuple[float, int]:
    """The statistic with its variance under the model (Rao and Robson), and its rank."""
    problem, weights = fit.problem, fit.spec.weights
    chances, point = bin_probabilities(fit, ends), problem.point(fit.params)
    bins = np.searchsorted(ends, fit.spec.data.arrays["endog"])
    gaps = np.bincount(bins, weights, len(ends) + 1) - weights @ chances
    free = free_directions(fit.estimates.bread)
    with np.errstate(all="ignore"):
        held = np.diag(fit.estimates.bread) == 0
        information = np.where(held[:, None] | held, 0, problem.standard.information(point))
    slopes = np.zeros((len(gaps), free.shape[1]))
    for i, step in enumerate(1e-4 * free.T):
        above, below = (weights @ bin_probabilities(fit, ends, point + s) for s in (step, -step))
        slopes[:, i] = (above - below) / 2e-4
    known = np.diag(weights @ chances) - (chances.T * weights) @ chances
    variance = known - slopes @ np.linalg.pinv(free.T @ information @ free) @ slopes.T
    sizes, directions = np.linalg.eigh(variance)
    kept = sizes > 1e-4 * np.diag(known).min()
    return float(((gaps @ directions[:, kept]) ** 2 / sizes[kept]).sum()), int(kept.sum())
