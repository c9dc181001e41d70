"""The search of ``laplace/fit.py`` under nested quadrature, from the maximum that it finds."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._numerics.newton import Optimum
from ..._numerics.types import Array
from ..laplace.approximation import Approximation
from ..laplace.fit import LaplaceSearch
from ..laplace.joint import Joint
from ..mixed.search import GroupedFitter, Search
from ..model.likelihood import Likelihood
from .rule import NestedRule, slack_of

_RAN_OFF = 4.0  # a move of a coordinate from its start, which suggests a limit
_SMALL_SD = 0.05  # of a standardised effect


class NestedFitter(GroupedFitter):
    def search(self, likelihood: Likelihood, typical: Array) -> Search:
        return _NestedSearch(Joint(likelihood), typical)


class _NestedSearch(LaplaceSearch):
    def __init__(self, joint: Joint, typical: Array) -> None:
        super().__init__(joint, typical)
        self.slack = slack_of(joint.family)
        self._rule = NestedRule(joint, joint.family.nodes or 1)
        self._laplace = LaplaceSearch(joint, typical)

    def _approximation(self, point: Array, last: Any) -> Approximation:
        return self._rule.refine(super()._approximation(point, last))

    def maximize(self, starts: Array, maxiter: int, thorough: bool) -> Optimum:
        """Laplace's bias can end on a limit, where no slope leads back. Then start afresh too."""
        rough, k = self._laplace.maximize(starts, maxiter, thorough), len(self.units)
        loading = np.zeros(self.free.shape)
        loading[self.free] = rough.x[0, k:]
        inside = (
            rough.converged[0]
            and np.abs(rough.x - starts)[:, :k].max() < _RAN_OFF
            and np.abs(np.diag(loading)).min() > _SMALL_SD
        )
        return super().maximize(rough.x if inside else np.vstack([rough.x, starts]), maxiter, False)
