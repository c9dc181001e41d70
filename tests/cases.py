"""Every model with typical parameters, and references written without the package's code."""

import re
from functools import cache, partial
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from statsmodels.distributions.discrete import genpoisson_p

import aziad_sm as az
from aziad_sm._models.classes import MODELS

DATA = Path(__file__).parent / "data"
NMES_FORMULA = (
    "visits ~ hospital + health + chronic + gender + school + insurance"
    " | hospital + chronic + insurance + school + gender"
)


class BetaNegativeBinomial(stats.rv_discrete):
    """scipy's own takes a whole r only."""

    def _logpmf(self, y, r, alpha, beta):
        ways = special.gammaln(r + y) - special.gammaln(r) - special.gammaln(y + 1)
        return ways + special.betaln(r + alpha, y + beta) - special.betaln(alpha, beta)

    def _pmf(self, y, r, alpha, beta):
        return np.exp(self._logpmf(y, r, alpha, beta))

    def _stats(self, r, alpha, beta):
        spread = r * beta * (r + alpha - 1) * (beta + alpha - 1) / (alpha - 2) / (alpha - 1) ** 2
        return r * beta / (alpha - 1), spread, None, None


class GeneralizedPoisson(stats.rv_discrete):
    """statsmodels' masses, for alpha > 0."""

    def _logpmf(self, y, mu, alpha):
        return genpoisson_p._logpmf(y, mu, alpha, 1)

    def _pmf(self, y, mu, alpha):
        return np.exp(self._logpmf(y, mu, alpha))

    def _stats(self, mu, alpha):
        return mu, mu * (1 + alpha) ** 2, None, None

    def _rvs(self, mu, alpha, size, random_state):
        cdf = self._pmf(np.arange(400.0)[:, None], mu, alpha).cumsum(axis=0)
        return (cdf < random_state.random(size)).sum(axis=0)


class Semicontinuous:
    """At 0, ``pdf`` is the mass there."""

    def pdf(self, y):
        return np.exp(self.logpdf(y))

    def support(self):
        return 0, np.inf

    def expect(self, function, lb=0, ub=np.inf):
        return integrate.quad(lambda y: function(y) * self.pdf(y), lb, ub)[0]

    def moment(self, order):
        return self.expect(lambda y: y**order)


class Tweedie(Semicontinuous):
    """A Poisson number of gamma jumps."""

    def __init__(self, mu, scale, power):
        self.mu, self.variance = mu, scale * mu**power
        self.rate = mu ** (2 - power) / (scale * (2 - power))
        self.shape, self.unit = (2 - power) / (power - 1), scale * (power - 1) * mu ** (power - 1)

    def _jumps(self, y):
        """As many as add to the density at the largest ``y``."""
        peak = np.max(
            (self.rate * (np.maximum(y, 0) / self.unit / self.shape) ** self.shape)
            ** (1 / (1 + self.shape))
        )
        return np.arange(1.0, min(peak + 7 * peak**0.5 + 12, 300)).reshape(
            -1, *[1] * np.ndim(y + self.rate)
        )

    def _log_masses(self, jumps):
        return jumps * np.log(self.rate) - self.rate - special.gammaln(jumps + 1)

    def logpdf(self, y):
        jumps, x = self._jumps(y), np.where(y > 0, y, 1)
        shapes = jumps * self.shape
        gamma = shapes * np.log(x / self.unit) - special.gammaln(shapes)
        above = special.logsumexp(self._log_masses(jumps) + gamma, 0) - x / self.unit - np.log(x)
        return np.where(y == 0, -self.rate, np.where(y < 0, -np.inf, above))

    def sf(self, y):
        if not np.any(y):
            return -np.expm1(-self.rate) + y
        jumps = self._jumps(y)
        tails = special.gammaincc(jumps * self.shape, np.maximum(y, 0) / self.unit)
        beyond = stats.poisson.sf(len(jumps), self.rate)
        return np.where(y < 0, 1, (np.exp(self._log_masses(jumps)) * tails).sum(axis=0) + beyond)

    def cdf(self, y):
        return 1 - self.sf(y)

    def rvs(self, size, random_state):
        return random_state.gamma(random_state.poisson(self.rate, size) * self.shape, self.unit)

    def mean(self):
        return self.mu

    def var(self):
        return self.variance


