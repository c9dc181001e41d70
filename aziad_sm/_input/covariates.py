"""The original variables of a model, and what becomes of its design when they are changed."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.types import Array, Ints, Mask
from .arguments import MATRICES, PARTS, RULES
from .factors import Values
from .formula import Formula, term_columns
from .formula_text import names_in
from .frames import conform
from .specification import Specification

_MOST_LEVELS = 30
Settings = dict[str, Any]  # variables' values, each one for all rows or one for each


@dataclass(frozen=True)
class Variable:
    """A factor has ``levels``, the reference first. A number that is binned is ``cut``."""

    values: Any
    levels: list[Any] | None = None
    cut: bool = False


@dataclass(frozen=True)
class Change:
    """By part, the positions of some columns and their new values, as columns by rows.

    ``by_row`` has the offset, exposure, trials and random effects' columns. An axis of rows may
    have length 1.
    """

    columns: dict[str, tuple[Ints, Array]]
    by_row: dict[str, Array]


class OutOfDomain(ValueError):
    """The model is not defined at these values of its variables."""


class NotEstimable(ValueError):
    """The prediction at these values depends on which collinear columns were dropped."""


class Covariates:
    """A variable feeds the formula, and whichever ready-made columns and offsets equal it."""

    def __init__(self, spec: Specification) -> None:
        self.spec, self.formula, self.variables = spec, spec.formula, dict[str, Variable]()
        self.places: list[tuple[str, int, str]] = []
        self.roles: dict[str, tuple[str, Callable[[Array], Array]]] = {}
        arrays, formula = spec.data.arrays, spec.formula
        if formula is not None:
            self.variables = {
                x: _from_formula(formula, x, spec.weights > 0) for x in self._estimated
            }
        for part in spec.main_first:
            if part in arrays and (formula is None or part not in formula.designs):
                self._add_columns(part, spec.layout.columns[part], arrays[part])
        self.by_row = {x: arrays[x] for x in RULES if x in arrays and RULES[x].for_new_rows}
        for role, column in self.by_row.items():
            if formula is None or role not in formula.designs:
                self._add_role(role, column)

    @cached_property
    def settable(self) -> dict[str, Variable]:
        """The variables, and those that only an offset, exposure or trials are made of."""
        formula, found = self.formula, dict(self.variables)
        if formula is not None:
            for role in self.by_row.keys() & formula.designs.keys():
                for name in _names_of(formula.designs[role].terms[0]) & formula.variables.keys():
                    found.setdefault(name, _from_formula(formula, name, self.spec.weights > 0))
            for role in self.by_row.keys() & formula.columns.keys():
                found.setdefault(formula.columns[role], Variable(self.by_row[role]))
        return found

    @cached_property
    def _estimated(self) -> list[str]:
        """The formula's variables, less those whose every column was dropped."""
        assert self.formula is not None
        used = {
            name
            for part, coding in self.formula.designs.items()
            if part in MATRICES
            for term in coding.terms
            if (coding.of_term(term) >= 0).any()
            for name in _names_of(term)
        }
        return [name for name in self.formula.variables if name in used]

    def _add_columns(self, part: str, names: list[str], matrix: Array) -> None:
        known = {
            np.asarray(x.values, dtype=float).tobytes(): key
            for key, x in reversed(self.variables.items())
            if x.levels is None and x.values.dtype.kind in "biuf"
        }
        for i, (name, column) in enumerate(zip(names, matrix.T)):
            if np.ptp(column) == 0:
                continue
            if (key := known.get(column.tobytes())) is None:
                taken = name in self.variables or (part != "exog" and re.fullmatch(r"x\d+", name))
                key = PARTS[part].prefix(self.spec.family) + name if taken else name
                self.variables[key] = Variable(column)
            self.places.append((part, i, key))

    def _add_role(self, role: str, column: Array) -> None:
        """Tie an offset, exposure or trials to the variable that it is, in whatever units."""
        additive = role.startswith("offset")
        forms: list[Callable[[Array], Array]] = [np.asarray]
        forms += [np.log] if additive else [np.exp] if role == "exposure" else []
        named = self.formula and self.formula.columns.get(role)
        if named and named not in self.variables:
            self.roles[role] = named, np.asarray
        for name in [named] if named else self.variables if np.ptp(column) else []:
            x = np.asarray(self.variables[name].values) if name in self.variables else np.array("")
            for form in forms if x.dtype.kind in "biuf" else []:
                with np.errstate(all="ignore"):
                    own = form(x.astype(float))
                if not np.isfinite(own).all():
                    continue
                place = np.abs(own).argmax()
                shift = (column - own)[place] if additive else 0.0
                scale = 1.0 if additive else column[place] / own[place]
                # A variable of two values matches any function of it, so it must match as it is.
                plain = np.allclose(own, column, 1e-12, 0)
                if plain or (
                    len(np.unique(x)) > 2
                    and np.allclose(own * scale + shift, column, 1e-10, 1e-10 * additive)
                ):
                    self.roles[role] = name, partial(_in_units, form, scale, shift)
                    return

    @cached_property
    def _fitted_values(self) -> dict[str, Values]:
        assert self.formula is not None and self.formula.frame is not None
        self.formula.require_rowwise()
        return self.formula.values(self.formula.frame, self.formula.factors)

    def classes(self, name: str) -> Ints | None:
        """Each row's class, for a number that the model sees only as levels, as in ``C(x > 3)``."""
        formula = self.formula
        as_numbers = [x[-1] for x in self.places] + [x[0] for x in self.roles.values()]
        if formula is None or name in as_numbers:
            return None
        codes = [code for code in formula.factors if name in names_in(code)]
        if not codes or any(
            formula.factors[code].levels is None
            or formula.variables.keys() & set(names_in(code)) != {name}
            for code in codes
        ):
            return None
        levels = np.column_stack([self._fitted_values[code] for code in codes])
        return np.unique(levels, axis=0, return_inverse=True)[1].ravel()

    def _factor_values(self, formula: Formula, settings: Settings, rows: Mask) -> dict[str, Values]:
        """Every factor; one whose variables are all set to single values has a single row."""
        assert formula.frame is not None
        values = dict(self._fitted_values)
        for code in formula.factors:
            names = [name for name in names_in(code) if name in formula.variables]
            if settings.keys().isdisjoint(names):
                continue
            single = all(name in settings and not np.ndim(settings[name]) for name in names)
            index = pd.RangeIndex(1 if single else len(formula.frame))
            columns = {
                name: conform(name, pd.Series(settings[name], index), formula.variables[name])
                if name in settings
                else formula.frame[name].array
                for name in names
            }
            try:
                found = formula.values(pd.DataFrame(columns, index, copy=False), [code])[code]
            except ValueError as error:
                raise OutOfDomain(f"The term {code!r} is not defined there. {error}") from None
            if not single:  # a row without weight is in no subgroup, but has an effect at 'all'
                found = np.where(rows | (self.spec.weights == 0), found, values[code])
            if not np.all(np.isfinite(found) if found.ndim == 2 else found >= 0):
                raise OutOfDomain(f"The term {code!r} is not defined there.")
            values[code] = found
        return values

    def change(self, settings: Settings, moving: Collection[str], rows: Mask) -> Change:
        """At ``settings``, the columns that depend on any of the variables ``moving``.

        Only the ``rows`` need to be defined and estimable there. The others hold finite values
        without meaning.
        """
        found: dict[str, list[tuple[Ints, Array]]] = {}
        formula, by_row = self.formula, dict(self.by_row)
        if formula is not None:
            values = self._factor_values(formula, settings, rows)
            for part, coding in formula.designs.items():
                if part == "exog_re":
                    by_row[part] = _stacked(
                        [(np.zeros(0, np.intp), term_columns(x, values)) for x in coding.terms]
                    )[1].T
                    continue
                if part not in PARTS:
                    by_row[part] = term_columns(coding.terms[0], values)[0]
                    continue
                omitted = formula.variables.keys() - self._estimated
                ignored = [x["name"] for x in coding.terms if omitted & _names_of(x)]
                if (coding.unsupported(values, ignored) & rows).any():
                    raise NotEstimable(
                        "It rests on columns that were dropped as empty or collinear."
                    )
                for term in coding.terms:
                    if not _names_of(term).isdisjoint(moving):
                        kept = (places := coding.of_term(term)) >= 0
                        columns = term_columns(term, values)[kept]
                        found.setdefault(part, []).append((places[kept], columns))
        for part, i, name in self.places:
            if name in moving:
                column = np.array(settings[name], dtype=float, ndmin=2)
                found.setdefault(part, []).append((np.array([i]), column))
        for role, (name, form) in self.roles.items():
            if name in settings:
                by_row[role] = x = form(np.array(settings[name], dtype=float, ndmin=1))
                if not np.all(
                    np.isfinite(x)
                    & ((x > 0) | role.startswith("offset") | (self.by_row[role] == 0))
                ):
                    raise OutOfDomain(f"{name!r} is also the {role}, which is not defined there.")
        return Change({part: _stacked(pieces) for part, pieces in found.items()}, by_row)


