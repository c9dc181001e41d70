"""The hypotheses of type 2 and type 3 tests, as linear constraints on a fit's parameters.

Whatever its coding, a linear predictor splits in one way only into the *effects* of the analysis of
variance: a grand mean, main effects that sum to zero, interactions whose margins sum to zero, and
the same again for the slope of each numeric variable. An effect is named by its set of variables.
A hypothesis sets some effects to zero, and so depends on no reference level or contrast. Where
columns were dropped as empty or collinear, only its estimable part is kept. No data are needed.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ..._fitting.record import Fit
from ..._input.formula import Coding, Formula
from ..._numerics.types import Array
from .terms import Term, column_sizes, terms_of

Effect = frozenset[str]
_NEGLIGIBLE = 1e-8  # among the cosines of unit vectors


class Hypothesis(NamedTuple):
    """The term's own constraints are ``tested`` in the model that meets those ``given``.

    Both are constraints by parameters, and all their rows are independent.
    """

    term: Term
    tested: Array
    given: Array


def hypotheses(fit: Fit, typ: int) -> dict[str, Hypothesis]:
    """For each term of each part, other than an intercept or a smooth."""
    formula, terms, sizes = fit.spec.formula, terms_of(fit), column_sizes(fit)
    identity, found, start = np.eye(len(sizes)), {}, 0
    for part, columns in fit.layout.columns.items():
        own = slice(start, start + len(columns))
        start = own.stop
        in_part = {name: x for name, x in terms.items() if x.argument == part and x.factors}
        in_part = {name: x for name, x in in_part.items() if not fit.in_smooth[x.kept].any()}
        if formula is None or part not in formula.designs:
            for name, term in in_part.items():
                found[name] = Hypothesis(term, identity[term.places], identity[:0])
            continue
        effects = _Effects(formula, formula.designs[part], sizes[own])
        for name, term in in_part.items():
            tested, given = (effects.type_2 if typ == 2 else effects.type_3)(term.factors)
            found[name] = Hypothesis(term, tested @ identity[own], given @ identity[own])
    return found


class _Effects:
    """The effects of one part. Each coefficient is multiplied by the size of its numeric variables.

    So the ranks do not depend on units.
    """

    def __init__(self, formula: Formula, coding: Coding, sizes: Array) -> None:
        self.numeric = frozenset(
            x for x, factor in formula.factors.items() if factor.levels is None
        )
        self.terms = [frozenset(term["factors"]) for term in coding.terms]
        self.kept = coding.places >= 0
        width = len(coding.columns)
        self.rows: dict[Effect, Array] = {}  # from the coefficients to an effect's coordinates
        self.owners: dict[Effect, Effect] = {}  # the term that has it in sum-to-zero coding
        units = {x & self.numeric: 0.0 for x in self.terms}
        for variables, term in zip(self.terms, coding.terms):
            first = term["columns"][0]
            for block in term["blocks"]:
                for effect, matrix, owned in _split(formula, block):
                    rows = self.rows.setdefault(effect, np.zeros((len(matrix), width)))
                    rows[:, first : first + block["width"]] = matrix
                    if owned:
                        self.owners.setdefault(effect, variables)
                first += block["width"]
            places, key = coding.of_term(term), variables & self.numeric
            units[key] = sizes[places[places >= 0]].max(initial=units[key])
        self.units = np.ones(width)
        for variables, term in zip(self.terms, coding.terms):
            self.units[slice(*term["columns"])] = units[variables & self.numeric] or 1

        # The changes of all coefficients, dropped ones included, that leave the predictor as it is.
        idle = np.eye(width)[coding.dropped]
        if coding.aliases is not None:
            idle[:, self.kept] = -coding.aliases
        self.present = ~np.isin(np.arange(width), coding.removed)
        self.idle = _orthonormal(idle * self.units)

    def type_2(self, term: Effect) -> tuple[Array, Array]:
        """The term's constraints, and those that remove the terms which contain it."""
        others = [x for x in self.terms if not term <= x]
        given = self._constraints(self._outside([*others, term]))
        both = self._constraints(self._outside(others))
        return self._public(_complement(both, given)), self._public(given)

    def type_3(self, term: Effect) -> tuple[Array, Array]:
        tested = self._constraints([x for x, owner in self.owners.items() if owner == term])
        return self._public(tested), self._public(tested[:0])

    def _outside(self, terms: list[Effect]) -> list[Effect]:
        """The effects that a formula of these terms lacks."""
        return [
            effect
            for effect in self.rows
            if not any(effect <= x and not (x - effect) & self.numeric for x in terms)
        ]

    def _constraints(self, effects: list[Effect]) -> Array:
        """Orthonormal rows that span the estimable functions of these effects."""
        rows = np.vstack([self.idle[:0], *(self.rows[x] for x in effects)])
        return _complement(_orthonormal(rows * self.present), self.idle)

    def _public(self, rows: Array) -> Array:
        return (np.where(np.abs(rows) > 1e-12, rows, 0) * self.units)[:, self.kept]


def _split(formula: Formula, block: dict[str, Any]) -> Iterator[tuple[Effect, Array, bool]]:
    """Each effect that a block of columns has a share in, and its coordinates by those columns.

    The flag says whether sum-to-zero coding would leave the block that share.
    """
    choices = []
    for code in block["factors"]:
        if code not in block["contrasts"]:
            choices.append([(code, np.eye(formula.factors[code].width or 1), True)])
            continue
        contrast = block["contrasts"][code][0]
        n_levels, width = contrast.shape
        mean = contrast.mean(axis=0, keepdims=True)
        mean[np.abs(mean) < 1e-12 * np.abs(contrast).max(axis=0)] = 0
        centred = linalg.helmert(n_levels) @ contrast
        choices.append([(code, centred, True), ("", mean, width >= n_levels)])
    for chosen in itertools.product(*choices):
        # Columns have patsy's order, with the first variable moving fastest. Rows go by name.
        matrix = np.ones((1,) * (len(chosen) + 1))
        for axis, (_, factor, _) in zip(np.argsort(np.argsort(block["factors"])), chosen):
            shape = [-1 if k == axis else 1 for k in range(len(chosen))]
            columns = [matrix * x.reshape(*shape, 1) for x in factor.T if len(x)]
            if not columns:
                break
            matrix = np.concatenate(columns, axis=-1)
        else:
            effect = frozenset(code for code, _, _ in chosen if code)
            yield effect, matrix.reshape(-1, block["width"]), all(x for _, _, x in chosen)


def _orthonormal(rows: Array) -> Array:
    """Orthonormal rows with the same span."""
    lengths = np.linalg.norm(rows, axis=1)
    used = lengths > 1e-12
    if not used.any():
        return rows[:0]
    _, sizes, directions = np.linalg.svd(rows[used] / lengths[used, None], full_matrices=False)
    return directions[sizes > _NEGLIGIBLE]


def _complement(rows: Array, others: Array) -> Array:
    """The combinations of ``rows`` that are orthogonal to ``others``. All three are orthonormal."""
    if not (len(rows) and len(others)):
        return rows
    combinations, cosines, _ = np.linalg.svd(rows @ others.T)
    return combinations[:, np.count_nonzero(cosines > _NEGLIGIBLE) :].T @ rows
