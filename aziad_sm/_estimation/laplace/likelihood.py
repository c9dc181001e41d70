"""The likelihood under Laplace's approximation, behind the interface of one without effects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._numerics.types import Array
from ..mixed.likelihood import MarginalLikelihood
from .approximation import Approximation
from .joint import Joint, NoMode


@dataclass(frozen=True)
class LaplaceLikelihood(MarginalLikelihood):
    """The mode is always sought from zero, so that the value depends on the parameters alone."""

    slack = 1e-7

    @cached_property
    def joint(self) -> Joint:
        return Joint(self)

    @cached_property
    def _visited(self) -> dict[bytes, Approximation | None]:
        return {}

    def _approximation(self, point: Array) -> Approximation:
        return Approximation.of(self.joint, point)

    def at_params(self, params: Array) -> Approximation | None:
        """None if the parameters are impossible, or the effects have no mode there."""
        if (key := params.tobytes()) not in self._visited:
            self._visited.clear()
            try:
                self._visited[key] = self._approximation(self.joint.point(params))
            except NoMode:
                self._visited[key] = None
        return self._visited[key]

    def by_row(self, params: Array) -> Array:
        """Each independent unit's, shared out equally among its rows."""
        joint, found = self.joint, self.at_params(params)
        by_unit = np.nan if found is None else found.by_unit
        return (by_unit / np.maximum(joint.unit_sizes, 1))[joint.units]

    def value(self, params: Array) -> Array:
        return np.array([self.by_row(x) @ self.joint.row_weights for x in params])

    def derivatives(self, params: Array) -> tuple[Array, Array]:
        joint, found = self.joint, self.at_params(params)
        assert found is not None
        units = joint.point_units(found.at.point)
        # Scales move only the lower triangle of each block of a loading.
        moving = [
            np.tri(x.size, dtype=bool) & np.equal.outer(x.blocks, x.blocks) for x in joint.terms
        ]
        used = np.flatnonzero(
            np.concatenate([np.ones(joint.n_fixed), *map(np.ravel, moving)]) * units
        )
        hessian = np.zeros((len(units), len(units)))
        for i in used:
            hessian[i, used] = (
                found.hessian_along(units * (np.arange(len(units)) == i))[used] / units[i]
            )
        gradient, by_params = joint.by_scales(
            params, found.gradient[None], found.gradient, (hessian + hessian.T) / 2
        )
        assert by_params is not None
        return gradient[0], by_params

    def by_coefficients(self, params: Array) -> tuple[float, Array, Array]:
        """The Hessian leaves out the determinant's share, which would cost a score a column."""
        found, size = self.at_params(params), self.n_coefficients
        if found is None:
            return np.nan, np.zeros(size), np.zeros((size, size))
        hessian = found.hessian_without_determinant(np.eye(len(found.at.point))[:, :size])
        return found.value, found.gradient[:size], hessian

    def scores(self, params: Array) -> Array:
        """Each unit's, shared out among its rows: only sums over whole units mean anything."""
        joint, found = self.joint, self.at_params(params)
        if found is None:
            return np.full((len(joint.units), len(params)), np.nan)
        by_unit = joint.by_scales(params, found.scores(), found.gradient, None)[0]
        return (by_unit / np.maximum(joint.unit_sizes, 1)[:, None])[joint.units]
