"""Multistart optimisation: rounds of starts for one likelihood, keeping each sample's best result.

A start is (samples, parameters), and so is ``best.x``. ``ends`` keeps the result of every start.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._numerics.newton import (
    TIE,
    TOLERANCE,
    Optimum,
    Stopping,
    best_starts,
)
from ..._numerics.types import Array, Ints, Mask
from ..model.likelihood import Likelihood
from .local_search import LocalSearch


class Multistart:
    """``add_start`` queues a start, and ``run`` searches from all queued starts as one batch."""

    def __init__(
        self,
        likelihood: Likelihood,
        batch: int,
        maxiter: int,
        margin: float = 0.0,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.likelihood, self._stopping = likelihood, Stopping(maxiter, tolerance, margin=margin)
        x = np.full((batch, likelihood.n_params), 0.5)
        self.best = Optimum(
            x, np.full(batch, -np.inf), 0 * x, np.zeros(batch, bool), np.zeros(batch, np.intp)
        )
        self.ends: list[Optimum] = []
        self.local_search = LocalSearch(likelihood, batch)
        self._waiting: list[tuple[Ints, Array]] = []

    def add_start(self, start: Array, wanted: Mask | None = None) -> None:
        """``start`` has a row for each sample. Only the ``wanted`` samples use it."""
        samples = np.arange(len(start)) if wanted is None else np.flatnonzero(wanted)
        if samples.size:
            self._waiting.append((samples, start[samples]))

    def _bounded_ends(self, starts: Array, stopping: Stopping, steep: bool) -> Optimum:
        """An end at an infinite density does not count. The starts that it overtook run again."""
        likelihood, ends = self.likelihood, self.local_search.maximize_from(starts, stopping, steep)
        unbounded = likelihood.family.baseline.has_no_maximum(
            ends.x[:, likelihood.n_coefficients :]
        )
        ends.value[unbounded] = -np.inf
        if unbounded.any() and (again := np.flatnonzero(~unbounded & ~ends.converged)).size:
            ends.put(again, self._bounded_ends(starts[again], stopping.take(again), steep))
        return ends

    def run(self, steep: bool = False) -> None:
        if not self._waiting:
            return
        (samples, starts), best = zip(*self._waiting), self.best
        self._waiting = []
        sample = np.concatenate(samples)
        stopping = replace(self._stopping, sample=sample, to_beat=best.value)
        ends = self._bounded_ends(np.concatenate(starts), stopping, steep)
        self.ends.append(ends)

        winners = best_starts(ends.merit, sample)
        # An earlier start keeps its place in a tie.
        winners = winners[ends.merit[winners] > best.merit[sample[winners]] + TIE]
        best.put(sample[winners], ends.take(winners))
