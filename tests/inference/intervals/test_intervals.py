"""Profile and bootstrap intervals."""

import numpy as np
import pytest
from cases import Case, bnb, every_model, paper_sample
from numpy.testing import assert_allclose
from scipy import optimize, stats

import aziad_sm as az

DROP = stats.chi2.isf(0.05, 1) / 2


def deviance_at(fit, index, value, bounds):
    """Half the profile deviance, by a general optimiser."""

    def loss(rest):
        # After a first step to an astronomical loss, the line search would give up.
        return min(-fit.model.loglike(np.insert(rest, index, value)), 1e9)

    start, bounds = np.delete(np.asarray(fit.params), index), np.delete(bounds, index, axis=0)
    if not start.size:
        return fit.llf + loss(start)
    options = {"ftol": 1e-14, "gtol": 1e-7}
    return (
        fit.llf
        + optimize.minimize(loss, np.clip(start, *bounds.T), bounds=bounds, options=options).fun
    )


@every_model
@pytest.mark.parametrize("covariates", [False, True])
def test_profile_ends_lie_on_the_contour(case, covariates):
    model = (
        case.regression(case.frame(1500))
        if covariates
        else case.model(case.distribution.rvs(4000, rng=0), **case.options)
    )
    fit = model.fit()
    ends, params = np.asarray(fit.conf_int(method="profile")), np.asarray(fit.params)
    assert np.all((ends[:, 0] < params) & (params < ends[:, 1]))
    bounds = np.array(
        [
            # Not below 0, where the general optimiser could leave a generalised Poisson's support.
            (max(p.lower, 0) + 1e-3 if np.isfinite(p.lower) else -50, min(p.upper - 1e-3, 1e3))
            for p in model.data.specification.problem.rows.ranges
        ]
    )
    # The BNB's beta is kept below r, which the general optimiser does not know: take alpha.
    last = len(params) - 1 - (case.baseline == "BetaNegativeBinomial")
    for index, side in ((0, 0), (last, 1)):
        assert deviance_at(fit, index, ends[index, side], bounds) == pytest.approx(DROP, abs=2e-4)


def test_intervals_at_no_inflation():
    y = np.repeat(np.arange(6), [24, 56, 57, 37, 18, 8])
    fit = az.ZeroInflatedPoisson(y).fit()
    assert fit.params[0] == 0 and np.isnan(fit.conf_int()[0]).all()
    (low, high), _ = fit.conf_int(method="profile")
    assert low == 0 and deviance_at(fit, 0, high, np.array([[0, 1], [0.1, 9]])) == pytest.approx(
        DROP, abs=1e-4
    )
    assert fit.conf_int(method="bootstrap", rng=0)[0, 0] == 0


def test_an_open_end_at_the_poisson_limit():
    y = np.random.default_rng(0).binomial(40, 0.1, 200)
    fit = az.NegativeBinomial(y).fit()
    (low, high), (_, top) = fit.conf_int(method="profile")
    assert fit.boundary == ("Poisson limit",) and (high, top) == (np.inf, 1)
    assert fit.llf - stats.nbinom.logpmf(y, low, low / (low + y.mean())).sum() == pytest.approx(
        DROP, abs=1e-4
    )
    assert fit.conf_int(method="bootstrap", rng=0)[0, 1] == np.inf
    regression = az.NegativeBinomial(y, np.ones(200)).fit()
    assert_allclose(regression.conf_int(method="profile")[1], [0, 1 / low], 1e-4)


