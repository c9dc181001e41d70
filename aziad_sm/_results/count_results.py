"""The further members of statsmodels' count results, so that scripts written for them run."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import NotValid, choose, flag, no_effect, strict
from .._estimation.covariance.information import free_directions
from .._estimation.estimates import Estimates
from .._fitting.record import Fit
from .._input.arguments import PARTS
from .._numerics.types import Array
from . import covariances
from .hurdle_parts import PartResults
from .score_test import score_test


def _robust(fit: Fit) -> Estimates:
    """Under the fit's own robust covariance, or else under HC0."""
    own = fit.estimates.cov_type != "nonrobust"
    return (fit if own else covariances.under(fit, "HC0", {}, False)).estimates


class CountResultsNames:
    """Mixed into ``FitResults``."""

    _fit: Fit
    model: Any
    predict: Any
    method = "MLE"

    @strict
    def predict_prob(
        self,
        n: ArrayLike | None = None,
        exog: Any = None,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        transform: bool = True,
    ) -> Array:
        """``predict(which="prob")`` for the counts ``n``, as an array."""
        given = {"exposure": exposure, "offset": offset, "y_values": n}
        return np.asarray(self.predict(exog, transform, which="prob", **given))

    def _alpha(self) -> tuple[float, float]:
        fit = self._fit
        if (place := fit.spec.alpha_place) is None:
            raise NotValid("lnalpha is for negative binomial regressions with one alpha.")
        return fit.params[place], fit.errors[place]

    @property
    def lnalpha(self) -> float:
        """The log of a negative binomial regression's ``alpha``."""
        return np.log(self._alpha()[0])

    @property
    def lnalpha_std_err(self) -> float:
        """The standard error of ``lnalpha``."""
        alpha, error = self._alpha()
        return error / alpha

    @property
    def results_zero(self) -> PartResults:
        """A hurdle's zero part by itself: estimates, tests, likelihoods and predictions."""
        return PartResults(self, "zero")

    @property
    def results_count(self) -> PartResults:
        """A hurdle's truncated main part by itself."""
        return PartResults(self, "count")

    @property
    def im_ratio(self) -> Array:
        """The robust covariance times the observed information: the identity in a true model."""
        self._fit.require("im_ratio, tic or gbic")
        found = _robust(self._fit)
        whitening = free_directions(found.bread, inverse=True)
        ratio = (
            found.transform
            @ found.standard_cov
            @ whitening
            @ whitening.T
            @ np.linalg.inv(found.transform)
        )
        return np.where(found.affected[:, None] | found.affected, np.nan, ratio)

    @strict
    def info_criteria(self, crit: str, dk_params: int = 0) -> Any:
        """An information criterion.

        Parameters
        ----------
        crit : {"aic", "bic", "tic", "gbic"}
            Takeuchi's, and the pair of Lv and Liu (2014), allow for a wrong model.
        dk_params : int
            Added to the number of parameters.

        Returns
        -------
        float or tuple of float
        """
        fit, crit = self._fit, choose("crit", str(crit).lower(), ("aic", "bic", "tic", "gbic"))
        if crit == "aic":
            return fit.aic + 2 * dk_params
        bic = np.nan if crit == "tic" else fit.bic + np.log(fit.layout.nobs) * dk_params
        if crit == "bic":
            return bic
        fit.require("im_ratio, tic or gbic")
        found = _robust(fit)
        whitening = free_directions(found.bread, inverse=True)
        effects = np.linalg.eigvalsh(whitening.T @ found.standard_cov @ whitening)
        if crit == "tic":
            return 2 * (effects.sum() + dk_params - found.llf) if not fit.family.quasi else fit.aic
        return bic - np.log(effects).sum(), bic - np.log(effects).sum() + effects.sum()

    def set_null_options(
        self, llnull: float | None = None, attach_results: bool = True, **kwargs: Any
    ) -> None:
        """Set the null model's log-likelihood, or with None compute it again.

        Parameters
        ----------
        llnull : float, optional
            What ``llnull``, ``llr`` and ``prsquared`` then use.
        attach_results : bool
            Keep the null model's fit as ``res_null``, unless ``llnull`` is given.
        **kwargs
            statsmodels' options for that fit, which needs none here: they get a warning.
        """
        no_effect(kwargs, "the null model has the default search.")
        self._fit = self._fit.with_estimates(llnull=None if llnull is None else float(llnull))
        vars(self).pop("res_null", None)
        if flag("attach_results", attach_results) and llnull is None:
            self.res_null = type(self.model)(self._fit.spec.reduced(PARTS), None).fit()

    @strict
    def score_test(
        self,
        exog_extra: Any = None,
        params_constrained: ArrayLike | None = None,
        hypothesis: str = "joint",
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        k_constraints: int | None = None,
        observed: bool = True,
    ) -> Any:
        """A score test of added columns, or of the constraints of ``fit_constrained``.

        For a survey the joint test is an F test, adjusted as in ``wald_test``. With few clusters
        and ``cov_type="cluster"`` it is conservative, and warns where it has little power.

        Parameters
        ----------
        exog_extra : array_like or tuple, optional
            Columns to add to the main part. A tuple has columns, or None, for each predictor in
            the order of ``params``.
        params_constrained : array_like, optional
            The restricted estimates, if they are not these.
        hypothesis : {"joint", "separate"}
            One chi-square, or a z statistic for each column or constraint.
        cov_type, cov_kwds : optional
            As for ``fit``; by default this fit's.
        k_constraints : int, optional
            With ``params_constrained`` alone, the number of constraints that they meet.
        observed : bool
            Use the observed information, or else the expected. In small samples the observed one
            is noisy and the test rejects too often, which a warning says.

        Returns
        -------
        tuple-like
            ``statistic`` and ``pvalue``, in the form of the installed statsmodels.
        """
        return score_test(
            self._fit,
            exog_extra,
            params_constrained,
            choose("hypothesis", hypothesis, ("joint", "separate")),
            (cov_type, cov_kwds),
            k_constraints,
            flag("observed", observed),
        )
