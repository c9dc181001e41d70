"""One part of a hurdle as results of its own, as statsmodels' HurdleCountModel offers them."""

from __future__ import annotations

import operator
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._checks import NotValid, level
from .._display.report import Report, estimates_grid
from .._fitting.procedure import loglike
from .._fitting.record import Fit, fit_of
from .._input.arguments import PARTS
from .._input.specification import Specification
from .._numerics.types import Array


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
        self.df_resid = fit.df if fit.estimates.df_inference else self.nobs - len(names)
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
        return Report(f"{fit_of(self._whole).family.name}: the {self._part} part", [grid], notes)
