"""Random effects against lme4, glmmTMB and brute-force integrals; and every method with them."""

import itertools
import pickle

import numpy as np
import pandas as pd
import polars
import pytest
import statsmodels.formula.api as smf
from cases import DATA, Case, derivative, every_model, r_name
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

R = pd.read_csv(DATA / "r_families.csv", index_col=["case", "name"])  # from r_families.R
SALAMANDERS = pd.read_csv(DATA / "salamanders.csv")
SALAMANDERS["spp"] = pd.Categorical(SALAMANDERS.spp, sorted(set(SALAMANDERS.spp), key=str.lower))
SITES = "count ~ spp + mined + (1 | site) | mined"
ZINB = az.ZeroInflatedNegativeBinomial


def panel(case, groups, size, sds=(0.6, 0, 0), seed=0):
    """``sds`` are those of the intercept, the slope of x and the zero part's intercept."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    frame = pd.DataFrame({"id": ids, "x": rng.normal(size=len(ids)), "d": 1.0 * (ids % 2)})
    u = rng.normal(size=(3, groups))[:, ids]
    main = (
        1
        + 0.4 * frame.x.values
        - 0.3 * frame.d.values
        + sds[0] * u[0]
        + sds[1] * u[1] * frame.x.values
    )
    phi = special.expit(-0.8 + 0.6 * frame.x.values + sds[2] * (0.8 * u[2] - 0.6 * u[0]))
    base = case.scipy_by_row(main, *case.shapes)

    def draw():
        if case.baseline != "BetaNegativeBinomial":
            return base.rvs(len(ids), random_state=rng)
        return rng.negative_binomial(base.args[0], rng.beta(*base.args[1:], size=len(ids)))

    y = draw()
    while case.prefix == "Hurdle" and not y.all():
        y = np.where(y == 0, draw(), y)
    return frame.assign(y=y * (rng.random(len(ids)) >= phi * bool(case.prefix)))


def brute_force(case, frame, coefficients, covariance, step):
    """Each group's log-likelihood, by a fine grid over the three effects' standard variates."""
    used = np.flatnonzero(np.diag(covariance))
    grid = np.array(list(itertools.product(np.arange(-8, 8.01, step), repeat=len(used))))
    grid = grid[(grid**2).sum(axis=1) < 65]
    effects = np.zeros((3, len(grid), 1))
    effects[used, :, 0] = np.linalg.cholesky(covariance[np.ix_(used, used)]) @ grid.T
    k, x, d = 2 * bool(case.prefix), frame.x.values, frame.d.values
    main = (
        coefficients[k]
        + coefficients[k + 1] * x
        + coefficients[k + 2] * d
        + effects[0]
        + effects[1] * x
    )
    phi = special.expit(coefficients[0] + coefficients[1] * x + effects[2])
    with np.errstate(all="ignore"):
        terms = case.logpdf(frame.y.values, case.scipy_by_row(main, *coefficients[k + 3 :]), phi)
    sums = pd.DataFrame(np.nan_to_num(terms.T, nan=-np.inf)).groupby(frame.id.values).sum().values
    return special.logsumexp(sums + special.log_softmax(-(grid**2).sum(axis=1) / 2), axis=1)


@pytest.fixture(scope="module")
def sites():
    return ZINB.from_formula(SITES, SALAMANDERS).fit()


@pytest.fixture(scope="module")
def wide():
    frame = panel(Case("HurdleNegativeBinomial"), 70, 8, (0.6, 0.4, 1.0))
    formula = "y ~ x + d + (1 + x | id) | x + (1 | id)"
    return frame, az.HurdleNegativeBinomial.from_formula(formula, frame).fit()


def test_the_salamanders(sites):
    # These maxima are scipy.optimize's, of scipy.stats' masses summed over a grid of the effect.
    assert sites.llf == pytest.approx(-822.3644, abs=1e-4)
    assert_allclose(
        [sites.params["sd_Intercept"], 1 / sites.params["alpha"]], [0.4267, 1.1586], atol=1e-4
    )
    assert az.ZeroInflatedPoisson.from_formula(SITES, SALAMANDERS).fit().llf == pytest.approx(
        -886.7521, abs=1e-4
    )
    assert sites.model.fit(n_nodes=40).llf == pytest.approx(sites.llf, abs=1e-7)
    assert "23 (site)" in str(sites.summary()) and sites.random_effects.shape == (23, 1)
    assert sites.cov_re.loc["Intercept", "Intercept"] == pytest.approx(0.4267**2, 1e-3)


@pytest.mark.parametrize(
    ("case", "name", "formula", "nodes"),
    [
        ("laplace zinb", "ZeroInflatedNegativeBinomial", SITES, 1),
        ("laplace slope", "Poisson", "count ~ mined + Wtemp + (1 + Wtemp | site)", 1),
        ("laplace hurdle", "HurdlePoisson", "count ~ mined + (1 | site) | mined + (1 || site)", 1),
        ("quadrature poisson", "Poisson", "count ~ spp + mined + (1 | site)", None),
        ("quadrature binomial", "Binomial", "I(count > 0) ~ spp + mined + (1 | site)", None),
    ],
)
def test_agreement_with_r(case, name, formula, nodes):
    options = {"trials": 1} if name == "Binomial" else {}
    fit, theirs = (
        getattr(az, name).from_formula(formula, SALAMANDERS, **options).fit(n_nodes=nodes),
        R.loc[case],
    )
    assert fit.llf == pytest.approx(theirs["llf"].iloc[0], abs=1e-4) and fit.converged
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-7)
    ours = pd.DataFrame({"estimate": fit.params, "se": fit.bse}).rename(r_name)
    shared = ours.index.intersection(theirs.index)
    assert len(shared) >= 3
    assert_allclose(ours.loc[shared], theirs.loc[shared, ["estimate", "se"]], 5e-3, 2e-4)


@every_model
def test_the_integral_its_derivatives_and_its_maximum(case):
    frame = panel(case, 30, 4)
    model = case.model.from_formula(
        "y ~ x + d + (1 | id)" + " | x" * bool(case.prefix), frame, **case.options
    )
    params = np.append(case.coefficients, 0.5)
    exact = brute_force(case, frame, case.coefficients, np.diag([0.25, 0, 0]), 0.1)
    assert_allclose(model.loglikeobs(params), exact, atol=1e-7)
    way = np.cos(np.arange(len(params)))

    def along(function):
        return derivative(lambda h: function(params + h[0] * way), [0], 1e-4)[..., 0]

    assert_allclose(model.score_obs(params) @ way, along(model.loglikeobs), 1e-5, 1e-4)
    assert_allclose(model.hessian(params) @ way, along(model.score), 1e-4, 1e-3)
    fit = model.fit()
    assert fit.converged and fit.llf >= max(exact.sum(), case.regression(frame).fit().llf - 1e-6)
    assert np.abs(model.score(fit.params)[fit.bse.notna()]).max() < 2e-3
    assert fit.check_fit(4, refit="full", rng=0).n_failed == 0


@pytest.mark.parametrize("name", ["ZeroInflatedPoisson", "HurdleGamma"])
def test_three_correlated_effects(name):
    case, sds = Case(name), np.array([0.6, 0.3, 0.9])
    frame, correlation = (
        panel(case, 6, 3, sds),
        np.array([[1, 0.3, -0.5], [0.3, 1, 0.2], [-0.5, 0.2, 1]]),
    )
    model = case.model.from_formula("y ~ x + d + (1 + x | id) | x + (1 | id)", frame)
    params = np.array([*case.coefficients, *sds, 0.3, -0.5, 0.2])
    exact = brute_force(case, frame, case.coefficients, correlation * np.outer(sds, sds), 0.3)
    assert_allclose(model.loglikeobs(params), exact, atol=1e-5)
    assert_allclose(model.score(params), derivative(model.loglike, params), 1e-3, 2e-3)
    assert_allclose(model.hessian(params), derivative(model.score, params), 1e-3, 5e-3)
    assert model.loglike([*params[:-3], 0.9, -0.9, 0.9]) == -np.inf


@pytest.mark.parametrize("nodes", [1, 2, 3])
def test_a_small_rule_has_its_own_exact_score(nodes):
    frame = panel(Case("ZeroInflatedPoisson"), 25, 4, (0.8, 0, 1))
    model = az.ZeroInflatedPoisson.from_formula("y ~ x + (1 | id) | (1 | id)", frame)
    params = np.array([-0.5, 0.8, 0.3, 0.7, 0.9, -0.4])
    model = model.fit(params, maxiter=0, n_nodes=nodes, warn_convergence=False).model
    assert_allclose(model.score(params), derivative(model.loglike, params, 1e-4), 1e-4, 1e-4)


@pytest.mark.parametrize(
    ("level", "sd", "size"), [(5, 2, 5), (9, 2, 20), (3, 5, 5), (8, 3, 40), (12, 1.8, 12)]
)
def test_groups_of_zeros_with_two_modes(level, sd, size):
    frame = pd.DataFrame(
        {
            "id": np.repeat([0, 1], size),
            "x": np.cos(np.arange(2 * size)),
            "d": np.arange(2.0 * size) % 2,
        }
    )
    frame["y"] = frame.id * (frame.index % 2) * 3
    model = az.ZeroInflatedPoisson.from_formula("y ~ x + d + (1 | id) | x", frame)
    coefficients = np.array([-0.8, 0.1, level, 0.2, 0.1])
    exact = brute_force(
        Case("ZeroInflatedPoisson"), frame, coefficients, np.diag([sd**2, 0, 0]), 0.004
    )
    assert_allclose(model.loglikeobs([*coefficients, sd]), exact, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_normal_model_is_statsmodels_mixed_one(unit):
    frame = panel(Case("Normal"), 60, 6, (2, 1, 0)).assign(year=lambda d: d.x + 2000)
    other = smf.mixedlm("y ~ x", frame, groups="id", re_formula="~ x").fit(reml=False, gtol=1e-8)
    fit = az.Normal.from_formula("y ~ x + (1 + x | id)", frame.assign(y=frame.y * unit)).fit()
    assert fit.llf + 360 * np.log(unit) == pytest.approx(other.llf, abs=1e-5)
    assert_allclose(fit.cov_re / unit**2, other.cov_re, 2e-3)
    assert_allclose(fit.random_effects / unit, pd.DataFrame(other.random_effects).T, atol=2e-3)
    assert_allclose(fit.predict(effects="conditional") / unit, other.fittedvalues, atol=5e-3)
    moved = az.Normal.from_formula("y ~ year + (year | id)", frame).fit()
    assert moved.llf == pytest.approx(other.llf, abs=1e-5) and not moved.boundary
    assert moved.bse["year"] == pytest.approx(fit.bse["x"] / unit, 1e-3)


def test_boundaries():
    same = pd.DataFrame(
        {"id": np.repeat(np.arange(30), 4), "y": [0, 1, 3, 5] * 30, "x": [0, 1] * 60}
    )
    plain = az.Poisson.from_formula("y ~ x", same).fit()
    for terms, notes in (("1", ["sd_Intercept = 0"]), ("1 + x", ["sd_Intercept = 0", "sd_x = 0"])):
        fit = az.Poisson.from_formula(f"y ~ x + ({terms} | id)", same).fit()
        assert fit.converged and list(fit.boundary) == notes and fit.llf == pytest.approx(plain.llf)
        assert_allclose(fit.bse[:2], plain.bse, 1e-6)
        assert_allclose(*(x.get_margeff().summary_frame() for x in (fit, plain)), 1e-5)
        assert fit.bse[2:].isna().all() and "no random effects: 0.00" in str(fit.summary())
    low, high = (
        az.Poisson.from_formula("y ~ x + (1 | id)", same).fit().conf_int(method="profile").iloc[-1]
    )
    assert low == 0 and 0.01 < high < 0.3
    fit = az.Poisson.from_formula("count ~ mined + Wtemp + (1 + Wtemp | site)", SALAMANDERS).fit()
    assert fit.boundary == ("corr_Intercept_Wtemp = 1",) and fit.bse.isna().tolist() == [
        False
    ] * 5 + [True]
    assert np.isfinite(fit.get_margeff().margeff_se).all()
    counts = panel(Case("Poisson"), 60, 5).assign(y=lambda d: (d.id % 5 + 1) * 3 + d.index % 2)
    assert az.NegativeBinomial.from_formula("y ~ (1 | id)", counts).fit().boundary == (
        "Poisson limit",
    )


def test_predictions_average_over_the_effects(wide):
    frame, fit = wide
    new, p = frame.iloc[[0, 11, 500]], fit.params
    line, weights = np.polynomial.hermite_e.hermegauss(40)
    grid = np.array(list(itertools.product(line, repeat=3)))
    share = np.prod(list(itertools.product(weights / weights.sum(), repeat=3)), axis=1)
    b = (np.linalg.cholesky(fit.cov_re) @ grid.T)[:, :, None]
    mu = np.exp(p["Intercept"] + b[0] + (p["x"] + b[1]) * new.x.values + p["d"] * new.d.values)
    nonzero = special.expit(-(p["zero_Intercept"] + p["zero_x"] * new.x.values + b[2]))
    base = stats.nbinom(1 / p["alpha"], 1 / (1 + p["alpha"] * mu))
    weight = nonzero / base.sf(0)
    mean, square = share @ (weight * mu), share @ (weight * (base.var() + mu**2))
    expected = {
        "mean": mean,
        "var": square - mean**2,
        "prob-zero": 1 - share @ nonzero,
        "mean-nonzero": mean / (share @ nonzero),
    }
    for which, value in expected.items():
        assert_allclose(fit.predict(new, which=which), value, 1e-6)
    slopes = derivative(lambda x: fit.model.predict(x)[0], p)
    assert_allclose(fit.get_prediction(new).se[0] ** 2, slopes @ fit.cov_params() @ slopes, 1e-5)
    frozen, three = fit.get_distribution(new), share @ (weight * base.pmf(3))
    assert_allclose(
        [fit.predict(new, which="prob", y_values=[3])[3], frozen.pmf(3)], [three] * 2, 1e-5
    )
    assert_allclose([frozen.mean(), frozen.var()], [mean, expected["var"]], 1e-5)
    assert np.all(frozen.cdf(frozen.ppf(0.9)) >= 0.9) and np.all(
        frozen.cdf(frozen.ppf(0.9) - 1) < 0.9
    )
    with pytest.warns(ModelWarning, match="effects of its own"):
        draws = frozen.rvs((20_000, 3), rng=0)
    assert_allclose((draws == 3).mean(axis=0), three, atol=0.01)
    assert_allclose(pickle.loads(pickle.dumps(frozen)).sf(5), frozen.sf(5))
    with pytest.raises(ValueError, match="no parameters of its own"):
        _ = frozen.params


def test_a_margin_follows_a_random_slope(wide):
    frame, fit = wide
    effect = fit.get_margeff(variables="x")

    def slope(params):
        moved = (
            fit.model.fit(params, maxiter=0, warn_convergence=False) if params is not None else fit
        )
        return derivative(lambda h: moved.predict(frame.assign(x=frame.x + h[0])).mean(), [0], 1e-3)

    assert_allclose(effect.margeff, slope(None), 1e-5)
    root = np.linalg.cholesky(fit.cov_params())
    gradient = derivative(lambda h: slope(fit.params.values + root @ h), np.zeros(len(root)), 1e-2)
    assert_allclose(effect.margeff_se, np.linalg.norm(gradient), 2e-3)
    assert (
        fit.get_margins(at={"d": [0, 1]}).summary_frame().shape == (2, 4) and len(fit.ratios()) == 5
    )


def test_conditional_predictions_and_unseen_groups(sites):
    new = SALAMANDERS.head(4).assign(site=["VF-2", "new", None, "R-1"])
    given, average, zero = (
        sites.predict(new, effects=x) for x in ("conditional", "average", "zero")
    )
    modes = sites.random_effects["Intercept"]
    assert_allclose(
        given, [zero[0] * np.exp(modes["VF-2"]), *average[1:3], zero[3] * np.exp(modes["R-1"])]
    )
    assert_allclose(average, zero * np.exp(sites.cov_re.iloc[0, 0] / 2))
    assert_allclose(sites.get_distribution(new, effects="conditional").mean(), given, 1e-6)
    assert_allclose(sites.predict(new.drop(columns="site")), average)
    with pytest.raises(ValueError, match="the column 'site'"):
        sites.predict(new.drop(columns="site"), effects="conditional")
    slim = pickle.loads(pickle.dumps(sites))
    slim.remove_data()
    slim = pickle.loads(pickle.dumps(slim))
    assert_allclose(slim.predict(new, effects="conditional"), given)
    assert str(slim.summary()) == str(sites.summary()) and slim.random_effects.equals(
        sites.random_effects
    )


def test_conditional_errors_are_hendersons():
    frame = panel(Case("Normal"), 400, 3, (2, 0, 0))
    fit = az.Normal.from_formula("y ~ x + (1 | id)", frame).fit()
    columns = np.column_stack([np.ones(1200), frame.x, pd.get_dummies(frame.id)])
    precision = columns.T @ columns / fit.params["sigma"] ** 2 + np.diag(
        [0, 0] + [1 / fit.cov_re.iloc[0, 0]] * 400
    )
    expected = np.sqrt(np.einsum("ij,ji->i", columns, np.linalg.solve(precision, columns.T)))
    assert_allclose(fit.get_prediction(effects="conditional").se, expected, 1e-2)


def test_rows_ids_and_weights_in_any_form():
    frame = (
        panel(Case("ZeroInflatedPoisson"), 40, 4)
        .drop([1, 2, 3, 9])
        .assign(w=lambda d: 1 + d.index % 3)
    )
    formula, model = "y ~ x + (1 | id) | x", az.ZeroInflatedPoisson.from_formula
    fit = model(formula, frame).fit(cov_type="HC0")
    extra = frame.head(3).assign(id=None)
    messy = pd.concat([frame.assign(id="p" + frame.id.astype(str)), extra]).sample(
        frac=1, random_state=0
    )
    other = model("y ~ (1 | C(id)) + x | x", messy).fit(
        cov_type="cluster", cov_kwds={"groups": "id", "use_correction": False}
    )
    assert_allclose([other.params, other.bse], [fit.params, fit.bse], 1e-5)
    scores = fit.model.score_obs(fit.params)
    assert_allclose(
        fit.cov_params(),
        fit.normalized_cov_params @ (scores.T @ scores) @ fit.normalized_cov_params.values,
        1e-6,
    )
    weighted, repeated = (
        model(formula, frame, freq_weights="w").fit(),
        model(formula, frame.loc[frame.index.repeat(frame.w)]).fit(),
    )
    assert_allclose([weighted.params, weighted.bse], [repeated.params, repeated.bse], 1e-5)
    for method in ("check_fit", "ks_test"):
        assert (
            len({getattr(x, method)(n_resamples=9, rng=0).pvalue for x in (weighted, repeated)})
            == 1
        )
    twice = pd.concat([frame, frame[frame.id < 20].assign(id=lambda d: d.id + 100)])
    sampled = model(formula, frame, sample_weights=1 + (frame.id < 20)).fit()
    assert_allclose(sampled.params, model(formula, twice).fit().params, 1e-4)
    assert sampled.df_resid_inference == 39 and sampled.bootstrap(3, rng=0)[2].shape == (3, 5)


@pytest.fixture(scope="module")
def inflated():
    """A panel, its true model, and that model without the random effects."""
    frame = panel(Case("ZeroInflatedNegativeBinomial"), 150, 5, (0.8, 0, 0))
    fit = ZINB.from_formula("y ~ x + d + (1 | id) | x", frame).fit()
    return frame, fit, ZINB.from_formula("y ~ x + d | x", frame).fit()


def test_quantile_residuals_are_normal_and_free_of_the_groups():
    # Groups of 5 are too small for the F test to show the plain model's fault in every sample.
    frame = panel(Case("ZeroInflatedNegativeBinomial"), 60, 20, (0.8, 0, 0))
    fit, plain = (ZINB.from_formula(f"y ~ x + d{x} | x", frame).fit() for x in (" + (1 | id)", ""))

    def between_groups(residuals):
        return stats.f_oneway(*(x for _, x in residuals.groupby(frame.id))).pvalue

    residuals = fit.quantile_residuals(0)
    assert stats.kstest(residuals, "norm").pvalue > 1e-3
    assert between_groups(residuals) > 1e-3 > between_groups(plain.quantile_residuals(0))


def test_checks_of_a_true_model_have_uniform_p_values():
    # One sample would fail a test at 5% for one seed in twenty, and say little for the others.
    case, pvalues = Case("HurdlePoisson"), []
    for seed in range(12):
        frame = panel(case, 40, 5, (0.8, 0, 0), seed)
        fit = case.model.from_formula("y ~ x + d + (1 | id) | x", frame).fit()
        check = fit.check_fit(19, rng=seed)
        pvalues.append([check.pvalue, fit.ks_test(n_resamples=19, rng=seed).pvalue])
    uniform = stats.randint(1, 21)  # the rank of the data among 19 resamples
    error = uniform.std() / np.sqrt(len(pvalues))
    assert_allclose(20 * np.mean(pvalues, axis=0), uniform.mean(), atol=3.5 * error)


def test_false_models_are_rejected(inflated):
    frame, fit, plain = inflated
    stepped = frame.assign(y=frame.y * (1 + 2 * (frame.x > 0)))
    check = ZINB.from_formula("y ~ d + (1 | id) | x", stepped).fit().check_fit(99, rng=0)
    assert check.refit == "one-step" and check.table.loc["mean along x", "pvalue_adjusted"] < 0.05
    assert plain.lr_test(fit, n_resamples=4, rng=0).pvalue == 1 / 5
    assert np.isnan(fit.pvalues["sd_Intercept"])
    assert fit.zero_test("greater").pvalue < 1e-4


def test_intervals_and_plots(inflated):
    _, fit, _ = inflated
    ends = fit.conf_int(method="profile")
    held = fit.model.fit_constrained({"sd_Intercept": ends.iloc[-1, 0]})
    assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.isf(0.05, 1), abs=0.01)
    # The sd of 20 draws has a relative error of 1 / sqrt(38), so this is three such errors.
    assert_allclose(fit.bootstrap(20, rng=0)[1][-3:], fit.bse[-3:], 0.5)
    assert all(plot().axes for plot in (fit.plot_rootogram, fit.plot_cdf, fit.plot_qq))


# The true model fails its own test in one sample of twenty, and is then chosen by its AIC.
@pytest.mark.filterwarnings("ignore:None of the candidates fits")
def test_the_true_model_is_chosen(inflated):
    frame, fit, _ = inflated
    candidates = ["poisson", "zip", "zinb"]
    choice = az.select_model(fit.model.formula, frame, candidates=candidates, n_resamples=39, rng=0)
    assert choice.best.llf == pytest.approx(fit.llf)


def test_vuongs_units_are_the_groups(inflated):
    frame, fit, _ = inflated
    hurdle = az.HurdleNegativeBinomial.from_formula(fit.model.formula, frame).fit()
    gains = fit.model.loglikeobs(fit.params) - hurdle.model.loglikeobs(hurdle.params)
    assert len(gains) == 150
    expected = stats.ttest_1samp(gains, 0).statistic
    assert fit.vuong_test(hurdle).statistic == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("DOP:(1 | site)", "term by itself"),
        ("(1 | nobody)", "not a column"),
        ("(1 + DOP + I(2 * DOP) | site)", "collinear"),
        ("(1 | one)", "two groups"),
    ],
)
def test_formulas_that_are_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        ZINB.from_formula(f"count ~ {terms}", SALAMANDERS.assign(one=1))


def test_what_needs_independent_rows_is_refused(sites):
    for call in (
        sites.get_influence,
        sites.get_diagnostic,
        sites.fisher_information,
        lambda: sites.ks_test("A"),
        lambda: sites.score_test(SALAMANDERS[["DOP"]]),
        lambda: sites.get_robustcov_results("HAC", maxlags=1),
        lambda: sites.get_robustcov_results("cluster", groups="spp"),
        lambda: sites.model.fit(information="expected"),
        lambda: ZINB.from_formula(SITES, SALAMANDERS, sample_weights=SALAMANDERS.DOP.abs()),
    ):
        with pytest.raises(ValueError, match="random effects"):
            call()
    with pytest.raises(ValueError, match="boundary"):
        sites.wald_test("sd_Intercept = 0")
    assert (
        np.isnan(sites.t_test("sd_Intercept = 0").pvalue)
        and sites.t_test("sd_Intercept = 1").pvalue < 0.01
    )
    with pytest.raises(ValueError, match="n_nodes is for"):
        az.Poisson([1, 2]).fit(n_nodes=3)


def test_ways_to_write_the_effects():
    def names(terms):
        return az.Poisson.from_formula(f"count ~ {terms}", SALAMANDERS).exog_names

    assert (
        names("(1 + DOP || site)")
        == names("(1 | site) + (0 + DOP | site)")
        == ["Intercept", "sd_Intercept", "sd_DOP"]
    )
    assert (
        names("0 + DOP + (0 + DOP | site)")
        == names("(DOP - 1 | site) + DOP - 1")
        == ["DOP", "sd_DOP"]
    )
    assert names("I((DOP > 0) | (Wtemp > 0)) + (1|Q('site'))")[-1] == "sd_Intercept"


def test_scales_that_the_groups_cannot_tell_apart():
    frame, model = panel(Case("Poisson"), 60, 5), az.Poisson.from_formula
    proper = model("y ~ x + d + (0 + d + I(1 - d) || id)", frame).fit()
    assert not proper.boundary
    for terms, unknown in (
        ("1 + d", ["sd_d", "corr_Intercept_d"]),
        ("0 + C(d)", ["corr_C(d)[0.0]_C(d)[1.0]"]),
    ):
        fit = model(f"y ~ x + d + ({terms} | id)", frame).fit()
        assert f"not identified: {', '.join(unknown)}" in fit.boundary and fit.llf == pytest.approx(
            proper.llf
        )
        assert list(fit.bse.index[fit.bse.isna()]) == unknown
        assert_allclose(fit.bse[:3], proper.bse[:3], 1e-3)
    alone = az.Normal.from_formula("y ~ x + (1 | id)", panel(Case("Normal"), 50, 1)).fit()
    assert alone.boundary == ("not identified: sigma, sd_Intercept",)


def test_long_ids_beside_a_missing_one():
    frame = panel(Case("Poisson"), 20, 3)
    data = polars.DataFrame(
        {"y": frame.y.values, "id": [10**16 + int(i) for i in frame.id[:-1]] + [None]}
    )
    assert len(az.Poisson.from_formula("y ~ (1 | id)", data).fit().random_effects) == 20


def test_averaged_probabilities_of_huge_counts():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(30), 4)
    frame = pd.DataFrame({"id": ids, "y": rng.poisson(np.exp(13 + rng.normal(size=30)[ids]))})
    fit = az.Poisson.from_formula("y ~ (1 | id)", frame).fit()
    limit = stats.lognorm(fit.params.iloc[1], scale=np.exp(fit.params.iloc[0]))
    assert_allclose(fit.predict(frame[:1], which="prob", y_values=[1.3e6]), limit.pdf(1.3e6), 1e-4)
    with pytest.warns(UserWarning, match="rough"):
        assert_allclose(fit.get_distribution(frame[:1]).cdf(1.3e6), limit.cdf(1.3e6), atol=2e-3)


def test_a_narrow_peak_with_a_wide_shoulder():
    y = np.array([0, 0, 0, 2, 0, 2, 0, 0] * 30)
    frame = pd.DataFrame({"y": y, "id": np.arange(240) // 8})
    one, two = (
        az.ZeroInflatedPoisson.from_formula(f"y ~ {x} | (1 | id)", frame)
        for x in ("1", "(1 || id)")
    )
    assert two.loglike([-0.15, 0.06, 0, 2.4]) == pytest.approx(
        one.loglike([-0.15, 0.06, 2.4]), abs=3e-4
    )
