"""The columns of a formula's random effects, gathered from its brackets into one design."""

from __future__ import annotations

import numpy as np

from .._estimation.model.design import spans
from .._numerics.types import Array
from .arguments import Arguments
from .arrays import Labelled
from .formula import Coding, Formula
from .grouping import Grouping, RandomTerms


def block_key(random: RandomTerms, number: int) -> str:
    """Each block of random effects is coded by itself, so that a factor gets all its levels."""
    return f"exog_re {random.group} {number}"


def read_groupings(
    random: list[RandomTerms], formula: Formula, arguments: Arguments, notes: list[str]
) -> tuple[Grouping, ...]:
    """Join the blocks of random effects into ``exog_re``, and add the argument ``groups``."""
    if not random:
        return ()
    frame = formula.frame
    assert frame is not None
    codings, columns, found = list[Coding](), list[Array](), []
    for terms in random:
        keys = [block_key(terms, k) for k in range(len(terms.main))]
        blocks = [(formula.designs.pop(key), arguments.pop(key).values) for key in keys]
        blocks = _without_redundant(blocks, notes)
        found.append(Grouping.read(terms, [coding.columns for coding, _ in blocks], frame))
        codings += [coding for coding, _ in blocks]
        columns += [values for _, values in blocks]
    if codings:
        formula.designs["exog_re"] = joined = _joined(codings)
        arguments["exog_re"] = Labelled(np.hstack(columns), frame.index, joined.columns)
    groupings, codes = zip(*found)
    arguments["groups"] = Labelled(np.column_stack(codes).astype(float), frame.index)
    return groupings


def _joined(codings: list[Coding]) -> Coding:
    """The coding of these designs side by side."""
    columns, terms = list[str](), []
    for coding in codings:
        for term in coding.terms:
            terms.append({**term, "columns": tuple(len(columns) + x for x in term["columns"])})
        columns += coding.columns
    return Coding(columns, terms, [], None)


def _without_redundant(
    blocks: list[tuple[Coding, Array]], notes: list[str]
) -> list[tuple[Coding, Array]]:
    """Drop a block whose columns another block spans: that one's covariance can absorb it."""
    kept = list(blocks)
    complete = np.all([np.isfinite(values).all(axis=1) for _, values in blocks], axis=0)
    for block in reversed(blocks):
        others = [x for x in kept if x is not block]
        own = block[1][complete].T
        if wider := [coding for coding, values in others if spans(values[complete].T, own)]:
            kept = others
            notes.append(
                f"Dropped from the random effects: {', '.join(block[0].columns)}. The correlated "
                f"effects {', '.join(wider[0].columns)} allow the same model without it."
            )
    return kept
