"""Profile-likelihood intervals.

An end is where the root of the profile deviance equals the normal quantile z. It is found by the
secant method, safeguarded by bisection. Each trial value needs a maximisation over the other
parameters; those for both ends of every parameter run as one batch of Newton searches. Intervals
are (parameters, 2), and an open end is infinite or the limit of the parameter's range.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..._distributions.baselines import CountBaseline
from ..._estimation.covariance.boundaries import loads_on
from ..._estimation.covariance.information import predictor_unit
from ..._estimation.model.parts import DISPERSION
from ..._estimation.problem import Problem
from ..._estimation.regression.local_search import extent
from ..._estimation.transforms.unconstrained import Unconstrained
from ..._numerics.jets import constants, values
from ..._numerics.newton import (
    ROUGH_TOLERANCE,
    TOLERANCE,
    Stopping,
    best_starts,
    maximize,
)
from ..._numerics.types import Array, Ints, Mask

_FAR = 60.0  # on a log or predictor scale, an end beyond this is open
_MAX_ITERATIONS = 80
_ROOT_TOLERANCE = 2e-6  # on the root of the deviance
_SECANT_ITERATIONS = 15  # after these, every other step is a bisection


def profile_intervals(
    problem: Problem, params: Array, llf: float, errors: Array, z: float, runaway: Array
) -> Array:
    """The least intervals that hold every value whose profile deviance is below ``z**2``.

    Other local maxima that are high enough widen them. ``errors`` are rough standard errors for the
    first step, or NaN. The rows of ``runaway`` are directions in which the estimates diverge, as
    under separation. An end that cannot be found is NaN.
    """
    start = _back_from_exponential(problem, params, llf - z**2 / 8)
    ends = _ends_around(problem, start, llf, errors, z)
    seen = [llf]
    # A truncated normal has one local maximum, and random effects cost too much to search again.
    one_maximum = problem.family.terms or problem.family.baseline.grows_with_variance
    for maximum, value in () if one_maximum else zip(*problem.local_maxima()):
        outside = np.any((maximum < ends[:, 0]) | (maximum > ends[:, 1]))
        if value > llf - z**2 / 2 and (outside or np.abs(np.subtract(seen, value)).min() > 1e-5):
            other = _ends_around(problem, maximum, llf, errors, z)
            ends = np.column_stack([np.minimum(ends, other)[:, 0], np.maximum(ends, other)[:, 1]])
            seen.append(value)
    open_ends = _open_along(problem, params, runaway, llf - z**2 / 2)
    if problem.family.baseline.grows_with_variance:
        # A thousand times the data out, nothing is left to tell the fit from its limit.
        first = problem.rows.main.params
        far = 1e3 * problem.rows.y.max()
        own = slice(first.start, first.stop + (not problem.family.dispersed))
        scale = far * np.linalg.norm(problem.transform[own], axis=1, keepdims=True)
        open_ends[own] |= (
            ends[own] * [-1, 1]
            > scale * np.where(np.arange(len(scale)) < first.stop - first.start, 1e2, 1)[:, None]
        )
    return np.where(open_ends, [-np.inf, np.inf], ends)


def _back_from_exponential(problem: Problem, params: Array, least: float) -> Array:
    """A start for a truncated normal whose estimates have run off to its exponential limit.

    There the mean and variance are vast beside an interval's finite end. Both are shrunk in
    proportion for as long as the log-likelihood stays above ``least``.
    """
    rows = problem.standard
    family = problem.family
    if not family.baseline.grows_with_variance or (
        family.dispersed and not rows[DISPERSION].has_constant
    ):
        return params
    point = problem.point(params)
    main = rows.main.params
    shrunk = np.geomspace(1, 1e-16, 54)
    trials = np.tile(point, (len(shrunk), 1))
    trials[:, main] *= shrunk[:, None]
    trials[:, main.stop] = (
        point[main.stop] + np.log(shrunk) / 2
        if family.dispersed
        else point[main.stop] * np.sqrt(shrunk)
    )
    last = np.argmin(np.append(rows.value(trials) >= least, False)) - 1
    return problem.transform @ trials[last] if last > 3 else params


def _open_along(problem: Problem, params: Array, runaway: Array, least: float) -> Mask:
    """Which ends separation leaves open, as (parameters, 2).

    A search so far out is unreliable. Instead the log-likelihood is evaluated at distant points
    along the ``runaway`` directions, and an end is open if one of them is above ``least``.
    """
    found = np.zeros((len(params), 2), dtype=bool)
    if not len(runaway):
        return found
    basis = linalg.orth(problem.inverse @ runaway.T)
    point = problem.point(params)
    further = point + np.array([0, 1, 4, 16, 64])[:, None] * (basis @ (basis.T @ point))
    for i in np.flatnonzero(loads_on(problem.transform, basis)):
        row = problem.transform[i]
        way = basis @ (row @ basis) / np.sum((row @ basis) ** 2)
        for j, side in enumerate((-1, 1)):
            end = side * (abs(params[i]) + _FAR * np.linalg.norm(row))
            trials = further + (end - further @ row)[:, None] * way
            found[i, j] = np.any(problem.standard.value(trials) > least)
    return found


def _ends_around(problem: Problem, params: Array, llf: float, errors: Array, z: float) -> Array:
    """The nearest value on either side of ``params`` at which each profile deviance is ``z**2``.

    The arrays hold all lower ends and then all upper ends. ``inside`` and ``outside`` bracket each
    end, as distances from the estimate.
    """
    profile = _Profile(problem, params)
    size = len(params)
    everyone = np.arange(2 * len(params))
    which = everyone % size
    side = np.repeat([-1.0, 1.0], size)
    origin = profile.estimate[which, profile.pivot[which]]
    edge = np.where(side < 0, profile.lowest[which], profile.highest[which])
    largest_distance = np.maximum(side * (edge - origin), 0)
    step = z * errors / profile.space.slope(params) / profile.norm
    distance = np.minimum(np.where(step > 0, np.minimum(step, 2), 1)[which], largest_distance)

    inside = np.zeros(2 * size)
    outside = np.full(2 * size, np.inf)
    last = np.zeros(2 * size)
    last_root = np.zeros(2 * size)
    starts = profile.estimate[which]
    found = np.full(2 * size, np.nan)
    active = everyone
    for iteration in range(_MAX_ITERATIONS):
        at = distance[active]
        value, solution = profile.maximum(
            which[active], origin[active] + side[active] * at, starts[active]
        )
        root = np.sqrt(2 * np.maximum(llf - value, 0))
        within = root < z
        inside[active[within]] = at[within]
        outside[active[~within]] = at[~within]
        starts[active[within]] = solution[within]
        low = inside[active]
        high = outside[active]
        is_open = within & (at >= largest_distance[active])
        done = (
            is_open
            | (np.abs(root - z) < _ROOT_TOLERANCE + profile.likelihood.slack)
            | (high - low < 1e-7 * low)
            | (high < 1e-12)
        )
        found[active[done]] = np.where(is_open, np.inf, at)[done]

        secant = at + (z - root) * (at - last[active]) / (root - last_root[active])
        reach = np.minimum(np.where(np.isinf(high), 4 * low, high), largest_distance[active])
        trusted = (
            (secant > low)
            & (secant < reach)
            & ((iteration < _SECANT_ITERATIONS) | (iteration % 2 == 0))
        )
        distance[active] = np.where(
            trusted, secant, np.where(np.isinf(high), reach, (low + high) / 2)
        )
        last[active] = at
        last_root[active] = root
        active = active[~done]
        if not active.size:
            break
    free = (origin + side * found).reshape(2, size) * profile.norm
    return profile.public_ends(free).T


class _Profile:
    """Maximises the likelihood with one public parameter held fixed.

    A public coefficient is a linear combination of the standardised ones. For parameter i, that
    combination replaces the coordinate ``pivot[i]``, so equal bounds on it hold the parameter
    fixed. ``back[i]`` takes these coordinates to the unconstrained ones. ``estimate[i]`` and
    ``interior[i]`` are two starts in them. Beyond ``lowest`` and ``highest`` an end counts as open.
    """

    def __init__(self, problem: Problem, params: Array) -> None:
        self.problem = problem
        self.likelihood = problem.standard
        likelihood = self.likelihood
        size = len(params)
        self.space = space = Unconstrained(likelihood.ranges)
        units = np.ones(size)
        units[likelihood.main.params] = predictor_unit(likelihood, params)
        loadings = problem.transform * units
        self.norm = np.linalg.norm(loadings, axis=1)
        self.pivot = np.abs(loadings).argmax(axis=1)
        forward = np.tile(np.eye(size), (size, 1, 1))
        forward[np.arange(size), self.pivot] = loadings / self.norm[:, None]
        self.back = np.linalg.inv(forward) * units[:, None]
        self.estimate = forward @ (space.free(problem.standardize(params)) / units)
        self.interior = forward @ (space.free(self._interior(params)) / units)

        self.floor = np.array([parameter.lower for parameter in likelihood.ranges])
        self.whole = np.zeros(size, dtype=bool)
        self.pair = list[int]()
        self._note_count_parameters()
        self.lower = np.maximum(
            space.lower,
            np.where((self.floor > 0) & ~space.unit, np.log(self.floor) + 4e-15, -np.inf),
        )
        centre = self.estimate[np.arange(size), self.pivot]
        self.lowest = np.maximum(self.lower, np.minimum(centre - 5, -_FAR / 2))
        self.highest = np.minimum(space.upper - 5, np.maximum(centre + 5, _FAR / 2))
        unbounded = np.isinf(space.upper)
        self.lowest[unbounded] = centre[unbounded] - _FAR
        self.highest[unbounded] = centre[unbounded] + _FAR

    def _note_count_parameters(self) -> None:
        """Record a whole-number parameter, its least value, and any two that can be exchanged.

        Those two are kept in order, or each one's interval would cover the other's.
        """
        family = self.likelihood.family
        baseline = self.likelihood.family.baseline
        if self.likelihood.regression or not isinstance(baseline, CountBaseline):
            return
        first = self.likelihood.main.params.start
        names = [p.name for p in self.likelihood.ranges]
        if family.integer:
            self.whole[first] = True
            self.floor[first] = 1
        else:
            self.pair = [names.index(name) for name in baseline.interchangeable]
        if baseline.bounded:
            self.floor[first] = max(self.likelihood.y.max(), 1)

    def _interior(self, params: Array) -> Array:
        """A start away from every limit, where the likelihood is too flat to lead back."""
        likelihood = self.likelihood
        baseline = self.likelihood.family.baseline
        if likelihood.regression:
            return self.problem.integrator.interior_starts(likelihood, self.problem.point(params))[
                0
            ]
        first = likelihood.main.params.start
        inside = params.copy()
        inside[:first] = np.maximum(inside[:first], 0.05)
        if isinstance(baseline, CountBaseline):
            scales = extent(likelihood)
            canonical = values(baseline.from_natural(*constants(params[first:, None])))
            level, *shapes = baseline.to_search(scales.lowest_count, *canonical)
            shapes = [np.clip(shape, scales.small, 2 * scales.large) for shape in shapes]
            if baseline.interchangeable:
                shapes[0] = 1.5 * shapes[0]
            search = constants([np.maximum(level, 1e-3), *shapes])
            inside[first:] = np.hstack(
                baseline.to_natural(*values(baseline.from_search(scales.lowest_count, *search)))
            )
        return inside

    def maximum(self, which: Ints, at: Array, warm: Array) -> tuple[Array, Array]:
        """The profile log-likelihood of parameters ``which`` at ``at``, and where it is reached."""
        count = len(which)
        tries = 2 - np.allclose(self.interior, self.estimate)
        start = np.vstack([warm, self.interior[which]][:tries])
        which = np.tile(which, tries)
        at = np.tile(at, tries)
        rows = np.arange(tries * count)
        lower, upper = (np.tile(x, (len(rows), 1)) for x in (self.lower, self.space.upper))
        lower[rows, self.pivot[which]] = upper[rows, self.pivot[which]] = at
        if self.pair:
            larger, smaller = self.pair
            upper[which == larger, smaller] = at[which == larger]
            lower[which == smaller, larger] = at[which == smaller]

        def objective(x: Array, active: Ints) -> tuple[Array, Array, Array]:
            back = self.back[which[active]]
            value, gradient, hessian = self.space.evaluate(
                self.likelihood, (back @ x[:, :, None])[:, :, 0]
            )
            return value, (gradient[:, None] @ back)[:, 0], back.transpose(0, 2, 1) @ hessian @ back

        slack = self.likelihood.slack
        stopping = Stopping(tolerance=ROUGH_TOLERANCE if slack else TOLERANCE, slack=slack)
        optimum = maximize(objective, start, lower, upper, stopping)
        best = best_starts(optimum.merit, rows % count)
        return optimum.value[best], optimum.x[best]

    def public_ends(self, free: Array) -> Array:
        """Lower and upper ends as public parameters."""
        ends = np.where(
            free == np.inf,
            np.where(self.space.unit, self.space.origin + self.space.width, np.inf),
            self.space.params(free),
        )
        ends = np.maximum(ends, self.floor)
        inward = np.array([np.ceil(ends[0] - 1e-6), np.floor(ends[1] + 1e-6)])
        return np.where(self.whole, inward, ends)
