"""The Kolmogorov-Smirnov distance, as the exact supremum over both sides of every jump."""

from __future__ import annotations

import numpy as np

from .._distributions.baselines import LARGEST_DRAW, CountBaseline
from .._distributions.mixture import Mixture
from .._estimation.design import of_samples
from .._estimation.tables import Tables
from .._numerics.types import Array, Mask

_HEAD_SIZES = np.array([64, 128, 256, 512, 1024, 2048, 4096])
_CDF_COST = 60  # one value of a survival function, in steps of the recurrence for the mass
_ROW_STEPS = 300
_CELLS = 200_000


def table_distance(tables: Tables, mixture: Mixture) -> Array:
    """The distance of each table from its own distribution; ``mixture`` is a column."""
    values, nobs = tables.values, tables.nobs[:, None]
    zeros = tables.zeros[:, None] / nobs
    zero = np.exp(mixture.log_zero)
    nonzero = np.exp(mixture.log_nonzero)
    shares, baseline = tables.counts / nobs, mixture.baseline
    # Empirical less fitted cdf: `steps` less the baseline's part, plus `extra` from zero on.
    steps, extra = shares.cumsum(axis=1), zeros - zero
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
    """Small counts take their cdf from summed masses, the rest from the survival function."""
    used = shares > 0
    params = tuple(np.broadcast_to(x, extra.shape)[:, 0] for x in mixture.params)
    far_counts = (values[used][:, None] > _HEAD_SIZES).sum(axis=0)
    size = int(
        min(
            _HEAD_SIZES[np.argmin(len(values) * _HEAD_SIZES + _CDF_COST * far_counts)], values.max()
        )
    )
    mass = baseline.nonzero_head(size, *params) * nonzero
    cumulative, near = mass.cumsum(axis=1), values <= size
    index = np.minimum(values, size).astype(np.intp) - 1
    at = steps - np.take_along_axis(cumulative, index, axis=1)
    below = at - shares + np.take_along_axis(mass, index, axis=1)
    distance = np.maximum(_largest(at, below, used & near), np.abs(extra[:, 0]))

    # Past the head the fitted cdf lies between its value there and 1, which rules most counts out.
    bound = np.maximum(at, nonzero - (steps - shares))
    rows, cells = np.nonzero(used & ~near & (bound > distance[:, None]))
    if rows.size:
        y, own = values[rows, cells], tuple(x[rows] for x in params)
        share = np.broadcast_to(nonzero, extra.shape)[rows, 0]
        weight = share / baseline.nonzero(*params)[rows]
        tail = weight * baseline.sf(y, *own)
        jump = weight * np.exp(baseline.log_pdf(y, *own))
        # Draws are cut at the largest, which therefore stands for all that lies beyond it.
        cut = y >= LARGEST_DRAW
        at = steps[rows, cells] - share + tail * ~cut
        below = at - shares[rows, cells] + np.where(cut, tail, jump)
        np.maximum.at(distance, rows, np.maximum(np.abs(at), np.abs(below)))
    return distance


def row_distance(y: Array, weights: Array | None, mixture: Mixture) -> Array:
    """The distance of each sample's empirical cdf from the mean of its rows' fitted cdfs."""
    shares = (
        np.full((1, y.shape[1]), 1 / y.shape[1]) if weights is None else weights / weights.sum()
    )
    distance = np.zeros(len(y))
    first = -np.inf
    pending = np.ones(len(y), dtype=bool)
    if isinstance(mixture.baseline, CountBaseline):
        distance, first, pending = _walk_counts(y, shares, mixture, mixture.baseline)
    for sample in np.flatnonzero(pending):
        own = mixture.map(lambda x: of_samples(x, np.array([sample])))  # noqa: B023
        distance[sample] = widest_gap(y[sample], shares[0], own, first, distance[sample])[0]
    return distance


def _walk_counts(
    y: Array, shares: Array, mixture: Mixture, baseline: CountBaseline
) -> tuple[Array, float, Mask]:
    """Step through the small counts until the mass that is left cannot widen any distance."""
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
    """The average of the rows' cdfs at each point; ``mixture`` is a row."""
    shares = shares if mixture.shape[1] > 1 else np.ones(1)
    blocks = np.array_split(points, min(len(points), len(points) * len(shares) // _CELLS + 1))
    return np.concatenate([mixture.cdf(block[:, None]) @ shares for block in blocks])


def widest_gap(
    y: Array, shares: Array, mixture: Mixture, first: float = -np.inf, distance: float = 0.0
) -> tuple[float, tuple[float, float, float]]:
    """One sample's distance, if above ``distance``, with its place and the two cdfs there.

    Branch and bound over the points above ``first``: both cdfs only rise between any two.
    """
    values, inverse = np.unique(y, return_inverse=True)
    reached = np.concatenate([[0], np.bincount(inverse, shares).cumsum()])
    if mixture.baseline.discrete:
        points = np.union1d(values, np.minimum(values - 1, np.nextafter(values, 0)))
        points = points[points > first]
        low = high = reached[np.searchsorted(values, points, side="right")]
    else:
        points = np.union1d(values, [-1e-300, 0.0])
        high = reached[np.searchsorted(values, points, side="right")]
        low = np.where(points == 0, high, reached[np.searchsorted(values, points)])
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
        left, right = known[:-1], known[1:]
        bound = np.maximum(high[right - 1] - fitted[left], fitted[right] - low[left + 1])
        new = ((left + right) // 2)[(right - left > 1) & (bound > distance)]
    return distance, place
