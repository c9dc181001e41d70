"""Permutation score tests of one term, for many outcomes at once.

An outcome enters by its scores under the model without the term. Every arrangement of the term has
the other covariates projected off, and its product with the scores is studentised. So the test is
exact where rows are exchangeable, and holds in large samples where only their means are alike
(DiCiccio and Romano 2017).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg, sparse, special, stats

from .._numerics.types import Array, Ints
from .parallel import Seed, equal_chunks

Single = NDArray[np.float32]

_CELLS = 1_000_000  # in a block of arrangements
_OUTCOMES = 256  # compared with a block at once
_TIE = 1e-4  # single precision cannot tell closer statistics apart
_CONFOUNDED = 0.01  # the p-value from which depth counts as going with the term
_ALL_DEPTH = 0.95  # the share of the term that depth may explain, and still be adjusted for


@dataclass(frozen=True)
class Term:
    """The tested ``columns`` and the ``others``, each by rows. Rows swap within ``strata``."""

    columns: Array
    others: Array
    strata: Ints
    log_depth: Array | None = None

    def centred(self, x: Array) -> Array:
        """Less the mean of each stratum, along the last axis."""
        rows, sizes = len(self.strata), np.bincount(self.strata)
        means = sparse.csr_array((1 / sizes[self.strata], (self.strata, np.arange(rows)))) @ x.T
        return x - means[self.strata].T

    def basis(self, *columns: Array | None) -> Array:
        """Orthonormal columns for what these add to the strata."""
        found = np.vstack([np.zeros(len(self.strata)), *(x for x in columns if x is not None)])
        scaled = self.centred(found) / (np.linalg.norm(found, axis=1, keepdims=True) + 1e-300)
        directions, sizes, _ = linalg.svd(scaled.T, full_matrices=False)
        return directions[:, sizes > 1e-9]

    @cached_property
    def _patterns(self) -> Ints:
        return np.ravel(np.unique(self.columns, axis=1, return_inverse=True)[1])

    @cached_property
    def contrasts(self) -> Array:
        """What is permuted: each level of a factor against the rest, so that none is special."""
        count = self._patterns.max() + 1
        if count == len(self.columns) + 1 > 2:
            return self.centred(1.0 * (self._patterns == np.arange(count)[:, None]))
        return self.basis(self.columns).T

    @property
    def is_testable(self) -> bool:
        return self.basis(self.others, self.columns).shape[1] > self.basis(self.others).shape[1]

    @property
    def least_pvalue(self) -> float:
        """One over the number of distinct arrangements, of which mirror images count as one."""
        cells = pd.Series(1, [self.strata, self._patterns]).groupby(level=[0, 1]).sum()
        log_count = (
            special.gammaln(np.bincount(self.strata) + 1).sum() - special.gammaln(cells + 1).sum()
        )
        balanced = (cells.groupby(level=0).nunique() == 1).all()
        mirrors = (
            special.gammaln(len(self.contrasts) + 1 + (len(self.contrasts) == 1)) if balanced else 0
        )
        return float(min(np.exp(mirrors - log_count), 1))

    @cached_property
    def depth_gaps(self) -> tuple[Array, float]:
        """The part of the log depth that goes with the term, and its share of the variation.

        It is zero unless it is more than chance.
        """
        nothing, known = (np.zeros(len(self.strata)), 0.0), self.basis(self.others)
        if (
            self.log_depth is None
            or self.basis(self.others, self.log_depth).shape[1] == known.shape[1]
        ):
            return nothing
        wider, depth = self.basis(self.others, self.columns), self.centred(self.log_depth)
        depth = depth - known @ (known.T @ depth)
        fitted, df = wider @ (wider.T @ depth), wider.shape[1] - known.shape[1]
        share, left = (
            min(float(fitted @ fitted / (depth @ depth)), 1.0),
            len(depth) - self.strata.max() - 1 - wider.shape[1],
        )
        if left > 0 and stats.beta.sf(share, df / 2, left / 2) > _CONFOUNDED:
            return nothing
        slopes = np.linalg.lstsq(
            self.centred(np.vstack([self.columns, self.others])).T, depth, rcond=None
        )[0]
        return slopes[: len(self.columns)] @ self.columns, float(share)

    @property
    def adjustments(self) -> list[bool]:
        """Whether each test that must reject has the depth among its covariates.

        Where depth goes with the term, either could mislead by itself: the one if samples were
        merely read less deeply, the other if deeply read samples are of another kind.
        """
        share = self.depth_gaps[1]
        return [True] * (share < _ALL_DEPTH) + [False] * (share > 0)

    @property
    def depth_note(self) -> str:
        if self.adjustments == [True]:
            return ""
        if self.adjustments == [False]:
            return (
                "Depth cannot be told apart from the term, so the tests must trust that counts are "
                "proportional to it."
            )
        return (
            "Depth differs with the term, so each p-value is the larger of those with and without "
            "the log depth as a covariate."
        )

    def arrangements(self, rng: np.random.Generator, size: int) -> Ints:
        rows = len(self.strata)
        if not self.strata.any():
            return rng.permuted(np.broadcast_to(np.arange(rows), (size, rows)), axis=1)
        drawn = np.empty((size, rows), dtype=np.intp)
        drawn[:, np.argsort(self.strata, kind="stable")] = np.argsort(
            self.strata + rng.random((size, rows)), axis=1
        )
        return drawn


class _Scores:
    """Several outcomes' scores, in single precision, and whether depth is adjusted for."""

    def __init__(self, term: Term, scores: Array, adjusted: bool) -> None:
        scores = term.centred(scores)
        self.scores = (scores / (np.linalg.norm(scores, axis=1, keepdims=True) + 1e-300)).astype(
            np.float32
        )
        self.scores[np.abs(self.scores) < 1e-9] = 0  # their squares would be slow to multiply
        self.squares, self.adjusted = self.scores**2, adjusted
        self.floor = np.float32(1e-6 * (term.contrasts**2).mean())

    def statistics(self, rows: slice, contrasts: Single, squares: Single) -> Single:
        """Outcomes by arrangements: the sum of each contrast's squared z."""
        total = np.zeros(1, np.float32)
        for contrast, square in zip(contrasts, squares):
            found, variance = self.scores[rows] @ contrast.T, self.squares[rows] @ square.T
            variance += self.floor
            found *= found
            found /= variance
            total = found if len(contrasts) == 1 else total + found
        return total


