"""Where the curvature of the random effects can be non-zero, and the order of elimination.

Two effects are coupled only if a row has both. So a term's own block is block-diagonal, with a
block for each group, and it stays so after any term that is nested in it has been eliminated. The
*chain* is the sequence of nested terms, innermost first, that has the most effects. It is
eliminated group by group without fill. All other terms make up the *dense block*, as in
MixedModels.jl (Bates and others 2015).

All effects form one vector: term after term, each as (effects, groups). Each row has a few of them,
its *local* effects, in the same order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._numerics.types import Ints
from ..model.nesting_of_groups import is_nested_in, parents

LARGEST_DENSE_BLOCK = 5000  # its factor and inverse then take 0.6 GB, and seconds for each step


@dataclass(frozen=True)
class Stage:
    """One term of the chain.

    An *edge* joins one of its groups to an effect of the dense block that shares a row with it.
    Edges are sorted by group. ``parent`` and ``parent_edge`` lead to the next stage, if any.
    """

    effects: slice  # of the vector
    size: int
    n_groups: int
    edge_group: Ints
    edge_column: Ints
    parent: Ints | None = None
    parent_edge: Ints | None = None


class Pattern:
    """``places`` is (local effects, rows): where each row's effects are in the vector."""

    def __init__(self, sizes: Sequence[int], groupings: Sequence[Ints]) -> None:
        self.counts = counts = [int(codes.max()) + 1 for codes in groupings]
        ends = np.cumsum(np.multiply(sizes, counts))
        self.slices = [slice(end - size * n, end) for end, size, n in zip(ends, sizes, counts)]
        self.n_effects = int(ends[-1])
        self.places = np.vstack(
            [
                own.start + n * np.arange(size)[:, None] + codes
                for own, n, size, codes in zip(self.slices, counts, sizes, groupings)
            ]
        )
        term_of = np.repeat(np.arange(len(sizes)), sizes)
        chain = _longest_chain(sizes, groupings)
        self.chain = np.concatenate([np.flatnonzero(term_of == k) for k in chain])
        self.dense = np.flatnonzero(~np.isin(term_of, chain))
        in_dense = np.repeat(
            [k not in chain for k in range(len(sizes))], np.multiply(sizes, counts)
        )
        self.dense_effects = np.flatnonzero(in_dense)
        self.n_dense = width = len(self.dense_effects)
        if width > LARGEST_DENSE_BLOCK:
            raise ValueError(
                f"These crossed random effects are too many. Beside the largest grouping and those "
                f"nested with it there are {width:,} effects, which need a dense matrix; the limit "
                f"is {LARGEST_DENSE_BLOCK:,}. Drop a grouping or its slopes, or merge its groups."
            )
        self.dense_places = (np.cumsum(in_dense) - 1)[self.places[self.dense]]

        self.row_group = groupings[chain[0]]
        keys, inverse = np.unique(self.row_group * width + self.dense_places, return_inverse=True)
        self.row_edge = inverse.reshape(self.dense_places.shape)
        self.stages = []
        for k, following in zip(chain, [*chain[1:], None]):
            group, column = np.divmod(keys, max(width, 1))
            parent = parent_edge = None
            if following is not None:
                parent = parents(groupings[k], groupings[following])
                keys, parent_edge = np.unique(parent[group] * width + column, return_inverse=True)
            self.stages.append(
                Stage(self.slices[k], sizes[k], counts[k], group, column, parent, parent_edge)
            )


def _longest_chain(sizes: Sequence[int], groupings: Sequence[Ints]) -> list[int]:
    used = [np.count_nonzero(np.bincount(codes)) for codes in groupings]
    chains: list[list[int]] = []
    for k in np.argsort(np.negative(used), kind="stable").tolist():
        within = [x for x in chains if is_nested_in(groupings[x[-1]], groupings[k])]
        chains.append(
            [*max(within, key=lambda x: sum(sizes[i] * used[i] for i in x), default=[]), k]
        )
    return max(chains, key=lambda x: sum(sizes[i] * used[i] for i in x))
