"""Predictions with the random effects at each group's modes or at zero, and their errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._checks import choose, warn
from ..._estimation.covariance.information import free_directions
from ..._estimation.mixed.conditional_covariance import ConditionalCovariance
from ..._estimation.model.predictors import Predictors
from ..._fitting.record import Fit
from ..._input.grouping import column_slices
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
    if kind == "conditional":
        return at_modes(fit, rows, "the average over the effects")
    design = rows.predictors.design
    terms = [x._replace(columns=0 * x.columns) for x in design.terms]
    return replace(rows, predictors=Predictors(fit.family, replace(design, terms=tuple(terms))))


def at_modes(fit: Fit, rows: Rows, otherwise: str) -> Rows:
    """With the effects of each seen group among the offsets. The others get ``otherwise``."""
    design, groupings = rows.predictors.design, fit.layout.groupings
    terms, conditioned, unseen = [], [], []
    for grouping, modes, term in zip(groupings, fit.estimates.modes, design.terms):
        if term.groups is None:
            raise ValueError(
                f"effects='conditional' needs each new row's group: {grouping.columns_in_words}."
                + " Fill a column with None to average over its effects." * (len(groupings) > 1)
            )
        codes = term.groups[0].astype(np.intp)
        if not (known := (codes >= 0) & grouping.has_rows[codes]).any():
            unseen.append(grouping.name)
        seen = term.columns[0] * known
        design = design.shifted(grouping.parts, seen * modes[codes].T)
        terms.append(term._replace(columns=term.columns - seen))
        conditioned.append(seen)
    # Labels of another type, such as "7" for 7, match no group.
    if len(unseen) == len(groupings):
        warn(f"None of these rows' groups was in the fit, so each gets {otherwise}.")
    elif named := [repr(x) for x in unseen if x not in rows.left_blank]:
        warn(
            f"None of these rows' groups of {' or '.join(named)} was in the fit, so there each "
            f"gets {otherwise}. Their other groups are at their modes."
        )
    predictors = Predictors(fit.family, replace(design, terms=tuple(terms)))
    return replace(rows, predictors=predictors, conditioned=tuple(conditioned))


@dataclass(frozen=True)
class ModeErrors:
    """The two errors of the estimated modes: through the parameters, and given them.

    For each term, ``slopes`` says how its modes move with the parameters, as (groups, effects,
    parameters).
    """

    slopes: list[Array]
    covariance: ConditionalCovariance

    @classmethod
    def of(cls, fit: Fit) -> ModeErrors:
        problem, free = fit.problem, free_directions(fit.estimates.bread)
        slopes, covariance = problem.integrator.mode_errors(
            problem.standard, problem.point(fit.params), free
        )
        back = np.linalg.pinv(free) @ problem.inverse
        return cls([np.nan_to_num(x) @ back for x in slopes], covariance)


def errors_of_modes(fit: Fit) -> list[Array]:
    """The standard errors of each term's modes, as (groups, effects)."""
    groups = fit.spec.data.arrays["groups"].T.astype(np.intp)
    with np.errstate(all="ignore"):
        errors, found = ModeErrors.of(fit), []
        by_row = np.einsum("aar->ar", errors.covariance.of_rows(groups))
    for codes, own, slopes in zip(groups, column_slices(fit.layout.groupings), errors.slopes):
        # A mode is on the scale of a predictor, so its drift is judged against 1.
        jacobian = slopes.reshape(-1, len(fit.params))
        variances = fit.uncertainty.variance(jacobian, np.ones(1)).reshape(slopes.shape[:2])
        variances[codes] += by_row[own].T  # once for each group, however many rows it has
        found.append(np.sqrt(variances))
    return found


@dataclass(frozen=True)
class RowErrors:
    """What the modes add to the errors of predictions for ``rows``, by the delta method.

    Each method takes the predictions' derivatives by predictor.
    """

    modes: ModeErrors
    rows: Rows

    @cached_property
    def _groups(self) -> Ints:
        return np.array([x.groups for x in self.rows.predictors.design.terms], np.intp)[:, 0]

    @cached_property
    def _covariances(self) -> Array:
        return self.modes.covariance.of_rows(self._groups)

    def _by_effect(self, first: dict[int, Array]) -> list[Array]:
        """The derivatives by each term's effects, as (effects, rows); 0 for an unseen group."""
        predictors, found = self.rows.predictors, []
        for term, columns in zip(predictors.family.terms, self.rows.conditioned):
            by_part = [np.ravel(first.get(predictors[x].position, 0.0)) for x in term.parts]
            found.append(np.array([x * y for x, y in zip(by_part, columns)]))
        return found

    def of_rows(self, first: dict[int, Array]) -> tuple[Array, Array]:
        """What they add to each row's gradient and variance."""
        gradient, by_effect = np.zeros(()), self._by_effect(first)
        for codes, own, slopes in zip(self._groups, by_effect, self.modes.slopes):
            gradient = gradient + np.einsum("ar,rap->rp", own, slopes[codes])
        local = np.vstack(by_effect)
        return gradient, np.einsum("ar,abr,br->r", local, self._covariances, local)

    def of_average(self, first: dict[int, Array], shares: Array) -> tuple[Array, Array]:
        """What they add to an average's gradient, and its loadings on their own errors.

        The product of two averages' loadings is what they add to the covariance.
        """
        gradient, weights, used = np.zeros(()), [], shares > 0
        for codes, own, slopes in zip(self._groups, self._by_effect(first), self.modes.slopes):
            sums = np.zeros(slopes.shape[:2])
            np.add.at(sums, codes[used], (own[:, used] * shares[used]).T)
            gradient = gradient + np.einsum("ga,gap->p", sums, slopes)
            weights.append(sums)
        return gradient, self.modes.covariance.loadings(weights)
