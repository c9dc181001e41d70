"""The fit of a model with penalised smooths, by turns (Gu 1992; Wood, Goude and Shaw 2015).

At given smoothing parameters, the model's usual search maximises the penalised likelihood, with
any random effects integrated out. Around that maximum, ``marginal_likelihood.py`` chooses new
smoothing parameters. The first and the last turn try all starts, and those between only climb.

The samples of a batch are fitted one at a time. An optimum's value is not penalised.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._numerics.newton import Optimum
from ..._numerics.types import Array
from ..model.design import Design, of_samples
from ..model.family import Family
from ..model.likelihood import Likelihood
from ..model.outcome import Outcome
from ..regression.fit import RegressionFitter
from .marginal_likelihood import Parabola, penalty_root

_STRAIGHT, _FREE = 14.0, 10.0  # how far, in logs, a penalty may lie above or below the information
_SETTLED, _ROUGH = 1e-5, 1e-2  # changes of the degrees of freedom that end the turns
_WITH_EFFECTS = 1e-3  # their integral has an error of its own
_MOST_TURNS = 100
_LOCAL_STEPS = 15

Search = Callable[[RegressionFitter, Array], Optimum]  # takes a start, which it need not use


class SmoothFitter(RegressionFitter):
    """``inner`` and ``likelihood`` are those of the model's integrator."""

    def __init__(
        self,
        design: Design,
        outcome: Outcome,
        maxiter: int,
        inner: type[RegressionFitter],
        likelihood: type[Likelihood],
    ) -> None:
        super().__init__(design, outcome, maxiter)
        self._inner, self._integrated = inner, likelihood
        self.smoothing: dict[Family, Array] = {}  # of each ``fit``, as (samples, smooths)

    def fit(self, family: Family) -> Optimum:
        if not self._likelihood(family).smooths:
            return self._inner(self.design, self.outcome, self.maxiter).fit(family)
        if family not in self._reported:
            turns = self._turns(family, self.maxiter)
            self._reported[family] = _joined([x.thorough() for x in turns])
            self.smoothing[family] = np.exp([x.logs for x in turns])
        return self._reported[family]

    def refit(self, family: Family, start: Array) -> Optimum:
        if not self._likelihood(family).smooths:
            return self._inner(self.design, self.outcome, self.maxiter).refit(family, start)
        starts = np.atleast_2d(start) + np.zeros((self.batch, 1))
        turns = zip(self._turns(family, self.maxiter), starts)
        return _joined([x.rough(lambda y, at: y.refit(family, at), own) for x, own in turns])

    def local_fit(self, family: Family) -> Optimum:
        if not self._likelihood(family).smooths:
            return self._inner(self.design, self.outcome, self.maxiter).local_fit(family)
        turns = self._turns(family, self.maxiter if family.terms else _LOCAL_STEPS)
        found = _joined([x.rough(lambda y, _: y.local_fit(family), None) for x in turns])
        return replace(found, converged=np.isfinite(found.value))

    def local_maxima(self, family: Family) -> tuple[Array, Array]:
        return self.fit(family).x, self.fit(family).value

    def _turns(self, family: Family, maxiter: int) -> list[_Turns]:
        found, kind = [], self._integrated if family.terms else Likelihood
        for one in np.arange(self.batch)[:, None]:
            design = self.design.map(lambda x: of_samples(x, one))  # noqa: B023
            likelihood = kind(family, design, self.outcome.of_samples(one))
            found.append(_Turns(likelihood, self._inner, maxiter))
        return found


def _joined(ends: list[Optimum]) -> Optimum:
    return Optimum(*map(np.concatenate, zip(*(vars(x).values() for x in ends))))


