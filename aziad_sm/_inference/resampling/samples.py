"""Batches of samples that can be resampled, simulated, fitted and compared with a fit.

``TableSamples`` holds frequency tables, for models without covariates. ``RowSamples`` holds
outcomes as (samples, rows), for regressions. They have the same methods, so the bootstrap need not
know which it has. The observed data are a batch of one sample.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._distributions.baselines import CountBaseline, Params
from ..._distributions.mixture import Mixture
from ..._estimation.integrators import Integrator, integrator_of
from ..._estimation.model.design import Design, repeated_rows
from ..._estimation.model.family import Family
from ..._estimation.model.outcome import Outcome
from ..._estimation.model.predictors import Predictors
from ..._estimation.regression.fit import RegressionFitter
from ..._estimation.tables.fit import TableFitter
from ..._estimation.tables.frequencies import Tables
from ..._numerics.types import Array, Ints, Mask
from .ks_distance import row_distance, table_distance

_ONE_MAXIMUM = 60  # with fewer non-zero values, a refit needs all its starts
_SMALL_SAMPLE = 1500  # a chunk holds as many of these as it may, however long their tail
_NO_MASS = 1e-11  # what the masses may leave of 1 by rounding
_REACH = 8192  # up to this count, summing the masses is quicker than the baseline's own draws


@dataclass(frozen=True)
class Fitted:
    """One model's fits to a batch, with a sample on the first axis of each array.

    ``design`` is the standardised design, or None for a fit to tables. ``x`` holds the parameters
    on that design, as (samples, parameters), where they are known.
    """

    family: Family
    design: Design | None
    mixture: Mixture
    llf: Array
    converged: Mask
    x: Array | None = None


class TableSamples:
    """Samples without covariates, as frequency tables.

    The frequencies of the counts up to ``head`` are simulated by one multinomial draw, and only
    larger counts one by one. ``rough`` loosens the tolerance of the fits, and lets those of
    simulated samples start from their ``source``.
    """

    def __init__(
        self,
        tables: Tables,
        head: int | None = None,
        rough: bool = False,
        source: Mixture | None = None,
    ) -> None:
        self.tables = tables
        warm = rough and tables.nonzeros.mean() >= _ONE_MAXIMUM
        self.fitter = TableFitter(tables, rough=rough, source=source if warm else None)
        self._fitted: dict[Family, Fitted] = {}
        self._measured: tuple[Mixture, Array] | None = None
        self.nobs = int(tables.nobs[0])
        widest = min(max(self.nobs // 4, 256), 2**16)
        self.head = head or int(min(2 * np.abs(tables.values).max() + 16, widest))

    def for_distances(self) -> TableSamples:
        """These samples and all drawn from them, fitted just closely enough for a cdf.

        With few distinct values a resample can tie with the data, which only exact fits show.
        """
        return TableSamples(self.tables, self.head, bool(self.tables.lengths[0] >= 10))

    def for_simulation(self, fitted: Fitted) -> tuple[TableSamples, Fitted]:
        return self, fitted

    def cells(self, fitted: Fitted) -> float:
        """About how many numbers one simulated sample takes."""
        if not fitted.family.baseline.discrete or self.nobs <= _SMALL_SAMPLE:
            return self.nobs
        beyond = np.nan_to_num(fitted.mixture.sf(np.array(float(self.head))), nan=1).max()
        return max(self.head + self.nobs * beyond, self.tables.values.shape[1])

    def resample(self, rng: np.random.Generator, size: int) -> TableSamples:
        values = np.append(self.tables.values[0], 0)
        counts = np.append(self.tables.counts[0], self.tables.zeros[0])
        order = np.argsort(values, kind="stable")
        drawn = rng.multinomial(self.nobs, counts[order] / self.nobs, size=size)
        return TableSamples(Tables.from_cells(values[order], drawn), self.head, self.fitter.rough)

    def simulate(self, mixture: Mixture, rng: np.random.Generator, size: int) -> TableSamples:
        baseline = mixture.baseline
        if not isinstance(baseline, CountBaseline):
            return TableSamples(Tables.from_rows(mixture.sample(rng, (size, self.nobs))), self.head)
        params = tuple(x[:, 0] for x in np.broadcast_arrays(*mixture.params))
        head = baseline.nonzero_head(self.head, *params)
        rest = 1 - head.sum(axis=1, keepdims=True)
        chances = np.hstack([head, np.where(rest > _NO_MASS, rest, 0)])
        nonzeros = rng.binomial(self.nobs, np.minimum(np.exp(mixture.log_nonzero[:, 0]), 1), size)
        counts = rng.multinomial(nonzeros, chances / chances.sum(axis=1, keepdims=True))
        beyond = counts[:, -1]
        used = np.flatnonzero(counts[:, :-1].any(axis=0))
        values = (used + 1).astype(float)
        counts = counts[:, used]
        if beyond.any():
            slots = np.arange(beyond.max()) < beyond[:, None]
            draws = np.full(slots.shape, np.inf)
            draws[slots] = _draw_above(baseline, params, self.head, rest[:, 0], beyond, rng)
            tail = Tables.from_sorted(np.sort(draws, axis=1), slots.astype(float))
            values = np.hstack([np.broadcast_to(values, counts.shape), tail.values])
            counts = np.hstack([counts, tail.counts])
        cells = Tables.from_cells(values, counts)
        return TableSamples(
            Tables(cells.values, cells.counts, self.nobs - 1.0 * nonzeros),
            self.head,
            self.fitter.rough,
            mixture,
        )

    def fit(self, family: Family, design: Design | None, start: Array | None = None) -> Fitted:
        if family not in self._fitted:
            fit = self.fitter.fit(family)
            self._fitted[family] = Fitted(family, None, fit.mixture(), fit.llf, fit.converged)
        return self._fitted[family]

    def local_loglike(self, family: Family, design: Design | None) -> Array:
        fitted = self.fit(family, None)
        return np.where(fitted.converged, fitted.llf, np.nan)

    def distance(self, mixture: Mixture) -> Array:
        # A zero-inflated model and its hurdle model are tested in turn, and mostly have the same
        # fit.
        if self._measured is None or not _same(self._measured[0], mixture):
            self._measured = mixture, table_distance(self.tables, mixture)
        return self._measured[1]

    def loglike(self, mixture: Mixture) -> Array:
        values, counts = self.tables.cells()
        return np.where(counts > 0, counts * mixture.log_pdf(values), 0).sum(axis=1)


def _draw_above(
    baseline: CountBaseline,
    params: Params,
    floor: int,
    rest: Array,
    sizes: Ints,
    rng: np.random.Generator,
) -> Array:
    """``sizes[i]`` counts above ``floor`` for each sample ``i``, in one flat array.

    ``rest`` is the chance of such a count among the non-zero ones. It and the parameters have an
    element for each sample, or one for all.
    """
    shared = len(rest) == 1
    owner = np.zeros(sizes.sum(), np.intp) if shared else np.repeat(np.arange(len(sizes)), sizes)
    draws = np.full(len(owner), np.inf)
    if shared and floor < _REACH:
        cumulative = baseline.nonzero_head(_REACH, *params)[0, floor:].cumsum()
        rest = rest - cumulative[-1]
        total = cumulative[-1] + (rest[0] if rest[0] > _NO_MASS else 0)
        draws = floor + 1.0 + np.searchsorted(cumulative, total * rng.random(len(owner)), "right")
        draws[draws > _REACH] = np.inf
        floor = _REACH
    if (far := np.isinf(draws)).any():
        chance = rest * baseline.nonzero(*params)
        draws[far] = baseline.sample_above(rng, floor, owner[far], *params, chance=chance)
    return draws


def _same(one: Mixture, other: Mixture) -> bool:
    return one.baseline == other.baseline and all(map(np.array_equal, one.arrays, other.arrays))


class RowSamples:
    """Samples row by row. ``index`` is (samples, rows): the design's row behind each outcome.

    It is None if the rows are the original ones.
    """

    def __init__(self, outcome: Outcome, index: Ints | None = None) -> None:
        self.outcome = outcome
        self.index = index
        self.y = outcome.values
        self.weights = outcome.weights
        self._fitters: dict[tuple[int, Integrator], RegressionFitter] = {}

    def _at_rows(self, index: Ints) -> Outcome:
        """The one sample's rows, unweighted, with a sample for each row of ``index``."""
        return replace(self.outcome, weights=None).map(lambda x: x[0, index])

    def for_distances(self) -> RowSamples:
        return self

    def for_simulation(self, fitted: Fitted) -> tuple[RowSamples, Fitted]:
        """Spell out frequency weights: each copy of a row needs a draw of its own."""
        if self.weights is None:
            return self, fitted
        index = repeated_rows(self.weights[0])
        mixture = fitted.mixture.at_rows(index)
        return RowSamples(self._at_rows(index[None]), index[None]), replace(fitted, mixture=mixture)

    def cells(self, fitted: Fitted) -> float:
        rows = self.y.shape[1] if self.weights is None else self.weights.sum()
        # Room for resampled designs, or for the nodes of an average over random effects.
        return rows * (40 if fitted.family.terms else 8)

    def resample(self, rng: np.random.Generator, size: int) -> RowSamples:
        drawn = rng.integers(self.y.shape[1], size=(size, self.y.shape[1]))
        return RowSamples(
            self._at_rows(drawn), drawn if self.index is None else self.index[0, drawn]
        )

    def simulate(self, mixture: Mixture, rng: np.random.Generator, size: int) -> RowSamples:
        return RowSamples(Outcome(mixture.sample(rng, (size, self.y.shape[1]))), self.index)

    @cached_property
    def _as_tables(self) -> TableSamples:
        return TableSamples(Tables.from_rows(self.y, self.weights))

    def fit(self, family: Family, design: Design | None, start: Array | None = None) -> Fitted:
        """Fit every sample.

        With ``start``, the parameters they were drawn from, fewer starts do.
        """
        if design is None:
            return self._as_tables.fit(family, None)
        fitter = self._fitter(family, design)
        fit = fitter.fit(family) if start is None else fitter.refit(family, start)
        mixture = integrator_of(family).mixture(Predictors(family, fitter.design), fit.x)
        return Fitted(family, design, mixture, fit.value, fit.converged, fit.x)

    def local_loglike(self, family: Family, design: Design | None) -> Array:
        """Each sample's log-likelihood at the fitter's ``local_fit``, or NaN if that failed."""
        if design is None:
            return self._as_tables.local_loglike(family, None)
        fit = self._fitter(family, design).local_fit(family)
        return np.where(fit.converged, fit.value, np.nan)

    def _fitter(self, family: Family, design: Design) -> RegressionFitter:
        integrator = integrator_of(family)
        if (key := (id(design), integrator)) not in self._fitters:
            self._fitters[key] = integrator.fitter(design.at_rows(self.index), self.outcome)
        return self._fitters[key]

    def distance(self, mixture: Mixture) -> Array:
        return row_distance(self.y, self.weights, mixture)

    def loglike(self, mixture: Mixture) -> Array:
        return mixture.log_pdf(self.y).sum(axis=1)


Samples = TableSamples | RowSamples
