"""Predictions and their delta-method errors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from .._checks import choose, level, strict, warn
from .._distributions.frozen import Distribution
from .._estimation.problem import usable
from .._inference.quantities import QUANTITIES, Uncertainty, quantity
from .._numerics.jets import Array, Jet, values
from .._saving import Saved
from .arrays import as_floats
from .data_model import DataModel
from .new_rows import Rows

_MOST_PROBABILITIES = 2e8


def reference(df: float | None) -> Any:
    """The distribution of a Wald ratio: Student's t with ``df`` degrees of freedom, or normal."""
    return stats.norm if df is None else stats.t(df)


def counts_for(
    model: DataModel, rows: Rows, which: str, y_values: ArrayLike | None
) -> Array | None:
    """The counts whose probabilities are wanted, or None for any other quantity."""
    if choose("which", which, QUANTITIES) != "prob":
        if y_values is not None:
            raise ValueError("y_values goes with which='prob'.")
        return None
    if not model._family.baseline.discrete:
        raise ValueError("which='prob' is for counts. Use 'prob-zero', or get_distribution().")
    if y_values is not None:
        return np.atleast_1d(as_floats("y_values", y_values)).ravel()
    if (model._layout.largest + 1) * max(len(rows), 1000) > _MOST_PROBABILITIES:
        raise ValueError(
            f"The counts reach {model._layout.largest:.0f}, too many to list. Pass y_values."
        )
    return np.arange(model._layout.largest + 1)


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
        yield jet


def predict(rows: Rows, params: Array, which: str, counts: Array | None) -> Array:
    columns = [rows.column(jet.value) for jet in _jets(rows, params, which, counts, False)]
    return columns[0] if counts is None else np.column_stack(columns)


def predict_with_variance(
    rows: Rows,
    params: Array,
    which: str,
    counts: Array | None,
    uncertainty: Uncertainty,
    shares: Array | None,
) -> tuple[Array, Array]:
    """By row, or averaged with ``shares``. Probabilities of several counts add an axis."""
    found = []
    for jet in _jets(rows, params, which, counts, True):
        with np.errstate(all="ignore"):
            value = rows.column(jet.value)
            jacobian = rows.predictors.by_parameter(jet.first, len(rows))
            if shares is not None:
                value = np.array([shares @ value])
                jacobian = (shares @ jacobian)[None]
            found.append((value, uncertainty.variance(jacobian, value)))
    if counts is None:
        return found[0]
    value, variance = (np.column_stack(part) for part in zip(*found))
    return (value, variance) if shares is None else (value[0], variance[0])


def distribution_of(rows: Rows, params: Array, single: bool) -> Distribution:
    """One distribution for each row, or a ``single`` one for all."""
    if rows.incomplete.any():
        raise ValueError(
            f"The new row at position {rows.incomplete.argmax()} has a missing value. Drop it."
        )
    family = rows.predictors.family
    with np.errstate(all="ignore"):
        canonical, zero = rows.predictors.at(usable(params, rows.predictors.ranges)[None], False)
    logs = (-np.inf, 0.0) if zero is None else (zero.log_phi, zero.log_rest)
    log_phi, log_rest, *columns = (
        np.ravel(x)[0] if single else np.broadcast_to(x, (1, len(rows)))[0]
        for x in (*logs, *values(canonical))
    )
    return Distribution(family.baseline, family.zeros, log_phi, log_rest, tuple(columns))


class Prediction(Saved, public=True):
    """Predictions with delta-method errors, from ``results.get_prediction``.

    Attributes
    ----------
    predicted : ndarray
        By row; for ``which="prob"``, by row and count. An average has no axis of rows.
    var_pred : ndarray
        The variance of each estimate, not that of a new observation.
    row_labels : pandas.Index or None
        The labels of ``summary_frame``.
    """

    def __init__(
        self,
        predicted: Array,
        var_pred: Array,
        row_labels: Any,
        df: float | None,
        bounds: tuple[float, float],
    ) -> None:
        self.predicted = predicted
        self.var_pred = var_pred
        self.row_labels = row_labels
        self.df, self.bounds = df, bounds

    @property
    def se(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.maximum(self.var_pred, 0))

    @property
    def predicted_mean(self) -> Array:
        """``predicted``, under the name that statsmodels' GLM uses."""
        return self.predicted

    @property
    def se_mean(self) -> Array:
        """``se``, under the name that statsmodels' GLM uses."""
        return self.se

    @strict
    def conf_int(self, alpha: float = 0.05) -> Array:
        """Wald intervals, cut to the range of the quantity, on a new last axis."""
        half = reference(self.df).isf(level(alpha) / 2) * self.se
        return np.clip(
            np.stack([self.predicted - half, self.predicted + half], axis=-1), *self.bounds
        )

    @strict
    def t_test(self, value: float = 0, alternative: str = "two-sided") -> tuple[Array, Array]:
        """Wald statistics and p-values; ``alternative`` may also be "larger" or "smaller"."""
        choose("alternative", alternative, ("two-sided", "larger", "smaller"))
        with np.errstate(all="ignore"):
            statistic = (self.predicted - value) / self.se
            tail = reference(self.df).sf
        if alternative == "two-sided":
            return statistic, 2 * tail(np.abs(statistic))
        return statistic, tail(statistic if alternative == "larger" else -statistic)

    @strict
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``."""
        ends = self.conf_int(alpha).reshape(-1, 2)
        columns = {"predicted": self.predicted.ravel(), "se": self.se.ravel()}
        return pd.DataFrame(
            {**columns, "ci_lower": ends[:, 0], "ci_upper": ends[:, 1]}, self.row_labels
        )
