"""Estimates from resampled rows or clusters, and the percentile intervals that they give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..._estimation.covariance.boundaries import (
    loads_on,
    parameter_places,
    reached_limits,
)
from ..._estimation.model.design import Design, repeated_rows
from ..._estimation.model.likelihood import Likelihood
from ..._estimation.model.outcome import Outcome
from ..._estimation.problem import Problem
from ..._estimation.tables.fit import TableFitter
from ..._estimation.tables.frequencies import Tables
from ..._fitting.record import Fit
from ..._numerics.types import Array, Ints, Mask
from ..resampling.bootstrap import Plan
from ..resampling.parallel import Seed, largest_chunk
from ..resampling.samples import TableSamples

_SATURATING = 3.0  # a separated coefficient that moves no predictor this far has merely idled


@dataclass(frozen=True)
class Resampled:
    """Public parameters by resample, NaN where the fit failed or a parameter has no estimate.

    In ``lowest`` and ``highest`` an estimate on its way to a limit is the limit, and one that
    the resample leaves open spans its whole range.
    """

    estimates: Array
    lowest: Array
    highest: Array
    failed: Mask

    def percentile_intervals(self, alpha: float) -> Array:
        """Order statistics, not interpolated, so that an infinite end stays meaningful."""
        out = np.full((self.estimates.shape[1], 2), np.nan)
        for j, (lowest, highest) in enumerate(zip(self.lowest.T, self.highest.T)):
            known = ~np.isnan(lowest)
            if known.any():
                rank = max(int((known.sum() + 1) * alpha / 2 + 1e-9), 1)
                out[j] = np.sort(lowest[known])[rank - 1], np.sort(highest[known])[-rank]
        return out


class Units:
    """What a resample draws: rows, clusters, or a survey's clusters within their strata."""

    def __init__(self, fit: Fit) -> None:
        self.clusters, self.strata = fit.units, fit.estimates.strata
        self.copies, self.weights = fit.spec.copies, fit.spec.weights
        self.lonely_psu = fit.estimates.cov_options.get("lonely_psu")
        if self.lonely_psu == "average":
            raise ValueError(
                "No resample of groups has the variance of lonely_psu='average'. Use 'adjust', or "
                "Wald intervals."
            )
        self.plain_rows = self.clusters is None and not fit.spec.is_weighted

    def row_weights(self, rng: np.random.Generator, size: int) -> Array:
        if self.clusters is None:
            # Drawn copy by copy, so that frequency weights give what the repeated rows would.
            owner, rows = repeated_rows(self.copies), len(self.copies)
            drawn = (owner[rng.integers(len(owner), size=len(owner))] for _ in range(size))
            counts = np.array([np.bincount(index, minlength=rows) for index in drawn])
            return counts * (self.weights / np.maximum(self.copies, 1))
        if self.strata is None:
            count = self.clusters.max() + 1
            factors = rng.multinomial(count, np.full(count, 1 / count), size).astype(float)
        else:
            factors = _rao_wu(self.strata, self.lonely_psu == "adjust", rng, size)
        return factors[:, self.clusters] * self.weights


def _rao_wu(strata: Ints, vary_lonely: bool, rng: np.random.Generator, size: int) -> Array:
    """One cluster fewer than a stratum has, scaled up, leaves the variance unbiased.

    A stratum's only cluster is always kept. With ``vary_lonely`` it is dropped or doubled, which
    adds the square of its total to the variance.
    """
    (stratum, copies), factors = strata.T, np.ones((size, len(strata)))
    for members in pd.Series(stratum).groupby(stratum).indices.values():
        if (count := copies[members].sum()) > 1:
            drawn = rng.multinomial(count - 1, copies[members] / count, size)
            factors[:, members] = drawn * (count / (count - 1)) / np.maximum(copies[members], 1)
        elif count == 1 and vary_lonely:
            factors[:, members] = 2 * rng.integers(2, size=(size, 1))
    return factors


def resampled_estimates(problem: Problem, units: Units, plan: Plan) -> Resampled:
    by_table = problem.solver_design is None and units.plain_rows
    cells = 4 * (problem.tables.values.shape[1] if by_table else problem.rows.y.shape[1])
    work, largest = partial(_chunk, problem, units), largest_chunk(cells)
    chunks = plan.workers.map_chunks(work, plan.n_resamples, largest, plan.seed, "Resamples")
    return Resampled(*map(np.concatenate, zip(*chunks)))


def _chunk(
    problem: Problem, units: Units, size: int, seed: Seed
) -> tuple[Array, Array, Array, Mask]:
    family = problem.family
    rows = problem.rows
    design = problem.solver_design
    rng = seed.generator()
    if design is None:
        if units.plain_rows:
            tables = TableSamples(problem.tables).resample(rng, size).tables
        else:
            weights = units.row_weights(rng, size)
            tables = Tables.from_rows(np.broadcast_to(rows.y, weights.shape), weights)
        fit = TableFitter(tables).fit(family)
        finite = standard = fit.public()
        converged = fit.converged
        likelihood = Likelihood(family, Design(), Outcome(*tables.cells()))
    else:
        outcome = replace(rows.outcome, weights=units.row_weights(rng, size))
        found = problem.integrator.fitter(design, outcome).fit(family)
        finite, converged = problem.publish(found.x), found.converged
        standard = found.x if problem.regression else finite
        likelihood = Likelihood(family, problem.standard.design, outcome)

    finite = np.where(converged[:, None], finite, np.nan)
    for term, own in family.scale_slices(rows.n_params):
        # An effect that does not vary leaves its correlations open.
        scales = finite[:, own]
        for place, pair in enumerate(term.pairs, term.size):
            scales[(scales[:, pair] == 0).any(axis=1), place] = np.nan
    ends = finite.copy()
    places = parameter_places(likelihood, problem.transform)
    with np.errstate(all="ignore"):
        for limit in reached_limits(likelihood, standard):
            for name in places.keys() & limit.ends.keys():
                if limit.ends[name] is not None:
                    ends[np.ix_(limit.reached & converged, places[name])] = limit.ends[name]
        undetermined = np.isnan(ends) & converged[:, None]
        lowest = np.where(undetermined, [p.lower for p in likelihood.ranges], ends)
        highest = np.where(undetermined, [p.upper for p in likelihood.ranges], ends)
        for i in np.flatnonzero(converged & problem.regression):
            signs = _runaway_signs(
                problem, likelihood.of_samples(np.array([i])), standard[i], finite[i]
            )
            lowest[i, signs <= 0], highest[i, signs >= 0] = -np.inf, np.inf
            lowest[i, signs > 0], highest[i, signs < 0] = np.inf, -np.inf
            finite[i, signs == 0] = np.nan
    return finite, lowest, highest, ~converged


def _runaway_signs(
    problem: Problem, likelihood: Likelihood, standard: Array, params: Array
) -> Array:
    """For a separated coefficient the way it runs, or 0 if no row informs it; else NaN."""
    signs = np.full(len(params), np.nan)
    names = [""] * len(params)
    runaway = problem.integrator.boundary(
        likelihood, standard, problem.transform, names, np.zeros(len(params), bool)
    ).runaway
    if runaway:
        directions = np.transpose(runaway) / np.linalg.norm(runaway, axis=1)
        largest = [np.abs(x[0]).max(axis=1) for x in problem.rows.matrices if x is not None]
        reach = np.hstack(largest) * params[: sum(map(len, largest))]
        involved = np.flatnonzero(loads_on(problem.transform, directions))
        signs[involved] = np.sign(reach[involved]) * (np.abs(reach[involved]) > _SATURATING)
    return signs
