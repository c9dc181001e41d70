"""What was observed in each row, for a batch of samples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._numerics.types import Array, Selection
from .design import of_samples


@dataclass(frozen=True)
class Outcome:
    """The ``values`` of the outcome, and the ``weights`` with which the rows count.

    Every field is None or has the shape (samples, rows), with one sample if all share it. The
    searches pass the record along whole, and the fast paths step aside for a field that they do
    not list. What holds for a simulated outcome too, such as its cap, belongs to the ``Design``.
    """

    values: Array
    weights: Array | None = None

    @property
    def features(self) -> set[str]:
        """The names of the fields that are in use, besides the values."""
        return {name for name, field in vars(self).items() if field is not None} - {"values"}

    @property
    def batch(self) -> int:
        """The number of samples."""
        return max(len(field) for field in vars(self).values() if field is not None)

    @property
    def row_weights(self) -> Array:
        """``weights``, or ones."""
        return np.ones((1, self.values.shape[1])) if self.weights is None else self.weights

    def map(self, change: Callable[[Array], Array]) -> Outcome:
        """The record with ``change`` applied to each of its arrays."""
        return type(self)(*(x if x is None else change(x) for x in vars(self).values()))  # type: ignore[arg-type]

    def of_samples(self, samples: Selection) -> Outcome:
        return self.map(lambda x: of_samples(x, samples))
