"""Average predictions and marginal effects, each with its gradient by the parameters.

Only the columns that a variable feeds are built again, so the cost of an effect hardly grows with
the rest of the design.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import warn
from ..._estimation.model.predictors import Predictors
from ..._fitting.record import Fit
from ..._input.arguments import PARTS
from ..._input.covariates import Change, Covariates, NotEstimable, OutOfDomain, Settings, Variable
from ..._numerics.jets import Jet
from ..._numerics.types import Array, Ints, Mask
from .quantities import quantity

PLACES = ("overall", "mean", "median", "zero", "all")
_MANY_COLUMNS = 8
_OFFSETS = {argument: part.offset for argument, part in PARTS.items() if part.offset}
METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True)
class Effect:
    """``estimate`` is the value followed by its gradient. ``step`` describes a discrete change."""

    name: str
    estimate: Array
    step: str = ""


class Scenario:
    """The rows with some variables held fixed, and one quantity averaged over them with ``shares``.

    At "all" nothing is averaged, and each estimate is a value by row, with no gradient. At the
    other places the design is averaged instead.
    """

    def __init__(
        self,
        fit: Fit,
        covariates: Covariates,
        which: str,
        shares: Array,
        settings: Settings,
        at: str = "overall",
        method: str = "dydx",
    ) -> None:
        self.fit, self.covariates, self.which, self.method = fit, covariates, which, method
        self.shares, self.averaged = shares, at in ("overall", "all")
        self.size = len(shares) if at == "all" else 1 + len(fit.params)
        self._by_row, self._rests = (
            at == "all",
            dict[tuple[str, bytes], tuple[Array, Array, Mask]](),
        )
        self._at = at
        typical = {}
        for name, variable in covariates.settable.items():
            if not self.averaged and variable.levels is None:
                typical[name] = self._typical(variable.values, name in covariates.variables)
        self.base = {**typical, **settings}
        rows, parts = fit.problem.rows, list(fit.layout.columns)
        self.slices = dict(zip(parts, rows.slices))
        self.designs = {x: self._reduce(rows.design[PARTS[x].name].matrix[0]) for x in parts}
        for part, (places, columns) in self._change({}, self.base).columns.items():
            self.designs[part] = self.designs[part].copy()
            self.designs[part][places] = columns
        self.linear = {x: fit.params[self.slices[x]] @ self.designs[x] for x in parts}
        self.weights = shares if self.averaged else np.ones(1)

    def _typical(self, x: Array, is_covariate: bool) -> Any:
        """An exposure or a number of trials cannot be zero, so "zero" holds it at its mean."""
        return typical_value(
            x, self.shares, self._at if is_covariate or self._at != "zero" else "mean"
        )

    def _reduce(self, x: Array) -> Array:
        return x if self.averaged or x.shape[-1] == 1 else (x @ self.shares)[..., None]

    def _change(self, changes: Settings, moving: Any = None) -> Change:
        """With an exposure's log included in ``"offset"``, and ``"exog_re"`` as columns by rows."""
        found = self.covariates.change({**self.base, **changes}, moving or changes, self.shares > 0)
        columns = {x: (places, self._reduce(new)) for x, (places, new) in found.columns.items()}
        by_row = {}
        for name, x in found.by_row.items():
            if name == "exog_re":
                by_row[name] = self._reduce(x.T)
            elif self.averaged or len(x) == 1:
                by_row[name] = x
            else:
                by_row[name] = np.array([self._typical(x, False)])
        if "exposure" in by_row:
            by_row["offset"] = by_row.get("offset", 0) + np.log(by_row.pop("exposure"))
        if "trials" in by_row:  # a row without trials has no weight
            by_row["trials"] = np.maximum(by_row["trials"], 1)
        return Change(columns, by_row)

    def _rest(self, part: str, places: Ints) -> tuple[Array, Array, Mask]:
        """A predictor without some columns, the columns that make it, and which those are.

        A factor asks for the same at each level. A few columns are not worth leaving out.
        """
        key, design = (part, places.tobytes()), self.designs[part]
        coefficients, kept = self.fit.params[self.slices[part]], np.ones(len(design), dtype=bool)
        if len(places) < _MANY_COLUMNS:
            return self.linear[part] - coefficients[places] @ design[places], design, kept
        if key not in self._rests:
            kept[places] = False
            self._rests[key] = coefficients[kept] @ design[kept], design[kept], kept
        return self._rests[key]

    def _quantity(self, change: Change) -> Jet:
        """With derivatives by predictor: each predictor serves as its own one-column design."""
        fit, linear = self.fit, dict(self.linear)
        for part, (places, columns) in change.columns.items():
            coefficients = fit.params[self.slices[part]][places]
            linear[part] = self._rest(part, places)[0] + coefficients @ columns
        arrays = {part: x[:, None] for part, x in linear.items()}
        arrays.update({name: x.T for name, x in change.by_row.items()})
        design = fit.layout.design(arrays, len(self.weights))
        if "trials" in arrays:  # a difference quotient may step below one trial
            design = replace(design, trials=arrays["trials"][None])
        predictors = Predictors(fit.family, design)
        shapes = fit.params[max(x.stop for x in self.slices.values()) :]
        jet = quantity(predictors, np.append(np.ones(len(linear)), shapes), self.which, True)
        return jet.log() if self.method.startswith("ey") else jet

    def _weighted(self, x: Any) -> Array:
        """A row without weight may hold anything."""
        return np.where(self.weights > 0, self.weights * np.ravel(x), 0)

    def _average(self, jet: Jet, change: Change) -> Array:
        """The average value, followed by its gradient."""
        if self._by_row:
            return np.ravel(jet.value) + np.zeros(self.size)
        gradient, parts = np.zeros(len(self.fit.params)), list(self.slices)
        for i, slope in jet.first.items():
            weighted, own = self._weighted(slope), gradient[self.fit.problem.rows.slices[i]]
            if i >= len(parts):
                own[:] = weighted.sum()
            elif parts[i] in change.columns:
                places, columns = change.columns[parts[i]]
                _, design, kept = self._rest(parts[i], places)
                own[kept] = design @ weighted
                own[places] = _sum_against(columns, weighted)
            else:
                own[:] = self.designs[parts[i]] @ weighted
        return np.append(self._weighted(jet.value).sum(), gradient)

    def level(self, changes: Settings) -> Array:
        """The average quantity with these variables changed, followed by its gradient."""
        change = self._change(changes)
        return self._average(self._quantity(change), change)

    def arrays(self) -> dict[str, Array]:
        """The designs and other columns, rows first, under the names of their arguments."""
        found = {**self.designs, **self._change({}).by_row}
        return {
            name: np.broadcast_to(x, (*x.shape[:-1], len(self.weights))).T
            for name, x in found.items()
        }

    @cached_property
    def _here(self) -> Jet:
        return self._quantity(self._change({}))

    def _stack(self, name: str, x: Array) -> tuple[Change, Array]:
        """All that a variable feeds, and the same as one matrix of columns by rows."""
        change, rows = self._change({name: x[()]}), len(self.weights)
        parts = [columns for _, columns in change.columns.values()]
        parts += [change.by_row.get(x, np.zeros(1))[None] for x in _OFFSETS.values()]
        parts += [change.by_row["exog_re"]] if "exog_re" in change.by_row else []
        return change, np.vstack([np.broadcast_to(part, (len(part), rows)) for part in parts])

    def _design_slopes(self, name: str, observed: Array, x: Array) -> tuple[Change, Array] | None:
        """The derivative of ``_stack``; None if some row has none.

        Each row's step shrinks until its difference quotient settles.
        """
        # Splines are not defined beyond the data.
        floor = np.where((x < observed.min()) | (not np.ptp(observed)), -np.inf, observed.min())
        ceiling = np.where(x > observed.max(), np.inf, observed.max())
        step, last, slopes = 1e-3 * (observed.std() or 1.0), None, np.zeros(1)
        pending = np.ones(len(self.weights), dtype=bool)
        for _ in range(11):
            step /= 10
            low, high = np.maximum(x - step, floor), np.minimum(x + step, ceiling)
            try:
                (change, above), (_, below) = self._stack(name, high), self._stack(name, low)
            except OutOfDomain:
                continue
            new = (above - below) / (high - low)
            slopes = np.where(pending, new, slopes)
            if last is not None:
                slack = 1e-5 * (np.abs(new) + np.abs(new).mean(axis=-1, keepdims=True))
                pending &= ~(np.abs(new - last) <= slack + 1e-9 * np.abs(new).max()).all(axis=0)
                if not pending.any():
                    return change, slopes
            last = new
        return None

    def slope(self, name: str, observed: Array) -> Array:
        """Only the design is differenced; the model's own derivatives are exact."""
        x = np.asarray(self.base.get(name, observed), dtype=float)
        found = self._design_slopes(name, observed, x)
        if found is None:
            raise OutOfDomain(
                f"The formula has a jump or an infinite slope in {name!r} at some rows. Try "
                "at='mean', atexog or count=True."
            )
        factor = x if self.method.endswith("ex") else np.ones(1)
        (change, slopes), jet, parts = found, self._here, list(self.slices)
        ends = np.cumsum([len(places) for places, _ in change.columns.values()], dtype=int)
        *blocks, offsets = np.split(slopes * factor, ends)
        direct = np.zeros(len(self.fit.params))
        rates = {parts.index(x): y for x, y in zip(_OFFSETS, offsets) if x in parts}
        for (part, (places, _)), block in zip(change.columns.items(), blocks):
            i, own = parts.index(part), self.slices[part]
            rates[i] = rates.get(i, 0) + self.fit.params[own][places] @ block
            direct[own][places] = block @ self._weighted(jet.first.get(i, 0.0))
        value: Any = sum(jet.first.get(i, 0.0) * rate for i, rate in rates.items())
        first: dict[int, Any] = {
            j: sum(jet.second.get((min(i, j), max(i, j)), 0.0) * rate for i, rate in rates.items())
            for j in jet.first
        }
        total = self._average(Jet(value, first), Change({}, {}))
        total += 0 if self._by_row else np.append(0, direct)
        if self.covariates.roles.get("trials", ("",))[0] == name:
            total += self._by_difference("trials", np.ones(1), 1e-4, factor)
        if self.covariates.roles.get("var_weights", ("",))[0] == name:
            weights = self._change({}).by_row["var_weights"]
            total += self._by_difference("var_weights", weights, 1e-4, factor / x)
        if (of_effects := slopes[len(slopes) - len(offsets) + len(_OFFSETS) :]).any():
            total += self._by_difference(
                "exog_re", of_effects, 1e-4 * (observed.std() or 1.0), factor
            )
        return total

    def _by_difference(self, field: str, rate: Array, step: float, factor: Array) -> Array:
        """The effect through one of the rows' other columns, by a central difference."""
        here = self._change({})
        above, below = (
            self._average(
                self._quantity(Change({}, {**here.by_row, field: here.by_row[field] + x * rate}))
                * factor,
                here,
            )
            for x in (step, -step)
        )
        return (above - below) / (2 * step)

    def count_change(self, name: str, observed: Array) -> tuple[Array, str]:
        """Half the change from one below to one above, or one side's if the other is undefined."""
        x = np.asarray(self.base.get(name, observed), dtype=float)
        ends: dict[int, Array] = {}
        for side in (0, 1, -1):
            try:
                ends[side] = self._stack(name, x + side)[1]
            except OutOfDomain:
                continue
        # Just outside its domain a term may be finite and yet absurd, as 1 / (x + 0.5) is at -1.
        if (
            len(ends) == 3
            and x.min() < 1
            and not self._is_gentle(name, observed, ends[-1] - ends[0])
        ):
            del ends[-1]
        low, high = min(ends), max(ends)
        if low == high:
            raise OutOfDomain("The formula is not defined one above or one below every row.")
        change = self.level({name: (x + high)[()]}) - self.level({name: (x + low)[()]})
        return change / (high - low), {2: "central", 1: "forward" if high else "backward"}[
            high - low
        ]

    def _is_gentle(self, name: str, observed: Array, step: Array) -> bool:
        """Whether a step of the design is of the size of its steps within the data."""
        sizes = []
        for x in (observed.min(), observed.max() - 1):
            above, below = (self._stack(name, np.array(end))[1] for end in (x + 1, x))
            sizes.append(np.abs(above - below).max(axis=1))
        return bool(
            np.all(
                np.abs(step).max(axis=1) <= 2 * np.max(sizes, axis=0) + 1e-9 * np.abs(step).max()
            )
        )


