"""The tails and quantiles of the Tweedie distribution's positive part, for flat arrays.

A Tweedie variate is the sum of a Poisson number of gamma jumps, so a tail is a Poisson mixture of
gamma tails. It is summed around its largest term, as Dunn and Smyth (2005, Statistics and Computing
15, 267-280) sum the density. The lower tail here is ``P(0 < Y <= y)``, without the mass at zero.
"""

from __future__ import annotations

import numpy as np

from .gamma import factorial_remainder, stirling
from .gamma_tail_derivatives import log_gamma_tail_relative
from .incomplete import gamma_quantile, gamma_tail
from .jets import Jet, compose, dense, variables
from .series_terms import Terms, poisson_deviance, terms_around
from .tweedie_density import half_deviance, log_density_at_mean
from .types import Array, Ints

SMALLEST, LARGEST = 1e-300, 1e300
_LARGE_SHAPE = 5e4  # beyond it the quadrature is quicker than `gamma_tail`


def jumps(mu: Array, scale: Array, power: Array) -> tuple[Array, Array, Array]:
    """The expected number of jumps, and the shape and scale of each."""
    rest, excess = 2 - power, power - 1
    return mu**rest / (scale * rest), rest / excess, scale * excess * mu**excess


def log_poisson(j: Array, rate: Array) -> Array:
    return -poisson_deviance(j, rate)[0] - factorial_remainder(np.nan_to_num(j))


def _terms(y: Array, upper: bool, mu: Array, scale: Array, power: Array) -> tuple[Terms, Array]:
    """The terms of a tail's series, and the argument of its gamma tails.

    The terms are located by Chernoff's bound on the gamma tail. That is 1 on one side of ``turn``,
    the number of jumps whose mean is ``y``. A tail away from the mean peaks where the density does.
    """
    rate, shape, unit = jumps(mu, scale, power)
    with np.errstate(over="ignore"):
        x = np.clip(y / unit, 5e-324, LARGEST)
        turn = np.clip(x / shape, SMALLEST, LARGEST)
    outer = (y > mu) == upper
    peak = np.where(outer, np.clip(jumps(y, scale, power)[0], SMALLEST, LARGEST), rate)
    steep, change = np.where(outer, 1 + shape, 1), np.where(outer, -shape, shape)
    rising = y > mu

    def fall(j: Array) -> tuple[Array, Array]:
        own, own_slope = poisson_deviance(j, peak)
        other, other_slope = poisson_deviance(j, turn)
        past = np.where((j > turn) == rising, change, 0)
        return steep * own + past * other, steep * own_slope + past * other_slope

    return terms_around(peak, np.ones(1), 1 + shape, fall), x


def tail(y: Array, upper: bool, mu: Array, scale: Array, power: Array) -> Array:
    """``P(Y > y)`` if ``upper``, and else ``P(0 < Y <= y)``, for positive and finite ``y``."""
    rate, shape, _ = jumps(mu, scale, power)
    terms, x = _terms(y, upper, mu, scale, power)
    out = np.empty(len(y))
    for rows, j in terms.blocks():
        with np.errstate(over="ignore"):
            shapes, mass = j * shape[rows], np.exp(log_poisson(j, rate[rows]))
        if shapes[-1].max() > _LARGE_SHAPE:
            tails = np.exp(log_gamma_tail_relative(shapes, x[rows], False, upper).value)
        else:
            tails = gamma_tail(shapes, x[rows], upper)
        out[rows] = np.einsum("jr,jr->r", mass, tails)
    return np.minimum(out * terms.stride, 1)


