"""Spline bases whose roughness penalty is diagonal.

A spline is a sum of one kernel for each knot and a polynomial, which costs no roughness. With the
thin plate kernels of one or two variables, keeping the leading eigenvectors of the kernel matrix
gives a thin plate regression spline (Wood 2003, JRSS B 65, 95-114). A cycle has the kernel of the
periodic cubic spline. The columns are then rotated to be orthonormal over the data and ordered by
roughness (Demmler and Reinsch 1975).

Points are (rows, variables), and ``counts`` say how much each counts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from .types import Array

_KNOTS = {1: 150, 2: 400}  # by the number of variables; more hardly change the leading eigenvectors
_CELLS = 40_000  # of a kernel at once, so that the work stays in the processor's cache
_DIGITS = 7  # of the range: points that agree in so many count as one


@dataclass(frozen=True)
class SplineBasis:
    """The unpenalised columns come first, and the very first is the constant.

    ``knots`` are measured from ``origin`` in units of ``width``, which is the period of a cycle.
    ``weights`` take the kernels and the polynomial to the columns. The roughness of a combination
    of the columns is the sum of its squared coefficients times ``roughness``.
    """

    origin: Array
    width: float
    cyclic: bool
    knots: Array
    weights: Array
    roughness: Array

    def _polynomial(self, scaled: Array) -> Array:
        return np.column_stack([np.ones(len(scaled)), *([] if self.cyclic else scaled.T)])

    def _kernel(self, scaled: Array) -> Array:
        gaps = [x[:, None] - knots for x, knots in zip(scaled.T, self.knots.T)]
        if len(gaps) == 2:
            squares = gaps[0] ** 2 + gaps[1] ** 2
            return squares * np.log(squares + 1e-300)
        if self.cyclic:
            turn = gaps[0] - np.floor(gaps[0])
            return -((turn * (1 - turn)) ** 2)
        return gaps[0] * gaps[0] * np.abs(gaps[0])

    def columns(self, points: Array) -> Array:
        """As (rows, columns). Beyond the outer knots, a spline of one variable is a line."""
        scaled, size = (points - self.origin) / self.width, len(self.knots)
        found, step = self._polynomial(scaled) @ self.weights[size:], max(_CELLS // size, 1)
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            found[rows] += self._kernel(scaled[rows]) @ self.weights[:size]
        return found

    def centred(self, points: Array, counts: Array) -> SplineBasis:
        """Without the constant, and with each column's mean over these points at zero."""
        weights = self.weights.copy()
        weights[len(self.knots)] -= counts @ self.columns(points) / counts.sum()
        return replace(self, weights=weights[:, 1:], roughness=self.roughness[1:])

    @classmethod
    def of(
        cls, points: Array, counts: Array, size: int, kind: str, cycle: Array | None = None
    ) -> SplineBasis:
        """At most ``size`` columns, and fewer if the points are too few for them.

        ``kind`` is mgcv's "tp", "cr" or "cc". The ends of a ``cycle`` default to the points' own.
        """
        origin, end = (points.min(axis=0), points.max(axis=0)) if cycle is None else cycle[:, None]
        width, cyclic = float(np.max(end - origin)), kind == "cc"
        scaled = np.round((points - origin) / width, _DIGITS)
        size -= cyclic  # its first knot is also its last
        count = max(_KNOTS[points.shape[1]], 3 * size) if kind == "tp" else size
        knots = _knots(np.round(scaled % 1, _DIGITS) if cyclic else scaled, count, cyclic)
        basis = cls(origin, width, cyclic, knots, np.empty(0), np.empty(0))

        kernel, polynomial = basis._kernel(knots), basis._polynomial(knots)
        sizes, directions = np.linalg.eigh(kernel)
        leading = directions[:, np.argsort(-np.abs(sizes))[:size]]
        allowed = leading @ linalg.null_space(polynomial.T @ leading)
        sizes, directions = np.linalg.eigh(allowed.T @ kernel @ allowed)
        kept = sizes > 1e-14 * sizes.max(initial=0)
        rough = allowed @ directions[:, kept] / np.sqrt(sizes[kept])
        free = polynomial.shape[1]
        weights = np.roll(linalg.block_diag(rough, np.eye(free)), free, axis=1)
        basis = replace(basis, weights=weights)
        return cls._orthonormal(basis, points, counts, free)

    def _orthonormal(self, points: Array, counts: Array, free: int) -> SplineBasis:
        """From columns of which the first ``free`` have no roughness, and the others 1."""
        upper: Any = np.linalg.qr(
            self.columns(points) * np.sqrt(counts / counts.sum())[:, None], mode="r"
        )
        _, sizes, right = np.linalg.svd(upper[free:, free:], full_matrices=False)
        kept = sizes > 1e-7 * sizes.max(initial=0)
        turn = linalg.block_diag(np.linalg.inv(upper[:free, :free]), right[kept].T / sizes[kept])
        turn[:free, free:] = -turn[:free, :free] @ upper[:free, free:] @ turn[free:, free:]
        basis = replace(self, weights=self.weights @ turn)
        # Signs are fixed at a point outside any symmetry of the knots, so that they are the same
        # on every machine.
        beyond = self.origin + self.width * np.array([1.23, 1.57])[: len(self.origin)]
        signs = np.where(basis.columns(beyond[None])[0] < 0, -1, 1)
        roughness = np.append(np.zeros(free), (sizes.max(initial=0) / sizes[kept]) ** 2)
        return replace(basis, weights=basis.weights * signs, roughness=roughness)


def _knots(scaled: Array, count: int, cyclic: bool) -> Array:
    """At most ``count`` of the distinct points, whatever the order of the rows."""
    if scaled.shape[1] == 1:
        distinct = np.unique(scaled)
        places = np.linspace(0, len(distinct) - (not cyclic), count, endpoint=not cyclic)
        return distinct[np.unique(np.rint(places).astype(np.intp) % len(distinct)), None]
    # Evenly spaced picks could fall into step with a grid.
    distinct = np.unique(scaled[:, 0] + 1j * scaled[:, 1])
    picks = distinct[np.random.default_rng(0).permutation(len(distinct))[:count]]
    return np.column_stack([picks.real, picks.imag])
