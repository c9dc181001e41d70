"""The covariance structure of a Gaussian term, such as the random effects of one grouping.

Each group of a term has a vector of normal effects. Their *scales* are the parameters: the
standard deviation of each effect, then the correlation of each pair that may be correlated. The
*loading* is a matrix ``L`` with covariance ``L @ L.T``, so the effects are ``L @ u`` for standard
normal ``u``. The term's data are a ``GroupedColumns``.
"""

from __future__ import annotations

import itertools
from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from ..._distributions.baselines import Parameter
from ..._numerics.jets import Jet, constants, dense, variables
from ..._numerics.types import Array, Ints
from .parts import MAIN, ZERO

MOST_EFFECTS = 3
SD, CORRELATION = Parameter("sd"), Parameter("corr", -1.0, 1.0)


@dataclass(frozen=True)
class GaussianTerm:
    """``parts`` names the predictor that each effect is added to, the main part's first.

    Effects with the same number in ``blocks`` may be correlated, and the others are independent.
    """

    parts: tuple[str, ...]
    blocks: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of effects in a group."""
        return len(self.parts)

    @property
    def in_main(self) -> int:
        """How many of them are the main part's."""
        return self.parts.count(MAIN)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The effects that have a correlation, in the order of the scales."""
        blocks = self.blocks
        return [(a, b) for b in range(self.size) for a in range(b) if blocks[a] == blocks[b]]

    @property
    def members(self) -> list[Ints]:
        """The effects of each block."""
        return [np.flatnonzero(np.equal(self.blocks, x)) for x in dict.fromkeys(self.blocks)]

    def within(self, parts: Container[str]) -> GaussianTerm:
        """The term of a model that has only these parts."""
        kept = [i for i, part in enumerate(self.parts) if part in parts]
        return GaussianTerm(*(tuple(x[i] for i in kept) for x in (self.parts, self.blocks)))  # type: ignore[arg-type]

    @property
    def ranges(self) -> tuple[Parameter, ...]:
        """The range of each scale."""
        return (SD,) * self.size + (CORRELATION,) * len(self.pairs)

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

    def correlations(self, scales: Array) -> Array:
        matrix = np.eye(self.size)
        for (a, b), value in zip(self.pairs, scales[self.size :]):
            matrix[a, b] = matrix[b, a] = value
        return matrix


def row_scales(terms: Sequence[tuple[GaussianTerm, Sequence[Jet], Array]]) -> tuple[Jet, Jet, Jet]:
    """How all effects move each row's predictors, in two standard normal variates u and v.

    The main predictor moves by ``main_sd * u``, and the zero part's by ``zero_shared * u +
    zero_own * v``. Those three are returned. Each term comes with its scales, and with its columns
    as (samples, effects, rows).
    """
    nothing = Jet(np.zeros((1, 1)))
    variances = dict.fromkeys([(MAIN, MAIN), (MAIN, ZERO), (ZERO, ZERO)], nothing)
    for term, scales, columns in terms:
        factor = term.factor(scales)
        for b in range(term.size):
            moves = dict.fromkeys(term.parts, nothing)
            for a, part in enumerate(term.parts):
                moves[part] = moves[part] + factor[a][b] * columns[:, a]
            for left, right in variances.keys() & itertools.product(moves, repeat=2):
                variances[left, right] = variances[left, right] + moves[left] * moves[right]
    main_sd = _root(variances[MAIN, MAIN], 1e-200)
    zero_shared = variances[MAIN, ZERO] / main_sd
    return main_sd, zero_shared, _root(variances[ZERO, ZERO] - zero_shared * zero_shared, 1e-30)


def _root(square: Jet, least: float = 1e-16) -> Jet:
    """At zero, where its slope is infinite, it stops at the root of ``least``."""
    root = np.sqrt(np.where(square.value < -1e-9, np.nan, np.maximum(square.value, least)))
    return square.through(root, 0.5 / root, -0.25 / root**3)
