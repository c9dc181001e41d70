"""Each row's score for one predictor, under the model that lacks the tested term."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._checks import warn
from ..._estimation.covariance.information import predictor_unit
from ..._estimation.model.design import Basis, GroupedColumns
from ..._estimation.model.gaussian_terms import GaussianTerm
from ..._estimation.model.likelihood import Likelihood
from ..._estimation.model.parts import MAIN, ZERO
from ..._estimation.model.predictors import Predictor
from ..._estimation.problem import Problem
from ..._fitting.record import Fit
from ..._numerics.types import Array, Ints

_NO_INFORMATION = 1e-8  # in one row, about a sizeable change in a predictor


@dataclass(frozen=True)
class NullFit:
    """The fit without the term. ``tested`` is the position of the predictor that had it."""

    problem: Problem
    params: Array
    tested: int

    @classmethod
    def of(cls, fit: Fit, part: Predictor, others: Array, subjects: Ints | None = None) -> NullFit:
        """Refit with only ``others``, as columns by rows, in this part.

        For ``subjects`` it gets a random intercept, if it can have one. Otherwise the largest
        subject's scores would dwarf those of the rest.
        """
        rows = fit.problem.rows
        bases = list(fit.problem.bases)
        bases[part.position] = Basis.of(others.T[fit.spec.weights > 0])
        reduced = rows.design[part.name]._replace(matrix=others[None])
        family, design = fit.family, rows.design.with_part(part.name, reduced)
        if subjects is not None and part.name in (MAIN, ZERO) and not family.quasi:
            family = replace(family, terms=(GaussianTerm((part.name,), (0,)),))
            term = GroupedColumns(np.ones((1, *rows.y.shape)), subjects[None].astype(float))
            design = replace(design, terms=(term,), copies=rows.weights)
        null = Problem(family, design, rows.outcome, bases)
        found = null.fit()
        if not found.converged:
            warn(
                "The fit without the term did not converge, so this test is not reliable.",
                ConvergenceWarning,
            )
        return cls(null, found.params, part.position)

    @cached_property
    def _rows(self) -> Likelihood:
        """The rows' likelihood, with any random effects at their modes."""
        return self.problem.integrator.given_modes(self.problem.rows, self.params)

    def scores(self) -> Array:
        """The derivative of each row's log-likelihood by the tested predictor."""
        return _scores(self._rows, self.params)[self.tested]

    def efficient_scores(self, sharing: list[int]) -> tuple[Array, Array]:
        """Each row's score given the predictors at the positions ``sharing``, and its variance.

        Those predictors keep the term, and fitting them uses up whatever their scores have in
        common with the tested one. That is regressed out row by row, as in Neyman's C(alpha) test.
        """
        rows = self._rows
        scores = _scores(rows, self.params)
        information = np.vstack([_information(x, self.params) for _, x in rows.pieces(1)])
        whole = information[:, self.tested, self.tested]
        for other in sharing:
            own = information[:, other, other]
            unit = predictor_unit(rows, self.params) if rows.parts[other].name == MAIN else 1.0
            # Where that predictor has run to a limit, it is not estimated and uses up nothing.
            free = own * unit**2 > _NO_INFORMATION
            slopes = information[:, other] / np.where(free, own, np.inf)[:, None]
            scores = scores - slopes.T * scores[other]
            information = information - slopes[:, :, None] * information[:, None, other]
        left = information[:, self.tested, self.tested]
        # At a limit two predictors can act as one. What is left is then only rounding error.
        informative = left >= 1e-12 * whole
        return scores[self.tested] * informative, left * informative

    def shares_left_by_modes(self, groups: Ints, variances: Array) -> Array:
        """For each row, the share of its group's information that the random effects leave.

        It is the change in the group's score under a small shift of the predictor, with the modes
        found anew, over the change with the modes held.
        """
        name = self._rows.parts[self.tested].name
        shift = np.full((1, len(groups)), 1e-3 / np.sqrt(np.bincount(groups, variances).max()))
        if not np.isfinite(shift).all():
            return np.ones(len(groups))
        grouped, held = (
            replace(x, design=x.design.shifted([name], shift))
            for x in (self.problem.rows, self._rows)
        )
        found_anew = self.problem.integrator.given_modes(grouped, self.params)
        left, whole = (
            np.bincount(groups, _scores(x, self.params)[self.tested] - self.scores())
            for x in (found_anew, held)
        )
        return np.clip(np.nan_to_num(left / whole, nan=1), 1e-6, 1)[groups]


def _scores(rows: Likelihood, params: Array) -> Array:
    """The derivatives of the log-likelihood, as parts by rows."""
    first = rows.terms(params[None], True).first
    return np.nan_to_num([np.broadcast_to(first[x.position], rows.y.shape)[0] for x in rows.parts])


def _information(rows: Likelihood, params: Array) -> Array:
    """The expected information, as rows by parts by parts.

    Where only non-zero values inform the baseline, it is conditional on which rows have them.
    """
    size = len(rows.parts)
    found = np.zeros((rows.y.shape[1], size, size))
    for (i, j), entry in rows.row_information(params[None]).items():
        if j < size:
            found[:, i, j] = found[:, j, i] = np.ravel(entry)
    if rows.family.truncated:
        chance = np.exp(rows.mixture(params[None]).log_nonzero)
        factor = np.ravel((rows.y != 0) / chance)
        of_baseline = np.array([x.name != ZERO for x in rows.parts])
        found[:, np.outer(of_baseline, of_baseline)] *= factor[:, None]
    return np.nan_to_num(found, posinf=0, neginf=0)
