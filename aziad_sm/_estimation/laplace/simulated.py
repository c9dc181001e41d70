"""Laplace's approximation of many simulated samples, all at the same parameters."""

from __future__ import annotations

import numpy as np

from ..._numerics.types import Array
from ..mixed.replicates import Replicates, Scored
from .approximation import Approximation
from .joint import Joint, NoMode
from .pattern import Pattern

_TOLERANCE = 1e-3  # for the modes, which are then within 0.03 standard deviations
_ROWS = 12_000  # stacked beyond this, samples only wait for the slowest mode
_DENSE = 200  # the dense block of a stack is factored whole, although most of it is zero


def largest_stack(samples: Replicates, rows: int, dense: int) -> int:
    """How many samples have at most so many ``rows``, and so many effects in the dense block."""
    terms = samples.family.terms
    groupings = [x.groups[0].astype(np.intp) for x in samples.design.terms if x.groups is not None]
    width = Pattern([term.size for term in terms], groupings[: len(terms)]).n_dense
    return max(min(rows // len(samples.units), dense // max(width, 1)), 1)


def scored(samples: Replicates, params: Array) -> Scored:
    return _in_stacks(samples, params, largest_stack(samples, _ROWS, _DENSE))


def _in_stacks(samples: Replicates, params: Array, size: int) -> Scored:
    starts = range(0, len(samples.y), size)
    stacks = (_scored_stack(samples.of_samples(slice(i, i + size)), params) for i in starts)
    values, scores, modes = zip(*stacks)
    return Scored(np.vstack(values), np.vstack(scores), [np.vstack(x) for x in zip(*modes)])


def _scored_stack(samples: Replicates, params: Array) -> Scored:
    joint = Joint(samples.stacked(), samples.stacked_units)
    point = joint.point(params)
    try:
        found = Approximation.of(joint, point, None, _TOLERANCE)
    except NoMode:
        if len(samples.y) > 1:
            return _in_stacks(samples, params, 1)
        values = np.full(len(joint.unit_sizes), np.nan)
        modes = joint.effects(point, np.full(joint.pattern.n_effects, np.nan))
        return samples.unstacked(values, np.outer(values, params), modes)
    scores = joint.scores_by_scales(params, found.scores())
    return samples.unstacked(found.by_unit, scores, joint.effects(point, found.mode.u))
