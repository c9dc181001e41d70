"""Predictions and their delta-method errors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from .._checks import also_in_order, choose, is_flag, level, no_effect, strict
from .._fitting.record import Fit
from .._fitting.uncertainty import reference
from .._inference.comparison.few_clusters import df_of_averages, domain_df
from .._inference.prediction.conditional import ModeErrors, RowErrors
from .._inference.prediction.predictions import (
    counts_for,
    predict,
    predict_with_variance,
    range_of,
    warn_of_means,
)
from .._inference.prediction.smearing import for_quantity
from .._input.new_rows import Rows
from .._numerics.types import Array, Ints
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


def count_labels(counts: Array) -> pd.Index:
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
    return pd.DataFrame(predicted, rows.index, count_labels(counts))


def fitted_places(fit: Fit, exog: Any) -> Ints | None:
    """Where the rows of a frame stand in the fitted data, if its labels and outcomes are theirs."""
    data, outcome = fit.spec.data, fit.layout.endog_name
    if not isinstance(exog, pd.DataFrame) or outcome not in exog:
        return None
    if data.index is None or not data.index.is_unique:
        return None
    places = data.index.get_indexer(exog.index)
    known = places >= 0
    values = pd.to_numeric(exog[outcome], errors="coerce").to_numpy(float, na_value=np.nan)
    same = np.array_equal(values[known], data.arrays["endog"][places[known]])
    return places if same and known.any() else None


def df_of_average(fit: Fit, shares: Array | None, exog: Any) -> Any:
    """An average over some of the fitted rows has the degrees of freedom of their clusters."""
    if shares is None or fit.estimates.clusters is None:
        return fit.df
    size = len(fit.spec.data)
    if exog is None and len(shares) == size:
        inside = shares > 0
    elif (places := fitted_places(fit, exog)) is not None:
        inside = np.isin(np.arange(size), places[shares > 0])
    else:
        inside = np.ones(size, dtype=bool)
    return df_of_averages(fit, [domain_df(fit, inside)], None, ["this average"])[0]


def with_errors(
    fit: Fit,
    rows: Rows,
    which: str,
    y_values: Any,
    shares: Array | None,
    row_labels: Any,
    exog: Any = None,
) -> Prediction:
    counts, size = counts_for(fit.spec, rows, which, y_values), len(rows) if shares is None else 1
    if row_labels is not None and shares is not None and len(row_labels) == len(rows) > 1:
        no_effect(["row_labels"], "an average has one row.")
        row_labels = None
    if row_labels is not None and len(row_labels) != size:
        raise ValueError(f"row_labels must have {size} entries, not {len(row_labels)}.")
    with np.errstate(all="ignore"):
        modes = RowErrors(ModeErrors.of(fit), rows) if rows.conditioned else None
    linear, linear_variance = predict_with_variance(fit, rows, "linear", None, shares, modes)
    fit, which = for_quantity(fit, which)
    rows = rows.under(fit.family)
    warn_of_means(fit, which)
    value, variance = predict_with_variance(fit, rows, which, counts, shares, modes)
    labels = rows.index if shares is None else None
    labels = labels if row_labels is None else pd.Index(row_labels)
    if counts is not None and labels is None and shares is not None:
        labels = count_labels(counts)
    elif counts is not None:
        outer = range(size) if labels is None else labels.to_flat_index()
        labels = pd.MultiIndex.from_product([outer, count_labels(counts)])
    bounds = range_of(fit, which)
    df = df_of_average(fit, shares, exog)
    return Prediction(
        value, variance, labels, df, bounds, linear, np.sqrt(np.maximum(linear_variance, 0))
    )


class _Single(np.ndarray):
    """An array of one value that also serves as a number, which statsmodels' averages are."""

    def __float__(self) -> float:
        return float(self.item())

    def __round__(self, digits: int | None = None) -> float:
        return round(self.item(), digits)

    def __format__(self, spec: str) -> str:
        return format(self.item(), spec) if spec else str(self)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return _also_a_number(plain) if plain.ndim else plain[()]


def _also_a_number(values: Array) -> Array:
    return values.view(_Single) if values.shape == (1,) else values


class Prediction(Saved, public=True):
    """Predictions with delta-method errors, from ``results.get_prediction``.

    Attributes
    ----------
    predicted : ndarray
        By row; for ``which="prob"``, by row and count. An average has one entry, or one for each
        count. ``float()`` takes a single entry.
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
        self.predicted = _also_a_number(predicted)
        self.var_pred = _also_a_number(var_pred)
        self.row_labels = row_labels
        self.df, self.bounds = df, bounds
        self.linpred, self.linpred_se = linpred, linpred_se

    def _state(self) -> dict[str, Any]:
        return {
            name: np.asarray(x) if isinstance(x, _Single) else x for name, x in vars(self).items()
        }

    def _restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.predicted = _also_a_number(self.predicted)
        self.var_pred = _also_a_number(self.var_pred)

    def __float__(self) -> float:
        if self.predicted.size != 1:
            raise TypeError(f"There are {self.predicted.size} predictions. Use predicted.")
        return float(self.predicted.item())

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
