"""Constraints at the end of a parameter's range, zero-truncated counts, and empty main parts."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import COUNT_CASES, DATA, Case
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.discrete.truncated_model import TruncatedLFNegativeBinomialP

import aziad_sm as az

SALAMANDERS = pd.read_csv(DATA / "salamanders.csv")
PLAIN_COUNTS = [case for case in COUNT_CASES if not case.prefix]


@pytest.mark.parametrize(
    ("name", "options", "terms", "constraint", "simpler", "simpler_terms"),
    [
        ("NegativeBinomial", {}, "DOP", "alpha = 0", "Poisson", "DOP"),
        ("NegativeBinomial", {"p": 1}, "DOP", "alpha = 0", "Poisson", "DOP"),
        ("HurdleNegativeBinomial", {}, "DOP", "alpha = 0", "HurdlePoisson", "DOP"),
        ("NegativeBinomial", {}, "(1 | site)", "alpha = 0", "Poisson", "(1 | site)"),
        ("BetaBinomial", {"trials": 40}, "DOP", "rho = 0", "Binomial", "DOP"),
        ("Poisson", {}, "DOP + (1 | site)", "sd_Intercept = 0", "Poisson", "DOP"),
    ],
)
def test_a_constraint_at_a_limit_gives_the_simpler_fit_and_no_advice(
    name, options, terms, constraint, simpler, simpler_terms
):
    model = getattr(az, name).from_formula(f"count ~ {terms}", SALAMANDERS, **options)
    options = {key: x for key, x in options.items() if key != "p"}
    other = getattr(az, simpler).from_formula(f"count ~ {simpler_terms}", SALAMANDERS, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit, expected = model.fit_constrained(constraint), other.fit()
    held = constraint.split()[0]
    assert fit.converged and not fit.boundary and fit.params[held] == fit.bse[held] == 0
    assert fit.aic == pytest.approx(expected.aic, abs=1e-3)
    assert_allclose(fit.params.drop(held), expected.params, atol=1e-4)
    assert_allclose(fit.bse.drop(held), expected.bse, 1e-3)
    assert_allclose(fit.predict(), expected.predict(), 1e-3)
    assert "Boundary" not in str(fit.summary())


def test_no_inflation_by_constraint_is_no_finding():
    y = SALAMANDERS["count"]
    fit = az.ZeroInflatedPoisson(y).fit_constrained("phi = 0")
    assert not fit.boundary and fit.llf == pytest.approx(stats.poisson(y.mean()).logpmf(y).sum())


def test_what_follows_a_fit_without_overdispersion():
    model = az.NegativeBinomial.from_formula("count ~ DOP", SALAMANDERS)
    fit = model.fit_constrained("alpha = 0", cov_type="HC0")
    poisson = az.Poisson.from_formula("count ~ DOP", SALAMANDERS).fit(cov_type="HC0")
    assert_allclose(fit.bse[:2], poisson.bse, 1e-5)
    assert_allclose(fit.get_margeff().margeff_se, poisson.get_margeff().margeff_se, 1e-5)
    assert_allclose(*(x.get_prediction(which="prob-zero").se for x in (fit, poisson)), 1e-5)
    with pytest.raises(ValueError, match="no information"):
        fit.score_test()


def test_a_hurdle_without_zeros_names_the_truncated_model():
    rows = SALAMANDERS.query("count > 0")
    with pytest.warns(az.BoundaryWarning, match=r"AIC .* is 2 too high.*truncation=0"):
        hurdle = az.HurdleNegativeBinomial.from_formula("count ~ DOP", rows).fit()
    with pytest.warns(az.BoundaryWarning, match="no zeros at all.*truncation=0"):
        az.ZeroInflatedPoisson.from_formula("count ~ DOP", rows).fit()
    fit = az.NegativeBinomial.from_formula("count ~ DOP", rows, truncation=0).fit()
    theirs = TruncatedLFNegativeBinomialP.from_formula("count ~ DOP", rows).fit(disp=0, gtol=1e-8)
    assert not fit.boundary and fit.aic == pytest.approx(hurdle.aic - 2)
    assert_allclose([fit.llf, *fit.params], [theirs.llf, *theirs.params], atol=1e-4)
    assert_allclose(fit.bse, theirs.bse, 1e-3)
    assert "truncation=0" in str(az.select_model(rows["count"], n_resamples=0).summary())


@pytest.mark.parametrize("case", PLAIN_COUNTS, ids=lambda case: case.name)
def test_every_count_baseline_can_be_truncated(case):
    frame = case.frame(200).query("y > 0")
    model = case.regression(frame, truncation=0)
    x = np.column_stack([np.ones(len(frame)), frame.x, frame.d])
    base = case.by_row(case.coefficients, x, x)[0]
    expected = (base.logpmf(frame.y) - base.logsf(0)).sum()
    assert model.loglike(case.coefficients) == pytest.approx(expected)
    assert_allclose(model.predict(case.coefficients), base.mean() / base.sf(0))
    hurdle = Case("Hurdle" + case.name)
    for fit, twin in (
        (model.fit(), hurdle.regression(frame).fit()),
        (case.plain(frame.y, truncation=0).fit(), hurdle.plain(frame.y).fit()),
    ):
        fit = pickle.loads(pickle.dumps(fit))
        assert fit.llf == pytest.approx(twin.llf, abs=1e-4)
        assert np.min(fit.get_distribution().rvs(len(frame), rng=0)) >= 1
        assert fit.check_fit(9, rng=0).table.loc["zeros", "statistic"] == 0
        assert "zero-truncated" in str(fit.summary())


@pytest.mark.parametrize(
    ("model", "y", "options", "message"),
    [
        (az.Poisson, [0, 1, 2], {}, "must be positive with truncation=0"),
        (az.HurdlePoisson, [1, 2], {}, "plain count models"),
        (az.Gamma, [1, 2], {}, "plain count models"),
        (az.Poisson, [1, 2], {"quasi": True}, "drop quasi=True"),
        (az.Poisson, [2, 3], {"truncation": 2}, "must be above 2 with truncation=2"),
        (az.BetaBinomial, [2, 3], {"truncation": 1}, "pass trials="),
        (az.NegativeBinomial, [2, 3], {"truncation": 1, "integer": True}, "Leave it out"),
    ],
)
def test_truncation_that_is_refused(model, y, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model(y, **{"truncation": 0, **options})


def test_a_model_with_nothing_to_estimate():
    rows = SALAMANDERS.assign(expected=np.exp(SALAMANDERS.DOP / 4))
    fit = az.Poisson.from_formula("count ~ 0", rows, exposure="expected").fit()
    assert fit.llf == pytest.approx(stats.poisson(rows.expected).logpmf(rows["count"]).sum())
    assert fit.aic == -2 * fit.llf and fit.params.empty and "Log-Likelihood" in str(fit.summary())
    assert_allclose(fit.predict(rows.head()), rows.expected.head())
    wider = az.Poisson.from_formula("count ~ 1", rows, exposure="expected").fit()
    assert fit.lr_test(wider, n_resamples=19, rng=0).pvalue == 0.05
    assert fit.ks_test(n_resamples=19, rng=0).pvalue == 0.05
    assert fit.model.fit(cov_type="HC1").llf == fit.llf
    inflated = az.ZeroInflatedPoisson.from_formula("count ~ 0", rows, exposure="expected").fit()
    assert fit.zero_test("greater").statistic == pytest.approx(2 * (inflated.llf - fit.llf))
    assert fit.zero_test().pvalue < 0.001
    for method in (fit.get_influence, fit.ratios):
        with pytest.raises(ValueError, match=r"has no"):
            method()


def test_an_empty_main_part_beside_other_parameters():
    rows = SALAMANDERS.assign(expected=1.3)
    fit = az.ZeroInflatedNegativeBinomial.from_formula("count ~ 0 | DOP", rows, exposure="expected")
    held = az.ZeroInflatedNegativeBinomial.from_formula(
        "count ~ 1 | DOP", rows, exposure="expected"
    )
    assert fit.fit().llf == pytest.approx(held.fit_constrained("Intercept = 0").llf)


def test_a_covariate_that_could_raise_or_lower_both_parts():
    rng = np.random.default_rng(23)  # a sample with two maxima, 0.03 apart
    x = rng.normal(size=500)
    y = rng.poisson(0.2 * np.exp(0.3 * x)) * (rng.random(500) > 0.7)
    model = az.ZeroInflatedPoisson.from_formula("y ~ x | x", {"x": x, "y": y})
    assert model.fit().llf >= model.loglike([1.8356, -1.1524, -1.0181, -0.4910]) > -96.31
