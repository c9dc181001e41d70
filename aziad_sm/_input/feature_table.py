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
    """A data frame, an array, a sparse matrix or an AnnData.

    ``index`` has the samples' labels, if any, and ``obs`` an AnnData's data on the samples.
    """

    def __init__(self, table: Any) -> None:
        self.index = table.index if isinstance(table, pd.DataFrame) else None
        self.obs = self._features = None
        if all(hasattr(type(table), name) for name in ("X", "obs", "var_names")):
            self.obs, self.index, self._features = table.obs, table.obs.index, table.var_names
            if (table := table.X) is None:
                raise ValueError("The AnnData has no X. Put the layer with the counts there.")
            table = table.to_memory() if hasattr(table, "to_memory") else table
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
        if isinstance(self.table, pd.DataFrame):
            return self.table.columns
        return pd.RangeIndex(self.table.shape[1]) if self._features is None else self._features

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

    def require_samples_in_rows(self, name: str, item: Any) -> None:
        """Raise if ``item``, which has a row for each sample, fits the table's columns instead."""
        n_rows, n_columns = self.table.shape
        size = np.shape(item)[0] if np.ndim(item) else n_rows
        if isinstance(item, (pd.Series, pd.DataFrame)) and self.index is not None:
            labels, features = item.index.to_flat_index(), self.features.to_flat_index()
            if self.index.to_flat_index().isin(labels).all():
                # Default labels match by accident: 0 to 29 are among 0 to 79.
                transposed = size != n_rows and labels.equals(features)
            else:
                transposed = features.isin(labels).mean() > 0.5 or n_rows != size == n_columns
        else:
            transposed = n_rows != size == n_columns
        if transposed:
            raise ValueError(
                f"The table seems to be transposed: it has {n_rows} rows and {n_columns} columns, "
                f"and the {size} samples of {name} match its columns. It must have samples in rows "
                "and features in columns, so pass table.T."
            )

    def evidence_of_shares(self) -> str:
        """What shows that the values are shares of a sample's total, or "" if nothing does."""
        frame = isinstance(self.table, pd.DataFrame)
        table = self.table.infer_objects().select_dtypes("number") if frame else self.table
        if frame:
            table = table.to_numpy(float, na_value=np.nan)
        values = table.data if sparse.issparse(table) else np.ma.filled(table, 0)
        if values.dtype.kind != "f":
            return ""
        values = values[np.isfinite(values) & (values != 0)]
        if not values.size or values.min() < 0 or np.mean(snap_to_whole(values) % 1 > 0) < 0.5:
            return ""
        add = np.sum if sparse.issparse(table) else np.nansum
        for axis, line in ((1, "row"), (0, "column")):
            sums = np.ravel(add(table, axis=axis))
            sums = sums[sums > 0]
            # Shares that were rounded for a file add up only roughly.
            if table.shape[axis] > 1 and sums.size > 1 and np.ptp(sums) < 0.02 * sums.max():
                return f"each {line} adds up to {np.median(sums):.3g}"
        return "all values lie between 0 and 1" if values.max() <= 1 else ""

    def aligned(self, name: str, item: Any) -> Any:
        """A pandas object in the order of the table's samples; anything else as it is."""
        self.require_samples_in_rows(name, item)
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
        if self.obs is not None:
            in_obs = (x for x, item in given.items() if isinstance(item, str) and item in self.obs)
            given = {**given, **{x: self.obs[given[x]] for x in in_obs}}
        named = {
            x: item for x, item in given.items() if isinstance(item, str) and item in self.features
        }
        if named and isinstance(self.table, pd.DataFrame):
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
    """A block's values as features by ``samples``, and each feature's status.

    The status is "ok", or says why the feature cannot be tested as a count.
    """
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
