"""The Cholesky factor of the random effects' curvature, and selected entries of its inverse.

The curvature is the identity plus a small matrix for each row, over that row's local effects.
The chain of ``pattern.py`` is eliminated by the multifrontal method: a group's *front* is its part
of the matrix over its own effects and those of the groups above it. What is left of the dense
block is factored by LAPACK. The inverse is found only where the matrix is not zero, by Takahashi's
recursion, from the dense block back down the chain.

Small matrices have the groups, edges or rows on their last axis.
"""

from __future__ import annotations

from typing import NamedTuple, SupportsIndex

import numpy as np
from scipy import linalg, sparse

from ..._numerics.types import Array, Ints
from .pattern import Pattern, Stage

_CELLS = 4_000_000  # in a product with the dense block's inverse
_FILLED = 0.05  # from this share of non-zero entries on, dense products are quicker


class _Eliminated(NamedTuple):
    """One stage's rows of the factor."""

    root: Array  # the inverse of the pivots' factors: (size, size, groups)
    above: Array  # by the effects of the groups above: (size, their number, groups)
    across: Array  # by the dense block: (size, edges)


def sums_by(index: Ints, x: Array, count: int) -> Array:
    """Sum the last axis of ``x`` by ``index``."""
    if x.ndim == 1:
        return np.asarray(np.bincount(index, x, count), float)
    flat = x.reshape(int(np.prod(x.shape[:-1])), x.shape[-1])
    return np.reshape([np.bincount(index, row, count) for row in flat], (*x.shape[:-1], count))


