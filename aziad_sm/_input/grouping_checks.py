"""Whether the rows at hand can tell a model's random effects apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from .._checks import NotValid
from .._estimation.model.design import orthonormal_span
from .._estimation.model.nesting_of_groups import is_nested_in, outermost
from .._estimation.model.parts import MAIN
from .._numerics.types import Array, Ints
from .arguments import row_copies
from .arrays import Labelled, require
from .grouping import Grouping, column_slices
from .reading import independent_basis, used_rows

CROSSED = "it needs independent groups, and the groupings of this model cross"


def checked_groupings(
    groupings: Sequence[Grouping], arrays: dict[str, Array]
) -> tuple[tuple[Grouping, ...], int | None]:
    """The groupings with their ``sizes``, and the position of the outermost if they nest."""
    if not groupings:
        return (), None
    codes, copies = list(arrays["groups"].T.astype(np.intp)), row_copies(arrays)
    found = tuple(_with_sizes(x, own, copies) for x, own in zip(groupings, codes))
    design = used_rows(arrays, "exog_re")
    effects = [_by_part(x, design[:, own]) for x, own in zip(groupings, column_slices(groupings))]
    used = codes if copies is None else [x[copies > 0] for x in codes]
    for a, b in combinations(range(len(groupings)), 2):
        if is_nested_in(used[a], used[b]) and is_nested_in(used[b], used[a]):
            _require_apart(groupings[a], groupings[b], effects[a], effects[b])
    outer = outermost(codes)
    if "sample_weights" in arrays:
        if outer is None:
            raise NotValid(f"sample_weights is not valid here: {CROSSED}. Keep one of them.")
        _require_whole_weights(groupings[outer], codes[outer], arrays["sample_weights"])
    return found, outer


def repeated_row_caveats(groupings: Sequence[Grouping], arrays: dict[str, Array]) -> list[str]:
    """An effect for each row is meant for each observation, and a weighted row has several."""
    copies = row_copies(arrays)
    if copies is None or copies.max() <= 1:
        return []
    return [
        f"Each group of {x.name!r} is one row, so the repeats that freq_weights stand for share "
        "one random effect. For an effect for each observation, write the repeats out as rows."
        for x in groupings
        if x.has_rows.sum() == np.count_nonzero(copies)
    ]


def _with_sizes(grouping: Grouping, codes: Ints, copies: Array | None) -> Grouping:
    sizes = np.bincount(codes, copies).astype(float)
    if np.count_nonzero(sizes) < 2:
        raise ValueError(
            f"Random effects need at least two groups, and {grouping.name!r} makes one."
        )
    return replace(grouping, sizes=sizes)


def _in_part(part: str) -> str:
    return "" if part == MAIN else f" in the {part} part"


def _by_part(grouping: Grouping, design: Array) -> dict[str, Array]:
    """The grouping's columns in each part, as (effects, rows). Collinear ones are an error."""
    found = {}
    for part in dict.fromkeys(grouping.parts):
        found[part] = design.T[[x == part for x in grouping.parts]]
        subject = f"The design of the random effects of {grouping.name!r}{_in_part(part)}"
        independent_basis(subject, found[part].T, grouping.within([part]).effects)
    return found


def _require_apart(
    first: Grouping, second: Grouping, own: dict[str, Array], other: dict[str, Array]
) -> None:
    """Of two groupings with the same groups, an effect that both have could be either's."""
    for part in (x for x in own if x in other):
        both = np.vstack([own[part], other[part]])
        if orthonormal_span(both).shape[1] < len(both):
            terms = " and ".join(_written(x.within([part])) for x in (first, second))
            raise ValueError(
                f"The random effects {terms}{_in_part(part)} cannot be told apart: "
                f"{first.name!r} and {second.name!r} make the same groups. Keep one of them."
            )


def _written(grouping: Grouping) -> str:
    """As a bracket of a formula."""
    slopes = [name for name in grouping.effects if name != "Intercept"]
    constant = "1" if len(slopes) < len(grouping.effects) else "0"
    return f"({' + '.join([constant, *slopes])} | {grouping.name})"


def _require_whole_weights(grouping: Grouping, codes: Ints, weights: Array) -> None:
    largest = np.zeros(codes.max() + 1)
    np.maximum.at(largest, codes, weights)
    require(
        "sample_weights",
        Labelled(weights),
        (weights == 0) | np.isclose(weights, largest[codes], 1e-9, 0),
        f"must be the same within each {grouping.name} of a model with random effects",
        "Weight whole groups, or drop the effects and use cov_type='survey'.",
    )
