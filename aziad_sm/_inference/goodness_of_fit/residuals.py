"""Pearson's residuals, and Dunn and Smyth's randomised quantile residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ..._distributions.censoring import recorded_moments
from ..._distributions.mixture import Mixture
from ..._estimation.problem import usable
from ..._fitting.record import Fit
from ..._input.new_rows import rows_for
from ..._numerics.jets import Jet
from ..._numerics.types import Array, Selection
from ..prediction.predictions import predict
from ..resampling.parallel import Seed


def censored_moments(fit: Fit) -> tuple[Array, Array]:
    """The fitted mean and variance of what is recorded in each row."""
    rows = fit.problem.rows

    def moments(linear: list[Array]) -> tuple[Array, Array]:
        return recorded_moments(rows.mixture_of(*rows.for_prediction(linear, False, finite=True)))

    with np.errstate(all="ignore"):
        params = usable(fit.params, rows.ranges)[None]
        average = fit.problem.integrator.averager(rows, params, False)
        mean, square = (average(lambda x: Jet(moments(x)[k]), False).value[0] for k in (0, 1))  # noqa: B023
    return mean, np.maximum(square - mean * mean, 0)


def pearson_residuals(fit: Fit, resid: Array) -> Array:
    if fit.spec.is_censored:
        variance = censored_moments(fit)[1]
    else:
        variance = predict(rows_for(fit.spec), fit.params, "var")
    with np.errstate(all="ignore"):
        return np.where(
            np.isinf(variance), np.nan, np.where(resid == 0, 0, resid / np.sqrt(variance))
        )


def quantile_residuals(fit: Fit, rng: Any, rows: Selection = slice(None)) -> Array:
    fit.require("quantile_residuals")
    # A derived stream: data simulated with the same seed would share these uniform draws.
    generator = Seed.from_rng(rng).generator()
    y = fit.problem.rows.y[:, rows]
    with np.errstate(all="ignore"):
        # Given one draw of the random effects from their posterior, the rows are independent.
        given = fit.problem.integrator.given_draw(fit.problem.rows, fit.params, generator)
        mixture = given.mixture(usable(fit.params, fit.problem.rows.ranges)[None]).at_rows(rows)
        residuals = _normal_scores(y, mixture, generator)[0]
    if (certain := rows_for(fit.spec).no_trials) is not None:
        return np.where(certain[rows], generator.standard_normal(len(residuals)), residuals)
    return residuals


def _normal_scores(y: Array, mixture: Mixture, rng: np.random.Generator) -> Array:
    """The normal quantile of a uniform draw from the jump of the cdf, in logs for the tails."""
    uniform = (rng.integers(2**52, size=y.shape) + 0.5) / 2**52
    jumps = mixture.is_atom(y)
    log_jump = np.where(jumps, mixture.log_pdf(y), -np.inf)
    before = np.where(jumps, mixture.before(y), y)
    lower = np.logaddexp(mixture.log_tail(before, False), np.log(uniform) + log_jump)
    upper = np.logaddexp(mixture.log_tail(y, True), np.log1p(-uniform) + log_jump)
    # A density on [0, inf) leaves nothing below an observed zero: stop at the smallest float.
    lower = np.where(np.isneginf(lower) & (y == 0), -745.0, lower)
    nearer = special.ndtri_exp(np.minimum(lower, upper))
    return np.where(lower < upper, nearer, -nearer)
