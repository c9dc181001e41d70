"""One part of a hurdle as results of its own, as statsmodels' HurdleCountModel offers them."""

from __future__ import annotations

import operator
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults

from .._checks import NotValid, level, no_effect
from .._display.report import Report, estimates_grid
from .._fitting.procedure import loglike
from .._fitting.record import Fit, fit_of
from .._inference.comparison.coefficient_notes import coefficient_notes
from .._inference.comparison.few_clusters import coefficients_caution
from .._input.arguments import PARTS
from .._input.specification import Specification
from .._numerics.types import Array, Mask
from . import covariances, wald

# statsmodels' parts have these, which here describe both parts at once.
_OF_THE_WHOLE = (
    "get_diagnostic",
    "get_distribution",
    "get_influence",
    "im_ratio",
    "info_criteria",
    "score_test",
    "set_null_options",
    "summary2",
)


def _zero_loglike(spec: Specification, params: Array) -> float:
    """That of being zero or not."""
    rows, weights = spec.problem.rows, spec.weights
    with np.errstate(all="ignore"):
        mixture = rows.mixture(params[None])
    terms = np.where(rows.y == 0, mixture.log_zero, mixture.log_nonzero)[0]
    return float(weights @ np.where(weights > 0, terms, 0))


class PartResults(LikelihoodModelResults):
    """The ``"zero"`` or the ``"count"`` part, with the covariance of the whole fit.

    The zero part's outcome is whether a row is zero. The count part's is the non-zero values, so
    its fitted values and residuals are for those rows alone.
    """

    def __init__(self, results: Any, part: str) -> None:
        self._whole, self._part = results, part
        fit: Fit = fit_of(results)
        if not (fit.family.zeros.has_part and fit.family.truncated):
            raise NotValid(f"results_{part} is for hurdles, whose two parts share no parameter.")
        fit.require("results_zero and results_count")
        size = len(fit.layout.columns.get("exog_infl", ["phi"]))
        own = slice(size) if part == "zero" else slice(size, None)
        names = [x.removeprefix(fit.family.zeros.term) for x in results.model.exog_names[own]]
        params, covariance = fit.params[own], results.cov_params()[own, own]
        if fit.layout.labelled:
            params, covariance = pd.Series(params, names), pd.DataFrame(covariance, names, names)
        data = SimpleNamespace(cov_names=names, param_names=names, xnames=names)
        super().__init__(SimpleNamespace(exog_names=names, data=data), params, covariance)
        self.cov_params_default, self.cov_type, self.use_t = (
            covariance,
            results.cov_type,
            results.use_t,
        )
        self.nobs = fit.layout.nobs - fit.layout.n_zeros * (part == "count")
        self.df_resid = fit.estimates.df_inference or self.nobs - len(names)
        self._places = np.eye(len(fit.params))[own]
        self._tester = type(results)(results.model, fit.with_estimates(df_inference=self.df_resid))
        held = fit.estimates.constraints
        self._n_free = len(names) - (
            0 if held is None else np.linalg.matrix_rank(held[:, :-1][:, own]) if len(held) else 0
        )
        self.converged, self.mle_retvals = results.converged, results.mle_retvals
        self.cov_kwds, self.mle_settings = results.cov_kwds, results.mle_settings
        self.method = "MLE"
        self._quantity = "prob-zero" if part == "zero" else "mean-nonzero"

    def __getattr__(self, name: str) -> Any:
        if name in _OF_THE_WHOLE:
            raise NotValid(f"One part of a hurdle has no {name}. Use that of the whole fit.")
        return object.__getattribute__(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.attrgetter(f"results_{self._part}"), (self._whole,)

    def _own_share(self, spec: Specification, params: Array) -> float:
        zero = _zero_loglike(spec, params)
        return zero if self._part == "zero" else loglike(spec, params) - zero

    @property
    def llf(self) -> float:
        fit = fit_of(self._whole)
        return self._own_share(fit.spec, fit.params)

    @property
    def llnull(self) -> float:
        null = fit_of(self._whole).spec.reduced(PARTS)
        return self._own_share(null, null.problem.fit().params)

    @property
    def k_constant(self) -> int:
        layout = fit_of(self._whole).layout
        constants = dict(zip(layout.columns, layout.constants))
        return int(constants.get("exog_infl" if self._part == "zero" else "exog", True))

    def _held(self) -> Array:
        """The constraints that involve this part, each with its constant last."""
        held = fit_of(self._whole).estimates.constraints
        if held is None:
            return np.zeros((0, self._places.shape[1] + 1))
        return held[(held[:, :-1] @ self._places.T).any(axis=1)]

    @property
    def _slopes(self) -> Mask:
        return fit_of(self._whole).slopes & self._places.any(axis=0)

    @property
    def df_model(self) -> int:
        """The number of this part's free slopes."""
        fit, slopes = fit_of(self._whole), self._slopes
        rows = self._held()[:, :-1] @ fit.estimates.transform
        if not len(rows):
            return int(slopes.sum())
        # As many are lost as there are constraints that the other parameters cannot meet.
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        whole, others = (np.linalg.matrix_rank(x, 1e-9) for x in (rows, rows * ~slopes))
        return int(slopes.sum() - whole + others)

    @property
    def llr(self) -> float:
        fit_of(self._whole).require("llr")
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-square test of this part's slopes; NaN where the whole fit's is."""
        llr, df = self.llr, self.df_model
        shared = self._held()[:, :-1][:, ~self._places.any(axis=0)].any()
        nested = df > 0 and not shared and not np.isnan(self._whole.llr_pvalue)
        return float(stats.chi2.sf(llr, df)) if nested else np.nan

    @property
    def prsquared(self) -> float:
        return 1 - self.llf / self.llnull

    def _of_own_rows(self, values: Any) -> Any:
        fit = fit_of(self._whole)
        if fit.layout.labelled:
            values = pd.Series(np.asarray(values), fit.spec.data.index)
        return values if self._part == "zero" else values[fit.spec.data.arrays["endog"] != 0]

    @property
    def fittedvalues(self) -> Any:
        """The fitted mean of this part's outcome."""
        return self._of_own_rows(self.predict())

    @property
    def resid(self) -> Any:
        """This part's outcome less its fitted mean."""
        fit = fit_of(self._whole)
        if self._part == "count":
            fit.require("a hurdle part's residuals")
        y = fit.spec.data.arrays["endog"]
        return self._of_own_rows(1.0 * (y == 0) if self._part == "zero" else y) - self.fittedvalues

    resid_response = resid

    @property
    def resid_pearson(self) -> Any:
        """``resid`` over the fitted standard deviation; NaN where that is infinite."""
        zero, mean = (
            np.asarray(self._whole.predict(which=x)) for x in ("prob-zero", "mean-nonzero")
        )
        with np.errstate(all="ignore"):
            variance = zero * (1 - zero)
            if self._part == "count":
                variance = (
                    np.asarray(self._whole.predict(which="var")) / (1 - zero) - zero * mean**2
                )
            sd = np.where(np.isinf(variance), np.nan, np.sqrt(variance))
            return self.resid / self._of_own_rows(sd)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """As the whole fit's, for this part's parameters."""
        if cov_p is None and r_matrix is None and column is None:
            return self.cov_params_default * (1 if scale is None else scale)
        left, right = (x if x is None else np.asarray(x) @ self._places for x in (r_matrix, other))
        if cov_p is None and column is None:
            return self._whole.cov_params(left, None, scale, None, right)
        column = covariances.positions(self.model.exog_names, column)
        cov_p = np.asarray(self.cov_params_default if cov_p is None else cov_p)
        matrix = super().cov_params(r_matrix, column, None, cov_p, other)
        return matrix if scale is None else matrix * scale

    @property
    def aic(self) -> float:
        fit_of(self._whole).require("a hurdle part's aic")
        return 2 * self._n_free - 2 * self.llf

    @property
    def bic(self) -> float:
        return self.aic + (np.log(self.nobs) - 2) * self._n_free

    def _in_whole(self, hypothesis: Any) -> tuple[Array, Array]:
        """A hypothesis on this part's parameters, as one on all parameters."""
        constraint = wald.parsed(self.model.exog_names, hypothesis)
        return constraint.coefs @ self._places, constraint.constants

    def _padded(self, cov_p: Any) -> Array | None:
        return None if cov_p is None else self._places.T @ np.asarray(cov_p) @ self._places

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """As the whole fit's, with this part's names and degrees of freedom."""
        use_t = self.use_t if use_t is None else use_t
        return self._tester.t_test(self._in_whole(r_matrix), self._padded(cov_p), use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """As the whole fit's, with this part's names and degrees of freedom."""
        use_f = self.use_t if use_f is None else use_f
        return self._tester.wald_test(
            self._in_whole(r_matrix), self._padded(cov_p), invcov, use_f, df_constraints, scalar
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """As the whole fit's, for the terms of this part. Without a formula each column is one."""
        fit = fit_of(self._tester)
        if fit.spec.formula is None:
            return super().wald_test_terms(skip_single, extra_constraints, combine_terms, scalar)
        no_effect([] if scalar else ["scalar=False"], "the statistics are always scalars.")
        prefix = fit.family.zeros.term if self._part == "zero" else ""
        own = self._places.sum(axis=0) > 0
        terms = wald.term_hypotheses(fit, skip_single, combine_terms or [], own)
        hypotheses: list[tuple[str, Any]] = [(name.removeprefix(prefix), x) for name, x in terms]
        hypotheses += [(name, self._in_whole(x)) for name, x in extra_constraints or []]
        return wald.table(fit, fit.spec.names, hypotheses, lambda x, _: self._tester.wald_test(x))

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """As the whole fit's, for a factor of this part."""
        prefix = fit_of(self._whole).family.zeros.term if self._part == "zero" else ""
        found = self._tester.t_test_pairwise(prefix + term_name, method, alpha, factor_labels)
        if found.contrasts[:, ~self._places.any(axis=0)].any():
            raise ValueError(f"{term_name!r} is no term of the {self._part} part.")
        found.contrasts = found.contrasts @ self._places.T
        found.term = term_name
        return found

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """The probability of a zero, or the mean of the non-zero values."""
        return self._whole.predict(*args, **{"which": self._quantity, **kwargs})

    def get_prediction(self, exog: Any = None, **kwargs: Any) -> Any:
        """As the whole fit's, for what ``predict`` gives."""
        return self._whole.get_prediction(exog, **{"which": self._quantity, **kwargs})

    def get_margeff(self, at: str = "overall", method: str = "dydx", **kwargs: Any) -> Any:
        """As the whole fit's, for what ``predict`` gives. The average is over all rows."""
        return self._whole.get_margeff(at, method, **{"which": self._quantity, **kwargs})

    def summary(self, alpha: float = 0.05) -> Report:
        """This part's estimates."""
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(level(alpha))]
        grid = estimates_grid(
            self.model.exog_names, "coef", np.column_stack(columns), self.use_t, alpha
        )
        notes = ["These coefficients model the probability of a zero."] * (self._part == "zero")
        notes += coefficient_notes(fit_of(self._whole), self._places.sum(axis=0) > 0)
        notes += filter(None, [coefficients_caution(fit_of(self._whole))])
        return Report(f"{fit_of(self._whole).family.name}: the {self._part} part", [grid], notes)
