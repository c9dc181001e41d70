"""The log-gamma function in forms whose differences do not cancel.

Everything rests on the remainder ``s(x) = lgamma(x) - x log(x) + x``. It stays small for any
``x``, which leaves the large terms of a log-density to be combined by hand into logs of ratios.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .jets import Jet, compose
from .types import Array, Ints, Real

_SHIFT = 10  # from here on, six terms of Stirling's series reach double precision
_AT_ONCE = 100_000  # bounds the memory of the shifts
_STEPS = np.arange(float(_SHIFT))[:, None]
_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730])
_EVEN = 2.0 * np.arange(1, 7)
# Rows: the series of lgamma, digamma and trigamma, by rising powers of 1 / x**2.
_SERIES = np.array([_BERNOULLI / (_EVEN * (_EVEN - 1)), -_BERNOULLI / _EVEN, _BERNOULLI])
_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)
_SMALL_FACTORIALS = (special.gammaln(_STEPS + 1) - special.xlogy(_STEPS, _STEPS) + _STEPS)[:, 0]

# The same three series by every power of 1 / x from 1 to 13, with the terms in 1 / 2.
_POWERS = np.arange(1.0, 14.0)[:, None]
_BY_POWER = np.zeros((3, 13))
_BY_POWER[0, 0:12:2], _BY_POWER[1, 1:12:2], _BY_POWER[2, 2::2] = _SERIES
_BY_POWER[1, 0], _BY_POWER[2, 0], _BY_POWER[2, 1] = -0.5, 1.0, 0.5


def _asymptotic(x: Array, rows: int) -> Array:
    inverse = 1 / x
    square = inverse * inverse
    out = _SERIES[:rows, 5:] * square
    for k in (4, 3, 2, 1):
        out += _SERIES[:rows, k : k + 1]
        out *= square
    out += _SERIES[:rows, :1]
    out *= inverse
    out[0] += _HALF_LOG_2PI - 0.5 * np.log(x)
    if rows > 1:
        out[1] -= 0.5
        out[1] *= inverse
        out[2] += 0.5
        out[2] *= square
    return out


def stirling(x: Real, derivatives: bool = True) -> Array:
    """The remainder ``s(x)``, stacked on a new first axis with two derivatives if asked."""
    flat = np.array(x, dtype=float).ravel()
    if flat.size > _AT_ONCE:
        blocks = np.array_split(flat, flat.size // _AT_ONCE + 1)
        return np.hstack([stirling(block, derivatives) for block in blocks]).reshape(
            -1, *np.shape(x)
        )
    small = np.flatnonzero(flat < _SHIFT)
    low = flat[small]
    flat[small] = high = low + _SHIFT
    out = _asymptotic(flat, 3 if derivatives else 1)
    if small.size:
        steps = low + _STEPS
        log_low, log_high = np.log(low), np.log(high)
        out[0][small] += high * log_high - low * log_low - _SHIFT - np.log(steps.prod(axis=0))
        if derivatives:
            np.reciprocal(steps, out=steps)
            out[1][small] += log_high - log_low - steps.sum(axis=0)
            out[2][small] += 1 / high - steps[0] + np.einsum("jm,jm->m", steps, steps)
    return out.reshape(len(out), *np.shape(x))


def stirling_each(arrays: list[Array], derivatives: bool) -> list[Array]:
    """``stirling`` of several arrays in one pass: on small ones the calls cost the most."""
    joined = stirling(np.concatenate([np.ravel(x) for x in arrays]), derivatives)
    parts, start = [], 0
    for x in arrays:
        stop = start + np.size(x)
        parts.append(joined[:, start:stop].reshape(len(joined), *np.shape(x)))
        start = stop
    return parts


def _short_range(y: Array) -> Ints | None:
    """``y`` as indices, if it holds many repeats of a few small whole numbers."""
    if np.size(y) < 256 or not 0 <= y.max() < y.shape[-1] / 4:
        return None
    index = y.astype(np.intp)
    return index if (index == y).all() else None


def stirling_step(y: Array, x: Array, derivatives: bool) -> Array:
    """``s(x + y) - s(x)``, evaluated once per distinct count where ``x`` is the same along rows."""
    by_rows = np.ndim(y) == np.ndim(x) == 2 and x.shape[1] == 1
    index = _short_range(y) if by_rows else None
    if index is None:
        y, x = np.broadcast_arrays(y, x)[0], np.asarray(x)
        moved, still = stirling_each([x + y, x[(None,) * (y.ndim - x.ndim)]], derivatives)
        return moved - still
    table = stirling(x + np.arange(index.max() + 1), derivatives)
    table = (table - table[:, :, :1]).reshape(len(table), -1)
    return table.take(index + np.arange(len(x))[:, None] * (table.shape[1] // len(x)), axis=1)


def factorial_remainder(y: Array) -> Array:
    """``log(y!) - y log(y) + y``, for whole ``y`` from zero and any ``y`` from ten."""
    index = _short_range(y)
    if index is not None:
        return factorial_remainder(np.arange(index.max() + 1.0)).take(index)
    flat = np.ravel(y)
    large = np.maximum(flat, _SHIFT)
    small = _SMALL_FACTORIALS.take(np.minimum(flat, _SHIFT - 1).astype(np.intp), mode="clip")
    out = np.where(flat < _SHIFT, small, _asymptotic(large, 1)[0] + np.log(large))
    return out.reshape(np.shape(y))


def log_ratio(excess: Array) -> Array:
    """``log(1 + excess)`` for a ratio of observed to expected that may round to zero.

    Callers multiply by the observed amount, so the error that the floor makes is negligible.
    """
    return np.log1p(np.maximum(excess, 2.0**-53 - 1))


def cross_difference(x: Jet, s: Jet, t: Jet) -> Jet:
    """``lgamma(x+s+t) - lgamma(x+s) - lgamma(x+t) + lgamma(x)``.

    The value and derivatives keep their relative accuracy as ``s`` or ``t`` vanishes, which the
    zero-truncated beta families need at their limits.
    """
    derivatives = bool(x.first or s.first or t.first)
    return compose(_cross_partials(x.value, s.value, t.value, derivatives), (x, s, t))


def _cross_partials(x: Array, s: Array, t: Array, derivatives: bool) -> Jet:
    x, s, t = np.broadcast_arrays(x, s, t)
    shape = x.shape
    x, s, t = x.ravel(), s.ravel(), t.ravel()
    z = x + _STEPS
    at_0, at_st = 1 / z, 1 / (z + (s + t))
    excess = s * t * at_0 * at_st

    far = x + _SHIFT
    log_excess = np.log1p(s / far * t / (far + s + t))
    log_s, log_t = np.log1p(s / far), np.log1p(t / far)
    log_s_after_t = np.log1p(s / (far + t))
    log_t_after_s = np.log1p(t / (far + s))
    log_far = np.log(far)
    powers = np.exp(-_POWERS * (log_far + log_s + log_t_after_s))
    crossed = _BY_POWER @ (
        np.exp(-_POWERS * log_far) * np.expm1(-_POWERS * log_s) * np.expm1(-_POWERS * log_t)
        - powers * np.expm1(-_POWERS * log_excess)
    )
    value = np.log1p(excess).sum(axis=0) + crossed[0]
    value += s * log_t_after_s + t * log_s_after_t - (far - 0.5) * log_excess
    if not derivatives:
        return Jet(value.reshape(shape))

    at_s, at_t = 1 / (z + s), 1 / (z + t)
    product = excess * at_s * at_t
    crossed_inverse = product * (2 * z + (s + t))
    by_x = crossed[1] - log_excess - crossed_inverse.sum(axis=0)
    by_xx = crossed[2] + (crossed_inverse * (at_0 + at_s + at_t + at_st) - 2 * product).sum(axis=0)

    def one_side(step: Array, at: Array, log_at: Array, log_step: Array) -> tuple[Array, Array]:
        series = _BY_POWER[1:] @ (np.exp(-_POWERS * log_at) * np.expm1(-_POWERS * log_step))
        fall = step * at * at_st
        slope = log_step + series[0] + fall.sum(axis=0)
        return slope, series[1] - (fall * (at + at_st)).sum(axis=0)

    by_s, by_ss = one_side(t, at_s, log_far + log_s, log_t_after_s)
    by_t, by_tt = one_side(s, at_t, log_far + log_t, log_s_after_t)
    by_st = _BY_POWER[2] @ powers + (at_st * at_st).sum(axis=0)
    second = {
        (0, 0): by_xx,
        (0, 1): by_ss,
        (0, 2): by_tt,
        (1, 1): by_ss,
        (1, 2): by_st,
        (2, 2): by_tt,
    }
    return Jet(value, {0: by_x, 1: by_s, 2: by_t}, second).map(lambda part: part.reshape(shape))
