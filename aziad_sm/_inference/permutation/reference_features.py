"""The features that a term does not change, found on the assumption that they are most.

Each feature gets a quick z from the square roots of its shares. If the exposure is off, all the
unchanged features move together, each in proportion to its precision. The mode of that common shift
marks them, however far the others have moved. Their reads are a better exposure for the next round.

Counts are (features, samples), and z are (features, the term's directions).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from ..._numerics.types import Array, Ints, Mask
from .permutations import Term
from .working_model import subject_sums

LEAST_FEATURES = 10
_ROUNDS = 3
_KEPT = 0.955  # of the unchanged features: those within 2 standard errors of the shift
_LARGEST_SHARE = 0.035  # of the reference's reads, so that no one feature's noise or effect shows
_NOTICEABLE = 0.3  # a shift of the typical z


class QuickScores(NamedTuple):
    """``precision`` is what a shift does to a feature's z. ``together`` sums all z, by unit."""

    z: Array
    precision: Array
    together: Array

    @classmethod
    def of(cls, term: Term, units: Ints | None, y: Array, exposure: Array) -> QuickScores:
        """The ``units`` are independent sets of samples; None makes each sample one."""
        roots, known = np.sqrt(y / exposure), term.basis(term.others)
        directions = term.basis(term.added(term.columns)).T
        residuals = term.centred(roots)
        terms = directions[:, None] * (residuals - (residuals @ known) @ known.T)
        terms = terms if units is None else subject_sums(terms, units)
        errors = np.sqrt(np.einsum("kfu,kfu->f", terms, terms) / len(terms))
        means = roots.mean(axis=1)
        inverse = np.divide(1, errors, out=0 * errors, where=errors > 1e-9 * means)
        return cls(terms.sum(axis=2).T * inverse[:, None], means * inverse, inverse @ terms)

    @classmethod
    def joined(cls, blocks: Sequence[QuickScores]) -> QuickScores:
        z, precision, together = zip(*blocks)
        return cls(np.vstack(z), np.concatenate(precision), np.sum(together, axis=0))

    def common_shift(self) -> Array:
        """Each feature's z if it is unchanged: a mode, found by weighted means from the median."""
        used = self.precision > 0
        if not used.any():
            return 0 * self.z
        z, precision = self.z[used], self.precision[used]
        shift = np.median(z / precision[:, None], axis=0)
        for _ in range(50):
            squares = ((z - np.outer(precision, shift)) ** 2).sum(axis=1)
            weights = precision * np.exp((squares.min() - squares) / (2 * z.shape[1] ** 0.5))
            shift = weights @ z / (weights @ precision)
        return np.outer(self.precision, shift)

    def is_shifted(self) -> bool:
        """Whether the bulk of the features moves by more than their correlation explains."""
        count, df = self.z.shape
        if count < 2 * LEAST_FEATURES:
            return False
        typical = self.common_shift().mean(axis=0)
        variance = (self.together**2).sum() / (df * count**2) + 1 / count
        return bool(typical @ typical > max(stats.chi2.isf(0.01, df) * variance, _NOTICEABLE**2))


def find_reference(term: Term, units: Ints | None, blocks: Sequence[sparse.csr_array]) -> Mask:
    """Which of the features in these blocks of counts make the reference."""
    depth = np.maximum(sum(x.sum(axis=0) for x in blocks), 1)
    shares = np.concatenate([x @ (1 / depth) for x in blocks])
    chosen = _without_dominant(np.ones(len(shares), dtype=bool), shares)
    for _ in range(_ROUNDS):
        exposure = np.maximum(reads_of(blocks, chosen), 1)
        found = QuickScores.joined(
            [QuickScores.of(term, units, x.toarray(), exposure) for x in blocks]
        )
        squares = ((found.z - found.common_shift()) ** 2).sum(axis=1)
        limit = max(stats.chi2.ppf(_KEPT, found.z.shape[1]), np.quantile(squares, 0.25))
        chosen = _without_dominant(squares <= limit, shares)
    return chosen


def reads_of(blocks: Sequence[sparse.csr_array], chosen: Mask) -> Array:
    """Each sample's sum over the ``chosen`` features."""
    ends = np.cumsum([x.shape[0] for x in blocks])
    return np.sum([own @ x for own, x in zip(np.split(1.0 * chosen, ends), blocks)], axis=0)


def _without_dominant(chosen: Mask, shares: Array) -> Mask:
    """Drop the most abundant features while one has too large a share, but keep at least half."""
    order = np.flatnonzero(chosen)[np.argsort(shares[chosen], kind="stable")]
    # Among few features each must have a larger share.
    modest = shares[order] <= max(_LARGEST_SHARE, 5 / len(order)) * shares[order].cumsum()
    last = max(np.flatnonzero(modest).max(initial=0), len(order) // 2)
    return np.isin(np.arange(len(chosen)), order[: last + 1])
