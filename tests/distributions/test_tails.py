"""Tails and quantiles at large means and tiny shapes, against mpmath."""

import mpmath
import numpy as np
import pytest
from cases import exact_log_mass
from numpy.testing import assert_allclose
from scipy import special

import aziad_sm as az


def log_tail_of_ratio(above, below, log_bound, upper):
    """The log tail of a ratio of products of gamma variates, by inverting its Mellin transform."""
    if not upper:
        return log_tail_of_ratio(below, above, -log_bound, True)

    def cumulant(s):
        shifted = [x + s for x in above] + [x - s for x in below]
        return sum(map(mpmath.loggamma, shifted)) - s * log_bound

    end, low, high = mpmath.mpf(min(below, default=1e30)), -100.0, 30.0
    for _ in range(20):  # the saddle point, roughly
        middle = (low + high) / 2
        s = end / (1 + mpmath.exp(-middle))
        slope = sum(mpmath.log(x + s) for x in above) - sum(mpmath.log(x - s) for x in below)
        low, high = (low, middle) if slope > log_bound + 1 / s else (middle, high)
    width = (sum(1 / (x + s) for x in above) + sum(1 / (x - s) for x in below) + s**-2) ** -0.5
    peak, step = cumulant(s), width / 5
    line = [s + 1j * step * k for k in range(1, 90)]
    total = 0.5 / s + sum((mpmath.exp(cumulant(z) - peak) / z).real for z in line)
    return float(peak - cumulant(0) + mpmath.log(total * step / mpmath.pi))


def exact_log_tail(name, params, y, upper):
    y, params = mpmath.mpf(y), [mpmath.mpf(x) for x in params.values()]
    if name == "Poisson":
        ratio = [], [y + 1], -mpmath.log(params[0])
    elif name == "Gamma":
        ratio = params[:1], [], mpmath.log(y * params[1])
    elif name == "NegativeBinomial":
        ratio = params[:1], [y + 1], mpmath.log(params[1] / (1 - params[1]))
    elif name == "BetaBinomial":
        ratio = [params[1], params[0] - y], [params[2], y + 1], 0
    else:
        ratio = [params[0], params[2]], [params[1], y + 1], 0
    return log_tail_of_ratio(*ratio, upper)


LARGE = [
    *(("Poisson", {"lam": lam}) for lam in (1e4, 1e6, 1e8, 1e15)),
    *(("Gamma", {"shape": shape, "rate": 0.25}) for shape in (1e4, 1e7, 1e15)),
    ("NegativeBinomial", {"r": 300.0, "p": 1e-9}),
    ("NegativeBinomial", {"r": 1e14, "p": 0.2}),
    ("NegativeBinomial", {"r": 1e20, "p": 1 - 1e-12}),
    ("NegativeBinomial", {"r": 2e8, "p": 1 - 2e-5}),
    ("BetaBinomial", {"n": 1e5, "alpha": 3e4, "beta": 4e4}),
    ("BetaBinomial", {"n": 3e15, "alpha": 1e15, "beta": 2e15}),
    ("BetaNegativeBinomial", {"r": 1e6, "alpha": 2e3, "beta": 5e3}),
    ("BetaNegativeBinomial", {"r": 1e16, "alpha": 1e17, "beta": 1e15}),
]


@pytest.mark.parametrize(("name", "params"), LARGE)
@mpmath.workdps(50)
def test_tails_and_quantiles_at_large_means(name, params):
    distribution = getattr(az, name).distribution(**params)
    mean, spread = distribution.mean(), distribution.std() / distribution.mean()
    for z in (-45, -35, -5, -0.5, 0, 3, 5, 35, 45):
        y, upper = np.floor(mean * np.exp(z * spread)), z >= 0
        exact = exact_log_tail(name, params, y, upper)
        # What a few roundings of the mean do to the tail.
        tolerance = 1e-10 + 1e-15 * (abs(z) + 1) / spread
        near, far = ("sf", "cdf") if upper else ("cdf", "sf")
        assert getattr(distribution, "log" + near)(y) == pytest.approx(exact, abs=tolerance)
        if exact < -690:
            continue
        tail = np.exp(exact)
        assert_allclose(getattr(distribution, near)(y), tail, tolerance)
        assert_allclose(getattr(distribution, "log" + far)(y), np.log1p(-tail), 2 * tolerance)
        invert = distribution.isf if upper else distribution.ppf
        if name == "Gamma":
            assert_allclose(invert(tail), y, 1e-14 + 1e-10 * spread)
            continue
        log_mass = float(exact_log_mass(name, list(params.values()), y))
        assert distribution.logpmf(y) == pytest.approx(log_mass, abs=tolerance)
        if abs(z) in (0, 35):
            assert invert(tail + np.exp(log_mass) * (0.5 if upper else -0.5)) == y