def permutation_pvalues(
    term: Term, tests: Sequence[tuple[Array, bool]], n_resamples: int, seed: Seed
) -> list[tuple[Array, Array]]:
    """Each test has scores, as outcomes by rows, and is adjusted for depth or not.

    It gets each outcome's statistic and p-value. All outcomes meet the same arrangements.
    """
    scored, rows = [_Scores(term, *test) for test in tests], len(term.strata)
    bases = {
        x.adjusted: term.basis(term.others, term.log_depth if x.adjusted else None) for x in scored
    }

    def projected(index: Ints) -> dict[bool, tuple[Single, Single]]:
        moved = term.contrasts[:, index]
        found = {key: (moved - (moved @ x) @ x.T).astype(np.float32) for key, x in bases.items()}
        return {key: (x, np.square(x)) for key, x in found.items()}

    actual = projected(np.arange(rows)[None])
    observed = [x.statistics(slice(None), *actual[x.adjusted]) for x in scored]
    counts = [np.ones(len(x)) for x in observed]
    for i, size in enumerate(
        equal_chunks(n_resamples, max(min(_CELLS // term.contrasts.size, 2000), 1))
    ):
        drawn = projected(term.arrangements(seed.child(i).generator(), size))
        for test, least, count in zip(scored, observed, counts):
            for some in (slice(k, k + _OUTCOMES) for k in range(0, len(count), _OUTCOMES)):
                bar = least[some] * np.float32(1 - _TIE) - np.float32(1e-6)
                count[some] += np.count_nonzero(
                    test.statistics(some, *drawn[test.adjusted]) >= bar, axis=1
                )
    return [
        (x[:, 0].astype(float), count / (1 + n_resamples)) for x, count in zip(observed, counts)
    ]
