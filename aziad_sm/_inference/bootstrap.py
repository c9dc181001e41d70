"""The null distributions of the KS and likelihood-ratio statistics, for many models at once.

Models that are tested together share their resamples and the searches that they have in common.
A statistic is NaN where a refit failed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._mixture import Mixture
from .._numerics.jets import Array
from .parallel import Seed, Workers, chunk_sizes
from .samples import Fitted, Samples

METHODS = ("parametric", "A", "B")
KS_TIE = 1e-7  # differences this small come from stopping a search, not from the data
LR_TIE = 1e-5


@dataclass(frozen=True)
class Plan:
    """How to bootstrap."""

    method: str
    n_resamples: int
    seed: Seed
    workers: Workers


def p_value(statistic: float, null: Array, tie: float) -> float:
    """The Monte Carlo p-value among the resamples that gave a statistic."""
    null = null[~np.isnan(null)]
    if not null.size or np.isnan(statistic):
        return np.nan
    return float((1 + np.count_nonzero(null >= statistic - tie)) / (1 + null.size))


def ks_distributions(data: Samples, fits: Sequence[Fitted], plan: Plan) -> tuple[Array, Array]:
    """Each fit's KS statistic, and its null distribution as a row."""
    with np.errstate(all="ignore"):
        statistics = np.array([data.distance(fit.mixture)[0] for fit in fits])
        sizes = chunk_sizes(plan.n_resamples, max(map(data.cells, fits)))
    seeds = [plan.seed.child("ks").child(i) for i in range(len(sizes))]
    tasks = [(data, fits, plan.method, size, seed) for size, seed in zip(sizes, seeds)]
    return statistics, np.hstack(list(plan.workers.map(_ks_chunk, tasks, len(tasks), "KS tests")))


def lr_distributions(
    data: Samples, pairings: Sequence[tuple[Fitted, Sequence[Fitted]]], plan: Plan
) -> list[Array]:
    """For each null fit, the distribution of twice the log ratio against each alternative."""
    tasks, counts = [], []
    for null, alternatives in pairings:
        with np.errstate(all="ignore"):
            sizes = chunk_sizes(plan.n_resamples, data.cells(null))
        counts.append(len(sizes))
        for i, size in enumerate(sizes):
            tasks.append(
                (data, null, alternatives, plan.method, size, plan.seed.child("lr").child(i))
            )
    chunks = list(plan.workers.map(_lr_chunk, tasks, len(tasks), "Likelihood ratios"))
    ends = np.cumsum(counts)
    return [np.hstack(chunks[end - count : end]) for count, end in zip(counts, ends)]


class _Simulator:
    """Draws one chunk of samples under each null model, by one method."""

    def __init__(self, data: Samples, method: str, size: int, seed: Seed) -> None:
        self.data, self.method, self.size, self.seed = data, method, size, seed
        self.resampled: Samples | None = None
        self._drawn: list[tuple[Mixture, Samples]] = []

    def source(self, fit: Fitted) -> tuple[Samples, Fitted]:
        """The fit to simulate from: the original, or that of each resample."""
        data, fit = self.data.for_simulation(fit)
        if self.method == "parametric":
            return data, fit
        if self.resampled is None:
            self.resampled = data.resample(self.seed.child("resample").generator(), self.size)
        return self.resampled, self.resampled.fit(fit.family, fit.design)

    def draw(self, fit: Fitted) -> tuple[Fitted, Samples]:
        origin, source = self.source(fit)
        mixture = source.mixture
        # A baseline's three models share a stream, so twins get the very same samples.
        self._drawn = [pair for pair in self._drawn if pair[0].baseline == mixture.baseline]
        for earlier, samples in self._drawn:
            if all(map(np.array_equal, earlier.arrays, mixture.arrays)):
                return source, samples
        rng = self.seed.child(mixture.baseline.name).generator()
        self._drawn.append((mixture, origin.simulate(mixture, rng, self.size)))
        return source, self._drawn[-1][1]


def _ks_chunk(data: Samples, fits: Sequence[Fitted], method: str, size: int, seed: Seed) -> Array:
    simulator, out = _Simulator(data, method, size, seed), []
    with np.errstate(all="ignore"):
        for fit in fits:
            source, samples = simulator.draw(fit)
            tested = source if method == "A" else samples.fit(fit.family, fit.design)
            usable = tested.converged & (source.converged | (method == "parametric"))
            out.append(np.where(usable, samples.distance(tested.mixture), np.nan))
    return np.array(out)


def _lr_chunk(
    data: Samples, null: Fitted, alternatives: Sequence[Fitted], method: str, size: int, seed: Seed
) -> Array:
    simulator = _Simulator(data, method, size, seed)

    def loglike(fit: Fitted) -> Array:
        if method == "A":
            fitted = simulator.source(fit)[1]
            return np.where(fitted.converged, samples.loglike(fitted.mixture), np.nan)
        fitted = samples.fit(fit.family, fit.design)
        return np.where(fitted.converged, fitted.llf, np.nan)

    with np.errstate(all="ignore"):
        source, samples = simulator.draw(null)
        under_null = np.where(source.converged | (method == "parametric"), loglike(null), np.nan)
        return np.array([2 * (loglike(fit) - under_null) for fit in alternatives])
