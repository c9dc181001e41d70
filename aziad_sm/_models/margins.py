"""Marginal effects of each original variable, through both parts of a model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._checks import choose, level, strict, warn
from .._estimation.design import Design
from .._estimation.likelihood import Predictors
from .._inference.quantities import QUANTITIES, Uncertainty, quantity
from .._numerics.jets import Array, Jet
from .._report import Report, estimates_grid
from .._saving import Saved
from .covariates import Covariates, Variable
from .data_model import DataModel
from .prediction import reference

PLACES = ("overall", "mean", "median", "zero")
METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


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
    ) -> None:
        self.names = names
        self.margeff = effects
        self.margeff_cov = covariance
        self.margeff_options = options
        self.df, self.title, self.changes = df, title, changes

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
        return Report(self.title, [grid], notes)


class _Effects:
    """Effects on one quantity at one place. Each comes with its gradient by the parameters."""

    def __init__(
        self,
        model: DataModel,
        params: Array,
        at: str,
        method: str,
        which: str,
        atexog: dict[Any, Any],
    ) -> None:
        self.covariates = Covariates(model)
        self.family = model._family
        self.params = params
        self.method = method
        self.which = which
        self.averaged = at == "overall"
        self.shares = model.freq_weights / model.nobs
        self.base = {}
        for name, variable in self.covariates.variables.items():
            if not self.averaged and variable.levels is None:
                self.base[name] = _typical(variable.values, self.shares, at)
        for key, value in atexog.items():
            # As in statsmodels, a number is a column of the main design.
            name = dict(enumerate(model._layout.main_names or [])).get(key, key)
            levels = self.covariates.variables[
                choose("atexog key", name, self.covariates.variables)
            ].levels
            if levels is not None and value not in levels:
                raise ValueError(f"atexog[{name!r}] must be one of {levels}, not {value!r}.")
            self.base[name] = value

    def _predictors(self, changes: dict[str, Any]) -> Predictors:
        design: Design = self.covariates.design({**self.base, **changes})
        return Predictors(
            self.family,
            design if self.averaged else design.map(lambda x: (x @ self.shares)[..., None]),
        )

    def _quantity(self, predictors: Predictors) -> Jet:
        jet = quantity(predictors, self.params, self.which, True)
        return jet.log() if self.method.startswith("ey") else jet

    def _mean(self, predictors: Predictors, jet: Jet) -> Array:
        """The average value, followed by its gradient."""
        shares = self.shares if self.averaged else np.ones(1)
        value = np.broadcast_to(jet.value, (1, len(shares))) @ shares
        return np.concatenate([value, shares @ predictors.by_parameter(jet.first, len(shares))])

    def level(self, changes: dict[str, Any]) -> Array:
        predictors = self._predictors(changes)
        return self._mean(predictors, self._quantity(predictors))

    def _design_slopes(self, name: str, observed: Array, x: Array) -> list[Array] | None:
        """The derivative of each part's columns by one variable; None if some row has none.

        Each row's step shrinks until its difference quotient settles.
        """
        scale = observed.std() or 1.0
        # Splines are not defined beyond the data.
        floor = np.where((x < observed.min()) | (not np.ptp(observed)), -np.inf, observed.min())
        ceiling = np.where(x > observed.max(), np.inf, observed.max())

        def quotient(step: Array) -> Array:
            low = np.maximum(x - step, floor)
            high = np.minimum(x + step, ceiling)
            above, below = (self._predictors({name: end[()]}).matrices for end in (high, low))
            parts = [a - b for a, b in zip(above, below) if a is not None]
            return np.concatenate(parts, axis=1) / (high - low)

        step = 1e-4 * scale
        last = slopes = quotient(step)
        pending = np.ones(last.shape[-1], dtype=bool)
        for _ in range(10):
            step /= 10
            new = quotient(step)
            slopes = np.where(pending, new, slopes)
            slack = 1e-5 * (np.abs(new) + np.abs(new).mean(axis=-1, keepdims=True))
            pending &= ~(np.abs(new - last) <= slack + 1e-9 * np.abs(new).max()).all(axis=(0, 1))
            if not pending.any():
                return np.split(
                    slopes, [len(self.covariates.model._layout.zero_names or [])], axis=1
                )
            last = new
        return None

    def slope(self, name: str, variable: Variable, here: Predictors, jet: Jet) -> Array:
        """Only the design is differenced; the model's own derivatives are exact."""
        observed = variable.values.astype(float)
        x = np.asarray(self.base.get(name, observed), dtype=float)
        slopes = self._design_slopes(name, observed, x)
        if slopes is None:
            warn(
                f"The formula has a jump or an infinite slope in {name!r} at some rows, so its "
                "effect is NaN. Try at='mean', atexog or count=True."
            )
            return np.full(len(self.params) + 1, np.nan)
        zero, main = (part * (x if self.method.endswith("ex") else 1) for part in slopes)
        moving = Predictors(self.family, Design(main, zero))
        rates = moving.linear(self.params[None])[: here.main_index + 1]

        value, first = 0.0, dict.fromkeys(jet.first, 0.0)
        for i, rate in enumerate(rates):
            value = value + jet.first.get(i, 0.0) * rate
            for j in first:
                first[j] = first[j] + jet.second.get((min(i, j), max(i, j)), 0.0) * rate
        direct = Jet(0.0, {i: d for i, d in jet.first.items() if i < len(rates)})
        return self._mean(here, Jet(value, first)) + self._mean(moving, direct)

    def all(self, dummy: bool, count: bool) -> Iterator[tuple[str, Array, bool]]:
        """Each effect's name, its value and gradient, and whether it is a discrete change."""
        here = self._predictors({})
        jet = self._quantity(here)
        for name, variable in self.covariates.variables.items():
            x = variable.values
            if variable.levels is not None:
                start = self.level({name: variable.levels[0]})
                for other in variable.levels[1:]:
                    yield f"{name}[T.{other}]", self.level({name: other}) - start, True
            elif variable.cut or np.asarray(x).dtype.kind not in "iuf":
                warn(
                    f"{name!r} is cut into classes by the formula, or is no number, so it has no "
                    "slope. Make the factor a column of the data."
                )
                yield name, np.full(len(self.params) + 1, np.nan), False
            elif dummy and np.isin(x, (0, 1)).all():
                yield name, self.level({name: 1}) - self.level({name: 0}), True
            elif count and np.all((x >= 0) & (x == np.floor(x))) and x.max() > 1:
                x = self.base.get(name, x)
                yield name, (self.level({name: x + 1}) - self.level({name: x - 1})) / 2, True
            else:
                yield name, self.slope(name, variable, here, jet), False


