"""The one-step bootstrap: simulated samples are scored at the estimates instead of refitted.

To first order, a refit changes a statistic T into T - Cov(T, S) Var(S)^-1 S, where S is the
sample's score at the parameters that it was drawn from (Durbin 1973). The covariance and the
information Var(S) are estimated from the simulated rows, so a family needs only a sampler and a
score.

Simulated outcomes are (resamples, rows). Counts repeat, so they are reduced to ``Cells`` and scored
once each: scores are (predictors, cells). Sums of scores are given in the "free directions", those
of the parameter space in which the estimates are not held at a boundary.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from ..._checks import choose, warn
from ..._distributions.mixture import Mixture
from ..._estimation.covariance.information import free_directions
from ..._estimation.model.design import Design, repeated_rows
from ..._estimation.model.likelihood import Likelihood
from ..._estimation.model.outcome import Outcome
from ..._fitting.record import Fit
from ..._numerics.types import Array, Ints, Selection
from .recombination import MOST_BLOCKS, n_simulated
from .small_counts import CountHead

REFITS = ("auto", "full", "one-step")
_CELLS = 1_500_000  # in a chunk of resamples
_TABULATED = 128  # counts below this are evaluated once for each row
# Where one step keeps the size of the tests; the manual's page on calibration has the evidence.
_NONZEROS_PER_PARAMETER = 12
_NONZEROS_PER_PARAMETER_IN_BULK = 5
_FEW_ROWS = 400  # below this, refits on a boundary are quick enough, and they are exact
# The error of a pilot simulation adds (parameters / draws) to a statistic's relative variance.
_DRAWS_PER_PARAMETER = 3000
_UNITS_PER_PARAMETER = 150
_LEAST_PILOT = 12
_FEW_UNITS = 10


def checked_refit(refit: str, method: str) -> str:
    if choose("refit", refit, REFITS) == "one-step" and method != "parametric":
        raise ValueError(f"refit='one-step' goes with method='parametric', not {method!r}.")
    return refit if method == "parametric" else "full"


def nonzeros_per_parameter(fit: Fit) -> float:
    return (fit.layout.nobs - fit.layout.n_zeros) / max(fit.k_params, 1)


def takes_one_step(fit: Fit, refit: str, method: str = "parametric", bulk: bool = False) -> bool:
    """Whether, under this ``refit`` option, the one-step bootstrap replaces the refits.

    "auto" asks for a regression with enough non-zero values. On a boundary the step holds the
    boundary's parameters, which it does only where refits are slow. ``bulk`` marks the many KS
    tests of a model choice or a screen. They need fewer values, and always take one step at a
    family's limit, where the test is conservative.
    """
    refit, nonzeros = checked_refit(refit, method), nonzeros_per_parameter(fit)
    notes = [x for x in fit.estimates.notes if not bulk or x.startswith(("separation", "not "))]
    slow = bool(fit.family.terms) or fit.layout.nobs >= _FEW_ROWS
    holds_boundary = slow and nonzeros >= _NONZEROS_PER_PARAMETER and fit.estimates.bread.any()
    valid = fit.estimates.converged and not fit.family.integer and (holds_boundary or not notes)
    if refit == "auto":
        enough = nonzeros >= (_NONZEROS_PER_PARAMETER_IN_BULK if bulk else _NONZEROS_PER_PARAMETER)
        return bool(valid and enough and fit.problem.solver_design is not None)
    if refit == "one-step" and not valid:
        warn(
            "One step is not valid on a boundary in a small sample, for a whole-number parameter "
            "or short of the maximum, so the p-value may be wrong. Use refit='auto'."
        )
    return refit == "one-step"


@dataclass(frozen=True)
class Cells:
    """The distinct (row, value) pairs in a batch of simulated samples.

    ``rows``, ``values`` and ``counts`` have an entry for each cell. ``index`` is (resamples, rows),
    and gives the cell of each draw.
    """

    rows: Ints
    values: Array
    counts: Array
    index: Ints

    @classmethod
    def of(cls, y: Array, discrete: bool) -> Cells:
        batch, size = y.shape
        rows = np.broadcast_to(np.arange(size), y.shape)
        if not discrete or batch < 4:
            return cls(rows.ravel(), y.ravel(), np.ones(y.size), np.arange(y.size).reshape(y.shape))
        width = int(min(y.max() + 1, _TABULATED, 4 * batch))
        key = rows * width + np.minimum(y, width - 1).astype(np.intp)
        far = y >= width
        counts = np.bincount(key[~far], minlength=size * width)
        used = np.flatnonzero(counts)
        rare = np.count_nonzero(far)
        index = (np.cumsum(counts > 0) - 1)[key]
        index[far] = len(used) + np.arange(rare)
        return cls(
            np.concatenate([used // width, rows[far]]),
            np.concatenate([used % width, y[far]]),
            np.concatenate([counts[used], np.ones(rare)]),
            index,
        )


class OneStep:
    """Simulates from a fit and scores the draws. A row of weight w becomes w rows.

    ``units`` has each row's independent unit. Sums by block are for ``recombination.py``.
    """

    affordable_draws = 6_000_000  # more than this are recombined from fewer
    residuals_have_mean_zero = True

    def __init__(self, fit: Fit) -> None:
        self.copies = repeated_rows(fit.spec.weights)
        self.units = self._units_of(fit)
        self.n_units = int(self.units.max()) + 1
        self.n_blocks = min(self.n_units, MOST_BLOCKS)
        self.mixture = fit.mixture().at_rows(self.copies)
        self._head = None if fit.family.terms else CountHead.of(self.mixture, len(self))
        self._score_by(fit, fit.problem.point(fit.params), free_directions(fit.estimates.bread))

    def _units_of(self, fit: Fit) -> Ints:
        return np.arange(len(self))

    def _score_by(self, fit: Fit, point: Array, free: Array) -> None:
        likelihood = fit.problem.by_row
        self.family = fit.family
        self.free = free
        self._observed_score = np.zeros(free.shape[1])
        if fit.smooths:
            self._observed_score = np.nan_to_num(likelihood.evaluate(point[None])[1][0]) @ free
        self.matrices = [
            np.ones((1, len(self))) if x is None else x[0][:, self.copies]
            for x in likelihood.matrices
        ]
        predictors, self._params = likelihood.with_values(likelihood.linear(point[None]))
        self._design = predictors.design.map(lambda x: x[..., self.copies])

    def scored_by(self, fit: Fit, point: Array, free: Array) -> OneStep:
        """The same draws, scored by another model at ``point``, along the columns of ``free``."""
        other = copy(self)
        other._score_by(fit, point, free)  # noqa: SLF001
        return other

    def __len__(self) -> int:
        return len(self.copies)

    @property
    def scores_have_mean_zero(self) -> bool:
        return True

    @property
    def _cost(self) -> int:
        """Of all rows' draws, as that of so many small counts."""
        return len(self) * (1 if self.family.baseline.discrete else 4)

    @property
    def largest_chunk(self) -> int:
        return max(_CELLS // self._cost, 1)

    @property
    def n_pilot(self) -> int:
        """How many samples it takes to estimate a statistic's regression on the score."""
        per_parameter = max(_DRAWS_PER_PARAMETER / len(self), _UNITS_PER_PARAMETER / self.n_units)
        return max(int(per_parameter * len(self.free)), _LEAST_PILOT)

    def n_simulated(self, n_resamples: int, mean_known: bool, sparing: bool = False) -> int:
        """How many of the resamples to simulate. If ``sparing``, no more than it takes."""
        # A mean is known only as well as the number of simulated samples allows.
        affordable = (
            0 if sparing else (1 if mean_known else 4) * self.affordable_draws // self._cost
        )
        needed = max(n_simulated(n_resamples, self.n_blocks, mean_known), self.n_pilot)
        count = min(max(needed, affordable * max(n_resamples // 1000, 1)), n_resamples)
        # With few units, a few resamples are too few for the regression on the score.
        return max(count, self.n_pilot) if self.n_units < _FEW_UNITS else count

    def spread_lost(self, n_samples: int) -> float:
        """The factor by which a regression on so many samples' scores shrinks their errors."""
        return 1.0

    def largest_pool(self, rows: int) -> int:
        """How many samples to fit as one, in about so many ``rows``."""
        return max(rows // len(self), 1)

    def blocks(self, apart: bool) -> list[Selection]:
        """The rows of each block, or else all rows as one."""
        count = self.n_blocks if apart else 1
        return [slice(first, None, count) for first in range(count)]

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        if self._head is None:
            return self.mixture.sample(rng, (size, len(self)))
        return self._head.sample(rng, size)

    def cells(self, y: Array) -> Cells:
        return Cells.of(y, self.family.baseline.discrete)

    def simulate(self, rng: np.random.Generator, size: int) -> tuple[Array, Cells]:
        y = self.draw(rng, size)
        return y, self.cells(y)

    def observed_score(self) -> Array:
        """That of the data, which is zero but for a penalty or another rule of integration."""
        return self._observed_score

    def tails(self, cells: Cells) -> Array | None:
        """P(Y > y | Y > 0) and P(Y = y | Y > 0) of each cell, or NaN where they are not at hand."""
        return None if self._head is None else self._head.tails(cells.rows, cells.values)[:, None]

    def mixture_at(self, cells: Cells) -> Mixture:
        return self.mixture.at_rows(cells.rows)

    def _likelihood(self, cells: Cells) -> Likelihood:
        design = self._design.map(lambda x: x[..., cells.rows])
        return Likelihood(self.family, design, Outcome(cells.values[None]))

    def scores(self, cells: Cells) -> Array:
        """The derivative of each cell's log-likelihood by each predictor."""
        out = np.zeros((len(self.matrices), len(cells.rows)))
        start = 0
        for _, piece in self._likelihood(cells).pieces(1):
            stop = start + piece.y.shape[1]
            for i, slope in piece.terms(self._params[None], True).first.items():
                out[i, start:stop] = slope
            start = stop
        return np.nan_to_num(out, nan=0, posinf=0, neginf=0)

    def log_likelihoods(self, cells: Cells, apart: bool) -> Array:
        """Each sample's, as (samples, blocks, 1)."""
        by_cell = self._likelihood(cells).by_row(self._params)
        return self.sums(cells, by_cell, np.ones((1, len(self))), apart)

    def sums(self, cells: Cells, terms: Array, columns: Array, apart: bool) -> Array:
        """The sums over rows of ``terms``, one for each cell, times each of the ``columns``.

        The result is (samples, blocks, columns), with one block unless they are kept ``apart``.
        """
        by_row = terms[cells.index]
        return np.stack([by_row[:, rows] @ columns[:, rows].T for rows in self.blocks(apart)], 1)

    def totals(self, cells: Cells, scores: Array, apart: bool = False) -> Array:
        """Each sample's score, as (samples, blocks, free directions)."""
        parts = [self.sums(cells, *pair, apart) for pair in zip(scores, self.matrices)]
        return np.concatenate(parts, axis=2) @ self.free

    def pooled(self, design: Design, y: Array) -> tuple[Design, Outcome]:
        """Several samples on the rows of ``design`` as one data set."""
        cells = self.cells(y)
        at_cells = design.at_rows(self.copies[cells.rows][None])
        return at_cells, Outcome(cells.values[None], cells.counts[None] * 1.0)

    def products(self, cells: Cells, scores: Array, terms: Array, columns: Array) -> Array:
        """Cross products of statistics with the score, as (columns, free directions).

        A statistic is the sum over rows of ``terms``, one for each cell, times one of the
        ``columns``, which are (columns, rows). The products are summed over all draws.
        """
        weighted = terms * cells.counts
        by_row = (np.bincount(cells.rows, weighted * score, len(self)) for score in scores)
        return np.hstack([(columns * x) @ m.T for x, m in zip(by_row, self.matrices)]) @ self.free

    def binned_scores(self, cells: Cells, scores: Array, bins: Ints, size: int) -> Array:
        """The scores summed by each cell's bin, as (``size`` bins, free directions)."""
        columns = [
            np.bincount(bins, weighted * column[cells.rows], size)
            for weighted, matrix in zip(scores * cells.counts, self.matrices)
            for column in matrix
        ]
        return np.reshape(columns, (-1, size)).T @ self.free

    def information(self, cells: Cells, scores: Array) -> Array:
        """The sum over all draws of the score's outer product."""
        rows = [self.products(cells, scores, *pair) for pair in zip(scores, self.matrices)]
        return self.free.T @ np.vstack(rows)


def projection(products: Array, information: Array) -> Array:
    """The coefficients Var(S)^-1 Cov(S, T), as (free directions, statistics).

    The information is scaled to a unit diagonal, so that its rank does not depend on units.
    """
    scale = 1 / np.sqrt(np.maximum(np.diag(information), 1e-300))
    inverse = np.linalg.pinv(information * np.outer(scale, scale), 1e-12, hermitian=True)
    return (inverse * np.outer(scale, scale)) @ products.T