class Factor:
    """Of the identity plus, for each row, the sum over predictors of ``left`` times ``right``.

    Both are (predictors, local effects, rows). ``LinAlgError`` if that is not positive definite.
    ``log_pivots`` has the log of the factor's diagonal, for each effect.
    """

    def __init__(self, pattern: Pattern, left: Array, right: Array) -> None:
        self.pattern = pattern
        self.log_pivots = np.empty(pattern.n_effects)
        self._stages: list[_Eliminated] = []
        front, edges, dense = self._assembled(left, right)
        for stage, following in zip(pattern.stages, [*pattern.stages[1:], None]):
            size = stage.size
            root = _inverse_roots(front[:size, :size] + np.eye(size)[:, :, None])
            above = np.einsum("abg,bcg->acg", root, front[:size, size:])
            across = np.einsum("abe,be->ae", root.take(stage.edge_group, -1), edges[:size])
            self._stages.append(_Eliminated(root, above, across))
            self.log_pivots[stage.effects] = -np.log(np.einsum("aag->ag", root)).ravel()
            for values in across if pattern.n_dense else ():
                matrix = self._matrix(stage, values)
                product = matrix.T @ matrix
                dense -= product if isinstance(product, np.ndarray) else product.toarray()
            if following is not None:
                assert stage.parent is not None and stage.parent_edge is not None
                front = front[size:, size:] - np.einsum("abg,acg->bcg", above, above)
                edges = edges[size:] - np.einsum(
                    "abe,ae->be", above.take(stage.edge_group, -1), across
                )
                front = sums_by(stage.parent, front, following.n_groups)
                edges = sums_by(stage.parent_edge, edges, len(following.edge_group))
        if pattern.n_dense:
            # The transpose is the same matrix in LAPACK's order, and needs no copy.
            self._dense = linalg.cholesky(dense.T, lower=True, overwrite_a=True, check_finite=False)
            self.log_pivots[pattern.dense_effects] = np.log(np.diag(self._dense))
        if not np.isfinite(self.log_pivots).all():
            raise np.linalg.LinAlgError

    def _assembled(self, left: Array, right: Array) -> tuple[Array, Array, Array]:
        """The first stage's fronts, their entries along its edges, and the dense block."""
        pattern, first, width = self.pattern, self.pattern.stages[0], self.pattern.n_dense

        def summed(index: Ints, i: SupportsIndex, j: SupportsIndex, count: int) -> Array:
            return sums_by(index, np.einsum("pr,pr->r", left[:, i], right[:, j]), count)

        front = np.empty((len(pattern.chain), len(pattern.chain), first.n_groups))
        edges = np.zeros((len(pattern.chain), len(first.edge_group)))
        for a, i in enumerate(pattern.chain):
            for b, j in enumerate(pattern.chain[: a + 1]):
                front[a, b] = front[b, a] = summed(pattern.row_group, i, j, first.n_groups)
            for edge, j in zip(pattern.row_edge, pattern.dense):
                edges[a] += summed(edge, i, j, len(first.edge_group))
        cells = pattern.dense_places[:, None] * width + pattern.dense_places
        entries = np.einsum("par,pbr->abr", left[:, pattern.dense], right[:, pattern.dense])
        dense = sums_by(cells.ravel(), entries.ravel(), width**2)
        dense[:: width + 1] += 1
        return front, edges, dense.reshape(width, width)

    def _matrix(self, stage: Stage, values: Array) -> Array | sparse.csr_array:
        """Groups by the dense block, from a value for each edge."""
        shape = stage.n_groups, self.pattern.n_dense
        if len(values) > _FILLED * shape[0] * shape[1]:
            matrix = np.zeros(shape)
            matrix[stage.edge_group, stage.edge_column] = values
            return matrix
        starts = np.searchsorted(stage.edge_group, np.arange(shape[0] + 1))
        return sparse.csr_array((values, stage.edge_column, starts), shape)

    def whitened(self, vector: Array) -> Array:
        """The factor's inverse times ``vector``. Its squared length is a variance."""
        pattern, out = self.pattern, np.empty(len(vector))
        rest, passed = vector[pattern.dense_effects], np.zeros((len(pattern.chain), 1))
        for i, (stage, (root, above, across)) in enumerate(zip(pattern.stages, self._stages)):
            own = vector[stage.effects].reshape(stage.size, -1) + passed[: stage.size]
            own = np.einsum("abg,bg->ag", root, own)
            out[stage.effects] = own.ravel()
            along = np.einsum("ae,ae->e", across, own.take(stage.edge_group, -1))
            rest = rest - np.bincount(stage.edge_column, along, pattern.n_dense)
            if stage.parent is not None:
                passed = passed[stage.size :] - np.einsum("abg,ag->bg", above, own)
                passed = sums_by(stage.parent, passed, pattern.stages[i + 1].n_groups)
        if pattern.n_dense:
            out[pattern.dense_effects] = linalg.blas.dtrsv(self._dense, rest, lower=True)
        return out

    def unwhitened(self, vector: Array) -> Array:
        """The inverse of the factor's transpose times ``vector``.

        It turns independent standard normals into a draw with the inverse as its covariance.
        """
        pattern, out = self.pattern, np.empty(len(vector))
        rest = vector[pattern.dense_effects]
        if pattern.n_dense:
            rest = linalg.blas.dtrsv(self._dense, rest, lower=True, trans=True)
            out[pattern.dense_effects] = rest
        known = np.zeros((0, pattern.stages[-1].n_groups))
        for stage, (root, above, across) in zip(pattern.stages[::-1], self._stages[::-1]):
            known = known if stage.parent is None else known.take(stage.parent, -1)
            own = vector[stage.effects].reshape(stage.size, -1) - np.einsum(
                "abg,bg->ag", above, known
            )
            own -= sums_by(stage.edge_group, across * rest[stage.edge_column], stage.n_groups)
            own = np.einsum("bag,bg->ag", root, own)
            out[stage.effects] = own.ravel()
            known = np.vstack([own, known])
        return out

    def solve(self, vector: Array) -> Array:
        return self.unwhitened(self.whitened(vector))

    def local_inverse(self) -> Array:
        """The inverse over each row's own effects, as (local effects, local effects, rows)."""
        pattern, last = self.pattern, self.pattern.stages[-1]
        dense = np.zeros((0, 0))
        if pattern.n_dense:
            dense = linalg.lapack.dpotri(self._dense, lower=True)[0]
            dense = dense.T + np.tril(dense, -1)
        front, edges = np.zeros((0, 0, last.n_groups)), np.zeros((0, len(last.edge_group)))
        for stage, (root, above, across) in zip(pattern.stages[::-1], self._stages[::-1]):
            group, count = stage.edge_group, stage.n_groups
            if stage.parent is not None and stage.parent_edge is not None:
                front, edges = front.take(stage.parent, -1), edges.take(stage.parent_edge, -1)
            # The regression of a group's effects on those above it, and on the dense block.
            on_above = -np.einsum("bag,bcg->acg", root, above)
            on_dense = -np.einsum("bae,be->ae", root.take(group, -1), across)
            with_dense = np.einsum("abe,be->ae", on_above.take(group, -1), edges)
            for a, values in enumerate(on_dense if pattern.n_dense else ()):
                with_dense[a] += self._along_edges(stage, values, dense)
            with_above = np.einsum("abg,bcg->acg", on_above, front)
            with_above += sums_by(group, on_dense[:, None] * edges, count)
            own = np.einsum("cag,cbg->abg", root, root) + np.einsum(
                "acg,bcg->abg", on_above, with_above
            )
            own += sums_by(group, on_dense[:, None] * with_dense, count)
            lower = np.concatenate([with_above.transpose(1, 0, 2), front], axis=1)
            front = np.concatenate([np.concatenate([own, with_above], axis=1), lower])
            edges = np.vstack([with_dense, edges])
        chain, others, places = pattern.chain, pattern.dense, pattern.dense_places
        out = np.empty((len(pattern.places), *pattern.places.shape))
        out[np.ix_(chain, chain)] = front.take(pattern.row_group, -1)
        out[np.ix_(chain, others)] = between = edges[:, pattern.row_edge]
        out[np.ix_(others, chain)] = between.transpose(1, 0, 2)
        out[np.ix_(others, others)] = dense[places[:, None], places]
        return out

    def _along_edges(self, stage: Stage, values: Array, dense: Array) -> Array:
        """The product of ``_matrix(stage, values)`` and ``dense``, at the edges alone."""
        group, column = stage.edge_group, stage.edge_column
        each = len(self.pattern.dense)
        if np.array_equal(group, np.arange(len(group)) // each):  # as with a group for each row
            columns = column.reshape(-1, each)
            own = dense[columns[:, :, None], columns[:, None]]
            return np.einsum("gab,gb->ga", own, values.reshape(columns.shape)).ravel()
        matrix, out = self._matrix(stage, values), np.empty(len(values))
        step = max(_CELLS // len(dense), 1)
        for first in range(0, stage.n_groups, step):
            some = slice(*np.searchsorted(group, [first, first + step]))
            out[some] = (matrix[first : first + step] @ dense)[group[some] - first, column[some]]
        return out


def _inverse_roots(pivots: Array) -> Array:
    if len(pivots) == 1:
        if not pivots.min() > 0:
            raise np.linalg.LinAlgError
        return pivots**-0.5
    roots = np.linalg.inv(np.linalg.cholesky(pivots.transpose(2, 0, 1)))
    return np.ascontiguousarray(roots.transpose(1, 2, 0))
