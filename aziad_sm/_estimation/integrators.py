"""How a model's Gaussian terms are integrated out of its likelihood.

``integrator_of`` makes that choice, and nothing else does. The layers above ask the integrator for
whatever depends on it, so another method of integration is one more class here.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._distributions.baselines import Jets
from .._distributions.mixture import Mixture
from .._distributions.zeros import ZeroPart
from .._numerics.jets import Jet
from .._numerics.newton import MAXITER
from .._numerics.types import Array, Ints, Mask
from .covariance.boundaries import Boundary, find_boundary
from .laplace import draws, simulated
from .laplace.approximation import Approximation
from .laplace.fit import LaplaceFitter
from .laplace.flat_modes import flat_share
from .laplace.joint import units_of
from .laplace.likelihood import LaplaceLikelihood
from .laplace.mode_errors import JointCovariance, mode_slopes
from .mixed.averaging import RowScales, average, averaged_mixture
from .mixed.boundaries import find_grouped_boundary
from .mixed.conditional_covariance import ConditionalCovariance, IndependentGroups
from .mixed.fit import QuadratureFitter
from .mixed.grouped_rows import GroupedRows
from .mixed.integral import Integrand
from .mixed.likelihood import GroupedLikelihood
from .mixed.modes import drawn_effects, find_modes, modal_effects, mode_errors
from .mixed.panel import Panel
from .mixed.partial_variance import partial_variance
from .mixed.replicates import Replicates, Scored
from .mixed.search import away_from_limits
from .model.design import Design
from .model.family import Family
from .model.gaussian_terms import MOST_EFFECTS
from .model.likelihood import Likelihood
from .model.outcome import Outcome
from .model.predictors import Predictors
from .nested.finer_rule import Change, change_by_finer_rule
from .nested.fit import NestedFitter
from .nested.likelihood import NestedLikelihood
from .regression.fit import RegressionFitter
from .smooths.fit import SmoothFitter

# Averages a function of the predictors over the effects. The flag asks for a rule fine enough
# for a function with a narrow peak, such as the probability of a large count.
Averager = Callable[[Callable[[list[Array]], Jet], bool], Jet]
_MOST_NODES = 2000  # in a frozen distribution
_MOST_CELLS = 2.5e7  # nodes times rows
_QUICK_NODES = {1: 7, 2: 5, 3: 4}  # in each dimension, by the number of effects in a group


class Integrator:
    """The interface, and the case without Gaussian terms, in which the rows are independent."""

    likelihood: type[Likelihood] = Likelihood
    search: type[RegressionFitter] = RegressionFitter

    def fitter(self, design: Design, outcome: Outcome, maxiter: int = MAXITER) -> RegressionFitter:
        """Smooths are integrated out last, by Laplace's approximation around this search."""
        if any(part.smooths for part in design.parts.values()):
            return SmoothFitter(design, outcome, maxiter, self.search, self.likelihood)
        return self.search(design, outcome, maxiter)

    def units(self, groups: Array | None) -> Ints | None:
        """Each row's independent unit, from its groups as (rows, terms). None if it is the row."""
        return None

    def given_modes(self, likelihood: Likelihood, params: Array) -> Likelihood:
        """The likelihood of the rows, with the effects held at their conditional modes."""
        return likelihood

    def given_draw(
        self, likelihood: Likelihood, params: Array, rng: np.random.Generator
    ) -> Likelihood:
        """The same with one draw of the effects from their distribution given the data."""
        return likelihood

    def mixture(self, predictors: Predictors, params: Array) -> Mixture:
        """Each row's marginal distribution. Its sampler draws the rows of a group together."""
        return predictors.mixture(params)

    def averager(self, predictors: Predictors, params: Array, derivatives: bool) -> Averager:
        linear = predictors.linear(params)
        return lambda function, _: function(linear)

    def partial_variance(
        self,
        predictors: Predictors,
        params: Array,
        function: Callable[[list[Array]], Array],
        terms: Container[int],
    ) -> Array:
        """By row, Var(E[f | the effects of these terms]) for a smooth f of the predictors."""
        return np.zeros(1)

    def components(
        self, predictors: Predictors, params: Array
    ) -> tuple[list[tuple[Jets, ZeroPart | None]], Array | None]:
        """The rows' distributions as a finite mixture over the effects: parameters, and shares."""
        return [predictors.at(params, False)], None

    def interior_starts(self, likelihood: Likelihood, params: Array) -> Array:
        """Starts, as rows, away from every limit that the estimates ``params`` may lie on."""
        fitter = RegressionFitter(likelihood.design, likelihood.outcome)
        return np.vstack(fitter.starts(likelihood.family)[0])

    def boundary(
        self,
        likelihood: Likelihood,
        params: Array,
        transform: Array,
        names: Sequence[str],
        fixed: Mask,
    ) -> Boundary:
        return find_boundary(likelihood, params, transform, names, fixed)

    def mode_errors(
        self, likelihood: Likelihood, params: Array, directions: Array
    ) -> tuple[list[Array], ConditionalCovariance]:
        """The modes' slopes along the columns of ``directions``, and the effects' covariance.

        Each term's slopes are (groups, effects, directions).
        """
        return [], IndependentGroups(np.zeros((0, 0, 0)))

    def findings(self, likelihood: Likelihood, params: Array) -> dict[str, Any]:
        """The fields of ``Estimates`` that describe the integration."""
        return {}

    def by_finer_rule(self, likelihood: Likelihood, params: Array) -> Change | None:
        """What more nodes would change. None if the method controls its own error."""
        return None

    def scored(self, samples: Replicates, params: Array) -> Scored:
        """Simulated samples with random effects, integrated at ``params`` by a quick rule."""
        return simulated.scored(samples, params)

    def scores_as_fitted(self, family: Family) -> bool:
        """Whether that quick rule is, within its error, the one that fits this family."""
        return family.nodes == 1 or not family.terms