def _typical(x: Array, shares: Array, at: str) -> float:
    if at != "median":
        return float(shares @ x) if at == "mean" else 0.0
    order = np.argsort(x)
    middle = np.searchsorted(shares[order].cumsum(), [0.5 - 1e-12, 0.5 + 1e-12])
    return float(x[order][middle].mean())


def marginal_effects(
    model: DataModel,
    params: Array,
    uncertainty: Uncertainty,
    df: float | None,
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
        effects_of = _Effects(model, params, at, method, which, atexog)
        found = list(effects_of.all(dummy, count))
        if not found:
            raise ValueError("Marginal effects need covariates, and this model has none.")
        table = np.array([row for _, row, _ in found])
        effects = table[:, 0]
        jacobian = uncertainty.without_held(table[:, 1:])
        if not np.isfinite(effects).any() and not np.isfinite(effects_of.level({})[0]):
            warn(
                f"The predicted {which!r} is infinite or has no log, so it has no marginal "
                "effects. Try which='linear'."
            )
        known = ~np.isnan(uncertainty.variance(jacobian, effects))
        covariance = np.where(
            known[:, None] & known, uncertainty.between(jacobian, jacobian), np.nan
        )
    title = f"{type(model).__name__} marginal effects on {model.endog_names}"
    changes = [name for name, _, discrete in found if discrete]
    return MarginalEffects(
        [name for name, _, _ in found], effects, covariance, options, df, title, changes
    )
