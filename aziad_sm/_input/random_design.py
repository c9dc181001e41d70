"""The columns of a formula's random effects, gathered from its brackets into one design.

The argument ``exog_re`` has a column for each effect of each grouping in turn, and the argument
``groups`` has a column for each grouping.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._estimation.model.design import spans
from .._numerics.types import Array, Mask
from .arguments import PARTS, Arguments
from .arrays import Labelled
from .formula import Coding, Formula, Term
from .formula_text import Terms
from .grouping import Grouping, read_groups
from .random_terms import RandomTerms


class _Coded(NamedTuple):
    """A block of effects, with its ``values`` as rows by columns."""

    argument: str
    coding: Coding
    values: Array


def _key(random: RandomTerms, number: int) -> str:
    return f"exog_re {random.name} {number}"


def block_terms(random: list[RandomTerms]) -> dict[str, Terms]:
    """Each block of random effects is coded by itself, so that a factor gets all its levels."""
    return {_key(x, k): block.terms for x in random for k, block in enumerate(x.blocks)}


def read_groupings(
    random: list[RandomTerms], formula: Formula, arguments: Arguments, notes: dict[str, list[str]]
) -> tuple[Grouping, ...]:
    """Join the blocks of random effects into ``exog_re``, and add the argument ``groups``."""
    if not random:
        return ()
    frame = formula.frame
    assert frame is not None
    groupings, codes, every = [], [], list[_Coded]()
    for terms in random:
        blocks = []
        for number, (argument, _) in enumerate(terms.blocks):
            key = _key(terms, number)
            blocks.append(_Coded(argument, formula.designs.pop(key), arguments.pop(key).values))
        blocks = _without_redundant(blocks, notes, f" of {terms.name}" * (len(random) > 1))
        effects, parts, numbers = zip(
            *(
                (name, PARTS[block.argument].name, 0 if terms.joined else number)
                for number, block in enumerate(blocks)
                for name in block.coding.columns
            )
        )
        labels, groups = read_groups(list(terms.variables), frame)
        groupings.append(Grouping(terms.name, labels, list(effects), parts, numbers))
        codes.append(groups)
        every += blocks
    coding = _side_by_side([(x.coding, term) for x in every for term in x.coding.terms])
    formula.designs["exog_re"] = coding
    arguments["exog_re"] = Labelled(
        np.hstack([x.values for x in every]), frame.index, coding.columns
    )
    arguments["groups"] = Labelled(np.column_stack(codes).astype(float), frame.index)
    return tuple(groupings)


def coding_of_effects(coding: Coding, kept: Mask) -> Coding:
    """The coding of some columns of ``exog_re``, which make up whole terms."""
    return _side_by_side([(coding, x) for x in coding.terms if kept[slice(*x["columns"])].any()])


def _side_by_side(terms: list[tuple[Coding, Term]]) -> Coding:
    """One coding for these terms, each of which comes with the coding that it is taken from."""
    columns, moved = list[str](), []
    for coding, term in terms:
        start = len(columns)
        columns += coding.columns[slice(*term["columns"])]
        moved.append({**term, "columns": (start, len(columns))})
    return Coding(columns, moved, [], None)


def _without_redundant(
    blocks: list[_Coded], notes: dict[str, list[str]], whose: str
) -> list[_Coded]:
    """Drop a block that another of its part spans: that one's covariance can absorb it."""
    kept = list(blocks)
    complete = np.all([np.isfinite(x.values).all(axis=1) for x in blocks], axis=0)
    for block in reversed(blocks):
        others = [x for x in kept if x is not block]
        wider = [
            x.coding
            for x in others
            if x.argument == block.argument
            and spans(x.values[complete].T, block.values[complete].T)
        ]
        if wider:
            kept = others
            where = "" if block.argument == "exog" else f" in the {PARTS[block.argument].name} part"
            dropped, spanning = ", ".join(block.coding.columns), ", ".join(wider[0].columns)
            notes[block.argument].append(
                f"Dropped from the random effects{whose}{where}: {dropped}. The correlated "
                f"effects {spanning} allow the same model without it."
            )
    return kept
