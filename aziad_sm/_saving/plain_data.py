"""NumPy and pandas objects as built-in data: their own pickles depend on their versions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def plain(item: Any) -> Any:
    """``item`` with each such object replaced by a tagged dictionary."""
    if type(item) is np.ndarray or isinstance(item, np.generic):
        return _plain_numpy(item)
    if isinstance(item, (pd.Timestamp, pd.Timedelta, pd.Period)):
        return {"pandas": "scalar", "data": plain(pd.array([item]))}
    if isinstance(item, pd.Interval):
        return {"pandas": "interval", "data": plain((item.left, item.right, item.closed))}
    if isinstance(item, pd.DataFrame):
        columns = [plain(item.iloc[:, i].array) for i in range(item.shape[1])]
        return {
            "pandas": "frame",
            "data": columns,
            **plain({"index": item.index, "columns": item.columns}),
        }
    if isinstance(item, pd.Series):
        return {
            "pandas": "series",
            **plain({"data": item.array, "index": item.index, "name": item.name}),
        }
    if isinstance(item, pd.Index):
        return _plain_index(item)
    if isinstance(item, pd.Categorical):
        fields = {
            "codes": plain(item.codes),
            "levels": plain(item.categories),
            "ordered": item.ordered,
        }
        return {"pandas": "categorical", **fields}
    if isinstance(item, pd.api.extensions.ExtensionArray):
        return _plain_array(item)
    if type(item) is dict:
        return {key: plain(value) for key, value in item.items()}
    return type(item)(map(plain, item)) if type(item) in (list, tuple) else item


def _plain_numpy(item: Any) -> Any:
    array = np.asarray(item)
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        array = array.astype(float)  # long doubles differ between machines
    if array.dtype.kind not in "biufcmMSUO":
        return item
    if array.ndim > 1 and array.flags.f_contiguous and not array.flags.c_contiguous:
        return {"numpy": "transposed", "data": plain(array.T), "dtype": "", "shape": ()}
    data = plain(array.ravel().tolist()) if array.dtype == object else array.tobytes()
    kind = "array" if isinstance(item, np.ndarray) else "scalar"
    return {"numpy": kind, "data": data, "dtype": array.dtype.str, "shape": array.shape}


def _revive_numpy(numpy: str, data: Any, dtype: str, shape: tuple[int, ...]) -> Any:
    if numpy == "transposed":  # the order in memory decides the last digit of a product
        return data.T
    if isinstance(data, list):
        return np.fromiter(data, object, len(data)).reshape(shape)
    array = np.frombuffer(data, dtype).reshape(shape).copy() if data else np.zeros(shape, dtype)
    return array if numpy == "array" else array[()]


def _plain_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {
            "pandas": "range",
            "data": (index.start, index.stop, index.step),
            "names": [index.name],
        }
    levels = [plain(index.get_level_values(i).array) for i in range(index.nlevels)]
    return {"pandas": "index", "data": levels, "names": list(index.names)}


def _plain_array(array: Any) -> Any:
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        return {"pandas": "zoned", "data": _plain_array(array.tz_convert(None)), "zone": array.tz}
    if isinstance(array.dtype, pd.PeriodDtype):
        return {"pandas": "periods", "data": plain(array.asi8), "dtype": str(array.dtype)}
    return plain(np.asarray(array))


def revive(item: Any) -> Any:
    if type(item) in (list, tuple):
        return type(item)(map(revive, item))
    if type(item) is not dict:
        return item
    fields = {key: revive(value) for key, value in item.items()}
    if item.keys() == {"numpy", "data", "dtype", "shape"}:
        return _revive_numpy(**fields)
    kind, data = item.get("pandas"), fields.get("data", ())
    if not isinstance(kind, str) or len(item) == 1:
        return fields
    if kind == "scalar":
        return pd.Index(data)[0]
    if kind == "interval":
        return pd.Interval(*data)
    if kind == "frame":
        return pd.DataFrame(dict(enumerate(data)), index=fields["index"]).set_axis(
            fields["columns"], axis=1
        )
    if kind == "series":
        return pd.Series(data, index=fields["index"], name=fields["name"])
    if kind == "range":
        return pd.RangeIndex(*data, name=fields["names"][0])
    if kind == "index":
        if len(data) == 1:
            return pd.Index(data[0], name=fields["names"][0], tupleize_cols=False)
        return pd.MultiIndex.from_arrays(data, names=fields["names"])
    if kind == "categorical":
        return pd.Categorical.from_codes(fields["codes"], fields["levels"], fields["ordered"])
    if kind == "zoned":
        return pd.DatetimeIndex(data).tz_localize("UTC").tz_convert(fields["zone"]).array
    if kind == "periods":
        return pd.arrays.PeriodArray(data, dtype=pd.api.types.pandas_dtype(fields["dtype"]))
    return fields
