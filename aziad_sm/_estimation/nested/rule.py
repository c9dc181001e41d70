"""Nested adaptive Gauss-Hermite quadrature at one point, with its score.

The nodes are placed by the normal distribution of Laplace's approximation, so that a group's nodes
move with those of the groups above it (Pinheiro and Chao 2006). One node would give that
approximation back. But the joint mode is a poor centre for a group with many small subgroups: its
distance from the group's mean given the data grows with their number, in standard deviations. So
the nodes of all levels but the innermost are *shifted* to that mean, which is found by iteration
(Rabe-Hesketh, Skrondal and Pickles 2005).

The score is the mean of the rows' scores given the data, and allows for the movement of the mode
and of the curvature, by the adjoint method of ``laplace/approximation.py``. It holds the shifts
fixed. They change the value only by the error of the outer levels' rules.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._numerics.types import Array
from ..laplace.approximation import Approximation
from ..laplace.factor import sums_by
from ..laplace.joint import Expansion, Joint, NoMode
from ..model.family import Family
from .tree import Frame, Posterior, Tree

_COARSE = 3  # nodes an effect of the outer levels, while their means are sought
_SETTLED, _STEPS = 1e-3, 30  # of that search, in standard deviations


class NestedRule:
    """So many ``nodes`` for each effect of a sample's nested groupings."""

    def __init__(self, joint: Joint, nodes: int) -> None:
        outer = len(joint.terms) - 1
        self.tree = Tree(joint, [nodes] * (outer + 1))
        self.coarse = Tree(joint, [_COARSE] * outer + [nodes]) if outer else None

    def refine(self, laplace: Approximation) -> NestedIntegral:
        """The integral at the point of this approximation."""
        pattern, roots = laplace.joint.pattern, _roots(laplace)
        shifts = np.zeros(pattern.places.shape)
        if self.coarse is None:
            return NestedIntegral(laplace.mode, self.tree, shifts)
        outer = pattern.chain[pattern.stages[0].size :]
        # The slope of Laplace's determinant gives the means to the first order.
        pull = laplace.at.pulls(laplace.determinant_slopes[laplace.joint.targets])
        shifts[outer] = laplace.floored.whitened(pull)[pattern.places[outer]]
        for _ in range(_STEPS):
            frame = _frame(laplace.mode, roots, shifts)
            step = self.coarse.integrate(laplace.at, frame, False).z[outer]
            shifts[outer] += step
            if not np.abs(step).max() > _SETTLED:
                break
        if not np.isfinite(shifts).all():
            raise NoMode
        return NestedIntegral(laplace.mode, self.tree, shifts)


def slack_of(family: Family) -> float:
    """How far the value may stray from what the score implies, as the shifts move."""
    return 0.1 / (family.nodes or 1) ** 3


def _roots(laplace: Approximation) -> Array:
    """A triangular root of the covariance of each row's local ``u``, as (u, z, rows)."""
    pattern, found = laplace.joint.pattern, []
    for places in pattern.places:
        # A row has one group of each level, so all groups can be moved at once.
        ones = np.zeros(pattern.n_effects)
        ones[places] = 1
        found.append(laplace.floored.unwhitened(ones)[pattern.places])
    return np.stack(found, axis=1)


def _frame(mode: Expansion, roots: Array, shifts: Array) -> Frame:
    centre = mode.u[mode.at.joint.pattern.places] + np.einsum("ajr,jr->ar", roots, shifts)
    return Frame(centre, roots)


class NestedIntegral(Approximation):
    """``shifts`` are added to the nodes, and are (local effects, rows)."""

    def __init__(self, mode: Expansion, tree: Tree, shifts: Array) -> None:
        super().__init__(mode)
        self._tree, self._shifts, self._roots = tree, shifts, _roots(self)

    def around(self, mode: Expansion) -> Approximation:
        return NestedIntegral(mode, self._tree, self._shifts)

    def _integrate(self, derivatives: bool) -> Posterior:
        frame = _frame(self.mode, self._roots, self._shifts)
        return self._tree.integrate(self.at, frame, derivatives)

    @cached_property
    def _posterior(self) -> Posterior:
        """With the shifts counted in ``z``, so that it is measured from the mode."""
        (logs, z, products, slopes, slopes_by_z), shifts = self._integrate(True), self._shifts
        products = products + shifts[:, None] * (z + shifts) + z[:, None] * shifts
        slopes_by_z = slopes_by_z + slopes[self.joint.targets, None] * shifts
        return Posterior(logs, z + shifts, products, slopes, slopes_by_z)

    @cached_property
    def by_unit(self) -> Array:
        logs = (vars(self).get("_posterior") or self._integrate(False)).logs
        return logs - np.bincount(self.joint.effect_units, self.floored.log_pivots, len(logs))

    def _direct_slopes(self) -> tuple[Array, Array, Array]:
        found, means = self._posterior, self.mode.u.copy()
        means[self.joint.pattern.places] += np.einsum("ajr,jr->ar", self._roots, found.z)
        by_mode = self.at.pulls(found.slopes[self.joint.targets]) - means
        return found.slopes, by_mode, np.einsum("ajr,tjr->tar", self._roots, found.slopes_by_z)

    def _by_curvature(self) -> Array:
        """By the rule for the derivative of a Cholesky factor.

        It needs the mean of the log integrand's slope by each ``z``, times each ``z`` above it.
        An exact rule would make that minus the identity, and the result zero.
        """
        found, roots, pattern = self._posterior, self._roots, self.joint.pattern
        places, identity = pattern.places, np.eye(len(roots))[:, :, None]
        u_by_z = self.mode.u[places][:, None] * found.z
        u_by_z += np.einsum("air,ijr->ajr", roots, found.products)
        # A group's prior is shared out among its rows.
        by_u = np.einsum("tar,tjr->ajr", self.at.loaded, found.slopes_by_z)
        by_u -= u_by_z / np.bincount(places.ravel())[places][:, None]
        by_row = np.einsum("air,ajr->ijr", roots, by_u)
        means = np.array(
            [sums_by(own, x, pattern.n_effects)[:, own] for own, x in zip(places, by_row)]
        )
        rank = np.argsort(pattern.chain)
        means = np.where((rank[:, None] <= rank)[:, :, None], means, means.transpose(1, 0, 2))
        return np.einsum("air,ibr->abr", roots, np.einsum("ijr,bjr->ibr", means + identity, roots))
