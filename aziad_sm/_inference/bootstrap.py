"""The null distributions of the KS and likelihood-ratio statistics, for many models at once.

Models that are tested together share their resamples and the searches that they have in common.
A statistic is NaN where a refit failed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import choose, job_count, warn, whole_number
from .._distributions.mixture import Mixture
from .._fitting.record import Fit
from .._numerics.types import Array
from .parallel import Seed, Workers, chunk_sizes
from .samples import Fitted, RowSamples, Samples, TableSamples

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

    @classmethod
    def checked(
        cls, method: str, n_resamples: int, rng: Any, n_jobs: int, progress: bool | None
    ) -> Plan:
        return cls(
            choose("method", method, METHODS),
            whole_number("n_resamples", n_resamples),
            Seed.from_rng(rng),
            Workers(job_count(n_jobs), progress),
        )


def report_failures(failed: int, total: int) -> None:
    if failed:
        warn(
            f"{failed} of {total} refits failed: a resample had no maximum, or its fit did not "
            "converge. The result rests on the others.",
            ConvergenceWarning,
        )


def warn_if_unconverged(fits: Sequence[Fit]) -> None:
    for fit in fits:
        if not fit.estimates.converged:
            message = f"The {fit.family.name} fit did not converge, so this test is not reliable."
            warn(message, ConvergenceWarning)


def as_batches(fits: Sequence[Fit], same_designs: bool) -> tuple[Samples, list[Fitted]]:
    """The data that these fits share, as a table if all can do with one, and each as a batch.

    Fits with the ``same_designs`` get one object for it, so that their refits share searches.
    """
    designs = [fit.problem.solver_design for fit in fits]
    if same_designs:
        widest = sorted(filter(None, designs), key=lambda design: design.zero is not None)
        shared = {design.trials is None: design for design in widest}
        designs = [design and shared[design.trials is None] for design in designs]
    fitted = [
        Fitted(
            fit.family,
            design,
            fit.mixture(),
            np.array([fit.estimates.llf]),
            np.array([fit.estimates.converged]),
        )
        for fit, design in zip(fits, designs)
    ]
    rows = next((fit.problem.rows for fit, design in zip(fits, designs) if design), None)
    data = (
        TableSamples(fits[0].problem.tables) if rows is None else RowSamples(rows.y, rows.weights)
    )
    return data, fitted


def p_value(statistic: float, null: Array, tie: float) -> float:
    """The Monte Carlo p-value among the resamples that gave a statistic."""
    null = null[~np.isnan(null)]
    if not null.size or np.isnan(statistic):
        return np.nan
    return float((1 + np.count_nonzero(null >= statistic - tie)) / (1 + null.size))


class Bootstrap:
    """Tests of fits to one data set. Its KS and likelihood-ratio tests draw the same samples."""

    def __init__(self, data: Samples, fits: Sequence[Fitted], plan: Plan) -> None:
        """``fits`` are all that may serve as a null model."""
        self.data, self.fits, self.plan = data, fits, plan
        with np.errstate(all="ignore"):
            self.sizes = chunk_sizes(plan.n_resamples, max(map(data.cells, fits)))
        # A lone chunk is kept, with its refits, for the next test. More would pile up in memory.
        self._lone = next(self._chunks()) if len(self.sizes) == 1 else None

    def _chunks(self) -> Iterator[_Chunk]:
        for i, size in enumerate(self.sizes):
            yield _Chunk(self.data, self.plan.method, size, self.plan.seed.child(i))

    def _run(self, work: Callable[..., Array], argument: Any, label: str) -> Array:
        tasks = ((chunk, argument) for chunk in ([self._lone] if self._lone else self._chunks()))
        return np.hstack(list(self.plan.workers.map(work, tasks, len(self.sizes), label)))

    def ks(self) -> tuple[Array, Array]:
        """Each fit's KS statistic, and its null distribution as a row."""
        with np.errstate(all="ignore"):
            statistics = np.array([self.data.distance(fit.mixture)[0] for fit in self.fits])
        return statistics, self._run(_Chunk.distances, self.fits, "KS tests")

    def lr(self, pairs: Sequence[tuple[Fitted, Fitted]]) -> Array:
        """For each null and alternative, the distribution of twice the log ratio as a row."""
        return self._run(_Chunk.log_ratios, pairs, "Likelihood ratios")


class _Chunk:
    """Some of the resamples, under each null model in turn."""

    def __init__(self, data: Samples, method: str, size: int, seed: Seed) -> None:
        self.data = data
        self.method = method
        self.size = size
        self.seed = seed
        self._resampled: Samples | None = None
        self._drawn: list[tuple[Mixture, Samples]] = []

    def _source(self, fit: Fitted) -> tuple[Samples, Fitted]:
        """The fit to simulate from: the original, or that of each resample."""
        data, fit = self.data.for_simulation(fit)
        if self.method == "parametric":
            return data, replace(fit, converged=np.ones(1, dtype=bool))
        if self._resampled is None:
            self._resampled = data.resample(self.seed.child("resample").generator(), self.size)
        return self._resampled, self._resampled.fit(fit.family, fit.design)

    def _draw(self, fit: Fitted) -> tuple[Fitted, Samples]:
        origin, source = self._source(fit)
        mixture = source.mixture
        # A baseline's three models share a stream, so twins get the very same samples.
        self._drawn = [pair for pair in self._drawn if pair[0].baseline == mixture.baseline]
        for earlier, samples in self._drawn:
            if all(map(np.array_equal, earlier.arrays, mixture.arrays)):
                return source, samples
        rng = self.seed.child(mixture.baseline.name).generator()
        self._drawn.append((mixture, origin.simulate(mixture, rng, self.size)))
        return source, self._drawn[-1][1]

    def distances(self, fits: Sequence[Fitted]) -> Array:
        out = []
        with np.errstate(all="ignore"):
            for fit in fits:
                source, samples = self._draw(fit)
                tested = source if self.method == "A" else samples.fit(fit.family, fit.design)
                usable = tested.converged & source.converged
                out.append(np.where(usable, samples.distance(tested.mixture), np.nan))
        return np.array(out)

    def log_ratios(self, pairs: Sequence[tuple[Fitted, Fitted]]) -> Array:
        out, last = [], None
        with np.errstate(all="ignore"):
            for null, alternative in pairs:
                if null is not last:
                    (source, samples), last = self._draw(null), null
                    under_null = np.where(source.converged, self._loglike(null, samples), np.nan)
                out.append(2 * (self._loglike(alternative, samples) - under_null))
        return np.array(out)

    def _loglike(self, fit: Fitted, samples: Samples) -> Array:
        if self.method == "A":
            fitted = self._source(fit)[1]
            return np.where(fitted.converged, samples.loglike(fitted.mixture), np.nan)
        fitted = samples.fit(fit.family, fit.design)
        return np.where(fitted.converged, fitted.llf, np.nan)