def log_tail(
    y: Array, upper: bool, mu: Array, scale: Array, power: Array, derivatives: bool
) -> Jet:
    """The log of ``tail``, which never underflows. Its variables are the three parameters."""
    terms, x = _terms(y, upper, mu, scale, power)

    def log_terms(rows: Ints, j: Array) -> Jet:
        mean, phi, p = variables([mu[rows], scale[rows], power[rows]], derivatives)
        rest, log_mean = 2 - p, mean.log()
        log_total_shape = rest * log_mean - phi.log() - (p - 1).log()
        log_rate = rest * log_mean - phi.log() - rest.log()
        log_excess = np.log(y[rows]) - log_mean
        rate, shape, _ = jumps(mu[rows], scale[rows], power[rows])
        if terms.smooth[rows[0]]:
            # The nodes of an integral may move with the peak. Then large derivatives do not cancel.
            shift = rest * log_excess * ((y[rows] > mu[rows]) == upper)
            deviance, slope = poisson_deviance(j, rate)
            ratio, s = j / rate, stirling(j, derivatives)
            by_rate = shift.through(deviance / rate, ratio * slope, ratio * (1 + slope))
            mass = -(by_rate * log_rate.through(rate, rate, rate))
            if derivatives:
                mass -= (log_rate + shift).through(0 * j, j * s[1], j * (s[1] + j * s[2]))
            log_shape = log_total_shape + shift
        else:
            mass = log_rate.through(j, j - rate, -rate)
            log_shape = rest.log() - (p - 1).log()
        mass = Jet(log_poisson(j, rate), mass.first, mass.second)
        shapes = j * shape
        one = np.ones(1)
        factor = (log_total_shape + log_excess).through(one, one, one)
        inputs = (log_shape.through(shapes, shapes, shapes), factor)
        return mass + compose(log_gamma_tail_relative(shapes, x[rows], derivatives, upper), inputs)

    value = np.empty(len(y))
    gradient, hessian = np.empty((len(y) * derivatives, 3)), np.empty((len(y) * derivatives, 3, 3))
    for rows, j in terms.blocks():
        total = _log_sum(log_terms(rows, j))
        value[rows] = np.minimum(total.value + np.log(terms.stride[rows]), 0)
        if derivatives:
            gradient[rows], hessian[rows] = dense(total, 3)
    if not derivatives:
        return Jet(value)
    second = {(i, k): hessian[:, i, k] for i in range(3) for k in range(i, 3)}
    return Jet(value, dict(enumerate(gradient.T)), second)


def _log_sum(logs: Jet) -> Jet:
    """The log of the sum of the exponentials over the first axis."""
    top = logs.value.max(axis=0)
    shares = np.exp(logs.value - top)
    total = shares.sum(axis=0)
    shares /= total
    first = {i: (shares * d).sum(axis=0) for i, d in logs.first.items()}
    centred = {i: d - first[i] for i, d in logs.first.items()}
    second = {
        (i, k): (shares * (d + centred[i] * centred[k])).sum(axis=0)
        for (i, k), d in logs.second.items()
    }
    return Jet(top + np.log(total), first, second)


def quantile(q: Array, upper: bool, mu: Array, scale: Array, power: Array) -> Array:
    """The ``y`` at which ``tail`` is ``q``, by Newton's method on their logs within a bracket."""
    rate, shape, _ = jumps(mu, scale, power)
    nonzero = -np.expm1(-rate)
    # Start from the gamma that has the positive part's mean and, nearly, its variance.
    spread = nonzero / rate / shape + np.maximum(nonzero / rate - np.exp(-rate), 0)
    y = gamma_quantile(1 / spread, q / nonzero, upper) * spread * mu / nonzero
    y = np.clip(y, SMALLEST, LARGEST)
    low, high = np.zeros(len(y)), np.full(len(y), np.inf)
    leap, last = np.minimum(np.sqrt(spread), 5), np.full(len(y), np.inf)
    rows, sign = np.arange(len(y)), -1 if upper else 1
    for _ in range(200):
        if not len(rows):
            break
        at, mean, phi, p = y[rows], mu[rows], scale[rows], power[rows]
        with np.errstate(all="ignore"):
            log_mass = np.log(tail(at, upper, mean, phi, p))
            log_density = log_density_at_mean(at, phi, p, False).value
            log_density -= half_deviance(at, mean, p, False)[0] / phi
            miss = sign * (log_mass - np.log(q[rows]))
            low[rows] = below = np.where(miss < 0, at, low[rows])
            high[rows] = above = np.where(miss < 0, high[rows], at)
            step = -miss * np.exp(log_mass - log_density - np.log(at))
            newton, bracketed = at * np.exp(step), (below > 0) & (above < np.inf)
            # Between two modes the tail is flat, and Newton's step is wild.
            trusted = np.abs(step) <= np.where(bracketed, last[rows] / 2, leap[rows])
            trusted &= (newton >= below) & (newton <= above)
            outward = at * np.exp(-np.sign(miss) * leap[rows])
            fallback = np.where(bracketed, np.sqrt(below) * np.sqrt(above), outward)
            moved = np.clip(np.where(trusted, newton, fallback), SMALLEST, LARGEST)
            moved = np.where(np.abs(miss) < 1e-15, at, moved)
            y[rows], last[rows] = moved, np.abs(np.log(moved / at))
        leap[rows] *= 2
        rows = rows[(last[rows] > 1e-15) & ~(trusted & (np.abs(miss) < 1e-11))]
    return y
