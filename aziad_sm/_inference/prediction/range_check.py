"""Rows whose predictors lie where the fitted family is not defined."""

from __future__ import annotations

import numpy as np

from ..._checks import warn
from ..._distributions.baselines.generalized_poisson import QuadraticGeneralizedPoisson
from ..._estimation.model.predictors import Predictors
from ..._numerics.jets import values
from ..._numerics.types import Array


def warn_beyond_range(predictors: Predictors, point: Array) -> None:
    """``point`` is one vector of parameters, as a batch. Random effects are taken as 0."""
    baseline = predictors.family.baseline
    if not (predictors.regression and isinstance(baseline, QuadraticGeneralizedPoisson)):
        return
    with np.errstate(all="ignore"):
        beyond = baseline.beyond_range(*values(predictors.at(point, False)[0]))
    if beyond.any():
        warn(
            "With p=2 and a negative alpha, the generalised Poisson has no counts above "
            "-1 / alpha, and some of these rows have a larger mean. They are given the least "
            "variance that their mean allows, so their predictions are not to be trusted. Use p=1."
        )
