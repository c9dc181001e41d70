"""p=1, the dispersion's covariates and the newer baselines, against glmmTMB and statsmodels."""

import pickle
import re

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import DATA, consul, cut_normal, derivative
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.othermod.betareg import BetaModel
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az
from aziad_sm._inference.comparison.nesting import is_nested

R = pd.read_csv(DATA / "r_families.csv", index_col=["case", "name"])
NMES = az.datasets.load_nmes()
CREDIT = pd.read_csv(DATA / "credit_card.csv").eval("share = expenditure * 12 / income / 1e4")
LITTERS = pd.read_csv(DATA / "litters.csv")
# With each model, the factor that takes its dispersion coefficients to glmmTMB's.
COUNTS = {
    "nbinom2": ("NegativeBinomial", {}, -1),
    "nbinom1": ("NegativeBinomial", {"p": 1}, 1),
    "genpois": ("GeneralizedPoisson", {}, 2),
}
MODELS = {
    f"{word}{family}{' dispersion' * bool(dispersion)}": (
        prefix + name,
        "visits ~ chronic + school + gender" + " | chronic + insurance" * bool(prefix),
        NMES,
        {**options, "dispersion": dispersion},
        factor,
    )
    for family, (name, options, factor) in COUNTS.items()
    for word, prefix in (("", ""), ("inflated ", "ZeroInflated"), ("hurdle ", "Hurdle"))
    for dispersion in (None, "~ chronic + gender")
}
SHARES, BY_INCOME = "share ~ age + income | reports", {"dispersion": "~ income"}
MODELS.update(
    {
        "binomial": ("Binomial", "R ~ hb", LITTERS, {"trials": "N"}, 1),
        "inflated binomial": ("ZeroInflatedBinomial", "R ~ hb", LITTERS, {"trials": "N"}, 1),
        "betabinomial dispersion": (
            "BetaBinomial",
            "R ~ hb",
            LITTERS,
            {"trials": "N", "dispersion": "N"},
            -1,
        ),
        "hurdle beta": ("HurdleBeta", SHARES, CREDIT, {}, 1),
        "hurdle beta dispersion": ("HurdleBeta", SHARES, CREDIT, BY_INCOME, 1),
        "hurdle gamma dispersion": (
            "HurdleGamma",
            "expenditure ~ age + income | reports",
            CREDIT,
            BY_INCOME,
            1,
        ),
        "normal dispersion": (
            "Normal",
            "income ~ age + active",
            CREDIT,
            {"dispersion": "~ age"},
            2,
        ),
    }
)


def r_name(label):
    part = {"inflate": "zi", "zero": "zi", "disp": "disp"}.get(label.partition("_")[0])
    name = re.sub(r"\[T\.|\]", "", label.partition("_")[2] if part else label)
    return f"{part or 'cond'}_{name.replace('Intercept', '(Intercept)')}"


@pytest.mark.parametrize("case", MODELS)
def test_agreement_with_glmmtmb(case):
    name, formula, frame, options, factor = MODELS[case]
    fit, theirs = getattr(az, name).from_formula(formula, frame, **options).fit(), R.loc[case]
    assert fit.llf == pytest.approx(theirs["llf"].iloc[0], abs=1e-3) and len(fit.params) == len(
        theirs
    )
    scale = np.where(fit.params.index.str.startswith("disp_"), factor, 1)
    ours = pd.DataFrame({"estimate": fit.params * scale, "se": fit.bse * np.abs(scale)}).rename(
        r_name
    )
    shared = ours.index.intersection(theirs.index)
    assert len(shared) >= len(theirs) - (not options.get("dispersion"))
    assert (ours["se"][shared].isna() == (theirs["se"][shared] > 100)).all()  # separation
    shared = shared[theirs["se"][shared] < 100]
    assert np.all(np.abs(ours["estimate"] - theirs["estimate"])[shared] < 0.02 * ours["se"][shared])
    assert_allclose(ours["se"][shared], theirs["se"][shared], 1e-2)


