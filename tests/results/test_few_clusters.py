"""Joint tests and degrees of freedom, where the covariance comes from few clusters."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

DESIGN = {"strata": "stratum", "groups": "psu"}
LEVELS = ", ".join(f"C(f)[T.{level}] = 0" for level in range(1, 10))


def noise(groups=30, seed=0):
    """Poisson noise in strata of two groups."""
    rng, row = np.random.default_rng(seed), np.arange(900)
    frame = pd.DataFrame({"psu": row % groups, "stratum": row % groups // 2})
    return frame.assign(y=rng.poisson(2, 900), f=rng.integers(10, size=900), x=rng.normal(size=900))


def survey_fit(formula, frame, model=az.Poisson, **options):
    return model.from_formula(formula, frame, **options).fit(cov_type="survey", cov_kwds=DESIGN)


def hotelling(estimates, covariance, df):
    """The F statistic and p-value of Korn and Graubard (1990)."""
    q = len(estimates)
    statistic = estimates @ np.linalg.solve(covariance, estimates) * (df - q + 1) / df / q
    return statistic, stats.f.sf(statistic, q, df - q + 1)


@pytest.mark.parametrize("model", [az.Poisson, az.HurdlePoisson])
def test_every_joint_wald_test_of_a_survey_is_adjusted(model):
    fit = survey_fit("y ~ C(f)", noise(), model)
    expected = hotelling(fit.params.iloc[-9:], fit.cov_params().iloc[-9:, -9:], 15)
    tests = [fit.wald_test(LEVELS), fit.f_test(LEVELS), fit.wald_test(LEVELS, scalar=False)]
    if model is az.HurdlePoisson:
        tests += [fit.results_count.wald_test(LEVELS), fit.results_count.f_test(LEVELS)]
    for test in tests:
        assert_allclose([np.squeeze(test.statistic), test.pvalue], expected)
        assert (test.df_num, test.df_denom) == (9, 7)
    fit.remove_data()
    assert_allclose(fit.wald_test_terms().table.loc["C(f)"], [*expected, 9, 7])
    assert f"{expected[1]:.4g}" in str(fit.summary())


def test_a_surveys_score_test_is_hotellings_on_the_groups_scores():
    frame = noise()
    dummies = pd.get_dummies(frame.f, drop_first=True, dtype=float)
    totals = (
        (dummies - dummies.mean()).mul(frame.y - frame.y.mean(), axis=0).groupby(frame.psu).sum()
    )
    gaps = totals.to_numpy()[::2] - totals.to_numpy()[1::2]
    expected = hotelling(totals.sum(), gaps.T @ gaps, 15)
    plain = az.Poisson.from_formula("y ~ 1", frame).fit()
    held = az.Poisson.from_formula("y ~ C(f)", frame).fit_constrained(
        LEVELS, cov_type="survey", cov_kwds=DESIGN
    )
    for test in (
        survey_fit("y ~ 1", frame).score_test(dummies),
        plain.score_test(dummies, cov_type="survey", cov_kwds=DESIGN),
        held.score_test(),
    ):
        assert_allclose([test[0], test[1]], expected, 1e-6)


@pytest.mark.filterwarnings("ignore:Too few clusters")
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "survey", "cov_kwds": DESIGN},
        {"cov_type": "cluster", "cov_kwds": {"groups": "stratum"}},
        {"cov_type": "cluster", "cov_kwds": {"groups": "stratum", "df_correction": False}},
    ],
)
def test_more_constraints_than_degrees_of_freedom_give_no_number(options):
    frame = noise(groups=12)
    fit = az.Poisson.from_formula("y ~ C(f)", frame, quasi=True).fit(**options)
    null = az.Poisson.from_formula("y ~ 1", frame).fit(**options)
    dummies = pd.get_dummies(frame.f, drop_first=True, dtype=float)
    for call in (lambda: fit.wald_test(LEVELS), lambda: null.score_test(dummies)):
        with pytest.raises(ValueError, match="9 constraints needs as many"):
            call()
    with pytest.warns(ModelWarning, match=r"C\(f\) is NaN"):
        assert fit.wald_test_terms().table["pvalue"].isna().tolist() == [False, True]
    assert "There is no Wald p-value" in str(fit.summary())


@pytest.mark.parametrize("use_t", [False, True])
def test_cluster_tests_are_statsmodels_with_a_warning_that_names_the_way_out(use_t):
    frame = noise()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": frame.psu}, "use_t": use_t}
    ours = az.Poisson.from_formula("y ~ C(f)", frame).fit(**options)
    theirs = smf.poisson("y ~ C(f)", frame).fit(disp=0, **options)
    with pytest.warns(ModelWarning, match="29 degrees of freedom.*cov_type='survey'"):
        assert_allclose(*(x.wald_test(LEVELS, scalar=True).pvalue for x in (ours, theirs)), 1e-6)
    assert_allclose(ours.pvalues, theirs.pvalues, 1e-6)
    # The normal's error grows in the far tail, where the p-values of 45 pairs are judged.
    with nullcontext() if use_t else pytest.warns(ModelWarning, match="use_t=True"):
        ours.t_test_pairwise("C(f)")
    assert ours.get_robustcov_results("survey", groups="psu").wald_test(LEVELS).df_denom == 21


def test_single_tests_on_few_clusters_ask_for_students_t():
    model = az.Poisson.from_formula("y ~ x", noise(groups=6))
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": "psu"})
    for call in (
        lambda: fit.pvalues,
        fit.conf_int,
        fit.ratios,
        fit.get_margeff,
        lambda: fit.t_test("x"),
    ):
        # 2 * scipy.stats.t.sf(1.96, 5) is 0.107.
        with pytest.warns(ModelWarning, match="11% of true.*use_t=True"):
            call()
    text = str(fit.summary())
    fit.get_robustcov_results("cluster", True, groups="psu").conf_int()
    fit.remove_data()
    assert "Too few clusters" in text and str(fit.summary()) == text


def test_a_covariate_of_few_clusters_gets_a_warning_however_many_there_are():
    frame = noise(groups=60).assign(treated=lambda x: 1 * (x.psu < 2), half=lambda x: x.psu % 2)
    fit = az.Poisson.from_formula("y ~ treated + half", frame).fit(
        cov_type="cluster", cov_kwds={"groups": "psu"}, use_t=True
    )
    fit.t_test("half = 0")
    with pytest.warns(ModelWarning, match="of treated: .*permutation_test"):
        fit.conf_int()
    with pytest.warns(ModelWarning, match="Few clusters carry.*score_test"):
        survey_fit("y ~ C(psu % 5)", noise()).wald_test_terms(skip_single=True)


def test_a_domain_has_the_degrees_of_freedom_that_subset_gives():
    frame = noise().assign(inside=lambda x: x.psu < 8)
    fit = survey_fit("y ~ inside * x", frame)
    alone = survey_fit("y ~ x", frame, subset=frame.inside)
    assert alone.df_resid_inference == 4
    margins = pickle.loads(pickle.dumps(fit.get_margins(over="inside")))
    assert margins.df.tolist() == [11, 4] and "P>|t|" in str(margins.summary())
    for found in (
        margins,
        fit.get_prediction(average=True, agg_weights=1.0 * frame.inside),
        fit.get_prediction(frame[frame.inside], average=True),
    ):
        assert_allclose(found.conf_int()[-1], alone.get_margins().conf_int()[0], 1e-6)
    effects = fit.get_margeff(variables="x", over="inside").summary_frame()
    assert_allclose(effects.iloc[1], alone.get_margeff().summary_frame().iloc[0], 1e-6)
    assert fit.get_prediction(frame.head(3).drop(columns="y"), average=True).df == 15


def test_a_domain_within_one_group_has_no_interval():
    frame = noise().assign(inside=lambda x: x.psu == 0)
    fit = survey_fit("y ~ inside + x", frame)
    for call in (
        lambda: fit.get_margins(over="inside"),
        lambda: fit.get_margeff(variables="x", over="inside"),
        lambda: fit.get_prediction(frame[frame.inside], average=True),
    ):
        with pytest.warns(ModelWarning, match="no degrees of freedom"):
            assert np.isnan(call().conf_int()[-1]).all()
    with pytest.warns(ModelWarning, match="Too few clusters.* of inside=True"):
        fit.get_margins(at={"inside": [False, True]})
    with pytest.warns(ModelWarning, match="no degrees of freedom"):
        survey_fit("y ~ x", frame, subset=frame.psu % 2 == 0).conf_int()


def test_a_change_to_the_survey_covariance_brings_students_t():
    frame = noise()
    changed = (
        az.Poisson.from_formula("y ~ x", frame).fit().get_robustcov_results("survey", **DESIGN)
    )
    half = stats.t.isf(0.025, 15) * changed.bse
    assert_allclose(changed.conf_int()[1], changed.params + half)
    assert not changed.get_robustcov_results("survey", False, **DESIGN).use_t


@pytest.mark.parametrize("seed", range(3))
def test_a_factor_between_30_groups_gets_a_warning_and_one_within_them_none(seed):
    frame = noise(seed=seed)
    frame["between"] = np.random.default_rng(seed).permutation(np.arange(30) % 5)[frame.psu]
    with pytest.warns(ModelWarning, match="Few clusters carry.*score_test"):
        survey_fit("y ~ C(between)", frame).wald_test(np.eye(5)[1:])
    survey_fit("y ~ C(f)", frame).wald_test(LEVELS)


def test_a_score_test_that_cannot_reject_says_so():
    frame = noise(groups=15)
    dummies = pd.get_dummies(frame.f, drop_first=True, dtype=float)
    frame["y"] += 20 * frame.f
    fit = az.Poisson.from_formula("y ~ 1", frame).fit(
        cov_type="cluster", cov_kwds={"groups": "psu"}
    )
    with pytest.warns(ModelWarning, match="never rejects.*cov_type='survey'"):
        assert fit.score_test(dummies)[1] > 0.05
    assert fit.score_test(dummies, cov_type="survey", cov_kwds={"groups": "psu"})[1] < 1e-4
    fit.score_test(frame.x)


def test_two_groupings_need_more_groups_than_one():
    def fit(side, ways):
        rng, groups = np.random.default_rng(0), np.column_stack(np.divmod(np.arange(side**2), side))
        x, u = sum(rng.normal(size=(2, side))[:, codes] for codes in groups.T)
        model = az.Poisson(rng.poisson(np.exp(u / 3)), np.column_stack([np.ones(side**2), x]))
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups[:, :ways]})

    with pytest.warns(ModelWarning, match="Too few clusters"):
        fit(32, 2).t_test("x1")
    with pytest.warns(ModelWarning, match="Two-way.*score_test"):
        fit(14, 2).wald_test(np.eye(2))
    fit(32, 1).t_test("x1")
    fit(80, 2).t_test("x1")
