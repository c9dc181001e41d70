"""``censor_above`` in every family, against scipy's tails."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import CASES, Case, derivative, every_model
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az
from aziad_sm._distributions.baselines import BASELINES, KNOWN_TRIALS

every_plain_model = pytest.mark.parametrize(
    "case", [x for x in CASES if not x.prefix], ids=lambda x: x.name
)


def capped_frame(case, rows):
    """Two caps that censor some of the rows, and rows without one."""
    frame = case.frame(rows)
    caps = np.quantile(frame.y[frame.y > 0], [0.55, 0.85])
    caps = np.append(np.ceil(caps) if case.discrete else caps, np.inf)
    return frame.assign(cap=caps[np.arange(rows) % 3])


def scipys_terms(case, frame, params):
    x = np.column_stack([np.ones(len(frame)), frame.x, frame.d])
    base, phi = case.by_row(params, x, x[:, :2])
    y = np.minimum(frame.y, frame.cap).to_numpy()
    tail = base.sf(y - case.discrete) * case.weight(base, phi)
    return np.where(y < frame.cap, case.logpdf(y, base, phi), np.log(np.maximum(tail, 1e-300)))


@every_model
def test_the_likelihood_its_derivatives_and_its_maximum(case):
    frame = capped_frame(case, 240)
    model, params = case.regression(frame, censor_above="cap"), case.coefficients * 0.95
    assert_allclose(model.loglikeobs(params), scipys_terms(case, frame, params), 1e-8)
    assert_allclose(model.score(params), derivative(model.loglike, params), 1e-6, 1e-6)
    assert_allclose(model.hessian(params), derivative(model.score, params), 1e-6, 1e-6)
    fit = model.fit()
    assert fit.converged and fit.llf >= model.loglike(case.coefficients)
    assert np.abs(model.score(fit.params) * fit.bse).fillna(0).max() < 1e-3


@every_plain_model
def test_information_residuals_and_draws_are_those_of_the_recorded_outcome(case):
    frame = capped_frame(case, 120)
    fit = case.regression(frame, censor_above="cap").fit()
    draws = fit.simulate(400, rng=0).to_numpy()
    assert np.all(draws <= frame.cap.to_numpy()[:, None])
    mean = fit.model.endog - fit.resid
    sd = fit.resid / fit.resid_pearson
    z = (draws - mean.to_numpy()[:, None]) / sd.to_numpy()[:, None]
    assert abs(z.mean()) < 4 / np.sqrt(z.size) and z.var() == pytest.approx(1, abs=0.06)
    free = np.isinf(frame.cap)
    assert_allclose(mean[free], fit.predict()[free], 1e-9)
    assert np.all(mean[~free] <= fit.predict()[~free] * (1 + 1e-9))

    many = frame.loc[frame.index.repeat(400)].assign(y=draws.ravel())
    scores = case.regression(many, censor_above="cap").score_obs(fit.params)
    expected = fit.model.information(fit.params)
    scales = np.sqrt(np.diag(expected))
    assert_allclose((scores.T @ scores / 400 - expected) / np.outer(scales, scales), 0, atol=0.08)


@pytest.mark.parametrize(
    ("baseline", "params", "reference", "caps"),
    [
        ("Poisson", [3.0], stats.poisson(3), [1, 5, 40, 150]),
        ("NegativeBinomial", [3.0, 0.4], stats.nbinom(0.4, 0.4 / 3.4), [1, 70, 900, 4000]),
        ("NegativeBinomial", [1e6, 50], stats.nbinom(50, 50 / (1e6 + 50)), [3e5, 1e6, 1.3e6, 5e6]),
        ("NegativeBinomial", [1e9, 1e7], stats.nbinom(1e7, 1 / 101), [999e6, 1e9, 1003e6]),
        ("Geometric", [1e4], stats.nbinom(1, 1 / 10_001), [2, 600, 1e6]),
        (KNOWN_TRIALS, [2.0, 3.0, 5000.0], stats.betabinom(5000, 2, 3), [1, 2500, 4990, 5000]),
        ("Gamma", [2.0, 0.02], stats.gamma(0.02, scale=100), [1e-30, 2, 3e4]),
        ("Beta", [0.03, 0.05], stats.beta(0.03, 0.05), [1e-12, 0.4, 1 - 1e-9]),
        ("Beta", [4e3, 9e3], stats.beta(4e3, 9e3), [0.29, 0.3076, 0.31, 0.4]),
        ("TruncatedNormal", [-30.0, 1.0], stats.truncnorm(30, np.inf, -30), [1e-3, 0.1, 5]),
    ],
)
@np.errstate(all="ignore")
def test_tails_far_from_the_bulk_and_of_large_counts(baseline, params, reference, caps):
    baseline, caps = BASELINES.get(baseline, baseline), np.array(caps, dtype=float)
    size = len(params) - baseline.known_trials

    def tail(logs, derivatives=True):
        own = np.array(params) * np.exp(np.append(logs, np.zeros(len(params) - size)))
        return baseline.tail_partials(caps, tuple(np.full(len(caps), x) for x in own), derivatives)

    def slopes(logs):
        return np.array([tail(logs).first[i] * params[i] * np.exp(logs[i]) for i in range(size)]).T

    origin, step = np.zeros(size), 1e-3 / np.sqrt(1e3 + max(params))
    found = tail(origin)
    expected = reference.logsf(caps - baseline.discrete)
    if baseline.known_trials:  # scipy's is one less its cdf
        expected = np.log([reference.pmf(np.arange(cap, 5001)).sum() for cap in caps])
    assert_allclose(found.value, expected, 1e-6, 1e-11)
    assert_allclose(
        slopes(origin), derivative(lambda x: tail(x, False).value, origin, step), 1e-5, 1e-12 / step
    )
    curvature = derivative(slopes, origin, step)
    for i, j in zip(*np.triu_indices(size)):
        own = found.second[i, j] * params[i] * params[j] + (i == j) * slopes(origin)[:, i]
        assert_allclose(own, curvature[:, i, j], 1e-4, 1e-5)


@pytest.mark.parametrize("name", ["HurdleNegativeBinomial", "ZeroInflatedTobit", "Gamma"])
@pytest.mark.parametrize("formula", ["y ~ x", None])
def test_checks_see_the_jump_at_the_cap(name, formula):
    case = Case(name)
    frame = capped_frame(case, 600)
    frame = frame if formula else frame.assign(y=case.distribution.rvs(600, rng=1))
    model = (
        case.regression(frame, censor_above="cap")
        if formula
        else case.model(frame.y, censor_above=frame.cap)
    )
    fit, y = model.fit(), np.sort(model.endog)
    points = np.concatenate([y, y - 1e-9])[:, None]
    fitted = np.where(points < frame.cap.to_numpy(), fit.get_distribution().cdf(points), 1).mean(
        axis=1
    )
    test = fit.ks_test(n_resamples=99, rng=0)
    gaps = np.abs(np.searchsorted(y, points[:, 0], "right") / 600 - fitted)
    assert test.statistic == pytest.approx(gaps.max(), abs=1e-7)
    refitted = fit.ks_test(n_resamples=30, refit="full", rng=0).null_distribution
    assert stats.mannwhitneyu(test.null_distribution, refitted).pvalue > 1e-3
    assert min(test.pvalue, fit.check_fit(99, rng=0).pvalue) > 0.01
    assert stats.kstest(fit.quantile_residuals(0), "norm").pvalue > 0.01


def test_new_rows_are_predicted_without_their_cap_and_drawn_with_it():
    frame = capped_frame(Case("Poisson"), 200)
    by_row = az.Poisson.from_formula("y ~ x", frame, censor_above="cap").fit()
    single = az.Poisson.from_formula("y ~ x", frame, censor_above=3).fit()
    single.remove_data()
    single, new = pickle.loads(pickle.dumps(single)), pd.DataFrame({"x": [4.0, 4.0], "cap": [2, 5]})
    assert single.predict(new)[0] == pytest.approx(np.exp(single.params @ [1, 4]))
    assert list(single.simulate(50, new, rng=0).max(axis=1)) == [3, 3]
    assert list(by_row.simulate(50, new, rng=0).max(axis=1)) == [2, 5]
    assert by_row.simulate(50, new[["x"]], censor_above=np.inf, rng=0).max(axis=None) > 5
    with pytest.raises(ValueError, match="new rows need censor_above"):
        by_row.simulate(1, new[["x"]])
    assert "censored at 3" in str(single.summary())


@pytest.mark.parametrize("name", ["Poisson", "Gamma", "Tobit", "Normal", "Tweedie"])
@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_level_that_is_all_censored_has_no_finite_estimate(name, unit):
    case = Case(name)
    unit = 1 if case.discrete else unit
    frame = case.frame(200).eval(f"y = (y + 100 * d) * {unit}")
    with pytest.warns(az.BoundaryWarning, match="separation in the main part: d"):
        fit = case.regression(frame, censor_above=50 * unit).fit()
    rest = case.model.from_formula("y ~ x", frame.query("d == 0")).fit()
    assert fit.converged and fit.llf == pytest.approx(rest.llf, abs=1e-5)
    assert_allclose(fit.bse[rest.params.index], rest.bse, 1e-3)


@pytest.mark.parametrize(
    ("model", "y", "options", "message"),
    [
        (az.Poisson, [4, 5, 9], {}, "Every value of endog is censored"),
        (az.Tobit, [0, 5, 9], {}, "Every non-zero value of endog is censored"),
        (az.HurdlePoisson, [0, 5, 9], {}, "Every non-zero value of endog is censored"),
        (az.Poisson, [1, 5, 9], {"censor_above": 2.5}, "whole numbers"),
        (az.Gamma, [1, 5, 9], {"censor_above": [3, 0, 3]}, "above 0, but has 0 at position 1"),
        (az.Poisson, [2, 5, 9], {"censor_above": 2, "truncation": 1}, "must be above 2"),
        (az.Gamma, [1, 5, 9], {"censor_above": np.nan}, "not NaN"),
        (az.Gamma, [1, 5, 9], {"censor_above": [3, 3]}, "has 2 rows"),
        (az.BetaBinomial, [1, 5, 9], {}, "pass trials="),
        (az.NegativeBinomial, [1, 5, 9], {"integer": True}, "Leave it out"),
    ],
)
def test_caps_that_are_refused(model, y, options, message):
    with pytest.raises(ValueError, match=message):
        model(y, **{"censor_above": 4, **options})


def test_fits_with_other_caps_are_not_compared():
    y = np.minimum(Case("Poisson").frame(50).y, 4)
    with pytest.raises(ValueError, match="not censored at the same values"):
        az.compare_models([az.Poisson(y).fit(), az.Poisson(y, censor_above=4).fit()])


def test_a_choice_among_censored_models():
    frame = Case("NegativeBinomial").frame(500)
    choice = az.select_model("y ~ x + d", frame, censor_above=6, n_resamples=39, rng=0)
    assert choice.best_name == "NegativeBinomial"
    assert all(fit.endog.max() == 6 for fit in choice.fits.values())


def test_a_cap_is_reached_in_single_precision_too():
    rng = np.random.default_rng(0)
    y = np.clip(rng.normal(1, 1, 300), 0, 1.9)
    exact, rounded = (az.Tobit(x, censor_above=1.9).fit() for x in (y, y.astype("float32")))
    assert_allclose(rounded.params, exact.params, 1e-6)


def test_a_cap_that_is_never_reached_or_missing_gets_a_warning():
    y = np.arange(1.0, 9)
    with pytest.warns(ModelWarning, match="No value reaches censor_above: the largest is 8"):
        az.Gamma(y, censor_above=2000)
    with pytest.warns(ModelWarning, match="2 rows are dropped .* write np.inf"):
        az.Gamma(y, censor_above=[np.nan] * 2 + [7] * 6, missing="drop")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("NegativeBinomial", {"censor_above": 1}),
        ("HurdleNegativeBinomial", {"censor_above": 2}),
        ("ZeroInflatedBetaNegativeBinomial", {"censor_above": 3}),
        ("GeneralizedPoisson", {"censor_above": 4, "truncation": 2}),
    ],
)
def test_a_cap_must_leave_a_probability_for_each_parameter(nmes, name, options):
    y = nmes.visits[nmes.visits > options.get("truncation", -1)]
    with pytest.raises(ValueError, match="too few different counts"):
        getattr(az, name)(y, **options)
    higher = {**options, "censor_above": options["censor_above"] + 1}
    assert getattr(az, name)(y, **higher).fit().converged


def test_a_mean_that_lies_mostly_above_the_cap_gets_a_warning(nmes):
    fit = az.HurdleLogNormal.from_formula("visits ~ chronic", nmes, censor_above=2.5).fit()
    with pytest.warns(ModelWarning, match="most of the mean lies above the cap"):
        assert fit.predict().mean() > 2 * np.minimum(nmes.visits, 2.5).mean()


def test_the_last_bar_of_a_rootogram_is_the_cap(nmes):
    fit = az.HurdleGamma(nmes.visits, censor_above=9.5).fit()
    axes = fit.plot_rootogram(Figure().add_subplot()).axes[0]
    last = max(axes.patches, key=lambda bar: bar.get_x())
    assert last.get_height() ** 2 == pytest.approx((nmes.visits > 9).sum())
    assert axes.get_xticklabels()[-1].get_text() == "9.5+"


def test_an_exposure_without_a_log_link_gets_a_warning(nmes):
    with pytest.warns(ModelWarning, match="does not multiply it"):
        az.Tobit.from_formula("visits ~ chronic", nmes, exposure="age")
    logs = az.HurdleLogNormal.from_formula("visits ~ chronic", nmes, exposure="age").fit()
    assert_allclose(*logs.predict({"chronic": [1, 1]}, exposure=[1, 3]) / [1, 3])