@pytest.mark.filterwarnings("ignore")
def test_agreement_with_statsmodels():
    rng, x = np.random.default_rng(0), sm.add_constant(NMES[["chronic", "school"]].to_numpy(float))
    y, narrow = NMES.visits.to_numpy(), rng.binomial(20, special.expit(x @ [-0.5, 0.1, 0]))
    spenders = CREDIT[CREDIT.share > 0]
    shares, columns = spenders.share.to_numpy(), sm.add_constant(spenders.income.to_numpy())
    for ours, theirs in [
        (az.NegativeBinomial(y, x, p=1), sm.NegativeBinomialP(y, x, p=1)),
        (az.GeneralizedPoisson(y, x), sm.GeneralizedPoisson(y, x)),
        (az.GeneralizedPoisson(narrow, x), sm.GeneralizedPoisson(narrow, x)),
        (az.Beta(shares, columns, exog_disp=columns), BetaModel(shares, columns, columns)),
    ]:
        fit = ours.fit()
        other = theirs.fit(fit.params * 0.99, method="newton", disp=0)
        assert fit.llf == pytest.approx(other.llf, abs=1e-6)
        assert_allclose([fit.params, fit.bse], [other.params, other.bse], 1e-4)


@pytest.mark.parametrize("mu", [0.01, 0.57, 1.33, 4, 11, 60.5, 3000])
@pytest.mark.parametrize("alpha", [-0.97, -0.6, -0.3, -0.05])
def test_an_underdispersed_generalised_poisson_is_a_distribution(mu, alpha):
    frozen = az.GeneralizedPoisson.distribution(mu=mu, alpha=alpha)
    y = np.arange(max(int(mu - 80 - mu / 6), 0), mu + 80 + mu / 6)
    with mpmath.workdps(40):
        exact = np.array([consul(int(k), mpmath.mpf(mu), mpmath.mpf(alpha)) for k in y])
        mass = (exact / exact.sum()).astype(float)
    assert_allclose(frozen.pmf(y), mass, 1e-9, 1e-200)
    assert_allclose([frozen.mean(), frozen.var()], [mass @ y, mass @ (y - mass @ y) ** 2], 1e-9)
    kept = mass > 1e-9
    assert_allclose(frozen.cdf(y[kept]), mass.cumsum()[kept], 1e-7)
    assert_allclose(frozen.sf(y[kept] - 1), mass[::-1].cumsum()[::-1][kept], 1e-7)
    draws = np.sort(frozen.rvs(20_000, rng=0))
    assert np.abs(
        np.searchsorted(draws, y, "right") / 20_000 - mass.cumsum()
    ).max() < stats.kstwo.isf(1e-4, 20_000)


@pytest.mark.parametrize(("mu", "alpha"), [(2000, 3), (5, 40), (300, 300)])
def test_the_tails_of_a_wide_generalised_poisson(mu, alpha):
    frozen, y = az.GeneralizedPoisson.distribution(mu=mu, alpha=alpha), np.arange(2e5)
    below = sm.distributions.genpoisson_p.pmf(y, mu, alpha, 1).cumsum()
    at = np.array([0, 3, 600, 1500, 2000, 2600, 9000, 50_000])
    assert_allclose(frozen.cdf(at), below[at], 1e-7, 1e-250)
    draws = frozen.rvs(2000, rng=0)
    assert np.abs((draws[:, None] <= at).mean(axis=0) - below[at]).max() < stats.kstwo.isf(
        1e-4, 2000
    )


