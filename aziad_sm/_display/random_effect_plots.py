"""Each group's random effects with their intervals, in order of size: a caterpillar plot."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._fitting.record import Fit
from .._fitting.uncertainty import reference
from .._inference.prediction.conditional import errors_of_modes
from .._numerics.types import Array
from . import plots

_MOST_NAMED = 40  # groups in a panel
_MOST_DRAWN = 400
_EXTREMES = 20  # at each end, which are always drawn


def caterpillars(fit: Fit, alpha: float, ax: Any) -> Any:
    panels = []
    for grouping, names, modes, errors in zip(
        fit.layout.groupings, fit.spec.effect_names, fit.estimates.modes, errors_of_modes(fit)
    ):
        seen, halves = grouping.has_rows, reference(fit.df).isf(alpha / 2) * errors
        panels += [
            (f"{name} | {grouping.name}", grouping.labels[seen], modes[seen, i], halves[seen, i])
            for i, name in enumerate(names)
        ]
    named = max((len(x[1]) for x in panels if len(x[1]) <= _MOST_NAMED), default=0)
    axes = plots.panel_axes(ax, len(panels), "random effect", 3.0, max(1.2 + 0.11 * named, 3.2), 4)
    for own, (title, *drawn) in zip(axes, panels):
        _draw(own, *drawn)
        own.set_title(plots.literal(title), fontsize=10)
        own.set_xlabel(f"mode and {100 * (1 - alpha):g}% interval")
    return axes[0].figure


def _draw(ax: Any, labels: pd.Index, modes: Array, halves: Array) -> None:
    size = len(modes)
    ranks = np.arange(size)
    if size > _MOST_DRAWN:
        even = np.linspace(0, size - 1, _MOST_DRAWN - 2 * _EXTREMES).astype(np.intp)
        ranks = np.union1d(even, [ranks[:_EXTREMES], ranks[-_EXTREMES:]])
    order = np.argsort(modes, kind="stable")[ranks]
    shown, half, named = modes[order], halves[order], size <= _MOST_NAMED
    ax.hlines(ranks + 1, shown - half, shown + half, plots.MUTED, linewidth=1.2 if named else 0.6)
    ax.plot(shown, ranks + 1, "o", color=plots.DATA, markersize=4 if named else 2)
    ax.axvline(0, color="0.4", linewidth=0.8)
    if named:
        names = labels[order] if labels.nlevels > 1 else zip(labels[order])
        plots.label_rows(ax, ranks + 1, [":".join(map(str, x))[:30] for x in names])
        ax.tick_params(axis="y", labelsize=7)
    else:
        ax.set_ylabel("rank" + f" ({len(ranks)} of {size:,} drawn)" * (len(ranks) < size))
    if not modes.any():
        ax.set_xlim(-1, 1)
        ax.text(0.97, 0.03, "sd = 0", transform=ax.transAxes, ha="right")
    ax.spines[["top", "right"]].set_visible(False)
