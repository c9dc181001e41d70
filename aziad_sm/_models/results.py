"""The results of a fit, and the wrapper that labels them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import BoundaryWarning, choose, level, strict, warn
from .._estimation.design import Basis
from .._estimation.problem import Problem
from .._inference.profile import profile_intervals
from .._inference.resampled_fits import Resampled, resampled_estimates
from .._numerics.jets import Array
from .._report import Report
from .._saving import Saved
from . import summaries
from .by_row import Predictions
from .diagnostic import count_diagnostic
from .goodness import make_plan, report_failures
from .influence import Influence
from .observations import design_of
from .wald import WaldTests


class FitResults(Predictions, WaldTests, public=True):
    """The results of fitting any model of this package.

    Everything that statsmodels' likelihood results have is here too: ``params``, ``bse``,
    ``tvalues``, ``pvalues``, ``aic``, ``bic``, ``nobs``, ``df_model``, ``df_resid``, ``t_test``,
    ``f_test``, ``save`` and ``load``. ``nobs`` counts frequency weights; AIC, BIC and ``df_resid``
    count every parameter; ``df_model`` counts the slopes of both parts.
    """

    @strict
    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        *,
        n_resamples: int = 999,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Array:
        """Confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            One less the coverage.
        method : {"wald", "profile", "bootstrap"}
            ``"wald"`` uses the standard errors and is cut to each parameter's range; it is NaN
            on a boundary. ``"profile"`` inverts the likelihood-ratio test and ignores
            ``cov_type``. ``"bootstrap"`` takes percentiles over resampled rows, or clusters if
            the fit has them. The last two hold on a boundary, where an open end is infinite.
            Where the percentiles both lie on the boundary, the profile interval stands in.
        n_resamples, rng, n_jobs, progress : optional
            For ``"bootstrap"``, as in ``ks_test``.

        Returns
        -------
        ndarray or DataFrame
            The lower and upper end for each parameter.
        """
        alpha = level(alpha)
        if choose("method", method, ("wald", "profile", "bootstrap")) == "profile":
            return self._profile(alpha)
        if method == "bootstrap":
            resampled = self._resample(n_resamples, rng, n_jobs, progress)
            ends = resampled.percentile_intervals(alpha)
            stuck = (ends[:, 0] == ends[:, 1]) & self._record.affected
            return np.where(stuck[:, None], self._profile(alpha), ends) if stuck.any() else ends
        family, layout = self.model._family, self.model._layout
        limits = np.tile([-np.inf, np.inf], (len(self.params), 1))
        ranges = family.natural if layout.main_names is None else family.baseline.shapes
        limits[len(limits) - len(ranges) :] = np.reshape(
            [(p.lower, p.upper) for p in ranges], (-1, 2)
        )
        if family.baseline.bounded:
            limits[-3, 0] = layout.largest
        ends = self.params[:, None] + self._critical(alpha) * self.bse[:, None] * [-1, 1]
        return np.clip(ends, limits[:, :1], limits[:, 1:])

    def _profile(self, alpha: float) -> Array:
        z = stats.norm.isf(alpha / 2)
        if np.isnan(self.params).any():
            # With only zeros the baseline may put all its mass there too, unless it is truncated.
            lowest = np.exp(-(z**2) / 2 / self.nobs) if self.model._family.truncated else 0
            return np.array([[lowest, 1]] + [[np.nan] * 2] * (len(self.params) - 1))
        if self.cov_type != "nonrobust":
            warn(
                f"Profile intervals trust the likelihood and ignore cov_type={self.cov_type!r}. "
                "They are not robust."
            )
        with np.errstate(all="ignore"):
            errors = np.sqrt(np.diag(self.normalized_cov_params))
            ends = profile_intervals(self.model._problem, self.params, self.llf, errors, z)
        if np.isnan(ends).any():
            warn("An end of a profile interval could not be found, and is NaN.", ConvergenceWarning)
        return ends

    def _resample(self, count: int, rng: Any, n_jobs: int, progress: bool | None) -> Resampled:
        plan = make_plan("parametric", count, rng, n_jobs, progress)
        problem = self.model._problem
        clusters = self._record.clusters
        if self.cov_type == "HAC" or (clusters is not None and clusters.shape[1] > 1):
            raise ValueError(
                "The bootstrap resamples rows or one kind of cluster, which would ignore the "
                "dependence that cov_type allows for. Use Wald intervals."
            )
        resampled = resampled_estimates(problem, None if clusters is None else clusters[:, 0], plan)
        report_failures(int(resampled.failed.sum()), count)
        return resampled

    @strict
    def bootstrap(
        self,
        nrep: int = 100,
        method: str = "newton",
        disp: bool = False,
        store: bool = True,
        *,
        rng: Any = None,
        n_jobs: int = 1,
    ) -> tuple[Array, Array, Array]:
        """Refit to resamples of whole rows, or of clusters if the fit has them.

        Parameters
        ----------
        nrep : int
            The number of resamples.
        method, disp : optional
            Accepted as in statsmodels; every refit uses the default search.
        store : bool
            Keep the estimates as ``bootstrap_results``.
        rng, n_jobs : optional
            As for ``ks_test``.

        Returns
        -------
        mean, std, estimates : ndarray
            A failed refit is a row of NaN in ``estimates``, left out of the rest with a warning.
        """
        resampled = self._resample(nrep, rng, n_jobs, None)
        estimates = resampled.estimates
        unbounded = np.isinf(resampled.highest).any(axis=0)
        if unbounded.any():
            names = ", ".join(np.array(self.model.exog_names)[unbounded])
            warn(
                f"Some resamples have no finite estimate of {names}, so the mean and standard "
                "deviation say little there. Use conf_int(method='bootstrap').",
                BoundaryWarning,
            )
        if store:
            self.bootstrap_results = estimates
        known = np.ma.masked_invalid(estimates)
        return known.mean(axis=0).filled(np.nan), known.std(axis=0).filled(np.nan), estimates

    @property
    def llnull(self) -> float:
        """The log-likelihood with constants alone in both parts, and the same offset."""
        record, model = self._record, self.model
        if record.llnull is None and model._layout.main_names is None:
            record.llnull = self.llf
        if record.llnull is None:
            arrays = {
                name: x for name, x in model._data.arrays.items() if not name.startswith("exog")
            }
            design = design_of(model._layout, arrays, len(model._data))
            if design.offset is None:
                design = replace(design, main=None, zero=None)
            bases = [
                Basis(np.eye(1), np.eye(1), True)
                for x in (design.zero, design.main)
                if x is not None
            ]
            null = Problem(
                model._family, design, arrays["endog"], arrays.get("freq_weights"), bases
            ).fit()
            record.llnull = float(null.llf) if null.converged else np.nan
        return record.llnull

    @property
    def llr(self) -> float:
        """Twice the gain in log-likelihood over ``llnull``."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-square test of all slopes of both parts; NaN if a part has no constant."""
        nested = self.df_model > 0 and all(self.model._layout.constants)
        return float(stats.chi2.sf(self.llr, self.df_model)) if nested else np.nan

    @property
    def prsquared(self) -> float:
        """McFadden's ``1 - llf / llnull``. For a density it depends on the units."""
        return 1 - self.llf / self.llnull if self.llnull else np.nan

    @strict
    def pseudo_rsquared(self, kind: str = "mcf") -> float:
        """McFadden's (``"mcf"``) or Cox and Snell's (``"cs"``) pseudo R-squared."""
        if choose("kind", kind, ("mcf", "cs")) == "mcf":
            return self.prsquared
        return float(-np.expm1(-self.llr / self.nobs))

    def get_influence(self) -> Influence:
        """Leverage, Cook's distance and the other measures of each row's influence.

        Returns
        -------
        Influence
        """
        return Influence(self)

    @strict
    def get_diagnostic(self, y_max: int | None = None) -> Any:
        """statsmodels' diagnostics of predicted probabilities, for a count model.

        Without ``bin_edges``, its ``test_chisquare_prob`` pools the counts into well-filled bins.

        Parameters
        ----------
        y_max : int, optional
            The largest count to predict; by default the largest observed.

        Returns
        -------
        statsmodels.discrete.diagnostic.CountDiagnostic
        """
        return count_diagnostic(self, y_max)

    @strict
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """The estimates, with notes on convergence and boundaries.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the outcome and the parameters, and another title.
        alpha : float
            One less the coverage of the Wald intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return summaries.summary(self, yname, xname, title, alpha)

    @strict
    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """``summary`` with data frames as its ``tables``, and a format for their numbers.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        return summaries.frame_summary(self, yname, xname, title, alpha, float_format)

    def remove_data(self) -> None:
        """Delete every array with a value for each row, from these results and their model.

        Summaries, Wald tests and predictions for new rows go on working.
        """
        self._record = replace(self._record, llnull=self.llnull, clusters=None)
        self.model._remove_data()
        self._cache.clear()
        self.__dict__.pop("fittedvalues", None)


class FitResultsWrapper(Saved, LikelihoodResultsWrapper, public=True):
    """What ``fit`` returns: ``FitResults`` whose output has pandas labels if the input had."""

    _wrap_attrs = {
        **LikelihoodResultsWrapper._wrap_attrs,
        **dict.fromkeys(("resid_response", "resid_pearson"), "rows"),
    }
    _wrap_methods = {
        "conf_int": "columns",
        "fisher_information": "cov",
        "quantile_residuals": "rows",
    }

    def _state(self) -> dict[str, Any]:
        return {"results": self._results}

    def _restore(self, state: dict[str, Any]) -> None:
        LikelihoodResultsWrapper.__init__(self, state["results"])

    @functools.wraps(FitResults.cov_params)
    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        matrix = self._results.cov_params(r_matrix, column, scale, cov_p, other)
        whole = r_matrix is None and column is None
        return self.model.data.wrap_output(matrix, "cov") if whole else matrix

    def __repr__(self) -> str:
        return (
            f"<{type(self.model).__name__} results: llf {self.llf:.3f}, {self.nobs} observations>"
        )


populate_wrapper(FitResultsWrapper, FitResults)
