"""The Conway-Maxwell-Poisson series, the sum of ``lambda^y / y!^nu``, solved for a given mean.

The mean fixes ``lambda`` only implicitly (Huang 2017, Statistical Modelling 17, 359-380). But it
does say where the mass lies. So the nodes of the sum are chosen first, and Newton's method finds
``lambda`` on them. The family is exponential, so all derivatives are moments on the same nodes.

Terms are taken relative to that of an *anchor*, the whole part of the mean, so that nothing large
cancels. With ``j = y - anchor``, the log mass is ``log_anchor + log_odds * j - nu * bend(y)``.

No sum has more than 160 nodes, whatever the mean:

- A short series is added term by term.
- One whose mass lies far from zero is a smooth bell, and takes the trapezoidal rule.
- Any other takes its first terms one by one, and the rest by the Euler-Maclaurin formula.

Where many rows share ``nu``, the solution is interpolated in the log of the mean.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from .types import Array, Ints, Mask

_DROP = 44.0  # a sum ends where its terms have fallen by this much on the log scale
_LONGEST = 160  # the most terms that are added one by one
_BELL_NODES = np.arange(40.0)
_HEAD, _STENCIL = 24, 8  # terms before the integral, and on each side of its start
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_CELLS = 16_000  # evaluated at once, so that the work stays in the processor's cache
_NORMAL = 1e6  # from here on, an expansion has more digits of the odd moments than a sum
_LEAST_NU = 1e-200
_LEAST_VARIANCE = 1e-100  # at a whole mean the variance underflows as nu grows
_REMEMBERED_ROWS = 100_000

_STIRLING = 20  # from here on, five terms of Stirling's series reach double precision
_STIRLING_SERIES = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])
_ATANH = 1 / np.arange(3.0, 19.0, 2.0)

# The interpolation has pieces of equal width in the log of the mean.
_PIECE, _DEGREE = 1.0, 15
_KNOTS = chebyshev.chebpts1(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_KNOTS, _DEGREE))
_SMOOTH = 1e-13  # the largest relative size of the last coefficient
_FEW_ROWS = 200


class Solution(NamedTuple):
    """The series at each mean and ``nu``.

    Below, ``d`` is the count less the mean, and ``r`` is the residual of ``bend`` from its
    regression on the count. The scores of the mean and ``nu`` are ``d / variance`` and ``-r``.
    """

    anchor: Array
    log_anchor: Array  # the log mass of the anchor
    log_odds: Array  # of the next count against the anchor
    variance: Array
    mean_bend: Array
    slope: Array  # of that regression
    anchor_curvature: Array  # the second derivative of `log_anchor` by the mean
    variance_curvature: Array  # and that of the variance
    rr: Array  # E[r^2]
    ddd: Array  # E[d^3] / variance, and likewise the rest
    ddr: Array
    drr: Array
    dddr: Array
    ddrr: Array


def solve(mean: Array, nu: Array) -> Solution:
    """The solution, in the shape to which the arguments broadcast. Do not write to it."""
    mean, nu = np.broadcast_arrays(np.asarray(mean, float), np.asarray(nu, float))
    if mean.size > _REMEMBERED_ROWS:
        found = _solve_flat(mean.ravel(), nu.ravel())
    else:
        found = _remembered(mean.tobytes(), nu.tobytes())
    return Solution(*found.reshape(len(found), *mean.shape))


def log_factorial_bend(anchor: Array, offset: Array, y: Array) -> Array:
    """How far ``log(y!)`` lies above its chord through ``anchor`` and the next count.

    ``offset`` is ``y - anchor``. Both are given, since at a vast anchor either may be lost in
    rounding if it is computed from the other.
    """
    after = anchor + 1
    out = np.asarray(special.gammaln(y + 1) - special.gammaln(after) - offset * np.log(after))
    if np.any(anchor >= _STIRLING) and (large := (anchor >= _STIRLING) & (y >= _STIRLING)).any():
        x, j, z = (np.broadcast_to(a, out.shape)[large] for a in (after, offset, y + 1))
        v = j / (x + z)
        near, square = np.abs(v) < 0.1, v * v
        excess = 2 * v * square * polynomial.polyval(square, _ATANH)  # of log(z / x) over 2 v
        log_ratio = np.where(near, 2 * v + excess, np.log(z / x))
        deviance = np.where(near, j * v + z * excess, z * log_ratio - j)
        out[large] = deviance - log_ratio / 2 + (_stirling_error(z) - _stirling_error(x))
    # A huge nu would magnify any rounding at the two counts that hold the mass.
    return np.where(offset == 1, 0.0, out)


def _stirling_error(x: Array) -> Array:
    inverse = 1 / x
    return inverse * polynomial.polyval(inverse * inverse, _STIRLING_SERIES)


@lru_cache(maxsize=2)
def _remembered(mean: bytes, nu: bytes) -> Array:
    """A likelihood asks for the masses, and then for that of zero at the same parameters."""
    found = _solve_flat(np.frombuffer(mean), np.frombuffer(nu))
    found.flags.writeable = False
    return found


def _solve_flat(mean: Array, nu: Array) -> Array:
    """The fields of ``Solution`` as rows. They are NaN outside the parameter space."""
    out = np.full((len(Solution._fields), len(mean)), np.nan)
    with np.errstate(all="ignore"):
        pending = (mean > 0) & (nu >= 0) & np.isfinite(mean + nu)
        if len(mean) > _FEW_ROWS:
            # The interpolant's anchor is zero, which costs digits as the product grows.
            rows = np.flatnonzero(pending & (mean * nu < 200) & (nu < 20))
            pending[_interpolate(mean, nu, rows, out)] = False
        rows = np.flatnonzero(pending)
        if len(rows) > _FEW_ROWS:
            distinct, owner = np.unique(mean[rows] + 1j * nu[rows], return_inverse=True)
            out[:, rows] = _by_summing(distinct.real, distinct.imag)[:, owner]
        elif len(rows):
            out[:, rows] = _by_summing(mean[rows], nu[rows])
    return out


def _interpolate(mean: Array, nu: Array, rows: Ints, out: Array) -> Ints:
    """Fill ``out`` at those ``rows`` that Chebyshev interpolation serves, and return them."""
    if len(rows) < _FEW_ROWS:
        return rows[:0]
    position = np.log(mean[rows]) / _PIECE
    piece, nu = np.floor(position), nu[rows]
    order = np.lexsort((piece.astype(np.int16), nu))
    rows, position, piece, nu = rows[order], position[order], piece[order], nu[order]
    ends = np.flatnonzero(np.r_[True, (np.diff(piece) != 0) | (np.diff(nu) != 0), True])
    crowded = np.diff(ends) > len(_KNOTS)
    starts, stops = ends[:-1][crowded], ends[1:][crowded]
    if not len(starts):
        return rows[:0]
    knots = np.exp((piece[starts, None] + (1 + _KNOTS) / 2) * _PIECE).ravel()
    shapes = np.repeat(nu[starts], len(_KNOTS))
    exact = _from_zero(Solution(*_by_summing(knots, shapes)), knots, shapes)
    exact = exact.reshape(len(exact), len(starts), -1)
    coefficients = exact @ _TO_COEFFICIENTS.T
    # The mass, the odds and the variance tell. Other fields may be zero but for rounding.
    smooth = np.abs(coefficients[1:4, :, -1]) <= _SMOOTH * np.abs(exact[1:4]).max(axis=2)
    done = np.zeros(len(rows), dtype=bool)
    for i in np.flatnonzero(smooth.all(axis=0)):
        for start in range(starts[i], stops[i], _CELLS):
            block = slice(start, min(start + _CELLS, stops[i]))
            basis = chebyshev.chebvander(2 * (position[block] - piece[block]) - 1, _DEGREE)
            out[:, rows[block]] = coefficients[:, i] @ basis.T
            done[block] = True
    return rows[done]


def _from_zero(at: Solution, mean: Array, nu: Array) -> Array:
    """The same solution with zero as its anchor, which makes it smooth in the mean."""
    anchor, step = at.anchor, np.log1p(at.anchor)
    bend = log_factorial_bend(anchor, -anchor, 0 * anchor)
    moved = at._replace(
        anchor=0 * anchor,
        log_anchor=at.log_anchor - anchor * at.log_odds - nu * bend,
        log_odds=at.log_odds + nu * step,
        mean_bend=at.mean_bend - bend + mean * step,
        slope=at.slope + step,
        anchor_curvature=at.anchor_curvature + anchor * at.ddd / at.variance / at.variance,
    )
    return np.array(moved)


# Each rule gives the offsets from the anchor, their bends and their weights, as (rows, nodes).
_Rule = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


def _by_summing(mean: Array, nu: Array) -> Array:
    nu, anchor = np.maximum(nu, _LEAST_NU), np.floor(mean)
    low, high = _span(mean, nu)
    terms = anchor + high + 1
    bell = (mean * nu > _DROP + 5) & (terms > len(_BELL_NODES))
    short = ~bell & (terms <= _LONGEST)
    # Series of very different lengths are summed apart, unless the calls cost more than the terms.
    cut = 24 if short.sum() > _FEW_ROWS else 0
    rules: list[tuple[_Rule, Mask]] = [
        (_term_by_term, short & (terms <= cut)),
        (_term_by_term, short & (terms > cut) & (terms <= 2.5 * cut)),
        (_term_by_term, short & (terms > 2.5 * cut)),
        (_trapezoid, bell),
        (_euler_maclaurin, ~bell & ~short),
    ]
    out, guess = np.empty((len(Solution._fields), len(mean))), _first_log_odds(mean, nu)
    for rule, chosen in rules:
        if not (rows := np.flatnonzero(chosen)).size:
            continue
        size = _CELLS // int(np.clip(terms[rows].max(), 1, 100))
        for start in range(0, len(rows), size):
            block = rows[start : start + size]
            nodes = rule(anchor[block], low[block], high[block])
            out[:, block] = _on_nodes(mean[block], nu[block], guess[block], *nodes)
    return out


def _span(mean: Array, nu: Array) -> tuple[Array, Array]:
    """The offsets from the anchor between which the terms matter."""
    centre, rate = mean + 1, np.log1p(1 / mean)
    normal = np.sqrt(2 * _DROP * centre) / np.sqrt(nu)
    # No tail is longer than the geometric's, or than Bernstein's bound for a Poisson.
    bound = reach = np.minimum(normal + _DROP / nu, _DROP / rate)
    for _ in range(2):
        # Newton's method on the fall of the log terms, which is convex, stays above the root.
        growth = np.log1p(reach / centre)
        fall = nu * ((centre + reach) * growth - reach) + rate * reach / 2
        reach = reach - (fall - _DROP) / (nu * growth + rate / 2)
    reach = np.where(bound < 1e-3 * centre, bound, np.minimum(reach, bound))
    return np.maximum(-np.ceil(normal) - 1, -np.floor(mean)), np.ceil(reach) + 3


def _first_log_odds(mean: Array, nu: Array) -> Array:
    anchor = np.floor(mean)
    share, after = mean - anchor, anchor + 1
    # Exact for the geometric and the Poisson.
    wide = nu * np.log1p(share / after) - np.log1p(1 / mean)
    # The usual approximation, lambda^(1 / nu) = mean + (nu - 1) / (2 nu).
    bell = nu * np.log1p((share - 0.5 - 0.5 / nu) / after)
    # With all mass on the nearest count and its neighbours, the odds solve a quadratic.
    up = share > 0.5
    gap = np.where(up, 1 - share, share)
    log_product = -nu * np.log1p(1 / (anchor + up))
    root = np.sqrt(gap * gap + 4 * (1 - gap * gap) * np.exp(log_product))
    narrow = np.where(gap > 0, np.log((gap + root) / (2 - 2 * gap)), log_product / 2)
    return np.where(
        (nu > 3 * after) | ((nu > 1.5) & (anchor == 0)),
        np.where(up, -narrow, narrow),
        np.where((nu * mean > 1) & (anchor > 0), bell, wide),
    )


def _term_by_term(anchor: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    counts = np.arange((anchor + high).max() + 1)
    return counts - anchor[:, None], _bends()[anchor.astype(np.intp), : len(counts)], np.ones(())


@lru_cache(maxsize=1)
def _bends() -> Array:
    """By anchor and count."""
    counts = np.arange(float(_LONGEST))
    return log_factorial_bend(counts[:, None], counts - counts[:, None], counts)


def _trapezoid(anchor: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """A step is at most half a standard deviation, or else 1, which gives the series itself."""
    step = np.maximum((high - low) / _BELL_NODES[-1], 1)[:, None]
    offsets, anchor = low[:, None] + step * _BELL_NODES, anchor[:, None]
    return offsets, log_factorial_bend(anchor, offsets, anchor + offsets), step


def _euler_maclaurin(anchor: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Gauss-Legendre nodes in the cube root of the count absorb the singularity of ``y log y``."""
    head, first = _head_weights(), np.cbrt(_HEAD - 0.5)
    half, anchor = (np.cbrt(anchor + high)[:, None] - first) / 2, anchor[:, None]
    root, ones = first + half * (1 + _POINTS), np.ones_like(half)
    counts = np.hstack([ones * np.arange(len(head)), root * root * root])
    weights = np.hstack([ones * head, 3 * half * _WEIGHTS * root * root])
    return counts - anchor, log_factorial_bend(anchor, counts - anchor, counts), weights


