"""The Conway-Maxwell-Poisson: its series against mpmath, its limits, and fits against glmmTMB."""

import warnings
from functools import cache

import mpmath
import numpy as np
import pandas as pd
import pytest
from cases import DATA
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import aziad_sm as az
from aziad_sm._distributions.baselines.conway_maxwell_poisson import CONWAY_MAXWELL_POISSON as COM
from aziad_sm._numerics.jets import variables

TWO_COUNTS = "at most two neighbouring counts"
FORMS = ["", "ZeroInflated", "Hurdle"]
# Between them these take each rule of summation, and the expansion for vast means.
POINTS = [
    (1e-8, 0.5),
    (0.999, 30.0),
    (3.0, 0.6),
    (3.0, 40.0),
    (7.3, 0.02),
    (60.3, 0.5),
    (90.7, 2.0),
    (1e6 + 0.25, 3e6),
    (1e12, 0.3),
]


@cache
def exact_series(mu, nu):
    """The log mass as a function, and the variance. Arguments and results are mpmath's numbers."""
    sd = mpmath.sqrt((1 + mu) / nu)
    reach = min(14 * sd + 40 / nu, 70 * (1 + mu)) + 10
    step = int(sd / 2) if sd > 1000 else 1  # so smooth a bell needs only some of its terms
    counts = range(max(int(mu - reach), 0), int(mu + reach), step)
    bases = [(y - mu, -nu * mpmath.loggamma(y + 1)) for y in counts]
    rate = mpmath.log(mu) + (nu - 1) * mpmath.log(mu + 0.5 + 0.5 * (mu < 1 or nu < 1))
    for _ in range(100):
        terms = [(d, mpmath.exp(rate * d + base)) for d, base in bases]
        total, first, second = (mpmath.fsum(w * d**k for d, w in terms) for k in range(3))
        if abs(first / second) < 1e-40:
            break
        rate -= max(min(first / (second - first**2 / total), 2), -2)

    def log_mass(y):
        return rate * (y - mu) - nu * mpmath.loggamma(y + 1) - mpmath.log(total * step)

    return log_mass, second / total


@mpmath.workdps(70)
def exact_jet(quantity, mu, nu):
    """A function of ``exact_series`` with its five derivatives, by central differences."""
    h, k = mpmath.mpf(1e-12) * min(mu, max(mu / nu, 0.01) ** 0.5), mpmath.mpf(1e-12) * nu

    def f(i, j):
        return quantity(*exact_series(mu + i * h, nu + j * k))

    a, b, both = (f(i, j) + f(-i, -j) - 2 * f(0, 0) for i, j in [(1, 0), (0, 1), (1, 1)])
    slopes = (f(1, 0) - f(-1, 0)) / (2 * h), (f(0, 1) - f(0, -1)) / (2 * k)
    return np.array([f(0, 0), *slopes, a / h**2, (both - a - b) / (2 * h * k), b / k**2], float)


def flat(jet):
    parts = [jet.value, jet.first[0], jet.first[1], *map(jet.second.get, [(0, 0), (0, 1), (1, 1)])]
    return np.array(np.broadcast_arrays(*parts))


@pytest.mark.parametrize(("mu", "nu"), POINTS)
def test_masses_and_variance_with_their_derivatives(mu, nu):
    params = variables([mu, nu])
    variance = exact_jet(lambda _, variance: variance, mu, nu)
    found = flat(COM.var(*params))
    assert_allclose(np.delete(found, 3), np.delete(variance, 3), 1e-8)
    # The curvature in the mean is a small difference of terms of about 3 + 1 / variance.
    assert_allclose(found[3], variance[3], 1e-8, 1e-14 * (3 + 1 / variance[0]))
    assert_allclose(
        flat(COM.log_zero(*params))[:3], exact_jet(lambda f, _: f(0), mu, nu)[:3], 1e-12
    )
    # Both lie away from one standard deviation, where the score of nu changes sign.
    for y in (np.floor(mu + 2 * variance[0] ** 0.5) + 1, mu + 3 * variance[0] ** 0.5 + 0.3):
        found = flat(COM.log_density(np.array(y), params))
        exact = exact_jet(lambda f, _, y=y: f(mpmath.mpf(y)), mu, nu)
        assert_allclose(found[0], exact[0], 1e-13)
        assert_allclose(found, exact, 1e-9)


