"""A table of samples by features, read a column at a time, and values that go with its samples."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._numerics.rounding import snap_to_whole
from .._numerics.types import Array, Ints
from .arguments import Arguments, check_rows, convert, incomplete_rows
from .arrays import LARGEST_COUNT, Labelled, common_rows, from_polars, is_polars


class FeatureTable:
    """A data frame, an array or a sparse matrix. ``index`` has the samples' labels, if any."""

    def __init__(self, table: Any) -> None:
        self.index = table.index if isinstance(table, pd.DataFrame) else None
        table = from_polars(table) if is_polars(table) else table
        if not (isinstance(table, pd.DataFrame) or sparse.issparse(table)):
            table = table if np.ma.isMaskedArray(table) else np.asarray(table)
        if table.ndim != 2 or 0 in table.shape:
            raise ValueError(
                "table must have samples in rows and features in columns, but has the shape "
                f"{table.shape}."
            )
        self.table = table.tocsc() if sparse.issparse(table) else table

    def __len__(self) -> int:
        return self.table.shape[0]

    @property
    def features(self) -> pd.Index:
        labelled = isinstance(self.table, pd.DataFrame)
        return self.table.columns if labelled else pd.RangeIndex(self.table.shape[1])

    def columns(self) -> Iterator[Any]:
        table = self.table
        for i in range(table.shape[1]):
            if isinstance(table, pd.DataFrame):
                yield table.iloc[:, i]
            else:
                yield table[:, [i]] if sparse.issparse(table) else table[:, i].copy()

    def blocks(self, width: int) -> Iterator[Any]:
        table = self.table.iloc if isinstance(self.table, pd.DataFrame) else self.table
        return (table[:, i : i + width] for i in range(0, len(self.features), width))

    def aligned(self, name: str, item: Any) -> Any:
        """A pandas object in the order of the table's samples; anything else as it is."""
        labelled = isinstance(item, (pd.Series, pd.DataFrame)) and self.index is not None
        if not labelled or item.index.equals(self.index):
            return item
        assert self.index is not None
        if (absent := self.index.difference(item.index, sort=False)).size:
            raise ValueError(
                f"{name} has no row for the table's sample {absent.tolist()[0]!r}. Give both the "
                "same labels, or pass plain arrays to match them by position."
            )
        if not item.index.is_unique:
            raise ValueError(f"{name} has repeated labels, so it cannot be aligned with the table.")
        return item.loc[self.index]

    def totals(self) -> Any:
        """Each sample's sum over the features that hold numbers."""
        if isinstance(self.table, pd.DataFrame):
            return self.table.infer_objects().sum(axis=1, numeric_only=True).to_numpy(float)
        add = np.sum if sparse.issparse(self.table) else np.nansum
        return np.ravel(add(self.table, axis=1, dtype=float))

    def by_sample(self, given: dict[str, Any], missing: str) -> Arguments:
        """Checked arguments. A column that one of them names stops being a feature."""
        named = {
            x: item for x, item in given.items() if isinstance(item, str) and item in self.features
        }
        if named:
            given = {**given, **{name: self.table[column] for name, column in named.items()}}
            self.table = self.table.drop(columns=list(named.values()))
        for name, item in given.items():
            if isinstance(item, str) and (name, item) != ("exposure", "total"):
                raise ValueError(f"{name}={item!r} is not a column of the table.")
        arguments = convert(
            {
                x: self.totals() if isinstance(item, str) else self.aligned(x, item)
                for x, item in given.items()
            }
        )
        common_rows({"table": Labelled(np.empty(len(self)), self.index), **arguments})
        incomplete_rows(arguments, missing, len(self))
        check_rows(arguments)
        return {name: Labelled(item.values) for name, item in arguments.items()}


def count_statuses(block: Any, samples: Ints) -> tuple[Array, Any]:
    """Some features by these samples, and for each "ok" or why it is no count that varies."""
    block = block.toarray() if sparse.issparse(block) else block
    frame = pd.DataFrame(block).iloc[samples].infer_objects()
    numeric = np.array([pd.api.types.is_numeric_dtype(x) for x in frame.dtypes])
    y = np.zeros(frame.shape[::-1])
    y[numeric] = snap_to_whole(frame.loc[:, numeric].to_numpy(float, na_value=np.nan).T)
    faults = {
        "not numbers": ~numeric,
        "missing values": np.isnan(y).any(axis=1),
        "not counts": ((y < 0) | (y != np.floor(y)) | (y > LARGEST_COUNT)).any(axis=1),
        "all zeros": ~y.any(axis=1),
        "non-zero in one sample only": np.count_nonzero(y, axis=1) == 1,
    }
    return y, np.select(list(faults.values()), list(faults), "ok")
