"""Newton's method from given starts to local maxima of a regression on a standardised design.

``LocalSearch`` chooses the coordinates in which the search moves:

- For a count baseline with an intercept and no dispersion part, the shapes move in the bounded
  coordinates of ``transforms/shapes.py``, in which each limit of the family is a bound. The
  objective is that of ``fast_likelihood.py`` where it applies, and else the general one.
- A main part that has the outcome's units is rescaled by ``scaled_mean.py``.
- All else moves in the log and logit coordinates of ``transforms/unconstrained.py``.

Starts and optima hold parameters, as (starts, parameters). ``sample`` gives, for each start, the
sample of the batch that it belongs to.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._distributions.baselines import CountBaseline, Extent
from ..._numerics.jets import constants, dense, values
from ..._numerics.newton import (
    Optimum,
    Stopping,
    maximize,
)
from ..._numerics.types import Array, Ints
from ..model.likelihood import Likelihood
from ..model.parts import MAIN, ZERO
from ..tables.frequencies import extent_of
from ..transforms import unconstrained
from ..transforms.inflation_levels import InflationLevels
from ..transforms.shapes import ShapeCoordinates, finish_at_limits
from . import scaled_mean
from .fast_likelihood import FastObjective, has_fast_objective

_REPARAMETRISED_STEPS = 30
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


class LocalSearch:
    """Maximises one likelihood, of a batch of samples, in the coordinates that suit it best."""

    def __init__(self, likelihood: Likelihood, batch: int) -> None:
        self.likelihood = likelihood
        self.reparametrised: FastObjective | _ReparametrisedObjective | None = None
        baseline, design = likelihood.family.baseline, likelihood.design
        if (
            isinstance(baseline, CountBaseline)
            and likelihood.main.has_constant
            and not likelihood.family.dispersed
        ):
            coordinates = ShapeCoordinates(baseline, extent(likelihood, batch))
            if has_fast_objective(likelihood):
                self.reparametrised = FastObjective(likelihood, coordinates)
            elif baseline.shapes and not design[MAIN].wide_offset:
                self.reparametrised = _ReparametrisedObjective(likelihood, coordinates)
        penalised = ZERO in likelihood.named and design[ZERO].ridge is not None
        plain = self.reparametrised is None or penalised
        self.levels = None if plain else InflationLevels.of(likelihood)

    @property
    def reparametrises_shapes(self) -> bool:
        return self.reparametrised is not None and bool(self.likelihood.family.baseline.shapes)

    def maximize_from(self, start: Array, stopping: Stopping, steep: bool = False) -> Optimum:
        """Maximise from each row of ``start``; the optimum's ``x`` holds parameters.

        Starts with a ``steep`` main part use unconstrained coordinates. The bounded ones describe
        the average row, which is then unlike the rows that matter.
        """
        reparametrised, levels, sample = self.reparametrised, self.levels, stopping.sample
        assert sample is not None
        if scaled_mean.is_needed(self.likelihood):
            return scaled_mean.maximize_from(self.likelihood, start, sample, stopping)
        if reparametrised is None or steep:
            return unconstrained.maximize_from(
                self.likelihood, self._short_of_limits(start), sample, stopping
            )
        general = isinstance(reparametrised, _ReparametrisedObjective)
        limited = (
            replace(stopping, maxiter=min(stopping.maxiter, _REPARAMETRISED_STEPS))
            if general
            else stopping
        )

        def run(rows: Ints, begin: Array, low: Array, high: Array) -> Optimum:
            own, samples = limited.take(rows), sample[rows]

            def objective(x: Array, starts: Ints) -> tuple[Array, Array, Array]:
                if levels is None:
                    return reparametrised.evaluate(x, samples[starts])
                found = reparametrised.evaluate(levels.coefficients(x), samples[starts])
                levels.chain(x, *found[1:])
                return found

            return maximize(objective, begin, low, high, own)

        def go_nearer(rows: Ints, x: Array, low: Array, high: Array) -> Optimum:
            """Extrapolate linearly from a bound toward its limit, or search if that gains much."""
            there = optimum.take(rows)
            gain = (there.gradient * (x - there.x)).sum(axis=1)
            if gain.max() > _STRAIGHT_GAIN:
                return run(rows, x, low, high)
            return replace(there, x=x, value=there.value + gain, iterations=0 * rows)

        x, (lower, upper) = reparametrised.locate(start, sample), reparametrised.bounds(sample)
        if levels is not None:
            x, lower[:, self.likelihood[ZERO].params] = levels.locate(x), levels.bound
        optimum = run(np.arange(len(start)), x, lower, upper)
        at_bounds = ((optimum.x <= lower) | (optimum.x >= upper))[:, reparametrised.main.start :]
        at_bound = at_bounds.any(axis=1) & optimum.converged
        if at_bound.any():
            coordinates = reparametrised.coordinates.take(sample)
            finish_at_limits(
                coordinates, optimum, lower, upper, go_nearer, reparametrised.main.stop
            )
        if levels is not None:
            levels.finish(optimum)
            optimum.x = levels.coefficients(optimum.x)
        optimum.x = reparametrised.params(optimum.x, sample)
        if not general:
            return optimum

        # Under separation the average row's predictor diverges too. The search is then slow, or
        # ends on a bound although no limit is near. Such fits finish in unconstrained coordinates.
        dragged = np.abs(optimum.x[:, reparametrised.main][:, 1:]).max(axis=1, initial=0) > 2
        slow = ~optimum.converged & (optimum.iterations >= _REPARAMETRISED_STEPS)
        rows = np.flatnonzero((at_bound & dragged) | slow)
        if rows.size:
            assert stopping.to_beat is not None
            reached = stopping.to_beat.copy()
            np.maximum.at(reached, sample, optimum.value)
            rest = replace(stopping.take(rows), to_beat=reached)
            free = unconstrained.maximize_from(self.likelihood, optimum.x[rows], sample[rows], rest)
            better = slow[rows] | (free.value > optimum.value[rows] + 1e-6)
            optimum.put(rows[better], free.take(better))
        return optimum

    def _short_of_limits(self, start: Array) -> Array:
        """``start`` with a count baseline's shapes clipped, so that their logs are finite."""
        likelihood, inside = self.likelihood, start.copy()
        if likelihood.family.baseline.discrete:
            least = [x.lower + 1e-16 for x in likelihood.family.shapes]
            shapes = inside[:, likelihood.n_coefficients :]
            np.clip(shapes, least, 1e16, out=shapes)
        return inside


