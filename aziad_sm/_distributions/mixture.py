"""A baseline joined to a mass at zero, as arrays of parameters that broadcast together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics.jets import constants, log_complement
from .._numerics.types import Array, Real, Selection
from .baselines import LARGEST_DRAW, Baseline, ContinuousBaseline, CountBaseline, Params

_UNDERFLOW = 1e-290


@dataclass(frozen=True)
class Mixture:
    """Zero with one probability, else the baseline given that it is not zero.

    Every treatment of zeros has this form. Callers silence NumPy's warnings.
    """

    baseline: Baseline
    log_zero: Array
    log_nonzero: Array
    params: Params

    def map(self, change: Callable[[Array], Array]) -> Mixture:
        """The mixture with ``change`` applied to each of its arrays."""
        zero, nonzero, *params = map(change, self.arrays)
        return Mixture(self.baseline, zero, nonzero, tuple(params))

    def at_rows(self, rows: Selection) -> Mixture:
        """Of arrays by sample and row. One that all rows share stays as it is."""
        return self.map(lambda x: x if x.shape[1] == 1 else x[:, rows])

    @property
    def arrays(self) -> Params:
        return (self.log_zero, self.log_nonzero, *self.params)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, self.arrays))

    @cached_property
    def log_weight(self) -> Array:
        """The log of the factor on the baseline's density away from zero."""
        return self.log_nonzero - self.baseline.log_nonzero(*constants(self.params)).value

    def pooled(self, shares: Array) -> tuple[Mixture, Array]:
        """Plain elements with their shares, whose mean cdf is that of this row with ``shares``."""
        return self, shares if self.shape[1] > 1 else np.ones(1)

    def log_pdf(self, y: Array) -> Array:
        inside = self.baseline.in_support(y, *self.params)
        density = self.baseline.log_pdf(np.where(inside, y, 1.0), *self.params) + self.log_weight
        density = np.where(inside, density, -np.inf)
        atom = (y == 0) & (self.baseline.discrete | (self.log_zero > -np.inf))
        return np.where(atom, self.log_zero, density)

    def _within(self, y: Array) -> Array:
        """``y`` moved to where the baseline's cdf is defined."""
        if self.baseline.discrete:
            return np.floor(np.clip(np.nan_to_num(y), 0, LARGEST_DRAW))
        return y if self.baseline.allows_negative else np.maximum(y, 0)

    def cdf(self, y: Array) -> Array:
        within = self._within(y)
        weight = np.exp(self.log_weight)
        zero = np.exp(self.log_zero)
        baseline = self.baseline
        if not isinstance(baseline, CountBaseline):
            return zero * (y >= 0) + weight * baseline.cdf(within, *self.params)
        own_zero = np.exp(baseline.log_zero(*constants(self.params)).value)
        # Subtract from whichever of P(0) and P(Y > 0) is smaller.
        rare = own_zero < 0.5
        between: Real = 0.0
        if np.any(rare):
            between = baseline.cdf(within, *self.params) - own_zero
        if not np.all(rare):
            from_above = baseline.nonzero(*self.params) - baseline.sf(within, *self.params)
            between = np.where(rare, between, from_above)
        total = np.minimum(zero + weight * np.maximum(between, 0) * (y >= 1), 1)
        return np.where(y >= baseline.top(*self.params), 1.0, total * (y >= 0))

    def sf(self, y: Array) -> Array:
        tail = np.exp(self.log_weight) * self.baseline.sf(self._within(y), *self.params)
        if not self.baseline.discrete:
            return tail + np.exp(self.log_zero) * (y < 0)
        tail = np.where(y < 1, np.exp(self.log_nonzero), np.minimum(tail, 1) * (y < np.inf))
        return np.where(y < 0, 1.0, tail)

    def log_tail(self, y: Array, upper: bool) -> Array:
        """The log of ``sf`` or ``cdf``, finite wherever the probability is not exactly zero."""
        near, other = (self.sf, self.cdf) if upper else (self.cdf, self.sf)
        tail = near(y)
        out = np.log(tail)
        if np.any(tail > 0.99):
            out = np.where(tail > 0.99, np.log1p(-other(y)), out)
        if np.any(tail < _UNDERFLOW):
            out = np.where(tail < _UNDERFLOW, self._log_far_tail(y, upper), out)
        return out

    def _log_far_tail(self, y: Array, upper: bool) -> Array:
        baseline = self.baseline
        far = baseline.log_far_tail(self._within(y), upper, *self.params)
        beyond = np.isinf(y) | ((y < 0) & (not baseline.allows_negative))
        if isinstance(baseline, CountBaseline) and not upper:
            far = far + log_complement(baseline.log_zero(*constants(self.params)).value - far)
            beyond = beyond | (y < 1)
        far = far + self.log_weight
        atom = np.where(y < 0 if upper else y >= 0, self.log_zero, -np.inf)
        return np.logaddexp(np.where(beyond | np.isnan(far), -np.inf, far), atom)

    def quantile(self, q: Array, upper: bool) -> Array:
        """The least ``y`` with ``cdf(y) >= q``, or with ``sf(y) <= q`` if ``upper``."""
        baseline = self.baseline
        if isinstance(baseline, ContinuousBaseline):
            zero, nonzero = np.exp(self.log_zero), np.exp(self.log_nonzero)
            tail, invert = (baseline.sf, baseline.isf) if upper else (baseline.cdf, baseline.ppf)
            near_side = nonzero * tail(np.zeros(()), *self.params)
            share = np.clip(np.where(q <= near_side, q, q - zero) / nonzero, 0, 1)
            share = np.where(q == 1, 1.0, share)
            on_atom = (q >= near_side) & (q <= near_side + zero) & (zero > 0)
            return np.where(on_atom, 0.0, invert(share, *self.params))
        assert isinstance(baseline, CountBaseline)
        top = np.where(self.log_nonzero > -np.inf, baseline.top(*self.params), 0.0)
        at_end = q == (0 if upper else 1)
        return np.where(at_end, top, self._bisect(np.where(at_end, 0.5, q), upper))

    def _bisect(self, q: Array, upper: bool) -> Array:
        shape = np.broadcast_shapes(np.shape(q), self.shape)
        flat = self.map(lambda x: np.broadcast_to(x, shape).ravel())
        q = np.broadcast_to(q, shape)
        low = np.full(q.size, -1.0)
        high = np.full(q.size, np.inf)
        q = q.ravel()
        rows = np.arange(q.size)
        while rows.size:
            part, below, above = flat.map(lambda x: x[rows]), low[rows], high[rows]  # noqa: B023
            wide = np.sqrt(below + 2) * np.sqrt(np.minimum(above, (below + 2) ** 3))
            y = np.floor(np.where(above > 4 * (below + 2), wide, (below + above) / 2))
            y = np.minimum(y, LARGEST_DRAW)
            # The slack lets a quantile of a computed probability return its own count.
            if upper:
                enough = part.sf(y) <= q[rows] * (1 + 4e-15)
            else:
                enough = part.cdf(y) >= q[rows] * (1 - 4e-16)
            low[rows] = np.where(enough, below, y)
            high[rows] = np.where(enough, y, above)
            gap = high[rows] - low[rows]
            rows = rows[(gap > np.maximum(1, 2.3e-16 * low[rows])) & (low[rows] < LARGEST_DRAW)]
        return high.reshape(shape)

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance."""
        mean, variance = self.baseline.moments(*self.params)
        weight = np.exp(self.log_weight)
        spread = weight * (variance - np.expm1(self.log_weight) * mean**2)
        spread = np.where(np.isinf(variance), np.inf, np.maximum(spread, 0))
        return np.where(weight > 0, weight * mean, 0.0), np.where(weight > 0, spread, 0.0)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Draws as floats. Exact however little of the baseline's mass is off zero."""
        out, baseline = np.zeros(shape), self.baseline
        thinned = np.all(self.log_weight < 1e-12)
        drawn = rng.random(shape) < np.exp(self.log_weight if thinned else self.log_nonzero)
        if thinned:
            params = (np.broadcast_to(x, shape)[drawn] for x in self.params)
            out[drawn] = baseline.sample(rng, *params)
        else:
            assert isinstance(baseline, CountBaseline)
            columns = np.broadcast_arrays(*self.params)
            owner = np.broadcast_to(np.arange(columns[0].size).reshape(columns[0].shape), shape)
            out[drawn] = baseline.sample_above(rng, 0, owner[drawn], *(x.ravel() for x in columns))
        return out
