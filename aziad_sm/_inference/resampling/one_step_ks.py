"""The null distribution of a regression's KS distance, by the one-step bootstrap.

A refit would move the mean of the rows' fitted cdfs by an amount linear in the sample's score. A
pilot simulation estimates that linear map on a grid of outcomes. Each resample then costs a score,
a sort and an interpolation.
"""

from __future__ import annotations

import numpy as np

from ..._numerics.types import Array
from .ks_distance import mean_cdf
from .one_step import OneStep, projection
from .parallel import Seed

# The pilot's error adds (parameters / draws) to the relative variance of a distance.
_DRAWS_PER_PARAMETER = 3000
_PILOT_RESAMPLES = 12
_GROUPS_PER_PARAMETER = 150
_TAIL = 2.0 ** -np.arange(8, 19)
_LEVELS = np.concatenate([[0], _TAIL, np.linspace(0, 1, 192)[1:-1], 1 - _TAIL, [1]])


class OneStepDistances:
    """Simulates KS distances. Making one runs the pilot simulation.

    ``cdf`` is the mean fitted cdf on ``grid``. ``response`` is (free directions, grid), and takes a
    sample's score to the change in that cdf.
    """

    def __init__(self, step: OneStep, seed: Seed) -> None:
        self.step = step
        rows = len(step)
        self.discrete = step.family.baseline.discrete
        resamples_per_parameter = max(
            _DRAWS_PER_PARAMETER / rows, _GROUPS_PER_PARAMETER / step.n_units
        )
        wanted = max(int(resamples_per_parameter * len(step.free)), _PILOT_RESAMPLES)
        size = min(wanted, step.largest_chunk)
        rng = seed.generator()
        products = []
        information = []
        for turn in range(-(-wanted // size)):
            y, cells = step.simulate(rng, size)
            if not turn:
                self.grid = self._grid(y)
                self.cdf = mean_cdf(step.mixture, np.full(rows, 1 / rows), self.grid)
            scores = step.scores(cells)
            bins = np.searchsorted(self.grid, cells.values)
            below = step.binned_scores(cells, scores, bins, len(self.grid) + 1).cumsum(axis=0)
            # The scores sum to zero only on average, so the indicators must be centred.
            products.append(below[:-1] - self.cdf[:, None] * below[-1])
            information.append(step.information(cells, scores))
        self.response = projection(np.sum(products, axis=0), np.sum(information, axis=0)) / rows

    def _grid(self, y: Array) -> Array:
        """Quantiles of the simulated values, denser in the tails, and both sides of zero."""
        nonzero = y[y != 0]
        points = np.quantile(nonzero, _LEVELS, method="lower") if nonzero.size else np.ones(1)
        if self.discrete:
            return np.unique(np.concatenate([points, np.arange(-1, min(points.max(), 64))]))
        return np.union1d(points, [-1e-300, 0.0])

    def distances(self, size: int, seed: Seed) -> Array:
        with np.errstate(all="ignore"):
            y, cells = self.step.simulate(seed.generator(), size)
            curves = self.cdf + self.step.totals(cells, self.step.scores(cells)) @ self.response
        y.sort(axis=1)
        out = np.empty(size)
        rows = y.shape[1]
        for i, (sample, curve) in enumerate(zip(y, curves)):
            ends = np.flatnonzero(np.append(sample[1:] != sample[:-1], True))
            values = sample[ends]
            empirical = (ends + 1) / rows
            before = values - 1 if self.discrete else np.where(values == 0, -1e-300, values)
            at, below = (np.interp(x, self.grid, curve) for x in (values, before))
            below[1:] -= empirical[:-1]
            out[i] = max(np.abs(empirical - at).max(), np.abs(below).max())
        return out
