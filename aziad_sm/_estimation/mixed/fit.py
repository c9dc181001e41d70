"""The search of ``search.py`` under quadrature.

The starts are compared under a coarse rule, and the best is finished under a rule that is refined
for each group.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._numerics.newton import Optimum, Stopping, best_starts, maximize
from ..._numerics.types import Array, Ints
from ..model.likelihood import Likelihood, with_ridge
from .integral import LADDER, Integrand
from .likelihood import GroupedLikelihood, with_fixed_rule
from .modes import Modes, find_modes
from .panel import Panel
from .search import GroupedFitter, Search

_SMALL = 60_000  # up to so many rows times coarse nodes, more starts are tried
_COARSE_STEPS = 40


class QuadratureFitter(GroupedFitter):
    def search(self, likelihood: Likelihood, typical: Array) -> Search:
        return _QuadratureSearch(Panel(likelihood), typical)


class _QuadratureSearch(Search):
    """``near`` has the latest modes of each start, and ``counts`` each group's refined rule."""

    def __init__(self, panel: Panel, typical: Array) -> None:
        super().__init__(panel, typical)
        self.panel = panel
        self.near: dict[int, Modes] = {}
        self.counts: Ints | None = None

    @property
    def is_small(self) -> bool:
        return len(self.panel.codes) * 5**self.panel.term.size <= _SMALL

    def _integrand(self, x: Array, start: int = 0) -> Integrand:
        point = self.point(x)
        self.near[start] = find_modes(self.panel, point, self.near.get(start))
        return Integrand(self.panel, point, self.near[start])

    def _evaluate(self, x: Array, order: int, start: int = 0) -> tuple[float, Array, Array]:
        """By the user's rule, or with the refined ``counts``, or else with the coarse rule."""
        panel, point = self.panel, self.point(x)
        if panel.nodes is not None:
            found, self.near[start] = with_fixed_rule(
                panel, point, order, self.near.get(start), rough=True
            )
        else:
            integrand = self._integrand(x, start)
            coarse = integrand.least(LADDER[int(panel.term.size == 1)])
            counts = coarse if self.counts is None else self.counts
            found = integrand.integrate(counts * (panel.weights > 0), order)
        value = float(panel.weights @ found.values)
        if not order:
            return value - self.penalty(x), x, x
        derivatives = self.chained(point, panel.weights @ found.scores, found.hessian)
        return with_ridge(self.ridge, x, value, *derivatives)

    def value_near_best(self, x: Array) -> float:
        self.near[1] = self.near[0]
        return self._evaluate(x, 0, 1)[0]

    def _best_from(self, starts: Array, stopping: Stopping) -> Optimum:
        def objective(x: Array, numbers: Ints) -> tuple[Array, Array, Array]:
            found = [self._evaluate(at, 2, i) for at, i in zip(x, numbers)]
            value, gradient, hessian = map(np.array, zip(*found))
            return value, gradient, hessian

        ends = maximize(objective, starts, self.lower, self.upper, stopping)
        best = int(best_starts(ends.merit)[0])
        self.near = {0: self.near[best]}
        return ends.take(np.array([best]))

    def maximize(self, starts: Array, maxiter: int, thorough: bool) -> Optimum:
        stopping = Stopping(maxiter, slack=1e-7, sample=np.zeros(len(starts), np.intp))
        if self.panel.nodes is not None:
            return self._best_from(starts, stopping)
        rough = 0.01 + 1e-3 * self.panel.weights.sum()
        coarse = replace(stopping, maxiter=min(maxiter, _COARSE_STEPS), tolerance=0.02, slack=rough)
        best = self._best_from(starts, coarse)
        fine = replace(stopping.take(slice(1)), tolerance=1e-5, slack=GroupedLikelihood.slack)
        for _ in range(3):
            before, self.counts = best.x.copy(), self._integrand(best.x[0]).refined()[0]
            best.put(slice(None), self._best_from(best.x, fine))
            if np.abs(best.x - before)[:, len(self.units) :].max() < 0.05:
                break
        return best
