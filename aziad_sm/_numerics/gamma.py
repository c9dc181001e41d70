"""The log-gamma function in forms whose differences do not cancel.

A log-density such as the negative binomial's is a difference of log-gammas, each far larger than
the result when counts or shapes are large. So we write ``lgamma(x) = x log(x) - x + s(x)``, and
call ``s`` Stirling's remainder. It grows only as ``log(x)``. Each baseline combines the leading
terms by hand into logs of ratios, and adds the remainders from here.

From ``x = 10`` on, ``s`` comes from Stirling's series. A smaller ``x`` is shifted up by 10 with the
recurrence ``gamma(x + 1) = x gamma(x)``.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .jets import Jet, compose
from .types import Array, Ints, Real

_SHIFT = 10  # from here on, six terms of Stirling's series reach double precision
_CHUNK = 100_000  # bounds the memory of the shifts
_STEPS = np.arange(float(_SHIFT))[:, None]
_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730])
_EVEN = 2.0 * np.arange(1, 7)
# Rows: the series of lgamma, digamma and trigamma, by rising powers of 1 / x**2.
_SERIES = np.array([_BERNOULLI / (_EVEN * (_EVEN - 1)), -_BERNOULLI / _EVEN, _BERNOULLI])
_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)
_SMALL_FACTORIALS = (special.gammaln(_STEPS + 1) - special.xlogy(_STEPS, _STEPS) + _STEPS)[:, 0]

# The same three series by every power of 1 / x from 1 to 13, with the terms in 1 / 2.
_BY_POWER = np.zeros((3, 13))
_BY_POWER[0, 0:12:2], _BY_POWER[1, 1:12:2], _BY_POWER[2, 2::2] = _SERIES
_BY_POWER[1, 0], _BY_POWER[2, 0], _BY_POWER[2, 1] = -0.5, 1.0, 0.5
_RUNNING_SUM = np.tri(13)
_ALL_STEPS = np.arange(_SHIFT + 1.0)[:, None]
_SUM = np.ones(_SHIFT)  # a product with this sums over the shifts, quicker than `sum`
_CROSS_CHUNK = 512  # keeps the stacked terms in the processor's cache
CROSS_HESSIAN = np.array([[4, 5, 6], [5, 5, 7], [6, 7, 6]])  # rows of `cross_partials`


def _stirling_series(x: Array, rows: int) -> Array:
    """``s(x)`` for flat ``x >= 10``, as ``(rows, len(x))``. Rows 1 and 2 are derivatives."""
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
    """Stirling's remainder ``s(x)``, with the shape ``(3, *x.shape)``.

    The first axis holds the value and its two derivatives, or without ``derivatives`` the value
    alone.
    """
    flat = np.array(x, dtype=float).ravel()
    if flat.size > _CHUNK:
        blocks = np.array_split(flat, flat.size // _CHUNK + 1)
        return np.hstack([stirling(block, derivatives) for block in blocks]).reshape(
            -1, *np.shape(x)
        )
    small = np.flatnonzero(flat < _SHIFT)
    low = flat[small]
    flat[small] = high = low + _SHIFT
    out = _stirling_series(flat, 3 if derivatives else 1)
    if small.size:
        steps = low + _STEPS
        log_low, log_high = np.log(low), np.log(high)
        ratio = steps.prod(axis=0) / high**_SHIFT  # its two logs apart would lose a digit
        out[0][small] += low * (log_high - log_low) - _SHIFT - np.log(ratio)
        if derivatives:
            np.reciprocal(steps, out=steps)
            out[1][small] += log_high - log_low - steps.sum(axis=0)
            out[2][small] += 1 / high - steps[0] + np.einsum("jm,jm->m", steps, steps)
    return out.reshape(len(out), *np.shape(x))


def stirling_each(arrays: list[Array], derivatives: bool) -> list[Array]:
    """``stirling`` of each array. One joined call is quicker than several on small arrays."""
    joined = stirling(np.concatenate([np.ravel(x) for x in arrays]), derivatives)
    parts, start = [], 0
    for x in arrays:
        stop = start + np.size(x)
        parts.append(joined[:, start:stop].reshape(len(joined), *np.shape(x)))
        start = stop
    return parts


def _as_table_index(y: Array) -> Ints | None:
    """``y`` as indices into a lookup table, or None unless it repeats a few small counts."""
    if np.size(y) < 256 or not 0 <= y.max() < y.shape[-1] / 4:
        return None
    index = y.astype(np.intp)
    return index if (index == y).all() else None


def stirling_step(y: Array, x: Array, derivatives: bool) -> Array:
    """``s(x + y) - s(x)``, stacked with its derivatives by ``x`` as in ``stirling``.

    If ``y`` is ``(samples, rows)`` and ``x`` is ``(samples, 1)``, each distinct count is evaluated
    once and then looked up.
    """
    by_rows = np.ndim(y) == np.ndim(x) == 2 and x.shape[1] == 1
    index = _as_table_index(y) if by_rows else None
    if index is None:
        y, x = np.broadcast_arrays(y, x)[0], np.asarray(x)
        moved, base = stirling_each([x + y, x[(None,) * (y.ndim - x.ndim)]], derivatives)
        return moved - base
    table = stirling(x + np.arange(index.max() + 1), derivatives)
    table = (table - table[:, :, :1]).reshape(len(table), -1)
    return table.take(index + np.arange(len(x))[:, None] * (table.shape[1] // len(x)), axis=1)


def factorial_remainder(y: Array) -> Array:
    """``log(y!) - y log(y) + y``, for whole ``y`` from zero and any ``y`` from ten."""
    index = _as_table_index(y)
    if index is not None:
        return factorial_remainder(np.arange(index.max() + 1.0)).take(index)
    flat = np.ravel(y)
    large = np.maximum(flat, _SHIFT)
    small = _SMALL_FACTORIALS.take(np.minimum(flat, _SHIFT - 1).astype(np.intp), mode="clip")
    out = np.where(flat < _SHIFT, small, _stirling_series(large, 1)[0] + np.log(large))
    return out.reshape(np.shape(y))


def log_ratio(excess: Array) -> Array:
    """``log(1 + excess)`` for a ratio of observed to expected that may round to zero.

    Callers multiply by the observed amount, so the error that the floor makes is negligible.
    """
    return np.log1p(np.maximum(excess, 2.0**-53 - 1))


def unit_deviance(y: Array, mean: Array) -> Array:
    """``y / mean - 1 - log(y / mean)``: half the gamma's unit deviance, accurate near its zero."""
    excess = (y - mean) / mean
    return excess - np.where(excess > -0.5, np.log1p(np.maximum(excess, -0.5)), np.log(y / mean))


