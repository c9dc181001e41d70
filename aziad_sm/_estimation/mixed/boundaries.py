"""The boundaries of a fit with random effects.

Those of the coefficients and shapes are found as in ``covariance/boundaries.py``, with the effects
held at their conditional modes. This module adds those of the effects' covariance: an sd of 0, a
correlation of 1 or -1, and variances that the groups cannot tell apart. ``params`` is one vector,
which ends with the standard deviations and then the correlations.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._numerics.types import Array, Mask
from ..covariance.boundaries import Boundary, find_boundary
from ..model.gaussian_terms import GaussianTerm
from ..model.likelihood import Likelihood
from .grouped_rows import GroupedRows
from .identification import confounded

_CONFOUNDED = (
    "The groups cannot tell these apart. A slope needs a variable that varies within groups, and a "
    "normal model or a binary part needs groups of several rows. For a variance for each kind of "
    "group, give each kind a column of zeros and ones: (0 + kind1 + kind2 || id)."
)
_NO_SPREAD = (
    "An effect for each row explains all that the baseline's spread could. Drop that effect, and "
    "try the log-normal baseline too."
)
_FEWER_DIMENSIONS = (
    "One random effect is a combination of the others. Drop one, or make them independent with ||."
)


def find_grouped_boundary(
    grouped: GroupedRows,
    given_modes: Likelihood,
    params: Array,
    transform: Array,
    names: Sequence[str],
    fixed: Mask,
) -> Boundary:
    """The edges of the rows given their groups' modes, and those of the effects' covariance."""
    identity, k = np.eye(len(params)), grouped.n_fixed
    inner = find_boundary(given_modes, params[:k], transform[:k, :k], names[:k], fixed[:k])
    affected, notes = np.append(inner.affected, np.zeros(len(params) - k, dtype=bool)), inner.notes
    involved, surplus = confounded(grouped)
    if not (fixed[k - 1] or k - 1 in involved) and _has_no_spread(grouped, given_modes, params[:k]):
        notes[f"no spread beside the random effects: {names[k - 1]}"] = _NO_SPREAD
        affected[k - 1] = True
        inner.held.append(np.eye(k)[-1])
    surplus -= int(fixed[involved].sum())
    involved = involved[~fixed[involved] & (surplus > 0)]
    if surplus > 0:
        notes[f"not identified: {', '.join(names[i] for i in involved)}"] = _CONFOUNDED
    for term, own in grouped.scale_slices:
        explained = np.isin(np.arange(len(params))[own], involved)
        affected[own] = _edges(term, params[own], names[own], fixed[own], explained, notes)
    held, runaway = ([x @ identity[:k] for x in own] for own in (inner.held, inner.runaway))
    to_hold = [*np.flatnonzero(affected[k:]) + k]
    still_free = [i for i in involved[::-1] if i not in to_hold]
    to_hold += still_free[: max(surplus - len({*to_hold} & {*involved}), 0)]
    affected[involved] = True
    return Boundary(affected, notes, [*held, *identity[to_hold]], runaway)


def _has_no_spread(grouped: GroupedRows, given_modes: Likelihood, params: Array) -> bool:
    """Whether the effects leave the rows a vanishing share of the variance that they had."""
    if not grouped.spread_can_vanish:
        return False
    y, baseline = grouped.rows.y[0], grouped.family.baseline
    used = y != 0
    variances = baseline.var(*given_modes.at(params[None], False)[0]).value[0]
    residuals = y - baseline.mean(*grouped.rows.at(params[None], False)[0]).value[0]
    return bool(np.median(variances[used] / (residuals[used] ** 2 + 1e-300)) < 1e-4)


def _edges(
    term: GaussianTerm,
    scales: Array,
    names: Sequence[str],
    fixed: Mask,
    explained: Mask,
    notes: dict[str, str],
) -> Mask:
    """Which of one term's scales lie on an edge. Those not ``explained`` yet get their notes."""
    affected = np.zeros(len(scales), dtype=bool)
    absent = np.flatnonzero(scales[: term.size] == 0)
    estimated = absent[~fixed[absent]]
    affected[estimated] = True
    for effect in estimated[~explained[estimated]].tolist():
        notes[f"{names[effect]} = 0"] = (
            "The groups differ by no more than chance in this respect: drop this random effect."
        )
    places = {pair: place for place, pair in enumerate(term.pairs, term.size) if not fixed[place]}
    perfect = [place for place in places.values() if abs(scales[place]) == 1]
    for place in perfect:
        notes[f"{names[place]} = {scales[place]:g}"] = _FEWER_DIMENSIONS
    idle = [place for pair, place in places.items() if set(pair) & set(absent)]
    affected[perfect + idle] = True
    if idle and not estimated.size:
        notes[f"not identified: {', '.join(names[i] for i in idle)}"] = (
            "An effect whose sd is held at 0 has no correlation."
        )
    correlations = term.correlations(scales)
    for members in term.members:
        varying = np.setdiff1d(members, absent)
        own = [place for pair, place in places.items() if {*pair} <= {*varying}]
        if len(own) > 1 and np.linalg.eigvalsh(correlations[np.ix_(varying, varying)])[0] < 1e-13:
            affected[own] = True
            if not perfect:
                sds = ", ".join(names[i] for i in varying)
                notes[f"the random effects are collinear: {sds}"] = _FEWER_DIMENSIONS
    return affected
