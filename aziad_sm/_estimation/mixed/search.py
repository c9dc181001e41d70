"""The maximum of the marginal likelihood of a model with random effects, by Newton's method.

The model is first fitted without the effects, which gives the starts. The search moves the Cholesky
factor of each term's covariance, in which an sd of 0 and a correlation of 1 are interior points. An
effect or a dimension that adds nothing is then removed exactly. A method of integration supplies
the likelihood, as a subclass of ``Search``.

The samples of a batch are fitted one at a time. ``x`` is a vector of search coordinates.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from ..._distributions.zeros import INFLATED
from ..._numerics.newton import Optimum
from ..._numerics.types import Array, Ints
from ..model.design import Basis, of_samples
from ..model.family import Family
from ..model.likelihood import Likelihood
from ..model.parts import MAIN, ZERO
from ..regression.fit import RegressionFitter
from ..transforms.unconstrained import Unconstrained, lower_bounds
from .grouped_rows import GroupedRows

_SMALL_SD = 0.02  # of a standardised effect, below which its absence is tried
_SHAPE_REACH = 15.0  # on the log scale
NOTHING = 1e-6  # a loss of log-likelihood for which an effect is taken to the boundary


def away_from_limits(likelihood: Likelihood, params: Array) -> Array:
    """A start with a slope toward the inside, if the estimates lie on a boundary."""
    grouped, inside = GroupedRows(likelihood), params.copy()
    rows, k = grouped.rows, grouped.n_fixed
    fresh = RegressionFitter(rows.design, rows.outcome).starts(rows.family)[0][0][0]
    space = Unconstrained(rows.ranges)
    # A continuous baseline has no limits, and its parameters have the units of the data.
    limited = [x for x in rows.named.values() if rows.family.baseline.discrete or x.name == ZERO]
    for own in (x.params for x in limited):
        if np.abs(space.free(params[:k]) - space.free(fresh))[own].max(initial=0) > 6:
            inside[own] = fresh[own]
    units = grouped.loadings(grouped.point_units(grouped.point(params)))
    for (term, own), unit in zip(grouped.scale_slices, units):
        sds, correlations = np.split(inside[own], [term.size])
        np.maximum(sds, 0.05 * unit[:, 0], out=sds)
        if np.linalg.cond(term.correlations(params[own])) > 1e12:
            correlations /= 2
    return inside


class Search(ABC):
    """The search for one sample.

    Its coordinates are the unconstrained parameters of the rows, and then for each term the free
    entries of a lower triangular loading of its standardised columns. All terms' loadings are
    handled as one block-diagonal matrix, which ``turn`` takes to the user's columns.
    """

    def __init__(self, grouped: GroupedRows, typical: Array) -> None:
        self.grouped, rows = grouped, grouped.rows
        unit = rows.predictor_unit(typical)
        self.space, self.units = Unconstrained(rows.ranges), np.ones(len(typical))
        self.units[rows.main.params] = unit
        columns = [x for own in grouped.term_columns for x in own]
        parts = np.concatenate([term.parts for term in grouped.terms])
        firsts = np.cumsum([0] + [term.size for term in grouped.terms])
        self.effects = [slice(a, b) for a, b in itertools.pairwise(firsts)]
        self.blocks = [
            first + x for first, term in zip(firsts, grouped.terms) for x in term.members
        ]
        self.turn, self.free = np.eye(len(parts)), np.zeros((len(parts),) * 2, dtype=bool)
        for block in self.blocks:
            self.free[np.ix_(block, block)] = np.tri(len(block), dtype=bool)
            for part in dict.fromkeys(parts[block]):
                own = block[parts[block] == part]
                transform = Basis.of(np.transpose([columns[i] for i in own])).transform
                self.turn[np.ix_(own, own)] = transform * (unit if part == MAIN else 1)
        self.to_loadings = linalg.block_diag(
            *(
                np.kron(self.turn[own, own], np.eye(term.size))[:, self.free[own, own].ravel()]
                for term, own in zip(grouped.terms, self.effects)
            )
        )
        endless = np.full(self.free.sum(), np.inf)
        self.ridge = (
            None
            if rows.ridge is None
            else np.append(rows.ridge * self.units**2, np.zeros(len(endless)))
        )
        self.lower = np.append(lower_bounds(rows, self.space), -endless)
        self.upper = np.append(self.space.upper, endless)
        if grouped.spread_can_vanish:
            # Nearer to that limit the rows' curvatures are so large that only rounding is left.
            shapes = slice(rows.n_coefficients, len(typical))
            middle = self.space.free(typical)[shapes]
            self.lower[shapes], self.upper[shapes] = middle - _SHAPE_REACH, middle + _SHAPE_REACH

    @property
    @abstractmethod
    def is_small(self) -> bool:
        """Whether the sample is so small that several peaks are likely, and starts are cheap."""

    @abstractmethod
    def maximize(self, starts: Array, maxiter: int, thorough: bool) -> Optimum:
        """The best end of the ``starts``, as a batch of one."""

    @abstractmethod
    def value_near_best(self, x: Array) -> float:
        """The log-likelihood, by the rule that ``maximize`` ended with."""

    def ended_on_bump(self) -> bool:
        """Whether the last search ended where the integral's error makes peaks of its own."""
        return False

    def point(self, x: Array) -> Array:
        k = len(self.units)
        return np.append(self.space.params(x[:k] * self.units), self.to_loadings @ x[k:])

    def locate(self, fixed: Array, loading: Array) -> Array:
        """``loading`` is that of the standardised columns."""
        return np.append(self.space.free(fixed) / self.units, loading[self.free])

    def jacobian(self, point: Array) -> Array:
        """Of the point by the coordinates."""
        slopes = self.space.slope(point[: len(self.units)]) * self.units
        return linalg.block_diag(np.diag(slopes), self.to_loadings)

    def chained(self, point: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """Derivatives by the coordinates, from those by the point."""
        jacobian, k = self.jacobian(point), len(self.units)
        gradient, hessian = gradient @ jacobian, jacobian.T @ hessian @ jacobian
        hessian[:k, :k] += np.diag(gradient[:k] * self.space.relative_curvature(point[:k]))
        return gradient, hessian

    def penalty(self, x: Array) -> float:
        """That of the smooths, if there are any."""
        return 0.0 if self.ridge is None else float(x**2 @ self.ridge / 2)

    def _loading(self, point: Array) -> Array:
        return linalg.block_diag(*self.grouped.loadings(point))

    def starts(self, fixed: list[Array], known: Array | None) -> Array:
        """Away from every limit, where no slope would lead back."""
        rows, identity = self.grouped.rows, np.eye(len(self.turn))
        shapes = slice(rows.n_coefficients, len(self.units))
        found = np.array([self.locate(x, 0.5 * identity) for x in fixed])
        if known is not None:
            own = np.linalg.solve(self.turn, self._loading(self.grouped.point(known)))
            loading = linalg.cholesky(own @ own.T + 0.01 * identity, lower=True)
            found[0] = self.locate(known[: len(self.units)], loading)
        if rows.family.baseline.discrete:
            found[:, shapes] = np.clip(found[:, shapes], -3, 4)
        ran_off = np.abs(found[0] - found[1])[: rows.n_coefficients].max(initial=0) > 4
        return found if (self.is_small and known is None) or ran_off else found[:1]

    def _located(self, fixed: Array, loading: Array) -> Array:
        """The coordinates of any loading of the user's columns, triangular or not."""
        standard = np.linalg.solve(self.turn, loading)
        for block in (np.ix_(own, own) for own in self.blocks):
            standard[block] = linalg.qr(standard[block].T)[1].T
        return np.append(fixed, standard[self.free])

    def run(
        self,
        without: Optimum,
        fixed: list[Array],
        known: Array | None,
        maxiter: int,
        contained: Callable[[bool], Sequence[Optimum]],
    ) -> Optimum:
        """The optimum in parameters. ``without`` is that of the model without effects.

        If one of the ``contained`` models' optima is higher, the search goes on from there. They
        are asked for with a flag that says whether the first end is in doubt.
        """
        none = np.append(without.x[0], np.zeros(len(self.grouped.family.scales)))[None]
        plain = replace(without, x=none, gradient=0 * none)
        if np.isnan(without.value[0]):
            return plain
        best = self.maximize(self.starts(fixed, known), maxiter, self.is_small and known is None)
        simpler = contained(not best.converged[0] or self.ended_on_bump())
        highest = max(simpler, key=lambda x: np.nan_to_num(x.value[0], nan=-np.inf), default=best)
        if highest.value[0] > best.value[0] + 100 * NOTHING:
            params = highest.x[0]
            start = self._located(
                self.space.free(params[: len(self.units)]) / self.units,
                self._loading(self.grouped.point(params)),
            )
            best = self.maximize(np.clip(start, self.lower, self.upper)[None], maxiter, False)
            if not best.value[0] > highest.value[0] - 100 * NOTHING:
                # That optimum lies at the edge of where the integral can be approximated.
                return replace(highest, converged=np.zeros(1, dtype=bool))
        if not best.value[0] > without.value[0] + NOTHING:
            # A search that ends well below it has failed, and says nothing of the maximum.
            reached = best.converged | (best.value > without.value - 1e-3)
            return replace(plain, converged=plain.converged & reached)
        loading = self._at_boundary(best.x[0])
        scales = (x.scales(loading[own, own]) for x, own in zip(self.grouped.terms, self.effects))
        x = np.concatenate([self.point(best.x[0])[: len(self.units)], *scales])[None]
        return replace(best, x=x, gradient=0 * x)

    def _at_boundary(self, x: Array) -> Array:
        """The loading, without an effect or a dimension that is as good as absent."""
        size, loading = len(self.turn), self._loading(self.point(x))
        if size == 1 or linalg.svdvals(np.linalg.solve(self.turn, loading))[-1] > _SMALL_SD:
            return loading
        blocks = [np.ix_(own, own) for own in self.blocks]

        def value(trial: Array) -> float:
            return self.value_near_best(self._located(x[: len(self.units)], trial))

        least = value(loading) - NOTHING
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


class GroupedFitter(RegressionFitter, ABC):
    """A family without effects is fitted as ever. With them, each sample has its own search."""

    @abstractmethod
    def search(self, likelihood: Likelihood, typical: Array) -> Search:
        """The search for one sample, whose fit without effects is ``typical``."""

    def contained_fits(self, family: Family, in_doubt: bool) -> list[Optimum]:
        """The optima of simpler models that the search might miss, in this one's parameters."""
        return []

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

    def climb(self, family: Family, start: Array) -> Optimum:
        return self.refit(family, start) if family.terms else super().climb(family, start)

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
        if family.zeros == INFLATED and family.baseline.mass_at_zero:
            little = self._starts.constant(plain, 0.03)
            starts.append(np.hstack([little, without.x[:, little.shape[1] :]]))

        def contained(one: Ints, in_doubt: bool) -> list[Optimum]:
            found = self.contained_fits(family, in_doubt) if known is None else []
            return [x.take(one) for x in found]

        for i in range(self.batch):
            one = np.array([i])
            design = self.design.map(lambda x: of_samples(x, one))  # noqa: B023
            likelihood = Likelihood(family, design, self.outcome.of_samples(one))
            own = None if known is None else known[i]
            with np.errstate(all="ignore"):
                search = self.search(likelihood, without.x[i])
                fixed, simpler = [x[i] for x in starts], partial(contained, one)
                ends.append(search.run(without.take(one), fixed, own, self.maxiter, simpler))
        return Optimum(*map(np.concatenate, zip(*(vars(x).values() for x in ends))))
