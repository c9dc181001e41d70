"""Monte Carlo tests that stop once their verdict is settled, with p-values that stay exact.

Under the null hypothesis the exceedances follow Pólya's urn, so the chance of every way to stop is
known. Ordering those ways, from the earliest rejection to the earliest pass, gives the p-value, as
in Besag and Clifford (1991) but with a boundary on both sides.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special, stats

from ..._numerics.types import Array

_FIRST_LOOKS = (19, 59, 119)  # each later one doubles the resamples
_DOUBT = 0.05  # a test stops when the other verdict has become less likely than this


class Schedule:
    """The stopping rule of a test at level ``alpha``, and the p-value of each way to stop.

    ``looks`` are the numbers of resamples after which the test may stop. At the last it must. It
    stops earlier when, under a uniform prior, the p-value of unlimited resamples is very probably
    on one side of ``alpha``.
    """

    def __init__(self, n_resamples: int, alpha: float) -> None:
        looks = list(_FIRST_LOOKS)
        while looks[-1] < n_resamples:
            looks.append(2 * looks[-1] + 1)
        self.looks = [look for look in looks if look < 0.8 * n_resamples] + [n_resamples]
        self._pvalues: list[Array] = []
        continuing = np.ones(1)
        done = 0
        rejected = 0.0
        passed = 0.0
        for look in self.looks:
            counts = np.arange(look + 1)
            chances = _advance(continuing, done, look - done)
            posterior_below_alpha = special.betainc(counts + 1, look - counts + 1, alpha)
            as_rejection = rejected + chances.cumsum()
            as_pass = 1 - passed - (chances[::-1].cumsum()[::-1] - chances)
            rejects = ((posterior_below_alpha > 1 - _DOUBT) & (as_rejection <= alpha)) | (
                look == n_resamples
            )
            passes = (posterior_below_alpha < _DOUBT) & (as_pass > alpha) & ~rejects
            found = np.where(rejects, as_rejection, np.where(passes, as_pass, np.nan))
            self._pvalues.append(np.minimum(found.round(12), 1))
            rejected = rejected + chances[rejects].sum()
            passed = passed + chances[passes].sum()
            continuing = np.where(rejects | passes, 0, chances)
            done = look

    def pvalue(self, look: int, exceeding: int, usable: int) -> float:
        """The p-value at this look, or NaN if the test must go on.

        Failed resamples are taken to exceed the statistic at the rate of the ``usable`` ones.
        """
        if not usable:
            return np.nan
        return float(self._pvalues[look][round(exceeding * self.looks[look] / usable)])


def _advance(chances: Array, done: int, more: int) -> Array:
    """The chances of each number of exceedances after ``more`` further resamples."""
    out = np.zeros(done + more + 1)
    added = np.arange(more + 1)
    for count in np.flatnonzero(chances):
        further = stats.betabinom.pmf(added, more, count + 1, done - count + 1)
        out[count : count + more + 1] += chances[count] * further
    return out


schedule = lru_cache(maxsize=16)(Schedule)
