"""The log of a tail of the gamma distribution, with derivatives by its shape and argument.

For a small argument the lower tail comes from its power series. Elsewhere the tail that lies away
from the mean is an integral over ``log(t)`` of a falling function, taken by one Gauss-Legendre
rule. Its derivatives by the shape are the mean and variance of ``log(t)`` under the same rule. The
other tail is the complement. So the cost is the same at every shape, and nothing underflows.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .gamma import stirling
from .jets import Jet
from .types import Array, Real

_CHUNK = 1024  # keeps the nodes in the processor's cache
_DROP = 40.0  # the integral ends where the log of the integrand has fallen by this much
_POINTS, _WEIGHTS = special.roots_sh_legendre(32)
_ORDERS = np.arange(1.0, 34.0)[:, None]
_PAIRS = ((0, 0), (0, 1), (1, 1))
_LGAMMA_1P = np.r_[0, -np.euler_gamma, [(-1) ** k * special.zeta(k) / k for k in range(2, 10)]]


def log_gamma_tail_partials(
    shape: Real, x: Real, derivatives: bool = True, upper: bool = True
) -> Jet:
    """The log of the chance that a standard gamma variate is above ``x``, or else below it.

    The arguments are positive and finite, and broadcast. Variable 0 is the shape and 1 is ``x``.
    """
    tail = log_gamma_tail_relative(shape, x, derivatives, upper)
    if not derivatives:
        return tail
    first, second = tail.first, tail.second
    return Jet(
        tail.value,
        {0: first[0], 1: first[1] / x},
        {(0, 0): second[0, 0], (0, 1): second[0, 1] / x, (1, 1): second[1, 1] / x / x},
    )


def log_gamma_tail_relative(shape: Real, x: Real, derivatives: bool, upper: bool) -> Jet:
    """As ``log_gamma_tail_partials``, but variable 1 is a factor on ``x``, so none overflows."""
    shapes, xs = np.broadcast_arrays(np.asarray(shape, float), np.asarray(x, float))
    size, shapes, xs = xs.shape, shapes.ravel(), xs.ravel()
    out = np.empty((6 if derivatives else 1, xs.size))
    small = xs <= np.clip(shapes, 1, 4)
    above = ~small & (xs >= shapes)
    for method, chosen in ((_by_series, small), (_by_integral, ~small)):
        index = np.flatnonzero(chosen)
        for start in range(0, len(index), _CHUNK):
            rows = index[start : start + _CHUNK]
            out[:, rows] = method(shapes[rows], xs[rows], derivatives)
    other = above != upper
    with np.errstate(over="ignore"):
        rest = _as_jet(out[:, other]).log_complement()
    out[0, other] = rest.value
    if derivatives:
        out[1:, other] = [*(rest.first[i] for i in (0, 1)), *(rest.second[key] for key in _PAIRS)]
    return _as_jet(out.reshape(len(out), *size))


def _as_jet(parts: Array) -> Jet:
    return Jet(parts[0], dict(enumerate(parts[1:3])), dict(zip(_PAIRS, parts[3:], strict=False)))


def _by_series(shape: Array, x: Array, derivatives: bool) -> list[Array]:
    """The log of the lower tail. It keeps its relative accuracy as it vanishes with the shape."""
    inverse = 1 / (shape + _ORDERS)
    terms = np.cumprod(-x / _ORDERS, axis=0) * inverse
    excess, log_x = shape * terms.sum(axis=0), np.log(x)
    near_zero = np.polynomial.polynomial.polyval(np.minimum(shape, 0.01), _LGAMMA_1P)
    log_factorial = np.where(shape < 0.01, near_zero, special.gammaln(1 + shape))
    value = shape * log_x - log_factorial + np.log1p(excess)
    if not derivatives:
        return [value]
    terms *= _ORDERS / (1 + excess)
    by_x = shape * terms.sum(axis=0)
    by_x_twice = shape * ((terms * (_ORDERS - 1)).sum(axis=0) - 1) - by_x**2
    terms *= inverse
    slope = terms.sum(axis=0)
    trigamma = stirling(1 + shape)[2] + 1 / (1 + shape)
    return [
        value,
        log_x - special.digamma(1 + shape) + slope,
        shape + by_x,
        -trigamma - 2 * (terms * inverse).sum(axis=0) - slope**2,
        1 + (terms * _ORDERS).sum(axis=0) - slope * by_x,
        by_x_twice,
    ]


def _by_integral(shape: Array, x: Array, derivatives: bool) -> list[Array]:
    """The log of the tail away from the mean, as an integral over ``v = log(t / x)``."""
    gap = x - shape
    # The end of the range: a quadratic's root, and then Newton's method.
    end = np.where(gap >= 0, 2, -2) * _DROP / (np.abs(gap) + np.hypot(gap, np.sqrt(2 * _DROP * x)))
    end = np.minimum(end, np.log1p(_DROP / x + np.abs(end)))
    for _ in range(3):
        end -= (gap * end + x * _exp_remainder(end) - _DROP) / (gap + x * np.expm1(end))
    v = _POINTS[:, None] * end
    remainder = _exp_remainder(v)
    mass = np.exp(-gap * v - x * remainder)
    total = _WEIGHTS @ mass
    log_ratio = np.where(
        np.abs(gap) < shape / 2, np.log1p(np.maximum(gap / shape, -0.5)), np.log(x) - np.log(shape)
    )
    deviance = np.where(
        np.abs(log_ratio) < 1,
        shape * _exp_remainder(np.minimum(log_ratio, 1)),
        gap - shape * log_ratio,
    )
    s = stirling(shape, derivatives)
    value = np.log(total * np.abs(end)) - deviance - s[0]
    if not derivatives:
        return [value]
    mass /= total
    mean = _WEIGHTS @ (mass * v)
    variance = _WEIGHTS @ (mass * (v - mean) ** 2)
    hazard = 1 / (total * end)
    return [
        value,
        log_ratio + mean - s[1],
        -hazard,
        variance - 1 / shape - s[2],
        hazard * mean,
        hazard * (shape - 1) * (_WEIGHTS @ (mass * np.expm1(-v))),  # by parts, so as not to cancel
    ]


def _exp_remainder(v: Array) -> Array:
    """``exp(v) - 1 - v``."""
    series = v * v * (1 / 2 + v * (1 / 6 + v * (1 / 24 + v * (1 / 120 + v * (1 / 720 + v / 5040)))))
    return np.where(np.abs(v) < 0.02, series, np.expm1(v) - v)
