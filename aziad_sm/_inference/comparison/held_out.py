"""The log-likelihood of held-out rows, under a fit to the other rows.

Where the training rows determine a held-out row's predictors, this is the plain maximum-likelihood
prediction. Three cases would give an arbitrary or an infinite value, and get a cautious one:

- a level that the training rows lack is predicted from the other terms, as an average level;
- a level whose training rows are all zero has no finite estimate. It is predicted as if it had half
  a non-zero value: the average level's rate or odds are divided by ``1 + 2 e``, where ``e`` is
  about how many non-zero values that level would have in so many rows;
- a row beyond the training rows' range is drawn back toward the range of their predictors, by at
  most two standard errors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._distributions.zeros import INFLATED
from ..._estimation.covariance.saturation import informative_rows, uninformed
from ..._estimation.model.design import Basis, Collinear, PartDesign, orthonormal_span
from ..._estimation.model.family import Family
from ..._estimation.model.likelihood import Likelihood
from ..._estimation.model.parts import MAIN, ZERO
from ..._estimation.problem import Maximum, Problem, usable
from ..._fitting.record import Fit
from ..._input.arguments import PARTS
from ..._numerics.types import Array, Mask
from .refits import at_rows, carried_over, maximum_near, problem_of, with_columns
from .terms import terms_of


class HeldOut:
    """``problem`` is the fit's own, or the same frequency table with its rows listed otherwise."""

    def __init__(self, fit: Fit, problem: Problem) -> None:
        self.problem, self.params = problem, fit.params
        # For each term, the standardised combinations that span it and the terms that it contains.
        self.spans: dict[str, list[Array]] = {part.name: [] for part in fit.family.parts}
        terms = list(terms_of(fit).values())
        for term in (x for x in terms if x.argument is not None):
            inner = [x for x in terms if x.argument == term.argument and x.factors <= term.factors]
            part = problem.rows[PARTS[str(term.argument)].name]
            columns = problem.inverse[part.params][:, np.concatenate([x.kept for x in inner])]
            self.spans[part.name].append(orthonormal_span(columns.T).T)

    def terms(self, training: Array, held_out: Array) -> tuple[Array, bool]:
        """The unweighted log-likelihood of each held-out row, and whether the fit converged.

        The arguments give the share of each row's copies that is on either side. A group with
        random effects is on one side, and shares its log-likelihood out among its rows.
        """
        rows, family = self.problem.by_row, self.problem.family
        train, test = _share_of(rows, training), _share_of(rows, held_out)
        if not self.problem.regression:
            found = Problem(family, train.design, train.outcome, []).fit()
            return test.by_row(usable(found.params, rows.ranges)), found.converged
        # Without a maximum on these rows, a simpler model stands in.
        simpler = replace(family, dispersed=False)
        for attempt in dict.fromkeys([family, simpler, simpler.without_terms()]):
            narrow, combinations = _identified(attempt, train)
            try:
                if attempt is family:
                    start = carried_over(train, self.problem.point(self.params), narrow)
                    found = maximum_near(narrow, start)
                else:
                    found = narrow.fit()
            except Collinear:  # among the columns of the random effects
                continue
            if np.isfinite(found.llf):
                terms = self._predicted(narrow, found, combinations, train, test)
                return terms, found.converged and attempt is family
        return np.full(test.y.shape[1], np.nan), False

    def _predicted(
        self,
        narrow: Problem,
        found: Maximum,
        combinations: dict[str, Array],
        train: Likelihood,
        test: Likelihood,
    ) -> Array:
        family, weights = narrow.family, train.outcome.row_weights[0]
        given = narrow.integrator.given_modes(narrow.rows, found.params)
        fixed = found.params[: given.n_params]
        informative = informative_rows(given, fixed)[0]
        curvatures = given.terms(fixed[None], True).second
        predicted = {}
        for name, position, own, *_ in narrow.rows.parts:
            counted = weights * family.informs(name, train.y[0])
            part = _TrainedPart(
                train.design[name],
                combinations[name] @ fixed[own],
                counted,
                informative[position] & (counted > 0),
                np.abs(np.nan_to_num(curvatures[position, position])).ravel() * weights,
            )
            of_zeros = family if name == ZERO else None
            predicted[name] = part.predict(test.design[name], self.spans[name], of_zeros)
        if family.zeros == INFLATED and not family.truncated:
            _blame_the_zero_part(predicted[ZERO], predicted[MAIN])
        parts = {
            name: PartDesign(np.clip(x.linear, x.low, x.high)[None, None], test.design[name].offset)
            for name, x in predicted.items()
        }
        design = replace(test.design, parts=parts, terms=test.design.terms[: len(family.terms)])
        point = np.append(np.ones(len(parts)), found.params[narrow.rows.n_coefficients :])
        return narrow.integrator.likelihood(family, design, test.outcome).by_row(point)


def _share_of(rows: Likelihood, shares: Array) -> Likelihood:
    index = np.flatnonzero(shares)
    some = at_rows(rows, index)
    if some.weights is None:
        return some
    return replace(some, outcome=replace(some.outcome, weights=some.weights * shares[index]))


