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


def log_table(
    a: Array, b: Array, c: Array, d: Array, derivatives: bool, top: Array | None = None
) -> Jet:
    """``log(h / b)`` for a count ``b``, which may be zero. The arrays broadcast.

    The derivatives 0, 1 and 2 are by ``a``, ``c`` and ``d``. Each log-gamma is split into its
    leading terms and Stirling's remainder ``s`` (see ``gamma``). The leading terms combine into
    each cell times the log of its ratio to its expectation under independence, as in a G-test, so
    nothing cancels when cells are huge. ``top`` is ``a + b``: pass it if it is a smaller array than
    ``b``, to save time.
    """
    top = a + b if top is None else top
    bottom, left, right = c + d, a + c, b + d
    total = top + bottom
    determinant = a * d - b * c
    per_top, per_bottom = determinant / top, determinant / bottom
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
    by_dd = excess_d / d - rows / columns * inverse
    if np.any(excess_d > 1e3):  # there the two terms above are huge, and cancel
        by_dd = np.where(excess_d > 1e3, inverse / columns - c / bottom / d, by_dd)
    second = {
        (0, 0): excess_a / a - columns / rows * inverse + (s_top[2] - s_a[2]) + via_left,
        (1, 1): excess_c / c - columns * rows * inverse + (s_bottom[2] - s_c[2]) + via_left,
        (2, 2): by_dd + (s_right[2] - s_d[2]) + via_bottom,
        (0, 1): columns * inverse + via_left,
        (0, 2): -s_total[2] - inverse,
        (1, 2): rows * inverse + via_bottom,
    }
    return Jet(value, first, second)
