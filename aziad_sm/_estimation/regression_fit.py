"""The highest maximum of a regression: its starts, and the simpler fits that it must match."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._distributions.baselines import CountBaseline
from .._distributions.zeros import PLAIN, TILTED
from .._numerics.jets import Array, constants, values
from .._numerics.newton import MAXITER, Optimum
from .design import Design
from .family import Family
from .likelihood import Likelihood
from .regression_search import climb

# A simpler model this far below in log-likelihood is not pursued to its own best maximum.
_MARGIN = 30.0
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
        self._found: dict[Family, Optimum] = {}
        self._visited: list[tuple[Family, Optimum]] = []

    def fit(self, family: Family) -> Optimum:
        with np.errstate(all="ignore"):
            return self._fit(family)

    def peaks(self, family: Family) -> tuple[Array, Array]:
        """For a single sample: the end of every climb, with its value."""
        found = [self.fit(family), *(end for of, end in self._visited if of == family)]
        return np.vstack([end.x for end in found]), np.hstack([end.value for end in found])

    def _likelihood(self, family: Family) -> Likelihood:
        return Likelihood(family, self.design, self.y, self.weights)

    def _fit(self, family: Family, guess: Array | None = None, larger: Array = None) -> Optimum:
        """``guess`` is from the fit of a model that contains this one and scores ``larger``."""
        if family in self._found:
            return self._found[family]
        likelihood = self._likelihood(family)
        if guess is not None:
            probe = climb(likelihood, guess, self.maxiter, larger - _MARGIN)
            if np.all(probe.value < larger - _MARGIN):
                return probe
        starts, exact = self.starts(family)
        best = climb(likelihood, starts[0], self.maxiter, None)
        self._visited.append((family, best.take([0])))
        if guess is not None:
            _keep_better(best, np.arange(self.batch), probe)
        for start in starts[1:]:
            self._try(likelihood, best, start, np.ones(self.batch, dtype=bool))
        self._match_simpler_baselines(likelihood, best)
        if family.baseline.discrete:
            self._try_swapped(likelihood, best)
            self._try_off_plateau(likelihood, best, starts[0])
        if family.zeros.has_part and not family.truncated:
            self._match_plain(likelihood, best)
        best.value[exact | ~np.isfinite(best.value)] = np.nan
        best.converged &= ~np.isnan(best.value)
        best.x[np.isnan(best.value)] = 0.5  # harmless for whoever simulates from the batch
        self._found[family] = best
        return best

    def _try(self, likelihood: Likelihood, best: Optimum, start: Array, wanted: Array) -> None:
        rows = np.flatnonzero(wanted)
        if rows.size:
            goal = best.value[rows] - _MARGIN / 3
            end = climb(likelihood.of_samples(rows), start[rows], self.maxiter, goal)
            self._visited.append((likelihood.family, end.take([0])))
            _keep_better(best, rows, end)

    def _match_simpler_baselines(self, likelihood: Likelihood, best: Optimum) -> None:
        family = likelihood.family
        k = likelihood.slices[likelihood.main_index].stop
        for simpler in family.baseline.contains:
            guess = np.column_stack(
                [best.x[:, :k], *simpler.shape_starts(np.full(self.batch, 0.5))[0]]
            )
            nested = self._fit(replace(family, baseline=simpler), guess, best.value)
            shapes = family.baseline.embed(simpler, *nested.x[:, k:].T)
            start = np.column_stack(
                [nested.x[:, :k], *np.broadcast_arrays(best.value, *shapes)[1:]]
            )
            self._try(likelihood, best, start, nested.value > best.value - _MARGIN)

    def _try_swapped(self, likelihood: Likelihood, best: Optimum) -> None:
        """Parameters that could swap without covariates give a second maximum with them."""
        baseline, main = likelihood.family.baseline, likelihood.main_index
        assert isinstance(baseline, CountBaseline)
        if not baseline.interchangeable:
            return
        average = (x.mean(axis=1) for x in likelihood.linear(best.x)[main:])
        search = baseline.to_search(0, *values(baseline.from_regression(*constants(average))))
        for order in baseline.orders(*search):
            shapes = values(baseline.to_regression(*baseline.from_search(0, *constants(order))))[1:]
            start = np.column_stack([best.x[:, : likelihood.slices[main].stop], *shapes])
            self._try(likelihood, best, start, ~np.isclose(start, best.x, 1e-3, 0).all(axis=1))

    def _try_off_plateau(self, likelihood: Likelihood, best: Optimum, first: Array) -> None:
        """A long step can land where rows are saturated and no slope leads back: pull them in."""
        start, far = best.x.copy(), np.zeros(self.batch, dtype=bool)
        found, begun = likelihood.linear(best.x), likelihood.linear(first)
        for i in range(likelihood.family.zeros.truncates, likelihood.main_index + 1):
            moved, columns = found[i] - begun[i], likelihood.slices[i]
            strayed = np.abs(moved).max(axis=1) > _PLATEAU
            if strayed.any():
                shorter = _least_squares(
                    likelihood.matrices[i], np.clip(moved, -2, 2), np.ones((1, 1))
                )[0]
                start[strayed, columns] = (first[:, columns] + shorter)[strayed]
                far |= strayed
        self._try(likelihood, best, start, far)

    def _match_plain(self, likelihood: Likelihood, best: Optimum) -> None:
        """Try the plain fit with little, much and no inflation: each can lead to a maximum."""
        family = likelihood.family
        zero = likelihood.slices[0]
        plain = self._fit(replace(family, zeros=PLAIN), best.x[:, zero.stop :], best.value)
        if family.zeros == TILTED:
            start = np.hstack([np.zeros((self.batch, zero.stop)), plain.x])
            self._try(likelihood, best, start, plain.value > best.value)
            return
        near = plain.value > best.value - _MARGIN
        if not near.any():
            return
        self._try(likelihood, best, np.hstack([self._constant(family, 0.02), plain.x]), near)
        if zero.stop > 1:
            main_start = self._main_starts(family, self.y != 0)[0][0]
            self._try(
                likelihood, best, np.hstack([self._zero_start(family, 1.0), main_start]), near
            )
        if self.design.zero_constant:
            x = np.hstack([self._constant(family, _NO_INFLATION), plain.x])
            limit = Optimum(x, plain.value, 0 * x, plain.converged, 0 * near)
            self._visited.append((family, limit.take([0])))
            rows = np.flatnonzero(plain.value > best.value - 1e-6)
            best.put(rows, limit.take(rows))

    def starts(self, family: Family) -> tuple[list[Array], Array]:
        """Parameter vectors to start from, and which samples lie exactly on a regression line."""
        used = self.y != 0 if family.truncated else np.ones(self.y.shape, dtype=bool)
        starts, exact = self._main_starts(family, used)
        if family.zeros.has_part:
            zero = self._zero_start(family, 1.0 if family.truncated else 0.5)
            starts = [np.hstack([zero * (family.zeros != TILTED), start]) for start in starts]
        return starts, exact

    def _main_starts(self, family: Family, used: Array) -> tuple[list[Array], Array]:
        baseline, offset = family.baseline, self.design.offset
        weights = used * (1.0 if self.weights is None else self.weights)
        mean = _average(self.y, weights)
        if offset is not None:
            exposure = np.exp(offset - offset.max())
            mean = mean * exposure / _average(exposure, weights)
        trials = family.trials if self.design.trials is None else self.design.trials
        response = baseline.working_response(np.where(used, self.y, 1), mean + 1e-300, trials)
        response = np.where(weights > 0, response - (0 if offset is None else offset), 0)
        if baseline.discrete:
            response = np.maximum(response, -50)
        coefficients, fitted = _least_squares(self.design.main, response, weights)
        spread = np.sqrt(_average((response - fitted) ** 2, weights))[:, 0]
        size = np.sqrt(_average(response**2, weights))[:, 0]
        exact = (spread <= 1e-11 * size) & (not baseline.discrete) & bool(baseline.shapes)
        shapes = baseline.shape_starts(np.where(spread > 0, spread, 1))
        return [np.column_stack([coefficients, *start]) for start in shapes], exact

    def _zero_start(self, family: Family, share: float) -> Array:
        """One scoring step toward a binary model in which ``share`` of the zeros are the part's."""
        weights = np.ones((1, 1)) if self.weights is None else self.weights
        target = share * (self.y == 0)
        phi = np.clip(_average(target, weights), 1e-3, 1 - 1e-3)
        predictor = family.link.predictor(phi)
        slope = np.exp(family.link.logs(predictor)[2])
        return _least_squares(self.design.zero, predictor + (target - phi) / slope, weights)[0]

    def _constant(self, family: Family, phi: float) -> Array:
        """Zero-part coefficients that give ``phi``, or come nearest, in every row."""
        response = np.full((self.batch, self.y.shape[1]), family.link.predictor(phi))
        return _least_squares(self.design.zero, response, np.ones((1, 1)))[0]


def _keep_better(best: Optimum, rows: Array, other: Optimum) -> None:
    gain = other.value - best.value[rows]
    better = (gain > 3e-7) | ((gain > -1e-6) & other.converged & ~best.converged[rows])
    best.put(rows[better], other.take(better))


def _average(x: Array, weights: Array) -> Array:
    x, weights = np.broadcast_arrays(x, weights)
    return (x * weights).sum(axis=1, keepdims=True) / np.maximum(
        weights.sum(axis=1, keepdims=True), 1
    )


def _least_squares(matrix: Array, response: Array, weights: Array) -> tuple[Array, Array]:
    """Coefficients and fitted values. Directions without data stay at zero."""
    weighted = matrix * weights[:, None, :]
    gram = weighted @ matrix.transpose(0, 2, 1)
    coefficients = np.linalg.pinv(gram, 1e-12, hermitian=True) @ (weighted @ response[:, :, None])
    return coefficients[:, :, 0], (coefficients.transpose(0, 2, 1) @ matrix)[:, 0]
