"""The predictions, effects, residuals and plots that results offer."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import _plots
from .._checks import level, strict
from .._distributions.frozen import Distribution
from .._estimation.design import repeated_rows
from .._inference.ks import mean_cdf, widest_gap
from .._inference.parallel import Seed
from .._inference.residuals import quantile_residuals
from .._numerics.jets import Array
from .arrays import as_column, require
from .goodness import GoodnessOfFit
from .margins import MarginalEffects, marginal_effects
from .new_rows import Rows, rows_for
from .prediction import Prediction, counts_for, predict, predict_with_variance


class Predictions(GoodnessOfFit):
    """What a fit says about rows."""

    def _rows(
        self, exog: Any, transform: bool, exog_infl: Any, exposure: Any, offset: Any, trials: Any
    ) -> Rows:
        given = {
            "exog": exog,
            "exog_infl": exog_infl,
            "exposure": exposure,
            "offset": offset,
            "trials": trials,
        }
        return rows_for(self.model, given, transform)

    @strict
    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        exog_infl: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        which: str = "mean",
        y_values: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
    ) -> Any:
        """Predict for the fitted rows, or for new ones.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows: for a formula, the variables of both parts; otherwise the main design.
        transform : bool
            With False, ``exog`` is a ready design even if the model has a formula.
        exog_infl, exposure, offset, trials : array_like, optional
            New rows need whichever of these the model has. One that was given as a column's
            name is read from ``exog``. The last three may be single numbers.
        which : str
            ``"mean"`` and ``"var"`` of the outcome; ``"linear"``, the main predictor;
            ``"mean-main"``, the baseline's mean; ``"mean-nonzero"``, the mean given a non-zero
            value; ``"prob-main"``, ``1 - phi``; ``"prob-zero"``, P(Y = 0); ``"prob-trunc"``, the
            baseline's own P(0); ``"prob"``, the probability of each of ``y_values``.
        y_values : array_like, optional
            The counts for ``"prob"``; by default 0 to the largest that was observed.

        Returns
        -------
        ndarray, Series or DataFrame
            Labelled if the rows are. A row with a missing value gives NaN. A moment that does
            not exist is infinite, with a warning.
        """
        rows = self._rows(exog, transform, exog_infl, exposure, offset, trials)
        counts = counts_for(self.model, rows, which, y_values)
        predicted = predict(rows, self.params, which, counts)
        if rows.index is None:
            return predicted
        return (
            pd.Series(predicted, rows.index)
            if counts is None
            else pd.DataFrame(predicted, rows.index, _labels(counts))
        )

    @strict
    def get_prediction(
        self,
        exog: Any = None,
        which: str = "mean",
        transform: bool = True,
        row_labels: Any = None,
        average: bool = False,
        agg_weights: ArrayLike | None = None,
        *,
        exog_infl: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        y_values: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Prediction:
        """Predictions with standard errors and confidence intervals, by the delta method.

        Parameters
        ----------
        exog, which, transform : optional
            As for ``predict``.
        row_labels : array_like, optional
            Labels for the rows, in place of their index.
        average : bool
            Give the average over the rows. The fitted rows count by their frequency weights.
        agg_weights : array_like, optional
            Other weights for the average. Only their proportions matter.
        exog_infl, exposure, offset, y_values, trials : optional
            As for ``predict``.

        Returns
        -------
        Prediction
        """
        rows = self._rows(exog, transform, exog_infl, exposure, offset, trials)
        counts = counts_for(self.model, rows, which, y_values)
        shares = None
        labels = rows.index if row_labels is None else pd.Index(row_labels)
        if agg_weights is not None:
            weights = as_column("agg_weights", agg_weights)
            require(
                "agg_weights",
                weights,
                np.isfinite(weights.values) & (weights.values >= 0),
                "must be finite and not negative",
            )
            if not average or len(weights.values) != len(rows) or not weights.values.any():
                raise ValueError(
                    f"agg_weights needs average=True and {len(rows)} weights, not all zero."
                )
            shares = weights.values / weights.values.sum()
        elif average:
            own = (
                exog is None
                and self.model._observations is not None
                and len(rows) == len(self.model._data)
            )
            shares = (
                self.model.freq_weights / self.nobs if own else np.full(len(rows), 1 / len(rows))
            )
        value, variance = predict_with_variance(
            rows, self.params, which, counts, self._uncertainty, shares
        )
        if average:
            labels = None if counts is None else _labels(counts)
        elif counts is not None:
            labels = pd.MultiIndex.from_product(
                [range(len(rows)) if labels is None else labels, _labels(counts)]
            )
        signed = which == "linear" or (
            which.startswith("mean") and self.model._family.baseline.allows_negative
        )
        bounds = (-np.inf if signed else 0.0, 1.0 if which.startswith("prob") else np.inf)
        return Prediction(value, variance, labels, self._df, bounds)

    @strict
    def get_distribution(
        self,
        exog: Any = None,
        transform: bool = True,
        exog_infl: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
    ) -> Distribution:
        """The fitted distribution: one for each row if there are covariates.

        The arguments are those of ``predict``.

        Returns
        -------
        Distribution
        """
        return self.model._distribution(
            self.params, transform, exog, exog_infl, exposure, offset, trials
        )

    @strict
    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        dummy: bool = False,
        which: str = "mean",
        *,
        atexog: dict[Any, Any] | None = None,
        count: bool = False,
    ) -> MarginalEffects:
        """The marginal effect of each variable, through both parts.

        For a formula a variable is a column of the data, followed through every interaction
        and function of it, and a factor gets the change from its reference to each other level.
        For arrays it is a column of the design; equal columns of the two parts are one variable.
        Offset, exposure and trials stay fixed.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            The average of the rows' effects, or the effect with each numeric variable at its
            mean, median or zero and each factor at its observed shares.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity or a semi-elasticity. A discrete change is one in the
            log of the prediction for "eyex" and "eydx", and in the prediction otherwise.
        dummy : bool
            Give numeric variables of zeros and ones the change from 0 to 1.
        which : str
            What is affected: any choice of ``predict`` but ``"prob"``.
        atexog : dict, optional
            Values at which to hold some variables, by name or by column of the main design.
        count : bool
            Give other variables of whole numbers half the change from one below to one above.

        Returns
        -------
        MarginalEffects
        """
        options = {"at": at, "method": method, "which": which}
        return marginal_effects(
            self.model,
            self.params,
            self._uncertainty,
            self._df,
            options,
            atexog or {},
            dummy,
            count,
        )

    @cached_property
    def fittedvalues(self) -> Array:
        """The fitted mean of each row."""
        return self.model.predict(self.params)

    @property
    def resid(self) -> Array:
        """The outcome less its fitted mean."""
        return self.model._data.arrays["endog"] - self.fittedvalues

    resid_response = resid

    @property
    def resid_pearson(self) -> Array:
        """``resid`` over the fitted standard deviation; NaN where that is infinite."""
        resid = self.resid
        variance = self.model.predict(self.params, which="var")
        with np.errstate(all="ignore"):
            return np.where(
                np.isinf(variance), np.nan, np.where(resid == 0, 0, resid / np.sqrt(variance))
            )

    @strict
    def quantile_residuals(self, rng: Any = None) -> Array:
        """Randomised quantile residuals, which are standard normal if the model is right.

        Parameters
        ----------
        rng : optional
            Anything that ``numpy.random.default_rng`` takes. It spreads each count, or zero,
            over its jump in the cdf.

        Returns
        -------
        ndarray or Series
            One residual for each row.
        """
        # A derived stream: data simulated with the same seed would share these uniform draws.
        with np.errstate(all="ignore"):
            return quantile_residuals(
                self.model._problem.rows.y, self._mixture(), Seed.from_rng(rng).generator()
            )[0]

    def _plot_data(self) -> tuple[Array, Array, Any]:
        """The distinct values, their counts, and the mean of the fitted cdfs as a function."""
        values, counts = (x[0] for x in self.model._problem.tables.cells())
        order = np.argsort(values[counts > 0])
        cdf = partial(mean_cdf, self._mixture(), self.model.freq_weights / self.nobs)
        return values[counts > 0][order], counts[counts > 0][order], np.errstate(all="ignore")(cdf)

    @strict
    def plot_rootogram(self, ax: Any = None) -> Any:
        """A hanging rootogram: observed frequencies hang from expected ones, on a root scale.

        A bar that ends below zero holds more observations than the model expects. Wide ranges
        are binned, and zero always has a bar of its own.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        family = self.model._family
        return _plots.rootogram(
            *self._plot_data(), family.baseline.discrete, self.model.endog_names, family.name, ax
        )

    @strict
    def plot_cdf(self, ax: Any = None) -> Any:
        """The empirical and the fitted cdf, with the gap that is the KS statistic.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        model, family = self.model, self.model._family
        with np.errstate(all="ignore"):
            gap = widest_gap(
                model._data.arrays["endog"], model.freq_weights / self.nobs, self._mixture()
            )[1]
        return _plots.cdfs(
            *self._plot_data(), gap, family.baseline.discrete, model.endog_names, family.name, ax
        )

    @strict
    def plot_qq(self, ax: Any = None, *, alpha: float = 0.05, rng: Any = None) -> Any:
        """A normal Q-Q plot of the quantile residuals, with a pointwise envelope.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        alpha : float
            The chance that a point lies outside the envelope, were the parameters known.
            Estimating them makes that chance smaller.
        rng : optional
            As for ``quantile_residuals``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        copies = repeated_rows(self.model.freq_weights)
        mixture = self._mixture().map(lambda x: x if x.shape[1] == 1 else x[:, copies])
        with np.errstate(all="ignore"):
            residuals = quantile_residuals(
                self.endog[None, copies], mixture, Seed.from_rng(rng).generator()
            )
        return _plots.quantile_quantile(residuals[0], level(alpha), self.model._family.name, ax)


def _labels(counts: Array) -> pd.Index:
    return pd.Index(counts.astype(np.int64) if np.all(counts == np.floor(counts)) else counts)
