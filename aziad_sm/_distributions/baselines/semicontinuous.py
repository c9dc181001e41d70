"""What the baselines with a mass at zero and a density above it share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ..._numerics.jets import Jet
from ..._numerics.types import Array, Ints
from .base import Params
from .continuous import ContinuousBaseline


class SemicontinuousBaseline(ContinuousBaseline):
    """``partials`` at zero is the log of its probability, and above zero that of the density.

    ``cdf``, ``sf``, ``ppf``, ``isf`` and ``sample`` are those of the whole distribution. Without
    covariates the model is fitted as a regression on a constant.
    """

    mass_at_zero = True
    fits_tables = False

    @abstractmethod
    def log_zero(self, *params: Jet) -> Jet: ...

    def log_nonzero(self, *params: Jet) -> Jet:
        return self.log_zero(*params).log_complement()

    @abstractmethod
    def sample_nonzero(self, rng: np.random.Generator, owner: Ints, *params: Array) -> Array:
        """Draws given Y > 0, however rare. Draw ``i`` has the parameters at ``owner[i]``."""

    @abstractmethod
    def starts_near(
        self, y: Array, predictor: Array, weights: Array, truncated: bool
    ) -> Sequence[Params]:
        """Starts from a least-squares fit, whose ``predictor`` the zeros have biased.

        Each has a factor on its coefficients, a shift of the predictor, and then the shapes. The
        zeros have no weight if ``truncated``. The arrays are (samples, rows), and the results have
        an element for each sample.
        """


def row_means(x: Array, weights: Array) -> Array:
    """Each sample's weighted mean over its rows. Those without weight may hold anything."""
    total = weights.sum(axis=1)
    return np.where(weights > 0, x * weights, 0).sum(axis=1) / np.where(total > 0, total, 1)
