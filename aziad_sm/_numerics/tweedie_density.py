"""The log of the Tweedie density for a power between 1 and 2, with derivatives.

The density is ``f(y; mu) = f(y; y) exp(-deviance / (2 scale))``, and ``f(y; y)`` is the series of
Dunn and Smyth (2005, Statistics and Computing 15, 267-280) over the number ``j`` of gamma jumps.
With the jumps' shape ``a = (2 - p) / (p - 1)``, the peak ``m = y**(2 - p) / (scale (2 - p))`` and
Stirling's remainder ``s``, the log of a term of ``y f(y; y)`` is ::

    -(1 + a) (j log(j / m) - j + m) - s(j) - log(j) - s(j a)

in which nothing large cancels. The derivatives of the sum are moments of those of its terms. They
do cancel when the peak is far out and wide, so there the sum is taken as an integral, by Laplace's
method.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .gamma import factorial_remainder, stirling
from .jets import Jet, compose, variables
from .series_terms import WIDE, poisson_deviance, terms_around
from .types import Array

_LAPLACE = 400.0  # the least m (1 + a) for Laplace's method
_CHUNK = 1024
_POINTS, _WEIGHTS = special.roots_sh_legendre(8)
_MOMENTS = _WEIGHTS * _POINTS ** np.arange(3.0)[:, None]
_ODD = np.arange(1.0, 11.0, 2.0)
_STIRLING = special.bernoulli(10)[2::2] / (_ODD * (_ODD + 1))  # by odd powers of 1 / x


def log_density_at_mean(y: Array, scale: Array, power: Array, derivatives: bool) -> Jet:
    """``log f(y; mu=y)`` for flat positive ``y``. Variable 1 is the scale and 2 the power."""
    log_y, rest, excess = np.log(y), 2 - power, power - 1
    precision = y**rest / scale
    peak = precision / rest
    wide = (peak * excess > WIDE) & (peak > _LAPLACE * excess)
    out = Jet(np.zeros(y.shape))
    for method, rows in ((_by_series, ~wide), (_by_laplace, wide)):
        if rows.any():
            _, phi, p = variables([0.0, scale[rows], power[rows]], derivatives)
            log_precision = (2 - p) * log_y[rows] - phi.log()
            out = out.replaced(rows, method(precision[rows], log_precision, p))
    return out - log_y


def _by_series(precision: Array, log_precision: Jet, power: Jet) -> Jet:
    derivatives = bool(power.first)
    peak, b = precision / (2 - power.value), 1 / (power.value - 1)
    shape = (2 - power.value) * b
    terms = terms_around(peak, b, b)
    out = np.empty((6 if derivatives else 1, len(peak)))
    for rows, j in terms.blocks():
        m, steep = peak[rows], b[rows]
        deviance = poisson_deviance(j, m)[0]
        remainders = _remainders(j, shape[rows], derivatives)
        mass = remainders[0] - steep * deviance
        top = mass.max(axis=0)
        mass = np.exp(mass - top)
        total = mass.sum(axis=0)
        out[0, rows] = top + np.log(total * terms.stride[rows])
        if derivatives:
            mass /= total
            gap, by_shape = j - m, remainders[1] - deviance
            mean_gap, mean_by_shape = _dot(mass, gap), _dot(mass, by_shape)
            gap -= mean_gap
            by_shape -= mean_by_shape
            weighted = mass * gap
            out[1:, rows] = (
                steep * mean_gap,
                mean_by_shape,
                steep * (steep * _dot(weighted, gap) - m),
                mean_gap + steep * _dot(weighted, by_shape),
                _dot(mass, by_shape * by_shape + remainders[2]),
            )
    if not derivatives:
        return Jet(out[0])
    outer = Jet(out[0], {0: out[1], 1: out[2]}, {(0, 0): out[3], (0, 1): out[4], (1, 1): out[5]})
    return compose(outer, (log_precision - (2 - power).log(), 1 / (power - 1) - 1))


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("jr,jr->r", a, b)


def _remainders(j: Array, shape: Array, derivatives: bool) -> Array:
    """``-s(j) - log(j) - s(j shape)``, stacked with its derivatives by the shape."""
    shapes, which = np.unique(shape, return_inverse=True)
    top = j[-1].max()
    tabulate = top * len(shapes) < j.size
    counts = np.arange(1.0, top + 1) if tabulate else j
    out = -stirling(counts * (shapes[:, None] if tabulate else shape), derivatives)
    out[0] -= factorial_remainder(np.nan_to_num(counts))
    if derivatives:
        out[1] *= counts
        out[2] *= counts * counts
    if not tabulate:
        return out
    return out.reshape(len(out), -1).take(j.astype(np.intp) + (which * int(top) - 1), axis=1)


def _laplace_rule() -> tuple[Array, Array]:
    """Nodes ``r``, and weights by rising powers of ``1 / n``, for the integral over ``r`` of
    ``sqrt(n / 2 pi) exp(-n (r log(r) - r + 1)) g(r)``.

    In the signed root ``z`` of the deviance the kernel is a normal density. The rest is replaced by
    its polynomial through Chebyshev's points, whose expectation is a polynomial in ``1 / n``.
    """
    reach, pairs = 0.35, 8
    z = reach * np.sin(np.pi / 2 * np.arange(1, pairs + 1) / pairs)
    squares = np.r_[0, z * z]
    normal_moments = np.cumprod(np.r_[1, np.arange(1.0, 2 * pairs, 2)])
    weights = np.empty((pairs + 1, pairs + 1))
    for i, square in enumerate(squares):
        others = np.delete(squares, i)
        weights[i] = np.poly(others)[::-1] / np.prod(square - others) * normal_moments
    z = np.r_[z, -z]
    r = 1 + z
    for _ in range(6):
        deviance, slope = poisson_deviance(r, np.ones(1))
        r -= (deviance - z * z / 2) / slope
    halves = np.vstack([weights[1:], weights[1:]]) * (z / np.log(r) / 2)[:, None]
    return np.r_[1, r][:, None], np.vstack([weights[:1], halves])


_RATIOS, _RATIO_WEIGHTS = _laplace_rule()


def _by_laplace(precision: Array, log_precision: Jet, power: Jet) -> Jet:
    """The saddlepoint density times a correction, in variables that are regular at power 2."""
    derivatives = bool(power.first)
    dispersion = (-log_precision).exp()
    inverse_peak = dispersion * (2 - power)
    inputs = (log_precision - (power - 1).log(), inverse_peak, inverse_peak * (power - 1))
    arguments = np.array([precision / (power.value - 1), inputs[1].value, inputs[2].value])
    blocks = np.array_split(arguments, len(precision) // _CHUNK + 1, axis=1)
    total, *sums = np.hstack([_correction(block, derivatives) for block in blocks])
    pairs = [(i, j) for i in range(3) for j in range(i, 3)]
    outer = Jet(np.log(total))
    if derivatives:
        first = {i: sums[i] / total for i in range(3)}
        second = {
            (i, j): part / total - first[i] * first[j]
            for (i, j), part in zip(pairs, sums[3:], strict=True)
        }
        outer = Jet(outer.value, first, second)
    return compose(outer, inputs) + (log_precision - np.log(2 * np.pi)) * 0.5


def _correction(arguments: Array, derivatives: bool) -> Array:
    """The mean over ``j = m r`` of the factors that Stirling's formula leaves out of a term.

    The arguments are ``m a``, ``1 / m`` and ``1 / (m (1 + a))``, and the derivatives are by the log
    of the first and by the other two: three first ones, then the upper triangle of the second.
    """
    shape, inverse_peak, inverse_size = arguments
    x = shape * _RATIOS
    s = stirling(x, derivatives)
    by_powers = np.zeros((len(_RATIOS), 10))
    by_powers[:, 1::2] = _STIRLING / _RATIOS**_ODD
    error = _polynomials(by_powers, inverse_peak, derivatives)
    weights = _polynomials(_RATIO_WEIGHTS, inverse_size, derivatives)
    factor = np.exp(-s[0] - error[0]) * np.sqrt(2 * np.pi / x)
    mass = weights[0] * factor
    if not derivatives:
        return mass.sum(axis=0)[None]
    by_shape, by_peak, by_size = -x * s[1] - 0.5, -error[1], weights[1] * factor
    return np.array(
        [
            mass.sum(axis=0),
            _dot(mass, by_shape),
            _dot(mass, by_peak),
            by_size.sum(axis=0),
            _dot(mass, by_shape * by_shape - x * (s[1] + x * s[2])),
            _dot(mass, by_shape * by_peak),
            _dot(by_size, by_shape),
            _dot(mass, by_peak * by_peak - error[2]),
            _dot(by_size, by_peak),
            _dot(weights[2], factor),
        ]
    )


def _polynomials(coefficients: Array, x: Array, derivatives: bool) -> list[Array]:
    """Each row's polynomial at each ``x``, and with ``derivatives`` its first two."""
    powers = np.vander(x, coefficients.shape[1], increasing=True).T
    found = [coefficients @ powers]
    for _ in range(2 * derivatives):
        coefficients = coefficients[:, 1:] * np.arange(1, coefficients.shape[1])
        found.append(coefficients @ powers[: coefficients.shape[1]])
    return found


