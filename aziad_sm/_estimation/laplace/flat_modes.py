"""A floor under the curvature of a group whose mode is nearly flat.

Laplace's approximation takes an integrand's width from its curvature at the mode. Where inflated
zeros are about to split that mode in two, the curvature falls to zero and the approximation grows
without bound, though the true width stays below about 1.5 times the prior's. A search would end on
that spike. So in the determinant each group's own curvature, in standard normal units, is raised
smoothly once it is below ``_LOW``, and never passes ``_LOWEST``. Elsewhere nothing changes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._numerics.types import Array, Ints
from .factor import Factor
from .joint import Expansion

_LOW, _LOWEST = 0.5, 0.44
_MISLEADING = 0.65  # below this, one group in 200 made an sd's error 15 to 60% too small


class FlatGroups(NamedTuple):
    """Those of one term, with the eigenvalues and eigenvectors of their curvature."""

    number: int
    groups: Ints
    sizes: Array
    axes: Array


def flat_groups(mode: Expansion) -> list[FlatGroups]:
    joint, found = mode.at.joint, []
    if len(mode.curvature) == 1 and mode.curvature.min() >= 0:
        return []
    for number, term in enumerate(joint.terms):
        blocks = mode.group_curvatures(number) + np.eye(term.size)
        # No eigenvalue is lower than a diagonal entry less the others in its row (Gershgorin).
        least = (2 * np.einsum("gaa->ga", blocks) - np.abs(blocks).sum(axis=2)).min(axis=1)
        groups = np.flatnonzero(least < _LOW)
        sizes, axes = np.linalg.eigh(blocks[groups])
        if (flat := sizes[:, 0] < _LOW).any():
            found.append(FlatGroups(number, groups[flat], sizes[flat], axes[flat]))
    return found


def flat_share(factor: Factor) -> float:
    """Of the effects, those so flat that the floor leaves a bump in the likelihood."""
    return float(np.mean(2 * factor.log_pivots < np.log(_MISLEADING)))


def _floored(sizes: Array) -> tuple[Array, Array]:
    """The raised eigenvalues, and their slopes."""
    below = np.tanh(np.minimum(sizes - _LOW, 0) / (_LOW - _LOWEST))
    return np.maximum(sizes, _LOW) + below * (_LOW - _LOWEST), 1 - below**2


def floored_factor(mode: Expansion, flat: list[FlatGroups]) -> Factor:
    return Factor(mode.at.joint.pattern, *floored_curvature(mode, flat))


def floored_curvature(mode: Expansion, flat: list[FlatGroups]) -> tuple[Array, Array]:
    """As ``Factor`` takes it. What the floor adds to a group is carried by one of its rows."""
    joint, loaded = mode.at.joint, mode.at.loaded
    size, rows = joint.columns.shape
    added = np.zeros((size, size, rows))
    for number, groups, sizes, axes in flat:
        own, row = joint.local[number], np.zeros(joint.pattern.counts[number], np.intp)
        row[joint.groupings[number]] = np.arange(rows)
        added[own, own, row[groups]] = np.einsum(
            "gak,gk,gbk->abg", axes, _floored(sizes)[0] - sizes, axes
        )
    left = np.concatenate([loaded, np.broadcast_to(np.eye(size)[:, :, None], added.shape)])
    right = np.concatenate([np.einsum("str,tar->sar", mode.curvature, loaded), added])
    return left, right


def through_floor(mode: Expansion, flat: list[FlatGroups], local_inverse: Array) -> None:
    """Apply the floor's derivative to the slopes of the log-determinant, in place.

    That of a function of a matrix has divided differences of its eigenvalues (Daleckii and Krein).
    """
    joint = mode.at.joint
    for number, groups, sizes, axes in flat:
        values, slopes = _floored(sizes)
        gaps = sizes[:, :, None] - sizes[:, None]
        ratios = np.where(
            np.abs(gaps) > 1e-7, (values[:, :, None] - values[:, None]) / gaps, slopes[:, None]
        )
        own, codes = joint.local[number], joint.groupings[number]
        rows = np.flatnonzero(np.isin(codes, groups))
        which = np.searchsorted(groups, codes[rows])
        turned = np.einsum(
            "rak,abr,rbl->rkl", axes[which], local_inverse[own, own, rows], axes[which]
        )
        local_inverse[own, own, rows] = np.einsum(
            "rak,rkl,rbl->abr", axes[which], turned * ratios[which], axes[which]
        )
