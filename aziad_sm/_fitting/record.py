"""The frozen record of a fit, which is all that inference and display are given."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, stats

from .._distributions.mixture import Mixture
from .._estimation.covariance.information import free_directions
from .._estimation.estimates import Estimates
from .._estimation.model.family import Family
from .._estimation.model.gaussian_terms import SD
from .._estimation.problem import Problem, usable
from .._input.arguments import PARTS
from .._input.layout import Layout
from .._input.specification import Specification
from .._numerics.types import Array, Ints, Mask
from . import capabilities
from .mean_check import mean_caveat
from .smooths import FittedSmooth, fitted_smooths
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

    @cached_property
    def smooths(self) -> list[FittedSmooth]:
        return fitted_smooths(self.spec, self.estimates)

    @property
    def in_smooth(self) -> Mask:
        """Which parameters are the coefficients of a smooth."""
        return np.isin(np.arange(len(self.params)), [i for x in self.smooths for i in x.places])

    @property
    def _smoothed_away(self) -> float:
        return sum(len(x.places) - x.edf for x in self.smooths)

    @property
    def k_params(self) -> float:
        """The number of free parameters. A smooth counts by its effective degrees of freedom."""
        return len(self.params) - self.estimates.n_constraints - self._smoothed_away

    @property
    def df_resid(self) -> float:
        return self.layout.nobs - self.k_params

    @property
    def df_model(self) -> float:
        """The number of free slopes."""
        held = self.estimates.constraints
        if held is None or not len(held):
            return self.spec.df_model - self._smoothed_away
        # As many are lost as there are constraints that the intercepts and shapes cannot meet.
        rows = held[:, :-1] @ self.estimates.transform
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        others = np.count_nonzero(linalg.svdvals(rows[:, ~self.slopes]) > 1e-9)
        return self.spec.df_model - len(held) + int(others)

    @property
    def slopes(self) -> Mask:
        """Which of the standardised parameters are neither intercepts nor shapes."""
        layout, found = self.layout, np.zeros(len(self.params), dtype=bool)
        start = 0
        for names, constant in zip(layout.columns.values(), layout.constants):
            found[start + constant : start + len(names)] = True
            start += len(names)
        return found

    @property
    def sds(self) -> Mask:
        """Which parameters are random effects' standard deviations."""
        scalar_parameters = [x == SD for x in self.family.scalar_parameters]
        return np.array(
            [False] * (len(self.params) - len(scalar_parameters)) + scalar_parameters, dtype=bool
        )

    @property
    def units(self) -> Ints | None:
        """Each row's cluster, or else its group of random effects. None if rows are independent."""
        clusters = self.estimates.clusters
        return self.spec.groups if clusters is None else clusters[:, 0]

    @property
    def pseudo(self) -> bool:
        """Whether ``llf`` is a pseudo-likelihood, and not that of the data."""
        return not self.can("llr")

    def can(self, operation: str) -> bool:
        """Whether the table of capabilities allows this."""
        return not capabilities.refusal(operation, self.spec, self.estimates)

    def require(self, operation: str) -> None:
        capabilities.require(operation, self.spec, self.estimates)

    @property
    def df(self) -> float | None:
        """The degrees of freedom of a Wald ratio, or None if it is taken as normal."""
        if not self.estimates.use_t:
            return None
        return self.df_resid if self.estimates.df_inference is None else self.estimates.df_inference

    @property
    def aic(self) -> float:
        """For a survey, each parameter counts by its design effect (Lumley and Scott 2015)."""
        found, size = self.estimates, float(self.k_params)
        self.require("aic")
        if self.pseudo:
            # A smooth's prior is in both matrices, and so cancels.
            whitening = free_directions(found.bread, inverse=True)
            size += np.trace(whitening.T @ found.cov_at_smoothness @ whitening) - whitening.shape[1]
        return float(2 * size - 2 * found.llf)

    @property
    def bic(self) -> float:
        self.require("bic")
        return np.log(self.layout.nobs) * self.k_params - 2 * self.estimates.llf

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.estimates.public(self.estimates.standard_cov)))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        found = self.estimates
        return Uncertainty(found.standard_cov, found.transform, found.affected, found.runaway)

    def mixture(self) -> Mixture:
        """The fitted distribution of each row."""
        rows = self.problem.rows
        with np.errstate(all="ignore"):
            return self.problem.integrator.mixture(rows, usable(self.params, rows.ranges)[None])

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with constants alone in all parts, and the same offset."""
        if self.estimates.llnull is not None:
            return self.estimates.llnull
        if not self.layout.regression:
            return self.estimates.llf
        null = self.spec.reduced(PARTS).problem.fit()
        return float(null.llf) if null.converged else np.nan

    @property
    def llr(self) -> float:
        self.require("llr")
        return 2 * (self.estimates.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        self.require("llr_pvalue")
        llr, found = self.llr, self.estimates
        nested = self.df_model > 0 and all(self.layout.constants) and found.penalty is None
        if nested and found.constraints is not None:
            nested = self.spec.df_model - self.df_model == len(found.constraints)
            nested &= not found.constraints[:, -1].any()
        return float(stats.chi2.sf(llr, self.df_model)) if nested else np.nan

    @property
    def prsquared(self) -> float:
        best = self.llsaturated
        return (
            1 - (self.estimates.llf - best) / (self.llnull - best)
            if self.llnull != best
            else np.nan
        )

    @property
    def llsaturated(self) -> float:
        """What the pseudo R-squared measures from. A quasi-likelihood's zero depends on units."""
        if self.spec.rows is None or not self.family.quasi:
            return self.estimates.llsaturated
        y = self.spec.data.arrays["endog"]
        return float(self.spec.weights @ self.family.baseline.log_pdf(y, np.maximum(y, 1e-300)))

    @cached_property
    def mean_caveat(self) -> str:
        """Why the fitted means should not be trusted, if there is a reason."""
        if (
            self.spec.rows is None
            or not self.estimates.converged
            or self.estimates.constraints is not None
        ):
            return self.estimates.mean_caveat or ""
        return mean_caveat(self.spec, self.mixture(), self.estimates)

    def with_estimates(self, **changes: Any) -> Fit:
        return Fit(self.spec, replace(self.estimates, **changes))

    def without_data(self) -> Fit:
        kept = replace(
            self.estimates,
            llnull=self.llnull,
            llsaturated=self.llsaturated,
            mean_caveat=self.mean_caveat,
            clusters=None,
            strata=None,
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
