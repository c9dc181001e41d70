"""Predictions with the random effects at each group's modes or at zero, and their errors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._checks import choose, warn
from ..._estimation.covariance.information import free_directions
from ..._estimation.model.predictors import Predictors
from ..._fitting.record import Fit
from ..._input.new_rows import Rows
from ..._numerics.types import Array, Ints

KINDS = ("average", "conditional", "zero")


def check_effects(fit: Fit, kind: str) -> None:
    if choose("effects", kind, KINDS) != "average" and not fit.family.terms:
        raise ValueError(f"effects={kind!r} is for models with random effects, and this has none.")


def with_effects(fit: Fit, rows: Rows, kind: str) -> Rows:
    """The rows with their effects averaged over, at their groups' modes, or at zero.

    An effect is averaged over wherever its column is left in the design. That includes the groups
    that the fit has not seen, which have only the effects' distribution to go by.
    """
    check_effects(fit, kind)
    if kind == "average":
        return rows
    design = rows.predictors.design
    if kind == "zero":
        terms = [x._replace(columns=0 * x.columns) for x in design.terms]
        return replace(rows, predictors=Predictors(fit.family, replace(design, terms=tuple(terms))))
    terms, conditioned = [], []
    for grouping, modes, term in zip(fit.layout.groupings, fit.estimates.modes, design.terms):
        if term.groups is None:
            raise ValueError(
                f"effects='conditional' needs each new row's group: the column {grouping.name!r}."
            )
        codes = term.groups[0].astype(np.intp)
        if codes.max() < 0:
            warn(
                "None of these rows' groups was in the fit, so each gets the average over the "
                "effects."
            )
        seen = term.columns[0] * (codes >= 0)
        design = design.shifted(grouping.parts, seen * modes[codes].T)
        terms.append(term._replace(columns=term.columns - seen))
        conditioned.append(seen)
    predictors = Predictors(fit.family, replace(design, terms=tuple(terms)))
    return replace(rows, predictors=predictors, conditioned=tuple(conditioned))


@dataclass(frozen=True)
class ModeErrors:
    """What the estimated modes add to a prediction's error, by the delta method.

    For each term, ``slopes`` says how its modes move with the parameters, as (groups, effects,
    parameters). ``covariances`` are those given the parameters, as (groups, effects, effects).
    """

    slopes: list[Array]
    covariances: list[Array]

    @classmethod
    def of(cls, fit: Fit) -> ModeErrors:
        problem, free = fit.problem, free_directions(fit.estimates.bread)
        found = problem.integrator.mode_errors(problem.standard, problem.point(fit.params), free)
        back = np.linalg.pinv(free) @ problem.inverse
        return cls([np.nan_to_num(x) @ back for x, _ in found], [x for _, x in found])

    def _by_effect(
        self, fit: Fit, rows: Rows, first: dict[int, Array]
    ) -> Iterator[tuple[Ints, Array]]:
        """For each term, the rows' groups and their derivatives by its effects."""
        predictors = rows.predictors
        for term, design, columns in zip(
            fit.family.terms, predictors.design.terms, rows.conditioned
        ):
            assert design.groups is not None
            by_part = [np.ravel(first.get(predictors[x].position, 0.0)) for x in term.parts]
            by_effect = np.transpose([x * y for x, y in zip(by_part, columns)])
            yield design.groups[0].astype(np.intp), by_effect

    def of_rows(self, fit: Fit, rows: Rows, first: dict[int, Array]) -> tuple[Array, Array]:
        """What they add to each row's gradient and variance. ``first`` is by predictor."""
        gradient, variance = np.zeros(()), np.zeros(())
        for i, (codes, by_effect) in enumerate(self._by_effect(fit, rows, first)):
            covariance = self.covariances[i][codes]
            gradient = gradient + np.einsum("ra,rap->rp", by_effect, self.slopes[i][codes])
            variance = variance + np.einsum("ra,rab,rb->r", by_effect, covariance, by_effect)
        return gradient, variance

    def of_average(
        self, fit: Fit, rows: Rows, first: dict[int, Array], shares: Array
    ) -> tuple[Array, Array]:
        """What they add to an average's gradient, and its loadings on their own errors.

        Those errors are independent and of unit variance, so the product of two averages' loadings
        is what they add to the covariance.
        """
        gradient, loadings, used = np.zeros(()), [], shares > 0
        for i, (codes, by_effect) in enumerate(self._by_effect(fit, rows, first)):
            sums = np.zeros(self.slopes[i].shape[:2])
            np.add.at(sums, codes[used], by_effect[used] * shares[used, None])
            gradient = gradient + np.einsum("ga,gap->p", sums, self.slopes[i])
            loadings.append(np.einsum("ga,gab->gb", sums, self._roots[i]).ravel())
        return gradient, np.concatenate(loadings)

    @cached_property
    def _roots(self) -> list[Array]:
        spectra = (np.linalg.eigh(np.nan_to_num(x)) for x in self.covariances)
        return [axes * np.sqrt(np.maximum(sizes, 0))[:, None] for sizes, axes in spectra]
