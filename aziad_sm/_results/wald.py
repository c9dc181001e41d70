"""Wald tests that know every part of a model, and its boundaries."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from .._checks import choose, warn
from .._fitting.record import Fit
from .._inference.comparison.few_clusters import announce, joint_caution, separate_caution
from .._inference.comparison.joint_tests import (
    TooFewClusters,
    cluster_df,
    is_held,
    joint_wald_test,
    rank_of,
    require_enough_clusters,
)
from .._inference.comparison.smooth_tests import smooth_tests
from .._inference.comparison.term_cautions import term_cautions
from .._inference.comparison.terms import Term, terms_of
from .._input.arrays import in_order_of
from .._input.formula import Formula
from .._input.formula_text import names_in
from .._numerics.types import Array, Mask


def _hidden_margin(formula: Formula, margin: Term, whole: Term) -> bool:
    """Whether ``whole`` contains ``margin`` under another spelling, as ``C(a):b`` contains ``a``.

    A number and a function of it are different variables, unless their columns were collinear.
    """
    if margin.argument != whole.argument or not 0 < len(margin.factors) < len(whole.factors):
        return False
    respelled = margin.factors - whole.factors
    collinear = bool((margin.places < 0).any() or (whole.places < 0).any())

    def matches(code: str, other: str) -> bool:
        own, others = (formula.variables.keys() & set(names_in(x)) for x in (code, other))
        return bool(own) and own == others and (collinear or bool(formula.factors[other].levels))

    return bool(respelled) and all(any(matches(x, y) for y in whole.factors) for x in respelled)


def warn_of_interactions(fit: Fit, terms: dict[str, Term]) -> None:
    """These terms are about to be tested, each by its own coefficients."""
    formula = fit.spec.formula
    pairs = [
        f"{outer} contains {inner}"
        for (inner, margin), (outer, whole) in itertools.permutations(terms_of(fit).items(), 2)
        if formula and (inner in terms or outer in terms) and _hidden_margin(formula, margin, whole)
    ]
    if pairs:
        warn(
            f"The interaction {'; '.join(pairs)}, under another spelling. The tests of these terms "
            "depend on the reference levels, and on which collinear columns were dropped. Spell "
            "each variable the same way in every term, and use anova()."
        )
    tested = [f"{name} where {' and '.join(x.held)}" for name, x in terms.items() if x.held]
    if tested:
        warn(
            f"Because of an interaction, this tests {'; '.join(tested)}. Another reference level "
            "or origin gives other results. Use anova() for a term as a whole, and "
            "get_margins(...).contrast() to compare levels."
        )


def parsed(names: list[str], hypothesis: Any) -> patsy.LinearConstraint:
    """Always by patsy's rules, whichever formula engine statsmodels has been set to."""
    if hasattr(hypothesis, "constraint_matrix"):  # formulaic's, or statsmodels' own
        hypothesis = hypothesis.constraint_matrix, np.ravel(hypothesis.constraint_values)
    return patsy.DesignInfo(names).linear_constraint(in_order_of(names, hypothesis))


def _is_zero_sd(fit: Fit, hypothesis: patsy.LinearConstraint) -> Mask:
    alone = np.count_nonzero(hypothesis.coefs, axis=1) == 1
    return alone & hypothesis.coefs[:, fit.sds].any(axis=1) & (hypothesis.constants[:, 0] == 0)


def without_held(fit: Fit, hypothesis: patsy.LinearConstraint, test: Any) -> Any:
    """statsmodels' t-tests, less those whose variance is only rounding, and those of an sd of 0."""
    if (edge := _is_zero_sd(fit, hypothesis)).any():
        test.pvalue = np.where(edge, np.nan, np.ravel(test.pvalue)).reshape(np.shape(test.pvalue))
    if any(held := [is_held(fit, row[None]) for row in hypothesis.coefs]):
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
    if is_held(fit, constraint.coefs):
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
    require_enough_clusters(rank_of(fit, constraint.coefs), cluster_df(fit))
    errors = np.where(errors > 0, errors, 1)
    return constraint.coefs / errors, constraint.constants / errors


