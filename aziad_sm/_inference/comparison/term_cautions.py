"""Warnings for large-sample tests of terms, where simulation shows that they reject too often.

The thresholds come from ``benchmarks/pvalues.py`` and ``benchmarks/terms.py``. Tests that rest on
too few clusters are the subject of ``few_clusters.py``.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import stats

from ..._estimation.model.design import spans
from ..._estimation.model.nesting_of_groups import free_groups
from ..._estimation.model.parts import DISPERSION, MAIN, ZERO
from ..._fitting.record import Fit
from ..._input.arguments import PARTS
from ..._numerics.types import Array, Ints
from .few_clusters import LARGEST_SIZE, listed
from .terms import Term, terms_of

_PER_PARAMETER = 10  # non-zero values, from which on the tests keep their size
_PER_LEVEL = 5
_SPARSE_SHARE = 0.25  # of a term's levels
_OVERDISPERSED = 1.25  # a variance this many times the model's gives a 5% test the size 8%


def term_cautions(
    fit: Fit, tested: Mapping[str, int], test: str, check_variance: bool = True
) -> list[str]:
    """``tested`` has the degrees of freedom of each term, and ``test`` is "lr" or "wald".

    Without ``check_variance`` the model is taken as right, and only the sample's size is judged.
    """
    if not fit.layout.regression:
        return []
    terms = terms_of(fit)
    own = {name: terms[name] for name in tested if name in terms and terms[name].factors}
    if not own:
        return []
    found = list(_few_nonzeros(fit, own))
    if fit.spec.rows is not None:
        found = found or list(_sparse_levels(fit, own, terms, test))
        if fit.estimates.clusters is None:
            found += _few_groups(fit, own, tested, test)
        if check_variance and fit.estimates.cov_type == "nonrobust":
            found += _overdispersion(fit, own)
    if fit.can("permutation_test"):
        found = [f"{x} For a test that keeps its level, use permutation_test()." for x in found]
    return found + list(_vanished_part(fit, own) if test == "lr" else ())


def _part(term: Term) -> str:
    assert term.argument is not None
    return PARTS[term.argument].name


def _columns(fit: Fit, term: Term, places: Ints) -> Array:
    """The columns, by rows, of some parameters in this term's part."""
    predictor = fit.problem.rows[_part(term)]
    assert predictor.matrix is not None
    return predictor.matrix[0][places - predictor.params.start]


def _few_nonzeros(fit: Fit, terms: dict[str, Term]) -> Iterator[str]:
    """Tests in the zero part keep their size even then."""
    nonzeros = fit.layout.nobs - fit.layout.n_zeros
    names = [name for name, term in terms.items() if _part(term) != ZERO]
    if names and nonzeros < _PER_PARAMETER * fit.k_params:
        yield (
            f"Few non-zero values ({nonzeros} for {fit.k_params:.0f} parameters): with fewer than "
            f"{_PER_PARAMETER} for each, the large-sample test of {listed(names)} may reject too "
            "often."
        )


def _sparse_levels(
    fit: Fit, tested: dict[str, Term], terms: dict[str, Term], test: str
) -> Iterator[str]:
    """In a Wald test of a continuous outcome one such level is enough: its mean is skewed."""
    copies, nonzero = fit.spec.copies, fit.problem.rows.y[0] != 0
    names = []
    for name, term in tested.items():
        cells = _cells(fit, term, terms)
        if cells is None:
            continue
        rows, counts = np.bincount(cells, copies), np.bincount(cells, copies * nonzero)
        sparse = counts[rows > 0] < _PER_LEVEL
        skewed = test == "wald" and not fit.family.baseline.discrete and _part(term) != ZERO
        if sparse.mean() >= _SPARSE_SHARE or (skewed and sparse.any()):
            names.append(name)
    if names:
        yield (
            f"Few non-zero values: some levels of {listed(names)} have fewer than {_PER_LEVEL}, so "
            "the large-sample test is inaccurate and may reject too often."
        )


def _cells(fit: Fit, term: Term, terms: dict[str, Term]) -> Ints | None:
    """Each row's combination of the term's factors and 0/1 variables, if it has any."""
    formula, cells = fit.spec.formula, None
    for other in terms.values():
        if other.argument != term.argument or not frozenset() < other.factors <= term.factors:
            continue
        categorical = formula is not None and all(
            x in formula.factors and formula.factors[x].levels is not None for x in other.factors
        )
        columns = _columns(fit, term, other.kept)
        for column in columns if categorical or len(columns) == 1 else ():
            codes, values = pd.factorize(column)
            if categorical or len(values) == 2:
                cells = pd.factorize(codes + (0 if cells is None else cells * len(values)))[0]
    return cells


