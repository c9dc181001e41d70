"""The likelihood under nested quadrature. All but the integral itself is Laplace's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ..._numerics.types import Array
from ..laplace.approximation import Approximation
from ..laplace.likelihood import LaplaceLikelihood
from .rule import NestedRule, slack_of


@dataclass(frozen=True)
class NestedLikelihood(LaplaceLikelihood):
    @property
    def slack(self) -> float:  # type: ignore[override]
        return slack_of(self.family)

    @cached_property
    def _rule(self) -> NestedRule:
        return NestedRule(self.joint, self.family.nodes or 1)

    def _approximation(self, point: Array) -> Approximation:
        return self._rule.refine(super()._approximation(point))
