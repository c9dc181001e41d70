"""An interval for each feature's effect: the values that its score test does not reject.

The statistic is the permutation test's, studentised in the same way, with the effect held at a
trial value and the other coefficients fitted anew. Its reference is the normal distribution. Where
that and the permutation disagree about 0, the permutation decides.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from ..._numerics.types import Array, Ints
from .working_model import WorkingModel

# From scores as (features, samples), and those features' places, to the independent terms of z.
Contributions = Callable[[Array, Ints], Array]

_OPEN = 12.0  # an end beyond so many powers of e, over the column's spread, is infinite
_CLOSE = 0.03  # to the critical value; the last secant step then comes far closer
_MOST_TRIALS = 40


def score_limits(
    model: WorkingModel, effects: Array, along: Array, contributions: Contributions, critical: float
) -> Array:
    """The lower and the upper ends, as (2, features).

    ``model`` is at the estimates, and lacks the tested column, whose coefficients are the
    ``effects``. ``along`` is that column less its fit by the model's. ``critical`` bounds z.
    """
    unit = 1 / (2 * np.std(along))
    scores, weights, _ = model.scores()
    errors = np.linalg.norm(contributions(scores, np.arange(len(scores))), axis=1) / (
        weights @ along**2 + 1e-100
    )
    first = np.clip(critical * errors, 1e-6 * unit, 1.5 * unit)
    ends = []
    for side in (-1, 1):
        beyond = _distance(
            model,
            side * effects / unit,
            side * unit * along,
            contributions,
            -side * critical,
            first / unit,
        )
        ends.append(effects + side * unit * beyond)
    return np.array(ends)


def _distance(
    start: WorkingModel,
    effects: Array,
    along: Array,
    contributions: Contributions,
    critical: float,
    first: Array,
) -> Array:
    """How far above its estimate each effect is first rejected, by a bracketed secant method.

    ``critical`` has the sign that z takes there.
    """
    sign, critical = np.sign(critical), abs(critical)
    found, active = np.full(len(effects), np.inf), np.flatnonzero(effects < _OPEN)
    model, reach = start.take(active), _OPEN - effects[active]
    # An estimate that has run off comes back in one leap, to where its samples count again.
    trial = np.maximum(first[active], reach - 1.4 * _OPEN)
    inside, outside, last, last_z, at = (
        np.full(len(active), x) for x in (0.0, np.inf, 0.0, 0.0, 0.0)
    )
    for _ in range(_MOST_TRIALS):
        if not active.size:
            break
        model.linear, at = model.linear + (trial - at)[:, None] * along, trial
        terms = contributions(model.step(), active)
        z = sign * terms.sum(axis=1) / (np.linalg.norm(terms, axis=1) + 1e-100)
        settled = model.moved[:, 0] < 0.15  # else the next step stays at this trial value
        inside = np.where(settled & (z < critical), trial, inside)
        outside = np.where(settled & (z >= critical), trial, outside)
        secant = trial + (critical - z) * (trial - last) / (z - last_z)
        farthest = np.minimum(outside, 2 * trial + 0.5)
        fallback = np.where(np.isinf(outside), farthest, (inside + outside) / 2)
        secant = np.where((inside <= secant) & (secant <= farthest), secant, fallback)
        last, last_z = np.where(settled, trial, last), np.where(settled, z, last_z)
        trial = np.where(settled, secant, trial)
        done = settled & (np.abs(z - critical) < _CLOSE) | (outside - inside < 1e-3 * inside)
        found[active] = np.where(done | np.isfinite(outside), trial, np.inf)
        on = ~done & (inside < reach)
        model, active, reach, trial, at = model.take(on), active[on], reach[on], trial[on], at[on]
        inside, outside, last, last_z = inside[on], outside[on], last[on], last_z[on]
    return found


def in_line_with(limits: Array, effects: Array, pvalues: Array, alpha: float) -> Array:
    """With the end that is nearer to 0 moved, so that it excludes 0 just if p <= ``alpha``.

    The new end is that of a normal estimate with this p-value (Miettinen 1976).
    """
    lower, upper = limits
    wrong = ((lower > 0) | (upper < 0)) != (pvalues <= alpha)
    with np.errstate(all="ignore"):
        share = np.clip(1 - special.ndtri(alpha / 2) / special.ndtri(pvalues / 2), -1, 1)
    share = np.where(pvalues <= alpha, np.maximum(share, 1e-9), np.where(pvalues < 1, share, -1))
    end = np.clip(effects, -3, 3) * share
    return np.array(
        [np.where(wrong & (effects > 0), end, lower), np.where(wrong & (effects < 0), end, upper)]
    )
