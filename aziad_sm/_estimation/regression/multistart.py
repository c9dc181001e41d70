"""Rounds of starts for one likelihood, and the best end that each sample has reached."""

from __future__ import annotations

import numpy as np

from ..._numerics.newton import Optimum
from ..._numerics.types import Array, Ints, Mask
from ..model.likelihood import Likelihood
from ..race import TOLERANCE, Rules
from .local_search import LocalSearch

_TIE = 3e-7  # an earlier start keeps its place unless a later one ends this much higher
_UNFINISHED = 1e-6  # and a climb that has not converged must be this much higher again


class Multistart:
    """Starts are entered one kind at a time, and all that are waiting climb as one batch."""

    def __init__(
        self,
        likelihood: Likelihood,
        batch: int,
        maxiter: int,
        margin: float = 0.0,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.likelihood, self._settings = likelihood, (maxiter, margin, tolerance)
        x = np.full((batch, likelihood.slices[-1].stop), 0.5)
        self.best = Optimum(
            x, np.full(batch, -np.inf), 0 * x, np.zeros(batch, bool), np.zeros(batch, np.intp)
        )
        self.ends: list[Optimum] = []
        self.local_search = LocalSearch(likelihood, batch)
        self._waiting: list[tuple[Ints, Array]] = []

    def add_start(self, start: Array, wanted: Mask | None = None) -> None:
        """``start`` has a row for each sample, of which the ``wanted`` will climb."""
        samples = np.arange(len(start)) if wanted is None else np.flatnonzero(wanted)
        if samples.size:
            self._waiting.append((samples, start[samples]))

    def run(self, steep: bool = False) -> None:
        if not self._waiting:
            return
        (samples, starts), best = zip(*self._waiting), self.best
        self._waiting = []
        sample = np.concatenate(samples)
        rules = Rules(sample, best.value, *self._settings)
        ends = self.local_search.maximize_from(np.concatenate(starts), rules, steep)
        self.ends.append(ends)

        merit = _merit(ends)
        highest = np.full(len(best.value), -np.inf)
        np.fmax.at(highest, sample, merit)
        better = (merit >= highest[sample] - _TIE) & (highest > _merit(best) + _TIE)[sample]
        winners = np.flatnonzero(better)
        rows, first = np.unique(sample[winners], return_index=True)
        best.put(rows, ends.take(winners[first]))


def _merit(optimum: Optimum) -> Array:
    return optimum.value - _UNFINISHED * ~optimum.converged
