"""The maxima of a count baseline, whole or zero-truncated, on a batch of frequency tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._distributions.baselines import CountBaseline, Jets, Params, Start
from .._numerics.jets import Jet, compose, constants, dense, values
from .._numerics.newton import Objective, Optimum, maximize
from .._numerics.types import Array, Ints, Mask, Selection
from .charts import Chart, finish_at_limits
from .table_objective import FORMS, LARGEST_TOTAL, ROUNDING, QuickObjective
from .tables import Tables

_TIE = 3e-7  # of two maxima this close, the one from the simpler start is kept
_FIRM = 0.01  # a slope toward a limit that rounding cannot explain
_CELLS = 12_000  # evaluated at once, so that the work stays in the processor's cache


@dataclass(frozen=True)
class Peaks:
    """Local maxima. ``owner`` is the table of each; a table has one or more, simplest first."""

    owner: Ints
    search: Array  # one row of search parameters for each
    value: Array
    converged: Mask
    iterations: Ints

    def take(self, rows: Selection) -> Peaks:
        return Peaks(*(part[rows] for part in vars(self).values()))

    def join(self, other: Peaks) -> Peaks:
        return Peaks(*map(np.concatenate, zip(vars(self).values(), vars(other).values())))

    def best(self) -> Peaks:
        """The highest for each table that has any, in the order of the tables."""
        highest = np.full(self.owner.max(initial=0) + 1, -np.inf)
        np.maximum.at(highest, self.owner, self.value)
        near = np.flatnonzero(self.value >= highest[self.owner] - _TIE)
        return self.take(near[np.unique(self.owner[near], return_index=True)[1]])

    def distinct(self) -> Peaks:
        order = np.lexsort((self.value, self.owner))
        repeat = (np.diff(self.owner[order]) == 0) & (np.diff(self.value[order]) < 1e-9)
        return self.take(np.setdiff1d(order, np.maximum(order[1:], order[:-1])[repeat]))


@dataclass(frozen=True)
class TableSearch:
    """One likelihood on one batch of tables."""

    tables: Tables
    baseline: CountBaseline
    truncated: bool
    trials: float | None
    maxiter: int

    def params(self, peaks: Peaks) -> Params:
        search = constants(peaks.search.T)
        return values(self._with_trials(self.baseline.from_search(float(self.truncated), *search)))

    def _with_trials(self, params: Jets) -> Jets:
        if self.trials is None:
            return params
        return (*params, Jet(np.full(len(params[0].value), self.trials)))

    def loglike(self, params: Jets, rows: Ints) -> Jet:
        """The log-likelihood of the tables at ``rows``, each at its own parameters."""
        columns = values(params)
        size = max(_CELLS // self.tables.values.shape[1], 1)
        derivatives = bool(params[0].first)
        blocks = [
            self._sum(
                rows[i : i + size], tuple(x[i : i + size, None] for x in columns), derivatives
            )
            for i in range(0, len(rows), size)
        ]
        total = compose(blocks[0] if len(blocks) == 1 else _concatenate(blocks), params)
        log_zero = self.baseline.log_zero(*params)
        if self.truncated:
            return total + log_zero.log_complement() * -self.tables.nonzeros[rows]
        return total + log_zero * self.tables.zeros[rows]

    def _sum(self, rows: Ints, at: Params, derivatives: bool) -> Jet:
        """The baseline's log-density summed over the non-zero observations of some tables."""
        total = Jet(0.0)
        for start in range(0, self.tables.lengths[rows].max(), _CELLS):
            cells = slice(start, min(start + _CELLS, self.tables.lengths[rows].max()))
            terms = self.baseline.partials(self.tables.values[rows, cells], at, derivatives)
            total += terms.map(partial(np.einsum, "bv,bv->b", self.tables.counts[rows, cells]))
        return total

    def objective(self, chart: Chart, owner: Ints) -> Objective:
        """The log-likelihood in a chart: the quick one for each table on which it is accurate."""

        def general(points: Array, problems: Ints) -> tuple[Array, Array, Array]:
            params = self._with_trials(chart.take(problems).params(points, True))
            total = self.loglike(params, owner[problems])
            return total.value, *dense(total, points.shape[1])

        large = self.tables.totals[owner] > LARGEST_TOTAL
        if self.baseline not in FORMS or large.all():
            return general
        quick = QuickObjective(self.tables, chart, owner, self.trials)

        def either(points: Array, problems: Ints) -> tuple[Array, Array, Array]:
            hard = large[problems]
            if hard.all():
                return general(points, problems)
            found = quick(points, problems)
            if hard.any():
                for part, exact in zip(found, general(points[hard], problems[hard])):
                    part[hard] = exact
            return found

        return either if large.any() else quick

    def peaks(self, simpler: Params = ()) -> Peaks:
        """Search from the baseline's own starts."""
        moments = self.tables.moments(self.truncated, self.trials)
        rows = np.arange(len(self.tables))
        exact = self.baseline.closed_form(moments, self.truncated)
        if exact is not None:
            value = self.loglike(constants(exact), rows).value
            return Peaks(rows, np.column_stack(exact), value, np.isfinite(value), 0 * rows)
        starts = self.baseline.starts(moments, self.tables.extent(self.truncated), simpler)
        if not self.baseline.bounded:
            return self.climb(np.tile(rows, len(starts)), _stack(starts))
        # The last start has the support end at the largest count. That is often a maximum of
        # its own, which the search would leave before the other parameters had settled.
        tight = self.climb(rows, _stack(starts[-1:]), pinned=True)
        released = np.vstack([_stack(starts[:-1]), tight.search])
        return self.climb(np.tile(rows, len(starts)), released).join(tight)

    def climb(self, owner: Ints, start: Array, pinned: bool = False) -> Peaks:
        """Search from given search parameters; ``pinned`` holds the baseline's whole number."""
        wanted = ~np.isnan(start[:, 0])
        owner, start = owner[wanted], start[wanted]
        chart = Chart(self.baseline, self.tables.extent(self.truncated).take(owner))
        x = chart.locate(tuple(start.T))
        lower, upper = chart.bounds()
        whole = self.baseline.whole
        if pinned:
            lower[:, whole] = upper[:, whole] = x[:, whole]

        objective = self.objective(chart, owner)

        def run(rows: Ints, begin: Array, low: Array, high: Array) -> Optimum:
            def of_rows(points: Array, active: Ints) -> tuple[Array, Array, Array]:
                return objective(points, rows[active])

            return maximize(of_rows, begin, low, high, self.maxiter, rounding=rounding[rows])

        rounding = ROUNDING * np.minimum(self.tables.totals[owner], LARGEST_TOTAL)
        repeats = _Repeats(owner, upper) if self.baseline.bounded and not pinned else None
        optimum = maximize(
            objective, x, lower, upper, self.maxiter, rounding=rounding, is_repeat=repeats
        )
        finish_at_limits(chart, optimum, lower, upper, run)
        search = values(chart.search(optimum.x))
        found = np.column_stack(search if pinned else self.baseline.orders(*search)[0])
        if pinned:
            found[:, whole] = start[:, whole]
        peaks = Peaks(owner, found, optimum.value, optimum.converged, optimum.iterations)
        return peaks.take(~repeats.found) if repeats else peaks

    def whole_peaks(self, real: Peaks) -> Peaks:
        """The maxima at the whole numbers on either side of each real-valued maximum."""
        whole, real = self.baseline.whole, real.distinct()
        extent = self.tables.extent(self.truncated).take(real.owner)
        kept, owners, starts = real.take(slice(0)), [], []
        for order in self.baseline.orders(*real.search.T):
            search = np.column_stack(order)
            number = search[:, whole].copy()
            # At a limit, rounding changes the distribution by less than rounding error.
            ready = (number == np.rint(number)) | extent.huge(number)
            search[:, whole] = np.rint(number)
            rounded = Peaks(real.owner, search, real.value, real.converged, real.iterations)
            kept = kept.join(rounded.take(ready))
            for side in (np.floor(number), np.ceil(number)):
                search[:, whole] = side
                owners.append(real.owner[~ready & (side >= 1)])
                starts.append(search[~ready & (side >= 1)])
        owner = np.concatenate(owners)
        return kept.join(self.climb(owner, np.vstack(starts), pinned=True)) if owner.size else kept


