"""One sample's rows by group, and each group's log-likelihood at given values of its effects.

A *point* is the parameters without the scales, followed by the entries of the effects' loading.
The effects are ``loading @ u`` for standard normal ``u``, whose values at the quadrature's nodes
are (effects, nodes, groups). Each row's terms are (nodes, rows), with the rows sorted by group.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._numerics.jets import Jet
from ..._numerics.types import Array, Ints
from ..model.likelihood import Likelihood
from ..model.parts import MAIN
from .grouped_rows import GroupedRows

CELLS = 24_000  # rows times nodes that are evaluated at once


@dataclass(frozen=True)
class Block:
    """Some groups with their rows side by side. ``rows`` has no effects, and weighs by copies."""

    groups: Ints
    sizes: Ints
    rows: Likelihood
    columns: Array  # of the effects, by rows
    targets: tuple[int, ...]  # the predictor that each effect moves

    @cached_property
    def starts(self) -> Ints:
        return self.sizes.cumsum() - self.sizes

    def by_row(self, x: Array) -> Array:
        return np.repeat(x, self.sizes, axis=-1)

    def sums(self, x: Array) -> Array:
        weights = self.rows.weights
        return np.add.reduceat(x if weights is None else x * weights[0], self.starts, axis=-1)

    def split(self, point: Array) -> tuple[list[Array], Array]:
        """The predictors without effects, and the loading."""
        size = len(self.targets)
        return self.rows.linear(point[None]), point[-size * size :].reshape(size, size)

    def terms(self, linear: list[Array], loading: Array, u: Array, derivatives: bool) -> Jet:
        """By nodes and rows, with derivatives by predictor."""
        moved = list(linear)
        for target, column, effect in zip(self.targets, self.columns, np.tensordot(loading, u, 1)):
            moved[target] = moved[target] + column * self.by_row(effect)
        return self.rows.terms_at(moved, derivatives)

    def heights(self, terms: Jet, u: Array) -> Array:
        """The log of the integrand, less its constant, by nodes and groups."""
        found = self.sums(terms.value) - 0.5 * (u * u).sum(axis=0)
        return np.where(np.isnan(found), -np.inf, found)

    @cached_property
    def loadings(self) -> list[Array]:
        """For each predictor: its own columns, and then those of the effects that move it."""
        ones, found = np.ones((1, self.columns.shape[1])), []
        for i, matrix in enumerate(self.rows.matrices):
            found.append(
                np.vstack(
                    [ones if matrix is None else matrix[0], self.columns[np.equal(self.targets, i)]]
                )
            )
        return found

    @cached_property
    def _summers(self) -> list[sparse.csr_array]:
        """What sums a predictor's scores against each of its loadings, within each group."""
        rows, weights, found = self.columns.shape[1], self.rows.weights, []
        for x in self.loadings:
            ends = np.append((rows * np.arange(len(x))[:, None] + self.starts).ravel(), x.size)
            entries = (
                (x if weights is None else x * weights).ravel(),
                np.tile(np.arange(rows), len(x)),
                ends,
            )
            found.append(sparse.csr_array(entries, shape=(len(ends) - 1, rows)))
        return found

    def slopes(self, terms: Jet, u: Array) -> tuple[Array, Array]:
        """By the point and by the effects themselves, each with nodes and groups after it."""
        size, nodes, groups = u.shape
        fixed, by_effect = [], np.empty(u.shape)
        for i, (summer, own) in enumerate(zip(self._summers, self.rows.slices)):
            first = np.broadcast_to(terms.first[i], (nodes, self.columns.shape[1]))
            sums = (summer @ first.T).reshape(-1, groups, nodes).transpose(0, 2, 1)
            fixed.append(sums[: own.stop - own.start])
            by_effect[np.equal(self.targets, i)] = sums[own.stop - own.start :]
        of_loading = (by_effect[:, None] * u).reshape(size * size, nodes, groups)
        return np.concatenate([*fixed, of_loading]), by_effect


class Panel(GroupedRows):
    """``weights`` say what each group counts for. The likelihood's are those times its copies."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        family = likelihood.family
        (self.term,), (self.columns,), (self.codes,) = self.terms, self.term_columns, self.groupings
        self.nodes = family.nodes
        self.order, self.sizes = np.argsort(self.codes, kind="stable"), np.bincount(self.codes)
        self.starts = self.sizes.cumsum() - self.sizes
        self.targets = tuple(likelihood[name].position for name in self.term.parts)
        # The effects on a log or logit scale, along which the likelihood curves within a few units.
        self.unitless = (np.array(self.term.parts) != MAIN) | family.baseline.discrete
        self.counts = np.bincount(self.codes, self.copies)
        self.weights = np.bincount(self.codes, self.row_weights) / np.maximum(self.counts, 1)
        self.all_zeros = np.bincount(self.codes, self.copies * (likelihood.y[0] != 0)) == 0
        self._whole: dict[int, list[Block]] = {}

    def __len__(self) -> int:
        return len(self.sizes)

    def loading(self, point: Array) -> Array:
        size = self.term.size
        return point[-size * size :].reshape(size, size)

    def block(self, groups: Ints) -> Block:
        sizes = self.sizes[groups]
        shifts = np.repeat(self.starts[groups] - sizes.cumsum() + sizes, sizes)
        rows = self.order[shifts + np.arange(len(shifts))]
        return Block(groups, sizes, self.rows.of_rows(rows), self.columns[:, rows], self.targets)

    def blocks(self, groups: Ints | None, nodes: int) -> Iterator[Block]:
        """Some groups, or all, in blocks of a size that suits so many nodes."""
        if groups is None or len(groups) == len(self):
            if nodes not in self._whole:
                self._whole = {x: y for x, y in self._whole.items() if x == 1}
                self._whole[nodes] = list(self._cut(np.arange(len(self)), nodes))
            return iter(self._whole[nodes])
        return self._cut(groups, nodes)

    def _cut(self, groups: Ints, nodes: int) -> Iterator[Block]:
        rows = max(min(CELLS // nodes, CELLS // 2), min(256, 400_000 // nodes), 1)
        turns = np.flatnonzero(np.diff((self.sizes[groups].cumsum() - 1) // rows)) + 1
        return map(self.block, np.split(groups, turns) if groups.size else [])
