"""Sums of a count baseline's masses over a range, with their derivatives by its parameters.

Censoring and truncation need a tail's derivatives by the shapes, which have no closed form. But
they are the mean and the covariance of the score within the tail, so the sum gives them exactly.
Short ranges are summed term by term, and long ones by ``summation_rule``, whose cost is fixed. All
arrays are flat and of one length.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy import special

from ..._numerics.jets import Jet, log_sum_of, variables
from ..._numerics.summation import summation_rule
from ..._numerics.types import Array, Ints
from .base import Params

_WIDTHS = (4, 16, 64, 512)  # of the ranges that are summed term by term
_RULE_NODES = 600
_CELLS = 30_000
_NEGLIGIBLE = 48.0  # a mass whose log has fallen this far ends a tail
_LEAST_REST = 1e-4  # a smaller share of the whole is not found by subtraction


class Counts(Protocol):
    """What the sums need of a baseline."""

    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet: ...
    def ratio(self, y: Array, *params: Array) -> Array: ...
    def bulk(self, *params: Array) -> tuple[Array, Array]: ...
    def top(self, *params: Array) -> Array: ...
    def mean(self, *params: Jet) -> Jet: ...
    def var(self, *params: Jet) -> Jet: ...


def rules_between(
    baseline: Counts, first: Array, last: Array, params: Params
) -> Iterator[tuple[Ints, Array, Array]]:
    """For the counts from ``first`` to ``last``: some elements, their nodes and the weights."""
    last = np.minimum(last, np.minimum(baseline.top(*params), 1e100))
    lengths = last - first + 1
    if (long := np.flatnonzero(lengths > _WIDTHS[2])).size:
        ends = first[long, None] + np.array([0, _WIDTHS[2] - 1])
        logs = baseline.partials(ends, tuple(x[long, None] for x in params), False).value
        lengths[long[logs[:, 1] < logs[:, 0] - _NEGLIGIBLE]] = _WIDTHS[2]
    kinds = np.searchsorted(_WIDTHS, lengths)
    for kind in np.unique(kinds):
        chosen, width = np.flatnonzero(kinds == kind), (*_WIDTHS, _RULE_NODES)[kind]
        for cells in np.array_split(chosen, len(chosen) * width // _CELLS + 1):
            start, length = first[cells], lengths[cells]
            if kind < len(_WIDTHS):
                steps = np.arange(max(length.max(), 1.0))
                weights = np.where(steps < length[:, None], 1.0, 0.0)
            else:
                steps, weights = _long_rule(baseline, start, length, [x[cells] for x in params])
            yield cells, start[:, None] + steps * (weights > 0), weights


def _long_rule(
    baseline: Counts, first: Array, length: Array, params: list[Array]
) -> tuple[Array, Array]:
    """The nodes are densest in the bulk, or at the end of the range that is nearest to it."""
    centre, width = baseline.bulk(*params)
    spread, nearest = centre * width, np.clip(centre, first, first + length - 2)
    with np.errstate(all="ignore"):
        reach = np.fmin(spread, 3 / np.abs(np.log(baseline.ratio(np.floor(nearest), *params))))
    margin = np.minimum(reach, length / 2)
    middle = np.clip(centre - first + 1, margin, length - margin)
    steps, weights = summation_rule(middle, reach / middle / (1 - middle / length), length)
    return steps - 1, weights


def log_sum_between(
    baseline: Counts, first: Array, last: Array, params: Params, derivatives: bool, order: int = 0
) -> Jet:
    """The log of the sum of ``y**order * P(y)`` from ``first`` to ``last``."""
    value = np.empty(len(first))
    slopes, curvatures = dict[int, Array](), dict[tuple[int, int], Array]()
    for cells, nodes, weights in rules_between(baseline, first, last, params):
        logs = baseline.partials(nodes, tuple(x[cells, None] for x in params), derivatives)
        heights = logs.value + np.log(weights) + special.xlogy(order, nodes)
        found = log_sum_of(Jet(np.where(weights > 0, heights, -np.inf), logs.first, logs.second))
        value[cells] = found.value
        for i, slope in found.first.items():
            slopes.setdefault(i, np.zeros(len(first)))[cells] = slope
        for pair, curvature in found.second.items():
            curvatures.setdefault(pair, np.zeros(len(first)))[cells] = curvature
    return Jet(value, slopes, curvatures)


def log_sum_from(
    baseline: Counts, first: Array, params: Params, derivatives: bool, order: int = 0
) -> Jet:
    """The same from ``first`` on: the whole moment less the head, unless that would cancel."""
    jets, log_whole = variables(params, derivatives), Jet(np.zeros(len(first)))
    if order:
        mean = baseline.mean(*jets)
        log_whole = (mean if order == 1 else baseline.var(*jets) + mean * mean).log()
    head = log_sum_between(baseline, 0 * first, first - 1, params, derivatives, order) - log_whole
    found = log_whole + head.log_complement().where(head.value > -700)
    if (small := ~(head.value < -_LEAST_REST) & ~np.isposinf(log_whole.value)).any():
        own, endless = tuple(x[small] for x in params), np.full(small.sum(), np.inf)
        tail = log_sum_between(baseline, first[small], endless, own, derivatives, order)
        found = found.replaced(small, tail)
    return found
