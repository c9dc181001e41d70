"""A model's data: aligned, checked and cleared of missing rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._checks import choose
from .._estimation.design import Basis, Collinear, Design
from .._estimation.family import Family
from .._estimation.tables import all_whole
from .._numerics.jets import Array
from .arrays import LARGEST_COUNT, Labelled, as_column, as_matrix, common_rows, require

MATRICES = ("exog", "exog_infl")
BY_ROW = ("offset", "exposure", "freq_weights", "trials")


@dataclass
class Layout:
    """What a model knows of its data even after ``remove_data``. It is saved field by field."""

    endog_name: str
    main_names: list[str] | None  # None without covariates
    zero_names: list[str] | None
    given: list[str]  # the arguments that had a value for each row
    labelled: bool
    drops_missing: bool
    nobs: int
    n_zeros: int
    largest: float
    constants: list[bool] = field(default_factory=list)  # whether each part's columns span one


@dataclass
class Observations:
    """Arrays under their arguments' names. ``kept`` are the rows' positions in the user's data."""

    arrays: dict[str, Array]
    index: pd.Index | None
    kept: Array | None = None
    n_source_rows: int | None = None

    def __len__(self) -> int:
        return len(self.arrays["endog"])


def convert(given: dict[str, Any]) -> dict[str, Labelled]:
    """Each argument that was given, as floats."""
    return {
        name: (as_matrix if name in MATRICES else as_column)(name, item)
        for name, item in given.items()
        if item is not None or name == "endog"
    }


def incomplete_rows(arguments: dict[str, Labelled], missing: str, rows: int) -> Array:
    """The rows with a missing value, which are an error unless ``missing`` is "drop"."""
    choose("missing", missing, ("none", "drop", "raise"))
    incomplete = np.zeros(rows, dtype=bool)
    for name, item in arguments.items():
        absent = np.isnan(item.values)
        if absent.any():
            if missing != "drop":
                require(
                    name,
                    item,
                    ~absent,
                    "must have no missing values",
                    "Pass missing='drop' to leave such rows out.",
                )
            incomplete |= absent.reshape(rows, -1).any(axis=1)
    return incomplete


def prepare(family: Family, given: dict[str, Any], missing: str) -> tuple[Layout, Observations]:
    """Check the arguments of a model."""
    arguments = convert(given)
    index = common_rows(arguments)
    rows = len(arguments["endog"].values)
    if "exog_infl" in arguments and not family.zeros.has_part:
        name = family.baseline.name
        raise ValueError(
            f"{name} has no zero part to take exog_infl or a formula with '|'. Use "
            f"ZeroInflated{name} or Hurdle{name}."
        )
    incomplete, kept = incomplete_rows(arguments, missing, rows), None
    if incomplete.any():
        kept = np.flatnonzero(~incomplete)
        if index is None:
            arguments = {
                name: Labelled(x.values, pd.RangeIndex(rows), x.names)
                for name, x in arguments.items()
            }
        arguments = {name: item.take(kept) for name, item in arguments.items()}
    if incomplete.all():
        raise ValueError(
            "endog is empty" + (" once the rows with missing values are dropped." if rows else ".")
        )
    check_rows(arguments)
    check_outcome(family, arguments)

    labelled = index is not None or any(x.names is not None for x in arguments.values())
    if labelled:
        index = pd.RangeIndex(rows) if index is None else index
        index = index if kept is None else index[kept]
    arrays = {name: item.values for name, item in arguments.items()}
    y, weights = arrays["endog"], arrays.get("freq_weights")
    if weights is not None and not weights.any():
        raise ValueError("freq_weights are all zero, so the data are empty.")
    regression = any(name in arrays for name in (*MATRICES, "offset", "exposure"))
    layout = Layout(
        endog_name=(arguments["endog"].names or ["y"])[0],
        main_names=_column_names("exog", arguments) if regression else None,
        zero_names=_column_names("exog_infl", arguments)
        if regression and family.zeros.has_part
        else None,
        given=list(arrays),
        labelled=labelled,
        drops_missing=missing == "drop",
        nobs=len(y) if weights is None else int(weights.sum()),
        n_zeros=int(np.count_nonzero(y == 0) if weights is None else weights[y == 0].sum()),
        largest=float((y if weights is None else y[weights > 0]).max()),
    )
    if regression and family.baseline.bounded:
        raise ValueError("Beta-binomial regression needs the number of trials: pass trials=.")
    return layout, Observations(arrays, index, kept, rows)


