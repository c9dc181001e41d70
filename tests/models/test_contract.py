"""What every model must satisfy. A new baseline joins through its entry in cases.py."""

import numpy as np
import pytest
from cases import LINKS, MODELS, derivative, every_model
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from statsmodels.base.model import GenericLikelihoodModel

COUNTS = np.arange(20_000.0)


def points(case):
    return np.arange(-1.0, 30) if case.discrete else np.array([-1, 0, 0.01, 0.5, 2, 7, 15])


def quadrature(case):
    """Nodes, and the probability that each stands for."""
    if case.discrete:
        y = COUNTS[case.distribution.pmf(COUNTS) > 0]
        return y, case.distribution.pmf(y)
    t, w = np.polynomial.legendre.leggauss(600)
    if case.baseline == "Normal":
        y, w = 20 * t + 1, 20 * w
    elif case.baseline == "Beta":
        y = special.expit(36 * t)
        w = 36 * w * y * (1 - y)
    else:
        y, w = np.exp(17 * t - 10), 17 * w * np.exp(17 * t - 10)
    mass = w * case.distribution.pdf(y)
    if case.prefix or case.own_zeros:
        return np.append(y, 0), np.append(mass, np.exp(case.logpdf(0)))
    return y, mass


def test_there_are_51_statsmodels_models():
    assert len(MODELS) == 51
    assert all(issubclass(model, GenericLikelihoodModel) for model in MODELS.values())


@every_model
def test_density_agrees_with_scipy(case):
    assert_allclose(case.distribution.logpdf(points(case)), case.logpdf(points(case)), 1e-11)


@every_model
def test_mass_sums_to_one_and_gives_the_moments(case):
    y, mass = quadrature(case)
    assert_allclose(mass.sum(), 1, 1e-9)
    assert_allclose(case.distribution.mean(), mass @ y, 1e-8)
    assert_allclose(case.distribution.var(), mass @ (y - mass @ y) ** 2, 1e-6)


@every_model
def test_cdf_accumulates_the_density(case):
    y, frozen = points(case), case.distribution
    if case.discrete:
        expected = np.exp(case.logpdf(y)).cumsum()
    else:
        start, phi = max(case.base.support()[0], -40), case.named.get("phi", 0)
        weight, zero = (
            case.weight(case.base, phi),
            np.exp(case.logpdf(0)) if case.own_zeros else phi,
        )
        expected = [
            weight * integrate.quad(case.base.pdf, start, max(x, start))[0] + zero * (x >= 0)
            for x in y
        ]
    assert_allclose(frozen.cdf(y), expected, atol=1e-9)
    assert_allclose(frozen.sf(y), 1 - np.array(expected), atol=1e-9)
    assert list(frozen.cdf([-np.inf, np.inf])) == list(frozen.sf([np.inf, -np.inf])) == [0, 1]


@every_model
def test_quantiles_invert_the_cdf(case):
    frozen, q = case.distribution, np.array([0.001, 0.1, 0.25, 0.5, 0.9, 0.9999])
    y = frozen.ppf(q)
    assert np.all(frozen.cdf(y) >= q - 1e-12)
    assert np.all(frozen.cdf(y - 1e-6) < q)
    assert_allclose(frozen.isf(1 - q), y, 1e-9)
    assert_allclose(frozen.ppf(frozen.cdf(y)), y, 1e-8, 1e-12)


@every_model
def test_samples_match_the_cdf(case):
    y = np.sort(case.distribution.rvs(40_000, rng=0))
    grid = np.unique(y[::100])
    gap = np.abs(np.searchsorted(y, grid, "right") / len(y) - case.distribution.cdf(grid)).max()
    assert gap < stats.kstwo.isf(1e-4, len(y))


@every_model
def test_likelihood_and_derivatives_away_from_the_maximum(case):
    y = case.distribution.rvs(150, rng=1)
    model, params = case.plain(y), case.params * 1.1
    assert_allclose(model.loglikeobs(case.params), case.logpdf(y), 1e-11, 1e-14)  # a log can be 0
    assert_allclose(model.loglike(params), model.loglikeobs(params).sum(), 1e-12)
    assert_allclose(model.score_obs(params), derivative(model.loglikeobs, params), 1e-6, 1e-8)
    assert_allclose(model.score(params), derivative(model.loglike, params), 1e-6, 1e-6)
    assert_allclose(model.hessian(params), derivative(model.score, params), 1e-6, 1e-6)