def test_the_mass_of_zero_keeps_its_digits_as_the_mean_vanishes():
    exact = exact_jet(lambda f, _: f(0), 1e-8, 0.5)
    assert_allclose(flat(COM.log_zero(*variables([1e-8, 0.5]))), exact, 1e-11)


@pytest.mark.parametrize(("mu", "nu"), POINTS[:-1])
@mpmath.workdps(70)
def test_tails(mu, nu):
    log_mass, variance = exact_series(mpmath.mpf(mu), mpmath.mpf(nu))
    params, sd = (np.array(mu), np.array(nu)), float(variance) ** 0.5
    for distance in (-6, 1, 60):
        y, upper = max(int(mu + distance * sd), 0), distance > 0
        terms = int(45 * sd) + 20
        counts = range(y + 1, y + terms) if upper else range(max(y - terms, 0), y + 1)
        exact = float(mpmath.log(mpmath.fsum(mpmath.exp(log_mass(x)) for x in counts)))
        with np.errstate(all="ignore"):
            found = COM.log_far_tail(np.array(float(y)), upper, *params)
        assert_allclose(found, exact, 1e-10, 2e-16)  # a probability near 1 is rounded


@pytest.mark.parametrize("mu", [1e-8, 0.7, 12.0, 45.5, 3e3, 1e12, 1e40])
def test_the_poisson_and_the_geometric_are_special_cases(mu):
    y = np.floor([0, 1, mu, mu + 2 * mu**0.5])
    for nu, other in [
        (1.0, az.Poisson.distribution(lam=mu)),
        (1e-70, az.NegativeBinomial.distribution(r=1, p=1 / (1 + mu))),
    ]:
        own = az.ConwayMaxwellPoisson.distribution(mu=mu, nu=nu)
        # The geometric's p holds eight digits of the smallest mean.
        assert_allclose(own.logpdf(y), other.logpdf(y), 1e-7 if mu < 1e-6 else 1e-10)
        assert_allclose(own.var(), mu if nu == 1 else mu * (1 + mu), 1e-12)


@pytest.mark.parametrize("nu", [0.01, 0.7, 4.0, 15.0])
def test_many_rows_agree_with_each_alone(nu):
    mu = np.exp(np.random.default_rng(0).uniform(-6, 6, (2000, 1)))
    y = np.floor(mu) + np.array([0, 1.5, 4])
    together = flat(COM.partials(y, (mu, np.array(nu)), True))[:, :100]
    assert_allclose(together, flat(COM.partials(y[:100], (mu[:100], nu), True)), 1e-8, 1e-11)


@pytest.mark.parametrize(("mu", "nu"), [*POINTS[1:], (0.05, 3.0), (4.5, 1e9), (1e9, 1e-9)])
def test_draws_follow_the_cdf(mu, nu):
    frozen = az.ConwayMaxwellPoisson.distribution(mu=mu, nu=nu)
    y = np.sort(frozen.rvs(40_000, rng=0))
    grid = np.unique(y[::500])
    gap = np.abs(np.searchsorted(y, grid, "right") / len(y) - frozen.cdf(grid)).max()
    assert gap < stats.kstwo.isf(1e-4, len(y))


@pytest.mark.parametrize(("mu", "nu"), [(1e-7, 1.5), (0.4, 20.0), (3.0, 0.6), (80.5, 400.0)])
def test_information_of_the_nonzero_counts(mu, nu):
    y, params = np.arange(1.0, 200), (np.array([mu]), np.array([nu]))
    terms = COM.partials(y, params, True)
    expected = np.cov([terms.first[0], terms.first[1]], aweights=np.exp(terms.value), ddof=0)
    for key, found in COM.nonzero_information(*params).items():
        assert_allclose(found, expected[key], 1e-8, 1e-12 * np.sqrt(np.diag(expected).prod()))
    nodes, weights = COM.nonzero_rule(*params)
    assert_allclose((nodes * weights).sum(), mu / COM.nonzero(*params), 1e-10)


