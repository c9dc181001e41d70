"""The one-step bootstrap of ``one_step.py`` for a model with random effects.

The independent units are the outermost groups. Each has one score, that of its marginal likelihood,
so scores are (resamples, units, free directions). Crossed groupings make a whole sample one unit.

A quick rule will do for the integrals, even Laplace's with its bias. The step is a regression on
the scores, which are centred for it, and is read off at the data's own score by the same rule.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._distributions.mixture import Mixture
from ..._estimation.integrators import integrator_of
from ..._estimation.laplace.simulated import largest_stack
from ..._estimation.mixed.grouped_rows import GroupedRows
from ..._estimation.mixed.replicates import Replicates, Scored, spelled_out
from ..._estimation.model.design import Design
from ..._estimation.model.family import Family
from ..._estimation.model.likelihood import Likelihood
from ..._estimation.model.outcome import Outcome
from ..._fitting.record import Fit
from ..._numerics.types import Array, Ints, Selection
from .one_step import Cells, OneStep

_CELLS = 100_000
_LEAST_CHUNK = 4  # scores are centred within a chunk
_LONGEST_PILOT, _PILOT_PER_PARAMETER = 60, 5  # with few units, in samples
_DENSE_IN_POOL = 400
_REDRAWS = 5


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
    return mixture.with_arrays(np.transpose(found, (1, 0, 2)))


@dataclass(frozen=True)
class GroupCells(Cells):
    """Every draw is a cell. ``scored`` has its scores by free direction."""

    scored: Scored

    @property
    def failed(self) -> Ints:
        """The samples whose integral was not found."""
        return np.flatnonzero(np.isnan(self.scored.scores).any(axis=(1, 2)))


class GroupStep(OneStep):
    """``OneStep`` with a score for each independent unit. The methods mean what they do there."""

    affordable_draws = 150_000
    residuals_have_mean_zero = False  # they are taken at each sample's own modes

    def _units_of(self, fit: Fit) -> Ints:
        assert fit.spec.groups is not None
        return np.unique(fit.spec.groups[self.copies], return_inverse=True)[1]

    def _score_by(self, fit: Fit, point: Array, free: Array) -> None:
        likelihood = fit.problem.standard
        self.family, self.free, self._params = fit.family, free, point
        design = spelled_out(likelihood.design, self.copies)
        self._observed = Replicates(self.family, design, self.units, likelihood.y[:, self.copies])

    @property
    def scores_have_mean_zero(self) -> bool:
        return len(self.family.terms) == 1 and self.family.nodes is None

    @property
    def _cost(self) -> int:
        return len(self)

    @property
    def largest_chunk(self) -> int:
        return max(_CELLS // len(self), _LEAST_CHUNK)

    @property
    def n_pilot(self) -> int:
        return min(super().n_pilot, max(_LONGEST_PILOT, _PILOT_PER_PARAMETER * len(self.free)))

    def spread_lost(self, n_samples: int) -> float:
        spare = n_samples * self.n_units - self.n_units
        return float(np.sqrt(spare / max(spare - self.free.shape[1], 1)))

    def blocks(self, apart: bool) -> list[Selection]:
        if not apart:
            return [slice(None)]
        return [np.flatnonzero(self.units % self.n_blocks == i) for i in range(self.n_blocks)]

    def _by_block(self, by_group: Array, apart: bool) -> Array:
        return np.stack([by_group[:, some].sum(axis=1) for some in super().blocks(apart)], 1)

    def largest_pool(self, rows: int) -> int:
        return largest_stack(self._observed, rows, _DENSE_IN_POOL)

    def pooled(self, design: Design, y: Array) -> tuple[Design, Outcome]:
        """Each sample has groups of its own."""
        found = replace(self._observed, design=spelled_out(design, self.copies), y=y).stacked()
        return found.design, found.outcome

    def cells(self, y: Array) -> GroupCells:
        found = integrator_of(self.family).scored(replace(self._observed, y=y), self._params)
        scored = found._replace(scores=found.scores @ self.free)
        return GroupCells(**vars(Cells.of(y, False)), scored=scored)

    def simulate(self, rng: np.random.Generator, size: int) -> tuple[Array, Cells]:
        """A sample without an integral would have no fit either, and another takes its place."""
        y = self.draw(rng, size)
        cells = self.cells(y)
        for _ in range(_REDRAWS):
            if not (failed := cells.failed).size:
                break
            y[failed] = self.draw(rng, len(failed))
            old, new = cells.scored, self.cells(y[failed]).scored
            for whole, some in zip([*old[:2], *old.modes], [*new[:2], *new.modes]):
                whole[failed] = some
        if cells.failed.size:
            raise ValueError(
                "The random effects of many simulated samples have no conditional mode, so one "
                "step cannot be taken. Use refit='full'."
            )
        return y, replace(cells, values=y.ravel())

    def observed_score(self) -> Array:
        return np.nan_to_num(self.cells(self._observed.y).scored.scores[0].sum(axis=0))

    def tails(self, cells: Cells) -> None:
        return None

    def mixture_at(self, cells: Cells) -> Mixture:
        assert isinstance(cells, GroupCells)
        rows = GroupedRows(replace(self._observed, y=cells.values[cells.index]).stacked())
        given = rows.given([x.reshape(-1, x.shape[2]) for x in cells.scored.modes])
        return given.mixture(self._params[None])

    def scores(self, cells: Cells) -> Array:
        assert isinstance(cells, GroupCells)
        return np.nan_to_num(cells.scored.scores)

    def log_likelihoods(self, cells: Cells, apart: bool) -> Array:
        assert isinstance(cells, GroupCells)
        return self._by_block(cells.scored.values[:, :, None], apart)

    def totals(self, cells: Cells, scores: Array, apart: bool = False) -> Array:
        return self._by_block(scores, apart)

    def products(self, cells: Cells, scores: Array, terms: Array, columns: Array) -> Array:
        by_row = self._centred(scores, 1)[:, self.units]
        return columns @ np.einsum("sr,srp->rp", terms[cells.index], by_row)

    def binned_scores(self, cells: Cells, scores: Array, bins: Ints, size: int) -> Array:
        by_cell = self._centred(scores, 1)[:, self.units].reshape(len(bins), -1)
        return np.column_stack([np.bincount(bins, x, size) for x in by_cell.T])

    def information(self, cells: Cells, scores: Array) -> Array:
        centred = self._centred(scores, 0.5)
        return np.tensordot(centred, centred, ((0, 1), (0, 1)))

    def _centred(self, scores: Array, power: float) -> Array:
        """Less each unit's mean, times a ``power`` of the factor that makes products unbiased."""
        if self.scores_have_mean_zero or (size := len(scores)) == 1:
            return scores
        return (scores - scores.mean(axis=0)) * (size / (size - 1)) ** power
