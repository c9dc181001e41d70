"""Residuals whose mean is exactly zero under the model, whatever its family and moments.

Each is a function of the uniform variate behind a value, averaged over the value's jump in the
cdf: what the randomised quantile residual would give, without the noise of its draw.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from ..._distributions.baselines import CountBaseline
from ..._distributions.mixture import Mixture
from ..._numerics.types import Array

CUTS = np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95])
ZERO, MEAN, SPREAD, TAIL, FIRST_CUT = range(5)  # the order of the residuals
_TAIL = 0.3  # the share of values that count as the upper tail
_FLOOR = 1e-15
Curve = Callable[[Array], Array]


def latent_residuals(
    y: Array, mixture: Mixture, truncated: bool, known: Array | None = None
) -> Array:
    """All residuals of ``y``, as (kinds of residual, *y.shape). The kinds are:

    - ``ZERO``: the indicator of a zero, less its probability.
    - ``MEAN`` and ``SPREAD``: z and z^2 - 1, for the normal score z under the baseline.
    - ``TAIL``: the squared excess over the upper tail's threshold, on the exponential scale.
    - From ``FIRST_CUT`` on: the indicator of lying below each quantile in ``CUTS``.

    The last two kinds concern the non-zero values, and are centred. ``known`` may hold P(Y > y | Y
    > 0) and P(Y = y | Y > 0), with NaN where they must be computed.
    """
    baseline = mixture.baseline
    used = y != 0
    out = np.zeros((FIRST_CUT + len(CUTS), *y.shape))
    out[ZERO] = ~used - np.exp(mixture.log_zero)
    params = [np.broadcast_to(x, y.shape)[used] for x in mixture.params]
    if isinstance(baseline, CountBaseline):
        above, jump = np.full((2, len(params[0])), np.nan) if known is None else known[:, used]
        rest = np.isnan(above)
        at = y[used][rest]
        own = [x[rest] for x in params]
        above[rest] = baseline.sf(at, *own) / (nonzero := baseline.nonzero(*own))
        jump[rest] = np.exp(baseline.log_pdf(at, *own)) / nonzero
    else:
        above = baseline.sf(y[used], *params) / baseline.nonzero(*params)
        jump = np.zeros(len(params[0]))
    # At a cap, or at a share of 1, the jump takes all that is left.
    last = baseline.mass_at_one & (y == 1) if mixture.caps is None else y >= mixture.caps
    if (last := np.broadcast_to(last, y.shape)[used]).any():
        own = [x[last] for x in params]
        above[last] = 0
        jump[last] = baseline.sf(mixture.before(y[used][last]), *own) / baseline.nonzero(*own)
    above, top = _ends(above, jump)
    out[TAIL, used] = _averaged(_squared_excess, _tail_integral, above, top) - 2 * _TAIL
    inside = (top - (1 - CUTS[:, None])) / np.maximum(top - above, 1e-300)
    out[FIRST_CUT:, used] = np.clip(inside, 0, 1) - CUTS[:, None]

    # Unless the baseline is truncated, a zero enters with the posterior probability that the
    # baseline produced it.
    weight = used.astype(float)
    ends = np.full((2, *y.shape), 0.5)
    ends[:, used] = above, top
    if baseline.mass_at_zero and not truncated:
        nonzero = baseline.nonzero(*mixture.params)
        ends[:] = _ends(
            np.where(used, ends[0], 1) * nonzero,
            np.where(used, (ends[1] - ends[0]) * nonzero, 1 - nonzero),
        )
        weight = np.where(
            used, 1, np.nan_to_num(np.exp(mixture.log_weight - mixture.log_zero) * (1 - nonzero))
        )
    out[[MEAN, SPREAD]] = weight * _averaged(_hermite, _hermite_integral, *ends)
    return out


def _ends(above: Array, jump: Array) -> tuple[Array, Array]:
    """The chances of a greater value, and of one at least as great, kept off 0 and 1."""
    above = np.clip(above, _FLOOR, 1 - _FLOOR)
    return above, np.minimum(above + jump, 1 - _FLOOR)


def _averaged(function: Curve, integral: Curve, above: Array, top: Array) -> Array:
    """The mean of ``function`` over tail probabilities from ``above`` to ``top``.

    ``integral`` is its antiderivative. A jump too small to take differences over counts as a point.
    """
    point = top - above < 1e-5 * above
    if point.all():
        return function(above)
    mean = (integral(top) - integral(above)) / np.where(point, 1, top - above)
    mean[..., point] = function(above[point])
    return mean


def _hermite(above: Array) -> Array:
    """The first two Hermite polynomials of the normal score with this upper tail probability."""
    z = -special.ndtri(above)
    return np.array([z, z * z - 1])


def _hermite_integral(above: Array) -> Array:
    z = -special.ndtri(above)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return np.array([density, z * density])


def _squared_excess(above: Array) -> Array:
    return np.maximum(np.log(_TAIL / above), 0) ** 2


def _tail_integral(above: Array) -> Array:
    share = np.minimum(above, _TAIL)
    excess = np.log(_TAIL / share)
    return share * (excess * (excess + 2) + 2)
