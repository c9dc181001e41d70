"""Each group's likelihood, integrated over its effects by adaptive Gauss-Hermite quadrature.

The score is the mean of the score given the effects, under their distribution given the data. The
Hessian is the mean of that Hessian plus the variance of that score (Louis 1982). Where the data
determine a group's effects sharply, those two terms are huge and nearly cancel, so they are taken
in coordinates that move with the effects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._numerics.jets import Jet
from ..._numerics.quadrature import hermite_rule
from ..._numerics.types import Array, Ints
from .modes import Modes
from .panel import CELLS, Block, Panel

LADDER = np.array([5, 7, 9, 12, 16, 22, 30, 42, 60, 85, 120, 170, 240])  # nodes an effect
_TOP = {1: 240, 2: 85, 3: 42}
TOLERANCE = 3e-4  # on the sum of what more nodes would change in each group
_CHEAP, _FINE = 100_000, 1e-8  # on so few rows times nodes, the rules grow to this tolerance
_NUDGE = 2e-3
_SHARP = 1e3  # a curvature at the mode from which the two terms of the Hessian cancel


@dataclass(frozen=True)
class Integral:
    """``values`` and ``scores`` are by group and unweighted. ``hessian`` is the weighted sum."""

    values: Array
    scores: Array
    hessian: Array


class Integrand:
    """A panel at one point. ``exact`` rules move with it, and their score allows for that."""

    def __init__(self, panel: Panel, point: Array, modes: Modes, exact: bool = False) -> None:
        self.panel, self.point, self.modes, self.exact = panel, point, modes, exact
        self.centre, self.root = modes.frames(exact)
        self.log_volume = np.log(np.diagonal(self.root, 0, 1, 2)).sum(axis=1)

    def least(self, count: int) -> Ints:
        """So many nodes for each group, but more where they must reach a second peak."""
        return np.where(self.modes.bimodal, max(count, 22), count)

    def integrate(self, counts: Ints, order: int) -> Integral:
        """With so many nodes an effect, and derivatives up to ``order``. 0 skips a group."""
        panel, size = self.panel, len(self.point)
        found = Integral(
            np.zeros(len(panel)), np.zeros((len(panel), size * bool(order))), np.zeros((size, size))
        )
        for count in np.unique(counts[counts > 0]).tolist():
            rule = hermite_rule(count, panel.term.size)
            for block in panel.blocks(np.flatnonzero(counts == count), len(rule[1])):
                self._add(found, block, *rule, order)
        return found

    def refined(self) -> tuple[Ints, Array, float]:
        """Node counts that suffice, each group's value with more still, and what those changed."""
        panel, size = self.panel, self.panel.term.size
        counts = self.least(LADDER[int(size == 1)])
        counts[panel.all_zeros & (counts < 9)] = 9
        # Rules that step over a logistic curve's rise could agree by chance.
        widths = np.linalg.norm(panel.loading(self.point) @ self.root, axis=2)
        wide = np.where(panel.unitless, widths * np.sqrt((panel.columns**2).mean(axis=1)), 0).max(
            axis=1
        )
        least = np.minimum(
            np.searchsorted(LADDER, 2.5 * wide**2), np.searchsorted(LADDER, _TOP[size]) - 1
        )
        counts = np.maximum(counts, LADDER[least]) * (panel.weights > 0)
        values, errors, going = self.integrate(counts, 0).values, np.zeros(len(panel)), counts > 0
        more = counts.copy()
        while going.any():
            counts[going] = more[going]
            more[going] = LADDER[np.searchsorted(LADDER, more[going]) + 1]
            closer = self.integrate(more * going, 0).values
            errors[going] = np.nan_to_num(np.abs(closer - values) * panel.weights)[going]
            values[going] = closer[going]
            goal = _FINE if panel.sizes @ more**size < _CHEAP else TOLERANCE
            # The groups that err least may keep their rules, as long as they stay within the goal.
            order, going = np.argsort(errors), np.zeros(len(panel), dtype=bool)
            going[order] = (errors[order].cumsum() > 0.6 * goal) & (errors.sum() > goal)
            going &= more < _TOP[size]
        return counts, values, float(errors.sum())

    def _add(self, found: Integral, block: Block, z: Array, log_weights: Array, order: int) -> None:
        groups, (linear, loading) = block.groups, block.split(self.point)
        u = self.centre[groups].T[:, None] + (self.root[groups] @ z).transpose(1, 2, 0)
        # Measured from the peak, a node's weight is known before the others' are.
        shift = (log_weights + 0.5 * (z * z).sum(axis=0))[:, None] - self.modes.height[groups]
        weights, slopes, moments = np.empty(shift.shape), [], dict[tuple[int, int], Array]()
        step = max(2 * CELLS // block.columns.shape[1], 1)
        for some in (slice(k, k + step) for k in range(0, len(weights), step)):
            terms = block.terms(linear, loading, u[:, some], order > 0)
            weights[some] = np.exp(np.minimum(block.heights(terms, u[:, some]) + shift[some], 300))
            if order and not (live := weights[some] > 1e-200).all():
                terms = terms.where(block.by_row(live.astype(float)) > 0)
            if order:
                slopes.append(block.slopes(terms, u[:, some]))
            if order > 1:
                _add_moments(moments, block, terms, u[:, some], weights[some])
        total = weights.sum(axis=0)
        found.values[groups] = np.log(total) + self.modes.height[groups] + self.log_volume[groups]
        if not order:
            return
        weights /= total
        scores, by_effect = (np.concatenate(x, axis=1) for x in zip(*slopes))
        mean = np.einsum("pkg,kg->pg", scores, weights)
        found.scores[groups] = mean.T
        sharp = order > 1 and self.modes.curvature[groups].max() > _SHARP
        if self.exact or sharp:
            by_node = np.tensordot(loading.T, by_effect, 1) - u
        if self.exact:
            found.scores[groups] += self._through_nodes(block, by_node * weights, z)
        if order < 2:
            return
        share, gaps = self.panel.weights[groups], scores - mean[:, None]
        if sharp:
            # The integral is the same if u moves with the parameters, by any slopes. With those
            # of the score's regression on its part by u, neither term is large.
            node_mean = np.einsum("akg,kg->ag", by_node, weights)
            node_gaps = by_node - node_mean[:, None]
            variance = np.einsum("akg,bkg,kg->gab", node_gaps, node_gaps, weights)
            covariance = np.einsum("akg,pkg,kg->gap", node_gaps, gaps, weights)
            moves = -np.linalg.solve(variance + 1e-3 * np.eye(len(u)), covariance)
            gaps += np.einsum("gap,akg->pkg", moves, node_gaps)
            if not self.exact:
                found.scores[groups] += np.einsum("gap,ag->gp", moves, node_mean)
            mean_slopes = np.einsum("akg,kg->ag", by_effect, weights)
            mixed, by_nodes = _hessian_by_nodes(block, moments, total, loading, mean_slopes)
            half = np.einsum("g,gap,gaq->pq", share, moves, mixed + by_nodes @ moves / 2)
            found.hessian[:] += half + half.T
        gaps = (gaps * np.sqrt(weights * share)).reshape(len(scores), -1)
        found.hessian[:] += gaps @ gaps.T + _mean_hessian(block, moments, share / total)

    def _through_nodes(self, block: Block, pulls: Array, z: Array) -> Array:
        """What the score gains as the mode and the curvature there move the nodes.

        That takes third derivatives along the curvature's axes, found as differences of scores.
        """
        groups, (linear, loading) = block.groups, block.split(self.point)
        centre, root, size = self.centre[groups].T[:, None], self.root[groups], len(loading)

        def slopes(steps: Array) -> Array:
            """By the point and by the node, at both ends of some steps from the mode."""
            u = centre + _NUDGE * np.concatenate([steps, -steps, 0 * steps[:, :1]], axis=1)
            by_point, by_effect = block.slopes(block.terms(linear, loading, u, True), u)
            return np.concatenate([by_point, np.tensordot(loading.T, by_effect, 1) - u])

        by_root = np.eye(size) + root.transpose(0, 2, 1) @ (pulls.transpose(2, 0, 1) @ z.T)
        upper = np.triu(by_root)
        sizes, axes = np.linalg.eigh((upper + np.triu(by_root, 1).transpose(0, 2, 1)) / 2)
        found = slopes((root @ axes).transpose(1, 2, 0))
        second_differences = (found[:, :size] + found[:, size:-1] - 2 * found[:, -1:]) / _NUDGE**2
        by_curvature = (second_differences * sizes.T).sum(axis=1)
        by_mode = (pulls.sum(axis=1) + by_curvature[-size:]).T[:, :, None]
        way = root.transpose(0, 2, 1) @ by_mode
        length = np.linalg.norm(way, axis=1, keepdims=True) + 1e-300
        found = slopes((root @ (way / length)).transpose(1, 2, 0))
        return (by_curvature + (found[:, 0] - found[:, 1]) * length.ravel() / (2 * _NUDGE))[
            :-size
        ].T


def _add_moments(
    moments: dict[tuple[int, int], Array], block: Block, terms: Jet, u: Array, weights: Array
) -> None:
    """Each row's second derivatives, summed over nodes times 1, the effects and their products."""
    weights, factors = block.by_row(weights), block.by_row(u)
    for (i, j), part in terms.second.items():
        weighted, moved = part * weights, (i in block.targets) + (j in block.targets)
        if (i, j) not in moments:
            moments[i, j] = np.zeros((len(u) + 1, len(u) + 1, weights.shape[1]))
        sums = moments[i, j]
        sums[0, 0] += weighted.sum(axis=0)
        for a, factor in enumerate(factors if moved else (), 1):
            once = weighted * factor
            sums[0, a] += once.sum(axis=0)
            for b in range(a, len(u) + 1 if moved == 2 else a):
                sums[a, b] += np.einsum("kr,kr->r", once, factors[b - 1])


def _hessian_by_nodes(
    block: Block,
    moments: dict[tuple[int, int], Array],
    total: Array,
    loading: Array,
    mean_slopes: Array,
) -> tuple[Array, Array]:
    """Each group's mean second derivatives of the log integrand that involve the node ``u``.

    They are those by ``u`` and the point, as (groups, effects, parameters), and by ``u`` twice.
    ``mean_slopes`` is the mean score by the effects, as (effects, groups).
    """
    size, slices = len(loading), block.rows.slices
    fixed = np.zeros((len(total), size, slices[-1].stop))
    pairs = np.zeros((len(total), size, size, 1 + size))  # times 1, and times each entry of u
    for a, (i, column) in enumerate(zip(block.targets, block.columns)):
        for j, own in enumerate(slices):
            if (sums := moments.get((min(i, j), max(i, j)))) is None:
                continue
            matrix = block.loadings[j][: own.stop - own.start]
            fixed[:, a, own] = (block.sums(matrix * (column * sums[0, 0])) / total).T
            for b in np.flatnonzero(np.equal(block.targets, j)):
                pairs[:, a, b] = (block.sums(sums[0] * (column * block.columns[b])) / total).T
    by_loading = np.einsum("ac,gabd->gcbd", loading, pairs[..., 1:])
    by_loading += np.einsum("bg,cd->gcbd", mean_slopes, np.eye(size))
    mixed = np.concatenate([loading.T @ fixed, by_loading.reshape(len(total), size, -1)], axis=2)
    return mixed, loading.T @ pairs[..., 0] @ loading - np.eye(size)


def _mean_hessian(block: Block, moments: dict[tuple[int, int], Array], shares: Array) -> Array:
    """The mean over the nodes of the Hessian given the effects."""
    size, slices = len(block.targets), block.rows.slices
    total = np.zeros((slices[-1].stop + size * size,) * 2)
    shares = block.by_row(shares) * (1.0 if block.rows.weights is None else block.rows.weights[0])

    def columns(i: int, factor: int) -> tuple[Array, Ints]:
        """Those of a predictor that go with 1, or with one of the effects, and their places."""
        own = np.arange(slices[i].start, slices[i].stop)
        if not factor:
            return block.loadings[i][: len(own)], own
        moving = np.flatnonzero(np.equal(block.targets, i))
        return block.loadings[i][len(own) :], slices[-1].stop + size * moving + factor - 1

    sides = [
        [columns(i, a) for a in range(1 + size * (i in block.targets))] for i in range(len(slices))
    ]
    for (i, j), sums in moments.items():
        sums *= shares
        for a, (left, rows) in enumerate(sides[i]):
            for b, (right, places) in enumerate(sides[j]):
                total[rows[:, None], places] += (
                    (left * sums[min(a, b), max(a, b)]) @ right.T / (1 + (i == j))
                )
    return total + total.T
