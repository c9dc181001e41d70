"""What ``select_model`` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._checks import strict
from .._display import plots
from .._display.report import Grid, Report, number
from .._fitting.record import Fit, fit_of
from .._results.wrapper import FitResultsWrapper
from .._saving import Saved
from .candidates import TIE, first_twins
from .rule import beaten_by, none_fits


@dataclass(repr=False, eq=False)
class ModelChoice(Saved, public=True):
    """The result of `select_model`.

    Attributes
    ----------
    table : pandas.DataFrame
        By model: ``llf``, ``k_params``, ``aic``, ``bic``, ``ks_statistic``, ``ks_pvalue``,
        ``boundary`` (its phrases, joined), and the KS test's ``n_failed`` and ``n_resamples``.
    lr_pvalues : pandas.DataFrame
        The p-value of each row's model, as the null, against each column's. The rows are the
        models that pass, and the columns add those of lower AIC that do not. NaN where two
        likelihoods are not comparable and, with covariates, where the choice did not need a
        test that would have taken refits.
    fits : dict
        The results of each model, by name.
    best_name : str
        The name of the chosen model.
    skipped : dict
        Why each default candidate that has no fit was left out.
    alpha, method, n_resamples
        The settings of the tests.
    notes : list of str
        What was assumed in reading the data.
    """

    table: pd.DataFrame
    lr_pvalues: pd.DataFrame
    fits: dict[str, FitResultsWrapper]
    best_name: str
    skipped: dict[str, str]
    alpha: float
    method: str
    n_resamples: int
    notes: list[str] = field(default_factory=list)

    @property
    def best(self) -> FitResultsWrapper:
        """The results of the chosen model."""
        return self.fits[self.best_name]

    def __repr__(self) -> str:
        return f"<ModelChoice: {self.best_name}, of {len(self.fits)} models>"

    def _records(self) -> dict[str, Fit]:
        return {name: fit_of(results) for name, results in self.fits.items()}

    def _groups(self) -> dict[str, pd.DataFrame]:
        """The comparable sets of models, the chosen one's first, each sorted by AIC."""
        fits = self._records()
        groups = pd.Series({name: fit.family.group for name, fit in fits.items()})
        table = self.table.loc[list(dict.fromkeys(first_twins(fits).values()))]
        ranked = table.iloc[np.argsort(table["aic"].round(4).to_numpy(), kind="stable")]
        return {
            group: ranked[groups[ranked.index] == group]
            for group in dict.fromkeys([groups[self.best_name], *groups])
        }

    def summary(self) -> Report:
        """The ranking, the choice and the reasons for it.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        grids, groups = [], self._groups()
        beaten = beaten_by(self.lr_pvalues, self.table, self.alpha)
        for group, table in groups.items():
            rows = [
                [
                    f"{name}{' *' if row.boundary else ''}",
                    f"{round(row.k_params, 1):g}",
                    number(row.aic, 1, 10),
                    f"{row.ks_statistic:.4f}",
                    f"{row.ks_pvalue:.3f}" if self.n_resamples else "",
                    self._verdict(name, beaten),
                ]
                for name, row in table.iterrows()
            ]
            caption = f"Models of this kind: {group}" if len(groups) > 1 else ""
            grids.append(Grid(rows, ["", "k", "AIC", "KS", "KS p", "verdict"], caption))
        title = f"Model choice for {self.best.model.endog_names} ({self.best.nobs} observations)"
        return Report(title, grids, self._notes(beaten, len(groups) > 1))

    def _verdict(self, name: str, beaten: dict[str, list[str]]) -> str:
        pvalue = self.table.loc[name, "ks_pvalue"]
        if pvalue <= self.alpha:
            return "rejected"
        if name == self.best_name:
            return "CHOSEN"
        return "beaten" if beaten.get(name) else "untested" if np.isnan(pvalue) else "passes"

    def _notes(self, beaten: dict[str, list[str]], mixed: bool) -> list[str]:
        best, shown = self.best_name, first_twins(self._records())
        if not self.n_resamples:
            notes = [f"Chosen: {best}, which has the lowest AIC. Its fit has not been tested."]
        elif self.table.loc[best, "ks_pvalue"] > self.alpha:
            notes = [
                f"Chosen: {best}, the simplest model that passes the KS test and that no model "
                "of lower AIC beats by likelihood ratio. best.check_fit() looks closer."
            ]
        else:
            notes = [
                f"{none_fits(self.table, self.alpha)} {best} has the lowest AIC, and "
                "best.check_fit() says what is wrong with it."
            ]
        if any(name != first for name, first in shown.items()):
            notes.append("A continuous model's zero-inflated and hurdle forms are one, shown once.")
        equal = self.table.index[(self.table["aic"] - self.table.loc[best, "aic"]).abs() < TIE]
        notes += [
            f"{name} fits exactly as well." for name in equal.drop(best) if shown[name] == name
        ]
        if self.n_resamples:
            most = "up to " * bool((self.table["n_resamples"] < self.n_resamples).any())
            notes.append(
                f"Tests: method {self.method!r}, {most}{self.n_resamples} resamples, level "
                f"{self.alpha:g}."
            )
            notes += ["With so few resamples no test can reject."] * (
                self.n_resamples + 1 < 1 / self.alpha
            )
        if mixed:
            notes.append(
                "AIC cannot be compared between kinds of model: a density is not a probability."
            )
        table = self.table.loc[list(dict.fromkeys(shown.values()))]
        for phrase, rows in table[table["boundary"] != ""].groupby("boundary", sort=False):
            notes.append(f"* On a boundary ({phrase}): {', '.join(rows.index)}.")
        notes += [
            f"{count} refits failed in the KS test of {name}."
            for name, count in table["n_failed"].items()
            if count
        ]
        notes += [
            f"{name} did not converge." for name, fit in self.fits.items() if not fit.converged
        ]
        return notes + self.notes + [f"Left out: {reason}" for reason in self.skipped.values()]

    @strict
    def plot(self, ax: Any = None) -> Any:
        """The AIC and KS p-value of each model that can be compared with the chosen one.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = next(iter(self._groups().values()))
        return plots.model_choice(table, self.alpha, self.best_name, ax)
