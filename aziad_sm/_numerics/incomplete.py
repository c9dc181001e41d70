"""The regularised incomplete gamma and beta functions, for any shapes. All arrays broadcast.

SciPy is used where it is accurate. At large shapes its series stop early and give wrong numbers
without notice, and far in a tail it underflows. There we use ``beta_exceeds``, the probability that
one beta variate exceeds another: a beta variate with huge shapes is a constant, and one with a
single huge shape is a scaled gamma variate.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .exceedance import log_beta_exceeds
from .gamma import stirling
from .types import Array

_LARGE_GAMMA = 5e4  # SciPy's 2,000 terms fall short from about 2e5 on
_LARGE_BETA = 1e4


def gamma_tail(shape: Array, x: Array, upper: bool) -> Array:
    """The chance that a standard gamma variate is above ``x`` if ``upper``, else below it."""
    out = (special.gammaincc if upper else special.gammainc)(shape, x)
    if not (shape > _LARGE_GAMMA).any():
        return out
    shape, x, out = np.broadcast_arrays(shape, x, out)
    # Farther from the centre, the smaller tail underflows.
    rows = (shape > _LARGE_GAMMA) & (np.abs(x - shape) < 50 * np.sqrt(shape))
    out = out.copy()
    out[rows] = np.exp(log_gamma_tail(shape[rows], x[rows], upper))
    return out


def log_gamma_tail(shape: Array, x: Array, upper: bool) -> Array:
    """The log of ``gamma_tail``. NaN if ``x`` is so far out that the cells overflow."""
    scale = _dominating_scale(shape + x + 1)
    return log_beta_tail(shape, scale, x, scale, upper)


def gamma_quantile(shape: Array, q: Array, upper: bool) -> Array:
    """The ``x`` at which ``gamma_tail`` is ``q``."""
    x = (special.gammainccinv if upper else special.gammaincinv)(shape, q)
    if not (shape > _LARGE_GAMMA).any():
        return x
    shape, q, x = np.broadcast_arrays(shape, q, x)
    rows = (shape > _LARGE_GAMMA) & (shape < 1e24) & (q > 0) & (q < 1)
    out, shape, q = x.copy(), shape[rows], q[rows]
    above, small = (q < 0.5) == upper, np.minimum(q, 1 - q)
    sign = np.where(above, 1.0, -1.0)
    # Wilson and Hilferty's start, then Newton's method on the log of the smaller tail.
    x = shape * (1 - 1 / (9 * shape) - sign * special.ndtri(small) / np.sqrt(9 * shape)) ** 3
    for _ in range(3):
        log_tail = np.where(above, *(log_gamma_tail(shape, x, side) for side in (True, False)))
        excess = (x - shape) / shape
        log_density = shape * (np.log1p(excess) - excess) - stirling(shape, False)[0] - np.log(x)
        x = x + sign * (log_tail - np.log(small)) * np.exp(log_tail - log_density)
    out[rows] = x
    return out


def beta_tail(a: Array, b: Array, part: Array, rest: Array, upper: bool) -> Array:
    """P(X > x) if ``upper``, else P(X <= x), for X ~ Beta(a, b) and ``x = part / (part + rest)``.

    Passing the two parts keeps the digits of ``1 - x``.
    """
    if upper:
        a, b, part, rest = b, a, rest, part
    a, b, x, rest_of_x = np.broadcast_arrays(a, b, part / (part + rest), rest / (part + rest))
    large = np.minimum(a, b) > _LARGE_BETA
    # Near one x has lost digits, but the function of the rest is several times slower.
    near_one = rest_of_x < np.where(a > 1e5, 1e-3, 1e-5)
    out = np.zeros(x.shape)
    rows = ~large & ~near_one
    out[rows] = special.betainc(a[rows], b[rows], x[rows])
    rows = ~large & near_one
    out[rows] = special.betaincc(b[rows], a[rows], rest_of_x[rows])
    # SciPy's factors underflow well before their product does.
    rows = (out < 1e-200) & (x > 0)
    if rows.any():
        part, rest = (np.broadcast_to(side, x.shape)[rows] for side in (part, rest))
        exact = np.exp(log_beta_tail(a[rows], b[rows], part, rest, False))
        out[rows] = np.where(np.isnan(exact), out[rows], exact)
    return out


def log_beta_tail(a: Array, b: Array, part: Array, rest: Array, upper: bool) -> Array:
    """The log of ``beta_tail``. NaN if the odds are so far out that the cells overflow."""
    scale = _dominating_scale(np.maximum((a + 1) / part, (b + 1) / rest))
    c, d = part * scale, rest * scale
    return log_beta_exceeds(a, b, c, d) if upper else log_beta_exceeds(c, d, a, b)


def _dominating_scale(size: Array) -> Array:
    """About 1e21 times ``size``. It is a power of two, so multiplying by it does not round."""
    return np.ldexp(2.0**70, np.frexp(size)[1])
