"""Every pair of options has the right likelihood, and results that do not depend on the writing.

A pair is fitted as it is, and once more with all changes together. If the two differ, each change
is tried by itself to name the cause. Every pair compares its estimates, errors and Wald tests; the
slower measures take turns. ``GUARD_ROUND=1`` and up run all measures, on other data and families,
and add sets of five options.
"""

from itertools import combinations

import numpy as np
import pytest
import slow_likelihood
from cases import CASES
from measures import FURTHER, OF_EVERY_FIT, SEEDED, fitted, outcome
from recipes import CHANGES, OPTIONS, OTHER_P, PAIRS, RANDOM, REFUSED, ROUND, rotated, true_params

FITTED = [analysis for analysis in PAIRS if analysis.options not in REFUSED]
SINGLES = list(rotated((option,) for option in OPTIONS))


def five_options(count):
    """Random sets of five options that go together."""
    rng = np.random.default_rng(ROUND)
    while count:
        options = tuple(OPTIONS[i] for i in sorted(rng.choice(len(OPTIONS), 5, replace=False)))
        # The slow likelihood's grid has room for two random effects.
        n_effects = len(slow_likelihood.effect_names(CASES[0], options))
        if REFUSED.keys().isdisjoint(combinations(options, 2)) and n_effects <= 2:
            count -= 1
            yield options


if ROUND:
    FITTED += rotated(five_options(50))


def differences(analysis, measures):
    """Each measure that is not as it is without the changes, with its two values."""
    original, _ = fitted(analysis.unchanged)
    results, _ = outcome(analysis.fit)
    if isinstance(results, str):
        return {"fit": results}
    found = {}
    for measure in measures:
        expected, _ = outcome(measure, analysis.unchanged, original)
        actual, _ = outcome(measure, analysis, results)
        if not agree(actual, expected):
            found[measure.__name__] = (actual, expected)
    return found


def agree(actual, expected):
    """Whether both are refused for one reason, or have the same numbers."""
    if isinstance(actual, str) or isinstance(expected, str):
        return str(actual) == str(expected)
    # The numbers are of the order of 1, and searches stop within about 1e-6 of a maximum.
    return all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-4, atol=1e-5, equal_nan=True)
        for a, b in zip(actual, expected, strict=True)
    )


def assert_invariant(analysis, changes, measures):
    changed = analysis.changed(*changes)
    if together := differences(changed, measures):
        alone = {x: list(differences(analysis.changed(x), measures)) for x in changed.changes}
        causes = {change: names for change, names in alone.items() if names}
        pytest.fail(f"{analysis} depends on {causes or changed.changes}:\n{together}")


def in_turn(measures, turn, count):
    return (
        measures if ROUND else [measures[(turn * count + i) % len(measures)] for i in range(count)]
    )


def test_the_pairs_meet_every_family():
    assert {analysis.case.name for analysis in FITTED} == {case.name for case in CASES}
    assert {x.case.baseline for x in FITTED if x.has("other p")} == set(OTHER_P)


@pytest.mark.parametrize("analysis", [x for x in PAIRS if x.options in REFUSED], ids=str)
def test_a_pair_is_refused_with_its_reason(analysis):
    with pytest.raises((ValueError, TypeError), match=REFUSED[analysis.options]):
        analysis.fit()


def assert_right_likelihood(analysis):
    results, _ = fitted(analysis)
    assert not isinstance(results, str), results
    assert results.converged
    assert results.model.loglike(results.params) == pytest.approx(results.llf, abs=1e-6)

    params = results.params
    if results.boundary:
        # Shapes near a limit are too large for scipy's densities.
        truth = true_params(analysis.case, analysis.options)
        params = params.index.to_series().map(truth)
    rows = analysis.original[analysis.used(analysis.original)]
    slow = slow_likelihood.loglike(analysis.case, analysis.options, analysis.link, params, rows)
    # The manual promises 0.001 of the quadrature.
    tolerance = 1e-3 if analysis.has(*RANDOM) else 1e-8
    assert results.model.loglike(params) == pytest.approx(slow, abs=tolerance)

    if not (results.boundary or analysis.has("constraints", "penalty")):
        assert np.abs(results.model.score(params) * results.bse).max() < 1e-3


@pytest.mark.parametrize(("turn", "analysis"), list(enumerate(FITTED)), ids=str)
def test_a_pair_has_scipys_likelihood_however_it_is_written(turn, analysis):
    assert_right_likelihood(analysis)
    # Arrays leave no formula to change, so only every third pair takes them.
    with_arrays = (turn + ROUND) % 3 == 0
    changes = [x for x in CHANGES if with_arrays or x != "arrays for the formula"]
    assert_invariant(analysis, changes, [*OF_EVERY_FIT, *in_turn(FURTHER, turn, 1)])


@pytest.mark.parametrize(
    ("turn", "analysis"), list(enumerate(FITTED if ROUND else SINGLES)), ids=str
)
def test_a_seed_fixes_a_result_however_it_is_written(turn, analysis):
    changes = [x for x in CHANGES if x not in ("order of rows", "arrays for the formula")]
    assert_invariant(analysis, changes, in_turn(SEEDED, turn, 2))
