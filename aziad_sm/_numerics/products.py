"""Logs of rising and falling factorials, summed over the counts of frequency tables.

For the negative binomial and the two beta families, P(y) / P(0) is a product of ``y`` ratios such
as ``(r + k) (beta + k) / (s + k)``, for ``k = 0, ..., y - 1``, divided by ``y!``. We call ``r``,
``beta`` and ``s`` the *bases*. A table's log-likelihood needs the log of this product for each of
its counts.

The first 32 factors (the *head*) are shared by all larger counts, so each is taken once and
weighted by the number of counts above it. The further factors (the *tail*) are a difference of
log-gammas at arguments large enough for a few terms of Stirling's series.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .types import Array, Ints, Real

_HEAD = 32
_CELLS = 6_000  # evaluated at once, so that the work stays in the processor's cache
# Stirling's series for lgamma, digamma and trigamma, by powers 1 to 7 of the reciprocal.
# The leading power of trigamma is left out: its differences would cancel.
_SERIES = np.array(
    [
        [1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680],
        [-1 / 2, -1 / 12, 0, 1 / 120, 0, -1 / 252, 0],
        [0, 1 / 2, 1 / 6, 0, -1 / 30, 0, 1 / 42],
    ]
)
_FALLING = np.array([1.0, -1.0, -1.0])[:, None]


class TableProducts:
    """A batch of tables, laid out for sums of log factorials.

    Terms as large as the sum of the counts cancel, so the rounding error grows with ``totals``.
    """

    def __init__(self, values: Array, counts: Array) -> None:
        """``values`` and ``counts`` are ``(tables, cells)``.

        Each row has its positive values in rising order, and then padding whose ``counts`` are 0.
        """
        self.totals = (values * counts).sum(axis=1)
        self._log_factorials = (special.gammaln(values + 1) * counts).sum(axis=1)
        self._head = head = int(min(values.max(), _HEAD))
        self._steps = np.arange(float(head))
        slots = (
            np.minimum(values, head).astype(np.intp) - 1 + head * np.arange(len(values))[:, None]
        )
        tallies = np.bincount(slots.ravel(), counts.ravel(), head * len(values))
        self._above = tallies.reshape(-1, head)[:, ::-1].cumsum(axis=1)[:, ::-1].copy()
        in_tail = (values > head) & (counts > 0)
        self._lengths = in_tail.sum(axis=1)
        used = np.arange(self._lengths.max()) < self._lengths[:, None]
        self._beyond, self._counts = np.zeros(used.shape), np.zeros(used.shape)
        self._beyond[used], self._counts[used] = values[in_tail] - head, counts[in_tail]
        self._tail_totals = (self._beyond * self._counts).sum(axis=1)

    def sums(
        self, rows: Ints, bases: Array, top: Array | None = None, divisor: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The sum of ``log(product / y!)`` over the counts of each of the tables ``rows``.

        ``bases`` is ``(1, len(rows))`` or ``(3, len(rows))``. One base ``a`` gives the factors ``(a
        + k) / divisor``, and three give ``(a + k) (b + k) / (c + k)``, for ``k < y``. With ``top``,
        the beta-binomial's number of trials, the last two have ``top - 1 - k`` in place of ``k``.

        Returns the sums as ``(len(rows),)``, and their first and second derivatives by each base,
        shaped as ``bases``. There are no mixed derivatives.
        """
        width = self._lengths[rows].max()
        size = max(_CELLS // max(width, _HEAD), 1)
        if len(rows) > size:
            blocks = [
                self.sums(
                    rows[block],
                    bases[:, block],
                    None if top is None else top[block],
                    None if divisor is None else divisor[block],
                )
                for block in (slice(i, i + size) for i in range(0, len(rows), size))
            ]
            value, slope, curvature = (np.concatenate(part, axis=-1) for part in zip(*blocks))
            return value, slope, curvature

        def ratio(factors: Array) -> Array:
            if divisor is None:
                return factors[0] * factors[1] / factors[2]
            return factors[0] / divisor[:, None]

        factors = _factors(bases, self._steps, top, 1)
        above, ones = self._above[rows], np.ones(self._head)
        value = (above * np.log(ratio(factors))) @ ones - self._log_factorials[rows]
        weighted = above / factors
        slope, curvature = weighted @ ones, (weighted / factors) @ -ones
        if width:
            start = _factors(bases, self._head, top, 0)
            parts = self._tail(rows, width, bases, start, top)
            value += self._tail_totals[rows] * (np.log(ratio(start)[:, 0]) - 1)
            value += parts[0, 0] if divisor is not None else parts[0, 0] + parts[0, 1] - parts[0, 2]
            slope += parts[1]
            curvature += parts[2]
        slope[2:] *= -1
        curvature[2:] *= -1
        return value, slope, curvature

    def _tail(self, rows: Ints, width: int, bases: Array, start: Array, top: Array | None) -> Array:
        """Sums of ``lgamma(end) - lgamma(start) - step (log(start) - 1)`` over the larger counts.

        ``start`` is each base's first factor after the head, ``step`` the rest of a count, and
        ``end`` their sum. The result is ``(3, *bases.shape)``: the sums and their two derivatives.
        """
        step, counts = self._beyond[rows, :width], self._counts[rows, :width]
        ones, near_top = np.ones(width), None
        if top is None:
            end = start + step
        else:
            end = _factors(bases, step + self._head, top, 0)
            step = step * _FALLING[:, :, None]
        if top is not None and (low := (end < _HEAD) & (counts > 0)).any():
            near_top = np.nonzero(low)
            direct = _by_special_functions(start[(*near_top[:2], 0)], end[near_top], step[near_top])
            direct *= counts[near_top[1:]]
            counts = np.array([counts] * 3)
            counts[near_top] = step[near_top] = 0
        relative = step / start
        logs = counts * np.log1p(relative)

        # Each power's sum over the ends, less the same over as many starts.
        inverse = 1 / end
        term = counts * inverse
        leading = (term * relative) @ ones
        powers = np.empty((7, *bases.shape))
        per_start, at_starts = 1 / start[:, :, 0], counts @ ones
        for power in powers:
            at_starts = at_starts * per_start
            np.subtract(term @ ones, at_starts, out=power)
            term *= inverse
        out = (_SERIES @ powers.reshape(7, -1)).reshape(3, *bases.shape)
        out[0] += (logs * (end - 0.5)) @ ones
        out[1] += logs @ ones
        out[2] -= leading
        if near_top is not None:
            np.add.at(out.transpose(1, 2, 0), near_top[:2], direct.T)
        return out if top is None else out * _FALLING


def _factors(bases: Array, steps: Real, top: Array | None, gap: int) -> Array:
    """Each base plus each step, as ``(bases, tables, steps)``.

    With ``top``, the last two bases fall instead: they get ``top - gap - step``.
    """
    out = bases[:, :, None] + steps
    if top is not None:
        # A tiny base must be added last. Past the top there are no counts.
        out[1:] = bases[1:, :, None] + np.maximum((top - gap)[:, None] - steps, 0)
    return out


def _by_special_functions(start: Array, end: Array, step: Array) -> Array:
    """The terms of ``_tail`` whose end is too small for the series."""
    both = np.array([start, end])
    values = np.array([special.gammaln(both), special.digamma(both), special.zeta(2, both)])
    out = values[:, 1] - values[:, 0]
    out[0] -= step * (np.log(start) - 1)
    return out
