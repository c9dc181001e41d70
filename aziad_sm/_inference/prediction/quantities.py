"""What a fitted model predicts, with exact derivatives for the delta method."""

from __future__ import annotations

import numpy as np

from ..._distributions.baselines import BASELINES
from ..._estimation.integrators import integrator_of
from ..._estimation.model.parts import MAIN
from ..._estimation.model.predictors import Predictors
from ..._estimation.problem import usable
from ..._numerics.jets import Jet, variables
from ..._numerics.types import Array
from .range_check import warn_beyond_range

QUANTITIES = (
    "mean",
    "var",
    "linear",
    "mean-main",
    "mean-nonzero",
    "prob-main",
    "prob-zero",
    "prob-nonzero",
    "prob-one",
    "prob-trunc",
    "dispersion",
    "prob",
)
SMEARED_MEAN = "mean-smeared"  # the mean of another record: see smearing.py
_OF_BASELINE = ("linear", "mean-main", "mean-nonzero", "prob-trunc", "dispersion")


def quantity(
    predictors: Predictors, params: Array, which: str, derivatives: bool, count: float = 0.0
) -> Jet:
    """One quantity for each row, by predictor. ``count`` is the value whose ``prob`` is wanted."""
    filled = usable(params, predictors.ranges)[None]
    if which not in ("linear", "prob-main"):
        warn_beyond_range(predictors, filled)
    jet = _quantity(predictors, filled, which, derivatives, count)
    if np.isnan(params).any():
        return Jet(jet.value * np.nan) if which in _OF_BASELINE else Jet(jet.value)
    if predictors.family.baseline.bounded and not predictors.family.integer:
        return Jet(_normalised(predictors, filled, which, count, jet.value), jet.first, jet.second)
    return jet


def _quantity(
    predictors: Predictors, params: Array, which: str, derivatives: bool, count: float
) -> Jet:
    if which == "linear" and predictors.regression:
        return Jet(
            predictors.linear(params)[predictors.main.position],
            {predictors.main.position: np.ones(())},
        )
    if which == "dispersion":
        return _dispersion(predictors, params, derivatives)
    integrator = integrator_of(predictors.family)
    average = integrator.averager(predictors, params, derivatives)

    def averaged(which: str) -> Jet:
        sharp = which == "prob" and count > 0
        return average(lambda x: _at_linear(predictors, x, which, derivatives, count), sharp)

    if not predictors.family.terms:
        return averaged(which)

    if which == "mean-nonzero":
        return averaged("mean") / averaged("prob-nonzero")
    if which != "var":
        return averaged(which)
    square, mean = averaged("square"), averaged("mean")
    return _infinite_with(square, square - mean * mean)


def _dispersion(predictors: Predictors, params: Array, derivatives: bool) -> Jet:
    """That of one value, as a regression reports it. No random effect moves it."""
    family, baseline = predictors.family, predictors.family.baseline
    jets = predictors.by_name(variables(predictors.linear(params), derivatives))
    if not predictors.regression:
        canonical = baseline.from_natural(jets[MAIN], *(jets[x.name] for x in baseline.natural[1:]))
        shapes = baseline.to_regression(
            *predictors.completed(canonical, jets) if baseline.known_trials else canonical
        )[1:]
        return shapes[baseline.dispersion_place]
    if family.dispersed:
        return family.baseline_shapes(jets)[baseline.dispersion_place]
    return jets[baseline.dispersion.name]


def _infinite_with(moment: Jet, other: Jet) -> Jet:
    return Jet(np.where(np.isinf(moment.value), np.inf, other.value), other.first, other.second)


def _at_linear(
    predictors: Predictors, linear: list[Array], which: str, derivatives: bool, count: float
) -> Jet:
    zeros, baseline = predictors.family.zeros, predictors.family.baseline
    canonical, zero = predictors.for_prediction(linear, derivatives)
    if which == "linear":
        return baseline.to_regression(*canonical)[0]
    if which == "prob-nonzero":
        return zeros.log_nonzero(baseline, canonical, zero).exp()
    if which == "prob-main":
        return Jet(1.0) if zero is None else zero.side(False).exp()
    if which == "prob-trunc":
        return 1 - baseline.log_nonzero(*canonical).exp()
    if which == "prob-zero" or (which == "prob" and count == 0):
        return (
            zeros.log_zero(baseline, canonical, zero).exp()
            if baseline.mass_at_zero or zero
            else Jet(0.0)
        )
    log_weight = zeros.log_weight(baseline, canonical, zero)
    if which == "prob":
        inside = baseline.in_support(np.array(count), *(jet.value for jet in canonical))
        density = baseline.log_density(np.where(inside, count, np.ones((1, 1))), canonical)
        return (density + log_weight).exp().where(inside)
    if which == "mean-main" and baseline.mass_at_one:
        return BASELINES["Beta"].mean(*canonical[:2])
    if which == "mean-main":
        return baseline.untruncated.mean(*canonical)
    if which == "mean-nonzero":
        return baseline.mean_nonzero(*canonical)
    weight = log_weight.exp()
    if which == "prob-one":
        return weight * canonical[-1].expit()
    mean = baseline.mean(*canonical)
    if which == "mean":
        return weight * mean
    variance = baseline.var(*canonical)
    return _infinite_with(
        variance, weight * (variance + (1 - weight * (which == "var")) * mean * mean)
    )


def _normalised(
    predictors: Predictors, params: Array, which: str, count: float, value: Array
) -> Array:
    """With a fractional end to the support, distribution and likelihood differ a little."""
    mixture = predictors.mixture(params)
    mean, variance = mixture.moments()
    return {
        "mean": mean,
        "var": variance,
        "mean-main": mixture.baseline.moments(*mixture.params)[0],
        "mean-nonzero": mean / np.exp(mixture.log_nonzero),
        "prob": np.exp(mixture.log_pdf(np.full((1, 1), count))),
    }.get(which, value)
