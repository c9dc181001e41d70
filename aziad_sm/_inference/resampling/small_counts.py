"""Fast simulation of small counts in a regression, by inverting a table of each row's cdf.

The table is (rows, counts). It is computed once, and all resamples draw from it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._distributions.baselines import CountBaseline
from ..._distributions.mixture import Mixture
from ..._numerics.types import Array, Ints

_WIDTHS = (128, 64, 32, 16)
_CELLS = 4_000_000
_LEAST_COVERED = 0.995  # the counts beyond the table are slow to draw


@dataclass(frozen=True)
class CountHead:
    """``cdf`` has each row's P(Y <= y) from y = 0 on. Its last column is 1, for all the rest."""

    baseline: CountBaseline
    params: list[Array]
    masses: Array  # given a non-zero value, from 1 on
    cdf: Array

    @classmethod
    def of(cls, mixture: Mixture, rows: int) -> CountHead | None:
        """None unless the counts are small enough for a table to pay."""
        baseline = mixture.baseline
        width = next((x for x in _WIDTHS if x * rows <= _CELLS), None)
        if not (isinstance(baseline, CountBaseline) and mixture.has_recurrence and width):
            return None
        log_zero, log_nonzero, *params = (np.broadcast_to(x, (1, rows))[0] for x in mixture.arrays)
        with np.errstate(all="ignore"):
            masses = baseline.nonzero_head(width - 2, *params)
            nonzero = np.exp(log_nonzero)
        cdf = np.column_stack([np.exp(log_zero), masses * nonzero[:, None], np.ones(rows)]).cumsum(
            axis=1
        )
        cdf = np.where(cdf > 1 - 1e-12, 1.0, cdf)
        return cls(baseline, params, masses, cdf) if cdf[:, -2].mean() > _LEAST_COVERED else None

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """Draw (size, rows) counts, by a binary search of all uniform variates at once."""
        rows, width = self.cdf.shape
        shares = rng.random((size, rows))
        flat = self.cdf.ravel()
        first = np.arange(rows) * width
        y = np.empty(shares.shape)
        for block in np.array_split(np.arange(size), max(shares.size // 30_000, 1)):
            place = np.tile(first, (len(block), 1))
            share = shares[block]
            for step in width >> np.arange(1, width.bit_length()):
                place += step * (flat[step - 1 :].take(place) <= share)
            y[block] = place - first
        beyond = np.nonzero(y == width - 1)
        if beyond[1].size:
            owners, owner = np.unique(beyond[1], return_inverse=True)
            y[beyond] = self.baseline.sample_above(
                rng, width - 2, owner, *(x[owners] for x in self.params)
            )
        return y

    def tails(self, rows: Ints, values: Array) -> Array:
        """P(Y > y | Y > 0) and P(Y = y | Y > 0), as (2, values).

        NaN where the table cannot tell.
        """
        place = np.clip(values, 1, self.masses.shape[1]).astype(np.intp) - 1
        above = 1 - self.masses.cumsum(axis=1)[rows, place]
        # A far tail has lost its digits in the sum.
        return np.where(
            (values == place + 1) & (above > 1e-9), [above, self.masses[rows, place]], np.nan
        )
