"""Users are told where a large-sample test is far off its level: see docs/calibration.rst."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az


def sparse(rows, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 4)), columns=list("xuvw"))
    y = rng.negative_binomial(2, 0.4, rows) * (rng.random(rows) > 0.4)
    return frame.assign(y=y, f=np.resize(list("abcd"), rows))


def notes(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_score_test_warns_of_noisy_information(seed, cov_type):
    frame = sparse(200, seed)
    fit = az.ZeroInflatedNegativeBinomial.from_formula("y ~ x + f | x", frame).fit()
    added = frame[list("uvw")]
    with pytest.warns(ModelWarning, match="too noisy.*observed=False"):
        fit.score_test(added, cov_type=cov_type)
    fit.score_test(added, cov_type=cov_type, observed=False)


def test_every_form_of_the_score_test_warns_of_noisy_information():
    frame = sparse(150)
    model = az.ZeroInflatedNegativeBinomial.from_formula("y ~ x + f + u + v + w | x", frame)
    held = model.fit_constrained("u = 0, v = 0, w = 0")
    with pytest.warns(ModelWarning, match="too noisy"):
        known = held.score_test()
    with pytest.warns(ModelWarning, match="too noisy"):
        unknown = model.fit().score_test(params_constrained=held.params, k_constraints=3)
    assert_allclose(unknown[1], known[1], 1e-4)
    frame = sparse(60)  # a test of one column bears more noise than a test of three
    fit = az.ZeroInflatedNegativeBinomial.from_formula("y ~ x + f | x", frame).fit(cov_type="HC0")
    with pytest.warns(ModelWarning, match="too noisy"):
        fit.score_test(frame[list("uvw")], hypothesis="separate")


def test_frequency_weights_quieten_the_information_as_repeated_rows_do():
    frame = sparse(200).assign(n=10)
    model = az.ZeroInflatedNegativeBinomial.from_formula
    model("y ~ x + f | x", frame, freq_weights="n").fit().score_test(frame[list("uvw")])
    with pytest.warns(ModelWarning, match="too noisy"):
        model("y ~ x + f | x", frame, sample_weights="n").fit().score_test(frame[list("uvw")])


def test_large_samples_and_the_poisson_are_quiet(nmes):
    fit = az.ZeroInflatedNegativeBinomial.from_formula("visits ~ health | chronic", nmes).fit()
    fit.score_test(nmes[["income", "age"]])
    assert "Few" not in notes(fit)
    frame = sparse(20)  # the Poisson's observed information is its expected one
    az.Poisson.from_formula("y ~ x", frame).fit().score_test(frame[list("uvw")])


def test_a_negative_score_statistic_is_refused():
    y = np.random.default_rng(0).normal(size=50)
    fit = az.Normal(y, np.ones((50, 1))).fit()
    with pytest.raises(ValueError, match=r"not positive.*observed=False"):
        fit.score_test(params_constrained=fit.params * [1, 5], k_constraints=1)


def panel(groups):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(groups), 8)
    y = rng.poisson(4 * np.exp(rng.normal(0, 0.7, groups)[ids]))
    frame = pd.DataFrame({"y": y, "id": ids, "arm": ids % 2, "time": rng.normal(size=len(ids))})
    return az.Poisson.from_formula("y ~ arm + time + (1 | id)", frame).fit()


def test_a_summary_names_the_terms_that_compare_few_groups():
    fit = panel(12)
    text = notes(fit)
    assert "Few groups (12) for the large-sample test of arm, which" in text
    assert "permutation_test()" in text and "lr_test()" in text
    fit.remove_data()
    assert notes(fit) == text
    assert "Few groups" not in notes(panel(30))


def test_a_summary_says_that_non_zero_values_are_few():
    fit = az.HurdlePoisson.from_formula("y ~ x + f | u", sparse(60)).fit()
    assert "test of f, x may reject too often" in notes(fit)
    assert "Few non-zero" in notes(fit.results_count) and "Few" not in notes(fit.results_zero)
    assert "Few non-zero" in notes(fit.get_margins(at={"f": list("abc")}).contrast())
    fit.remove_data()
    assert notes(fit).count("Few non-zero") == 1


@pytest.mark.filterwarnings("ignore:.*(collinear|ropped).*(?<!anova\\(\\)\\.)$")
@pytest.mark.parametrize(
    "terms", ["a + b + C(a):C(b)", "f + C(f):x", "f + C(b) + C(f):C(b)", "C(f) + x + f:x"]
)
def test_an_interaction_is_found_under_another_spelling(terms):
    frame = sparse(400).assign(a=np.arange(400) % 3, b=np.arange(400) // 200)
    fit = az.Poisson.from_formula(f"y ~ {terms}", frame).fit()
    with pytest.warns(ModelWarning) as caught:
        fit.wald_test_terms()
    assert any("under another spelling" in str(x.message) for x in caught)


def test_a_function_of_a_number_is_another_variable():
    az.Poisson.from_formula("y ~ x + I(x**2):u", sparse(400)).fit().wald_test_terms()


def test_a_hurdles_parts_describe_themselves_as_separate_fits_do():
    frame = sparse(400)
    y, x = frame.y, sm.add_constant(frame[["x", "u"]])
    fit = az.HurdlePoisson(y, x, x.iloc[:, :2]).fit()
    logit = sm.Logit(1.0 * (y == 0), x.iloc[:, :2]).fit(disp=0)
    truncated = sm.TruncatedLFPoisson(y[y > 0], x[y > 0]).fit(method="newton", disp=0)
    for ours, theirs in ((fit.results_zero, logit), (fit.results_count, truncated)):
        for name in ("df_model", "k_constant", "llr", "llr_pvalue", "prsquared"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-3)
        assert_allclose(ours.fittedvalues, theirs.predict(), 1e-5)
        assert_allclose(ours.resid, theirs.resid_response, atol=1e-5)
        assert_allclose(ours.resid_pearson, theirs.resid_pearson, atol=1e-5)
        for column in (["x"], [1], "x"):
            assert_allclose(ours.cov_params(column=column), theirs.bse["x"] ** 2, 1e-4)
        twice = np.eye(len(ours.params))[1:2] * 2
        assert_allclose(ours.cov_params(twice, scale=2), 8 * theirs.bse["x"] ** 2, 1e-4)
        assert_allclose(ours.get_prediction().predicted, ours.predict())
        with pytest.raises(AttributeError, match="whole fit"):
            ours.get_influence()
    assert fit.results_count.fittedvalues.index.equals(y.index[y > 0])
    assert_allclose(
        fit.results_zero.get_margeff(variables="x").margeff, logit.get_margeff().margeff, 1e-4
    )
    assert_allclose(fit.cov_params(column=["x"]), fit.bse["x"] ** 2)
    held = fit.model.fit_constrained("u = 0")
    assert (held.results_zero.df_model, held.results_count.df_model) == (1, 1)
