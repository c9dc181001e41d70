"""Predicted dispersions, simulated outcomes and shares of variance."""

import numpy as np
import pandas as pd
import pytest
from cases import DATA, Case
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

SALAMANDERS = pd.read_csv(DATA / "salamanders.csv")
FRAME = Case("ZeroInflatedNegativeBinomial").frame(300)


@pytest.fixture(scope="module")
def mixed():
    model = az.NegativeBinomial.from_formula("count ~ spp * mined + (1 | site)", SALAMANDERS)
    return model.fit(n_nodes=1)


@pytest.mark.parametrize(
    ("name", "inverse_link"),
    [
        ("ZeroInflatedNegativeBinomial", np.exp),
        ("HurdleBetaBinomial", special.expit),
        ("GeneralizedPoisson", np.expm1),
        ("HurdleGamma", np.exp),
        ("TruncatedNormal", np.exp),
    ],
)
def test_the_dispersion_is_each_rows_shape(name, inverse_link):
    case = Case(name)
    frame = case.frame(300)
    fit = case.regression(frame, dispersion="~ x").fit()
    own = ["disp_Intercept", "disp_x"]
    design = np.column_stack([np.ones(300), frame.x])
    linear = design @ fit.params[own]
    slope = (inverse_link(linear + 1e-6) - inverse_link(linear - 1e-6)) / 2e-6
    error = slope * np.sqrt(np.sum(design @ fit.cov_params().loc[own, own].to_numpy() * design, 1))
    found = fit.get_prediction(frame, which="dispersion")
    assert_allclose([found.predicted, found.se], [inverse_link(linear), error], 1e-6)
    assert_allclose(fit.get_margins(which="dispersion").predicted, found.predicted.mean())
    effects = fit.get_margeff(which="dispersion").margeff
    assert_allclose(effects, [slope.mean() * fit.params["disp_x"], 0], 1e-6)

    # Without covariates the parameters are others, and the dispersion is still the regression's.
    constant = case.model.from_formula("y ~ 1", frame, offset=np.zeros(300), **case.options).fit()
    plain = case.model(frame.y, **case.options).fit(information="observed")
    for each in (constant, plain):
        found = each.get_margins(which="dispersion")
        assert_allclose(
            [*found.predicted, *found.se], [constant.params.iloc[-1], constant.bse.iloc[-1]], 1e-4
        )


def test_a_dispersion_on_its_boundary_has_no_error_and_a_poisson_has_none():
    narrow = FRAME.assign(y=1 + FRAME.index % 3)
    fit = az.NegativeBinomial.from_formula("y ~ x", narrow).fit()
    assert np.isnan(fit.get_prediction(which="dispersion").se).all()
    with pytest.warns(ModelWarning, match="no standard error"):
        assert fit.get_margins(which="dispersion").predicted < 1e-5
    with pytest.raises(ValueError, match="no shape"):
        az.Poisson(FRAME.y).fit().predict(which="dispersion")


def test_simulated_totals_vary_as_glmmtmbs(mixed):
    mean, sd = pd.read_csv(DATA / "r_emmeans.csv", index_col="case").loc["mixed totals"][:2]
    drawn = mixed.simulate(2000, rng=0)
    assert drawn.shape == (644, 2000) and (drawn.dtypes == np.int64).all()
    # Four Monte Carlo errors of the differences, from 2,000 and 4,000 skewed totals.
    assert abs(drawn.sum().mean() - mean) < 17 and abs(drawn.sum().std() - sd) < 15


@pytest.mark.parametrize("effects", ["conditional", "zero"])
def test_held_effects_leave_independent_rows(mixed, effects):
    drawn = mixed.simulate(1000, effects=effects, rng=0).sum()
    mean, variance = (mixed.predict(which=x, effects=effects).sum() for x in ("mean", "var"))
    assert abs(drawn.mean() - mean) < 4 * np.sqrt(variance / 1000)
    assert_allclose(drawn.var(), variance, 4 * np.sqrt(2 / 1000))


@pytest.mark.parametrize("effects", ["new", "conditional"])
def test_new_groups_are_drawn_together_and_apart_from_each_other(mixed, effects):
    sites = np.repeat(["new", "newer", "VF-2", None], 60)
    rows = pd.DataFrame({"spp": "DES-L", "mined": "no", "site": sites})
    drawn = mixed.simulate(1500, rows, effects=effects, rng=0)
    assert drawn[180:].isna().all(axis=None)
    means = drawn[:180].groupby(sites[:180], sort=False).mean().T
    assert abs(means.new.corr(means.newer)) < 0.1
    for site, kind in [("new", "average"), ("VF-2", effects.replace("new", "average"))]:
        row = rows[sites == site][:1]
        mean, total = (mixed.predict(row, which=x, effects=kind).item() for x in ("mean", "var"))
        between = mean**2 * np.expm1(mixed.cov_re.iloc[0, 0]) * (kind == "average")
        # The variance of 1,500 log-normal means errs by about 7%.
        assert_allclose(means[site].var(), between + (total - between) / 60, 0.3)
    with pytest.raises(ValueError, match="the column 'site'"):
        mixed.simulate(1, rows.drop(columns="site"), effects=effects)


