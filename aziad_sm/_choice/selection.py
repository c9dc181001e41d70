"""Choosing a model for one outcome: KS tests, then likelihood ratios among those that pass."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._checks import level, no_effect, strict, warn
from .._display import plots
from .._display.report import Grid, Report, number
from .._estimation.family import Family
from .._fitting.record import fit_of
from .._inference import bootstrap
from .._inference.samples import Fitted
from .._input.formula_reading import caller_names, read_formula
from .._input.reading import read_arrays
from .._models.model import results_of
from .._results.wrapper import FitResultsWrapper
from .._saving import Saved
from .candidates import (
    COLUMNS,
    TIE,
    fit_candidates,
    guess_note,
    leading_group,
    lowest,
    named,
    suited_to,
    table_row,
)


@dataclass(repr=False, eq=False)
class ModelChoice(Saved, public=True):
    """The result of `select_model`.

    Attributes
    ----------
    table : pandas.DataFrame
        By model: ``llf``, ``k_params``, ``aic``, ``bic``, ``ks_statistic``, ``ks_pvalue``,
        ``boundary`` (its phrases, joined) and ``n_failed`` (refits in the KS test).
    lr_pvalues : pandas.DataFrame
        Among the models that pass: the p-value of each row's model, as the null, against each
        column's. NaN where two likelihoods are not comparable.
    fits : dict
        The results of each model, by name.
    best_name : str
        The name of the chosen model.
    skipped : dict
        Why each default candidate that has no fit was left out.
    alpha, method, n_resamples
        The settings of the tests.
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

    def _groups(self) -> dict[str, pd.DataFrame]:
        """The comparable sets of models, the chosen one's first, each sorted by AIC."""
        groups = pd.Series({name: fit_of(fit).family.group for name, fit in self.fits.items()})
        ranked = self.table.iloc[np.argsort(self.table["aic"].round(4).to_numpy(), kind="stable")]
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
        beaten = _beaten(self.lr_pvalues, self.table["llf"], self.alpha)
        for group, table in groups.items():
            rows = []
            for name, row in table.iterrows():
                verdict = (
                    "rejected"
                    if row.ks_pvalue <= self.alpha
                    else "beaten"
                    if beaten.get(name)
                    else "passes"
                )
                verdict = (
                    "untested"
                    if np.isnan(row.ks_pvalue)
                    else "CHOSEN"
                    if name == self.best_name and verdict != "rejected"
                    else verdict
                )
                cells = [
                    str(row.k_params),
                    number(row.aic, 1, 10),
                    f"{row.ks_statistic:.4f}",
                    f"{row.ks_pvalue:.3f}",
                ]
                rows.append([f"{name}{' *' if row.boundary else ''}", *cells, verdict])
            caption = f"Models of this kind: {group}" if len(groups) > 1 else ""
            grids.append(Grid(rows, ["", "k", "AIC", "KS", "KS p", "verdict"], caption))
        title = f"Model choice for {self.best.model.endog_names} ({self.best.nobs} observations)"
        return Report(title, grids, self._notes(beaten, len(groups) > 1))

    def _notes(self, beaten: dict[str, list[str]], mixed: bool) -> list[str]:
        best = self.best_name
        if best not in beaten:
            notes = [
                "None of the candidates fits: no model passes the KS test at level "
                f"{self.alpha:g}. {best} has the lowest AIC."
            ]
        else:
            notes = [
                f"Chosen: {best}, the simplest model that passes the KS test and that no other "
                "passing model beats by likelihood ratio."
            ]
        twins = self.table.index[
            (self.table["aic"] - self.table.loc[best, "aic"]).abs() < TIE
        ].drop(best)
        notes += [f"{name} fits exactly as well." for name in twins]
        notes.append(
            f"Tests: method {self.method!r}, {self.n_resamples} resamples, level {self.alpha:g}."
        )
        if self.n_resamples + 1 < 1 / self.alpha:
            notes.append("With so few resamples no test can reject.")
        if mixed:
            notes.append(
                "AIC cannot be compared between kinds of model: a density is not a probability."
            )
        for phrase, rows in self.table[self.table["boundary"] != ""].groupby(
            "boundary", sort=False
        ):
            notes.append(f"* On a boundary ({phrase}): {', '.join(rows.index)}.")
        notes += [
            f"{count} refits failed in the KS test of {name}."
            for name, count in self.table["n_failed"].items()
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
        return plots.model_choice(
            table, (table["ks_pvalue"] > self.alpha).to_numpy(), self.best_name, ax
        )


@strict
def select_model(
    endog_or_formula: Any,
    data: Any = None,
    *,
    candidates: Any = None,
    method: str = "parametric",
    n_resamples: int = 999,
    alpha: float = 0.05,
    rng: Any = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    trials: Any = None,
    inflation: str = "logit",
    missing: str | None = None,
    eval_env: Any = 0,
) -> ModelChoice:
    """Find the distribution that an outcome follows.

    Every candidate is fitted and KS-tested, and those that pass are compared in pairs by
    likelihood ratio. One model beats another if its likelihood is higher and the test rejects
    the other. The best is the unbeaten model with the fewest parameters, then the lowest AIC,
    then zero-inflated before an identical hurdle. If none passes, it has the lowest AIC.

    Parameters
    ----------
    endog_or_formula : array_like or str
        The outcome, or a formula ``"y ~ x | z"``. Plain models ignore ``| z``.
    data : DataFrame, optional
        The data for a formula.
    candidates : list, optional
        Classes, class names or AZIAD's short names, such as ``"zinb"``, ``"bnbh"`` and ``"nb1"``.
        The default is the 15 count models for counts, and else the continuous models that the
        data allow. With covariates it has the beta-binomial only if ``trials`` is given.
    method, n_resamples, rng, n_jobs, progress : optional
        For both kinds of test, as in `FitResults.ks_test`.
    alpha : float
        The level of the tests. A model passes if its p-value is greater.
    offset, exposure, freq_weights, trials, inflation, missing, eval_env : optional
        As for the models. ``trials`` goes to the beta-binomial ones only.

    Returns
    -------
    ModelChoice
    """
    alpha = level(alpha)
    plan = bootstrap.Plan.checked(method, n_resamples, rng, n_jobs, progress)
    extras = {
        "offset": offset,
        "exposure": exposure,
        "freq_weights": freq_weights,
        "trials": trials,
    }
    if isinstance(endog_or_formula, str):
        if data is None:
            raise ValueError("A formula needs data.")
        names = caller_names(eval_env, 2)
        reading = read_formula(endog_or_formula, data, None, extras, missing or "drop", names)
    elif data is not None:
        raise ValueError(
            "data goes with a formula. Pass either the outcome alone, or 'y ~ x' and data."
        )
    else:
        no_effect(["eval_env"] * bool(eval_env), "there is no formula.")
        reading = read_arrays({"endog": endog_or_formula, **extras}, missing or "none")
    tried = suited_to(reading) if candidates is None else named(candidates)
    fits, failures = fit_candidates(reading.with_trials_only(), tried, inflation, errors=True)
    if failures and (candidates is not None or not fits):
        raise next(iter(failures.values()))
    if not any(fit.family.baseline.known_trials for fit in fits.values()):
        no_effect(["trials"] * reading.has_trials, "no candidate is a beta-binomial.")
    if not any("exog_infl" in fit.layout.columns for fit in fits.values()):
        no_effect(
            ["inflation"] * (inflation != "logit"), "no candidate has a zero part with a link."
        )
    notes = list(dict.fromkeys(note for fit in fits.values() for note in fit.layout.notes))
    for note in notes:
        warn(note)
    first = next(iter(fits.values()))
    if candidates is None:
        notes.append(guess_note(first.family.baseline.discrete, "the values are"))

    bootstrap.warn_if_unconverged(list(fits.values()))
    samples, batches = bootstrap.as_batches(list(fits.values()), True)
    fitted, tests = dict(zip(fits, batches)), bootstrap.Bootstrap(samples, batches, plan)
    statistics, nulls = tests.ks()
    rows = list(map(table_row, fits.values(), statistics, nulls))
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model"), COLUMNS)
    passing = {name: fitted[name] for name in table.index[table["ks_pvalue"] > alpha]}
    lr_pvalues, lr_nulls = _compare(tests, passing)
    every = np.append(nulls, lr_nulls)
    bootstrap.report_failures(int(np.isnan(every).sum()), len(every))

    families = {name: fit.family for name, fit in fits.items()}
    best = _choose(
        table, _beaten(lr_pvalues, table["llf"], alpha), families, first.layout.n_zeros > 0
    )
    if not passing:
        warn(
            f"None of the candidates fits: no model passes the KS test. {best} has the lowest AIC."
        )
    results = {name: results_of(tried[name].model, fit) for name, fit in fits.items()}
    skipped = {name: str(error) for name, error in failures.items()}
    return ModelChoice(table, lr_pvalues, results, best, skipped, alpha, method, n_resamples, notes)


def _compare(tests: bootstrap.Bootstrap, passing: dict[str, Fitted]) -> tuple[pd.DataFrame, Any]:
    """The p-values of all comparable pairs, and the null distributions behind them."""
    names = [
        (null, other)
        for null, other in itertools.permutations(passing, 2)
        if passing[null].family.group == passing[other].family.group
    ]
    nulls: Any = (
        tests.lr([(passing[null], passing[other]) for null, other in names]) if names else []
    )
    table = pd.DataFrame(np.where(np.eye(len(passing)), 1, np.nan), list(passing), list(passing))
    for (null, other), distribution in zip(names, nulls):
        statistic = 2 * (passing[other].llf[0] - passing[null].llf[0])
        table.loc[null, other] = bootstrap.p_value(statistic, distribution, bootstrap.LR_TIE)
    return table.rename_axis(index="null", columns="alternative"), nulls


def _beaten(lr_pvalues: pd.DataFrame, llf: pd.Series, alpha: float) -> dict[str, list[str]]:
    """For each passing model, those that beat it."""
    return {
        name: [other for other, p in row.items() if p <= alpha and llf[other] > llf[name] + TIE]
        for name, row in lr_pvalues.iterrows()
    }


def _choose(
    table: pd.DataFrame, beaten: dict[str, list[str]], families: dict[str, Family], has_zeros: bool
) -> str:
    names = list(beaten or families)
    group = leading_group((families[name] for name in names), has_zeros)
    names = [name for name in names if families[name].group == group]
    if beaten:
        # The highest likelihood is never beaten, so some model is left.
        unbeaten = table.loc[[name for name in names if not beaten[name]], "k_params"]
        names = list(unbeaten.index[unbeaten == unbeaten.min()])
    return lowest(table.loc[names, "aic"].to_dict(), families)
