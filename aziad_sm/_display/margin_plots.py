"""Estimates with intervals, along a grid or as a list."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .plots import axes_for, literal


def row_names(index: pd.Index) -> list[str]:
    """Such as ``age, treated=1``."""

    def shown(name: Any, value: Any) -> str:
        text = f"{value:g}" if isinstance(value, float) else str(value)
        return text if name in (None, "variable") else f"{name}={text}"

    rows = index if index.nlevels > 1 else zip(index)
    return [", ".join(map(shown, index.names, row)) for row in rows]


def draw(table: pd.DataFrame, title: str, with_zero: bool, ax: Any) -> Any:
    """``table`` has each estimate and the ends of its interval. The last level may be a grid."""
    index, (value, low, high) = table.index, table.to_numpy().T
    along = index.get_level_values(-1)
    if along.dtype.kind in "iuf" and along.nunique() > 2:
        ax = axes_for(ax)
        series = np.array(
            row_names(index.droplevel(-1)) if index.nlevels > 1 else [""] * len(index)
        )
        for name in dict.fromkeys(series):
            own = np.flatnonzero(series == name)[np.argsort(along[series == name])]
            (line,) = ax.plot(along[own], value[own], marker="o", label=literal(name))
            ax.fill_between(
                along[own], low[own], high[own], color=line.get_color(), alpha=0.2, lw=0
            )
        ax.set(xlabel=literal(along.name), ylabel=table.columns[0])
        if index.nlevels > 1:
            ax.legend(frameon=False)
        zero_line = ax.axhline
    else:
        ax = axes_for(ax, 1.2 + 0.3 * min(len(index), 100))
        places = -np.arange(len(index))
        ax.errorbar(value, places, xerr=np.abs([value - low, high - value]), fmt="o", capsize=3)
        ax.set_yticks(places, list(map(literal, row_names(index))))
        ax.set(xlabel=table.columns[0], ylim=(0.5 - len(index), 0.5))
        zero_line = ax.axvline
    if with_zero:
        zero_line(0, color="0.7", lw=1, zorder=0)
    ax.set_title(literal(title))
    ax.spines[["top", "right"]].set_visible(False)
    return ax.figure