@pytest.mark.parametrize("name", ["ZeroInflatedBinomial", "HurdleGeneralizedPoisson", "HurdleBeta"])
def test_draws_follow_each_rows_distribution(name):
    case = Case(name)
    frame = case.frame(200)
    for fit in (case.regression(frame).fit(), case.plain(frame.y.to_numpy()).fit()):
        drawn = np.asarray(fit.simulate(100, rng=0))
        assert_array_equal(drawn, fit.simulate(100, rng=0))
        fitted = fit.get_distribution()
        low, high = fitted.cdf(drawn.T - 1e-9), fitted.cdf(drawn.T)
        uniform = np.random.default_rng(1).uniform(low, high)
        assert stats.kstest(uniform.ravel(), "uniform").pvalue > 0.001


def test_new_rows_need_their_exposure_and_trials():
    fit = az.Poisson.from_formula("y ~ x", FRAME, exposure=np.ones(300)).fit()
    with pytest.raises(ValueError, match="need exposure"):
        fit.simulate(1, FRAME)
    drawn = fit.simulate(1, FRAME, exposure=1e8, rng=0)[0]
    assert_allclose(drawn, 1e8 * fit.predict(), 1e-3)
    fit = az.HurdleBinomial.from_formula("y ~ x", FRAME.assign(n=40), trials="n").fit()
    drawn = fit.simulate(50, pd.DataFrame({"x": [0, 0, np.nan], "n": [0, 1, 1]}), rng=0)
    assert_array_equal(drawn.max(axis=1), [0, 1, np.nan])


def test_the_shares_of_a_linear_model_are_the_usual_ones():
    panel = pd.read_csv(DATA / "random_terms.csv").assign(y=lambda x: x.y + 1e4)
    fit = az.Normal.from_formula("y ~ x + f + (1 | id)", panel).fit()
    parts = [np.var(fit.predict()), fit.cov_re.iloc[0, 0], fit.params["sigma"] ** 2]
    shares = fit.variance_explained()
    assert list(shares.index) == ["fixed", "id", "residual"]
    assert_allclose(shares, parts / np.sum(parts), 1e-6)
    assert az.HurdlePoisson(FRAME.y).fit().variance_explained().to_dict() == {
        "fixed": 0,
        "residual": 1,
    }


def test_the_shares_are_those_of_a_simulation():
    """With a slope, an effect in the zero part, weights and an exposure; drawn by NumPy alone."""
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(40), 8)
    x, t, w = rng.uniform(-1, 1, 320), rng.uniform(1, 3, 320), rng.integers(0, 3, 320)
    w = w * (1 + 2 * (x > 0))

    def outcomes(params, effects):
        mean = t * np.exp(params[2] + effects[0] + (params[3] + effects[1]) * x)
        kept = rng.random(mean.shape) > special.expit(params[0] + params[1] * x + effects[2])
        return rng.poisson(mean) * kept

    params = [-1, 0.5, 1, 0.5, 0.4, 0.4, 1, 0.3, -0.5, 0.2]
    y = outcomes(params, (rng.normal(size=(3, 40)) * [[0.4], [0.4], [1]])[:, ids])
    model = az.ZeroInflatedPoisson.from_formula(
        "y ~ x + (1 + x | id) | x + (1 | id)",
        pd.DataFrame({"y": y, "x": x, "id": ids}),
        exposure=t,
        freq_weights=w,
    )
    fit = model.fit(params, maxiter=0, n_nodes=1, warn_convergence=False)

    def cumulative_shares():
        """Two draws of a row covary by what they share: the row, its effects too, or all."""
        effects = np.moveaxis(rng.multivariate_normal(np.zeros(3), fit.cov_re, (200, 320)), -1, 0)
        first, second = (outcomes(params, effects) for _ in range(2))
        centre = np.average(first.mean(axis=0), weights=w)
        shared = [
            np.average(((first - centre) * (other - centre)).mean(axis=0), weights=w)
            for other in (np.roll(second, 1, 0), second, first)
        ]
        return np.divide(shared[:2], shared[2])

    batches = [cumulative_shares() for _ in range(20)]
    gap, error = fit.variance_explained().cumsum()[:2] - np.mean(batches, 0), stats.sem(batches)
    assert np.all(np.abs(gap) < 4 * error) and error.max() < 0.005


def test_an_infinite_variance_has_no_shares():
    rng = np.random.default_rng(0)
    fit = az.BetaNegativeBinomial(rng.negative_binomial(3, rng.beta(1.3, 2, 1000))).fit()
    with pytest.warns(ModelWarning, match="infinite.*alpha <= 2"):
        assert fit.variance_explained().isna().all()
