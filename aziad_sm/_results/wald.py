"""Wald tests that know every part of a model, and its boundaries."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults, t_test_multi

from .._checks import choose
from .._fitting.record import Fit
from .._input.arguments import PARTS
from .._input.arrays import in_order_of
from .._numerics.types import Array, Ints, Mask


@dataclass(frozen=True)
class Term:
    """``places`` are those of its parameters, -1 for a dropped column. A lone factor has levels."""

    places: Ints
    levels: list[Any] | None = None
    coding: Array | None = None


def terms_of(fit: Fit) -> dict[str, Term]:
    """The terms of all parts; without a formula each column is one."""
    formula, terms, start = fit.spec.formula, {}, 0
    for part, names in fit.layout.columns.items():
        prefix = PARTS[part].prefix(fit.family)
        if formula is None or part not in formula.designs:
            terms.update({prefix + x: Term(np.array([start + i])) for i, x in enumerate(names)})
        else:
            for term in formula.designs[part].terms:
                places, lone = formula.designs[part].of_term(term), len(term["factors"]) == 1
                contrasts = term["blocks"][0]["contrasts"] if lone and term["blocks"] else {}
                factor: list[Any] = [
                    x for code, c in contrasts.items() for x in (formula.factors[code].levels, c[0])
                ]
                terms[prefix + term["name"]] = Term(
                    np.where(places < 0, -1, start + places), *factor
                )
        start += len(names)
    return terms or {name: Term(np.array([i])) for i, name in enumerate(fit.spec.names)}


def parsed(names: list[str], hypothesis: Any) -> patsy.LinearConstraint:
    return patsy.DesignInfo(names).linear_constraint(in_order_of(names, hypothesis))


def _is_zero_sd(fit: Fit, hypothesis: patsy.LinearConstraint) -> Mask:
    alone = np.count_nonzero(hypothesis.coefs, axis=1) == 1
    return alone & hypothesis.coefs[:, fit.sds].any(axis=1) & (hypothesis.constants[:, 0] == 0)


def without_held(fit: Fit, hypothesis: patsy.LinearConstraint, test: Any) -> Any:
    """statsmodels' t-tests, less those whose variance is only rounding, and those of an sd of 0."""
    if (edge := _is_zero_sd(fit, hypothesis)).any():
        test.pvalue = np.where(edge, np.nan, np.ravel(test.pvalue)).reshape(np.shape(test.pvalue))
    if any(held := [_is_held(fit, row[None]) for row in hypothesis.coefs]):
        for name, value in (
            ("sd", 0),
            ("tvalue", np.nan),
            ("statistic", np.nan),
            ("pvalue", np.nan),
        ):
            old = getattr(test, name)
            setattr(test, name, np.where(held, value, np.ravel(old)).reshape(np.shape(old)))
    return test


def in_units_of_errors(fit: Fit, names: list[str], hypothesis: Any) -> tuple[Array, Array]:
    """So scaled, constraints of very different sizes keep their rank."""
    constraint = parsed(names, hypothesis)
    if _is_zero_sd(fit, constraint).any():
        raise ValueError(
            "An sd of 0 is a boundary, where Wald tests fail. Use lr_test, or see summary()."
        )
    if _is_held(fit, constraint.coefs):
        raise ValueError(
            "The fit's constraints or penalty settle all or part of this hypothesis, so it has no "
            "Wald test. Use score_test(), or test it after fit()."
        )
    errors = np.sqrt(np.diag(fit.uncertainty.of_contrasts(*[constraint.coefs] * 2)))[:, None]
    if np.isnan(errors).any():
        raise ValueError(
            "The hypothesis involves a parameter on a boundary "
            f"({'; '.join(fit.estimates.notes)}), where Wald tests fail. Use lr_test."
        )
    errors = np.where(errors > 0, errors, 1)
    return constraint.coefs / errors, constraint.constants / errors


def _is_held(fit: Fit, contrasts: Array) -> bool:
    """Whether some combination of these rows is one that the fit has held fixed."""
    held = fit.estimates.constraints
    if held is None or not len(held):
        return False
    ranks = [np.linalg.matrix_rank(x) for x in (contrasts, np.vstack([contrasts, held[:, :-1]]))]
    return bool(ranks[1] < ranks[0] + len(held))


def term_hypotheses(fit: Fit, skip_single: bool, combined: list[str]) -> list[tuple[str, Array]]:
    identity = np.eye(len(fit.params))
    places = {name: term.places[term.places >= 0] for name, term in terms_of(fit).items()}
    found = [(name, identity[own]) for name, own in places.items() if len(own) > skip_single]
    for text in combined:
        matching = [place for name, own in places.items() if text in name for place in own]
        if not matching:
            raise ValueError(f"No term contains {text!r}. The terms are {', '.join(places)}.")
        found.append((text, identity[matching]))
    return found


def table(
    fit: Fit, hypotheses: list[tuple[str, Any]], test: Callable[[Any], Any]
) -> WaldTestResults:
    """A hypothesis on a boundary or under a constraint is NaN."""
    rows, use_t = [], fit.estimates.use_t
    for _, constraint in hypotheses:
        matrix = np.atleast_2d(constraint) if isinstance(constraint, np.ndarray) else None
        if matrix is not None and (
            _is_held(fit, matrix) or not fit.uncertainty.estimable(matrix).all()
        ):
            rows.append([np.nan, np.nan, len(matrix)])
        else:
            found = test(constraint)
            df = int(found.df_num if use_t else found.df_denom)
            rows.append([float(found.statistic), float(found.pvalue), df])
    names = [name for name, _ in hypotheses]
    frame = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint"])
    if use_t:
        frame["df_denom"] = fit.df
    return WaldTestResults(None, "F" if use_t else "chi2", None, table=frame)


def pairwise(
    fit: Fit, results: Any, name: str, method: Any, alpha: float, labels: Any
) -> MultiCompResult:
    """A pair that involves a boundary or a dropped column is NaN."""
    factors = {name: term for name, term in terms_of(fit).items() if term.levels}
    if not factors:
        raise ValueError("t_test_pairwise needs a model from a formula with a factor.")
    term = factors[choose("term_name", name, factors)]
    assert term.levels is not None and term.coding is not None
    if labels is not None and len(labels) != len(term.levels):
        raise ValueError(f"factor_labels must have {len(term.levels)} entries, not {len(labels)}.")
    levels, kept = term.levels if labels is None else labels, term.places >= 0
    pairs = list(itertools.combinations(range(len(levels)), 2))
    names = [f"{levels[b]}-{levels[a]}" for a, b in pairs]
    differences = np.array([term.coding[b] - term.coding[a] for a, b in pairs])
    contrasts = np.zeros((len(pairs), len(fit.params)))
    contrasts[:, term.places[kept]] = differences[:, kept]
    known = fit.uncertainty.estimable(contrasts) & ~differences[:, ~kept].any(axis=1)
    known &= [not _is_held(fit, row[None]) for row in contrasts]
    if not known.any():
        raise ValueError(
            f"{name} is on a boundary, held or dropped, so Wald tests fail. Use lr_test."
        )
    frame = t_test_multi(
        results, contrasts[known], method, alpha, contrast_names=np.array(names)[known]
    )
    return MultiCompResult(
        result_frame=frame.reindex(names),
        contrasts=contrasts,
        term=name,
        contrast_labels=names,
        term_encoding_matrix=term.coding,
    )
