"""One family on one data set: chooses the search, and converts its result to public parameters.

Without covariates the data are reduced to a frequency table, for ``tables/``. Otherwise each part's
design is standardised, for ``regression/`` or ``mixed/``. ``transform`` and its ``inverse`` are
(parameters, parameters), and public parameters are ``transform @ standardised``.
``docs/internals.rst`` explains these parameter spaces.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._distributions.baselines import CountBaseline, Parameter
from .._numerics.jets import constants, values
from .._numerics.newton import MAXITER
from .._numerics.types import Array
from .integrators import integrator_of
from .model.design import Basis, Design, PartDesign
from .model.family import Family
from .model.likelihood import Likelihood
from .model.outcome import Outcome
from .model.parts import MAIN, ZERO
from .regression.fit import RegressionFitter
from .smooths.fit import SmoothFitter
from .tables.fit import TableFitter
from .tables.frequencies import Tables

_COVERED_BY_TABLES = {"weights"}


@dataclass(frozen=True)
class Maximum:
    """The outcome of a search, in public parameters. ``llf`` is NaN if no maximum exists.

    Each row of ``constraints`` has the weights of a combination that was held, then its value.
    ``penalty`` has the weight of each parameter's absolute value, and ``smoothing`` that of each
    smooth's roughness.
    """

    params: Array
    llf: float
    converged: bool
    iterations: int
    method: str = "newton"
    search: dict[str, Any] = field(default_factory=dict)
    constraints: Array | None = None
    penalty: Array | None = None
    llf_without_effects: float | None = None
    smoothing: Array | None = None


class Problem:
    """``design`` has the user's columns, and ``bases`` standardise its parts."""

    def __init__(
        self, family: Family, design: Design, outcome: Outcome, bases: list[Basis]
    ) -> None:
        self.family, self.bases, self.integrator = family, bases, integrator_of(family)
        self.rows = self.integrator.likelihood(family, design, outcome)
        self.regression = self.rows.regression
        shapes = np.eye(len(self.rows.ranges) - sum(len(basis.transform) for basis in bases))
        self.transform = _block_diagonal([*(basis.transform for basis in bases), shapes])
        self.inverse = _block_diagonal([*(basis.inverse for basis in bases), shapes])

    @cached_property
    def tables(self) -> Tables:
        weights = self.rows.weights
        return Tables.from_sample(self.rows.y[0], None if weights is None else weights[0])

    @cached_property
    def solver_design(self) -> Design | None:
        """The standardised design, or None if frequency tables hold all that matters."""
        design = self.rows.design
        if self.regression:
            parts = {}
            for predictor, basis in zip(self.rows.parts, self.bases):
                own = design[predictor.name]
                parts[predictor.name] = own.combined(basis.transform, basis.has_constant)
            return replace(design, parts=parts)
        if self.rows.features <= _COVERED_BY_TABLES and self.family.baseline.fits_tables:
            return None
        constant = PartDesign(np.ones((1, *self.rows.y.shape)), None, True)
        return replace(design, parts={ZERO: constant, MAIN: constant})

    @cached_property
    def standard(self) -> Likelihood:
        """The likelihood in the quickest and best-conditioned form: see ``standardize``."""
        if self.solver_design is None:
            return Likelihood(self.family, Design(), Outcome(*self.tables.cells()))
        if not self.regression:
            return self.rows
        return self.integrator.likelihood(self.family, self.solver_design, self.rows.outcome)

    @property
    def summed(self) -> Likelihood:
        """The quickest likelihood that takes public parameters."""
        return self.rows if self.regression else self.standard

    @property
    def by_row(self) -> Likelihood:
        """The best-conditioned likelihood that keeps the rows apart."""
        return self.standard if self.regression else self.rows

    def point(self, params: Array) -> Array:
        """Estimates as ``standard`` and ``by_row`` take them."""
        return self.standardize(usable(params, self.rows.ranges))

    def standardize(self, params: Array) -> Array:
        return self.inverse @ params if self.regression else params

    def publish(self, x: Array) -> Array:
        """Public parameters from each row of the regression solver's."""
        if self.regression:
            return x @ self.transform.T
        family, first = self.family, self.rows.main.params.start
        canonical = values(family.baseline.from_regression(*constants(x.T[first:])))
        if isinstance(baseline := family.baseline, CountBaseline) and baseline.interchangeable:
            usual = baseline.orders(*baseline.to_search(0, *canonical))[0]
            canonical = values(baseline.from_search(0, *constants(usual)))
        columns = list(baseline.to_natural(*canonical))
        if family.zeros.has_part:
            phi = np.exp(family.link.logs(x[:, 0])[0])
            columns.insert(0, np.where(phi * self.tables.nobs < 1e-6, 0, phi))
        return np.column_stack(columns)

    def fit(self, maxiter: int = MAXITER, shared: Searches | None = None) -> Maximum:
        """``shared`` may bring searches that other families have made on the same data."""
        rows, shared = self.rows, shared or Searches()
        if self.solver_design is None:
            fit = shared.for_table(self, maxiter).fit(self.family)
            return Maximum(fit.public()[0], fit.llf[0], fit.converged[0], fit.iterations[0])
        if not self.regression and self.family.zeros.has_part and not self.tables.nonzeros[0]:
            return Maximum(np.array([1.0] + [np.nan] * (len(rows.ranges) - 1)), 0.0, True, 0)
        fitter = shared.for_design(self, self.solver_design, maxiter)
        found = fitter.fit(self.family)
        params = self.publish(found.x)[0]
        maximum = Maximum(params, found.value[0], found.converged[0], found.iterations[0])
        if isinstance(fitter, SmoothFitter) and self.rows.smooths:
            # A fit without the random effects would have other smooths, and so give no test.
            return replace(maximum, smoothing=fitter.smoothing[self.family][0])
        if not (self.family.terms and np.isfinite(maximum.llf)):
            return maximum
        without = float(fitter.fit(self.family.without_terms()).value[0])
        return replace(self._evaluated(maximum), llf_without_effects=without)

    def _evaluated(self, maximum: Maximum) -> Maximum:
        """With the log-likelihood of the final integral over the effects.

        A search can end at the edge of where Laplace's approximation exists, and rounding can
        then take it over. Smaller sds lead back.
        """
        for share in (1.0, 1 - 1e-6, 0.999, 0.9, 0.5):
            params = maximum.params.copy()
            for term, own in self.family.scale_slices(len(params)):
                params[own][: term.size] *= share
            with np.errstate(all="ignore"):
                llf = self.standard.value(self.point(params)[None])[0]
            if not np.isnan(llf):
                break
        return replace(maximum, params=params, llf=llf, converged=maximum.converged and share == 1)

    def local_maxima(self) -> tuple[Array, Array]:
        """The public parameters and log-likelihood of each local maximum that the search meets."""
        rows = self.rows
        if self.solver_design is None:
            return TableFitter(self.tables).local_maxima(self.family)
        fitter = self.integrator.fitter(self.solver_design, rows.outcome)
        x, value = fitter.local_maxima(self.family)
        return self.publish(x), value