class Tobit(Semicontinuous):
    """A normal whose negative values are 0."""

    def __init__(self, mu, sigma):
        self.normal = stats.norm(mu, sigma)

    def logpdf(self, y):
        return np.where(
            y == 0, self.normal.logcdf(0), np.where(y < 0, -np.inf, self.normal.logpdf(y))
        )

    def cdf(self, y):
        return self.normal.cdf(y) * (y >= 0)

    def sf(self, y):
        return np.where(y < 0, 1, self.normal.sf(y))

    def rvs(self, size, random_state):
        return np.maximum(self.normal.rvs(size, random_state=random_state), 0)

    def mean(self):
        mu, sigma = self.normal.args
        return mu * self.normal.sf(0) + sigma**2 * self.normal.pdf(0)

    def var(self):
        mu, sigma = self.normal.args
        return mu * self.mean() + sigma**2 * self.normal.sf(0) - self.mean() ** 2


class ConwayMaxwellPoisson(stats.rv_discrete):
    """The first 400 terms of the series, with Newton's method for the rate that gives the mean."""

    def _series(self, mu, nu):
        y = np.arange(400.0)
        mu, nu = (x[..., None] for x in np.broadcast_arrays(mu, nu))
        log_rate = np.log(mu) + (nu - 1) * np.log1p(mu)
        for _ in range(100):
            terms = y * log_rate - nu * special.gammaln(y + 1)
            masses = special.softmax(terms, axis=-1)
            mean = (masses @ y)[..., None]
            variance = (masses * (y - mean) ** 2).sum(axis=-1, keepdims=True)
            if np.all((np.abs(mean / mu - 1) < 1e-13) | (mu > 150)):  # too few terms for those
                break
            log_rate = log_rate + np.clip((mu - mean) / variance, -1, 1)
        return log_rate[..., 0], special.logsumexp(terms, axis=-1), variance[..., 0], masses

    def _logpmf(self, y, mu, nu):
        y, mu, nu = np.broadcast_arrays(y, mu, nu)
        distinct, owner = np.unique((mu + 1j * nu).ravel(), return_inverse=True)
        found = self._series(distinct.real, distinct.imag)[:2]
        log_rate, log_total = (x[owner].reshape(y.shape) for x in found)
        return y * log_rate - nu * special.gammaln(y + 1) - log_total

    def _pmf(self, y, mu, nu):
        return np.exp(self._logpmf(y, mu, nu))

    def _cdf(self, y, mu, nu):
        return (self._series(mu, nu)[3] * (np.arange(400) <= np.expand_dims(y, -1))).sum(axis=-1)

    def _stats(self, mu, nu):
        return mu, self._series(mu, nu)[2], None, None

    def _rvs(self, mu, nu, size, random_state):
        cdf = self._series(mu, nu)[3].cumsum(axis=-1)
        return (cdf < random_state.random(size)[..., None]).sum(axis=-1)


def cut_normal(mu, sigma):
    return stats.truncnorm(-mu / sigma, np.inf, mu, sigma)


bnb, genpois = BetaNegativeBinomial(name="bnb"), GeneralizedPoisson(name="genpois")
compois = ConwayMaxwellPoisson(name="compois")