@every_model
def test_information_is_the_variance_of_the_score(case):
    y, mass = quadrature(case)
    model = case.plain(y)
    scores = model.score_obs(case.params)
    expected = (scores.T * mass) @ scores
    found = model.information(case.params) / len(y)
    if case.baseline == "BetaBinomial":
        # The support moves with n, so its score has a mean. It is centred among non-zero counts.
        n, nonzero = len(case.params) - 3, y > 0
        found, expected = (np.delete(np.delete(x, n, 0), n, 1) for x in (found, expected))
        assert abs(mass[nonzero] @ scores[nonzero, n]) > 0.01
    assert_allclose(found, expected, 1e-7, 1e-9)


@every_model
def test_parameters_are_recovered(case):
    fit = case.plain(case.distribution.rvs(50_000, rng=2)).fit()
    assert fit.converged
    assert np.all(np.abs(fit.params - case.params) <= 4 * np.nan_to_num(fit.bse))
    assert_allclose(fit.llf, fit.model.loglike(fit.params), 1e-12)
    assert_allclose(
        [fit.aic, fit.bic], -2 * fit.llf + len(fit.params) * np.array([2, np.log(50_000)])
    )
    if not fit.boundary:
        assert_allclose(
            fit.cov_params(), np.linalg.inv(50_000 * fit.fisher_information()), 1e-6, 1e-14
        )


@every_model
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.filterwarnings("ignore:The .* has no log link")
def test_regression_likelihood_and_derivatives(case, link):
    frame = case.frame(80).assign(
        o=np.linspace(-0.3, 0.3, 80), e=np.linspace(2, 1, 80), w=np.arange(80) % 3
    )
    link = link if case.prefix else "logit"
    model = case.regression(frame, inflation=link, offset="o", exposure="e", freq_weights="w")
    params, offset = case.coefficients * 0.9, (frame.o + np.log(frame.e)).to_numpy()
    expected = case.logpdf(
        model.endog, *case.by_row(params, model.exog, model.exog[:, :2], link, offset)
    )
    assert_allclose(model.loglikeobs(params), frame.w * expected, 1e-10)
    assert_allclose(model.score_obs(params), derivative(model.loglikeobs, params), 1e-6, 1e-7)
    assert_allclose(model.score(params), derivative(model.loglike, params), 1e-6, 1e-6)
    assert_allclose(model.hessian(params), derivative(model.score, params), 1e-6, 1e-6)


@every_model
def test_regression_information_is_the_variance_of_the_score(case):
    y, mass = quadrature(case)
    width = mass / np.maximum(case.distribution.pdf(y), 1e-300)
    if case.discrete and not case.options:
        y, width = COUNTS[:3000], np.ones(3000)
    rows = np.array([[1, -1, 0], [1, 0.5, 1], [1, 1, 0]])

    def model(y, x):
        return case.model(y, x, x[:, :2] if case.prefix else None, **case.options)

    spread = model(np.tile(y, 3), np.repeat(rows, len(y), axis=0))
    scores, mass = spread.score_obs(case.coefficients), np.exp(spread.loglikeobs(case.coefficients))
    expected = (scores.T * mass * np.tile(width, 3)) @ scores
    assert_allclose(
        model(np.full(3, y[0] if not case.discrete else 1), rows).information(case.coefficients),
        expected,
        1e-7,
        1e-8,
    )


@every_model
def test_regression_reaches_the_maximum_of_an_independent_likelihood(case):
    # The slow references sum a series for each row.
    model = case.regression(case.frame(500 if case.baseline == "ConwayMaxwellPoisson" else 1500))
    fit, x = model.fit(), model.exog

    def loglike(params):
        return case.logpdf(model.endog, *case.by_row(params, x, x[:, :2])).sum()

    bounds = [(None, None)] * (len(fit.params) - len(case.shapes)) + [
        (0.05, 0.95 if case.options else 100)
    ] * len(case.shapes)
    if case.baseline == "Tweedie":
        bounds[-2:] = (0.5, 100), (1.1, 1.9)
    other = optimize.minimize(
        lambda p: -loglike(p), case.coefficients, method="L-BFGS-B", bounds=bounds
    )
    assert fit.converged and not fit.boundary
    assert_allclose(fit.llf, loglike(fit.params.to_numpy()), 1e-11)
    assert fit.llf >= -other.fun - 1e-6
    assert np.all(np.abs(fit.params - case.coefficients) < 4 * fit.bse)
    assert_allclose(fit.cov_params(), np.linalg.inv(-model.hessian(fit.params)), 1e-6, 1e-12)