class Searches:
    """The solvers for one data set, which remember the fits that nested families have in common.

    Problems that share it have the same rows, and the same columns in the parts that they have.
    """

    def __init__(self) -> None:
        self._table: TableFitter | None = None
        self._regressions: dict[tuple[object, ...], RegressionFitter] = {}

    def for_table(self, problem: Problem, maxiter: int) -> TableFitter:
        self._table = self._table or TableFitter(problem.tables, maxiter)
        return self._table

    def for_design(self, problem: Problem, design: Design, maxiter: int) -> RegressionFitter:
        for key in (*design.kind, True), (*design.kind, ZERO in design.parts):
            if key in self._regressions:
                return self._regressions[key]
        fitter = problem.integrator.fitter(design, problem.rows.outcome, maxiter)
        return self._regressions.setdefault(key, fitter)


def _block_diagonal(blocks: list[Array]) -> Array:
    """scipy's takes longer than a small fit."""
    ends = np.cumsum([len(block) for block in blocks])
    out = np.zeros((ends[-1], ends[-1]))
    for block, end in zip(blocks, ends):
        out[end - len(block) : end, end - len(block) : end] = block
    return out


def usable(params: Array, ranges: Sequence[Parameter]) -> Array:
    """``params`` with a stand-in for the baseline's, which are NaN when ``phi`` is 1."""
    if not params.size or params[0] != 1:
        return params
    return np.where(np.isnan(params), [min(p.upper - 0.5, 3.0) for p in ranges], params)
