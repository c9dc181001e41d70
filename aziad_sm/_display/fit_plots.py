"""What the plots of a fit show."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._estimation.model.design import repeated_rows
from .._fitting.record import Fit
from .._inference.goodness_of_fit.residuals import quantile_residuals
from .._inference.resampling.ks_distance import mean_cdf, widest_gap
from .._numerics.types import Array
from . import plots


def _frequencies(fit: Fit) -> tuple[Array, Array, plots.Cdf]:
    """The distinct values, their counts, and the mean of the fitted cdfs as a function."""
    values, counts = (x[0] for x in fit.problem.tables.cells())
    order = np.argsort(values[counts > 0])
    cdf = partial(mean_cdf, fit.mixture(), fit.spec.weights / fit.layout.nobs)
    return values[counts > 0][order], counts[counts > 0][order], np.errstate(all="ignore")(cdf)


def rootogram(fit: Fit, outcome: str, ax: Any) -> Any:
    fit.require("plot_rootogram")
    family, cap = fit.family, fit.layout.cap
    top = (1.0, "exactly 1") if family.baseline.mass_at_one else None
    if cap is not None and fit.layout.n_censored:
        top = cap, f"{cap:g}+"
    discrete = family.baseline.discrete
    return plots.rootogram(*_frequencies(fit), discrete, outcome, family.name, ax, top)


def cdfs(fit: Fit, outcome: str, ax: Any) -> Any:
    fit.require("plot_cdf")
    family, shares = fit.family, fit.spec.weights / fit.layout.nobs
    with np.errstate(all="ignore"):
        gap = widest_gap(fit.problem.rows.y[0], shares, fit.mixture())[1]
    return plots.cdfs(*_frequencies(fit), gap, family.baseline.discrete, outcome, family.name, ax)


def quantile_quantile(fit: Fit, alpha: float, rng: Any, ax: Any) -> Any:
    fit.require("plot_qq")
    residuals = quantile_residuals(fit, rng, repeated_rows(fit.spec.weights))
    return plots.quantile_quantile(residuals, alpha, fit.family.name, ax)
