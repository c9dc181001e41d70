"""Estimates with intervals, along a grid or as a list."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from .plots import axes_for, label_rows, literal

_MOST_COLOURS = 10  # in matplotlib's cycle
_MOST_IN_LEGEND = 20
_MOST_MARKERS = 15  # on one curve


def row_names(index: pd.Index) -> list[str]:
    """Such as ``age, treated=1``."""

    def shown(name: Any, value: Any) -> str:
        text = f"{value:g}" if isinstance(value, float) else str(value)
        return text if name in (None, "variable", "contrast") else f"{name}={text}"

    rows = index if index.nlevels > 1 else zip(index)
    return [", ".join(map(shown, index.names, row)) for row in rows]


def draw(table: pd.DataFrame, title: str, with_zero: bool, ax: Any) -> Any:
    """Curves along a numeric level of the index if there is one, and else a list.

    The columns of ``table`` are each estimate and the ends of its interval.
    """
    level = _grid_level(table.index)
    if level is None:
        ax = axes_for(ax, 1.2 + 0.3 * len(table))
        _draw_list(table, row_names(table.index), ax)
    else:
        ax = axes_for(ax)
        _draw_curves(table, level, ax)
    if with_zero:
        zero_line = ax.axvline if level is None else ax.axhline
        zero_line(0, color="0.7", lw=1, zorder=0)
    ax.set_title(literal(title))
    ax.spines[["top", "right"]].set_visible(False)
    return ax.figure


def draw_contrasts(table: pd.DataFrame, names: list[str], title: str, ratios: bool, ax: Any) -> Any:
    """A list with a line at no difference. Ratios have a log axis, on which they are symmetric."""
    ax = axes_for(ax, 1.4 + 0.25 * len(table))
    from matplotlib import ticker

    _draw_list(table, names, ax)
    ax.axvline(float(ratios), color="0.7", lw=1, zorder=0)
    if ratios:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        if high < 4 * low:
            ax.xaxis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
        elif high < 1000 * low:
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set_title(literal(title))
    ax.spines[["top", "right"]].set_visible(False)
    return ax.figure


def _grid_level(index: pd.Index) -> int | None:
    """The level of numbers or dates with the most values, at least three; of equals the last."""
    found, most = None, 3
    for level in range(index.nlevels):
        values = index.get_level_values(level)
        if values.dtype.kind in "iufM" and values.nunique() >= most:
            found, most = level, values.nunique()
    return found


def _draw_list(table: pd.DataFrame, names: list[str], ax: Any) -> None:
    value, low, high = table.to_numpy().T
    places = -np.arange(len(table))
    style = {"capsize": 3} if len(table) <= 40 else {"markersize": 2.5, "elinewidth": 0.8}
    ax.errorbar(value, places, xerr=np.abs([value - low, high - value]), fmt="o", **style)
    label_rows(ax, places, names)
    ax.set(xlabel=table.columns[0], ylim=(0.5 - len(table), 0.5))


def _draw_curves(table: pd.DataFrame, level: int, ax: Any) -> None:
    """A curve with a band for each combination of the other levels."""
    from matplotlib import colormaps

    index, (value, low, high) = table.index, table.to_numpy().T
    along = index.get_level_values(level)
    curves = np.array(row_names(index.droplevel(level)) if index.nlevels > 1 else [""] * len(index))
    names = list(dict.fromkeys(curves))
    many = len(names) > _MOST_COLOURS
    lines = []
    for number, name in enumerate(names):
        own = np.flatnonzero(curves == name)
        own = own[np.argsort(along[own])]
        lines += ax.plot(
            along[own],
            value[own],
            marker="o" if len(own) <= _MOST_MARKERS else None,
            color=colormaps["turbo"](number / (len(names) - 1)) if many else None,
            label=literal(name),
        )
        opacity = min(0.2, 1 / len(names))
        ax.fill_between(
            along[own], low[own], high[own], color=lines[-1].get_color(), alpha=opacity, lw=0
        )
    ax.set(xlabel=literal(along.name), ylabel=table.columns[0])
    if len(names) > 5:
        listed = lines[:: math.ceil(len(lines) / _MOST_IN_LEGEND)]
        ax.legend(
            handles=listed, frameon=False, fontsize=7, loc="upper left", bbox_to_anchor=(1, 1)
        )
    elif index.nlevels > 1:
        ax.legend(frameon=False)
