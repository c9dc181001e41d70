"""A baseline joined to a mass at zero, as arrays of parameters that broadcast together."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._numerics.jets import constants, log_complement
from .._numerics.types import Array, Mask, Real, Selection
from .baselines import (
    LARGEST_DRAW,
    Baseline,
    ContinuousBaseline,
    CountBaseline,
    Params,
    SemicontinuousBaseline,
)

_UNDERFLOW = 1e-290


@dataclass(frozen=True)
class Mixture:
    """Zero with one probability, else the baseline given that it is not zero.

    Every treatment of zeros has this form. With ``caps`` it is the distribution of what is
    recorded, the least of the outcome and its cap, except that ``moments`` and ``quantile`` ignore
    them. Callers silence NumPy's warnings.
    """

    baseline: Baseline
    log_zero: Array
    log_nonzero: Array
    params: Params
    caps: Array | None = field(default=None, kw_only=True)

    def with_arrays(self, arrays: Iterable[Array]) -> Mixture:
        """A mixture of this kind with other ``arrays``."""
        zero, nonzero, *params = arrays
        caps = None if self.caps is None else params.pop()
        return Mixture(self.baseline, zero, nonzero, tuple(params), caps=caps)

    def map(self, change: Callable[[Array], Array]) -> Mixture:
        """The mixture with ``change`` applied to each of its arrays."""
        return self.with_arrays(map(change, self.arrays))

    def at_rows(self, rows: Selection) -> Mixture:
        """Of arrays by sample and row. One that all rows share stays as it is."""
        return self.map(lambda x: x if x.shape[1] == 1 else x[:, rows])

    @property
    def arrays(self) -> Params:
        found = (self.log_zero, self.log_nonzero, *self.params)
        return found if self.caps is None else (*found, self.caps)

    @property
    def has_recurrence(self) -> bool:
        """Whether these are counts, each of whose probabilities follows from the one before."""
        return self.baseline.discrete and self.caps is None and not self.baseline.truncation

    @property
    def atoms(self) -> Array:
        """The values at which a continuous outcome's cdf may jump."""
        ends = np.ones(int(self.baseline.mass_at_one)) if self.caps is None else self.caps
        return np.union1d(ends[np.isfinite(ends)], [0.0])

    def is_atom(self, y: Array) -> Mask:
        """Where ``log_pdf`` is the log of a probability."""
        found = self.baseline.discrete | ((y == 0) & (self.log_zero > -np.inf))
        found = found | (self.baseline.mass_at_one & (y == 1))
        return found if self.caps is None else found | (y == self.caps)

    def before(self, y: Array) -> Array:
        """The greatest value below ``y``, at which the cdf has not yet jumped."""
        return y - 1 if self.baseline.discrete else just_below(y)

    @cached_property
    def _uncensored(self) -> Mixture:
        return replace(self, caps=None)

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
        if self.caps is not None:
            tail = self._uncensored.log_tail(self.before(y), True)
            at_cap = np.where(y == self.caps, tail, -np.inf)
            return np.where(y < self.caps, self._uncensored.log_pdf(y), at_cap)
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
        if self.caps is not None:
            return np.where(y < self.caps, self._uncensored.cdf(y), 1.0)
        within = self._within(y)
        weight = np.exp(self.log_weight)
        zero = np.exp(self.log_zero)
        baseline = self.baseline
        if not baseline.mass_at_zero:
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
        total = np.minimum(
            zero + weight * np.maximum(between, 0) * (within > baseline.truncation), 1
        )
        top = baseline.top(*self.params) if isinstance(baseline, CountBaseline) else np.inf
        return np.where(y >= top, 1.0, total * (y >= 0))

    def sf(self, y: Array) -> Array:
        if self.caps is not None:
            return np.where(y < self.caps, self._uncensored.sf(y), 0.0)
        within = self._within(y)
        tail = np.exp(self.log_weight) * self.baseline.sf(within, *self.params)
        if not self.baseline.mass_at_zero:
            return tail + np.exp(self.log_zero) * (y < 0)
        tail = np.minimum(tail, 1) * (y < np.inf)
        tail = np.where(within > self.baseline.truncation, tail, np.exp(self.log_nonzero))
        return np.where(y < 0, 1.0, tail)

    def log_tail(self, y: Array, upper: bool) -> Array:
        """The log of ``sf`` or ``cdf``, finite wherever the probability is not exactly zero."""
        if self.caps is not None:
            found = self._uncensored.log_tail(y, upper)
            return np.where(y < self.caps, found, -np.inf if upper else 0.0)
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
        if baseline.mass_at_zero and not upper:
            far = far + log_complement(baseline.log_zero(*constants(self.params)).value - far)
            beyond = beyond | (self._within(y) <= baseline.truncation)
        far = far + self.log_weight
        atom = np.where(y < 0 if upper else y >= 0, self.log_zero, -np.inf)
        return np.logaddexp(np.where(beyond | np.isnan(far), -np.inf, far), atom)

    def quantile(self, q: Array, upper: bool) -> Array:
        """The least ``y`` with ``cdf(y) >= q``, or with ``sf(y) <= q`` if ``upper``."""
        baseline = self.baseline
        if isinstance(baseline, SemicontinuousBaseline):
            weight, zero = np.exp(self.log_weight), np.exp(self.log_zero)
            head, tail = (1 - q, q) if upper else (q, 1 - q)
            own = np.exp(baseline.log_zero(*constants(self.params)).value) + (head - zero) / weight
            inside = np.where(
                own < 0.5,
                baseline.ppf(np.clip(own, 0, 0.5), *self.params),
                baseline.isf(np.minimum(tail / weight, 1), *self.params),
            )
            on_atom = q >= np.exp(self.log_nonzero) if upper else q <= zero
            return np.where(on_atom, 0.0, inside)
        if isinstance(baseline, ContinuousBaseline):
            zero, nonzero = np.exp(self.log_zero), np.exp(self.log_nonzero)
            side, invert = (baseline.sf, baseline.isf) if upper else (baseline.cdf, baseline.ppf)
            near_side = nonzero * side(np.zeros(()), *self.params)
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
            assert isinstance(baseline, CountBaseline | SemicontinuousBaseline)
            columns = np.broadcast_arrays(*self.params)
            owner = np.broadcast_to(np.arange(columns[0].size).reshape(columns[0].shape), shape)
            out[drawn] = baseline.sample_nonzero(rng, owner[drawn], *(x.ravel() for x in columns))
        return out if self.caps is None else np.minimum(out, self.caps)


def just_below(y: Array) -> Array:
    """The next float down, but beside zero one that arithmetic does not round back to it."""
    return np.where(y == 0, -1e-300, np.nextafter(y, -np.inf))
