"""The methods of the results that predict: margins, residuals and their plots too."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import also_in_order, flag, generator, is_flag, level, strict, whole_number
from .._display import fit_plots, random_effect_plots, smooth_plots
from .._distributions.frozen import Distribution
from .._fitting.record import Fit
from .._inference.goodness_of_fit import residuals
from .._inference.prediction import predictions
from .._inference.prediction.averages import Request
from .._inference.prediction.conditional import with_effects
from .._inference.prediction.simulation import caps_of_new_rows, simulate
from .._inference.prediction.variance_shares import variance_shares
from .._input.new_rows import rows_for
from .._numerics.types import Array
from . import margins, prediction, random_effects
from .average_predictions import Margins, average_predictions


class PredictionMethods:
    """Mixed into ``FitResults``."""

    _fit: Fit
    model: Any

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
        offset_infl: ArrayLike | None = None,
        exog_disp: ArrayLike | None = None,
        exog_ones: ArrayLike | None = None,
        var_weights: ArrayLike | None = None,
        effects: str = "average",
    ) -> Any:
        """Predict for the fitted rows, or for new ones.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows: for a formula, the variables of both parts; otherwise the main design.
        transform : bool
            With False, ``exog`` is a ready design even if the model has a formula.
        exog_infl, exog_ones, exog_disp, exposure, offset, offset_infl, trials : optional
            New rows need whichever of these the model has. One that was given as a column's
            name is read from ``exog``. The last four may be single numbers.
        var_weights : float or array_like, optional
            Likewise, but a new row without them is a single value.
        which : str
            ``"mean"`` and ``"var"`` of the outcome; ``"linear"``, the main predictor;
            ``"mean-main"``, the baseline's mean; ``"mean-nonzero"``, the mean given a non-zero
            value; ``"prob-main"``, ``1 - phi``; ``"prob-zero"``, P(Y = 0); ``"prob-nonzero"``, the
            rest; ``"prob-one"``, that of a share of 1; ``"prob-trunc"``, the baseline's own P(0),
            or that of all counts that ``truncation`` hides; ``"prob"``, the probability of each of
            ``y_values``; ``"dispersion"``, the shape that ``dispersion=`` models, as a regression
            reports it; ``"mean-smeared"``, a log-normal model's mean by Duan's retransformation.
            With ``censor_above``, all are of the outcome before it is censored.
        y_values : array_like, optional
            The counts for ``"prob"``; by default 0 to the largest that was observed.
        effects : {"average", "conditional", "zero"}
            Average over the random effects, hold them at each group's modes, or set them to 0.
            A group that the fit has not seen has no modes, and gets the average. A row's groups
            of other groupings stay at their modes.

        Returns
        -------
        ndarray, Series or DataFrame
            Labelled if the rows are. A row with a missing value gives NaN. A moment that does
            not exist is infinite, with a warning.
        """
        given = {"exog_infl": exog_infl, "exposure": exposure, "offset": offset}
        given.update(offset_infl=offset_infl, trials=trials, exog_disp=exog_disp)
        given.update(exog_ones=exog_ones, var_weights=var_weights)
        rows = rows_for(self._fit.spec, flag("transform", transform), exog=exog, **given)
        rows = with_effects(self._fit, rows, effects)
        return prediction.labelled(self._fit, rows, which, y_values)

    @also_in_order(prediction.PLAIN_ORDER, lambda given: is_flag(given.get("transform")))
    @also_in_order(prediction.INFLATED_ORDER, prediction.in_inflated_order)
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
        offset_infl: ArrayLike | None = None,
        exog_disp: ArrayLike | None = None,
        exog_ones: ArrayLike | None = None,
        var_weights: ArrayLike | None = None,
        effects: str = "average",
        linear: bool | None = None,
    ) -> prediction.Prediction:
        """Predictions with standard errors and confidence intervals, by the delta method.

        Positional arguments may also come in the order of statsmodels' count models.

        Parameters
        ----------
        exog, which, transform : optional
            As for ``predict``.
        row_labels : array_like, optional
            Labels for the rows, in place of their index.
        average : bool
            Give the average over the complete rows. The fitted rows count by their weights, and
            new rows by the named column of weights if they have it.
        agg_weights : array_like, optional
            Other weights for the average. Only their proportions matter.
        exog_infl, exog_ones, exog_disp, exposure, offset, offset_infl, trials : optional
            As for ``predict``.
        var_weights, y_values, effects : optional
            As for ``predict``. Conditional errors include those of the groups' modes.
        linear : bool, optional
            statsmodels' other way to say ``which="linear"``.

        Returns
        -------
        Prediction
        """
        given = {"exog_infl": exog_infl, "exposure": exposure, "offset": offset}
        given.update(offset_infl=offset_infl, trials=trials, exog_disp=exog_disp)
        given.update(exog_ones=exog_ones, var_weights=var_weights)
        rows = rows_for(self._fit.spec, flag("transform", transform), exog=exog, **given)
        rows = with_effects(self._fit, rows, effects)
        shares = predictions.average_shares(
            self._fit.spec, rows, flag("average", average), agg_weights
        )
        which = "linear" if flag("linear", linear) else "mean" if which is None else which
        return prediction.with_errors(self._fit, rows, which, y_values, shares, row_labels, exog)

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
        offset_infl: ArrayLike | None = None,
        exog_disp: ArrayLike | None = None,
        exog_ones: ArrayLike | None = None,
        var_weights: ArrayLike | None = None,
        effects: str = "average",
    ) -> Distribution:
        """The fitted distribution: one for each row if there are covariates.

        The arguments are those of ``predict``.

        Returns
        -------
        Distribution
        """
        given = {"exog_infl": exog_infl, "exposure": exposure, "offset": offset}
        given.update(offset_infl=offset_infl, trials=trials, exog_disp=exog_disp)
        given.update(exog_ones=exog_ones, var_weights=var_weights)
        fit, transform = self._fit, flag("transform", transform)
        rows = predictions.rows_of_distribution(fit.spec, transform, exog=exog, **given)
        if effects != "average":
            rows = with_effects(fit, rows_for(fit.spec) if rows is None else rows, effects)
        return predictions.distribution(
            fit.spec, fit.params, rows, fit.mean_caveat * (effects == "average")
        )

    @also_in_order(("at", "method", "atexog", "dummy", "count"), margins.in_statsmodels_order)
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
        variables: str | Sequence[str] | None = None,
        over: Any = None,
    ) -> margins.MarginalEffects:
        """The marginal effect of each variable, through both parts.

        For a formula a variable is a column of the data, followed through every interaction
        and function of it, and a factor gets the change from its reference to each other level.
        For arrays it is a column of the design; equal columns of the two parts are one variable.
        An offset, exposure or number of trials moves too if it is that variable or its log, in
        any units.
        Positional arguments may also come in statsmodels' order.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            The average of the rows' effects, or the effect with each numeric variable at its
            mean, median or zero and each factor at its observed shares. "all" gives each row's.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity or a semi-elasticity. A discrete change is one in the
            log of the prediction for "eyex" and "eydx", and in the prediction otherwise.
        dummy : bool
            Give numeric variables of zeros and ones the change from 0 to 1.
        which : str
            What is affected: any choice of ``predict`` but ``"prob"``.
        atexog : dict, optional
            Values at which to hold some variables, by name or by column of the main design.
            Lists of values make a grid.
        count : bool
            Give other variables of whole numbers half the change from one below to one above,
            or the change to one side if the formula is not defined on the other.
        variables : str or list of str, optional
            The variables whose effects are wanted; by default all.
        over : str, list of str or array_like, optional
            Columns that divide the rows into subgroups, each with effects of its own. With
            clusters, each has the degrees of freedom of the clusters that it has rows in.

        Returns
        -------
        MarginalEffects
        """
        options = {"at": at, "method": method, "which": which}
        discrete = flag("dummy", dummy), flag("count", count)
        return margins.marginal_effects(
            self._fit, self.model.endog_names, options, atexog or {}, discrete, variables, over
        )

    @strict
    def get_margins(
        self,
        at: Any = None,
        over: Any = None,
        which: str = "mean",
        balanced: bool = False,
        effects: str = "average",
        *,
        y_values: ArrayLike | None = None,
        scale: str = "response",
    ) -> Margins:
        """Average predictions with delta-method errors, as Stata's ``margins`` and R's emmeans.

        Parameters
        ----------
        at : dict or {"mean", "median", "zero"}, optional
            Values that some variables are given in every row; lists of values make a grid. A
            string puts all variables there, as in ``get_margeff``.
        over : str, list of str or array_like, optional
            Columns that divide the rows into subgroups, each averaged by itself. With
            clusters, each has the degrees of freedom of the clusters that it has rows in.
        which : str
            What is predicted: any choice of ``predict``.
        balanced : bool
            Average over every combination of the other factors' levels, with equal weights and
            with numbers at their means, and not over the fitted rows. With ``over`` the means are
            each subgroup's, and a factor that is constant within every subgroup stays as it is.
        effects : {"average", "conditional", "zero"}
            As for ``predict``. Balanced conditional margins weigh the groups equally.
        y_values : array_like, optional
            The counts for ``"prob"``, each with margins of its own.
        scale : {"response", "link"}
            Average the predictions; or average the linear predictors and predict from that, as
            emmeans does for a GLM.

        Returns
        -------
        Margins
            Its ``contrast`` compares them.
        """
        request = Request(which, flag("balanced", balanced), effects, scale)
        return average_predictions(self._fit, self.model.endog_names, at, over, y_values, request)

    @strict
    def simulate(
        self,
        n_samples: int = 1,
        exog: Any = None,
        *,
        effects: str = "new",
        rng: Any = None,
        transform: bool = True,
        exog_infl: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        offset_infl: ArrayLike | None = None,
        exog_disp: ArrayLike | None = None,
        exog_ones: ArrayLike | None = None,
        var_weights: ArrayLike | None = None,
        censor_above: ArrayLike | None = None,
    ) -> Any:
        """Draw outcomes from the fitted model, with the parameters at their estimates.

        Parameters
        ----------
        n_samples : int
            The number of draws for each row, whatever its weight.
        exog : DataFrame or array_like, optional
            New rows, as for ``predict``. With random effects they need their groups.
        effects : {"new", "conditional", "zero"}
            Draw each group's random effects anew for each sample, hold them at the fitted modes,
            or set them to 0. A group that the fit has not seen has no modes, and gets new effects.
        rng : optional
            Anything that ``numpy.random.default_rng`` takes.
        transform, exog_infl, exog_ones, exog_disp, exposure, offset, offset_infl : optional
            As for ``predict``.
        trials, var_weights : optional
            As for ``predict``.
        censor_above : float or array_like, optional
            A censored model's draws are censored too, at its own caps unless these are given.

        Returns
        -------
        ndarray or DataFrame
            Rows by samples, labelled if the rows are. A row with a missing value gives NaN.
            Otherwise counts are integers, unless one is too large for 64 bits.
        """
        given = {"exog_infl": exog_infl, "exposure": exposure, "offset": offset}
        given.update(offset_infl=offset_infl, trials=trials, exog_disp=exog_disp)
        given.update(exog_ones=exog_ones, var_weights=var_weights)
        given.update(censor_above=caps_of_new_rows(self._fit, exog, censor_above))
        self._fit.require("simulate")
        rows = rows_for(self._fit.spec, flag("transform", transform), exog=exog, **given)
        size = whole_number("n_samples", n_samples)
        drawn = simulate(self._fit, rows, exog, effects, size, generator(rng))
        return drawn if rows.index is None else pd.DataFrame(drawn, rows.index)

    def variance_explained(self) -> pd.Series:
        """The shares of the outcome's variance, on its own scale, that the model implies.

        ``fixed`` is the variance of the rows' means, which exposures, offsets and trials move too.
        A grouping's is that of a row's mean over the random effects, and ``residual`` is that of
        the outcome given them. The rows count by their weights.

        An inner grouping has what it adds to the groupings around it. Groupings that cross share
        their interaction equally: each has the mean of what it adds, over the orders of adding.

        Returns
        -------
        pandas.Series
            The shares add up to 1. The marginal R-squared is ``fixed``, the conditional one is
            ``1 - residual``, and the adjusted intraclass correlation is the grouping's share over
            ``1 - fixed``. If the variance is infinite they are NaN, with a warning.
        """
        return variance_shares(self._fit)

    @cached_property
    def fittedvalues(self) -> Array:
        """The fitted mean of each row."""
        return np.asarray(self.predict())

    @property
    def resid(self) -> Array:
        """The outcome less its fitted mean; with ``censor_above``, that of the recorded one."""
        fit = self._fit
        mean = residuals.censored_moments(fit)[0] if fit.spec.is_censored else self.fittedvalues
        return fit.spec.data.arrays["endog"] - mean

    resid_response = resid

    @property
    def resid_pearson(self) -> Array:
        """``resid`` over the fitted standard deviation; NaN where that is infinite."""
        return residuals.pearson_residuals(self._fit, self.resid)

    @strict
    def quantile_residuals(self, rng: Any = None) -> Array:
        """Randomised quantile residuals, which are standard normal if the model is right.

        Parameters
        ----------
        rng : optional
            Anything that ``numpy.random.default_rng`` takes. It spreads each count, or zero,
            over its jump in the cdf. It also draws any random effects, given the data.

        Returns
        -------
        ndarray or Series
            One residual for each row.
        """
        return residuals.quantile_residuals(self._fit, rng)

    # Plots

    @strict
    def plot_rootogram(self, ax: Any = None) -> Any:
        """A hanging rootogram: observed frequencies hang from expected ones, on a root scale.

        A bar that ends below zero holds more observations than the model expects. Wide ranges
        are binned, and zero always has a bar of its own. If that bar dwarfs the rest, its top is
        cut off, and the legend gives the observed and the expected number of zeros.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return fit_plots.rootogram(self._fit, self.model.endog_names, ax)

    @strict
    def plot_cdf(self, ax: Any = None) -> Any:
        """The empirical and the fitted cdf, with the gap that is the KS statistic.

        Skewed values get a log scale, which is linear near zero. Non-zero values that lie far from
        zero take the whole horizontal axis. If most values are zero, the vertical axis starts
        just below their share.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return fit_plots.cdfs(self._fit, self.model.endog_names, ax)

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
        return fit_plots.quantile_quantile(self._fit, level(alpha), rng, ax)

    @strict
    def plot_random_effects(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The groups' conditional modes in order of size, with a panel for each random effect.

        The intervals include the uncertainty of the parameters. Up to 40 groups are named. Of more
        than 400, the extremes and evenly spaced ranks are drawn.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw, with one for each effect of each grouping; by default in a new figure.
        alpha : float
            One less the coverage of each interval.

        Returns
        -------
        matplotlib.figure.Figure
        """
        random_effects.require_effects(self._fit)
        return random_effect_plots.caterpillars(self._fit, level(alpha), ax)

    @strict
    def plot_smooths(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Each smooth on the scale of its predictor, with a band and a rug of the data.

        A smooth of two variables is drawn as a map, which is left blank far from the data.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw, with one for each entry of ``edf``; by default in a new figure.
        alpha : float
            One less the coverage of a band, on average along its curve.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if not self._fit.smooths:
            raise ValueError("This model has no smooths. Write one into the formula, as s(x).")
        return smooth_plots.panels(self._fit, level(alpha), ax)