class _OverEffects(Integrator, ABC):
    """What all methods share. Only the likelihood and the modes depend on the method."""

    @abstractmethod
    def modes(self, likelihood: Likelihood, params: Array) -> list[Array]:
        """Each term's effects at their conditional mode, as (groups, effects)."""

    def units(self, groups: Array | None) -> Ints | None:
        assert groups is not None
        return units_of(list(groups.T.astype(np.intp)))

    def given_modes(self, likelihood: Likelihood, params: Array) -> Likelihood:
        return GroupedRows(likelihood).given(self.modes(likelihood, params))

    def mixture(self, predictors: Predictors, params: Array) -> Mixture:
        return averaged_mixture(predictors, params)

    def averager(self, predictors: Predictors, params: Array, derivatives: bool) -> Averager:
        scales = RowScales(predictors, params, derivatives)
        return lambda function, sharp: average(scales, function, sharp)

    def partial_variance(
        self,
        predictors: Predictors,
        params: Array,
        function: Callable[[list[Array]], Array],
        terms: Container[int],
    ) -> Array:
        design = predictors.design
        kept = (x._replace(columns=x.columns * (i in terms)) for i, x in enumerate(design.terms))
        chosen = Predictors(predictors.family, replace(design, terms=tuple(kept)))
        return partial_variance(RowScales(predictors, params), RowScales(chosen, params), function)

    def components(
        self, predictors: Predictors, params: Array
    ) -> tuple[list[tuple[Jets, ZeroPart | None]], Array | None]:
        columns = np.hstack([term.columns for term in predictors.design.terms])
        if not columns.any():
            return super().components(predictors, params)
        scales = RowScales(predictors, params)
        nodes, shares = scales.sharp_rule(_MOST_NODES)
        if len(nodes) * columns.shape[-1] > _MOST_CELLS:
            raise ValueError(
                f"The average over the effects takes {len(nodes)} terms a row. Ask for fewer rows."
            )
        return [scales.given(node) for node in nodes], shares

    def interior_starts(self, likelihood: Likelihood, params: Array) -> Array:
        return away_from_limits(likelihood, params)[None]

    def boundary(
        self,
        likelihood: Likelihood,
        params: Array,
        transform: Array,
        names: Sequence[str],
        fixed: Mask,
    ) -> Boundary:
        given = replace(self.given_modes(likelihood, params), outcome=likelihood.outcome)
        return find_grouped_boundary(
            GroupedRows(likelihood), given, params, transform, names, fixed
        )


