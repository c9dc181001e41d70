"""One climb to a local maximum of a regression on a standardised design."""

from __future__ import annotations

import numpy as np

from .._distributions.baselines import CountBaseline, Extent
from .._numerics.jets import Array, constants, dense, values
from .._numerics.newton import Optimum, maximize
from . import unconstrained
from .charts import Chart, finish_at_limits
from .likelihood import Likelihood
from .tables import extent_of

_CHART_STEPS = 30


def extent(likelihood: Likelihood, batch: int = 1) -> Extent:
    """The scales of each sample's outcome."""
    y = likelihood.y if likelihood.weights is None else likelihood.y * (likelihood.weights > 0)
    share = np.maximum(np.count_nonzero(y, axis=1), 1) / y.shape[1]
    largest = np.broadcast_to(y.max(axis=1), batch)
    share = np.broadcast_to(share, batch)
    return extent_of(largest, share, likelihood.family.truncated)


def climb(likelihood: Likelihood, start: Array, maxiter: int, to_beat: Array | None) -> Optimum:
    """Maximise from each row of ``start``; the optimum's ``x`` holds parameters."""
    baseline = likelihood.family.baseline
    if isinstance(baseline, CountBaseline) and baseline.shapes and likelihood.design.main_constant:
        return _climb_on_chart(likelihood, baseline, start, maxiter, to_beat)
    return unconstrained.climb(likelihood, start, maxiter, to_beat)


def _climb_on_chart(
    likelihood: Likelihood,
    baseline: CountBaseline,
    start: Array,
    maxiter: int,
    to_beat: Array | None,
) -> Optimum:
    """The intercept and shapes move on the baseline's chart, as those of the average row."""
    batch, size = start.shape
    main = likelihood.slices[likelihood.main_index]
    head = np.array([main.start, *range(main.stop, size)])
    order = np.concatenate([head, np.setdiff1d(np.arange(size), head)])
    back, k = np.argsort(order), len(head)
    offset = likelihood.design.offset
    shift = np.zeros((batch, k))
    shift[:, 0] = 0 if offset is None else offset.mean(axis=1)
    chart = Chart(baseline, extent(likelihood, batch))

    def to_params(
        x: Array, rows: Array, derivatives: bool
    ) -> tuple[Array, list[tuple[Array, Array]]]:
        jets = baseline.to_regression(*chart.take(rows).params(x[:, :k], derivatives))
        params = np.hstack([np.column_stack(values(jets)) - shift[rows], x[:, k:]])
        return params[:, back], [dense(jet, k) for jet in jets]

    def run(
        rows: Array, begin: Array, low: Array, high: Array, goal: Array | None = None
    ) -> Optimum:
        def objective(x: Array, active: Array) -> tuple[Array, Array, Array]:
            params, inner = to_params(x, rows[active], True)
            value, gradient, hessian = likelihood.of_samples(rows[active]).evaluate(params)
            gradient = gradient[:, order]
            hessian = hessian[:, order[:, None], order]
            jacobian = np.stack([slope for slope, _ in inner], axis=1)
            hessian[:, :, :k] = hessian[:, :, :k] @ jacobian
            hessian[:, :k] = jacobian.transpose(0, 2, 1) @ hessian[:, :k]
            for i, (_, curvature) in enumerate(inner):
                hessian[:, :k, :k] += gradient[:, i, None, None] * curvature
            gradient[:, :k] = (gradient[:, None, :k] @ jacobian)[:, 0]
            return value, gradient, hessian

        return maximize(objective, begin, low, high, min(maxiter, _CHART_STEPS), goal)

    canonical = values(baseline.from_regression(*constants((start[:, head] + shift).T)))
    x = np.hstack(
        [chart.locate(baseline.to_search(chart.extent.lift, *canonical)), start[:, order[k:]]]
    )
    lower, upper = np.full(x.shape, -np.inf), np.full(x.shape, np.inf)
    lower[:, :k], upper[:, :k] = chart.bounds()
    everyone = np.arange(batch)
    optimum = run(everyone, x, lower, upper, to_beat)
    on_face = ((optimum.x <= lower) | (optimum.x >= upper)).any(axis=1) & optimum.converged
    finish_at_limits(chart, optimum, lower, upper, run)
    optimum.x = to_params(optimum.x, everyone, False)[0]

    # Separation drags the average row along: it bends the chart's valleys, and can end on a face
    # although no limit is near. Such fits finish in plain coordinates.
    steep = np.abs(optimum.x[:, main][:, 1:]).max(axis=1, initial=0) > 2
    slow = ~optimum.converged & (optimum.iterations >= _CHART_STEPS)
    rows = np.flatnonzero((on_face & steep) | slow)
    if rows.size:
        free = unconstrained.climb(likelihood.of_samples(rows), optimum.x[rows], maxiter)
        better = slow[rows] | (free.value > optimum.value[rows] + 1e-6)
        optimum.put(rows[better], free.take(better))
    return optimum
