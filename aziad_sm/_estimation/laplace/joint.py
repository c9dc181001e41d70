"""The joint log-density of the outcomes and the random effects, and its mode.

The effects are ``loading @ u`` for standard normal ``u``, a vector as in ``pattern.py``. The
*targets* are the predictors that effects move: the main one, the zero part's, or both. The mode is
found by Newton's method, damped row by row where a step would move a predictor far. An inflated
zero can have negative curvature. Where that makes the whole matrix indefinite, the step uses the
rows' curvatures without their negative parts.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._distributions.zeros import INFLATED
from ..._numerics.types import Array, Ints
from ..mixed.grouped_rows import GroupedRows
from ..model.likelihood import Likelihood
from ..model.nesting_of_groups import outermost
from ..model.parts import MAIN
from .factor import Factor, sums_by
from .pattern import Pattern

_STEPS = 100
_LONGEST_MOVE = 2.0  # of a predictor on a log or logit scale, at first
_SURE = 1e-5  # a step that promises less needs no check, and rounding could hide its gain
_SCAN = np.arange(0, 5.1, 0.5)  # in standard deviations of a group's effect
_LEAST_REACH = 0.16  # with less variance of their predictors in all, zeros have one mode


class NoMode(ArithmeticError):
    """The joint density is not finite, or its search ended on no peak."""


def units_of(groupings: list[Ints]) -> Ints:
    """Each row's independent unit. Crossed groupings make all rows one."""
    outer = outermost(groupings)
    return 0 * groupings[0] if outer is None else groupings[outer]


class Joint(GroupedRows):
    """``unit_weights`` say what each independent unit counts for, beyond its rows' copies."""

    def __init__(self, likelihood: Likelihood, units: Ints | None = None) -> None:
        super().__init__(likelihood)
        self.pattern = Pattern([term.size for term in self.terms], self.groupings)
        self.columns = np.vstack(self.term_columns)
        moved = [self.rows[part].position for term in self.terms for part in term.parts]
        self.targets, self.target_of = np.unique(moved, return_inverse=True)
        ends = np.cumsum([term.size for term in self.terms])
        self.local = [slice(end - term.size, end) for term, end in zip(self.terms, ends)]
        self.units = units_of(self.groupings) if units is None else units
        self.unit_sizes = np.bincount(self.units, self.copies)
        self.unit_weights = np.bincount(self.units, self.row_weights) / np.maximum(
            self.unit_sizes, 1
        )
        self.effect_units = np.zeros(self.pattern.n_effects, np.intp)
        self.effect_units[self.pattern.places] = self.units
        self._pieces = [piece for _, piece in self.rows.pieces(1)]

    def effects(self, point: Array, u: Array) -> list[Array]:
        """Each term's, as (groups, effects)."""
        found = zip(self.loadings(point), self.pattern.slices)
        return [(loading @ u[own].reshape(len(loading), -1)).T for loading, own in found]

    def loaded(self, point: Array) -> Array:
        """How each row's local ``u`` moves each target, as (targets, local effects, rows)."""
        out = np.empty((len(self.targets), *self.columns.shape))
        for loading, own in zip(self.loadings(point), self.local):
            for target, moves in enumerate(out):
                moves[own] = (loading.T * (self.target_of[own] == target)) @ self.columns[own]
        return out

    def derivatives(self, linear: list[Array]) -> tuple[Array, Array, Array]:
        """Each row's log-likelihood with its derivatives by the predictors, times its copies.

        They are (rows), (predictors, rows) and (predictors, predictors, rows).
        """
        size, rows, start = len(linear), len(self.copies), 0
        value, first, second = np.empty(rows), np.zeros((size, rows)), np.zeros((size, size, rows))
        for piece in self._pieces:
            own = slice(start, start := start + piece.y.shape[1])
            terms = piece.terms_at([x if x.shape[1] == 1 else x[:, own] for x in linear], True)
            value[own] = terms.value
            for i, slope in terms.first.items():
                first[i, own] = slope
            for (i, j), curvature in terms.second.items():
                second[i, j, own] = second[j, i, own] = curvature
        if self.rows.weights is None:
            return value, first, second
        return value * self.copies, first * self.copies, second * self.copies

    @cached_property
    def groups_of_zeros(self) -> list[tuple[int, Ints]]:
        """Each term that has groups with inflated zeros alone, and those groups' rows in order."""
        if self.family.zeros != INFLATED or not self.family.baseline.mass_at_zero:
            return []
        found = []
        for number, codes in enumerate(self.groupings):
            rows = np.flatnonzero(
                np.bincount(codes, self.copies * (self.rows.y[0] != 0))[codes] == 0
            )
            found += [(number, rows[np.argsort(codes[rows], kind="stable")])] * bool(rows.size)
        return found


