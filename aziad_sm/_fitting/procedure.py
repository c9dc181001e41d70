"""Search, examine, record: the steps of every fit, by a model, a choice or a screen."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import BoundaryWarning, warn
from .._distributions.baselines import BASELINES
from .._estimation.covariance.sandwich import Robustness
from .._estimation.estimates import examine, with_covariance
from .._estimation.optimize.from_start import refine
from .._estimation.problem import Maximum, Searches, usable
from .._input.specification import Specification
from .._numerics.newton import MAXITER
from .._numerics.types import Array
from .capabilities import require
from .integration_error import integration_cautions, remedy
from .record import Fit
from .smooth_checks import smooth_cautions


@dataclass(frozen=True)
class Settings:
    """The checked options of a fit. Without ``errors`` it has no covariance."""

    start: Array | None = None
    method: str = "newton"
    maxiter: int | None = None
    options: dict[str, Any] = field(default_factory=dict)
    information: str | None = None
    robustness: Robustness = field(default_factory=Robustness)
    use_t: bool = False
    errors: bool = True


def fit_model(spec: Specification, settings: Settings, shared: Searches | None = None) -> Fit:
    """The fit; an error if there is no maximum."""
    return conclude(spec, _search(spec, settings, shared), settings)


def conclude(spec: Specification, maximum: Maximum, settings: Settings) -> Fit:
    problem, robustness = spec.problem, settings.robustness
    observed = (
        problem.regression
        or spec.is_censored
        or maximum.constraints is not None
        or robustness.kind != "nonrobust"
    )
    information = settings.information or ("observed" if observed else "expected")
    estimates = examine(problem, maximum, spec.names, information if settings.errors else None)
    estimates = with_covariance(problem, estimates, spec.names, robustness, spec.copies)
    cautions = estimates.cautions + (smooth_cautions(spec, estimates) if settings.errors else [])
    return Fit(spec, replace(estimates, use_t=settings.use_t, cautions=cautions))


def twin_fit(fit: Fit, spec: Specification) -> Fit:
    """The fit of a specification that differs from this one's in its names alone."""
    old, new = fit.family.zeros.term, spec.family.zeros.term

    def renamed(text: str) -> str:
        return text.replace(f" {old}", f" {new}").replace(
            fit.family.zeros.prefix, spec.family.zeros.prefix
        )

    notes = {renamed(phrase): renamed(advice) for phrase, advice in fit.estimates.notes.items()}
    return Fit(spec, replace(fit.estimates, notes=notes))


def with_robustness(fit: Fit, robustness: Robustness, use_t: bool) -> Fit:
    """The same estimates, with the covariance that a fit under these options would have."""
    return conclude(fit.spec, fit.estimates.maximum, Settings(robustness=robustness, use_t=use_t))


def valid_point(spec: Specification, params: Array) -> Array:
    """``params`` as a batch of one; all NaN outside their range."""
    rows = spec.problem.rows
    point = usable(params, rows.ranges)
    outside = any(x < limits.lower or x > limits.upper for x, limits in zip(point, rows.ranges))
    if spec.family.baseline.bounded:
        # The formula runs on smoothly just below max(y), so that derivatives exist there.
        outside |= point[rows.main.params.start] < spec.layout.largest - 0.5
    return point[None] * (np.nan if outside else 1)


def loglike(spec: Specification, params: Array) -> float:
    with np.errstate(all="ignore"):
        value = spec.problem.summed.value(valid_point(spec, params))[0]
    return -np.inf if np.isnan(value) else float(value)


def loglike_by_row(spec: Specification, params: Array) -> Array:
    """Unweighted. A group with random effects shares its own out among its rows."""
    with np.errstate(all="ignore"):
        terms = spec.problem.rows.by_row(valid_point(spec, params)[0])
    return np.where(np.isnan(terms), -np.inf, terms)


def _search(spec: Specification, settings: Settings, shared: Searches | None) -> Maximum:
    family, layout, start = spec.family, spec.layout, settings.start
    newton = settings.method == "newton"
    limit = settings.maxiter if settings.maxiter is not None else MAXITER if newton else 5000
    if start is not None or not newton:
        require("start_params, or another method", spec)
    if start is not None:
        if not np.isfinite(llf := loglike(spec, start)):
            raise ValueError(
                f"start_params {start} are outside the range of {', '.join(spec.names)}, or give "
                "the data no probability."
            )
        if limit == 0:
            return Maximum(start, llf, False, 0, settings.method)
    if layout.n_zeros == layout.nobs and layout.regression:
        raise ValueError(
            "Every value of endog is zero, so covariates have nothing to explain. Fit the model "
            "without them."
        )
    best = spec.problem.fit(limit if newton else MAXITER, shared)
    if np.isnan(best.llf):
        values = "non-zero values" if family.truncated or family.baseline.mass_at_zero else "values"
        values = "uncensored " * bool(layout.n_censored) + values
        cause = f"the covariates fit the {values} exactly" if layout.regression else None
        cause = (
            f"the covariates fit all or some of the {values} exactly" if family.dispersed else cause
        )
        if (
            family.baseline == BASELINES["Tweedie"]
            and len(np.unique(spec.data.arrays["endog"])) > 2
        ):
            raise ValueError(
                f"{family.name} has no maximum likelihood estimate: its density grows without "
                "bound, as it does toward the power 1 for values that are multiples of one number. "
                "Use a count model, or fix var_power."
            )
        raise ValueError(
            f"{family.name} has no maximum likelihood estimate: "
            f"{cause or f'all {values} are equal'}, so the spread is zero. It needs more distinct "
            "values."
        )
    if start is None and newton:
        return best
    with np.errstate(all="ignore"):
        return refine(spec.problem, best, start, settings.method, limit, settings.options)


def announce(fit: Fit, convergence: bool = True) -> None:
    """Warn of all that a user must know before reading the estimates."""
    found, name = fit.estimates, fit.family.name
    if convergence and not found.converged:
        newton = found.method == "newton"
        advice = (
            "Raise maxiter or simplify the model."
            if newton
            else "Use the default method, 'newton'."
        )
        wide = [x for x, sd in zip(fit.spec.names, fit.params * fit.sds) if sd > 6]
        if wide and (fit.family.baseline.discrete or fit.family.zeros.term in wide[-1]):
            advice = (
                f"{wide[-1]} may have no finite estimate, as when whole groups are all zeros or "
                "have none. Drop that effect."
            )
        elif fit.family.nodes is not None:
            advice += f" With few nodes the approximation may have no maximum. {remedy(fit)}"
        warn(f"The {name} fit did not converge to the maximum. {advice}", ConvergenceWarning)
    if found.notes:
        listed = " ".join(f"{phrase}. {advice}" for phrase, advice in found.notes.items())
        warn(f"The {name} fit lies on a boundary: {listed}", BoundaryWarning)
    for caution in [*found.cautions, *integration_cautions(fit, grave=True)]:
        warn(caution)