class _ReparametrisedObjective:
    """The general likelihood, with the intercept and shapes in ``ShapeCoordinates``.

    Those coordinates describe the distribution of the average row. ``head`` has the positions of
    the intercept and the shapes among the parameters; the slopes are left as they are.
    """

    def __init__(self, likelihood: Likelihood, coordinates: ShapeCoordinates) -> None:
        self.likelihood, self.coordinates = likelihood, coordinates
        self.main = likelihood.main.params
        self.size = likelihood.n_params
        self.head = np.array([self.main.start, *range(self.main.stop, self.size)])
        self.shift = np.zeros((len(coordinates.extent.large), len(self.head)))
        if likelihood.main.offset is not None:
            self.shift[:, 0] = likelihood.main.offset.mean(axis=1)

    def bounds(self, sample: Ints) -> tuple[Array, Array]:
        upper = np.full((len(sample), self.size), np.inf)
        lower = -upper
        lower[:, self.head], upper[:, self.head] = self.coordinates.take(sample).bounds()
        return lower, upper

    def locate(self, params: Array, sample: Ints) -> Array:
        coordinates, x = self.coordinates.take(sample), params.copy()
        average = params[:, self.head] + self.shift[sample]
        average[:, 0] = np.clip(average[:, 0], -100, 100)
        canonical = values(coordinates.baseline.from_regression(*constants(average.T)))
        x[:, self.head] = coordinates.locate(
            coordinates.baseline.to_search(coordinates.extent.lowest_count, *canonical)
        )
        return x

    def _params(
        self, x: Array, sample: Ints, derivatives: bool
    ) -> tuple[Array, list[tuple[Array, Array]]]:
        coordinates, params = self.coordinates.take(sample), x.copy()
        jets = coordinates.baseline.to_regression(*coordinates.params(x[:, self.head], derivatives))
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
