"""Covariates, and the change of basis that makes their scale irrelevant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..._numerics.types import Array, Ints, Selection

_COLLINEAR = 1e-11
_ROWS_AT_ONCE = 8192
_WILD = 15.0

_Cell = TypeVar("_Cell", bound=np.generic)


@dataclass(frozen=True)
class Design:
    """What a model knows of each row besides the outcome.

    Every array has the samples of a batch on its first axis, of length 1 where they share it,
    and the rows on its last. Without ``main`` the model has its natural parameters. In a
    standardised design, ``*_constant`` says that the first column is all ones.
    """

    main: Array | None = None
    zero: Array | None = None
    offset: Array | None = None
    trials: Array | None = None
    main_constant: bool = False
    zero_constant: bool = False
    zero_offset: Array | None = None
    disp: Array | None = None
    disp_constant: bool = False
    random: Array | None = None  # the columns of the random effects, the zero part's last
    groups: Array | None = None  # each row's number, from 0
    copies: Array | None = None  # of each row within its group

    @property
    def wild_offset(self) -> bool:
        """Whether the offset spans more than any exposure would, as when its log is forgotten."""
        return self.offset is not None and bool(self.offset.max() - self.offset.min() > _WILD)

    @property
    def kind(self) -> tuple[bool, ...]:
        """Among the designs of one choice, those of a kind differ in their zero part alone."""
        return self.trials is None, self.disp is None, self.groups is None

    def map(self, change: Callable[[Array], Array]) -> Design:
        fields: dict[str, Any] = {
            name: change(x) if isinstance(x, np.ndarray) else x for name, x in vars(self).items()
        }
        return Design(**fields)

    def at_rows(self, index: Ints | None) -> Design:
        """A shared design at the rows that each sample of a batch has drawn."""
        if index is None:
            return self
        once = replace(self, copies=None)
        return once.map(lambda x: np.moveaxis(x[0].take(index, axis=-1), -2, 0))

    def moved_by(self, moves: Array, main: int) -> Design:
        """With ``moves`` added: the first ``main`` to the offset, the rest to the zero part's."""
        offset, zero = (0 if x is None else x for x in (self.offset, self.zero_offset))
        return replace(
            self,
            offset=offset + moves[None, :main].sum(axis=1),
            zero_offset=zero + moves[None, main:].sum(axis=1),
        )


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


def _check_rank(upper: Array) -> None:
    norms = np.linalg.norm(upper, axis=0)
    dependent = np.flatnonzero(np.abs(np.diag(upper)) <= _COLLINEAR * norms)
    if dependent.size:
        last = dependent[0]
        weights = linalg.solve_triangular(upper[:last, :last], upper[:last, last]) if last else []
        involved = np.flatnonzero(np.abs(weights) * norms[:last] > 1e-7 * norms[last])
        raise Collinear(np.append(involved, last))
