"""P(X > Y) for independent X ~ Beta(a, b) and Y ~ Beta(c, d), accurate in both tails.

The cdfs of the beta-binomial and the beta negative binomial are probabilities of this form. ``a, b,
c, d`` are the cells of a two-by-two table, and ``h`` is the ratio of gamma functions that
``fourfold`` defines for it. The probability rises with ``a`` and ``d``, falls with ``b`` and ``c``,
and is unchanged when either pair swaps.

Raising ``b`` by one lowers the probability by ``h / b``, and it tends to 0 as ``b`` grows. So it is
the sum of these decrements, which a continued fraction finds. A series takes over where a cell is
tiny, and an integral where all cells are large. The private functions take flat arrays of one
length, and return logs unless they say otherwise.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .fourfold import log_table
from .gamma import cross_difference
from .jets import constants, log_complement
from .types import Array, Real

_EXACT_STEPS = np.arange(6.0)[:, None]
_BLOCK = np.arange(1.0, 7.0)[:, None]
_CHUNK = 4096
_MAX_TERMS = 30_000
_TINY = 1e-3  # with a or d below this, the probability is small whatever the odds ratio
_LARGE_CELL = 1e4  # with all cells above this, the fraction is slow near the centre
_NORMAL = 1e20  # with all cells above this, their rounding matters more than the skewness
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(28)
_SERIES_TERMS = np.arange(1.0, 57.0)[:, None]


def beta_exceeds(a: Real, b: Real, c: Real, d: Real) -> Array:
    """The chance that a Beta(a, b) variate exceeds an independent Beta(c, d) variate."""
    return np.exp(log_beta_exceeds(a, b, c, d))


def log_beta_exceeds(a: Real, b: Real, c: Real, d: Real) -> Array:
    """The log of ``beta_exceeds``, also where that underflows."""
    cells = np.broadcast_arrays(a, b, c, d)
    flat = [cell.ravel() for cell in cells]
    out = np.empty(cells[0].size)
    with np.errstate(all="ignore"):
        for start in range(0, len(out), _CHUNK):
            block = slice(start, start + _CHUNK)
            out[block] = _log_probability(*(cell[block] for cell in flat))
    return out.reshape(cells[0].shape)


def _log_probability(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Choose a method for each element.

    The smaller of P(X > Y) and P(X < Y) is computed, and the larger is its complement. ``direct``
    marks the elements where the smaller is the one that is wanted.
    """
    a, b, c, d = np.maximum(a, d), np.minimum(b, c), np.maximum(b, c), np.minimum(a, d)
    direct = ((b + 1) * (c + 1) >= (a + 1) * (d + 1)) | ((d < _TINY) & (a < 100))
    cells = np.where(direct, [a, b, c, d], [b, d, a, c])
    out = np.empty(len(a))
    tiny = ~direct & (d < _TINY)
    central = np.minimum(b, d) > _LARGE_CELL
    if central.any():
        # With huge cells, rounding can make the z-score large at the very centre.
        central &= (np.abs(_z_score(a, b, c, d)) < 4) | (np.abs(a / b * (d / c) - 1) < 1e-10)
    for rows, method in ((~tiny & ~central, _by_continued_fraction), (central, _by_integral)):
        if rows.any():
            out[rows] = method(*cells[:, rows])
    out = np.minimum(out, 0)
    out = np.where(direct, out, log_complement(out))
    if tiny.any():
        out[tiny] = _by_series(a[tiny], b[tiny], c[tiny], d[tiny])
    return out


