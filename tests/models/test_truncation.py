"""``truncation=k`` in every count family, against scipy's masses."""

import pickle

import numpy as np
import pytest
from cases import COUNT_CASES, Case, derivative
from numpy.testing import assert_allclose
from scipy import stats

import aziad_sm as az

plain_counts = pytest.mark.parametrize(
    "case", [x for x in COUNT_CASES if not x.prefix], ids=lambda x: x.name
)
COUNTS = np.arange(300.0)[:, None]


@plain_counts
def test_the_likelihood_predictions_and_draws(case):
    frame = case.frame(900).query("y > 2")
    model, params = case.regression(frame, truncation=2), case.coefficients * 0.95
    base = case.by_row(params, model.exog, model.exog)[0]
    assert_allclose(model.loglikeobs(params), base.logpmf(model.endog) - np.log(base.sf(2)), 1e-8)
    assert_allclose(model.score(params), derivative(model.loglike, params), 1e-6, 1e-6)
    assert_allclose(model.hessian(params), derivative(model.score, params), 1e-6, 1e-6)

    x = model.exog[:3]
    base = case.by_row(params, x, x)[0]
    masses = base.pmf(COUNTS) * (COUNTS > 2) / base.sf(2)
    mean = (COUNTS * masses).sum(axis=0)
    expected = {
        "mean": mean,
        "var": ((COUNTS - mean) ** 2 * masses).sum(axis=0),
        "mean-main": base.mean(),
        "prob-trunc": base.cdf(2),
        "prob-zero": 0,
    }
    for which, value in expected.items():  # the longest tail has 1% of its variance beyond 300
        assert_allclose(
            model.predict(params, x, which=which), value, 0.01 if "BetaNeg" in case.name else 1e-7
        )
    assert_allclose(model.predict(params, x, which="prob", y_values=range(6)), masses[:6].T, 1e-8)
    frozen = pickle.loads(pickle.dumps(model.get_distribution(params, x)))
    assert_allclose(frozen.cdf(COUNTS[:9]), masses.cumsum(axis=0)[:9], 1e-8)
    assert np.all(frozen.support()[0] == 3) and np.all(frozen.ppf(1e-9) == 3)
    draws = frozen.rvs((5000, 3), rng=0)
    assert draws.min() == 3
    assert_allclose((draws <= 4).mean(axis=0), frozen.cdf(4), atol=0.03)


@plain_counts
@pytest.mark.filterwarnings("ignore::aziad_sm.BoundaryWarning")
def test_fits_with_and_without_covariates(case):
    frame = case.frame(900).query("y > 2")
    fit = case.regression(frame, truncation=2).fit()
    assert fit.converged and fit.llf >= fit.model.loglike(case.coefficients)
    assert fit.check_fit(99, rng=0).pvalue > 0.01
    slope = derivative(lambda h: fit.predict(frame.assign(x=frame.x + h[0])).mean(), [0])[0]
    assert fit.get_margeff(variables="x").margeff[0] == pytest.approx(slope, rel=1e-5)
    alone = case.model(frame.y, truncation=2, **case.options).fit()
    assert alone.converged and alone.llf == pytest.approx(fit.llnull, abs=1e-5)
    assert alone.ks_test(n_resamples=9, rng=0).n_failed == 0


def test_a_truncation_far_in_the_tail():
    ones, y = np.ones((3, 1)), np.array([41, 42, 41])
    model = az.NegativeBinomial(y, ones, truncation=40)
    base = stats.nbinom(2, 2 / 2.1)
    masses = base.pmf(41 + COUNTS[:60, 0]) / base.sf(40)
    params = [np.log(0.1), 0.5]
    assert_allclose(model.loglikeobs(params), np.log(masses[y - 41]), 1e-9)
    assert_allclose(model.predict(params), 41 + COUNTS[:60, 0] @ masses, 1e-10)
    assert_allclose(
        model.predict(params, which="var"), np.cov(COUNTS[:60, 0], aweights=masses, ddof=0), 1e-7
    )
    assert model.get_distribution(params).rvs((2000, 3), rng=0).mean() == pytest.approx(
        41.051, abs=0.015
    )


def test_only_the_lowest_count():
    with pytest.warns(az.BoundaryWarning, match="every count is 3"):
        assert az.Poisson([3, 3, 3], truncation=2).fit().llf == pytest.approx(0, abs=1e-6)


def test_models_of_one_truncation_are_nested_and_chosen_among():
    frame = Case("NegativeBinomial").frame(900).query("y > 1")
    choice = az.select_model("y ~ x + d", frame, truncation=1, n_resamples=39, rng=0)
    assert choice.best_name == "NegativeBinomial" and choice.best.model.truncation == 1
    assert choice.fits["Poisson"].lr_test(choice.best, "chi2").df == 1
    with pytest.raises(ValueError, match="not nested"):
        az.Poisson.from_formula("y ~ x", frame, truncation=0).fit().lr_test(choice.best, "chi2")
