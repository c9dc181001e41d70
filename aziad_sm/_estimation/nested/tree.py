"""Nested groupings as a tree, and the sum of a product rule over it.

Each grouping is a *level*, with the outermost first. Given the effects of the groups above it, a
group is independent of its siblings. So the integral is a sum over each innermost group's nodes,
then a product over siblings and a sum over their parent's nodes, and so on up to the top. A row is
evaluated at every combination of the nodes along its path, and the cost is linear in the rows.

Nodes are values of standard normal variates ``z``, one for each of a row's local effects. Arrays
have the nodes, with the outermost level's varying slowest, before the rows or groups.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._numerics.quadrature import hermite_rule
from ..._numerics.types import Array, Ints
from ..laplace.joint import AtPoint, Joint
from ..mixed.panel import CELLS
from ..model.likelihood import Likelihood

_HELD = 100_000  # rows times nodes that are kept at once, unless one outermost group has more
_LOWEST = -1e200  # stands for the log of zero, and can be summed


class Frame(NamedTuple):
    """A row's local ``u`` is ``centre + roots @ z``. Both have the rows on their last axis."""

    centre: Array
    roots: Array


class Posterior(NamedTuple):
    """The log of the rule's sum for each independent unit, and means given the data for each row.

    Those are of ``z``, of its products, of the slopes by the predictors, and of the slopes by the
    targets times ``z``. Without derivatives the last two are zero.
    """

    logs: Array
    z: Array
    products: Array
    slopes: Array
    slopes_by_z: Array


@dataclass(frozen=True)
class _Chunk:
    """Whole outermost groups. For each level, ``starts`` has the first row of each group."""

    rows: Ints
    likelihood: Likelihood
    starts: list[Ints]


