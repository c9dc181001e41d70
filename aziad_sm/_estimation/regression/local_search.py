"""Climbs from given starts to local maxima of a regression on a standardised design."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._distributions.baselines import CountBaseline, Extent
from ..._numerics.jets import constants, dense, values
from ..._numerics.newton import Optimum
from ..._numerics.types import Array, Ints
from ..model.likelihood import Likelihood
from ..race import Rules, race
from ..tables.frequencies import extent_of
from ..transforms import unconstrained
from ..transforms.inflation_levels import Levels
from ..transforms.shapes import Chart, finish_at_limits
from . import scaled_mean
from .fast_likelihood import FusedSurface, is_fused

_CHART_STEPS = 30
_STRAIGHT_GAIN = 2e-4


def extent(likelihood: Likelihood, batch: int = 1) -> Extent:
    """The scales of each sample's outcome."""
    y, weights = likelihood.y, likelihood.weights
    if weights is None:
        nonzeros, nobs = (y != 0).sum(axis=1), np.full(batch, y.shape[1])
    else:
        y = y * (weights > 0)
        nonzeros, nobs = ((y != 0) * weights).sum(axis=1), weights.sum(axis=1) + np.zeros(batch)
    share = np.where(nonzeros > 0, nonzeros, 1) / np.where(nobs > 0, nobs, 1)
    return extent_of(y.max(axis=1) + np.zeros(batch), share, likelihood.family.truncated)


class Climber:
    """Maximises one likelihood, of a batch of samples, in the coordinates that suit it best."""

    def __init__(self, likelihood: Likelihood, batch: int) -> None:
        self.likelihood = likelihood
        self.surface: FusedSurface | _ChartSurface | None = None
        baseline, design = likelihood.family.baseline, likelihood.design
        if (
            isinstance(baseline, CountBaseline)
            and design.main_constant
            and not likelihood.family.dispersed
        ):
            chart = Chart(baseline, extent(likelihood, batch))
            if is_fused(likelihood):
                self.surface = FusedSurface(likelihood, chart)
            elif baseline.shapes and not design.wild_offset:
                self.surface = _ChartSurface(likelihood, chart)
        self.levels = None if self.surface is None else Levels.of(likelihood)

    @property
    def moves_shapes_on_chart(self) -> bool:
        return self.surface is not None and bool(self.likelihood.family.baseline.shapes)

    def climb(self, start: Array, rules: Rules, steep: bool = False) -> Optimum:
        """Maximise from each row of ``start``; the optimum's ``x`` holds parameters.

        A ``steep`` main part has no average row that could move on a chart.
        """
        surface, levels, sample = self.surface, self.levels, rules.sample
        if scaled_mean.is_needed(self.likelihood):
            return scaled_mean.climb(self.likelihood, start, rules)
        if surface is None or steep:
            return unconstrained.climb(self.likelihood, self._short_of_limits(start), rules)
        bent = isinstance(surface, _ChartSurface)
        limited = replace(rules, maxiter=min(rules.maxiter, _CHART_STEPS)) if bent else rules

        def run(rows: Ints, begin: Array, low: Array, high: Array) -> Optimum:
            own = limited.take(rows)

            def objective(x: Array, starts: Ints) -> tuple[Array, Array, Array]:
                if levels is None:
                    return surface.evaluate(x, own.sample[starts])
                found = surface.evaluate(levels.coefficients(x), own.sample[starts])
                levels.chain(x, *found[1:])
                return found

            return race(objective, begin, low, high, own)

        def go_nearer(rows: Ints, x: Array, low: Array, high: Array) -> Optimum:
            """The way from a face to its limit needs no climb unless it gains much."""
            there = optimum.take(rows)
            gain = (there.gradient * (x - there.x)).sum(axis=1)
            if gain.max() > _STRAIGHT_GAIN:
                return run(rows, x, low, high)
            return replace(there, x=x, value=there.value + gain, iterations=0 * rows)

        x, (lower, upper) = surface.locate(start, sample), surface.bounds(sample)
        if levels is not None:
            x, lower[:, : surface.main.start] = levels.locate(x), levels.face
        optimum = run(np.arange(len(start)), x, lower, upper)
        at_faces = ((optimum.x <= lower) | (optimum.x >= upper))[:, surface.main.start :]
        on_face = at_faces.any(axis=1) & optimum.converged
        if on_face.any():
            chart = surface.chart.take(sample)
            finish_at_limits(chart, optimum, lower, upper, go_nearer, surface.main.stop)
        if levels is not None:
            levels.finish(optimum)
            optimum.x = levels.coefficients(optimum.x)
        optimum.x = surface.params(optimum.x, sample)
        if not bent:
            return optimum

        # Separation drags the average row along: it bends the chart's valleys, and can end on a
        # face although no limit is near. Such fits finish in plain coordinates.
        dragged = np.abs(optimum.x[:, surface.main][:, 1:]).max(axis=1, initial=0) > 2
        slow = ~optimum.converged & (optimum.iterations >= _CHART_STEPS)
        rows = np.flatnonzero((on_face & dragged) | slow)
        if rows.size:
            reached = rules.to_beat.copy()
            np.maximum.at(reached, sample, optimum.value)
            rest = replace(rules.take(rows), to_beat=reached)
            free = unconstrained.climb(self.likelihood, optimum.x[rows], rest)
            better = slow[rows] | (free.value > optimum.value[rows] + 1e-6)
            optimum.put(rows[better], free.take(better))
        return optimum

    def _short_of_limits(self, start: Array) -> Array:
        """A count baseline's shapes, no nearer to their limits than a chart would take them."""
        likelihood, inside = self.likelihood, start.copy()
        if likelihood.family.baseline.discrete:
            least = [x.lower + 1e-16 for x in likelihood.family.shapes]
            shapes = inside[:, likelihood.n_coefficients :]
            np.clip(shapes, least, 1e16, out=shapes)
        return inside


