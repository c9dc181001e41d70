"""Predictions for rows, their delta-method variances, and the rows' distributions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._checks import NotValid, choose, warn
from ..._distributions.frozen import Distribution
from ..._distributions.zeros import HURDLE, TRUNCATED
from ..._estimation.integrators import integrator_of
from ..._estimation.model.design import Design
from ..._estimation.model.predictors import Predictors
from ..._estimation.problem import usable
from ..._fitting import capabilities
from ..._fitting.record import Fit
from ..._input.arrays import as_column, as_floats, require
from ..._input.new_rows import Rows, rows_for
from ..._input.specification import Specification
from ..._numerics.jets import Jet, values
from ..._numerics.rounding import snap_to_whole
from ..._numerics.types import Array, Mask
from .conditional import RowErrors
from .quantities import QUANTITIES, SMEARED_MEAN, quantity
from .range_check import warn_beyond_range

_MOST_PROBABILITIES = 2e8


def check_quantity(spec: Specification, which: str, choices: Sequence[str]) -> str:
    choose("which", which, (*choices, SMEARED_MEAN))
    if spec.family.quasi and which not in ("mean", "mean-main", "linear"):
        raise NotValid(f"A quasi-Poisson model describes the mean alone, and not {which!r}.")
    if which == "dispersion" and not spec.family.baseline.shapes:
        raise NotValid(
            f"{spec.family.name} has no shape, so it has no dispersion to predict: its mean fixes "
            "its spread. Use which='var'."
        )
    if which == "prob-one" and not spec.family.baseline.mass_at_one:
        raise NotValid(
            "which='prob-one' is for shares that were fitted with ones=. For counts use "
            "which='prob' and y_values=1."
        )
    return which


def counts_for(spec: Specification, rows: Rows, which: str, y_values: Any) -> Array | None:
    """The counts whose probabilities are wanted, or None for any other quantity."""
    if check_quantity(spec, which, QUANTITIES) != "prob":
        if y_values is not None:
            raise ValueError("y_values goes with which='prob'.")
        return None
    if not spec.family.baseline.discrete:
        raise ValueError("which='prob' is for counts. Use 'prob-zero', or get_distribution().")
    if y_values is not None:
        return snap_to_whole(np.ravel(as_floats("y_values", y_values)))
    largest = spec.layout.largest
    if (largest + 1) * max(len(rows), 1000) > _MOST_PROBABILITIES:
        raise ValueError(f"The counts reach {largest:.0f}, too many to list. Pass y_values.")
    return np.arange(largest + 1)


def warn_of_means(fit: Fit, which: str) -> None:
    if which.startswith(("mean", "var")) and fit.mean_caveat:
        warn(fit.mean_caveat)


def range_of(fit: Fit, which: str) -> tuple[float, float]:
    baseline = fit.family.baseline
    if which == "dispersion":
        return baseline.dispersion.lower, baseline.dispersion.upper
    if which.startswith("mean"):
        return -np.inf if baseline.allows_negative else 0.0, baseline.upper
    return -np.inf if which == "linear" else 0.0, 1.0 if which.startswith("prob") else np.inf


def has_error(fit: Fit, which: str, jacobian: Array) -> Mask:
    """False for a shape on its boundary, where the covariance holds it and would give it 0."""
    if which == "dispersion" and not fit.family.dispersed:
        return fit.uncertainty.estimable(jacobian)
    return np.ones(len(jacobian), dtype=bool)


def without_trials(jet: Jet, rows: Rows, which: str, count: float = 0.0) -> Jet:
    """A row without trials is zero for certain."""
    if rows.no_trials is None or which in ("linear", "prob-main", "dispersion"):
        return jet
    certain = which in ("prob-zero", "prob-trunc") or (which == "prob" and count == 0)
    value = np.nan if which == "mean-nonzero" else float(certain)
    return jet.where(~rows.no_trials) + np.where(rows.no_trials, value, 0.0)


def _jets(
    rows: Rows, params: Array, which: str, counts: Array | None, derivatives: bool
) -> Iterator[Jet]:
    for count in [0.0] if counts is None else counts:
        with np.errstate(all="ignore"):
            jet = quantity(rows.predictors, params, which, derivatives, count)
        if which != "linear" and np.isinf(jet.value).any():
            moment, bound = ("variance", 2) if which == "var" else ("mean", 1)
            reason = f"the tail is too heavy (alpha <= {bound}) for it to exist"
            if rows.predictors.family.baseline.name != "BetaNegativeBinomial":
                reason = "it overflows"
            warn(
                f"The predicted {moment} is infinite: {reason}. Quantiles from "
                "get_distribution() are finite."
            )
        yield without_trials(jet, rows, which, count)


def predict(rows: Rows, params: Array, which: str, counts: Array | None = None) -> Array:
    columns = [rows.column(jet.value) for jet in _jets(rows, params, which, counts, False)]
    return columns[0] if counts is None else np.column_stack(columns)


def average_shares(
    spec: Specification, rows: Rows, average: bool, agg_weights: Any
) -> Array | None:
    """Each row's share of an average. Rows with a missing value have none, as in statsmodels."""
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    if agg_weights is not None:
        given = as_column("agg_weights", agg_weights)
        weights = given.values
        valid = np.isfinite(weights) & (weights >= 0)
        require("agg_weights", given, valid, "must be finite and not negative")
        if not average or len(weights) != len(rows) or not weights.any():
            raise ValueError(
                f"agg_weights needs average=True and {len(rows)} weights, not all zero."
            )
    if not average:
        return None
    if spec.is_weighted and rows.weights is None and agg_weights is None:
        warn(
            "The model has sample_weights and these rows have none, so their average is not "
            "weighted. Pass agg_weights."
        )
    weights = weights * ~rows.incomplete
    if not weights.any():
        raise ValueError("Every row has a missing value, so there is nothing to average.")
    return weights / weights.sum()