def _identified(family: Family, train: Likelihood) -> tuple[Problem, dict[str, Array]]:
    """The model without the combinations of columns that are zero in these rows, and those kept."""
    design, combinations = train.design, {}
    for part in family.parts:
        matrix = design[part.name].matrix[0]
        held = [x.T / np.linalg.norm(x, axis=1) for x in design[part.name].smooths]
        sizes, directions = np.linalg.eigh(sum(x @ x.T for x in (matrix, *held)))
        combinations[part.name] = directions[:, sizes > 1e-13 * matrix.shape[1]]
        design = with_columns(design, part.name, combinations[part.name])
    design = design if family.terms else replace(design, terms=(), copies=None)
    if not train.smooths:
        return problem_of(family, design, train.outcome), combinations
    # Only a penalty may hold some columns, which then cannot be standardised. They nearly are.
    bases = []
    for name, own in combinations.items():
        whole = own.shape[0] == own.shape[1]
        if whole:
            combinations[name] = np.eye(len(own))
            design = design.with_part(name, train.design[name])
        bases.append(Basis(np.eye(own.shape[1]), np.eye(own.shape[1]), design[name].has_constant))
    return Problem(family, design, train.outcome, bases), combinations


class _Predicted(NamedTuple):
    """A part's predictor without its offset. Where it is undetermined, it gets finite limits."""

    linear: Array
    low: Array
    average: Array
    high: Array


def _blame_the_zero_part(zero: _Predicted, main: _Predicted) -> None:
    """A level of zeros may have a mean of 0 or a ``phi`` of 1, as the search happens to end."""
    either = np.isfinite(zero.high + main.high)
    either &= (zero.linear > zero.high) | (main.linear < main.low)
    zero.linear[either], main.linear[either] = zero.high[either], main.average[either]


@dataclass(frozen=True)
class _TrainedPart:
    """One part on the training rows, each of which has a weight and some ``information``.

    Those ``known`` have a finite predictor. Any other that has a weight is predicted perfectly.
    """

    design: PartDesign
    coefficients: Array
    weights: Array
    known: Mask
    information: Array

    def predict(
        self, design: PartDesign, spans: list[Array], of_zeros: Family | None
    ) -> _Predicted:
        """For new rows. A zero part has its family as ``of_zeros``."""
        matrix, new = self.design.matrix[0], design.matrix[0]
        linear = self.coefficients @ new
        endless = np.full(len(linear), np.inf)
        found = _Predicted(linear, -endless, linear.copy(), endless)
        if not len(matrix):
            return found
        free = uninformed(matrix * self.known)
        along = free.T @ new
        undetermined = np.linalg.norm(along, axis=0) > 1e-6
        if self.known.any():
            linear[~undetermined] = self._drawn_back(linear, new)[~undetermined]
        if not undetermined.any():
            return found

        # For a level, one over this leverage is the number of its training rows.
        saturated, along = free.T @ matrix, along[:, undetermined]
        gram = (saturated * self.weights) @ saturated.T + 1e-9 * np.eye(len(along))
        n_rows = 1 / np.sum(along * np.linalg.solve(gram, along), axis=0)
        offset = 0 if design.offset is None else design.offset[0, undetermined]
        found.average[undetermined] = self._by_other_terms(new[:, undetermined], spans)
        centre = found.average[undetermined] + offset
        if of_zeros is not None:
            centre = np.subtract(*of_zeros.link.logs(centre)[:2])  # as log-odds
        low, high = (
            centre + x * np.log1p(2 * n_rows * special.expit(-x * centre)) for x in (-1, 1)
        )
        if of_zeros is not None:
            low, high = of_zeros.link.predictor(special.expit(np.clip([low, high], -30, 30)))
            if of_zeros.zeros == INFLATED and not of_zeros.truncated:
                low[n_rows > 1e-3] = -np.inf  # a level without extra zeros still allows zeros
        found.low[undetermined], found.high[undetermined] = low - offset, high - offset
        return found

    def _drawn_back(self, linear: Array, new: Array) -> Array:
        """A row lies beyond the range if its leverage is above 1, as no training row's can be."""
        matrix = self.design.matrix[0][:, self.known]
        leverage, variance = (
            np.sum(new * (np.linalg.pinv(matrix * x[self.known] @ matrix.T) @ new), axis=0)
            for x in (self.weights, self.information)
        )
        fitted = self.coefficients @ matrix
        most = np.where(leverage > 1 + 1e-6, 2 * np.sqrt(np.abs(variance)), 0)
        return np.clip(np.clip(linear, fitted.min(), fitted.max()), linear - most, linear + most)

    def _by_other_terms(self, new: Array, spans: list[Array]) -> Array:
        """The least-squares fit of the known rows' predictor by the terms that they determine."""
        if not self.known.any():
            offset = self.design.offset
            return np.full(new.shape[1], 0.0 if offset is None else -offset.mean())
        matrix, roots = self.design.matrix[0][:, self.known], np.sqrt(self.weights[self.known])
        determined = [x for x in spans if len(x) and not uninformed(x @ matrix).size]
        kept = np.vstack([np.zeros((1, len(matrix))), *determined])
        old, new = (np.vstack([np.ones(x.shape[1]), kept @ x]) for x in (matrix, new))
        target = self.coefficients @ matrix
        return np.linalg.lstsq((old * roots).T, target * roots, rcond=1e-7)[0] @ new
