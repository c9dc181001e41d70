"""Wild offsets and outlying covariates: true log-likelihoods, true predictions, and the maximum."""

import mpmath
import numpy as np
import pytest
from cases import TRIALS, conway, derivative, every_model
from numpy.testing import assert_allclose

import aziad_sm as az

pytestmark = pytest.mark.filterwarnings("ignore:The offset runs from")


def exact_log_density(baseline, y, predictor, shapes):
    gamma, log, scale = mpmath.loggamma, mpmath.log, mpmath.exp(predictor)

    def beta(a, b):
        return gamma(a) + gamma(b) - gamma(a + b)

    if baseline == "Poisson":
        return y * predictor - scale - gamma(y + 1)
    if baseline in ("Geometric", "NegativeBinomial"):
        r = 1 / shapes[0] if shapes else mpmath.mpf(1)
        ways = gamma(r + y) - gamma(r) - gamma(y + 1)
        return ways - r * mpmath.log1p(scale / r) - y * mpmath.log1p(r / scale)
    if baseline == "GeneralizedPoisson":
        rate, first = ((scale + shapes[0] * x) / (1 + shapes[0]) for x in (y, 0))
        return log(first) + (y - 1) * log(rate) - rate - gamma(y + 1)
    if baseline == "ConwayMaxwellPoisson":
        return conway(y, scale, shapes[0])
    if baseline == "Binomial":
        return log(mpmath.binomial(TRIALS, y)) + y * predictor - TRIALS * mpmath.log1p(scale)
    if baseline == "Beta":
        b = shapes[0] / (1 + scale)
        return (b * scale - 1) * log(y) + (b - 1) * log(1 - y) - beta(b * scale, b)
    if baseline == "TruncatedNormal":
        return log(mpmath.npdf(y, predictor, shapes[0]) / mpmath.ncdf(predictor / shapes[0]))
    if baseline == "Tobit":
        return log(
            mpmath.npdf(y, predictor, shapes[0]) if y else mpmath.ncdf(0, predictor, shapes[0])
        )
    if baseline == "Tweedie" and shapes[1] > 2 - 1e-7:
        return exact_log_density("Gamma", y, predictor, [1 / shapes[0]]) if y else -mpmath.inf
    if baseline == "Tweedie":
        spread, power = shapes
        rate, shape = scale ** (2 - power) / (spread * (2 - power)), (2 - power) / (power - 1)
        x = y / (spread * (power - 1) * scale ** (power - 1))
        jumps = (j * log(rate * x**shape) - gamma(j + 1) - gamma(j * shape) for j in range(1, 150))
        return -rate + (log(mpmath.fsum(map(mpmath.exp, jumps)) / y) - x if y else 0)
    if baseline == "BetaBinomial":
        b = (1 / shapes[0] - 1) / (1 + scale)
        ways = log(mpmath.binomial(TRIALS, y))
        return ways + beta(y + b * scale, TRIALS - y + b) - beta(b * scale, b)
    if baseline == "BetaNegativeBinomial":
        a, b = shapes
        r = scale * a / b
        return gamma(r + y) - gamma(r) - gamma(y + 1) + beta(r + a, y + b) - beta(a, b)
    if baseline in ("Normal", "LogNormal"):
        at, jacobian = (y, 0) if baseline == "Normal" else (log(y), log(y))
        return log(mpmath.npdf(at, predictor, shapes[0])) - jacobian
    if baseline == "HalfNormal":
        return log(2 / mpmath.pi) / 2 - predictor - (y / scale) ** 2 / 2
    k = shapes[0] if shapes else 1
    return k * (log(k) - predictor) - gamma(k) - k * y / scale + ((k - 1) * log(y) if y else 0)


def exact_term(case, y, zero, main, shapes):
    """One row's log-likelihood, with enough digits for differences of log-gammas at exp(main)."""
    with mpmath.workdps(40 + int(min(abs(main), 2500) * case.discrete / 2)):
        y, zero, main, *shapes = (mpmath.mpf(float(x)) for x in (y, zero, main, *shapes))
        phi, rest = 1 / (1 + mpmath.exp(-zero)), 1 / (1 + mpmath.exp(zero))
        inflated = case.prefix == "ZeroInflated" and case.own_zeros
        if case.prefix and y == 0 and not inflated:
            return float(mpmath.log(phi))
        term = exact_log_density(case.baseline, y, main, shapes)
        if inflated and y == 0:
            return float(mpmath.log(phi + rest * mpmath.exp(max(term, -1e9))))
        if case.prefix == "Hurdle" and case.own_zeros:
            log_zero = exact_log_density(case.baseline, 0, main, shapes)
            term -= mpmath.log(-mpmath.expm1(max(log_zero, -1e9)))
        return float(term + (mpmath.log(rest) if case.prefix else 0))


