"""A trust-region Newton method with bounds, for many small maximisations at once.

Each iteration scales the Hessian to a unit diagonal and takes its eigenvectors. Along each one the
step is Newton's, or the trust radius where that is shorter or the curvature has the wrong sign. The
radius follows the ratio of actual to predicted gain. A coordinate on a bound is held there while
its gradient or step points outward, as in an active-set method.

Two additions save time. Where several starts belong to one problem, a start is abandoned once it
cannot pass the best of them. And where a coefficient runs off to infinity, which Newton's method
follows by one unit a step, the steps are lengthened.

Points and gradients have the shape (starts, parameters), and Hessians (starts, parameters,
parameters).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .types import Array, Ints, Mask, Real, Selection

# Takes points and the numbers of their starts; gives values, gradients and Hessians.
Objective = Callable[[Array, Ints], tuple[Array, Array, Array]]
_Scalar = TypeVar("_Scalar", bound=np.generic)

MAXITER = 200
TOLERANCE = 1e-8  # stop when a step promises no more log-likelihood than this
ROUGH_TOLERANCE = 1e-3  # the last step from here leaves an error of about a hundredth of it
TIE = 3e-7  # maxima this close count as equal
_UNCONVERGED = 1e-6  # a search that has not converged must be this much higher to be preferred
_STALLED = 1e-4  # what may be left when rounding stops all progress
_ROUNDING = 1e-13  # relative error of a summed log-likelihood
_STRETCH = 5.0  # a longer step could pass a low maximum and find no slope back
_JOINED = 0.03  # two searches that come this near have the same end
_MANY_STARTS = 40


@dataclass
class Optimum:
    """Where each problem of a batch ended."""

    x: Array
    value: Array
    gradient: Array
    converged: Mask
    iterations: Ints

    def take(self, rows: Selection) -> Optimum:
        return Optimum(*(part[rows] for part in vars(self).values()))

    def put(self, rows: Selection, later: Optimum) -> None:
        """Record that some problems went on to a later optimum."""
        self.x[rows] = later.x
        self.value[rows] = later.value
        self.gradient[rows] = later.gradient
        self.converged[rows] = later.converged
        self.iterations[rows] += later.iterations

    @property
    def merit(self) -> Array:
        """The value by which rival ends are compared."""
        return merit(self.value, self.converged)


def merit(value: Array, converged: Mask) -> Array:
    """The value, a little less where the search has not converged, and minus infinity for NaN."""
    return np.where(np.isnan(value), -np.inf, value - _UNCONVERGED * ~converged)


def best_starts(merits: Array, problem: Ints | None = None) -> Ints:
    """The best start of each problem that has any, in the order of the problems.

    Of several that tie the first is taken, so callers list the simplest first. By default all
    starts belong to one problem.
    """
    problem = np.zeros(len(merits), np.intp) if problem is None else problem
    highest = np.full(problem.max(initial=0) + 1, -np.inf)
    np.maximum.at(highest, problem, merits)
    tied = np.flatnonzero(merits >= highest[problem] - TIE)
    return tied[np.unique(problem[tied], return_index=True)[1]]


@dataclass(frozen=True)
class Stopping:
    """When the search from each start ends.

    Attributes
    ----------
    maxiter
        The most steps.
    tolerance
        A short Newton step that promises less than this is the last.
    slack
        How far the objective's value may disagree with its derivatives; one number, or one for
        each start.
    sample, to_beat
        The problem that each start belongs to, and the value that each problem has already
        reached. Without them every start runs to its own end.
    margin
        A start that may end within this of its problem's best is not abandoned.
    is_duplicate
        Given the ends so far, the running starts and their next points, says which of those are
        heading for a maximum that has been found. They stop, unconverged.
    """

    maxiter: int = MAXITER
    tolerance: float = TOLERANCE
    slack: Real = 0.0
    sample: Ints | None = None
    to_beat: Array | None = None
    margin: float = 0.0
    is_duplicate: Callable[[Optimum, Ints, Array], Mask] | None = None

    def take(self, starts: Selection) -> Stopping:
        """For a search from some of the starts."""
        return replace(
            self,
            slack=self.slack[starts] if isinstance(self.slack, np.ndarray) else self.slack,
            sample=None if self.sample is None else self.sample[starts],
        )


_DEFAULT = Stopping()


def maximize(
    objective: Objective,
    start: Array,
    lower: Real = -np.inf,
    upper: Real = np.inf,
    stopping: Stopping = _DEFAULT,
) -> Optimum:
    """Maximise from each row of ``start``. Equal bounds hold a coordinate fixed."""
    with np.errstate(all="ignore"):
        return _iterate(objective, start, lower, upper, stopping)


def _iterate(
    objective: Objective, start: Array, lower: Real, upper: Real, stopping: Stopping
) -> Optimum:
    count = len(start)
    x = np.minimum(np.maximum(start, lower), upper)
    low, high = lower + np.zeros(x.shape), upper + np.zeros(x.shape)
    ids, slack = np.arange(count), stopping.slack + np.zeros(count)
    inexact = slack.any()
    value, gradient, hessian = objective(x, ids)
    usable = _finite(value, gradient, hessian)
    if not usable.all():
        value[~usable], gradient[~usable], hessian[~usable] = -np.inf, 0, 0
    ends = Optimum(x.copy(), value.copy(), 0 * x, np.zeros(count, bool), np.zeros(count, np.intp))
    if not x.shape[1]:
        return replace(ends, converged=usable)
    radius, running_off = np.full(count, 1.5), np.zeros(count, dtype=bool)
    rivals = _Rivals(stopping, x.shape[1])
    boxed = bool(np.isfinite(low).any() or np.isfinite(high).any())

    for iteration in range(stopping.maxiter + 1):
        on_bounds = (x <= low, x >= high) if boxed else None
        step, gain, promise, pure = _bounded_step(gradient, hessian, on_bounds, radius, running_off)
        trial, share = _stop_at_box(x, step, low, high) if boxed else (x + step, np.ones(len(x)))
        length = _across(np.maximum, np.abs(trial - x))
        noise = _ROUNDING * np.abs(value)

        short = pure & (share == 1) & (length < 10 * stopping.tolerance**0.5)
        if on_bounds is not None and stopping.tolerance > TOLERANCE:
            short &= _stay_on_bounds(gradient + (hessian @ step[:, :, None])[:, :, 0], *on_bounds)
        arrived = gain < np.where(short, stopping.tolerance, TOLERANCE) + noise
        done = arrived | rivals.beaten(ids, trial, value, gain, pure, iteration)
        if stopping.is_duplicate is not None:
            done[~arrived] |= stopping.is_duplicate(ends, ids[~arrived], trial[~arrived])
        if iteration == stopping.maxiter:
            done[:] = True
        if done.any():
            # A last pure Newton step squares the error and needs no evaluation.
            last = arrived & short
            finished = ids[done]
            ends.x[finished] = np.where(last[:, None], trial, x)[done]
            ends.value[finished] = (value + gain * last)[done]
            ends.gradient[finished], ends.iterations[finished] = gradient[done], iteration
            settled = (last | arrived & (promise < _STALLED + 10 * noise)) & (value > -np.inf)
            ends.converged[finished] = settled[done]
            if done.all():
                break
            on = np.flatnonzero(~done)
            ids, slack = ids[on], slack[on]
            x, trial, low, high = x[on], trial[on], low[on], high[on]
            value, gradient, hessian, gain = value[on], gradient[on], hessian[on], gain[on]
            share, length, noise, pure = share[on], length[on], noise[on], pure[on]
            radius, running_off = radius[on], running_off[on]

        found = objective(trial, ids)
        rise, expected = found[0] - value, gain * share * (2 - share)
        if inexact:
            # What so small a step should gain is lost in the error, unless it runs off.
            blurred = (np.abs(rise - expected) < slack) & (rise < expected)
            rise = np.where(blurred, expected, rise)
        accepted = _finite(*found) & (rise >= np.where(running_off, 0.5 * expected, 0) - noise)
        if accepted.all():
            x, (value, gradient, hessian) = trial, found
        else:
            for old, new in zip((x, value, gradient, hessian), (trial, *found)):
                old[accepted] = new[accepted]
        poor = ~accepted | (rise < 0.1 * expected - noise)
        grown = np.maximum(radius, 2 * length * (accepted & (rise > 0.6 * expected)))
        shrunk = np.minimum(np.maximum(length, 0.01 * radius), radius) / 3
        radius = np.where(poor & ~running_off, shrunk, grown)
        # Along an exponential tail a step gains 1.26 times what its parabola predicts.
        running_off = accepted & pure & (rise > 1.18 * gain) & (gain < 0.3) & (length > 0.3)
    return ends


class _Rivals:
    """The highest value that each problem has reached, and where that search is heading."""

    def __init__(self, stopping: Stopping, size: int) -> None:
        self.sample, self.margin = stopping.sample, stopping.margin
        if self.sample is None:
            return
        known = stopping.to_beat
        self.value = np.full(self.sample.max() + 1, -np.inf) if known is None else known.copy()
        self.heading = np.full((len(self.value), size), np.nan)
        if not np.isfinite(self.value).any() and np.bincount(self.sample).max() == 1:
            self.sample = None  # no start has a rival

    def beaten(
        self, ids: Ints, heading: Array, value: Array, gain: Array, pure: Mask, iteration: int
    ) -> Mask:
        """Which of the running starts cannot pass their best rival, or have joined it."""
        if self.sample is None:
            return np.zeros(len(value), dtype=bool)
        sample = self.sample[ids]
        np.maximum.at(self.value, sample, value)
        behind = self.value[sample] - value
        leading = behind == 0
        self.heading[sample[leading]] = heading[leading]
        joined = (np.abs(heading - self.heading[sample]).max(axis=1) < _JOINED) & (behind > 1e-7)
        # A search that rests on a bound gains a little more at the limit beyond it.
        hopeless = behind - self.margin - 0.01 - 1e-6 * np.abs(value)
        crawling = (iteration >= 10) & (hopeless > 3 + 30 * gain)
        return crawling | (pure & (joined | (hopeless > 10 * gain)))


def _finite(value: Array, gradient: Array, hessian: Array) -> Mask:
    return np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))


def _stay_on_bounds(gradient: Array, at_lower: Mask, at_upper: Mask) -> Mask:
    """Whether this gradient, predicted for after a step, holds each coordinate on its bound."""
    inward = (at_lower != at_upper) & (at_lower == (gradient > 0))
    return ~_across(np.logical_or, inward)


def _bounded_step(
    gradient: Array,
    hessian: Array,
    on_bounds: tuple[Mask, Mask] | None,
    radius: Array,
    stretch: Mask,
) -> tuple[Array, Array, Array, Mask]:
    """The step that holds each coordinate whose gradient or step points out of the box."""
    if on_bounds is None or not (on_bounds[0] | on_bounds[1]).any():
        return _step(gradient, hessian, None, radius, stretch)
    at_lower, at_upper = on_bounds
    held = (at_lower & (gradient <= 0)) | (at_upper & (gradient >= 0))
    step, gain, promise, pure = _step(gradient, hessian, held, radius, stretch)
    for _ in range(gradient.shape[1]):
        outward = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not outward.any():
            break
        rows = np.flatnonzero(outward.any(axis=1))
        held |= outward
        step[rows], gain[rows], promise[rows], pure[rows] = _step(
            gradient[rows], hessian[rows], held[rows], radius[rows], stretch[rows]
        )
    return step, gain, promise, pure


def _step(
    gradient: Array, hessian: Array, held: Mask | None, radius: Array, stretch: Mask
) -> tuple[Array, Array, Array, Mask]:
    """Newton's step along each eigenvector, or a step of ``radius`` where that is shorter.

    Also gives the predicted gain, the gain that the gradient promises at a unit radius, and
    whether the step is Newton's in every direction.
    """
    scale = np.maximum(np.abs(hessian.diagonal(0, 1, 2)), 1) ** -0.5
    if held is not None:
        scale[held] = 0
    scaled = hessian * -scale[:, :, None] * scale[:, None, :]
    if held is not None:
        rows, columns = held.nonzero()
        scaled[rows, columns, columns] = 99.0  # apart from all other eigenvalues
    curvature, directions = np.linalg.eigh(scaled)
    directions *= scale[:, :, None]
    slope = (gradient[:, None, :] @ directions)[:, 0]
    size, steepness = _across(np.maximum, np.abs(directions)) + 1e-150, np.abs(slope)

    reach = radius[:, None] / size
    newton = curvature * reach > steepness
    along = np.where(newton, slope / curvature, np.copysign(reach, slope))
    gains = along * (slope - 0.5 * curvature * along)
    flat = gains < 0.01 * TOLERANCE
    along[flat & ~newton] = 0  # do not wander where all is flat
    if stretch.any():
        along[stretch[:, None] & newton & ~flat & (np.abs(along) * size > 0.2)] *= _STRETCH
    promise = slope * slope / np.maximum(2 * curvature, steepness * size + 1e-300)
    step = (directions @ along[:, :, None])[:, :, 0]
    pure = _across(np.logical_and, newton | flat)
    return step, _across(np.add, gains), _across(np.add, promise), pure


def _stop_at_box(x: Array, step: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The step shortened to end exactly on the first bound that it meets, and the share taken."""
    trial = x + step
    if not ((trial < lower) | (trial > upper)).any():
        return trial, np.ones(len(x))
    bound = np.where(step > 0, upper, lower)
    room = np.where(step == 0, np.inf, (bound - x) / step)
    share = np.minimum(room.min(axis=1, keepdims=True), 1)
    inside = np.minimum(np.maximum(x + share * step, lower), upper)
    return np.where(room <= share, bound, inside), share[:, 0]


def _across(operation: np.ufunc, x: NDArray[_Scalar]) -> NDArray[_Scalar]:
    """Reduce the second axis. NumPy is slow to reduce a short axis unless it comes first."""
    if len(x) < _MANY_STARTS:
        return operation.reduce(x, axis=1)
    return operation.reduce(x.swapaxes(0, 1).copy())
