"""The search of ``mixed/search.py`` under Laplace's approximation.

A full Hessian would cost a score for each parameter. The coefficients' block is nearly that of the
joint density at the mode, which is analytic, so only the columns of the shapes and loadings are
differences of scores. While the steps are short those columns are kept, and a secant update takes
up what is missing. If that is slow, every column is differenced, both ways.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._distributions.zeros import INFLATED, PLAIN
from ..._numerics.newton import Optimum, Stopping, best_starts, maximize
from ..._numerics.types import Array, Ints
from ..mixed.search import NOTHING, GroupedFitter, Search
from ..model.family import Family
from ..model.likelihood import Likelihood, with_ridge
from ..model.parts import ZERO
from ..transforms.inflation_levels import NO_INFLATION
from .approximation import Approximation
from .flat_modes import flat_share
from .joint import Joint, NoMode
from .likelihood import LaplaceLikelihood

_SMALL = 3000  # up to so many rows, more starts and the simpler models are tried
_TINY = 2.5  # rows in the average group
_TOLERANCE, _ROUGH = 1e-9, 1e-4  # for the modes, near the maximum and after a long step
_SHORT = 0.1  # a step in the shapes and loadings, over which their columns are kept
_PATIENCE = 15  # evaluations before every column is differenced


class LaplaceFitter(GroupedFitter):
    def search(self, likelihood: Likelihood, typical: Array) -> Search:
        return LaplaceSearch(Joint(likelihood), typical)

    def contained_fits(self, family: Family, in_doubt: bool) -> list[Optimum]:
        """Where groups are tiny the approximation has peaks of its own, far from each other."""
        design, found = self.design, []
        groupings = [x.groups for x in design.terms[: len(family.terms)] if x.groups is not None]
        rows = self.outcome.values.shape[1]
        tiny = any(len(np.unique(x[0])) * _TINY > rows for x in groupings)
        if rows > _SMALL or not (tiny or in_doubt):
            return []
        n_params = self._likelihood(family).n_params
        for i, (_, own) in enumerate(family.scale_slices(n_params) * (len(family.terms) > 1)):
            terms = family.terms[:i] + family.terms[i + 1 :]
            fit = self._without_term[i].fit(replace(family, terms=terms))
            found.append((fit, np.insert(fit.x, [own.start] * (own.stop - own.start), 0, axis=1)))
        k = self._likelihood(family).main.params.stop
        for simpler in family.baseline.contains * (not family.dispersed):
            fit = self.fit(replace(family, baseline=simpler))
            shapes, scales = np.split(fit.x[:, k:], [len(simpler.shapes)], axis=1)
            fixed = self._starts.joined(
                family, fit.x[:, :k], family.baseline.embed(simpler, *shapes.T)
            )
            found.append((fit, np.hstack([fixed, scales])))
        in_main = all(term.in_main == term.size for term in family.terms)
        if family.zeros == INFLATED and not family.truncated and in_main:
            fit = self.fit(replace(family, zeros=PLAIN))
            found.append((fit, np.hstack([self._starts.constant(family, NO_INFLATION), fit.x])))
        return [replace(fit, x=x, gradient=0 * x) for fit, x in found]

    @cached_property
    def _without_term(self) -> list[LaplaceFitter]:
        terms = self.design.terms
        designs = (
            replace(self.design, terms=terms[:i] + terms[i + 1 :]) for i in range(len(terms))
        )
        return [LaplaceFitter(design, self.outcome, self.maxiter) for design in designs]


@dataclass(frozen=True)
class _Latest:
    """One start's best evaluation so far. ``remainder`` is its Hessian less the analytic part."""

    x: Array
    found: Approximation
    value: float
    gradient: Array
    analytic: Array
    remainder: Array
    count: int


