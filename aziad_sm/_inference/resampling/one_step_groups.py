"""The one-step bootstrap of ``one_step.py`` for a model with random effects.

The independent units are the groups. Each has one score, that of its marginal likelihood by
adaptive quadrature, so scores are (resamples, groups, free directions).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._distributions.mixture import Mixture
from ..._estimation.integrators import integrator_of
from ..._estimation.mixed.integral import Integrand
from ..._estimation.mixed.modes import find_modes, modal_effects
from ..._estimation.mixed.panel import Panel
from ..._estimation.model.design import Design
from ..._estimation.model.family import Family
from ..._estimation.model.likelihood import Likelihood
from ..._estimation.model.outcome import Outcome
from ..._fitting.record import Fit
from ..._numerics.types import Array, Ints, Selection
from .one_step import Cells, OneStep

_CELLS = 100_000
# Quadrature nodes per dimension, by the number of random effects in a group. Few will do: the
# observed data's score under the same rule is subtracted, which removes most of the error.
_NODES = {1: 7, 2: 5, 3: 4}


def stepper(fit: Fit) -> OneStep:
    """The one-step bootstrap that suits this fit."""
    # Estimates at a limit overflow harmlessly, in terms that the free directions leave out.
    with np.errstate(all="ignore"):
        return (GroupStep if fit.family.terms else OneStep)(fit)


def at_modes(family: Family, design: Design, y: Array, params: Array) -> Mixture:
    """Each row's distribution, with the random effects at their conditional modes.

    ``y`` is (samples, rows) and ``params`` is (samples, parameters). Each sample has its own modes.
    """
    found = []
    for sample, x in zip(y, params):
        likelihood = Likelihood(family, design, Outcome(sample[None]))
        mixture = integrator_of(family).given_modes(likelihood, x).mixture(x[None])
        found.append([np.broadcast_to(part, (1, len(sample)))[0] for part in mixture.arrays])
    zero, nonzero, *own = np.transpose(found, (1, 0, 2))
    return Mixture(family.baseline, zero, nonzero, tuple(own))


@dataclass(frozen=True)
class GroupCells(Cells):
    """Every draw is a cell. ``scores`` are by sample, group and free direction."""

    scores: Array
    log_likelihoods: Array  # by sample and group
    given_modes: Callable[[], Mixture]


class GroupStep(OneStep):
    """``OneStep`` with a score for each group. The methods mean what they do there."""

    affordable_draws = 150_000
    residuals_have_mean_zero = False  # they are taken at each sample's own modes

    def _units_of(self, fit: Fit) -> Ints:
        assert fit.spec.groups is not None
        return np.unique(fit.spec.groups[self.copies], return_inverse=True)[1]

    def _score_by(self, fit: Fit, point: Array, free: Array) -> None:
        likelihood = fit.problem.standard
        (term,) = fit.family.terms
        self.family = replace(fit.family, nodes=None)
        self.free = free
        self._params = point
        self._design = likelihood.design
        self._observed = likelihood.y[:, self.copies]
        size = len(term.ranges)
        slopes = np.nan_to_num(term.loading_derivatives(point[-size:])[0])
        # The integral's scores are by the loadings of the random effects: apply the chain rule.
        self._to_free = np.vstack([free[:-size], slopes @ free[-size:]])

    @property
    def _cost(self) -> int:
        return len(self)

    @property
    def largest_chunk(self) -> int:
        return max(_CELLS // len(self), 1)

    def blocks(self, apart: bool) -> list[Selection]:
        if not apart:
            return [slice(None)]
        return [np.flatnonzero(self.units % self.n_blocks == i) for i in range(self.n_blocks)]

    def _by_block(self, by_group: Array, apart: bool) -> Array:
        return np.stack([by_group[:, some].sum(axis=1) for some in super().blocks(apart)], 1)

    def pooled(self, design: Design, y: Array) -> tuple[Design, Outcome]:
        """Each sample has groups of its own."""
        groups = np.add.outer(self.n_units * np.arange(len(y)), self.units).astype(float)
        design = design.at_rows(np.tile(self.copies, (1, len(y))))
        term = design.terms[0]._replace(groups=groups.reshape(1, -1))
        return replace(design, terms=(term,)), Outcome(y.reshape(1, -1))

    def cells(self, y: Array) -> GroupCells:
        panel = Panel(Likelihood(self.family, *self.pooled(self._design, y)))
        params = self._params
        point = panel.point(params)
        modes = find_modes(panel, point)
        integrand = Integrand(panel, point, modes)
        found = integrand.integrate(integrand.least(_NODES[panel.term.size]), 1)
        return GroupCells(
            **vars(Cells.of(y, False)),
            scores=np.nan_to_num(found.scores @ self._to_free).reshape(len(y), self.n_units, -1),
            log_likelihoods=found.values.reshape(len(y), -1),
            given_modes=lambda: panel.given([modal_effects(panel, params, modes)]).mixture(
                params[None]
            ),
        )

    def observed_score(self) -> Array:
        return self.cells(self._observed).scores[0].sum(axis=0)

    def tails(self, cells: Cells) -> None:
        return None

    def mixture_at(self, cells: Cells) -> Mixture:
        assert isinstance(cells, GroupCells)
        return cells.given_modes()

    def scores(self, cells: Cells) -> Array:
        assert isinstance(cells, GroupCells)
        return cells.scores

    def log_likelihoods(self, cells: Cells, apart: bool) -> Array:
        assert isinstance(cells, GroupCells)
        return self._by_block(cells.log_likelihoods[:, :, None], apart)

    def totals(self, cells: Cells, scores: Array, apart: bool = False) -> Array:
        return self._by_block(scores, apart)

    def products(self, cells: Cells, scores: Array, terms: Array, columns: Array) -> Array:
        return columns @ np.einsum("sr,srp->rp", terms[cells.index], scores[:, self.units])

    def binned_scores(self, cells: Cells, scores: Array, bins: Ints, size: int) -> Array:
        by_cell = scores[:, self.units].reshape(len(bins), -1)
        return np.column_stack([np.bincount(bins, x, size) for x in by_cell.T])

    def information(self, cells: Cells, scores: Array) -> Array:
        return np.tensordot(scores, scores, ((0, 1), (0, 1)))
