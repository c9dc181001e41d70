"""The null distributions of the KS and likelihood-ratio statistics, for many models at once.

Models that are tested together share their resamples and the searches that they have in common.
A statistic is NaN where a refit failed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._checks import choose, job_count, warn, whole_number
from ..._distributions.mixture import Mixture
from ..._estimation.model.parts import ZERO
from ..._estimation.tables.fit import TableFitter
from ..._fitting.record import Fit
from ..._numerics.types import Array
from .one_step_groups import stepper
from .one_step_ks import OneStepDistances
from .parallel import Seed, Workers, largest_chunk
from .samples import Fitted, RowSamples, Samples, TableSamples
from .sequential import schedule

METHODS = ("parametric", "A", "B")
KS_TIE = 1e-7  # differences this small come from stopping a search, not from the data
LR_TIE = 1e-5


@dataclass(frozen=True)
class Plan:
    """How to bootstrap. With ``stop_at``, a test ends once its verdict at that level is settled."""

    method: str
    n_resamples: int
    seed: Seed
    workers: Workers
    stop_at: float | None = None

    @classmethod
    def checked(
        cls,
        method: str,
        n_resamples: int,
        rng: Any,
        n_jobs: int,
        progress: bool | None,
        least: int = 1,
    ) -> Plan:
        return cls(
            choose("method", method, METHODS),
            whole_number("n_resamples", n_resamples, least),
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


def require_testable(what: str, *fits: Fit) -> None:
    """Tests that simulate or refit need true likelihoods, at their maxima."""
    for fit in fits:
        fit.require(what)
    warn_if_unconverged(fits)


def warn_if_unconverged(fits: Sequence[Fit]) -> None:
    for fit in fits:
        if not fit.estimates.converged:
            message = f"The {fit.family.name} fit did not converge, so this result is not reliable."
            warn(message, ConvergenceWarning)


def as_batches(fits: Sequence[Fit], same_designs: bool) -> tuple[Samples, list[Fitted]]:
    """The data that these fits share, as a table if all can do with one, and each as a batch.

    Fits with the ``same_designs`` get one object for it, so that their refits share searches.
    """
    designs = [fit.problem.solver_design for fit in fits]
    if same_designs:
        widest = sorted(filter(None, designs), key=lambda design: ZERO in design.parts)
        shared = {design.kind: design for design in widest}
        designs = [design and shared[design.kind] for design in designs]
    fitted = [
        Fitted(
            fit.family,
            design,
            fit.mixture(),
            np.array([fit.estimates.llf]),
            np.array([fit.estimates.converged]),
            fit.problem.point(fit.params)[None] if fit.layout.regression else None,
        )
        for fit, design in zip(fits, designs)
    ]
    rows = next((fit.problem.rows for fit, design in zip(fits, designs) if design), None)
    data = TableSamples(fits[0].problem.tables) if rows is None else RowSamples(rows.outcome)
    return data, fitted


@dataclass(frozen=True)
class MonteCarloResult:
    """One test. Its ``null`` distribution is NaN where a refit failed."""

    statistic: float
    null: Array
    pvalue: float

    @property
    def n_failed(self) -> int:
        return int(np.isnan(self.null).sum())


# Gives some tests, by their numbers, a row each of so many statistics from a seed.
Draw = Callable[[list[int], int, Seed], Array]
# Gives a p-value from a statistic and its first resamples, or NaN.
Shortcut = Callable[[float, Array], float]


def run_tests(
    statistics: Sequence[float],
    draw: Draw,
    tie: float,
    plan: Plan,
    shortcut: Shortcut | None = None,
) -> list[MonteCarloResult]:
    """Resample until each test is settled. Failed refits are left out of its p-value."""
    stops = (
        None
        if plan.stop_at is None or not plan.n_resamples
        else schedule(plan.n_resamples, plan.stop_at)
    )
    looks = stops.looks if stops else [plan.n_resamples]
    nulls, pvalues = [np.empty(0)] * len(statistics), np.full(len(statistics), np.nan)
    for look, size in enumerate(np.diff([0, *looks])):
        going = np.flatnonzero(np.isnan(pvalues) & ~np.isnan(statistics)).tolist()
        if not (going and size):
            break
        seed = plan.seed.child(f"look {look}") if len(looks) > 1 else plan.seed
        for i, more in zip(going, draw(going, int(size), seed)):
            nulls[i] = null = np.append(nulls[i], more)
            usable, exceeding = (
                np.count_nonzero(~np.isnan(null)),
                np.count_nonzero(null >= statistics[i] - tie),
            )
            if stops and len(looks) > 1:
                pvalues[i] = stops.pvalue(look, int(exceeding), int(usable))
            elif usable:
                pvalues[i] = (1 + exceeding) / (1 + usable)
            if shortcut and not look and np.isnan(pvalues[i]):
                pvalues[i] = shortcut(statistics[i], null)
    return [
        MonteCarloResult(float(x), null, float(p)) for x, null, p in zip(statistics, nulls, pvalues)
    ]


class Bootstrap:
    """Tests of fits to one data set. Its KS and likelihood-ratio tests draw the same samples."""

    def __init__(self, fits: Sequence[Fit], plan: Plan, same_designs: bool = False) -> None:
        for fit in fits if plan.method != "parametric" else ():
            fit.require("method='A' or 'B'")
        self.fits, self.plan = fits, plan
        self.data, self.fitted = as_batches(fits, same_designs)

    def _refit(
        self,
        work: Callable[..., Array],
        items: list[Any],
        nulls: list[int],
        size: int,
        seed: Seed,
        label: str,
    ) -> Array:
        with np.errstate(all="ignore"):
            largest = largest_chunk(max(self.data.cells(self.fitted[i]) for i in nulls))
        task = partial(_in_chunk, work, self.data, self.plan.method, items)
        return np.hstack(self.plan.workers.map_chunks(task, size, largest, seed, label))

    def ks(self, one_step: Sequence[bool]) -> list[MonteCarloResult]:
        """The KS test of each fit, of which some are spared their refits."""
        plan, stepped = self.plan, dict[int, OneStepDistances]()
        with np.errstate(all="ignore"):
            statistics = [self.data.distance(fit.mixture)[0] for fit in self.fitted]

        def by_one_step(i: int, size: int, seed: Seed) -> Array:
            if i not in stepped:
                with np.errstate(all="ignore"):
                    stepped[i] = OneStepDistances(stepper(self.fits[i]), plan.seed.child("pilot"))
            work, largest = stepped[i].distances, stepped[i].step.largest_chunk
            return np.hstack(plan.workers.map_chunks(work, size, largest, seed, "KS test"))

        def draw(going: list[int], size: int, seed: Seed) -> Array:
            rows = {i: by_one_step(i, size, seed) for i in going if one_step[i]}
            if rest := [i for i in going if not one_step[i]]:
                fits = [self.fitted[i] for i in rest]
                rows.update(
                    zip(rest, self._refit(_Chunk.distances, fits, rest, size, seed, "KS tests"))
                )
            return np.array([rows[i] for i in going])

        return run_tests(statistics, draw, KS_TIE, plan)

    def lr(
        self, pairs: Sequence[tuple[int, int]], shortcut: Shortcut | None = None
    ) -> list[MonteCarloResult]:
        """The likelihood-ratio test of each null against its rival, given by their numbers."""

        def draw(going: list[int], size: int, seed: Seed) -> Array:
            fits = [(self.fitted[pairs[i][0]], self.fitted[pairs[i][1]]) for i in going]
            nulls = [pairs[i][0] for i in going]
            return self._refit(_Chunk.log_ratios, fits, nulls, size, seed, "Likelihood ratios")

        llf = [fit.estimates.llf for fit in self.fits]
        return run_tests(
            [2 * (llf[b] - llf[a]) for a, b in pairs], draw, LR_TIE, self.plan, shortcut
        )


def _in_chunk(
    work: Callable[..., Array], data: Samples, method: str, items: list[Any], size: int, seed: Seed
) -> Array:
    return work(_Chunk(data, method, size, seed), items)


def _search_together(jobs: Sequence[tuple[Samples | None, Fitted]]) -> None:
    """On small batches of tables a search costs by its steps, so a baseline's are made as one."""
    TableFitter.prepare((x.fitter, fit.family) for x, fit in jobs if isinstance(x, TableSamples))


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

    def _prepare_sources(self, fits: Sequence[Fitted]) -> None:
        if self.method != "parametric":
            self._source(fits[0])
            _search_together([(self._resampled, fit) for fit in fits])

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
        out, self.data = [], self.data.for_distances()
        with np.errstate(all="ignore"):
            self._prepare_sources(fits)
            drawn = [self._draw(fit) for fit in fits]
            if self.method != "A":
                _search_together([(samples, fit) for (_, samples), fit in zip(drawn, fits)])
            for fit, (source, samples) in zip(fits, drawn):
                tested = source
                if self.method != "A":
                    tested = samples.fit(fit.family, fit.design, source.x)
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
