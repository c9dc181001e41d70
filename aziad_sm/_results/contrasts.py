"""Differences and ratios of margins, with tests and intervals that allow for their number."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import NotValid, choose, level, strict, warn
from .._display import margin_plots
from .._display.report import Report, estimates_grid
from .._inference.prediction.multiplicity import ADJUSTMENTS, STEPWISE, Tests
from .._input.arrays import as_floats
from .._input.cells import index_of
from .._numerics.types import Array, Ints, Mask
from .._saving import Saved

if TYPE_CHECKING:
    from .average_predictions import Margins


@dataclass(eq=False)
class Contrasts(Saved, public=True):
    """Comparisons of margins, from ``Margins.contrast``.

    Attributes
    ----------
    estimate : ndarray
        The differences or ratios, by ``by`` group and contrast.
    se : ndarray
        Their standard errors, by the delta method.
    cells : pandas.DataFrame
        Each one's values of ``by``, and its name in the last column, ``contrast``.
    df : ndarray
        The degrees of freedom of Student's t, infinite for the normal distribution. A contrast
        of subgroups that differ in them has the least of theirs.
    scale, adjust : str
        The scale and the adjustment that were used.
    """

    estimate: Array
    se: Array = field(repr=False)
    cells: pd.DataFrame = field(repr=False)
    df: Array = field(repr=False)
    scale: str
    adjust: str
    # For each ``by`` group, the positions of the contrasts that have a test, and their rank.
    families: list[tuple[Ints, int]] = field(repr=False)
    title: str = field(repr=False)
    notes: list[str] = field(repr=False)

    def _on_tested_scale(self) -> tuple[Array, Array]:
        if self.scale == "ratio":
            return np.log(self.estimate), self.se / self.estimate
        return self.estimate, self.se

    def _tests(self) -> Iterator[tuple[Ints, Tests]]:
        return ((x, Tests(self.adjust, self.df[x], rank)) for x, rank in self.families if len(x))

    @property
    def tvalues(self) -> Array:
        """The differences, or the logs of the ratios, over their standard errors."""
        value, error = self._on_tested_scale()
        return value / np.where(error > 0, error, np.nan)

    @property
    def pvalues(self) -> Array:
        """Two-sided, adjusted p-values for a difference of 0 or a ratio of 1."""
        found, statistics = np.full(len(self.estimate), np.nan), self.tvalues
        for places, tests in self._tests():
            found[places] = tests.pvalues(statistics[places])
        return found

    @strict
    def conf_int(self, alpha: float = 0.05) -> Array:
        """Adjusted Wald intervals: those of a ``by`` group all cover with ``1 - alpha``."""
        (value, error), alpha = self._on_tested_scale(), level(alpha)
        half = np.where(error == 0, 0, np.nan)
        for places, tests in self._tests():
            half[places] = tests.critical(alpha) * error[places]
        ends = value[:, None] + half[:, None] * [-1, 1]
        with np.errstate(over="ignore"):
            return np.exp(ends) if self.scale == "ratio" else ends

    @strict
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns ``estimate``, ``se``, ``ci_lower``, ``ci_upper`` and ``pvalue``."""
        table = np.column_stack([self.estimate, self.se, self.conf_int(alpha), self.pvalues])
        columns = ["estimate", "se", "ci_lower", "ci_upper", "pvalue"]
        return pd.DataFrame(table, index_of(self.cells), columns)

    def _names(self) -> list[str]:
        """Such as ``mined=no: GP - PR``."""
        *by, (_, names) = self.cells.items()
        if not by:
            return list(names)
        groups = margin_plots.row_names(index_of(self.cells.iloc[:, :-1]))
        return [f"{group}: {name}" for group, name in zip(groups, names)]

    @strict
    def summary(self, alpha: float = 0.05) -> Report:
        """A table for reading."""
        table = np.column_stack(
            [self.estimate, self.se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        )
        use_t = not np.isinf(self.df).all()
        grid = estimates_grid(self._names(), self.scale, table, use_t, alpha)
        return Report(self.title, [grid], self.notes)

    @strict
    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The contrasts with their adjusted intervals. Ratios have a log axis.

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
        table = pd.DataFrame(np.column_stack([self.estimate, self.conf_int(alpha)]))
        adjusted = "" if self.adjust == "none" else "adjusted "
        table.columns = [f"{self.scale}, with {adjusted}{100 * (1 - alpha):g}% intervals", "", ""]
        ratios = self.scale == "ratio"
        return margin_plots.draw_contrasts(table, self._names(), self.title, ratios, ax)


def listed(names: Sequence[str]) -> str:
    return "; ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


class _Family(NamedTuple):
    """The contrasts of one ``by`` group. Those without a value are NaN."""

    names: list[str]
    values: Array
    errors: Array
    df: Array
    tested: Mask
    rank: int


def contrasts_of(margins: Margins, method: Any, by: Any, scale: str, adjust: str) -> Contrasts:
    ratios = choose("scale", scale, ("difference", "ratio")) == "ratio"
    if isinstance(method, str):
        choose("method", method, ("pairwise", "reference"))
    pairs = isinstance(method, str) and method == "pairwise"
    if choose("adjust", adjust, ("auto", *ADJUSTMENTS)) == "auto":
        adjust = "tukey" if pairs else "holm"
    if adjust == "tukey" and not pairs:
        raise ValueError("Tukey's method is for all pairs. Use adjust='holm' or 'scheffe'.")
    cells = pd.DataFrame(index=[0]) if margins.cells is None else margins.cells
    by = [] if by is None else list(dict.fromkeys(by)) if np.ndim(by) else [by]
    by = [choose("by", name, cells.columns) for name in by]
    if len(cells) < 2 or len(by) == cells.shape[1]:
        raise ValueError(
            "There are no cells to compare. Give get_margins a list of values in at=, or over=, "
            "and leave that variable out of by."
        )

    values, cov = _on_tested_scale(margins, ratios)
    df = np.broadcast_to(np.inf if margins.df is None else margins.df, len(values))
    names = _cell_names(cells.drop(columns=by))
    codes = cells.groupby(by, sort=False, observed=True).ngroup() if by else np.zeros(len(cells))
    groups = [np.flatnonzero(codes == code) for code in np.unique(codes)]
    families = [
        _family(*_weights(method, [names[i] for i in x], ratios), values[x], cov[x][:, x], df[x])
        for x in groups
    ]
    sizes = [len(x.names) for x in families]
    if not any(sizes):
        raise ValueError("Each group of by has a single cell, so there are no cells to compare.")
    labels = cells[by].take(np.repeat([x[0] for x in groups], sizes)).reset_index(drop=True)
    own_names = [name for family in families for name in family.names]
    labels.insert(len(by), "contrast", own_names, allow_duplicates=True)
    estimate, se, df = (np.concatenate(x) for x in list(zip(*families))[1:4])
    if ratios:
        estimate, se = np.exp(estimate), np.exp(estimate) * se
    tested = [
        (start + np.flatnonzero(family.tested), family.rank)
        for start, family in zip(np.cumsum([0, *sizes]), families)
    ]
    notes = _notes(margins, ratios, adjust, by) + _announce_failures(margins, cov, ratios)
    if (se == 0).any():
        notes.append("A contrast that the model itself fixes has an error of 0, and no test.")
    return Contrasts(estimate, se, labels, df, scale, adjust, tested, margins.title, notes)


def _on_tested_scale(margins: Margins, ratios: bool) -> tuple[Array, Array]:
    """The margins, or for ratios their logs, and the covariance."""
    values, cov = margins.predicted, getattr(margins, "cov", None)
    if cov is None or np.isnan(cov).all():
        raise NotValid(
            "These margins have no covariance, so their contrasts have no errors. Their notes and "
            "the fit's boundary say why; if they were saved without it, call get_margins again."
        )
    if ratios and margins.log_of is None and "predicted 'linear'" in margins.title:
        raise NotValid(
            "These margins of a linear predictor were saved without its link, which their ratios "
            "need. Call get_margins again, or use scale='difference'."
        )
    if not ratios or margins.log_of:
        return values, cov
    if (values < 0).any():
        raise ValueError(
            f"A ratio needs positive margins, and one is {np.nanmin(values):.4g}. Use "
            "scale='difference'."
        )
    values = np.where(values > 0, values, np.nan)
    return np.log(values), cov / values / values[:, None]


def _cell_names(cells: pd.DataFrame) -> list[str]:
    """Text speaks for itself, and any other value has its variable's name."""
    levels = [
        pd.Index(column, name=name).rename(
            None if all(isinstance(x, str) for x in column) else name
        )
        for name, column in cells.items()
    ]
    return [", ".join(row) for row in zip(*map(margin_plots.row_names, levels))]


def _weights(method: Any, cells: list[str], ratios: bool) -> tuple[list[str], sparse.csr_array]:
    """The names of the contrasts, and their weights as contrasts by cells."""
    size = len(cells)
    if isinstance(method, str):
        left, right = np.triu_indices(size, 1)
        if method == "reference":
            left, right = right[: size - 1], left[: size - 1]
        identity, sign = sparse.eye_array(size, format="csr"), "/" if ratios else "-"
        names = [f"{cells[i]} {sign} {cells[j]}" for i, j in zip(left, right)]
        return names, identity[left] - identity[right]

    if isinstance(method, Mapping):
        method = pd.DataFrame([pd.Series(x) for x in method.values()], list(method))
        if set(map(str, method.columns)) <= set(cells):
            method = method.fillna(0)
    elif isinstance(method, pd.Series):
        method = method.to_frame(method.name or "contrast 1").T
    own_names = None
    if isinstance(method, pd.DataFrame):
        own_names = (
            None if isinstance(method.index, pd.RangeIndex) else list(map(str, method.index))
        )
        if list(method.columns) != list(range(method.shape[1])):
            method = method.rename(columns=lambda x: choose("method's cell", x, cells))
            method = method.reindex(columns=cells, fill_value=0)
    matrix = np.atleast_2d(as_floats("method", method))
    if matrix.ndim != 2 or matrix.shape[1] != size or not len(matrix):
        raise ValueError(
            f"method must have a row for each contrast, and a weight for each of the {size} cells "
            f"({listed(cells)}). It has the shape {matrix.shape}."
        )
    if not (np.isfinite(matrix).all() and matrix.any(axis=1).all()):
        raise ValueError(f"Each contrast in method needs {size} finite weights, not all zero.")
    return own_names or [f"contrast {i + 1}" for i in range(len(matrix))], sparse.csr_array(matrix)


def _family(
    names: list[str], weights: sparse.csr_array, values: Array, cov: Array, df: Array
) -> _Family:
    known = np.isfinite(np.diag(cov))
    cov = np.where(known[:, None] & known, cov, 0)
    blocks = (weights[i : i + 1000] for i in range(0, len(names), 1000))
    variances = np.concatenate([np.zeros(0), *((x * (x @ cov)).sum(axis=1) for x in blocks)])
    # Margins that the model makes equal differ by rounding alone, which must not be tested.
    varies = variances > 1e-13 * (abs(weights) @ np.sqrt(np.abs(np.diag(cov)))) ** 2
    estimates = weights @ np.where(known, values, 0)
    estimates[~varies & (np.abs(estimates) < 1e-12 * (abs(weights) @ np.abs(values)))] = 0
    lost = abs(weights) @ ~known > 0
    own_df = np.minimum.reduceat(df[weights.indices], weights.indptr[:-1]) if names else df[:0]
    tested = varies & ~lost & ~np.isnan(own_df)
    directions = sparse.diags_array(1 / abs(weights).sum(axis=1)) @ weights
    directions = directions[np.flatnonzero(tested)]
    return _Family(
        names,
        np.where(lost, np.nan, estimates),
        np.where(lost, np.nan, np.sqrt(np.where(varies, variances, 0))),
        own_df,
        tested,
        int(np.linalg.matrix_rank((directions.T @ directions).toarray(), hermitian=True)),
    )


def _notes(margins: Margins, ratios: bool, adjust: str, by: list[str]) -> list[str]:
    within = f" within each {' and '.join(by)}" if by else ""
    adjusted = f"adjusted by {ADJUSTMENTS[adjust]}{within}"
    notes = [f"P-values and intervals are {'not adjusted' if adjust == 'none' else adjusted}."]
    if adjust in STEPWISE:
        notes = [f"P-values are {adjusted}, and intervals by Bonferroni's."]
    if ratios:
        kind = {"mean": "the baseline's means", "odds": "the baseline's odds"}
        of_what = kind.get(margins.log_of or "", "the margins")
        notes.append(f"The ratios are those of {of_what}, and are tested on the log scale.")
    return notes + margins.notes


def _announce_failures(margins: Margins, cov: Array, ratios: bool) -> list[str]:
    lost = np.flatnonzero(~np.isfinite(np.diag(cov)))
    if not lost.size:
        return []
    names = margin_plots.row_names(index_of(margins.cells))
    note = (
        f"The contrasts with {listed([names[i] for i in lost])} are NaN, and do not count in the "
        f"adjustment: such a margin has no standard error{', or is 0' * ratios}."
    )
    warn(note)
    return [note]