def half_deviance(y: Array, mu: Array, power: Array, derivatives: bool) -> Array:
    """Half the unit deviance for flat positive ``y``, stacked with its derivatives by the power.

    It is ``y**(2 - p)`` times the integral of ``expm1(v) exp((1 - p) v)`` from 0 to
    ``log(mu / y)``. The usual closed form cancels near ``y = mu`` and near the powers 1 and 2.
    """
    orders = 3 if derivatives else 1
    log_y = np.log(y)
    end = np.log(mu) - log_y
    near = np.abs(end) < 1
    end[near] = np.log1p((mu[near] - y[near]) / y[near])
    moments = np.empty((orders, len(y)))
    v = _POINTS[:, None] * end[near]
    moments[:, near] = _MOMENTS[:orders] @ (np.expm1(v) * np.exp((1 - power[near]) * v))
    far, p = end[~near], power[~near]
    moments[:, ~near] = _exp_moments((2 - p) * far, orders) - _exp_moments((1 - p) * far, orders)
    moments *= y ** (2 - power) * end
    if not derivatives:
        return moments
    value, first, second = moments[0], moments[1] * end, moments[2] * end * end
    return np.array([value, -log_y * value - first, log_y * (log_y * value + 2 * first) + second])


def _exp_moments(z: Array, orders: int) -> Array:
    """The integrals of ``t**k exp(z t)`` from 0 to 1, for ``k`` below ``orders``."""
    out = np.empty((orders, len(z)))
    out[0] = special.exprel(z)
    if orders > 1:
        small = np.abs(z) < 1
        growth, divisor = np.exp(z), np.where(small, 1, z)
        for k in range(1, orders):
            out[k] = (growth - k * out[k - 1]) / divisor
        out[1:, small] = _MOMENTS[1:] @ np.exp(_POINTS[:, None] * z[small])
    return out
