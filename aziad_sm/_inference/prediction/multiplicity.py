"""P-values and critical values that allow for a family of several Wald tests."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..._numerics import studentized_range
from ..._numerics.types import Array

ADJUSTMENTS = {
    "tukey": "Tukey's method",
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "sidak": "Sidak's method",
    "scheffe": "Scheffe's method",
    "fdr": "Benjamini and Hochberg's method",
    "none": "",
}
STEPWISE = ("holm", "fdr")  # these have no intervals of their own, and take Bonferroni's


class Tests(NamedTuple):
    """One family of tests. ``df`` has each one's degrees of freedom, infinite for the normal.

    ``rank`` is that of their contrasts, so all pairs of k means have the rank k - 1.
    """

    adjust: str
    df: Array
    rank: int

    def pvalues(self, statistics: Array) -> Array:
        t, size = np.abs(statistics), len(statistics)
        if self.adjust == "tukey":
            return self._by_df(
                lambda df: studentized_range.sf(t[self.df == df] * np.sqrt(2), self.rank + 1, df)
            )
        if self.adjust == "scheffe":
            return self._by_df(lambda df: self._joint(df).sf(t[self.df == df] ** 2 / self.rank))
        alone = 2 * stats.t.sf(t, self.df)
        if self.adjust == "holm":
            order, stepped = np.argsort(alone), np.empty(size)
            stepped[order] = np.maximum.accumulate(alone[order] * np.arange(size, 0, -1))
            return np.minimum(stepped, 1)
        if self.adjust == "fdr":
            return np.atleast_1d(stats.false_discovery_control(alone))
        if self.adjust == "sidak":
            with np.errstate(divide="ignore"):
                return -np.expm1(size * np.log1p(-alone))
        return alone if self.adjust == "none" else np.minimum(alone * size, 1)

    def critical(self, alpha: float) -> Array:
        """How many standard errors each interval reaches, for all to cover with ``1 - alpha``."""
        if self.adjust == "tukey":
            return self._by_df(lambda df: studentized_range.isf(alpha, self.rank + 1, df) / 2**0.5)
        if self.adjust == "scheffe":
            return self._by_df(lambda df: np.sqrt(self.rank * self._joint(df).isf(alpha)))
        size = 1 if self.adjust == "none" else len(self.df)
        each = -np.expm1(np.log1p(-alpha) / size) if self.adjust == "sidak" else alpha / size
        return stats.t.isf(each / 2, self.df)

    def _joint(self, df: float) -> stats.rv_continuous:
        """The distribution of the family's Wald statistic over its rank."""
        return stats.f(self.rank, df) if df < np.inf else stats.chi2(self.rank, scale=1 / self.rank)

    def _by_df(self, function: Callable[[float], Array | float]) -> Array:
        found = np.empty(len(self.df))
        for df in np.unique(self.df):
            found[self.df == df] = function(df)
        return found
