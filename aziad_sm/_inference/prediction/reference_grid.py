"""The rows that balanced margins average over: emmeans' reference grid."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import warn
from ..._input.arguments import FOR_NEW_ROWS, MATRICES
from ..._input.covariates import Covariates, NotEstimable, OutOfDomain, Settings
from ..._input.formula import Formula
from ..._input.formula_text import names_in
from ..._input.frames import conform
from ..._numerics.types import Array, Ints
from .marginal_effects import typical_value

_MOST_ROWS = 100_000
_MOST_ENTRIES = 2e7  # rows times parameters


def require_room(rows: int, n_params: int, made_of: str) -> None:
    if rows > min(_MOST_ROWS, _MOST_ENTRIES / n_params):
        raise ValueError(
            f"Each margin would average over {rows:,} combinations of {made_of}, which are too "
            "many. Hold some factors at one level with at=, or average over the fitted rows."
        )


@dataclass(frozen=True)
class ReferenceGrid:
    """Every combination of the levels in ``factors``, with each number at its ``place``."""

    covariates: Covariates
    factors: dict[str, list[Any]]
    categorical: frozenset[str]
    place: str
    notes: list[str]

    @classmethod
    def of(
        cls,
        covariates: Covariates,
        cells: Iterable[tuple[Array, Settings]],
        subgroups: bool,
        place: str,
    ) -> ReferenceGrid:
        """A factor is balanced unless the cells set it, or it is constant in all ``subgroups``."""
        variables, place = covariates.settable, "mean" if place == "overall" else place
        found = _factors(covariates)
        codes = {name: own for name, (own, _) in found.items()}
        varying, given = set[str](), set[str]()
        for shares, settings in cells:
            varying |= {x for x, own in codes.items() if np.ptp(own[shares > 0])}
            given |= settings.keys()
        factors = {x: found[x][1] for x in codes if x in varying - given}
        size = math.prod(map(len, factors.values()))
        require_room(size, len(covariates.spec.names), ", ".join(factors))

        numbers = [x for x in variables if x not in codes and x not in given]
        notes = [f"The levels of {', '.join(factors)} have equal weights."] if factors else []
        if numbers:
            whose = "each subgroup's" if subgroups else "the"
            where = "0" if place == "zero" else f"{whose} {place}"
            notes.append(f"Held at {where}: {', '.join(numbers)}.")
        if cut := [x for x in numbers if variables[x].cut or variables[x].levels is not None]:
            notes.append(
                f"The factors made from {', '.join(cut)} stay at the level that this value gives, "
                "and are not balanced. To choose other values, use at=."
            )
        own = [x for x in numbers if x in covariates.variables]
        if binary := [x for x in own if len(pd.unique(variables[x].values)) == 2]:
            notes.append(
                f"With two values, but held as a number and not balanced: {', '.join(binary)}. "
                "To balance a variable, make it a factor of a formula, with C()."
            )
            if covariates.formula is None:  # they may well be a factor's dummies
                warn(notes[-1])
        return cls(covariates, factors, frozenset(codes), place, notes)

    def arrays(self, shares: Array, settings: Settings) -> tuple[dict[str, Array], int]:
        """One cell's designs and other columns, under their arguments' names; and their length."""
        covariates, spec, inside = self.covariates, self.covariates.spec, shares > 0
        sizes = [len(levels) for levels in self.factors.values()]
        size = math.prod(sizes)
        columns = {
            name: pd.Series(levels).take(codes.ravel()).reset_index(drop=True)
            for (name, levels), codes in zip(self.factors.items(), np.indices(sizes))
        }

        def column(name: str, observed: Any) -> pd.Series:
            if name not in columns:
                value = settings[name] if name in settings else self._held(name, observed, shares)
                columns[name] = pd.Series([value]).repeat(size).reset_index(drop=True)
            return columns[name]

        arrays = {}
        for name in spec.data.arrays.keys() & FOR_NEW_ROWS:
            x, place = spec.data.arrays[name][inside], self.place.replace("zero", "mean")
            typical = x[0] if name in MATRICES else typical_value(x, shares[inside], place)
            arrays[name] = np.repeat([typical], size, axis=0)
        if (formula := covariates.formula) is not None:
            assert formula.frame is not None
            frame = {
                name: conform(name, column(name, formula.frame[name]), known)
                for name, known in formula.variables.items()
            }
            arrays.update(self._designs(formula, pd.DataFrame(frame, pd.RangeIndex(size))))
        for part, i, name in covariates.places:
            arrays[part][:, i] = column(name, covariates.variables[name].values)
        for role, (name, form) in covariates.roles.items():
            if name in covariates.variables or name in settings:
                x = form(column(name, covariates.settable[name].values).to_numpy(float))
                if not np.all(np.isfinite(x) & ((x > 0) | role.startswith("offset"))):
                    raise OutOfDomain(f"{name!r} is also the {role}, which is not defined there.")
                arrays[role] = x
        return arrays, size

    def _held(self, name: str, observed: Any, shares: Array) -> Any:
        """A number's typical value. Anything else, such as a date, takes its middle one."""
        values, shares = pd.Series(observed)[shares > 0], shares[shares > 0]
        if name in self.categorical or values.dtype.kind not in "iuf":
            order = np.argsort(pd.factorize(values, sort=values.dtype.kind != "O")[0])
            return values.iloc[order[np.searchsorted(shares[order].cumsum(), 0.5)]]
        # An exposure cannot be zero.
        is_covariate = name in self.covariates.variables
        place = self.place if is_covariate else self.place.replace("zero", "mean")
        return typical_value(values.to_numpy(), shares, place)

    def _designs(self, formula: Formula, frame: pd.DataFrame) -> dict[str, Array]:
        formula.require_rowwise()
        values = {}
        for code in formula.factors:
            try:
                values[code] = x = formula.values(frame, [code])[code]
            except ValueError as error:
                raise OutOfDomain(f"The term {code!r} is not defined there. {error}") from None
            if not np.all(np.isfinite(x) if x.ndim == 2 else x >= 0):
                raise OutOfDomain(f"The term {code!r} is not defined there.")
        omitted, found = formula.variables.keys() - self.covariates.settable.keys(), {}
        for part, coding in formula.designs.items():
            ignored = [
                term["name"]
                for term in coding.terms
                if any(omitted.intersection(names_in(code)) for code in term["factors"])
            ]
            if coding.unsupported(values, ignored).any():
                raise NotEstimable(
                    "It needs a combination of levels that the data cannot estimate, such as an "
                    "empty cell of an interaction. Choose the levels with at=."
                )
            matrix = coding.build(values, len(frame))
            found[part] = matrix if part in MATRICES else matrix[:, 0]
        return found


def _factors(covariates: Covariates) -> dict[str, tuple[Ints, list[Any]]]:
    """For each variable that can be balanced: the rows' levels, and a value for each level."""
    formula, found = covariates.formula, dict[str, tuple[Ints, list[Any]]]()
    for name, variable in covariates.settable.items():
        if formula is None or (variable.levels is None and not variable.cut):
            continue
        own = set(map(str, variable.levels or []))
        coded = (x.levels or [] for code, x in formula.factors.items() if name in names_in(code))
        if variable.levels is not None and (
            variable.values.dtype.kind not in "iuf" or any(own <= set(map(str, x)) for x in coded)
        ):
            found[name] = pd.factorize(variable.values)[0], variable.levels
        elif (classes := covariates.classes(name)) is not None:
            used = covariates.spec.weights > 0
            firsts = np.unique(classes[used], return_index=True)[1]
            found[name] = classes, list(variable.values[used][firsts])
    return found
