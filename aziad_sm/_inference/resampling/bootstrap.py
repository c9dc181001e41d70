"""Monte Carlo tests, and the bootstrap of the KS and likelihood-ratio statistics.

``run_tests`` turns any statistic that can be simulated into a p-value, as a ``Plan`` directs.
``Bootstrap`` simulates the two statistics by one of three methods:

- "parametric": simulate from the fit to the data, and refit each simulated sample.
- "A": fit a resample of the data, simulate from that fit, and evaluate it there without a refit.
- "B": as "A", but refit the simulated sample.

Models that are tested together share their resamples and the searches that they have in common.
Simulated statistics have the shape (tests, resamples), with NaN where a refit failed.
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
        """A plan from the user's options. ``least`` is the fewest resamples that are allowed."""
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
    """The fits' common data as a batch of one sample, and each fit in the form of a refit.

    The data are a frequency table unless some fit needs its rows. With ``same_designs`` the fits
    share one design object, by whose identity ``RowSamples`` reuses searches between them.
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


# draw(tests, size, seed) simulates statistics for the tests at these positions, as (tests, size).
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
    """Simulate the null distribution of each statistic, and count how often it is reached.

    The p-value is (1 + exceedances) / (1 + resamples), or that of ``sequential.py`` if the plan may
    stop early. A simulated value within ``tie`` of the statistic counts as an exceedance. Failed
    refits are left out. ``shortcut`` may end a test after its first resamples.
    """
    rule = (
        None
        if plan.stop_at is None or not plan.n_resamples
        else schedule(plan.n_resamples, plan.stop_at)
    )
    looks = rule.looks if rule else [plan.n_resamples]
    nulls = [np.empty(0)] * len(statistics)
    pvalues = np.full(len(statistics), np.nan)
    for look, size in enumerate(np.diff([0, *looks])):
        undecided = np.flatnonzero(np.isnan(pvalues) & ~np.isnan(statistics)).tolist()
        if not (undecided and size):
            break
        seed = plan.seed.child(f"look {look}") if len(looks) > 1 else plan.seed
        for i, more in zip(undecided, draw(undecided, int(size), seed)):
            nulls[i] = null = np.append(nulls[i], more)
            usable = np.count_nonzero(~np.isnan(null))
            exceeding = np.count_nonzero(null >= statistics[i] - tie)
            if rule and len(looks) > 1:
                pvalues[i] = rule.pvalue(look, int(exceeding), int(usable))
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
        self.fits = fits
        self.plan = plan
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
        """Run a method of ``_Chunk`` on ``size`` resamples, in chunks that fit in memory.

        ``items`` are its fits or pairs of fits, and ``nulls`` the positions of the fits to simulate
        from. The result is (items, size).
        """
        with np.errstate(all="ignore"):
            largest = largest_chunk(max(self.data.cells(self.fitted[i]) for i in nulls))
        task = partial(_in_chunk, work, self.data, self.plan.method, items)
        return np.hstack(self.plan.workers.map_chunks(task, size, largest, seed, label))

    def ks(self, one_step: Sequence[bool]) -> list[MonteCarloResult]:
        """The KS test of each fit. Where ``one_step`` is true, ``one_step.py`` replaces refits."""
        plan = self.plan
        stepped = dict[int, OneStepDistances]()
        with np.errstate(all="ignore"):
            statistics = [self.data.distance(fit.mixture)[0] for fit in self.fitted]

        def by_one_step(i: int, size: int, seed: Seed) -> Array:
            if i not in stepped:
                with np.errstate(all="ignore"):
                    stepped[i] = OneStepDistances(
                        stepper(self.fits[i]),
                        plan.seed.child("pilot"),
                        plan.n_resamples,
                        plan.stop_at is not None,
                    )
            work = stepped[i].distances
            largest = stepped[i].step.largest_chunk
            return np.hstack(plan.workers.map_chunks(work, size, largest, seed, "KS test"))

        def draw(undecided: list[int], size: int, seed: Seed) -> Array:
            rows = {i: by_one_step(i, size, seed) for i in undecided if one_step[i]}
            if rest := [i for i in undecided if not one_step[i]]:
                fits = [self.fitted[i] for i in rest]
                rows.update(
                    zip(rest, self._refit(_Chunk.distances, fits, rest, size, seed, "KS tests"))
                )
            return np.array([rows[i] for i in undecided])

        return run_tests(statistics, draw, KS_TIE, plan)

    def lr(
        self,
        pairs: Sequence[tuple[int, int]],
        shortcut: Shortcut | None = None,
        local: bool = False,
    ) -> list[MonteCarloResult]:
        """The likelihood-ratio test of each (null, alternative) pair of positions in ``fits``.

        With ``local`` the ratio is that of quick local fits, to the data and the resamples alike.
        That keeps the test's level, and spares each resample the search for a higher peak.
        """
        local = local and self.plan.method != "A"

        def draw(undecided: list[int], size: int, seed: Seed) -> Array:
            fits = [(self.fitted[pairs[i][0]], self.fitted[pairs[i][1]]) for i in undecided]
            nulls = [pairs[i][0] for i in undecided]
            work = partial(_Chunk.log_ratios, local=local)
            return self._refit(work, fits, nulls, size, seed, "Likelihood ratios")

        def observed(i: int) -> float:
            if not local:
                return self.fits[i].estimates.llf
            return self.data.local_loglike(self.fitted[i].family, self.fitted[i].design)[0]

        statistics = [2 * (observed(b) - observed(a)) for a, b in pairs]
        return run_tests(statistics, draw, LR_TIE, self.plan, shortcut)


def _in_chunk(
    work: Callable[..., Array], data: Samples, method: str, items: list[Any], size: int, seed: Seed
) -> Array:
    return work(_Chunk(data, method, size, seed), items)


def _search_together(jobs: Sequence[tuple[Samples | None, Fitted]]) -> None:
    """Fit the tables of all models with one baseline in a single batch.

    On small batches the time goes by the number of Newton steps, and hardly by the number of
    tables.
    """
    TableFitter.prepare((x.fitter, fit.family) for x, fit in jobs if isinstance(x, TableSamples))


class _Chunk:
    """One worker's share of the resamples, simulated under each null model in turn."""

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
        """The fit that was simulated from, and the simulated samples."""
        origin, source = self._source(fit)
        mixture = source.mixture
        # A baseline's plain, zero-inflated and hurdle models share a random stream, so that those
        # with the same fitted distribution can share their samples too.
        self._drawn = [pair for pair in self._drawn if pair[0].baseline == mixture.baseline]
        for earlier, samples in self._drawn:
            if all(map(np.array_equal, earlier.arrays, mixture.arrays)):
                return source, samples
        rng = self.seed.child(mixture.baseline.name).generator()
        self._drawn.append((mixture, origin.simulate(mixture, rng, self.size)))
        return source, self._drawn[-1][1]

    def distances(self, fits: Sequence[Fitted]) -> Array:
        """KS distances, as (fits, resamples)."""
        out = []
        self.data = self.data.for_distances()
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

    def log_ratios(self, pairs: Sequence[tuple[Fitted, Fitted]], local: bool) -> Array:
        """Twice the log-likelihood ratios, as (pairs, resamples). Pairs come grouped by null."""
        out = []
        last = None
        with np.errstate(all="ignore"):
            for null, alternative in pairs:
                if null is not last:
                    (source, samples) = self._draw(null)
                    last = null
                    under_null = np.where(
                        source.converged, self._loglike(null, samples, local), np.nan
                    )
                out.append(2 * (self._loglike(alternative, samples, local) - under_null))
        return np.array(out)

    def _loglike(self, fit: Fitted, samples: Samples, local: bool) -> Array:
        if local:
            return samples.local_loglike(fit.family, fit.design)
        if self.method == "A":
            fitted = self._source(fit)[1]
            return np.where(fitted.converged, samples.loglike(fitted.mixture), np.nan)
        fitted = samples.fit(fit.family, fit.design)
        return np.where(fitted.converged, fitted.llf, np.nan)