def _z_score(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The log odds ratio over its standard error."""
    return np.log(a / b * (d / c)) / np.sqrt(1 / a + 1 / b + 1 / c + 1 / d)


def _by_integral(a: Array, b: Array, c: Array, d: Array) -> Array:
    """For large cells near the centre, where the decrements form a wide bell curve.

    Their sum is a Gauss-Legendre integral with the Euler-Maclaurin correction at its lower end.
    """
    half = b * np.expm1(9 * np.sqrt(1 / a + 1 / b + 1 / c + 1 / d)) / 2
    nodes = np.vstack([b - 0.5 + half * (1 + _POINTS[:, None]), b + np.arange(-2.0, 2)[:, None]])
    decrements = np.exp(log_table(a, nodes, c, d, False).value)
    ends = np.array([17.0, -291, 291, -17]) / 5760
    total = half * (_WEIGHTS @ decrements[:-4]) + ends @ decrements[-4:]
    normal = np.minimum(np.minimum(a, d), b) > _NORMAL
    return np.where(normal, special.log_ndtr(_z_score(a, b, c, d)), np.log(total))


def _by_series(a: Array, b: Array, c: Array, d: Array) -> Array:
    """For a tiny ``d``, by a hypergeometric series.

    The complement is a factor near one times ``1 + d * series``. Both are found as logs near zero,
    so taking the complement loses no digits.
    """
    k = _SERIES_TERMS
    terms = np.cumprod((k - b) / k * ((c + d + (k - 1)) / (a + c + d + (k - 1))), axis=0)
    log_factor = (
        np.sign(b - 1) * cross_difference(*constants([np.minimum(b, 1), np.abs(b - 1), d])).value
    )
    log_factor -= cross_difference(*constants([c, a, d])).value
    return log_complement(log_factor + np.log1p(d * (terms / (k + d)).sum(axis=0)))


def _by_continued_fraction(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The sum of the decrements: the first few one by one, the rest by a continued fraction.

    The first steps raise both ``b`` and ``c``, since the fraction converges faster at larger ones.
    """
    b_j, c_j = b + _EXACT_STEPS, c + _EXACT_STEPS
    total = a + d + b_j + c_j
    after_b = (a + b_j) / total * ((b_j + d) / b_j)
    after_both = after_b * ((a + c_j) / (total + 1)) * ((c_j + d) / c_j)
    growth = np.cumprod(after_both, axis=0)
    decrements = 1 / b_j + after_b / c_j
    head = decrements[0] + (growth[:-1] * decrements[1:]).sum(axis=0)

    log_h = _log_h(a, b, c, d)
    b, c = b + len(_EXACT_STEPS), c + len(_EXACT_STEPS)
    rest = growth[-1] / b * (a + b + c + d - 1) / _continued_fraction(a, b, c, d)
    return log_h + np.log(head + rest)


def _log_h(a: Array, b: Array, c: Array, d: Array) -> Array:
    """``log(h)`` for any positive cells.

    ``log_table`` takes a fractional ``b`` only from 10 on. A smaller one is raised by 10, and the
    recurrence of the gamma function leads back.
    """
    small = np.flatnonzero(b < 10)
    raised = np.where(b < 10, b + 10, b)
    log_h = log_table(a, raised, c, d, False).value + np.log(raised)
    a = a[small]
    c = c[small]
    d = d[small]
    b_j = b[small] + np.arange(10.0)[:, None]
    log_h[small] += np.log((a + c + d + b_j) / (a + b_j) * (b_j / (b_j + d))).sum(axis=0)
    return log_h


def _continued_fraction(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The value, not the log, of the continued fraction for the sum of the decrements.

    It comes from the recurrence of Hahn's polynomials, and becomes the usual fraction of the
    incomplete beta function as ``c`` and ``d`` grow. Steed's method evaluates it, a block of terms
    at a time. Elements drop out as they converge.
    """
    out = c - (a - 1) * (d - 1) / (b + 1)
    rows = np.arange(len(out))
    ratio, change = np.zeros_like(out), np.zeros_like(out)
    for done in range(0, _MAX_TERMS, len(_BLOCK)):
        n = done + _BLOCK
        n_b, middle = n + b, 2 * n + b
        below = middle - 1
        numerators = (n_b - 1) / (below - 1) * ((n_b + (a - 1)) / below) * (n_b + (d - 1))
        numerators *= n * (n - a) / below * ((n - d) / middle)
        denominators = n * n_b * (b + 2 * (a + d) - 3) - (b - 1) * (a - 1) * (d - 1)
        denominators = denominators / (below * (middle + 1)) + c
        total = out[rows]
        for k, (numerator, denominator) in enumerate(zip(numerators, denominators)):
            carried = numerator * ratio
            ratio = 1 / (denominator + carried)
            change = numerator * ratio if done + k == 0 else -change * carried * ratio
            total += change
        out[rows] = total
        going = np.abs(change) > 1e-15 * np.abs(total)
        if not going.any():
            return out
        rows, ratio, change = rows[going], ratio[going], change[going]
        a, b, c, d = a[going], b[going], c[going], d[going]
    raise ArithmeticError("the continued fraction of a beta family's cdf did not converge")
