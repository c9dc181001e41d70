"""The penalised smooths of a formula: where they may stand, and which columns are theirs."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._estimation.model.design import spans
from .._numerics.types import Array, Ints
from .arguments import PARTS, Arguments
from .factors import smooth_arguments, smooth_of
from .formula import Formula
from .formula_text import Terms, is_smooth_call, smooth_calls
from .smooth_transform import SMOOTH

_UNEVEN = 5.0  # a ratio of two variables' standard deviations


@dataclass(frozen=True)
class Smooth:
    """One curve or surface, with a smoothness of its own. It is saved field by field.

    ``code`` is its term in the part ``argument``, and ``number`` its place among that term's
    curves. ``places`` are those of its columns in the part's design, -1 for a dropped one.
    """

    name: str
    argument: str
    code: str
    number: int
    places: Ints
    roughness: Array  # of each column

    @property
    def kept(self) -> Ints:
        return self.places[self.places >= 0]

    def root(self, width: int) -> Array:
        """A square root of its penalty, as (penalised columns, all ``width`` of the part's)."""
        penalised = (self.places >= 0) & (self.roughness > 0)
        return np.eye(width)[self.places[penalised]] * np.sqrt(self.roughness[penalised, None])


def function_s(codes: Iterable[str], terms: dict[str, Terms], names: Mapping[str, Any]) -> Any:
    """What ``s()`` means in these codes: the caller's own function, ours, or None if unused."""
    calling = [code for code in codes if smooth_calls(code)]
    if not calling:
        return None
    if callable(own := names.get("s")) and own is not SMOOTH:
        return own
    alone = [x[0] for part in PARTS for x in terms.get(part, ()) if len(x) == 1]
    for code in calling:
        if not is_smooth_call(code) or calling.count(code) > alone.count(code):
            raise ValueError(
                f"In {code!r}, s() must be a term by itself, outside any interaction, offset or "
                "random effect. For a curve in each level of f, write f + s(x, by=f)."
            )
    return SMOOTH


def variable_names(code: str) -> list[str]:
    """The text of a smooth's one or two variables."""
    call: Any = ast.parse(code.strip(), mode="eval").body
    return [ast.unparse(x) for x in call.args]


def read_smooths(
    formula: Formula, arguments: Arguments, notes: dict[str, list[str]]
) -> tuple[Smooth, ...]:
    """In the order of the parameters. Doubts about them are added to ``notes``."""
    found = []
    for part in (x for x in PARTS if x in formula.designs):
        coding = formula.designs[part]
        for term in (x for x in coding.terms if len(x["factors"]) == 1):
            code, places = term["factors"][0], coding.of_term(term)
            if (transform := smooth_of(formula.states[code])) is None:
                continue
            for number, basis in enumerate(transform.splines()):
                own, places = np.split(places, [len(basis.roughness)])
                name = code + (f"[{transform.levels[number]}]" if transform.levels else "")
                if (own >= 0).any():
                    found.append(Smooth(name, part, code, number, own, basis.roughness))
            if transform.levels or transform.limits.shape[1] > 1 or basis.cyclic:
                notes[part] += _caveats(formula, code, arguments[part].values)
    return tuple(found)


def _caveats(formula: Formula, code: str, design: Array) -> list[str]:
    assert formula.frame is not None
    transform, found = smooth_of(formula.states[code]), []
    *variables, by = smooth_arguments(code, formula.states[code], formula.frame).T
    assert transform is not None
    if transform.levels and not spans(design.T, 1.0 * (by == np.unique(by)[:, None])):
        found.append(
            f"Each curve of {code} has the mean 0, so the levels cannot differ on average. Add the "
            "factor as a term of its own."
        )
    basis, (low, high) = transform.splines()[0], transform.limits[:, 0]
    if basis.cyclic and high - low > basis.width * (1 + 1e-9):
        found.append(
            f"The variable of {code} runs from {low:g} to {high:g}, which is more than one cycle. "
            f"Values that are {basis.width:g} apart are taken as the same."
        )
    spreads = np.std(variables, axis=1)
    if spreads.max() > _UNEVEN * spreads.min():
        found.append(
            f"{code} is equally smooth for a unit of either variable, but one varies "
            f"{spreads.max() / spreads.min():.0f} times as much. Unless they have the same units, "
            "wrap each in standardize()."
        )
    return found
