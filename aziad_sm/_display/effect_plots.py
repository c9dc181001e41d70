"""The plot of a screen of effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from . import plots

_NAMED = 5  # the most features that get a label


def volcano(table: pd.DataFrame, alpha: float, title: str, ax: Any) -> Any:
    """Effects against p-values, with the strongest discoveries named.

    An infinite effect is drawn as a triangle at the edge. One that is NaN is left out.
    """
    table = table.dropna(subset=["effect", "pvalue"])
    ax = plots.axes_for(ax)
    unbounded = (table["boundary"] != "").to_numpy()
    found = (table["qvalue"] <= alpha).to_numpy()
    edge = 1.1 * np.abs(table["effect"].to_numpy()[~unbounded]).max(initial=0) or 1.0
    x = np.clip(table["effect"].to_numpy(), -edge, edge)
    y = -np.log10(table["pvalue"].to_numpy())
    for rows, colour, label in ((~found, plots.MUTED, None), (found, plots.FIT, f"q <= {alpha:g}")):
        ax.plot(
            x[rows & ~unbounded],
            y[rows & ~unbounded],
            "o",
            color=colour,
            markersize=3.5,
            label=label,
        )
        for side, marker in ((x < 0, "<"), (x > 0, ">")):
            ax.plot(x[rows & unbounded & side], y[rows & unbounded & side], marker, color=colour)
    named: list[int] = []
    for i in np.lexsort((-table["statistic"].to_numpy(), -y))[: found.sum()]:
        crowded = (np.abs(x[named] - x[i]) < 0.4 * edge) & (
            np.abs(y[named] - y[i]) < 0.04 * y.max()
        )
        if len(named) == _NAMED or crowded.any():
            continue
        named.append(i)
        label, side = plots.literal(str(table.index[i])[:24]), "right" if x[i] > 0 else "left"
        ax.annotate(
            label,
            (x[i], y[i]),
            (-5 * np.sign(x[i]), 0),
            textcoords="offset points",
            fontsize=7,
            ha=side,
            va="center",
        )
    ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    return plots.finish(
        ax, "lower right", title=title, xlabel="log ratio of means", ylabel="-log10 p"
    )
