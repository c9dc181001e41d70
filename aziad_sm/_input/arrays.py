"""Turning whatever users hold into float arrays, without a silent cast."""

from __future__ import annotations

import decimal
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._numerics.types import Array, Mask, Selection

LARGEST_COUNT = 2**53


@dataclass(frozen=True)
class Labelled:
    """A private float copy of an argument, with NaN for what is missing."""

    values: Array
    index: pd.Index | None = None
    names: list[str] | None = None

    def take(self, rows: Selection) -> Labelled:
        return Labelled(
            self.values[rows], None if self.index is None else self.index[rows], self.names
        )


def is_polars(item: Any) -> bool:
    return type(item).__module__.partition(".")[0] == "polars"


def from_polars(item: Any) -> Any:
    """A polars Series or frame as pandas, without needing pyarrow."""
    if hasattr(item, "columns"):
        return pd.DataFrame({name: from_polars(item[name]) for name in item.columns})
    kind = type(item.dtype).__name__
    if kind == "Enum":
        data = pd.Categorical(item.to_list(), list(item.dtype.categories))
    elif (
        kind in ("Int64", "UInt64")
        and item.null_count()
        and abs(item.max() or 0) + abs(item.min() or 0) > 2**53
    ):
        data = pd.array(item.to_list(), kind)  # as floats, close ids would merge
    else:
        data = item.to_list() if kind in ("Struct", "List", "Array") else item.to_numpy()
    return pd.Series(data, name=item.name or None)


def is_number(item: Any) -> bool:
    return isinstance(item, (numbers.Real, decimal.Decimal, np.bool_))


def is_scalar(item: Any) -> bool:
    """Whether ``item`` is one number, as opposed to a column or its name."""
    return (np.isscalar(item) and not isinstance(item, str)) or getattr(item, "shape", None) == ()


def as_floats(name: str, item: Any) -> Array:
    """A float copy. Whole numbers beyond 2**53 stay beyond it, so that checks can see them."""
    if isinstance(item, pd.Series) and not isinstance(item.dtype, np.dtype):
        item = item.to_numpy() if not item.hasnans else item.astype(object).to_numpy()
    if np.ma.isMaskedArray(item):
        return np.where(np.ma.getmaskarray(item), np.nan, as_floats(name, item.data))
    try:
        raw = np.asarray(item)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths.") from None
    if raw.dtype.kind in "US" and isinstance(item, (list, tuple)):
        raw = np.array(item, dtype=object)
    if raw.dtype.kind not in "biuf":
        missing = np.asarray(pd.isna(raw))
        for position, value in enumerate(raw.flat):
            if not (missing.flat[position] or (raw.dtype == object and is_number(value))):
                shown = value.item() if isinstance(value, np.str_) else value
                raise TypeError(
                    f"{name} must hold numbers, but has {shown!r} at position {position}. "
                    "Convert it with pandas.to_numeric, or use a formula for a factor."
                )
        raw = np.where(missing, np.nan, raw.astype(object))
    try:
        values = raw.astype(float)
    except OverflowError:
        raise ValueError(f"{name} has a number too large for floating point.") from None
    if raw.dtype.kind in "iuO" and raw.size and np.fmax.reduce(values, axis=None) >= LARGEST_COUNT:
        with np.errstate(invalid="ignore"):
            values = np.where(
                (values == LARGEST_COUNT) & (raw > LARGEST_COUNT), LARGEST_COUNT + 2, values
            )
    return values


def as_matrix(name: str, item: Any) -> Labelled:
    """Rows by columns; one dimension is taken as a single column."""
    if isinstance(item, Labelled):
        return item
    if sparse.issparse(item):
        item = item.toarray()
    foreign = is_polars(item)
    item = from_polars(item) if foreign else item
    index = item.index if isinstance(item, (pd.Series, pd.DataFrame)) and not foreign else None
    names = None
    if isinstance(item, pd.DataFrame):
        values = np.empty(item.shape, order="F")
        names = [str(label) for label in item.columns]
        for i, label in enumerate(names):
            values[:, i] = as_floats(f"{name}[{label!r}]", item.iloc[:, i])
    else:
        values = as_floats(name, item)
        if isinstance(item, pd.Series) and item.name is not None:
            names = [str(item.name)]
        elif hasattr(item, "design_info"):
            names = list(item.design_info.column_names)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have one value for each row, but has the shape {values.shape}."
        )
    return Labelled(values[:, None] if values.ndim == 1 else values, index, names)


def as_column(name: str, item: Any) -> Labelled:
    matrix = as_matrix(name, item)
    if matrix.values.ndim == 2 and matrix.values.shape[1] != 1:
        raise ValueError(
            f"{name} must be a single column, but has the shape {matrix.values.shape}."
        )
    return Labelled(matrix.values.reshape(-1), matrix.index, matrix.names)


def common_rows(arguments: dict[str, Labelled]) -> pd.Index | None:
    """Check that all arguments have the same rows, and return their index if any has one."""
    (first, reference), *others = arguments.items()
    index, owner = reference.index, first
    for name, other in others:
        if len(other.values) != len(reference.values):
            raise ValueError(
                f"{name} has {len(other.values)} rows and {first} has {len(reference.values)}. "
                "Their lengths must be equal."
            )
        if index is None:
            index, owner = other.index, name
        elif other.index is not None and not other.index.equals(index):
            differ = next((i for i, (a, b) in enumerate(zip(other.index, index)) if a != b), 0)
            raise ValueError(
                f"The indexes of {name} and {owner} differ: {other.index[differ]!r} against "
                f"{index[differ]!r} at position {differ}. Align them, or pass plain arrays."
            )
    return index


def require(name: str, item: Labelled, valid: Mask, rule: str, way_out: str = "") -> None:
    """Raise for the first value that is not ``valid``."""
    if np.all(valid):
        return
    place = tuple(np.argwhere(~valid)[0])
    where = (
        f"position {place[0]}" if item.index is None else f"row {item.index.tolist()[place[0]]!r}"
    )
    if len(place) == 2:
        where += f" of column {place[1] if item.names is None else repr(item.names[place[1]])}"
    value = "NaN" if np.isnan(item.values[place]) else f"{item.values[place]:.16g}"
    raise ValueError(f"{name} {rule}, but has {value} at {where}. {way_out}".strip())


def in_order_of(names: Sequence[str], item: Any) -> Any:
    """Values labelled with some of the parameters' ``names``, in their order. The rest are 0."""
    if isinstance(item, tuple) and item and isinstance(item[0], pd.DataFrame):
        return (in_order_of(names, item[0]), *item[1:])
    if isinstance(item, (pd.Series, pd.DataFrame)):
        labels = item.axes[-1]
        if labels.is_unique and set(labels) <= set(names):
            return item.reindex(list(names), axis=item.ndim - 1, fill_value=0).to_numpy()
    return item
