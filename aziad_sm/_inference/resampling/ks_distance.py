"""The Kolmogorov-Smirnov distance between an empirical and a fitted cdf.

Both cdfs may jump, so the supremum is taken at each observed value and just below it. The fitted
cdf is the costly part. Since it is monotone, its values at a few points bound it between them, and
it is evaluated only where the bound leaves room for a larger distance.

``table_distance`` serves frequency tables, whose arrays are (samples, distinct values).
``row_distance`` serves regressions, whose arrays are (samples, rows); there the fitted cdf is the
mean of the rows' cdfs. The "head" of a count distribution is its small counts, whose probabilities
come cheaply from a recurrence.
"""

from __future__ import annotations

import numpy as np

from ..._distributions.averaged import Averaged
from ..._distributions.baselines import LARGEST_DRAW, CountBaseline, Tweedie
from ..._distributions.mixture import Mixture, just_below
from ..._estimation.model.design import of_samples
from ..._estimation.tables.frequencies import Tables
from ..._numerics.types import Array, Mask

_HEAD_SIZES = np.array([32, 64, 128, 256, 512, 1024, 2048, 4096])
_CDF_COST = 100  # one value of a survival function, in steps of the recurrence for the mass
_CDF_CALL_COST = 50_000  # and a call of it for any number of values
# With more candidate cells than this, every _STRIDE-th is evaluated first to bound the others.
_MANY_CANDIDATES = 800
_STRIDE = 6
# The largest count that a regression reaches by recurrence.
_ROW_STEPS = 300
# Numbers in one block of work, which bounds the memory.
_CELLS = 200_000
# With more rows than this, the mean cdf is also bounded by interpolation.
_MANY_ROWS = 2000


def table_distance(tables: Tables, mixture: Mixture) -> Array:
    """Each table's distance from its own distribution, whose arrays are (samples, 1)."""
    values = tables.values
    nobs = tables.nobs[:, None]
    zeros = tables.zeros[:, None] / nobs
    zero = np.exp(mixture.log_zero)
    nonzero = np.exp(mixture.log_nonzero)
    shares = tables.counts / nobs
    baseline = mixture.baseline
    # Empirical less fitted cdf: `steps` less the baseline's part, plus `extra` from zero on.
    steps = shares.cumsum(axis=1)
    extra = zeros - zero
    if isinstance(baseline, CountBaseline):
        return _count_distance(values, shares, steps + extra, extra, nonzero, baseline, mixture)
    at = steps + extra * (values > 0) - nonzero * baseline.cdf(values, *mixture.params)
    below_zero = (shares * (values < 0)).sum(axis=1, keepdims=True)
    below_zero -= nonzero * baseline.cdf(np.zeros(()), *mixture.params)
    around_zero = np.maximum(np.abs(below_zero), np.abs(below_zero + extra))[:, 0]
    return np.maximum(_largest(at, at - shares, shares > 0), around_zero)


def _largest(at: Array, below: Array, used: Mask) -> Array:
    return (np.maximum(np.abs(at), np.abs(below)) * used).max(axis=1)


def _count_distance(
    values: Array,
    shares: Array,
    steps: Array,
    extra: Array,
    nonzero: Array,
    baseline: CountBaseline,
    mixture: Mixture,
) -> Array:
    """``table_distance`` for counts: the head by summed masses, the rest by the survival function.

    ``steps`` is the empirical cdf less the fitted probability of zero, and ``extra`` the difference
    of the two cdfs at zero. ``nonzero`` is the fitted probability of a positive count.
    """
    used = shares > 0
    params = tuple(x[:, 0] + np.zeros(len(extra)) for x in mixture.params)
    size = _head_size(values, used & (nonzero - steps + shares > 0.01))
    mass = baseline.nonzero_head(size, *params) * nonzero
    cumulative = mass.cumsum(axis=1)
    near = values <= size
    index = np.minimum(values, size).astype(np.intp) - 1 + size * np.arange(len(values))[:, None]
    at = steps - cumulative.take(index)
    below = at - shares + mass.take(index)
    distance = np.maximum(_largest(at, below, used & near), np.abs(extra[:, 0]))

    # Past the head the fitted cdf lies between its value there and 1, which rules most counts out.
    before = steps - shares
    candidates = used & ~near & (np.maximum(at, nonzero - before) > distance[:, None])
    if not candidates.any():
        return distance
    whole = np.broadcast_to(nonzero, extra.shape)
    weight = whole[:, 0] / baseline.nonzero(*params)

    def evaluate(chosen: Mask) -> Array:
        """The fitted cdf at these cells. Raises ``distance`` in place where they exceed it."""
        rows, cells = np.nonzero(chosen)
        y = values[rows, cells]
        own = tuple(x[rows] for x in params)
        tail = weight[rows] * baseline.sf(y, *own)
        jump = weight[rows] * np.exp(baseline.log_pdf(y, *own))
        # Draws are cut at the largest, which therefore stands for all that lies beyond it.
        cut = y >= LARGEST_DRAW
        fitted = whole[rows, 0] - tail * ~cut
        at = steps[rows, cells] - fitted
        below = at - shares[rows, cells] + np.where(cut, tail, jump)
        np.maximum.at(distance, rows, np.maximum(np.abs(at), np.abs(below)))
        return fitted

    # The fitted cdf is monotone, so its values at a few anchors rule out most other cells.
    if np.count_nonzero(candidates) > _MANY_CANDIDATES:
        anchors = candidates & (np.arange(values.shape[1]) % _STRIDE == 0)
        low = steps - at
        high = np.broadcast_to(whole, at.shape).copy()
        low[anchors] = high[anchors] = evaluate(anchors)
        low = np.maximum.accumulate(low, axis=1)
        high = np.minimum.accumulate(high[:, ::-1], axis=1)[:, ::-1]
        candidates &= ~anchors & (np.maximum(steps - low, high - before) > distance[:, None])
    if candidates.any():
        evaluate(candidates)
    return distance


