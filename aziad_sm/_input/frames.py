"""Users' data frames, read a column at a time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.types import Ints
from .arrays import from_polars, is_number, is_polars


class Source:
    """A frame of any kind; a Series or a mapping of scalars is one row.

    Only the columns that are asked for are converted. ``is_excerpt`` says that the user's frame had
    more columns, as after a model was saved.
    """

    def __init__(self, data: Any, name: str = "data", is_excerpt: bool = False) -> None:
        self.is_excerpt = is_excerpt
        self.foreign = is_polars(data) and hasattr(data, "columns")
        if isinstance(data, pd.Series):
            data = pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
        elif isinstance(data, Mapping):
            data = pd.DataFrame(
                [data] if all(np.ndim(x) == 0 for x in data.values()) else dict(data)
            )
        elif getattr(getattr(data, "dtype", None), "names", None):
            data = pd.DataFrame(data)
        elif not (self.foreign or isinstance(data, pd.DataFrame)):
            raise TypeError(
                f"{name} must be a data frame or a dictionary of columns, not "
                f"{type(data).__name__}."
            )
        self.frame = data.clone() if self.foreign else data.copy(deep=False)
        self.index = pd.RangeIndex(len(data)) if self.foreign else data.index

    @property
    def labels(self) -> dict[str, str]:
        """The variables' labels, where maketables keeps them."""
        found = {} if self.foreign else self.frame.attrs.get("variable_labels")
        return {str(x): str(label) for x, label in found.items()} if isinstance(found, dict) else {}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self.frame.columns

    def __getitem__(self, name: str) -> pd.Series:
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"The data have two columns named {name!r}. Rename one.")
        return from_polars(column) if self.foreign else column

    def column_or(self, argument: str, item: Any) -> Any:
        """The column that ``item`` names, or ``item`` itself if it is no name."""
        if not isinstance(item, str):
            return item
        if item not in self:
            raise ValueError(f"{argument}={item!r} is not a column of the data.")
        return self[item]

    def rows(self, subset: Any) -> Ints:
        """The positions of the rows in a mask, or with these labels."""
        if subset is None:
            return np.arange(len(self))
        if isinstance(subset, str) and subset in self and self[subset].dtype.kind == "b":
            subset = self[subset]
        if is_polars(subset):
            subset = (subset.fill_null(False) if subset.null_count() else subset).to_numpy()
        try:
            return np.atleast_1d(pd.Series(np.arange(len(self)), index=self.index).loc[subset])
        except (KeyError, IndexError, pd.errors.IndexingError) as error:
            raise ValueError(
                f"subset must be a mask of the data's rows or labels of its index: {error}"
            ) from None


def tidy(column: pd.Series) -> Any:
    """A copy with numbers in 64 bits, where they cannot wrap. All else keeps the user's type."""
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.copy()
    if column.dtype.kind not in "biuf" and not all(map(is_number, column.dropna())):
        return column.array.copy()
    if column.hasnans:
        return column.to_numpy(float, na_value=np.nan, copy=True)
    values = column.to_numpy()
    if values.dtype == object:
        values = np.array(values.tolist())
    if values.dtype.kind in "iu" and values.max(initial=0) < 2**63:
        return values.astype(np.int64)
    return values.astype(bool if values.dtype == bool else float)


def describe_column(column: pd.Series) -> dict[str, Any]:
    """What it takes to give new values the type of this tidy column."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return {"categories": column.cat.categories.tolist(), "ordered": bool(column.cat.ordered)}
    return {"kind": column.dtype.kind}


def conform(name: str, column: pd.Series, known: dict[str, Any]) -> Any:
    """New values of a variable, in the type that the formula has learnt from."""
    if "categories" in known:
        codes = codes_of(name, column, known["categories"])
        return pd.Categorical.from_codes(codes, known["categories"], known["ordered"])
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column))
    if known.get("kind") == "M":
        return pd.to_datetime(column).array
    values = tidy(column)
    return (
        values.astype(float) if known.get("kind") == "f" and values.dtype.kind in "ib" else values
    )


class UnseenLevel(ValueError):
    """A factor has a level that the fit knows nothing of."""


def codes_of(name: str, column: pd.Series, levels: list[Any]) -> Ints:
    """The position of each value among ``levels``, or -1 if it is missing."""
    codes, found = pd.factorize(column)
    places = {level: i for i, level in enumerate(levels)}
    for level in found:
        if level not in places:
            shown = ", ".join(map(repr, levels[:20])) + ", ..." * (len(levels) > 20)
            raise UnseenLevel(
                f"{name!r} has the level {level!r}, which the fit has not seen. The expected "
                f"levels are {shown}."
            )
    return np.array([*(places[level] for level in found), -1], dtype=np.intp)[codes]


def is_boxed(value: Any) -> bool:
    """Whether this comes from a formula's ``C()``."""
    return "contrast" in getattr(value, "__dict__", ())
