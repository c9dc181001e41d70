"""screen_effects and permutation_test with several samples of each subject."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

pytestmark = pytest.mark.filterwarnings("ignore:The least possible p-value")
QUICK = {"n_resamples": 199, "rng": 0}


def visits(features, subjects=24, slopes=0.0, missed=0.0, effect="0 * time", seed=0):
    rng, (subject, time) = np.random.default_rng(seed), np.divmod(np.arange(5 * subjects), 5)
    data = pd.DataFrame({"subject": subject, "time": time, "arm": subject % 2})
    level, slope = rng.normal(size=(2, subjects, features))[:, subject]
    linear = 3.5 + 1.2 * level + slopes * slope * (time[:, None] - 2)
    means = np.exp(linear + data.eval(effect).to_numpy()[:, None])
    seen = rng.random(len(data)) >= missed
    return rng.negative_binomial(2, 2 / (2 + means))[seen], data[seen].reset_index(drop=True)


def screened(counts, data, terms, test, **options):
    return az.screen_effects(
        counts, f"{terms} + (1 | subject)", data, test=test, **{**QUICK, **options}
    )


def assert_level(pvalues):
    low, high = stats.binom.interval(0.998, len(pvalues), 0.05)
    assert low <= np.sum(np.asarray(pvalues) <= 0.05) <= high


@pytest.mark.parametrize(
    ("terms", "test", "others", "moves"),
    [
        ("arm + C(time)", "arm", "0.3 * time", "24 whole subjects"),
        ("arm + time", "time", "1.0 * arm", "random signs"),
        ("arm + C(time)", "C(time)", "1.0 * arm", "random signs"),
        ("arm * time", "arm:time", "arm + 0.3 * time", "24 whole subjects"),
        ("arm * C(time)", "arm:C(time)", "arm + 0.3 * time", "24 whole subjects"),
    ],
)
def test_the_level_holds_with_own_slopes_missed_visits_and_other_effects(
    terms, test, others, moves
):
    found = screened(*visits(800, slopes=0.3, missed=0.15, effect=others), terms, test)
    assert_level(found.table["pvalue"])
    assert moves in found.notes[0]


def test_a_trait_beside_its_interaction_is_tested_at_time_zero():
    with pytest.warns(ModelWarning, match="Because of an interaction"):
        found = screened(*visits(800, effect="0.5 * arm * time"), "arm * time", "arm")
    assert_level(found.table["pvalue"])


def test_subjects_as_strata_keep_the_level_of_an_interaction():
    counts, data = visits(800)
    options = {"strata": "subject", **QUICK}
    found = az.screen_effects(counts, "arm * C(time)", data, test="arm:C(time)", **options)
    assert_level(found.table["pvalue"])
    assert found.table.equals(screened(counts, data, "arm * C(time)", "arm:C(time)").table)
    fits = (
        az.NegativeBinomial.from_formula("y ~ arm * C(time)", data.assign(y=y)).fit()
        for y in counts.T[:40]
    )
    tests = [x.permutation_test("arm:C(time)", **{**options, "rng": i}) for i, x in enumerate(fits)]
    assert_level([x.pvalue for x in tests])
    assert "whole subjects" in tests[0].notes[0]


def test_p_values_are_those_of_all_arrangements_of_subjects():
    counts, data = visits(3, subjects=8)

    def table(arms, n_resamples):
        own = data.assign(arm=np.isin(data.subject, arms))
        return screened(counts, own, "arm * time", "arm:time", n_resamples=n_resamples).table

    every = np.array(
        [table((0, *x), 1)["statistic"] for x in itertools.combinations(range(1, 8), 3)]
    )
    # The fit without the term has the arms' levels, which leave the scores nearly as they are.
    assert_allclose(
        table((0, 1, 2, 3), 9999)["pvalue"], (every >= every[0]).mean(axis=0), atol=0.07
    )


@pytest.mark.parametrize(
    ("terms", "test", "size"), [("arm + time", "arm", 1.2), ("arm * time", "arm:time", 0.3)]
)
def test_effects_are_those_of_a_mixed_model_and_beat_wilcoxons_test(terms, test, size):
    counts, data = visits(600, effect=f"{size} * {test.replace(':', '*')}")
    table = screened(counts, data, terms, test).table
    assert np.mean((table.ci_lower < size) & (size < table.ci_upper)) == pytest.approx(
        0.95, abs=0.03
    )
    for y, effect in zip(counts.T[:3], table["effect"]):
        fit = az.NegativeBinomial.from_formula(
            f"y ~ {terms} + (1 | subject)", data.assign(y=y)
        ).fit()
        assert effect == pytest.approx(fit.params[test], abs=0.15 * fit.bse[test])
    series = counts.reshape(24, 5, -1)
    values = (
        series.mean(axis=1)
        if test == "arm"
        else np.log((series[:, 4] + 0.5) / (series[:, 0] + 0.5))
    )
    theirs = stats.mannwhitneyu(values[::2], values[1::2]).pvalue
    assert np.mean(table["pvalue"] <= 0.05) > np.mean(theirs <= 0.05)


def test_no_result_depends_on_the_order_the_units_or_the_reference_level():
    counts, data = visits(20, missed=0.2, slopes=0.3)
    data["depth"], order = 1 + data.index % 3, np.random.default_rng(0).permutation(len(data))
    other = data.assign(
        arm=np.where(data.arm, "a", "b"), time=-1e3 * data.time, depth=9 * data.depth
    ).iloc[order]
    for terms, test in (
        ("arm * C(time)", "arm:C(time)"),
        ("arm + time", "arm"),
        ("arm + time", "time"),
    ):
        first, second = (
            screened(y, x, terms, test, exposure="depth").table["statistic"]
            for y, x in ((counts, data), (counts[order], other.reset_index(drop=True)))
        )
        assert_allclose(first, second, 0.01, 0.01)


def test_strata_beside_subjects():
    counts, data = visits(10)
    data = data.assign(site=data.subject // 8, run=data.index % 2, plate=data.index // 2)
    assert "within strata" in screened(counts, data, "arm", "arm", strata="site").notes[0]
    by_run = screened(counts, data, "time", "time", strata="run").table
    assert_allclose(
        by_run["statistic"], screened(counts, data, "run + time", "time").table["statistic"], 1e-6
    )
    for terms, strata, words in [
        ("arm", "plate", "too many or too small"),
        ("arm", "subject", "does not vary within the strata"),
        ("arm + (1 | site)", None, "one grouping"),
    ]:
        with pytest.raises(ValueError, match=words):
            screened(counts, data, terms, "arm", strata=strata)


def test_a_feature_that_one_arm_lacks():
    counts, data = visits(5)
    counts = counts * (data[["arm"]].to_numpy() == 0)
    table = screened(counts, data, "arm + time", "arm").table
    assert table["boundary"].str.startswith("separation").all() and (table["pvalue"] < 0.01).all()
    assert np.isneginf(table["ci_lower"]).all() and table["ci_upper"].between(-12, -2).all()
    table = screened(counts, data, "arm * time", "arm:time").table
    assert table[["effect", "ci_lower", "ci_upper"]].isna().all(axis=None)


@pytest.mark.parametrize("rare", ["zeros", "counts"])
@pytest.mark.parametrize("test", ["arm:time", "arm:C(time)"])
def test_a_few_events_cannot_give_a_tiny_p_value(rare, test):
    rng, (counts, data) = np.random.default_rng(0), visits(500)
    events = rng.random(counts.shape) < 0.025
    counts = (counts + 1) * (~events if rare == "zeros" else events)
    data["time"] += rng.random(len(data)) * (test == "arm:time")
    table = screened(counts, data, test.replace(":", "*"), test).table
    for pvalues in table["pvalue"].dropna(), table["pvalue_zero"].dropna():
        assert (pvalues <= 0.01).sum() <= stats.binom.isf(0.001, len(pvalues), 0.01)


def test_an_arm_that_leaves_early_keeps_the_level_and_the_power():
    def pvalues(effect):
        counts, data = visits(600, effect=effect)
        seen = (data.arm == 0) | (data.time <= 1)
        return screened(
            counts[seen], data[seen].reset_index(drop=True), "arm * time", "arm:time"
        ).table["pvalue"]

    assert_level(pvalues("0.2 * time"))
    assert np.mean(pvalues("0.7 * arm * time") <= 0.05) > 0.4


@pytest.mark.parametrize(
    ("name", "zero", "options"),
    [
        ("Poisson", "", {"quasi": True}),
        ("HurdleGamma", " | arm * time", {"freq_weights": "n"}),
        ("ZeroInflatedNegativeBinomial", " | time", {"dispersion": "~ arm"}),
        ("Tobit", "", {"censor_above": 900}),
    ],
)
def test_any_fit_finds_an_interaction_with_subjects_as_strata(name, zero, options):
    counts, data = visits(1, subjects=40, effect="0.8 * arm * (time - 2)")
    kept = np.random.default_rng(0).random(len(data)) < 0.85
    data = data.assign(y=counts[:, 0] * kept, n=(data.index + 1) % 5)
    fit = getattr(az, name).from_formula(f"y ~ arm * time{zero}", data, **options).fit()
    assert fit.permutation_test("arm:time", strata="subject", **QUICK).pvalue <= 0.05
    if name == "HurdleGamma":
        assert fit.permutation_test("zero_arm:time", strata="subject", **QUICK).pvalue > 0.05
