"""The rows that a prediction is for: the model's own, or new ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._estimation.likelihood import Predictors
from .._numerics.jets import Array
from .arrays import Labelled, as_floats, common_rows, is_polars
from .data_model import DataModel, is_scalar
from .formula import as_frame
from .observations import MATRICES, check_rows, convert, design_of, incomplete_rows


@dataclass(frozen=True)
class Rows:
    """``predictors`` have a stand-in at each row that is ``incomplete``."""

    predictors: Predictors
    incomplete: Array
    index: pd.Index | None

    def __len__(self) -> int:
        return len(self.incomplete)

    def column(self, values: Array) -> Array:
        """A value for each row, NaN where the row is incomplete."""
        return np.where(self.incomplete, np.nan, np.broadcast_to(values, (1, len(self)))[0])


def rows_for(model: DataModel, given: dict[str, Any], transform: bool) -> Rows:
    """``given`` has the arguments by name. With ``transform``, ``exog`` is data for the formula."""
    family, layout = model._family, model._layout
    given = {name: item for name, item in given.items() if item is not None}
    if not given:
        return Rows(model._problem.rows, np.zeros(len(model._data), dtype=bool), model._data.index)
    if layout.main_names is None and set(given) != {"trials"}:
        raise ValueError(
            f"This model has no covariates, so it cannot use {min(set(given) - {'trials'})}."
        )
    if "exog_infl" in given and not family.zeros.has_part:
        raise ValueError(f"{family.name} has no zero part, so it cannot use exog_infl.")
    if "trials" in given and not family.baseline.known_trials:
        raise ValueError("This model was not fitted with trials, so it cannot use them.")

    new = "exog" in given or "exog" not in layout.given
    if "exog" in given and transform and model._formula is not None:
        data = as_frame(given.pop("exog"), "exog, for a model with a formula,")
        columns = {
            name: data[x]
            for name, x in model._formula.columns.items()
            if x in data and name != "freq_weights"
        }
        given = {**columns, **model._formula.transform(data), **given}
    scalars = {
        name: given.pop(name)
        for name in list(given)
        if is_scalar(given[name]) and name not in MATRICES
    }
    for name, names in zip(MATRICES, (layout.main_names, layout.zero_names)):
        if name in given and names is not None:
            given[name] = _in_order(name, given[name], names)
    arguments = convert(given)
    if not (new and arguments):
        own = {name: Labelled(x, model._data.index) for name, x in model._data.arrays.items()}
        arguments = {**own, **arguments}
    index = common_rows(arguments)
    rows = len(next(iter(arguments.values())).values)
    arguments.update(
        {name: Labelled(np.full(rows, as_floats(name, x))) for name, x in scalars.items()}
    )

    for name in set(layout.given) - {"endog", "freq_weights"} - set(arguments):
        if name != "exog_infl" or len(layout.zero_names or []) > 1 or not _is_ones(model):
            raise ValueError(f"The model was fitted with {name}, so new rows need {name} too.")
    check_rows(arguments)
    incomplete = incomplete_rows(arguments, "drop", rows)
    arrays = {name: np.nan_to_num(item.values, nan=1.0) for name, item in arguments.items()}
    return Rows(Predictors(family, design_of(layout, arrays, rows)), incomplete, index)


def _is_ones(model: DataModel) -> bool:
    """Whether the zero part's single column is a constant of ones, which new rows may omit."""
    if model._observations is None:
        return model._layout.zero_names in (["const"], ["Intercept"])
    return bool(np.all(model.exog_infl == 1))


def _in_order(name: str, item: Any, names: list[str]) -> Any:
    """New rows with the model's columns: by name if they are labelled with its names."""
    if isinstance(item, Labelled):
        return item
    if is_polars(item) and hasattr(item, "columns"):
        item = as_frame(item)
    if isinstance(item, pd.Series) and set(names) <= set(map(str, item.index)):
        item = as_frame(item)
    if isinstance(item, pd.DataFrame):
        labels = [str(label) for label in item.columns]
        if set(names) <= set(labels):
            return item.iloc[:, [labels.index(label) for label in names]]
        if set(names) & set(labels) - {"const"}:
            absent = ", ".join(repr(label) for label in names if label not in labels)
            raise ValueError(f"{name} lacks the columns {absent}.")
    elif np.ndim(item) == 0 or (np.ndim(item) == 1 and len(names) > 1):
        item = as_floats(name, item).reshape(1, -1)
    width = np.shape(item)[1] if np.ndim(item) == 2 else 1
    if width != len(names):
        raise ValueError(
            f"{name} has {width} columns, but the model has {len(names)}: {', '.join(names)}."
        )
    return item
