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

from ..._numerics.types import Array, Ints
from ..resampling.parallel import Seed

Single = NDArray[np.float32]

_CELLS = 1_000_000  # in a block of arrangements
_BLOCK = 2000  # arrangements
_MANY = 50  # outcomes, which can tell whether to adjust for depth
_DIFFERS = "Depth differs with the term."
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

    def require_testable(self, name: str) -> None:
        if self.basis(self.others, self.columns).shape[1] <= self.basis(self.others).shape[1]:
            raise ValueError(
                f"{name!r} does not vary within the strata, beyond what the other terms do."
            )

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
        """Whether each version of the test has the depth among its covariates.

        Where depth goes with the term, either can mislead: the one if samples were
        merely read less deeply, the other if deeply read samples are of another kind.
        """
        share = self.depth_gaps[1]
        return [True] * (share < _ALL_DEPTH) + [False] * (share > 0)

    @property
    def is_skewed(self) -> bool:
        first = self.contrasts[0]
        return len(self.contrasts) == 1 and abs(np.mean(first**3)) > 0.15 * np.mean(first**2) ** 1.5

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

    def z(self, rows: slice, contrast: Single, square: Single) -> Single:
        """Outcomes by arrangements."""
        found, variance = self.scores[rows] @ contrast.T, self.squares[rows] @ square.T
        variance += self.floor
        found /= np.sqrt(variance, out=variance)
        return found

    def statistics(self, rows: slice, contrasts: Single, squares: Single) -> Single:
        """A single contrast's z, or the root of the sum of several squared ones."""
        if len(contrasts) == 1:
            return self.z(rows, contrasts[0], squares[0])
        return np.sqrt(np.sum([self.z(rows, *x) ** 2 for x in zip(contrasts, squares)], axis=0))

    def slices(self) -> list[slice]:
        return [slice(k, k + _OUTCOMES) for k in range(0, len(self.scores), _OUTCOMES)]

    def lopsidedness(self, contrasts: Single, squares: Single) -> Single:
        """How much further each outcome's z reaches above zero than below, by fourth moments."""
        found = []
        for some in self.slices():
            z = self.statistics(some, contrasts, squares)
            above, below = (
                np.square(np.square(x)).mean(axis=1) + 1e-4
                for x in (np.maximum(z, 0), np.minimum(z, 0))
            )
            found.append((above / below) ** 0.25)
        return np.concatenate(found)[:, None]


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
    most = max(min(_CELLS // term.contrasts.size, _BLOCK), 1)

    def projected(index: Ints) -> dict[bool, tuple[Single, Single]]:
        moved = term.contrasts[:, index]
        found = {key: (moved - (moved @ x) @ x.T).astype(np.float32) for key, x in bases.items()}
        return {key: (x, np.square(x)) for key, x in found.items()}

    actual = projected(np.arange(rows)[None])
    observed = [x.statistics(slice(None), *actual[x.adjusted]) for x in scored]
    bars = [(np.abs(z), np.abs(z)) for z in observed]
    if term.is_skewed:
        # With unequal groups one tail would take the whole level. Each is measured by its own
        # reach, in fixed arrangements, so that the statistic is the same under any seed.
        pilot = projected(term.arrangements(np.random.default_rng(0), max(most, 50)))
        ratios = [x.lopsidedness(*pilot[x.adjusted]) for x in scored]
        bars = [(np.maximum(z, -z * x), np.maximum(-z, z / x)) for z, x in zip(observed, ratios)]
    counts = [np.ones(len(x)) for x in observed]
    for size, own_seed in seed.chunks(n_resamples, most):
        drawn = projected(term.arrangements(own_seed.generator(), size))
        for test, own, count in zip(scored, bars, counts):
            for some in test.slices():
                z = test.statistics(some, *drawn[test.adjusted])
                above, below = (x[some] * np.float32(1 - _TIE) - np.float32(_TIE) for x in own)
                count[some] += np.count_nonzero((z >= above) | (z <= -below), axis=1)
    return [
        (z[:, 0].astype(float) ** 2, count / (1 + n_resamples))
        for z, count in zip(observed, counts)
    ]


def settled(term: Term, statistics: Array, pvalues: Array) -> tuple[Array, Array, str]:
    """One statistic and p-value for each outcome, from a row for each of the term's adjustments.

    The larger p-value holds either way. But most of many outcomes have no effect, so if those
    without the adjustment lie at least as high as a whole, they need none.
    """
    if term.adjustments == [True]:
        return statistics[0], pvalues[0], ""
    if term.adjustments == [False]:
        note = (
            "Depth cannot be told apart from the term, so counts are taken as proportional to it."
        )
        return statistics[0], pvalues[0], note
    adjusted, plain = np.nansum(np.maximum(pvalues - 0.1, 0), axis=1)
    if np.count_nonzero(~np.isnan(pvalues[0])) >= _MANY and plain >= adjusted:
        note = "The features as a whole show no need for the log depth as a covariate."
        return statistics[1], pvalues[1], f"{_DIFFERS} {note}"
    note = "Each p-value is the larger of those with and without the log depth as a covariate."
    return statistics.min(axis=0), pvalues.max(axis=0), f"{_DIFFERS} {note}"


def sign_flips(sums: Array, n_resamples: int, seed: Seed) -> tuple[float, float]:
    """The statistic and p-value from independent clusters' scores, as contrasts by clusters."""
    sums = sums / (np.linalg.norm(sums, axis=1, keepdims=True) + 1e-300)
    statistic, count = float(np.sum(sums.sum(axis=1) ** 2)), 1
    for size, own_seed in seed.chunks(n_resamples, max(_CELLS // sums.shape[1], 1)):
        signs = own_seed.generator().choice([-1.0, 1.0], (sums.shape[1], size))
        count += int(np.count_nonzero(((sums @ signs) ** 2).sum(axis=0) >= statistic * (1 - _TIE)))
    return statistic, count / (1 + n_resamples)
