"""The conditional modes of the random effects: where each group's integrand is highest.

Newton's method finds the modes of all groups at once. With the curvature there, they centre and
scale the adaptive quadrature. In a zero-inflated model a group of zeros can have a second mode,
which is searched for too. Draws of the effects given the data use a Metropolis chain.

The effects are written as ``loading @ u`` for standard normal ``u``. Modes are values of ``u``, as
(groups, effects), and curvatures are (groups, effects, effects).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._distributions.zeros import INFLATED
from ..._numerics.types import Array, Ints, Mask
from .panel import Block, Panel

_STEPS = 100
_DRAW_STEPS = 32


@dataclass
class Modes:
    """By group, in the standard normal coordinates. ``curvature`` is minus the Hessian.

    A group with two peaks has the lower one in ``other``, and else the same.
    """

    mode: Array
    height: Array
    curvature: Array
    other: Array

    @property
    def bimodal(self) -> Mask:
        return np.abs(self.mode - self.other).max(axis=1) > 0.3

    def frames(self, exact: bool) -> tuple[Array, Array]:
        """Centres and square roots of covariances, which take a rule's nodes to the integrand.

        Unless they must be ``exact``, they are no wider than the prior, and span both peaks.
        """
        curvature, centre = _at_least(self.curvature, 1e-3 if exact else 1.0), self.mode
        if not exact and (bimodal := self.bimodal).any():
            centre = np.where(bimodal[:, None], (self.mode + self.other) / 2, centre)
            curvature = np.where(bimodal[:, None, None], np.eye(centre.shape[1]), curvature)
        if centre.shape[1] == 1:
            return centre, curvature**-0.5
        return centre, np.linalg.inv(np.linalg.cholesky(curvature)).transpose(0, 2, 1)


def _at_least(curvature: Array, floor: float) -> Array:
    if curvature.shape[1] == 1:
        return np.maximum(curvature, floor)
    minors = curvature - 0.999 * floor * np.eye(curvature.shape[1])
    low = np.any(
        [np.linalg.det(minors[:, :k, :k]) <= 0 for k in range(1, curvature.shape[1] + 1)], axis=0
    )
    sizes, directions = np.linalg.eigh(curvature[low])
    out = curvature.copy()
    out[low] = (
        directions
        * np.maximum(sizes, np.maximum(floor, 1e-13 * sizes[:, -1:]))[:, None]
        @ directions.transpose(0, 2, 1)
    )
    return out


def _shape_at(block: Block, linear: list[Array], loading: Array, u: Array) -> list[Array]:
    """The height, the gradient and the curvature at one place for each group."""
    nodes, size = u.T[:, None], len(loading)
    terms = block.terms(linear, loading, nodes, True)
    pairs = list(zip(block.targets, block.columns))
    first = np.array([block.sums(terms.first[i] * x)[0] for i, x in pairs]).T
    second = np.zeros((len(u), size, size))
    for a, (i, x) in enumerate(pairs):
        for b, (j, y) in enumerate(pairs[: a + 1]):
            if (part := terms.second.get((j, i) if j < i else (i, j))) is not None:
                second[:, a, b] = second[:, b, a] = block.sums(part * (x * y))[0]
    height, gradient, curvature = (
        block.heights(terms, nodes)[0],
        first @ loading - u,
        np.eye(size) - loading.T @ second @ loading,
    )
    bad = ~np.isfinite(height + gradient.sum(axis=1) + curvature.sum(axis=(1, 2)))
    height[bad], gradient[bad], curvature[bad] = -np.inf, 0, np.eye(size)
    return [height, gradient, curvature]


def _find_modes_in(panel: Panel, block: Block, point: Array, u: Array, tolerance: float) -> Modes:
    """Newton's method for all groups at once; those that are done drop out."""
    linear, loading = block.split(point)
    found = Modes(u.copy(), np.empty(len(u)), np.empty((len(u), *loading.shape)), u)
    rows, radius, state = (
        np.arange(len(u)),
        np.full(len(u), 2.0),
        _shape_at(block, linear, loading, u),
    )
    for iteration in range(_STEPS):
        height, gradient, curvature = state
        positive = _at_least(curvature, 0.2)
        step = (
            gradient / positive[:, 0]
            if len(loading) == 1
            else np.linalg.solve(positive, gradient[:, :, None])[:, :, 0]
        )
        done = (
            ((step * gradient).sum(axis=1) < tolerance)
            | (radius < 1e-10)
            | (iteration == _STEPS - 1)
        )
        found.mode[rows], found.height[rows], found.curvature[rows] = (
            u + step * (radius > 1e-10)[:, None],
            height,
            curvature,
        )
        if done.all():
            break
        if done.mean() > 0.6 and block.sizes.sum() > 500:
            rows, u, step, radius, *state = (x[~done] for x in (rows, u, step, radius, *state))
            block = panel.block(block.groups[~done])
            linear = block.split(point)[0]
        length = np.abs(step).max(axis=1)
        trial = u + step * np.minimum(radius / (length + 1e-300), 1)[:, None]
        there = _shape_at(block, linear, loading, trial)
        better = there[0] >= state[0] - 1e-12 * (1 + np.abs(state[0]))
        u, *state = (
            np.where(better.reshape(-1, *[1] * (x.ndim - 1)), x, old)
            for x, old in zip((trial, *there), (u, *state))
        )
        radius = np.where(
            better,
            np.maximum(radius, 2 * np.minimum(length, radius)),
            np.minimum(length, radius) / 4,
        )
    found.other = found.mode.copy()
    return found


