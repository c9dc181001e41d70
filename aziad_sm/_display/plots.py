"""Drawing, from plain arrays. matplotlib is imported only when a plot is made."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._numerics.types import Array

Cdf = Callable[[Array], Array]
DATA, FIT, MUTED = "#4477aa", "#cc3311", "#bbbbbb"
_MOST_BARS = 60  # of a rootogram with a bar for each count
_BINS = 30  # of one whose counts are binned
_DWARFS = 2.5  # a zero bar this many times as tall as all others is cut off
_TALLEST = 9.0  # inches
_MOST_LABELS = 60  # that fit beside the tallest figure


def axes_for(ax: Any, height: float = 4.2) -> Any:
    return new_figure(7, min(height, _TALLEST)).subplots() if ax is None else ax


def new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which comes with the extra aziad_sm[plot]: "
            "run `pip install matplotlib`."
        ) from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def panel_axes(
    ax: Any, count: int, subject: str, width: float, height: float, most_across: int
) -> list[Any]:
    """The user's axes, one for each ``subject``, or else new panels of this size."""
    if ax is not None:
        if len(given := list(np.ravel(ax))) != count:
            raise ValueError(
                f"ax must hold {count} axes, one for each {subject}, not {len(given)}."
            )
        return given
    down = math.ceil(count / most_across)
    across = math.ceil(count / down)
    figure = new_figure(max(width * across, 5), height * down)
    return [figure.add_subplot(down, across, i + 1) for i in range(count)]


def literal(label: Any) -> str:
    """Between two dollar signs, matplotlib would set a formula."""
    return str(label).replace("$", r"\$")


def label_rows(ax: Any, places: ArrayLike, labels: Iterable[Any]) -> None:
    """Name the rows of a list: in smaller type if it is long, and then only evenly spaced ones."""
    names = [literal(label) for label in labels]
    step = max(math.ceil(len(names) / _MOST_LABELS), 1)
    ax.set_yticks(np.asarray(places)[::step], names[::step])
    if len(names) > 40:
        ax.tick_params(axis="y", labelsize=7)


def finish(ax: Any, legend: str = "best", **labels: str) -> Any:
    ax.set(**{key: literal(text) for key, text in labels.items()})
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc=legend)
    return ax.figure


def _short(value: float, digits: int = 3) -> str:
    if digits == 3 and 1000 <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def _quantiles(values: Array, counts: Array, levels: ArrayLike) -> Array:
    return values[np.searchsorted(counts.cumsum(), np.multiply(levels, counts.sum()))]


def _count_edges(values: Array, counts: Array) -> Array:
    """The upper ends of bins for counts. Zero has a bin of its own.

    The others hold one count each, or equally many, or grow by a constant factor. Any other
    widths, such as 1, 2, 1, 2 from rounding, would show as teeth in the bars.
    """
    positive = values > 0
    if not positive.any():
        return np.zeros(1)
    levels = [0.005, 0.5, 0.95, 0.995]
    low, middle, most, high = _quantiles(values[positive], counts[positive], levels)
    if most <= _MOST_BARS:
        last = values[-1] if values[-1] <= 30 else min(high, _MOST_BARS)
        return np.arange(last + 1)
    if high <= 8 * middle:
        width = np.ceil((high - low + 1) / _BINS)
        first = (low - 1) // width * width
        return np.union1d([0], np.arange(first, high + width, width))
    factor = (high / low) ** (1 / _BINS)
    if low * (factor - 1) >= 10:  # bins so wide that rounding hardly changes them
        return np.union1d([0], np.rint(np.geomspace(low - 1, high, _BINS)))
    # 1, 2 to 3, 4 to 7 and so on, or by a higher power of two.
    step = np.ceil(np.log2(high + 1) / _BINS)
    powers = np.arange(np.floor(np.log2(low)), np.log2(high + 1) + step, step)
    return np.union1d([0], 2**powers - 1)


def _continuous_edges(values: Array, counts: Array, signed: bool) -> Array:
    """The upper ends of bins, evenly spaced in the values or, if those are skewed, in their logs.

    Any zeros get a bin of their own. ``signed`` says whether the model has negative values.
    """
    nonzero = values != 0
    if not nonzero.any():
        return np.zeros(1)
    low, middle, high = _quantiles(values[nonzero], counts[nonzero], [0.01, 0.5, 0.99])
    bins = int(np.clip(np.sqrt(counts[nonzero].sum()), 6, 25))
    if low > 0 and high > 6 * middle:
        edges = np.geomspace(low, high, bins)
    elif high > low and low < (width := (high - low) / (bins - 1)):
        # On multiples of the width, so that zero cuts no bin short.
        edges = width * np.arange(np.ceil(low / width), np.ceil(high / width) + 1)
    else:
        edges = np.linspace(low, high, bins)
    if nonzero.all():
        return np.unique(edges)
    return np.union1d(edges, [-1e-300, 0] if signed else [0])


