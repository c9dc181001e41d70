"""The table that ``anova`` returns."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import choose, warn
from .._fitting.record import Fit
from .._inference.comparison.few_clusters import listed
from .._inference.comparison.smooth_tests import smooth_tests
from .._inference.comparison.term_cautions import term_cautions
from .._inference.comparison.term_hypotheses import Hypothesis, hypotheses
from .._inference.comparison.term_tests import TermTests, likelihood_ratios, wald_tests
from .._inference.comparison.terms import Term

_TYPES = {"2": 2, "II": 2, "3": 3, "III": 3}  # as statsmodels' anova_lm spells them
_TITLES = {"lr": "LR", "wald": "Wald"}
_NO_DIFFERENCE = 1e-4  # a likelihood ratio that is only the error of two searches


def _two_spellings(idle: list[Term], everything: dict[str, Hypothesis]) -> str:
    """A formula takes ``f`` and ``C(f)`` for two variables, so ``C(f):g`` does not contain f."""
    for term, (other, *_) in itertools.product(idle, everything.values()):
        for a, b in itertools.product(sorted(term.factors), sorted(other.factors - term.factors)):
            wrapped = b.startswith((f"C({a})", f"C({a},")) or a.startswith((f"C({b})", f"C({b},"))
            if wrapped and term.argument == other.argument:
                return f"{a} and {b}, which the formula takes for two variables. Spell it one way."
    return ""


def _flag_infinite_cells(fit: Fit, tested: dict[str, Hypothesis], tests: TermTests) -> None:
    """Cells at minus infinity on both sides of a contrast satisfy it, whatever the others do."""
    if not len(runaway := fit.estimates.runaway):
        return
    averaged = [name for name, x in hypotheses(fit, 2).items() if len(x.given)]
    flagged = [
        name
        for name in averaged
        if name in tests.found and np.abs(tested[name].tested @ runaway.T).max() > 1e-7
    ]
    for name in flagged:
        if tests.found[name][0] < _NO_DIFFERENCE:
            del tests.found[name]
    if flagged:
        tests.notes.append(
            f"The type 3 test of {listed(flagged)} averages over cells whose estimates are "
            "infinite. They can cancel any effect, so it may miss one, and is NaN where they "
            "cancel all. Use typ=2."
        )


def table(fit: Fit, typ: Any, test: str | None) -> pd.DataFrame:
    if str(typ) not in _TYPES:
        raise ValueError(
            f"typ must be 2 or 3, not {typ!r}. To add terms in turn, compare the fits by lr_test."
        )
    typ = _TYPES[str(typ)]
    if test is None:
        test = "lr" if fit.can("anova(test='lr')") else "wald"
    if choose("test", test, _TITLES) == "lr":
        fit.require("anova(test='lr')")

    everything = hypotheses(fit, typ)
    testable = {name: x for name, x in everything.items() if len(x.tested)}
    run = likelihood_ratios if test == "lr" else wald_tests
    tests = run(fit, testable) if testable else TermTests()
    if idle := [name for name in everything if name not in testable]:
        cause = "empty cells or collinear columns." + " Use typ=2." * (typ == 3)
        cause = _two_spellings([everything[name].term for name in idle], everything) or cause
        tests.notes.append(
            f"The test of {listed(idle)} is NaN: no degrees of freedom are left for it beside the "
            f"other terms, because of {cause}"
        )
    if typ == 3 and test == "lr":
        _flag_infinite_cells(fit, testable, tests)
    tests.notes += term_cautions(fit, {x: len(testable[x].tested) for x in tests.found}, test)
    sizes = {name: len(x.tested) for name, x in everything.items()}
    of_smooths, notes = smooth_tests(fit)
    tests.notes += notes
    for name, x in of_smooths.items():
        tests.found[name], sizes[name] = (x.statistic, x.pvalue, x.df_denom), x.df_num
    if not fit.estimates.converged:
        note = f"The {fit.family.name} fit did not converge, so these tests are not reliable."
        tests.convergence_notes.insert(0, note)
    for note in tests.convergence_notes:
        warn(note, ConvergenceWarning)
    for note in tests.notes:
        warn(note)

    rows = [tests.found.get(name, (np.nan,) * 3) for name in sizes]
    frame = pd.DataFrame(rows, list(sizes), ["statistic", "pvalue", "df_denom"], dtype=float)
    frame.insert(1, "df", np.array(list(sizes.values()), dtype=int))
    uses_f = test == "wald" and fit.estimates.use_t
    if not uses_f:
        del frame["df_denom"]
    frame.columns.name = f"Type {typ} {_TITLES[test]} {'F' if uses_f else 'chi2'}"
    frame.attrs.update(test=test, typ=typ, notes=[*tests.convergence_notes, *tests.notes])
    return frame
