"""Predictions, residuals and marginal effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import derivative, every_model
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az


def delta_errors(fit, function):
    jacobian = derivative(function, fit.params, 1e-4)
    return np.sqrt(np.einsum("...i,ij,...j->...", jacobian, fit.cov_params(), jacobian))


@every_model
def test_every_quantity_with_its_error(case):
    frame = case.frame(1500)
    fit, new = case.regression(frame).fit(), frame.iloc[[5, 2, 9]]
    x = fit.model.exog[[5, 2, 9]]

    def expected(params):
        base, phi = case.by_row(np.asarray(params), x, x[:, :2])
        weight, own = case.weight(base, phi), base.cdf(0) if case.own_zeros else 0 * x[:, 0]
        out = {
            "mean": weight * base.mean(),
            "var": weight * (base.var() + base.mean() ** 2) - (weight * base.mean()) ** 2,
            "linear": x @ np.asarray(params)[2 * bool(case.prefix) :][:3],
            "mean-main": base.mean(),
            "mean-nonzero": base.mean() / (1 - own),
            "prob-main": 1 - phi + 0 * own,
            "prob-zero": 1 - weight * (1 - own),
            "prob-nonzero": weight * (1 - own),
            "prob-trunc": own,
        }
        if case.discrete:
            out["prob"] = np.exp(case.logpdf(np.array([[0], [1], [4]]), base, phi)).T
        return out

    for which, value in expected(fit.params).items():
        options = {"which": which, "y_values": [0, 1, 4] if which == "prob" else None}
        prediction = fit.get_prediction(new, **options)
        assert fit.predict(new, **options).index.equals(new.index)
        assert_allclose(fit.predict(new, **options), value, 1e-9, 1e-14)
        assert_allclose(prediction.predicted, value, 1e-9, 1e-14)
        assert_allclose(
            prediction.se, delta_errors(fit, lambda p, which=which: expected(p)[which]), 1e-5, 1e-10
        )
        assert len(prediction.summary_frame()) == value.size
    average = fit.get_prediction(new, average=True, agg_weights=[2, 2, 4])
    assert_allclose(
        average.se, delta_errors(fit, lambda p: expected(p)["mean"] @ [0.25, 0.25, 0.5]), 1e-5
    )
    assert_allclose(fit.get_distribution(new).var(), expected(fit.params)["var"])
    assert_allclose(
        fit.resid_pearson, (frame.y - fit.get_distribution().mean()) / fit.get_distribution().std()
    )


def test_one_new_row_equals_its_fitted_value(nmes):
    formula = (
        "visits ~ bs(school, df=4) * gender + C(region) + standardize(age) | cr(income, df=3) - "
        "1 + health"
    )
    fit = az.ZeroInflatedPoisson.from_formula(
        formula.replace(" + health", ""), nmes, exposure="age"
    ).fit()
    for row in (nmes.iloc[[17]], nmes.iloc[17], nmes.iloc[17].to_dict()):
        assert_allclose(fit.predict(row), fit.fittedvalues[17], 1e-12)
    assert_allclose(fit.predict(nmes.iloc[[17]], exposure=1) * nmes.age[17], fit.fittedvalues[17])
    holed = nmes.head(3).assign(income=[1, np.nan, 2])
    assert list(fit.get_prediction(holed).summary_frame()["predicted"].isna()) == [
        False,
        True,
        False,
    ]


def test_new_arrays_and_columns_in_another_order(nmes):
    x = nmes[["chronic", "school"]].assign(const=1)
    fit = az.HurdlePoisson(nmes.visits, x, x[["const", "school"]]).fit()
    assert_allclose(fit.predict(x[["const", "school", "chronic"]], exog_infl=x), fit.fittedvalues)
    assert_allclose(fit.predict(x.to_numpy()[3], exog_infl=[1, x.school[3]]), fit.fittedvalues[3])


def test_a_mean_that_does_not_exist():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(2000), rng.normal(size=2000)])
    y = az.BetaNegativeBinomial.distribution(r=np.exp(1 + x[:, 1] / 2), alpha=0.7, beta=2).rvs(
        rng=rng
    )
    fit = az.BetaNegativeBinomial(y, x).fit()
    with pytest.warns(ModelWarning, match="mean is infinite"):
        assert np.isinf(fit.predict()).all()
    with pytest.warns(ModelWarning, match="no marginal effects"):
        assert not np.isfinite(fit.get_margeff().margeff).any()
    assert "do not exist" in " ".join(str(fit.summary()).split())
    assert np.isfinite(fit.get_distribution().median()).all()


@every_model
@pytest.mark.parametrize("covariates", [False, True])
def test_quantile_residuals_are_normal_under_the_model(case, covariates):
    model = (
        case.regression(case.frame(2000))
        if covariates
        else case.plain(case.distribution.rvs(2000, rng=0))
    )
    fit = model.fit()
    residuals = np.asarray(fit.quantile_residuals(0))
    frozen = fit.get_distribution()
    y = model.endog
    assert stats.kstest(residuals, "norm").pvalue > 1e-3
    assert np.all(special.ndtr(residuals) <= frozen.cdf(y) + 1e-9)
    assert np.all(special.ndtr(residuals) >= frozen.cdf(y - 1e-9) - 1e-9)


@every_model
def test_quantile_residuals_are_finite_far_out(case):
    y = np.append(case.distribution.rvs(3000, rng=0), 1 - 1e-15 if case.baseline == "Beta" else 1e9)
    with pytest.warns(ModelWarning):
        fit = case.plain(y[:-1] if case.options else y).fit(case.params, maxiter=0)
    residuals = fit.quantile_residuals(0)
    assert np.isfinite(residuals).all() and (case.options or residuals[-1] > 10)


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
@pytest.mark.parametrize("method", ["dydx", "eyex", "dyex", "eydx"])
def test_effects_equal_statsmodels_for_poisson(nmes, at, method):
    formula = "visits ~ chronic + age + school"
    ours = az.Poisson.from_formula(formula, nmes).fit().get_margeff(at, method)
    theirs = smf.poisson(formula, nmes).fit(disp=0).get_margeff(at, method)
    assert_allclose([ours.margeff, ours.margeff_se], [theirs.margeff, theirs.margeff_se], 1e-6)


@every_model
def test_effects_are_slopes_of_the_predicted_mean(case):
    frame = case.frame(1500)
    model = case.regression(frame)
    fit, x = model.fit(), model.exog

    def effects(params):
        def mean(rows):
            return model.predict(params, rows, rows[:, :2] if case.prefix else None).mean()

        step = np.array([0, 1e-4, 0])
        return np.array(
            [
                (mean(x + step) - mean(x - step)) / 2e-4,
                mean(x * [1, 1, 0] + [0, 0, 1]) - mean(x * [1, 1, 0]),
            ]
        )

    from_arrays = case.model(frame.y, x, x[:, :2] if case.prefix else None, **case.options).fit()
    for found in (fit.get_margeff(dummy=True), from_arrays.get_margeff(dummy=True)):
        assert_allclose(
            [found.margeff, found.margeff_se],
            [effects(fit.params), delta_errors(fit, effects)],
            1e-5,
        )


@pytest.mark.parametrize("which", ["mean", "prob-zero"])
def test_effects_follow_a_variable_through_interactions_and_splines(nmes, which):
    formula = (
        "visits ~ age * gender + I(age**2) + cr(income, df=3, constraints='center') + C(health, "
        "Treatment('poor')) | np.log(age) + gender"
    )
    fit = az.HurdleNegativeBinomial.from_formula(formula, nmes).fit()

    def mean(**changes):
        return fit.predict(nmes.assign(**changes), which=which).mean()

    expected = {
        "gender[T.male]": mean(gender="male") - mean(gender="female"),
        "health[T.average]": mean(health="average") - mean(health="poor"),
        "health[T.excellent]": mean(health="excellent") - mean(health="poor"),
        **{
            x: (mean(**{x: nmes[x] + 1e-5}) - mean(**{x: nmes[x] - 1e-5})) / 2e-5
            for x in ("age", "income")
        },
    }
    found = fit.get_margeff(which=which).summary_frame()["dy/dx"]
    pd.testing.assert_series_equal(
        found.sort_index(), pd.Series(expected).sort_index(), check_names=False, rtol=1e-5
    )
    held = fit.get_margeff(which=which, atexog={"age": 7.0}).summary_frame()["dy/dx"]
    assert held["gender[T.male]"] == pytest.approx(
        mean(gender="male", age=7) - mean(gender="female", age=7)
    )


def test_effects_of_a_spline_with_bounded_support(nmes):
    smooth, cubic = (
        az.HurdlePoisson.from_formula(f"visits ~ {term} + C(hospital > 0) | school", nmes)
        .fit()
        .get_margeff()
        for term in ("bs(school, df=3)", "school + I(school**2) + I(school**3)")
    )
    assert_allclose([smooth.margeff, smooth.margeff_se], [cubic.margeff, cubic.margeff_se], 1e-6)


@pytest.mark.parametrize(
    "term", ["I(age - age.mean())", "I(age / np.max(age))", "nmes.age", "pd.qcut(age, 3)"]
)
def test_a_term_that_depends_on_other_rows_is_refused(nmes, term):
    fit = az.HurdlePoisson.from_formula(f"visits ~ {term} + school", nmes).fit()
    for call in (fit.get_margeff, lambda: fit.predict(nmes.head(1))):
        with pytest.raises(ValueError, match=r"depends on other rows.*center\(\)"):
            call()


def test_slopes_that_change_quickly_near_zero(nmes):
    rows = nmes.assign(cents=1e6 * nmes.income.clip(lower=0))
    fit = az.Poisson.from_formula("visits ~ np.log1p(cents)", rows).fit()
    assert_allclose(
        fit.get_margeff().margeff,
        (fit.fittedvalues * fit.params.iloc[1] / (1 + rows.cents)).mean(),
        1e-5,
    )
    with pytest.warns(ModelWarning, match="infinite slope in 'chronic'"):
        effects = (
            az.Poisson.from_formula("visits ~ np.sqrt(chronic) + age", rows).fit().get_margeff()
        )
    assert list(np.isnan(effects.margeff)) == [True, False]


STEPS = pd.DataFrame({"k": [0, 0, 1, 1, 2, 2, 3, 3], "y": [5, 4, 3, 4, 2, 3, 1, 2]})


@pytest.mark.parametrize(
    "term", ["np.log1p(k)", "np.sqrt(k)", "I(1 / (k + 0.5))", "np.log(k + 1.001)"]
)
def test_a_step_out_of_a_terms_domain_becomes_a_forward_change(term):
    fit = az.Poisson.from_formula(f"y ~ {term}", STEPS).fit()
    effects = fit.get_margeff(count=True)
    forward = (fit.predict(STEPS.assign(k=STEPS.k + 1)) - fit.fittedvalues).mean()
    assert effects.margeff[0] == pytest.approx(forward) and "forward" in str(effects.summary())
    assert term != "np.log1p(k)" or forward == pytest.approx(-0.787, abs=5e-4)


def test_other_ways_out_of_a_domain():
    with pytest.warns(ModelWarning, match="not defined one above or one below"):
        effects = az.Poisson.from_formula("y ~ bs(k, df=3)", STEPS).fit().get_margeff(count=True)
    assert np.isnan(effects.margeff[0])
    fit = az.Poisson.from_formula("y ~ np.log(k)", STEPS.assign(k=STEPS.k + 1)).fit()
    for options in ({"at": "zero"}, {"atexog": {"k": -1}}):
        with pytest.raises(ValueError, match=r"np.log\(k\)' is not defined there"):
            fit.get_margeff(**options)


@every_model
@pytest.mark.filterwarnings("ignore:The .* has no log link")
def test_a_column_in_two_roles_moves_in_both(case):
    frame = case.frame(300).assign(t=1 + np.arange(300) % 7 / 7)
    formula = "y ~ x + t" + " | t" * bool(case.prefix)

    def fitted(**role):
        return case.model.from_formula(formula, frame, **role, **case.options).fit()

    fit = fitted(exposure="t")
    slope = derivative(lambda h: fit.predict(frame.assign(t=frame.t + h[0])).mean(), [0])[0]
    for same in (fit, fitted(exposure=frame.t), fitted(offset=np.log(frame.t))):
        # The two roles add about 1 each, and may nearly cancel.
        assert same.get_margeff().margeff[1] == pytest.approx(slope, rel=1e-5, abs=1e-6)
    held = derivative(lambda h: fit.predict(frame.assign(x=frame.x + h[0], t=3)).mean(), [0])[0]
    assert fit.get_margeff(atexog={"t": 3}).margeff[0] == pytest.approx(held, rel=1e-5)


def test_trials_that_are_a_covariate_too():
    litters = pd.DataFrame({"n": np.arange(60) % 9 + 3, "y": np.arange(60) % 4})
    fit = az.BetaBinomial.from_formula("y ~ n", litters, trials="n").fit()

    def slope(params):
        share = special.expit(params[0] + params[1] * litters.n)
        return (share + litters.n * share * (1 - share) * params[1]).mean()

    effects = fit.get_margeff()
    assert effects.margeff[0] == pytest.approx(slope(fit.params.to_numpy()))
    jacobian = derivative(lambda b: slope(b), fit.params[:2])
    assert effects.margeff_se[0] == pytest.approx(
        np.sqrt(jacobian @ fit.cov_params().values[:2, :2] @ jacobian), rel=1e-4
    )


def test_a_mean_that_the_data_do_not_support(nmes):
    # A tail this heavy beside so many ones: the likelihood hardly tells what the mean is.
    rows = nmes.assign(
        y=az.HurdleBetaNegativeBinomial.distribution(phi=0.8, r=1, alpha=1.05, beta=0.3).rvs(
            4406, rng=0
        )
    )
    fit = az.HurdleBetaNegativeBinomial.from_formula("y ~ age", rows).fit()
    assert 1 < fit.params["alpha"] < 1.3
    slim = pickle.loads(pickle.dumps(fit))
    slim.remove_data()
    for ask in (
        lambda: fit.fittedvalues,
        fit.get_margeff,
        fit.get_prediction,
        fit.get_distribution().mean,
        lambda: slim.predict(nmes, which="mean-nonzero"),
    ):
        with pytest.warns(ModelWarning, match="not to be trusted.*HurdleNegativeBinomial"):
            ask()
    assert "HurdleNegativeBinomial" in str(fit.summary())
    assert np.isfinite(fit.predict(which="prob-zero")).all()
    skewed = az.LogNormal(np.random.default_rng(0).gamma(0.2, size=500)).fit()
    with pytest.warns(ModelWarning, match="the data average 0.2"):
        skewed.predict()


def test_an_average_leaves_out_incomplete_rows(zinb, nmes):
    rows = nmes.head(5).assign(school=[np.nan, 1, 2, 3, 4])
    found, expected = (zinb.get_prediction(x, average=True) for x in (rows, rows[1:]))
    pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame())
    assert np.isfinite(found.se).all()
