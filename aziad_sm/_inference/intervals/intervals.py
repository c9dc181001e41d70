"""A fit's Wald, profile and bootstrap percentile intervals, each as (parameters, 2)."""

from __future__ import annotations

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._checks import BoundaryWarning, warn
from ..._fitting.record import Fit
from ..._fitting.uncertainty import reference
from ..._numerics.types import Array
from ..resampling.bootstrap import Plan, report_failures
from .profile import profile_intervals
from .resampled_fits import Resampled, Units, resampled_estimates


def wald(fit: Fit, alpha: float) -> Array:
    """The estimate plus and minus a multiple of its error, cut to the range of the parameter."""
    family = fit.family
    limits = np.tile([-np.inf, np.inf], (len(fit.params), 1))
    ranges = family.scalar_parameters if fit.layout.regression else family.natural
    limits[len(limits) - len(ranges) :] = np.reshape([(p.lower, p.upper) for p in ranges], (-1, 2))
    if family.baseline.bounded:
        limits[-3, 0] = fit.layout.largest
    half = reference(fit.df).isf(alpha / 2) * fit.errors
    return np.clip(fit.params[:, None] + half[:, None] * [-1, 1], limits[:, :1], limits[:, 1:])


def profile(fit: Fit, alpha: float) -> Array:
    """Profile-likelihood intervals, with a warning if they ignore robust errors or lack an end."""
    fit.require("conf_int(method='profile')")
    z = stats.norm.isf(alpha / 2)
    found = fit.estimates
    if np.isnan(fit.params).any():
        # With only zeros the baseline may put all its mass there too, unless it is truncated.
        lowest = np.exp(-(z**2) / 2 / fit.layout.nobs) if fit.family.truncated else 0
        return np.array([[lowest, 1]] + [[np.nan] * 2] * (len(fit.params) - 1))
    if found.cov_type != "nonrobust":
        warn(
            f"Profile intervals trust the likelihood and ignore cov_type={found.cov_type!r}. They "
            "are not robust."
        )
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(found.public(found.bread)))
        ends = profile_intervals(fit.problem, fit.params, found.llf, errors, z, found.runaway)
    if np.isnan(ends).any():
        warn("An end of a profile interval could not be found, and is NaN.", ConvergenceWarning)
    return ends


def percentile(fit: Fit, alpha: float, plan: Plan) -> Array:
    """Bootstrap percentile intervals.

    One that collapses on a boundary gives way to the profile's.
    """
    ends = _resample(fit, plan).percentile_intervals(alpha)
    stuck = (ends[:, 0] == ends[:, 1]) & fit.estimates.affected
    if not stuck.any():
        return ends
    return np.where(stuck[:, None], np.nan if fit.pseudo else profile(fit, alpha), ends)


def bootstrap_estimates(fit: Fit, plan: Plan) -> tuple[Array, Array, Array]:
    """The mean and standard deviation of the resamples' estimates, and those estimates."""
    resampled = _resample(fit, plan)
    if (unbounded := np.isinf(resampled.highest).any(axis=0)).any():
        names = ", ".join(np.array(fit.spec.names)[unbounded])
        warn(
            f"Some resamples have no finite estimate of {names}, so the mean and standard "
            "deviation say little there. Use conf_int(method='bootstrap').",
            BoundaryWarning,
        )
    known = np.ma.masked_invalid(resampled.estimates)
    return known.mean(axis=0).filled(np.nan), known.std(axis=0).filled(np.nan), resampled.estimates


def _resample(fit: Fit, plan: Plan) -> Resampled:
    fit.require("bootstrap")
    resampled = resampled_estimates(fit.problem, Units(fit), plan)
    report_failures(int(resampled.failed.sum()), plan.n_resamples)
    return resampled
