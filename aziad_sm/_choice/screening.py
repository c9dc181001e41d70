"""Fitting and testing every column of a table."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import choose, flag, level, strict, warn
from .._display import plots
from .._display.report import Grid, Report
from .._estimation.tables.frequencies import all_whole
from .._inference.resampling.bootstrap import Plan
from .._inference.resampling.parallel import Workers
from .._input.arguments import as_counts, offset_caveat
from .._input.arrays import LARGEST_COUNT, Labelled
from .._input.feature_table import FeatureTable
from .._input.reading import Reading, read_arrays
from .._saving import Saved
from .candidates import (
    COLUMNS,
    Candidate,
    chosen,
    fit_candidates,
    guess_note,
    ks_tests,
    leading_group,
    lowest,
    suited_to,
    table_row,
)

_OK = "ok"
_NO_FIT = [np.nan] * 6 + ["", 0, 0]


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
            f"KS tests: method {self.method!r}, up to {self.n_resamples} resamples, level "
            f"{self.alpha:g}.",
        ]
        if not self.n_resamples:
            notes = ["No fit was tested. The best model has the lowest BIC."]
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
    exposure: Any = None,
    offset: Any = None,
    stop_early: bool = True,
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
        With ``n_resamples=0`` there are no tests, and the best has the lowest BIC.
    alpha : float
        A model passes if its p-value is greater.
    missing : {"none", "raise", "drop"}
        With "drop", each column is fitted to the values that it has. Otherwise a column with a
        missing value is reported in ``status``.
    exposure, offset : array_like or str, optional
        A value for each sample, such as its sequencing depth, or the name of a column of
        ``table``, which then is no feature. ``exposure="total"`` is each sample's sum. A Series is
        aligned by label. The beta-binomials take a whole-number exposure as their trials.
    stop_early : bool
        As for `select_model`.

    Returns
    -------
    Screening
    """
    alpha = level(alpha)
    plan = Plan.checked(method, n_resamples, rng, n_jobs, progress, least=0)
    plan = replace(plan, stop_at=alpha if flag("stop_early", stop_early) else None)
    named = chosen(candidates)
    choose("missing", missing, ("none", "drop", "raise"))
    table = FeatureTable(table)
    given = table.by_sample({"exposure": exposure, "offset": offset}, missing)
    if "offset" in given and (caveat := offset_caveat(given["offset"].values)):
        warn(caveat)
    features = table.features
    tasks = (
        (
            {"endog": column, **given},
            named,
            None if named else candidates,
            missing,
            alpha,
            replace(plan, seed=plan.seed.child(i), workers=Workers()),
        )
        for i, column in enumerate(table.columns())
    )
    rows, best = [], []
    for (found, winner), feature in zip(
        plan.workers.map(_screen_column, tasks, len(features), "Features"), features
    ):
        rows += [[feature, *row] for row in found]
        best.append(winner)
    frame = pd.DataFrame(rows, columns=["feature", "model", *COLUMNS, "status"])
    notes = []
    if named is None and frame["model"].eq("Poisson").any():
        notes.append(guess_note(True, "a column held"))
    if frame["llf"].isna().all() and (evidence := table.evidence_of_shares()):
        notes.append(
            f"Nothing could be fitted. The table holds shares and not counts: {evidence}. Pass the "
            "counts that they were computed from, or choose continuous candidates."
        )
        warn(notes[-1])
    return Screening(
        frame,
        pd.Series(
            best, features.set_names("feature") if features.nlevels == 1 else features, name="model"
        ),
        alpha,
        method,
        n_resamples,
        notes,
    )


def _read(given: dict[str, Any], missing: str) -> Reading:
    column = given["endog"]
    if missing == "drop" and np.all(
        pd.isna(column.toarray() if sparse.issparse(column) else column)
    ):
        raise ValueError("all values are missing")
    reading = read_arrays(given, missing)
    if not reading.arguments["endog"].values.any():
        raise ValueError("all zeros: there is nothing to fit")
    return reading


def _depth_as_trials(reading: Reading) -> Reading:
    """For the beta-binomials: a whole-number exposure, or such an offset's, is the trials."""
    arguments = dict(reading.arguments)
    if "exposure" in arguments:
        depth = arguments.pop("exposure")
    elif "offset" in arguments:
        depth = Labelled(np.exp(np.minimum(arguments.pop("offset").values, 700)))
    else:
        return reading
    depth = as_counts(depth)
    if (
        not all_whole(depth.values)
        or not 1 <= depth.values.min() <= depth.values.max() <= LARGEST_COUNT
    ):
        return reading
    return replace(reading, arguments={**arguments, "trials": depth})


def _status(error: Exception) -> str:
    text = str(error).replace("endog", "the column", 1)
    return text.replace("pass trials=.", "pass a whole-number exposure.")


def _screen_column(
    given: dict[str, Any],
    candidates: dict[str, Candidate] | None,
    which: str | None,
    missing: str,
    alpha: float,
    plan: Plan,
) -> tuple[list[list[Any]], str | None]:
    """One feature's rows of the table, and its best model."""
    try:
        reading = _read(given, missing)
    except (TypeError, ValueError) as error:
        names = candidates or suited_to(read_arrays({"endog": [0, 1]}, "none"), which)
        return [[name, *_NO_FIT, _status(error)] for name in names], None
    with_trials = _depth_as_trials(reading)
    candidates = candidates or suited_to(with_trials, which)
    bounded = {
        name: x
        for name, x in candidates.items()
        if x.kind[0].takes_trials and with_trials is not reading
    }
    others = {name: x for name, x in candidates.items() if name not in bounded}
    fits, failures = fit_candidates(reading, others, "logit", errors=False)
    more, refused = fit_candidates(with_trials, bounded, "logit", errors=False)
    fits, failures = {**fits, **more}, {**failures, **refused}
    rows = {name: [*_NO_FIT, _status(error)] for name, error in failures.items()}
    passing, best = {}, None
    for name, test in (ks_tests(fits, plan)[1] if fits else {}).items():
        status = _OK if fits[name].estimates.converged else "the fit did not converge"
        rows[name] = [*table_row(fits[name], test), status]
        if test.pvalue > alpha or not plan.n_resamples:
            passing[name] = fits[name]
    if passing:
        families = {name: fit.family for name, fit in passing.items()}
        group = leading_group(families.values(), not reading.arguments["endog"].values.all())
        best = lowest(
            {x: fit.bic for x, fit in passing.items() if fit.family.group == group}, families
        )
    return [[name, *rows[name]] for name in candidates], best
