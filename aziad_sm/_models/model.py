"""The base of the model classes: statsmodels' interface to a specification."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel

from .._checks import (
    NotValid,
    also_in_order,
    check_keywords,
    choose,
    flag,
    is_flag,
    no_effect,
    strict,
    warn,
    whole_number,
)
from .._distributions.baselines import BASELINES, Baseline, variant_of
from .._distributions.frozen import Distribution, from_natural
from .._distributions.zeros import Zeros
from .._estimation.model.family import Family
from .._estimation.optimize import from_start
from .._fitting import capabilities, procedure, restrictions
from .._fitting.record import Fit
from .._inference.prediction import predictions
from .._inference.prediction.quantities import SMEARED_MEAN
from .._inference.prediction.smearing import smeared_point
from .._input.arguments import PARTS, RULES, by_part
from .._input.arrays import as_floats, in_order_of, is_scalar
from .._input.covariance_options import read_covariance
from .._input.family_options import family_for, read_loglike_method, with_var_power
from .._input.formula_reading import caller_names, read_formula
from .._input.labels import variable_labels
from .._input.new_rows import rows_for
from .._input.reading import Reading, read_arrays
from .._input.specification import Specification, specify
from .._numerics.types import Array
from .._results.results import FitResults
from .._results.wrapper import FitResultsWrapper
from .._saving import Saved, set_since
from .count_model import CountModelNames

Self = TypeVar("Self", bound="Model")
_FIT_KEYWORDS = [
    "start_params",
    "method",
    "maxiter",
    "disp",
    "cov_type",
    "cov_kwds",
    "use_t",
    "information",
    "n_nodes",
]
_STATSMODELS_FIT = [
    "start_params",
    "method",
    "maxiter",
    "full_output",
    "disp",
    "callback",
    "cov_type",
    "cov_kwds",
    "use_t",
]


class Model(Saved, CountModelNames, GenericLikelihoodModel, public=True):
    """The interface that all models share. Use one of them, not this class.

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
        The binomial's ``n``, and the beta-binomial's, which then is no parameter. Only a
        beta-binomial without covariates does without it.
    sample_weights : array_like, optional
        Sampling weights, Stata's ``pweight``. Their scale changes nothing.
    offset_infl : array_like, optional
        Added to the zero part's predictor, so that it raises the probability of a zero.
    quasi : bool
        For `Poisson`: take any outcome from zero on, claim only its mean, and use robust errors.
    check_rank : bool
        statsmodels' option to save a step. Here the search needs that step, so collinear arrays
        are refused either way.
    exog_disp : array_like, optional
        The design of the dispersion: of the log of the last shape or of a Tweedie's ``scale``, or
        of the logit of ``rho``.
    p : {2, 1}, optional
        For the negative binomials the variance is ``mu + alpha * mu**p``, and the default is 2.
        For the generalised Poissons it is ``mu * (1 + alpha * mu**(p - 1))**2``, and the default
        is 1.
    loglike_method : {"nb2", "nb1", "geometric"}, optional
        For the negative binomials: statsmodels' names for ``p=2``, ``p=1`` and the geometric model.
    truncation : int, optional
        For the plain count models: counts up to this one cannot be seen. In a sample of users only
        it is 0.
    censor_above : float or array_like, optional
        A value at or above its cap is known only to be so. ``np.inf`` leaves a row without a cap.
        Predictions are of the outcome before censoring; checks, residuals and ``simulate`` are of
        the recorded one.
    exog_ones : array_like, optional
        For the beta models: the design of a logit for a share of exactly 1, given that it is not 0.
    var_weights : array_like, optional
        For the normal, gamma and Tweedie models: each outcome is the mean of so many values, so
        its variance is divided by this.
    var_power : float, optional
        For the Tweedie models: fixes the power of the mean in the variance, between 1 and 2.

    Notes
    -----
    Without a design, offset or exposure the parameters are ``phi`` and the baseline's own.
    Otherwise they are the zero part's coefficients, the ones' part's, the main part's, the
    dispersion's, and the other shapes.

    `from_formula` also takes random effects, such as ``(1 + x | id)`` or ``(1 | site/plot)``, and
    ``y ~ 0`` for a main part that is the offset alone.
    """

    _baseline: ClassVar[Baseline]
    _zeros: ClassVar[Zeros]

    @strict
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        exog_infl: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        inflation: str = "logit",
        missing: str = "none",
        integer: bool | None = None,
        trials: ArrayLike | None = None,
        sample_weights: ArrayLike | None = None,
        offset_infl: ArrayLike | None = None,
        quasi: bool = False,
        check_rank: bool = True,
        exog_disp: ArrayLike | None = None,
        p: int | None = None,
        loglike_method: str | None = None,
        truncation: int | None = None,
        censor_above: ArrayLike | None = None,
        exog_ones: ArrayLike | None = None,
        var_weights: ArrayLike | None = None,
        var_power: float | None = None,
    ) -> None:
        if isinstance(endog, Specification):
            self._install(endog)
            return
        if self._baseline.variance_power and not self._zeros.has_part:
            # statsmodels' plain models have one of these options in the third place.
            third: Any = exog_infl
            if isinstance(third, str) and loglike_method is None:
                exog_infl, loglike_method = None, third
            elif is_scalar(third) and p is None:
                exog_infl, p = None, third
        given = {"endog": endog, "exog": exog, "exog_infl": exog_infl, "offset": offset}
        given.update(exposure=exposure, freq_weights=freq_weights, trials=trials)
        given.update(sample_weights=sample_weights, offset_infl=offset_infl, exog_disp=exog_disp)
        given.update(censor_above=censor_above, exog_ones=exog_ones, var_weights=var_weights)
        flag("check_rank", check_rank)
        reading = read_arrays(given, missing)
        self._install(
            self._specify(
                reading, inflation, integer, quasi, p, loglike_method, truncation, var_power
            )
        )

    @classmethod
    @strict
    def from_formula(
        cls: type[Self],
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Sequence[str] | None = None,
        *,
        exog_infl: ArrayLike | None = None,
        offset: ArrayLike | str | None = None,
        exposure: ArrayLike | str | None = None,
        freq_weights: ArrayLike | str | None = None,
        inflation: str = "logit",
        missing: str = "drop",
        integer: bool | None = None,
        trials: ArrayLike | str | None = None,
        eval_env: Any = 0,
        sample_weights: ArrayLike | str | None = None,
        offset_infl: ArrayLike | str | None = None,
        quasi: bool = False,
        check_rank: bool = True,
        dispersion: str | None = None,
        exog_disp: ArrayLike | None = None,
        p: int | None = None,
        loglike_method: str | None = None,
        truncation: int | None = None,
        censor_above: ArrayLike | str | None = None,
        ones: str | None = None,
        exog_ones: ArrayLike | None = None,
        var_weights: ArrayLike | str | None = None,
        var_power: float | None = None,
    ) -> Self:
        """Create a model from a patsy formula and a data frame.

        Parameters
        ----------
        formula : str
            ``"y ~ main"``, or ``"y ~ main | zero"`` to give the zero part covariates. Either part
            may have R's ``offset()``, and random effects as in lme4: ``(1 + x | id)`` for a
            correlated intercept and slope, ``(1 | a) + (1 | b)`` for two groupings, ``(1 | a/b)``
            for ``b`` within ``a``, and ``(1 | a:b)`` for each combination. ``(1 + x || id)`` makes
            that term's effects independent, but a factor's levels stay correlated. A grouping's
            effects in the two parts are correlated if each part has them in one bracket without
            ``||``. ``"y ~ 0"`` has no coefficients in the main part, whose predictor is then the
            offset alone.
        data : DataFrame or dict
            From pandas or polars. The columns that the formula reads are copied.
        subset : array_like, optional
            A mask of the rows to use, or their index labels.
        drop_cols : list of str, optional
            Columns of the design to leave out, by the names of their coefficients.
        exog_infl : array_like, optional
            A ready design for the zero part, in place of ``| zero``.
        offset, offset_infl, exposure, freq_weights, sample_weights, trials : optional
            As for the class, with a value for each row of ``data``, or the name of a column.
        dispersion : str, optional
            The terms of the dispersion, such as ``"~ w"``. Their coefficients start with ``disp_``.
        exog_disp : array_like, optional
            A ready design in its place.
        ones : str, optional
            For the beta models: the terms of the logit for a share of exactly 1, such as ``"~ 1"``
            or ``"~ w"``. Their coefficients start with ``one_``.
        exog_ones : array_like, optional
            A ready design in its place.
        censor_above, var_weights : optional
            As for the class, or the name of a column.
        inflation, integer, quasi, check_rank, p, loglike_method, truncation, var_power : optional
            As for the class.
        missing : {"drop", "none", "raise"}
            By default a row with a missing value in any variable that is used is dropped
            everywhere, before the designs are built. Otherwise it is an error.
        eval_env : int, dict or patsy.EvalEnvironment
            Where to look up names that are not columns: 0 is the caller, 1 its caller.

        Returns
        -------
        model
        """
        extras = {"exog_infl": exog_infl, "offset": offset, "exposure": exposure}
        extras.update(freq_weights=freq_weights, trials=trials)
        extras.update(sample_weights=sample_weights, offset_infl=offset_infl, exog_disp=exog_disp)
        extras.update(censor_above=censor_above, exog_ones=exog_ones, var_weights=var_weights)
        flag("check_rank", check_rank)
        baseline = variant_of(cls._baseline, None, ones is not None)
        removed = by_part(drop_cols, Family(baseline, cls._zeros, dispersed=dispersion is not None))
        names, sides = caller_names(eval_env, 2), {"dispersion": dispersion, "ones": ones}
        reading = read_formula(formula, data, subset, extras, missing, names, removed, sides)
        spec: Any = cls._specify(
            reading, inflation, integer, quasi, p, loglike_method, truncation, var_power
        )
        return cls(spec, None)

    @classmethod
    def _specify(
        cls,
        reading: Reading,
        inflation: str,
        integer: bool | None,
        quasi: bool,
        p: int | None,
        loglike_method: str | None,
        truncation: int | None,
        var_power: float | None,
    ) -> Specification:
        baseline, p = read_loglike_method(cls._baseline, cls._zeros, loglike_method, p)
        baseline = with_var_power(baseline, cls._zeros, var_power)
        spec = specify(
            family_for(baseline, cls._zeros, reading, inflation, integer, quasi, p, truncation),
            reading,
        )
        if inflation != "logit" and "exog_infl" not in spec.layout.columns:
            no_effect([f"inflation={inflation!r}"], "this model has no zero part with a link.")
        for note in spec.layout.notes:
            warn(note)
        return spec

    @classmethod
    def distribution(cls, **params: ArrayLike) -> Distribution:
        """The distribution with given parameters; no data are needed.

        Parameters
        ----------
        **params : float or array_like
            ``phi``, if the model has a zero part, and the baseline's parameters by name.
            ``lambda`` is passed as ``lam``, and the binomial's trials as ``n``.

        Returns
        -------
        Distribution
        """
        return from_natural(cls._baseline, cls._zeros, params)

    def _install(self, spec: Specification) -> None:
        """Set up statsmodels' attributes."""
        self._spec, family, layout = spec, spec.family, spec.layout
        arrays = {"endog": np.zeros(1)} if spec.rows is None else spec.rows.arrays
        ones = np.broadcast_to(1.0, (len(arrays["endog"]), 1))
        endog, exog = arrays["endog"], arrays.get("exog", ones)
        if layout.labelled:
            index, names = (
                spec.rows and spec.rows.index,
                layout.columns["exog"] if "exog" in arrays else ["const"],
            )
            endog = pd.Series(endog, index, name=layout.endog_name, copy=False)
            exog = pd.DataFrame(exog, index, names, copy=False)
        GenericLikelihoodModel.__init__(self, endog, exog, hasconst=False)

        self.__dict__.update({name: arrays.get(name) for name in RULES})
        self.exog_infl = arrays.get("exog_infl", ones if family.zeros.has_part else None)
        self.exog_disp, self.p = arrays.get("exog_disp"), family.p
        self.freq_weights: Any = arrays.get("freq_weights", ones[:, 0])
        self.trials = arrays.get("trials", family.trials)
        self.inflation, self.integer, self.quasi = family.link.name, family.integer, family.quasi
        self.truncation, self.exog_ones = family.truncation, arrays.get("exog_ones")
        self.var_power = family.baseline.var_power
        self.nobs, self.nparams = layout.nobs, len(spec.names)
        self.k_constant = self.data.k_constant = int(
            dict(zip(layout.columns, layout.constants)).get("exog", True)
        )
        self.df_model, self.df_resid = spec.df_model, layout.nobs - self.nparams
        self.k_extra = self.nparams - spec.df_model - self.k_constant
        self.data.specification = spec
        self.data.xnames, self.data.ynames = list(spec.names), layout.endog_name
        if spec.rows is None:
            self.endog = self.exog = self.exog_infl = self.freq_weights = None
            self.data.endog = self.data.exog = None
        if spec.formula is not None:
            self.formula, self.data.frame = spec.formula.text, spec.formula.frame
            if spec.formula.labels and self.data.frame is not None:
                self.data.frame.attrs["variable_labels"] = variable_labels(spec)
            # A saved fit must open even if a function of its formula does not.
            with contextlib.suppress(ValueError, ImportError):
                self.data.design_info = self.data.model_spec = spec.formula.design_info("exog")
        self._data_built = dict(vars(self.data))
        self._note_built()

    def initialize(self) -> None:
        """Follow a change in the data, such as ``remove_data`` makes."""
        spec = getattr(self.data, "specification", self._spec)
        if spec is not self._spec:
            labels, added = self._labels(), set_since(self, self._built)
            for name in added:
                delattr(self, name)
            self._install(spec)
            self._relabel(labels)
            self.__dict__.update(added)

    def _labels(self) -> dict[str, Any]:
        """The names, which users may change, and whatever else they have set on ``data``."""
        names = {"xnames": list(self.data.xnames), "ynames": self.data.ynames}
        added = set_since(self.data, self._data_built)
        return {**names, **{name: x for name, x in added.items() if name != "specification"}}

    def _relabel(self, labels: dict[str, Any]) -> None:
        for name, value in labels.items():
            setattr(self.data, name, value)

    def _state(self) -> dict[str, Any]:
        state = {**self._spec.saved(), "labels": self._labels()}
        if self._spec.family.baseline.name != self._baseline.name:  # by loglike_method
            state["baseline"] = self._spec.family.baseline.name
        return state

    def _restore(self, state: dict[str, Any]) -> None:
        baseline = BASELINES[state["baseline"]] if "baseline" in state else self._baseline
        self._install(Specification.restored(baseline, self._zeros, state))
        self._relabel(state["labels"])

    def _get_init_kwds(self) -> dict[str, Any]:
        if self._spec.family.terms:
            raise NotValid("A model with random effects can be made by from_formula only.")
        names = [x for x in (*PARTS, *RULES) if x != "exog" and x in self._spec.layout.given]
        if self._spec.family.baseline.name != self._baseline.name:
            names.append("loglike_method")
        return {
            name: getattr(self, name)
            for name in (
                "inflation",
                "integer",
                "quasi",
                "p",
                "trials",
                "truncation",
                "var_power",
                *names,
            )
        }

    @also_in_order(_STATSMODELS_FIT, lambda given: is_flag(given.get("disp")))
    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        information: str | None = None,
        *,
        n_nodes: int | None = None,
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
            The most steps from each start. With 0, the results are those at ``start_params``.
        disp : bool
            Print a line about the fit.
        cov_type : {"nonrobust", "HC0", "HC1", "cluster", "HAC", "survey"}, optional
            The kind of covariance. The default is "nonrobust", but "survey" with sampling
            weights and "HC0" for a quasi-Poisson model.
        cov_kwds : dict, optional
            ``groups`` (one or two columns, or their names) for "cluster" and ``maxlags`` for
            "HAC", with statsmodels' other keys; ``strata`` and ``groups`` for "survey", where
            groups are nested in strata and by default each row is one.
            Rows without a group are dropped if the model
            drops missing values.
        use_t : bool, optional
            Use Student's t in place of the normal distribution, as a survey does by default.
        information : {"expected", "observed"}, optional
            Which information is inverted. The default is the expected one for a nonrobust fit
            without covariates, and else the observed one.
        n_nodes : int, optional
            The quadrature's nodes for each random effect; 1 is Laplace's approximation. By default
            each group has so many that more would move the log-likelihood by under 0.001.
            With several groupings, or more than three effects in a group, the default is 1, and
            more need groupings that nest.
        **options
            For the search from ``start_params``: ``callback``, ``retall`` and the options of
            statsmodels' optimisers, such as ``gtol``. One that cannot act gets a warning.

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
        spec, settings = self._settings(
            start_params,
            method,
            maxiter,
            cov_type,
            cov_kwds,
            use_t,
            information,
            n_nodes,
            **options,
        )
        return self._finish(procedure.fit_model(spec, settings), disp, options)

    def _settings(
        self,
        start_params: ArrayLike | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        information: str | None = None,
        n_nodes: int | None = None,
        **options: Any,
    ) -> tuple[Specification, procedure.Settings]:
        check_keywords("fit()", options, [*_FIT_KEYWORDS, *from_start.OPTIONS, "warn_convergence"])
        options.pop("warn_convergence", None)
        spec = self._spec.with_nodes(None if n_nodes is None else whole_number("n_nodes", n_nodes))
        spec, robustness = read_covariance(spec, cov_type, cov_kwds)
        return spec, procedure.Settings(
            start=None if start_params is None else self._vector(start_params, "start_params"),
            method=choose("method", method, from_start.METHODS),
            maxiter=None if maxiter is None else whole_number("maxiter", maxiter, 0),
            options=from_start.options_in_force(method, start_params is not None, options),
            information=information
            and choose("information", information, ("expected", "observed")),
            robustness=robustness,
            use_t=robustness.kind == "survey" if use_t is None else flag("use_t", use_t),
        )

    def _finish(self, fit: Fit, disp: bool, options: dict[str, Any]) -> FitResultsWrapper:
        if disp:
            found = fit.estimates
            print(
                f"{fit.family.name}: log-likelihood {found.llf:.6f} after {found.iterations} "
                f"iterations, converged: {found.converged}"
            )
        procedure.announce(fit, options.get("warn_convergence", True))
        return results_of(self if fit.spec is self._spec else type(self), fit)

    def fit_constrained(
        self, constraints: Any, start_params: ArrayLike | None = None, **fit_kwds: Any
    ) -> FitResultsWrapper:
        """Fit under linear constraints on the parameters of any parts.

        Parameters
        ----------
        constraints : str, list of str or tuple
            As for ``t_test``: ``"x1 = x2, inflate_x1 = 0"``, or ``(R, q)`` for ``R @ params = q``.
        start_params : array_like, optional
            One more start.
        **fit_kwds
            As for ``fit``.

        Returns
        -------
        FitResultsWrapper
            It also has ``constraints`` and ``k_constr``, and ``score_test()`` tests them.
        """
        disp = fit_kwds.pop("disp", False)
        spec, settings = self._settings(start_params, **fit_kwds)
        fit = restrictions.fit_constrained(spec, settings, self.exog_names, constraints)
        return self._finish(fit, disp, fit_kwds)

    def fit_regularized(
        self,
        start_params: ArrayLike | None = None,
        method: str = "l1",
        maxiter: int | str = "defined_by_method",
        full_output: bool = True,
        disp: bool = False,
        callback: Any = None,
        alpha: ArrayLike = 0,
        trim_mode: str = "auto",
        auto_trim_tol: float = 0.01,
        size_trim_tol: float = 1e-4,
        qc_tol: float = 0.03,
        **fit_kwds: Any,
    ) -> FitResultsWrapper:
        """Maximise the log-likelihood less ``sum(alpha * abs(params))``.

        Parameters
        ----------
        alpha : float or array_like
            A weight for each parameter, or one for all coefficients, intercepts included.
            A Series goes by its labels, and the parameters that it lacks are not penalised.
        trim_mode : {"auto", "size", "off"}
            The search finds exact zeros, which have no errors unless this is "off". "size" also
            sets the penalised coefficients below ``size_trim_tol`` to zero.
        size_trim_tol : float
            For ``trim_mode="size"``.
        start_params, maxiter, disp, **fit_kwds : optional
            As for ``fit``.
        method, full_output, callback, auto_trim_tol, qc_tol : optional
            For statsmodels' solvers. A change gets a warning.

        Returns
        -------
        FitResultsWrapper
            It also has ``trimmed`` and ``nnz_params``.
        """
        idle = {
            "method": choose("method", method, ("l1", "l1_cvxopt_cp")) != "l1",
            "full_output": not full_output,
            "callback": callback is not None,
            "auto_trim_tol": auto_trim_tol != 0.01,
            "qc_tol": qc_tol != 0.03,
            "size_trim_tol": size_trim_tol != 1e-4 and trim_mode != "size",
            **{x: fit_kwds.pop(x, None) is not None for x in ("acc", "qc_verbose")},
        }
        no_effect(filter(idle.get, idle), "one solver finds the exact zeros.")
        limit: Any = None if maxiter == "defined_by_method" else maxiter
        spec, settings = self._settings(start_params, "newton", limit, **fit_kwds)
        alpha = in_order_of(self.exog_names, alpha)
        fit = restrictions.fit_penalised(spec, settings, alpha, trim_mode, size_trim_tol)
        return self._finish(fit, disp, fit_kwds)

    def _vector(self, params: ArrayLike, name: str = "params") -> Array:
        whole = np.size(params) == self.nparams
        vector = as_floats(name, in_order_of(self.exog_names, params) if whole else params)
        if vector.shape != (self.nparams,):
            raise ValueError(
                f"{name} must have {self.nparams} values, for {', '.join(self.exog_names)}; it "
                f"has the shape {vector.shape}."
            )
        return vector

    def _evaluate(self, params: ArrayLike) -> tuple[Array, Array, Array]:
        point = procedure.valid_point(self._spec, self._vector(params))
        with np.errstate(all="ignore"):
            return self._spec.problem.summed.evaluate(point)

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood; minus infinity outside the range of the parameters."""
        return procedure.loglike(self._spec, self._vector(params))

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each row's log-likelihood, times its weight.

        With random effects it is each group's, in the order of ``random_effects``. Of nested
        groupings the outermost counts, and crossed ones are refused.
        """
        capabilities.require("loglikeobs and score_obs", self._spec)
        terms = procedure.loglike_by_row(self._spec, self._vector(params))
        return self._by_unit(np.where(self._spec.weights > 0, terms, 0) * self._spec.weights)

    def _by_unit(self, by_row: Array) -> Array:
        if (groups := self._spec.groups) is None:
            return by_row
        sums = np.zeros((groups.max() + 1, *by_row.shape[1:]))
        np.add.at(sums, groups, by_row)
        return sums

    def nloglikeobs(self, params: ArrayLike) -> Array:
        """Minus ``loglikeobs``."""
        return -self.loglikeobs(params)

    def score(self, params: ArrayLike) -> Array:
        """The gradient of the log-likelihood."""
        return self._evaluate(params)[1][0]

    def score_obs(self, params: ArrayLike) -> Array:
        """The score of each term of ``loglikeobs``, with a column for each parameter."""
        capabilities.require("loglikeobs and score_obs", self._spec)
        point = procedure.valid_point(self._spec, self._vector(params))[0]
        with np.errstate(all="ignore"):
            return self._by_unit(
                self._spec.problem.rows.scores(point) * self._spec.weights[:, None]
            )

    def hessian(self, params: ArrayLike) -> Array:
        """The matrix of second derivatives of the log-likelihood."""
        return self._evaluate(params)[2][0]

    def information(self, params: ArrayLike) -> Array:
        """The expected Fisher information of the whole sample."""
        point = procedure.valid_point(self._spec, self._vector(params))[0]
        with np.errstate(all="ignore"):
            return self._spec.problem.summed.information(point)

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
        offset_infl: ArrayLike | None = None,
        exog_disp: ArrayLike | None = None,
        exog_ones: ArrayLike | None = None,
        var_weights: ArrayLike | None = None,
    ) -> Array:
        """Predict at ``params`` from ready designs. See `FitResults.predict` for the arguments."""
        given: dict[str, Any] = {"exog_infl": exog_infl, "exposure": exposure, "offset": offset}
        given.update(offset_infl=offset_infl, exog_disp=exog_disp)
        given.update(exog_ones=exog_ones, var_weights=var_weights)
        rows = rows_for(self._spec, exog=exog, trials=trials, **given)
        counts = predictions.counts_for(self._spec, rows, which, y_values)
        point = self._vector(params)
        if which == SMEARED_MEAN:
            family, point = smeared_point(self._spec, point)
            rows, which = rows.under(family), "mean"
        return predictions.predict(rows, point, which, counts)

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
        offset_infl: ArrayLike | None = None,
        exog_disp: ArrayLike | None = None,
        exog_ones: ArrayLike | None = None,
        var_weights: ArrayLike | None = None,
    ) -> Distribution:
        """The distribution at ``params``: one for each row if there are covariates."""
        given: dict[str, Any] = {"exog_infl": exog_infl, "exposure": exposure, "offset": offset}
        given.update(offset_infl=offset_infl, exog_disp=exog_disp)
        given.update(exog_ones=exog_ones, var_weights=var_weights)
        rows = predictions.rows_of_distribution(
            self._spec, False, exog=exog, trials=trials, **given
        )
        return predictions.distribution(self._spec, self._vector(params), rows)


def results_of(model: Model | type[Model], fit: Fit) -> FitResultsWrapper:
    """What users get for a fit. Given a class, it makes the model too."""
    spec: Any = fit.spec
    return FitResultsWrapper(
        FitResults(model(spec, None) if isinstance(model, type) else model, fit)
    )
