"""The results of a fit: documented, thin methods over the functions that take its record."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModelResults

from .._checks import choose, flag, level, no_effect, strict
from .._display import fit_summary
from .._display.report import Report
from .._estimation.estimates import Estimates
from .._fitting.record import Fit
from .._fitting.uncertainty import two_sided
from .._inference.comparison.coefficient_notes import coefficient_notes
from .._inference.comparison.few_clusters import announce, coefficients_caution, separate_caution
from .._inference.comparison.smooth_tests import smooth_tests
from .._inference.intervals import intervals, ratios
from .._inference.resampling.bootstrap import Plan
from .._numerics.types import Array
from .._saving import Saved
from . import anova, covariances, random_effects, wald
from .count_results import CountResultsNames
from .fit_test_methods import FitTestMethods
from .permutation import PermutationTest, permutation_test
from .prediction_methods import PredictionMethods


class FitResults(
    Saved,
    FitTestMethods,
    PredictionMethods,
    CountResultsNames,
    GenericLikelihoodModelResults,
    public=True,
):
    """The results of fitting any model of this package.

    Everything that statsmodels' likelihood results have is here too: ``params``, ``bse``,
    ``tvalues``, ``pvalues``, ``aic``, ``bic``, ``nobs``, ``df_model``, ``df_resid``, ``t_test``,
    ``f_test``, ``save`` and ``load``. ``nobs`` counts frequency weights; AIC, BIC and ``df_resid``
    count every parameter, and a smooth by its ``edf``; ``df_model`` counts the slopes of both
    parts. For a survey, ``aic`` is design-based. What is not valid for a fit, as ``bic`` then is,
    raises an error that says why.
    """

    def __init__(self, model: Any, fit: Fit) -> None:
        self._fit, self._cache = fit, dict[str, Any]()
        self.__dict__.update(covariances.attributes(fit), model=model, k_constant=model.k_constant)
        self._note_built()

    def __setattr__(self, name: str, value: Any) -> None:
        # statsmodels changes a covariance by assignment, and all inference must follow.
        super().__setattr__(name, value)
        if name in covariances.ASSIGNABLE:
            self._fit = covariances.after_assignment(self._fit, name, value)
            self._cache.clear()

    def _state(self) -> dict[str, Any]:
        return {"model": self.model, "record": vars(self._fit.estimates)}

    def _restore(self, state: dict[str, Any]) -> None:
        model, estimates = state.pop("model"), Estimates(**state.pop("record"))
        spec = model.data.specification
        fit = Fit(spec, estimates if spec.rows is None else estimates.in_basis_of(spec.problem))
        FitResults.__init__(self, model, fit)
        self.__dict__.update(state)

    def remove_data(self) -> None:
        """Delete every array with a value for each row, from these results and their model.

        Summaries, Wald tests and predictions for new rows go on working.
        """
        notes = [*coefficient_notes(self._fit), coefficients_caution(self._fit)]  # these need rows
        notes += smooth_tests(self._fit)[1]
        cautions = list(dict.fromkeys(filter(None, [*self._fit.estimates.cautions, *notes])))
        self._fit = self._fit.with_estimates(cautions=cautions).without_data()
        self.model.data.specification = self._fit.spec
        self.model.initialize()
        self._cache.clear()
        self.__dict__.pop("fittedvalues", None)

    # Estimates

    @property
    def endog(self) -> Array:
        """The outcome."""
        return self.model.endog

    @property
    def exog(self) -> Array:
        """The design of the main part."""
        return self.model.exog

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.estimates.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion; for a survey, Lumley and Scott's design-based one."""
        return self._fit.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self._fit.bic

    @property
    def converged(self) -> bool:
        """Whether the fit reached a maximum, which may lie at a boundary."""
        return self._fit.estimates.converged

    @property
    def boundary(self) -> tuple[str, ...]:
        """A short phrase for each edge that the maximum lies on; empty for a regular maximum."""
        return tuple(self._fit.estimates.notes)

    @property
    def pvalues(self) -> Array:
        """Two-sided Wald p-values; NaN for a random effect's sd, whose null is a boundary."""
        announce(coefficients_caution(self._fit))
        with np.errstate(all="ignore"):
            return np.where(self._fit.sds, np.nan, two_sided(self.tvalues, self._fit.df))

    @property
    def cov_re(self) -> pd.DataFrame | dict[str, pd.DataFrame]:
        """The covariance of a group's random effects. With several groupings, a dict by name."""
        return random_effects.covariance(self._fit)

    @property
    def random_effects(self) -> pd.DataFrame | dict[str, pd.DataFrame]:
        """The likeliest value of each random effect, with a row for each group.

        With several groupings, a dict by their names. The groups of ``a:b`` have a MultiIndex.
        """
        return random_effects.modes(self._fit)

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth: 1 for a straight line."""
        return pd.Series({x.name: x.edf for x in self._fit.smooths}, dtype=float, name="edf")

    @property
    def llnull(self) -> float:
        """The log-likelihood with constants alone in both parts, and the same offset."""
        return self._fit.llnull

    @property
    def llr(self) -> float:
        """Twice the gain in log-likelihood over ``llnull``."""
        return self._fit.llr

    @property
    def llr_pvalue(self) -> float:
        """The chi-square test of all slopes of both parts; NaN if a part has no constant."""
        return self._fit.llr_pvalue

    @property
    def prsquared(self) -> float:
        """McFadden's ``1 - llf / llnull``. For a density it depends on the units.

        For a quasi-Poisson model it is the share of the deviance that is explained.
        """
        return self._fit.prsquared

    @strict
    def pseudo_rsquared(self, kind: str = "mcf") -> float:
        """McFadden's (``"mcf"``) or Cox and Snell's (``"cs"``) pseudo R-squared."""
        if choose("kind", kind, ("mcf", "cs")) == "mcf":
            return self.prsquared
        return float(-np.expm1(-self.llr / self.nobs))

    def _labels(self, yname: str | None, xname: Any, title: str | None) -> fit_summary.Labels:
        names = self.model.exog_names if xname is None else xname
        return fit_summary.Labels(yname or self.model.endog_names, list(map(str, names)), title)

    @strict
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        yname_list: Sequence[str] | None = None,
    ) -> Report:
        """The estimates, with notes on convergence and boundaries.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the outcome and the parameters, and another title.
        alpha : float
            One less the coverage of the Wald intervals.
        yname_list : list of str, optional
            statsmodels' name for each equation's outcome. There is one, so this is ``[yname]``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        names = [] if yname_list is None else np.ravel(yname_list).tolist()
        if len({*names, *filter(None, [yname])}) > 1:
            raise ValueError("There is one outcome: give its name as yname or in yname_list.")
        labels = self._labels(names[0] if names else yname, xname, title)
        return fit_summary.summary(self._fit, labels, level(alpha))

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
        labels = self._labels(yname, xname, title)
        return fit_summary.frame_summary(self._fit, labels, level(alpha), float_format)

    @strict
    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentiated coefficients, each named as the ratio that it is.

        Shapes are left out, and so is a part whose link gives no ratios, with a warning.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals, which are Wald's on the log scale.

        Returns
        -------
        pandas.DataFrame
            By coefficient: ``ratio``, ``se``, ``ci_lower``, ``ci_upper``, ``pvalue``, ``kind``
            and ``applies_to``. The last says whose ratio it is: in a hurdle model, for example,
            a rate ratio is that of the counts before truncation, and not of the outcome.
        """
        return ratios.table(self._fit, self.model.exog_names, level(alpha))

    # Covariances and intervals

    @strict
    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Array:
        """The covariance of the estimates, or of linear combinations of them, times ``scale``.

        The arguments are statsmodels', and ``column`` may hold names. An entry is NaN if a
        boundary leaves it without meaning.
        """
        column = covariances.positions(self._fit.spec.names, column)
        if r_matrix is not None and cov_p is None and column is None:
            matrix = covariances.of_combinations(self._fit, r_matrix, other)
        else:
            cov_p = covariances.of_params(self._fit) if cov_p is None else np.asarray(cov_p)
            matrix = super().cov_params(r_matrix, column, None, cov_p, other)
        return matrix if scale is None else matrix * scale

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, use_self: bool = False, **kwds: Any
    ) -> Any:
        """The same estimates with another covariance, without fitting again.

        Parameters
        ----------
        cov_type, use_t : optional
            As for ``fit``. By default ``use_t`` stays as it is, but a change to
            ``"survey"`` turns it on.
        use_self : bool
            Change these results, and return None.
        **kwds
            What ``fit`` takes as ``cov_kwds``.

        Returns
        -------
        FitResults or None
        """
        if use_t is None:
            use_t = self.use_t or (str(cov_type).lower() == "survey" and self.cov_type != "survey")
        use_t = flag("use_t", use_t)
        fit = covariances.under(self._fit, cov_type, kwds, use_t)
        if not flag("use_self", use_self):
            return FitResults(self.model, fit)
        for name in covariances.ASSIGNABLE:
            self.__dict__.pop(name, None)
        attributes = covariances.attributes(fit)
        self.__dict__.update(attributes, _fit=fit, _cache={})
        self._built.update(attributes)
        return None

    def _get_robustcov_results(self, cov_type: str = "nonrobust", **options: Any) -> None:
        self.get_robustcov_results(cov_type, **{**options, "use_self": True})

    def fisher_information(self) -> Array:
        """The expected Fisher information per observation, at the estimates."""
        return covariances.fisher_information(self._fit)

    @property
    def covjac(self) -> Array:
        """The covariance from the outer product of the scores."""
        return covariances.outer_product(self._fit)

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance, HC0."""
        return covariances.of_params(covariances.under(self._fit, "HC0", {}, False))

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
        if choose("method", method, ("wald", "profile", "bootstrap")) == "bootstrap":
            plan = Plan.checked("parametric", n_resamples, rng, n_jobs, progress)
            return intervals.percentile(self._fit, level(alpha), plan)
        given = {"n_resamples": n_resamples != 999, "rng": rng is not None}
        given.update(n_jobs=n_jobs != 1, progress=bool(progress))
        no_effect(filter(given.get, given), "only method='bootstrap' draws resamples.")
        if method == "wald":
            announce(coefficients_caution(self._fit))
        return (intervals.wald if method == "wald" else intervals.profile)(self._fit, level(alpha))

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
        """Refit to resamples of whole rows, or of clusters or groups if the fit has them.

        Parameters
        ----------
        nrep : int
            The number of resamples.
        method : str
            Every refit uses the default search; another name gets a warning.
        disp : bool
            Show a progress bar, also on short runs.
        store : bool
            Keep the estimates as ``bootstrap_results``.
        rng, n_jobs : optional
            As for ``ks_test``.

        Returns
        -------
        mean, std, estimates : ndarray
            A failed refit is a row of NaN in ``estimates``, left out of the rest with a warning.
        """
        no_effect([f"method={method!r}"] * (method != "newton"), "refits use the default search.")
        plan = Plan.checked("parametric", nrep, rng, n_jobs, flag("disp", disp) or None)
        found = intervals.bootstrap_estimates(self._fit, plan)
        if store:
            self.bootstrap_results = found[2]
        return found

    # Tests of coefficients

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """A Wald test of each linear hypothesis, with statsmodels' arguments.

        One that the fit's constraints settle has no statistic.
        """
        hypothesis = wald.parsed(self.model.exog_names, r_matrix)
        with np.errstate(invalid="ignore"):
            found = super().t_test((hypothesis.coefs, hypothesis.constants), cov_p, use_t)
        if cov_p is not None:
            return found
        with_t = found.distribution == "t"
        announce(separate_caution(self._fit, hypothesis.coefs, found.c_names, with_t))
        return wald.without_held(self._fit, hypothesis, found)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """A Wald test of a joint linear hypothesis, with statsmodels' arguments.

        For a survey the F test is the adjusted Wald test. With ``cov_type="cluster"`` the test is
        statsmodels', with a warning if the clusters are too few for it. A covariance passed as
        ``cov_p`` or ``invcov`` is taken as it is, without adjustment or warning.

        Raises
        ------
        ValueError
            If the hypothesis involves a parameter on a boundary, or has more constraints than
            the clusters have degrees of freedom.
        """
        if cov_p is None and invcov is None:
            return self._wald_test(r_matrix, "this hypothesis", use_f, df_constraints, scalar)
        hypothesis = wald.parsed(self.model.exog_names, r_matrix)
        arrays = hypothesis.coefs, hypothesis.constants
        return super().wald_test(arrays, cov_p, invcov, use_f, df_constraints, scalar=scalar)

    def _wald_test(
        self,
        hypothesis: Any,
        subject: str,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        use_f = self.use_t if use_f is None else flag("use_f", use_f)
        arrays = wald.in_units_of_errors(self._fit, self.model.exog_names, hypothesis)
        found = super().wald_test(arrays, None, None, False, df_constraints, scalar=scalar)
        return wald.with_reference(self._fit, found, arrays[0], use_f, subject)

    @strict
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """A Wald test of each term of both parts.

        As in statsmodels, a term that is part of an interaction is tested where the other
        variables are at their reference level or 0, and a warning says so. ``anova`` tests it as
        a whole.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (str, array_like), optional
            Further hypotheses, each with a name.
        combine_terms : list of str, optional
            For each string, one joint test of the terms of both parts whose names contain it.
        scalar : bool
            The statistics are always scalars; False gets a warning.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Zero-part terms have the prefix of their coefficients. A term on a boundary is NaN.
        """
        no_effect([] if scalar else ["scalar=False"], "the statistics are always scalars.")
        hypotheses = wald.term_hypotheses(self._fit, skip_single, combine_terms or [])
        hypotheses += extra_constraints or []
        return wald.table(self._fit, self.model.exog_names, hypotheses, self._wald_test)

    @strict
    def anova(self, typ: int = 2, test: str | None = None) -> pd.DataFrame:
        """A test of each term as a whole, in every part of the model.

        No test depends on the reference levels or the contrasts of the factors.

        Parameters
        ----------
        typ : {2, 3}
            Type 2 tests a term beside all terms that do not contain it. Type 3 tests it beside
            all other terms, in sum-to-zero coding: averaged over the levels of the factors that it
            interacts with, and where the numbers that it interacts with are 0.
        test : {"lr", "wald"}, optional
            The default is the likelihood ratio, ``"lr"``, which fits the model again for each
            term. A robust, survey, quasi-Poisson, constrained or penalised fit has Wald tests only,
            and so has one with smooths.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``df`` and ``pvalue`` for each term but the intercepts, named as in
            ``wald_test_terms``. The statistic is a chi-square, but a Wald test with ``use_t`` is
            an F test, and adds ``df_denom``. The heading of the columns names the test, and
            ``attrs`` has ``"test"``, ``"typ"`` and the warnings as ``"notes"``.

        Warns
        -----
        ModelWarning
            If a test may reject too often, as with few non-zero values, or if a term has no test
            and is NaN, as a separated term's Wald test is.
        """
        return anova.table(self._fit, typ, test)

    @strict
    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Compare every pair of a factor's levels, with p-values adjusted for multiple testing.

        In an interaction the levels are compared where the other variables are at their reference
        level or 0, and a warning says so. ``get_margins(...).contrast()`` averages over them.

        Parameters
        ----------
        term_name : str
            A factor's term, as ``wald_test_terms`` names it: ``"health"``, ``"inflate_health"``.
        method : str or list of str
            The adjustment, as in ``statsmodels.stats.multitest.multipletests``.
        alpha : float
            The level of the adjusted tests.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
        """
        return wald.pairwise(self._fit, self, term_name, method, level(alpha), factor_labels)

    @strict
    def permutation_test(
        self, term: str, *, strata: Any = None, n_resamples: int = 9999, rng: Any = None
    ) -> PermutationTest:
        """A permutation score test of one term, which keeps its level on few and sparse rows.

        It is the test of `screen_effects`, with the scores of this model fitted without the term.
        With random effects or clusters, a term that is constant within them moves with whole
        groups. For any other, each group's score gets a random sign.

        Parameters
        ----------
        term : str
            As ``wald_test_terms`` names it: ``"treated"`` in the main part, ``"inflate_treated"``.
        strata : str, list of str or array_like, optional
            Pairs or batches. The term is permuted within them only.
        n_resamples : int
            The number of random arrangements.
        rng : optional
            Anything that ``numpy.random.default_rng`` takes.

        Returns
        -------
        PermutationTest
        """
        return permutation_test(self._fit, term, strata, n_resamples, rng)
