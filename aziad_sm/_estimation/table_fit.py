"""Fits without covariates, by the paper's two-case rule, for a batch of tables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import special

from .._distributions.baselines import ContinuousBaseline, CountBaseline, Params
from .._distributions.mixture import Mixture
from .._numerics.jets import constants
from .._numerics.newton import MAXITER
from .._numerics.types import Array, Ints, Mask
from .family import Family
from .table_search import Peaks, TableSearch
from .tables import Tables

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


class TableFitter:
    """Fits any family to one batch of tables, sharing the searches that families have in common."""

    def __init__(self, tables: Tables, maxiter: int = MAXITER) -> None:
        self.tables, self.maxiter = tables, maxiter
        self._found: dict[tuple[CountBaseline, bool, bool, float | None], Peaks] = {}

    def fit(self, family: Family) -> TableFit:
        with np.errstate(all="ignore"):
            if isinstance(family.baseline, ContinuousBaseline):
                return self._continuous(family, family.baseline)
            if family.zeros.truncates:
                return self._hurdle(family, self._peaks(family, True).best())
            if family.zeros.has_part:
                return self._inflated(family)
            return self._plain(family, self._peaks(family, False).best())

    def peaks(self, family: Family) -> tuple[Array, Array]:
        """For a single table: the parameters of every local maximum, with its value."""
        fits = [self.fit(family)]
        with np.errstate(all="ignore"):
            if family.baseline.discrete and family.zeros.has_part:
                hurdle = self._hurdle(family, self._peaks(family, True))
                fits.append(hurdle if family.truncated else self._as_inflated(hurdle))
            if not (family.truncated or isinstance(family.baseline, ContinuousBaseline)):
                fits.append(self._plain(family, self._peaks(family, False)))
            allowed = np.hstack([fit.phi for fit in fits]) >= 0
            params = np.vstack([fit.public() for fit in fits])
        return params[allowed], np.hstack([fit.llf for fit in fits])[allowed]

    def _search(self, family: Family, truncated: bool) -> TableSearch:
        assert isinstance(family.baseline, CountBaseline)
        return TableSearch(self.tables, family.baseline, truncated, family.trials, self.maxiter)

    def _peaks(self, family: Family, truncated: bool) -> Peaks:
        search = self._search(family, truncated)
        key = (search.baseline, truncated, family.integer, family.trials)
        if key not in self._found:
            simpler = search.baseline.simpler
            if family.integer:
                found = search.whole_peaks(self._peaks(replace(family, integer=False), truncated))
            elif simpler is None:
                found = search.peaks()
            else:
                nested = self._peaks(Family(simpler, family.zeros), truncated).best()
                found = search.peaks(tuple(nested.search.T))
            self._found[key] = found
        return self._found[key]

    def _zeros_llf(self) -> Array:
        """The log-likelihood of the split into zeros and non-zeros, at its maximum."""
        zeros = self.tables.zeros
        nonzeros = self.tables.nonzeros
        nobs = self.tables.nobs
        return special.xlogy(zeros, zeros / nobs) + special.xlogy(nonzeros, nonzeros / nobs)

    def _plain(self, family: Family, best: Peaks) -> TableFit:
        search = self._search(family, False)
        params = search.params(best)
        nonzero = search.baseline.nonzero(*params)
        phi = np.zeros(len(nonzero))
        return TableFit(family, phi, nonzero, params, best.value, best.converged, best.iterations)

    def _hurdle(self, family: Family, best: Peaks) -> TableFit:
        tables = self.tables.take(best.owner)
        params = self._search(family, True).params(best)
        llf = best.value + self._zeros_llf()[best.owner]
        phi = tables.zeros / tables.nobs
        nonzero = tables.nonzeros / tables.nobs
        return TableFit(family, phi, nonzero, params, llf, best.converged, best.iterations)

    def _inflated(self, family: Family) -> TableFit:
        """Case 1: a truncated maximum that leaves zeros over. Case 2: the plain fit."""
        search = self._search(family, True)
        peaks = self._peaks(family, True)
        first = self._hurdle(family, peaks.best())
        fit = self._as_inflated(first)
        rows = np.flatnonzero(fit.phi < 0)
        if not rows.size:
            return fit

        key = (search.baseline, False, family.integer, family.trials)
        if key in self._found:
            plain = self._plain(family, self._found[key].best().take(rows))
        else:
            subset = TableFitter(self.tables.take(rows), self.maxiter)
            plain = subset._plain(family, subset._peaks(family, False).best())
        fit = _overwrite(fit, rows, plain)

        # A lower truncated maximum may leave zeros over and still beat the plain fit. One surely
        # does where the plain fit itself predicts too few zeros.
        short = plain.nonzero > first.nonzero[rows] * (1 + 1e-9)
        if short.any() and len(search.baseline.natural) > 1:
            start = np.column_stack(search.baseline.to_search(1.0, *plain.params))
            peaks = peaks.join(search.climb(rows[short], start[short], pinned=family.integer))
        peaks = peaks.take(np.isin(peaks.owner, rows))
        others = self._as_inflated(self._hurdle(family, peaks))
        better = peaks.take((others.phi >= 0) & (others.llf > fit.llf[peaks.owner] + 1e-7)).best()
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