def model_of(case, y, x, offset):
    zero = {"exog_infl": np.ones((len(y), 1))} if case.prefix else {}
    return case.model(y, x, offset=offset, **zero, **case.options)


def exact_terms(case, y, x, offset, params):
    first = bool(case.prefix)
    main, shapes = x @ params[first : first + x.shape[1]] + offset, params[first + x.shape[1] :]
    return np.array([exact_term(case, *row, shapes) for row in zip(y, [params[0]] * len(y), main)])


def outcomes(case):
    values = (
        [1, 3, TRIALS]
        if case.discrete
        else [0.01, *([0.5, 0.99] if case.baseline == "Beta" else [2.5, 300])]
    )
    return np.array([0] * bool(case.prefix or case.own_zeros) + values, dtype=float)


@every_model
@pytest.mark.parametrize("predictor", [-900, -300, -151, -149, -60, 60, 149, 151, 300, 900])
def test_the_log_likelihood_and_its_derivatives_are_true(case, predictor):
    y = outcomes(case)
    x, offset = np.ones((len(y), 1)), np.full(len(y), float(predictor))
    model = model_of(case, y, x, offset)
    params = np.array([-0.8] * bool(case.prefix) + [0.1] + case.shapes)
    exact = exact_terms(case, y, x, offset, params)
    assert_allclose(model.loglikeobs(params), exact, 1e-11, 1e-10)
    if np.abs(exact).max() < 1e5:  # beyond, rounding swamps a numerical derivative
        assert_allclose(model.score(params), derivative(model.loglike, params), 1e-6, 1e-5)
        assert_allclose(model.hessian(params), derivative(model.score, params), 1e-6, 1e-5)


def test_a_tiny_shape_keeps_its_zeros_at_any_mean():
    y, ones = np.array([0.0, 2.0]), np.ones((2, 1))
    model = az.ZeroInflatedNegativeBinomial(y, ones, ones, offset=[900, 900])
    own = np.exp(-(900 + np.log(500)) / 500)
    assert model.loglikeobs([0, 0, 500])[0] == pytest.approx(np.log((1 + own) / 2), rel=1e-12)


def test_days_as_an_offset():
    rng = np.random.default_rng(2)
    days = rng.integers(1, 900, 200)
    fit = az.NegativeBinomial(rng.poisson(days / 300), np.ones((200, 1)), offset=days).fit()
    assert fit.converged and fit.llf == pytest.approx(-1165.622067, abs=1e-6)
    fit = az.Poisson([0, 1, 2, 3], np.ones((4, 1)), offset=[30, 90, 180, 365]).fit()
    assert fit.converged and fit.llf == pytest.approx(-642.734, abs=5e-4)


@every_model
@pytest.mark.parametrize("kind", ["days", "negative days", "outlier"])
def test_the_search_reaches_a_true_maximum(case, kind):
    frame = case.frame(30, seed=1)
    y, x = frame.y.to_numpy(), np.column_stack([np.ones(30), frame.x])
    offset = np.random.default_rng(0).integers(1, 900, 30) * {"days": 1.0, "outlier": 0}.get(
        kind, -1
    )
    if kind == "outlier":
        x[y.argmax() if case.baseline != "Poisson" else y.argmin(), 1] = -3000
    model = model_of(case, y, x, offset)
    fit = model.fit()
    params = np.asarray(fit.params)
    assert fit.converged
    assert fit.llf == pytest.approx(exact_terms(case, y, x, offset, params).sum(), abs=1e-6)
    for step in np.vstack([np.eye(len(params)), -np.eye(len(params))]):
        assert model.loglike(params * (1 + 1e-4 * step)) < fit.llf + 1e-6


def test_predictions_beyond_the_bound():
    x = np.column_stack([np.ones(6), np.arange(6.0)])
    y, new = [0, 1, 2, 0, 7, 20], np.array([[1, -500.0], [1, 300], [1, 600]])
    plain = az.NegativeBinomial(y, x).fit()
    assert_allclose(plain.predict(new), np.exp(new @ plain.params[:2]), 1e-12)
    hurdle = az.HurdlePoisson(y, x, x[:, :1]).fit()
    far = np.array([[1, -2000.0], [1, 2000]])
    with pytest.warns(UserWarning, match="overflows"):
        assert_allclose(hurdle.predict(far, exog_infl=far[:, :1]), [2 / 3, np.inf], 1e-7)
    assert_allclose(hurdle.predict(far[:1], exog_infl=far[:1, :1], which="var"), 2 / 9, 1e-7)


def test_probabilities_at_a_mean_that_overflows_are_not_given_silently():
    model = az.NegativeBinomial([0, 2], np.ones((2, 1)), offset=[0, 900])
    with pytest.warns(RuntimeWarning, match="exceeds 700"):
        model.predict([0, 500], which="prob-zero")