def predict_with_variance(
    fit: Fit,
    rows: Rows,
    which: str,
    counts: Array | None,
    shares: Array | None,
    modes: RowErrors | None,
) -> tuple[Array, Array]:
    """By row, or averaged with ``shares``. Probabilities of several counts add an axis.

    ``modes`` go with rows whose random effects are held at their groups' modes.
    """
    found = []
    for jet in _jets(rows, fit.params, which, counts, True):
        with np.errstate(all="ignore"):
            value = rows.column(jet.value)
            jacobian = rows.predictors.by_parameter(jet.first, len(rows))
            moves = own = np.zeros(())
            if shares is not None:
                used = shares > 0
                value, jacobian = (shares[None, used] @ x[used] for x in (value, jacobian))
                if modes is not None:
                    moves, loadings = modes.of_average(jet.first, shares)
                    own = loadings @ loadings
            elif modes is not None:
                moves, own = modes.of_rows(jet.first)
            jacobian += moves
            variance = fit.uncertainty.variance(jacobian, value) + own
            found.append((value, np.where(has_error(fit, which, jacobian), variance, np.nan)))
    if counts is None:
        return found[0]
    value, variance = (np.column_stack(part) for part in zip(*found))
    return (value, variance) if shares is None else (value[0], variance[0])


def rows_of_distribution(spec: Specification, transform: bool, **given: Any) -> Rows | None:
    """None where nothing tells the rows apart."""
    alike = not spec.layout.regression and not {"trials", "var_weights"} & {*spec.layout.given}
    return (
        None
        if alike and all(x is None for x in given.values())
        else rows_for(spec, transform, **given)
    )


def distribution(
    spec: Specification, params: Array, rows: Rows | None, mean_caveat: str = ""
) -> Distribution:
    """One distribution for each row, or without ``rows`` a single one."""
    family = spec.family
    capabilities.require("get_distribution", spec)
    single = rows is None
    rows = Rows(Predictors(family, Design()), np.zeros(1, dtype=bool)) if rows is None else rows
    if rows.incomplete.any():
        raise ValueError(
            f"The new row at position {rows.incomplete.argmax()} has a missing value. Drop it."
        )
    with np.errstate(all="ignore"):
        point = usable(params, rows.predictors.ranges)[None]
        warn_beyond_range(rows.predictors, point)
        given, shares = integrator_of(family).components(rows.predictors, point)
    by_node = [
        (*((-np.inf, 0.0) if zero is None else (zero.log_phi, zero.log_rest)), *values(canonical))
        for canonical, zero in given
    ]
    log_phi, log_rest, *columns = (
        np.array([np.broadcast_to(x, (1, len(rows)))[0] for x in own]) for own in zip(*by_node)
    )
    if shares is None:
        log_phi, log_rest, *columns = (
            x[0, 0] if single else x[0] for x in (log_phi, log_rest, *columns)
        )
    if rows.no_trials is not None and family.zeros.truncates:
        log_phi = np.where(rows.no_trials, 0, log_phi)
        log_rest = np.where(rows.no_trials, -np.inf, log_rest)
    elif rows.no_trials is not None:
        columns[-1] = np.where(rows.no_trials, 0, columns[-1])
    zeros = HURDLE if family.zeros == TRUNCATED else family.zeros  # the same, with phi = 0
    return Distribution(
        family.baseline, zeros, log_phi, log_rest, tuple(columns), mean_caveat, shares
    )
