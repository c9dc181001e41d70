"""The subgroups and grid points that margins are wanted for."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import choose
from .._numerics.types import Array
from .arrays import is_number
from .covariance_options import labels_by_row
from .covariates import Covariates, Settings
from .specification import Specification


def read_cells(
    covariates: Covariates, given: Any, argument: str, over: Any
) -> tuple[Iterator[tuple[Array, Settings]], pd.DataFrame | None]:
    """Each cell's shares of the rows and its settings; and its labels, unless there is just one."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict such as {{'age': [30, 50]}}, not {given!r}.")
    choices = {_name(covariates, key, argument): x for key, x in given.items()}
    grid = {name: _values(covariates, name, x, argument) for name, x in choices.items()}
    points = [dict(zip(grid, values)) for values in itertools.product(*grid.values())]
    groups, members = _subgroups(covariates.spec, over)
    weights = covariates.spec.weights

    def cells() -> Iterator[tuple[Array, Settings]]:
        for rows in members:
            shares = np.zeros(len(weights))
            shares[rows] = weights[rows] / weights[rows].sum()
            yield from ((shares, point) for point in points)

    listed = [name for name, x in choices.items() if np.ndim(x)]
    if groups is None and not listed:
        return cells(), None
    labels = pd.DataFrame(points, index=range(len(points)))[listed]
    if groups is None:
        return cells(), labels
    groups = groups.rename(columns={name: f"{name} (observed)" for name in listed})
    return cells(), groups.merge(labels, how="cross") if listed else groups


def index_of(cells: pd.DataFrame | None, names: list[str] | None = None) -> pd.Index:
    """The labels of a table: effects' ``names``, if there are any, and then the cells."""
    if cells is None:
        return pd.Index(names or ["overall"])
    levels = ([] if names is None else [pd.Index(names, name="variable")]) + [
        pd.Index(column) for _, column in cells.items()
    ]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]


def _name(covariates: Covariates, key: Any, argument: str) -> str:
    """As in statsmodels, a number is a column of ``exog``."""
    columns = covariates.spec.layout.columns.get("exog", [])
    by_place = {i: name for part, i, name in covariates.places if part == "exog"}
    name = {**dict(enumerate(columns)), **by_place}.get(key, key)
    groupings = covariates.spec.layout.groupings
    if name not in covariates.settable and any(name in x.variables for x in groupings):
        raise ValueError(
            f"{name!r} groups the random effects, so {argument} cannot set it. For each group's "
            f"margin use get_margins(over={name!r}, effects='conditional')."
        )
    return choose(f"{argument} key", name, covariates.settable)


def _values(covariates: Covariates, name: str, given: Any, argument: str) -> list[Any]:
    known, values = covariates.settable[name], list(given) if np.ndim(given) else [given]
    if not values:
        raise ValueError(f"{argument}[{name!r}] is empty.")
    for value in values:
        if known.levels is not None and value not in known.levels:
            raise ValueError(f"{argument}[{name!r}] must be one of {known.levels}, not {value!r}.")
        numeric = known.levels is None and known.values.dtype.kind in "iuf"
        if numeric and not (is_number(value) and np.isfinite(float(value))):
            raise ValueError(f"{argument}[{name!r}] must be finite, not {value!r}.")
    return values


def _subgroups(spec: Specification, over: Any) -> tuple[pd.DataFrame | None, list[Any]]:
    """Their labels, and the rows of each. Rows without a label belong to none."""
    if over is None:
        return None, [slice(None)]
    own = spec.layout.columns.get("exog", [])
    names = [over] if isinstance(over, str) else over
    if (
        spec.formula is None
        and isinstance(names, list)
        and all(isinstance(x, str) and x in own for x in names)
    ):
        frame = pd.DataFrame({x: spec.data.arrays["exog"][:, own.index(x)] for x in names})
    else:
        frame = labels_by_row("over", over, spec)
    frame.columns = [x if isinstance(x, str) else f"over{x or ''}" for x in frame.columns]
    grouped = frame[spec.weights > 0].groupby(list(frame.columns), observed=True)
    rows = [part.index.to_numpy() for _, part in grouped]
    if not rows:
        raise ValueError("over is missing in every row.")
    return frame.iloc[[x[0] for x in rows]].reset_index(drop=True), rows