# For each baseline: natural parameters, scipy's distribution from them, regression shapes, and
# scipy's distribution from a linear predictor and those shapes.
TRIALS = 12
BASELINES = {
    "Poisson": ({"lam": 2.5}, stats.poisson, [], lambda x: stats.poisson(np.exp(x))),
    "Geometric": (
        {"p": 0.3},
        lambda p: stats.nbinom(1, p),
        [],
        lambda x: stats.nbinom(1, special.expit(-x)),
    ),
    "NegativeBinomial": (
        {"r": 2.5, "p": 0.35},
        stats.nbinom,
        [0.4],
        lambda x, a: stats.nbinom(1 / a, 1 / (1 + a * np.exp(x))),
    ),
    "BetaBinomial": (
        {"n": TRIALS, "alpha": 2.0, "beta": 1.5},
        stats.betabinom,
        [0.2],
        lambda x, rho: stats.betabinom(
            TRIALS, special.expit(x) * (1 / rho - 1), special.expit(-x) * (1 / rho - 1)
        ),
    ),
    "BetaNegativeBinomial": (
        {"r": 12.5, "alpha": 5.0, "beta": 2.0},
        bnb,
        [5.0, 2.0],
        lambda x, a, b: bnb(np.exp(x) * a / b, a, b),
    ),
    "Normal": ({"mu": 1.0, "sigma": 2.0}, stats.norm, [1.5], stats.norm),
    "LogNormal": (
        {"mu": 0.5, "sigma": 0.7},
        lambda mu, s: stats.lognorm(s, scale=np.exp(mu)),
        [0.7],
        lambda x, s: stats.lognorm(s, scale=np.exp(x)),
    ),
    "HalfNormal": (
        {"sigma": 2.0},
        lambda s: stats.halfnorm(scale=s),
        [],
        lambda x: stats.halfnorm(scale=np.exp(x)),
    ),
    "Exponential": (
        {"lam": 0.4},
        lambda rate: stats.expon(scale=1 / rate),
        [],
        lambda x: stats.expon(scale=np.exp(x)),
    ),
    "Gamma": (
        {"shape": 2.5, "rate": 0.8},
        lambda k, rate: stats.gamma(k, scale=1 / rate),
        [2.5],
        lambda x, k: stats.gamma(k, scale=np.exp(x) / k),
    ),
    "GeneralizedPoisson": (
        {"mu": 3.0, "alpha": 0.6},
        genpois,
        [0.6],
        lambda x, a: genpois(np.exp(x), a),
    ),
    "Binomial": (
        {"p": 0.2},
        lambda p: stats.binom(TRIALS, p),
        [],
        lambda x: stats.binom(TRIALS, special.expit(x)),
    ),
    "Beta": (
        {"alpha": 2.5, "beta": 4.0},
        stats.beta,
        [9.0],
        lambda x, k: stats.beta(special.expit(x) * k, special.expit(-x) * k),
    ),
    "TruncatedNormal": ({"mu": 1.0, "sigma": 2.0}, cut_normal, [0.8], cut_normal),
    "ConwayMaxwellPoisson": (
        {"mu": 3.0, "nu": 0.6},
        compois,
        [0.6],
        lambda x, nu: compois(np.exp(x), nu),
    ),
    "Tobit": ({"mu": 1.0, "sigma": 2.0}, Tobit, [1.2], Tobit),
    "Tweedie": (
        {"mu": 3.0, "scale": 1.6, "var_power": 1.3},
        Tweedie,
        [1.6, 1.3],
        lambda x, *shapes: Tweedie(np.exp(x), *shapes),
    ),
}
SHAPE_NAMES = {
    "NegativeBinomial": ["alpha"],
    "BetaBinomial": ["rho"],
    "BetaNegativeBinomial": ["alpha", "beta"],
    "Normal": ["sigma"],
    "LogNormal": ["sigma"],
    "Gamma": ["shape"],
    "GeneralizedPoisson": ["alpha"],
    "Beta": ["precision"],
    "TruncatedNormal": ["sigma"],
    "ConwayMaxwellPoisson": ["nu"],
    "Tobit": ["sigma"],
    "Tweedie": ["scale", "var_power"],
}
LINKS = {
    "logit": special.expit,
    "probit": stats.norm.cdf,
    "cloglog": lambda x: -np.expm1(-np.exp(x)),
}


