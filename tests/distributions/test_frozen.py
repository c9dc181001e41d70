import numpy as np
import pytest
from cases import every_model
from numpy.testing import assert_allclose
from scipy import stats

import aziad_sm as az


@every_model
def test_conversions_keep_the_distribution(case):
    frozen, y = case.distribution, np.arange(8.0)
    hurdle = frozen.to_hurdle()
    assert hurdle.name == "Hurdle" + case.baseline
    assert_allclose(hurdle.cdf(y), frozen.cdf(y))
    assert_allclose(hurdle.params["phi"], frozen.cdf(0) - frozen.cdf(-1e-300), atol=1e-15)
    if case.name != "HurdleGeometric":  # there phi = p: the test below covers that edge
        assert_allclose(hurdle.to_inflated().cdf(y), frozen.cdf(y))
    if case.prefix == "ZeroInflated":
        assert hurdle.to_inflated().params == pytest.approx(frozen.params)


def test_a_deficit_of_zeros_has_no_inflated_form():
    assert az.HurdleGeometric.distribution(phi=0.3, p=0.3).to_inflated().params["phi"] < 1e-12
    with pytest.raises(ValueError, match=r"0\.29 is below .* 0\.3"):
        az.HurdleGeometric.distribution(phi=0.29, p=0.3).to_inflated()


def test_parameters_broadcast():
    frozen = az.ZeroInflatedPoisson.distribution(phi=[[0], [0.5], [1]], lam=[1, 4])
    assert_allclose(frozen.mean(), [[1, 4], [0.5, 2], [0, 0]])
    assert_allclose(
        frozen.ppf(0.75), [stats.poisson.ppf(0.75, [1, 4]), stats.poisson.ppf(0.5, [1, 4]), [0, 0]]
    )
    draws = frozen.rvs((4000, 3, 2), rng=0)
    assert draws.dtype == np.int64
    assert_allclose(draws.mean(axis=0), frozen.mean(), atol=0.15)
    assert np.array_equal(frozen.rvs(random_state=3), frozen.rvs(rng=3))


def test_fractional_n_is_normalised():
    frozen, y = az.HurdleBetaBinomial.distribution(phi=0.2, n=5.5, alpha=8, beta=1.2), np.arange(8)
    mass = frozen.pmf(y)
    assert_allclose([mass.sum(), mass[0], mass[6]], [1, 0.2, 0])
    assert_allclose(frozen.cdf(y), mass.cumsum())
    assert_allclose([frozen.mean(), frozen.var()], [mass @ y, mass @ y**2 - (mass @ y) ** 2])
    for drawn in (frozen, frozen.to_inflated()):
        assert_allclose(
            np.bincount(drawn.rvs(20_000, rng=0), minlength=8) / 20_000, mass, atol=0.015
        )


def test_missing_moments_are_infinite():
    frozen = az.HurdleBetaNegativeBinomial.distribution(phi=0.5, r=2, alpha=[0.8, 1.5, 3], beta=1)
    assert list(np.isinf(frozen.mean())) == [True, False, False]
    assert list(np.isinf(frozen.var())) == [True, True, False]


def test_far_tails_stay_finite_in_logs():
    assert_allclose(az.Poisson.distribution(lam=1).logsf(1000), stats.poisson.logpmf(1001, 1), 1e-6)
    assert_allclose(
        az.Poisson.distribution(lam=1e4).logcdf([0, 3]), [-1e4, stats.poisson.logpmf(3, 1e4)], 1e-7
    )
    assert_allclose(az.Gamma.distribution(shape=2, rate=1).logsf(1000), np.log(1001) - 1000, 1e-5)
    assert az.Poisson.distribution(lam=1e6).ppf(1e-20) == pytest.approx(1e6 - 9262, abs=20)


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ({"phi": 0.3}, TypeError, "missing: lam"),
        ({"phi": 0.3, "mu": 1}, TypeError, "'mu'.*'phi', 'lam'"),
        ({"phi": 1.2, "lam": 1}, ValueError, "phi must be between 0 and 1, not 1.2"),
        ({"phi": 0.3, "lam": [1, -2]}, ValueError, "lam must be .* not -2"),
        ({"phi": 0.3, "lam": np.nan}, ValueError, "lam must be .* not nan"),
        ({"phi": 0.3, "lam": "1"}, TypeError, "lam must be a number"),
    ],
)
def test_bad_parameters(params, error, message):
    with pytest.raises(error, match=message):
        az.HurdlePoisson.distribution(**params)


def test_lists_broadcast_as_in_scipy():
    rates, column = [2.0, 7.0], [[0.5], [0.9], [0.99]]
    ours, theirs = az.Poisson.distribution(lam=rates), stats.poisson(rates)
    for name in ("interval", "ppf", "isf", "pmf", "logpmf", "cdf", "sf", "logcdf", "logsf"):
        given = column if name in ("interval", "ppf", "isf") else [[1], [9]]
        assert_allclose(getattr(ours, name)(given), getattr(theirs, name)(given))
    assert_allclose(ours.moment([1, 3]), [2, stats.poisson(7).moment(3)])
    assert_allclose(
        ours.expect(lb=[1, 5], ub=[4, 9], conditional=True),
        [
            stats.poisson(m).expect(lb=a, ub=b, conditional=True)
            for m, a, b in ((2, 1, 4), (7, 5, 9))
        ],
    )
    with pytest.raises(ValueError, match="confidence must lie between 0 and 1, not 95"):
        ours.interval([0.5, 95])
