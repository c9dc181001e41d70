"""The marginal likelihood of a model with random effects, with the interface of ``Likelihood``.

``integral.py`` gives each group's value and derivatives by the entries of the loading. Here the
chain rule turns them into derivatives by the standard deviations and correlations. Values are
(groups,), scores (groups, parameters), and the Hessian is summed over the groups.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._checks import NotValid
from ..._numerics.jets import Jet
from ..._numerics.types import Array, Ints
from ..model.likelihood import Likelihood
from ..transforms.unconstrained import Unconstrained
from .integral import TOLERANCE, Integral, Integrand
from .modes import Modes, find_modes
from .panel import Panel

_ENOUGH_FOR_HESSIAN = 12
_PINNED_DOWN = 1e6  # a curvature at the mode


def point_units(panel: Panel, point: Array) -> Array:
    """A sizeable change in each entry of a point."""
    rows, size = panel.rows, panel.term.size
    fixed = point[: -size * size]
    units, unit = Unconstrained(rows.ranges).slope(fixed), rows.predictor_unit(fixed)
    for matrix, own in zip(rows.matrices, rows.slices):
        units[own] /= 1 if matrix is None else np.sqrt((matrix[0] ** 2).mean(axis=1))
    units[rows.main.params] *= unit
    of_effects = np.where(np.arange(size) < panel.term.in_main, unit, 1) / np.sqrt(
        (panel.columns**2).mean(axis=1)
    )
    return np.append(units, np.repeat(of_effects, size))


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
        for i, step in enumerate(np.diag(2e-4 * point_units(panel, point))):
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
        panel, size = self.panel, len(self.panel.term.ranges)
        if panel.nodes is None:
            found = self._integrand.integrate(self.rules[0], 2)
        else:
            found = with_fixed_rule(panel, self.point, 2)[0]
        slopes, curvatures = panel.term.loading_derivatives(self.params[-size:])

        def by_scales(x: Array) -> Array:
            """The last axis, from the entries of the loading to the scales."""
            return np.hstack([x[:, : -len(slopes)], x[:, -len(slopes) :] @ slopes])

        hessian = by_scales(by_scales(found.hessian).T)
        hessian[-size:, -size:] += np.tensordot(
            panel.weights @ found.scores[:, -len(slopes) :], curvatures, 1
        )
        return by_scales(found.scores), hessian


@dataclass(frozen=True)
class GroupedLikelihood(Likelihood):
    """Of one sample. Its rows have no terms of their own."""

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

    def evaluate(self, params: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = (
            np.empty(len(params)),
            params * np.nan,
            np.full((*params.shape, params.shape[1]), np.nan),
        )
        for i, x in enumerate(params):
            value[i] = self.value(x[None])[0]
            if np.isfinite(value[i]):
                scores, hessian[i] = self.at_params(x).derivatives
                gradient[i] = self.panel.weights @ scores
        return value, gradient, hessian

    def scores(self, params: Array) -> Array:
        """Each group's, shared out among its rows: only sums over whole groups mean anything."""
        panel = self.panel
        return (self.at_params(params).derivatives[0] / np.maximum(panel.counts, 1)[:, None])[
            panel.codes
        ]

    def terms(self, params: Array, derivatives: bool) -> Jet:
        raise NotValid("With random effects a single row has no likelihood or score of its own.")

    def information(self, params: Array) -> Array:
        raise NotValid(
            "With random effects there is no expected information: it would be a sum over every "
            "outcome of a whole group. Use the observed one."
        )
