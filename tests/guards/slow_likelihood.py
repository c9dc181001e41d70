"""The likelihood of every model, from the manual's definitions and ``scipy.stats``.

It shares no code with the package. Random effects are integrated on a plain, fine grid, and those
of several groupings by Laplace's approximation with dense matrices.
"""

import itertools
import zlib

import numpy as np
import pandas as pd
from cases import BASELINES, LINKS, TRIALS
from scipy import optimize, special, stats

# The options that give id an intercept, and another grouping one too.
SECOND_GROUPINGS = {"nested": "id:half", "crossed": "rater"}


class GeneralizedPoisson:
    """Consul's masses, which are a Poisson's at a rate that grows with the count."""

    def __init__(self, mu, alpha):
        self.mu = mu
        self.alpha = alpha

    def logpmf(self, y):
        rate = self.mu + self.alpha * y
        return np.log(self.mu / rate) + stats.poisson.logpmf(y, rate / (1 + self.alpha))


class WithOnes:
    def __init__(self, beta, one):
        self.beta = beta
        self.one = one

    def logpdf(self, y):
        return np.where(y == 1, np.log(self.one), np.log1p(-self.one) + self.beta.logpdf(y))

    def rvs(self, size, random_state):
        inside = self.beta.rvs(size, random_state=random_state)
        return np.where(random_state.random(size) < self.one, 1, inside)


def truncation(options):
    """0 or 1."""
    return zlib.crc32(" ".join(options).encode()) % 2


def at_least(case, base, y):
    """P(Y >= y)."""
    if not case.discrete:
        return base.sf(y)
    return 1 - sum(np.exp(base.logpmf(k)) * (k < y) for k in range(int(np.max(y))))


def predictor(params, prefix, rows):
    """The sum of the fixed terms whose coefficients start with ``prefix``."""
    columns = {
        "Intercept": 1.0,
        "x": rows.x.to_numpy(),
        "w": rows.w.to_numpy(),
        "f[T.b]": (rows.f == "b").to_numpy(),
        "f[T.c]": (rows.f == "c").to_numpy(),
    }
    return sum(params.get(prefix + name, 0) * column for name, column in columns.items())


def baseline(case, options, params, rows, effect):
    """Each row's distribution before its zeros are changed. ``effect`` joins the predictor."""
    linear = predictor(params, "", rows) + effect
    if "offset" in options:
        linear = linear + rows.o.to_numpy()
    if "exposure" in options:
        linear = linear + np.log(rows.t.to_numpy())

    shapes = [params.get(name) for name in case.shape_names]
    if "dispersion" in options:
        inverse_link = {"BetaBinomial": special.expit, "GeneralizedPoisson": np.expm1}
        place = case.dispersed
        shapes[place] = inverse_link.get(case.baseline, np.exp)(predictor(params, "disp_", rows))
    if "var_weights" in options:
        power = {"Normal": -0.5, "Gamma": 1, "Tweedie": -1}[case.baseline]
        shapes[0] = shapes[0] * rows.vw.to_numpy() ** power
    if "ones" in options:
        one = special.expit(predictor(params, "one_", rows))
        return WithOnes(BASELINES["Beta"][-1](linear, *shapes), one)

    trials = rows.n.to_numpy() if "trials" in options else TRIALS
    if case.baseline == "Binomial":
        return stats.binom(trials, special.expit(linear))
    if case.baseline == "BetaBinomial":
        size = 1 / shapes[0] - 1
        return stats.betabinom(trials, size * special.expit(linear), size * special.expit(-linear))
    if case.baseline == "GeneralizedPoisson":
        mean = np.exp(linear)
        return GeneralizedPoisson(mean, shapes[0] * mean if "other p" in options else shapes[0])
    if "other p" in options:
        return stats.nbinom(np.exp(linear) / shapes[0], 1 / (1 + shapes[0]))
    return BASELINES[case.baseline][-1](linear, *shapes)


def zero_probability(case, options, link, params, rows, effect):
    """Each row's ``phi``."""
    linear = predictor(params, case.zero_prefix, rows) + effect
    if "offset_infl" in options:
        linear = linear + rows.oz.to_numpy()
    return LINKS[link](linear)


def log_density(case, options, base, phi, y, caps=None):
    """The log mass or density of ``y``, by the table at the top of the manual's page of models."""
    own = base.logpmf(y) if case.discrete else base.logpdf(y)
    if "censoring" in options and caps is not None:
        own = np.where(y >= caps, np.log(at_least(case, base, np.minimum(y, caps))), own)
    if "truncation" in options:
        lowest = truncation(options) + 1
        return np.where(y < lowest, -np.inf, own - np.log(at_least(case, base, lowest)))
    if not case.prefix:
        return own
    if not case.own_zeros:
        return np.where(y == 0, np.log(phi), np.log1p(-phi) + own)
    if case.prefix == "ZeroInflated":
        return np.where(y == 0, np.log(phi + (1 - phi) * np.exp(own)), np.log1p(-phi) + own)
    nonzero = -np.expm1(base.logpmf(0)) if case.discrete else base.sf(0)
    return np.where(y == 0, np.log(phi), np.log1p(-phi) + own - np.log(nonzero))


def second_groupings(options):
    return [grouping for option, grouping in SECOND_GROUPINGS.items() if option in options]


def groups_of(grouping, rows):
    return rows.groupby(grouping.split(":")).ngroup().to_numpy()


def effect_names(case, options):
    """The random effects of ``id``, as the names of their scales call them."""
    if second_groupings(options):
        options = (*options, "random intercept")
    names = {
        "random intercept": "Intercept",
        "random slope": "x",
        "random zero": case.zero_prefix + "Intercept",
    }
    return [name for option, name in names.items() if option in options]