def _find_modes_from(
    panel: Panel, groups: Ints | None, point: Array, start: Array, tolerance: float
) -> Modes:
    found = [
        _find_modes_in(panel, block, point, start[block.groups], tolerance)
        for block in panel.blocks(groups, 1)
    ]
    return Modes(*map(np.concatenate, zip(*(vars(x).values() for x in found))))


def find_modes(panel: Panel, point: Array, near: Modes | None = None, exact: bool = False) -> Modes:
    """``near`` are those of a point close by."""
    size, tolerance = panel.term.size, 1e-15 if exact else 1e-3
    start = np.zeros((len(panel), size)) if near is None else near.mode
    found = _find_modes_from(panel, None, point, start, tolerance)
    if near is not None and not np.isfinite(found.height).all():
        return find_modes(panel, point, None, exact)
    family = panel.rows.family
    if family.zeros == INFLATED and family.baseline.mass_at_zero and panel.term.in_main:
        _add_second_modes(panel, point, found, tolerance)
    return found


def _add_second_modes(panel: Panel, point: Array, found: Modes, tolerance: float) -> None:
    """A group of zeros may have been inflated in every row, or have had a low mean."""
    main, size = panel.term.in_main, panel.term.size
    groups = np.flatnonzero(panel.all_zeros)
    if not groups.size:
        return
    block = panel.block(groups)
    linear, loading = block.split(point)
    pull = (np.add.reduceat(block.columns[:main], block.starts, axis=1) / block.sizes).T @ loading[
        :main
    ]
    reach = np.linalg.norm(pull, axis=1) + 1e-300
    above, unit = _above_zeros(panel, block, linear, point)
    way = np.minimum(np.maximum.reduceat(above, block.starts) / reach, 8)
    # With a gentle slope, or a near cliff, the two explanations merge.
    doubtful = (way > 1.5) & (reach > 0.4 * unit)
    if not doubtful.any():
        return
    groups, start = groups[doubtful], np.zeros((len(panel), size))
    low = -(pull * (way / reach)[:, None])[doubtful]
    start[groups] = (
        low * (np.abs(found.mode[groups] - low) > np.abs(found.mode[groups])).any(axis=1)[:, None]
    )
    second = _find_modes_from(panel, groups, point, start, min(tolerance, 1e-6))
    notable = second.height > found.height[groups] - 25
    found.other[groups[notable]] = second.mode[notable]
    higher = second.height > found.height[groups] + 1e-9
    rows = groups[higher]
    found.other[rows], found.mode[rows] = found.mode[rows], second.mode[higher]
    found.height[rows], found.curvature[rows] = second.height[higher], second.curvature[higher]


def _above_zeros(
    panel: Panel, block: Block, linear: list[Array], point: Array
) -> tuple[Array, float]:
    """How far each row's predictor must fall for a zero to be likely, and a sizeable change."""
    rows, main = block.rows, panel.rows.main.position
    if rows.family.baseline.discrete:
        return linear[main][0] + 1, 1.0
    # The log of minus the log of P(0) is about linear in the predictor, as for the Poisson.
    rate = (-rows.family.baseline.log_zero(*rows.at_linear(linear, True)[0])).log()
    above = np.nan_to_num((rate.value + 1) / rate.first[main])
    return above[0], panel.rows.predictor_unit(point[: panel.n_fixed])


def modal_effects(panel: Panel, params: Array, modes: Modes | None = None) -> Array:
    """Groups by effects."""
    point = panel.point(params)
    return (modes or find_modes(panel, point, exact=True)).mode @ panel.loading(point).T


def mode_errors(panel: Panel, params: Array, directions: Array) -> tuple[Array, Array]:
    """The modes' slopes along the columns of ``directions``, and the roots of their covariances."""
    point, step = panel.point(params), 1e-4
    modes = find_modes(panel, point, exact=True)
    here = modal_effects(panel, params, modes)
    moved = [
        modal_effects(panel, x, find_modes(panel, panel.point(x), modes, True))
        for x in params + step * directions.T
    ]
    slopes = np.moveaxis(np.reshape(moved, (-1, *here.shape)) - here, 0, -1) / step
    return slopes, panel.loading(point) @ modes.frames(True)[1]


def drawn_effects(panel: Panel, params: Array, rng: np.random.Generator) -> Array:
    """One draw for each group given its data, by a Metropolis chain of independent t proposals."""
    point, size = panel.point(params), panel.term.size
    centre, root = find_modes(panel, point).frames(False)
    out = np.empty(centre.shape)
    for block in panel.blocks(None, _DRAW_STEPS):
        shape, (linear, loading) = (_DRAW_STEPS, len(block.groups)), block.split(point)
        z = rng.standard_normal((size, *shape)) / np.sqrt(rng.chisquare(4, shape) / 4)
        u = centre[block.groups].T[:, None] + np.einsum("gab,bkg->akg", root[block.groups], z)
        heights = [
            block.heights(block.terms(linear, loading, x, False), x) for x in np.split(u, 4, axis=1)
        ]
        excess = np.vstack(heights) + (4 + size) / 2 * np.log1p((z * z).sum(axis=0) / 4)
        here, level = u[:, 0], excess[0]
        for k, luck in enumerate(rng.standard_exponential(shape)):
            moves = excess[k] + luck > level
            here, level = np.where(moves, u[:, k], here), np.where(moves, excess[k], level)
        out[block.groups] = (loading @ here).T
    return out
