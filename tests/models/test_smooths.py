"""Penalised smooths: their bases, their smoothness, and every method of their fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import every_model
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import interpolate, optimize, special, stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az
from aziad_sm._fitting.record import fit_of
from aziad_sm._numerics.splines import SplineBasis

ZINB = az.ZeroInflatedNegativeBinomial


def waves(rows, seed=0, turns=1):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.random((rows, 3)), columns=list("xzw"))
    frame["main"] = 1.3 + 0.7 * np.sin(2 * np.pi * turns * frame.x)
    y = rng.negative_binomial(3, 3 / (3 + np.exp(frame.main)))
    kept = rng.random(rows) > special.expit(1.5 * np.cos(2 * np.pi * frame.z) - 1)
    return frame.assign(y=y * kept, count=y, f=rng.choice(["a", "b"], rows), g=np.arange(rows) % 30)


DATA = waves(800)


@pytest.fixture(scope="module")
def fit():
    return ZINB.from_formula("y ~ s(x) + f | s(z)", DATA).fit()


@pytest.mark.parametrize("kind", ["tp", "cr", "cc"])
def test_the_roughness_is_the_integral_of_the_squared_second_derivative(kind):
    points = np.random.default_rng(0).gamma(2, size=(300, 1))
    basis, grid = (
        SplineBasis.of(points, np.ones(300), 8, kind),
        np.linspace(points.min(), points.max(), 20_001),
    )
    bends = np.diff(basis.columns(grid[:, None]), 2, axis=0)
    gram = bends.T @ bends
    assert_allclose(gram / gram[-1, -1], np.diag(basis.roughness / basis.roughness[-1]), atol=2e-3)
    columns = basis.columns(points)
    assert_allclose(columns.T @ columns / 300, np.eye(8 - (kind == "cc")), atol=1e-8)


def test_a_full_basis_gives_scipys_smoothing_spline():
    rng = np.random.default_rng(1)
    x = np.sort(rng.random(25))
    y = np.sin(5 * x) + rng.normal(0, 0.2, 25)
    frame = pd.DataFrame({"x": np.tile(x, 2), "y": np.append(y - 0.2, y + 0.2)})
    found = az.Normal.from_formula("y ~ s(x, k=25)", frame).fit()

    def smoothed(log_weight, values):
        return interpolate.make_smoothing_spline(x, values, lam=np.exp(log_weight))(x)

    def surplus(log_weight):
        return sum(smoothed(log_weight, e) @ e for e in np.eye(25)) - 1 - found.edf.iloc[0]

    assert_allclose(
        found.fittedvalues[:25], smoothed(optimize.brentq(surplus, -15, 0), y), atol=1e-5
    )


def test_the_smoothness_maximises_the_marginal_likelihood():
    frame = DATA.head(200).assign(y=lambda d: d.main + np.random.default_rng(0).normal(0, 0.5, 200))
    found = az.Normal.from_formula("y ~ s(x)", frame).fit()
    columns, penalty = found.model.exog, fit_of(found).smooths[0].penalty

    def loss(log_factor):
        variances = np.append([1e4, 1e4], np.exp(-log_factor) / penalty[1:])
        covariance = (columns * variances) @ columns.T + found.params["sigma"] ** 2 * np.eye(200)
        return -stats.multivariate_normal.logpdf(frame.y, None, covariance)

    assert abs(optimize.minimize_scalar(loss, (-1, 1)).x) < 2e-3


@every_model
def test_every_family_finds_a_curve_in_each_part(case):
    frame = case.frame(500).assign(
        u=lambda d: special.ndtr(d.x), w=np.random.default_rng(1).random(500)
    )
    spread = {"dispersion": "~ s(w, k=5)"} if case.shapes else {}
    curved, straight = (
        case.model.from_formula(
            f"y ~ {x} + d" + f" | {x}" * bool(case.prefix), frame, **case.options, **own
        ).fit()
        for x, own in (("s(u)", spread), ("u", {}))
    )
    assert curved.converged and curved.llf >= straight.llf - 1e-4
    assert len(curved.edf) == 1 + bool(case.prefix) + bool(spread)
    truth = case.regression(frame).predict(case.coefficients, which="linear")
    found = curved.get_prediction(which="linear")
    assert np.mean(np.abs(found.predicted - truth) < 3 * found.se) > 0.9


def test_a_straight_smooth_is_the_linear_model():
    # The residuals of each pair cancel, so nothing is left to bend toward.
    x = np.repeat(np.linspace(0, 1, 50), 2)
    frame = pd.DataFrame({"x": x, "y": 2 * x + np.tile([-1, 1], 50)})
    curved, straight = (az.Normal.from_formula(f"y ~ {x}", frame).fit() for x in ("s(x)", "x"))
    assert curved.edf["s(x)"] == pytest.approx(1, abs=1e-4) and not curved.boundary
    assert curved.aic == pytest.approx(straight.aic, abs=1e-3)
    assert curved.anova().pvalue["s(x)"] == pytest.approx(straight.pvalues["x"], rel=1e-3)


def test_bands_cover_and_the_test_keeps_its_size():
    covered, pvalues = [], []
    for seed in range(40):
        frame = waves(400, seed)
        found = az.NegativeBinomial.from_formula("count ~ s(x) + s(w)", frame).fit()
        band = found.get_prediction(which="linear").conf_int()
        covered.append(
            np.mean((np.asarray(band)[:, 0] < frame.main) & (frame.main < np.asarray(band)[:, 1]))
        )
        pvalues.append(found.anova().pvalue["s(w)"])
    assert 0.92 < np.mean(covered) < 0.995
    assert np.sum(np.less(pvalues, 0.05)) <= stats.binom.isf(0.01, 40, 0.05)
    assert np.median(pvalues) < 0.75


def test_the_summary_has_a_row_for_each_smooth(fit):
    assert list(fit.edf.index) == ["inflate_s(z)", "s(x)"] and fit.edf.between(3, 8).all()
    assert fit.aic == pytest.approx(2 * (4 + fit.edf.sum() - fit.llf))
    assert fit.df_resid == pytest.approx(800 - 4 - fit.edf.sum())
    for text in fit.summary().as_text(), fit.summary2().as_text():
        assert text.count("s(x)") == text.count("inflate_s(z)") == 1
    assert list(fit.ratios().index) == ["inflate_Intercept", "Intercept", "f[T.b]"]
    terms = fit.wald_test_terms().table
    assert_allclose(terms.pvalue[fit.anova().index], fit.anova().pvalue)
    assert fit.anova().pvalue["s(x)"] < 1e-20
    with pytest.raises(ValueError, match="matches a smooth"):
        fit.wald_test_terms(combine_terms=["x"])


def test_new_rows_margins_and_saving(fit):
    assert_allclose(fit.predict(DATA.iloc[[7]]), fit.fittedvalues.iloc[[7]])
    above, below = (fit.predict(DATA.assign(x=DATA.x + step)).mean() for step in (1e-5, -1e-5))
    assert fit.get_margeff(variables="x").margeff[0] == pytest.approx((above - below) / 2e-5, 1e-4)
    assert fit.get_margins(at={"x": [0.25]}).summary_frame().iloc[0, 0] == pytest.approx(
        fit.predict(DATA.assign(x=0.25)).mean()
    )
    slim = pickle.loads(pickle.dumps(fit))
    slim.remove_data()
    slim = pickle.loads(pickle.dumps(slim))
    assert slim.summary().as_text() == fit.summary().as_text()
    assert_allclose(slim.get_prediction(DATA.head()).se, fit.get_prediction(DATA.head()).se)
    assert len(slim.plot_smooths([Figure().add_subplot() for _ in "ab"]).axes[0].lines) == 2


def test_beyond_its_range_a_smooth_is_a_line(fit):
    new = pd.DataFrame({"x": [DATA.x.max() - 1e-6, DATA.x.max(), 2, 3], "z": 0.5, "f": "a"})
    with pytest.warns(ModelWarning, match=r"values lie outside the range that s\(x\)") as caught:
        slopes = np.diff(fit.predict(new, which="linear")) / np.diff(new.x)
    assert len(caught) == 1
    assert_allclose(slopes, slopes[1], 1e-3)
    with pytest.warns(ModelWarning, match="extended along a line"):
        fit.get_margins(at={"x": [1.5]})


def test_a_cycle_closes():
    found = az.Poisson.from_formula("count ~ s(x, bs='cc', knots=(0, 1))", DATA).fit()
    values = found.predict({"x": [0.0, 1.0, 0.3, 5.3]})
    assert_allclose(values[::2], values[1::2])


@pytest.mark.parametrize("distinct", [2, 3, 6])
def test_few_distinct_values_give_a_smaller_basis(distinct):
    frame = DATA.assign(x=np.floor(DATA.x * distinct))
    found, saturated = (
        az.Poisson.from_formula(f"count ~ {x}", frame).fit() for x in ("s(x)", "C(x)")
    )
    assert len(found.params) == distinct
    assert saturated.llf - 1.5 < found.llf < saturated.llf + 1e-6


def test_a_basis_that_is_too_small_gets_a_note():
    frame = waves(1500, turns=6)
    with pytest.warns(ModelWarning, match=r"basis of s\(x\) is too small.*k=20"):
        small = az.NegativeBinomial.from_formula("count ~ s(x)", frame).fit()
    assert "too small" in small.summary().as_text()
    assert az.NegativeBinomial.from_formula("count ~ s(x, k=30)", frame).fit().edf.iloc[0] > 15


def test_a_curve_for_each_level():
    frame = DATA.assign(y=np.where(DATA.f == "a", DATA["count"], DATA["count"][::-1]))
    found = az.NegativeBinomial.from_formula("y ~ f + s(x, by=f)", frame).fit()
    assert found.edf["s(x, by=f)[a]"] > 3.5 > found.edf["s(x, by=f)[b]"]
    # The curves are centred over the same rows, so the factor is the average gap between them.
    gap = found.get_margeff(variables="f", which="linear").margeff[0]
    assert found.params["f[T.b]"] == pytest.approx(gap)
    with pytest.warns(ModelWarning, match="Add the factor"):
        az.Poisson.from_formula("y ~ s(x, by=f)", frame)
    with pytest.raises(ValueError, match="'c'"):
        found.predict({"x": 0.5, "f": "c"})


@pytest.mark.filterwarnings("ignore:inflate_s.z. spans")
def test_no_extra_zeros_is_a_boundary_and_a_stretch_without_them_is_not():
    frame = DATA.assign(y=np.random.default_rng(0).binomial(6, special.expit(DATA.main - 1.3)))
    inflated, plain = (
        x.from_formula(f"y ~ s(x){z}", frame).fit()
        for x, z in ((az.ZeroInflatedPoisson, " | s(z)"), (az.Poisson, ""))
    )
    assert inflated.boundary == ("phi = 0",) and inflated.converged
    assert inflated.llf == pytest.approx(plain.llf, abs=1e-3)
    assert_allclose(inflated.bse["Intercept"], plain.bse["Intercept"], 1e-3)
    frame["y"] *= (DATA.z < 0.6) | (DATA.w < 0.5)
    partly = az.ZeroInflatedPoisson.from_formula("y ~ s(x) | s(z)", frame).fit()
    assert partly.converged and not partly.boundary and np.isfinite(partly.bse).all()


@pytest.mark.filterwarnings("ignore:The basis of")  # copies of a row look like a narrow peak
def test_frequency_weights_give_the_curve_of_repeated_rows():
    frame = DATA.head(200).assign(n=np.arange(200) % 3 + 1)
    weighted = az.NegativeBinomial.from_formula("count ~ s(x)", frame, freq_weights="n").fit()
    repeated = az.NegativeBinomial.from_formula(
        "count ~ s(x)", frame.loc[frame.index.repeat(frame.n)]
    ).fit()
    assert_allclose(weighted.predict(frame), repeated.predict(frame), 1e-4)
    assert_allclose(weighted.anova().statistic, repeated.anova().statistic, 1e-3)
    assert_allclose(weighted.params, repeated.params, 1e-4, 1e-6)


@pytest.mark.parametrize("argument", ["freq_weights", "sample_weights"])
def test_rows_without_weight_do_not_shape_a_smooth(argument):
    frame, formula = (
        DATA.assign(x=DATA.x + 50 * (DATA.w > 0.7), n=1 * (DATA.w <= 0.7)),
        "count ~ f + s(x, by=f)",
    )
    by_weights, by_subset = (
        az.NegativeBinomial.from_formula(formula, frame, subset=x, **{argument: "n"}).fit()
        for x in (None, frame.n > 0)
    )
    assert_allclose(by_weights.params, by_subset.params, 1e-4, 1e-6)
    with pytest.warns(ModelWarning, match="outside the range"):
        by_weights.predict({"x": 25, "f": "a"})


def test_the_test_of_a_smooth_has_the_cautions_of_other_terms():
    found = az.Poisson.from_formula("y ~ s(w)", DATA).fit()
    for table in found.anova, found.wald_test_terms:
        with pytest.warns(ModelWarning, match=r"Overdispersion: .* test of s\(w\)"):
            table()
    text = found.summary().as_text()
    found.remove_data()
    assert text.count("Overdispersion") == found.summary().as_text().count("Overdispersion") == 1


def test_a_level_has_its_own_range_and_a_cycle_one_turn():
    frame = DATA[(DATA.f == "a") | (DATA.x < 0.5)]
    found = az.NegativeBinomial.from_formula("count ~ f + s(x, by=f)", frame).fit()
    assert np.isfinite(found.predict({"x": [0.9, 0.4], "f": ["a", "b"]})).all()
    with pytest.warns(ModelWarning, match="fitted on where by is 'b'"):
        found.predict({"x": 0.9, "f": "b"})
    with pytest.warns(ModelWarning, match="more than one cycle"):
        az.Poisson.from_formula("count ~ s(x, bs='cc', knots=(0, 0.24))", DATA)


def test_checks_advise_the_term_and_pass_once_it_is_written(fit):
    text = (
        ZINB.from_formula("y ~ x + f | z", DATA).fit().check_fit(n_resamples=199, rng=0).summary()
    )
    assert "s(z) in place of z" in " ".join(str(text).split())
    assert fit.check_fit(n_resamples=199, rng=0).pvalue > 0.05


def test_comparisons_prefer_the_curves(fit):
    straight = ZINB.from_formula("y ~ x + f | z", DATA).fit()
    table = az.compare_models({"curved": fit, "straight": straight}, n_folds=3, rng=0)
    assert table.n_params["curved"] == pytest.approx(4 + fit.edf.sum())
    assert table.cv_llf["curved"] > table.cv_llf["straight"] + 3 * table.cv_se["straight"]
    assert table.cv_llf["curved"] == pytest.approx(-fit.aic / 2, abs=10)
    assert straight.lr_test(fit, n_resamples=9, rng=0).pvalue == 0.1
    candidates = ["ZeroInflatedPoisson", "NegativeBinomial", ZINB]
    choice = az.select_model(
        "y ~ s(x) + f | s(z)", DATA, candidates=candidates, n_resamples=39, rng=0
    )
    assert choice.best_name == ZINB.__name__ and choice.best.aic == pytest.approx(fit.aic)


def test_plots_draw_the_curves_and_a_map():
    found = az.Poisson.from_formula("count ~ s(x) + s(z, w, k=12)", DATA).fit()
    line, surface = axes = [Figure().add_subplot() for _ in "ab"]
    found.plot_smooths(axes)
    x, y = line.lines[0].get_data()
    linear = found.predict({"x": x, "z": 0.5, "w": 0.5}, which="linear")
    assert np.ptp(linear - y) < 1e-9
    assert (surface.get_xlabel(), surface.get_ylabel()) == ("z", "w") and surface.collections
    with pytest.raises(ValueError, match="no smooths"):
        az.Poisson(DATA.y).fit().plot_smooths()


def test_the_name_s_may_be_the_users():
    def s(x):
        return x**2

    own = az.Poisson.from_formula("count ~ s(x)", DATA).fit()
    assert list(own.params.index) == ["Intercept", "s(x)"] and own.edf.empty
    frame = DATA.assign(s=DATA.w.where(DATA.index > 0))
    for formula, rows in ("count ~ s(x)", 800), ("count ~ s(x) + s", 799), ("count ~ s(s)", 799):
        found = az.NegativeBinomial.from_formula(formula, frame, eval_env=-1).fit()
        assert found.nobs == rows and len(found.edf) == 1


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("s(x):f", "term by itself"),
        ("s(x) * f", "term by itself"),
        ("I(2 * s(x))", "term by itself"),
        ("(s(x) | g)", "term by itself"),
        ("s(f)", "takes numbers"),
        ("s(x, 5)", "options by name"),
        ("s(x, z, w)", "one or two variables"),
        ("s(x, k=2)", "at least 3"),
        ("s(x, fx=True)", "but not fx"),
        ("s(g, bs='re')", r"write \(1 \| g\)"),
        ("s(x, bs='ps')", "is not known"),
        ("s(x, z, bs='cc')", "for one variable"),
        ("s(x, knots=(0, 1))", "two ends of a cycle"),
        ("s(0 * x)", "only one value"),
        ("s(x, 2 * x)", "on one line"),
        ("s(x * (f == 'a'), by=f)", "only one value where by is 'b'"),
        ("te(x, z)", "write s"),
    ],
)
def test_a_wrong_smooth_is_named(terms, words):
    with pytest.raises(ValueError, match=words):
        az.Poisson.from_formula(f"count ~ {terms}", DATA)


def test_a_surface_in_unlike_units_gets_a_warning():
    with pytest.warns(ModelWarning, match="wrap each in standardize"):
        az.Poisson.from_formula("count ~ s(x, 100 * z)", DATA)
    formula = "count ~ s(standardize(x), standardize(100 * z))"
    found = az.NegativeBinomial.from_formula(formula, DATA).fit()
    assert_allclose(found.predict(DATA.head(2)), found.fittedvalues[:2])


def test_a_smooth_that_separates_the_zeros_gets_a_warning():
    frame = DATA.assign(y=(1 + DATA["count"]) * (np.abs(DATA.z - 0.5) < 0.25))
    with pytest.warns(ModelWarning, match=r"zero_s\(z\) spans .* predicts some rows perfectly"):
        found = az.HurdlePoisson.from_formula("y ~ 1 | s(z)", frame).fit()
    assert np.mean((found.predict(which="prob-zero") > 0.5) == (frame.y == 0)) > 0.99