def effects_of(names, params, variates):
    """One or two random effects by name, from standard normal ``variates`` of that length."""
    params = {name.replace("_id_", "_"): value for name, value in params.items()}
    effects = {name: params[f"sd_{name}"] * z for name, z in zip(names, variates)}
    if len(names) == 2:
        correlation = params["corr_{}_{}".format(*names)]
        mixed = correlation * variates[0] + np.sqrt(1 - correlation**2) * variates[1]
        effects[names[1]] = params[f"sd_{names[1]}"] * mixed
    return effects


def row_models(case, options, link, params, rows, effects):
    """The baseline and ``phi`` of each row, given the random effects."""
    main = effects.get("Intercept", 0) + effects.get("x", 0) * rows.x.to_numpy()
    zero = effects.get(case.zero_prefix + "Intercept", 0)
    base = baseline(case, options, params, rows, main)
    return base, zero_probability(case, options, link, params, rows, zero)


def weights_of(options, rows):
    """How often each row occurs, and its sampling weight on a scale that averages 1."""
    copies = rows.fw.to_numpy() if "freq_weights" in options else np.ones(len(rows))
    weights = rows.sw.to_numpy() if "sample_weights" in options else np.ones(len(rows))
    return copies, weights / np.average(weights, weights=copies)


def loglike(case, options, link, params, rows):
    """The log-likelihood of complete ``rows`` at ``params``, a mapping from their names."""
    if second_groupings(options):
        return laplace(case, options, link, params, rows)
    names = effect_names(case, options)
    step = 0.2 if len(names) > 1 else 0.1
    grid = np.array(list(itertools.product(np.arange(-7, 7, step), repeat=len(names))))
    grid = grid[(grid**2).sum(axis=1) < 49]
    log_shares = special.log_softmax(stats.norm.logpdf(grid).sum(axis=1))

    effects = effects_of(names, params, grid.T[:, :, None])
    y = rows.y.to_numpy()
    with np.errstate(all="ignore"):
        base, phi = row_models(case, options, link, params, rows, effects)
        if "quasi" in options:
            # The Poisson's formula at any y from 0 on, which is a gamma density of the mean.
            terms = stats.gamma.logpdf(base.mean(), y + 1)
        else:
            terms = log_density(case, options, base, phi, y, rows.cap.to_numpy())
    terms = np.broadcast_to(terms, (len(grid), len(rows)))

    copies, weights = weights_of(options, rows)
    units = rows.id.to_numpy() if names else np.arange(len(rows))
    given_effects = pd.DataFrame((terms * copies).T).groupby(units).sum().to_numpy()
    by_unit = special.logsumexp(given_effects + log_shares, axis=1)
    return by_unit @ pd.Series(weights).groupby(units).first().to_numpy()


def loadings(case, options, params, rows):
    """How standard normal variates move the main and the zero predictor: (2, rows, variates)."""
    names, columns = effect_names(case, options), []
    for variate in np.eye(len(names)):
        effects = effects_of(names, params, variate)
        main = effects["Intercept"] + effects.get("x", 0) * rows.x.to_numpy()
        zero = effects.get(case.zero_prefix + "Intercept", 0) if case.prefix else 0
        columns.append(("id", main, zero))
    columns += [(x, params[f"sd_{x}_Intercept"], 0) for x in second_groupings(options)]
    blocks = []
    for grouping, *moves in columns:
        members = pd.get_dummies(groups_of(grouping, rows)).to_numpy(float)
        blocks.append([np.reshape(move, (-1, 1)) * members for move in moves])
    return np.concatenate(blocks, axis=2)


def laplace(case, options, link, params, rows):
    """The log of the joint density at its mode, less half the log-determinant of its curvature."""
    design = loadings(case, options, params, rows)
    copies, weights = weights_of(options, rows)
    step = 1e-3
    shifts = step * np.array([-1.0, 0, 1])

    def around(u):
        """The rows' terms, with each of the two predictors a step down, as it is, and a step up."""
        main, zero = design @ u
        with np.errstate(all="ignore"):
            base = baseline(case, options, params, rows, main + shifts[:, None, None])
            phi = zero_probability(case, options, link, params, rows, zero + shifts[:, None])
            terms = log_density(case, options, base, phi, *rows[["y", "cap"]].to_numpy().T)
        return copies * np.broadcast_to(terms, (3, 3, len(rows)))

    def objective(u):
        terms = around(u)
        slopes = np.array([terms[2, 1] - terms[0, 1], terms[1, 2] - terms[1, 0]]) / (2 * step)
        return u @ u / 2 - terms[1, 1].sum(), u - np.einsum("ar,arv->v", slopes, design)

    def curvature(u):
        terms = around(u)
        mixed = (terms[2, 2] - terms[2, 0] - terms[0, 2] + terms[0, 0]) / 4
        second = [[np.diff(terms[:, 1], 2, 0)[0], mixed], [mixed, np.diff(terms[1], 2, 0)[0]]]
        moved = np.einsum("abr,brv->arv", second, design) / step**2
        return np.eye(len(u)) - np.vstack(design).T @ np.vstack(moved)

    start = np.zeros(design.shape[2])
    u = optimize.minimize(objective, start, method="trust-exact", jac=True, hess=curvature).x
    # Sampling weights go with nested groupings, where each variate moves the rows of one id.
    of_variates = weights[np.abs(design).sum(axis=0).argmax(axis=0)]
    pivots = np.diag(np.linalg.cholesky(curvature(u)))
    return weights @ around(u)[1, 1] - of_variates @ (u**2 / 2 + np.log(pivots))