def test_the_derivatives_follow_the_division_of_small_counts():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=300))
    y = rng.binomial(3, special.expit(0.5 * x[:, 1]))
    for name in (
        "GeneralizedPoisson",
        "ZeroInflatedGeneralizedPoisson",
        "HurdleGeneralizedPoisson",
    ):
        fit = getattr(az, name)(y, x).fit()
        model, params = fit.model, np.clip(fit.params, -3, 3) + 0.02
        assert fit.params[-1] < -0.2 and fit.converged
        assert fit.llf == pytest.approx(fit.get_distribution().logpmf(y).sum())
        assert_allclose(model.score(params), derivative(model.loglike, params, 1e-7), 1e-5, 1e-5)
        assert_allclose(model.hessian(params), derivative(model.score, params, 1e-7), 1e-5, 1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_skewed_values_take_the_truncated_normal_to_its_limit(unit):
    y = CREDIT.expenditure * unit
    fit, limit = az.HurdleTruncatedNormal(y).fit(), az.HurdleExponential(y).fit()
    assert fit.boundary == ("exponential limit",) and fit.llf == pytest.approx(limit.llf, abs=1e-4)
    frame = CREDIT.assign(y=y)
    fit, limit = (
        x.from_formula("y ~ owner | reports", frame).fit()
        for x in (az.HurdleTruncatedNormal, az.HurdleExponential)
    )
    assert fit.converged and fit.boundary == ("exponential limit",) and fit.bse[2:].isna().all()
    assert fit.llf == pytest.approx(limit.llf, abs=1e-4)
    assert_allclose(*(x.get_margeff().summary_frame().iloc[:, :2] for x in (fit, limit)), 1e-3)


@pytest.mark.parametrize("cut", [-30, -3, 0, 4.9, 5.1, 40, 1e4])
def test_the_truncated_normal_anywhere(cut):
    frozen, q = (
        az.TruncatedNormal.distribution(mu=-2 * cut, sigma=2),
        np.array([1e-12, 1e-4, 0.5, 0.999]),
    )
    with mpmath.workdps(60):
        mass = mpmath.ncdf(-cut)
        hazard = mpmath.npdf(cut) / mass
        exact = [2 * (hazard - cut), 4 * (1 - hazard * (hazard - cut))]
        below = [1 - mpmath.ncdf(-cut - mpmath.mpf(y) / 2) / mass for y in frozen.ppf(q)]
    assert_allclose([frozen.mean(), frozen.var()], np.array(exact, float), 1e-10)
    assert_allclose(np.array(below, float), q, 1e-7)
    assert_allclose(frozen.cdf(frozen.ppf(q)), q, 1e-7)


def test_what_the_newer_baselines_refuse():
    with pytest.raises(ValueError, match=r"below 1.*position 2.*BetaBinomial"):
        az.HurdleBeta([0, 0.5, 1])
    with pytest.raises(ValueError, match="pass trials="):
        az.Binomial([0, 1, 2])
    with pytest.raises(ValueError, match="p must be 1 or 2"):
        az.NegativeBinomial([0, 1, 2], p=3)
    with pytest.raises(TypeError, match="p is for the negative binomial"):
        az.Poisson([0, 1, 2], p=1)


def test_all_candidates():
    def tried(formula, frame, **options):
        choice = az.select_model(formula, frame, n_resamples=0, **options)
        return set(choice.fits), choice.best_name

    rows = NMES.head(600)
    usual, everything = (tried("visits ~ chronic", rows, candidates=x)[0] for x in (None, "all"))
    newer = ("GeneralizedPoisson", "NegativeBinomial(p=1)", "GeneralizedPoisson(p=2)")
    newer += ("ConwayMaxwellPoisson",)
    assert everything - usual == {a + b for a in ("", "ZeroInflated", "Hurdle") for b in newer}
    assert "HurdleBinomial" in tried("R ~ hb", LITTERS, candidates="all", trials="N")[0]
    assert {"HurdleBeta", "HurdleTruncatedNormal"} < tried("share ~ age", CREDIT, candidates="all")[
        0
    ]
    narrow = pd.DataFrame({"y": np.random.default_rng(0).binomial(9, 0.5, 300)})
    assert az.select_model("y ~ 1", narrow, candidates="all", rng=0).best_name.endswith(
        "GeneralizedPoisson"
    )
    assert az.screen(narrow, candidates="all", n_resamples=0).table["model"].nunique() == 21


def test_the_two_powers_are_not_nested():
    one, two = (
        az.NegativeBinomial.from_formula("visits ~ chronic", NMES, p=p).fit() for p in (1, 2)
    )
    assert (
        one.vuong_test(two).statistic > 2 and one.lr_test(two, n_resamples=19, rng=0).pvalue > 0.05
    )
    assert az.NegativeBinomial(NMES.visits, p=1).fit().llf == pytest.approx(two.llnull)


def test_profile_intervals_at_the_exponential_limit():
    y = np.array([1, 1, 2, 2, 3, 4, 5, 8, 13, 60.0] * 10)
    for model in (az.TruncatedNormal(y), az.TruncatedNormal(y, np.ones((100, 1)))):
        fit = model.fit()
        (low, high), (least, most) = fit.conf_int(method="profile")
        best = optimize.minimize_scalar(
            lambda s, mu=high: -cut_normal(mu, s).logpdf(y).sum(), (50, 80)
        )
        assert 2 * (fit.llf + best.fun) == pytest.approx(stats.chi2.isf(0.05, 1), abs=1e-3)
        assert low == -np.inf and most == np.inf and 50 < least < 80


def test_the_entropy_of_a_beta_with_its_mass_at_one():
    a, b = 0.5, 0.1
    own = special.betaln(a, b) - special.digamma([a, b, a + b]) @ [a - 1, b - 1, 2 - a - b]
    assert az.HurdleBeta.distribution(phi=0.5, alpha=a, beta=b).entropy() == pytest.approx(
        np.log(2) + own / 2
    )


def test_extra_zeros_do_not_hide_underdispersion():
    frame = pd.read_csv(DATA / "narrow_counts.csv")
    fit = az.ZeroInflatedGeneralizedPoisson.from_formula("y ~ x", frame).fit()
    assert not fit.boundary and fit.llf >= fit.model.fit([-1.5, 0.24, 0.15, -0.5]).llf - 1e-6


@pytest.mark.filterwarnings("ignore")
def test_the_generalised_poisson_with_p_2_agrees_with_statsmodels():
    x, y = sm.add_constant(NMES[["age", "chronic"]].to_numpy(float)), NMES.visits.to_numpy()
    narrow = np.random.default_rng(0).binomial(20, special.expit(x @ [-0.5, 0, 0.1]))
    for name, counts in [
        ("GeneralizedPoisson", narrow),
        ("GeneralizedPoisson", y),
        ("ZeroInflatedGeneralizedPoisson", y),
    ]:
        fit, theirs = getattr(az, name)(counts, x, p=2).fit(), getattr(sm, name)(counts, x, p=2)
        assert fit.llf == pytest.approx(theirs.loglike(fit.params), abs=1e-6)
        assert_allclose(theirs.score(fit.params) * fit.bse, 0, atol=1e-3)
        hessian = derivative(theirs.score, fit.params, 1e-6)
        assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), 1e-4)
        assert_allclose(fit.predict(which="var"), theirs.predict(fit.params, which="var"), 1e-6)
    assert fit.llf == pytest.approx(-12319.1, abs=0.05)  # statsmodels 0.15.0's own maximum
    # Without covariates, alpha has the same meaning.
    table, constant = (az.GeneralizedPoisson(y, columns, p=2).fit() for columns in (None, x[:, :1]))
    assert_allclose(table.params, [np.exp(constant.params[0]), constant.params[1]], 1e-6)


