"""Laplace's approximation at one point: its value, its score and its Hessian.

The value is the joint log-density at the mode, less half the log-determinant of the curvature
there. The score is analytic but for the rows' third derivatives, which are differences of their
second ones. The determinant's slope by a row's predictor is the row's *leverage*, the variance of
its targets given the data, times the slope of its curvature. The mode's movement costs one more
solve (the adjoint method). The Hessian is a difference of scores, at modes that are predicted to
the first order.

Derivatives are by the point, as in ``mixed/grouped_rows.py``.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._numerics.jets import Jet
from ..._numerics.types import Array
from .factor import sums_by
from .flat_modes import flat_groups, floored_factor, through_floor
from .joint import AtPoint, Expansion, Joint, NoMode, find_mode

EXACT = 1e-19  # a tolerance for the mode
_NUDGE = 1e-5  # of a predictor, for the third derivatives
_LEAST_LOG_PIVOT = -1.5  # several effects together can still be flat, which no floor mends
_STEP = 3e-5  # of a parameter, for the Hessian
_OFF_MODE = 1e-2  # a slope by an effect, after that step


class Approximation:
    """Around ``mode``. What is left of the gradient there is allowed for to the first order."""

    def __init__(self, mode: Expansion) -> None:
        if mode.factor is None or mode.height == -np.inf:
            raise NoMode
        self.mode, self.factor, self.at, self.joint = mode, mode.factor, mode.at, mode.at.joint
        self.flat = flat_groups(mode)
        self.floored = floored_factor(mode, self.flat) if self.flat else self.factor
        if self.floored.log_pivots.min() < _LEAST_LOG_PIVOT:
            raise NoMode
        self._weights = self.joint.unit_weights[self.joint.units]

    @classmethod
    def of(
        cls, joint: Joint, point: Array, start: Array | None = None, tolerance: float = EXACT
    ) -> Approximation:
        return cls(find_mode(AtPoint(joint, point), start, tolerance))

    def around(self, mode: Expansion) -> Approximation:
        """The same approximation at a mode close by."""
        return Approximation(mode)

    @cached_property
    def by_unit(self) -> Array:
        """Each independent unit's unweighted log-likelihood, if the mode is exact."""
        joint, u = self.joint, self.mode.u
        of_effects = sums_by(
            joint.effect_units, u * u / 2 + self.floored.log_pivots, len(joint.unit_sizes)
        )
        return sums_by(joint.units, self.mode.values, len(of_effects)) - of_effects

    @property
    def value(self) -> float:
        """The weighted sum, allowing for the distance to the mode."""
        gradient, weights = self.mode.gradient, self.joint.unit_weights
        remaining = gradient * (self._slopes[2] - self.factor.solve(gradient) / 2)
        return float(weights @ self.by_unit + weights[self.joint.effect_units] @ remaining)

    def _by_curvature(self) -> Array:
        """Minus twice the value's slope by the curvature, over each row's local effects."""
        return self.floored.local_inverse()

    def _direct_slopes(self) -> tuple[Array, Array, Array | float]:
        """With the curvature held: by the rows' predictors, and by the mode.

        The third is what the slopes by the local ``u`` gain from the spread around the mode.
        """
        return self.mode.first, self.mode.gradient, 0.0

    @cached_property
    def local_covariances(self) -> Array:
        """Of each row's targets with its local ``u``, as (targets, local effects, rows)."""
        inverse = self._by_curvature()
        through_floor(self.mode, self.flat, inverse)
        return np.einsum("abr,tbr->tar", inverse, self.at.loaded)

    @cached_property
    def leverages(self) -> Array:
        """As (targets, targets, rows)."""
        return np.einsum("sar,tar->str", self.at.loaded, self.local_covariances)

    @cached_property
    def determinant_slopes(self) -> Array:
        """The value's slopes by the rows' predictors, through the curvature alone."""
        at, mode, targets = self.at, self.mode, self.joint.targets
        by_target = mode.second[targets]
        of_determinant = np.zeros(mode.first.shape)
        for nudge, leverage in zip(np.diag(_NUDGE * at.target_units), self.leverages):
            moved = self.joint.derivatives(at.linear(mode.moves + nudge[:, None]))[2][targets]
            of_determinant += np.einsum("tr,tpr->pr", leverage, moved - by_target) / (
                2 * nudge.sum()
            )
        return of_determinant

    @property
    def row_slopes(self) -> Array:
        """The total slopes by the rows' predictors, as (predictors, rows), unweighted."""
        return self._slopes[0]

    @cached_property
    def _slopes(self) -> tuple[Array, Array, Array]:
        """The total slopes by the rows' predictors and by their local ``u``, and the adjoint."""
        at, mode, targets = self.at, self.mode, self.joint.targets
        by_target, of_determinant = mode.second[targets], self.determinant_slopes
        first, by_mode, of_spread = self._direct_slopes()
        adjoint = self.factor.solve(at.pulls(of_determinant[targets]) + by_mode)
        slopes = first + of_determinant + np.einsum("tr,tpr->pr", at.moves(adjoint), by_target)
        places = self.joint.pattern.places
        by_local = (
            slopes[targets, None] * mode.u[places] + mode.first[targets, None] * adjoint[places]
        )
        by_local -= np.einsum("str,tar->sar", mode.curvature, self.local_covariances) - of_spread
        return slopes, by_local, adjoint

    @cached_property
    def gradient(self) -> Array:
        joint, (slopes, by_local, _) = self.joint, self._slopes
        found = [
            np.atleast_1d(slope @ self._weights)
            if matrix is None
            else matrix[0] @ (slope * self._weights)
            for slope, matrix in zip(slopes, joint.rows.matrices)
        ]
        for own in joint.local:
            for column, target in zip(joint.columns[own], joint.target_of[own]):
                found.append(by_local[target, own] @ (column * self._weights))
        return np.concatenate(found)

    def scores(self) -> Array:
        """Each independent unit's, unweighted, as (units, the point's entries)."""
        joint, (slopes, by_local, _) = self.joint, self._slopes
        found = []
        for slope, matrix in zip(slopes, joint.rows.matrices):
            found += [
                np.bincount(joint.units, slope * x) for x in ([1] if matrix is None else matrix[0])
            ]
        for own in joint.local:
            for column, target in zip(joint.columns[own], joint.target_of[own]):
                found += [np.bincount(joint.units, column * x) for x in by_local[target, own]]
        return np.column_stack(found)

    def _pull_along(self, direction: Array) -> Array:
        """The slope of the gradient by ``u``, along a direction of the point."""
        joint, mode, rows = self.joint, self.mode, self.joint.rows
        changes = np.zeros(mode.first.shape)
        for change, matrix, own in zip(changes, rows.matrices, rows.slices):
            if direction[own].any():
                change[:] = direction[own] if matrix is None else direction[own] @ matrix[0]
        pull = np.zeros(len(mode.u))
        if direction[joint.n_fixed :].any():
            along = AtPoint(joint, direction)
            changes[joint.targets] += along.moves(mode.u)
            pull = along.pulls(mode.first[joint.targets])
        return pull + self.at.pulls(np.einsum("tpr,pr->tr", mode.second[joint.targets], changes))

    def mode_slope(self, direction: Array) -> Array:
        """How the mode moves along a direction of the point."""
        return self.factor.solve(self._pull_along(direction))

    def hessian_along(self, direction: Array) -> Array:
        """The Hessian times a direction, which should be a sizeable change. NaN if it has none."""
        at = AtPoint(self.joint, self.at.point + _STEP * direction)
        try:
            mode = Expansion(at, self.mode.u + _STEP * self.mode_slope(direction))
            # Where huge counts pin the effects down, a straight line misses the mode by too much.
            if mode.factor and np.abs(mode.gradient - self.mode.gradient).max() > _OFF_MODE:
                mode = Expansion(at, mode.u + mode.factor.solve(mode.gradient))
            moved = self.around(mode)
        except NoMode:
            return np.full(len(direction), np.nan)
        return (moved.gradient - self.gradient) / _STEP

    def hessian_without_determinant(self, directions: Array) -> Array:
        """That of the joint density at the mode, along columns that leave the loadings alone."""
        joint, size = self.joint, self.joint.n_fixed
        held, second = np.zeros((1, size, size)), self.mode.second
        pairs = {(i, j): second[i, j][None] for j in range(len(second)) for i in range(j + 1)}
        terms = Jet(self.mode.values[None], None, pairs)
        joint.rows.add_sums(terms, self._weights[None], np.zeros((1, size)), held)
        pulls = [self.factor.whitened(self._pull_along(x)) for x in directions.T]
        whitened = np.reshape(pulls, (-1, len(self.mode.u))) * np.sqrt(
            joint.unit_weights[joint.effect_units]
        )
        return directions[:size].T @ held[0] @ directions[:size] + whitened @ whitened.T