class LaplaceSearch(Search):
    def __init__(self, joint: Joint, typical: Array) -> None:
        super().__init__(joint, typical)
        self.joint, self.slack = joint, LaplaceLikelihood.slack
        self._inflated = joint.family.zeros == INFLATED and not joint.family.truncated
        self._latest: dict[int, _Latest] = {}
        self._warm = True  # whether each mode is sought from the last

    @property
    def is_small(self) -> bool:
        return len(self.joint.units) <= _SMALL

    def starts(self, fixed: list[Array], known: Array | None) -> Array:
        """A large sample gets one, with a fresh zero part: without effects that often vanishes."""
        rows = self.joint.rows
        if known is None and not self.is_small and self._inflated:
            first = fixed[0].copy()
            first[rows[ZERO].params] = fixed[1][rows[ZERO].params]
            fixed = [first, first]
        found = super().starts(fixed, known)
        return found if self.is_small else found[:1]

    def _approximation(self, point: Array, last: _Latest | None) -> Approximation:
        if last is None or not self._warm:
            return Approximation.of(self.joint, point, None, _TOLERANCE)
        start, change = last.found.mode.u, point - last.found.at.point
        length = np.abs(change / self.joint.point_units(point)).max()
        if length < 1:
            start = start + last.found.mode_slope(change)
        rough = length > _SHORT and abs(last.found.gradient @ change) > 1
        return Approximation.of(self.joint, point, start, _ROUGH if rough else _TOLERANCE)

    def _evaluate(self, x: Array, start: int) -> tuple[float, Array, Array]:
        point, last, k = self.point(x), self._latest.get(start), self.joint.rows.n_coefficients
        try:
            found = self._approximation(point, last)
        except NoMode:
            return -np.inf, 0 * x, np.zeros((len(x), len(x)))
        value, jacobian = found.value, self.jacobian(point)
        gradient, analytic = self.chained(point, found.gradient, np.zeros((len(point),) * 2))
        if last and not value - self.penalty(x) > last.value - 10 * self.slack:
            return value, gradient, last.analytic + last.remainder  # this step will be refused
        analytic[:k, :k] = found.hessian_without_determinant(jacobian[:, :k])
        count = 0 if last is None else last.count + 1
        if last is None or count >= _PATIENCE or np.abs(x - last.x)[k:].max() > _SHORT:
            first = k if count < _PATIENCE else 0
            columns = np.array([found.hessian_along(way) for way in jacobian.T[first:]]) @ jacobian
            if count >= _PATIENCE:
                # On a flat ridge the error of a forward difference would pass for curvature.
                columns -= np.array([found.hessian_along(-way) for way in jacobian.T]) @ jacobian
                columns /= 2
            remainder = np.zeros(analytic.shape)
            remainder[first:], remainder[:, first:] = columns, columns.T
            remainder = (remainder + remainder.T) / 2
            remainder[first:k, first:k] -= analytic[first:k, first:k]
        else:
            step, mean = x - last.x, (analytic + last.analytic) / 2
            remainder = _secant(last.remainder, step, gradient - last.gradient - mean @ step)
        penalised = value - self.penalty(x)
        self._latest[start] = _Latest(
            x.copy(), found, penalised, gradient, analytic, remainder, count
        )
        return value, gradient, analytic + remainder

    def ended_on_bump(self) -> bool:
        return bool(self._latest) and flat_share(self._latest[0].found.factor) > 0

    def value_near_best(self, x: Array) -> float:
        try:
            return self._approximation(self.point(x), self._latest.get(0)).value - self.penalty(x)
        except NoMode:
            return -np.inf

    def _best_from(
        self, starts: Array, maxiter: int, rival: Optimum | None = None, held: Array | None = None
    ) -> Optimum:
        """The best end, or ``rival`` if none is higher. What is ``held`` keeps its start."""

        def objective(x: Array, numbers: Ints) -> tuple[Array, Array, Array]:
            value, gradient, hessian = map(np.array, zip(*map(self._evaluate, x, numbers)))
            return with_ridge(self.ridge, x, value, gradient, hessian)

        kept, self._latest = self._latest, {}
        lower, upper = (
            x if held is None else np.where(held, starts, x) for x in (self.lower, self.upper)
        )
        stopping = Stopping(
            maxiter,
            slack=self.slack,
            sample=np.zeros(len(starts), np.intp),
            to_beat=None if rival is None else rival.value,
        )
        ends = maximize(objective, starts, lower, upper, stopping)
        best = int(best_starts(ends.merit)[0])
        if rival is not None and not ends.merit[best] > rival.merit[0] + 10 * NOTHING:
            self._latest = kept
            return rival
        self._latest = {0: self._latest[best]} if best in self._latest else {}
        return ends.take(np.array([best]))

    def _simpler(self, x: Array) -> tuple[Array, Array]:
        """Starts in the models that this one contains, and the coordinates that each holds."""
        rows, k, found = self.joint.rows, len(self.units), []
        owners = np.nonzero(self.free)[0]
        for own in self.effects if len(self.effects) > 1 else ():
            found.append((k + np.flatnonzero((owners >= own.start) & (owners < own.stop)), 0.0))
        for place, shape in enumerate(rows.family.shapes, rows.n_coefficients):
            found += [(np.array([place]), -20.0)] * shape.may_be_zero
        if self._inflated and rows[ZERO].has_constant:
            places = np.arange(k)[rows[ZERO].params]
            found.append(
                (places, (places == 0) * rows.family.link.predictor(np.array(NO_INFLATION)))
            )
        starts, held = np.tile(x, (len(found), 1)), np.zeros((len(found), len(x)), dtype=bool)
        for start, holds, (places, values) in zip(starts, held, found):
            start[places], holds[places] = values, True
        return starts, held

    def maximize(self, starts: Array, maxiter: int, thorough: bool) -> Optimum:
        best = self._best_from(starts, maxiter)
        if thorough and np.isfinite(best.value[0]):
            simpler, held = self._simpler(best.x[0])
            if (
                len(simpler)
                and (found := self._best_from(simpler, maxiter, best, held)) is not best
            ):
                best = self._best_from(found.x, maxiter)
        if (
            self._inflated
            and self._latest
            and (self.joint.groups_of_zeros or self._latest[0].found.factor.log_pivots.min() < 0)
        ):
            # Where the effects have several modes, the reported value must be the one searched.
            self._warm = False
            if not abs(self.value_near_best(best.x[0]) - best.value[0]) < 1e-4:
                best = self._best_from(best.x, maxiter)
        return best


def _secant(matrix: Array, step: Array, change: Array) -> Array:
    """Powell's symmetric update, after which ``matrix @ step`` is ``change``."""
    length = step @ step
    if length < 1e-14:
        return matrix
    miss = change - matrix @ step
    half = np.outer(miss - step * (miss @ step) / (2 * length), step) / length
    return matrix + half + half.T
