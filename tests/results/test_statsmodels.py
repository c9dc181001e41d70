"""What statsmodels' users and tools expect of results."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import NMES_FORMULA, Case
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import aziad_sm as az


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
