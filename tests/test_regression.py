"""Formulas, maxima, boundaries and statsmodels' machinery with covariates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import CONTAINS, COUNT_CASES, NMES_FORMULA, Case, every_count_model, every_model
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az


@every_model
@pytest.mark.parametrize(("shift", "scale"), [(50_000, 20_000), (1e8, 1), (0, 1e-9)])
def test_the_scale_of_a_column_does_not_matter(case, shift, scale):
    frame = case.frame(400)
    fit = case.regression(frame).fit()
    moved = case.regression(frame.assign(x=shift + scale * frame.x)).fit()
    assert moved.boundary == fit.boundary
    assert moved.llf == pytest.approx(fit.llf, abs=1e-5)
    assert_allclose(moved.fittedvalues, fit.fittedvalues, 1e-5, 1e-6)
    assert_allclose(moved.bse["x"] * scale, fit.bse["x"], 1e-5)
    assert_allclose(moved.get_prediction().se, fit.get_prediction().se, 1e-4)


@every_count_model
def test_no_model_scores_below_one_that_it_contains(case):
    frame = case.frame(70, seed=3)
    fits = {
        other.name: other.regression(
            frame, **({"trials": frame.y.max() + 3} if other.options else {})
        ).fit()
        for other in COUNT_CASES
    }
    for large, small in CONTAINS:
        assert fits[large].llf >= fits[small].llf - 1e-5, (large, small)
    for fit in fits.values():
        assert fit.converged and fit.llf >= fit.llnull - 1e-5


@every_model
def test_constants_alone_give_the_fit_without_covariates(case):
    y = case.distribution.rvs(3000, rng=0)
    natural = case.model(y, **case.options).fit()
    fit = case.model.from_formula("y ~ 1", {"y": y}, **case.options).fit(information="expected")
    assert fit.llf == pytest.approx(natural.llf, abs=1e-6)
    assert_allclose(fit.get_prediction().se[0], natural.get_prediction().se[0], 1e-4)


def test_nmes_values(zinb):
    assert zinb.llf == pytest.approx(-12090.7220, abs=5e-5)
    found = [
        1 / zinb.params["alpha"],
        zinb.params["inflate_Intercept"],
        zinb.bse["inflate_Intercept"],
    ]
    assert_allclose(found, [1.48311, -0.04688, 0.26856], atol=2e-5)


def levels_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.repeat(list("abc"), 200), "x": rng.normal(size=600)})
    return frame.assign(
        y=rng.negative_binomial(3, 3 / (3 + np.exp(1 + 0.4 * frame.x))) * (rng.random(600) > 0.3)
    )


@pytest.mark.parametrize(
    "model",
    [
        az.ZeroInflatedPoisson,
        az.HurdleNegativeBinomial,
        az.ZeroInflatedNegativeBinomial,
        az.HurdleGamma,
    ],
)
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_only_zeros(model, level):
    frame = levels_frame()
    frame.loc[frame.g == level, "y"] = 0
    with pytest.warns(az.BoundaryWarning, match=r"separation.*g\[T\.c\]"):
        fit = model.from_formula("y ~ g + x | g + x", frame).fit()
    rest = model.from_formula("y ~ g + x | g + x", frame, subset=frame.g != level).fit()
    assert fit.converged and np.isfinite(fit.params).all() and np.isnan(fit.bse["g[T.c]"])
    assert fit.llf == pytest.approx(rest.llf, abs=1e-6)
    slopes = [name for name in fit.params.index if name.endswith("x")]
    assert_allclose(fit.bse[slopes], rest.bse[slopes], 1e-4)
    pair = "c-b" if level == "a" else "b-a"
    assert_allclose(
        *(f.t_test_pairwise("g").result_frame.loc[pair, "std err"] for f in (fit, rest)), 1e-4
    )
    errors = fit.get_prediction().se
    assert np.isnan(errors[frame.g == level]).all()
    assert_allclose(errors[frame.g != level], rest.get_prediction().se, 1e-4)
    assert list(fit.wald_test_terms().table["pvalue"][["g", "x"]].isna()) == [True, False]


@pytest.mark.parametrize("model", [az.HurdlePoisson, az.HurdleNegativeBinomial])
def test_a_level_whose_counts_are_all_one(model):
    frame = levels_frame()
    frame["y"] = np.where(frame.g == "b", frame.y > 0, frame.y)
    fit = model.from_formula("y ~ g + x | g", frame).fit(cov_type="HC0")
    assert fit.boundary == ("separation in the main part: g[T.b]",)
    assert list(fit.bse.index[fit.bse.isna()]) == ["g[T.b]"]


def test_limits_with_covariates():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=800))
    y = rng.binomial(10, np.exp(-1.6 + 0.3 * x[:, 1]))
    fit, poisson = az.ZeroInflatedNegativeBinomial(y, x).fit(), sm.Poisson(y, x).fit(disp=0)
    assert fit.boundary == ("phi = 0", "Poisson limit")
    assert fit.llf == pytest.approx(poisson.llf, abs=1e-6)
    assert_allclose(fit.bse, [np.nan, *poisson.bse, np.nan], 1e-5)
    assert_allclose(fit.get_margeff().margeff_se, poisson.get_margeff().margeff_se, 1e-5)
    assert az.NegativeBinomial(y, x[:, 1:] + 2, offset=-x[:, 1]).fit().converged


def test_missing_rows_are_dropped_everywhere_before_the_designs_are_built():
    frame = (
        levels_frame()
        .assign(z=np.cos(np.arange(600)), o=0.1, firm=np.arange(600) // 10.0)
        .set_axis(np.arange(600)[::-1])
    )
    for row, name in enumerate(["y", "x", "z", "o", "firm", "g"]):
        frame.iloc[7 * row, frame.columns.get_loc(name)] = None
    frame.iloc[0, 0] = "only here"

    def fit(rows):
        model = az.HurdlePoisson.from_formula("y ~ center(x) + g | bs(z, df=3)", rows, offset="o")
        return model.fit(cov_type="cluster", cov_kwds={"groups": rows.firm})

    found, expected = fit(frame), fit(frame.dropna())
    assert found.nobs == 594
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], 1e-10)
    assert found.resid.index.equals(frame.dropna().index)
    arrays = az.HurdlePoisson(
        frame.y.to_numpy(),
        frame[["x"]].to_numpy(),
        frame[["z"]].to_numpy(),
        offset=frame.o.to_numpy(),
        missing="drop",
    )
    assert arrays.fit(cov_type="cluster", cov_kwds={"groups": frame.firm.to_numpy()}).nobs == 595


def test_subset_and_the_callers_names(nmes):
    def squashed(x):
        return np.tanh(x / width)

    width, years, men = 5, nmes.age.to_numpy(), nmes.gender == "male"
    fit = az.HurdlePoisson.from_formula(
        "visits ~ squashed(school) + years | I((chronic > 2) | (school < 3))",
        nmes,
        men,
        exposure=years,
    ).fit()
    rows = nmes[men]
    x = np.column_stack([np.ones(len(rows)), squashed(rows.school), rows.age])
    z = np.column_stack([np.ones(len(rows)), (rows.chronic > 2) | (rows.school < 3)])
    assert_allclose(
        fit.params, az.HurdlePoisson(rows.visits, x, z, exposure=rows.age).fit().params, 1e-8
    )


@pytest.mark.parametrize(
    ("kind", "keywords"),
    [
        ("HC0", {}),
        ("cluster", {"groups": np.arange(4406) // 20}),
        ("cluster", {"groups": np.column_stack([np.arange(4406) // 20, np.arange(4406) % 37])}),
        ("HAC", {"maxlags": 4}),
        ("HAC", {"maxlags": 3, "kernel": "uniform", "use_correction": True}),
    ],
)
def test_robust_covariances_equal_statsmodels(nmes, kind, keywords):
    formula = "visits ~ chronic + health"
    theirs = smf.poisson(formula, nmes).fit(
        disp=0, cov_type=kind, use_t=True, **({"cov_kwds": dict(keywords)} if keywords else {})
    )
    ours = az.Poisson.from_formula(formula, nmes).fit(cov_type=kind, cov_kwds=keywords, use_t=True)
    pd.testing.assert_frame_equal(ours.cov_params(), theirs.cov_params(), rtol=1e-7, atol=0)
    assert_allclose(ours.conf_int(), theirs.conf_int(), 1e-7)


def test_two_part_sandwich(zinb):
    bread, scores = zinb.cov_params().to_numpy(), zinb.model.score_obs(zinb.params)
    assert_allclose(
        zinb.model.fit(cov_type="HC0").cov_params(), bread @ scores.T @ scores @ bread, 1e-6
    )
    assert_allclose(zinb.covjhj, bread @ scores.T @ scores @ bread, 1e-6)
    assert_allclose(zinb.covjac, np.linalg.inv(scores.T @ scores), 1e-6)
    with pytest.warns(ModelWarning, match="HC0 is used"):
        zinb.model.fit(cov_type="HC3")


@pytest.mark.parametrize(
    "formula",
    [
        "visits ~ chronic + school | chronic",
        "visits ~ 0 + chronic + school | 0 + age + chronic",
        "visits ~ 0 + gender | chronic",
    ],
)
def test_degrees_of_freedom_count_every_parameter(nmes, formula):
    fit = az.HurdleNegativeBinomial.from_formula(formula, nmes).fit()
    k = len(fit.params)
    assert fit.df_resid == 4406 - k
    assert_allclose([fit.aic, fit.bic], [2 * k - 2 * fit.llf, np.log(4406) * k - 2 * fit.llf])
    assert fit.llnull == pytest.approx(-12490.0023, abs=1e-4)
    assert fit.prsquared == pytest.approx(1 - fit.llf / fit.llnull)
    if "0 + chronic" in formula:
        assert np.isnan(fit.llr_pvalue)
    else:
        assert fit.df_model == k - 3
        assert_allclose(fit.llr_pvalue, stats.chi2.sf(2 * (fit.llf - fit.llnull), k - 3))


def test_the_null_model_keeps_the_exposure(nmes):
    fit, null = (
        az.HurdlePoisson.from_formula(f, nmes, exposure="age").fit()
        for f in ("visits ~ chronic | school", "visits ~ 1")
    )
    assert fit.llnull == pytest.approx(null.llf)


def test_terms_of_both_parts(nmes):
    fit = az.HurdlePoisson.from_formula(
        "visits ~ chronic + C(region, Sum) | health + chronic", nmes
    ).fit()
    logit = smf.logit("zero ~ health + chronic", nmes.assign(zero=1 * (nmes.visits == 0))).fit(
        disp=0
    )
    table = fit.wald_test_terms(combine_terms=["chronic"]).table
    assert_allclose(table.iloc[:3], logit.wald_test_terms(scalar=True).table.astype(float), 1e-6)
    assert list(table.index[3:]) == ["Intercept", "C(region, Sum)", "chronic", "chronic"]
    block = fit.params.index.str.contains("region")
    assert_allclose(
        table["statistic"].iloc[4],
        fit.params[block] @ np.linalg.solve(fit.cov_params().loc[block, block], fit.params[block]),
    )
    assert_allclose(
        table["statistic"].iloc[-1], fit.wald_test("chronic = 0, zero_chronic = 0").statistic
    )
    pd.testing.assert_frame_equal(
        fit.t_test_pairwise("zero_health").result_frame,
        logit.t_test_pairwise("health").result_frame,
    )
    assert fit.t_test_pairwise("C(region, Sum)").result_frame["coef"].iloc[0] == pytest.approx(
        np.diff(fit.params[block])[0]
    )


def test_a_covariate_may_have_a_shape_parameters_name(nmes):
    fit = az.NegativeBinomial.from_formula("visits ~ alpha", nmes.assign(alpha=nmes.age)).fit()
    assert list(fit.params.index) == ["Intercept", "alpha", "alpha_"]


def test_summary_col(zinb, nmes):
    text = str(
        summary_col([zinb, az.HurdlePoisson.from_formula(NMES_FORMULA, nmes).fit()], stars=True)
    )
    assert "inflate_chronic" in text and "-1.2479***" in text and "zero_chronic" in text


def test_bootstrap_resamples_both_parts():
    case = Case("HurdlePoisson")
    fit = case.regression(case.frame(600)).fit()
    mean, spread, estimates = fit.bootstrap(300, rng=0)
    assert estimates.shape == (300, 5) and fit.bootstrap_results is estimates
    assert np.all(np.abs(mean - fit.params) < 0.3 * fit.bse)
    assert_allclose(spread, fit.model.fit(cov_type="HC0").bse, 0.15)


def test_influence_equals_statsmodels_for_poisson(nmes):
    formula, rows = "visits ~ chronic + health", nmes.head(500)
    ours = az.Poisson.from_formula(formula, rows).fit().get_influence().summary_frame()
    theirs = smf.poisson(formula, rows).fit(disp=0).get_influence().summary_frame()
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("name", ["ZeroInflatedNegativeBinomial", "HurdleGamma"])
def test_influence_predicts_the_refit_without_a_row(name):
    case = Case(name)
    frame = case.frame(500)
    fit = case.regression(frame).fit()
    influence = fit.get_influence()
    for row in (0, 1, influence.cooks_distance[0].argmax()):
        rest = case.regression(frame.drop(row))
        step = np.linalg.solve(rest.hessian(fit.params), rest.score(fit.params))
        assert_allclose(influence.d_params[row], step, 1e-6, 1e-10)
        assert (
            np.corrcoef(influence.dfbetas[row], (fit.params - rest.fit().params) / fit.bse)[0, 1]
            > 0.99
        )
    assert influence.hat_matrix_diag.sum() == pytest.approx(5)
    assert np.isfinite(influence.summary_frame()).all().all()


def test_diagnostic_equals_statsmodels_and_counts_weights(nmes):
    formula, edges, rows = "visits ~ chronic", np.arange(6), nmes.assign(w=1 + nmes.index % 2)
    weighted = az.Poisson.from_formula(formula, rows, freq_weights="w").fit().get_diagnostic()
    theirs = smf.poisson(formula, rows.loc[rows.index.repeat(rows.w)]).fit(disp=0).get_diagnostic()
    assert_allclose(*(x.test_chisquare_prob(edges).statistic for x in (weighted, theirs)), 1e-7)


def test_the_default_chi_square_test_keeps_its_size():
    case = Case("ZeroInflatedNegativeBinomial")
    tests = [
        case.regression(case.frame(600, seed)).fit().get_diagnostic().test_chisquare_prob()
        for seed in range(100)
    ]
    assert np.mean([test.pvalue < 0.05 for test in tests]) < 0.12  # three standard errors


def test_habits_from_r(nmes):
    with pytest.warns(ModelWarning, match="exclusive or"):
        az.Poisson.from_formula("visits ~ I(school^2)", nmes)
    for terms, message in (
        ("offset(age)", "Pass offset="),
        (".", "list the terms"),
        ("I(age.shift())", "as a lag does"),
    ):
        with pytest.raises(ValueError, match=message):
            az.Poisson.from_formula(f"visits ~ {terms}", nmes)
