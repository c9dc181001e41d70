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
        """The maximum for each row of values, whose ``shares`` sum to one."""

    @abstractmethod
    def ppf(self, q: Array, *params: Array) -> Array: ...

    @abstractmethod
    def isf(self, q: Array, *params: Array) -> Array: ...

    def entropy(self, *params: Array) -> Array | None:
        """Only where quadrature cannot find it."""
        return None

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return np.log((y + mean) / 2)


def average(y: Array, shares: Array) -> Array:
    return np.einsum("bv,bv->b", y, shares)
