"""The covariates of each row, and the change of basis that makes their scale irrelevant.

Every array has the samples of a batch on its first axis and the rows on its last. An array that
all samples share has a first axis of length 1.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..._numerics.types import Array, Ints, Selection
from .parts import ZERO

_COLLINEAR = 1e-11
_ROWS_AT_ONCE = 8192
_WIDE_OFFSET = 15.0

_Cell = TypeVar("_Cell", bound=np.generic)


class PartDesign(NamedTuple):
    """One part's ``matrix``, as (samples, columns, rows), and its ``offset``, as (samples, rows).

    In a standardised design, ``has_constant`` says that the first column is all ones. Each
    of the ``smooths`` is a matrix R, and that smooth's roughness is the squared length of R times
    the part's coefficients. At a given smoothness, the search turns the columns so that the whole
    penalty is half the sum of ``ridge`` times the squared coefficients.
    """

    matrix: Array
    offset: Array | None = None
    has_constant: bool = False
    smooths: tuple[Array, ...] = ()
    ridge: Array | None = None

    def combined(self, combinations: Array, has_constant: bool = False) -> PartDesign:
        """With these ``combinations`` of the columns, as (old, new), in their place."""
        smooths = tuple(root @ combinations for root in self.smooths)
        return PartDesign(combinations.T @ self.matrix, self.offset, has_constant, smooths)

    @property
    def wide_offset(self) -> bool:
        """Whether the offset spans more than any exposure would, as when its log is forgotten."""
        return self.offset is not None and bool(np.ptp(self.offset) > _WIDE_OFFSET)


class GroupedColumns(NamedTuple):
    """The sparse design of a Gaussian term: a row has entries only for its own group's effects.

    ``columns`` has those entries, as (samples, effects, rows). ``groups`` has each row's group,
    numbered from 0. For new rows it is -1 where the fit has not seen the group, or else None.
    """

    columns: Array
    groups: Array | None = None


@dataclass(frozen=True)
class Design:
    """What a model knows of each row besides the outcome.

    Without ``parts`` the model has no covariates, and is fitted in its natural parameters. A design
    may have more parts than a family uses, so that several families can share it.
    """

    parts: Mapping[str, PartDesign] = field(default_factory=dict)
    trials: Array | None = None
    terms: tuple[GroupedColumns, ...] = ()  # in the order of ``Family.terms``
    copies: Array | None = None  # how often each row occurs within its group
    caps: Array | None = None  # an outcome that reaches its cap is censored there
    var_weights: Array | None = None  # how many values each outcome is the mean of

    def __getitem__(self, name: str) -> PartDesign:
        return self.parts[name]

    @property
    def columns(self) -> dict[str, Array]:
        """Those of ``trials``, ``caps`` and ``var_weights`` that are in use."""
        found = {"trials": self.trials, "caps": self.caps, "var_weights": self.var_weights}
        return {name: x for name, x in found.items() if x is not None}

    @property
    def kind(self) -> tuple[object, ...]:
        """Among the designs of one choice, those of a kind differ in their zero part alone."""
        return *self.columns, frozenset(self.parts.keys() - {ZERO}), len(self.terms)

    def map(self, change: Callable[[Array], Array]) -> Design:
        """The design with ``change`` applied to each of its arrays."""

        def optional(x: Array | None) -> Array | None:
            return None if x is None else change(x)

        parts = {
            name: part._replace(matrix=change(part.matrix), offset=optional(part.offset))
            for name, part in self.parts.items()
        }
        terms = tuple(GroupedColumns(change(x.columns), optional(x.groups)) for x in self.terms)
        columns = {name: change(x) for name, x in self.columns.items()}
        return Design(parts, terms=terms, copies=optional(self.copies), **columns)

    def with_part(self, name: str, part: PartDesign) -> Design:
        return replace(self, parts={**self.parts, name: part})

    def without_part(self, name: str) -> Design:
        return replace(self, parts={key: x for key, x in self.parts.items() if key != name})

    def at_rows(self, index: Ints | None) -> Design:
        """A shared design at the rows that each sample of a batch has drawn."""
        if index is None:
            return self
        once = replace(self, copies=None)
        return once.map(lambda x: np.moveaxis(x[0].take(index, axis=-1), -2, 0))

    def shifted(self, names: Sequence[str], shifts: Array) -> Design:
        """With each row of ``shifts`` added to the offset of the part that ``names`` gives."""
        parts = dict(self.parts)
        for name, shift in zip(names, shifts):
            offset = parts[name].offset
            parts[name] = parts[name]._replace(
                offset=shift[None] + (0 if offset is None else offset)
            )
        return replace(self, parts=parts)


def of_samples(x: NDArray[_Cell], samples: Selection) -> NDArray[_Cell]:
    """Some samples of a batched array, which may be shared by all."""
    return x if len(x) == 1 else x[samples]


def repeated_rows(weights: Array) -> Ints:
    """The number of each row, as often as its frequency weight says."""
    return np.repeat(np.arange(len(weights)), weights.astype(np.intp))


class Collinear(ValueError):
    """The ``columns`` of a design are linearly dependent."""

    def __init__(self, columns: Ints) -> None:
        super().__init__(columns)
        self.columns = columns


@dataclass(frozen=True)
class Basis:
    """``X @ transform`` has orthogonal columns of mean square 1; the first is 1 if it can be."""

    transform: Array
    inverse: Array
    has_constant: bool

    @classmethod
    def of(cls, matrix: Array) -> Basis:
        """The basis of a rows-by-columns matrix."""
        rows, size = matrix.shape
        if not size:
            return cls(np.eye(0), np.eye(0), False)
        # The triangular factor stands in for the rows, with a column of ones carried along.
        factor = np.zeros((size + 1, size + 1))
        for start in range(0, rows, _ROWS_AT_ONCE):
            part = matrix[start : start + _ROWS_AT_ONCE]
            stacked = np.ones((size + 1 + len(part), size + 1), order="F")
            stacked[: size + 1], stacked[size + 1 :, :size] = factor, part
            factor = np.triu(linalg.lapack.dgeqrf(stacked, overwrite_a=True)[0][: size + 1])
        factor /= np.sqrt(rows)
        upper, ones = factor[:size, :size], factor[:size, size]
        _check_rank(upper)
        has_constant = bool(abs(factor[size, size]) < 1e-9)
        rotation = np.eye(size)
        if has_constant:
            rotation = np.linalg.qr(ones[:, None], mode="complete")[0]
            rotation[:, 0] = ones
        return cls(linalg.solve_triangular(upper, rotation), rotation.T @ upper, has_constant)

    def columns(self, matrix: Array) -> Array:
        """The standardised columns, laid out for a ``Design``."""
        return (self.transform.T @ matrix.T)[None]


def equilibrated(matrix: Array) -> Array:
    """With its columns and then its rows scaled to at most 1, so that its rank has no units."""
    for axis in (0, 1):
        largest = np.abs(matrix).max(axis=axis, keepdims=True, initial=0)
        matrix = matrix / np.where(largest > 0, largest, 1)
    return matrix


def orthonormal_span(columns: Array) -> Array:
    """An orthonormal basis, as (rows, rank), for ``columns``, which are (columns, rows).

    Each column is scaled first, so the rank does not depend on their units.
    """
    norms = np.linalg.norm(columns, axis=1)
    scaled = columns[norms > 0] / norms[norms > 0, None]
    directions, sizes, _ = np.linalg.svd(scaled.T, full_matrices=False)
    return directions[:, sizes > _COLLINEAR / 10]


def spans(basis: Array, columns: Array) -> bool:
    """Whether each of ``columns`` is a combination of ``basis``. Both are (columns, rows)."""
    span = orthonormal_span(basis)
    residuals = np.linalg.norm(columns - (columns @ span) @ span.T, axis=1)
    return bool(np.all(residuals <= 1e-8 * np.linalg.norm(columns, axis=1)))


def _check_rank(upper: Array) -> None:
    norms = np.linalg.norm(upper, axis=0)
    dependent = np.flatnonzero(np.abs(np.diag(upper)) <= _COLLINEAR * norms)
    if dependent.size:
        last = dependent[0]
        weights = linalg.solve_triangular(upper[:last, :last], upper[:last, last]) if last else []
        involved = np.flatnonzero(np.abs(weights) * norms[:last] > 1e-7 * norms[last])
        raise Collinear(np.append(involved, last))
