"""Permutation score tests of one term, for many outcomes at once.

An outcome enters by its scores under the model without the term. Every arrangement of the term has
the other covariates projected off, and its product with the scores is studentised. So the test is
exact where rows are exchangeable, and holds in large samples where only their means are alike
(DiCiccio and Romano 2017). Where the model says that rows differ in precision, the projection is
by weighted least squares. Arrays have the rows on their last axis, except for orthonormal bases.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse, special, stats

from ..._numerics.types import Array, Ints, Mask
from ..resampling.parallel import Seed

Single = NDArray[np.float32]

_CELLS = 1_000_000  # numbers in one block of arrangements
_BLOCK = 2000  # the most arrangements in one block
_MANY = 50  # with so many outcomes, their p-values can tell whether to adjust for depth
_DIFFERS = "Depth differs with the term."
_OUTCOMES = 256  # compared with a block at once
_TIE = 1e-4  # single precision cannot tell closer statistics apart
_CONFOUNDED = 0.01  # below this p-value, depth counts as associated with the term
_ALL_DEPTH = 0.95  # the share of the term that depth may explain, and still be adjusted for


def _unit_length(x: Array) -> Array:
    """Each row of ``x`` divided by its length, so that no tolerance depends on its units."""
    lengths = np.linalg.norm(x, axis=-1, keepdims=True)
    return x / np.where(lengths > 0, lengths, 1)


def _row_counts(hits: Mask) -> Ints:
    """Several times quicker than ``np.count_nonzero`` along an axis."""
    return np.add.reduce(hits.view(np.uint8), axis=1, dtype=np.uint16)


def _skewness(centred: Array) -> float:
    return float(np.mean(centred**3) / np.mean(centred**2) ** 1.5)


@dataclass(frozen=True)
class Term:
    """The tested ``columns`` and the ``others``, each as columns by rows.

    Rows swap within ``strata``, which are numbered from 0. ``weights`` are positive, and
    proportional to the variances of the rows' scores. Without them all rows count alike. Counts are
    proportional to the depth, or if it is given, to the exposure.
    """

    columns: Array
    others: Array
    strata: Ints
    log_depth: Array | None = None
    weights: Array | None = None
    log_exposure: Array | None = None

    @property
    def offset(self) -> Array | None:
        return self.log_depth if self.log_exposure is None else self.log_exposure

    def gaps_in(self, log_depth: Array) -> Array:
        """As ``depth_gaps``, for these values."""
        return replace(self, log_depth=log_depth).depth_gaps[0]

    @cached_property
    def _averaging(self) -> sparse.csr_array:
        """Strata by rows: each row's share in its stratum's mean."""
        rows = len(self.strata)
        weights = np.ones(rows) if self.weights is None else self.weights
        shares = weights / np.bincount(self.strata, weights)[self.strata]
        return sparse.csr_array((shares, (self.strata, np.arange(rows))))

    @cached_property
    def root_weights(self) -> Array:
        return np.ones(1) if self.weights is None else np.sqrt(self.weights)

    def centred(self, x: Array) -> Array:
        """A vector, or each row of a matrix, less the weighted mean of each stratum."""
        return x - (self._averaging @ x.T)[self.strata].T

    def whitened(self, x: Array) -> Array:
        """Centred, and scaled so that ordinary least squares is weighted least squares."""
        return self.centred(x) if self.weights is None else self.centred(x) * self.root_weights

    def residuals(self, scores: Array) -> Array:
        """Scores as whitened residuals: of equal variance, and without their strata's effects."""
        return self.whitened(scores if self.weights is None else scores / self.weights)

    def basis(self, *columns: Array | None) -> Array:
        """An orthonormal basis, as rows by directions, of these columns once whitened."""
        found = np.vstack([np.zeros(len(self.strata)), *(x for x in columns if x is not None)])
        lengths = np.linalg.norm(found * self.root_weights, axis=1, keepdims=True)
        scaled = self.whitened(found) / np.where(lengths > 0, lengths, 1)
        directions, sizes, _ = linalg.svd(scaled.T, full_matrices=False)
        return directions[:, sizes > 1e-9]

    def added(self, columns: Array, *covariates: Array | None) -> Array:
        """The whitened residuals of ``columns`` on the other columns and these ``covariates``."""
        known, whitened = self.basis(self.others, *covariates), self.whitened(columns)
        return whitened - (whitened @ known) @ known.T

    @cached_property
    def unweighted(self) -> Term:
        return self if self.weights is None else replace(self, weights=None)

    @cached_property
    def _patterns(self) -> Ints:
        """For each row, the number of its distinct value of the term."""
        if len(self.columns) == 1:
            return np.unique(self.columns[0], return_inverse=True)[1]
        return np.ravel(np.unique(self.columns, axis=1, return_inverse=True)[1])

    @cached_property
    def contrasts(self) -> Array:
        """What is permuted: each level of a factor against the rest, so that none is special."""
        count = self._patterns.max() + 1
        plain = self.unweighted
        if count == len(self.columns) + 1 > 2:
            return plain.centred(1.0 * (self._patterns == np.arange(count)[:, None]))
        return plain.basis(self.columns).T

    @property
    def rank(self) -> int:
        """How many directions the term adds to the other columns, within the strata."""
        return self.basis(self.others, self.columns).shape[1] - self.basis(self.others).shape[1]

    def require_testable(self, name: str) -> None:
        if self.rank <= 0:
            raise ValueError(
                f"{name!r} does not vary within the strata, beyond what the other terms do."
            )

    @property
    def least_pvalue(self) -> float:
        """One over the number of distinct arrangements, of which mirror images count as one."""
        count = self._patterns.max() + 1
        cells, sizes = np.unique(self.strata * count + self._patterns, return_counts=True)
        totals = np.bincount(self.strata)
        log_count = special.gammaln(totals + 1).sum() - special.gammaln(sizes + 1).sum()
        # Where each stratum has its values equally often, relabelling them changes no statistic.
        stratum = cells // count
        balanced = np.array_equal(sizes * np.bincount(stratum)[stratum], totals[stratum])
        mirrors = special.gammaln(max(len(self.contrasts), 2) + 1) if balanced else 0
        return float(min(np.exp(mirrors - log_count), 1))

    @cached_property
    def depth_gaps(self) -> tuple[Array, float]:
        """The part of each row's log depth that the term explains, and the partial R-squared.

        Both are zero unless an F test finds depth associated with the term, given the others.
        """
        if self.weights is not None:
            return self.unweighted.depth_gaps
        nothing = (np.zeros(len(self.strata)), 0.0)
        known = self.basis(self.others)
        if (
            self.log_depth is None
            or self.basis(self.others, self.log_depth).shape[1] == known.shape[1]
        ):
            return nothing
        wider = self.basis(self.others, self.columns)
        depth = self.centred(self.log_depth)
        depth = depth - known @ (known.T @ depth)
        fitted = wider @ (wider.T @ depth)
        share = min(float(fitted @ fitted / (depth @ depth)), 1.0)
        df = wider.shape[1] - known.shape[1]
        df_resid = len(depth) - self.strata.max() - 1 - wider.shape[1]
        if df_resid > 0 and stats.beta.sf(share, df / 2, df_resid / 2) > _CONFOUNDED:
            return nothing
        covariates = _unit_length(np.vstack([self.columns, self.others]))
        slopes = np.linalg.lstsq(self.centred(covariates).T, depth, rcond=1e-9)[0]
        own = len(self.columns)
        return slopes[:own] @ covariates[:own], share

    @property
    def adjustments(self) -> list[bool]:
        """Whether each version of the test has the depth among its covariates.

        Where depth goes with the term, either can mislead: the one if samples were
        merely read less deeply, the other if deeply read samples are of another kind.
        """
        share = self.depth_gaps[1]
        if share == 0:
            return [True]
        return [True, False] if share < _ALL_DEPTH else [False]

    @cached_property
    def skew_kept(self) -> float:
        """How far the skewness of z over the arrangements is that of the actual z, from 0 to 1.

        It is 0 unless the term is one skewed column, as that of two groups of unequal size is.
        Weights that go with the term can undo that skewness in the actual arrangement alone: a
        small group of precise rows counts as a large one.
        """
        if len(self.contrasts) > 1 or abs(plain := _skewness(self.contrasts[0])) <= 0.15:
            return 0.0
        return float(np.clip(_skewness(self.whitened(self.contrasts[0])) / plain, 0, 1))

    def arrangements(self, rng: np.random.Generator, size: int) -> Ints:
        """Random permutations within the strata, as arrangements by rows."""
        rows = len(self.strata)
        if not self.strata.any():
            return rng.permuted(np.broadcast_to(np.arange(rows), (size, rows)), axis=1)
        drawn = np.empty((size, rows), dtype=np.intp)
        drawn[:, np.argsort(self.strata, kind="stable")] = np.argsort(
            self.strata + rng.random((size, rows)), axis=1
        )
        return drawn