def rootogram(
    values: Array,
    counts: Array,
    cdf: Cdf,
    discrete: bool,
    name: str,
    title: str,
    ax: Any,
    top: tuple[float, str] | None = None,
) -> Any:
    """A hanging rootogram (Kleiber and Zeileis 2016) of the distinct, sorted ``values``.

    Each bar hangs from the root of its bin's expected frequency, and is as long as the root of the
    observed one. The last bar holds all beyond the last edge. ``top`` is a highest value with
    a mass of its own, and its label. It then has the last bar to itself.
    """
    ax = axes_for(ax)
    signed = cdf(np.array([-1e-300]))[0] > 0
    edges = _count_edges(values, counts) if discrete else _continuous_edges(values, counts, signed)
    if top is not None:
        last = top[0] - 1 if discrete else np.nextafter(top[0], -np.inf)
        edges = np.append(edges[edges < last - 1e-9 * abs(last)], last)
    observed = np.sqrt(np.bincount(np.searchsorted(edges, values), counts, len(edges) + 1))
    expected = np.sqrt(counts.sum() * np.maximum(np.diff(cdf(edges), prepend=0, append=1), 0))
    places, bottom = np.arange(len(observed)), expected - observed
    binned = not discrete or len(edges) != edges[-1] + 1
    is_zero = np.append(edges == 0, False)
    heights = np.maximum(observed, expected)
    tallest_other = heights[~is_zero].max()
    cut_off = 0 < _DWARFS * tallest_other < heights[is_zero].max(initial=0)
    zero_apart = is_zero & (binned or cut_off)
    zero_label = "observed zeros"
    if cut_off:
        seen, fitted = observed[is_zero][0] ** 2, expected[is_zero][0] ** 2
        zero_label = f"{seen:,.0f} zeros, {fitted:,.0f} expected (bar cut off)"
    for shown, colour, label in ((~zero_apart, MUTED, "observed"), (zero_apart, DATA, zero_label)):
        if shown.any():
            ax.bar(places[shown], observed[shown], 0.85, bottom[shown], color=colour, label=label)

    # The line joins like bins only: not the zeros, nor a bin at either end that takes the rest.
    possible = (expected.cumsum() > 0) | (observed > 0)  # below a truncation, counts are not
    joined = ~zero_apart & (places < len(edges)) & possible
    if (
        binned
        and (own := edges[edges != 0]).size > 1
        and not 0 < own[0] <= 1.01 * (own[1] - own[0])
    ):
        joined[joined.argmax()] = False
    ax.plot(places[joined], expected[joined], "o-", color=FIT, markersize=3, label="expected")
    ax.plot(places[possible & ~joined], expected[possible & ~joined], "o", color=FIT, markersize=3)
    for bar in ax.patches:
        bar.sticky_edges.y.clear()  # leaves a margin under the lowest bar
    ax.axhline(0, color="black", linewidth=0.8)
    _label_bins(ax, edges, "more" if top is None else top[1])
    if cut_off:
        # The end of the zero bar stays in view, since it shows the misfit.
        low = min(bottom.min(), 0)
        high = max(expected[~is_zero].max(), bottom.max(), 0)
        ax.set_ylim(low - 0.05 * (high - low), high + 0.45 * (high - low))
    xlabel = f"{name} (upper end of bin)" if binned else name
    legend = "upper right" if cut_off else "best"
    return finish(ax, legend, xlabel=xlabel, ylabel="square root of frequency", title=title)


def _label_bins(ax: Any, edges: Array, last: str) -> None:
    """About ten ticks, with as many digits as tell them apart."""
    step = math.ceil(len(edges) / 10)
    step = {3: 4, 6: 10, 7: 10}.get(step, step)
    ticks = np.arange(0, len(edges) - len(edges) // 12, step)
    for digits in range(3, 16):
        labels = ["< 0" if edge == -1e-300 else _short(edge, digits) for edge in edges[ticks]]
        if len(set(labels)) == len(labels):
            break
    rotation = 45 if max(map(len, labels)) > 5 else 0
    ax.set_xticks([*ticks, len(edges)], [*labels, last], rotation=rotation)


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
    """The empirical and the fitted cdf, on a log scale if the values are skewed.

    ``gap`` is the place of the widest gap, with the empirical and the fitted cdf there.
    """
    ax = axes_for(ax)
    positive = values > 0
    start, middle = (
        _quantiles(values[positive], counts[positive], [0.01, 0.5]) if positive.any() else (1, 1)
    )
    skewed = values[0] >= 0 and values[-1] > max(12 * middle, 30 if discrete else 0)
    # Non-zero values far from zero get the whole axis. The curves then start at the zeros' share.
    spread = values[-1] - values[positive][0] if positive.any() else 0
    far = values[0] == 0 and 0 < 5 * spread < values[-1] - spread
    if skewed:
        grid = np.append(np.linspace(values[0], start, 20), np.geomspace(start, values[-1], 300))
    else:
        grid = np.linspace(values[1] - 0.1 * spread if far else values[0], values[-1], 300)
    grid = np.union1d(grid, [gap[0], *values[values == 0]])
    if discrete:
        grid = np.unique(np.floor(grid))
    elif 0 in values:
        grid = np.union1d(grid, [-1e-300])  # the foot of the jump at zero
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
        ax.set_xlim(left=(0.8 * values[0]) or -0.3 * 10 ** np.floor(np.log10(start)))
    elif far:
        ax.set_xlim(values[1] - 0.1 * spread, values[-1] + 0.05 * spread)
    elif discrete:
        ax.locator_params(axis="x", integer=True)
    if values[0] == 0 and 0.5 < (floor := min(empirical[0], cdf(np.zeros(1))[0], *gap[1:])) < 1:
        # Mostly zeros: the jump at zero would leave the rest of the curves no room.
        ax.set_ylim(floor - 0.1 * (1 - floor), 1 + 0.05 * (1 - floor))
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
    label_rows(ax, places, table.index)
    ax.set_xscale("log")
    lowest = np.fmin.reduce(pvalues, initial=0.01)
    ax.set(xlim=(1, lowest / 20), ylim=(len(table) - 0.4, -0.6))
    return finish(ax, "lower right", xlabel="p-value of the check alone", title=title)
