"""What the count baselines share: search parameters, expected information, and truncated draws."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._numerics.jets import Jet, constants
from ..._numerics.summation import summation_rule
from ..._numerics.types import Array, Ints, Mask
from .base import Baseline, Extent, Jets, Limit, Params, Rule, Start
from .count_sums import log_sum_from, rules_between

LARGEST_DRAW = 1e100  # heavier tails are cut here, so that products of counts stay finite
_REJECTION_FLOOR = 0.04  # below this chance of success, inversion is quicker than rejection
_FEW_TRIES = 20_000  # unless all rejections together cost less than setting up an inversion


@dataclass(frozen=True)
class Moments:
    """Summaries of a batch of samples from which a search starts.

    ``mean`` and ``ones`` (their share) count the zeros unless the fit is truncated.
    ``excess`` is E[Y(Y-1)] / E[Y], which truncation leaves unchanged.
    """

    mean: Array
    excess: Array
    ones: Array
    typical: Array  # the geometric mean of 1 + Y, less 1
    nonzeros: Array
    floor: Array  # a level so low that lowering it further gains nothing
    trials: float | None

    def untruncated_mean(self, lowest_count: float) -> Array:
        """The baseline's mean; from truncated data, Brass's estimate by the share of ones."""
        if not lowest_count:
            return self.mean
        return np.maximum(self.mean - self.ones * (1 + self.excess), 0) / (1 + 1e-12 - self.ones)


class CountBaseline(Baseline):
    """A baseline on 0, 1, 2, ...

    The optimiser moves its *search* parameters: a *level*, which sets the size of the counts, and
    the shapes. They are chosen so that each limit of the family, such as the Poisson, is one shape
    going to zero or infinity while the others stay finite. That choice depends on whether zeros are
    modelled, so the conversions take ``lowest_count``: 1 for a zero-truncated fit, and else 0.
    """

    discrete = mass_at_zero = True
    ratio_of = "rate"
    simpler: CountBaseline | None = None  # its fit, in search parameters, is passed to `starts`
    whole: int | None = None  # which search parameter `integer=True` restricts
    interchangeable: tuple[str, ...] = ()  # natural parameters that may swap; the larger is first

    def from_search(self, lowest_count: float, level: Jet, *shapes: Jet) -> Jets:
        return (level, *shapes)

    def to_search(self, lowest_count: float, *params: Array) -> Params:
        return params

    def closed_form(self, moments: Moments, truncated: bool) -> Params | None:
        """The maximum, where it needs no search."""
        return None

    def starts(self, moments: Moments, extent: Extent, simpler: Params) -> Sequence[Start]:
        """Starts in search parameters, the simplest first.

        An infinite shape starts on a limit. A level of NaN skips the start for that sample.
        """
        raise NotImplementedError

    def orders(self, *search: Array) -> Sequence[Params]:
        """Every set of search parameters that gives this distribution, the usual one first."""
        return [search]

    @abstractmethod
    def log_zero(self, *params: Jet) -> Jet:
        """``log P(0)``, with full relative accuracy as it nears zero."""

    def log_nonzero(self, *params: Jet) -> Jet:
        return self.log_zero(*params).log_complement()

    def nonzero(self, *params: Array) -> Array:
        """P(Y > 0), as ``sf`` has it."""
        return -np.expm1(self.log_zero(*constants(params)).value)

    def tail_partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        return log_sum_from(self, y, params, derivatives)

    def rules_below(self, cap: Array, *params: Array) -> Iterator[Rule]:
        first = np.full(len(cap), self.truncation + 1.0)
        log_nonzero = self.log_nonzero(*constants(params)).value[:, None]
        for cells, nodes, weights in rules_between(self, first, cap - 1, params):
            logs = self.log_pdf(nodes, *(x[cells, None] for x in params)) - log_nonzero[cells]
            yield cells, nodes, np.where(weights > 0, weights * np.exp(logs), 0)

    @abstractmethod
    def ratio(self, y: Array, *params: Array) -> Array:
        """P(y + 1) / P(y)."""

    def top(self, *params: Array) -> Array:
        """The largest possible count."""
        return np.array(np.inf)

    def bulk(self, *params: Array) -> tuple[Array, Array]:
        """The rough centre of the non-zero counts, and their spread relative to it.

        They tell ``summation_rule`` where to put its nodes.
        """
        mean, variance = self.moments(*params)
        return 1 + mean, np.sqrt(1 + variance) / (1 + mean)

    def in_support(self, y: Array, *params: Array) -> Mask:
        return np.isfinite(y) & (y >= 0) & (y == np.floor(y)) & (y <= self.top(*params))

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return np.log((y + mean) / 2)

    def limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        names = tuple(parameter.name for parameter in self.natural)
        level = self.to_search(extent.lowest_count, *params)[0]
        vanished = (not regression) & (extent.largest <= extent.lowest_count) & (level < 1e-5)
        phrase = "every non-zero count is 1" if extent.lowest_count else "every count is zero"
        advice = "The data say nothing about the shape of the baseline."
        others = self.shape_limits(extent, regression, *params)
        return [
            Limit(vanished, phrase, advice, names, self.vanishing_ends()),
            *(limit.unless(vanished) for limit in others),
        ]

    def vanishing_ends(self) -> dict[str, float | None]:
        """What the natural parameters tend to as all mass moves to the lowest count."""
        return {parameter.name: np.nan for parameter in self.natural}

    def shape_limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        return []

    @abstractmethod
    def log_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        """The log of ``sf`` or ``cdf``. It may be NaN at counts so vast that products overflow."""

    def log_far_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        exact = self.log_tail(y, upper, *params)
        # Where that overflows, the ratio of neighbouring masses is steady: sum a geometric series.
        if upper:
            first, ratio = y + 1, self.ratio(y + 1, *params)
        else:
            first = y
            ratio = np.where(y > 0, 1 / self.ratio(np.maximum(y - 1, 0), *params), 0)
        value = self.log_pdf(first, *params) - np.log1p(-np.clip(ratio, 0, 1 - 1e-16))
        value = np.where(np.isfinite(exact), exact, value)
        return np.where(first > self.top(*params), -np.inf, value)

    def nonzero_head(self, size: int, *params: Array) -> Array:
        """P(Y = y | Y > 0) for ``y = 1, ..., size``, along a new last axis."""
        params = tuple(x[..., None] for x in np.broadcast_arrays(*params))
        first = self.log_first(*params)
        steps = np.empty((*params[0].shape[:-1], size))
        steps[..., :1] = np.exp(first)
        steps[..., 1:] = self.ratio(np.arange(1.0, size), *params)
        if not (first < -600).any():
            return np.cumprod(steps, axis=-1, out=steps)
        logs = np.log(np.maximum(steps, 1e-300))
        logs[..., :1] = first
        # exp is slow where it underflows
        return np.exp(np.maximum(logs.cumsum(axis=-1), -600))

    def log_first(self, *params: Array) -> Array:
        """``log P(Y = 1 | Y > 0)``."""
        log_zero = self.log_zero(*constants(params)).value
        return log_zero + np.log(self.ratio(np.zeros(()), *params) / -np.expm1(log_zero))

    def nonzero_rule(self, *params: Array) -> tuple[Array, Array]:
        top = np.minimum(self.top(*params), LARGEST_DRAW)
        centre, width = self.bulk(*params)
        nodes, weights = summation_rule(centre - self.truncation, width, top - self.truncation)
        nodes = nodes + self.truncation
        log_mass = self.log_pdf(nodes, *(x[:, None] for x in params))
        weights = weights * np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
        return nodes, weights / weights.sum(axis=1, keepdims=True)

    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        params = np.broadcast_arrays(*params)
        shape, flat = params[0].shape, [x.ravel() for x in params]
        out = np.zeros((len(params), len(params), flat[0].size))
        for start in range(0, flat[0].size, 64):
            block = tuple(x[start : start + 64] for x in flat)
            nodes, weights = self.nonzero_rule(*block)
            first = self.partials(nodes, tuple(x[:, None] for x in block), True).first
            scores = np.array([first[i] for i in sorted(first)])
            scores -= (scores * weights).sum(axis=2, keepdims=True)
            k = len(scores)
            out[:k, :k, start : start + 64] = np.einsum("imq,jmq->ijm", scores * weights, scores)
        size = len(params)
        return {(i, j): out[i, j].reshape(shape) for i in range(size) for j in range(i, size)}

    def sample_nonzero(self, rng: np.random.Generator, owner: Ints, *params: Array) -> Array:
        """Draws given Y > 0. Draw ``i`` has the parameters at ``owner[i]``."""
        return self.sample_above(rng, self.truncation, owner, *params)

    def sample_above(
        self,
        rng: np.random.Generator,
        floor: int,
        owner: Ints,
        *params: Array,
        chance: Array | None = None,
    ) -> Array:
        """Exact draws given Y > ``floor``. Draw ``i`` has the parameters at ``owner[i]``.

        ``chance`` is P(Y > ``floor``), if the caller has it.
        """
        if chance is None:
            chance = self.sf(np.array(float(floor)), *params) if floor else self.nonzero(*params)
        draws = np.empty(len(owner))
        rare = (chance < _REJECTION_FLOOR)[owner]
        most_tries = 64
        if rare.any():
            with np.errstate(divide="ignore"):
                needed = 1 / chance[owner[rare]]
            if floor and needed.sum() < _FEW_TRIES:
                rare, most_tries = np.zeros_like(rare), 4000
        if rare.any():
            rows = owner[rare]
            share = 1 - rng.random(len(rows))
            draws[rare] = self._invert_tail(floor, chance[rows], share, *(x[rows] for x in params))
        pending = np.flatnonzero(~rare)
        while pending.size:
            tries = int(np.clip(4000 // pending.size, 1, most_tries))
            rows = np.tile(owner[pending], tries)
            tried = self.sample(rng, *(x[rows] for x in params)).reshape(tries, -1)
            draws[pending] = tried[(tried > floor).argmax(axis=0), np.arange(pending.size)]
            pending = pending[draws[pending] <= floor]
        return draws

    def sample_by_inversion(self, rng: np.random.Generator, *params: Array) -> Array:
        """Draws by inverting the survival function, for flat parameters."""
        chance, (share, kind) = self.nonzero(*params), rng.random((2, len(params[0])))
        out, rows = np.zeros(len(chance)), kind < chance
        if rows.any():
            out[rows] = self._invert_tail(
                0, chance[rows], 1 - share[rows], *(x[rows] for x in params)
            )
        return out

    def _invert_tail(self, floor: int, chance: Array, share: Array, *params: Array) -> Array:
        """The least ``y > floor`` with ``sf(y) <= share * chance``, for flat arrays.

        Newton's method runs on log-log axes, where tails are nearly straight. A step that leaves
        the bracket of the solution is replaced by bisection.
        """
        target, rows = share * chance, np.arange(len(share))
        low = np.full(len(rows), float(floor))
        high = np.minimum(self.top(*params), np.full(len(rows), LARGEST_DRAW))
        out, y, tail = high.copy(), low, chance
        mass = np.exp(self.log_pdf(y + 1, *params))
        for iteration in range(2000):
            with np.errstate(all="ignore"):
                slope = (y + 1) * np.log1p(mass / tail)
                guess = np.ceil((y + 1) * np.exp(np.log(tail / target) / slope) - 1)
            trusted = (guess >= low) & (guess <= high + 1) & (iteration < 8 or iteration % 2 == 0)
            middle = np.floor(np.sqrt(low + 1) * np.sqrt(np.minimum(high, (low + 2) ** 3)))
            y = np.clip(np.where(trusted, guess, middle), low + 1, np.maximum(high - 1, low + 1))
            tail, mass = self.sf(y, *params), np.exp(self.log_pdf(y, *params))
            enough = tail <= target
            low, high = np.where(enough, low, y), np.where(enough, y, high)
            found = (enough & (tail + mass > target)) | (np.abs(tail - target) < 1e-13 * target)
            out[rows] = np.where(found, y, high)
            unfinished = ~found & (high - low > np.maximum(1, 1e-13 * high))
            if not unfinished.any():
                break
            rows = rows[unfinished]
            target = target[unfinished]
            low = low[unfinished]
            high = high[unfinished]
            y, tail, mass = y[unfinished], tail[unfinished], mass[unfinished]
            params = tuple(x[unfinished] for x in params)
        return out


def poisson_draws(rng: np.random.Generator, rate: Array) -> Array:
    """Poisson draws as floats, at any rate."""
    # Beyond this NumPy's test of acceptance loses its digits, and the normal cdf is within 2e-7.
    huge = rate > 1e11
    draws = rng.poisson(np.where(huge, 0, rate)).astype(float)
    if huge.any():
        large = np.minimum(rate[huge], 2 * LARGEST_DRAW)
        draws[huge] = np.minimum(np.rint(rng.normal(large, np.sqrt(large))), LARGEST_DRAW)
    return draws


def binomial_draws(rng: np.random.Generator, n: Array, share: Array) -> Array:
    """Binomial draws as floats. Where ``n`` exceeds 64 bits they are Poisson draws."""
    countable = n < 2.0**62
    draws = rng.binomial(np.where(countable, n, 0).astype(np.int64), share).astype(float)
    draws[~countable] = poisson_draws(rng, (n * share)[~countable])
    return draws


def empirical_logit(y: Array, trials: Array | None) -> Array:
    assert trials is not None
    return np.log((y + 0.5) / (trials - y + 0.5))
