"""Random effects in a formula: the terms in brackets, and the variables that make the groups.

The syntax is lme4's. The effects of one bracket may be correlated, and different brackets are
independent. ``(1 + x || id)`` is short for one bracket a term, ``(1 | id) + (0 + x | id)``, so the
levels of a factor stay correlated.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._estimation.model.gaussian_terms import MOST_EFFECTS, GaussianTerm
from .._estimation.model.parts import MAIN, ZERO
from .._numerics.types import Array, Ints
from .arrays import Labelled, require
from .formula_text import Terms, is_bare, split_brackets, terms_of


@dataclass(frozen=True)
class RandomTerms:
    """The brackets of one grouping, whose variable has the code ``group``.

    ``main`` has the terms of each independent block of the main part. If the zero part has an
    intercept (``zero``), ``joined`` says whether it is correlated with the main part's one block.
    """

    group: str
    main: list[Terms]
    zero: bool
    joined: bool


def take_random_terms(parts: dict[str, str]) -> list[RandomTerms]:
    """Remove the terms such as ``(1 + x | id)`` from a formula's parts, and list them by group."""
    brackets = []
    for part in parts:
        parts[part], found = split_brackets(parts[part])
        brackets += [(_group_code(group), part, terms_of(x), double) for x, group, double in found]
    groups = list(dict.fromkeys(group for group, *_ in brackets))
    if len(groups) > 1:
        raise ValueError(
            f"The random effects are grouped by {' and by '.join(groups)}. Crossed or nested "
            "groupings are not supported: keep one, and enter the other as C(...) or as a cluster."
        )
    return [_of_group(group, [x[1:] for x in brackets if x[0] == group]) for group in groups]


def _of_group(group: str, brackets: list[tuple[str, Terms, bool]]) -> RandomTerms:
    zero = [terms for part, terms, _ in brackets if part == "exog_infl"]
    if zero not in ([], [((),)]):
        raise ValueError(f"The zero part takes a random intercept only: write (1 | {group}).")
    main: list[Terms] = []
    for terms, double in (x[1:] for x in brackets if x[0] == "exog"):
        if not terms:
            raise ValueError(f"A bracket has no random effect in it. Write (1 | {group}).")
        main += [(term,) for term in terms] if double else [terms]
    joined = len(main) == 1 and not any(double for *_, double in brackets)
    return RandomTerms(group, main, bool(zero), joined)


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
    """One grouping variable and its random effects. It is saved field by field.

    ``effects`` names the column of each effect, and ``parts`` and ``blocks`` are those of its
    ``GaussianTerm``. ``sizes`` counts the rows of each group in ``labels``.
    """

    name: str
    labels: pd.Index
    effects: list[str]
    parts: tuple[str, ...]
    blocks: tuple[int, ...]
    sizes: Array | None = None

    @classmethod
    def read(
        cls, terms: RandomTerms, columns: list[list[str]], frame: pd.DataFrame
    ) -> tuple[Grouping, Ints]:
        """The grouping and each row's group. ``columns`` has those of each main block."""
        name = terms.group if terms.group.isidentifier() else terms.group[3:-2]
        if name not in frame:
            raise ValueError(f"The random effects' grouping {name!r} is not a column of the data.")
        try:
            codes, labels = pd.factorize(frame[name], sort=True)
        except TypeError:  # numbers and text together have no order
            codes, labels = pd.factorize(frame[name])
        effects = [column for block in columns for column in block]
        parts = (MAIN,) * len(effects)
        blocks = tuple(number for number, block in enumerate(columns) for _ in block)
        if terms.zero:
            effects.append("Intercept")
            parts += (ZERO,)
            blocks += (0 if terms.joined else len(columns),)
        return cls(name, pd.Index(np.asarray(labels), name=name), effects, parts, blocks), codes

    @property
    def term(self) -> GaussianTerm:
        return GaussianTerm(self.parts, self.blocks)

    def within(self, parts: Container[str]) -> Grouping:
        """For a model that has only these parts."""
        term = self.term.within(parts)
        effects = [name for name, part in zip(self.effects, self.parts) if part in parts]
        return replace(self, effects=effects, parts=term.parts, blocks=term.blocks)

    def checked(self, codes: Ints, copies: Array | None, weights: Array | None) -> Grouping:
        """With its ``sizes``, if these rows can be fitted. ``weights`` are sampling weights."""
        if len(self.effects) > MOST_EFFECTS:
            listed = ", ".join(
                name if part == MAIN else f"the {part} part's intercept"
                for name, part in zip(self.effects, self.parts)
            )
            raise ValueError(
                f"A group may have at most three random effects, and this has "
                f"{len(self.effects)}: {listed}."
            )
        sizes = np.bincount(codes, copies).astype(float)
        if np.count_nonzero(sizes) < 2:
            raise ValueError(
                f"Random effects need at least two groups, and {self.name!r} makes one."
            )
        if weights is not None:
            largest = np.zeros(len(sizes))
            np.maximum.at(largest, codes, weights)
            require(
                "sample_weights",
                Labelled(weights),
                (weights == 0) | np.isclose(weights, largest[codes], 1e-9, 0),
                f"must be the same within each {self.name} of a model with random effects",
                "Weight whole groups, or drop the effects and use cov_type='survey'.",
            )
        return replace(self, sizes=sizes)
