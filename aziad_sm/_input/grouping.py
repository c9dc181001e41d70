"""Random effects in a formula: their terms in brackets, and the variable that makes the groups."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._estimation.model.gaussian_terms import MOST_EFFECTS, Effects
from .._numerics.types import Array
from .arrays import Labelled, require
from .formula_text import Terms, is_bare, split_brackets, terms_of


@dataclass(frozen=True)
class RandomTerms:
    """``main`` has the terms of the main part's effects, and ``group`` is a factor's code."""

    group: str
    main: Terms
    zero: bool
    independent: bool


def take_random_terms(parts: dict[str, str]) -> RandomTerms | None:
    """Remove the terms such as ``(1 + x | id)`` from a formula's parts."""
    found = {}
    for part in parts:
        parts[part], found[part] = split_brackets(parts[part])
    brackets = [x for own in found.values() for x in own]
    if not brackets:
        return None
    groups = list(dict.fromkeys(_group_code(group) for _, group, _ in brackets))
    if len(groups) > 1:
        raise ValueError(
            f"The random effects are grouped by {' and by '.join(groups)}. Crossed or nested "
            "groupings are not supported: keep one, and enter the other as C(...) or as a cluster."
        )
    if [terms_of(x) for x, _, _ in found.get("exog_infl", [])] not in ([], [((),)]):
        raise ValueError(f"The zero part takes a random intercept only: write (1 | {groups[0]}).")
    main = [terms_of(x) for x, _, _ in found["exog"]]
    terms = tuple(term for own in main for term in own)
    if (
        not all(main)
        or len(set(terms)) < len(terms)
        or len(max(main, key=len, default=())) > 1 < len(main)
    ):
        raise ValueError(
            f"Write the main part's random effects as one term: (1 + x | {groups[0]}), or "
            f"(1 + x || {groups[0]}) to make them independent."
        )
    independent = len(main) > 1 or any(double for _, _, double in brackets)
    return RandomTerms(groups[0], terms, bool(found.get("exog_infl")), independent)


def _group_code(text: str) -> str:
    code = text[2:-1].strip() if text.startswith("C(") and text.endswith(")") else text
    if is_bare(code):
        return code
    if set(code) & set("/:+*"):
        raise ValueError(
            f"The random effects are grouped by {text!r}. Crossed or nested groupings are not "
            "supported. For one effect for each combination, make that a column of the data."
        )
    raise ValueError(f"Random effects are grouped by a column's name, not by {text!r}.")


@dataclass(frozen=True)
class Grouping:
    """The groups of a reading, whose argument ``groups`` has each row's place among ``labels``."""

    name: str
    labels: pd.Index
    zero: bool
    independent: bool

    @classmethod
    def read(cls, terms: RandomTerms, frame: pd.DataFrame) -> tuple[Grouping, Labelled]:
        name = terms.group if terms.group.isidentifier() else terms.group[3:-2]
        if name not in frame:
            raise ValueError(f"The random effects' grouping {name!r} is not a column of the data.")
        try:
            codes, labels = pd.factorize(frame[name], sort=True)
        except TypeError:  # numbers and text together have no order
            codes, labels = pd.factorize(frame[name])
        index = pd.Index(np.asarray(labels), name=name)
        return cls(name, index, terms.zero, terms.independent), Labelled(
            codes.astype(float), frame.index
        )

    def effects(self, main: list[str], has_zero_part: bool, nodes: int | None) -> Effects | None:
        """Of a model that has these columns for the effects of its main part."""
        found = Effects(len(main), self.zero and has_zero_part, self.independent, nodes)
        if found.size > MOST_EFFECTS:
            listed = ", ".join(main + ["the zero part's intercept"] * found.zero)
            raise ValueError(
                f"A group may have at most three random effects, and this has {found.size}: "
                f"{listed}."
            )
        return found if found.size else None

    def described(
        self, main: list[str], arrays: dict[str, Array], copies: Array | None
    ) -> dict[str, Any]:
        """What a layout keeps."""
        codes = arrays["groups"].astype(np.intp)
        sizes = np.bincount(codes, copies)
        if np.count_nonzero(sizes) < 2:
            raise ValueError(
                f"Random effects need at least two groups, and {self.name!r} makes one."
            )
        if "sample_weights" in arrays:
            weights, largest = arrays["sample_weights"], np.zeros(len(sizes))
            np.maximum.at(largest, codes, weights)
            require(
                "sample_weights",
                Labelled(weights),
                (weights == 0) | np.isclose(weights, largest[codes], 1e-9, 0),
                f"must be the same within each {self.name} of a model with random effects",
                "Weight whole groups, or drop the effects and use cov_type='survey'.",
            )
        return {**vars(self), "columns": main, "sizes": sizes}

    @classmethod
    def of(cls, described: dict[str, Any]) -> Grouping:
        return cls(**{name: described[name] for name in cls.__annotations__})
