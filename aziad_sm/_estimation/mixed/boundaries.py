"""The boundaries of a fit with random effects.

Those of the coefficients and shapes are found as in ``covariance/boundaries.py``, with the effects
held at their conditional modes. This module adds those of the effects' covariance: an sd of 0, a
correlation of 1 or -1, and variances that the groups cannot tell apart. ``params`` is one vector,
which ends with the standard deviations and then the correlations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._numerics.types import Array, Mask
from ..covariance.boundaries import Boundary, find_boundary
from ..model.likelihood import Likelihood
from .modes import modal_effects
from .panel import Panel

_FEWER_DIMENSIONS = (
    "One random effect is a combination of the others. Drop one, or make them independent with ||."
)


def find_grouped_boundary(
    likelihood: Likelihood, params: Array, transform: Array, names: Sequence[str], fixed: Mask
) -> Boundary:
    """The edges of the rows given their groups' modes, and those of the effects' covariance."""
    panel = Panel(likelihood)
    effects, identity = panel.term, np.eye(len(params))
    k = len(params) - len(effects.ranges)
    rows = replace(panel.given(modal_effects(panel, params)), outcome=likelihood.outcome)
    inner = find_boundary(rows, params[:k], transform[:k, :k], names[:k], fixed[:k])
    affected, notes = np.append(inner.affected, np.zeros(len(params) - k, dtype=bool)), inner.notes
    involved, surplus = panel.confounded()
    involved = involved + k  # sigma, if it is one of them, comes just before the scales
    surplus -= int(fixed[involved].sum())
    involved = involved[~fixed[involved] & (surplus > 0)]
    if surplus > 0:
        notes[f"not identified: {', '.join(names[i] for i in involved)}"] = (
            "The groups cannot tell these apart. A slope needs a variable that varies within "
            "groups, and a normal model needs groups of several rows. For a variance for each kind "
            "of group, give each kind a column of zeros and ones: (0 + kind1 + kind2 || id)."
        )
    absent = np.flatnonzero(params[k : k + effects.size] == 0)
    estimated = absent[~fixed[k + absent]]
    affected[k + estimated] = True
    for effect in np.setdiff1d(estimated, involved - k).tolist():
        notes[f"{names[k + effect]} = 0"] = (
            "The groups differ by no more than chance in this respect: drop this random effect."
        )
    places = {pair: k + effects.size + i for i, pair in enumerate(effects.pairs)}
    perfect = [place for place in places.values() if abs(params[place]) == 1 and not fixed[place]]
    for place in perfect:
        notes[f"{names[place]} = {params[place]:g}"] = _FEWER_DIMENSIONS
    idle = [place for pair, place in places.items() if set(pair) & set(absent) and not fixed[place]]
    affected[perfect + idle] = True
    if idle and not estimated.size:
        notes[f"not identified: {', '.join(names[i] for i in idle)}"] = (
            "An effect whose sd is held at 0 has no correlation."
        )
    if len(places) == 3 and not absent.size and not fixed[-3:].any():
        first, second, third = params[-3:]
        if 1 + 2 * first * second * third - first**2 - second**2 - third**2 < 1e-14:
            affected[-3:] = True
            notes.update({} if perfect else {"the random effects are collinear": _FEWER_DIMENSIONS})
    held, runaway = ([x @ identity[:k] for x in own] for own in (inner.held, inner.runaway))
    to_hold = [*np.flatnonzero(affected[k:]) + k]
    still_free = [i for i in involved[::-1] if i not in to_hold]
    to_hold += still_free[: max(surplus - len({*to_hold} & {*involved}), 0)]
    affected[involved] = True
    return Boundary(affected, notes, [*held, *identity[to_hold]], runaway)
