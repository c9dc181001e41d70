"""The random effects that a formula asks for, in lme4's syntax.

The effects of one bracket may be correlated, and different brackets of a part are independent.
``(1 + x || id)`` is short for one bracket a term, ``(1 | id) + (0 + x | id)``, so the levels of a
factor stay correlated. ``(1 | a/b)`` is short for ``(1 | a) + (1 | a:b)``.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from .formula_text import Terms, formula_operators, is_bare, names_in, split_brackets, terms_of


class Block(NamedTuple):
    """Terms whose effects may be correlated. ``argument`` holds the design of their part."""

    argument: str
    terms: Terms


@dataclass
class RandomTerms:
    """The brackets of one grouping, with the main part's ``blocks`` first.

    ``variables`` has the code of each column whose values together make the groups.
    """

    variables: dict[str, str]
    blocks: list[Block] = field(default_factory=list)
    has_double_bar: bool = False

    @property
    def name(self) -> str:
        return ":".join(self.variables)

    @property
    def joined(self) -> bool:
        """Whether the parts' effects are correlated: if each part has them in one bracket."""
        arguments = {block.argument for block in self.blocks}
        return len(arguments) == len(self.blocks) and not self.has_double_bar


def take_random_terms(parts: dict[str, str]) -> list[RandomTerms]:
    """Remove the terms such as ``(1 + x | id)`` from a formula's parts, and list them by group."""
    found: dict[frozenset[str], RandomTerms] = {}
    for argument in parts:
        parts[argument], brackets = split_brackets(parts[argument])
        for effects, group, double in brackets:
            if not (terms := terms_of(effects)):
                raise ValueError(f"A bracket has no random effect in it. Write (1 | {group}).")
            blocks = [(term,) for term in terms] if double else [terms]
            for variables in _groupings_in(group):
                own = found.setdefault(frozenset(variables), RandomTerms(variables))
                own.blocks += [Block(argument, block) for block in blocks]
                own.has_double_bar |= double
    names = [x.name for x in found.values()]
    if clash := next((name for name in names if names.count(name) > 1), None):
        raise ValueError(f"Two groupings have the name {clash!r}. Rename the column with a colon.")
    return list(found.values())


def _groupings_in(text: str) -> list[dict[str, str]]:
    """The groupings that the right side of a bar stands for: each one's codes, by column."""
    terms = [[_without_c(code) for code in term] for term in terms_of(text) if term]
    if not (
        terms
        and all(is_bare(code) for term in terms for code in term)
        and formula_operators(text) <= set("/:+*()")
    ):
        raise ValueError(
            f"Random effects are grouped by columns' names, as in a, a/b or a:b, not by {text!r}."
        )
    # The column inside Q() is listed before Q itself.
    return [{names_in(code)[0]: code for code in term} for term in terms]


def _without_c(code: str) -> str:
    return code[2:-1].strip() if code.startswith("C(") and code.endswith(")") else code
