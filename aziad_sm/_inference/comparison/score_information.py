"""The information that a score test divides by, and a warning where the observed one is too noisy.

At the restricted estimates the observed information is the expected one plus a sum of noise over
the rows. To second order that noise can only raise the statistic: it is squared when the other
parameters are projected out, and again when the variance is inverted. The sum of its squares over
the rows therefore measures how liberal the test is.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import stats

from ..._estimation.covariance.information import free_directions
from ..._fitting.record import Fit
from ..._numerics.types import Array
from .few_clusters import LARGEST_SIZE

Curvature = Mapping[tuple[int, int], Array]  # by pair of predictors, each row's information

# The statistic grows by this multiple of the relative noise, in the regression study of
# benchmarks/pvalues.py. It exceeds 1 because the noise is also correlated with the score.
_GROWTH = 2.0


class RowDerivatives:
    """Each row's score and information at ``params``, with columns ``added`` to some predictors.

    The columns are the standardised ones of the fit, and then the added ones. ``added`` has the
    position of a predictor, and rows by columns.
    """

    def __init__(self, fit: Fit, params: Array, added: Sequence[tuple[int, Array]] = ()) -> None:
        self._spec, self._rows = fit.spec, fit.problem.by_row
        self._point, self._size = fit.problem.point(params)[None], len(fit.spec.data)
        ones = np.ones((self._size, 1))
        self._blocks = [
            (i, ones if x is None else x[0].T) for i, x in enumerate(self._rows.matrices)
        ]
        self._blocks += added
        with np.errstate(all="ignore"):
            terms = self._rows.terms(self._point, True)
        self.scores = np.hstack(
            [self._finite(terms.first.get(i, 0.0))[:, None] * x for i, x in self._blocks]
        )
        self._observed = {pair: -self._finite(x) for pair, x in terms.second.items()}

    def _finite(self, x: Array | float) -> Array:
        return np.nan_to_num(np.ravel(x) + np.zeros(self._size), posinf=0, neginf=0)

    @cached_property
    def _expected(self) -> Curvature:
        with np.errstate(all="ignore"):
            found = self._rows.row_information(self._point)
        return {pair: self._finite(x) for pair, x in found.items()}

    def information(self, observed: bool) -> Array:
        """That of all rows, columns by columns."""
        curvature, weights = self._observed if observed else self._expected, self._spec.weights
        return np.block(
            [
                [
                    (a.T * (curvature.get((min(i, j), max(i, j)), 0.0) * weights)) @ b
                    for j, b in self._blocks
                ]
                for i, a in self._blocks
            ]
        )

    def relative_noise(self, tested: Array, nuisance: Array) -> float:
        """The squared noise for each tested direction, in units of the expected information.

        ``tested`` and ``nuisance`` are columns by directions. The expected information is slow. In
        large samples the rows' own squares, which exceed their noise, are small enough to return.
        """
        information, both = self.information(True), np.hstack([tested, nuisance])
        within = both.T @ information @ both
        if (np.diag(within) > 0).all() and free_directions(within).shape[1] == len(within):
            bound = self._squares(self._observed, information, tested, nuisance)
            if not noise_caution(2 * bound, tested.shape[1]):
                return bound
        noise = {
            pair: self._observed.get(pair, np.zeros(1)) - self._expected.get(pair, np.zeros(1))
            for pair in self._observed.keys() | self._expected.keys()
        }
        return self._squares(noise, self.information(False), tested, nuisance)

    def _squares(self, terms: Curvature, unit: Array, tested: Array, nuisance: Array) -> float:
        """The sum of squares of ``terms``, in directions that are orthonormal in ``unit``."""

        def orthonormal(x: Array) -> Array:
            with np.errstate(invalid="ignore"):  # rounding can leave a void direction below 0
                return x @ free_directions(x.T @ unit @ x, inverse=True) if x.size else x

        nuisance = orthonormal(nuisance)
        tested = orthonormal(tested - nuisance @ nuisance.T @ unit @ tested)
        own = self._leverage(tested)
        matrices = np.zeros_like(own)
        for (i, j), x in terms.items():
            matrices[:, i, j] = matrices[:, j, i] = x
        squares = np.einsum(
            "nij,nji->n", matrices @ own, matrices @ (own + self._leverage(nuisance))
        )
        weights, copies = self._spec.weights, self._spec.copies  # a sampling weight is squared
        return float(weights**2 / np.where(copies > 0, copies, 1) @ squares) / max(
            tested.shape[1], 1
        )

    def _leverage(self, directions: Array) -> Array:
        """For each row, the cross-products of its predictors' slopes in these directions."""
        slopes, start = np.zeros((self._size, len(self._rows.matrices), directions.shape[1])), 0
        for i, x in self._blocks:
            slopes[:, i] += x @ directions[start : start + x.shape[1]]
            start += x.shape[1]
        return slopes @ slopes.swapaxes(1, 2)


def noise_caution(noise: float, n_constraints: int) -> str:
    """Why a score test with this ``relative_noise`` is too liberal, if it is."""
    critical = stats.chi2.isf(0.05, n_constraints) / (1 + _GROWTH * noise)
    if not stats.chi2.sf(critical, n_constraints) > LARGEST_SIZE:
        return ""
    return (
        "The observed information is too noisy in this sample, so the score test rejects true "
        "hypotheses too often. Pass observed=False."
    )
