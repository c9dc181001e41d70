"""What statsmodels' users and tools expect of results."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import NMES_FORMULA, Case
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base import covtype
from statsmodels.imputation.mice import MICEData
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ConvergenceWarning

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


def test_positional_arguments_in_statsmodels_order(nmes):
    ours = az.Poisson.from_formula("visits ~ chronic + hospital", nmes).fit(
        None, "newton", 50, 1, 0
    )
    theirs = smf.poisson("visits ~ chronic + hospital", nmes).fit(disp=0)
    for arguments in (("mean", "dydx", {1: 2.0}), ("overall", "dydx", None, False, True)):
        assert_allclose(*(x.get_margeff(*arguments).margeff for x in (ours, theirs)), 1e-6)
    for arguments in ((theirs.model.exog[:3], False), (nmes.head(3), True, "linear")):
        assert_allclose(*(x.get_prediction(*arguments).se for x in (ours, theirs)), 1e-5)
    assert ours.get_margeff("overall", "dydx", False, "linear").margeff_options["which"] == "linear"
    x = theirs.model.exog
    inflated = az.ZeroInflatedPoisson(nmes.visits.to_numpy(), x, x).fit()
    assert_allclose(inflated.get_prediction(x[:2], x[:2]).predicted, inflated.fittedvalues[:2])


def test_cov_params_takes_a_scale(zinb):
    for options in ({}, {"column": 2}, {"r_matrix": np.eye(15)[:2]}):
        assert_allclose(zinb.cov_params(scale=3, **options), 3 * zinb.cov_params(**options))


@pytest.mark.parametrize("way", ["function", "function on the wrapper", "method", "copy"])
def test_a_covariance_changed_after_the_fit_reaches_everything(nmes, way):
    model = az.HurdlePoisson.from_formula("visits ~ chronic | age", nmes)
    # Equal groups: statsmodels' function passes on only their number, so unequal ones go unnoticed.
    options = {"groups": np.arange(len(nmes)) % 19}
    fit, expected = model.fit(), model.fit(cov_type="cluster", cov_kwds=options, use_t=True)
    assert fit.bse.iloc[0] != expected.bse.iloc[0]
    if way == "copy":
        fit = fit.get_robustcov_results("cluster", True, **options)
    elif way == "method":
        fit.get_robustcov_results("cluster", True, use_self=True, **options)
    else:
        target = fit._results if way == "function" else fit
        covtype.get_robustcov_results(target, "cluster", True, use_self=True, **options)
    for found in (fit, pickle.loads(pickle.dumps(fit))):
        assert str(found.summary()) == str(expected.summary())
        assert_allclose(*(x.t_test("chronic = 0.1").pvalue for x in (found, expected)))
        assert_allclose(*(x.get_margeff().conf_int() for x in (found, expected)))


def test_optimiser_options_act_or_warn(nmes):
    model, seen = az.Poisson.from_formula("visits ~ chronic", nmes), []
    for options in ({"tol": 1e-3}, {"gtol": 1e-3}, {"callback": print}, {"skip_hessian": True}):
        with pytest.warns(FutureWarning, match=f"No effect of {next(iter(options))}"):
            model.fit(**options)
    for method in ("newton", "bfgs"):
        fit = model.fit([1, 0], method, callback=seen.append, retall=True)
        assert_allclose(seen[-1], fit.params, 1e-3)
        assert_allclose(fit.mle_retvals["allvecs"][-1], seen[-1])
    with pytest.warns(ConvergenceWarning):
        assert model.fit([1, 0], "bfgs", gtol=0.5).mle_settings["gtol"] == 0.5


def test_hasattr_after_remove_data(nmes):
    fit = az.HurdlePoisson.from_formula("visits ~ age", nmes).fit()
    fit.remove_data()
    lacking = {name for name in dir(fit) if not hasattr(fit, name)}
    assert {"resid", "fittedvalues"} <= lacking and not {"llnull", "bse"} & lacking


def test_mice_imputes_from_a_boundary_fit():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=200), "y": rng.binomial(4, 0.5, 200) * 1.0})
    frame.loc[::7, "y"] = np.nan
    imputer = MICEData(frame)
    imputer.set_imputer("y", "x", model_class=az.NegativeBinomial)
    imputer.update_all(2)
    fit = imputer.results["y"]
    assert fit.boundary == ("Poisson limit",) and np.isnan(np.asarray(fit.cov_params())[-1, -1])
    assert np.isfinite(imputer.params["y"]).all() and imputer.data.y.isin(range(5)).all()
