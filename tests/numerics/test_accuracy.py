"""Accuracy at the limits and in the tails, against mpmath."""

import mpmath
import numpy as np
import pytest
from cases import exact_log_mass
from numpy.testing import assert_allclose
from scipy import stats

import aziad_sm as az
from aziad_sm._numerics.gamma import cross_difference, stirling
from aziad_sm._numerics.jets import variables

EXTREME = [
    ("Poisson", [1e12], [1e12, 1e12 + 3e6, 0, 5]),
    ("NegativeBinomial", [1e13, 1 - 1e-12], [0, 3, 10, 40]),
    ("NegativeBinomial", [1e-12, 1e-6], [1, 7, 1e6]),
    ("NegativeBinomial", [0.03, 1e-12], [0, 2, 1e12]),
    ("BetaBinomial", [1e14, 0.7, 1e12], [0, 1, 50, 3000]),
    ("BetaBinomial", [40, 1e13, 2e13], [0, 13, 40]),
    ("BetaBinomial", [65431, 1e-9, 0.2], [1, 300, 65431]),
    ("BetaNegativeBinomial", [1e14, 1e22, 1e14], [1e6, 1e6 + 2000]),
    ("BetaNegativeBinomial", [3.3, 0.4, 1e-11], [1, 9, 1e12]),
]


def frozen(baseline, params, prefix="", **phi):
    names = {
        "Poisson": ["lam"],
        "NegativeBinomial": ["r", "p"],
        "BetaBinomial": ["n", "alpha", "beta"],
    }
    named = dict(zip(names.get(baseline, ["r", "alpha", "beta"]), params))
    return getattr(az, prefix + baseline).distribution(**phi, **named)


@pytest.mark.parametrize(("baseline", "params", "counts"), EXTREME)
@mpmath.workdps(70)
def test_log_mass_near_the_limits(baseline, params, counts):
    exact = [exact_log_mass(baseline, params, y) for y in counts]
    assert_allclose(frozen(baseline, params).logpmf(counts), list(map(float, exact)), 1e-10)
    log_nonzero = mpmath.log(-mpmath.expm1(exact_log_mass(baseline, params, 0)))
    hurdle = frozen(baseline, params, "Hurdle", phi=0)
    assert_allclose(hurdle.logpmf(counts[-1]), float(exact[-1] - log_nonzero), 1e-10)


@mpmath.workdps(80)
def test_gamma_differences_keep_their_relative_accuracy():
    for x, s, t in 10 ** np.random.default_rng(0).uniform(-10, 14, (40, 3)):
        jet, (a, b, c) = cross_difference(*variables((x, s, t))), map(mpmath.mpf, (x, s, t))
        for found, f in (
            (jet.value, mpmath.loggamma),
            (jet.first[0], mpmath.digamma),
            (jet.second[0, 0], lambda z: mpmath.psi(1, z)),
        ):
            assert_allclose(found, float(f(a + b + c) - f(a + b) - f(a + c) + f(a)), 1e-13)
        exact = [mpmath.digamma(a) - mpmath.log(a), mpmath.psi(1, a) - 1 / a]
        assert_allclose(stirling(x)[1:], list(map(float, exact)), 1e-12)


@pytest.mark.parametrize("params", [(3.5, 0.5, 2.0), (0.2, 1.7, 40.0), (900.0, 0.05, 0.3)])
@mpmath.workdps(40)
def test_bnb_tail_at_a_trillion(params):
    y = 1e12

    def mass(t):
        return mpmath.exp(
            exact_log_mass("BetaNegativeBinomial", params, (y + 0.5) * mpmath.exp(t)) + t
        )

    # This far out the sum equals the integral from the midpoint to 24 digits. Past `far` the
    # mass is a power of the count.
    far = 25
    tail = (y + 0.5) * (
        mpmath.quad(mass, np.linspace(0, far, 6), method="gauss-legendre", maxdegree=4)
        + mass(far) / params[1]
    )
    distribution = frozen("BetaNegativeBinomial", params)
    assert_allclose(distribution.sf(y), float(tail), 1e-10)
    assert_allclose(distribution.cdf(y), float(1 - tail), 1e-10)
    assert_allclose(distribution.isf(float(tail)), y, 1e-8)


def test_beta_family_cdfs_equal_summed_masses():
    rng, y = np.random.default_rng(1), np.arange(1500.0)
    for first, alpha, beta in 10 ** rng.uniform(-2, 3.3, (40, 3)):
        for baseline, size in (("BetaNegativeBinomial", first), ("BetaBinomial", np.ceil(first))):
            distribution = frozen(baseline, [size, alpha, beta])
            assert_allclose(
                distribution.cdf(y[::37]), distribution.pmf(y).cumsum()[::37], 1e-9, 1e-280
            )


@pytest.mark.parametrize(
    ("baseline", "params"),
    [
        ("Poisson", [1e-14]),
        ("NegativeBinomial", [1e-12, 0.01]),
        ("BetaBinomial", [500, 1e-12, 3.0]),
        ("BetaNegativeBinomial", [20.0, 0.6, 1e-12]),
    ],
)
def test_sampling_is_exact_when_the_baseline_is_nearly_all_zero(baseline, params):
    hurdle = frozen(baseline, params, "Hurdle", phi=0.2)
    y = np.sort(hurdle.rvs(30_000, rng=0))
    grid = np.unique(y[::50])
    assert np.abs(
        np.searchsorted(y, grid, "right") / len(y) - hurdle.cdf(grid)
    ).max() < stats.kstwo.isf(1e-4, len(y))


@pytest.mark.parametrize(
    ("model", "params", "grid"),
    [
        (az.NegativeBinomial, [0.05, 1e-4], np.arange(600_000.0)),
        (az.NegativeBinomial, [4000, 0.01], np.arange(330_000.0, 470_000)),
        (az.BetaNegativeBinomial, [60, 3.5, 9], np.arange(600_000.0)),
        (az.BetaBinomial, [0.3, 0.2], np.arange(5001.0)),
    ],
)
def test_information_by_quadrature_equals_the_full_sum(model, params, grid):
    summed = model(grid, trials=5000) if model is az.BetaBinomial else model(grid)
    scores = summed.score_obs(params)
    expected = (scores.T * np.exp(summed.loglikeobs(params))) @ scores
    assert_allclose(summed.information(params) / len(grid), expected, 1e-6)
