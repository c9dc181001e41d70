"""Nested quadrature against integrals on plain grids, and against numerical derivatives."""

import itertools
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import Case, derivative, every_model
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

ZIP = Case("ZeroInflatedPoisson")


def field(case, sites, plots, size, sds=(0.5, 0.4, 0), seed=0):
    """Unbalanced and shuffled. ``sds`` are of the sites, the plots and the rows."""
    rng = np.random.default_rng(seed)
    plot = np.repeat(np.arange(sites * plots), rng.integers(1, 2 * size, sites * plots))
    frame = pd.DataFrame({"site": plot // plots, "plot": plot, "row": np.arange(len(plot))})
    effects = sum(sd * rng.normal(size=len(plot))[frame[x]] for x, sd in zip(frame, sds))
    frame = frame.assign(x=rng.normal(size=len(plot)), d=1.0 * (plot % 2))
    base = case.scipy_by_row((1 + 0.4 * frame.x - 0.3 * frame.d + effects).values, *case.shapes)

    def draw():
        if case.baseline != "BetaNegativeBinomial":
            return base.rvs(len(plot), random_state=rng)
        return rng.negative_binomial(base.args[0], rng.beta(*base.args[1:], size=len(plot)))

    y = draw()
    while case.prefix == "Hurdle" and not y.all():
        y = np.where(y == 0, draw(), y)
    phi = special.expit(-0.8 + 0.6 * frame.x) * bool(case.prefix)
    return frame.assign(y=y * (rng.random(len(y)) >= phi)).sample(frac=1, random_state=seed)


def log_density(case, rows, main, zero):
    """At the case's true coefficients, with these effects added to the two predictors."""
    y, x, d = (rows[name].to_numpy() for name in "yxd")
    base = case.scipy_by_row(1 + 0.4 * x - 0.3 * d + main, *case.shapes)
    own, phi = (
        (base.logpmf if case.discrete else base.logpdf)(y),
        special.expit(0.6 * x - 0.8 + zero),
    )
    if not case.prefix:
        return own
    if case.own_zeros and case.prefix == "ZeroInflated":
        return np.where(y == 0, np.log(phi + (1 - phi) * np.exp(own)), np.log1p(-phi) + own)
    nonzero = (
        np.log(-np.expm1(base.logpmf(0)))
        if case.discrete
        else np.log(base.sf(0))
        if case.own_zeros
        else 0
    )
    return np.where(y == 0, np.log(phi), np.log1p(-phi) + own - nonzero)


def on_grids(case, rows, levels, step, main=0.0, zero=0.0):
    """Each outermost group's log-likelihood by the trapezoid rule.

    ``levels`` maps each grouping, outermost first, to a function from standard normal variates and
    ``x`` to its effects in the two parts.
    """
    (name, effects), *inner = levels.items()
    line, found = np.arange(-6, 6.01, step), []
    z = np.array(list(itertools.product(line, repeat=effects.__code__.co_argcount - 1))).T
    log_weights = (stats.norm.logpdf(z) + np.log(step)).sum(axis=0)
    above = np.broadcast_arrays(main, zero, rows.x.to_numpy())[:2]
    for own in rows.groupby(name).indices.values():
        group = rows.iloc[own]
        moves = effects(*z[:, :, None], group.x.to_numpy())
        both = [x[..., None, own] + move + 0 * z[0, :, None] for x, move in zip(above, moves)]
        if inner:
            heights = on_grids(case, group, dict(inner), step, *both).sum(axis=0)
        else:
            heights = log_density(case, group, *both).sum(axis=-1)
        found.append(special.logsumexp(heights + log_weights, axis=-1))
    return np.array(found)


def intercept(sd):
    return lambda z, x: (sd * z, 0)


def with_nodes(model, params, nodes):
    return model.fit(params, maxiter=0, n_nodes=nodes, warn_convergence=False).model


def assert_slopes(model, params, tolerance):
    way = np.cos(np.arange(len(params)))

    def along(function):
        return derivative(lambda h: function(params + h[0] * way), [0], 1e-4)[..., 0]

    assert_allclose(model.score_obs(params) @ way, along(model.loglikeobs), atol=tolerance)
    assert_allclose(model.hessian(params) @ way, along(model.score), 2e-3, 100 * tolerance)


@every_model
def test_two_levels_of_every_family(case):
    frame, params = field(case, 3, 2, 2), np.append(case.coefficients, [0.3, 0.2])
    formula = "y ~ x + d + (1 | site) + (1 | plot)" + " | x" * bool(case.prefix)
    model = with_nodes(case.model.from_formula(formula, frame, **case.options), params, 15)
    exact = on_grids(case, frame, {"site": intercept(0.3), "plot": intercept(0.2)}, 0.25)
    assert_allclose(model.loglikeobs(params), exact, atol=1e-6)
    assert_slopes(model, params, 1e-4)


@pytest.mark.parametrize(
    ("formula", "scales", "levels", "step"),
    [
        (
            "(1 | row) + (1 | site) + (1 | plot) | x",
            [0.6, 0.5, 0.4],
            {"site": intercept(0.5), "plot": intercept(0.4), "row": intercept(0.6)},
            0.4,
        ),
        (
            "(1 | plot) | x + (1 | site) + (1 | row)",
            [0.4, 0.9, 0.7],
            {
                "site": lambda z, x: (0, 0.9 * z),
                "plot": intercept(0.4),
                "row": lambda z, x: (0, 0.7 * z),
            },
            0.4,
        ),
        (
            "(1 | site) + (1 | plot) | x + (1 | site)",
            [0.5, 1.0, -0.6, 0.4],
            {"site": lambda a, b, x: (0.5 * a, 0.8 * b - 0.6 * a), "plot": intercept(0.4)},
            0.3,
        ),
        (
            "(1 | site) + (1 + x | plot) | x",
            [0.5, 0.4, 0.3, 0.6],
            {
                "site": intercept(0.5),
                "plot": lambda a, b, x: (0.4 * a + 0.3 * (0.6 * a + 0.8 * b) * x, 0),
            },
            0.3,
        ),
    ],
    ids=["three levels", "zero part", "both parts", "slope"],
)
def test_other_effects(formula, scales, levels, step):
    frame, params = field(ZIP, 3, 2, 2), np.append(ZIP.coefficients, scales)
    model = with_nodes(ZIP.model.from_formula(f"y ~ x + d + {formula}", frame), params, 13)
    assert_allclose(model.loglikeobs(params), on_grids(ZIP, frame, levels, step), atol=2e-5)
    assert_slopes(model, params, 1e-4)


def test_a_site_of_many_rows_is_centred_on_its_mean():
    """The joint mode is 8 standard deviations from it here, beyond the reach of the nodes."""
    case = Case("Poisson")
    frame, params = field(case, 2, 1500, 1, (0.3, 0, 1)), np.append(case.coefficients, [0.3, 1])
    model = case.model.from_formula("y ~ x + d + (1 | site) + (1 | row)", frame)
    inner, outer, exact = np.arange(-6, 6.01, 0.1), np.arange(-0.6, 0.61, 0.02), []
    for _, rows in frame.groupby("site"):
        shifts, where = np.unique(np.round(outer[:, None] + inner, 9), return_inverse=True)
        table = np.exp(log_density(case, rows, shifts[:, None], 0))[where.reshape(len(outer), -1)]
        heights = np.log(0.1 * stats.norm.pdf(inner) @ table).sum(axis=1)
        exact.append(special.logsumexp(heights + stats.norm.logpdf(outer, 0, 0.3), b=0.02))
    assert_allclose(with_nodes(model, params, 15).loglikeobs(params), exact, atol=2e-3)


@pytest.mark.parametrize("nodes", [2, 3])
def test_a_small_rule_on_one_level_has_its_own_exact_score(nodes):
    """Four effects a group take this integrator too, and have no shifts to hold fixed."""
    frame = field(ZIP, 10, 2, 3)
    model = ZIP.model.from_formula("y ~ x + d + (1 + x | site) | x + (1 + x | site)", frame)
    params = np.array([*ZIP.coefficients, 0.9, 0.4, 1.2, 0.5, 0.3, -0.4, 0.1, 0.2, 0, -0.3])
    assert_slopes(with_nodes(model, params, nodes), params, 1e-4)


def test_a_normal_model_needs_no_nodes():
    frame = field(Case("Normal"), 12, 3, 3, (2, 1, 0)).eval("y = 1e6 * y")
    model = az.Normal.from_formula("y ~ x + (1 | site/plot)", frame)
    laplace, nested = model.fit(), model.fit(n_nodes=3)
    assert nested.llf == pytest.approx(laplace.llf, abs=1e-7)
    assert_allclose([nested.params, nested.bse], [laplace.params, laplace.bse], 1e-3)


def test_frequency_weights_are_repeated_rows():
    frame = field(Case("Poisson"), 8, 3, 3)
    frame["copies"] = np.where(frame["plot"] == 4, 0, frame.row % 3)
    formula, repeated = "y ~ x + (1 | site/plot)", frame.loc[frame.index.repeat(frame.copies)]
    weighted = az.Poisson.from_formula(formula, frame, freq_weights="copies").fit(n_nodes=5)
    plain = az.Poisson.from_formula(formula, repeated).fit(n_nodes=5)
    assert weighted.llf == pytest.approx(plain.llf, abs=1e-6)
    assert_allclose([weighted.params, weighted.bse], [plain.params, plain.bse], 1e-3)


def test_what_quadrature_cannot_do_is_refused():
    frame = field(ZIP, 6, 3, 3).eval("year = row % 2")
    within = az.Poisson.from_formula("y ~ (1 | site/plot) + (1 | site:year)", frame)
    with pytest.raises(ValueError, match="'site:plot' and 'site:year' cross"):
        within.fit(n_nodes=3)
    with pytest.raises(ValueError, match=r"100\*\*3 nodes.*The most is n_nodes=58"):
        az.Poisson.from_formula("y ~ (1 | site/plot/row)", frame).fit(n_nodes=100)


def zeros_in_pairs(sites, sd):
    """A hurdle with two rows a plot, for which Laplace's approximation shrinks the plots' sd."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.arange(6 * sites) // 6, "plot": np.arange(6 * sites) // 2})
    zero = sum(x * rng.normal(size=len(frame))[frame[name]] for name, x in zip(frame, (0.7, sd)))
    frame["y"] = az.HurdlePoisson.distribution(phi=special.expit(zero), lam=2).rvs(rng=rng)
    return az.HurdlePoisson.from_formula("y ~ 1 | (1 | site/plot)", frame)


@pytest.mark.filterwarnings("ignore::aziad_sm.BoundaryWarning")
def test_a_grave_bias_is_announced_with_its_remedy():
    model = zeros_in_pairs(200, 1.5)
    with pytest.warns(ModelWarning, match=r"raise sd_site:plot.* or more.*fit\(n_nodes=9\)"):
        rough = model.fit()
    exact = model.fit(n_nodes=9)
    assert ((exact.params - rough.params) / rough.bse).max() > 1
    assert "biased" in str(rough.summary()) and "biased" not in str(exact.summary())
    rough.remove_data()
    assert "biased" in str(pickle.loads(pickle.dumps(rough)).summary())


def test_large_groups_get_no_note_on_bias():
    fit = az.Poisson.from_formula("y ~ x + (1 | site/plot)", field(Case("Poisson"), 20, 3, 8)).fit()
    assert "biased" not in str(fit.summary())


@pytest.mark.filterwarnings("ignore::aziad_sm.BoundaryWarning")
def test_a_moderate_bias_is_given_its_size():
    model = zeros_in_pairs(25, 1.5)
    rough, exact = model.fit(), model.fit(n_nodes=9)
    told = float(re.search(r"about\s+(\S+)\s+standard", str(rough.summary()))[1])
    assert told == pytest.approx(((exact.params - rough.params) / rough.bse).max(), rel=0.4)


@pytest.mark.filterwarnings("ignore::aziad_sm.BoundaryWarning")
def test_errors_that_a_flat_group_makes_too_small_come_with_a_warning():
    plot, too_small = np.arange(600) // 3, []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        linear = 0.4 + rng.normal(0, 0.6, 50)[plot // 4] + rng.normal(0, 0.8, 200)[plot]
        y = rng.poisson(np.exp(linear)) * (rng.random(600) > 0.25)
        data = pd.DataFrame({"y": y, "site": plot // 4, "plot": plot})
        model = az.ZeroInflatedPoisson.from_formula("y ~ (1 | site/plot) | 1", data)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ratios = model.fit().bse / model.fit(n_nodes=5).bse
        if ratios.min() < 0.8:
            too_small.append(any("is unreliable here" in str(x.message) for x in caught))
    assert too_small and all(too_small)
