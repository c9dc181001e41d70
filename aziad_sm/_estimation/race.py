"""Newton's method from rival starts at once, within a box and a trust radius.

The steps are those of ``newton.maximize``. Regressions need two things more. A start is dropped
once it cannot pass the best rival on its sample, or has joined it. And where a coefficient runs off
to infinity, which Newton's method follows by one unit a step, the steps are stretched.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.newton import MAXITER, Optimum
from .._numerics.types import Array, Ints, Mask, Selection

# Takes points and the numbers of their starts; gives values, gradients and Hessians.
Objective = Callable[[Array, Ints], tuple[Array, Array, Array]]

TOLERANCE = 1e-8  # stop when a step promises no more log-likelihood than this
_STALLED = 1e-4  # what may be left when rounding stops all progress
_ROUNDING = 1e-13  # relative error of a summed log-likelihood
_STRETCH = 5.0  # a longer step could pass a low peak and find no slope back
_JOINED = 0.03  # two climbs that come this near have the same end


@dataclass(frozen=True)
class Rules:
    """``sample`` says whose each start is, and ``to_beat`` what each sample has already reached.

    A climb that may end within ``margin`` of the best is followed to its end. A short Newton
    step that promises less than ``tolerance`` is the last. A step may lose ``slack``, if the
    value and its derivatives agree no better.
    """

    sample: Ints
    to_beat: Array
    maxiter: int = MAXITER
    margin: float = 0.0
    tolerance: float = TOLERANCE
    slack: float = 0.0

    def take(self, starts: Selection) -> Rules:
        return replace(self, sample=self.sample[starts])


def race(objective: Objective, start: Array, lower: Array, upper: Array, rules: Rules) -> Optimum:
    """Climb from each row of ``start``. Equal bounds hold a coordinate fixed."""
    count = len(start)
    x = np.minimum(np.maximum(start, lower), upper)
    low, high = lower + np.zeros(x.shape), upper + np.zeros(x.shape)
    ids, sample = np.arange(count), rules.sample
    value, gradient, hessian = objective(x, ids)
    usable = _finite(value, gradient, hessian)
    if not usable.all():
        value[~usable], gradient[~usable], hessian[~usable] = -np.inf, 0, 0
    ends = Optimum(x.copy(), value.copy(), 0 * x, np.zeros(count, bool), np.zeros(count, np.intp))
    radius, running_off = np.full(count, 1.5), np.zeros(count, dtype=bool)
    leaders = _Leaders(rules, x.shape[1])
    boxed = bool(np.isfinite(low).any() or np.isfinite(high).any())

    for iteration in range(rules.maxiter + 1):
        faces = (x <= low, x >= high) if boxed else None
        step, gain, promise, pure = _bounded_step(gradient, hessian, faces, radius, running_off)
        trial, share = _stop_at_box(x, step, low, high) if boxed else (x + step, np.ones(len(x)))
        length = np.abs(trial - x).max(axis=1)
        noise = _ROUNDING * np.abs(value)

        short = pure & (share == 1) & (length < 10 * rules.tolerance**0.5)
        arrived = gain < np.where(short, rules.tolerance, TOLERANCE) + noise
        done = arrived | leaders.beaten(sample, trial, value, gain, pure, iteration)
        if iteration == rules.maxiter:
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
            ids, sample = ids[on], sample[on]
            x, trial, low, high = x[on], trial[on], low[on], high[on]
            value, gradient, hessian, gain = value[on], gradient[on], hessian[on], gain[on]
            share, length, noise, pure = share[on], length[on], noise[on], pure[on]
            radius, running_off = radius[on], running_off[on]

        found = objective(trial, ids)
        rise, expected = found[0] - value, gain * share * (2 - share)
        if rules.slack:
            # What so small a step should gain is lost in the error, unless it runs off.
            blurred = (np.abs(rise - expected) < rules.slack) & (rise < expected)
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


class _Leaders:
    """The highest value that each sample has reached, and where that climb is heading."""

    def __init__(self, rules: Rules, size: int) -> None:
        self.value, self.margin = rules.to_beat.copy(), rules.margin
        self.heading = np.full((len(self.value), size), np.nan)
        self.contested = np.isfinite(self.value).any() or np.bincount(rules.sample).max() > 1

    def beaten(
        self, sample: Ints, heading: Array, value: Array, gain: Array, pure: Mask, iteration: int
    ) -> Mask:
        if not self.contested:
            return np.zeros(len(value), dtype=bool)
        np.maximum.at(self.value, sample, value)
        behind = self.value[sample] - value
        leading = behind == 0
        self.heading[sample[leading]] = heading[leading]
        joined = (np.abs(heading - self.heading[sample]).max(axis=1) < _JOINED) & (behind > 1e-7)
        # A climb that rests on a face gains a little more at the limit beyond it.
        hopeless = behind - self.margin - 0.01 - 1e-6 * np.abs(value)
        crawling = (iteration >= 10) & (hopeless > 3 + 30 * gain)
        return crawling | (pure & (joined | (hopeless > 10 * gain)))


def _finite(value: Array, gradient: Array, hessian: Array) -> Mask:
    return np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))


def _bounded_step(
    gradient: Array, hessian: Array, faces: tuple[Mask, Mask] | None, radius: Array, stretch: Mask
) -> tuple[Array, Array, Array, Mask]:
    """The step that holds each coordinate whose gradient or step points out of the box."""
    if faces is None or not (faces[0] | faces[1]).any():
        return _step(gradient, hessian, None, radius, stretch)
    at_lower, at_upper = faces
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
    size, steepness = np.abs(directions).max(axis=1) + 1e-150, np.abs(slope)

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
    return step, gains.sum(axis=1), promise.sum(axis=1), (newton | flat).all(axis=1)


def _stop_at_box(x: Array, step: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The step shortened to end exactly on the first face it meets, and the share taken."""
    trial = x + step
    if not ((trial < lower) | (trial > upper)).any():
        return trial, np.ones(len(x))
    face = np.where(step > 0, upper, lower)
    room = np.where(step == 0, np.inf, (face - x) / step)
    share = np.minimum(room.min(axis=1, keepdims=True), 1)
    inside = np.minimum(np.maximum(x + share * step, lower), upper)
    return np.where(room <= share, face, inside), share[:, 0]
