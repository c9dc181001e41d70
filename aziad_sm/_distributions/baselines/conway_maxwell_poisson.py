"""The Conway-Maxwell-Poisson baseline, by its mean. Canonical parameters: ``mu`` and ``nu``.

P(y) is proportional to ``lambda^y / y!^nu``, with the ``lambda`` that gives the mean ``mu`` (Huang
2017, Statistical Modelling 17, 359-380). ``_numerics/conway_series.py`` finds it. The variance is
about ``mu / nu``, and ``nu = 1`` is the Poisson. As ``nu`` vanishes the distribution tends to the
geometric, and as it grows all mass moves to the one or two counts next to the mean. The
zero-truncated form has the same two limits, and no other.

The first limit needs ``nu`` well below ``1 / mu``, and the second well above ``mu``. So the search
moves the shape ``s`` with ``s (1 + s) = nu (1 + mu)``. It spans that range as it goes from 1 to
``mu``, as the negative binomial's ``r`` spans its own.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._numerics.conway_series import Solution, log_factorial_bend, solve
from ..._numerics.jets import Jet, compose, constants, values
from ..._numerics.summation import summation_rule
from ..._numerics.types import Array, Ints, Mask
from .base import Baseline, Extent, Jets, Limit, Parameter, Params, Start
from .counts import LARGEST_DRAW, Moments
from .geometric import GEOMETRIC
from .poisson import POISSON
from .summed import SummedBaseline

_DRAWS = 30_000  # made at once, which bounds the memory
_NEARLY_ZERO = 1e-25
_KINK = 1e-6  # a narrower one stalls the search, and a wider one leaves it short of the maximum
_NARROW = 9.0  # below this variance, the masses are too rough for a quadrature
_KINKS = " With covariates the likelihood has kinks here, so the search can miss a higher maximum."


class ConwayMaxwellPoisson(SummedBaseline):
    name, label = "ConwayMaxwellPoisson", "Conway-Maxwell-Poisson"
    natural = (Parameter("mu"), Parameter("nu", may_be_zero=True))
    shapes = natural[1:]
    contains = (POISSON, GEOMETRIC)

    def from_regression(self, predictor: Jet, *shapes: Jet) -> Jets:
        mu, nu = predictor.exp(), shapes[0]
        # An absurd offset can put a mean so far beyond any count that no nu in the search's range
        # gives the geometric. So there a nu that stands for that limit is the limit itself.
        if np.any(at_limit := nu.value <= _NEARLY_ZERO):
            nu = nu.where(~(at_limit & (mu.value > 2.0**53)))
        return mu, nu

    def from_search(self, lowest_count: float, level: Jet, *shapes: Jet) -> Jets:
        return level, shapes[0] * (1 + shapes[0]) / (1 + level)

    def to_search(self, lowest_count: float, *params: Array) -> Params:
        mu, nu = params
        product = nu * (1 + mu)
        return mu, product / (0.5 + np.sqrt(0.25 + product))

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        mu, nu = params
        at = solve(mu, nu)
        offset = y - at.anchor
        bend = log_factorial_bend(at.anchor, offset, y)
        value = at.log_anchor + at.log_odds * offset - nu * bend
        if not derivatives:
            return Jet(value)
        gap = y - mu
        by_mean = gap / at.variance
        second = {
            (0, 0): at.anchor_curvature - offset / at.variance * (at.ddd / at.variance),
            (0, 1): by_mean * at.ddr,
            (1, 1): -at.rr - gap * at.drr,
        }
        found = Jet(value, {0: by_mean, 1: at.mean_bend + at.slope * gap - bend}, second)
        return _across_kink(found, gap, (at.variance < _KINK) & (mu > 0.5))

    def log_zero(self, *params: Jet) -> Jet:
        return self.log_density(np.zeros(()), params)

    def ratio(self, y: Array, *params: Array) -> Array:
        at = solve(*params)
        return np.exp(at.log_odds - params[1] * np.log((y + 1) / (at.anchor + 1)))

    def mean(self, *params: Jet) -> Jet:
        return params[0] + 0 * params[1]

    def var(self, *params: Jet) -> Jet:
        at = solve(*values(params))
        if not any(jet.first for jet in params):
            return Jet(at.variance.copy())
        second = {
            (0, 0): at.variance_curvature,
            (0, 1): at.ddd * at.ddr - at.dddr,
            (1, 1): at.variance * (at.ddrr - at.rr - at.ddd * at.drr),
        }
        return compose(Jet(at.variance, {0: at.ddd, 1: -at.variance * at.ddr}, second), params)

    def nonzero_rule(self, *params: Array) -> tuple[Array, Array]:
        mu, nu = params
        nodes, weights = summation_rule(*self.bulk(mu, nu), np.array(LARGEST_DRAW))
        narrow = solve(mu, nu).variance < _NARROW
        steps = np.arange(nodes.shape[1])
        nodes[narrow] = np.maximum(np.floor(mu[narrow, None]) - len(steps) // 2, 1) + steps
        weights[narrow] = 1
        log_mass = self.log_pdf(nodes, mu[:, None], nu[:, None])
        weights = weights * np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
        return nodes, weights / weights.sum(axis=1, keepdims=True)

    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        mu, nu = np.broadcast_arrays(*params)
        at, zero = solve(mu, nu), self.partials(np.zeros(()), (mu, nu), True)
        nonzero = -np.expm1(zero.value)
        odds = np.exp(zero.value) / nonzero
        whole = {(0, 0): 1 / at.variance, (0, 1): np.zeros(()), (1, 1): at.rr}
        out = {
            (i, j): np.array((x - odds * zero.first[i] * zero.first[j]) / nonzero)
            for (i, j), x in whole.items()
        }
        # Where nearly all non-zero counts are 1, that difference cancels.
        if (lost := out[0, 0] * nonzero * at.variance < 1e-4).any():
            for key, summed in super().nonzero_information(mu[lost], nu[lost]).items():
                out[key][lost] = summed
        return out

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        out = np.empty(len(params[0]))
        for start in range(0, len(out), _DRAWS):
            mu, nu = (x[start : start + _DRAWS] for x in params)
            out[start : start + _DRAWS] = _by_rejection(rng, solve(mu, nu), nu)
        return np.minimum(out, LARGEST_DRAW)

    def starts(self, moments: Moments, extent: Extent, simpler: Params) -> Sequence[Start]:
        # The log-likelihood is concave in log(lambda) and nu, so it has one maximum. That lies on
        # the limit if the variance is the least that the mean allows.
        variance = np.maximum(moments.mean * (1 + moments.excess - moments.mean), 0)
        share, varied = moments.mean % 1, extent.largest > extent.lowest_count
        least = varied & (variance < share * (1 - share) + 1e-12 * moments.mean**2)
        least &= extent.largest < moments.mean + 1
        mean = np.maximum(moments.untruncated_mean(extent.lowest_count), 0.05 * moments.mean)
        mean = np.maximum(mean * varied, moments.floor)
        nu = np.where(varied, (1 + moments.mean) / (0.1 + variance), 1)
        return [
            (np.where(least, moments.mean, np.nan), np.inf),
            self.to_search(extent.lowest_count, mean, nu),
        ]

    def shape_starts(self, spread: Array) -> Sequence[Params]:
        return [(np.clip(0.1 / spread**2, 0.1, 3),)]

    def embed(self, simpler: Baseline, *shapes: Array) -> Start:
        return (1e-30 if simpler == GEOMETRIC else 1.0,)

    def shape_limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        mu, nu = params
        likeliest = np.maximum(np.floor(mu), extent.lowest_count) + np.arange(2.0)[:, None]
        held = np.exp(
            self.log_pdf(likeliest, mu, nu)
            - extent.lowest_count * self.log_nonzero(*constants(params)).value
        ).sum(axis=0)
        # A regression is judged at its average row, but the limit must hold at its largest too.
        steep = nu * np.log1p(1 / np.maximum(extent.largest, 1)) > (8 if regression else 1)
        return [
            Limit(
                (nu * np.minimum(1 + mu, 2.0**53) < 1e-5) & (nu * extent.largest < 1e-2),
                "geometric limit",
                "The counts are as spread out as this baseline allows, or more: use "
                "{model}Geometric, or {model}NegativeBinomial, which allows more.",
                ("nu",),
                {"nu": 0.0},
            ),
            Limit(
                steep & (held > 1 - (1e-5 if regression else 1e-7)),
                "at most two neighbouring counts",
                "All mass lies on the counts next to the mean, and any larger nu fits as well. "
                "The fitted probabilities hold; if only two counts occur, use a binary model."
                + (_KINKS if regression else ""),
                ("nu",),
                {"nu": np.inf},
            ),
        ]


def _across_kink(log_mass: Jet, gap: Array, certain: Mask) -> Jet:
    """Round off the derivatives where one count is nearly ``certain``. The value stays exact.

    As ``nu`` grows, the log mass of a count tends to ``-|y - mu|`` around it. Maxima often lie on
    that kink, which becomes too narrow for Newton's method to find. So within ``_KINK`` of it the
    derivatives by the mean are those of Huber's parabola.
    """
    if certain.any():
        inside, first, second = certain & (np.abs(gap) < _KINK), log_mass.first, log_mass.second
        first[0] = np.where(inside, gap / _KINK, first[0])
        second[0, 0] = np.where(inside, -1 / _KINK, second[0, 0])
        second[0, 1] = np.where(inside, 0.0, second[0, 1])
    return log_mass


def _by_rejection(rng: np.random.Generator, at: Solution, nu: Array) -> Array:
    """Exact draws for flat parameters, of which about three in four are accepted.

    The masses are log-concave. So they lie below an envelope that is flat for a standard deviation
    on each side of the mode, and geometric beyond. Counts are held as offsets from the anchor.
    """
    anchor, after = at.anchor, at.anchor + 1

    def log_mass(offset: Array, rows: Ints | slice = slice(None)) -> Array:
        bend = log_factorial_bend(anchor[rows], offset, np.maximum(anchor[rows] + offset, 0))
        return at.log_odds[rows] * offset - nu[rows] * bend

    with np.errstate(all="ignore"):
        mode = np.maximum(np.floor(after * np.expm1(at.log_odds / nu)) + 1, -anchor)
        width = np.maximum(np.rint(np.sqrt(at.variance)), 1)
        left, right = np.maximum(mode - width, -after), mode + width
        peak = log_mass(mode)
        log_left = np.where(left >= -anchor, log_mass(left) - peak, -np.inf)
        log_right = log_mass(right) - peak
        left_rate = at.log_odds - nu * np.log1p((left - 1) / after)
        left_rate = np.where(left > -anchor, left_rate, np.inf)
        right_rate = nu * np.log1p(right / after) - at.log_odds
        flat = right - left - 1
        with_right = flat - np.exp(log_right) / np.expm1(-right_rate)
        total = with_right - np.exp(log_left) / np.expm1(-left_rate)

    out, rows = np.full(len(nu), np.nan), np.flatnonzero(np.isfinite(total))
    while rows.size:
        place = rng.random(rows.size) * total[rows]
        far, slack = rng.standard_exponential((2, rows.size))
        inside, above = place < flat[rows], place < with_right[rows]
        rate = np.where(above, right_rate[rows], left_rate[rows])
        steps = np.floor(far / rate)
        in_tail = np.where(above, right[rows] + steps, left[rows] - steps)
        offset = np.where(inside, left[rows] + 1 + np.floor(place), in_tail)
        log_tail = np.where(above, log_right[rows], log_left[rows])
        envelope = np.where(inside, 0, log_tail - steps * np.where(steps > 0, rate, 0))
        out[rows] = anchor[rows] + offset
        rejected = envelope + peak[rows] - log_mass(offset, rows) > slack
        rows = rows[rejected | (out[rows] < 0)]
    return out


CONWAY_MAXWELL_POISSON = ConwayMaxwellPoisson()
