"""Fits of a model that differs from a given one in its columns, its rows or its approximation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._distributions.zeros import INFLATED
from ..._estimation.model.design import Basis, Design
from ..._estimation.model.family import Family
from ..._estimation.model.likelihood import Likelihood
from ..._estimation.model.outcome import Outcome
from ..._estimation.optimize import restricted
from ..._estimation.problem import Maximum, Problem
from ..._fitting.procedure import Settings, conclude, fit_model
from ..._fitting.record import Fit
from ..._numerics.newton import MAXITER, merit
from ..._numerics.types import Array, Ints

SLACK = 0.005  # two searches, or two quadratures, may differ by this much log-likelihood
_FEW_NONZEROS = 400  # up to here a zero-inflated model often has several maxima


def problem_of(family: Family, design: Design, outcome: Outcome) -> Problem:
    """The design's columns must be independent."""
    used = outcome.row_weights[0] > 0
    parts = family.parts if design.parts else ()
    bases = [Basis.of(design[part.name].matrix[0].T[used]) for part in parts]
    return Problem(family, design, outcome, bases)


def with_columns(design: Design, part: str, combinations: Array) -> Design:
    """With a part's columns replaced by ``combinations`` of them, as (old, new)."""
    return design.with_part(part, design[part].combined(combinations))


def at_rows(rows: Likelihood, index: Ints) -> Likelihood:
    """These rows, with their groups numbered from 0 again."""
    some = rows.of_rows(index)
    terms = tuple(
        term._replace(groups=pd.factorize(term.groups[0])[0][None].astype(float))
        for term in some.design.terms
        if term.groups is not None
    )
    return replace(some, design=replace(some.design, terms=terms))


def carried_over(source: Likelihood, params: Array, target: Problem) -> Array:
    """The parameters of ``target`` nearest to these. Both have the same family and rows."""
    used = target.rows.outcome.row_weights[0] > 0
    found = []
    for old, new in zip(source.parts, target.standard.parts):
        assert old.matrix is not None and new.matrix is not None
        linear = params[old.params] @ old.matrix[0]
        found.append(new.matrix[0][:, used] @ linear[used] / used.sum())
    return target.transform @ np.concatenate([*found, params[source.n_coefficients :]])


def maximum_near(problem: Problem, start: Array) -> Maximum:
    """The maximum of a regression, given the estimates of a similar model as a ``start``.

    The full search runs too where it is cheap, or where one climb is not to be trusted.
    """
    family, rows = problem.family, problem.rows
    assert problem.solver_design is not None
    fitter = problem.integrator.fitter(problem.solver_design, rows.outcome)
    with np.errstate(all="ignore"):
        ends = [fitter.refit(family, problem.point(start))]
        nonzeros = np.sum(rows.outcome.row_weights * (rows.y != 0))
        several = family.zeros == INFLATED and not family.truncated and nonzeros <= _FEW_NONZEROS
        if not family.terms or several or not ends[0].converged[0]:
            ends.insert(0, fitter.fit(family))
        # The full search ends more precisely, and so keeps its place in a tie.
        best = ends[-1] if ends[-1].merit[0] > ends[0].merit[0] + 1e-6 else ends[0]
    return Maximum(problem.publish(best.x)[0], best.value[0], best.converged[0], best.iterations[0])


def higher(first: Maximum, second: Maximum) -> Maximum:
    merits = merit(np.array([first.llf, second.llf]), np.array([first.converged, second.converged]))
    return second if merits[1] > merits[0] else first


def by_one_approximation(fits: Sequence[Fit]) -> tuple[list[Fit], list[str]]:
    """The fits, with all random effects integrated by the coarsest rule in use; and a note."""
    rules = {fit.family.nodes for fit in fits if fit.family.terms}
    if len(rules) < 2:
        return list(fits), []
    nodes = min(x for x in rules if x is not None)
    rule = "Laplace's approximation" if nodes == 1 else f"quadrature with {nodes} nodes"
    note = (
        f"The fits integrate their random effects in different ways, so all are compared by {rule}."
        f" Those with another rule were fitted again with n_nodes={nodes}."
    )
    return [_with_nodes(fit, nodes) if fit.family.terms else fit for fit in fits], [note]


def _with_nodes(fit: Fit, nodes: int) -> Fit:
    if fit.family.nodes == nodes:
        return fit
    spec, found = fit.spec.with_nodes(nodes), fit.estimates
    settings = Settings(robustness=found.robustness, use_t=found.use_t)
    if found.constraints is None:
        return fit_model(spec, settings)
    with np.errstate(all="ignore"):
        if found.penalty is None:
            maximum = restricted.constrained(spec.problem, found.constraints, fit.params, MAXITER)
        else:
            maximum = restricted.penalised(spec.problem, found.penalty, fit.params, MAXITER)
    return conclude(spec, maximum, settings)
