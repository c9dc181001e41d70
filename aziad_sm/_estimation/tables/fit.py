"""Maximum likelihood without covariates, for a batch of frequency tables.

A hurdle's ``phi`` is the share of zeros, and its baseline is the zero-truncated fit to the other
values. A zero-inflated model follows the two cases of Dousti Mousavi, Aldirawi and Yang (2023). If
the truncated fit predicts no more zeros than were seen, the maximum is the hurdle's distribution,
with ``phi`` for the surplus. Otherwise it is the plain fit with ``phi = 0``, unless another local
maximum of the truncated likelihood leaves a surplus and is higher.

Count baselines are searched by ``search.py``, and continuous ones have their own ``estimate``. Each
array of a ``TableFit`` has an element for each table.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from ..._distributions.baselines import ContinuousBaseline, CountBaseline, Params
from ..._distributions.mixture import Mixture
from ..._distributions.zeros import PLAIN
from ..._numerics.jets import constants
from ..._numerics.newton import (
    MAXITER,
)
from ..._numerics.types import Array, Ints, Mask
from ..model.design import of_samples
from ..model.family import Family
from .fast_likelihood import FORMS
from .frequencies import Tables
from .likelihood import TableLikelihood
from .search import LocalMaxima, TableSearch

_FEW_CELLS = 500
_Column = TypeVar("_Column", bound=np.ndarray)


@dataclass(frozen=True)
class TableFit:
    """One family's estimates for each table. Where no maximum exists, ``llf`` is NaN.

    ``nonzero`` and the canonical ``params`` fix the distribution under any treatment of zeros.
    """

    family: Family
    phi: Array
    nonzero: Array
    params: Params
    llf: Array
    converged: Mask
    iterations: Ints

    def mixture(self) -> Mixture:
        """The fitted distributions, as a column."""
        nonzero = self.nonzero[:, None]
        params = tuple(x[:, None] for x in self.params)
        with np.errstate(divide="ignore"):
            return Mixture(self.family.baseline, np.log1p(-nonzero), np.log(nonzero), params)

    def public(self) -> Array:
        """The natural parameters, one row per table. With only zeros the baseline's are NaN."""
        family = self.family
        natural = np.column_stack(family.baseline.to_natural(*self.params))
        natural = natural[:, : len(family.baseline.natural)]
        if not family.zeros.has_part:
            return natural
        return np.column_stack([self.phi, np.where(self.phi[:, None] == 1, np.nan, natural)])


class _Goal(NamedTuple):
    """What a search depends on, besides its tables and their truncation."""

    baseline: CountBaseline
    integer: bool
    trials: float | None

    @classmethod
    def of(cls, family: Family) -> _Goal:
        assert isinstance(family.baseline, CountBaseline)
        return cls(family.baseline, family.integer, family.trials)


