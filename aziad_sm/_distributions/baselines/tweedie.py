"""The Tweedie baseline for a power between 1 and 2: a Poisson number of gamma jumps, added up.

Canonical parameters: the mean ``mu``, and the ``scale`` and ``var_power`` of the variance
``scale * mu**var_power``. The density is the series of Dunn and Smyth (2005, Statistics and
Computing 15, 267-280), in ``_numerics/tweedie_density.py``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ..._numerics import tweedie_tails
from ..._numerics.incomplete import gamma_quantile
from ..._numerics.jets import Jet, compose, log_complement, values
from ..._numerics.series_terms import terms_around
from ..._numerics.tweedie_density import half_deviance, log_density_at_mean
from ..._numerics.tweedie_tails import SMALLEST, jumps, log_poisson
from ..._numerics.types import Array, Ints, Mask
from .base import INTERCEPT, Extent, Jets, Limit, Parameter, Params
from .continuous import warn_of_underflow
from .counts import poisson_draws
from .semicontinuous import SemicontinuousBaseline, row_means

_CHUNK = 32_768  # cells at a time, which bounds the memory
_SCORES = np.linspace(0.125, 7.625, 31)  # half of a trapezoid rule in the normal score
_SCORE_WEIGHTS = np.tile(np.exp(-(_SCORES**2) / 2), 2)


class Tweedie(SemicontinuousBaseline):
    name = label = "Tweedie"
    natural: tuple[Parameter, ...] = (
        Parameter("mu"),
        Parameter("scale"),
        Parameter("var_power", lower=1.0, upper=2.0),
    )
    shapes: tuple[Parameter, ...] = natural[1:]
    dispersion_place = 0
    takes_var_weights = True

    def of_average(self, size: Array, *params: Jet) -> Jets:
        return params[0], params[1] / size, params[2]

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        size = np.broadcast_shapes(np.shape(y), *map(np.shape, params))
        positive = np.broadcast_to(y > 0, size)
        at_zero = _log_zero(params, derivatives)
        if not positive.any():
            return at_zero.map(lambda part: part + np.zeros(size))
        y_above, mu, scale, power = _select(positive, y, *params)

        # The series is free of mu, so cells that differ only in mu share it.
        own = np.broadcast_shapes(np.shape(y), *map(np.shape, params[1:]))
        cells = np.broadcast_to(y > 0, own)
        if cells.size == positive.size:
            series = log_density_at_mean(y_above, scale, power, derivatives)
        else:
            y_own, scale_own, power_own = _select(cells, y, *params[1:])
            index = np.broadcast_to(np.cumsum(cells).reshape(own) - 1, size)[positive]
            series = log_density_at_mean(y_own, scale_own, power_own, derivatives)
            series = series.map(lambda part: part[index])

        deviance = half_deviance(y_above, mu, power, derivatives) / scale
        kernel = Jet(-deviance[0])
        if derivatives:
            weight = mu**-power / scale
            score = (y_above - mu) * weight
            second = {
                (0, 0): -weight * (1 - power + power * y_above / mu),
                (0, 1): -score / scale,
                (0, 2): -score * np.log(mu),
                (1, 1): -2 * deviance[0] / scale**2,
                (1, 2): deviance[1] / scale,
                (2, 2): -deviance[2],
            }
            kernel = Jet(kernel.value, {0: score, 1: deviance[0] / scale, 2: -deviance[1]}, second)
        density, where = series + kernel, np.flatnonzero(positive)

        def merged(zero: Array, above: Array) -> Array:
            whole = zero if zero.shape == size else np.array(np.broadcast_to(zero, size))
            whole.put(where, above)
            return whole

        return Jet(
            merged(at_zero.value, density.value),
            {i: merged(np.asarray(d), density.first[i]) for i, d in at_zero.first.items()},
            {key: merged(np.asarray(d), density.second[key]) for key, d in at_zero.second.items()},
        )

    def tail_partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        return tweedie_tails.log_tail(y, True, params[0], params[1], params[2], derivatives)

    def log_zero(self, *params: Jet) -> Jet:
        return compose(_log_zero(values(params), any(jet.first for jet in params)), params)

    def beyond_bound(self, y: Array, predictor: Jet, at_one: Jets) -> tuple[Jet, Jet]:
        """The log-density, and the log of the mean number of jumps, at any log of the mean.

        ``at_one`` are the parameters at a mean of 1. The mean enters through two powers alone.
        """
        _, scale, power = at_one
        rest, excess = 2 - power, power - 1
        log_rate = rest * predictor - (scale * rest).log()
        of_values = ((-excess * predictor).expm1() * y / (scale * excess)).where(y > 0)
        of_rate = (rest * predictor).expm1() / (scale * rest)
        density = (self.log_density(y, at_one) - of_values - of_rate).where(y > 0)
        return density - log_rate.exp().where(y == 0), log_rate

    def mean(self, *params: Jet) -> Jet:
        return params[0]

    def var(self, *params: Jet) -> Jet:
        mu, scale, power = params
        return scale * (power * mu.log()).exp()

    def cdf(self, y: Array, *params: Array) -> Array:
        zero = np.exp(_log_zero(params, False).value)
        return np.minimum(zero + _tail(y, False, np.where(y == np.inf, 1.0, 0.0), params), 1)

    def sf(self, y: Array, *params: Array) -> Array:
        nonzero = -np.expm1(_log_zero(params, False).value)
        return _tail(y, True, np.where(y == np.inf, 0.0, nonzero), params)

    def log_far_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        y, log_zero = np.broadcast_arrays(y, _log_zero(params, False).value)
        if upper:
            out = np.where(y == np.inf, -np.inf, log_complement(log_zero))
        else:
            out = np.where(y == np.inf, 0.0, log_zero)
        inside = (y > 0) & (y < np.inf)
        y, mu, scale, power = _select(inside, y, *params)
        with np.errstate(over="ignore", invalid="ignore"):
            found = tweedie_tails.log_tail(y, upper, mu, scale, power, False).value
        out[inside] = found if upper else np.minimum(np.logaddexp(out[inside], found), 0)
        return out

    def ppf(self, q: Array, *params: Array) -> Array:
        return _quantile(q, False, params)

    def isf(self, q: Array, *params: Array) -> Array:
        return _quantile(q, True, params)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        rate, shape, unit = jumps(*params)
        return _add_jumps(rng, _count_jumps(rng, rate), shape, unit)

    def sample_nonzero(self, rng: np.random.Generator, owner: Ints, *params: Array) -> Array:
        rate, shape, unit = (x[owner] for x in jumps(*params))
        # The time of a Poisson process's first event, given that it has one, and then the others.
        wait = -np.log1p(rng.random(len(rate)) * np.expm1(-rate))
        return _add_jumps(rng, 1 + _count_jumps(rng, np.maximum(rate - wait, 0)), shape, unit)

    def nonzero_rule(self, *params: Array) -> tuple[Array, Array]:
        """Each number of jumps has its own rule, so the many modes at a power near 1 do no harm."""
        rate, shape, unit = jumps(*np.broadcast_arrays(*params))
        terms = terms_around(rate, np.ones(1), np.ones(1))
        counts = terms.first + np.arange(terms.count.max(initial=1))[:, None] * terms.stride
        return _mixture_rule(counts, rate, shape, unit)

    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        """By quadrature at a mean of one, to which a change of unit takes every other mean."""
        mu, scale, power = np.broadcast_arrays(*params)
        unit_scale = scale * mu ** (power - 2)
        standard = self._unit_information(np.log(unit_scale).ravel(), power.ravel())
        # The score by each parameter, from those by log(mu), log(scale) and the power at mu = 1.
        change = np.zeros((*mu.shape, 3, 3))
        change[..., 0, 0], change[..., 1, 1] = 1 / mu, 1 / scale
        change[..., 2, 1], change[..., 2, 2] = np.log(mu), 1
        whole = change @ standard.reshape(change.shape) @ np.swapaxes(change, -1, -2)
        return {(i, j): whole[..., i, j] for i in range(3) for j in range(i, 3)}

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return np.log(np.where(y > 0, y + mean / 8, mean / 8))

    def starts_near(
        self, y: Array, predictor: Array, weights: Array, truncated: bool
    ) -> Sequence[Params]:
        """The shapes match Pearson's statistic and the mean number of jumps.

        The share of zeros gives that number. Without zeros, few jumps and several are both tried.
        """
        fitted = np.exp(predictor - predictor.max(axis=1, keepdims=True))
        level = row_means(y, weights) / row_means(fitted, weights)
        fitted *= level[:, None]
        squares = row_means(fitted**2, weights)
        relative = np.maximum(row_means((y - fitted) ** 2, weights) / squares, 1e-12)
        zeros, starts = row_means(1 - np.sign(y), weights), []
        seen = np.where(zeros > 0, -np.log(np.maximum(zeros, 1e-300)), 2.5 / relative)
        for rate in (0.4 / relative, 1.1 / relative) if truncated else (seen,):
            nonzero = -np.expm1(-rate) if truncated else np.ones(len(y))
            whole = (relative + 1) / nonzero - 1  # the relative variance with the zeros
            power = np.clip(2 - 1 / (rate * whole), 1.2, 1.8)
            power = power if self.var_power is None else np.full(len(y), self.var_power)
            scale = whole * squares / row_means(fitted ** power[:, None], weights)
            shift = np.log(level * nonzero) - predictor.max(axis=1)
            shapes = (scale * nonzero ** (2 - power), power)[: len(self.shapes)]
            starts.append((np.ones(len(y)), shift, *shapes))
        return starts

    def shape_starts(self, spread: Array) -> Sequence[Params]:
        """For means that lie far from the values, which only a power near 2 can bear."""
        return [(spread, 2 - 1 / (2 + spread))[: len(self.shapes)]]

    def limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        power, estimated = params[2], self.var_power is None
        single = (jumps(*params)[0] < 1e-3) & bool(extent.lowest_count)
        use_gamma = "The non-zero values follow a gamma distribution: use {model}Gamma."
        return [
            Limit(
                estimated & (power > 2 - 1e-5),
                "gamma limit",
                use_gamma,
                ("var_power",),
                {"var_power": 2.0},
            ),
            Limit(
                single,
                "limit of a single jump",
                f"{use_gamma} The predictions hold. Here the slopes, and any offset, act on its "
                "log mean multiplied by var_power - 1.",
                ("scale",),
                {"mu": 0.0, "scale": np.inf, INTERCEPT: -np.inf},
            ),
            Limit(
                estimated & (power < 1.002),
                "Poisson limit",
                "The density has a spike at each multiple of the scale, so its log-likelihood "
                "cannot be compared with others. Use a count model, or fix var_power.",
                ("var_power",),
                {"var_power": 1.0},
            ),
        ]

    def has_no_maximum(self, shapes: Array) -> Mask:
        """Toward the power 1, the density of multiples of the scale has no bound."""
        return np.zeros(len(shapes), bool) if self.var_power else shapes[:, -1] < 1 + 1e-6

    def _unit_information(self, log_scale: Array, power: Array) -> Array:
        """The information at a mean of one, as ``(rows, 3, 3)``, with the scale in logs.

        A regression has many scales for one power. They are interpolated between Chebyshev's points
        in each unit interval of ``log_scale``.
        """
        out = np.empty((len(power), 3, 3))
        points = chebyshev.chebpts1(12)
        for rows in _groups(np.floor(log_scale), power):
            distinct, index = np.unique(log_scale[rows], return_inverse=True)
            if len(distinct) <= len(points):
                out[rows] = self._score_covariance(np.exp(distinct), power[rows[:1]])[index]
                continue
            middle = np.floor(distinct[0]) + 0.5
            found = self._score_covariance(np.exp(middle + points / 2), power[rows[:1]])
            series = chebyshev.chebfit(points, found.reshape(-1, 9), len(points) - 1)
            at = 2 * (log_scale[rows] - middle)
            out[rows] = (chebyshev.chebvander(at, len(points) - 1) @ series).reshape(-1, 3, 3)
        return out

    def _score_covariance(self, scale: Array, power: Array) -> Array:
        nodes, weights = self.nonzero_rule(np.ones(1), scale, power)
        warn_of_underflow(nodes, weights, np.ones(1))
        first = self.partials(nodes, (np.ones(1), scale[:, None], power), True).first
        scores = np.array([first[0], first[1] * scale[:, None], first[2]])
        scores -= (weights * scores).sum(axis=-1, keepdims=True)
        return np.einsum("irn,jrn->rij", scores * weights, scores)


class FixedPowerTweedie(Tweedie):
    """With ``var_power=``. The power is still a canonical parameter."""

    natural = Tweedie.natural[:2]
    shapes = natural[1:]
    var_power: float

    def __init__(self, var_power: float) -> None:
        self.var_power, self.label = var_power, f"Tweedie, power {var_power:.6g}"

    def from_natural(self, *natural: Jet) -> Jets:
        return (*natural, Jet(np.full(natural[1].value.shape, self.var_power)))

    def to_natural(self, *params: Array) -> Params:
        return params[:2]

    def from_regression(self, predictor: Jet, *shapes: Jet) -> Jets:
        return self.from_natural(predictor.exp(), *shapes)

    def to_regression(self, *params: Jet) -> Jets:
        return params[0].log(), params[1]


def _groups(*keys: Array) -> Iterator[Ints]:
    """The rows that agree in every key, group by group."""
    order = np.lexsort(keys)
    changes = np.flatnonzero(np.diff(np.array(keys)[:, order]).any(axis=0)) + 1
    return (rows for rows in np.split(order, changes) if len(rows))


def _select(cells: Mask, *arrays: Array) -> list[Array]:
    return [np.broadcast_to(x, cells.shape)[cells].astype(float, copy=False) for x in arrays]


def _log_zero(params: Params, derivatives: bool) -> Jet:
    """Minus the expected number of jumps. Each part of the jet is an array of its own."""
    mu, scale, power = params
    rest = 2.0 - power
    value = mu**rest / (scale * -rest)
    if not derivatives:
        return Jet(value)
    log_mu = np.log(mu)
    slope = 1 / rest - log_mu
    by_mu, by_scale, by_power = value * rest / mu, value / -scale, value * slope
    second = {
        (0, 0): by_mu * (1 - power) / mu,
        (0, 1): by_mu / -scale,
        (0, 2): -by_mu * log_mu,
        (1, 1): by_scale * (-2 / scale),
        (1, 2): by_scale * slope,
        (2, 2): by_power * slope + value / rest**2,
    }
    return Jet(value, {0: by_mu, 1: by_scale, 2: by_power}, second)


def _tail(y: Array, upper: bool, at_ends: Array, params: Params) -> Array:
    """A tail of the positive part. It is ``at_ends`` where ``y`` is zero or infinite."""
    size = np.broadcast_shapes(np.shape(y), *map(np.shape, params))
    inside = np.broadcast_to((y > 0) & (y < np.inf), size)
    cells = _select(inside, y, *params)
    found = np.empty(len(cells[0]))
    for start in range(0, len(found), _CHUNK):
        y, mu, scale, power = (x[start : start + _CHUNK] for x in cells)
        found[start : start + _CHUNK] = tweedie_tails.tail(y, upper, mu, scale, power)
    out = np.array(np.broadcast_to(at_ends, size))
    out[inside] = found
    return out


def _quantile(q: Array, upper: bool, params: Params) -> Array:
    q, log_zero = np.broadcast_arrays(q, _log_zero(params, False).value)
    zero, nonzero = np.exp(log_zero), -np.expm1(log_zero)
    # The positive part's mass on each side of the quantile, from whichever terms are exact.
    above, rest = (q, 1 - q) if upper else (1 - q, q)
    below = np.where(above < 0.5, nonzero - above, rest - zero)
    on_atom = (below <= 0) | ((q >= nonzero) if upper else (q <= zero))
    out = np.where(above == 0, np.inf, np.where(on_atom, 0.0, np.nan))
    inside = ~on_atom & (above > 0)
    for side, mass, cells in ((True, above, above <= below), (False, below, above > below)):
        mass, mu, scale, power = _select(inside & cells, mass, *params)
        out[inside & cells] = tweedie_tails.quantile(mass, side, mu, scale, power)
    return out


def _count_jumps(rng: np.random.Generator, rate: Array) -> Array:
    # Near power 2 the number of jumps passes the largest count that `poisson_draws` returns.
    huge = rate > 1e11
    counts = poisson_draws(rng, np.where(huge, 0, rate))
    counts[huge] = rng.normal(rate[huge], np.sqrt(rate[huge]))
    return counts


def _add_jumps(rng: np.random.Generator, counts: Array, shape: Array, unit: Array) -> Array:
    # A draw that underflows must not pass for a true zero.
    return np.where(counts > 0, np.maximum(rng.standard_gamma(counts * shape) * unit, SMALLEST), 0)


def _mixture_rule(counts: Array, rate: Array, shape: Array, unit: Array) -> tuple[Array, Array]:
    """A rule in the gamma's quantiles for each number of jumps in ``counts``, (terms, rows)."""
    shapes, q = (counts * shape).T[:, :, None], special.ndtr(-_SCORES)
    nodes = np.concatenate([gamma_quantile(shapes, q, side) for side in (False, True)], axis=2)
    log_mass = log_poisson(counts, rate).T
    weights = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))[:, :, None] * _SCORE_WEIGHTS
    size = (len(rate), len(counts) * len(_SCORE_WEIGHTS))
    nodes, weights = nodes.reshape(size) * unit[:, None], weights.reshape(size)
    return np.maximum(nodes, SMALLEST), weights / weights.sum(axis=1, keepdims=True)


TWEEDIE = Tweedie()
