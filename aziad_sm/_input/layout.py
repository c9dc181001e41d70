"""A model's rows as arrays, and the description of them that outlives ``remove_data``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._estimation.model.design import Design, GroupedColumns, PartDesign
from .._estimation.model.parts import MAIN
from .._numerics.types import Array, Ints
from .arguments import PARTS, row_copies
from .grouping import Grouping, column_slices
from .smooth_terms import Smooth

_RECORDS = {"groupings": Grouping, "smooths": Smooth}


@dataclass(frozen=True)
class Layout:
    """What a model knows of its data even after ``remove_data``. It is saved field by field."""

    endog_name: str
    columns: dict[str, list[str]]  # by part, in the parameters' order; none without covariates
    given: list[str]  # the arguments that had a value for each row
    labelled: bool
    drops_missing: bool
    nobs: int
    n_zeros: int
    largest: float
    constants: list[bool]  # whether each part's columns span one
    notes: list[str]
    groupings: tuple[Grouping, ...] = ()
    outermost: int | None = None  # the position of the grouping in which all others are nested
    n_censored: int = 0
    cap: float | None = None  # ``censor_above``, if all rows have the same
    smooths: tuple[Smooth, ...] = ()

    @property
    def regression(self) -> bool:
        return bool(self.columns)

    @property
    def crossed(self) -> bool:
        """Whether the groupings cross, so that no two sets of rows are known to be independent."""
        return bool(self.groupings) and self.outermost is None

    def design(self, arrays: dict[str, Array], rows: int) -> Design:
        """The design of these rows, in the user's columns. A part without an array is all ones."""
        parts = {}
        for argument in self.columns:
            part = PARTS[argument]
            matrix = arrays[argument].T[None] if argument in arrays else np.ones((1, 1, rows))
            offset = arrays.get(part.offset or "")
            if part.name == MAIN and "exposure" in arrays:
                offset = np.log(arrays["exposure"]) + (0 if offset is None else offset)
            parts[part.name] = PartDesign(matrix, None if offset is None else offset[None])
        # A row without trials has no weight, and its predictions are set apart.
        trials = np.maximum(arrays["trials"], 1)[None] if "trials" in arrays else None
        copies = row_copies(arrays) if self.groupings else None
        others = (copies, arrays.get("censor_above"), arrays.get("var_weights"))
        return Design(
            parts, trials, self._terms(arrays, rows), *(x if x is None else x[None] for x in others)
        )

    def with_smooths(self, design: Design) -> Design:
        """The design of the fitted rows, with the penalties that a search needs."""
        for x in self.smooths:
            name = PARTS[x.argument].name
            roots = (*design[name].smooths, x.root(len(self.columns[x.argument])))
            design = design.with_part(name, design[name]._replace(smooths=roots))
        return design

    def _terms(self, arrays: dict[str, Array], rows: int) -> tuple[GroupedColumns, ...]:
        """Without ``exog_re`` every effect is an intercept."""
        terms = []
        for i, own in enumerate(column_slices(self.groupings)):
            columns = np.ones((own.stop - own.start, rows))
            if "exog_re" in arrays:
                columns[:] = arrays["exog_re"].T[own]
            groups = arrays["groups"][None, :, i] if "groups" in arrays else None
            terms.append(GroupedColumns(columns[None], groups))
        return tuple(terms)

    def saved(self) -> dict[str, Any]:
        return {**vars(self), **{x: list(map(vars, getattr(self, x))) for x in _RECORDS}}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Layout:
        records = {name: tuple(kind(**x) for x in saved[name]) for name, kind in _RECORDS.items()}
        return cls(**{**saved, **records})


@dataclass(frozen=True)
class Observations:
    """Arrays under their arguments' names. ``kept`` are the rows' positions in the user's data."""

    arrays: dict[str, Array]
    index: pd.Index | None
    kept: Ints | None
    n_source_rows: int

    def __len__(self) -> int:
        return len(self.arrays["endog"])