class Case:
    def __init__(self, name):
        self.name, self.model = name, getattr(az, name)
        self.prefix = next(p for p in ("ZeroInflated", "Hurdle", "") if name.startswith(p))
        self.baseline = name.removeprefix(self.prefix)
        natural, self.scipy, self.shapes, self.scipy_by_row = BASELINES[self.baseline]
        self.shape_names = SHAPE_NAMES.get(self.baseline, [])
        self.dispersed = 0 if self.baseline == "Tweedie" else len(self.shapes) - 1  # which shape
        self.zero_prefix = "zero_" if self.prefix == "Hurdle" else "inflate_"
        self.named = {**({"phi": 0.3} if self.prefix else {}), **natural}
        self.params = np.array(list(self.named.values()), dtype=float)
        # What a model without covariates cannot do without.
        self.needed = {"trials": TRIALS} if self.baseline == "Binomial" else {}
        self.plain = partial(self.model, **self.needed)
        self.distribution = self.model.distribution(**self.named, **self.needed)
        self.base = self.scipy(*natural.values())
        self.discrete = hasattr(self.base, "pmf")
        self.own_zeros = self.discrete or isinstance(self.base, Semicontinuous)
        self.coefficients = np.array(
            [-0.8, 0.6] * bool(self.prefix) + [1.0, 0.4, -0.3] + self.shapes
        )
        self.options = {"trials": TRIALS} if self.baseline in ("BetaBinomial", "Binomial") else {}

    def weight(self, base, phi):
        """The factor on the baseline away from zero."""
        return (1 - phi) / (base.sf(0) if self.own_zeros and self.prefix == "Hurdle" else 1)

    def logpdf(self, y, base=None, phi=None):
        base, phi = base or self.base, self.named.get("phi", 0) if phi is None else phi
        density = base.logpmf(y) if self.discrete else base.logpdf(y)
        if not self.prefix:
            return density
        own = (1 - phi) * base.cdf(0) if self.own_zeros and self.prefix == "ZeroInflated" else 0
        return np.where(y == 0, np.log(phi + own), density + np.log(self.weight(base, phi)))

    def by_row(self, params, x, z, link="logit", offset=0):
        """scipy's baseline and phi for each row."""
        k = z.shape[1] if self.prefix else 0
        phi = LINKS[link](z @ params[:k]) if k else 0
        return self.scipy_by_row(
            x @ params[k : k + x.shape[1]] + offset, *params[k + x.shape[1] :]
        ), phi

    def frame(self, rows, seed=0):
        """A sample from the regression ``y ~ x + d | x``."""
        rng = np.random.default_rng(seed)
        x = np.column_stack([np.ones(rows), rng.normal(size=rows), rng.random(rows) < 0.4])
        base, phi = self.by_row(self.coefficients, x, x[:, :2])

        def draw():
            if self.baseline != "BetaNegativeBinomial":
                return base.rvs(rows, random_state=rng)
            return rng.negative_binomial(base.args[0], rng.beta(*base.args[1:], size=rows))

        y = draw()
        while self.prefix == "Hurdle" and not y.all():
            y = np.where(y == 0, draw(), y)
        return pd.DataFrame({"y": y * (rng.random(rows) >= phi), "x": x[:, 1], "d": x[:, 2]})

    def regression(self, frame, **options):
        formula = "y ~ x + d" + " | x" * bool(self.prefix)
        return self.model.from_formula(formula, frame, **{**self.options, **options})


# HurdleTobit is HurdleTruncatedNormal under another name.
CASES = [Case(name) for name in MODELS if name != "HurdleTobit"]
COUNT_CASES = [case for case in CASES if case.discrete]
every_model = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
every_count_model = pytest.mark.parametrize("case", COUNT_CASES, ids=lambda case: case.name)

