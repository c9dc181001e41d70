"""Which terms of a series with one peak to add up, for many series at once.

The series run over the whole numbers from one, and their terms are about log-concave, like Poisson
probabilities. Only those near the peak count (Dunn and Smyth 2005, Statistics and Computing 15,
267-280). A wide peak is smooth, so its sum equals its integral, and the trapezoid rule with a
stride of several terms gives the same to rounding.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .types import Array, Ints, Mask

WIDE = 2.5  # from this variance on, a peak's sum and integral differ by exp(-2 pi**2 WIDE)
_DROP = 38.0  # terms this far below the largest, in logs, are left out
_CELLS = 16_384  # keeps a block of terms in the processor's cache
_MOST = 2**18


@dataclass(frozen=True)
class Terms:
    """For each series, ``count`` indices from ``first`` in steps of ``stride``.

    ``smooth`` marks the sums that equal their integral.
    """

    first: Array
    stride: Array
    count: Ints
    smooth: Mask

    def blocks(self) -> Iterator[tuple[Ints, Array]]:
        """The rows of series alike in length and in ``smooth``, with indices ``(terms, rows)``."""
        grade = np.ceil(4 * np.log2(self.count)).astype(np.int16) * 2 + self.smooth
        order = np.argsort(grade, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(grade[order])) + 1):
            steps = np.arange(float(self.count[group].max(initial=1)))[:, None]
            size = max(_CELLS // len(steps), 1)
            for start in range(0, len(group), size):
                rows = group[start : start + size]
                yield rows, self.first[rows] + steps * self.stride[rows]


def poisson_deviance(j: Array, mean: Array) -> tuple[Array, Array]:
    """``j log(j / mean) - j + mean``, half the Poisson's deviance, and its slope in ``j``."""
    gap = j - mean
    slope = np.log1p(np.maximum(gap / mean, 2.0**-53 - 1))
    return j * slope - gap, slope


def terms_around(
    peak: Array,
    least: Array,
    most: Array,
    fall: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Terms:
    """The terms that count, for series whose logs are highest at the real number ``peak``.

    ``fall(j)`` is how far the log of term ``j`` lies below that, with its slope. Its curvature is
    between ``least / j`` and ``most / j``. By default it is ``least`` times ``poisson_deviance``.
    """

    def steady(j: Array) -> tuple[Array, Array]:
        deviance, slope = poisson_deviance(j, peak)
        return least * deviance, least * slope

    steps = 2 if fall is None else 3 + int(np.log2(np.nanmax(most, initial=1.0)) / 2)
    fall = fall or steady
    with np.errstate(all="ignore"):
        below, above = np.maximum(np.floor(peak), 1), np.maximum(np.ceil(peak), 1)
        at_below, at_above = fall(below)[0], fall(above)[0]
        best = np.where(at_below <= at_above, below, above)
        level = _DROP + np.minimum(at_below, at_above)
        reach = np.sqrt(2 * peak * level / least)
        low, high = np.maximum(peak - reach, 1), peak + reach + level / least
        # Both start outside, and on a convex function Newton's method stays there.
        for _ in range(steps):
            value, slope = fall(high)
            high = np.fmax(high - np.fmax(value - level, 0) / slope, best)
            if (low > 1).any():
                value, slope = fall(low)
                low = np.fmin(low + np.fmax(value - level, 0) / np.abs(slope), best)
        first = np.minimum(np.ceil(low), best)
        smooth = (first > 1) & (peak > WIDE * most)
        stride = np.where(smooth, np.maximum(np.floor(np.sqrt(peak / most) / 1.5), 1), 1.0)
        stride = np.maximum(stride, np.floor(np.maximum(peak * 2.0**-51, (high - first) / _MOST)))
        count = np.floor((high - first) / stride) + 1 + (stride > 1)
    return Terms(first, stride, np.where(np.isfinite(count), count, 1).astype(np.intp), smooth)