class _Turns:
    """The search for one sample. ``logs`` are those of its latest smoothing parameters."""

    @np.errstate(all="ignore")
    def __init__(self, likelihood: Likelihood, inner: type[RegressionFitter], maxiter: int) -> None:
        self.likelihood, self.family = likelihood, likelihood.family
        self._inner, self._maxiter = inner, maxiter
        rows = Likelihood(self.family.without_terms(), likelihood.design, likelihood.outcome)
        self.logs = np.zeros(len(rows.smooths))
        fitter, turn = self._penalised()
        start = turn[: rows.n_params, : rows.n_params] @ fitter.starts(rows.family)[0][0][0]
        # The information at a start sets the scale. The smooths begin about half free.
        first = Parabola(rows, start)
        self.logs = first.log_sizes("median")
        self._lowest = first.log_sizes("min") - _FREE
        self._highest = first.log_sizes("max") + _STRAIGHT

    def _penalised(self) -> tuple[RegressionFitter, Array]:
        """A fitter on columns that make the penalty a ridge, and the turn back from them.

        The turn keeps the columns orthonormal, and the constant first.
        """
        likelihood, design = self.likelihood, self.likelihood.design
        root, turn = penalty_root(likelihood, np.exp(self.logs)), np.eye(likelihood.n_params)
        for name, _, own, _, _, _, has_constant in likelihood.parts:
            slopes = slice(own.start + has_constant, own.stop)
            if not (rows := root[root[:, own].any(axis=1), slopes]).size:
                continue
            _, sizes, axes = np.linalg.svd(rows)
            turn[slopes, slopes] = axes[::-1].T
            ridge = np.append(np.zeros(own.stop - own.start - len(sizes)), sizes[::-1] ** 2)
            turned = design[name].combined(turn[own, own], has_constant)
            design = design.with_part(name, turned._replace(smooths=(), ridge=ridge))
        return self._inner(design, likelihood.outcome, self._maxiter), turn

    def _maximum(self, search: Search, start: Array | None) -> Optimum:
        """Of the penalised likelihood, whose value it has."""
        fitter, turn = self._penalised()
        found = search(fitter, np.zeros((1, 0)) if start is None else np.atleast_2d(start @ turn))
        return replace(found, x=found.x @ turn.T)

    def _settled(self, end: Optimum, tolerance: float) -> tuple[Optimum, float]:
        """Take turns from ``end``. Also gives the last value without its penalty.

        A smoothing parameter that swings back and forth takes ever shorter steps.
        """
        tolerance = max(tolerance, _WITH_EFFECTS * bool(self.family.terms))
        reach, last = np.full(len(self.logs), np.inf), np.zeros(len(self.logs))
        for turn in range(_MOST_TURNS):
            if not np.isfinite(end.value[0]):
                return end, np.nan
            parabola = Parabola(self.likelihood, end.x[0])
            self._highest = np.maximum(self._highest, parabola.log_sizes("max") + _STRAIGHT - 2)
            step = parabola.best(self.logs, self._lowest, self._highest) - self.logs
            reach = np.where(step * last < 0, np.minimum(reach, np.abs(last)) / 2, 1.2 * reach)
            step = np.clip(step, -reach, reach)
            before, after = (parabola.edf(self.logs + x)[0] for x in (0, step))
            if np.abs(after - before).max() < tolerance:
                return end, parabola.value
            if turn < _MOST_TURNS - 1:
                self.logs, last = self.logs + step, step * (np.abs(after - before) > tolerance)
                end = self._maximum(lambda x, start: x.climb(self.family, start), end.x[0])
        return replace(end, converged=np.zeros(1, dtype=bool)), parabola.value

    @np.errstate(all="ignore")
    def thorough(self) -> Optimum:
        """If all starts find a higher peak at the chosen smoothness, the turns go on from there."""
        highest = self._maximum(lambda x, _: x.fit(self.family), None)
        for _ in range(3):
            end, value = self._settled(highest, _SETTLED)
            if np.isnan(value):
                break
            highest = self._maximum(lambda x, _: x.fit(self.family), None)
            gain = highest.merit[0] - end.merit[0]
            if abs(gain) < 1e-4 + self.likelihood.slack and highest.converged[0]:
                # That search also places an estimate on a boundary exactly.
                end, value = highest, self.likelihood.value(highest.x)[0]
            if not gain > 1e-4 + self.likelihood.slack:
                break
        return replace(end, value=np.array([value]))

    @np.errstate(all="ignore")
    def rough(self, search: Search, start: Array | None) -> Optimum:
        end, value = self._settled(self._maximum(search, start), _ROUGH)
        return replace(end, value=np.array([value]))
