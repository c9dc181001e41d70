"""The saved form of everything that users hold: plain data, public names and a format number.

A change to any ``_state`` needs a new ``FORMAT``, a step in ``_restore`` that reads the old one,
and a fixture in ``tests/data``.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

FORMAT = 1


class Saved:
    """Pickles as a dictionary. Public subclasses are found under ``aziad_sm`` itself."""

    def __init_subclass__(cls, public: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        if public:
            cls.__module__ = "aziad_sm"

    def _state(self) -> dict[str, Any]:
        return dict(vars(self))

    def _restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "state": _plain(self._state())}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if saved["format"] > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {saved['format']}, and this "
                f"version of aziad_sm reads formats up to {FORMAT}. Upgrade aziad_sm."
            )
        self._restore(_revive(saved["state"]))


def _plain(item: Any) -> Any:
    """Pandas objects as tagged arrays: pandas' own pickles depend on its version."""
    if isinstance(item, pd.DataFrame):
        columns = [_plain(item.iloc[:, i].array) for i in range(item.shape[1])]
        return {
            "pandas": "frame",
            "data": columns,
            **_plain({"index": item.index, "columns": item.columns}),
        }
    if isinstance(item, pd.Series):
        return {
            "pandas": "series",
            **_plain({"data": item.array, "index": item.index, "name": item.name}),
        }
    if isinstance(item, pd.Index):
        return _plain_index(item)
    if isinstance(item, pd.Categorical):
        fields = {"codes": item.codes, "levels": _plain(item.categories), "ordered": item.ordered}
        return {"pandas": "categorical", **fields}
    if isinstance(item, pd.api.extensions.ExtensionArray):
        return _plain_array(item)
    if type(item) is dict:
        return {key: _plain(value) for key, value in item.items()}
    return type(item)(map(_plain, item)) if type(item) in (list, tuple) else item


def _plain_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {
            "pandas": "range",
            "data": (index.start, index.stop, index.step),
            "names": [index.name],
        }
    levels = [_plain(index.get_level_values(i).array) for i in range(index.nlevels)]
    return {"pandas": "index", "data": levels, "names": list(index.names)}


def _plain_array(array: Any) -> Any:
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        return {"pandas": "zoned", "data": np.asarray(array.tz_convert(None)), "zone": array.tz}
    if isinstance(array.dtype, pd.PeriodDtype):
        return {"pandas": "periods", "data": array.asi8, "dtype": str(array.dtype)}
    return np.asarray(array)


def _revive(item: Any) -> Any:
    if type(item) in (list, tuple):
        return type(item)(map(_revive, item))
    if type(item) is not dict:
        return item
    fields = {key: _revive(value) for key, value in item.items()}
    kind, data = item.get("pandas"), fields.get("data", ())
    if not isinstance(kind, str):
        return fields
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
    return pd.arrays.PeriodArray(data, dtype=pd.api.types.pandas_dtype(fields["dtype"]))