def _head_size(values: Array, needed: Mask) -> int:
    """The length of head that costs least, if the ``needed`` cells beyond it each take a cdf."""
    found = np.sort(values[needed])
    far = len(found) - np.searchsorted(found, _HEAD_SIZES, "right")
    cost = len(values) * _HEAD_SIZES + _CDF_COST * far + _CDF_CALL_COST * (far > 0)
    return int(min(_HEAD_SIZES[np.argmin(cost)], values.max()))


def row_distance(y: Array, weights: Array | None, mixture: Mixture) -> Array:
    """The distance of each sample's empirical cdf from the mean of its rows' fitted cdfs."""
    shares = (
        np.full((1, y.shape[1]), 1 / y.shape[1]) if weights is None else weights / weights.sum()
    )
    distance = np.zeros(len(y))
    first = -np.inf
    pending = np.ones(len(y), dtype=bool)
    if mixture.has_recurrence and not isinstance(mixture, Averaged):
        assert isinstance(mixture.baseline, CountBaseline)
        distance, first, pending = _walk_counts(y, shares, mixture, mixture.baseline)
    for sample in np.flatnonzero(pending):
        own = mixture.map(lambda x: of_samples(x, np.array([sample])))  # noqa: B023
        distance[sample] = widest_gap(y[sample], shares[0], own, first, distance[sample])[0]
    return distance


def _walk_counts(
    y: Array, shares: Array, mixture: Mixture, baseline: CountBaseline
) -> tuple[Array, float, Mask]:
    """The distance over the small counts, by the recurrence for the probabilities.

    It stops once the remaining mass is too small to increase any distance. Returns the distances,
    the last count covered, and which samples must still be searched beyond it.
    """
    last = int(min(y.max(), _ROW_STEPS))
    index = np.minimum(y, last + 1).astype(np.intp) + (last + 2) * np.arange(len(y))[:, None]
    tallies = np.bincount(
        index.ravel(), np.broadcast_to(shares, y.shape).ravel(), (last + 2) * len(y)
    )
    empirical = tallies.reshape(len(y), -1).cumsum(axis=1)
    fitted = (np.exp(mixture.log_zero) * shares).sum(axis=1)
    mass = np.exp(mixture.log_pdf(np.ones((1, 1)))) * shares
    distance = np.abs(empirical[:, 0] - fitted)
    pending = np.ones(len(y), dtype=bool)
    for count in range(1, last + 1):
        fitted = fitted + mass.sum(axis=1)
        distance = np.maximum(distance, np.abs(empirical[:, count] - fitted))
        pending = 1 - np.minimum(fitted, empirical[:, count]) > distance
        if not pending.any():
            break
        mass = mass * baseline.ratio(np.array(float(count)), *mixture.params)
    return distance, last, pending & (y.max(axis=1) > last)


