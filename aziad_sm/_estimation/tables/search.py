"""The local maxima of a count baseline, plain or zero-truncated, on a batch of frequency tables.

Where there is no closed form, Newton's method runs from the baseline's own starts, in the bounded
coordinates of ``transforms/shapes.py``. All starts of all tables form one batch. A parameter that
must be a whole number is first fitted as a real one, and then held at the whole numbers on either
side while the others are fitted again. Simulated tables can start from the parameters that they
were drawn from instead.

Starts are (starts, search parameters), and ``owner`` has the table of each. ``CountBaseline``
defines the search parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._distributions.baselines import CountBaseline, Extent, Moments, Params, Start
from ..._numerics.jets import constants, values
from ..._numerics.newton import (
    ROUGH_TOLERANCE,
    TOLERANCE,
    Objective,
    Optimum,
    Stopping,
    best_starts,
    maximize,
    merit,
)
from ..._numerics.types import Array, Ints, Mask, Selection
from ..transforms.shapes import ShapeCoordinates, finish_at_limits
from .fast_likelihood import FORMS, LARGEST_TOTAL, ROUNDING, FastObjective
from .frequencies import Tables
from .likelihood import TableLikelihood

_FIRM = 0.01  # a slope toward a limit that rounding cannot explain
_INSIDE = 3  # a warm start's shapes lie within this factor of the range that the sample can tell
_STEEP_END = 2.0  # with a larger beta, the mass falls too fast toward n for a maximum at n = max(y)
_FAR_END = 30  # rounding an n of this many times max(y) hardly moves the cdf


@dataclass(frozen=True)
class LocalMaxima:
    """Local maxima. ``owner`` is the table of each; a table has one or more, simplest first."""

    owner: Ints
    search: Array  # one row of search parameters for each
    value: Array
    converged: Mask
    iterations: Ints

    def take(self, rows: Selection) -> LocalMaxima:
        return LocalMaxima(*(part[rows] for part in vars(self).values()))

    def join(self, other: LocalMaxima) -> LocalMaxima:
        return LocalMaxima(*map(np.concatenate, zip(vars(self).values(), vars(other).values())))

    def of_tables(self, first: int, size: int) -> LocalMaxima:
        """Those of ``size`` tables from ``first`` on, which are numbered anew."""
        own = self.take((self.owner >= first) & (self.owner < first + size))
        return replace(own, owner=own.owner - first)

    def best(self) -> LocalMaxima:
        """The highest for each table that has any, in the order of the tables."""
        if (self.owner[1:] > self.owner[:-1]).all():
            return self
        return self.take(best_starts(merit(self.value, self.converged), self.owner))

    def distinct(self) -> LocalMaxima:
        order = np.lexsort((self.value, self.owner))
        repeat = (np.diff(self.owner[order]) == 0) & (np.diff(self.value[order]) < 1e-9)
        return self.take(np.setdiff1d(order, np.maximum(order[1:], order[:-1])[repeat]))


@dataclass(frozen=True)
class TableSearch:
    """One baseline on a batch of tables, of which those marked ``truncated`` lose their zeros."""

    tables: Tables
    baseline: CountBaseline
    truncated: Mask
    trials: float | None
    maxiter: int
    rough: bool = False  # near enough to a maximum for its cdf, and short of any limit

    @cached_property
    def _likelihoods(self) -> list[TableLikelihood]:
        flags = sorted(set(self.truncated.tolist()))
        return [TableLikelihood(self.tables, self.baseline, flag, self.trials) for flag in flags]

    @cached_property
    def _moments(self) -> list[Moments]:
        return [self.tables.moments(x.truncated, self.trials) for x in self._likelihoods]

    @cached_property
    def _extent(self) -> Extent:
        """Each table's scales for the bounded coordinates, which do not need ``lowest_count``."""
        whole, cut = self.tables.extent(False), self.tables.extent(True)
        return replace(
            whole, small=np.where(self.truncated, cut.small, whole.small), lowest_count=np.nan
        )

    @property
    def _largest_total(self) -> float:
        """The largest sum of counts for the fast formulas. A rough search bears more rounding."""
        return LARGEST_TOTAL * (10 if self.rough else 1)

    def _objective(self, coordinates: ShapeCoordinates, owner: Ints) -> Objective:
        """The log-likelihood in these coordinates, by the fast formulas where they are accurate."""
        truncated = self.truncated[owner]
        hard = (self.tables.totals[owner] > self._largest_total) | (self.baseline not in FORMS)
        objectives: list[tuple[Mask, Objective]] = []
        if not hard.all():
            objectives.append(
                (~hard, FastObjective(self.tables, coordinates, owner, truncated, self.trials))
            )
        for likelihood in self._likelihoods:
            if (own := hard & (truncated == likelihood.truncated)).any():
                objectives.append((own, _renumbered(likelihood.in_coordinates, owner)))

        def joined(points: Array, problems: Ints) -> tuple[Array, Array, Array]:
            size, k = points.shape
            out = np.empty(size), np.empty((size, k)), np.empty((size, k, k))
            for own, objective in objectives:
                if (rows := own[problems]).any():
                    for part, found in zip(out, objective(points[rows], problems[rows])):
                        part[rows] = found
            return out

        return objectives[0][1] if len(objectives) == 1 else joined

    def _own_starts(self, simpler: Params) -> Array:
        """The baseline's starts, by start, table and parameter."""
        options = [
            _stack(self.baseline.starts(moments, self.tables.extent(x.truncated), simpler))
            for x, moments in zip(self._likelihoods, self._moments)
        ]
        return np.where(self.truncated[:, None], options[-1], options[0])

    def local_maxima(self, simpler: Params = ()) -> LocalMaxima:
        """Search from the baseline's own starts."""
        rows = np.arange(len(self.tables))
        for likelihood, moments in zip(self._likelihoods, self._moments):
            exact = self.baseline.closed_form(moments, likelihood.truncated)
            if exact is not None:
                assert len(self._likelihoods) == 1
                value = likelihood.loglike(
                    constants(likelihood.params(np.column_stack(exact))), rows
                ).value
                return LocalMaxima(
                    rows, np.column_stack(exact), value, np.isfinite(value), 0 * rows
                )
        starts = self._own_starts(simpler)
        if not self.baseline.bounded:
            return self.maximize_from(np.tile(rows, len(starts)), np.vstack([*starts]))
        # The last start has the support end at the largest count. That is often a maximum of
        # its own, which the search would leave before the other parameters had settled.
        tight = self.maximize_from(rows, starts[-1], pinned=True)
        released = np.vstack([*starts[:-1], tight.search])
        return self.maximize_from(np.tile(rows, len(starts)), released).join(tight)

    def maxima_near(self, source: Params) -> LocalMaxima:
        """Search from the canonical parameters that each table was drawn from."""
        rows, extent = np.arange(len(self.tables)), self._extent
        cut, whole = (np.column_stack(self.baseline.to_search(x, *source)) for x in (1.0, 0.0))
        start = np.where(self.truncated[:, None], cut, whole)
        # On a bound the curvature is mostly rounding, so a start just inside takes fewer steps.
        start[:, 1:] = start[:, 1:].clip(
            extent.small[:, None] / _INSIDE, extent.large[:, None] * _INSIDE
        )
        if not self.baseline.bounded:
            return self.maximize_from(rows, start)
        start[:, -1] = np.maximum(start[:, -1], extent.largest + 1)
        # The source replaces the start at the limit. The others can lead to maxima of their own.
        _, between, tight = self._own_starts((start[:, 0], start[:, 1]))
        level, alpha, n = tight.T
        tight[n * (alpha + self.truncated) > _STEEP_END * level] = np.nan
        pinned = np.repeat([False, False, True], len(rows))
        return self.maximize_from(np.tile(rows, 3), np.vstack([start, between, tight]), pinned)

    def maximize_from(self, owner: Ints, start: Array, pinned: Mask | bool = False) -> LocalMaxima:
        """Search from given search parameters; a ``pinned`` start holds the whole number."""
        wanted = ~np.isnan(start[:, 0])
        owner, start, held = (
            owner[wanted],
            start[wanted],
            np.broadcast_to(pinned, len(owner))[wanted],
        )
        coordinates = ShapeCoordinates(self.baseline, self._extent.take(owner))
        x = coordinates.locate(tuple(start.T))
        lower, upper = coordinates.bounds()
        whole = self.baseline.whole
        if held.any():
            lower[held, whole] = upper[held, whole] = x[held, whole]
        objective = self._objective(coordinates, owner)

        def run(rows: Ints, begin: Array, low: Array, high: Array) -> Optimum:
            of_rows = _renumbered(objective, rows)
            return maximize(of_rows, begin, low, high, exact.take(rows))

        rounding = ROUNDING * np.minimum(self.tables.totals[owner], self._largest_total)
        exact = Stopping(self.maxiter, slack=rounding)
        repeats = _Repeats(owner, upper) if self.baseline.bounded and not held.any() else None
        tolerance = ROUGH_TOLERANCE if self.rough else TOLERANCE
        stopping = replace(exact, tolerance=tolerance, is_duplicate=repeats)
        optimum = maximize(objective, x, lower, upper, stopping)
        if not self.rough:
            finish_at_limits(coordinates, optimum, lower, upper, run)
        search = values(coordinates.search(optimum.x))
        found = np.column_stack(search if held.any() else self.baseline.orders(*search)[0])
        if held.any():
            found[held, whole] = start[held, whole]
        local_maxima = LocalMaxima(
            owner, found, optimum.value, optimum.converged, optimum.iterations
        )
        return local_maxima.take(~repeats.found) if repeats else local_maxima

    def integer_maxima(self, real: LocalMaxima) -> LocalMaxima:
        """The maxima at the whole numbers on either side of each real-valued maximum."""
        whole, real = self.baseline.whole, real.distinct()
        extent = self._extent.take(real.owner)
        kept, owners, starts = real.take(slice(0)), [], []
        for order in self.baseline.orders(*real.search.T):
            search = np.column_stack(order)
            number = search[:, whole].copy()
            # At a limit, rounding changes the distribution by less than rounding error.
            ready = (number == np.rint(number)) | extent.huge(number)
            if self.rough and self.baseline.bounded:
                ready |= number > _FAR_END * extent.large
            search[:, whole] = np.rint(number)
            rounded = LocalMaxima(real.owner, search, real.value, real.converged, real.iterations)
            kept = kept.join(rounded.take(ready))
            for side in (np.floor(number), np.ceil(number)):
                search[:, whole] = side
                owners.append(real.owner[~ready & (side >= 1)])
                starts.append(search[~ready & (side >= 1)])
        owner = np.concatenate(owners)
        return (
            kept.join(self.maximize_from(owner, np.vstack(starts), pinned=True))
            if owner.size
            else kept
        )


class _Repeats:
    """Spots the searches that are about to find the maximum of their table's first start again."""

    def __init__(self, owner: Ints, upper: Array) -> None:
        _, firsts, inverse = np.unique(owner, return_index=True, return_inverse=True)
        self._first, self._limit = firsts[inverse], upper[:, -1]
        self.found = np.zeros(len(owner), dtype=bool)

    def __call__(self, state: Optimum, rows: Ints, points: Array) -> Mask:
        # At the last shape's upper bound the model is the simpler family, which has one maximum.
        first = self._first[rows]
        at_bound = np.minimum(points[:, -1], state.x[first, -1]) >= self._limit[rows]
        firm = state.converged[first] & (state.gradient[first, -1] > _FIRM)
        repeat = at_bound & firm
        self.found[rows[repeat]] = True
        return repeat


def _renumbered(objective: Objective, numbers: Ints) -> Objective:
    return lambda points, problems: objective(points, numbers[problems])


def _stack(starts: Sequence[Start]) -> Array:
    """By start, table and parameter."""
    return np.array([np.column_stack(np.broadcast_arrays(*start)) for start in starts])
