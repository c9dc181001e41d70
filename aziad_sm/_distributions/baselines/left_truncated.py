"""A count baseline whose counts up to ``truncation`` are merged with zero.

Truncating its zero then truncates all of them. So ``truncation=k`` is the zero-truncated model of
this baseline, and the search, the predictions and the tests need no case of their own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._numerics.jets import Jet, compose, constants, values
from ..._numerics.types import Array, Mask, Real
from .base import Baseline, Extent, Jets, Limit, Params, Start
from .count_sums import log_sum_between, log_sum_from
from .counts import CountBaseline

_SHARED = (
    "name",
    "label",
    "natural",
    "shapes",
    "ratio_of",
    "variance_power",
    "known_trials",
    "predictor_bound",
    "interchangeable",
)


class LeftTruncated(CountBaseline):
    fits_tables = False

    def __init__(self, parent: CountBaseline, truncation: int) -> None:
        vars(self).update({name: getattr(parent, name) for name in _SHARED})
        self.parent, self.truncation = parent, truncation
        self.contains, self.also_contains = (
            tuple(LeftTruncated(x, truncation) for x in own if isinstance(x, CountBaseline))
            for own in (parent.contains, parent.also_contains)
        )

    @property
    def untruncated(self) -> CountBaseline:
        return self.parent

    def _flat(self, function: Callable[[Array, Params, bool], Jet], params: Jets) -> Jet:
        """Apply a function of the lowest count that can be seen, and of flat parameters."""
        arrays = np.broadcast_arrays(*values(params))
        first = np.full(arrays[0].size, self.truncation + 1.0)
        with np.errstate(all="ignore"):
            found = function(first, tuple(x.ravel() for x in arrays), any(x.first for x in params))
        return compose(found.map(lambda x: np.reshape(x, arrays[0].shape)), params)

    def _log_merged(self, first: Array, params: Params, derivatives: bool) -> Jet:
        seen = self.parent.tail_partials(first, params, derivatives)
        common = seen.value > -0.7
        own = tuple(x[common] for x in params)
        head = log_sum_between(self.parent, 0 * first[common], first[common] - 1, own, derivatives)
        return seen.log_complement().replaced(common, head)

    def log_zero(self, *params: Jet) -> Jet:
        return self._flat(self._log_merged, params)

    def log_nonzero(self, *params: Jet) -> Jet:
        return self._flat(self.parent.tail_partials, params)

    def nonzero(self, *params: Array) -> Array:
        return self.sf(np.zeros(()), *params)

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        found = self.parent.partials(y, params, derivatives)
        if not (y <= self.truncation).any():
            return found
        zero, *own = np.broadcast_arrays(y == 0, *params)
        first = np.full(zero.sum(), self.truncation + 1.0)
        merged = self._log_merged(first, tuple(x[zero] for x in own), derivatives)
        return (found + np.where(y <= self.truncation, -np.inf, 0)).replaced(zero, merged)

    def tail_partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        return self.parent.tail_partials(np.maximum(y, self.truncation + 1), params, derivatives)

    def in_support(self, y: Array, *params: Array) -> Mask:
        return self.parent.in_support(y, *params) & ((y == 0) | (y > self.truncation))

    def _moment(self, order: int, params: Jets) -> Jet:
        def log_moment(first: Array, own: Params, derivatives: bool) -> Jet:
            return log_sum_from(self.parent, first, own, derivatives, order)

        return self._flat(log_moment, params).exp()

    def mean(self, *params: Jet) -> Jet:
        return self._moment(1, params)

    def var(self, *params: Jet) -> Jet:
        square, mean = self._moment(2, params), self.mean(*params)
        return square - (mean * mean).where(np.isfinite(square.value))

    def cdf(self, y: Array, *params: Array) -> Array:
        return self.parent.cdf(np.maximum(y, self.truncation), *params)

    def sf(self, y: Array, *params: Array) -> Array:
        return self.parent.sf(np.maximum(y, self.truncation), *params)

    def log_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        return self.parent.log_far_tail(np.maximum(y, self.truncation), upper, *params)

    def nonzero_head(self, size: int, *params: Array) -> Array:
        params, counts = tuple(x[..., None] for x in params), np.arange(1.0, size + 1)
        logs = self.log_pdf(counts, *params) - self.log_nonzero(*constants(params)).value
        return np.where(self.in_support(counts, *params), np.exp(logs), 0)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        draws = self.parent.sample(rng, *params)
        return draws * (draws > self.truncation)

    def bulk(self, *params: Array) -> tuple[Array, Array]:
        centre, width = self.parent.bulk(*params)
        return np.maximum(centre, self.truncation + 1), width

    def limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        above = replace(extent, largest=extent.largest - self.truncation)
        vanished, *others = self.parent.limits(above, regression, *params)
        return [replace(vanished, phrase=f"every count is {self.truncation + 1}"), *others]

    def embed(self, simpler: Baseline, *shapes: Array) -> Start:
        return self.parent.embed(simpler.untruncated, *shapes)

    # The parameters are those of the whole distribution.

    def from_natural(self, *natural: Jet) -> Jets:
        return self.parent.from_natural(*natural)

    def to_natural(self, *params: Array) -> Params:
        return self.parent.to_natural(*params)

    def from_regression(self, predictor: Jet, *shapes: Jet) -> Jets:
        return self.parent.from_regression(predictor, *shapes)

    def to_regression(self, *params: Jet) -> Jets:
        return self.parent.to_regression(*params)

    def from_search(self, lowest_count: float, level: Jet, *shapes: Jet) -> Jets:
        return self.parent.from_search(lowest_count, level, *shapes)

    def to_search(self, lowest_count: float, *params: Array) -> Params:
        return self.parent.to_search(lowest_count, *params)

    def orders(self, *search: Array) -> Sequence[Params]:
        return self.parent.orders(*search)

    def ratio(self, y: Array, *params: Array) -> Array:
        return self.parent.ratio(y, *params)

    def top(self, *params: Array) -> Array:
        return self.parent.top(*params)

    def moment_bound(self, *params: Array) -> Real:
        return self.parent.moment_bound(*params)

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return self.parent.working_response(y, mean, trials)

    def shape_starts(self, spread: Array) -> Sequence[Params]:
        return self.parent.shape_starts(spread)
