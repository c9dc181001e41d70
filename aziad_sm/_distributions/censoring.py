"""Expectations of what is recorded when an outcome is censored from above.

Each is a quadrature over the values below the cap, and a term for the cap itself. Rows with the
same parameters and cap are computed once.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._numerics.jets import constants
from .._numerics.types import Array
from .baselines import Baseline, Params
from .baselines.continuous import warn_of_underflow
from .mixture import Mixture


def _by_distinct_row(
    function: Callable[[Array, Params], Array], caps: Array, params: Params
) -> Array:
    """``function`` takes flat arrays and finite caps. Where there is none, the result is NaN."""
    arrays = np.broadcast_arrays(caps, *params)
    finite = np.isfinite(arrays[0])
    (cap, *own), back = np.unique([x[finite] for x in arrays], axis=1, return_inverse=True)
    found = function(cap, tuple(own))
    out = np.full((*found.shape[:-1], *finite.shape), np.nan)
    out[..., finite] = found[..., back.ravel()]
    return out


def _censored_share(baseline: Baseline, log_tail: Array, params: Params) -> Array:
    return np.exp(log_tail - baseline.log_nonzero(*constants(params)).value)


def nonzero_information(
    baseline: Baseline, caps: Array | None, params: Params
) -> dict[tuple[int, int], Array]:
    """The baseline's ``nonzero_information``, for an outcome with these caps."""
    if caps is None or not np.isfinite(caps).any():
        return baseline.nonzero_information(*params)

    def covariance(cap: Array, own: Params) -> Array:
        tail = baseline.tail_partials(cap, own, True)
        share = _censored_share(baseline, tail.value, own)
        at_cap = np.where(share > 0, [tail.first[i] for i in sorted(tail.first)], 0)
        mean, products = share * at_cap, share * at_cap * at_cap[:, None]
        for cells, nodes, weights in baseline.rules_below(cap, *own):
            if not baseline.discrete:
                warn_of_underflow(nodes, weights, 1 - share[cells])
            first = baseline.partials(nodes, tuple(x[cells, None] for x in own), True).first
            scores = np.where(weights > 0, [first[i] for i in sorted(tail.first)], 0)
            mean[:, cells] += (scores * weights).sum(axis=2)
            products[..., cells] += np.einsum("icn,jcn->ijc", scores * weights, scores)
        return products - mean * mean[:, None]

    found = _by_distinct_row(covariance, caps, params)
    whole = {} if np.isfinite(caps).all() else baseline.nonzero_information(*params)
    return {
        (i, j): np.where(np.isfinite(caps), found[i, j], whole.get((i, j), 0))
        for i in range(len(found))
        for j in range(i, len(found))
    }


def recorded_moments(mixture: Mixture) -> tuple[Array, Array]:
    """The mean of the recorded outcome, and that of its square."""
    baseline, (mean, variance) = mixture.baseline, mixture.moments()
    if mixture.caps is None or not (capped := np.isfinite(mixture.caps)).any():
        return mean, variance + mean * mean

    def moments(cap: Array, own: Params) -> Array:
        share = _censored_share(baseline, baseline.tail_partials(cap, own, False).value, own)
        found = share * np.array([cap, cap * cap])
        for cells, nodes, weights in baseline.rules_below(cap, *own):
            found[:, cells] += (np.array([nodes, nodes * nodes]) * weights).sum(axis=2)
        return found

    first, second = _by_distinct_row(moments, mixture.caps, mixture.params)
    nonzero = np.exp(mixture.log_nonzero)
    return (
        np.where(capped, nonzero * first, mean),
        np.where(capped, nonzero * second, variance + mean * mean),
    )
