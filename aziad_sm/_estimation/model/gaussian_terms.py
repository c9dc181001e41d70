"""Which random effects a model has, and what their standard deviations and correlations imply."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._distributions.baselines import Parameter
from ..._numerics.jets import Jet, constants, dense, variables
from ..._numerics.types import Array

MOST_EFFECTS = 3
SD, CORRELATION = Parameter("sd"), Parameter("corr", -1.0, 1.0)


@dataclass(frozen=True)
class Effects:
    """A group has ``main`` effects in the main part, and then perhaps one in the zero part.

    They are ``loading @ u`` for standard normal ``u``. ``nodes`` fixes the size of the quadrature.
    """

    main: int
    zero: bool
    independent: bool = False
    nodes: int | None = None

    @property
    def size(self) -> int:
        return self.main + self.zero

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return [(a, b) for b in range(self.size) for a in range(b) if not self.independent]

    @property
    def ranges(self) -> tuple[Parameter, ...]:
        """Of the *scales*: each effect's sd, then each pair's correlation."""
        return (SD,) * self.size + (CORRELATION,) * len(self.pairs)

    def targets(self, main_index: int) -> tuple[int, ...]:
        """The predictor that each effect moves."""
        return (main_index,) * self.main + (0,) * self.zero

    def factor(self, scales: Sequence[Jet]) -> list[list[Jet]]:
        """The loading as Cholesky's factor, by rows. NaN if the correlations are impossible."""
        correlation, rows = dict(zip(self.pairs, scales[self.size :])), list[list[Jet]]()
        for b in range(self.size):
            row: list[Jet] = []
            for a in range(b):
                known = sum((x * y for x, y in zip(row, rows[a])), Jet(0.0))
                row.append((correlation.get((a, b), Jet(0.0)) - known) / rows[a][a])
            rows.append([*row, _root(1 - sum((x * x for x in row), Jet(0.0)))])
        return [
            [sd * x for x in row] + [Jet(0.0)] * (self.size - len(row))
            for sd, row in zip(scales, rows)
        ]

    def loading(self, scales: Array) -> Array:
        return np.array([[x.value for x in row] for row in self.factor(constants(scales))])

    def loading_derivatives(self, scales: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of each of its entries, row by row."""
        found = [dense(x, len(scales)) for row in self.factor(variables(scales)) for x in row]
        return np.array([x for x, _ in found]), np.array([x for _, x in found])

    def scales(self, loading: Array) -> Array:
        """A correlation with an effect that does not vary is 0."""
        sds = np.linalg.norm(loading, axis=1)
        units = loading / np.where(sds > 0, sds, 1)[:, None]
        found = np.array([units[a] @ units[b] for a, b in self.pairs])
        return np.append(sds, np.where(np.abs(found) > 1 - 1e-15, np.sign(found), found))

    def spreads(self, scales: Sequence[Jet], columns: Array) -> tuple[Jet, Jet, Jet]:
        """Each row's ``a, c, d``: its main predictor moves by ``a u``, the other by ``c u + d v``.

        ``columns`` are the effects', as a design has them.
        """
        factor, nothing = self.factor(scales), Jet(np.zeros((1, 1)))
        main = [
            sum((factor[a][b] * columns[:, a] for a in range(self.main)), nothing)
            for b in range(self.size)
        ]
        zero = [x * columns[:, self.main] for x in factor[-1]] if self.zero else []
        a = _root(sum((x * x for x in main), nothing), 1e-200)
        c = sum((x * y for x, y in zip(main, zero)), nothing) / a
        return a, c, _root(sum((x * x for x in zero), nothing) - c * c, 1e-30)


def _root(square: Jet, least: float = 1e-16) -> Jet:
    """At zero, where its slope is infinite, it stops at the root of ``least``."""
    root = np.sqrt(np.where(square.value < -1e-9, np.nan, np.maximum(square.value, least)))
    return square.through(root, 0.5 / root, -0.25 / root**3)
