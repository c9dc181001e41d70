"""A distribution averaged over a random effect, as a weighted set of those given the effect."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from .._numerics.types import Array
from .baselines import Params
from .mixture import Mixture


@dataclass(frozen=True)
class Averaged(Mixture):
    """It has no ``params`` of its own. Each of its ``parts`` has an array of ``shares``.

    If its elements are rows of groups, ``draw(rng, samples, rows)`` simulates them together.
    """

    parts: tuple[Mixture, ...] = ()
    shares: Params = ()
    draw: Callable[[np.random.Generator, int, Array], Array] | None = None
    rows: Array | None = None

    @classmethod
    def of(cls, parts: Iterable[Mixture], shares: Iterable[Array]) -> Averaged:
        own = tuple(parts)
        found = cls(own[0].baseline, np.zeros(()), np.zeros(()), (), own, tuple(shares))
        return replace(
            found,
            caps=own[0].caps,
            log_zero=found._log_mean(lambda x: x.log_zero),
            log_nonzero=found._log_mean(lambda x: x.log_nonzero),
        )

    def _mean(self, function: Callable[[Mixture], Array]) -> Array:
        return reduce(np.add, (share * function(x) for x, share in zip(self.parts, self.shares)))

    def _log_mean(self, function: Callable[[Mixture], Array]) -> Array:
        return reduce(
            np.logaddexp, (np.log(share) + function(x) for x, share in zip(self.parts, self.shares))
        )

    def map(self, change: Callable[[Array], Array]) -> Averaged:
        return replace(
            self,
            log_zero=change(self.log_zero),
            log_nonzero=change(self.log_nonzero),
            parts=tuple(x.map(change) for x in self.parts),
            shares=tuple(map(change, self.shares)),
            rows=None if self.rows is None else change(self.rows),
            caps=None if self.caps is None else change(self.caps),
        )

    @property
    def arrays(self) -> Params:
        return (self.log_zero, *(x for part in self.parts for x in part.arrays))

    @cached_property
    def _side_by_side(self) -> tuple[Mixture, Array]:
        columns = zip(*((share, *part.arrays) for part, share in zip(self.parts, self.shares)))
        shares, *arrays = (
            np.hstack([np.broadcast_to(x, self.shape) for x in own]) for own in columns
        )
        return self.parts[0].with_arrays(arrays), shares[0]

    def pooled(self, shares: Array) -> tuple[Mixture, Array]:
        mixture, own = self._side_by_side
        return mixture, own * (np.tile(shares, len(self.parts)) if self.shape[1] > 1 else 1)

    def log_pdf(self, y: Array) -> Array:
        return self._log_mean(lambda x: x.log_pdf(y))

    def cdf(self, y: Array) -> Array:
        return np.minimum(self._mean(lambda x: x.cdf(y)), 1)

    def sf(self, y: Array) -> Array:
        return np.minimum(self._mean(lambda x: x.sf(y)), 1)

    def log_tail(self, y: Array, upper: bool) -> Array:
        return np.minimum(self._log_mean(lambda x: x.log_tail(y, upper)), 0)

    def moments(self) -> tuple[Array, Array]:
        found = [(share, *part.moments()) for part, share in zip(self.parts, self.shares)]
        mean = reduce(np.add, (share * own for share, own, _ in found))
        variance = reduce(np.add, (share * (var + (own - mean) ** 2) for share, own, var in found))
        return mean, np.where(np.isinf(mean), np.inf, variance)

    def quantile(self, q: Array, upper: bool) -> Array:
        """It lies between the first part's and the last one's, or at zero."""
        at_end, at_start = (q == (0 if upper else 1)), (q == (1 if upper else 0))
        edge = np.max(
            [self.parts[i].quantile(1.0 * (at_end != upper), upper) for i in (0, -1)], axis=0
        )
        inner = np.where(at_end | at_start, 0.5, q)
        if self.baseline.discrete:
            return np.where(at_end | at_start, edge, self._bisect(inner, upper))
        # Bisection in the order of the floats' bits ends within 64 steps, and exactly on zero.
        high = np.full(np.broadcast_shapes(np.shape(q), self.shape), 1e300).view(np.int64)
        low = -high
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            y = np.sign(middle) * np.abs(middle).view(np.float64)
            enough = self.sf(y) <= inner if upper else self.cdf(y) >= inner
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.where(at_end | at_start, edge, np.sign(high) * np.abs(high).view(np.float64))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        if self.draw is not None and self.rows is not None:
            return self.draw(rng, shape[0], self.rows[0])
        left, out = rng.random(shape), np.zeros(shape)
        for part, share in zip(self.parts, self.shares):
            chosen = (left >= 0) & ((left < share) | (part is self.parts[-1]))
            own = part.map(lambda x: np.broadcast_to(x, shape)[chosen])  # noqa: B023
            out[chosen], left = own.sample(rng, own.shape), left - share
        return out