@dataclass(frozen=True)
class AtPoint:
    """The joint density as a function of ``u``, with the parameters held at ``point``."""

    joint: Joint
    point: Array

    @cached_property
    def loaded(self) -> Array:
        return self.joint.loaded(self.point)

    @cached_property
    def fixed(self) -> list[Array]:
        """The predictors without the effects."""
        return self.joint.rows.linear(self.point[None])

    @cached_property
    def target_units(self) -> Array:
        """A sizeable change in each target."""
        rows = self.joint.rows
        unit = rows.predictor_unit(self.point[: self.joint.n_fixed])
        return np.where(self.joint.targets == rows[MAIN].position, unit, 1.0)

    def moves(self, u: Array) -> Array:
        """What ``u`` adds to the targets, as (targets, rows)."""
        return np.einsum("tar,ar->tr", self.loaded, u[self.joint.pattern.places])

    def pulls(self, slopes: Array) -> Array:
        """The transpose of ``moves``: from slopes by the targets to those by ``u``."""
        return self.summed(np.einsum("tar,tr->ar", self.loaded, slopes))

    def summed(self, by_local: Array) -> Array:
        pattern = self.joint.pattern
        return sums_by(pattern.places.ravel(), by_local.ravel(), pattern.n_effects)

    def linear(self, moves: Array) -> list[Array]:
        linear = list(self.fixed)
        for target, move in zip(self.joint.targets, moves):
            linear[target] = linear[target] + move
        return linear

    def factor(self, curvature: Array) -> Factor:
        """``curvature`` is minus each row's Hessian by the targets."""
        weighted = np.einsum("str,tar->sar", curvature, self.loaded)
        return Factor(self.joint.pattern, self.loaded, weighted)


class Expansion:
    """The joint density to the second order at one ``u``. ``height`` lacks its constant."""

    def __init__(self, at: AtPoint, u: Array) -> None:
        self.at, self.u, targets = at, u, at.joint.targets
        self.moves = at.moves(u)
        self.values, self.first, self.second = at.joint.derivatives(at.linear(self.moves))
        self.curvature = -self.second[np.ix_(targets, targets)]
        self.gradient = at.pulls(self.first[targets]) - u
        self.height = self.values.sum() - u @ u / 2
        if not np.isfinite(self.height + self.gradient.sum() + self.curvature.sum()):
            self.height = -np.inf

    @cached_property
    def factor(self) -> Factor | None:
        """None if the curvature is not positive definite."""
        try:
            return self.at.factor(self.curvature)
        except np.linalg.LinAlgError:
            return None

    def group_curvatures(self, number: int) -> Array:
        """The rows' curvature by one term's ``u``, summed as (groups, effects, effects)."""
        joint = self.at.joint
        loaded = self.at.loaded[:, joint.local[number]]
        weighted = np.einsum("str,tbr->sbr", self.curvature, loaded)
        by_row = np.einsum("sar,sbr->abr", loaded, weighted)
        return sums_by(joint.groupings[number], by_row, joint.pattern.counts[number]).T


def find_mode(at: AtPoint, start: Array | None, tolerance: float) -> Expansion:
    """At the highest mode that is found. It ends when a step promises less than ``tolerance``."""
    here = None if start is None else Expansion(at, start)
    if here is None or here.height < -1e300:
        here = Expansion(at, np.zeros(at.joint.pattern.n_effects))
    for _ in range(4):
        here = _newton(here, tolerance)
        if (higher := _other_modes(here)) is None:
            break
        if (there := Expansion(at, higher)).height <= here.height:
            break
        here = there
    else:
        here = _newton(here, tolerance)
    if here.factor is None:
        raise NoMode
    return here


def _newton(here: Expansion, tolerance: float) -> Expansion:
    at, longest, last = here.at, _LONGEST_MOVE, np.inf
    if here.height == -np.inf:
        raise NoMode
    for _ in range(_STEPS):
        curvature = here.curvature if here.factor else _without_negative_part(here.curvature)
        step = (here.factor or _factor(at, curvature)).solve(here.gradient)
        promise = float(step @ here.gradient)
        # Once rounding is all that is left, the promise stops falling.
        if promise < tolerance or last <= promise < 1e-9:
            return here
        last = promise
        far = np.abs(at.moves(step)) > longest * at.target_units[:, None]
        if far.any():
            damping = (
                far * np.abs(here.first[at.joint.targets]) / (longest * at.target_units[:, None])
            )
            curvature = _without_negative_part(curvature) + damping * np.eye(len(far))[:, :, None]
            step = _factor(at, curvature).solve(here.gradient)
        for share in 0.3 ** np.arange(30):
            there = Expansion(at, here.u + share * step)
            if there.height > here.height - (_SURE if promise < _SURE else 0):
                break
        else:
            return here
        # A step that ignored negative curvature is too short.
        while not here.factor and share >= 1 and share < 100:
            share *= 3
            if not (further := Expansion(at, here.u + share * step)).height > there.height:
                break
            there = further
        longest = longest * 2 if far.any() and share >= 1 else _LONGEST_MOVE
        here = there
    raise NoMode


