"""The ``s()`` of a formula, as a transform that patsy lets learn from the data."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._checks import choose, whole_number
from .._numerics.splines import SplineBasis
from .._numerics.types import Array
from .frames import codes_of, is_boxed, tidy

_DEFAULT_SIZE = {1: 10, 2: 30}  # by the number of variables, as in mgcv


class SmoothTransform:
    """Its attributes are saved, and so are plain data.

    ``bases`` has the fields of a ``SplineBasis`` for each level of a factor ``by``, or else for the
    one curve. ``limits`` has the lowest and the highest value of each variable.
    """

    levels: list[Any] | None
    bases: list[dict[str, Any]]
    limits: Array
    size: int

    def __init__(self, weights: Array | None = None) -> None:
        """The rows' ``weights`` are kept only until it has learnt."""
        self.weights = weights

    def memorize_chunk(
        self,
        *variables: Any,
        k: int | None = None,
        bs: str = "tp",
        by: Any = None,
        knots: Any = None,
        **others: Any,
    ) -> None:
        cycle = _checked_options(len(variables), bs, knots, others)
        least = 2 + len(variables) + (bs == "cc")
        self.size = _DEFAULT_SIZE[len(variables)] if k is None else whole_number("k", k, least)
        self.levels = _levels(by)
        found = self.arguments(*variables, by=by)
        weights, self.weights = np.ones(len(found)) if self.weights is None else self.weights, None
        used = np.isfinite(found).all(axis=1) & (weights > 0)
        points, codes, weights = found[used, :-1], found[used, -1], weights[used]
        _require_spread(points, "")
        self.limits, self.bases = np.array([points.min(axis=0), points.max(axis=0)]), []
        for number, level in enumerate(self.levels or [None]):
            own = slice(None) if level is None else codes == number
            _require_spread(points[own], "" if level is None else f" where by is {level!r}")
            ends = self.limits[:, 0] if bs == "cc" and cycle is None else cycle
            basis = SplineBasis.of(points[own], weights[own], self.size, bs, ends)
            # The formula's other terms hold the level of a curve, but not that of a coefficient.
            centred = by is None or self.levels
            self.bases.append(vars(basis.centred(points, weights) if centred else basis))

    def memorize_finish(self) -> None:
        """The data come as one chunk."""

    def arguments(self, *variables: Any, by: Any = None, **_: Any) -> Array:
        """The variables as columns, and last the value of ``by`` or the number of its level."""
        columns = list(map(_numbers, variables))
        if self.levels is None:
            return np.column_stack(
                [*columns, np.ones(len(columns[0])) if by is None else _numbers(by)]
            )
        codes = codes_of("by", pd.Series(by.data if is_boxed(by) else by), self.levels)
        return np.column_stack([*columns, np.where(codes < 0, np.nan, codes)])

    def transform(self, *variables: Any, **options: Any) -> Array:
        found, bases = self.arguments(*variables, **options), self.splines()
        points, by = found[:, :-1], found[:, -1]
        if self.levels is None:
            return bases[0].columns(points) * by[:, None]
        blocks = [np.zeros((len(by), len(basis.roughness))) + 0 * by[:, None] for basis in bases]
        for number, (basis, block) in enumerate(zip(bases, blocks)):
            block[by == number] = basis.columns(points[by == number])
        return np.hstack(blocks)

    def splines(self) -> list[SplineBasis]:
        return [SplineBasis(**fields) for fields in self.bases]


SMOOTH = patsy.stateful_transform(SmoothTransform)


def weighted_smooth(weights: Array | None) -> Any:
    """``SMOOTH`` for learning from rows with these weights."""
    return patsy.stateful_transform(partial(SmoothTransform, weights))


def _checked_options(n_variables: int, bs: str, knots: Any, others: dict[str, Any]) -> Array | None:
    """The two ends of a cycle, if they are given."""
    if others:
        raise ValueError(f"s() takes k, bs, by and knots, but not {', '.join(others)}.")
    if bs == "re":
        raise ValueError("In place of s(g, bs='re'), write (1 | g).")
    if n_variables not in (1, 2):
        raise ValueError("s() takes one or two variables. Give its options by name, as in k=20.")
    if choose("bs", bs, ("tp", "cr", "cc")) != "tp" and n_variables == 2:
        raise ValueError(f"bs={bs!r} is for one variable.")
    if knots is None:
        return None
    cycle = np.array(knots, dtype=float)
    if bs != "cc" or cycle.shape != (2,) or not -np.inf < cycle[0] < cycle[1] < np.inf:
        raise ValueError("knots is the two ends of a cycle, as in s(hour, bs='cc', knots=(0, 24)).")
    return cycle


def _levels(by: Any) -> list[Any] | None:
    if by is None:
        return None
    column = pd.Series(by.data if is_boxed(by) else by)
    if column.dtype.kind in "iuf" and not is_boxed(by):
        return None
    return pd.Categorical(column).remove_unused_categories().categories.tolist()


def _numbers(values: Any) -> Array:
    if np.ndim(values) != 1:
        raise ValueError(
            "Each variable of s() is one column. Give its options by name, as in k=20."
        )
    column = pd.Series(values)
    if column.dtype.kind not in "biuf":
        raise ValueError(
            f"s() takes numbers, not {column.dtype}. A factor goes into by=, and a date must be "
            "made a number, such as the days since the first."
        )
    return np.asarray(tidy(column), dtype=float)


def _require_spread(points: Array, where: str) -> None:
    spread = np.ptp(points, axis=0) if len(points) else np.zeros(1)
    if not spread.all():
        raise ValueError(f"A variable of s() has only one value{where}.")
    if np.linalg.matrix_rank((points - points.mean(axis=0)) / spread, 1e-7) < points.shape[1]:
        raise ValueError(f"The two variables of s() lie on one line{where}. Use one of them.")
