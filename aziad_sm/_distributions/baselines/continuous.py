"""What the continuous baselines share."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from ..._numerics.jets import Jet
from ..._numerics.types import Array
from .base import Baseline, Params


class ContinuousBaseline(Baseline):
    """A baseline with a density, and so no mass at zero of its own."""

    def log_nonzero(self, *params: Jet) -> Jet:
        return Jet(0.0)

    @abstractmethod
    def estimate(self, y: Array, shares: Array) -> Params:
        """The maximum-likelihood estimates without covariates, as canonical parameters.

        ``y`` and ``shares`` are ``(samples, values)``. The shares are the values' relative
        frequencies, and sum to one in each row.
        """

    @abstractmethod
    def ppf(self, q: Array, *params: Array) -> Array: ...

    @abstractmethod
    def isf(self, q: Array, *params: Array) -> Array: ...

    def entropy(self, *params: Array) -> Array | None:
        """The entropy in closed form, or None to have it found by quadrature."""
        return None

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return np.log((y + mean) / 2)


def average(y: Array, shares: Array) -> Array:
    """The mean of each row of ``y``, with weights ``shares`` that sum to one."""
    return np.einsum("bv,bv->b", y, shares)
