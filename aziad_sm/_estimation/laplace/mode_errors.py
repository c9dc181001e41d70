"""How the modes of the random effects move with the parameters, and their joint covariance.

The data tell only the sum of a row's effects well, so those of different groupings are correlated,
and mostly negatively. Their covariance is the inverse of the floored curvature. The factor gives it
for the effects that share a row. So new rows are appended, with no curvature of their own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._numerics.types import Array, Ints
from .approximation import Approximation
from .factor import Factor
from .flat_modes import floored_curvature
from .pattern import Pattern


def mode_slopes(found: Approximation, params: Array, directions: Array) -> list[Array]:
    """Each term's along the columns of ``directions``, as (groups, effects, directions)."""
    joint, point, u = found.joint, found.at.point, found.mode.u
    of_point = linalg.block_diag(
        np.eye(joint.n_fixed),
        *(term.loading_derivatives(params[own])[0] for term, own in joint.scale_slices),
    )
    slopes = [np.empty((*x.shape, directions.shape[1])) for x in joint.effects(point, u)]
    for i, direction in enumerate((of_point @ directions).T):
        # The effects are the loading times u, and both move.
        moves = zip(joint.effects(direction, u), joint.effects(point, found.mode_slope(direction)))
        for own, (by_loading, by_u) in zip(slopes, moves):
            own[..., i] = by_loading + by_u
    return slopes


@dataclass(frozen=True)
class JointCovariance:
    """A ``ConditionalCovariance`` for any groupings."""

    found: Approximation

    def of_rows(self, groups: Ints) -> Array:
        found, joint = self.found, self.found.joint
        if np.array_equal(groups, joint.groupings):
            inverse = found.floored.local_inverse()
        else:
            inverse = self._with_rows(groups).local_inverse()[..., len(joint.units) :]
        loading = linalg.block_diag(*joint.loadings(found.at.point))
        return loading @ np.tensordot(loading, inverse, 1)

    def loadings(self, weights: Sequence[Array]) -> Array:
        loadings = self.found.joint.loadings(self.found.at.point)
        by_u = [(own @ loading).T.ravel() for own, loading in zip(weights, loadings)]
        return self.found.floored.whitened(np.concatenate(by_u))

    def _with_rows(self, groups: Ints) -> Factor:
        """The factor of the same matrix, with these rows after the fitted ones in its pattern."""
        found, joint = self.found, self.found.joint
        every = np.hstack([joint.groupings, self._with_stand_ins(groups)])
        pattern = Pattern([term.size for term in joint.terms], list(every))
        padding = (0, 0), (0, 0), (0, groups.shape[1])
        sides = floored_curvature(found.mode, found.flat)
        return Factor(pattern, *(np.pad(x, padding) for x in sides))

    def _with_stand_ins(self, groups: Ints) -> Ints:
        """Unseen groups are replaced by those of a fitted row, so that nested groupings stay so."""
        fitted, pattern = np.array(self.found.joint.groupings), self.found.joint.pattern
        example = np.zeros(groups.shape[1], np.intp)
        for stage in reversed(pattern.stages):
            term, row = pattern.slices.index(stage.effects), np.zeros(stage.n_groups, np.intp)
            row[fitted[term]] = np.arange(fitted.shape[1])
            example = np.where(groups[term] >= 0, row[groups[term]], example)
        return np.where(groups >= 0, groups, fitted[:, example])