def cross_difference(x: Jet, s: Jet, t: Jet) -> Jet:
    """``lgamma(x+s+t) - lgamma(x+s) - lgamma(x+t) + lgamma(x)``.

    The value and derivatives keep their relative accuracy as ``s`` or ``t`` vanishes, which the
    zero-truncated beta families need at their limits.
    """
    derivatives = bool(x.first or s.first or t.first)
    arguments = np.array(np.broadcast_arrays(x.value, s.value, t.value), dtype=float)
    parts = cross_partials(arguments.reshape(3, -1), derivatives)
    parts = parts.reshape(len(parts), *arguments.shape[1:])
    if not derivatives:
        return Jet(parts[0])
    second = {(i, j): parts[CROSS_HESSIAN[i, j]] for i in range(3) for j in range(i, 3)}
    return compose(Jet(parts[0], dict(enumerate(parts[1:4])), second), (x, s, t))


def cross_partials(arguments: Array, derivatives: bool) -> Array:
    """``cross_difference`` on plain arrays: ``arguments`` is ``(3, n)``, with the rows x, s and t.

    The result is ``(8, n)``, or ``(1, n)`` without ``derivatives``. Row 0 is the value and rows 1
    to 3 are the gradient. Rows 4 to 7 are the four distinct second derivatives, which
    ``CROSS_HESSIAN`` arranges into a matrix.

    All four arguments of the log-gammas are shifted up by 10, and Stirling's series is differenced
    term by term. Like terms are stacked, because on short rows the number of NumPy calls sets the
    time.
    """
    size = arguments.shape[1]
    if size > _CROSS_CHUNK:
        blocks = np.array_split(arguments, size // _CROSS_CHUNK + 1, axis=1)
        return np.hstack([cross_partials(block, derivatives) for block in blocks])
    steps, swapped = arguments[1:], arguments[:0:-1]
    # The corners x, x + s, x + t and x + s + t, shifted by 0 to _SHIFT.
    x, s, t = arguments
    z = np.array([x, x + s, x + t, x + (s + t)])[:, None] + _ALL_STEPS
    inverse = 1 / z
    excess = s * t * inverse[0] * inverse[3]

    # At the last shift Stirling's series takes over, in the ratios between the corners.
    far = inverse[:, -1]
    growth = np.concatenate([steps * far[0], excess[-1:], swapped * far[1:3]])
    logs, shrink = np.log1p(growth[2:]), 1 / (1 + growth)
    powers = _powers(np.concatenate([far, shrink]))
    geometric = (_RUNNING_SUM @ powers[:-1, 4:].reshape(13, -1)).reshape(13, 5, size)
    drops = geometric * (growth * shrink)  # 1 - shrink**p, without cancelling
    terms = powers[1:, :4]
    last = _BY_POWER[2] @ terms[:, 3]
    terms[:, 0] *= drops[:, 0] * drops[:, 1]
    terms[:, 0] += terms[:, 3] * drops[:, 2]
    terms[:, 1:3] *= drops[:, 3:]
    series = (_BY_POWER @ terms.reshape(13, -1)).reshape(3, 4, size)

    out = np.empty((8 if derivatives else 1, size))
    excess = excess[:-1]
    out[0] = _SUM @ np.log1p(excess) + series[0, 0]
    out[0] += s * logs[1] + t * logs[2] - (z[0, -1] - 0.5) * logs[0]
    if not derivatives:
        return out

    at = inverse[:, :-1]
    product = excess * at[1] * at[2]
    crossed = product * (z[0, :-1] + z[3, :-1])
    sides = at[1:3] + at[3]
    fall = swapped[:, None] * at[1:3] * at[3]
    out[1] = series[1, 0] - logs[0] - _SUM @ crossed
    out[2:4] = logs[1:] - series[1, 1:3] + _SUM @ fall
    out[4] = series[2, 0] + _SUM @ (crossed * (at[0] + at[1] + sides[1]) - 2 * product)
    out[5:7] = -series[2, 1:3] - _SUM @ (fall * sides)
    out[7] = last + _SUM @ (at[3] * at[3])
    return out


def _powers(x: Array) -> Array:
    """``x`` to the powers 0 to 13, on a new first axis."""
    out = np.empty((14, *x.shape))
    out[0], out[1] = 1, x
    for known, more in ((1, 1), (2, 2), (4, 4), (8, 5)):
        np.multiply(out[1 : more + 1], out[known], out=out[known + 1 : known + more + 1])
    return out