class _Scores:
    """Scores as (components, outcomes, rows), in single precision; and if depth is adjusted for."""

    def __init__(self, term: Term, scores: Array, adjusted: bool) -> None:
        components = scores.reshape(-1, *scores.shape[-2:])
        self.scores = np.array([_unit_length(term.residuals(x)) for x in components], np.float32)
        self.scores[np.abs(self.scores) < 1e-9] = 0  # their squares would be slow to multiply
        self.squares = self.scores**2
        self.adjusted = adjusted
        # Added to each variance, so that a ratio of two rounding errors stays near zero.
        self.floor = np.float32(1e-6 * (term.whitened(term.contrasts) ** 2).mean())

    def z(self, rows: tuple[int, slice], contrast: Single, square: Single) -> Single:
        """The studentised score of one contrast, as outcomes by arrangements."""
        found = self.scores[rows] @ contrast.T
        variance = self.squares[rows] @ square.T
        variance += self.floor
        found /= np.sqrt(variance, out=variance)
        return found

    def statistics(self, rows: slice, contrasts: Single, squares: Single) -> Single:
        """A single contrast's z, or the root of the sum of several squared ones."""
        if len(contrasts) == len(self.scores) == 1:
            return self.z((0, rows), contrasts[0], squares[0])
        every = itertools.product(range(len(self.scores)), zip(contrasts, squares))
        return np.sqrt(sum(self.z((k, rows), *x) ** 2 for k, x in every))

    def slices(self) -> list[slice]:
        return [slice(k, k + _OUTCOMES) for k in range(0, self.scores.shape[1], _OUTCOMES)]

    def tail_ratios(self, contrasts: Single, squares: Single) -> Single:
        """For each outcome, the scale of its z above zero over the scale below zero.

        A side's scale is the fourth root of its fourth moment over these arrangements.
        """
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
    """Each test's statistics and p-values, by outcome. All meet the same arrangements.

    A test is given as its scores, outcomes by rows, and whether the log depth is a covariate.
    Scores with several components have those on a first axis, and their squared z are summed.
    """
    scored = [_Scores(term, *test) for test in tests]
    rows = len(term.strata)
    bases = {
        x.adjusted: term.basis(term.others, term.log_depth if x.adjusted else None) for x in scored
    }
    most = max(min(_CELLS // term.contrasts.size, _BLOCK), 1)

    def projected(index: Ints) -> dict[bool, tuple[Single, Single]]:
        """Contrasts by arrangements by rows, less the covariates; and their squares."""
        moved = term.contrasts[:, index]
        if term.weights is not None:
            moved = term.whitened(moved.reshape(-1, rows)).reshape(moved.shape)
        found = {key: (moved - (moved @ x) @ x.T).astype(np.float32) for key, x in bases.items()}
        return {key: (x, np.square(x)) for key, x in found.items()}

    actual = projected(np.arange(rows)[None])
    observed = [x.statistics(slice(None), *actual[x.adjusted]) for x in scored]
    # How far above zero, and how far below, an arrangement's z is as extreme as the observed one.
    thresholds = [(np.abs(z), np.abs(z)) for z in observed]
    if term.skew_kept > 0 and len(scored[0].scores) == 1:
        # With unequal groups z is skewed, and its longer tail would take the whole level. So each
        # side is divided by its own scale. Fixed arrangements give the same scales for any seed.
        pilot = projected(term.arrangements(np.random.default_rng(0), max(most, 50)))
        ratios = [x.tail_ratios(*pilot[x.adjusted]) ** term.skew_kept for x in scored]
        thresholds = [
            (np.maximum(z, -z * x), np.maximum(-z, z / x)) for z, x in zip(observed, ratios)
        ]
    counts = [np.ones(len(x)) for x in observed]
    for size, own_seed in seed.chunks(n_resamples, most):
        drawn = projected(term.arrangements(own_seed.generator(), size))
        for test, own, count in zip(scored, thresholds, counts):
            for some in test.slices():
                z = test.statistics(some, *drawn[test.adjusted])
                above, below = (x[some] * np.float32(1 - _TIE) - np.float32(_TIE) for x in own)
                count[some] += _row_counts((z >= above) | (z <= -below))
    return [
        (z[:, 0].astype(float) ** 2, count / (1 + n_resamples))
        for z, count in zip(observed, counts)
    ]


def combine_adjustments(
    adjustments: list[bool], statistics: Array, pvalues: Array
) -> tuple[Array, Array, str]:
    """One statistic and p-value for each outcome, and a note on what was done about depth.

    The arguments are ``adjustments`` by outcomes. The larger of two p-values is valid
    whichever version is right. Among many outcomes most have no effect, so if the unadjusted
    p-values are on the whole no smaller than the adjusted ones, they are used alone.
    """
    if adjustments == [True]:
        return statistics[0], pvalues[0], ""
    if adjustments == [False]:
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


def sign_flips(sums: Array, n_resamples: int, seed: Seed) -> tuple[Array, Array]:
    """Statistics and p-values, from scores as (contrasts, outcomes, independent clusters)."""
    sums = _unit_length(sums)
    statistics, counts = (sums.sum(axis=2) ** 2).sum(axis=0), np.ones(sums.shape[1])
    single, least = sums.astype(np.float32), (statistics * (1 - _TIE) - 1e-9).astype(np.float32)
    for size, own_seed in seed.chunks(n_resamples, max(min(_CELLS // sums.shape[2], _BLOCK), 1)):
        signs = own_seed.generator().choice(np.array([-1, 1], np.float32), (sums.shape[2], size))
        for first in range(0, len(counts), _OUTCOMES):
            some = slice(first, first + _OUTCOMES)
            found = sum(np.square(x[some] @ signs) for x in single)
            counts[some] += _row_counts(found >= least[some, None])
    return statistics, counts / (1 + n_resamples)
