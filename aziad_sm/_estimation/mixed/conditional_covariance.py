"""The covariance of the random effects given the data and the parameters.

It is the inverse of the curvature at their mode. As a whole it is too large to hold, so it is asked
only for what predictions need.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._numerics.types import Array, Ints


class ConditionalCovariance(Protocol):
    def of_rows(self, groups: Ints) -> Array:
        """Over each row's effects of all terms in turn, as (effects, effects, rows).

        ``groups`` is (terms, rows), and need not be those of a fitted row. The entries of a group
        that the fit has not seen, which is -1, have no meaning.
        """

    def loadings(self, weights: Sequence[Array]) -> Array:
        """Of a weighted sum of all effects, on independent errors of unit variance.

        Each term's weights are (groups, effects). The product of two sums' loadings is their
        covariance.
        """


@dataclass(frozen=True)
class IndependentGroups:
    """That of one grouping. ``roots`` has a square root of each group's covariance matrix."""

    roots: Array

    def of_rows(self, groups: Ints) -> Array:
        return np.einsum("gac,gbc->abg", self.roots, self.roots)[..., groups[0]]

    def loadings(self, weights: Sequence[Array]) -> Array:
        return np.einsum("ga,gab->gb", weights[0], np.nan_to_num(self.roots)).ravel()