def _sum_against(columns: Array, weighted: Array) -> Array:
    return columns @ weighted if columns.shape[1] > 1 else columns[:, 0] * weighted.sum()


def typical_value(x: Array, shares: Array, at: str) -> Any:
    if x.dtype.kind not in "iuf":
        return x
    if at != "median":
        return float(shares @ x) if at == "mean" else 0.0
    order = np.argsort(x)
    middle = np.searchsorted(shares[order].cumsum(), [0.5 - 1e-12, 0.5 + 1e-12])
    return float(x[order][middle].mean())


def effects_of(
    scenario: Scenario, name: str, variable: Variable, dummy: bool, count: bool
) -> Iterator[Effect]:
    """A factor has an effect for each level but the first. One that does not exist is NaN."""
    levels, failures = variable.levels, dict[str, None]()
    unknown = np.full(scenario.size, np.nan)

    def level(value: Any) -> Array:
        try:
            return scenario.level({name: value})
        except (OutOfDomain, NotEstimable) as error:
            failures[str(error)] = None
            return unknown

    if levels is not None:
        start = level(levels[0])
        yield from [Effect(f"{name}[T.{x}]", level(x) - start, "level") for x in levels[1:]]
    elif variable.cut or variable.values.dtype.kind not in "iuf":
        failures[
            "It is cut into classes by the formula, or is no number, so it has no slope. Make the "
            "factor a column of the data."
        ] = None
        yield Effect(name, unknown)
    elif dummy and np.isin(variable.values, (0, 1)).all():
        yield Effect(name, level(1) - level(0), "level")
    else:
        x = variable.values.astype(float)
        try:
            if count and np.all((x >= 0) & (x == np.floor(x))) and x.max() > 1:
                yield Effect(name, *scenario.count_change(name, x))
            else:
                yield Effect(name, scenario.slope(name, x))
        except (OutOfDomain, NotEstimable) as error:
            failures[str(error)] = None
            yield Effect(name, unknown)
    if failures:
        warn(f"An effect of {name!r} is NaN. {next(iter(failures))}")