class _ChartSurface:
    """The intercept and shapes move on the baseline's chart, as those of the average row."""

    def __init__(self, likelihood: Likelihood, chart: Chart) -> None:
        self.likelihood, self.chart = likelihood, chart
        self.main = likelihood.slices[likelihood.main_index]
        self.size = likelihood.slices[-1].stop
        self.head = np.array([self.main.start, *range(self.main.stop, self.size)])
        self.shift = np.zeros((len(chart.extent.large), len(self.head)))
        if likelihood.design.offset is not None:
            self.shift[:, 0] = likelihood.design.offset.mean(axis=1)

    def bounds(self, sample: Ints) -> tuple[Array, Array]:
        upper = np.full((len(sample), self.size), np.inf)
        lower = -upper
        lower[:, self.head], upper[:, self.head] = self.chart.take(sample).bounds()
        return lower, upper

    def locate(self, params: Array, sample: Ints) -> Array:
        chart, x = self.chart.take(sample), params.copy()
        average = params[:, self.head] + self.shift[sample]
        average[:, 0] = np.clip(average[:, 0], -100, 100)
        canonical = values(chart.baseline.from_regression(*constants(average.T)))
        x[:, self.head] = chart.locate(chart.baseline.to_search(chart.extent.lift, *canonical))
        return x

    def _params(
        self, x: Array, sample: Ints, derivatives: bool
    ) -> tuple[Array, list[tuple[Array, Array]]]:
        chart, params = self.chart.take(sample), x.copy()
        jets = chart.baseline.to_regression(*chart.params(x[:, self.head], derivatives))
        params[:, self.head] = np.column_stack(values(jets)) - self.shift[sample]
        return params, [dense(jet, len(self.head)) for jet in jets]

    def params(self, x: Array, sample: Ints) -> Array:
        return self._params(x, sample, False)[0]

    def evaluate(self, x: Array, sample: Ints) -> tuple[Array, Array, Array]:
        head = self.head
        params, inner = self._params(x, sample, True)
        value, gradient, hessian = self.likelihood.of_samples(sample).evaluate(params)
        jacobian, outer = np.stack([slope for slope, _ in inner], axis=1), gradient[:, head]
        hessian[:, :, head] = hessian[:, :, head] @ jacobian
        hessian[:, head] = jacobian.transpose(0, 2, 1) @ hessian[:, head]
        hessian[:, head[:, None], head] += sum(
            outer[:, i, None, None] * curvature for i, (_, curvature) in enumerate(inner)
        )
        gradient[:, head] = (outer[:, None] @ jacobian)[:, 0]
        return value, gradient, hessian
