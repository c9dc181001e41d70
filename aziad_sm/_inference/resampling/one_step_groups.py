"""The one-step bootstrap of ``one_step.py`` for a model with random effects.

The independent units are the groups. Each has one score, that of its marginal likelihood by
adaptive quadrature, so scores are (resamples, groups, free directions).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._distributions.mixture import Mixture
from ..._estimation.covariance.information import free_directions
from ..._estimation.integrators import integrator_of
from ..._estimation.mixed.integral import Integrand
from ..._estimation.mixed.modes import find_modes, modal_effects
from ..._estimation.mixed.panel import Panel
from ..._estimation.model.design import Design, repeated_rows
from ..._estimation.model.family import Family
from ..._estimation.model.likelihood import Likelihood
from ..._estimation.model.outcome import Outcome
from ..._fitting.record import Fit
from ..._numerics.types import Array, Ints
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
    given_modes: Mixture


class GroupStep(OneStep):
    """``OneStep`` with a score for each group. The methods mean what they do there."""

    def __init__(self, fit: Fit) -> None:
        likelihood = fit.problem.standard
        (term,) = fit.family.terms
        self.copies = repeated_rows(fit.spec.weights)
        self.free = free_directions(fit.estimates.bread)
        self.family = replace(fit.family, nodes=None)
        self._params = fit.problem.point(fit.params)
        self._design = likelihood.design.at_rows(self.copies[None])
        assert fit.spec.groups is not None
        self._codes = np.unique(fit.spec.groups[self.copies], return_inverse=True)[1]
        self.n_units = int(self._codes.max()) + 1
        self.mixture = fit.mixture().at_rows(self.copies)
        size = len(term.ranges)
        slopes = np.nan_to_num(term.loading_derivatives(self._params[-size:])[0])
        # The integral's scores are by the loadings of the random effects: apply the chain rule.
        self._to_free = np.vstack([self.free[:-size], slopes @ self.free[-size:]])
        self._observed_score = self._scored(likelihood.y[:, self.copies]).scores.sum(axis=1)

    @property
    def largest_chunk(self) -> int:
        return max(_CELLS // len(self), 1)

    def _scored(self, y: Array) -> GroupCells:
        """Score all samples at once, as one data set in which each has groups of its own."""
        groups = np.add.outer(self.n_units * np.arange(len(y)), self._codes).astype(float)
        design = self._design.map(lambda x: np.tile(x, len(y)))
        design = replace(design, terms=(design.terms[0]._replace(groups=groups.reshape(1, -1)),))
        panel = Panel(Likelihood(self.family, design, Outcome(y.reshape(1, -1))))
        point = panel.point(self._params)
        modes = find_modes(panel, point)
        integrand = Integrand(panel, point, modes)
        scores = integrand.integrate(integrand.least(_NODES[panel.term.size]), 1).scores
        mixture = panel.given(modal_effects(panel, self._params, modes)).mixture(self._params[None])
        along = np.nan_to_num(scores @ self._to_free).reshape(len(y), self.n_units, -1)
        return GroupCells(**vars(Cells.of(y, False)), scores=along, given_modes=mixture)

    def simulate(self, rng: np.random.Generator, size: int) -> tuple[Array, Cells]:
        y = self.mixture.sample(rng, (size, len(self)))
        return y, self._scored(y)

    def tails(self, cells: Cells) -> None:
        return None

    def mixture_at(self, cells: Cells) -> Mixture:
        assert isinstance(cells, GroupCells)
        return cells.given_modes

    def scores(self, cells: Cells) -> Array:
        assert isinstance(cells, GroupCells)
        return cells.scores

    def totals(self, cells: Cells, scores: Array) -> Array:
        return scores.sum(axis=1) - self._observed_score

    def products(self, cells: Cells, scores: Array, terms: Array, columns: Array) -> Array:
        return columns @ np.einsum("sr,srp->rp", terms[cells.index], scores[:, self._codes])

    def binned_scores(self, cells: Cells, scores: Array, bins: Ints, size: int) -> Array:
        by_cell = scores[:, self._codes].reshape(len(bins), -1)
        return np.column_stack([np.bincount(bins, x, size) for x in by_cell.T])

    def information(self, cells: Cells, scores: Array) -> Array:
        return np.tensordot(scores, scores, ((0, 1), (0, 1)))
