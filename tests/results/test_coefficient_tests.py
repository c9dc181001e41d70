"""What tests and ratios of coefficients say of themselves, and statsmodels' forms of them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf
from cases import BASELINES, Case
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az


def test_tests_within_an_interaction_say_where_they_hold(nmes):
    fit = az.HurdlePoisson.from_formula("visits ~ health * gender | health * age", nmes).fit()
    with pytest.warns(
        ModelWarning, match="zero_health where age is 0;.* health where gender is 'f"
    ):
        fit.wald_test_terms()
    with pytest.warns(
        ModelWarning, match=r"tests gender where health is 'average'\..*anova.*contr"
    ):
        fit.t_test_pairwise("gender")


def test_centred_codings_need_no_such_warning(nmes):
    formula = "visits ~ C(health, Sum) * C(gender, Sum) + C(health, Sum) * center(age)"
    turned = nmes.assign(gender=nmes.gender.cat.reorder_categories(["male", "female"]))
    tables = [az.Poisson.from_formula(formula, x).fit().wald_test_terms() for x in (nmes, turned)]
    assert_allclose(*(x.table["statistic"] for x in tables), 1e-6)


def named_quantity(fit, subject, rows):
    """What a label of the main part names, from the predictions."""
    if subject == "median":
        zero = fit.predict(rows, which="prob-zero").to_numpy()
        return fit.get_distribution(rows).ppf((1 + zero) / 2)
    mean = fit.predict(rows, which="mean-main").to_numpy()
    if subject == "odds":
        return mean / ((1 if fit.model.endog.max() < 1 else 12) - mean)
    return mean


@pytest.mark.parametrize(
    "name", [x for x in BASELINES if x not in ("Normal", "TruncatedNormal", "Tobit")]
)
def test_each_ratio_is_that_of_the_quantity_it_names(name):
    case = Case("Hurdle" + name)
    frame, rows = case.frame(400), pd.DataFrame({"x": 0.0, "d": [0, 1]})
    for options in [{}, {"dispersion": "~ d"}] if BASELINES[name][2] else [{}]:
        fit = case.regression(frame, **options).fit()
        table = fit.ratios()
        values = named_quantity(fit, table.kind["d"].removesuffix(" ratio"), rows)
        assert table.ratio["d"] == pytest.approx(values[1] / values[0])
        subject = table.kind["Intercept"].removeprefix("baseline ")
        level = named_quantity(fit, subject, rows)[0]
        assert (table.ratio["Intercept"] == pytest.approx(level)) == (subject != "scale")


def test_ratios_say_what_they_apply_to(nmes):
    for model, expected in [
        (az.Poisson, "outcome"),
        (az.HurdlePoisson, "counts before truncation"),
        (az.ZeroInflatedPoisson, "counts without extra zeros"),
        (az.HurdleGamma, "non-zero values"),
    ]:
        assert model.from_formula("visits ~ age", nmes).fit().ratios().applies_to["age"] == expected
    grouped = az.Poisson.from_formula("visits ~ age + (1 | school)", nmes.head(400)).fit()
    assert set(grouped.ratios().applies_to) == {"outcome, at random effects of 0"}


def test_levels_in_place_of_an_intercept_are_no_ratios(nmes):
    dummies = pd.get_dummies(nmes.gender, dtype=float).assign(age=nmes.age)
    for model in (
        az.Poisson.from_formula("visits ~ 0 + gender + age", nmes),
        az.Poisson(nmes.visits, dummies),
    ):
        assert list(model.fit().ratios().kind) == ["baseline rate", "baseline rate", "rate ratio"]


def test_a_hurdles_parts_have_tests_on_pandas_data(nmes):
    fit = az.HurdlePoisson.from_formula("visits ~ age + chronic | age + health", nmes).fit()
    logit = smf.logit("I(1 * (visits == 0)) ~ age + health", nmes).fit(disp=0)
    for call in (
        lambda x: x.t_test("age = 0.1").pvalue,
        lambda x: x.t_test(np.eye(4), 2 * logit.cov_params().to_numpy()).sd,
        lambda x: x.wald_test(np.eye(4)[1:], scalar=True).statistic,
        lambda x: x.f_test("age = 0, Intercept = 0").pvalue,
        lambda x: x.t_test_pairwise("health").result_frame["std err"],
    ):
        assert_allclose(call(fit.results_zero), call(logit), 1e-5)
    assert_allclose(*(x.t_test("age = 0").pvalue for x in (fit.results_count, fit)))
    assert len(fit.results_count.wald_test_terms().table) == 3


def test_constraints_are_read_under_the_formulaic_engine(nmes, monkeypatch):
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("This statsmodels has one formula engine.")
    model = az.HurdlePoisson.from_formula("visits ~ age + health | age", nmes)
    fit, both = model.fit(), "age = 0, health[T.poor] = 0.5"

    def pvalues():
        tests = [fit.t_test("age = 0"), fit.t_test(both), fit.wald_test(both), fit.f_test(both)]
        tests += [fit.wald_test(both, fit.cov_params()), fit.results_count.t_test(both)]
        terms = fit.wald_test_terms(extra_constraints=[("both", both)]).table["pvalue"]
        pairs = fit.t_test_pairwise("health").result_frame["pvalue-hs"]
        held = model.fit_constrained(both).score_test()[1]
        return np.hstack([*(x.pvalue for x in tests), terms, pairs, held])

    expected = pvalues()
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    assert_allclose(pvalues(), expected)


def test_score_factor_residuals(nmes):
    formula = "visits ~ age + chronic"
    ours, theirs = (
        az.Poisson.from_formula(formula, nmes).fit(),
        smf.poisson(formula, nmes).fit(disp=0),
    )
    assert_allclose(*(x.get_influence().resid_score_factor() for x in (ours, theirs)), 1e-5)
    # In a hurdle they are the Pearson residuals of the truncated Poisson.
    hurdle = az.HurdlePoisson.from_formula(formula, nmes).fit()
    rate, mean = (hurdle.predict(which=x) for x in ("mean-main", "mean-nonzero"))
    pearson = (nmes.visits > 0) * (nmes.visits - mean) / np.sqrt(mean * (1 + rate - mean))
    influence = hurdle.get_influence()
    assert_allclose(
        influence.resid_score_factor() * np.sqrt(1 - influence.hat_matrix_diag), pearson
    )


def test_an_average_prediction_is_a_number_and_still_an_array(nmes):
    found = az.Poisson.from_formula("visits ~ age", nmes).fit().get_prediction(average=True)
    for average in (found, pickle.loads(pickle.dumps(found))):
        numbers = [float(average), float(average.predicted), average.predicted[0]]
        assert_allclose(numbers, nmes.visits.mean())
        assert f"{average.se:.4f}" == f"{average.se[0]:.4f}" and float(average.tvalues) > 0
        assert type(average.conf_int()) is np.ndarray
    assert type(pickle.loads(pickle.dumps(found.predicted))) is np.ndarray


def test_a_hurdles_part_tests_whole_terms_and_warns_of_its_own_interactions(nmes):
    fit = az.HurdlePoisson.from_formula("visits ~ health | gender * health", nmes).fit()
    logit = smf.logit("I(1 * (visits == 0)) ~ gender * health", nmes).fit(disp=0)
    options = {"combine_terms": ["gender"], "extra_constraints": [("two", np.eye(6)[:2])]}
    with pytest.warns(ModelWarning, match="zero_gender where health is 'average'"):
        ours = fit.results_zero.wald_test_terms(**options).table
    theirs = logit.wald_test_terms(**options, scalar=True).table
    assert list(ours.index) == list(theirs.index)
    assert_allclose(ours, theirs.astype(float), 1e-5, 1e-12)
    assert fit.results_count.wald_test_terms().table.df_constraint.tolist() == [1, 2]
