"""The base of the thirty model classes: fitting and prediction."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import BoundaryWarning, check_keywords, choose, strict, warn, whole_number
from .._distributions.frozen import Distribution, from_natural
from .._estimation.design import Design
from .._estimation.likelihood import Predictors
from .._estimation.problem import Estimate
from .._estimation.table_fit import TableFitter
from .._numerics.jets import Array
from .._numerics.newton import MAXITER
from . import optimizers
from .arrays import Labelled, require
from .data_model import DataModel
from .estimates import make_record
from .new_rows import Rows, rows_for
from .prediction import counts_for, distribution_of, predict
from .results import FitResults, FitResultsWrapper
from .sandwich import Robustness

_FIT_KEYWORDS = [
    "start_params",
    "method",
    "maxiter",
    "disp",
    "cov_type",
    "cov_kwds",
    "use_t",
    "information",
]


class Model(DataModel, public=True):
    """The interface that all thirty models share. Use one of them, not this class.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like, optional
        The design of the main part. No constant is added.
    exog_infl : array_like, optional
        The design of the zero part, by default a constant. No constant is added.
    offset, exposure : array_like, optional
        ``offset`` and the log of ``exposure`` are added to the main predictor.
    freq_weights : array_like, optional
        How many times each row occurs, in whole numbers.
    inflation : {"logit", "probit", "cloglog"}
        The link of ``phi``, which is always a probability of zero.
    missing : {"none", "raise", "drop"}
        With "drop", rows with a missing value in any argument are left out. Otherwise a missing
        value is an error.
    integer : bool, optional
        Restrict ``r`` or ``n`` to whole numbers, in a model without covariates. The default is
        off for ``r`` and on for ``n``.
    trials : int or array_like, optional
        The beta-binomial's ``n``, which then is no parameter. Its regression requires it.

    Notes
    -----
    Without a design, offset or exposure the parameters are ``phi`` and the baseline's own.
    Otherwise they are the zero part's coefficients, the main part's, and the shape parameters.
    """

    @classmethod
    def distribution(cls, **params: ArrayLike) -> Distribution:
        """The distribution with given parameters; no data are needed.

        Parameters
        ----------
        **params : float or array_like
            ``phi``, if the model has a zero part, and the baseline's parameters by name.
            ``lambda`` is passed as ``lam``.

        Returns
        -------
        Distribution
        """
        return from_natural(cls._baseline, cls._zeros, params)

    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        information: str | None = None,
        **options: Any,
    ) -> FitResultsWrapper:
        """Fit by maximum likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            For "newton", one more start beside its own. Other methods start here, or else
            from Newton's result.
        method : str
            "newton", or statsmodels' "bfgs", "lbfgs", "nm", "cg", "ncg", "powell",
            "basinhopping" or "minimize". One that ends below Newton's result has not converged.
        maxiter : int, optional
            The limit for each climb. With 0, the results are those at ``start_params``.
        disp : bool
            Print a line about the fit.
        cov_type : {"nonrobust", "HC0", "HC1", "cluster", "HAC"}
            The kind of covariance.
        cov_kwds : dict, optional
            ``groups`` (one or two columns) for "cluster" and ``maxlags`` for "HAC", with
            statsmodels' other keys. Rows without a group are dropped if the model drops missing
            values.
        use_t : bool, optional
            Use Student's t in place of the normal distribution.
        information : {"expected", "observed"}, optional
            Which information is inverted. The default is the expected one for a nonrobust fit
            without covariates, and else the observed one.
        **options
            For statsmodels' optimisers, such as ``gtol``.

        Returns
        -------
        FitResultsWrapper
            With the members of `FitResults`.

        Warns
        -----
        BoundaryWarning
            If the maximum lies at an edge of the parameter space.
        ConvergenceWarning
            If no maximum was reached.
        """
        check_keywords("fit()", options, [*_FIT_KEYWORDS, *optimizers.OPTIONS])
        choose("method", method, optimizers.METHODS)
        if information is not None:
            choose("information", information, ("expected", "observed"))
        robustness = Robustness.read(cov_type, cov_kwds, self._data)
        model = self
        if (
            robustness.clusters is not None
            and not (grouped := (robustness.clusters >= 0).all(axis=1)).all()
        ):
            if not self._layout.drops_missing:
                absent = Labelled(np.where(grouped, 0, np.nan), self._data.index)
                require(
                    "groups",
                    absent,
                    grouped,
                    "must have no missing values",
                    "Create the model with missing='drop' to leave such rows out.",
                )
            model = self._with_rows(grouped)
            robustness.clusters = robustness.clusters[grouped]

        estimate = model._search(start_params, method, maxiter, options)
        results = model._conclude(estimate, method, information, robustness, bool(use_t))
        if disp:
            print(
                f"{self._family.name}: log-likelihood {results.llf:.6f} after "
                f"{estimate.iterations} iterations, converged: {results.converged}"
            )
        if not results.converged and options.get("warn_convergence", True):
            advice = (
                "Raise maxiter or simplify the model."
                if method == "newton"
                else "Use the default method, 'newton'."
            )
            warn(
                f"The {self._family.name} fit did not converge to the maximum. {advice}",
                ConvergenceWarning,
            )
        if notes := results._results._record.notes:
            listed = " ".join(f"{phrase}. {advice}" for phrase, advice in notes.items())
            warn(f"The {self._family.name} fit lies on a boundary: {listed}", BoundaryWarning)
        return results

    def _search(
        self,
        start_params: ArrayLike | None,
        method: str,
        maxiter: int | None,
        options: dict[str, Any],
    ) -> Estimate:
        start = None if start_params is None else self._vector(start_params, "start_params")
        if start is not None and not np.isfinite(self.loglike(start)):
            raise ValueError(
                f"start_params {start} are outside the range of {', '.join(self.exog_names)}, or "
                "give the data no probability."
            )
        default = MAXITER if method == "newton" else 5000
        limit = default if maxiter is None else whole_number("maxiter", maxiter, 0)
        if limit == 0 and start is not None:
            return Estimate(start, self.loglike(start), False, 0)
        estimate = self._estimate(limit if method == "newton" else MAXITER)
        if start is None and method == "newton":
            return estimate
        with np.errstate(all="ignore"):
            return optimizers.refine(self._problem, estimate, start, method, limit, options)

    def _estimate(self, maxiter: int = MAXITER, fitter: TableFitter | None = None) -> Estimate:
        """The default search; an error if there is no maximum."""
        family, layout = self._family, self._layout
        only_zeros = layout.n_zeros == layout.nobs
        if only_zeros and layout.main_names is not None:
            raise ValueError(
                "Every value of endog is zero, so covariates have nothing to explain. Fit the "
                "model without them."
            )
        estimate = self._problem.fit(maxiter, fitter)
        if np.isnan(estimate.llf):
            raise ValueError(
                no_maximum(family.name, family.truncated, layout.main_names is not None)
            )
        return estimate

    def _conclude(
        self,
        estimate: Estimate,
        method: str = "newton",
        information: str | None = None,
        robustness: Robustness | None = None,
        use_t: bool = False,
    ) -> FitResultsWrapper:
        record = make_record(
            self, estimate, method, information, robustness or Robustness("nonrobust"), use_t
        )
        return FitResultsWrapper(FitResults(self, record))

    @strict
    def predict(
        self,
        params: ArrayLike,
        exog: ArrayLike | None = None,
        exog_infl: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        which: str = "mean",
        y_values: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
    ) -> Array:
        """Predict at ``params`` from ready designs. See `FitResults.predict` for the arguments."""
        given = {
            "exog": exog,
            "exog_infl": exog_infl,
            "exposure": exposure,
            "offset": offset,
            "trials": trials,
        }
        rows = rows_for(self, given, False)
        return predict(rows, self._vector(params), which, counts_for(self, rows, which, y_values))

    @strict
    def get_distribution(
        self,
        params: ArrayLike,
        exog: ArrayLike | None = None,
        exog_infl: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
    ) -> Distribution:
        """The distribution at ``params``: one for each row if there are covariates."""
        return self._distribution(
            self._vector(params), False, exog, exog_infl, exposure, offset, trials
        )

    def _distribution(self, params: Array, transform: bool, *arguments: Any) -> Distribution:
        given = dict(zip(("exog", "exog_infl", "exposure", "offset", "trials"), arguments))
        alike = self._layout.main_names is None and "trials" not in self._layout.given
        if alike and all(item is None for item in arguments):
            return distribution_of(
                Rows(Predictors(self._family, Design()), np.zeros(1, dtype=bool), None),
                params,
                True,
            )
        return distribution_of(rows_for(self, given, transform), params, False)


def no_maximum(name: str, truncated: bool, regression: bool) -> str:
    """Why a continuous model cannot be fitted."""
    values = "non-zero values" if truncated else "values"
    cause = f"the covariates fit the {values} exactly" if regression else f"all {values} are equal"
    return (
        f"{name} has no maximum likelihood estimate: {cause}, so the spread is zero. It needs "
        "more distinct values."
    )
