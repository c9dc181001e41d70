"""One part of a hurdle as results of its own, as statsmodels' HurdleCountModel offers them."""

from __future__ import annotations

import operator
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._checks import NotValid, level, no_effect
from .._display.report import Report, estimates_grid
from .._fitting.procedure import loglike
from .._fitting.record import Fit, fit_of
from .._inference.comparison.few_clusters import coefficients_caution
from .._input.arguments import PARTS
from .._input.specification import Specification
from .._numerics.types import Array
from . import wald


def _zero_loglike(spec: Specification, params: Array) -> float:
    """That of being zero or not."""
    rows, weights = spec.problem.rows, spec.weights
    with np.errstate(all="ignore"):
        mixture = rows.mixture(params[None])
    terms = np.where(rows.y == 0, mixture.log_zero, mixture.log_nonzero)[0]
    return float(weights @ np.where(weights > 0, terms, 0))


class PartResults(LikelihoodModelResults):
    """The ``"zero"`` or the ``"count"`` part, with the covariance of the whole fit."""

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
        which = "prob-zero" if self._part == "zero" else "mean-nonzero"
        return self._whole.predict(*args, **{"which": which, **kwargs})

    def summary(self, alpha: float = 0.05) -> Report:
        """This part's estimates."""
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(level(alpha))]
        grid = estimates_grid(
            self.model.exog_names, "coef", np.column_stack(columns), self.use_t, alpha
        )
        notes = ["These coefficients model the probability of a zero."] * (self._part == "zero")
        notes += filter(None, [coefficients_caution(fit_of(self._whole))])
        return Report(f"{fit_of(self._whole).family.name}: the {self._part} part", [grid], notes)
