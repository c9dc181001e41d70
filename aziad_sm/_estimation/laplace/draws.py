"""One draw of the random effects from their distribution given the data.

Laplace's normal distribution misses the skewness of a group with few rows, which would shift all
quantile residuals one way. So a draw from it only starts a Metropolis-within-Gibbs chain. Given the
other terms, the groups of one term are independent, and all take a random-walk step at once.
"""

from __future__ import annotations

import numpy as np

from ..._numerics.types import Array
from .approximation import Approximation

_SWEEPS = 30
_STEP = 2.4  # in standard deviations, for one effect (Gelman, Roberts and Gilks 1996)


def draw(found: Approximation, rng: np.random.Generator) -> Array:
    """The standard normal ``u``."""
    at, joint = found.at, found.joint
    u = found.mode.u + found.floored.unwhitened(rng.standard_normal(len(found.mode.u)))

    def by_row(u: Array) -> Array:
        values = joint.rows.terms_at(at.linear(at.moves(u)), False).value[0]
        return np.nan_to_num(values * joint.copies, nan=-1e200, neginf=-1e200)

    here, roots = by_row(u), [_step_roots(found, k) for k in range(len(joint.terms))]
    for _ in range(_SWEEPS):
        for own, codes, root in zip(joint.pattern.slices, joint.groupings, roots):
            old, trial = u[own].reshape(-1, len(root)), u.copy()
            new = old + np.einsum("gab,bg->ag", root, rng.standard_normal(old.shape))
            trial[own] = new.ravel()
            there = by_row(trial)
            gains = np.bincount(codes, there - here) - (new**2 - old**2).sum(axis=0) / 2
            taken = gains + rng.standard_exponential(len(root)) > 0
            u[own], here = np.where(taken, new, old).ravel(), np.where(taken[codes], there, here)
    return u


def _step_roots(found: Approximation, number: int) -> Array:
    """Square roots of the covariances of one term's steps, as (groups, effects, effects)."""
    sizes, axes = np.linalg.eigh(found.mode.group_curvatures(number))
    return axes * (_STEP / np.sqrt(sizes.shape[1] * (1 + np.maximum(sizes, 0))))[:, None]
