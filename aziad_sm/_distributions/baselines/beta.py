"""The beta baseline, for shares. Canonical parameters: ``alpha`` and ``beta``.

A regression models the logit of the mean, and its shape is the precision ``alpha + beta``.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from ..._numerics.gamma import stirling_each, unit_deviance
from ..._numerics.incomplete import beta_tail, log_beta_tail
from ..._numerics.jets import Jet, dense, log_sum_of, variables
from ..._numerics.newton import maximize
from ..._numerics.types import Array, Ints
from .base import Jets, Parameter, Params
from .continuous import ContinuousBaseline, average

_WEIGHT = 1e4  # scales the mean log-likelihood, since the solver's tolerance is absolute
# A double-exponential rule for a tail, in units of the length over which it first falls.
_STEPS = np.arange(-3.4, 7, 0.1)
_DISTANCES = np.exp(_STEPS - np.exp(-_STEPS))
_LOG_WEIGHTS = np.log(0.1 * _DISTANCES * (1 + np.exp(-_STEPS)))


class Beta(ContinuousBaseline):
    name, label = "Beta", "beta"
    natural = (Parameter("alpha"), Parameter("beta"))
    shapes = (Parameter("precision"),)
    ratio_of = "odds"
    allows_zero = False
    upper = 1.0

    def from_regression(self, predictor: Jet, *shapes: Jet) -> Jets:
        return predictor.expit() * shapes[0], (-predictor).expit() * shapes[0]

    def to_regression(self, *params: Jet) -> Jets:
        return (params[0] / params[1]).log(), params[0] + params[1]

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        a, b = np.broadcast_arrays(*params)
        total, rest = a + b, 1 - y
        of_a, of_b, of_total = stirling_each([a, b, total], derivatives)
        value = of_total[0] - of_a[0] - of_b[0] - np.log(y * rest)
        value = value - a * unit_deviance(y, a / total) - b * unit_deviance(rest, b / total)
        if not derivatives:
            return Jet(value)
        first = {
            0: np.log(y * total / a) + of_total[1] - of_a[1],
            1: np.log(rest * total / b) + of_total[1] - of_b[1],
        }
        second = {
            key: np.broadcast_to(x, value.shape)
            for key, x in _hessian(a, b, of_a[2], of_b[2], of_total[2]).items()
        }
        return Jet(value, first, second)

    def tail_partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        """The tail away from the mode is integrated in ``logit(y)``, where it is log-concave."""
        a, b = variables((x[:, None] for x in params), derivatives)
        total, y = a + b, y[:, None]
        slope = a.value - total.value * y
        length = np.copysign(1 / (np.abs(slope) + np.sqrt(total.value * y * (1 - y))), -slope)
        t = special.logit(y) + length * _DISTANCES
        rises = a * (special.log_expit(t) - np.log(y)) + b * (special.log_expit(-t) - np.log1p(-y))
        at_cap = self.log_density(y, (a, b)) + np.log(y * (1 - y) * np.abs(length))
        away = log_sum_of(at_cap + rises + _LOG_WEIGHTS)
        upper = length[:, 0] > 0
        return away.where(upper) + away.log_complement().where(~upper)

    def mean(self, *params: Jet) -> Jet:
        return params[0] / (params[0] + params[1])

    def var(self, *params: Jet) -> Jet:
        return self.mean(*params) * self.mean(*params[::-1]) / (params[0] + params[1] + 1)

    def _tail(self, y: Array, upper: bool, a: Array, b: Array) -> Array:
        y = np.minimum(y, 1)
        return beta_tail(a, b, y, 1 - y, upper)

    def cdf(self, y: Array, *params: Array) -> Array:
        return self._tail(y, False, *params)

    def sf(self, y: Array, *params: Array) -> Array:
        return self._tail(y, True, *params)

    def log_far_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        return log_beta_tail(params[0], params[1], y, np.maximum(1 - y, 0), upper)

    def ppf(self, q: Array, *params: Array) -> Array:
        return _or_power_law(special.betaincinv(*params, q), q, *params)

    def isf(self, q: Array, *params: Array) -> Array:
        found = special.betainccinv(*params, q)
        return np.where(np.isnan(found), 1 - _or_power_law(found, q, *params[::-1]), found)

    def entropy(self, *params: Array) -> Array:
        # Much of the mass may lie nearer to 1 than any float does.
        return stats.beta.entropy(*params)

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        # A draw that rounds to an end must stay within the support.
        return np.clip(rng.beta(params[0], params[1]), 1e-300, 1 - 2.0**-53)

    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        a, b = np.broadcast_arrays(*params)
        remainders = (x[2] for x in stirling_each([a, b, a + b], True))
        return {key: -x for key, x in _hessian(a, b, *remainders).items()}

    def estimate(self, y: Array, shares: Array) -> Params:
        """Newton's method from the moment estimates, in the logit mean and the log precision."""
        y = np.where(shares > 0, y, 0.5)
        mean = average(y, shares)
        precision = mean * (1 - mean) / average((y - mean[:, None]) ** 2, shares) - 1

        def objective(x: Array, rows: Ints) -> tuple[Array, Array, Array]:
            predictor, log_precision = variables(x.T[:, :, None])
            terms = self.log_density(y[rows], self.from_regression(predictor, log_precision.exp()))
            total = terms.map(lambda part: _WEIGHT * average(part, shares[rows]))
            return total.value, *dense(total, 2)

        start = np.column_stack([special.logit(mean), np.log(np.maximum(precision, 1e-3))])
        x = maximize(objective, start, -300, 300).x
        return special.expit(x[:, 0]) * np.exp(x[:, 1]), special.expit(-x[:, 0]) * np.exp(x[:, 1])

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return special.logit(y)

    def shape_starts(self, spread: Array) -> Sequence[Params]:
        return [(5 / spread**2 + 2 / spread,)]


def _or_power_law(found: Array, q: Array, a: Array, b: Array) -> Array:
    """``found``, with SciPy's NaNs at the least quantiles filled in.

    So near zero the cdf is ``y^a / (a B(a, b))``, which is inverted directly.
    """
    return np.where(np.isnan(found), np.exp((np.log(q * a) + special.betaln(a, b)) / a), found)


def _hessian(a: Array, b: Array, *remainders: Array) -> dict[tuple[int, int], Array]:
    """The log-density's Hessian by ``a`` and ``b``, as an upper triangle.

    ``remainders`` are the second derivatives of Stirling's remainder at ``a``, ``b`` and ``a + b``.
    """
    (of_a, of_b, of_total), total = remainders, a + b
    return {
        (0, 0): of_total - of_a - b / a / total,
        (0, 1): of_total + 1 / total,
        (1, 1): of_total - of_b - a / b / total,
    }


BETA = Beta()