def mean_cdf(mixture: Mixture, shares: Array, points: Array) -> Array:
    """The mean of the rows' cdfs, weighted by ``shares``, at each point.

    The arrays of ``mixture`` are (1, rows).
    """
    mixture, shares = mixture.pooled(shares)
    if isinstance(mixture.baseline, Tweedie) and len(shares) > _MANY_ROWS and mixture.caps is None:
        mixture, shares = _binned(mixture, shares)
    out = np.empty(len(points))
    baseline = mixture.baseline
    near = np.zeros(len(points), dtype=bool)
    if isinstance(baseline, CountBaseline) and mixture.has_recurrence and len(shares) > 1:
        # Summing the masses up to a count is cheaper than its cdf while the points are dense.
        counts = np.floor(np.sort(points[points >= 0]))
        if (cheap := counts[counts < _CDF_COST / 4 * np.arange(1, len(counts) + 1)]).size:
            near = (points >= 0) & (points < cheap.max() + 1)
            masses = _mean_masses(mixture, baseline, shares, int(cheap.max()))
            out[near] = np.minimum(masses.cumsum(), 1)[points[near].astype(np.intp)]
    rest = np.flatnonzero(~near)
    for block in np.array_split(rest, min(len(rest), len(rest) * len(shares) // _CELLS) + 1):
        if block.size:
            out[block] = mixture.cdf(points[block, None]) @ shares
    return out


def _binned(mixture: Mixture, shares: Array) -> tuple[Mixture, Array]:
    """Fewer Tweedies, whose series are slow, with a mean cdf within about 1e-5 of these rows'.

    Given a non-zero value, rows with nearly the same parameters become two, which keep the mean
    and the variance of their log means. The zeros become one more.
    """
    log_zero, log_nonzero, *params = (
        np.broadcast_to(x, (1, len(shares)))[0] for x in mixture.arrays
    )
    weights, logs = np.maximum(shares * np.exp(log_nonzero), 1e-300), np.log(params)
    narrowest = np.sqrt(params[1] * params[0] ** (params[2] - 2)).min()
    keys = np.floor(logs[0] / (0.1 * min(narrowest, 1))) + 1j * np.floor(logs[1] / 0.02)
    bins = np.unique(keys, return_inverse=True)[1]
    totals = np.bincount(bins, weights)
    centres = np.array([np.bincount(bins, weights * x) for x in logs]) / totals
    spread = np.sqrt(np.bincount(bins, weights * (logs[0] - centres[0, bins]) ** 2) / totals)
    moves = np.outer([1, 0, 0], spread)
    pooled = np.exp(np.hstack([centres - moves, centres + moves, centres[:, :1]]))
    is_zero = np.arange(pooled.shape[1]) == 2 * len(totals)
    found = mixture.with_arrays(
        x[None] for x in (*np.where([is_zero, ~is_zero], 0, -np.inf), *pooled)
    )
    return found, np.concatenate([totals / 2, totals / 2, [shares @ np.exp(log_zero)]])


def _mean_masses(mixture: Mixture, baseline: CountBaseline, shares: Array, last: int) -> Array:
    """The average of the rows' probabilities of 0, ..., ``last``."""
    zero, nonzero, *params = (np.broadcast_to(x, (1, len(shares)))[0] for x in mixture.arrays)
    masses = np.zeros(last + 1)
    weights = shares * np.exp(nonzero)
    masses[0] = shares @ np.exp(zero)
    size = max(_CELLS // max(last, 1), 1)
    for start in range(0, len(shares) if last else 0, size):
        rows = slice(start, start + size)
        masses[1:] += weights[rows] @ baseline.nonzero_head(last, *(x[rows] for x in params))
    return masses


def widest_gap(
    y: Array, shares: Array, mixture: Mixture, first: float = -np.inf, distance: float = 0.0
) -> tuple[float, tuple[float, float, float]]:
    """One sample's KS distance, and (point, empirical cdf, fitted cdf) where it is reached.

    Branch and bound over the points above ``first``: an interval is bisected only if the cdfs at
    its ends allow a gap above the largest so far, which starts at ``distance``.
    """
    values, inverse = np.unique(y, return_inverse=True)
    empirical = np.concatenate([[0], np.bincount(inverse, shares).cumsum()])
    if mixture.baseline.discrete:
        points = np.union1d(values, np.minimum(values - 1, np.nextafter(values, 0)))
        points = points[points > first]
        low = high = empirical[np.searchsorted(values, points, side="right")]
    else:
        atoms = np.union1d(np.intersect1d(values, mixture.atoms), [0.0])
        points = np.union1d(values, [*atoms, *just_below(atoms)])
        high = empirical[np.searchsorted(values, points, side="right")]
        low = np.where(np.isin(points, atoms), high, empirical[np.searchsorted(values, points)])
    fitted = np.full(len(points), np.nan)
    new = np.unique(np.linspace(0, len(points) - 1, 12).astype(int))
    place = (0.0, 0.0, 0.0)
    while new.size:
        fitted[new] = found = mean_cdf(mixture, shares, points[new])
        farther = np.where(high[new] - found > found - low[new], high[new], low[new])
        k = np.abs(farther - found).argmax()
        if np.isnan(found[k]):
            return np.nan, place
        if abs(farther[k] - found[k]) > distance:
            distance = abs(farther[k] - found[k])
            place = (points[new[k]], farther[k], found[k])
        known = np.flatnonzero(~np.isnan(fitted))
        left = known[:-1]
        right = known[1:]
        bound = np.maximum(high[right - 1] - fitted[left], fitted[right] - low[left + 1])
        if len(y) > _MANY_ROWS and len(known) > 24:
            # The mean of many cdfs is smooth, so twice the error of the last interpolation
            # bounds that of this one. Rising alone would leave sqrt(rows) points to evaluate.
            old = np.setdiff1d(known, new)
            error = np.abs(np.interp(points[new], points[old], fitted[old]) - found).max()
            line = np.interp(points, points[known], fitted[known])
            gaps = np.maximum(high - line, line - low)
            bound = np.minimum(bound, np.maximum.reduceat(gaps, left) + 2 * error)
        new = ((left + right) // 2)[(right - left > 1) & (bound > distance)]
    return distance, place
