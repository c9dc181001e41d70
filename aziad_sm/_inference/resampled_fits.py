"""Estimates from resampled rows or clusters, and the percentile intervals that they give."""

from __future__ import annotations

import numpy as np

from .._estimation.boundaries import parameter_places, reached_limits
from .._estimation.design import Design
from .._estimation.likelihood import Likelihood
from .._estimation.problem import Problem
from .._estimation.regression_fit import RegressionFitter
from .._estimation.table_fit import TableFitter
from .._estimation.tables import Tables
from .._numerics.jets import Array
from .bootstrap import Plan
from .parallel import Seed, chunk_sizes
from .samples import TableSamples


def resampled_estimates(
    problem: Problem, clusters: Array | None, plan: Plan
) -> tuple[Array, Array]:
    """Public parameters by resample, NaN where the fit failed.

    The second array has each parameter that reached a limit replaced by the limit's value.
    """
    by_table = problem.solver_design is None and clusters is None
    cells = 4 * (problem.tables.values.shape[1] if by_table else problem.rows.y.shape[1])
    sizes = chunk_sizes(plan.n_resamples, cells)
    tasks = [(problem, clusters, size, plan.seed.child(i)) for i, size in enumerate(sizes)]
    chunks = list(plan.workers.map(_chunk, tasks, len(tasks), "Resamples"))
    return np.vstack([finite for finite, _ in chunks]), np.vstack([ends for _, ends in chunks])


def _row_weights(
    rows: Likelihood, clusters: Array | None, rng: np.random.Generator, size: int
) -> Array:
    weights = np.ones(rows.y.shape[1], dtype=np.intp) if rows.weights is None else rows.weights[0]
    if clusters is None:
        # Drawn copy by copy, so that frequency weights give what the repeated rows would.
        owner = np.repeat(np.arange(len(weights)), weights.astype(np.intp))
        drawn = (owner[rng.integers(len(owner), size=len(owner))] for _ in range(size))
        return np.array(
            [np.bincount(index, minlength=len(weights)) for index in drawn], dtype=float
        )
    count = clusters.max() + 1
    return rng.multinomial(count, np.full(count, 1 / count), size)[:, clusters] * (1.0 * weights)


def _chunk(problem: Problem, clusters: Array | None, size: int, seed: Seed) -> tuple[Array, Array]:
    family, rows, design, rng = (
        problem.family,
        problem.rows,
        problem.solver_design,
        seed.generator(),
    )
    if design is None:
        if clusters is None:
            tables = TableSamples(problem.tables).resample(rng, size).tables
        else:
            weights = _row_weights(rows, clusters, rng, size)
            tables = Tables.from_rows(np.broadcast_to(rows.y, weights.shape), weights)
        fit = TableFitter(tables).fit(family)
        finite = standard = fit.public()
        converged, likelihood = fit.converged, Likelihood(family, Design(), *tables.cells())
    else:
        weights = _row_weights(rows, clusters, rng, size)
        found = RegressionFitter(design, rows.y, weights).fit(family)
        finite, converged = problem.publish(found.x), found.converged
        standard = found.x if problem.regression else finite
        likelihood = Likelihood(family, problem.standard.design, rows.y, weights)

    finite = np.where(converged[:, None], finite, np.nan)
    ends, places = finite.copy(), parameter_places(likelihood, problem.transform)
    with np.errstate(all="ignore"):
        for limit in reached_limits(likelihood, standard):
            for name in places.keys() & limit.ends.keys():
                if limit.ends[name] is not None:
                    ends[np.ix_(limit.reached & converged, places[name])] = limit.ends[name]
    return finite, ends


def percentile_intervals(estimates: Array, alpha: float) -> Array:
    """Order statistics, not interpolated, so that an infinite end stays meaningful."""
    out = np.full((estimates.shape[1], 2), np.nan)
    for j, column in enumerate(estimates.T):
        ordered = np.sort(column[~np.isnan(column)])
        if ordered.size:
            rank = max(int((ordered.size + 1) * alpha / 2 + 1e-9), 1)
            out[j] = ordered[rank - 1], ordered[-rank]
    return out
