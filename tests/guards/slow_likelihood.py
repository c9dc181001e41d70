"""The likelihood of every model, from the manual's definitions and ``scipy.stats``.

It shares no code with the package. Random effects are integrated on a plain, fine grid.
"""

import itertools

import numpy as np
import pandas as pd
from cases import BASELINES, LINKS, TRIALS
from scipy import special, stats


class GeneralizedPoisson:
    """Consul's masses, which are a Poisson's at a rate that grows with the count."""

    def __init__(self, mu, alpha):
        self.mu = mu
        self.alpha = alpha

    def logpmf(self, y):
        rate = self.mu + self.alpha * y
        return np.log(self.mu / rate) + stats.poisson.logpmf(y, rate / (1 + self.alpha))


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
        shapes[-1] = inverse_link.get(case.baseline, np.exp)(predictor(params, "disp_", rows))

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


def log_density(case, options, base, phi, y):
    """The log mass or density of ``y``, by the table at the top of the manual's page of models."""
    own = base.logpmf(y) if case.discrete else base.logpdf(y)
    if "truncation" in options:
        return np.where(y == 0, -np.inf, own - np.log(-np.expm1(base.logpmf(0))))
    if not case.prefix:
        return own
    if not case.discrete:
        return np.where(y == 0, np.log(phi), np.log1p(-phi) + own)
    if case.prefix == "ZeroInflated":
        return np.where(y == 0, np.log(phi + (1 - phi) * np.exp(own)), np.log1p(-phi) + own)
    return np.where(y == 0, np.log(phi), np.log1p(-phi) + own - np.log(-np.expm1(base.logpmf(0))))


def effect_names(case, options):
    """The random effects, as the names of their scales call them."""
    names = {
        "random intercept": "Intercept",
        "random slope": "x",
        "random zero": case.zero_prefix + "Intercept",
    }
    return [name for option, name in names.items() if option in options]


def effects_of(names, params, variates):
    """One or two random effects by name, from standard normal ``variates`` of that length."""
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


def loglike(case, options, link, params, rows):
    """The log-likelihood of complete ``rows`` at ``params``, a mapping from their names."""
    names = effect_names(case, options)
    step = 0.25 if len(names) > 1 else 0.1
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
            terms = log_density(case, options, base, phi, y)
    terms = np.broadcast_to(terms, (len(grid), len(rows)))

    copies = rows.fw.to_numpy() if "freq_weights" in options else np.ones(len(rows))
    weights = rows.sw.to_numpy() if "sample_weights" in options else np.ones(len(rows))
    weights = weights / np.average(weights, weights=copies)
    units = rows.id.to_numpy() if names else np.arange(len(rows))
    given_effects = pd.DataFrame((terms * copies).T).groupby(units).sum().to_numpy()
    by_unit = special.logsumexp(given_effects + log_shares, axis=1)
    return by_unit @ pd.Series(weights).groupby(units).first().to_numpy()
