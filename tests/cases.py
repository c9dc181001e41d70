"""Every model with typical parameters, and references written without the package's code."""

import re
from functools import cache, partial
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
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


def cut_normal(mu, sigma):
    return stats.truncnorm(-mu / sigma, np.inf, mu, sigma)


bnb, genpois = BetaNegativeBinomial(name="bnb"), GeneralizedPoisson(name="genpois")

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
        self.zero_prefix = "zero_" if self.prefix == "Hurdle" else "inflate_"
        self.named = {**({"phi": 0.3} if self.prefix else {}), **natural}
        self.params = np.array(list(self.named.values()), dtype=float)
        # What a model without covariates cannot do without.
        self.needed = {"trials": TRIALS} if self.baseline == "Binomial" else {}
        self.plain = partial(self.model, **self.needed)
        self.distribution = self.model.distribution(**self.named, **self.needed)
        self.base = self.scipy(*natural.values())
        self.discrete = hasattr(self.base, "pmf")
        self.coefficients = np.array(
            [-0.8, 0.6] * bool(self.prefix) + [1.0, 0.4, -0.3] + self.shapes
        )
        self.options = {"trials": TRIALS} if self.baseline in ("BetaBinomial", "Binomial") else {}

    def weight(self, base, phi):
        """The factor on the baseline away from zero."""
        return (1 - phi) / (base.sf(0) if self.discrete and self.prefix == "Hurdle" else 1)

    def logpdf(self, y, base=None, phi=None):
        base, phi = base or self.base, self.named.get("phi", 0) if phi is None else phi
        density = base.logpmf(y) if self.discrete else base.logpdf(y)
        if not self.prefix:
            return density
        own = (1 - phi) * base.pmf(0) if self.discrete and self.prefix == "ZeroInflated" else 0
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


CASES = [Case(name) for name in MODELS]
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
