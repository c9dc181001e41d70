"""Average predictions over subgroups and grids, as Stata's ``margins`` and R's emmeans."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import choose, level, strict, warn
from .._display import margin_plots
from .._display.report import Report, estimates_grid
from .._fitting.record import Fit
from .._fitting.uncertainty import reference, two_sided
from .._inference.comparison.few_clusters import df_of_averages, domain_df
from .._inference.prediction.averages import Averages, Request, average_cells
from .._inference.prediction.conditional import check_effects
from .._inference.prediction.predictions import counts_for, range_of, warn_of_means
from .._inference.prediction.reference_grid import ReferenceGrid
from .._inference.prediction.smearing import for_quantity
from .._input.cells import index_of, read_cells
from .._input.covariates import Covariates
from .._input.new_rows import rows_for
from .._numerics.types import Array
from .._saving import Saved
from .contrasts import Contrasts, contrasts_of, listed
from .margins import common_notes
from .prediction import count_labels

_PLACES = ("overall", "mean", "median", "zero")
_EFFECTS = {"average": "averaged over", "conditional": "at each group's modes", "zero": "at 0"}


@dataclass(eq=False)
class Margins(Saved, public=True):
    """Average predictions with delta-method errors, from ``results.get_margins``.

    Attributes
    ----------
    predicted : ndarray
        One for each subgroup and grid point, and with ``which="prob"`` for each count.
    cov : ndarray
        Their covariance, from which ``contrast`` takes the error of any difference.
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
    # Of margins that are logs, "mean" or "odds"; else empty. Those saved in format 2 lack it.
    log_of: str | None = field(default=None, repr=False)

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
    def contrast(
        self,
        method: Any = "pairwise",
        *,
        by: str | Sequence[str] | None = None,
        scale: str = "difference",
        adjust: str = "auto",
    ) -> Contrasts:
        """Compare the margins, with tests and intervals that allow for how many there are.

        Parameters
        ----------
        method : {"pairwise", "reference"}, array_like, dict or DataFrame
            Each cell less each later one; each later cell less the first; or a row of weights
            for each contrast, with a column for each cell of a ``by`` group in their order. A
            dict's keys or a frame's index name the contrasts.
        by : str or list of str, optional
            Columns of ``cells``. The cells are compared, and the tests adjusted, within each
            combination of their values.
        scale : {"difference", "ratio"}
            Ratios are tested, and get their intervals, on the log scale; weights then apply to
            the logs. For margins of a log or logit predictor the ratio is the exponential of the
            difference: a ratio of the baseline's means, or of its odds.
        adjust : {"auto", "tukey", "holm", "bonferroni", "sidak", "scheffe", "fdr", "none"}
            The default is Tukey's method for all pairs, and otherwise Holm's. ``"fdr"`` is
            Benjamini and Hochberg's. It and Holm's have no intervals, and take Bonferroni's.

        Returns
        -------
        Contrasts
            A contrast of a margin that has no standard error is NaN, with a warning.
        """
        return contrasts_of(self, method, by, scale, adjust)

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


def average_predictions(
    fit: Fit, outcome: str, at: Any, over: Any, y_values: Any, request: Request
) -> Margins:
    title = f"{fit.family.name}: average predicted {request.which!r} of {outcome}"
    counts = counts_for(fit.spec, rows_for(fit.spec), request.which, y_values)
    if counts is not None and not (len(counts) and np.isfinite(counts).all()):
        raise ValueError("y_values must hold at least one count, and no missing value.")
    check_effects(fit, request.effects)
    choose("scale", request.scale, ("response", "link"))
    fit, which = for_quantity(fit, request.which)
    place = choose("at", at, _PLACES) if isinstance(at, str) else "overall"
    given = {} if at is None or isinstance(at, str) else at
    if not fit.layout.regression and (given or place != "overall"):
        raise ValueError("at needs covariates, and this model has none.")
    request = replace(request, which=which, place=place, counts=counts)
    with np.errstate(all="ignore"):
        covariates = Covariates(fit.spec)
        cells, labels = read_cells(covariates, given, "at", over)
        warn_of_means(fit, which)
        grid = None
        if request.balanced:
            first, _ = read_cells(covariates, given, "at", over)
            grid = ReferenceGrid.of(covariates, first, over is not None, place)
        found = average_cells(fit, covariates, cells, grid, request)
    own_df = [domain_df(fit, inside) for inside in found.domains]
    if counts is not None:
        labels, own_df = _by_count(labels, outcome, counts), np.repeat(own_df, len(counts)).tolist()
    shown = margin_plots.row_names(index_of(labels))
    notes = _description(fit, given, grid, request) + common_notes(fit, which)
    notes += _announce_failures(fit, found, shown, which)
    df, cautions = df_of_averages(fit, own_df, found.jacobian, shown)
    ratio_of = (fit.family.baseline.ratio_of or "") if which == "linear" else ""
    bounds = range_of(fit, which)
    return Margins(found.values, found.cov, labels, df, bounds, title, notes + cautions, ratio_of)


def _by_count(labels: pd.DataFrame | None, outcome: str, counts: Array) -> pd.DataFrame:
    """The cells, with one more column that has the outcome's name."""
    own = pd.DataFrame({outcome: count_labels(counts)})
    return own if labels is None else labels.merge(own, "cross", suffixes=(" (observed)", ""))


def _description(
    fit: Fit, given: dict[Any, Any], grid: ReferenceGrid | None, request: Request
) -> list[str]:
    held = [f"{name} = {x}" for name, x in given.items() if not np.ndim(x)]
    notes = [f"In every row {', '.join(held)}."] if held else []
    if grid is not None:
        notes += grid.notes
    elif request.place != "overall":
        notes.append(f"Each variable is at its {request.place}.")
    if request.scale == "link":
        notes.append("The average is taken on the scale of the linear predictors.")
    if "trials" in fit.layout.given and (request.scale == "link" or not request.of_fitted_rows):
        notes.append("A fractional number of trials stands for a mixture of the two nearest.")
    if fit.family.terms and request.which != "dispersion":
        notes.append(f"The random effects are {_EFFECTS[request.effects]}.")
    return notes


def _announce_failures(fit: Fit, found: Averages, names: list[str], which: str) -> list[str]:
    """Warn of the margins that have no value or no error, and return the same as notes."""
    notes = [
        f"The margin of {listed([names[i] for i in places])} is NaN. {reason}"
        for reason, places in found.failures.items()
    ]
    if np.isinf(found.values).any():
        notes.append(
            f"The predicted {which!r} is infinite. Quantiles from get_distribution() are finite."
        )
    lost = np.flatnonzero(np.isfinite(found.values) & np.isnan(np.diag(found.cov)))
    if lost.size and fit.estimates.notes:
        notes.append(
            f"The margin of {listed([names[i] for i in lost])} has no standard error: it moves "
            "with estimates that are on a boundary or have no finite value. It is a limit, such as "
            "a mean of 0, or else arbitrary. See the fit's boundary."
        )
    for note in notes:
        warn(note)
    return notes
