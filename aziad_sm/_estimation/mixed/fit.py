"""The maximum of a model with random effects: rival starts by a coarse rule, then a fine one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._distributions.zeros import INFLATED
from ..._numerics.newton import MAXITER, Optimum
from ..._numerics.types import Array, Ints
from ..model.design import Basis, Design, of_samples
from ..model.family import Family
from ..model.likelihood import Likelihood
from ..race import Rules, race
from ..regression.fit import RegressionFitter
from ..regression.starts import Starts
from ..transforms.unconstrained import Unconstrained
from .integral import LADDER, Integrand
from .likelihood import GroupedLikelihood, point_units, with_fixed_rule
from .modes import Modes, find_modes
from .panel import Panel

_SMALL = 60_000  # up to so many rows times coarse nodes, more starts are tried
_COARSE_STEPS = 40
_NOTHING = 1e-6  # a loss of log-likelihood for which an effect is taken to the boundary


def fitter_for(
    design: Design, y: Array, weights: Array | None, maxiter: int = MAXITER
) -> RegressionFitter:
    return (RegressionFitter if design.groups is None else GroupedFitter)(
        design, y, weights, maxiter
    )


def away_from_limits(likelihood: Likelihood, params: Array) -> Array:
    """A start with a slope toward the inside, if the estimates lie on a boundary."""
    panel, inside = Panel(likelihood), params.copy()
    size, rows, k = panel.effects.size, panel.rows, len(panel.rows.ranges)
    fresh = RegressionFitter(rows.design, rows.y, rows.weights).starts(rows.family)[0][0][0]
    space = Unconstrained(rows.ranges)
    for own in rows.slices if rows.family.baseline.discrete else rows.slices[: rows.main_index]:
        if np.abs(space.free(params[:k]) - space.free(fresh))[own].max() > 6:
            inside[own] = fresh[own]
    least = 0.05 * point_units(panel, panel.point(params))[k::size]
    inside[k:] = np.append(np.maximum(params[k : k + size], least), params[k + size :])
    if (
        panel.effects.pairs
        and np.linalg.cond(panel.effects.loading(np.append(np.ones(size), params[k + size :])))
        > 1e6
    ):
        inside[k + size :] /= 2
    return inside


class GroupedFitter(RegressionFitter):
    """A family without effects is fitted as ever. With them, each sample has its own search."""

    def fit(self, family: Family) -> Optimum:
        if family.effects is None:
            return super().fit(family)
        if family not in self._reported:
            self._reported[family] = self._each(family, None)
        return self._reported[family]

    def refit(self, family: Family, start: Array) -> Optimum:
        if family.effects is None:
            return super().refit(family, start)
        return self._each(family, np.atleast_2d(start) + np.zeros((self.batch, 1)))

    def local_maxima(self, family: Family) -> tuple[Array, Array]:
        if family.effects is None:
            return super().local_maxima(family)
        return self.fit(family).x, self.fit(family).value

    def _each(self, family: Family, known: Array | None) -> Optimum:
        plain, ends = replace(family, effects=None), []
        without, fresh = self.fit(plain), self.starts(plain)[0][0]
        starts = [without.x, fresh]
        if family.zeros == INFLATED and family.baseline.discrete:
            little = Starts(self.design, self.y, self.weights, self.batch).constant(plain, 0.03)
            starts.append(np.hstack([little, without.x[:, little.shape[1] :]]))
        for i in range(self.batch):
            one = np.array([i])
            weights = None if self.weights is None else of_samples(self.weights, one)
            design = self.design.map(lambda x: of_samples(x, one))  # noqa: B023
            with np.errstate(all="ignore"):
                search = _Search(
                    Panel(Likelihood(family, design, of_samples(self.y, one), weights)),
                    without.x[i],
                )
                ends.append(
                    search.run(
                        without.take(one),
                        [x[i] for x in starts],
                        None if known is None else known[i],
                        self.maxiter,
                    )
                )
        return Optimum(*map(np.concatenate, zip(*(vars(x).values() for x in ends))))


class _Search:
    """Its coordinates are the free parameters, then a triangular loading of standardised columns.

    In those an sd of 0 and a correlation of 1 are ordinary points.
    """

    def __init__(self, panel: Panel, typical: Array) -> None:
        self.panel, self.effects, rows = panel, panel.effects, panel.rows
        size, main, unit = self.effects.size, self.effects.main, rows.predictor_unit(typical)
        self.space, self.units = Unconstrained(rows.ranges), np.ones(len(typical))
        self.units[rows.slices[rows.main_index]] = unit
        self.turn, columns = np.eye(size), panel.columns[:main]
        if self.effects.independent or main < 2:
            self.turn[:main, :main] = unit * np.diag((columns**2).mean(axis=1) ** -0.5)
        else:
            self.turn[:main, :main] = unit * Basis.of(columns.T).transform
        self.free = (
            np.eye(size, dtype=bool) if self.effects.independent else np.tri(size, dtype=bool)
        )
        self.to_loading = np.kron(self.turn, np.eye(size))[:, self.free.ravel()]
        endless = np.full(self.free.sum(), np.inf)
        self.lower, self.upper = (
            np.append(self.space.lower, -endless),
            np.append(self.space.upper, endless),
        )
        self.near: dict[int, Modes] = {}

    def point(self, x: Array) -> Array:
        k = len(self.units)
        return np.append(self.space.params(x[:k] * self.units), self.to_loading @ x[k:])

    def locate(self, fixed: Array, loading: Array) -> Array:
        """``loading`` is that of the standardised columns."""
        return np.append(self.space.free(fixed) / self.units, loading[self.free])

    def _integrand(self, x: Array, start: int = 0) -> Integrand:
        point = self.point(x)
        self.near[start] = find_modes(self.panel, point, self.near.get(start))
        return Integrand(self.panel, point, self.near[start])

    def evaluate(
        self, x: Array, counts: Ints | None, order: int, start: int = 0
    ) -> tuple[float, Array, Array]:
        """By the user's rule, or with these ``counts``, or else with the coarse rule."""
        panel, point, k = self.panel, self.point(x), len(self.units)
        if self.effects.nodes is not None:
            found, self.near[start] = with_fixed_rule(
                panel, point, order, self.near.get(start), rough=True
            )
        else:
            integrand = self._integrand(x, start)
            coarse = integrand.least(LADDER[int(self.effects.size == 1)])
            found = integrand.integrate(
                (coarse if counts is None else counts) * (panel.weights > 0), order
            )
        value = float(panel.weights @ found.values)
        if not order:
            return value, x, x
        jacobian = linalg.block_diag(
            np.diag(self.space.slope(point[:k]) * self.units), self.to_loading
        )
        gradient, hessian = (
            panel.weights @ found.scores @ jacobian,
            jacobian.T @ found.hessian @ jacobian,
        )
        hessian[:k, :k] += np.diag(gradient[:k] * self.space.relative_curvature(point[:k]))
        return value, gradient, hessian

    def maximize_from(self, starts: Array, counts: Ints | None, rules: Rules) -> Optimum:
        def objective(x: Array, numbers: Ints) -> tuple[Array, Array, Array]:
            found = [self.evaluate(at, counts, 2, i) for at, i in zip(x, numbers)]
            value, gradient, hessian = map(np.array, zip(*found))
            return value, gradient, hessian

        ends = race(objective, starts, self.lower, self.upper, rules)
        best = int(np.argmax(np.nan_to_num(ends.value, nan=-np.inf)))
        self.near = {0: self.near[best]}
        return ends.take(np.array([best]))

    def _starts(self, fixed: list[Array], known: Array | None) -> Array:
        """Away from every limit, where no slope would lead back."""
        size, rows = self.effects.size, self.panel.rows
        loading, shapes = 0.5 * np.eye(size), slice(rows.n_coefficients, len(self.units))
        found = np.array([self.locate(x, loading) for x in fixed])
        if known is not None:
            own = np.linalg.solve(self.turn, self.effects.loading(known[len(self.units) :]))
            warm = self.locate(
                known[: len(self.units)],
                linalg.cholesky(own @ own.T + 0.01 * np.eye(size), lower=True),
            )
            found[0] = warm
        if rows.family.baseline.discrete:
            found[:, shapes] = np.clip(found[:, shapes], -3, 4)
        ran_off = np.abs(found[0] - found[1])[: rows.n_coefficients].max() > 4
        small = len(self.panel.codes) * 5**size <= _SMALL and known is None
        return found if small or ran_off else found[:1]

    def run(
        self, without: Optimum, fixed: list[Array], known: Array | None, maxiter: int
    ) -> Optimum:
        """The optimum in parameters. ``without`` is that of the model without effects."""
        none = np.append(without.x[0], np.zeros(len(self.effects.ranges)))[None]
        plain = replace(without, x=none, gradient=0 * none)
        if np.isnan(without.value[0]):
            return plain
        starts, counts = self._starts(fixed, known), None
        rules = Rules(np.zeros(len(starts), np.intp), np.full(1, -np.inf), maxiter, slack=1e-7)
        if self.effects.nodes is not None:
            best = self.maximize_from(starts, None, rules)
        else:
            rough = 0.01 + 1e-3 * self.panel.weights.sum()
            best = self.maximize_from(
                starts,
                None,
                replace(rules, maxiter=min(maxiter, _COARSE_STEPS), tolerance=0.02, slack=rough),
            )
            fine = replace(rules.take(slice(1)), tolerance=1e-5, slack=GroupedLikelihood.slack)
            for _ in range(3):
                before, counts = best.x.copy(), self._integrand(best.x[0]).refined()[0]
                best.put(slice(None), self.maximize_from(best.x, counts, fine))
                if np.abs(best.x - before)[:, len(self.units) :].max() < 0.05:
                    break
        if not best.value[0] > without.value[0] + _NOTHING:
            # A climb that ends well below it has failed, and says nothing of the maximum.
            return replace(
                plain,
                converged=plain.converged & (best.converged | (best.value > without.value - 1e-3)),
            )
        size, point = self.effects.size, self.point(best.x[0])
        loading = self._at_boundary(best.x[0], counts)
        x = np.append(point[: -size * size], self.effects.scales(loading))[None]
        return replace(best, x=x, gradient=0 * x)

    def _at_boundary(self, x: Array, counts: Ints | None) -> Array:
        """The loading, without an effect or a dimension that is as good as absent."""
        size, k = self.effects.size, len(self.units)
        loading = self.point(x)[k:].reshape(size, size)
        left, sizes, right = np.linalg.svd(np.linalg.solve(self.turn, loading))
        if size == 1 or sizes[-1] > 0.02:
            return loading

        near = self.near

        def value(trial: Array) -> float:
            self.near = dict(near)
            upper = linalg.qr(np.linalg.solve(self.turn, trial).T)[1]
            own = np.diag(np.linalg.norm(upper, axis=0)) if self.effects.independent else upper.T
            return self.evaluate(np.append(x[:k], own[self.free]), counts, 0)[0]

        least = value(loading) - _NOTHING
        for rank in () if self.effects.independent else range(size - 1, 0, -1):
            trial = self.turn @ (left[:, :rank] * sizes[:rank]) @ right[:rank]
            loading = trial if sizes[rank] < 0.02 and value(trial) > least else loading
        for effect in range(size):
            trial = loading * (np.arange(size) != effect)[:, None]
            small = np.linalg.norm(np.linalg.solve(self.turn, loading - trial)) < 0.02
            loading = trial if small and value(trial) > least else loading
        return loading
