"""Sampling weights, strata and clusters; offsets in the zero part; the quasi-Poisson model."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import DATA, Case, every_model
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

R = pd.read_csv(DATA / "r_survey.csv").set_index("model")
SHIPS = pd.read_csv(DATA / "ships.csv")
DESIGN = {"strata": "stratum", "groups": "psu"}


def survey():
    data = az.datasets.load_nmes()
    row = np.arange(len(data))
    return data.assign(
        stratum=row % 11,
        psu=row // 11 % (3 + row % 11),
        w=100 * (1 + row % 7) * (1 + data.chronic),
        school=data.school.where(row % 50 != 3),
    )


def weighted(case, rows=300):
    frame = case.frame(rows)
    return frame.assign(w=1 + frame.index % 3, s=frame.index % 4, g=frame.index % 40)


@pytest.mark.parametrize(
    ("name", "options"),
    [("weights", None), ("strata", {"strata": "stratum"}), ("both", DESIGN), ("domain", DESIGN)],
)
def test_estimates_and_errors_agree_with_svyglm(name, options):
    data = survey()
    subset = data.hospital > 1 if name == "domain" else None
    for part, model, formula in [
        ("poisson", az.Poisson, "visits ~ chronic + school"),
        ("zero", az.HurdleNegativeBinomial, "visits ~ chronic | chronic + school"),
    ]:
        fit = model.from_formula(formula, data, subset, sample_weights="w").fit(cov_kwds=options)
        assert_allclose(fit.params[:3], R.loc[f"{part} {name}", "coef"], 1e-6)
        assert_allclose(fit.bse[:3], R.loc[f"{part} {name}", "se"], 1e-6)
    assert fit.cov_type == "survey" and fit.use_t
    assert name != "both" or fit.df_resid_inference == 88 - 11


@every_model
def test_weights_give_the_estimates_of_repeated_rows_at_any_scale(case):
    frame = weighted(case)
    fit, scaled = (
        case.regression(frame, sample_weights=frame.w * k).fit(cov_kwds={"strata": "s"})
        for k in (1, 1e7)
    )
    repeated = case.regression(frame, freq_weights="w").fit()
    assert_allclose(fit.llf, repeated.llf / 2, 1e-7)
    assert_allclose([scaled.llf, scaled.aic, *scaled.bse], [fit.llf, fit.aic, *fit.bse], 1e-4)
    assert_allclose(fit.get_margeff().margeff, repeated.get_margeff().margeff, 1e-3)
    assert_allclose(fit.get_margins().predicted, repeated.get_margins().predicted, 1e-4)
    assert fit.nobs == 300 and "survey, 296 design df" in str(fit.summary())
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())


def test_frequencies_and_sampling_weights_combine():
    case = Case("ZeroInflatedNegativeBinomial")
    frame = weighted(case).assign(f=np.arange(300) % 5)
    long = frame.loc[frame.index.repeat(frame.f)]
    for options in ({"strata": "s"}, {"strata": "s", "groups": "x"}):
        short = case.regression(frame[frame.f > 0], sample_weights="w", freq_weights="f")
        fits = [x.fit(cov_kwds=options) for x in (short, case.regression(long, sample_weights="w"))]
        assert_allclose(*(x.conf_int() for x in fits), 1e-6)


def test_without_covariates_the_error_is_that_of_a_weighted_mean():
    frame = weighted(Case("Poisson"))
    fit, shares = az.Poisson(frame.y, sample_weights=frame.w).fit(), frame.w / frame.w.sum()
    mean = shares @ frame.y
    assert_allclose(fit.params, mean)
    assert_allclose(fit.bse, np.sqrt(300 / 299 * np.sum((shares * (frame.y - mean)) ** 2)))


def test_the_bootstrap_and_influence_follow_the_design():
    data = survey()
    model = az.Poisson.from_formula("visits ~ chronic", data, sample_weights="w")
    fit = model.fit(cov_kwds=DESIGN)
    assert_allclose(fit.bootstrap(500, rng=0)[1], fit.bse, 0.1)
    without = az.Poisson.from_formula("visits ~ chronic", data.drop(6), sample_weights="w").fit()
    assert_allclose(fit.get_influence().d_params[6], fit.params - without.params, 0.01)


def test_the_design_aic_is_the_usual_one_for_a_simple_sample():
    case = Case("NegativeBinomial")
    frame = case.frame(3000)
    fit = case.regression(frame, sample_weights=np.ones(3000)).fit()
    assert fit.aic == pytest.approx(case.regression(frame).fit().aic, abs=1)
    choice = az.select_model("y ~ x + d", frame, sample_weights=np.ones(3000), n_resamples=0)
    assert choice.table.aic["NegativeBinomial"] == pytest.approx(fit.aic)


@pytest.mark.parametrize("options", [{"sample_weights": "w"}, {"quasi": True}])
def test_what_needs_a_likelihood_is_refused(options):
    frame = weighted(Case("Poisson"))
    fit, other = (
        az.Poisson.from_formula("y ~ x", frame, **options).fit(),
        az.Geometric(frame.y).fit(),
    )
    for call in [
        *(fit.ks_test, fit.check_fit, fit.zero_test, fit.get_diagnostic, fit.plot_qq),
        *(lambda: fit.bic, lambda: fit.llr_pvalue, lambda: fit.conf_int(method="profile")),
        *(lambda: fit.lr_test(other), lambda: other.lr_test(fit), lambda: other.vuong_test(fit)),
        lambda: fit.model.fit(cov_type="nonrobust"),
    ]:
        with pytest.raises(ValueError, match="not valid"):
            call()
    assert not hasattr(fit, "bic") and "Wald p-value" in str(fit.summary())


def test_errors_name_the_weight_and_the_stratum():
    frame = weighted(Case("Poisson"))
    with pytest.raises(ValueError, match=r"sample_weights must not be negative.*-1"):
        az.Poisson(frame.y, sample_weights=frame.w - 2)
    model = az.Poisson.from_formula("y ~ x", frame, sample_weights="w")
    strata = np.where(frame.g == 7, "lonely", "rest")
    with pytest.raises(ValueError, match="stratum 'lonely' has only one group"):
        model.fit(cov_kwds={"strata": strata, "groups": "g"})
    with pytest.raises(ValueError, match="n_resamples=0"):
        az.select_model("y ~ x", frame, sample_weights="w")


def test_averages_over_new_rows_use_their_weights():
    frame = weighted(Case("Poisson"))
    fit = az.Poisson.from_formula("y ~ x + d", frame, sample_weights="w").fit()
    found = fit.get_prediction(frame.assign(d=1), average=True)
    assert_allclose(found.summary_frame(), fit.get_margins({"d": 1}).summary_frame())
    with pytest.warns(ModelWarning, match="not weighted"):
        fit.get_prediction(frame[["x", "d"]], average=True)


def test_zero_offsets_agree_with_pscl():
    main = "incidents ~ type + construction + operation"
    exposure = np.log(SHIPS.service)
    fits = [
        az.HurdlePoisson.from_formula(main, SHIPS, offset=exposure, offset_infl=-exposure).fit(),
        az.HurdlePoisson.from_formula(
            f"{main} + offset(log(service)) | offset(-np.log(service))", SHIPS
        ).fit(),
    ]
    for fit in fits:
        assert fit.llf == pytest.approx(-70.2168, abs=1e-4)
        assert_allclose(-fit.params.iloc[0], R.loc["ships", "coef"].iloc[-1], 1e-5)
        assert_allclose(fit.bse.iloc[0], R.loc["ships", "se"].iloc[-1], 1e-4)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(SHIPS.tail(1)), fit.predict().tail(1))
    with pytest.raises(ValueError, match="need offset_infl"):
        fits[0].predict(SHIPS, offset=exposure)
    with pytest.warns(ModelWarning, match="change the sign"):
        az.HurdlePoisson.from_formula(f"{main} | offset(log(service))", SHIPS)
    formula = "visits ~ chronic | school + offset(-log(age))"
    fit = az.ZeroInflatedNegativeBinomial.from_formula(formula, az.datasets.load_nmes()).fit()
    assert_allclose(fit.params.iloc[[2, 3, 0, 1]], R.loc["inflated", "coef"], 1e-4)


@every_model
def test_an_offset_in_either_part_moves_its_coefficient_by_one(case):
    frame = case.frame(300)
    formula = "y ~ x + d + offset(d)" + " | x + offset(x)" * bool(case.prefix)
    fit = case.model.from_formula(formula, frame, **case.options).fit()
    plain = case.regression(frame).fit()
    moved = [name in ("d", "zero_x", "inflate_x") for name in fit.params.index]
    assert_allclose(fit.llf, plain.llf, 1e-8)
    assert_allclose((fit.params + moved)[plain.bse < 1], plain.params[plain.bse < 1], 1e-3, 1e-3)
    assert_allclose(*(x.get_margeff().summary_frame().iloc[:, :2] for x in (fit, plain)), 1e-3)


@pytest.mark.parametrize("formula", ["y ~ x:offset(d)", "y ~ I(2 * offset(d))", "y ~ offset(x, d)"])
def test_an_offset_must_stand_alone(formula):
    with pytest.raises(ValueError, match="term by itself"):
        az.Poisson.from_formula(formula, Case("Poisson").frame(30))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e12])
def test_quasi_poisson_is_the_glm_with_robust_errors_in_any_units(scale):
    frame = Case("HurdleGamma").frame(400)
    x = sm.add_constant(frame[["x", "d"]])
    glm = sm.GLM(frame.y, x, sm.families.Poisson()).fit(cov_type="HC0", tol=1e-12)
    fit = az.Poisson(frame.y * scale, x, quasi=True).fit()
    assert fit.converged and not fit.boundary and "quasi-Poisson" in str(fit.summary())
    assert_allclose(fit.params - [np.log(scale), 0, 0], glm.params, 1e-6)
    assert_allclose(fit.bse, glm.bse, 1e-6)
    assert scale != 1 or fit.llf == pytest.approx(glm.llf)
    alone = az.Poisson(frame.y * scale, quasi=True).fit()
    assert_allclose(
        [*alone.params, *alone.bse], scale * np.array([frame.y.mean(), frame.y.std(ddof=0) / 20])
    )
    assert_allclose(pickle.loads(pickle.dumps(fit)).model.fit().bse, fit.bse)
    for call in (fit.get_distribution, fit.plot_rootogram, lambda: fit.predict(which="prob-zero")):
        with pytest.raises(ValueError, match="mean alone"):
            call()
    with pytest.raises(TypeError, match="plain Poisson"):
        az.HurdlePoisson(frame.y, quasi=True)


@pytest.mark.parametrize("emptied", ["average", "poor"])
def test_margins_of_a_subpopulation_that_lacks_a_level(nmes, emptied):
    inside, model = nmes.health != emptied, az.Poisson.from_formula
    with pytest.warns(UserWarning, match="Dropped"):
        zeroed = model("visits ~ age + health", nmes, sample_weights=nmes.age * inside).fit()
    subset = model("visits ~ age + health", nmes, inside, sample_weights="age").fit()
    for method in ("get_margins", "get_margeff"):
        assert_allclose(*(getattr(x, method)().summary_frame() for x in (zeroed, subset)), 1e-6)


def test_a_score_test_has_the_degrees_of_freedom_of_the_design(nmes):
    model = az.Poisson.from_formula("visits ~ age", nmes, sample_weights="age")
    found = model.fit(cov_kwds={"groups": "school"}).score_test(nmes[["income"]])
    assert found[1] == pytest.approx(stats.f.sf(found[0], 1, nmes.school.nunique() - 1))


def test_a_quasi_poisson_explains_a_share_of_the_deviance_in_any_units(nmes):
    glm = sm.GLM.from_formula("visits ~ chronic", nmes, family=sm.families.Poisson()).fit()
    for unit in (1e-3, 1e3):
        fit = az.Poisson.from_formula(f"I(visits * {unit}) ~ chronic", nmes, quasi=True).fit()
        fit.remove_data()
        assert fit.prsquared == pytest.approx(1 - glm.deviance / glm.null_deviance)


def with_lonely_strata(rule, domain=False):
    data = survey().assign(school=az.datasets.load_nmes().school)
    data.loc[data.stratum < 2, "psu"] = 0
    subset = (data.hospital > 1) & ~data.stratum.isin([1, 5]) if domain else None
    model = az.Poisson.from_formula("visits ~ chronic + school", data, subset, sample_weights="w")
    return model.fit(cov_kwds={**DESIGN, "lonely_psu": rule})


@pytest.mark.parametrize("rule", ["remove", "certainty", "adjust", "average"])
def test_strata_of_one_group_agree_with_svyglm(rule):
    for name, domain in ((rule, False), (f"{rule} domain", True)):
        fit = with_lonely_strata(rule, domain)
        assert_allclose(fit.bse, R.loc[name, "se"], 1e-6)
    assert f"lonely_psu={rule!r}" in str(pickle.loads(pickle.dumps(fit)).summary())


def test_the_adjusted_wald_test_follows_from_that_of_r():
    unadjusted, df = R.loc["joint", "coef"]
    found = with_lonely_strata("average", True).wald_test("chronic = 0, school = 0")
    assert_allclose([found.statistic, found.df_denom], [unadjusted * (df - 1) / df, df - 1], 1e-6)


def test_the_bootstrap_follows_the_rule_for_strata_of_one_group():
    frame = weighted(Case("Poisson"))
    frame = frame.assign(s=np.where(frame.g < 4, frame.g, 4), y=frame.y + 4 * (frame.g < 4))
    model = az.Poisson.from_formula("y ~ 1", frame)
    fits = [
        model.fit(cov_type="survey", cov_kwds={"strata": "s", "groups": "g", "lonely_psu": rule})
        for rule in ("remove", "adjust", "average")
    ]
    assert fits[1].bse.iloc[0] > 1.3 * fits[0].bse.iloc[0]
    for fit in fits[:2]:
        assert_allclose(fit.bootstrap(500, rng=0)[1], fit.bse, 0.12)  # 4 Monte Carlo errors
    with pytest.raises(ValueError, match="lonely_psu='average'"):
        fits[2].bootstrap()
    with pytest.raises(ValueError, match="Every stratum"):
        model.fit(
            cov_type="survey", cov_kwds={"strata": "g", "groups": "g", "lonely_psu": "adjust"}
        )
