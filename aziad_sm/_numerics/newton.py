"""Newton's method for many small maximisations at once, within a box and a trust radius."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .types import Array, Ints, Mask, Real, Selection

# Takes points and the numbers of their problems; gives values, gradients and Hessians.
Objective = Callable[[Array, Ints], tuple[Array, Array, Array]]

MAXITER = 200
_TOLERANCE = 1e-8  # stop when a step promises no more log-likelihood than this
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
) -> Optimum:
    """Climb from each row of ``start``. Equal bounds hold a coordinate fixed.

    A problem is given up, unconverged, once it plainly cannot reach its value in ``to_beat``.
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
        for iteration in range(maxiter + 1):
            if not rows.size:
                break
            here, low, high = x[rows], lower[rows], upper[rows]
            step, gain, promise, pure = _bounded_step(
                gradient[rows], hessian[rows], here <= low, here >= high, radius[rows]
            )
            trial, share = _stop_at_box(here, step, low, high)
            length = np.abs(trial - here).max(axis=1)
            noise = _ROUNDING * np.abs(value[rows])

            done = gain < _TOLERANCE + noise
            converged[rows] = done & (promise < _STALLED + 10 * noise)
            # A last pure Newton step squares the error and needs no evaluation.
            last = done & pure & (length < 1e-3) & (share == 1)
            x[rows[last]] = trial[last]
            value[rows[last]] += gain[last]
            if to_beat is not None:
                done |= pure & (value[rows] + 4 * gain < to_beat[rows])
            if iteration == maxiter or done.all():
                break
            going = ~done
            rows, trial, length = rows[going], trial[going], length[going]
            expected = (gain * share * (2 - share))[going]

            found = objective(trial, rows)
            rise = found[0] - value[rows]
            accepted = _finite(*found) & (rise >= -noise[going])
            moved = rows[accepted]
            x[moved] = trial[accepted]
            value[moved], gradient[moved], hessian[moved] = (part[accepted] for part in found)
            iterations[rows] += 1
            poor = ~accepted | (rise < 0.1 * expected - noise[going])
            grown = np.maximum(radius[rows], np.where(rise > 0.6 * expected, 2 * length, 0))
            shrunk = np.clip(length, 0.01 * radius[rows], radius[rows]) / 3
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
    diagonal = np.arange(gradient.shape[1])
    scale = ~held / np.sqrt(np.maximum(np.abs(hessian[:, diagonal, diagonal]), 1))
    scaled = hessian * -scale[:, :, None] * scale[:, None, :]
    scaled[:, diagonal, diagonal] += 99.0 * held  # apart from all other eigenvalues
    curvature, directions = np.linalg.eigh(scaled)
    directions *= scale[:, :, None]
    slope = (gradient[:, None, :] @ directions)[:, 0]
    size = np.maximum(np.abs(directions).max(axis=1), 1e-150)

    reach = radius[:, None] / size
    newton = curvature * reach > np.abs(slope)
    along = np.where(newton, slope / curvature, np.copysign(reach, slope))
    gains = along * (slope - 0.5 * curvature * along)
    along[~newton & (gains < 0.01 * _TOLERANCE)] = 0  # do not wander where all is flat
    promise = slope * slope / np.maximum(2 * curvature, np.abs(slope) * size + 1e-300)
    step = (directions @ along[:, :, None])[:, :, 0]
    return step, gains.sum(axis=1), promise.sum(axis=1), (newton | (along == 0)).all(axis=1)


def _stop_at_box(x: Array, step: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The step shortened to end exactly on the first face it meets, and the share taken."""
    face = np.where(step > 0, upper, lower)
    room = np.where(step == 0, np.inf, (face - x) / step)
    share = np.minimum(room.min(axis=1, keepdims=True), 1)
    return np.where(room <= share, face, np.clip(x + share * step, lower, upper)), share[:, 0]
