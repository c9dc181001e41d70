"""Marginal effects of each original variable, through both parts of a model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._checks import NotValid, choose, is_flag, level, strict, warn
from .._display import margin_plots
from .._display.margin_plots import row_names
from .._display.report import Report, estimates_grid
from .._fitting.record import Fit
from .._fitting.uncertainty import reference, two_sided
from .._inference.comparison.coefficient_notes import coefficient_notes
from .._inference.comparison.few_clusters import df_of_averages, domain_df
from .._inference.prediction.marginal_effects import METHODS, PLACES, Scenario, effects_of
from .._inference.prediction.predictions import check_quantity, warn_of_means
from .._inference.prediction.quantities import QUANTITIES
from .._inference.prediction.smearing import for_quantity
from .._input.cells import index_of, read_cells
from .._input.covariates import Covariates, Variable
from .._numerics.types import Array
from .._saving import Saved


class MarginalEffects(Saved, public=True):
    """Marginal effects with delta-method errors, from ``results.get_margeff``.

    Attributes
    ----------
    names : list of str
        The variables; a factor has one entry for each level but its reference.
    cells : pandas.DataFrame or None
        With ``over`` or a grid, the subgroup and the values that each effect is for.
    margeff : ndarray
        The effects. With ``at="all"`` they are by row and variable, and have no errors.
    margeff_cov : ndarray
        Their covariance.
    margeff_options : dict
        The ``at``, ``method`` and ``which`` that were used.
    df : float, ndarray or None
        The degrees of freedom of Student's t, by effect if subgroups differ in their clusters.
    """

    def __init__(
        self,
        names: list[str],
        effects: Array,
        covariance: Array,
        options: dict[str, str],
        df: float | Array | None,
        title: str,
        changes: list[str],
        notes: list[str],
        cells: pd.DataFrame | None = None,
    ) -> None:
        self.names, self.cells = names, cells
        self.margeff = effects
        self.margeff_cov = covariance
        self.margeff_options = options
        self.df, self.title, self.changes, self.notes = df, title, changes, notes

    @property
    def margeff_se(self) -> Array:
        """The standard errors."""
        if self.margeff.ndim > 1:
            raise NotValid("The effects at='all' have no errors or table. Use margeff itself.")
        return np.sqrt(np.maximum(np.diag(self.margeff_cov), 0))

    @property
    def tvalues(self) -> Array:
        """The effects over their standard errors."""
        with np.errstate(all="ignore"):
            return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values."""
        return two_sided(self.tvalues, self.df)

    @strict
    def conf_int(self, alpha: float = 0.05) -> Array:
        """Wald intervals, one row for each effect."""
        half = reference(self.df).isf(level(alpha) / 2) * self.margeff_se
        return np.column_stack([self.margeff - half, self.margeff + half])

    @strict
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, errors, tests and intervals, by variable, subgroup and grid point."""
        index = index_of(self.cells, self.names)
        table = np.column_stack(
            [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        )
        first = METHODS[self.margeff_options["method"]]
        letter = "z" if self.df is None else "t"
        columns = [
            first,
            "Std. Err.",
            letter,
            f"Pr(>|{letter}|)",
            "Conf. Int. Low",
            "Conf. Int. Hi.",
        ]
        return pd.DataFrame(table, index, columns)

    @strict
    def summary(self, alpha: float = 0.05) -> Report:
        """A table for reading."""
        frame, options = self.summary_frame(alpha), self.margeff_options
        grid = estimates_grid(
            row_names(frame.index), options["method"], frame.to_numpy(), self.df is not None, alpha
        )
        place = (
            "averaged over the rows" if options["at"] == "overall" else f"at the {options['at']}"
        )
        notes = [f"Effects ({frame.columns[0]}) on the predicted {options['which']!r}, {place}."]
        if self.changes:
            notes.append(f"Discrete changes: {', '.join(self.changes)}.")
        return Report(self.title, [grid], notes + self.notes)

    @strict
    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The effects with their intervals: along the grid if there is one, else as a list.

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
        frame = self.summary_frame(alpha)
        return margin_plots.draw(frame.iloc[:, [0, -2, -1]], self.title, True, ax)


def in_statsmodels_order(given: dict[str, Any]) -> bool:
    """There the third argument is ``atexog`` and the fourth ``dummy``."""
    return isinstance(given.get("atexog"), dict) or is_flag(given.get("dummy"))


def marginal_effects(
    fit: Fit,
    outcome: str,
    options: dict[str, str],
    atexog: dict[Any, Any],
    discrete: tuple[bool, bool],
    variables: Any,
    over: Any,
) -> MarginalEffects:
    """``options`` has ``at``, ``method`` and ``which``; ``discrete`` is dummy and count."""
    at = choose("at", options["at"], PLACES)
    method = choose("method", options["method"], METHODS)
    fit, which = for_quantity(fit, check_quantity(fit.spec, options["which"], QUANTITIES[:-1]))
    if at == "all" and over is not None:
        raise ValueError("at='all' gives each row's effect, so there is nothing to average over.")
    with np.errstate(all="ignore"):
        covariates = Covariates(fit.spec)
        if not covariates.variables:
            raise ValueError("Marginal effects need covariates, and this model has none.")
        chosen = _chosen(covariates, variables)
        cells, labels = read_cells(covariates, atexog, "atexog", over)
        warn_of_means(fit, which)
        by_cell = []
        own_df = []
        for shares, settings in cells:
            own_df.append(domain_df(fit, shares > 0))
            scenario = Scenario(fit, covariates, which, shares, settings, at, method)
            by_cell.append(
                [x for name in chosen for x in effects_of(scenario, name, chosen[name], *discrete)]
            )
        found = [effect for same in zip(*by_cell) for effect in same]
        table = np.array([effect.estimate for effect in found])
        if not np.isfinite(table[:, 0]).any() and not np.isfinite(scenario.level({})[0]):
            warn(
                f"The predicted {which!r} is infinite or has no log, so it has no marginal "
                "effects. Try which='linear'."
            )
        if at == "all":
            effects, covariance = table.T, np.full((len(found), len(found)), np.nan)
        else:
            effects, covariance = table[:, 0], fit.uncertainty.covariance(table[:, 1:], table[:, 0])
    names = [effect.name for effect in found]
    if labels is not None:
        labels = pd.concat([labels] * len(by_cell[0]), ignore_index=True)
    df: float | Array | None = fit.df
    cautions: list[str] = []
    if at != "all":
        shown = row_names(index_of(labels, names))
        df, cautions = df_of_averages(fit, own_df * len(by_cell[0]), table[:, 1:], shown)
    notes = [
        f"The change in {x.name} is {x.step}: the formula is not defined on the other side."
        for x in found
        if x.step in ("forward", "backward")
    ]
    notes += [
        f"The effect of {x} includes its role as {role}."
        for role, (x, _) in covariates.roles.items()
        if x in chosen
    ]
    return MarginalEffects(
        names,
        effects,
        covariance,
        options,
        df,
        f"{fit.family.name} marginal effects on {outcome}",
        list(dict.fromkeys(effect.name for effect in found if effect.step)),
        list(dict.fromkeys(notes)) + common_notes(fit, which) + cautions,
        labels,
    )


def common_notes(fit: Fit, which: str) -> list[str]:
    caveat = fit.mean_caveat if which.startswith(("mean", "var")) else ""
    notes = ["The rows count by their sampling weights."] if fit.spec.is_weighted else []
    notes += coefficient_notes(fit)
    return [*notes, caveat] if caveat else notes


def _chosen(covariates: Covariates, variables: Any) -> dict[str, Variable]:
    if variables is None:
        return covariates.variables
    names = [variables] if isinstance(variables, str) else list(variables)
    if not names:
        raise ValueError("variables is empty. Name at least one, or leave it out.")
    return {x: covariates.settable[choose("variables", x, covariates.settable)] for x in names}
