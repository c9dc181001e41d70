"""Predictions and their delta-method errors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from .._checks import also_in_order, choose, is_flag, level, no_effect, strict
from .._fitting.record import Fit
from .._fitting.uncertainty import reference
from .._inference.prediction.conditional import ModeErrors
from .._inference.prediction.predictions import (
    counts_for,
    predict,
    predict_with_variance,
    range_of,
    warn_of_means,
)
from .._inference.prediction.smearing import for_quantity
from .._input.new_rows import Rows
from .._numerics.types import Array
from .._saving import Saved

# The arguments of get_prediction in statsmodels' plain and zero-inflated count models.
PLAIN_ORDER = [
    "exog",
    "transform",
    "which",
    "linear",
    "row_labels",
    "average",
    "agg_weights",
    "y_values",
]
INFLATED_ORDER = [
    "exog",
    "exog_infl",
    "exposure",
    "offset",
    "which",
    "average",
    "agg_weights",
    "transform",
    "y_values",
]


def in_inflated_order(given: dict[str, Any]) -> bool:
    second = given.get("exog_infl", "")
    return not (isinstance(second, str) or is_flag(second))


def _labels(counts: Array) -> pd.Index:
    return pd.Index(counts.astype(np.int64) if np.all(counts == np.floor(counts)) else counts)


def labelled(fit: Fit, rows: Rows, which: str, y_values: Any) -> Any:
    """Predictions, as pandas objects if the rows have labels."""
    counts = counts_for(fit.spec, rows, which, y_values)
    fit, which = for_quantity(fit, which)
    rows = rows.under(fit.family)
    warn_of_means(fit, which)
    predicted = predict(rows, fit.params, which, counts)
    if rows.index is None:
        return predicted
    if counts is None:
        return pd.Series(predicted, rows.index)
    return pd.DataFrame(predicted, rows.index, _labels(counts))


def with_errors(
    fit: Fit, rows: Rows, which: str, y_values: Any, shares: Array | None, row_labels: Any
) -> Prediction:
    counts, size = counts_for(fit.spec, rows, which, y_values), len(rows) if shares is None else 1
    if row_labels is not None and shares is not None and len(row_labels) == len(rows) > 1:
        no_effect(["row_labels"], "an average has one row.")
        row_labels = None
    if row_labels is not None and len(row_labels) != size:
        raise ValueError(f"row_labels must have {size} entries, not {len(row_labels)}.")
    with np.errstate(all="ignore"):
        modes = ModeErrors.of(fit) if rows.conditioned else None
    linear, linear_variance = predict_with_variance(fit, rows, "linear", None, shares, modes)
    fit, which = for_quantity(fit, which)
    rows = rows.under(fit.family)
    warn_of_means(fit, which)
    value, variance = predict_with_variance(fit, rows, which, counts, shares, modes)
    labels = rows.index if shares is None else None
    labels = labels if row_labels is None else pd.Index(row_labels)
    if counts is not None and labels is None and shares is not None:
        labels = _labels(counts)
    elif counts is not None:
        outer = range(size) if labels is None else labels.to_flat_index()
        labels = pd.MultiIndex.from_product([outer, _labels(counts)])
    bounds = range_of(fit, which)
    return Prediction(
        value, variance, labels, fit.df, bounds, linear, np.sqrt(np.maximum(linear_variance, 0))
    )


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
    linpred, linpred_se : ndarray
        The main part's linear predictor, and its standard error.
    """

    def __init__(
        self,
        predicted: Array,
        var_pred: Array,
        row_labels: Any,
        df: float | None,
        bounds: tuple[float, float],
        linpred: Array | None = None,
        linpred_se: Array | None = None,
    ) -> None:
        self.predicted = predicted
        self.var_pred = var_pred
        self.row_labels = row_labels
        self.df, self.bounds = df, bounds
        self.linpred, self.linpred_se = linpred, linpred_se

    @property
    def tvalues(self) -> Array:
        """The predictions over their standard errors."""
        return self.t_test()[0]

    @property
    def dist(self) -> Any:
        """scipy's distribution of ``tvalues``, which takes ``dist_args``."""
        return stats.norm if self.df is None else stats.t

    @property
    def dist_args(self) -> tuple[float, ...]:
        """The degrees of freedom, if there are any."""
        return () if self.df is None else (self.df,)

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

    @also_in_order(("method", "alpha"), lambda given: isinstance(given.get("method"), str))
    @strict
    def conf_int(self, alpha: float = 0.05, *, method: str = "delta") -> Array:
        """Wald intervals, on a new last axis.

        Parameters
        ----------
        alpha : float
            One less the coverage.
        method : {"delta", "endpoint"}
            Symmetric, and cut to the range of the quantity; or symmetric in its log, or in the
            logit of a probability.

        Returns
        -------
        ndarray
        """
        half = reference(self.df).isf(level(alpha) / 2) * self.se
        if choose("method", method, ("delta", "endpoint")) == "endpoint" and self.bounds[0] == 0:
            centre, chance = self.predicted[..., None], self.bounds[1] == 1
            with np.errstate(all="ignore"):
                steps = half[..., None] * [-1, 1] / (centre * (1 - centre * chance))
                ends = (
                    special.expit(special.logit(centre) + steps)
                    if chance
                    else centre * np.exp(steps)
                )
            return np.where(half[..., None] == 0, centre, ends)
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