class TableFitter:
    """Fits any family to one batch of tables, sharing the searches that families have in common.

    ``source`` is the distribution that the tables were drawn from, as a column. With it, the search
    for its own baseline starts there, and from the usual starts only if that fails.
    """

    def __init__(
        self,
        tables: Tables,
        maxiter: int = MAXITER,
        rough: bool = False,
        source: Mixture | None = None,
    ) -> None:
        self.tables, self.maxiter, self.rough, self.source = tables, maxiter, rough, source
        self.found: dict[tuple[_Goal, bool], LocalMaxima] = {}

    def _subset(self, rows: Ints) -> TableFitter:
        source = self.source and self.source.map(lambda x: of_samples(x, rows))
        return TableFitter(self.tables.take(rows), self.maxiter, self.rough, source)

    def warm_start(self, baseline: CountBaseline) -> Array | None:
        """The source's canonical parameters, as (parameters, tables), if it has this baseline."""
        if self.source is None or self.source.baseline != baseline or baseline not in FORMS:
            return None
        return np.hstack(np.broadcast_arrays(*self.source.params)).T + np.zeros(len(self.tables))

    def fit(self, family: Family) -> TableFit:
        with np.errstate(all="ignore"):
            if isinstance(family.baseline, ContinuousBaseline):
                return self._continuous(family, family.baseline)
            if family.zeros.truncates:
                return self._hurdle(family, self._local_maxima(family, True).best())
            if family.zeros.has_part:
                return self._inflated(family)
            return self._plain(family, self._local_maxima(family, False).best())

    def local_maxima(self, family: Family) -> tuple[Array, Array]:
        """For a single table: the parameters of every local maximum, with its value."""
        fits = [self.fit(family)]
        with np.errstate(all="ignore"):
            if family.baseline.discrete and family.zeros != PLAIN:
                hurdle = self._hurdle(family, self._local_maxima(family, True))
                fits.append(hurdle if family.truncated else self._as_inflated(hurdle))
            if not (family.truncated or isinstance(family.baseline, ContinuousBaseline)):
                fits.append(self._plain(family, self._local_maxima(family, False)))
            allowed = np.hstack([fit.phi for fit in fits]) >= 0
            params = np.vstack([fit.public() for fit in fits])
        return params[allowed], np.hstack([fit.llf for fit in fits])[allowed]

    def _likelihood(self, family: Family, truncated: bool) -> TableLikelihood:
        return TableLikelihood(self.tables, _Goal.of(family).baseline, truncated, family.trials)

    def _local_maxima(self, family: Family, truncated: bool) -> LocalMaxima:
        return self._together(_Goal.of(family), [(self, truncated)])[0]

    @classmethod
    def prepare(cls, jobs: Iterable[tuple[TableFitter, Family]]) -> None:
        """Run the searches for these fits as one batch for each baseline, and keep their peaks.

        The fits are the same as without. On small batches, a search costs by its steps alone.
        """
        groups: dict[tuple[_Goal, int], list[tuple[TableFitter, bool]]] = {}
        for fitter, family in jobs:
            if family.baseline in FORMS:
                group = groups.setdefault((_Goal.of(family), fitter.maxiter), [])
                group.append((fitter, family.zeros != PLAIN))
                inflated = family.zeros.has_part and not family.zeros.truncates
                if inflated and fitter.source and fitter.source.log_weight.min() > -1e-9:
                    # Without inflation in the source, about half of the tables need the plain fit.
                    group.append((fitter, False))
        with np.errstate(all="ignore"):
            for (goal, _), group in groups.items():
                cls._together(goal, group)

    @classmethod
    def _together(
        cls, goal: _Goal, wanted: list[tuple[TableFitter, bool]], stacked: Tables | None = None
    ) -> list[LocalMaxima]:
        """The peaks of each fitter's tables, truncated or not. Missing ones are found at once.

        ``stacked`` has all the wanted tables as one batch, if the caller has made it.
        """
        new = [(x, cut) for x, cut in dict.fromkeys(wanted) if (goal, cut) not in x.found]
        if new:
            sizes = [len(fitter.tables) for fitter, _ in new]
            firsts = np.cumsum([0, *sizes]).tolist()
            tables = stacked
            if tables is None or len(new) < len(wanted):
                tables = Tables.stacked([fitter.tables for fitter, _ in new])
            truncated = np.repeat([cut for _, cut in new], sizes)
            first = new[0][0]
            search = TableSearch(
                tables, goal.baseline, truncated, goal.trials, first.maxiter, first.rough
            )

            def earlier(goal: _Goal) -> LocalMaxima:
                parts = zip(cls._together(goal, new, tables), firsts)
                return reduce(LocalMaxima.join, (replace(x, owner=x.owner + at) for x, at in parts))

            warm = [x for fitter, _ in new if (x := fitter.warm_start(goal.baseline)) is not None]
            if goal.integer:
                found = search.integer_maxima(earlier(goal._replace(integer=False)))
            elif len(warm) == len(new):
                found = cls._mended(search, search.maxima_near(tuple(np.hstack(warm))))
            elif (simpler := goal.baseline.simpler) is None:
                found = search.local_maxima()
            else:
                found = search.local_maxima(
                    tuple(earlier(_Goal(simpler, False, None)).best().search.T)
                )
            for (fitter, cut), at, size in zip(new, firsts, sizes):
                fitter.found[goal, cut] = found.of_tables(at, size)
        return [fitter.found[goal, cut] for fitter, cut in wanted]

    @classmethod
    def _mended(cls, search: TableSearch, found: LocalMaxima) -> LocalMaxima:
        """``found``, but with the usual starts' maxima for each table where a search failed."""
        if found.converged.all():
            return found
        goal, failed = _Goal(search.baseline, False, search.trials), found.owner[~found.converged]
        found = found.take(~np.isin(found.owner, failed))
        for cut in np.unique(search.truncated[failed]).tolist():
            rows = np.unique(failed[search.truncated[failed] == cut])
            fitter = cls(search.tables.take(rows), search.maxiter, search.rough)
            (more,) = cls._together(goal, [(fitter, cut)])
            found = found.join(replace(more, owner=rows[more.owner]))
        return found

    def _zeros_llf(self) -> Array:
        """The log-likelihood of the split into zeros and non-zeros, at its maximum."""
        zeros = self.tables.zeros
        nonzeros = self.tables.nonzeros
        nobs = self.tables.nobs
        return special.xlogy(zeros, zeros / nobs) + special.xlogy(nonzeros, nonzeros / nobs)

    def _plain(self, family: Family, best: LocalMaxima) -> TableFit:
        likelihood = self._likelihood(family, False)
        params = likelihood.params(best.search)
        nonzero = likelihood.baseline.nonzero(*params)
        phi = np.zeros(len(nonzero))
        return TableFit(family, phi, nonzero, params, best.value, best.converged, best.iterations)

    def _hurdle(self, family: Family, best: LocalMaxima) -> TableFit:
        tables = self.tables.take(best.owner)
        params = self._likelihood(family, True).params(best.search)
        llf = best.value + self._zeros_llf()[best.owner]
        phi = tables.zeros / tables.nobs
        nonzero = tables.nonzeros / tables.nobs
        return TableFit(family, phi, nonzero, params, llf, best.converged, best.iterations)

    def _inflated(self, family: Family) -> TableFit:
        """Case 1: a truncated maximum that leaves zeros over. Case 2: the plain fit."""
        goal = _Goal.of(family)
        if (
            goal.baseline in FORMS
            and len(self.tables) == 1
            and self.tables.lengths[0] <= _FEW_CELLS
        ):
            # The plain search costs next to nothing beside the other, and is often needed.
            self._together(goal, [(self, True), (self, False)])
        local_maxima = self._local_maxima(family, True)
        first = self._hurdle(family, local_maxima.best())
        fit = self._as_inflated(first)
        rows = np.flatnonzero(fit.phi < 0)
        if not rows.size:
            return fit

        if (goal, False) in self.found:
            plain = self._plain(family, self.found[goal, False].best().take(rows))
        else:
            plain = self._subset(rows).fit(replace(family, zeros=PLAIN))
        fit = _overwrite(fit, rows, plain)

        # A lower truncated maximum may leave zeros over and still beat the plain fit. One surely
        # does where the plain fit itself predicts too few zeros.
        short = plain.nonzero > first.nonzero[rows] * (1 + 1e-9)
        if short.any() and len(goal.baseline.natural) > 1:
            truncated = np.ones(len(self.tables), dtype=bool)
            search = TableSearch(self.tables, goal.baseline, truncated, goal.trials, self.maxiter)
            start = np.column_stack(goal.baseline.to_search(1.0, *plain.params))
            local_maxima = local_maxima.join(
                search.maximize_from(rows[short], start[short], pinned=family.integer)
            )
        if len(local_maxima.owner) == len(self.tables):
            return fit
        local_maxima = local_maxima.take(np.isin(local_maxima.owner, rows))
        others = self._as_inflated(self._hurdle(family, local_maxima))
        better = local_maxima.take(
            (others.phi >= 0) & (others.llf > fit.llf[local_maxima.owner] + 1e-7)
        ).best()
        if not better.owner.size:
            return fit
        return _overwrite(fit, better.owner, self._as_inflated(self._hurdle(family, better)))

    @staticmethod
    def _as_inflated(hurdle: TableFit) -> TableFit:
        baseline = hurdle.family.baseline
        assert isinstance(baseline, CountBaseline)
        return replace(hurdle, phi=1 - hurdle.nonzero / baseline.nonzero(*hurdle.params))

    def _continuous(self, family: Family, baseline: ContinuousBaseline) -> TableFit:
        tables, two_part = self.tables, family.zeros.has_part
        y, counts = (tables.values, tables.counts) if two_part else tables.cells()
        size = counts.sum(axis=1)
        params = baseline.estimate(y, counts / np.maximum(size, 1)[:, None])
        # With only zeros any parameters will do; with one value a spread has no maximum.
        params = tuple(np.where(size > 0, column, 1.0) for column in params)
        degenerate = (size > 0) & (np.ptp(y, axis=1) == 0) & (len(params) > 1)
        terms = baseline.log_density(y, constants(column[:, None] for column in params)).value
        llf = np.where(counts > 0, terms * counts, 0).sum(axis=1) + two_part * self._zeros_llf()
        llf[degenerate | ~np.isfinite(llf)] = np.nan
        params = tuple(np.where(np.isnan(llf), 1.0, column) for column in params)
        phi = two_part * tables.zeros / tables.nobs
        iterations = np.zeros(len(llf), dtype=int)
        return TableFit(family, phi, 1 - phi, params, llf, np.isfinite(llf), iterations)


def _overwrite(fit: TableFit, rows: Ints, other: TableFit) -> TableFit:
    def merged(old: _Column, new: _Column) -> _Column:
        out = old.copy()
        out[rows] = new
        return out

    fields = ("phi", "nonzero", "llf", "converged", "iterations")
    columns = {name: merged(getattr(fit, name), getattr(other, name)) for name in fields}
    return TableFit(fit.family, params=tuple(map(merged, fit.params, other.params)), **columns)
