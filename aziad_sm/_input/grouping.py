"""A grouping of the rows: its groups' labels, and the random effects that each group has."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._estimation.model.gaussian_terms import GaussianTerm
from .._numerics.types import Array, Ints, Mask
from .frames import Source


@dataclass(frozen=True)
class Grouping:
    """One grouping and its random effects. It is saved field by field.

    ``labels`` has a level for each column that makes the groups, under that column's name.
    ``effects`` names the column of each effect, and ``parts`` and ``blocks`` are those of its
    ``GaussianTerm``. ``sizes`` counts the rows of each group in ``labels``.
    """

    name: str
    labels: pd.Index
    effects: list[str]
    parts: tuple[str, ...]
    blocks: tuple[int, ...]
    sizes: Array | None = None

    @property
    def term(self) -> GaussianTerm:
        return GaussianTerm(self.parts, self.blocks)

    @property
    def variables(self) -> list[str]:
        """The columns whose values together make the groups."""
        return list(self.labels.names)

    @property
    def columns_in_words(self) -> str:
        names = " and ".join(map(repr, self.variables))
        return f"the columns {names}" if len(self.variables) > 1 else f"the column {names}"

    @property
    def has_rows(self) -> Mask:
        """False for a group whose rows all have no weight, so that the fit has not seen it."""
        return np.ones(len(self.labels), dtype=bool) if self.sizes is None else self.sizes > 0

    def within(self, parts: Container[str]) -> Grouping:
        """For a model that has only these parts."""
        term = self.term.within(parts)
        effects = [name for name, part in zip(self.effects, self.parts) if part in parts]
        return replace(self, effects=effects, parts=term.parts, blocks=term.blocks)

    def is_in(self, source: Source) -> bool:
        return all(name in source for name in self.variables)

    def is_blank_in(self, source: Source) -> bool:
        """Whether one of its columns is there, but has nothing but missing values."""
        return any(source[name].isna().all() for name in self.variables if name in source)

    def fitted_groups(self, source: Source) -> Ints:
        """Each row's position in ``labels``; -1 if its group is missing or was not in the fit."""
        if self.labels.nlevels == 1:
            return self.labels.get_indexer(source[self.variables[0]])
        codes = [level.get_indexer(source[level.name]) for level in self.labels.levels]
        known = pd.MultiIndex.from_arrays(self.labels.codes)
        return known.get_indexer(pd.MultiIndex.from_arrays(codes))

    def own_groups(self, source: Source) -> Ints:
        """Each row's group, numbered among these rows alone; -1 if it is missing."""
        return _combined([pd.factorize(source[name])[0] for name in self.variables])


def read_groups(variables: Sequence[str], frame: pd.DataFrame) -> tuple[pd.Index, Ints]:
    """The sorted labels of the groups that complete rows form, and each row's group."""
    codes, levels = [], []
    for name in variables:
        if name not in frame:
            raise ValueError(f"The random effects' grouping {name!r} is not a column of the data.")
        try:
            own, labels = pd.factorize(frame[name], sort=True)
        except TypeError:  # numbers and text together have no order
            own, labels = pd.factorize(frame[name])
        codes.append(own)
        levels.append(pd.Index(np.asarray(labels), name=name))
    if len(variables) == 1:
        return levels[0], codes[0]
    groups = _combined(codes)
    examples = np.empty(groups.max() + 1, np.intp)
    examples[groups] = np.arange(len(groups))
    return pd.MultiIndex(levels, [x[examples] for x in codes], names=variables), groups


def _combined(codes: list[Ints]) -> Ints:
    """A number for each combination that occurs, in their order; -1 where any code is."""
    complete = np.min(codes, axis=0) >= 0
    groups, found = codes[0][complete], np.full(len(complete), -1)
    for own in codes[1:]:
        # Numbered afresh at each step, so that the product cannot overflow.
        groups = pd.factorize(groups * (own.max(initial=0) + 1) + own[complete], sort=True)[0]
    found[complete] = groups
    return found


def column_slices(groupings: Sequence[Grouping]) -> list[slice]:
    """Where each grouping's effects lie among the columns of ``exog_re``."""
    ends = np.cumsum([len(x.effects) for x in groupings], dtype=int).tolist()
    return [slice(end - len(x.effects), end) for x, end in zip(groupings, ends)]
