"""The frozen record of a fit, which is all that inference and display are given."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from .._distributions.mixture import Mixture
from .._estimation.design import Basis
from .._estimation.estimates import Estimates
from .._estimation.family import Family
from .._estimation.problem import Problem, usable
from .._input.arguments import PARTS
from .._input.specification import Layout, Specification
from .._numerics.types import Array
from .mean_check import mean_caveat
from .uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class Fit:
    """What was fitted (family, designs and data), and what was found."""

    spec: Specification
    estimates: Estimates

    @property
    def family(self) -> Family:
        return self.spec.family

    @property
    def layout(self) -> Layout:
        return self.spec.layout

    @property
    def problem(self) -> Problem:
        return self.spec.problem

    @property
    def params(self) -> Array:
        return self.estimates.params

    @property
    def df_resid(self) -> int:
        return self.layout.nobs - len(self.params)

    @property
    def df(self) -> float | None:
        """The degrees of freedom of a Wald ratio, or None if it is taken as normal."""
        if not self.estimates.use_t:
            return None
        return self.df_resid if self.estimates.df_inference is None else self.estimates.df_inference

    @property
    def aic(self) -> float:
        return 2 * len(self.params) - 2 * self.estimates.llf

    @property
    def bic(self) -> float:
        return np.log(self.layout.nobs) * len(self.params) - 2 * self.estimates.llf

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.estimates.public(self.estimates.core)))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        found = self.estimates
        return Uncertainty(found.core, found.transform, found.affected, found.runaway)

    def mixture(self) -> Mixture:
        """The fitted distribution of each row."""
        rows = self.problem.rows
        with np.errstate(all="ignore"):
            return rows.mixture(usable(self.params, rows.ranges)[None])

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with constants alone in all parts, and the same offset."""
        if self.estimates.llnull is not None:
            return self.estimates.llnull
        if not self.layout.regression:
            return self.estimates.llf
        data, rows = self.spec.data, self.problem.rows
        arrays = {name: x for name, x in data.arrays.items() if name not in PARTS}
        layout = replace(self.layout, columns={}) if rows.design.offset is None else self.layout
        bases = [Basis(np.eye(1), np.eye(1), True)] * len(layout.columns)
        weights = None if rows.weights is None else rows.weights[0]
        null = Problem(
            self.family, layout.design(arrays, len(data)), rows.y[0], weights, bases
        ).fit()
        return float(null.llf) if null.converged else np.nan

    @property
    def llr(self) -> float:
        return 2 * (self.estimates.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        nested = self.spec.df_model > 0 and all(self.layout.constants)
        return float(stats.chi2.sf(self.llr, self.spec.df_model)) if nested else np.nan

    @property
    def prsquared(self) -> float:
        return 1 - self.estimates.llf / self.llnull if self.llnull else np.nan

    @cached_property
    def mean_caveat(self) -> str:
        """Why the fitted means should not be trusted, if there is a reason."""
        if self.spec.rows is None or not self.estimates.converged:
            return self.estimates.mean_caveat or ""
        return mean_caveat(self.spec, self.mixture(), self.estimates)

    def with_estimates(self, **changes: Any) -> Fit:
        return Fit(self.spec, replace(self.estimates, **changes))

    def without_data(self) -> Fit:
        kept = replace(
            self.estimates, llnull=self.llnull, mean_caveat=self.mean_caveat, clusters=None
        )
        return Fit(self.spec.without_data(), kept)


def fit_of(results: Any, argument: str = "results") -> Fit:
    """The record behind results, wrapped or not."""
    fit = getattr(results, "_fit", None)
    if not isinstance(fit, Fit):
        raise TypeError(
            f"{argument} must be what fit() of an aziad_sm model returns, not "
            f"{type(results).__name__}."
        )
    return fit
