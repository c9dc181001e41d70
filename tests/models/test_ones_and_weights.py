"""``ones=`` for shares, ``var_weights=``, and the Tweedie's and the Tobit's limits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import Case, derivative
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.genmod import families

import aziad_sm as az

RNG = np.random.default_rng(0)
SHARES = Case("HurdleBeta").frame(500)
SHARES["y"] = np.where(
    (SHARES.y > 0) & (RNG.random(500) < special.expit(SHARES.d - 1.5)), 1, SHARES.y
)
ONES = az.HurdleBeta.from_formula("y ~ x + d | x", SHARES, ones="~ d").fit()


def test_the_distribution_of_a_share_with_both_ends():
    params, new = ONES.params, pd.DataFrame({"x": [0.5], "d": 1.0})
    assert list(params.index[:5]) == [
        "zero_Intercept",
        "zero_x",
        "one_Intercept",
        "one_d",
        "Intercept",
    ]
    zero, one, mean = (
        special.expit(x)
        for x in (params[:2] @ [1, 0.5], params[2:4].sum(), params[4:7] @ [1, 0.5, 1])
    )
    beta, inside = (
        stats.beta(mean * params.precision, (1 - mean) * params.precision),
        (1 - zero) * (1 - one),
    )
    one *= 1 - zero
    frozen = pickle.loads(pickle.dumps(ONES.get_distribution(new)))
    y = np.array([[0], [0.7], [1 - 1e-9], [1]])
    assert_allclose(frozen.cdf(y), zero + inside * beta.cdf(y) + one * (y == 1))
    assert_allclose(frozen.pdf(y[[0, 1, 3]])[:, 0], [zero, inside * beta.pdf(0.7), one])
    assert_allclose(frozen.ppf([[zero + inside / 2], [1 - one / 2]])[:, 0], [beta.median(), 1])
    assert_allclose(
        [frozen.moment(k)[0] for k in (1, 2, 3)], [one + inside * beta.moment(k) for k in (1, 2, 3)]
    )
    assert_allclose(frozen.expect(lb=1), one, 1e-7)
    assert_allclose(
        [ONES.predict(new, which=x)[0] for x in ("prob-one", "mean")], [one, one + inside * mean]
    )
    assert np.mean(frozen.rvs((20_000, 1), rng=0) == 1) == pytest.approx(one, abs=0.012)


def test_the_results_of_a_share_with_both_ends():
    slope = derivative(lambda h: ONES.predict(SHARES.assign(d=SHARES.d + h[0])).mean(), [0])[0]
    assert ONES.get_margeff(variables="d").margeff[0] == pytest.approx(slope, rel=1e-6)
    assert ONES.ratios().kind["one_d"] == "odds ratio of a one"
    binary = smf.logit("I(1 * (y == 1)) ~ d", SHARES.query("y > 0")).fit(disp=0)
    assert ONES.anova().pvalue["one_d"] == pytest.approx(binary.llr_pvalue, rel=1e-5)
    assert min(ONES.check_fit(99, rng=0).pvalue, ONES.ks_test(n_resamples=99, rng=0).pvalue) > 0.01
    assert stats.kstest(ONES.quantile_residuals(0), "norm").pvalue > 0.01
    constant = az.HurdleBeta.from_formula("y ~ 1", SHARES, ones="~ 1").fit()
    assert ONES.llnull == pytest.approx(constant.llf)
    assert constant.lr_test(ONES, "chi2").df == 4
    tobit = az.Tobit.from_formula("y ~ x + d", SHARES, censor_above=1).fit()
    assert az.compare_models([ONES, tobit]).delta_aic.iloc[0] == 0
    assert az.select_model(
        "y ~ x + d | x", SHARES, ones="~ d", n_resamples=0
    ).best.llf == pytest.approx(ONES.llf)


def test_ones_that_are_missing_or_unexpected():
    with pytest.raises(ValueError, match="ones='~ 1'"):
        az.HurdleBeta(SHARES.y)
    with pytest.warns(az.BoundaryWarning, match="separation in the ones part"):
        az.HurdleBeta.from_formula("y ~ x", SHARES.query("y < 1"), ones="~ 1").fit()
    with pytest.raises(ValueError, match="fitted with ones="):
        az.Poisson([0, 1, 2]).fit().predict(which="prob-one")


def weighted_frame(case):
    return case.frame(300).assign(w=0.5 + np.arange(300) % 5)


@pytest.mark.parametrize(
    ("name", "family", "options"),
    [
        ("Normal", families.Gaussian(), {}),
        ("Gamma", families.Gamma(families.links.Log()), {}),
        ("Tweedie", families.Tweedie(var_power=1.4), {"var_power": 1.4}),
    ],
)
def test_var_weights_mean_what_they_do_in_a_glm(name, family, options):
    frame = weighted_frame(Case(name))
    fit = Case(name).regression(frame, var_weights="w", **options).fit()
    glm = smf.glm("y ~ x + d", frame, family=family, var_weights=frame.w.to_numpy()).fit(tol=1e-13)
    assert_allclose(fit.params[:3], glm.params, 1e-5)
    single = fit.predict(frame[["x", "d"]], which="var")
    assert_allclose(fit.predict(which="var"), single / frame.w)
    assert_allclose(
        fit.predict(frame, which="var"),
        fit.predict(frame[["x", "d"]], var_weights=frame.w, which="var"),
    )
    assert_allclose(
        single / family.variance(fit.predict()), single[0] / family.variance(fit.predict()[0])
    )
    alone = Case(name).model(frame.y, var_weights=frame.w, **options).fit()
    assert_allclose(alone.predict(), np.average(frame.y, weights=frame.w), 1e-6)
    assert_allclose(
        alone.get_distribution().var() * frame.w, alone.predict(which="var", var_weights=1)
    )
    assert np.ptp(alone.predict(which="dispersion")) == 0


def test_a_weight_that_is_also_a_covariate_moves_in_both_roles():
    frame = weighted_frame(Case("Tweedie"))
    fit = az.Tweedie.from_formula("y ~ x + w", frame, var_weights="w").fit()
    moved = derivative(
        lambda h: fit.predict(frame.assign(w=frame.w + h[0]), which="prob-zero").mean(), [0]
    )
    assert fit.get_margeff(which="prob-zero", variables="w").margeff == pytest.approx(
        moved, rel=1e-5
    )


def test_a_fixed_power_is_the_constrained_fit_and_is_nested():
    case = Case("Tweedie")
    frame = case.frame(300)
    free, fixed = case.regression(frame), case.regression(frame, var_power=1.5).fit()
    held = free.fit_constrained("var_power = 1.5")
    fixed = pickle.loads(pickle.dumps(fixed))
    assert_allclose([fixed.llf, fixed.aic, *fixed.bse], [held.llf, held.aic, *held.bse[:-1]], 1e-5)
    assert fixed.lr_test(free.fit(), "chi2").df == 1
    assert np.all(fixed.get_distribution().params["var_power"] == 1.5)
    with pytest.raises(ValueError, match="not nested"):
        fixed.lr_test(case.regression(frame, var_power=1.3, dispersion="~ d").fit(), "chi2")
    for wrong in (1, 2.0, "1.5"):
        with pytest.raises(ValueError, match="strictly between 1 and 2"):
            case.regression(frame, var_power=wrong)


def test_the_limits_of_a_tweedie():
    rng = np.random.default_rng(0)
    y = rng.lognormal(size=400)
    with pytest.warns(az.BoundaryWarning, match="gamma limit"):
        assert az.Tweedie(y).fit().llf == pytest.approx(az.Gamma(y).fit().llf, abs=1e-6)
    y[:150] = 0
    with pytest.warns(az.BoundaryWarning, match="use HurdleGamma"):
        assert az.HurdleTweedie(y, var_power=1.5).fit().converged
    with pytest.raises(ValueError, match="multiples of one number"):
        az.Tweedie(rng.poisson(1.5, 400) * 2.5).fit()


@pytest.mark.parametrize("name", ["Tobit", "Tweedie"])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_level_of_zeros_has_no_finite_estimate(name, unit):
    frame = Case(name).frame(200).eval(f"y = y * (1 - d) * {unit}")
    with pytest.warns(az.BoundaryWarning, match="separation in the main part: d"):
        fit = Case(name).regression(frame).fit()
    rest = Case(name).model.from_formula("y ~ x", frame.query("d == 0")).fit()
    assert fit.converged and fit.llf == pytest.approx(rest.llf, abs=1e-5)
    assert_allclose(fit.bse[rest.params.index], rest.bse, 1e-3)


def test_a_tobit_whose_non_zero_values_lie_on_a_line():
    frame = pd.DataFrame({"x": np.arange(-5.0, 6)}).assign(y=lambda rows: rows.x.clip(0))
    with pytest.raises(ValueError, match="fit the non-zero values exactly"):
        az.Tobit.from_formula("y ~ x", frame).fit()


def test_the_mean_cdf_of_many_tweedies():
    case = Case("ZeroInflatedTweedie")
    fit = case.regression(case.frame(2500), dispersion="~ x").fit()
    line = fit.plot_cdf().axes[0].lines[1]
    y, drawn = (x[::40] for x in line.get_data())
    assert_allclose(drawn, fit.get_distribution().cdf(y[:, None]).mean(axis=1), atol=1e-5)


def test_the_main_parts_mean_leaves_out_the_ones(nmes):
    shares = nmes.assign(y=np.minimum(nmes.visits / 10, 1))
    fit = az.HurdleBeta.from_formula("y ~ age", shares, ones="~ chronic").fit()
    assert_allclose(fit.predict(which="mean-main"), 1 / (1 + np.exp(-fit.predict(which="linear"))))
