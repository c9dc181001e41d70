"""The two-by-two table that underlies the beta-binomial and the beta negative binomial.

For a table with rows ``(a, b)`` and ``(c, d)`` and total ``N``, let ::

    h = G(a+b) G(c+d) G(a+c) G(b+d) / (G(N) G(a) G(b) G(c) G(d))

with ``G`` the gamma function. Both mass functions are ``h`` times a simple factor, and both
survival functions are the chance that a Beta(a, b) variate exceeds a Beta(c, d) variate.
"""

from __future__ import annotations

import numpy as np

from .gamma import factorial_remainder, log_ratio, stirling_each
from .jets import Jet
from .types import Array

_EXACT_STEPS = np.arange(6.0)[:, None]
_BLOCK = np.arange(1.0, 7.0)[:, None]
_AT_ONCE = 4096
_MAX_TERMS = 3_000_000


def log_table(
    a: Array, b: Array, c: Array, d: Array, derivatives: bool, top: Array | None = None
) -> Jet:
    """``log(h / b)`` for a count ``b``, which may be zero, with derivatives by a, c and d.

    Each cell enters through the log of its ratio to its expectation under independence, so
    nothing cancels when cells are huge. ``top`` is ``a + b``, if that has a smaller shape.
    """
    top = a + b if top is None else top
    bottom, left, right = c + d, a + c, b + d
    total = top + bottom
    tilt = a * d - b * c
    per_top, per_bottom = tilt / top, tilt / bottom
    excess_a = per_top / left
    excess_c = per_bottom / -left
    excess_d = per_bottom / right
    log_a = log_ratio(excess_a)
    log_c = log_ratio(excess_c)
    log_d = log_ratio(excess_d)
    s_top, s_bottom, s_left, s_right, s_total, s_a, s_c, s_d = stirling_each(
        [top, bottom, left, right, total, a, c, d], derivatives
    )
    value = (s_top[0] - s_a[0] + s_left[0]) + (s_bottom[0] - s_c[0] - s_d[0])
    value = value + s_right[0] - s_total[0] - factorial_remainder(b)
    value = value - (a * log_a + b * log_ratio(-per_top / right) + c * log_c + d * log_d)
    if not derivatives:
        return Jet(value)

    first = {
        0: s_left[1] - s_a[1] + (s_top[1] - s_total[1]) - log_a,
        1: s_bottom[1] - s_c[1] + s_left[1] - s_total[1] - log_c,
        2: s_bottom[1] - s_d[1] - s_total[1] + s_right[1] - log_d,
    }
    rows, columns, inverse = top / bottom, right / left, 1 / total
    via_left = s_left[2] - s_total[2]
    via_bottom = s_bottom[2] - s_total[2]
    second = {
        (0, 0): excess_a / a - columns / rows * inverse + (s_top[2] - s_a[2]) + via_left,
        (1, 1): excess_c / c - columns * rows * inverse + (s_bottom[2] - s_c[2]) + via_left,
        (2, 2): excess_d / d - rows / columns * inverse + (s_right[2] - s_d[2]) + via_bottom,
        (0, 1): columns * inverse + via_left,
        (0, 2): -s_total[2] - inverse,
        (1, 2): rows * inverse + via_bottom,
    }
    return Jet(value, first, second)


def beta_exceeds(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The chance that a Beta(a, b) variate exceeds an independent Beta(c, d) variate."""
    a, b, c, d = np.broadcast_arrays(a, b, c, d)
    shape = a.shape
    a, b, c, d = a.ravel(), b.ravel(), c.ravel(), d.ravel()
    direct = (b + 1) * (c + 1) >= (a + 1) * (d + 1)
    falling = np.where(direct, b, a), np.where(direct, c, d)
    rising = np.where(direct, a, b), np.where(direct, d, c)
    cells = rising[0], np.minimum(*falling), np.maximum(*falling), rising[1]
    tail = np.empty(len(a))
    for start in range(0, len(a), _AT_ONCE):
        block = slice(start, start + _AT_ONCE)
        tail[block] = _small_side(*(cell[block] for cell in cells))
    return np.clip(np.where(direct, tail, 1 - tail), 0, 1).reshape(shape)


def _small_side(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Raising ``b`` by one lowers the chance by ``h / b``, and likewise ``c``: sum those losses.

    A few exact steps make ``b`` and ``c`` large enough for the continued fraction to be quick.
    """
    b_j, c_j = b + _EXACT_STEPS, c + _EXACT_STEPS
    total = a + d + b_j + c_j
    after_b = (a + b_j) / total * ((b_j + d) / b_j)
    after_both = after_b * ((a + c_j) / (total + 1)) * ((c_j + d) / c_j)
    growth = np.cumprod(after_both, axis=0)
    losses = 1 / b_j + after_b / c_j
    head = losses[0] + (growth[:-1] * losses[1:]).sum(axis=0)

    log_h = _log_h(a, b, c, d)
    b, c = b + len(_EXACT_STEPS), c + len(_EXACT_STEPS)
    rest = growth[-1] / b * (a + b + c + d - 1) / _continued_fraction(a, b, c, d)
    return np.exp(log_h + np.log(head + rest))


def _log_h(a: Array, b: Array, c: Array, d: Array) -> Array:
    """``log_table`` takes a fractional count only from ten on: go there and step back."""
    small = np.flatnonzero(b < 10)
    lifted = np.where(b < 10, b + 10, b)
    log_h = log_table(a, lifted, c, d, False).value + np.log(lifted)
    a = a[small]
    c = c[small]
    d = d[small]
    b_j = b[small] + np.arange(10.0)[:, None]
    log_h[small] += np.log((a + c + d + b_j) / (a + b_j) * (b_j / (b_j + d))).sum(axis=0)
    return log_h


def _continued_fraction(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The fraction, from the recurrence of Hahn's polynomials, that sums the losses over ``b``.

    It becomes the usual fraction of the incomplete beta function as ``c`` and ``d`` grow.
    Evaluated by Steed's method, a block of terms at a time.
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
