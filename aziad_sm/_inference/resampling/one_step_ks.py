"""The null distribution of a regression's KS distance, by the one-step bootstrap.

A refit would move the mean of the rows' fitted cdfs by an amount linear in the sample's score. A
pilot simulation estimates that linear map on a grid of outcomes. Each resample then costs a score,
a sort and an interpolation. With random effects the scores are the slow part, so resamples are
recombined from the pilot's blocks (see ``recombination.py``).
"""

from __future__ import annotations

import numpy as np

from ..._distributions.mixture import just_below
from ..._numerics.types import Array
from .ks_distance import mean_cdf
from .one_step import OneStep, projection
from .parallel import Seed
from .recombination import SHRINKAGE, smoothed

_TAIL = 2.0 ** -np.arange(8, 19)
_LEVELS = np.concatenate([[0], _TAIL, np.linspace(0, 1, 192)[1:-1], 1 - _TAIL, [1]])


class OneStepDistances:
    """Simulates KS distances. Making one runs the pilot simulation.

    ``cdf`` is the mean fitted cdf on ``grid``. ``response`` is (free directions, grid), and takes a
    sample's score to the change in that cdf. A test that may stop early is ``hurried``: if its
    samples are one block each, it simulates no more than the regression needs.
    """

    def __init__(self, step: OneStep, seed: Seed, n_resamples: int, hurried: bool = False) -> None:
        self.step = step
        self.discrete = step.family.baseline.discrete
        self._pilot: tuple[Array, Array] | None = None  # its outcomes, and its scores by block
        # Among many different caps no jump is large, and the curve is drawn through them.
        atoms = step.mixture.atoms
        self._atoms = atoms if len(atoms) <= len(_LEVELS) else np.zeros(1)
        rows = len(step)
        needed = step.n_simulated(n_resamples, mean_known=True, sparing=True)
        whole = bool(step.family.terms) and step.n_blocks == 1
        needed = step.n_pilot if whole and hurried else needed
        recombines = whole or (bool(step.family.terms) and needed < n_resamples)
        drawn, totals, sums, information = [], [], list[Array](), []
        wanted = needed if recombines else step.n_pilot
        for size, own in seed.chunks(wanted, step.largest_chunk):
            y, cells = step.simulate(own.generator(), size)
            if not sums:
                self.grid = self._grid(y)
            scores = step.scores(cells)
            bins = np.searchsorted(self.grid, cells.values)
            sums.append(step.binned_scores(cells, scores, bins, len(self.grid) + 1))
            information.append(step.information(cells, scores))
            if recombines:
                drawn.append(y)
                totals.append(step.totals(cells, scores, apart=True))
        if recombines:
            y, by_block = np.vstack(drawn), np.vstack(totals)
            self._pilot = y, by_block - by_block.mean(axis=0) * step.scores_have_mean_zero
        if recombines and step.scores_have_mean_zero:
            self.cdf = np.searchsorted(np.sort(y, axis=None), self.grid, "right") / y.size
        else:
            self.cdf = mean_cdf(step.mixture, np.full(rows, 1 / rows), self.grid)
        below = np.sum(sums, axis=0).cumsum(axis=0)
        # The scores sum to zero only on average, so the indicators must be centred.
        products = below[:-1] - self.cdf[:, None] * below[-1]
        self.response = projection(products, np.sum(information, axis=0)) / rows
        self._observed_score = step.observed_score()

    def _resamples(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """Their outcomes, as (size, rows), and their scores, as (size, free directions)."""
        step = self.step
        if self._pilot is None:
            y, cells = step.simulate(rng, size)
            return y, step.totals(cells, step.scores(cells))[:, 0]
        y, by_block = self._pilot
        picks = rng.integers(len(y), size=(size, step.n_blocks))
        outcomes = np.take_along_axis(y, picks[:, step.units % step.n_blocks], axis=0)
        return outcomes, by_block[picks, np.arange(step.n_blocks)].sum(axis=1)

    def _grid(self, y: Array) -> Array:
        """Quantiles of the simulated values, denser in the tails, and both sides of each jump."""
        nonzero = y[y != 0]
        points = np.quantile(nonzero, _LEVELS, method="lower") if nonzero.size else np.ones(1)
        if self.discrete:
            return np.unique(np.concatenate([points, np.arange(-1, min(points.max(), 64))]))
        return np.union1d(points, [*self._atoms, *just_below(self._atoms)])

    def _curves(self, scores: Array) -> Array:
        return self.cdf + (scores - self._observed_score) @ self.response

    def distances(self, size: int, seed: Seed) -> Array:
        if self._pilot is not None and self.step.n_blocks == 1:
            return self._smoothed_distances(*self._pilot, size, seed.generator())
        with np.errstate(all="ignore"):
            y, scores = self._resamples(seed.generator(), size)
        return self._largest_gaps(y, self._curves(scores))

    def _smoothed_distances(
        self, y: Array, scores: Array, size: int, rng: np.random.Generator
    ) -> Array:
        """The gaps between the two cdfs are smoothed on the grid, and keep their steps within."""
        empirical = np.array([np.searchsorted(x, self.grid, "right") for x in np.sort(y)])
        empirical = empirical / y.shape[1]
        gaps = empirical - self._curves(scores[:, 0])
        mean, spread = gaps.mean(axis=0), self.step.spread_lost(len(y))
        spread *= np.sqrt(len(y) / (len(y) - 1))
        picks, deviations = smoothed(gaps - mean, size, rng)
        scale = spread * SHRINKAGE
        curves = empirical[picks] - (mean + spread * deviations) / scale
        return scale * self._largest_gaps(y[picks], curves)

    def _largest_gaps(self, y: Array, curves: Array) -> Array:
        y.sort(axis=1)
        out = np.empty(len(y))
        rows = y.shape[1]
        for i, (sample, curve) in enumerate(zip(y, curves)):
            ends = np.flatnonzero(np.append(sample[1:] != sample[:-1], True))
            values = sample[ends]
            empirical = (ends + 1) / rows
            before = values - 1 if self.discrete else just_below(values)
            at, below = (np.interp(x, self.grid, curve) for x in (values, before))
            below[1:] -= empirical[:-1]
            out[i] = max(np.abs(empirical - at).max(), np.abs(below).max())
        return out
