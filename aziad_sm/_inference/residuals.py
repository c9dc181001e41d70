"""Randomised quantile residuals (Dunn and Smyth), kept in logs to stay finite in the tails."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._distributions.mixture import Mixture
from .._numerics.jets import Array


def quantile_residuals(y: Array, mixture: Mixture, rng: np.random.Generator) -> Array:
    """The normal quantile of a uniform draw from the jump of the cdf at each value."""
    share = (rng.integers(2**52, size=y.shape) + 0.5) / 2**52
    discrete = mixture.baseline.discrete
    jumps = discrete | ((y == 0) & (mixture.log_zero > -np.inf))
    log_jump = np.where(jumps, mixture.log_pdf(y), -np.inf)
    before = y - 1 if discrete else np.where(jumps, -1e-300, y)
    lower = np.logaddexp(mixture.log_tail(before, False), np.log(share) + log_jump)
    upper = np.logaddexp(mixture.log_tail(y, True), np.log1p(-share) + log_jump)
    # A density on [0, inf) leaves nothing below an observed zero: stop at the smallest float.
    lower = np.where(np.isneginf(lower) & (y == 0), -745.0, lower)
    nearer = special.ndtri_exp(np.minimum(lower, upper))
    return np.where(lower < upper, nearer, -nearer)
