"""What ``check_fit`` returns: the table of checks, and their meaning in words."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._checks import level, strict
from .._display import plots
from .._display.check_advice import advice_on, finding_of
from .._display.report import Grid, Report
from .._fitting.record import Fit
from .._inference.goodness_of_fit.fit_checks import run_checks
from .._inference.resampling.bootstrap import Plan, report_failures, require_testable
from .._inference.resampling.one_step import takes_one_step
from .._saving import Saved


@dataclass
class FitCheck(Saved, public=True):
    """The result of ``check_fit``.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each check. ``statistic`` is the sum of its squared standardised residual sums,
        about 1 for each under the model. ``pvalue`` is the check's own, and ``pvalue_adjusted``
        allows for all the others. ``finding`` says which way the data depart, and ``advice`` what
        to try if the check fails. A check that the fit passes by construction has 0 and 1.
    pvalue : float
        For all checks together: the least adjusted p-value.
    refit : str
        ``"full"`` or ``"one-step"``, whichever ran.
    n_resamples, n_failed : int
        How many samples were simulated, and for how many a refit failed.
    description : str
        What was checked.
    """

    table: pd.DataFrame = field(repr=False, compare=False)
    pvalue: float
    refit: str
    n_resamples: int
    n_failed: int
    description: str = field(repr=False)

    @strict
    def summary(self, alpha: float = 0.05) -> Report:
        """The checks, with what fails at the joint level ``alpha`` and what to try.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        table = self.table[self.table["statistic"] > 0]
        failing = table[table["pvalue_adjusted"] <= level(alpha)]
        rows = [
            [
                name,
                f"{x.statistic:.1f}",
                f"{x.pvalue:.3f}",
                f"{x.pvalue_adjusted:.3f}",
                "FAILS" * (name in failing.index),
            ]
            for name, x in table.iterrows()
        ]
        if np.isnan(self.pvalue):
            notes = ["Every refit failed, so nothing could be checked."]
        elif len(failing):
            notes = [f"The model does not fit: p = {self.pvalue:.3g} for all checks together."]
        else:
            notes = [f"No check fails: p = {self.pvalue:.3g} for all checks together."]
            notes += ["With so few resamples none can."] * (self.n_resamples + 1 < 1 / alpha)
        worst = failing.sort_values(["pvalue_adjusted", "statistic"], ascending=[True, False])
        for advice, same in worst.groupby("advice", sort=False):
            notes.append(f"- {' '.join(same['finding'])} {advice}")
        if len(failing) > 1:
            notes.append("One fault can fail several checks: mend the first, and check again.")
        if exact := len(self.table) - len(table):
            notes.append(f"Not shown: {exact} that the fit passes by construction.")
        how = "each refitted" if self.refit == "full" else "each corrected by one Newton step"
        notes.append(f"{self.n_resamples} resamples, {how}.")
        notes += [f"{self.n_failed} refits failed."] * bool(self.n_failed)
        return Report(
            self.description, [Grid(rows, ["", "statistic", "p", "adjusted p", ""])], notes
        )

    @strict
    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The p-value of each check, with those that fail at the joint level ``alpha`` marked.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        alpha : float
            The level of all checks together.

        Returns
        -------
        matplotlib.figure.Figure
        """
        title = f"{self.description}: p = {self.pvalue:.3g}"
        return plots.checks(self.table[self.table["statistic"] > 0], level(alpha), title, ax)


def check_fit(fit: Fit, plan: Plan, refit: str) -> FitCheck:
    require_testable("check_fit", fit)
    one_step = takes_one_step(fit, refit)
    found = run_checks(fit, plan, one_step)
    report_failures(found.n_failed, plan.n_resamples)
    pairs = list(zip(found.checks, found.leading, found.statistics))
    columns = {
        "statistic": found.statistics,
        "pvalue": found.pvalues,
        "pvalue_adjusted": found.adjusted,
        "finding": [finding_of(fit, check, z) if size else "" for check, z, size in pairs],
        "advice": [advice_on(fit, check, z) if size else "" for check, z, size in pairs],
    }
    names = [f"{x.kind} along {x.variable}" if x.variable else x.kind for x in found.checks]
    return FitCheck(
        pd.DataFrame(columns, pd.Index(names, name="check")),
        float(found.adjusted.min()),
        "one-step" if one_step else "full",
        plan.n_resamples,
        found.n_failed,
        f"Checks of {fit.family.name}",
    )