def test_intervals_on_the_ridge():
    sample = paper_sample("bnb_hurdle_10000")
    fit = az.HurdleBetaNegativeBinomial(**sample).fit()
    ends = fit.conf_int(method="profile")
    y = sample["endog"][1:]
    counts = sample["freq_weights"][1:]
    assert np.isfinite(ends).all() and np.all((ends[:, 0] < fit.params) & (fit.params < ends[:, 1]))

    def truncated(r, alpha, beta):
        return counts @ (bnb._logpmf(y, r, alpha, beta) - np.log1p(-bnb._pmf(0, r, alpha, beta)))

    for r in ends[1]:
        found = optimize.minimize(
            lambda x, r=r: -truncated(r, *x), [7, 3], bounds=[(1, 30), (0.5, r)]
        )
        assert truncated(*fit.params[1:]) + found.fun == pytest.approx(DROP, abs=1e-3)
    assert np.isfinite(fit.conf_int(method="bootstrap", n_resamples=99, rng=0)).all()


def test_whole_n_and_separation(nmes):
    ends = az.BetaBinomial(nmes.visits).fit().conf_int(method="profile")
    assert ends.loc["n", 0] % 1 == 0 and ends.loc["n", 0] > 89 and ends.loc["n", 1] == np.inf
    rows = nmes.head(300).assign(never=lambda f: 1 * ((f.visits == 0) & (f.index < 100)))
    low, high = (
        az.HurdlePoisson.from_formula("visits ~ 1 | never", rows)
        .fit()
        .conf_int(method="profile")
        .loc["zero_never"]
    )
    assert 1 < low < 8 and high == np.inf


def test_bootstrap_intervals_approach_walds_and_follow_clusters():
    case = Case("HurdlePoisson")
    frame = case.frame(400)
    wald = case.regression(frame).fit(cov_type="HC0")
    doubled = frame.loc[frame.index.repeat(4)]
    clustered = case.regression(doubled).fit(cov_type="cluster", cov_kwds={"groups": doubled.index})
    for fit in (wald, clustered):
        ends = fit.conf_int(method="bootstrap", n_resamples=399, rng=0, progress=False)
        assert_allclose((ends - wald.conf_int()).div(wald.bse, axis=0), 0, atol=0.6)


def test_wald_intervals_are_cut_to_the_range():
    ends = az.HurdleNegativeBinomial([0, 3, 1, 9, 4, 2, 6, 1]).fit().conf_int()
    assert ends[0, 0] == ends[1, 0] == 0 and ends[2, 1] <= 1


def test_bootstrap_intervals_under_separation(nmes):
    rows = nmes.head(300).assign(never=lambda f: 1 * ((f.visits == 0) & (f.index < 100)))
    fit = az.HurdlePoisson.from_formula("visits ~ never + age | never", rows).fit()
    ends = fit.conf_int(method="bootstrap", n_resamples=99, rng=0)
    assert list(ends.loc["zero_never"]) == list(fit.conf_int(method="profile").loc["zero_never"])
    assert list(ends.loc["never"]) == [-np.inf, np.inf] and np.isfinite(ends.loc["age"]).all()


@pytest.mark.parametrize("trials", [3, np.full(54, 3)])
def test_a_profile_spans_a_second_peak_at_no_inflation(trials):
    y = [0] * 24 + [2] + [3] * 29
    fit = az.ZeroInflatedBetaBinomial(y, trials=trials).fit()
    assert fit.params[0] > 0.4 and fit.llf - az.BetaBinomial(y, trials=3).fit().llf < DROP
    assert fit.conf_int(method="profile")[0, 0] == 0


def test_phi_has_no_error_where_the_baseline_can_take_over_the_zeros():
    fit = az.ZeroInflatedBetaBinomial([0] * 20 + [5] * 9).fit()
    assert np.isnan(fit.bse[0]) and fit.conf_int(method="profile")[0, 0] == 0


def test_a_profile_spans_both_orders_of_a_whole_r():
    y = az.BetaNegativeBinomial.distribution(r=2, alpha=8, beta=30).rvs(200, rng=0)
    fit = az.BetaNegativeBinomial(y, integer=True).fit()
    ends = fit.conf_int(method="profile")
    for r in (2, 30):
        assert deviance_at(fit, 0, r, np.array([[0.5, 200]] * 3)) < DROP
        assert ends[0, 0] <= r <= ends[0, 1]
