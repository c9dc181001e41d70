"""The delta method, on a covariance that may hold some directions fixed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from .._numerics.types import Array, Mask


def reference(df: float | Array | None) -> Any:
    """The distribution of a Wald ratio: Student's t with ``df`` degrees of freedom, or normal."""
    return stats.norm if df is None else stats.t(df)


def two_sided(ratios: Array, df: float | Array | None) -> Array:
    """The p-values of Wald ratios."""
    return 2 * reference(df).sf(np.abs(ratios))


@dataclass(frozen=True)
class Uncertainty:
    """A covariance ``transform @ standard_cov @ transform.T``, kept in factors for accuracy.

    It is zero along the directions that a boundary holds fixed. The rows of ``runaway`` are
    those, in public parameters, along which the estimates have no finite value.
    """

    standard_cov: Array
    transform: Array
    affected: Mask
    runaway: Array

    def between(self, left: Array, right: Array) -> Array:
        """The covariance of two sets of linear combinations, given as rows."""
        return (left @ self.transform) @ self.standard_cov @ (right @ self.transform).T

    def without_held(self, jacobian: Array) -> Array:
        """A derivative by a parameter that is held at its edge may be infinite: drop it."""
        held = ~(self.transform @ self.standard_cov).any(axis=1)
        return np.where(held & ~np.isfinite(jacobian), 0, jacobian)

    def variance(self, jacobian: Array, value: Array) -> Array:
        """By the delta method; NaN for a value that moves with a runaway estimate."""
        jacobian = self.without_held(jacobian)
        standard = jacobian @ self.transform
        variance = np.einsum("ij,ij->i", standard @ self.standard_cov, standard)
        drift = np.abs(jacobian @ self.runaway.T).max(axis=1, initial=0)
        return np.where((drift > 1e-4 * np.abs(value)) | ~np.isfinite(value), np.nan, variance)

    def covariance(self, jacobian: Array, value: Array) -> Array:
        """Of several values, with NaN wherever ``variance`` has it."""
        known, jacobian = ~np.isnan(self.variance(jacobian, value)), self.without_held(jacobian)
        return np.where(known[:, None] & known, self.between(jacobian, jacobian), np.nan)

    def of_contrasts(self, left: Array, right: Array) -> Array:
        """``between``, with NaN for the combinations that have no standard error."""
        known = self.estimable(left)[:, None] & self.estimable(right)
        return np.where(known, self.between(left, right), np.nan)

    def estimable(self, contrasts: Array) -> Mask:
        """Which linear combinations, given as rows, have a standard error."""
        size = np.abs(self.runaway).max(axis=0, initial=0)
        at_limit = self.affected & (size <= 1e-7 * np.linalg.norm(self.transform, axis=1))
        drift = np.abs(contrasts @ self.runaway.T).max(axis=1, initial=0)
        scale = np.linalg.norm(contrasts @ self.transform, axis=1)
        return ~contrasts[:, at_limit].any(axis=1) & (drift <= 1e-7 * scale)
