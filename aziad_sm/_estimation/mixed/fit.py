"""The maximum of the marginal likelihood of a model with random effects, by Newton's method.

The model is first fitted without the effects, which gives the starts. They are compared under a
coarse quadrature rule, and the best is finished under a rule that is refined for each group. The
search moves the Cholesky factor of the effects' covariance, in which an sd of 0 and a correlation
of 1 are interior points. An effect or a dimension that adds nothing is then removed exactly.

The samples of a batch are fitted one at a time. ``x`` is a vector of search coordinates, and a
loading is (effects, effects); ``model/gaussian_terms.py`` defines it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._distributions.zeros import INFLATED
from ..._numerics.newton import (
    Optimum,
    Stopping,
    best_starts,
    maximize,
)
from ..._numerics.types import Array, Ints
from ..model.design import Basis, of_samples
from ..model.family import Family
from ..model.likelihood import Likelihood
from ..model.parts import ZERO
from ..regression.fit import RegressionFitter
from ..transforms.unconstrained import Unconstrained
from .integral import LADDER, Integrand
from .likelihood import GroupedLikelihood, point_units, with_fixed_rule
from .modes import Modes, find_modes
from .panel import Panel

_SMALL = 60_000  # up to so many rows times coarse nodes, more starts are tried
_COARSE_STEPS = 40
_SMALL_SD = 0.02  # of a standardised effect, below which its absence is tried
_NOTHING = 1e-6  # a loss of log-likelihood for which an effect is taken to the boundary


def away_from_limits(likelihood: Likelihood, params: Array) -> Array:
    """A start with a slope toward the inside, if the estimates lie on a boundary."""
    panel, inside = Panel(likelihood), params.copy()
    size, rows, k = panel.term.size, panel.rows, len(panel.rows.ranges)
    fresh = RegressionFitter(rows.design, rows.outcome).starts(rows.family)[0][0][0]
    space = Unconstrained(rows.ranges)
    # A continuous baseline has no limits, and its parameters have the units of the data.
    limited = [x for x in rows.named.values() if rows.family.baseline.discrete or x.name == ZERO]
    for own in (x.params for x in limited):
        if np.abs(space.free(params[:k]) - space.free(fresh))[own].max() > 6:
            inside[own] = fresh[own]
    least = 0.05 * point_units(panel, panel.point(params))[k::size]
    inside[k:] = np.append(np.maximum(params[k : k + size], least), params[k + size :])
    if (
        panel.term.pairs
        and np.linalg.cond(panel.term.loading(np.append(np.ones(size), params[k + size :]))) > 1e6
    ):
        inside[k + size :] /= 2
    return inside


class GroupedFitter(RegressionFitter):
    """A family without effects is fitted as ever. With them, each sample has its own search."""

    def fit(self, family: Family) -> Optimum:
        if not family.terms:
            return super().fit(family)
        if family not in self._reported:
            self._reported[family] = self._each(family, None)
        return self._reported[family]

    def refit(self, family: Family, start: Array) -> Optimum:
        if not family.terms:
            return super().refit(family, start)
        return self._each(family, np.atleast_2d(start) + np.zeros((self.batch, 1)))

    def local_fit(self, family: Family) -> Optimum:
        return self.fit(family) if family.terms else super().local_fit(family)

    def local_maxima(self, family: Family) -> tuple[Array, Array]:
        if not family.terms:
            return super().local_maxima(family)
        return self.fit(family).x, self.fit(family).value

    def _each(self, family: Family, known: Array | None) -> Optimum:
        plain, ends = family.without_terms(), []
        without, fresh = self.fit(plain), self.starts(plain)[0][0]
        starts = [without.x, fresh]
        if family.zeros == INFLATED and family.baseline.discrete:
            little = self._starts.constant(plain, 0.03)
            starts.append(np.hstack([little, without.x[:, little.shape[1] :]]))
        for i in range(self.batch):
            one = np.array([i])

            design = self.design.map(lambda x: of_samples(x, one))  # noqa: B023
            with np.errstate(all="ignore"):
                search = _Search(
                    Panel(Likelihood(family, design, self.outcome.of_samples(one))),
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
    """The search for one sample.

    Its coordinates are the unconstrained parameters of the rows, and then the free entries of a
    lower triangular loading for the effects' standardised columns.
    """

    def __init__(self, panel: Panel, typical: Array) -> None:
        self.panel, self.term, rows = panel, panel.term, panel.rows
        size, main, unit = self.term.size, self.term.in_main, rows.predictor_unit(typical)
        self.space, self.units = Unconstrained(rows.ranges), np.ones(len(typical))
        self.units[rows.main.params] = unit
        self.turn = np.eye(size)
        for block in self.term.members:
            if (own := block[block < main]).size:
                transform = Basis.of(panel.columns[own].T).transform
                self.turn[np.ix_(own, own)] = unit * transform
        self.free = np.tri(size, dtype=bool) & np.equal.outer(self.term.blocks, self.term.blocks)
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
        if self.panel.nodes is not None:
            found, self.near[start] = with_fixed_rule(
                panel, point, order, self.near.get(start), rough=True
            )
        else:
            integrand = self._integrand(x, start)
            coarse = integrand.least(LADDER[int(self.term.size == 1)])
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

    def maximize_from(self, starts: Array, counts: Ints | None, stopping: Stopping) -> Optimum:
        def objective(x: Array, numbers: Ints) -> tuple[Array, Array, Array]:
            found = [self.evaluate(at, counts, 2, i) for at, i in zip(x, numbers)]
            value, gradient, hessian = map(np.array, zip(*found))
            return value, gradient, hessian

        ends = maximize(objective, starts, self.lower, self.upper, stopping)
        best = int(best_starts(ends.merit)[0])
        self.near = {0: self.near[best]}
        return ends.take(np.array([best]))

    def _starts(self, fixed: list[Array], known: Array | None) -> Array:
        """Starts in search coordinates, moved away from limits, where the gradient vanishes."""
        size, rows = self.term.size, self.panel.rows
        loading, shapes = 0.5 * np.eye(size), slice(rows.n_coefficients, len(self.units))
        found = np.array([self.locate(x, loading) for x in fixed])
        if known is not None:
            own = np.linalg.solve(self.turn, self.term.loading(known[len(self.units) :]))
            warm = self.locate(
                known[: len(self.units)],
                linalg.cholesky(own @ own.T + 0.01 * np.eye(size), lower=True),
            )
            found[0] = warm
        if rows.family.baseline.discrete:
            found[:, shapes] = np.clip(found[:, shapes], -3, 4)
        ran_off = np.abs(found[0] - found[1])[: rows.n_coefficients].max(initial=0) > 4
        small = len(self.panel.codes) * 5**size <= _SMALL and known is None
        return found if small or ran_off else found[:1]

    def run(
        self, without: Optimum, fixed: list[Array], known: Array | None, maxiter: int
    ) -> Optimum:
        """The optimum in parameters. ``without`` is that of the model without effects."""
        none = np.append(without.x[0], np.zeros(len(self.term.ranges)))[None]
        plain = replace(without, x=none, gradient=0 * none)
        if np.isnan(without.value[0]):
            return plain
        starts, counts = self._starts(fixed, known), None
        stopping = Stopping(maxiter, slack=1e-7, sample=np.zeros(len(starts), np.intp))
        if self.panel.nodes is not None:
            best = self.maximize_from(starts, None, stopping)
        else:
            rough = 0.01 + 1e-3 * self.panel.weights.sum()
            best = self.maximize_from(
                starts,
                None,
                replace(stopping, maxiter=min(maxiter, _COARSE_STEPS), tolerance=0.02, slack=rough),
            )
            fine = replace(stopping.take(slice(1)), tolerance=1e-5, slack=GroupedLikelihood.slack)
            for _ in range(3):
                before, counts = best.x.copy(), self._integrand(best.x[0]).refined()[0]
                best.put(slice(None), self.maximize_from(best.x, counts, fine))
                if np.abs(best.x - before)[:, len(self.units) :].max() < 0.05:
                    break
        if not best.value[0] > without.value[0] + _NOTHING:
            # A search that ends well below the fit without effects has failed to converge.
            return replace(
                plain,
                converged=plain.converged & (best.converged | (best.value > without.value - 1e-3)),
            )
        size, point = self.term.size, self.point(best.x[0])
        loading = self._at_boundary(best.x[0], counts)
        x = np.append(point[: -size * size], self.term.scales(loading))[None]
        return replace(best, x=x, gradient=0 * x)

    def _at_boundary(self, x: Array, counts: Ints | None) -> Array:
        """The loading, without an effect or a dimension that is as good as absent."""
        size, k = self.term.size, len(self.units)
        loading = self.point(x)[k:].reshape(size, size)
        if size == 1 or np.linalg.svd(np.linalg.solve(self.turn, loading))[1][-1] > _SMALL_SD:
            return loading
        near, blocks = self.near, [np.ix_(own, own) for own in self.term.members]

        def value(trial: Array) -> float:
            self.near = dict(near)
            standard = np.linalg.solve(self.turn, trial)
            for block in blocks:
                standard[block] = linalg.qr(standard[block].T)[1].T
            return self.evaluate(np.append(x[:k], standard[self.free]), counts, 0)[0]

        least = value(loading) - _NOTHING
        for block in blocks:
            left, sizes, right = np.linalg.svd(np.linalg.solve(self.turn, loading)[block])
            for rank in range(len(sizes) - 1, 0, -1):
                trial = loading.copy()
                trial[block] = self.turn[block] @ (left[:, :rank] * sizes[:rank]) @ right[:rank]
                if sizes[rank] < _SMALL_SD and value(trial) > least:
                    loading = trial
        for effect in range(size):
            trial = loading * (np.arange(size) != effect)[:, None]
            small = np.linalg.norm(np.linalg.solve(self.turn, loading - trial)) < _SMALL_SD
            loading = trial if small and value(trial) > least else loading
        return loading