def _factor(at: AtPoint, curvature: Array) -> Factor:
    try:
        return at.factor(curvature)
    except np.linalg.LinAlgError:  # only by rounding, at absurd parameters
        raise NoMode from None


def _without_negative_part(curvature: Array) -> Array:
    if len(curvature) == 1:
        return np.maximum(curvature, 0)
    (a, b), (_, c) = curvature
    half_gap = np.hypot((a - c) / 2, b)
    low, high = (a + c) / 2 - half_gap, (a + c) / 2 + half_gap
    rank_one = (
        (curvature - low * np.eye(2)[:, :, None]) * np.maximum(high, 0) / (2 * half_gap + 1e-300)
    )
    return np.where(low < 0, rank_one, curvature)


def _other_modes(here: Expansion) -> Array | None:
    """A higher ``u`` than this mode, or None.

    A group of zeros may have been inflated in every row, or have had a low mean. So with all other
    effects held, each such group is tried along the lines that lower its mean and raise its
    inflation.
    """
    at, joint = here.at, here.at.joint
    for number, rows in joint.groups_of_zeros:
        groups, starts, codes = np.unique(
            joint.groupings[number][rows], return_index=True, return_inverse=True
        )
        loaded, u = at.loaded[:, joint.local[number]][..., rows], here.u.copy()
        own = u[joint.pattern.slices[number]].reshape(loaded.shape[1], -1)
        heights = np.add.reduceat(here.values[rows], starts) - (own[:, groups] ** 2).sum(axis=0) / 2
        for target, columns, unit in zip(joint.targets, loaded, at.target_units):
            reach = np.bincount(codes, (columns**2).sum(axis=0) * joint.copies[rows])
            if not (tried := np.flatnonzero(reach > _LEAST_REACH * unit**2)).size:
                continue
            lines = sums_by(codes, columns, len(groups))[:, tried]
            lines /= (np.linalg.norm(lines, axis=0) + 1e-300) * (
                -1 if target == joint.rows.main.position else 1
            )
            best, height = _best_along(here, number, rows[np.isin(codes, tried)], lines)
            higher = height > heights[tried] + 1e-6
            own[:, groups[tried[higher]]], heights[tried[higher]] = best[:, higher], height[higher]
        if not np.array_equal(u, here.u):
            return u
    return None


def _best_along(here: Expansion, number: int, rows: Ints, lines: Array) -> tuple[Array, Array]:
    """For each group of these rows, the highest effects along its line, and their height."""
    at, joint = here.at, here.at.joint
    starts, codes = np.unique(
        joint.groupings[number][rows], return_index=True, return_inverse=True
    )[1:]
    own, likelihood = joint.local[number], joint.rows.of_rows(rows)
    loaded = at.loaded[:, own][..., rows]
    rest = here.moves[:, rows] - np.einsum(
        "tar,ar->tr", loaded, here.u[joint.pattern.places[own, rows]]
    )
    slopes = np.einsum("tar,ar->tr", loaded, lines[:, codes])

    def heights(lengths: Array) -> Array:
        linear = [x if x.shape[1] == 1 else x[:, rows] for x in at.fixed]
        for target, others, slope in zip(joint.targets, rest, slopes):
            linear[target] = linear[target] + others + slope * lengths[:, codes]
        values = likelihood.terms_at(linear, False).value * joint.copies[rows]
        return np.nan_to_num(np.add.reduceat(values, starts, axis=1) - lengths**2 / 2, nan=-1e300)

    scanned, each = heights(_SCAN[:, None] + np.zeros(len(starts))), np.arange(len(starts))
    top = np.clip(scanned.argmax(axis=0), 1, len(_SCAN) - 2)
    left, middle, right = (scanned[top + i, each] for i in (-1, 0, 1))
    vertex = np.clip((right - left) / 2 / np.maximum(2 * middle - left - right, 1e-12), -1, 1)
    lengths = _SCAN[top] + _SCAN[1] * vertex
    return lines * lengths, heights(lengths[None])[0]
