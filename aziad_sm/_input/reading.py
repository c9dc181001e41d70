"""Users' data as complete, aligned rows, before any family is chosen."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from .._estimation.model.design import Basis, Collinear
from .._numerics.types import Array, Ints
from .arguments import Arguments, check_rows, convert, incomplete_rows, row_copies
from .arrays import Labelled, as_column, as_floats, common_rows, is_scalar
from .formula import Formula
from .frames import Source
from .grouping import Grouping
from .random_design import coding_of_effects
from .smooth_terms import Smooth


@dataclass(frozen=True)
class Reading:
    """``kept`` are the rows' positions in the user's data, or None if that has no others.

    ``trials`` is set where one number holds for all rows. ``notes`` are about the designs, by part.
    """

    arguments: Arguments
    index: pd.Index | None
    kept: Ints | None
    n_source_rows: int
    drops_missing: bool
    trials: float | None = None
    formula: Formula | None = None
    source: Source | None = None
    notes: dict[str, list[str]] = field(default_factory=dict)
    bases: dict[str, Basis] = field(default_factory=dict)
    groupings: tuple[Grouping, ...] = ()  # each has a column in the argument "groups"
    smooths: tuple[Smooth, ...] = ()

    @property
    def has_trials(self) -> bool:
        return self.trials is not None or "trials" in self.arguments

    def with_trials_only(self) -> Reading:
        """For comparing models, of which none may then count a row without trials."""
        if "trials" not in self.arguments or self.arguments["trials"].values.all():
            return self
        weights = row_copies({name: item.values for name, item in self.arguments.items()})
        assert weights is not None
        return replace(self, arguments={**self.arguments, "freq_weights": Labelled(weights)})

    def without(self, names: set[str]) -> Reading:
        """For a model that takes none of these arguments."""
        arguments = {name: x for name, x in self.arguments.items() if name not in names}
        if len(arguments) == len(self.arguments) and self.trials is None:
            return self
        return replace(
            self,
            arguments=arguments,
            trials=None if "trials" in names else self.trials,
            formula=self.formula and self.formula.only(arguments),
        )

    def with_effects_in(self, parts: Container[str]) -> Reading:
        """For a model with only these parts. A grouping that has no effect in them is left out."""
        kept = np.array([part in parts for x in self.groupings for part in x.parts], dtype=bool)
        if kept.all():
            return self
        if not kept.any():
            return replace(self.without({"exog_re", "groups"}), groupings=())
        groupings = [x.within(parts) for x in self.groupings]
        arguments, formula = dict(self.arguments), self.formula
        for name, own in ("exog_re", kept), ("groups", [bool(x.effects) for x in groupings]):
            arguments[name] = Labelled(arguments[name].values[:, own], arguments[name].index)
        if formula is not None:
            effects = coding_of_effects(formula.designs["exog_re"], kept)
            formula = formula.only(arguments, exog_re=effects)
        left = tuple(x for x in groupings if x.effects)
        return replace(self, arguments=arguments, formula=formula, groupings=left)


def fixed_trials(given: dict[str, Any]) -> float | None:
    """Take ``trials`` out of the arguments if it is one number."""
    if not is_scalar(given.get("trials")):
        return None
    trials = convert({"trials": [as_floats("trials", given.pop("trials"))]})["trials"].values[0]
    if not (1 <= trials < np.inf and trials == np.floor(trials)):
        raise ValueError(f"trials must be whole numbers of at least 1, not {trials:g}.")
    return float(trials)


def repeat_cap(given: dict[str, Any], rows: int) -> None:
    """Give every row ``censor_above``, if that is one number."""
    if is_scalar(cap := given.get("censor_above")):
        if np.isnan(cap := as_floats("censor_above", cap)):
            raise ValueError("censor_above must be a number, not NaN.")
        given["censor_above"] = np.full(rows, cap)


def warn_of_missing_caps(caps: Array) -> None:
    """A blank often stands for no limit."""
    if count := np.count_nonzero(np.isnan(caps)):
        warn(f"{count} rows are dropped for a missing censor_above. For no cap, write np.inf.")


def read_arrays(given: dict[str, Any], missing: str) -> Reading:
    """``given`` has ``endog`` and the other arguments by row, each perhaps None."""
    given = dict(given)
    trials = fixed_trials(given)
    given["endog"] = as_column("endog", given["endog"])
    repeat_cap(given, len(given["endog"].values))
    arguments = convert(given)
    index, rows = common_rows(arguments), len(arguments["endog"].values)
    incomplete, kept = incomplete_rows(arguments, missing, rows), None
    if "censor_above" in arguments:
        warn_of_missing_caps(arguments["censor_above"].values)
    if incomplete.all():
        raise ValueError(
            "endog is empty" + (" once the rows with missing values are dropped." if rows else ".")
        )
    if index is None and any(x.names is not None for x in arguments.values()):
        index = pd.RangeIndex(rows)
    if incomplete.any():
        kept = np.flatnonzero(~incomplete)
        # Errors name a row by its place in the user's data.
        labels = pd.RangeIndex(rows) if index is None else index
        arguments = {name: replace(x, index=labels).take(kept) for name, x in arguments.items()}
        index = None if index is None else index[kept]
    check_rows(arguments)
    return Reading(arguments, index, kept, rows, missing == "drop", trials)


def column_names(part: str, arguments: Arguments) -> list[str]:
    if part not in arguments:
        return ["const"]
    matrix, names = arguments[part].values, arguments[part].names
    if not matrix.shape[1] and part != "exog":
        raise ValueError(f"{part} has no columns. Give it at least a constant.")
    if names is None:
        constant = (matrix == 1).all(axis=0)
        constant &= constant.cumsum() == 1
        names = ["const" if one else f"x{k}" for one, k in zip(constant, np.cumsum(~constant))]
    if len(set(names)) < len(names):
        repeated = next(label for label in names if names.count(label) > 1)
        raise ValueError(f"{part} has two columns named {repeated!r}. Rename one.")
    return names


def used_rows(arrays: dict[str, Array], part: str) -> Array:
    """A part's design at the rows that count."""
    weights = row_copies(arrays)
    if weights is not None and not weights.any():
        cause = " times ".join(
            x for x in ("freq_weights", "sample_weights", "trials") if x in arrays
        )
        raise ValueError(f"{cause} are all zero, so the data are empty.")
    return arrays[part] if weights is None else arrays[part][weights > 0]


def basis_of(part: str, arrays: dict[str, Array], names: list[str]) -> Basis:
    """Collinear columns are an error."""
    if part not in arrays:
        return Basis(np.eye(1), np.eye(1), True)
    return independent_basis(part, used_rows(arrays, part), names)


def independent_basis(subject: str, rows: Array, names: list[str]) -> Basis:
    """The basis of a design. ``subject`` is what an error calls it."""
    if len(rows) < len(names):
        raise ValueError(
            f"{subject} has {len(names)} columns and only {len(rows)} rows. Use fewer covariates."
        )
    try:
        return Basis.of(rows)
    except Collinear as error:
        involved = ", ".join(repr(names[i]) for i in error.columns)
        problem = f"the columns {involved} are linearly dependent. Drop one of them."
        if len(error.columns) == 1:
            problem = f"the column {involved} is all zeros. Drop it."
        raise ValueError(f"{subject} is collinear: {problem}") from None
