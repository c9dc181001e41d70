"""Whether nested quadrature can be used on some groupings, and at what cost."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..._numerics.types import Ints
from ..model.nesting_of_groups import is_nested_in

_MOST_NODES = 200_000  # for one row
_MOST_CELLS = 3e8  # rows times nodes: about a minute for each step of the search
_MOST_HELD = 1e7  # of them in memory, which then takes about 1 GB


def crossing(groupings: Sequence[Ints]) -> tuple[int, int] | None:
    """The positions of two groupings of which neither lies within the other, if there are any."""
    for (i, a), (j, b) in combinations(enumerate(groupings), 2):
        if not (is_nested_in(a, b) or is_nested_in(b, a)):
            return i, j
    return None


def most_nodes(sizes: Sequence[int], groupings: Sequence[Ints]) -> int:
    """The most nodes an effect that are affordable, for terms with so many effects a group."""
    rows, total = len(groupings[0]), sum(sizes)
    counts = [np.bincount(codes) for codes in groupings]
    top = int(np.argmin([np.count_nonzero(x) for x in counts]))
    most = min(_MOST_NODES, _MOST_CELLS / rows) ** (1 / total)
    if below := total - sizes[top]:
        most = min(most, (_MOST_HELD / counts[top].max()) ** (1 / below))
    return int(np.clip(most + 1e-9, 1, 500))