def with_reference(fit: Fit, found: Any, contrasts: Array, use_f: bool, subject: str) -> Any:
    """statsmodels' chi-square test ``found``, referred to the distribution that suits the fit."""
    test = joint_wald_test(fit, np.asarray(found.statistic).item(), int(found.df_denom), use_f)
    announce(joint_caution(fit, test, contrasts, subject))
    if test.df_denom is None:
        return found
    statistic = test.statistic
    if np.ndim(found.statistic):
        return ContrastResults(
            F=np.full((1, 1), statistic), df_denom=test.df_denom, df_num=found.df_denom
        )
    return ContrastResults(F=statistic, df_denom=test.df_denom, df_num=found.df_denom)


def term_hypotheses(
    fit: Fit, skip_single: bool, combined: list[str], among: Mask | None = None
) -> list[tuple[str, Array]]:
    """``among`` marks the parameters whose terms are wanted; by default all."""
    identity = np.eye(len(fit.params))
    terms = {name: x for name, x in terms_of(fit).items() if among is None or among[x.kept].any()}
    places = {name: term.kept for name, term in terms.items()}
    found = [(name, identity[own]) for name, own in places.items() if len(own) > skip_single]
    found = [(name, rows) for name, rows in found if not rows[:, fit.in_smooth].any()]
    warn_of_interactions(fit, {name: terms[name] for name, _ in found})
    tested = {name: len(x) for name, x in found if fit.uncertainty.estimable(x).all()}
    for caution in term_cautions(fit, tested, "wald", check_variance=False):
        warn(caution)
    for text in combined:
        matching = [place for name, own in places.items() if text in name for place in own]
        if not matching:
            raise ValueError(f"No term contains {text!r}. The terms are {', '.join(places)}.")
        if fit.in_smooth[matching].any():
            raise ValueError(
                f"{text!r} matches a smooth, which has no joint test with other terms."
            )
        found.append((text, identity[matching]))
    return found


def table(
    fit: Fit, names: list[str], hypotheses: list[tuple[str, Any]], test: Callable[[Any, str], Any]
) -> WaldTestResults:
    """A hypothesis on a boundary, under a constraint or with too few clusters is NaN.

    ``test`` takes a hypothesis and its name.
    """
    rows, use_t = [], fit.estimates.use_t
    for name, hypothesis in hypotheses:
        matrix = parsed(names, hypothesis).coefs
        row = [np.nan, np.nan, len(matrix), fit.df]
        if not is_held(fit, matrix) and fit.uncertainty.estimable(matrix).all():
            try:
                found = test(hypothesis, name)
            except TooFewClusters as error:
                warn(f"The test of {name} is NaN. {error}")
            else:
                df = int(found.df_num if use_t else found.df_denom)
                row = [float(found.statistic), float(found.pvalue), df, found.df_denom]
        rows.append(row)
    of_smooths, notes = smooth_tests(fit)
    for note in notes:
        warn(note)
    rows += [[x.statistic, x.pvalue, x.df_num, x.df_denom] for x in of_smooths.values()]
    index = [*(name for name, _ in hypotheses), *of_smooths]
    frame = pd.DataFrame(rows, index, ["statistic", "pvalue", "df_constraint", "df_denom"])
    if not use_t:
        del frame["df_denom"]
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
    known &= [not is_held(fit, row[None]) for row in contrasts]
    if not known.any():
        raise ValueError(
            f"{name} is on a boundary, held or dropped, so Wald tests fail. Use lr_test."
        )
    warn_of_interactions(fit, {name: term})
    tested, kept_names = contrasts[known], np.array(names)[known].tolist()
    announce(separate_caution(fit, tested, kept_names, fit.estimates.use_t, n_tests=len(tested)))
    # statsmodels' own t_test, since ours would warn of each pair again.
    plain = SimpleNamespace(t_test=partial(LikelihoodModelResults.t_test, results))
    frame = t_test_multi(plain, tested, method, alpha, contrast_names=kept_names)
    return MultiCompResult(
        result_frame=frame.reindex(names),
        contrasts=contrasts,
        term=name,
        contrast_labels=names,
        term_encoding_matrix=term.coding,
    )
