"""The outcome's variance, split by the law of total variance.

For a row with covariates x, drawn from the fitted ones, and random effects b:

    Var(Y) = Var(E[Y | x]) + E[Var(E[Y | x, b] | x)] + E[Var(Y | x, b)]

These are the fixed part's, the grouping's and the residual variance. Each is that of the model, on
the scale of the outcome, so no link is linearised and zeros count like any other value.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._checks import warn
from ..._estimation.integrators import integrator_of
from ..._estimation.model.predictors import Predictors
from ..._estimation.problem import usable
from ..._fitting.record import Fit
from ..._numerics.jets import Jet
from ..._numerics.types import Array
from .predictions import warn_of_means


def variance_shares(fit: Fit) -> pd.Series:
    fit.require("variance_explained")
    with np.errstate(all="ignore"):
        variances = _variances(fit)
        total = variances.sum()
    if not np.isfinite(total):
        heavy = fit.family.baseline.name == "BetaNegativeBinomial"
        reason = "the tail is too heavy (alpha <= 2) for it to exist" if heavy else "it overflows"
        warn(f"The variance of the outcome is infinite, so it has no shares: {reason}.")
    elif total == 0:
        warn("The fitted outcome does not vary, so its variance has no shares.")
    else:
        warn_of_means(fit, "var")
    own = ("fixed", "residual")
    groupings = [f"(1 | {x.name})" if x.name in own else x.name for x in fit.layout.groupings]
    shares = variances / total if 0 < total < np.inf else np.nan
    return pd.Series(shares, ["fixed", *groupings, "residual"], name="share")


def _variances(fit: Fit) -> Array:
    used = np.flatnonzero(fit.spec.weights > 0)
    shares = fit.spec.weights[used] / fit.spec.weights.sum()
    rows = Predictors(fit.family, fit.problem.rows.design.at_rows(used[None]))
    params = usable(fit.params, rows.ranges)[None]
    average = integrator_of(fit.family).averager(rows, params, False)

    def moments(linear: list[Array]) -> tuple[Array, Array]:
        return rows.mixture_of(*rows.for_prediction(linear, False)).moments()

    def over_rows(values: Array) -> float:
        return float(np.sum(shares * np.ravel(values)))

    means = average(lambda x: Jet(moments(x)[0]), False).value
    fixed = over_rows((means - over_rows(means)) ** 2) if np.ptp(means) else 0.0
    residual = over_rows(average(lambda x: Jet(moments(x)[1]), False).value)
    if not fit.family.terms:
        return np.array([fixed, residual])
    between = over_rows(average(lambda x: Jet((moments(x)[0] - means) ** 2), False).value)
    return np.array([fixed, between, residual])
