"""The beta-binomial baseline. Canonical parameters: ``alpha``, ``beta`` and ``n``.

It is a binomial of ``n`` trials whose probability is drawn from Beta(alpha, beta). A regression
models the logit of the mean probability, and its shape is the correlation between two trials, ``rho
= 1 / (alpha + beta + 1)``.

Where ``n`` is estimated it may be fractional, as in the AZIAD paper's likelihood, whose mass on
``0, ..., floor(n)`` then falls short of one. ``partials`` and ``log_zero`` are that likelihood. The
other methods describe a proper distribution, which spreads the missing mass over the non-zero
counts.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._numerics.exceedance import beta_exceeds, log_beta_exceeds
from ..._numerics.fourfold import log_table
from ..._numerics.gamma import cross_difference
from ..._numerics.jets import Jet, constants, log_complement
from ..._numerics.types import Array, Mask, Real
from .base import INTERCEPT, Extent, Jets, Limit, Parameter, Params, Start
from .binomial import BINOMIAL
from .counts import CountBaseline, Moments, binomial_draws, empirical_logit
from .negative_binomial import NEGATIVE_BINOMIAL


class KnownTrials(CountBaseline):
    """The beta-binomial whose ``n`` is given as ``trials``. ``BetaBinomial`` extends it."""

    name, label = "BetaBinomial", "beta-binomial"
    natural: tuple[Parameter, ...] = (Parameter("alpha"), Parameter("beta"))
    shapes = (Parameter("rho", upper=1.0, may_be_zero=True),)
    known_trials = True
    ratio_of = "odds"
    also_contains = (BINOMIAL,)

    def from_regression(self, predictor: Jet, *shapes: Jet) -> Jets:
        precision = (1 - shapes[0]) / shapes[0]
        return predictor.expit() * precision, (-predictor).expit() * precision

    def to_regression(self, *params: Jet) -> Jets:
        alpha, beta = params[:2]
        return (alpha / beta).log(), 1 / (alpha + beta + 1)

    def from_search(self, lowest_count: float, level: Jet, *shapes: Jet) -> Jets:
        return shapes[0], (shapes[0] + lowest_count) / level

    def to_search(self, lowest_count: float, *params: Array) -> Params:
        return (params[0] + lowest_count) / params[1], params[0]

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        alpha, beta, n = params
        failures = n - y
        table = log_table(failures + 1, y, beta, alpha, derivatives, top=n + 1)
        whole, part = n + alpha + beta, failures + beta
        value = table.value + np.log(whole / part)
        if not derivatives:
            return Jet(value)
        # The factor whole / part depends on beta and on n alike.
        slope = -(y + alpha) / whole / part
        second_derivative, via_whole = -slope * (1 / whole + 1 / part), -1 / whole**2
        first, second = table.first, table.second
        return Jet(
            value,
            {0: first[2] + 1 / whole, 1: first[1] + slope, 2: first[0] + slope},
            {
                (0, 0): second[2, 2] + via_whole,
                (0, 1): second[1, 2] + via_whole,
                (0, 2): second[0, 2] + via_whole,
                (1, 1): second[1, 1] + second_derivative,
                (1, 2): second[0, 1] + second_derivative,
                (2, 2): second[0, 0] + second_derivative,
            },
        )

    def log_zero(self, *params: Jet) -> Jet:
        alpha, beta, n = params
        return -cross_difference(beta, n, alpha)

    def ratio(self, y: Array, *params: Array) -> Array:
        alpha, beta, n = params
        left = np.maximum(n - y, 1)
        return (n >= y + 1) * left * (y + alpha) / ((y + 1) * (left - 1 + beta))

    def top(self, *params: Array) -> Array:
        return np.floor(params[2])

    def bulk(self, *params: Array) -> tuple[Array, Array]:
        alpha, beta, n = params
        share = (alpha + 1) / (alpha + beta + 2)
        return n * share, np.sqrt(1 / alpha + 1 / beta + 1 / (n * share * (1 - share) + 1e-9))

    def mean(self, *params: Jet) -> Jet:
        alpha, beta, n = params
        return n * alpha / (alpha + beta)

    def var(self, *params: Jet) -> Jet:
        alpha, beta, n = params
        total = alpha + beta
        return self.mean(*params) * (beta / total) * ((total + n) / (total + 1))

    def cdf(self, y: Array, *params: Array) -> Array:
        alpha, beta, n = params
        inside = y < n
        y = np.where(inside, y, 0)
        return np.where(inside, beta_exceeds(y + 1, n - y, alpha, beta), 1.0)

    def sf(self, y: Array, *params: Array) -> Array:
        alpha, beta, n = params
        inside = y < n
        y = np.where(inside, y, 0)
        return np.where(inside, beta_exceeds(alpha, beta, y + 1, n - y), 0.0)

    def log_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        alpha, beta, n = params
        inside = y < self.top(*params)
        y = np.where(inside, y, 0)
        cells = (alpha, beta, y + 1, n - y) if upper else (y + 1, n - y, alpha, beta)
        return np.where(inside, log_beta_exceeds(*cells), -np.inf if upper else 0.0)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        alpha, beta, n = params
        return binomial_draws(rng, n, rng.beta(alpha, beta))

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return empirical_logit(y, trials)

    def shape_starts(self, spread: Array) -> Sequence[Params]:
        return [(np.clip(spread**2 / 10, 0.01, 0.5),)]

    def starts(self, moments: Moments, extent: Extent, simpler: Params) -> Sequence[Start]:
        assert moments.trials is not None
        return [self._moment_start(moments, extent, moments.trials)]

    def _moment_start(self, moments: Moments, extent: Extent, n: Real) -> Params:
        """The odds and ``alpha`` that match the mean and the second factorial moment."""
        share = np.clip(moments.untruncated_mean(extent.lowest_count) / n, 0, 1 - 1e-3 / n)
        given_one = np.minimum(moments.excess / np.maximum(n - 1, 1), 1 - 1e-3 / n)
        alpha = share * (1 - given_one) / np.maximum(given_one - share, 1e-30)
        alpha = np.clip(alpha, extent.small, 3 * extent.large)
        odds = given_one / (1 - given_one) if extent.lowest_count else share / (1 - share)
        return np.maximum(odds, moments.floor / n), alpha

    def shape_limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        alpha, beta, n = params
        at_top = beta * (1 + np.log(n)) * n < 1e-5 * (alpha + extent.lowest_count)
        two_points = (alpha + beta < 1e-5) & ~at_top
        # Unless it is truncated, a U-shaped baseline can take over any share of the zeros.
        either = {} if extent.lowest_count else {"phi": np.nan}
        both = ("alpha", "beta", "rho")
        return [
            Limit(
                at_top,
                "every non-zero count equals n",
                "The data say nothing about the shape of the baseline.",
                both,
                {"alpha": np.nan, "beta": 0.0, "rho": np.nan, **either},
            ),
            Limit(
                two_points,
                "every count is zero or n",
                "A binary model describes these data.",
                ("alpha", "rho"),
                {"alpha": 0.0, "beta": 0.0, "rho": 1.0},
            ),
            Limit(
                extent.huge(alpha) & ~at_top,
                "binomial limit",
                "There is no overdispersion: use {model}Binomial, with trials.",
                ("alpha", "rho"),
                {"alpha": np.inf, "beta": np.inf, "rho": 0.0},
            ),
            Limit(
                extent.tiny(alpha) & ~at_top & ~two_points,
                "alpha = 0 limit",
                "The non-zero counts follow a limit of the family. The fitted probabilities hold.",
                ("alpha", INTERCEPT),
                {"alpha": 0.0, INTERCEPT: -np.inf},
            ),
        ]


class BetaBinomial(KnownTrials):
    """The beta-binomial whose ``n`` is a parameter."""

    natural = (Parameter("n"), Parameter("alpha"), Parameter("beta"))
    known_trials = False
    contains = (NEGATIVE_BINOMIAL,)
    simpler = NEGATIVE_BINOMIAL
    whole = 2
    bounded = True

    def from_natural(self, *natural: Jet) -> Jets:
        return (*natural[1:], natural[0])

    def to_natural(self, *params: Array) -> Params:
        return (params[2], *params[:2])

    def from_search(self, lowest_count: float, level: Jet, *shapes: Jet) -> Jets:
        alpha, n = shapes
        return alpha, n * (alpha + lowest_count) / level, n

    def to_search(self, lowest_count: float, *params: Array) -> Params:
        alpha, beta, n = params
        return n * (alpha + lowest_count) / beta, alpha, n

    def starts(self, moments: Moments, extent: Extent, simpler: Params) -> Sequence[Start]:
        """Three starts: at the negative binomial limit, at ``n = max(y)``, and between the two."""

        def at(n: Array, wanted: Mask | bool) -> Start:
            odds, alpha = self._moment_start(moments, extent, n)
            return np.where(wanted, n * odds, np.nan), alpha, n

        # Counts bunched far from zero can have a third maximum between the two ends of n.
        largest = np.maximum(extent.largest, 1)
        between = largest + 1 + np.maximum(largest - moments.mean, 0)
        return [(*simpler, np.inf), at(between, simpler[1] > 5), at(largest, True)]

    def _missing_mass(self, *params: Array) -> Array | None:
        """The mass that a fractional ``n`` leaves out, or None if every ``n`` is whole."""
        top = self.top(*params)
        return None if np.all(top == params[2]) else super().sf(top, *params)

    def log_pdf(self, y: Array, *params: Array) -> Array:
        value = super().log_pdf(y, *params)
        missing = self._missing_mass(*params)
        if missing is None:
            return value
        return value - (y > 0) * np.log1p(-missing / self.nonzero(*params))

    def log_first(self, *params: Array) -> Array:
        value, missing = super().log_first(*params), self._missing_mass(*params)
        return value if missing is None else value - np.log1p(-missing / self.nonzero(*params))

    def sf(self, y: Array, *params: Array) -> Array:
        tail, missing = super().sf(y, *params), self._missing_mass(*params)
        if missing is None:
            return tail
        return np.maximum(tail - missing, 0) / (1 - missing / self.nonzero(*params))

    def cdf(self, y: Array, *params: Array) -> Array:
        below, missing = super().cdf(y, *params), self._missing_mass(*params)
        if missing is None:
            return below
        zero = np.exp(self.log_zero(*constants(params)).value)
        return np.minimum(zero + (below - zero) / (1 - missing / self.nonzero(*params)), 1)

    def log_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        value, missing = super().log_tail(y, upper, *params), self._missing_mass(*params)
        if missing is None:
            return value
        alpha, beta, n = params
        if upper:
            top = self.top(*params)
            beyond = np.where(top < n, log_beta_exceeds(alpha, beta, top + 1, n - top), -np.inf)
            value = np.where(y < top, value + log_complement(beyond - value), -np.inf)
        return value - np.log1p(-missing / self.nonzero(*params))

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        draws = super().sample(rng, *params)
        fractional = np.flatnonzero(self.top(*params) != params[2])
        if fractional.size:
            draws[fractional] = self.sample_by_inversion(rng, *(x[fractional] for x in params))
        return draws

    def moments(self, *params: Array) -> tuple[Array, Array]:
        if self._missing_mass(*params) is None:
            return super().moments(*params)
        params = np.broadcast_arrays(*params)
        nodes, weights = self.nonzero_rule(*(x.ravel() for x in params))
        mean = (weights * nodes).sum(axis=1, keepdims=True)
        spread = (weights * (nodes - mean) ** 2).sum(axis=1).reshape(params[0].shape)
        mean, chance = mean.reshape(spread.shape), self.nonzero(*params)
        return chance * mean, chance * (spread + (1 - chance) * mean**2)

    def shape_limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        alpha, _, n = params
        unbounded, inf = extent.huge(n), np.inf
        poisson = unbounded & extent.huge(alpha)
        known = super().shape_limits(extent, regression, *params)
        return [
            Limit(
                poisson,
                "Poisson limit",
                "There is no overdispersion: use {model}Poisson.",
                ("n", "alpha"),
                {"n": inf, "alpha": inf, "beta": inf},
            ),
            Limit(
                unbounded & ~poisson,
                "negative binomial limit",
                "The counts show no upper bound: use {model}NegativeBinomial.",
                ("n",),
                {"n": inf, "beta": inf},
            ),
            Limit(
                n <= extent.largest * (1 + 1e-12),
                "n = max(y)",
                "n is at its lowest possible value. If it is known, pass it as trials.",
                ("n",),
                {"n": None},
            ),
            *(limit.unless(poisson) for limit in known),
        ]


KNOWN_TRIALS = KnownTrials()
BETA_BINOMIAL = BetaBinomial()