class Tree:
    """The rule with ``counts`` nodes for each effect of each level."""

    def __init__(self, joint: Joint, counts: Sequence[int]) -> None:
        pattern = joint.pattern
        if pattern.n_dense:
            raise ValueError("Quadrature needs groupings that are nested one within the next.")
        terms = [pattern.slices.index(stage.effects) for stage in reversed(pattern.stages)]
        self.joint, self.levels = joint, [joint.local[k] for k in terms]
        rules = [hermite_rule(count, joint.terms[k].size) for count, k in zip(counts, terms)]
        # The rule's own normal density is divided out, since the integrand has the prior.
        self.log_weights = [logs + (z * z).sum(axis=0) / 2 for z, logs in rules]
        shape = [len(logs) for logs in self.log_weights]
        self.z = np.empty((len(joint.columns), int(np.prod(shape))))
        for own, (z, _), index in zip(self.levels, rules, np.indices(shape)):
            self.z[own] = z[:, index.ravel()]
        self._below = self.z.shape[1] // shape[0]  # the nodes under one of the outermost level
        self._chunks = list(self._cut([joint.groupings[k] for k in terms]))

    def _cut(self, groupings: list[Ints]) -> Iterator[_Chunk]:
        order = np.lexsort(groupings[::-1])
        starts = np.flatnonzero(np.diff(groupings[0][order], prepend=-1))
        turns = np.flatnonzero(np.diff(starts // np.clip(_HELD // self._below, 1, CELLS))) + 1
        for rows in np.split(order, starts[turns]):
            firsts = [np.flatnonzero(np.diff(codes[rows], prepend=-1)) for codes in groupings]
            yield _Chunk(rows, self.joint.rows.of_rows(rows), firsts)

    def integrate(self, at: AtPoint, frame: Frame, derivatives: bool) -> Posterior:
        joint, (size, rows) = self.joint, frame.centre.shape
        shapes = (size,), (size, size), (len(at.fixed),), (len(joint.targets), size)
        found = Posterior(np.zeros(len(joint.unit_sizes)), *(np.zeros((*x, rows)) for x in shapes))
        linear = at.linear(np.einsum("tar,ar->tr", at.loaded, frame.centre))
        moves = np.einsum("tar,ajr->tjr", at.loaded, frame.roots)
        for chunk in self._chunks:
            own = chunk.rows
            logs, means = self._over_top_nodes(
                chunk,
                [x if x.shape[1] == 1 else x[:, own] for x in linear],
                moves[..., own],
                Frame(*(x[..., own] for x in frame)),
                derivatives,
            )
            found.logs[joint.units[own[chunk.starts[0]]]] = logs
            for whole, mean in zip(found[1:], means):
                whole[..., own] = mean
        return found

    def _over_top_nodes(
        self, chunk: _Chunk, linear: list[Array], moves: Array, frame: Frame, derivatives: bool
    ) -> tuple[Array, list[Array]]:
        """The outermost level's nodes are taken a few at a time, into running means."""
        rows, sizes = len(chunk.rows), np.diff(chunk.starts[0], append=len(chunk.rows))
        logs, means = np.full(len(sizes), -np.inf), list[Array]()
        step = max(_HELD // (rows * self._below), 1)
        for first in range(0, len(self.log_weights[0]), step):
            z = self.z[:, first * self._below : (first + step) * self._below]
            values, slopes = self._rows_at(chunk, linear, moves, z, derivatives)
            own, weights = self._summed(chunk, frame, z, values, slice(first, first + step))
            found = [z @ weights, (z[:, None] * z) @ weights]
            if derivatives:
                slopes = np.where(weights > 1e-200, slopes * weights, 0)
                found += [slopes.sum(axis=1), z @ slopes[self.joint.targets]]
            logs = np.logaddexp(logs, own)
            share = np.repeat(np.exp(own - logs), sizes)
            means = [x + (y - x) * share for x, y in zip(means, found)] if first else found
        return logs, means

    def _rows_at(
        self, chunk: _Chunk, linear: list[Array], moves: Array, z: Array, derivatives: bool
    ) -> tuple[Array, Array]:
        """Each row's log-likelihood at the nodes, and its slopes by the predictors."""
        values = np.empty((z.shape[1], len(chunk.rows)))
        slopes = np.zeros((len(linear) * derivatives, *values.shape))
        step = max(CELLS // len(chunk.rows), 1)
        for some in (slice(k, k + step) for k in range(0, len(values), step)):
            moved = list(linear)
            for target, move in zip(self.joint.targets, moves):
                moved[target] = moved[target] + z[:, some].T @ move
            terms = chunk.likelihood.terms_at(moved, derivatives)
            values[some] = terms.value
            for i, slope in terms.first.items():
                slopes[i, some] = slope
        if (copies := chunk.likelihood.weights) is not None:
            values *= copies
            slopes *= copies
        return np.fmax(values, _LOWEST), slopes

    def _summed(
        self, chunk: _Chunk, frame: Frame, z: Array, heights: Array, top: slice
    ) -> tuple[Array, Array]:
        """The log of each outermost group's sum, and the share of each row's nodes in it."""
        log_weights = [self.log_weights[0][top], *self.log_weights[1:]]
        children, conditionals = np.arange(len(chunk.rows)), []
        for own, starts, logs in zip(self.levels[::-1], chunk.starts[::-1], log_weights[::-1]):
            firsts = np.searchsorted(children, starts)
            sizes = np.diff(firsts, append=len(children))
            if len(starts) < len(children):
                heights = np.add.reduceat(heights, firsts, axis=1)
            nodes = z[:, :: z.shape[1] // len(heights)].T
            u = frame.centre[own, None, starts] + nodes @ frame.roots[own][..., starts]
            heights = (heights - (u * u).sum(axis=0) / 2).reshape(-1, len(logs), len(starts))
            heights += logs[:, None]
            highest = heights.max(axis=1, keepdims=True)
            shares = np.exp(heights - highest)
            total = shares.sum(axis=1, keepdims=True)
            conditionals.append((shares / total, sizes))
            heights, children = (highest + np.log(total))[:, 0], starts
        weights = np.ones(heights.shape)
        for shares, sizes in reversed(conditionals):
            weights = np.repeat((weights[:, None] * shares).reshape(-1, len(sizes)), sizes, axis=1)
        return heights[0], weights
