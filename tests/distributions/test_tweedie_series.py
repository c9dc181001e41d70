"""The Tweedie's series against mpmath, numerical derivatives and simulation."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ModelWarning

from aziad_sm._distributions.baselines.gamma import GAMMA
from aziad_sm._distributions.baselines.tweedie import TWEEDIE
from aziad_sm._distributions.censoring import nonzero_information
from aziad_sm._numerics.gamma_tail_derivatives import log_gamma_tail_partials
from aziad_sm._numerics.jets import dense, variables

ORDINARY = [(2.0, 1.5, 1.5), (3.0, 0.8, 1.02), (0.01, 30.0, 1.7), (5.0, 0.2, 1.95), (9, 0.01, 1.3)]


def exact_log_density(y, mu, scale, p):
    """The Poisson mixture of gamma densities. A very wide peak is sampled in even steps."""
    rate, shape = mu ** (2 - p) / (scale * (2 - p)), (2 - p) / (p - 1)
    x = y / (scale * (p - 1) * mu ** (p - 1))
    peak = y ** (2 - p) / (scale * (2 - p))
    width = mp.sqrt(peak * (p - 1))
    stride = max(int(width / 2), 1) if peak > 150 else 1
    log_factor = mp.log(rate) + shape * mp.log(x)
    counts = range(max(int(peak - 14 * width) - 2, 1), int(peak + 14 * width) + 25, stride)
    terms = (mp.exp(j * log_factor - mp.loggamma(j + 1) - mp.loggamma(j * shape)) for j in counts)
    return mp.log(stride * mp.fsum(terms) / y) - rate - x


def exact_log_tail(y, mu, scale, p, last):
    rate, shape = mu ** (2 - p) / (scale * (2 - p)), (2 - p) / (p - 1)
    x = y / (scale * (p - 1) * mu ** (p - 1))
    terms = (
        rate**j / mp.factorial(j) * mp.gammainc(j * shape, x, regularized=True)
        for j in range(1, last)
    )
    return mp.log(mp.fsum(terms)) - rate


def exact_jet(function, point, units):
    """The value, gradient and Hessian in the given units, by differences at 70 digits."""
    with mp.workdps(70):
        h, size = mp.mpf(10) ** -20, len(point)

        def at(steps):
            moves = zip(point, steps, units, strict=True)
            return function(*(mp.mpf(x) + h * int(step) * unit for x, step, unit in moves))

        eye = np.eye(size)
        centre, up, down = at(np.zeros(size)), [at(e) for e in eye], [at(-e) for e in eye]
        hessian = np.diag([float((up[i] - 2 * centre + down[i]) / h**2) for i in range(size)])
        for i, j in zip(*np.triu_indices(size, 1), strict=True):
            both = at(eye[i] + eye[j]) + at(-eye[i] - eye[j]) + 2 * centre
            both -= up[i] + up[j] + down[i] + down[j]
            hessian[i, j] = hessian[j, i] = both / (2 * h**2)
        gradient = [float((up[i] - down[i]) / (2 * h)) for i in range(size)]
        return float(centre), np.array(gradient), hessian


def errors(jet, exact, units):
    """Of the value, gradient and Hessian: relative, or absolute for entries below one."""
    gradient, hessian = dense(jet, len(units))
    found = (jet.value, gradient * units, hessian * np.outer(units, units))
    pairs = zip(found, exact, strict=True)
    return np.array([np.max(np.abs(a - b) / np.maximum(np.abs(b), 1)) for a, b in pairs])


def link_units(mu, scale, p):
    return np.array([mu, scale, (p - 1) * (2 - p)])


def arrays(params):
    return tuple(np.array(x, dtype=float) for x in params)


@pytest.mark.parametrize(
    ("y", "params"),
    [
        (1900.0, (140.0, 287.0, 1.57)),
        (1e-10, (1e10, 1e8, 1.2)),
        (2.0, (3.0, 0.1, 1.5)),
        (2.0, (2.2, 0.03, 1.5)),
        (2.0, (2.1, 0.028, 1.5)),
        (3.1, (2.0, 1.0, 1.0001)),
        (3.001, (2.0, 1.0, 1 + 1e-6)),
        (1.001, (1.0, 1e-6, 1.4)),
        (1e10, (1.000001e10, 1e-8, 1.6)),
        (0.3, (2.0, 0.7, 1.9999)),
        (0.3, (2.0, 0.7, 2 - 1e-9)),
    ],
)
def test_density_matches_mpmath(y, params):
    units = link_units(*params)
    exact = exact_jet(lambda *x: exact_log_density(mp.mpf(y), *x), params, units)
    assert errors(TWEEDIE.partials(np.array(y), arrays(params), True), exact, units).max() < 1e-9
    assert_allclose(TWEEDIE.log_pdf(np.array(y), *arrays(params)), exact[0], rtol=1e-11)


def test_zero_and_variance_match_mpmath():
    params, units = (2.5, 0.7, 1.3), np.ones(3)
    zero = exact_jet(lambda mu, scale, p: -(mu ** (2 - p)) / (scale * (2 - p)), params, units)
    variance = exact_jet(lambda mu, scale, p: scale * mu**p, params, units)
    assert errors(TWEEDIE.partials(np.array(0.0), arrays(params), True), zero, units).max() < 1e-13
    assert errors(TWEEDIE.log_zero(*variables(params)), zero, units).max() < 1e-13
    assert errors(TWEEDIE.var(*variables(params)), variance, units).max() < 1e-13


def tail_at(y, params):
    flat = [np.array([x], dtype=float) for x in (y, *params)]
    return TWEEDIE.tail_partials(flat[0], tuple(flat[1:]), True).map(lambda part: part[0])


def test_broadcast_cells_equal_single_ones():
    method = TWEEDIE.partials
    y, mu = np.array([0.0, 0.4, 30.0]), np.array([1.0, 7.0])[:, None, None]
    params = (mu, np.array([1.0, 3.0, 0.01]), np.array([[1.2], [1.8]]))
    whole, cells = method(y, params, True), np.broadcast_arrays(y, *params)
    for index in np.ndindex(2, 2, 3):
        one = method(cells[0][index], tuple(x[index] for x in cells[1:]), True)
        assert_allclose(whole.value[index], one.value, rtol=1e-11, atol=1e-13)
        assert_allclose(dense(whole, 3)[1][index], dense(one, 3)[1], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    ("shape", "x"),
    [
        (1e-8, 1e-5),
        (1e-8, 3),
        (0.5, 1),
        (4.2, 3.9),
        (4.2, 4.1),
        (30.5, 31),
        (2.5, 1e7),
        (900.5, 850),
    ],
)
def test_gamma_tail_matches_mpmath(shape, x):
    units = np.array([shape, x])
    exact = exact_jet(lambda a, t: mp.log(mp.gammainc(a, t, regularized=True)), (shape, x), units)
    assert errors(log_gamma_tail_partials(shape, x), exact, units).max() < 1e-11


@pytest.mark.parametrize(
    ("y", "params", "last"), [(900.0, (140.0, 287.0, 1.57), 12), (3.2, (1.0, 1.0, 1.01), 18)]
)
def test_tail_matches_mpmath(y, params, last):
    units = link_units(*params)
    exact = exact_jet(lambda *x: exact_log_tail(mp.mpf(y), *x, last), params, units)
    found = tail_at(y, params)
    assert errors(found, exact, units).max() < 1e-9


@pytest.mark.parametrize(
    ("y", "params"),
    [
        (3000.0, (2.0, 1.5, 1.5)),
        (2.1, (2.0, 0.001, 1.3)),
        (1.9, (2.0, 0.01, 1.01)),
        (4.0, (2.0, 0.7, 1.9999)),
    ],
)
def test_tail_is_the_integral_of_the_density(y, params):
    units, params = link_units(*params), arrays(params)
    tail = tail_at(y, params)
    points, weights = np.polynomial.legendre.leggauss(12)
    width = np.exp(tail.value - TWEEDIE.log_pdf(np.array(y), *params)) / 4
    nodes = y + width * (np.arange(200)[:, None] + (1 + points) / 2)
    density = (TWEEDIE.partials(nodes, params, True) - tail.value).exp()
    integral = density.map(lambda part: (part @ weights).sum() * width / 2).log() + tail.value
    gradient, hessian = dense(integral, 3)
    exact = (integral.value, gradient * units, hessian * np.outer(units, units))
    assert errors(tail, exact, units).max() < 1e-9


def test_power_two_is_the_gamma():
    y, params = np.array([0.01, 1.5, 30.0]), arrays((2.0, 0.5, 2 - 1e-9))
    gamma = arrays((2.0, 2.0))
    for method in ("log_pdf", "cdf", "sf"):
        found, limit = getattr(TWEEDIE, method)(y, *params), getattr(GAMMA, method)(y, *gamma)
        assert_allclose(found, limit, rtol=1e-6)  # they differ by a multiple of 2 - power
    # The derivatives by the power itself have limits too.
    near, nearer = (TWEEDIE.partials(y, arrays((2, 0.5, 2 - x)), True) for x in (1e-7, 1e-9))
    assert_allclose(dense(nearer, 3)[1], dense(near, 3)[1], rtol=1e-5)


@pytest.mark.parametrize("params", [*ORDINARY, (3.0, 1.0, 1 + 1e-6), (2.0, 0.5, 2 - 1e-9)])
def test_quantiles_invert_the_tails(params):
    params = arrays(params)
    zero = TWEEDIE.cdf(np.array(0.0), *params)
    q = np.array([1e-200, 1e-12, 0.01, 0.3, 0.7, 0.999])
    y = TWEEDIE.isf(q, *params)
    assert_allclose(TWEEDIE.sf(y, *params), np.minimum(q, 1 - zero), rtol=1e-8)
    assert_allclose(TWEEDIE.cdf(TWEEDIE.ppf(q, *params), *params), np.maximum(q, zero), rtol=1e-8)
    assert_allclose(TWEEDIE.cdf(y, *params) + TWEEDIE.sf(y, *params), 1, rtol=1e-10)
    for upper, tail in ((True, TWEEDIE.sf), (False, TWEEDIE.cdf)):
        assert_allclose(np.exp(TWEEDIE.log_far_tail(y, upper, *params)), tail(y, *params), 1e-9)
    assert_array_equal(TWEEDIE.ppf(np.array([0, zero, 1]), *params), [0, 0, np.inf])
    assert_array_equal(TWEEDIE.isf(np.array([0.0, 1.0]), *params), [np.inf, 0])
    assert TWEEDIE.cdf(np.array(np.inf), *params) == 1
    assert TWEEDIE.sf(np.array(np.inf), *params) == 0


@pytest.mark.parametrize("params", [*ORDINARY, (1e-10, 1e8, 1.4), (2.0, 1e-8, 2 - 1e-9)])
def test_draws_follow_the_distribution(params):
    rng, size, q = np.random.default_rng(0), 20_000, np.array([0.1, 0.5, 0.9])
    flat, params = [np.full(size, float(x)) for x in params], arrays(params)
    nonzero = TWEEDIE.sf(np.array(0.0), *params)
    cuts, bound = TWEEDIE.isf(q * nonzero, *params), 4 * 0.5 / np.sqrt(size)
    draws = TWEEDIE.sample(rng, *flat)
    assert_allclose((draws[:, None] > np.r_[0, cuts]).mean(0), np.r_[1, q] * nonzero, atol=bound)
    draws = TWEEDIE.sample_nonzero(rng, np.arange(len(flat[0])), *flat)
    assert (draws > 0).all()
    assert_allclose((draws[:, None] > cuts).mean(axis=0), q, atol=bound)


def test_nonzero_rule_gives_the_moments():
    mu, scale, power = np.array(ORDINARY).T
    nodes, weights = TWEEDIE.nonzero_rule(mu, scale, power)
    nonzero = TWEEDIE.sf(np.array(0.0), mu, scale, power)
    assert_allclose(weights.sum(axis=1), 1, rtol=1e-13)
    assert_allclose((weights * nodes).sum(axis=1) * nonzero, mu, rtol=1e-9)
    assert_allclose((weights * nodes**2).sum(axis=1) * nonzero, mu**2 + scale * mu**power, 1e-9)


@pytest.mark.parametrize("params", [(2.0, 1.5, 1.5), (0.01, 30.0, 1.7), (5.0, 0.2, 1.95)])
def test_information_is_the_expected_curvature(params):
    # Enough nearby means that the information is interpolated.
    many = TWEEDIE.nonzero_information(params[0] * np.linspace(1, 1.01, 30), *arrays(params[1:]))
    single = TWEEDIE.nonzero_information(*arrays(params))
    nodes, weights = TWEEDIE.nonzero_rule(*np.array(params)[:, None])
    given = TWEEDIE.partials(nodes, arrays(params), True) - TWEEDIE.log_nonzero(*variables(params))
    for key, curvature in given.second.items():
        expected = -(weights * curvature).sum()
        size = np.sqrt(single[key[0], key[0]] * single[key[1], key[1]])
        assert_allclose([single[key], many[key][0]], expected, rtol=0, atol=1e-8 * size)


@pytest.mark.parametrize("cap", [None, np.array([3.0])])
def test_information_warns_where_values_underflow(cap):
    with pytest.warns(ModelWarning, match="below 1e-300"):
        nonzero_information(TWEEDIE, cap, tuple(np.array([[1.0], [200.0], [1.999]])))


@pytest.mark.parametrize("shape", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("z", [-3.0, 0.0, 0.1, 30.0])
def test_gamma_tail_at_large_shapes(shape, z):
    x = shape + z * np.sqrt(shape)
    with mp.workdps(35):
        a = mp.mpf(shape)
        start, log_constant = mp.log(x), x - a * mp.log(x)
        cuts = [start + t / mp.sqrt(a) for t in (0, 0.3, 1, 3, 7, 16)]
        mass, first, second = (
            mp.quad(
                lambda u, k=k: (u - start) ** k * mp.exp(a * u - mp.exp(u) + log_constant),
                cuts,
                method="gauss-legendre",
                maxdegree=4,
            )
            for k in range(3)
        )
        exact = [
            mp.log(mass) - log_constant - mp.loggamma(a),
            start + first / mass - mp.psi(0, a),
            second / mass - (first / mass) ** 2 - mp.psi(1, a),
        ]
    tail = log_gamma_tail_partials(shape, x)
    assert_allclose([tail.value, tail.first[0], tail.second[0, 0]], np.array(exact, float), 1e-11)
