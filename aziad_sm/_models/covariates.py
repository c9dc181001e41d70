"""The original variables of a model, and its design when they are changed."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._estimation.design import Design
from .._numerics.jets import Array
from .data_model import DataModel
from .formula import names_in
from .observations import MATRICES, design_of

_MOST_LEVELS = 30


@dataclass(frozen=True)
class Variable:
    """A factor has ``levels``, the reference first. A number that is binned is ``cut``."""

    values: Any
    levels: list[Any] | None = None
    cut: bool = False


class Covariates:
    """A variable may feed the formula, and columns of ready-made designs that equal it."""

    def __init__(self, model: DataModel) -> None:
        self.model, self.variables = model, dict[str, Variable]()
        self.places: list[tuple[str, int, str]] = []
        formula, arrays = model._formula, model._data.arrays
        if formula is not None:
            formula.require_rowwise()
            factors = {
                code: x
                for design in formula.designs.values()
                for code, x in design["factors"].items()
            }
            for name in formula.variables:
                self.variables[name] = self._from_formula(name, factors)
        for part, names in zip(MATRICES, (model._layout.main_names, model._layout.zero_names)):
            if (
                part in arrays
                and names is not None
                and (formula is None or part not in formula.designs)
            ):
                self._add_columns(part, names, arrays[part])

    def _from_formula(self, name: str, factors: dict[str, dict[str, Any]]) -> Variable:
        column = self.model.data.frame[name]
        codes = [
            code
            for code, known in factors.items()
            if known["levels"] is not None and name in names_in(code)
        ]
        categorical = column.dtype == "category"
        if not (codes or categorical or column.dtype == bool):
            return Variable(column.to_numpy())
        levels = column.cat.categories.tolist() if categorical else np.unique(column).tolist()
        own = [
            code
            for code in codes
            if sorted(map(str, factors[code]["levels"])) == sorted(map(str, levels))
        ]
        if not (own or categorical) and len(levels) > _MOST_LEVELS:
            return Variable(column.to_numpy(), cut=True)
        if own:
            first = self._reference(own[0], factors[own[0]]["levels"])
            levels.sort(key=lambda level: str(level) != str(first))
        return Variable(column.array, levels)

    def _reference(self, code: str, levels: list[Any]) -> Any:
        """The level that the factor's contrasts code as all zeros, or else the first."""
        assert self.model._formula is not None
        for design in self.model._formula.designs.values():
            for block in (block for term in design["terms"] for block in term["blocks"]):
                if code in block["contrasts"]:
                    unused = np.flatnonzero(~block["contrasts"][code][0].any(axis=1))
                    if unused.size:
                        return levels[unused[0]]
        return levels[0]

    def _add_columns(self, part: str, names: list[str], matrix: Array) -> None:
        for i, (name, column) in enumerate(zip(names, matrix.T)):
            if np.ptp(column) == 0:
                continue
            twins = (
                key
                for key, x in self.variables.items()
                if x.levels is None and np.array_equal(x.values, column)
            )
            key = next(twins, None)
            if key is None:
                taken = name in self.variables or (
                    part == "exog_infl" and re.fullmatch(r"x\d+", name)
                )
                key = self.model._family.zeros.term + name if taken else name
                self.variables[key] = Variable(column)
            self.places.append((part, i, key))

    def design(self, changes: dict[str, Any]) -> Design:
        """The design with some variables set to other values, one for all rows or one for each."""
        model, rows = self.model, len(self.model._data)
        arrays, formula = dict(model._data.arrays), model._formula
        if formula is not None and changes.keys() & formula.variables.keys():
            frame = model.data.frame.reset_index(drop=True)
            for name in changes.keys() & formula.variables.keys():
                levels = formula.variables[name]
                value = changes[name]
                frame[name] = (
                    value
                    if levels is None
                    else pd.Categorical.from_codes(np.full(rows, levels.index(value)), levels)
                )
            arrays.update(formula.build(frame))
        for part, i, key in self.places:
            if key in changes:
                arrays[part] = arrays[part].copy()
                arrays[part][:, i] = changes[key]
        return design_of(model._layout, arrays, rows)
