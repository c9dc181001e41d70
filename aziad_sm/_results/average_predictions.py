"""Average predictions over subgroups and grids, as Stata's ``margins``."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._checks import choose, level, strict, warn
from .._display import margin_plots
from .._display.report import Report, estimates_grid
from .._fitting.record import Fit
from .._fitting.uncertainty import reference, two_sided
from .._inference.comparison.few_clusters import df_of_averages, domain_df
from .._inference.prediction.marginal_effects import Scenario
from .._inference.prediction.predictions import check_quantity, range_of, warn_of_means
from .._inference.prediction.quantities import QUANTITIES, quantity
from .._inference.prediction.smearing import for_quantity
from .._input.cells import index_of, read_cells
from .._input.covariates import Covariates, NotEstimable, OutOfDomain, Settings
from .._numerics.types import Array
from .._saving import Saved
from .margins import common_notes


@dataclass(eq=False)
class Margins(Saved, public=True):
    """Average predictions with delta-method errors, from ``results.get_margins``.

    Attributes
    ----------
    predicted : ndarray
        One for each subgroup and grid point.
    cov : ndarray
        Their covariance, from which the error of any difference follows.
    cells : pandas.DataFrame or None
        The subgroup and the values that each is for.
    df : float, ndarray or None
        The degrees of freedom of Student's t, by cell if subgroups differ in their clusters.
    """

    predicted: Array
    cov: Array = field(repr=False)
    cells: pd.DataFrame | None = field(repr=False)
    df: float | Array | None = field(repr=False)
    bounds: tuple[float, float] = field(repr=False)
    title: str = field(repr=False)
    notes: list[str] = field(repr=False)

    @property
    def se(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @strict
    def conf_int(self, alpha: float = 0.05) -> Array:
        """Wald intervals, cut to the range of the quantity."""
        half = reference(self.df).isf(level(alpha) / 2) * self.se
        return np.clip(self.predicted[:, None] + half[:, None] * [-1, 1], *self.bounds)

    @strict
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, by cell."""
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(
            table, index_of(self.cells), ["predicted", "se", "ci_lower", "ci_upper"]
        )

    @strict
    def summary(self, alpha: float = 0.05) -> Report:
        """A table for reading."""
        with np.errstate(all="ignore"):
            ratios = self.predicted / self.se
        pvalues = two_sided(ratios, self.df)
        table = np.column_stack([self.predicted, self.se, ratios, pvalues, self.conf_int(alpha)])
        names = margin_plots.row_names(index_of(self.cells))
        grid = estimates_grid(names, "margin", table, self.df is not None, alpha)
        return Report(self.title, [grid], self.notes)

    @strict
    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The margins with their intervals: along the last variable of a grid, else as a list.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        alpha : float
            One less the coverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return margin_plots.draw(
            self.summary_frame(alpha).drop(columns="se"), self.title, False, ax
        )


def average_predictions(fit: Fit, outcome: str, at: Any, over: Any, which: str) -> Margins:
    title = f"{fit.family.name}: average predicted {which!r} of {outcome}"
    fit, which = for_quantity(fit, check_quantity(fit.spec, which, QUANTITIES[:-1]))
    place = (
        choose("at", at, ("overall", "mean", "median", "zero"))
        if isinstance(at, str)
        else "overall"
    )
    given = {} if at is None or isinstance(at, str) else at
    if not fit.layout.regression and (given or place != "overall"):
        raise ValueError("at needs covariates, and this model has none.")
    with np.errstate(all="ignore"):
        covariates = Covariates(fit.spec)
        cells, labels = read_cells(covariates, given, "at", over)
        warn_of_means(fit, which)
        averages = []
        own_df = []
        for shares, settings in cells:
            averages.append(_average(fit, covariates, which, place, shares, settings))
            own_df.append(domain_df(fit, shares > 0))
        table = np.array(averages)
        covariance = fit.uncertainty.covariance(table[:, 1:], table[:, 0])
    if np.isinf(table[:, 0]).any():
        warn(f"The predicted {which!r} is infinite. Quantiles from get_distribution() are finite.")
    held = [f"{name} = {x}" for name, x in given.items() if not np.ndim(x)]
    notes = [f"In every row {', '.join(held)}."] if held else []
    if place != "overall":
        notes.append(f"Each variable is at its {place}.")
    shown = margin_plots.row_names(index_of(labels))
    df, cautions = df_of_averages(fit, own_df, table[:, 1:], shown)
    notes += common_notes(fit, which) + cautions
    return Margins(table[:, 0], covariance, labels, df, range_of(fit, which), title, notes)


def _average(
    fit: Fit, covariates: Covariates, which: str, place: str, shares: Array, settings: Settings
) -> Array:
    """The value, followed by its gradient."""
    if not fit.layout.regression:
        rows = fit.problem.rows
        jet = quantity(rows, fit.params, which, True)
        value = shares @ (np.ravel(jet.value) + 0 * shares)
        return np.append(value, shares @ rows.by_parameter(jet.first, len(shares)))
    try:
        return Scenario(fit, covariates, which, shares, settings, place).level({})
    except (OutOfDomain, NotEstimable) as error:
        warn(f"The margin at {settings} is NaN. {error}")
        return np.full(len(fit.params) + 1, np.nan)