def _in_units(form: Callable[[Array], Array], scale: float, shift: float, x: Array) -> Array:
    return form(x) * scale + shift


def _stacked(pieces: list[tuple[Ints, Array]]) -> tuple[Ints, Array]:
    rows = max(columns.shape[1] for _, columns in pieces)
    columns = [np.broadcast_to(x, (len(x), rows)) for _, x in pieces]
    return np.concatenate([places for places, _ in pieces]), np.vstack(columns)


def _names_of(term: dict[str, Any]) -> set[str]:
    return {name for code in term["factors"] for name in names_in(code)}


def _from_formula(formula: Formula, name: str, used: Mask) -> Variable:
    assert formula.frame is not None
    column = formula.frame[name]
    factors = {
        code: factor.levels
        for code, factor in formula.factors.items()
        if factor.levels is not None and name in names_in(code)
    }
    categorical = column.dtype.kind in "bOSU"
    if not (factors or categorical):
        return Variable(column.to_numpy())
    levels = pd.Categorical(column[used]).remove_unused_categories().categories.tolist()
    own = [code for code, x in factors.items() if set(map(str, levels)) <= set(map(str, x))]
    if not (own or categorical) and len(levels) > _MOST_LEVELS:
        return Variable(column.to_numpy(), cut=True)
    if own:
        first = _reference(formula, own[0], factors[own[0]])
        levels.sort(key=lambda level: str(level) != str(first))
    return Variable(column.array, levels)


def _reference(formula: Formula, code: str, levels: list[Any]) -> Any:
    """The level that the factor's contrasts code as all zeros, or else the first."""
    for coding in formula.designs.values():
        for block in (block for term in coding.terms for block in term["blocks"]):
            if code in block["contrasts"]:
                unused = np.flatnonzero(~block["contrasts"][code][0].any(axis=1))
                if unused.size:
                    return levels[unused[0]]
    return levels[0]
