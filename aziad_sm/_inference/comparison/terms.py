"""The terms of a fit: which parameters each one has, and what it interacts with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._fitting.record import Fit
from ..._input.arguments import PARTS
from ..._input.formula import Formula
from ..._numerics.types import Array, Ints

_CENTRED = ("center(", "standardize(", "scale(")


@dataclass(frozen=True)
class Term:
    """``places`` are those of its parameters, -1 for a dropped column. A lone factor has levels.

    ``held`` says where the variables that it interacts with stand in a test of its coefficients.
    ``argument`` is that of its part's design, and ``factors`` are the codes of its variables.
    """

    places: Ints
    levels: list[Any] | None = None
    coding: Array | None = None
    held: tuple[str, ...] = ()
    argument: str | None = None
    factors: frozenset[str] = frozenset()

    @property
    def kept(self) -> Ints:
        """The places of the columns that were not dropped."""
        return self.places[self.places >= 0]


def _held_at(
    formula: Formula, terms: list[dict[str, Any]], term: dict[str, Any]
) -> tuple[str, ...]:
    """A phrase for each variable that interacts with ``term``, unless it is centred."""
    own, found = set(term["factors"]), {}
    for other in terms:
        if not own or not own < set(other["factors"]):
            continue
        for block in other["blocks"]:
            for code in (x for x in block["factors"] if x not in own):
                if code not in block["contrasts"]:
                    if not code.startswith(_CENTRED):
                        found[code] = f"{code} is 0"
                    continue
                coding = block["contrasts"][code][0]
                references = np.flatnonzero(~coding.any(axis=1))
                levels = formula.factors[code].levels
                if references.size and levels is not None:
                    found[code] = f"{code} is {levels[references[0]]!r}"
                elif not np.allclose(coding.sum(axis=0), 0):
                    found[code] = f"the columns of {code} are 0"
    return tuple(found.values())


def terms_of(fit: Fit) -> dict[str, Term]:
    """The terms of all parts. Without a formula each column is one, or else each parameter."""
    if not fit.layout.regression:
        return {name: Term(np.array([i])) for i, name in enumerate(fit.spec.names)}
    formula, terms, start = fit.spec.formula, {}, 0
    for (part, names), has_constant in zip(fit.layout.columns.items(), fit.layout.constants):
        prefix = PARTS[part].prefix(fit.family)
        if formula is None or part not in formula.designs:
            constant = _constant_column(fit, start) if has_constant else None
            for place, name in enumerate(names, start):
                factors = frozenset([name] * (place != constant))
                terms[prefix + name] = Term(np.array([place]), argument=part, factors=factors)
        else:
            for term in formula.designs[part].terms:
                places = formula.designs[part].of_term(term)
                levels = coding = None
                if len(term["factors"]) == 1 and term["blocks"]:
                    for code, contrast in term["blocks"][0]["contrasts"].items():
                        levels = formula.factors[code].levels
                        coding = contrast[0]
                held = _held_at(formula, formula.designs[part].terms, term)
                places = np.where(places < 0, -1, start + places)
                factors = frozenset(term["factors"])
                terms[prefix + term["name"]] = Term(places, levels, coding, held, part, factors)
        start += len(names)
    return terms


def column_sizes(fit: Fit) -> Array:
    """The root mean square of each parameter's column, which is known without the data."""
    transform = fit.estimates.transform
    lengths = np.linalg.norm(transform, axis=1)
    return np.linalg.norm(np.linalg.inv(transform / lengths[:, None]), axis=0) / lengths


def _constant_column(fit: Fit, start: int) -> int | None:
    """Of the part whose parameters begin at ``start``, unless several columns sum to a constant."""
    shares = np.abs(fit.estimates.transform[:, start]) * column_sizes(fit)
    return int(shares.argmax()) if np.count_nonzero(shares > 1e-6) == 1 else None