def test_the_generalised_poisson_with_p_2_takes_the_other_options():
    rows = NMES.head(240).assign(group=np.arange(240) // 8)
    y, pmf = rows.visits.to_numpy(), sm.distributions.genpoisson_p.pmf
    fit = az.HurdleGeneralizedPoisson.from_formula(
        "visits ~ chronic", rows, dispersion="~ school", p=2
    ).fit()
    fit = pickle.loads(pickle.dumps(fit))
    zero, a, b, c, d = fit.params
    mu, alpha = np.exp(a + b * rows.chronic), np.expm1(c + d * rows.school)
    positive = special.expit(-zero) * pmf(y, mu, alpha, 2) / (1 - pmf(0, mu, alpha, 2))
    mass = np.where(y > 0, positive, special.expit(zero))
    assert fit.model.p == 2 and fit.llf == pytest.approx(np.log(mass).sum())
    assert_allclose(fit.get_distribution().pmf(y), mass)

    fit = az.GeneralizedPoisson.from_formula("visits ~ chronic + (1 | group)", rows, p=2).fit()
    a, b, alpha, sd = fit.params
    z, weights = special.roots_hermitenorm(80)
    masses = pmf(y, np.exp(a + b * rows.chronic.to_numpy() + sd * z[:, None]), alpha, 2)
    by_group = weights @ masses.reshape(80, 30, 8).prod(axis=2) / weights.sum()
    assert sd > 0 and fit.llf == pytest.approx(np.log(by_group).sum(), abs=2e-3)


def test_when_the_generalised_poissons_are_nested():
    def problem(formula, p, dispersion=None):
        model = az.GeneralizedPoisson.from_formula(
            formula, NMES.head(99), p=p, dispersion=dispersion
        )
        return model._spec.problem

    assert is_nested(az.Poisson(NMES.visits.head(99))._spec.problem, problem("visits ~ age", 2))
    assert is_nested(problem("visits ~ 1", 1), problem("visits ~ age", 2))
    assert not is_nested(problem("visits ~ age", 1), problem("visits ~ age + school", 2))
    assert not is_nested(problem("visits ~ 1", 1, "age"), problem("visits ~ age", 2, "age"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["nb2", "nb1", "geometric"])
def test_loglike_method_is_that_of_statsmodels(method):
    rows, formula = NMES.head(300), "visits ~ chronic"
    fit = az.NegativeBinomial.from_formula(formula, rows, loglike_method=method).fit()
    model = sm.NegativeBinomial.from_formula(formula, rows, loglike_method=method)
    theirs = model.fit(fit.params * 0.99, method="newton", disp=0)
    assert_allclose([fit.params, fit.bse], [theirs.params, theirs.bse], 1e-4)
    for ours in (
        pickle.loads(pickle.dumps(fit)).model,
        az.NegativeBinomial(model.endog, model.exog, method),
        az.NegativeBinomial(model.endog, model.exog, **fit.model._get_init_kwds()),
    ):
        assert ours.loglike_method == method and ours.fit().llf == pytest.approx(theirs.llf)
    with pytest.raises(ValueError, match="contradicts"):
        az.NegativeBinomial(rows.visits, loglike_method=method, p=2 if method == "nb1" else 1)
    with pytest.raises(TypeError, match="for the negative binomial"):
        az.Poisson(rows.visits, loglike_method=method)


def test_a_mean_beyond_the_support_of_p_2_gets_a_warning():
    x = np.linspace(0, 1, 200)
    frame = pd.DataFrame({"x": x, "y": np.random.default_rng(0).binomial(10, 0.2 + 0.4 * x)})
    fit = az.GeneralizedPoisson.from_formula("y ~ x", frame, p=2).fit()
    edge = (np.log(-1 / fit.params["alpha"]) - fit.params["Intercept"]) / fit.params["x"]
    for call in (fit.predict, fit.get_distribution, lambda rows: fit.get_margins(at=rows)):
        call({"x": [edge - 0.01]})
        with pytest.warns(ModelWarning, match="no counts above -1 / alpha"):
            call({"x": [edge + 0.01]})


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("exog", [None, np.ones(5)])
def test_a_generalised_poisson_whose_mean_the_data_leave_open(p, exog):
    with pytest.warns(az.BoundaryWarning, match="any larger mean fits them as well"):
        fit = az.GeneralizedPoisson([0, 1e12, 1, 2, 3], exog, p=p).fit()
    assert np.isnan(fit.bse[0])
    assert not az.GeneralizedPoisson([0, 1e3, 1, 2, 3], exog, p=p).fit().boundary