@pytest.mark.parametrize("prefix", FORMS)
@pytest.mark.parametrize("covariates", [False, True])
def test_limits_are_reached_and_named(prefix, covariates):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(200), np.arange(200) % 2]) if covariates else None
    kept = rng.random(200) > 0.3 * bool(prefix)
    model = getattr(az, prefix + "ConwayMaxwellPoisson")

    y = rng.negative_binomial(0.4, 0.05, 200) * kept
    fit = model(y, x).fit()
    assert fit.converged and fit.boundary == ("geometric limit",)
    assert fit.llf == pytest.approx(getattr(az, prefix + "Geometric")(y, x).fit().llf, abs=1e-6)

    y = (4 + (rng.random(200) < 0.3)) * kept
    fit = model(y, x).fit()
    assert fit.converged and fit.boundary == (TWO_COUNTS,)
    assert ("kinks" in str(fit.summary())) == bool(covariates)
    groups = (y[kept & (np.arange(200) % (1 + covariates) == i)] for i in range(1 + covariates))
    best = -sum(len(g) * stats.entropy(np.bincount(g)) for g in groups)
    assert fit.llf == pytest.approx(best - 200 * stats.entropy(np.bincount(kept)), abs=1e-6)


@pytest.mark.parametrize("prefix", FORMS)
def test_a_constant_count_is_the_limit(prefix):
    fit = getattr(az, prefix + "ConwayMaxwellPoisson")([3] * 10).fit()
    assert fit.converged and TWO_COUNTS in fit.boundary and fit.llf > -1e-9


def test_a_maximum_on_a_kink():
    # The mean of the last row is 1 at the maximum, and the masses are then Bernoulli's.
    x, y = np.arange(-7.0, 1), np.array([0, 0, 1, 0, 0, 1, 1, 1])
    fit = az.ConwayMaxwellPoisson(y, np.column_stack([np.ones(8), x])).fit()
    slopes = np.linspace(0.01, 1, 10_000)[:, None]
    best = stats.bernoulli.logpmf(y, np.exp(slopes * x)).sum(axis=1).max()
    assert fit.converged and TWO_COUNTS in fit.boundary
    assert fit.llf > best - 1e-5


@pytest.mark.parametrize("nu", [1e-11, 0.5, 1e4, 1e8])
def test_vast_counts_are_fitted(nu):
    x = np.random.default_rng(0).normal(size=200)
    y = az.ConwayMaxwellPoisson.distribution(mu=1e12 * np.exp(0.3 * x), nu=nu).rvs(200, rng=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = az.ConwayMaxwellPoisson(y, np.column_stack([np.ones(200), x])).fit()
    # At 1e8 the counts vary by 1e-10 of their mean. Rounding of the predictor then stalls the
    # search on some processors, and the fit must say so.
    assert (fit.converged or nu == 1e8) and not fit.boundary
    assert {w.category for w in caught} == (set() if fit.converged else {ConvergenceWarning})
    assert np.all(np.abs(fit.params - [np.log(1e12), 0.3, nu]) < 4 * fit.bse)


def test_salamanders_agree_with_glmmtmb():
    # Version 1.1.5: glmmTMB(count ~ spp * mined + (1 | site), Salamanders, family = compois)
    frame = pd.read_csv(DATA / "salamanders.csv")
    model = az.ConwayMaxwellPoisson.from_formula("count ~ spp * mined + (1 | site)", frame)
    fit = model.fit(n_nodes=1)
    assert fit.converged and fit.llf == pytest.approx(-815.4366, abs=1e-4)


# glmmTMB 1.1.5 on the first 800 rows, with the families compois and truncated_compois. Its
# dispersion is 1 / nu, so the sign of its log is reversed here.
@pytest.mark.parametrize(
    ("prefix", "llf", "params"),
    [
        ("", -1267.853162, [0.2995306, 0.0212145, -0.3763674, 0.0187746]),
        (
            "ZeroInflated",
            -1264.119244,
            [-9.077246, 0.420072, 0.299903, 0.025196, np.exp(-0.102207)],
        ),
        ("Hurdle", -1275.138901, [-1.549971, 0.033322, 0.194299, 0.023588, np.exp(-0.476443)]),
    ],
)
def test_chronic_conditions_agree_with_glmmtmb(nmes, prefix, llf, params):
    formula, dispersion = "chronic ~ visits", None if prefix else "~ school"
    model = getattr(az, prefix + "ConwayMaxwellPoisson").from_formula(
        formula + " | school" * bool(prefix), nmes.head(800), dispersion=dispersion
    )
    fit = model.fit()
    assert fit.converged and fit.llf == pytest.approx(llf, abs=1e-6)
    assert_allclose(fit.params, params, 1e-5, 1e-5)  # where glmmTMB's search stops
