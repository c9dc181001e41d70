"""Covariates on the dispersion work with every shape and every method."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import CASES, derivative, levels_frame
from numpy.testing import assert_allclose
from scipy import special, stats

import aziad_sm as az

with_shape = pytest.mark.parametrize("case", [x for x in CASES if x.shapes], ids=lambda x: x.name)


def link_and_inverse(case):
    if case.baseline == "GeneralizedPoisson":
        return np.log1p, np.expm1
    return (special.logit, special.expit) if case.baseline == "BetaBinomial" else (np.log, np.exp)


@with_shape
def test_likelihood_and_derivatives(case):
    frame = case.frame(60).assign(w=np.linspace(-1, 1, 60))
    model, (link, inverse) = case.regression(frame, dispersion="~ w"), link_and_inverse(case)
    k, others = len(case.coefficients) - len(case.shapes), list(case.shapes)
    shape = others.pop(case.dispersed)
    params = np.array([*case.coefficients[:k], link(shape), 0.3, *others])
    assert model.exog_names[k : k + 2] == ["disp_Intercept", "disp_w"]
    x, by_row = model.exog, inverse(link(shape) + 0.3 * frame.w.to_numpy())
    others.insert(case.dispersed, by_row)
    base = case.scipy_by_row(x @ params[k - 3 : k], *others)
    phi = special.expit(x[:, :2] @ params[:2]) if case.prefix else 0
    assert_allclose(model.loglikeobs(params), case.logpdf(model.endog, base, phi), 1e-9)
    assert_allclose(model.score(params), derivative(model.loglike, params), 1e-6, 1e-6)
    assert_allclose(model.hessian(params), derivative(model.score, params), 1e-6, 1e-6)


@with_shape
def test_every_method_follows(case):
    frame = case.frame(500).assign(w=np.random.default_rng(9).normal(size=500))
    plain, alone, fit = (case.regression(frame, dispersion=x).fit() for x in (None, "1", "~ w + d"))
    assert alone.llf == pytest.approx(plain.llf, abs=1e-6) and fit.llf > plain.llf and fit.converged
    assert fit.df_model == plain.df_model + 2 and fit.llnull == pytest.approx(plain.llnull)
    assert "disp_w" in fit.wald_test_terms().table.index
    for which in ("mean", "var"):

        def average(h, which=which):
            return fit.predict(frame.assign(w=frame.w + h[0]), which=which).mean()

        effect = fit.get_margeff(which=which, variables="w").margeff
        assert_allclose(effect, derivative(average, [0]), 1e-5, 1e-8)
    loaded = pickle.loads(pickle.dumps(fit))
    assert str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.predict(frame.tail(3), which="var"), fit.predict(which="var")[-3:])
    assert np.isfinite(fit.get_influence().cooks_distance[0]).all()
    assert fit.check_fit(19, rng=0).n_failed == fit.ks_test("B", 2, rng=0).n_failed == 0
    assert plain.lr_test(fit, n_resamples=2, rng=0).null_distribution.min() > -1e-5
    with pytest.raises(ValueError, match="nested"):
        plain.vuong_test(fit)


def test_a_level_without_overdispersion_is_a_boundary():
    frame = levels_frame()
    frame["y"] = np.where(frame.g == "b", np.random.default_rng(0).binomial(8, 0.5, 600), frame.y)
    fit = az.NegativeBinomial.from_formula("y ~ g", frame, dispersion="~ g").fit()
    assert fit.converged and fit.boundary == ("limit of the dispersion: disp_g[T.b]",)
    parts = [
        (az.Poisson if g == "b" else az.NegativeBinomial)(x).fit().llf
        for g, x in frame.groupby("g").y
    ]
    assert fit.llf == pytest.approx(sum(parts), abs=1e-6)
    assert fit.bse.isna().tolist() == [False] * 4 + [True, False]
    low, high = fit.conf_int(method="profile").loc["disp_g[T.b]"]
    assert low == -np.inf and high < 0
    assert fit.conf_int(method="bootstrap", n_resamples=39, rng=0).loc["disp_g[T.b]", 0] == -np.inf


def test_a_level_at_the_log_series_limit():
    rng = np.random.default_rng(0)
    y = np.append(1 + rng.negative_binomial(3, 0.4, 300), np.minimum(rng.zipf(2, 300), 200))
    frame = pd.DataFrame({"y": y * (np.arange(600) % 4 > 0), "g": np.repeat(["a", "b"], 300)})
    fit = az.HurdleNegativeBinomial.from_formula("y ~ g | g", frame, dispersion="~ g").fit()
    parts = [az.HurdleNegativeBinomial(x).fit() for _, x in frame.groupby("g").y]
    assert parts[1].boundary == ("log-series limit",) and "log-series" in fit.boundary[0]
    assert fit.llf == pytest.approx(sum(x.llf for x in parts), abs=1e-5)
    assert list(fit.bse.index[fit.bse.isna()]) == ["g[T.b]", "disp_g[T.b]"]


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_normal_with_a_spread_for_each_level(unit):
    frame = levels_frame().assign(y=lambda d: (d.x * (1 + 99 * (d.g == "b")) + 5) * unit)
    fit = az.Normal.from_formula("y ~ g", frame, dispersion="~ g").fit()
    parts = [stats.norm.logpdf(x, x.mean(), x.std(ddof=0)).sum() for _, x in frame.groupby("g").y]
    assert fit.llf == pytest.approx(sum(parts), abs=1e-6) and not fit.boundary


@pytest.mark.parametrize("name", ["Normal", "LogNormal", "Gamma", "Beta", "TruncatedNormal"])
def test_a_level_of_one_row_has_no_maximum(name):
    frame = pd.DataFrame({"y": np.random.default_rng(0).beta(4, 4, 40), "g": ["a"] * 39 + ["b"]})
    with pytest.raises(ValueError, match="exactly"):
        getattr(az, name).from_formula("y ~ g", frame, dispersion="~ g").fit()


def test_the_check_asks_for_it_and_is_then_content():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=1500), "w": rng.normal(size=1500)})
    r = np.exp(1 + frame.w)
    frame["y"] = rng.negative_binomial(r, r / (r + np.exp(1.5 + 0.3 * frame.x)))
    model = az.NegativeBinomial.from_formula
    check = model("y ~ x + w", frame).fit().check_fit(199, rng=0)
    assert check.pvalue < 0.05 and "dispersion='~ w'" in check.table.loc["spread along w", "advice"]
    assert model("y ~ x + w", frame, dispersion="~ w").fit().check_fit(199, rng=0).pvalue > 0.05
    choice = az.select_model("y ~ x", frame, dispersion="~ w", candidates=["zip", "nb"], rng=0)
    assert "disp_w" in choice.best.params


def test_missing_rows_arrays_and_refusals():
    frame = levels_frame().assign(
        w=lambda d: d.x.where(d.index > 9), firm=lambda d: (d.index // 5).where(d.index > 19)
    )
    model = az.HurdleNegativeBinomial.from_formula("y ~ g", frame, dispersion="~ w")
    assert (
        model.nobs == 590 and model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}).nobs == 580
    )
    arrays = az.HurdleNegativeBinomial(model.endog, model.exog, exog_disp=model.exog_disp).fit()
    assert_allclose(arrays.params, model.fit().params, 1e-6)
    with pytest.raises(ValueError, match="need exog_disp"):
        arrays.predict(model.exog)
    assert_allclose(
        arrays.predict(model.exog[:2], exog_disp=model.exog_disp[:2]), arrays.predict()[:2]
    )
    with pytest.raises(ValueError, match="no shape"):
        az.HurdlePoisson.from_formula("y ~ g", frame, dispersion="~ w")
    for wrong in ("y ~ w", "~ w | g", "~ (1 | g)"):
        with pytest.raises(ValueError, match="form '~ w'"):
            az.NegativeBinomial.from_formula("y ~ g", frame, dispersion=wrong)
    with pytest.raises(ValueError, match="Duan"):
        az.HurdleLogNormal.from_formula("y ~ g", frame, dispersion="~ w").fit().predict(
            which="mean-smeared"
        )


@pytest.mark.parametrize(
    ("formula", "terms", "llf"),
    [("novisits ~ chronic", "health", -3044.1833), ("nvisits ~ chronic", "region", -5966.944)],
)
def test_r_and_beta_may_swap_in_one_level(nmes, formula, terms, llf):
    assert (
        az.BetaNegativeBinomial.from_formula(formula, nmes, dispersion=terms).fit().llf > llf - 1e-3
    )


def test_an_end_that_separation_leaves_open_is_infinite():
    frame = pd.DataFrame(
        {
            "y": [2, 3, 4] * 20 + [0, 1, 3, 9] * 15 + [0, 0, 2, 12] * 15,
            "h": np.repeat(list("abc"), 60),
        }
    )
    ends = (
        az.NegativeBinomial.from_formula("y ~ h", frame, dispersion="~ 0 + h")
        .fit()
        .conf_int(method="profile")
    )
    assert ends.loc["disp_h[a]", 0] == -np.inf and np.isinf(ends.values).sum() == 1