CONTAINS = [
    *(
        (prefix + large, prefix + small)
        for prefix in ("", "ZeroInflated", "Hurdle")
        for large, small in [
            ("NegativeBinomial", "Poisson"),
            ("NegativeBinomial", "Geometric"),
            ("BetaNegativeBinomial", "NegativeBinomial"),
            ("GeneralizedPoisson", "Poisson"),
            ("ConwayMaxwellPoisson", "Poisson"),
            ("ConwayMaxwellPoisson", "Geometric"),
        ]
    ),
    *((case.name, case.baseline) for case in COUNT_CASES if case.prefix == "ZeroInflated"),
]
CONTAINS_WITHOUT_COVARIATES = [
    *CONTAINS,
    *(
        (prefix + "BetaBinomial", prefix + "NegativeBinomial")
        for prefix in ("", "ZeroInflated", "Hurdle")
    ),
    *(
        (case.name, "ZeroInflated" + case.baseline)
        for case in COUNT_CASES
        if case.prefix == "Hurdle"
    ),
]


def paper_sample(name):
    table = pd.read_csv(DATA / "paper_samples.csv").query("sample == @name")
    return {"endog": table["value"].to_numpy(), "freq_weights": table["count"].to_numpy()}


def r_name(label):
    """glmmTMB's name for one of our coefficients, as ``r_families.csv`` has it."""
    part = {"inflate": "zi", "zero": "zi", "disp": "disp"}.get(label.partition("_")[0])
    name = re.sub(r"\[T\.|\]", "", label.partition("_")[2] if part else label)
    return f"{part or 'cond'}_{name.replace('Intercept', '(Intercept)')}"


def derivative(function, x, step=1e-5):
    """Central differences, with the variables on the last axis."""
    x = np.asarray(x, dtype=float)
    columns = [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]
    return np.stack(columns, axis=-1)


def consul(y, mu, alpha):
    """The generalised Poisson's formula, with the manual's rules for the counts 1 and 2."""
    rate, first = ((mu + alpha * x) / (1 + alpha) for x in (y, 0))
    if y == 2 and abs(t := rate / first) < 0.2:
        return first**2 * (t + 0.2) ** 3 * (0.6 - t) / 0.128 * mpmath.exp(-rate) / 2
    if y > 1 and rate <= 0:
        return 0
    return first * rate ** int(y - 1) * mpmath.exp(-rate) / mpmath.factorial(y)


@cache
def consul_total(mu, alpha):
    if alpha >= 0 or mu * (1 + alpha) ** 2 > 30:
        return 1
    return sum(consul(y, mu, alpha) for y in range(max(int(mu) - 150, 0), int(mu) + 150))


@cache
def conway_series(mu, nu, digits):
    """The logs of the rate and of the series' sum, for mpmath's numbers."""
    log, centre = mpmath.log, mu + (nu - 1) / (2 * nu)
    if nu * (1 + mu) < 1e-15 or (nu <= 1e-25 and mu > 2**53):
        return -mpmath.log1p(1 / mu), mpmath.log1p(mu)
    if mu > 1e7 * max(nu, 1 / nu):
        spread = (nu - 1) * log(2 * mpmath.pi * centre) + log(nu)
        return nu * log(centre), nu * centre - spread / 2
    reach = min(12 * mpmath.sqrt((1 + mu) / nu) + 40 / nu, 50 / mpmath.log1p(1 / mu))
    nodes = [(y, 1) for y in range(int(min(mu + reach, 3000)) + 5)]
    if mu - reach > 3000:
        step = max(int(reach / 100), 1)
        nodes = [
            (0, 1),
            *((y, step) for y in range(int(mu - reach) - 3, int(mu + reach) + 5, step)),
        ]
    elif mu + reach > 3000:
        # Euler and Maclaurin's first correction, and an integral over the cube root of the count.
        nodes += [(3004, -1 / 24), (3005, 1 / 24)]
        first, last = mpmath.cbrt(3004.5), mpmath.cbrt(mu + reach + 5)
        for t, w in zip(*special.roots_sh_legendre(300)):
            root = first + (last - first) * t
            nodes.append((root**3, 3 * root**2 * (last - first) * w))
    nodes = [(y, w * mpmath.exp(-nu * mpmath.loggamma(y + 1))) for y, w in nodes]
    low = -mpmath.log1p(1 / mu)
    rate, high = low + nu * mpmath.log1p(mu), low + nu * log(mu + 2) + 40
    for _ in range(500):
        terms = [(y, w * mpmath.exp(rate * y)) for y, w in nodes[1:]]
        rest, first = (mpmath.fsum(w * y**k for y, w in terms) for k in range(2))
        mean = first / (1 + rest)
        if abs(mean / mu - 1) < 1e-14:
            break
        variance = (mean**2 + mpmath.fsum(w * (y - mean) ** 2 for y, w in terms)) / (1 + rest)
        low, high = (rate, high) if mean < mu else (low, rate)
        rate += log(mu / mean) * mean / variance
        rate = rate if low < rate < high else (low + high) / 2
    return rate, mpmath.log1p(rest)


