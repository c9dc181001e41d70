"""Marginal effects of each original variable, through both parts of a model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._checks import choose, is_flag, level, strict, warn
from .._display.report import Report, estimates_grid
from .._fitting.record import Fit
from .._fitting.uncertainty import reference
from .._inference.effects import METHODS, PLACES, Scenario, effects_of, read_settings
from .._inference.predictions import warn_of_means
from .._inference.quantities import QUANTITIES
from .._input.covariates import Covariates
from .._numerics.types import Array
from .._saving import Saved


class MarginalEffects(Saved, public=True):
    """Marginal effects with delta-method errors, from ``results.get_margeff``.

    Attributes
    ----------
    names : list of str
        The variables; a factor has one entry for each level but its reference.
    margeff : ndarray
        The effects.
    margeff_cov : ndarray
        Their covariance.
    margeff_options : dict
        The ``at``, ``method`` and ``which`` that were used.
    """

    def __init__(
        self,
        names: list[str],
        effects: Array,
        covariance: Array,
        options: dict[str, str],
        df: float | None,
        title: str,
        changes: list[str],
        notes: list[str],
    ) -> None:
        self.names = names
        self.margeff = effects
        self.margeff_cov = covariance
        self.margeff_options = options
        self.df, self.title, self.changes, self.notes = df, title, changes, notes

    @property
    def margeff_se(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.maximum(np.diag(self.margeff_cov), 0))

    @property
    def tvalues(self) -> Array:
        """The effects over their standard errors."""
        with np.errstate(all="ignore"):
            return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values."""
        return 2 * reference(self.df).sf(np.abs(self.tvalues))

    @strict
    def conf_int(self, alpha: float = 0.05) -> Array:
        """Wald intervals, one row for each effect."""
        half = reference(self.df).isf(level(alpha) / 2) * self.margeff_se
        return np.column_stack([self.margeff - half, self.margeff + half])

    @strict
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, errors, tests and intervals, indexed by variable."""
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
        return pd.DataFrame(table, self.names, columns)

    @strict
    def summary(self, alpha: float = 0.05) -> Report:
        """A table for reading."""
        frame, options = self.summary_frame(alpha), self.margeff_options
        grid = estimates_grid(
            self.names, options["method"], frame.to_numpy(), self.df is not None, alpha
        )
        place = (
            "averaged over the rows" if options["at"] == "overall" else f"at the {options['at']}"
        )
        notes = [f"Effects ({frame.columns[0]}) on the predicted {options['which']!r}, {place}."]
        if self.changes:
            notes.append(f"Discrete changes: {', '.join(self.changes)}.")
        return Report(self.title, [grid], notes + self.notes)


def in_statsmodels_order(given: dict[str, Any]) -> bool:
    """There the third argument is ``atexog`` and the fourth ``dummy``."""
    return isinstance(given.get("atexog"), dict) or is_flag(given.get("dummy"))


def marginal_effects(
    fit: Fit,
    outcome: str,
    options: dict[str, str],
    atexog: dict[Any, Any],
    dummy: bool,
    count: bool,
) -> MarginalEffects:
    """``options`` has ``at``, ``method`` and ``which``."""
    at = choose("at", options["at"], PLACES)
    method = choose("method", options["method"], METHODS)
    which = choose("which", options["which"], QUANTITIES[:-1])
    with np.errstate(all="ignore"):
        covariates, shares = Covariates(fit.spec), fit.spec.weights / fit.layout.nobs
        if not covariates.variables:
            raise ValueError("Marginal effects need covariates, and this model has none.")
        settings = read_settings(covariates, atexog, "atexog")
        scenario = Scenario(fit, covariates, which, shares, settings, at, method)
        warn_of_means(fit, which)
        found = [
            effect
            for name, variable in covariates.variables.items()
            for effect in effects_of(scenario, name, variable, dummy, count)
        ]
        table = np.array([effect.estimate for effect in found])
        if not np.isfinite(table[:, 0]).any() and not np.isfinite(scenario.level({})[0]):
            warn(
                f"The predicted {which!r} is infinite or has no log, so it has no marginal "
                "effects. Try which='linear'."
            )
        covariance = fit.uncertainty.covariance(table[:, 1:], table[:, 0])
    notes = [
        f"The change in {x.name} is {x.step}: the formula is not defined on the other side."
        for x in found
        if x.step in ("forward", "backward")
    ]
    notes += [
        f"The effect of {x} includes its role as {role}."
        for role, (x, _) in covariates.roles.items()
    ]
    notes += filter(None, [fit.mean_caveat if which.startswith(("mean", "var")) else ""])
    return MarginalEffects(
        [effect.name for effect in found],
        table[:, 0],
        covariance,
        options,
        fit.df,
        f"{fit.family.name} marginal effects on {outcome}",
        [effect.name for effect in found if effect.step],
        notes,
    )
