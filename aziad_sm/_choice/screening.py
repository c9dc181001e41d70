"""Fitting and testing every column of a table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import choose, level, strict
from .._display import plots
from .._display.report import Grid, Report
from .._inference.bootstrap import Bootstrap, Plan, as_batches
from .._inference.parallel import Workers
from .._input.arrays import from_polars, is_polars
from .._input.reading import Reading, read_arrays
from .._models.classes import FAMILIES
from .._saving import Saved
from .candidates import (
    COLUMNS,
    Candidate,
    fit_candidates,
    guess_note,
    leading_group,
    lowest,
    named,
    suited_to,
    table_row,
)

_OK = "ok"
_NO_FIT = [np.nan] * 6 + ["", 0]


@dataclass(repr=False, eq=False)
class Screening(Saved, public=True):
    """The result of `screen`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each feature and model: ``feature``, ``model``, the columns of
        `ModelChoice`'s table, and ``status``, which is ``"ok"`` or says what went wrong.
    best : pandas.Series
        For each feature, the name of the passing model of lowest BIC; missing if none passes.
    alpha, method, n_resamples
        The settings of the tests.
    """

    table: pd.DataFrame
    best: pd.Series
    alpha: float
    method: str
    n_resamples: int
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return (
            f"<Screening: {len(self.best)} features, {self.best.notna().sum()} with a passing "
            "model>"
        )

    def summary_frame(self) -> pd.DataFrame:
        """Counts of features by model: ``tested``, ``passed``, ``best`` and ``boundary``."""
        table = self.table
        flags = {
            "tested": table["ks_pvalue"].notna(),
            "passed": table["ks_pvalue"] > self.alpha,
            "boundary": table["boundary"] != "",
        }
        counts = pd.DataFrame(flags).groupby(table["model"], sort=False).sum()
        counts.insert(2, "best", self.best.value_counts().reindex(counts.index, fill_value=0))
        return counts

    def summary(self) -> Report:
        """How many features pass each model.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        rows = [
            [
                name,
                str(tested),
                str(passed),
                f"{passed / tested:.0%}" if tested else "",
                str(best),
                str(boundary),
            ]
            for name, tested, passed, best, boundary in self.summary_frame().itertuples()
        ]
        notes = [
            f"{self.best.notna().sum()} of {len(self.best)} features pass at least one model. "
            "The best is the passing model with the lowest BIC.",
            f"KS tests: method {self.method!r}, {self.n_resamples} resamples, level "
            f"{self.alpha:g}.",
        ]
        troubled = self.table[self.table["status"] != _OK]
        if len(troubled):
            first = troubled.iloc[0]
            notes.append(
                f"{troubled['feature'].nunique()} features have a status other than 'ok' in the "
                f"table. The first is {first['feature']}: {first['status']}"
            )
        if failed := self.table["n_failed"].sum():
            notes.append(f"{failed} refits failed; see n_failed in the table.")
        return Report(
            f"Screen of {len(self.best)} features",
            [Grid(rows, ["", "tested", "pass", "share", "best", "boundary"])],
            notes + self.notes,
        )

    @strict
    def plot(self, ax: Any = None) -> Any:
        """How many features pass each model, and for how many it is the best.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.pass_counts(self.summary_frame(), len(self.best), ax)


@strict
def screen(
    table: Any,
    *,
    candidates: Any = None,
    method: str = "parametric",
    n_resamples: int = 999,
    alpha: float = 0.05,
    rng: Any = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    missing: str = "none",
) -> Screening:
    """Fit and KS-test every candidate on every column of a table.

    A column that cannot be fitted gets a ``status`` that says why, and the run goes on.

    Parameters
    ----------
    table : DataFrame, 2-d array or scipy.sparse matrix
        Samples by features. A sparse table is read one column at a time.
    candidates : list, optional
        As for `select_model`. The default is chosen for each column.
    method, n_resamples, rng, n_jobs, progress : optional
        As for `FitResults.ks_test`. Workers take whole columns. ``method="A"`` is the paper's.
    alpha : float
        A model passes if its p-value is greater.
    missing : {"none", "raise", "drop"}
        With "drop", each column is fitted to the values that it has. Otherwise a column with a
        missing value is reported in ``status``.

    Returns
    -------
    Screening
    """
    alpha = level(alpha)
    plan = Plan.checked(method, n_resamples, rng, n_jobs, progress)
    chosen = None if candidates is None else named(candidates)
    choose("missing", missing, ("none", "drop", "raise"))
    features, columns = _columns(table)
    tasks = (
        (column, chosen, missing, alpha, replace(plan, seed=plan.seed.child(i), workers=Workers()))
        for i, column in enumerate(columns)
    )
    rows, best = [], []
    for (found, winner), feature in zip(
        plan.workers.map(_screen_column, tasks, len(features), "Features"), features
    ):
        rows += [[feature, *row] for row in found]
        best.append(winner)
    frame = pd.DataFrame(rows, columns=["feature", "model", *COLUMNS, "status"])
    return Screening(
        frame,
        pd.Series(
            best, features.set_names("feature") if features.nlevels == 1 else features, name="model"
        ),
        alpha,
        method,
        n_resamples,
        [guess_note(True, "a column held")]
        * (chosen is None and frame["model"].eq("Poisson").any().item()),
    )


def _columns(table: Any) -> tuple[pd.Index, Iterator[Any]]:
    """The features' names, and their columns one at a time."""
    table = from_polars(table) if is_polars(table) else table
    if not (isinstance(table, pd.DataFrame) or sparse.issparse(table)):
        table = table if np.ma.isMaskedArray(table) else np.asarray(table)
    if table.ndim != 2 or 0 in table.shape:
        raise ValueError(
            "table must have samples in rows and features in columns, but has the shape "
            f"{table.shape}."
        )
    positions = range(table.shape[1])
    if isinstance(table, pd.DataFrame):
        return table.columns, (table.iloc[:, i] for i in positions)
    if sparse.issparse(table):
        table = table.tocsc()
        return pd.Index(positions), (table[:, [i]] for i in positions)
    return pd.Index(positions), (table[:, i].copy() for i in positions)


