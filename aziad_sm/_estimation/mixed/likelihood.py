"""The marginal likelihood of a model with random effects, with the interface of ``Likelihood``.

``integral.py`` gives each group's value and derivatives by the entries of the loading. Here the
chain rule turns them into derivatives by the standard deviations and correlations. Values are
(groups,), scores (groups, parameters), and the Hessian is summed over the groups.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._checks import NotValid
from ..._numerics.jets import Jet
from ..._numerics.types import Array, Ints
from ..model.likelihood import Likelihood
from .integral import TOLERANCE, Integral, Integrand
from .modes import Modes, find_modes
from .panel import Panel

_ENOUGH_FOR_HESSIAN = 12
_PINNED_DOWN = 1e6  # a curvature at the mode


def with_fixed_rule(
    panel: Panel, point: Array, order: int, near: Modes | None = None, rough: bool = False
) -> tuple[Integral, Modes]:
    """By the rule that the user asked for.

    A small rule's Hessian is a difference of its scores, or if ``rough`` that of another rule.
    """
    counts, modes = (
        np.full(len(panel), panel.nodes) * (panel.weights > 0),
        find_modes(panel, point, near, True),
    )
    differenced = order > 1 and counts.max() < _ENOUGH_FOR_HESSIAN
    found = Integrand(panel, point, modes, True).integrate(counts, 1 if differenced else order)
    if not differenced:
        return found, modes
    # Where the data pin the effects down this sharply every rule is exact, and differences round.
    analytic = rough | (modes.curvature.max(axis=(1, 2)) > _PINNED_DOWN)
    if not analytic.all():
        for i, step in enumerate(np.diag(2e-4 * panel.point_units(point))):
            above, below = (
                with_fixed_rule(panel, point + x, 1, modes)[0].scores for x in (step, -step)
            )
            found.hessian[i] = (
                (panel.weights * ~analytic) @ (above - below) / (4 * step[i] + 1e-300)
            )
        found.hessian[:] += found.hessian.T
    if analytic.any():
        enough = np.maximum(counts, 5) * (analytic & (counts > 0))
        found.hessian[:] += Integrand(panel, point, modes).integrate(enough, 2).hessian
    return found, modes


class _At:
    """The integral at one parameter vector. Derivatives are found when they are first asked for."""

    def __init__(self, panel: Panel, params: Array) -> None:
        self.panel, self.params, self.point = panel, params, panel.point(params)

    @cached_property
    def _integrand(self) -> Integrand:
        return Integrand(self.panel, self.point, find_modes(self.panel, self.point))

    @cached_property
    def rules(self) -> tuple[Ints, Array, float]:
        """As ``Integrand.refined``."""
        if (nodes := self.panel.nodes) is None:
            return self._integrand.refined()
        return np.full(1, nodes), with_fixed_rule(self.panel, self.point, 0)[0].values, 0.0

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """Each group's score, and the Hessian."""
        panel = self.panel
        if panel.nodes is None:
            found = self._integrand.integrate(self.rules[0], 2)
        else:
            found = with_fixed_rule(panel, self.point, 2)[0]
        gradient = panel.weights @ found.scores
        scores, hessian = panel.by_scales(self.params, found.scores, gradient, found.hessian)
        assert hessian is not None
        return scores, hessian


@dataclass(frozen=True)
class MarginalLikelihood(Likelihood, ABC):
    """Of one sample, with its effects integrated out. Its rows have no terms of their own."""

    @abstractmethod
    def derivatives(self, params: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian at one vector of parameters, where the value is finite."""

    def evaluate(self, params: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = (
            np.empty(len(params)),
            params * np.nan,
            np.full((*params.shape, params.shape[1]), np.nan),
        )
        for i, x in enumerate(params):
            value[i] = self.value(x[None])[0]
            if np.isfinite(value[i]):
                gradient[i], hessian[i] = self.derivatives(x)
        return value, gradient, hessian

    def terms(self, params: Array, derivatives: bool) -> Jet:
        raise NotValid("With random effects a single row has no likelihood or score of its own.")

    def information(self, params: Array) -> Array:
        raise NotValid(
            "With random effects there is no expected information: it would be a sum over every "
            "outcome of a whole group. Use the observed one."
        )


@dataclass(frozen=True)
class GroupedLikelihood(MarginalLikelihood):
    """By quadrature over the effects of one grouping."""

    slack = 3 * TOLERANCE

    @cached_property
    def panel(self) -> Panel:
        return Panel(self)

    @cached_property
    def _visited(self) -> dict[bytes, _At]:
        return {}

    def at_params(self, params: Array) -> _At:
        if (found := self._visited.get(key := params.tobytes())) is None:
            self._visited.clear()
            found = self._visited[key] = _At(self.panel, params.copy())
        return found

    def by_group(self, params: Array) -> Array:
        """Each group's unweighted log-likelihood."""
        if not np.isfinite(self.panel.point(params)).all():
            return np.full(len(self.panel), np.nan)
        return self.at_params(params).rules[1]

    def by_row(self, params: Array) -> Array:
        """Each group's, shared out equally among its rows."""
        return (self.by_group(params) / np.maximum(self.panel.counts, 1))[self.panel.codes]

    def value(self, params: Array) -> Array:
        return np.array([self.panel.weights @ self.by_group(x) for x in params])

    def derivatives(self, params: Array) -> tuple[Array, Array]:
        scores, hessian = self.at_params(params).derivatives
        return self.panel.weights @ scores, hessian

    def scores(self, params: Array) -> Array:
        """Each group's, shared out among its rows: only sums over whole groups mean anything."""
        panel = self.panel
        return (self.at_params(params).derivatives[0] / np.maximum(panel.counts, 1)[:, None])[
            panel.codes
        ]
