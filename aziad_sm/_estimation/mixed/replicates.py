"""Several simulated samples on the same rows, stacked so that one pass integrates them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._numerics.types import Array, Ints
from ..model.design import Design
from ..model.family import Family
from ..model.likelihood import Likelihood
from ..model.outcome import Outcome


class Scored(NamedTuple):
    """Log-likelihoods as (samples, units), and scores as (samples, units, parameters).

    ``modes`` has each term's effects as (samples, groups, effects). All are NaN for a sample whose
    integral failed.
    """

    values: Array
    scores: Array
    modes: Sequence[Array]


@dataclass(frozen=True)
class Replicates:
    """``y`` is (samples, rows). Each row of ``design`` counts once, and lies in one of ``units``.

    The units, and each term's groups, are numbered from 0 without gaps.
    """

    family: Family
    design: Design
    units: Ints
    y: Array

    def of_samples(self, samples: slice) -> Replicates:
        return replace(self, y=self.y[samples])

    def _apart(self, codes: Array) -> Array:
        return np.add.outer((codes.max() + 1) * np.arange(len(self.y)), codes.ravel()).ravel()

    @property
    def stacked_units(self) -> Ints:
        return self._apart(self.units)  # type: ignore[arg-type,return-value]

    def stacked(self) -> Likelihood:
        """All samples as one, in which each has groups of its own."""
        design = self.design.map(lambda x: np.tile(x, len(self.y)))
        terms = tuple(
            many._replace(groups=self._apart(one.groups)[None])
            for many, one in zip(design.terms, self.design.terms)
            if one.groups is not None
        )
        return Likelihood(self.family, replace(design, terms=terms), Outcome(self.y.reshape(1, -1)))

    def unstacked(self, values: Array, scores: Array, modes: Sequence[Array]) -> Scored:
        """From those of the units and groups of ``stacked``."""

        def by_sample(x: Array) -> Array:
            return x.reshape(len(self.y), len(x) // len(self.y), *x.shape[1:])

        return Scored(by_sample(values), by_sample(scores), [by_sample(x) for x in modes])


def spelled_out(design: Design, rows: Ints) -> Design:
    """These rows of one sample, each counted once, with their groups numbered from 0 again."""
    design = design.at_rows(rows[None])
    terms = tuple(
        term._replace(groups=np.unique(term.groups[0], return_inverse=True)[1][None].astype(float))
        for term in design.terms
        if term.groups is not None
    )
    return replace(design, terms=terms)
