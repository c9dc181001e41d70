"""The log-likelihood of any count baseline on a batch of frequency tables.

It is the sum over a table's distinct values of their log mass times their frequency. A truncated
fit leaves out the zeros, and subtracts ``log(1 - P(0))`` for each other observation. ``rows`` picks
tables of the batch, and each parameter has an element for each of ``rows``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._distributions.baselines import CountBaseline, Jets, Params
from ..._numerics.jets import Jet, compose, constants, dense, values
from ..._numerics.types import Array, Ints
from ..transforms.shapes import ShapeCoordinates
from .frequencies import Tables

_CELLS = 12_000  # evaluated at once, so that the work stays in the processor's cache


@dataclass(frozen=True)
class TableLikelihood:
    """A baseline, whole or zero-truncated, on one batch of tables."""

    tables: Tables
    baseline: CountBaseline
    truncated: bool
    trials: float | None

    def params(self, search: Array) -> Params:
        """The canonical parameters for rows of search parameters."""
        canonical = self.baseline.from_search(float(self.truncated), *constants(search.T))
        return values(self._with_trials(canonical))

    def in_coordinates(self, points: Array, rows: Ints) -> tuple[Array, Array, Array]:
        """The values, gradients and Hessians of the tables at ``rows``."""
        coordinates = ShapeCoordinates(self.baseline, self.tables.extent(self.truncated).take(rows))
        total = self.loglike(self._with_trials(coordinates.params(points, True)), rows)
        return total.value, *dense(total, points.shape[1])

    def _with_trials(self, params: Jets) -> Jets:
        if self.trials is None:
            return params
        return (*params, Jet(np.full(len(params[0].value), self.trials)))

    def loglike(self, params: Jets, rows: Ints) -> Jet:
        """The log-likelihood of the tables at ``rows``, each at its own parameters."""
        columns = values(params)
        size = max(_CELLS // self.tables.values.shape[1], 1)
        derivatives = bool(params[0].first)
        blocks = [
            self._sum(
                rows[i : i + size], tuple(x[i : i + size, None] for x in columns), derivatives
            )
            for i in range(0, len(rows), size)
        ]
        total = compose(blocks[0] if len(blocks) == 1 else _concatenate(blocks), params)
        log_zero = self.baseline.log_zero(*params)
        if self.truncated:
            return total + log_zero.log_complement() * -self.tables.nonzeros[rows]
        return total + log_zero * self.tables.zeros[rows]

    def _sum(self, rows: Ints, at: Params, derivatives: bool) -> Jet:
        """The baseline's log-density summed over the non-zero observations of some tables."""
        total = Jet(0.0)
        for start in range(0, self.tables.lengths[rows].max(), _CELLS):
            cells = slice(start, min(start + _CELLS, self.tables.lengths[rows].max()))
            terms = self.baseline.partials(self.tables.values[rows, cells], at, derivatives)
            total += terms.map(partial(np.einsum, "bv,bv->b", self.tables.counts[rows, cells]))
        return total


def _concatenate(jets: list[Jet]) -> Jet:
    return Jet(
        np.concatenate([jet.value for jet in jets]),
        {i: np.concatenate([jet.first[i] for jet in jets]) for i in jets[0].first},
        {key: np.concatenate([jet.second[key] for jet in jets]) for key in jets[0].second},
    )
