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

from dataclasses import dataclass

import numpy as np

from ..._checks import choose, warn
from ..._distributions.mixture import Mixture
from ..._estimation.covariance.information import free_directions
from ..._estimation.model.design import repeated_rows
from ..._estimation.model.likelihood import Likelihood
from ..._estimation.model.outcome import Outcome
from ..._fitting.record import Fit
from ..._numerics.types import Array, Ints
from .small_counts import CountHead

REFITS = ("auto", "full", "one-step")
_CELLS = 1_500_000  # in a chunk of resamples
_TABULATED = 128  # counts below this are evaluated once for each row
# Where one step keeps the size of the tests; the manual's page on calibration has the evidence.
_NONZEROS_PER_PARAMETER = 12
_NONZEROS_PER_PARAMETER_IN_BULK = 5


def takes_one_step(fit: Fit, refit: str, method: str = "parametric", bulk: bool = False) -> bool:
    """Whether, under this ``refit`` option, the one-step bootstrap replaces the refits.

    "auto" asks for a regular regression fit with enough non-zero values. ``bulk`` marks the many KS
    tests of a model choice or a screen. They need fewer values, and also take one step at a
    family's limit, where the test is conservative.
    """
    notes = [x for x in fit.estimates.notes if not bulk or x.startswith(("separation", "not "))]
    regular = fit.estimates.converged and not notes and not fit.family.integer
    if choose("refit", refit, REFITS) == "one-step" and method != "parametric":
        raise ValueError(f"refit='one-step' goes with method='parametric', not {method!r}.")
    if refit == "auto" and method == "parametric":
        nonzeros = fit.layout.nobs - fit.layout.n_zeros
        enough = nonzeros >= (
            _NONZEROS_PER_PARAMETER_IN_BULK if bulk else _NONZEROS_PER_PARAMETER
        ) * len(fit.params)
        return regular and enough and fit.problem.solver_design is not None
    if refit == "one-step" and not regular:
        warn(
            "One step is not valid on a boundary, for a whole-number parameter or short of the "
            "maximum, so the p-value may be wrong. Use refit='auto'."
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
    """Simulates from a fit and scores the draws. A row of weight w becomes w rows."""

    def __init__(self, fit: Fit) -> None:
        likelihood = fit.problem.by_row
        point = fit.problem.point(fit.params)
        self.copies = repeated_rows(fit.spec.weights)
        self.free = free_directions(fit.estimates.bread)
        self.n_units = len(self.copies)
        self.family = fit.family
        self.slices = likelihood.slices
        self.matrices = [
            np.ones((1, len(self.copies))) if x is None else x[0][:, self.copies]
            for x in likelihood.matrices
        ]
        predictors, self._params = likelihood.with_values(likelihood.linear(point[None]))
        self._design = predictors.design.map(lambda x: x[..., self.copies])
        self.mixture = fit.mixture().at_rows(self.copies)
        self._head = CountHead.of(self.mixture, len(self.copies))

    def __len__(self) -> int:
        return len(self.copies)

    @property
    def largest_chunk(self) -> int:
        return max(_CELLS // len(self) // (1 if self.family.baseline.discrete else 4), 1)

    def simulate(self, rng: np.random.Generator, size: int) -> tuple[Array, Cells]:
        shape = size, len(self)
        y = self.mixture.sample(rng, shape) if self._head is None else self._head.sample(rng, size)
        return y, Cells.of(y, self.family.baseline.discrete)

    def tails(self, cells: Cells) -> Array | None:
        """P(Y > y | Y > 0) and P(Y = y | Y > 0) of each cell, or NaN where they are not at hand."""
        return None if self._head is None else self._head.tails(cells.rows, cells.values)[:, None]

    def mixture_at(self, cells: Cells) -> Mixture:
        return self.mixture.at_rows(cells.rows)

    def scores(self, cells: Cells) -> Array:
        """The derivative of each cell's log-likelihood by each predictor."""
        design = self._design.map(lambda x: x[..., cells.rows])
        out = np.zeros((len(self.matrices), len(cells.rows)))
        start = 0
        for _, piece in Likelihood(self.family, design, Outcome(cells.values[None])).pieces(1):
            stop = start + piece.y.shape[1]
            for i, slope in piece.terms(self._params[None], True).first.items():
                out[i, start:stop] = slope
            start = stop
        return np.nan_to_num(out, nan=0, posinf=0, neginf=0)

    def totals(self, cells: Cells, scores: Array) -> Array:
        """Each resample's score, as (resamples, free directions)."""
        parts = [score[cells.index] @ x.T for score, x in zip(scores, self.matrices)]
        return np.hstack(parts) @ self.free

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