def _few_groups(
    fit: Fit, terms: dict[str, Term], df: Mapping[str, int], test: str
) -> Iterator[str]:
    """A term that varies between groups alone is tested as if by a regression of their effects.

    For a normal outcome that regression has an exact F test, which gives the size of this one.
    """
    rows, used, named = fit.problem.rows, fit.spec.copies > 0, set[str]()
    groupings = [pd.factorize(np.ravel(np.array(x.groups))[used])[0] for x in rows.design.terms]
    counts = free_groups(groupings)
    by_coarser = {name: np.zeros(len(x.matrix[0]), bool) for name, x in rows.design.parts.items()}
    for number in np.argsort([codes.max() for codes in groupings]).tolist():
        codes, n_groups, sizes = groupings[number], counts[number], dict[str, float]()
        parts = np.array(fit.family.terms[number].parts)
        for part in dict.fromkeys(parts):
            effects = rows.design.terms[number].columns[0][parts == part][:, used]
            if spans(effects, ones := np.ones((1, len(codes)))):
                effects = np.vstack([effects, ones])
            matrix = rows.design[part].matrix[0][:, used]
            between = np.array([_follows_groups(matrix, effect, codes) for effect in effects])
            # A coarser grouping around this one has paid for the columns that follow it too.
            paid = by_coarser[part] & (n_groups <= codes.max())
            for name, term in terms.items():
                if _part(term) != part or name in named:
                    continue
                own = between[:, term.kept - rows[part].params.start]
                if not (own.size and own.any(axis=0).all()):
                    continue
                left = max(n_groups - (between[own.any(axis=1)] & ~paid).sum(axis=1).max(), 1)
                critical = stats.chi2.isf(0.05, df[name]) / n_groups
                ratio = np.expm1(critical) if test == "lr" else critical
                if (size := stats.f.sf(ratio * left / df[name], df[name], left)) > LARGEST_SIZE:
                    sizes[name] = size
            by_coarser[part] |= between.any(axis=0)
        if sizes:
            named |= sizes.keys()
            whose = f" of {fit.layout.groupings[number].name}" * (len(groupings) > 1)
            yield (
                f"Few groups ({codes.max() + 1}{whose}) for the large-sample test of "
                f"{listed(list(sizes))}, which compares whole groups: at the 5% level it may "
                f"reject {min(sizes.values()):.0%} of true hypotheses, or more."
            )


def _follows_groups(columns: Array, effect: Array, codes: Ints) -> Array:
    """Which columns are, within each group, a multiple of a random effect's column."""
    squares = np.maximum(np.bincount(codes, effect**2), 1e-300)
    found = []
    for column in columns:
        residuals = column - effect * (np.bincount(codes, column * effect) / squares)[codes]
        found.append(np.linalg.norm(residuals) <= 1e-8 * np.linalg.norm(column))
    return np.array(found, dtype=bool)


def _overdispersion(fit: Fit, terms: dict[str, Term]) -> Iterator[str]:
    """A baseline without a shape fixes the variance. The scores' variance shows if it is wrong."""
    names = [name for name, term in terms.items() if _part(term) == MAIN]
    if fit.family.baseline.shapes or not names:
        return
    problem = fit.problem
    with np.errstate(all="ignore"):
        rows = problem.integrator.given_modes(problem.rows, fit.params)
        found, main = rows.terms(fit.params[None, : rows.n_params], True), rows.main.position
    squares, information = np.ravel(found.first[main]) ** 2, -np.ravel(found.second[main, main])
    excess, weights = squares - information, fit.spec.weights
    total = weights @ information
    beyond_chance = weights @ excess > 2 * np.sqrt(weights @ excess**2)
    ratio = weights @ squares / total if total > 0 else 1.0
    # A few huge values make the excess uncertain, although the baseline could not have given them.
    if (ratio > _OVERDISPERSED and beyond_chance) or (ratio > 2 and total > 30):
        yield (
            f"Overdispersion: the outcome varies {ratio:.3g} times as much as {fit.family.name} "
            f"allows, so the test of {listed(names)} rejects too often. Fit a baseline with a "
            "shape, or use a robust cov_type."
        )


def _vanished_part(fit: Fit, terms: dict[str, Term]) -> Iterator[str]:
    """Where a part has no effect at all, its coefficients are not identified (Davies 1987)."""
    phrases = {ZERO: "phi = 0", DISPERSION: "limit of the dispersion"}
    for part, phrase in phrases.items():
        names = [name for name, term in terms.items() if _part(term) == part]
        if names and any(x.startswith(phrase) for x in fit.estimates.notes):
            yield (
                f"The fit lies on a boundary ({phrase}), where the likelihood ratio of "
                f"{listed(names)} does not follow a chi-square. Use lr_test with its bootstrap."
            )
