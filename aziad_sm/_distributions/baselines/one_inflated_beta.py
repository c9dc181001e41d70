"""The beta with a mass at one (Ospina and Ferrari 2010), for ``ones=``.

Canonical parameters: the beta's ``alpha`` and ``beta``, and the logit of the mass.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._numerics.jets import Jet, variables
from ..._numerics.types import Array, Mask
from .base import Params
from .beta import BETA, Beta


class OneInflatedBeta(Beta):
    label = "one-inflated beta"
    mass_at_one = True

    def in_support(self, y: Array, *params: Array) -> Mask:
        return (y > 0) & (y <= 1)

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        is_one, logit = y == 1, variables(params, derivatives)[2]
        inside = BETA.partials(np.where(is_one, 0.5, y), params[:2], derivatives)
        toward = logit * np.where(is_one, 1.0, -1.0)
        other = special.expit(-toward.value)
        side = toward.through(
            special.log_expit(toward.value), other, -other * special.expit(toward.value)
        )
        return inside.where(~is_one) + side

    def mean(self, *params: Jet) -> Jet:
        return params[2].expit() + (-params[2]).expit() * BETA.mean(*params[:2])

    def var(self, *params: Jet) -> Jet:
        gap = BETA.mean(params[1], params[0])
        return (-params[2]).expit() * (BETA.var(*params[:2]) + params[2].expit() * gap * gap)

    def cdf(self, y: Array, *params: Array) -> Array:
        return np.where(y >= 1, 1, special.expit(-params[2]) * BETA.cdf(y, *params[:2]))

    def sf(self, y: Array, *params: Array) -> Array:
        inside = special.expit(-params[2]) * BETA.sf(y, *params[:2])
        return np.where(y >= 1, 0, special.expit(params[2]) + inside)

    def log_far_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        inside = special.log_expit(-params[2]) + BETA.log_far_tail(y, upper, *params[:2])
        at_one = np.where((y < 1) == upper, special.log_expit(params[2]), -np.inf)
        return np.logaddexp(inside, at_one)

    def ppf(self, q: Array, *params: Array) -> Array:
        return BETA.ppf(np.minimum(q / special.expit(-params[2]), 1), *params[:2])

    def isf(self, q: Array, *params: Array) -> Array:
        inside = (q - special.expit(params[2])) / special.expit(-params[2])
        return BETA.isf(np.clip(inside, 0, 1), *params[:2])

    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        is_one = rng.random(len(params[2])) < special.expit(params[2])
        return np.where(is_one, 1.0, BETA.sample(rng, *params[:2]))

    def entropy(self, *params: Array) -> Array:
        one, rest = special.expit(params[2]), special.expit(-params[2])
        return special.entr(one) + special.entr(rest) + rest * BETA.entropy(*params[:2])

    def nonzero_rule(self, *params: Array) -> tuple[Array, Array]:
        (nodes, weights), logit = BETA.nonzero_rule(*params[:2]), params[2][:, None]
        weights = np.hstack([weights * special.expit(-logit), special.expit(logit)])
        return np.hstack([nodes, np.ones(logit.shape)]), weights

    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        rest = special.expit(-params[2])
        inside = {pair: rest * x for pair, x in BETA.nonzero_information(*params[:2]).items()}
        return {**inside, (2, 2): rest * special.expit(params[2])}


ONE_INFLATED_BETA = OneInflatedBeta()