def conway(y, mu, nu):
    """The Conway-Maxwell-Poisson's log mass."""
    rate, total = conway_series(mu, nu, mpmath.mp.dps)
    return y * rate - nu * mpmath.loggamma(y + 1) - total


def exact_log_mass(baseline, params, y):
    """A count baseline's log mass, in mpmath's working precision."""
    y, params, gamma = mpmath.mpf(float(y)), [mpmath.mpf(float(x)) for x in params], mpmath.loggamma

    def beta(a, b):
        return gamma(a) + gamma(b) - gamma(a + b)

    if baseline == "Poisson":
        return y * mpmath.log(params[0]) - params[0] - gamma(y + 1)
    if baseline == "Binomial":
        ways = gamma(TRIALS + 1) - gamma(y + 1) - gamma(TRIALS - y + 1)
        return ways + y * mpmath.log(params[0]) + (TRIALS - y) * mpmath.log(1 - params[0])
    if baseline == "GeneralizedPoisson":
        return mpmath.log(consul(y, *params) / consul_total(*params))
    if baseline == "ConwayMaxwellPoisson":
        return conway(y, *params)
    if baseline == "BetaBinomial":
        n, a, b = params
        return gamma(n + 1) - gamma(y + 1) - gamma(n - y + 1) + beta(y + a, n - y + b) - beta(a, b)
    r, *rest = [1, *params] if baseline == "Geometric" else params
    ways = gamma(r + y) - gamma(r) - gamma(y + 1)
    if baseline == "BetaNegativeBinomial":
        return ways + beta(r + rest[0], y + rest[1]) - beta(*rest)
    return ways + r * mpmath.log(rest[0]) + y * mpmath.log(1 - rest[0])


@mpmath.workdps(60)
def exact_loglike(name, params, y):
    """A count model's log-likelihood with 60 digits."""
    prefix = next(p for p in ("ZeroInflated", "Hurdle", "") if name.startswith(p))
    phi, params = (mpmath.mpf(float(params[0])), list(params)[1:]) if prefix else (0, list(params))
    baseline, total = name.removeprefix(prefix), 0
    own_zero = mpmath.exp(exact_log_mass(baseline, params, 0))
    weight = (1 - phi) / (1 - own_zero if prefix == "Hurdle" else 1)
    for value, count in zip(*np.unique(y, return_counts=True)):
        if value:
            total += int(count) * (mpmath.log(weight) + exact_log_mass(baseline, params, value))
        else:
            total += int(count) * mpmath.log(phi if prefix == "Hurdle" else phi + weight * own_zero)
    return float(total)


def levels_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.repeat(list("abc"), 200), "x": rng.normal(size=600)})
    return frame.assign(
        y=rng.negative_binomial(3, 3 / (3 + np.exp(1 + 0.4 * frame.x))) * (rng.random(600) > 0.3)
    )