def test_poisson_five_deviations_above_a_hundred_million():
    assert_allclose(az.Poisson.distribution(lam=1e8).sf(1e8 + 5e4), 2.8717e-7, 1e-4)


def test_tails_beyond_the_whole_numbers_of_floating_point():
    huge = az.Poisson.distribution(lam=1e40)
    assert_allclose(huge.cdf([0.999999e40, 1e40, 1.000001e40]), [0, 0.5, 1])
    y = np.array([1e20, 1e60, 1e99])
    assert_allclose(az.Poisson.distribution(lam=5).logsf(y), -y * (np.log(y / 5) - 1))
    assert_allclose(huge.logsf(2e40), 1e40 * (1 - 2 * np.log(2)))


@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("BetaNegativeBinomial", {"r": 1e12, "alpha": 0.7, "beta": 1e-11}),
        ("BetaNegativeBinomial", {"r": 1e-11, "alpha": 40.0, "beta": 3e4}),
        ("BetaNegativeBinomial", {"r": 60.0, "alpha": 0.1, "beta": 1e-11}),
        ("BetaBinomial", {"n": 1e12, "alpha": 1e-11, "beta": 2.0}),
        ("BetaBinomial", {"n": 500.0, "alpha": 1e-11, "beta": 1e-3}),
        ("NegativeBinomial", {"r": 1e-11, "p": 1e-12}),
    ],
)
@mpmath.workdps(60)
def test_hurdle_cdf_with_a_tiny_shape(name, params):
    masses = [mpmath.exp(exact_log_mass(name, list(params.values()), y)) for y in range(60)]
    exact = (np.cumsum(masses[1:]) / (1 - masses[0])).astype(float)
    hurdle = getattr(az, "Hurdle" + name).distribution(phi=0, **params)
    assert_allclose(hurdle.cdf(np.arange(1, 60)), exact, 1e-10)
    assert_allclose(hurdle.sf(np.arange(1, 60)), 1 - exact, 1e-10)


@mpmath.workdps(40)
def test_hurdle_tail_with_a_tiny_shape_at_a_trillion():
    # With n so large the count is n times a beta variate, and beta = 1 makes its cdf a power.
    n, alpha, y = 1e15, 1e-11, 1e12
    nonzero = -mpmath.expm1(exact_log_mass("BetaBinomial", [n, alpha, 1.0], 0))
    hurdle = az.HurdleBetaBinomial.distribution(phi=0, n=n, alpha=alpha, beta=1)
    assert_allclose(hurdle.sf(y), -np.expm1(alpha * np.log(y / n)) / float(nonzero), 1e-10)


@pytest.mark.parametrize("shape", [1e-11, 1e-3])
@mpmath.workdps(40)
def test_gamma_with_a_tiny_shape(shape):
    distribution = az.Gamma.distribution(shape=shape, rate=1)
    for y in (1e-200, 1e-3, 2, 600, 900):
        tail = mpmath.gammainc(shape, y, regularized=True)
        assert_allclose(distribution.logsf(y), float(mpmath.log(tail)), 1e-12)
        if y < 900:
            assert_allclose(distribution.logcdf(y), float(mpmath.log1p(-tail)), 1e-11)
            assert_allclose(distribution.isf(float(tail)), y, 1e-9)


@pytest.mark.parametrize(
    "distribution",
    [
        az.Poisson.distribution(lam=1000),
        az.HurdlePoisson.distribution(phi=0, lam=1000),
        az.NegativeBinomial.distribution(r=2000, p=0.5),
        az.BetaBinomial.distribution(n=3000, alpha=900, beta=900),
        az.BetaBinomial.distribution(n=3000.5, alpha=900, beta=900),
    ],
    ids=repr,
)
def test_log_tails_equal_summed_masses_where_they_underflow(distribution):
    log_mass = distribution.logpmf(np.arange(9000))
    for y in (1, 2, 40, 1000, 2990, 2999):
        assert_allclose(distribution.logcdf(y), special.logsumexp(log_mass[: y + 1]), 0, 1e-9)
        assert_allclose(distribution.logsf(y), special.logsumexp(log_mass[y + 1 :]), 0, 1e-9)


def test_geometric_tails_at_a_large_mean():
    distribution, y = az.Geometric.distribution(p=1e-15), np.array([0, 1e15, 36e15, 1e18])
    assert_allclose(distribution.logsf(y), (y + 1) * np.log1p(-1e-15), 1e-13)


def test_poisson_draws_keep_their_spread_at_a_large_mean():
    z = (az.Poisson.distribution(lam=9e14).rvs(200_000, rng=0) - 9e14) / 3e7
    assert abs(z.var() - 1) < 4 * np.sqrt(2 / len(z))