def check_rows(arguments: dict[str, Labelled]) -> None:
    """The checks that hold for new rows too. Missing values pass."""
    for name, item in arguments.items():
        x = item.values
        require(name, item, ~np.isinf(x), "must be finite", "Drop or correct that row.")
        if name == "exposure":
            require(
                name, item, ~(x <= 0), "must be positive", "Drop the rows that had no exposure."
            )
        elif name == "freq_weights":
            way_out = "They say how often each row occurs; sampling weights are not supported."
            require(
                name,
                item,
                (x >= 0) & (x == np.floor(x)),
                "must be whole numbers of at least 0",
                way_out,
            )
        elif name == "trials":
            whole = np.isnan(x) | ((x >= 1) & (x == np.floor(x)))
            require(
                name,
                item,
                whole,
                "must be whole numbers of at least 1",
                "Drop or correct that row.",
            )


def check_outcome(family: Family, arguments: dict[str, Labelled]) -> None:
    baseline, endog = family.baseline, arguments["endog"]
    y, name = endog.values, family.name
    if not baseline.allows_negative:
        require(
            "endog",
            endog,
            y >= 0,
            f"must not be negative for {name}",
            "Only the normal models take negative values.",
        )
    if baseline.discrete:
        way_out = (
            "Use a continuous model, such as HurdleGamma; for rates, model the counts with "
            "exposure=."
        )
        require(
            "endog",
            endog,
            all_whole(y) or y == np.floor(y),
            f"must hold whole numbers (integer counts) for {name}",
            way_out,
        )
        way_out = "Larger counts are not exact in floating point; use a continuous model."
        require("endog", endog, y <= LARGEST_COUNT, "must not exceed 2**53", way_out)
    elif not baseline.allows_zero and not family.zeros.has_part:
        require(
            "endog",
            endog,
            y > 0,
            f"must be positive for {name}",
            f"For data with zeros use Hurdle{name} or ZeroInflated{name}.",
        )
    if not baseline.discrete and (size := np.abs(y).max()) and not 1e-60 < size < 1e60:
        raise ValueError(f"endog reaches {size:.3g}, too extreme a scale for {name}. Rescale it.")
    if baseline.known_trials:
        trials = arguments["trials"].values if "trials" in arguments else family.trials
        require(
            "endog", endog, y <= trials, "must not exceed trials", "Check the number of trials."
        )


def _column_names(name: str, arguments: dict[str, Labelled]) -> list[str]:
    if name not in arguments:
        return ["const"]
    matrix, names = arguments[name].values, arguments[name].names
    if not matrix.shape[1]:
        raise ValueError(f"{name} has no columns. Give it at least a constant.")
    if names is None:
        constant = (matrix == 1).all(axis=0)
        constant &= constant.cumsum() == 1
        names = [
            "const" if is_one else f"x{k}" for is_one, k in zip(constant, np.cumsum(~constant))
        ]
    if len(set(names)) < len(names):
        repeated = next(label for label in names if names.count(label) > 1)
        raise ValueError(f"{name} has two columns named {repeated!r}. Rename one.")
    return names


def design_of(layout: Layout, arrays: dict[str, Array], rows: int) -> Design:
    """The design of these rows, in the user's columns."""

    def part(name: str, names: list[str] | None) -> Array | None:
        if names is None:
            return None
        return arrays[name].T[None] if name in arrays else np.ones((1, 1, rows))

    offsets = [
        np.log(x) if name == "exposure" else x
        for name, x in arrays.items()
        if name in ("offset", "exposure")
    ]
    offset = np.sum(offsets, axis=0)[None] if offsets else None
    trials = arrays["trials"][None] if "trials" in arrays else None
    return Design(
        part("exog", layout.main_names), part("exog_infl", layout.zero_names), offset, trials
    )


def bases_of(layout: Layout, design: Design, weights: Array | None) -> list[Basis]:
    """The bases of the zero and main parts. Collinear columns are an error."""
    bases = []
    for argument, matrix, names in (
        ("exog_infl", design.zero, layout.zero_names),
        ("exog", design.main, layout.main_names),
    ):
        if matrix is None or names is None:
            continue
        rows = matrix[0].T if weights is None else matrix[0].T[weights > 0]
        if len(rows) < len(names):
            raise ValueError(
                f"{argument} has {len(names)} columns and only {len(rows)} rows. Use fewer "
                "covariates."
            )
        try:
            bases.append(Basis.of(rows))
        except Collinear as error:
            involved = ", ".join(repr(names[i]) for i in error.columns)
            problem = f"the columns {involved} are linearly dependent. Drop one of them."
            if len(error.columns) == 1:
                problem = f"the column {involved} is all zeros. Drop it."
            raise ValueError(f"{argument} is collinear: {problem}") from None
    return bases
