"""The chi-square test of binned counts, allowing for estimated parameters.

The probabilities of the bins are differences of the cdf, so large counts cost no more than small.
"""

from __future__ import annotations

import numpy as np

from ..._estimation.covariance.information import free_directions
from ..._fitting.record import Fit
from ..._numerics.types import Array
from ..resampling.ks_distance import mean_cdf

WELL_FILLED = 50  # with fewer expected in a bin, the outer-product test rejects far too often
_MOST_BINS = 8


def bin_ends(fit: Fit) -> Array:
    """The largest count in each bin but the last.

    The least expected frequency of a bin is lowered in steps, down to 5, until three bins are
    found.
    """
    nobs = fit.layout.nobs
    y = fit.spec.data.arrays["endog"]
    counts = np.unique(
        np.append(
            np.quantile(y[y > 0], np.linspace(0, 1, 200), method="lower") if y.any() else [], 0
        )
    )
    with np.errstate(all="ignore"):
        expected = nobs * mean_cdf(fit.mixture(), fit.spec.weights / nobs, counts)
    for least in (max(WELL_FILLED, nobs / _MOST_BINS), WELL_FILLED, 10, 5):
        least = max(least, (nobs - expected[0]) / _MOST_BINS)
        ends = list[float]()
        used = 0.0
        for count, total in zip(counts, expected):
            if total - used >= least and nobs - total >= least:
                ends = [*ends, count]
                used = total
        if len(ends) >= 2:
            return np.array(ends)
    raise ValueError(
        "The counts do not fill three bins of 5 rows, as this test needs. Use ks_test, or pass "
        "bin_edges."
    )


def bin_probabilities(fit: Fit, ends: Array, point: Array | None = None) -> Array:
    """Probabilities as (rows, bins), at the estimates or at other standardised parameters."""
    problem = fit.problem
    with np.errstate(all="ignore"):
        mixture = fit.mixture() if point is None else problem.by_row.mixture(point[None])
        cdf = np.broadcast_to(mixture.cdf(ends[:, None]), (len(ends), len(fit.spec.data)))
    return np.diff(cdf.T, axis=1, prepend=0, append=1)


def expected_form(fit: Fit, ends: Array) -> tuple[float, int]:
    """Rao and Robson's statistic, and its degrees of freedom.

    It is the quadratic form of observed less expected frequencies in the generalised inverse of
    their covariance. That is the multinomial covariance less D I^-1 D', where D holds the
    derivatives of the expected frequencies and I is the information.
    """
    problem = fit.problem
    weights = fit.spec.weights
    probabilities = bin_probabilities(fit, ends)
    point = problem.point(fit.params)
    bins = np.searchsorted(ends, fit.spec.data.arrays["endog"])
    differences = np.bincount(bins, weights, len(ends) + 1) - weights @ probabilities
    free = free_directions(fit.estimates.bread)
    with np.errstate(all="ignore"):
        held = np.diag(fit.estimates.bread) == 0
        information = np.where(held[:, None] | held, 0, problem.standard.information(point))
    jacobian = np.zeros((len(differences), free.shape[1]))
    for i, step in enumerate(1e-4 * free.T):
        above, below = (weights @ bin_probabilities(fit, ends, point + s) for s in (step, -step))
        jacobian[:, i] = (above - below) / 2e-4
    multinomial = np.diag(weights @ probabilities) - (probabilities.T * weights) @ probabilities
    variance = multinomial - jacobian @ np.linalg.pinv(free.T @ information @ free) @ jacobian.T
    eigenvalues, eigenvectors = np.linalg.eigh(variance)
    kept = eigenvalues > 1e-4 * np.diag(multinomial).min()
    return float(((differences @ eigenvectors[:, kept]) ** 2 / eigenvalues[kept]).sum()), int(
        kept.sum()
    )