class Quadrature(_OverEffects):
    """Adaptive Gauss-Hermite quadrature over the effects of one grouping."""

    likelihood = GroupedLikelihood
    search = QuadratureFitter

    def modes(self, likelihood: Likelihood, params: Array) -> list[Array]:
        return [modal_effects(Panel(likelihood), params)]

    def given_draw(
        self, likelihood: Likelihood, params: Array, rng: np.random.Generator
    ) -> Likelihood:
        panel = Panel(likelihood)
        return panel.given([drawn_effects(panel, params, rng)])

    def scored(self, samples: Replicates, params: Array) -> Scored:
        panel = Panel(replace(samples, family=replace(samples.family, nodes=None)).stacked())
        point = panel.point(params)
        modes = find_modes(panel, point)
        integrand = Integrand(panel, point, modes)
        found = integrand.integrate(integrand.least(_QUICK_NODES[panel.term.size]), 1)
        scores = panel.scores_by_scales(params, np.nan_to_num(found.scores))
        return samples.unstacked(found.values, scores, [modal_effects(panel, params, modes)])

    def scores_as_fitted(self, family: Family) -> bool:
        return family.nodes is None

    def mode_errors(
        self, likelihood: Likelihood, params: Array, directions: Array
    ) -> tuple[list[Array], ConditionalCovariance]:
        slopes, roots = mode_errors(Panel(likelihood), params, directions)
        return [slopes], IndependentGroups(roots)

    def findings(self, likelihood: Likelihood, params: Array) -> dict[str, Any]:
        assert isinstance(likelihood, GroupedLikelihood)
        counts, _, error = likelihood.at_params(params).rules
        return {
            "modes": [modal_effects(likelihood.panel, params)],
            "nodes": int(counts.max()),
            "quadrature_error": error,
        }


class Laplace(_OverEffects):
    """Laplace's approximation over the effects of any groupings, with sparse matrices."""

    likelihood: type[LaplaceLikelihood] = LaplaceLikelihood
    search: type[RegressionFitter] = LaplaceFitter

    def approximation(self, likelihood: Likelihood, params: Array) -> Approximation:
        if not isinstance(likelihood, LaplaceLikelihood):
            likelihood = LaplaceLikelihood(likelihood.family, likelihood.design, likelihood.outcome)
        if (found := likelihood.at_params(params)) is None:
            raise ValueError("The random effects have no conditional mode at these parameters.")
        return found

    def modes(self, likelihood: Likelihood, params: Array) -> list[Array]:
        found = self.approximation(likelihood, params)
        return found.joint.effects(found.at.point, found.mode.u)

    def given_draw(
        self, likelihood: Likelihood, params: Array, rng: np.random.Generator
    ) -> Likelihood:
        found = self.approximation(likelihood, params)
        return found.joint.given(found.joint.effects(found.at.point, draws.draw(found, rng)))

    def mode_errors(
        self, likelihood: Likelihood, params: Array, directions: Array
    ) -> tuple[list[Array], ConditionalCovariance]:
        found = self.approximation(likelihood, params)
        return mode_slopes(found, params, directions), JointCovariance(found)

    def findings(self, likelihood: Likelihood, params: Array) -> dict[str, Any]:
        flat = flat_share(self.approximation(likelihood, params).factor)
        return {"modes": self.modes(likelihood, params), "nodes": 1, "flat_share": flat}

    def by_finer_rule(self, likelihood: Likelihood, params: Array) -> Change | None:
        return change_by_finer_rule(likelihood, params, self.approximation(likelihood, params))


class NestedQuadrature(Laplace):
    """Adaptive quadrature over nested groupings, around the mode of Laplace's approximation."""

    likelihood = NestedLikelihood
    search = NestedFitter

    def findings(self, likelihood: Likelihood, params: Array) -> dict[str, Any]:
        return {"modes": self.modes(likelihood, params), "nodes": likelihood.family.nodes}


_NONE, _QUADRATURE, _LAPLACE, _NESTED = Integrator(), Quadrature(), Laplace(), NestedQuadrature()


def integrator_of(family: Family) -> Integrator:
    if not family.terms:
        return _NONE
    if len(family.terms) == 1 and family.terms[0].size <= MOST_EFFECTS and family.nodes != 1:
        return _QUADRATURE
    return _LAPLACE if family.nodes in (None, 1) else _NESTED
