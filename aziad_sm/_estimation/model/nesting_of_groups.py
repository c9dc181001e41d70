"""Which groupings lie within which. A grouping is each row's group, numbered from 0."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._numerics.types import Ints


def parents(inner: Ints, outer: Ints) -> Ints:
    """For each group of ``inner``, the group of ``outer`` of one of its rows; 0 if it has none."""
    found = np.zeros(inner.max() + 1, np.intp)
    found[inner] = outer
    return found


def is_nested_in(inner: Ints, outer: Ints) -> bool:
    """Whether each group of ``inner`` has all its rows in one group of ``outer``."""
    return np.array_equal(parents(inner, outer)[inner], outer)


def outermost(groupings: Sequence[Ints]) -> int | None:
    """The position of a grouping in which all others are nested, or None if they cross."""
    for position, outer in enumerate(groupings):
        if all(inner is outer or is_nested_in(inner, outer) for inner in groupings):
            return position
    return None


def free_groups(groupings: Sequence[Ints]) -> list[int]:
    """Each grouping's number of groups, less that of the finest one that it is nested in.

    These are its degrees of freedom in a split-plot analysis of variance.
    """
    counts = [np.count_nonzero(np.bincount(codes)) for codes in groupings]
    found = []
    for inner, count in zip(groupings, counts):
        around = [n for x, n in zip(groupings, counts) if n < count and is_nested_in(inner, x)]
        found.append(int(count - max(around, default=0)))
    return found
