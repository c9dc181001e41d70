"""The highest maximum of a regression: which starts are tried, and the simpler fits to match."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._distributions.baselines import CountBaseline
from .._distributions.zeros import INFLATED, PLAIN, TILTED, Link
from .._numerics.jets import constants, values
from .._numerics.newton import MAXITER, Optimum
from .._numerics.types import Array, Mask
from .contest import Contest
from .cutoffs import best_cutoffs
from .design import Design
from .family import Family
from .likelihood import Likelihood
from .parts import TRUNCATED, fit_binary, nonzero_rows
from .regression_starts import Starts, least_squares

_MARGIN = 30.0  # a simpler model this far below in log-likelihood has no higher peak nearby
_SMALL = 400  # up to this many non-zero values, peaks are common enough to try more starts
_TINY = 80  # and up to this many, a main part may single out a few of them
_PLATEAU = 14.0  # a predictor that has moved this far may have lost its slope
_NO_INFLATION = 1e-13


class RegressionFitter:
    """Fits any family to a batch of samples on one standardised design.

    An optimum's ``x`` holds parameters for that design. Its value is NaN if there is no maximum.
    """

    def __init__(
        self, design: Design, y: Array, weights: Array | None, maxiter: int = MAXITER
    ) -> None:
        self.design = design
        self.y = y
        self.weights = weights
        self.maxiter = maxiter
        self.batch = max(len(y), 1 if weights is None else len(weights))
        self._starts = Starts(design, y, weights, self.batch)
        self._found: dict[Family, Optimum] = {}
        self._reported: dict[Family, Optimum] = {}
        self._binary: dict[Link, Optimum] = {}

    def fit(self, family: Family) -> Optimum:
        if family not in self._reported:
            with np.errstate(all="ignore"):
                if family.truncated and family.zeros.has_part:
                    best = self._joined(family, self._nonzero.fit(_main_part(family)))
                else:
                    best = self._checked(family, self._fit(family))
            self._reported[family] = best
        return self._reported[family]

    def peaks(self, family: Family) -> tuple[Array, Array]:
        """For a single sample: the local maxima that the search meets, with their values."""
        with np.errstate(all="ignore"):
            if family.truncated and family.zeros.has_part:
                x, value = self._nonzero.peaks(_main_part(family))
                zero = self._zero_part(family)
                return np.hstack([np.tile(zero.x, (len(x), 1)), x]), value + zero.value
            contest = self._search(family, _MARGIN / 3)
        ends = [contest.best, *(end.take(end.converged) for end in contest.ends)]
        return np.vstack([end.x for end in ends]), np.hstack([end.value for end in ends])

    def starts(self, family: Family) -> tuple[list[Array], Mask]:
        """Parameter vectors to start from, and which samples lie exactly on a regression line."""
        starts, exact = self._starts.main(family, family.truncated)
        if family.zeros.has_part:
            zero = self._starts.zero(family, 1.0 if family.truncated else 0.5)
            starts = [np.hstack([zero * (family.zeros != TILTED), start]) for start in starts]
        return starts, exact

    @cached_property
    def _nonzero(self) -> RegressionFitter:
        return RegressionFitter(*nonzero_rows(self.design, self.y, self.weights), self.maxiter)

    @cached_property
    def _nonzeros(self) -> Array:
        return ((self.y != 0) * self._starts.weights).sum(axis=1)

    @property
    def _small(self) -> Mask:
        return self._nonzeros <= _SMALL

    def _likelihood(self, family: Family) -> Likelihood:
        return Likelihood(family, self.design, self.y, self.weights)

    def _zero_part(self, family: Family) -> Optimum:
        if family.link not in self._binary:
            assert self.design.zero is not None
            start = self._starts.zero(family, 1.0)
            self._binary[family.link] = fit_binary(
                family.link, self.design.zero, self.y, self.weights, start, self.maxiter
            )
        return self._binary[family.link]

    def _joined(self, family: Family, main: Optimum) -> Optimum:
        zero = self._zero_part(family)
        return Optimum(
            np.hstack([zero.x, main.x]),
            zero.value + main.value,
            np.hstack([zero.gradient, main.gradient]),
            zero.converged & main.converged,
            np.maximum(zero.iterations, main.iterations),
        )

    def _checked(self, family: Family, found: Optimum) -> Optimum:
        """``found`` with the value that the likelihood itself gives, whatever the search used."""
        best = found.take(np.arange(self.batch))
        value = self._likelihood(family).value(best.x)
        best.converged &= np.abs(value - best.value) < 1e-4 + 1e-10 * np.abs(value)
        failed = ~np.isfinite(value + best.value)
        best.value = np.where(failed, np.nan, value)
        best.x[failed] = 0.5  # harmless for whoever simulates from the batch
        return best

    def _fit(self, family: Family) -> Optimum:
        if family not in self._found:
            self._found[family] = self._search(family, 0.0).best
        return self._found[family]

    def _search(self, family: Family, margin: float) -> Contest:
        contest = Contest(self._likelihood(family), self.batch, self.maxiter, margin)
        starts, exact = self.starts(family)
        for start in starts:
            contest.enter(start)
        self._enter_simpler_baselines(contest, starts[0])
        inflated = family.zeros == INFLATED
        if inflated:
            self._enter_inflations(contest, self._small)
        elif family.zeros == TILTED:
            plain = self._fit(replace(family, zeros=PLAIN)).x
            contest.enter(np.hstack([0 * starts[0][:, : -plain.shape[1]], plain]))
        contest.run()

        if inflated:
            near = self._fit(replace(family, zeros=PLAIN)).value > contest.best.value - _MARGIN
            self._enter_inflations(contest, near & ~self._small)
            self._enter_cutoffs(contest, near)
        if family.baseline.discrete:
            _enter_swapped(contest)
            _enter_off_plateau(contest, starts[0])
        contest.run()
        if inflated:
            self._match_plain(contest)
        elif family.zeros == TRUNCATED and _is_beta(family):
            self._try_steep_main(contest, starts[0])
        contest.best.value[exact] = np.nan
        return contest

    def _enter_simpler_baselines(self, contest: Contest, first: Array) -> None:
        family = contest.likelihood.family
        k = contest.likelihood.slices[contest.likelihood.main_index].stop
        for simpler in family.baseline.contains:
            # Without a shape, the simpler fit would only be the first steps of this climb.
            x = self._fit(replace(family, baseline=simpler)).x if simpler.shapes else first[:, :k]
            shapes = np.broadcast_arrays(x[:, 0], *family.baseline.embed(simpler, *x[:, k:].T))[1:]
            contest.enter(np.column_stack([x[:, :k], *shapes]), self._small | bool(simpler.shapes))

    def _enter_inflations(self, contest: Contest, wanted: Mask) -> None:
        """Little and much inflation: each can lead to a maximum of its own."""
        if not wanted.any():
            return
        family, starts = contest.likelihood.family, self._starts
        plain = self._fit(replace(family, zeros=PLAIN))
        contest.enter(np.hstack([starts.constant(family, 0.02), plain.x]), wanted)
        main = starts.main(family, True)[0][0]
        contest.enter(np.hstack([starts.zero(family, 1.0), main]), wanted)

    def _enter_cutoffs(self, contest: Contest, wanted: Mask) -> None:
        family, zero = contest.likelihood.family, self.design.zero
        assert zero is not None
        if not (wanted.any() and self.design.zero_constant and zero.shape[1] > 1):
            return
        without = replace(family, zeros=PLAIN)
        plain, weights = self._fit(without), self._starts.weights
        masses = self._likelihood(without).terms(plain.x, False).value
        costs = np.where(self.y == 0, -masses * weights, 0)
        for cutoff in best_cutoffs(zero[:, 1:], (self.y != 0) & (weights > 0), costs):
            # The plain fit rises further once it is rid of those rows.
            hopeful = (cutoff.gain > 0) & (plain.value + 2 * cutoff.gain + 2 > contest.best.value)
            for plane in (cutoff.gentle, cutoff.steep):
                contest.enter(np.hstack([plane, plain.x]), wanted & hopeful)

    def _try_steep_main(self, contest: Contest, first: Array) -> None:
        """A truncated beta family keeps a tail where its predictor runs to minus infinity.

        So most rows may rest at that limit, while a steep main part singles out the others.
        """
        tiny, k = self._nonzeros <= _TINY, contest.likelihood.slices[0].stop
        if tiny.any() and self.design.main_constant and k > 1:
            for line in self._starts.steep(first[:, :k], contest.best.x[:, :k]):
                contest.enter(np.hstack([line, first[:, k:]]), tiny)
            contest.run(steep=True)

    def _match_plain(self, contest: Contest) -> None:
        """Where inflation gains nothing, the fit is the plain one at ``phi = 0``."""
        if self.design.zero_constant:
            family = contest.likelihood.family
            plain = self._fit(replace(family, zeros=PLAIN))
            x = np.hstack([self._starts.constant(family, _NO_INFLATION), plain.x])
            limit = Optimum(x, plain.value, 0 * x, plain.converged, 0 * plain.iterations)
            contest.ends.append(limit)
            rows = np.flatnonzero(plain.value > contest.best.value - 1e-6)
            contest.best.put(rows, limit.take(rows))


def _is_beta(family: Family) -> bool:
    return family.baseline.known_trials or len(family.baseline.shapes) > 1


def _main_part(family: Family) -> Family:
    return replace(family, zeros=TRUNCATED if family.baseline.discrete else PLAIN)


def _enter_swapped(contest: Contest) -> None:
    """Parameters that could swap without covariates give a second maximum with them."""
    likelihood, best = contest.likelihood, contest.best.x
    baseline, main = likelihood.family.baseline, likelihood.main_index
    assert isinstance(baseline, CountBaseline)
    if not baseline.interchangeable:
        return
    average = (x.mean(axis=1) for x in likelihood.linear(best)[main:])
    search = baseline.to_search(0, *values(baseline.from_regression(*constants(average))))
    for order in baseline.orders(*search):
        shapes = values(baseline.to_regression(*baseline.from_search(0, *constants(order))))[1:]
        start = np.column_stack([best[:, : likelihood.slices[main].stop], *shapes])
        contest.enter(start, ~np.isclose(start, best, 1e-3, 0).all(axis=1))


def _enter_off_plateau(contest: Contest, first: Array) -> None:
    """A long step can land where rows are saturated and no slope leads back: pull them in."""
    likelihood, start = contest.likelihood, contest.best.x.copy()
    far = np.zeros(len(start), dtype=bool)
    found, begun = likelihood.linear(start), likelihood.linear(first)
    for i, matrix in enumerate(likelihood.matrices):
        if matrix is None:
            continue
        moved, columns = found[i] - begun[i], likelihood.slices[i]
        strayed = np.abs(moved).max(axis=1) > _PLATEAU
        if strayed.any():
            shorter = least_squares(matrix, np.clip(moved, -2, 2), np.ones((1, moved.shape[1])))
            start[strayed, columns] = (first[:, columns] + shorter)[strayed]
            far |= strayed
    contest.enter(start, far)
