"""A panel for each smooth: a curve with its band, or a map."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from scipy import spatial

from .._fitting.record import Fit
from .._fitting.smooths import FittedSmooth, rows_of, transform_of
from .._fitting.uncertainty import reference
from .._inference.prediction.smooth_curves import curve
from .._input.arguments import PARTS
from .._input.smooth_terms import variable_names
from .._numerics.types import Array
from . import plots

_POINTS, _SIDE = 200, 60  # along a curve, and along each side of a map
_MOST_MARKS = 1000  # of the data
_TITLE = 34  # characters in a line
_TOO_FAR = 0.1  # of a map's side, from the nearest row


def panels(fit: Fit, alpha: float, ax: Any) -> Any:
    axes = plots.panel_axes(ax, len(fit.smooths), "smooth", 3.7, 3.1, 3)
    for own, smooth in zip(axes, fit.smooths):
        transform = transform_of(fit.spec, smooth.term)
        basis = transform.splines()[smooth.term.number]
        # Without the data the knots, which are among them, show how far the smooth reaches.
        points, marks = basis.origin + basis.width * basis.knots, np.empty((0, len(basis.origin)))
        if fit.spec.rows is not None:
            points, factor = rows_of(fit.spec, smooth.term)
            points = np.unique(points[factor * fit.spec.weights != 0], axis=0)
            marks = points[np.unique(np.linspace(0, len(points) - 1, _MOST_MARKS).astype(np.intp))]
        if basis.cyclic:
            points = basis.origin + np.array([[0], [basis.width]])
            marks = basis.origin + (marks - basis.origin) % (basis.width * (1 + 1e-12))
        names = list(map(plots.literal, variable_names(smooth.term.code)))
        if len(names) == 1:
            _curve(own, fit, smooth, points[:, 0], marks[:, 0], alpha)
        else:
            _map(own, fit, smooth, points, marks)
        own.set(xlabel=names[0], ylabel=names[1] if len(names) > 1 else _scale(fit, smooth))
        title = textwrap.fill(f"{smooth.name}, edf={smooth.edf:.1f}", _TITLE)
        own.set_title(plots.literal(title), fontsize=10)
        own.spines[["top", "right"]].set_visible(False)
    return axes[0].figure


def _scale(fit: Fit, smooth: FittedSmooth) -> str:
    part = fit.family.part(PARTS[smooth.term.argument].name)
    assert part is not None
    return f"{part.name} part" + f", {part.link} scale" * (part.link != "identity")


def _curve(ax: Any, fit: Fit, smooth: FittedSmooth, x: Array, marks: Array, alpha: float) -> None:
    grid = np.linspace(x.min(), x.max(), _POINTS)
    values, errors = curve(fit, smooth, grid[:, None])
    half = reference(fit.df).isf(alpha / 2) * errors
    ax.fill_between(grid, values - half, values + half, color=plots.DATA, alpha=0.25, linewidth=0)
    ax.plot(grid, values, color=plots.DATA)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.vlines(marks, 0, 0.03, "0.3", linewidth=0.5, transform=ax.get_xaxis_transform())
    if np.isnan(errors).all():
        ax.text(0.5, 0.92, "on a boundary: no band", transform=ax.transAxes, ha="center")


def _map(ax: Any, fit: Fit, smooth: FittedSmooth, points: Array, marks: Array) -> None:
    low, sides = points.min(axis=0), np.ptp(points, axis=0)
    shares = np.stack(np.meshgrid(*[np.linspace(0, 1, _SIDE)] * 2), axis=-1)
    grid = low + sides * shares
    values = curve(fit, smooth, grid.reshape(-1, 2))[0].reshape(_SIDE, _SIDE)
    far = spatial.KDTree((points - low) / sides).query(shares)[0] > _TOO_FAR
    values, largest = np.ma.masked_where(far, values), np.abs(values[~far]).max()
    filled = ax.contourf(
        *grid.T.swapaxes(1, 2), values, 12, cmap="RdBu_r", vmin=-largest, vmax=largest
    )
    ax.plot(*marks.T, ".", color="0.2", markersize=1, alpha=0.5)
    ax.figure.colorbar(filled, ax=ax, label=_scale(fit, smooth))
