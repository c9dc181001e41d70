"""What the continuous baselines share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._checks import warn
from ..._numerics.jets import Jet, constants
from ..._numerics.tweedie_tails import SMALLEST
from ..._numerics.types import Array
from .base import Baseline, Params, Rule

_SCORES = np.arange(-37, 37.01, 0.05)  # normal scores, in which integrands are smooth
# The tanh-sinh rule on (0, 1), which allows a score to be infinite at an end.
_STEPS = np.arange(-3.1, 3.11, 0.1)
_LOGITS = np.pi * np.sinh(_STEPS)
_WEIGHTS = special.softmax(
    np.log(np.cosh(_STEPS) * special.expit(_LOGITS) * special.expit(-_LOGITS))
)
_BLOCK = 500


class ContinuousBaseline(Baseline):
    """A baseline with a density, and so no mass at zero of its own."""

    def log_nonzero(self, *params: Jet) -> Jet:
        return Jet(0.0)

    def estimate(self, y: Array, shares: Array) -> Params:
        """The maximum-likelihood estimates without covariates, as canonical parameters.

        ``y`` and ``shares`` are ``(samples, values)``. The shares are the values' relative
        frequencies, and sum to one in each row. Only a baseline that ``fits_tables`` has them.
        """
        raise NotImplementedError

    @abstractmethod
    def ppf(self, q: Array, *params: Array) -> Array: ...

    @abstractmethod
    def isf(self, q: Array, *params: Array) -> Array: ...

    def at_score(self, z: Array, *params: Array) -> Array:
        """The quantiles at these normal scores."""
        tail = special.ndtr(-np.abs(z))
        return np.where(z < 0, self.ppf(tail, *params), self.isf(tail, *params))

    def nonzero_rule(self, *params: Array) -> tuple[Array, Array]:
        nodes = self.at_score(_SCORES, *(x[:, None] for x in params))
        return nodes, special.softmax(-(_SCORES**2) / 2) * (nodes != 0)

    def rules_below(self, cap: Array, *params: Array) -> Iterator[Rule]:
        for cells in np.array_split(np.arange(len(cap)), len(cap) // _BLOCK + 1):
            top, *own = (x[cells, None] for x in (cap, *params))
            zero, nonzero = np.exp(self.log_zero(*constants(own)).value), self.nonzero(*own)
            above = self.sf(top, *own)
            share = np.where(zero < 0.5, self.cdf(top, *own) - zero, nonzero - above).clip(0)
            tail, head, *own = np.broadcast_arrays(
                above + share * special.expit(-_LOGITS), zero + share * special.expit(_LOGITS), *own
            )
            nodes, upper = np.empty(tail.shape), tail < 0.5
            nodes[upper] = self.isf(tail[upper], *(x[upper] for x in own))
            nodes[~upper] = self.ppf(head[~upper], *(x[~upper] for x in own))
            used = np.isfinite(nodes) & (self.allows_negative | (nodes > 0))
            yield cells, np.where(used, nodes, top / 2), used * _WEIGHTS * share / nonzero

    def entropy(self, *params: Array) -> Array | None:
        """The entropy in closed form, or None to have it found by quadrature."""
        return None

    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        return np.log((y + mean) / 2)


def warn_of_underflow(nodes: Array, weights: Array, mass: Array) -> None:
    """A rule for the information should hold ``mass``, on nodes large enough to have a score."""
    if (mass - (weights * (np.abs(nodes) > SMALLEST)).sum(axis=-1) > 1e-8).any():
        warn(
            "The expected information is inexact, and so is any test or error that rests on it: "
            f"the distribution has non-zero values below {SMALLEST:g}, which cannot be computed. "
            'For standard errors, use fit(information="observed").'
        )


def average(y: Array, shares: Array) -> Array:
    """The mean of each row of ``y``, with weights ``shares`` that sum to one."""
    return np.einsum("bv,bv->b", y, shares)