class _Repeats:
    """Spots the searches that are about to find the maximum of their table's first start again."""

    def __init__(self, owner: Ints, upper: Array) -> None:
        _, firsts, inverse = np.unique(owner, return_index=True, return_inverse=True)
        self._first, self._limit = firsts[inverse], upper[:, -1]
        self.found = np.zeros(len(owner), dtype=bool)

    def __call__(self, state: Optimum, rows: Ints, points: Array) -> Mask:
        # The far face of the last shape is the simpler family, which has one maximum.
        first = self._first[rows]
        on_face = np.minimum(points[:, -1], state.x[first, -1]) >= self._limit[rows]
        firm = state.converged[first] & (state.gradient[first, -1] > _FIRM)
        repeat = on_face & firm & ~state.converged[rows]
        self.found[rows[repeat]] = True
        return repeat


def _stack(starts: Sequence[Start]) -> Array:
    return np.vstack([np.column_stack(np.broadcast_arrays(*start)) for start in starts])


def _concatenate(jets: list[Jet]) -> Jet:
    return Jet(
        np.concatenate([jet.value for jet in jets]),
        {i: np.concatenate([jet.first[i] for jet in jets]) for i in jets[0].first},
        {key: np.concatenate([jet.second[key] for jet in jets]) for key in jets[0].second},
    )
