"""Drawing, from plain arrays. matplotlib is imported only when a plot is made."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._numerics.types import Array

Cdf = Callable[[Array], Array]
DATA, FIT, MUTED = "#4477aa", "#cc3311", "#bbbbbb"
_MOST_BARS = 50


def axes_for(ax: Any, height: float = 4.2) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which comes with the extra aziad_sm[plot]: "
            "run `pip install matplotlib`."
        ) from error
    return pyplot.subplots(figsize=(7, height), layout="constrained")[1]


def literal(label: Any) -> str:
    """Between two dollar signs, matplotlib would set a formula."""
    return str(label).replace("$", r"\$")


def finish(ax: Any, legend: str = "best", **labels: str) -> Any:
    ax.set(**{key: literal(text) for key, text in labels.items()})
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc=legend)
    return ax.figure


def _short(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def _quantiles(values: Array, counts: Array, levels: ArrayLike) -> Array:
    return values[np.searchsorted(counts.cumsum(), np.multiply(levels, counts.sum()))]


def _count_edges(values: Array, counts: Array) -> Array:
    """Upper ends of bins: one count each if few enough will do, else widening."""
    positive = values > 0
    if not positive.any():
        return np.zeros(1)
    low, middle, high = _quantiles(values[positive], counts[positive], [0, 0.5, 0.995])
    if high <= _MOST_BARS:
        return np.arange(max(high, values[-1] if values[-1] <= 30 else 0) + 1)
    spacing = np.geomspace if high > 4 * middle else np.linspace
    return np.union1d([0, low - 1], np.rint(spacing(low, high, 30)))


def _continuous_edges(values: Array, counts: Array, signed: bool) -> Array:
    nonzero = values != 0
    if not nonzero.any():
        return np.zeros(1)
    low, middle, high = _quantiles(values[nonzero], counts[nonzero], [0.01, 0.5, 0.99])
    bins = int(np.clip(np.sqrt(counts.sum()), 6, 25))
    edges = (np.geomspace if low > 0 and high > 6 * middle else np.linspace)(low, high, bins)
    return np.union1d(edges, [] if nonzero.all() else [-1e-300, 0] if signed else [0])


def rootogram(
    values: Array, counts: Array, cdf: Cdf, discrete: bool, name: str, title: str, ax: Any
) -> Any:
    """``values`` are distinct and sorted. The last bar holds all beyond the last edge."""
    ax = axes_for(ax)
    signed = cdf(np.array([-1e-300]))[0] > 0
    edges = _count_edges(values, counts) if discrete else _continuous_edges(values, counts, signed)
    observed = np.sqrt(np.bincount(np.searchsorted(edges, values), counts, len(edges) + 1))
    expected = np.sqrt(counts.sum() * np.maximum(np.diff(cdf(edges), prepend=0, append=1), 0))
    places = np.arange(len(observed))
    is_zero = np.append(edges == 0, False)
    atom, bottom = is_zero & (not discrete), expected - observed
    for shown, colour, label in ((~atom, MUTED, "observed"), (atom, DATA, "observed zeros")):
        if shown.any():
            ax.bar(places[shown], observed[shown], 0.85, bottom[shown], color=colour, label=label)
    line = np.where(atom, np.nan, expected)
    ax.plot(places, line, "o-", color=FIT, markersize=3, label="expected")
    ax.plot(places[np.isnan(line)], expected[np.isnan(line)], "o", color=FIT, markersize=3)
    ax.axhline(0, color="black", linewidth=0.8)
    ticks = places[:-1][:: -(-len(edges) // 10)]
    ticks = ticks[ticks < len(edges) - len(edges) // 9]
    labels = ["< 0" if edge == -1e-300 else _short(edge) for edge in edges[ticks]]
    ax.set_xticks(
        [*ticks, places[-1]], [*labels, "more"], rotation=45 * (max(map(len, labels)) > 5)
    )
    single = discrete and len(edges) == edges[-1] + 1
    xlabel = name if single else f"{name} (upper end of bin)"
    for bar in ax.patches:
        bar.sticky_edges.y.clear()  # leaves a margin under the lowest bar
    return finish(ax, xlabel=xlabel, ylabel="square root of frequency", title=title)


def cdfs(
    values: Array,
    counts: Array,
    cdf: Cdf,
    gap: tuple[float, float, float],
    discrete: bool,
    name: str,
    title: str,
    ax: Any,
) -> Any:
    """``gap`` is the place of the widest gap, with the empirical and the fitted cdf there."""
    ax = axes_for(ax)
    positive = values > 0
    middle = _quantiles(values[positive], counts[positive], 0.5) if positive.any() else 1
    skewed = values[0] >= 0 and values[-1] > max(12 * middle, 30 * discrete)
    start = _quantiles(values[positive], counts[positive], 0.01) if skewed else 0
    grid = (
        np.geomspace(start, values[-1], 300) if skewed else np.linspace(values[0], values[-1], 300)
    )
    grid = np.union1d(
        grid,
        [
            values[0],
            gap[0],
            *values[values == 0],
            *np.linspace(values[0], max(start, values[0]), 20),
        ],
    )
    grid = (
        np.unique(np.floor(grid))
        if discrete
        else np.union1d(grid, [-1e-300] if 0 in values else [])
    )
    shown = np.unique(np.linspace(0, len(values) - 1, 5000).astype(int))
    empirical = (counts.cumsum() / counts.sum())[shown]
    ax.step(
        [values[0], *values[shown]], [0, *empirical], where="post", color=DATA, label="empirical"
    )
    steps = "steps-post" if discrete else "default"
    ax.plot(grid, cdf(grid), drawstyle=steps, color=FIT, linewidth=1.2, label="fitted")
    label = f"KS gap {abs(gap[1] - gap[2]):.3g} at {_short(gap[0] if abs(gap[0]) > 1e-299 else 0)}"
    ax.plot([gap[0]] * 2, gap[1:], "_-", color="black", linewidth=2, markersize=10, label=label)
    if skewed:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(start)), linscale=0.4)
        ax.set_xlim(left=-0.3 * 10 ** np.floor(np.log10(start)))
    return finish(ax, "lower right", xlabel=name, ylabel="cumulative probability", title=title)


def quantile_quantile(residuals: Array, alpha: float, title: str, ax: Any) -> Any:
    """The envelope holds each order statistic of a normal sample with probability 1 - alpha."""
    ax, size = axes_for(ax), len(residuals)
    ranks = np.arange(1, size + 1)
    if size > 2000:
        ranks = (
            np.unique(np.rint(special.ndtr(np.linspace(-6, 6, 3000)) * (size - 1)).astype(int)) + 1
        )
    expected = special.ndtri((ranks - 0.5) / size)
    band = (
        special.ndtri(special.betaincinv(ranks, size + 1 - ranks, q))
        for q in (alpha / 2, 1 - alpha / 2)
    )
    ax.fill_between(
        expected,
        *band,
        color=MUTED,
        alpha=0.6,
        linewidth=0,
        label=f"{1 - alpha:.0%} pointwise envelope",
    )
    ax.plot(expected, expected, color=FIT, linewidth=1)
    ax.plot(
        expected, np.sort(residuals)[ranks - 1], ".", color=DATA, markersize=4, label="residuals"
    )
    return finish(
        ax, "upper left", xlabel="normal quantile", ylabel="quantile residual", title=title
    )


def model_choice(table: pd.DataFrame, alpha: float, best: str, ax: Any) -> Any:
    """``table`` holds comparable models, sorted by AIC."""
    ax = axes_for(ax, 1.4 + 0.3 * len(table))
    excess = (table["aic"] - table["aic"].min()).to_numpy()
    places = np.arange(len(table))
    ax.hlines(places, 0, excess, color=MUTED, linewidth=1)
    pvalues = table["ks_pvalue"].to_numpy()
    tested = ~np.isnan(pvalues)
    for rows, colour, label in (
        (pvalues > alpha, DATA, "passes the KS test"),
        (pvalues <= alpha, MUTED, "rejected"),
        (~tested, "black", "not tested"),
    ):
        if rows.any():
            ax.plot(excess[rows], places[rows], "o", color=colour, label=label)
    for place, x, p in zip(places[tested], excess[tested], pvalues[tested]):
        ax.annotate(
            f"p = {p:.3f}", (x, place), (7, 0), textcoords="offset points", va="center", size=8
        )
    ax.set_yticks(places, list(table.index))
    ax.get_yticklabels()[table.index.get_loc(best)].set_fontweight("bold")
    ax.set_xscale("symlog", linthresh=1)
    ax.set(xlim=(-0.2, 12 * max(excess.max(), 1)), ylim=(len(table) - 0.4, -0.8))
    return finish(ax, "upper right", xlabel="AIC above the lowest", title="Model choice")


def pass_counts(counts: pd.DataFrame, features: int, ax: Any) -> Any:
    """``counts`` has the columns ``passed`` and ``best``, by model."""
    ax = axes_for(ax, 1.4 + 0.3 * len(counts))
    counts, places = (
        counts.sort_values("passed", ascending=False, kind="stable"),
        np.arange(len(counts)),
    )
    ax.bar_label(ax.barh(places, counts["passed"], color=MUTED, label="passes"), padding=3, size=8)
    ax.barh(places, counts["best"], height=0.4, color=DATA, label="is the best")
    ax.set_yticks(places, list(counts.index))
    ax.locator_params(axis="x", integer=True)
    ax.set(xlim=(0, 1.08 * features), ylim=(len(counts) - 0.4, -0.6))
    return finish(ax, "lower right", xlabel=f"features, of {features}", title="KS tests by model")


def checks(table: pd.DataFrame, alpha: float, title: str, ax: Any) -> Any:
    """``table`` has the columns ``pvalue`` and ``pvalue_adjusted``, by check."""
    ax, places = axes_for(ax, 1.4 + 0.25 * len(table)), np.arange(len(table))
    pvalues, fails = table["pvalue"].to_numpy(), (table["pvalue_adjusted"] <= alpha).to_numpy()
    ax.hlines(places, 1, pvalues, color=MUTED, linewidth=1)
    for rows, colour, label in (
        (fails, FIT, f"fails at a joint {alpha:.0%}"),
        (~fails, DATA, "passes"),
    ):
        ax.plot(pvalues[rows], places[rows], "o", color=colour, label=label)
    ax.set_yticks(places, [literal(name) for name in table.index])
    ax.set_xscale("log")
    lowest = np.fmin.reduce(pvalues, initial=0.01)
    ax.set(xlim=(1, lowest / 20), ylim=(len(table) - 0.4, -0.6))
    return finish(ax, "lower right", xlabel="p-value of the check alone", title=title)
