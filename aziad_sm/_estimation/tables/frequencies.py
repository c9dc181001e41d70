"""Samples without covariates, reduced to their distinct values and the frequency of each.

The likelihood depends on nothing else, so its cost does not grow with the number of observations.
In a batch, ``values`` and ``counts`` are (tables, cells), and ``zeros`` is (tables,).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._distributions.baselines import Extent, Moments
from ..._numerics.products import TableProducts
from ..._numerics.types import Array, Ints, Mask, Selection

_BLOCK = 32_768  # on long samples, temporaries of this size stay in the processor's cache


def all_whole(y: Array) -> bool:
    blocks = (y[start : start + _BLOCK] for start in range(0, len(y), _BLOCK))
    return all(np.array_equal(block, np.floor(block)) for block in blocks)


@dataclass(frozen=True)
class Tables:
    """One sample per row: its non-zero ``values`` in rising order, their ``counts``, its zeros.

    Shorter rows are padded with their last value, or with 1 if they have none, at a count of 0.
    """

    values: Array
    counts: Array
    zeros: Array

    @classmethod
    def from_sample(cls, y: Array, weights: Array | None = None) -> Tables:
        """The table of one sample."""
        counts: Array | Ints
        if y.min() >= 0 and (size := y.max() + 1) <= min(4 * len(y), _BLOCK) and all_whole(y):
            values, counts = np.arange(size), np.zeros(int(size))
            for start in range(0, len(y), _BLOCK):
                rows = slice(start, start + _BLOCK)
                counts += np.bincount(
                    y[rows].astype(np.intp), None if weights is None else weights[rows], len(values)
                )
        elif weights is None:
            values, counts = np.unique(y, return_counts=True)
        else:
            values, index = np.unique(y, return_inverse=True)
            counts = np.bincount(index, weights)
        return cls.from_cells(values[None], counts[None])

    @classmethod
    def from_rows(cls, y: Array, weights: Array | None = None) -> Tables:
        """The tables of samples given row by row."""
        if weights is None:
            return cls.from_sorted(np.sort(y, axis=1), np.ones(y.shape))
        order = np.argsort(y, axis=1)
        return cls.from_sorted(*(np.take_along_axis(x, order, axis=1) for x in (y, weights)))

    @classmethod
    def from_sorted(cls, values: Array, counts: Array | Ints) -> Tables:
        """From sorted rows in which a value may repeat."""
        last = np.ones(values.shape, dtype=bool)
        last[:, :-1] = values[:, 1:] != values[:, :-1]
        running = np.maximum.accumulate(counts.cumsum(axis=1) * last, axis=1)
        return cls.from_cells(values, np.diff(running, axis=1, prepend=0))

    @classmethod
    def from_cells(cls, values: Array, counts: Array | Ints) -> Tables:
        """From sorted cells, of which those with a count are distinct; ``values`` may be shared."""
        values = np.broadcast_to(values, counts.shape)
        is_zero = values == 0
        used = (counts > 0) & ~is_zero
        lengths = used.sum(axis=1)
        slots = np.arange(max(lengths.max(), 1)) < lengths[:, None]
        kept, tallies = np.ones(slots.shape), np.zeros(slots.shape)
        kept[slots], tallies[slots] = values[used], counts[used]
        last = kept[np.arange(len(kept)), lengths - 1]
        zeros = counts.sum(axis=1, where=is_zero).astype(float)
        return cls(np.where(slots, kept, last[:, None]), tallies, zeros)

    @classmethod
    def stacked(cls, batches: Sequence[Tables]) -> Tables:
        """One batch with the tables of several."""
        if len(batches) == 1:
            return batches[0]
        cells = np.arange(max(batch.values.shape[1] for batch in batches))
        values = [batch.values.take(cells, axis=1, mode="clip") for batch in batches]
        counts = [
            batch.counts.take(cells, axis=1, mode="clip") * (cells < batch.counts.shape[1])
            for batch in batches
        ]
        return cls(np.vstack(values), np.vstack(counts), np.hstack([x.zeros for x in batches]))

    def __len__(self) -> int:
        return len(self.zeros)

    def take(self, rows: Selection) -> Tables:
        return Tables(self.values[rows], self.counts[rows], self.zeros[rows])

    @cached_property
    def nonzeros(self) -> Array:
        return self.counts.sum(axis=1)

    @cached_property
    def lengths(self) -> Ints:
        """How many cells of each row are in use, and at least one."""
        return np.maximum(np.count_nonzero(self.counts, axis=1), 1)

    @cached_property
    def nobs(self) -> Array:
        return self.nonzeros + self.zeros

    @cached_property
    def totals(self) -> Array:
        return self.total(self.values)

    @cached_property
    def products(self) -> TableProducts:
        return TableProducts(self.values, self.counts)

    def cells(self) -> tuple[Array, Array]:
        """Values and counts with the zeros as a first cell, which has the value 0 only if used."""
        first = np.where(self.zeros > 0, 0.0, self.values[:, 0])
        return np.column_stack([first, self.values]), np.column_stack([self.zeros, self.counts])

    def total(self, terms: Array | Mask) -> Array:
        """The sum of ``terms``, one for each cell, over each sample's non-zero observations."""
        return np.einsum("bv,bv->b", terms, self.counts)

    def moments(self, truncated: bool, trials: float | None) -> Moments:
        size = np.maximum(self.nonzeros if truncated else self.nobs, 1)
        total = self.totals
        return Moments(
            mean=total / size,
            excess=self.total(self.values * (self.values - 1)) / np.maximum(total, 1),
            ones=self.total(self.values == 1) / size,
            typical=np.expm1(self.total(np.log1p(self.values)) / size),
            nonzeros=self.nonzeros,
            floor=np.maximum(1e-8 / size, 1e-15),
            trials=trials,
        )

    def extent(self, truncated: bool) -> Extent:
        largest = np.where(self.nonzeros > 0, self.values[:, -1], 0)
        return extent_of(largest, np.maximum(self.nonzeros, 1) / self.nobs, truncated)


def extent_of(largest: Array, nonzero_share: Array, truncated: bool) -> Extent:
    """The scales of samples with this largest count and this share of non-zero counts."""
    small = np.full(np.shape(largest), 0.2) if truncated else 1e-3 * nonzero_share
    return Extent(small, 2.0 + largest, largest, float(truncated))
