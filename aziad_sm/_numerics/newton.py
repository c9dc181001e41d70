"""Newton's method for many small maximisations at once, within a box and a trust radius."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .types import Array, Ints, Mask, Real, Selection

# Takes points and the numbers of their problems; gives values, gradients and Hessians.
Objective = Callable[[Array, Ints], tuple[Array, Array, Array]]

_Scalar = TypeVar("_Scalar", bound=np.generic)

MAXITER = 200
_TOLERANCE = 1e-8  # stop when a step promises no more log-likelihood than this
_ROUGH = 2e-3  # the step that promises this much leaves about a hundredth of it
_STALLED = 1e-4  # what may be left when rounding stops all progress
_ROUNDING = 1e-13  # relative error of a summed log-likelihood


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


def maximize(
    objective: Objective,
    start: Array,
    lower: Real,
    upper: Real,
    maxiter: int = MAXITER,
    to_beat: Array | None = None,
    *,
    rounding: Array | None = None,
    is_repeat: Callable[[Optimum, Ints, Array], Mask] | None = None,
    rough: bool = False,
) -> Optimum:
    """Climb from each row of ``start``. Equal bounds hold a coordinate fixed.

    A problem is given up, unconverged, once it plainly cannot reach its value in ``to_beat``,
    or once ``is_repeat(state, rows, next points)`` says that it is heading for a maximum already
    found. ``rounding`` is each problem's absolute error in its value. A ``rough`` climb takes its
    last Newton step from further away.
    """
    lower = np.broadcast_to(lower, start.shape)
    upper = np.broadcast_to(upper, start.shape)
    x = np.clip(start, lower, upper)
    converged = np.zeros(len(x), dtype=bool)
    iterations = np.zeros(len(x), dtype=int)
    radius = np.full(len(x), 1.5)
    with np.errstate(all="ignore"):
        value, gradient, hessian = objective(x, np.arange(len(x)))
        rows = np.flatnonzero(_finite(value, gradient, hessian))
        state = Optimum(x, value, gradient, converged, iterations)
        for iteration in range(maxiter + 1):
            if not rows.size:
                break
            here, low, high = x[rows], lower[rows], upper[rows]
            step, gain, promise, pure = _bounded_step(
                gradient[rows], hessian[rows], here <= low, here >= high, radius[rows]
            )
            trial, share = _stop_at_box(here, step, low, high)
            length = _across(np.maximum, np.abs(trial - here))
            noise = _ROUNDING * np.abs(value[rows])
            slack = noise if rounding is None else noise + rounding[rows]

            done = gain < _TOLERANCE + noise
            converged[rows] = done & (promise < _STALLED + 10 * noise)
            # A last pure Newton step squares the error and needs no evaluation.
            last = pure & (share == 1) & (done & (length < 1e-3))
            if rough:
                last |= pure & (share == 1) & (gain < _ROUGH) & (length < 0.3)
                converged[rows] |= last
                done |= last
            if last.any():
                x[rows[last]] = trial[last]
                value[rows[last]] += gain[last]
            if to_beat is not None:
                done |= pure & (value[rows] + 4 * gain < to_beat[rows])
            expected = gain * share * (2 - share)
            if is_repeat is not None:
                done |= is_repeat(state, rows, trial)
            if iteration == maxiter or done.all():
                break
            if done.any():
                going = ~done
                rows, trial, length = rows[going], trial[going], length[going]
                expected, slack = expected[going], slack[going]

            found = objective(trial, rows)
            rise = found[0] - value[rows]
            accepted = _finite(*found) & (rise >= -slack)
            moved = rows[accepted]
            x[moved] = trial[accepted]
            value[moved], gradient[moved], hessian[moved] = (part[accepted] for part in found)
            iterations[rows] += 1
            poor = ~accepted | (rise < 0.1 * expected - slack)
            reach = radius[rows]
            grown = np.maximum(reach, (rise > 0.6 * expected) * (2 * length))
            shrunk = np.minimum(np.maximum(length, 0.01 * reach), reach) / 3
            radius[rows] = np.where(poor, shrunk, grown)
    return Optimum(x, np.where(np.isnan(value), -np.inf, value), gradient, converged, iterations)


def _finite(value: Array, gradient: Array, hessian: Array) -> Mask:
    return np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))


def _bounded_step(
    gradient: Array, hessian: Array, at_lower: Mask, at_upper: Mask, radius: Array
) -> tuple[Array, Array, Array, Mask]:
    """The step that holds each coordinate whose gradient or step points out of the box."""
    held = (at_lower & (gradient <= 0)) | (at_upper & (gradient >= 0))
    found = _step(gradient, hessian, held, radius)
    for _ in range(gradient.shape[1]):
        outward = (at_lower & (found[0] < 0)) | (at_upper & (found[0] > 0))
        if not outward.any():
            break
        rows = np.flatnonzero(outward.any(axis=1))
        held |= outward
        for part, new in zip(found, _step(gradient[rows], hessian[rows], held[rows], radius[rows])):
            part[rows] = new
    return found


def _step(
    gradient: Array, hessian: Array, held: Mask, radius: Array
) -> tuple[Array, Array, Array, Mask]:
    """Newton's step along each eigenvector, or a step of ``radius`` where that is shorter.

    Also gives the predicted gain, the gain that the gradient promises at a unit radius, and
    whether the step is Newton's in every direction.
    """
    scale = ~held / np.sqrt(np.maximum(np.abs(hessian.diagonal(0, 1, 2)), 1))
    scaled = hessian * -scale[:, :, None] * scale[:, None, :]
    np.einsum("bii->bi", scaled)[...] += 99.0 * held  # apart from all other eigenvalues
    curvature, directions = np.linalg.eigh(scaled)
    directions *= scale[:, :, None]
    slope = np.einsum("bi,bij->bj", gradient, directions)
    size = np.maximum(_across(np.maximum, np.abs(directions)), 1e-150)

    reach = radius[:, None] / size
    newton = curvature * reach > np.abs(slope)
    along = np.where(newton, slope / curvature, np.copysign(reach, slope))
    gains = along * (slope - 0.5 * curvature * along)
    along[~newton & (gains < 0.01 * _TOLERANCE)] = 0  # do not wander where all is flat
    promise = slope * slope / np.maximum(2 * curvature, np.abs(slope) * size + 1e-300)
    step = np.einsum("bij,bj->bi", directions, along)
    pure = _across(np.logical_and, newton | (along == 0))
    return step, _across(np.add, gains), _across(np.add, promise), pure


def _stop_at_box(x: Array, step: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The step shortened to end exactly on the first face it meets, and the share taken."""
    face = np.where(step > 0, upper, lower)
    room = np.where(step == 0, np.inf, (face - x) / step)
    share = np.minimum(_across(np.minimum, room), 1)[:, None]
    inside = np.minimum(np.maximum(x + share * step, lower), upper)
    return np.where(room <= share, face, inside), share[:, 0]


def _across(operation: np.ufunc, x: NDArray[_Scalar]) -> NDArray[_Scalar]:
    """Reduce the second axis. NumPy is slow to reduce a short axis unless it comes first."""
    return operation.reduce(x.swapaxes(0, 1).copy())