def _read(column: Any, missing: str) -> Reading:
    if missing == "drop" and np.all(
        pd.isna(column.toarray() if sparse.issparse(column) else column)
    ):
        raise ValueError("all values are missing")
    reading = read_arrays({"endog": column}, missing)
    if not reading.arguments["endog"].values.any():
        raise ValueError("all zeros: there is nothing to fit")
    return reading


def _status(error: Exception) -> str:
    return str(error).replace("endog", "the column", 1)


def _screen_column(
    column: Any, candidates: dict[str, Candidate] | None, missing: str, alpha: float, plan: Plan
) -> tuple[list[list[Any]], str | None]:
    """One feature's rows of the table, and its best model."""
    try:
        reading = _read(column, missing)
    except (TypeError, ValueError) as error:
        names = candidates or [
            x.__name__ for x, (baseline, _) in FAMILIES.items() if baseline.discrete
        ]
        return [[name, *_NO_FIT, _status(error)] for name in names], None
    candidates = candidates or suited_to(reading)
    fits, failures = fit_candidates(reading, candidates, "logit", errors=False)
    rows = {name: [*_NO_FIT, _status(error)] for name, error in failures.items()}
    passing, best = {}, None
    if fits:
        tests = Bootstrap(*as_batches(list(fits.values()), True), plan).ks()
        for (name, fit), statistic, null in zip(fits.items(), *tests):
            row = table_row(fit, statistic, null)
            rows[name] = [*row, _OK if fit.estimates.converged else "the fit did not converge"]
            if row[COLUMNS.index("ks_pvalue")] > alpha:
                passing[name] = fit
    if passing:
        families = {name: fit.family for name, fit in passing.items()}
        group = leading_group(families.values(), not reading.arguments["endog"].values.all())
        best = lowest(
            {x: fit.bic for x, fit in passing.items() if fit.family.group == group}, families
        )
    return [[name, *rows[name]] for name in candidates], best