@lru_cache(maxsize=1)
def _head_weights() -> Array:
    """The weights of the first terms, if the integral from ``_HEAD - 1/2`` replaces the others.

    The sum exceeds the integral by ``1 / D - 1 / delta`` of the terms there, for the derivative
    ``D = 2 asinh(delta / 2)``. That is expanded in the central difference ``delta``.
    """
    n = np.arange(_STENCIL + 1)
    asinh = special.binom(-0.5, n) / (2 * n + 1) / 4.0**n
    reciprocal, weights = np.ones(1), np.append(np.ones(_HEAD), np.zeros(_STENCIL))
    for m in n[1:]:
        reciprocal = np.append(reciprocal, -asinh[m:0:-1] @ reciprocal)
        i = np.arange(2 * m)
        weights[_HEAD - m + i] -= reciprocal[m] * (-1.0) ** i * special.binom(2 * m - 1, i)
    return weights


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)


def _on_nodes(
    mean: Array, nu: Array, log_odds: Array, offsets: Array, bend: Array, weights: Array
) -> Solution:
    anchor = np.floor(mean)
    share, log_base = mean - anchor, -nu[:, None] * bend
    d = offsets - share[:, None]
    # The mean is right when the pulls from its two sides balance. The log of their ratio is
    # nearly linear in the log odds, even where the mean itself is a staircase.
    unit = np.maximum(offsets[:, -1], 1)
    sides = np.empty((len(mean), 4, d.shape[1]))
    pull = d / unit[:, None] * weights
    sides[:, 0], sides[:, 1] = pull * (d > 0), -pull * (d < 0)
    sides[:, 2:] = sides[:, :2] * offsets[:, None]

    def terms() -> Array:
        return np.exp(log_base + log_odds[:, None] * offsets)

    for _ in range(50):
        above, below, rise, fall = (sides @ terms()[:, :, None])[:, :, 0].T
        error = np.where(np.minimum(above, below) > 1e-290, np.log(above / below), 0)
        log_odds = log_odds - np.where(error != 0, error / (rise / above - fall / below), 0)
        if not (np.abs(error) > 3e-8).any():
            break

    mass = terms() * weights
    rest = mass[:, 1:].sum(axis=1)
    total = mass[:, 0] + rest
    log_anchor = -np.where(anchor == 0, np.log1p(rest), np.log(total))
    mass /= total[:, None]
    by_d = mass * d
    variance = np.maximum(_dot(by_d, d), _LEAST_VARIANCE * (anchor > 0))
    by_d /= variance[:, None]
    by_dd, mean_bend = by_d * d, _dot(mass, bend)
    r = bend - mean_bend[:, None]
    slope = _dot(by_d, r)
    r -= slope[:, None] * d
    rr, dd, dr = r * r, d * d, d * r
    # In factorial moments the curvature does not cancel as the mean vanishes.
    by_pairs = mass * offsets * (offsets - 1) / variance[:, None]
    curvature = share * (_dot(by_pairs, offsets - 1) - share) / variance - by_pairs.sum(axis=1) ** 2
    ddd = _dot(by_dd, d)
    found = Solution(
        anchor,
        log_anchor,
        log_odds,
        variance,
        mean_bend,
        slope,
        curvature / variance,
        (_dot(by_dd, dd) - ddd * ddd) / variance - 3,
        _dot(mass, rr),
        ddd,
        _dot(by_dd, r),
        _dot(by_d, rr),
        _dot(by_dd, dr),
        _dot(by_dd, rr),
    )
    return _with_skewness(found, mean, nu)


def _with_skewness(at: Solution, mean: Array, nu: Array) -> Solution:
    """Rounding hides how a nearly normal bell departs from the normal, so expand in ``1 / mean``.

    For ``m = lambda^(1 / nu)``, the log of the series is ``nu m - (nu - 1) log(m) / 2 + (nu^2 - 1)
    / (24 nu m)``, but for a term in ``nu`` alone and smaller ones.
    """
    normal = (mean * np.minimum(nu, 1) > _NORMAL) & (at.variance > 4)
    if not normal.any():
        return at
    cube = (nu * mean) ** -3
    return at._replace(
        variance_curvature=np.where(normal, (nu * nu - 1) * cube / 6, at.variance_curvature),
        ddd=np.where(normal, 1 / nu, at.ddd),
        drr=np.where(normal, mean * cube / 3, at.drr),
        dddr=np.where(normal, 2 / (nu * nu), at.dddr),
    )
