"""Predictions with the random effects at each group's modes or at zero, and their errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._checks import choose, warn
from ..._estimation.covariance.information import free_directions
from ..._estimation.model.predictors import Predictors
from ..._fitting.record import Fit
from ..._input.new_rows import Rows
from ..._numerics.jets import Jet
from ..._numerics.types import Array

KINDS = ("average", "conditional", "zero")


def with_effects(fit: Fit, rows: Rows, kind: str) -> Rows:
    """The rows with their effects averaged over, at their groups' modes, or at zero.

    An effect is averaged over wherever its column is left in the design. That includes the groups
    that the fit has not seen, which have only the effects' distribution to go by.
    """
    if choose("effects", kind, KINDS) == "average":
        return rows
    if not fit.family.terms:
        raise ValueError(f"effects={kind!r} is for models with random effects, and this has none.")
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

    def added_by(self, fit: Fit, rows: Rows, jet: Jet, shares: Array | None) -> tuple[Array, Array]:
        """To each row's gradient; and to its variance, or to that of the average."""
        gradient, variance, predictors = np.zeros(()), np.zeros(1), rows.predictors
        for i, (term, design) in enumerate(zip(fit.family.terms, predictors.design.terms)):
            assert design.groups is not None
            codes, covariance = design.groups[0].astype(np.intp), self.covariances[i]
            by_part = [np.ravel(jet.first.get(predictors[x].position, 0.0)) for x in term.parts]
            by_effect = np.transpose([x * y for x, y in zip(by_part, rows.conditioned[i])])
            gradient = gradient + np.einsum("ra,rap->rp", by_effect, self.slopes[i][codes])
            if shares is None:
                own = np.einsum("ra,rab,rb->r", by_effect, covariance[codes], by_effect)
            else:
                sums = np.zeros(covariance.shape[:2])
                np.add.at(sums, codes[shares > 0], (by_effect * shares[:, None])[shares > 0])
                own = np.einsum("ga,gab,gb->", sums, covariance, sums)
            variance = variance + own
        return gradient, variance
