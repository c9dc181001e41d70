"""Laplace's approximation: its derivatives, its hard cases and its boundaries."""

import numpy as np
import pandas as pd
import pytest
from cases import DATA, derivative, every_model
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

pytestmark = pytest.mark.filterwarnings("ignore::aziad_sm.BoundaryWarning")


def with_groups(frame):
    rows = np.arange(len(frame))
    return frame.assign(row=rows, a=rows % 9, b=rows // 7 % 5)


@every_model
def test_the_score_and_the_hessian_are_the_derivatives(case):
    formula = "y ~ x + d + (1 + x | a) + (1 | b)" + " | x + (1 || b)" * bool(case.prefix)
    model = case.model.from_formula(formula, with_groups(case.frame(70)), **case.options)
    scales = {"sd": 0.3, "corr": 0.4}
    names = model.exog_names[len(case.coefficients) :]
    params = np.append(case.coefficients, [scales[name.split("_")[0]] for name in names])
    direction = np.random.default_rng(0).normal(size=len(params))

    def along(function):
        return derivative(lambda t: function(params + t * direction), [0.0], 1e-4)[..., 0]

    assert model.score(params) @ direction == pytest.approx(along(model.loglike), 1e-4, 1e-4)
    expected = along(model.score)
    assert_allclose(model.hessian(params) @ direction, expected, atol=2e-3 * abs(expected).max())


def test_a_mode_that_is_about_to_split_makes_no_spike():
    # One inflated zero under an effect of sd 1.5: near a log mean of 2.4 its mode is flat.
    frame = pd.DataFrame({"y": [0, 3, 1, 5], "row": range(4), "a": [0, 0, 1, 1]})
    model = az.ZeroInflatedPoisson.from_formula("y ~ (1 | row) + (1 | a) | 1", frame)
    u, y = np.linspace(-9, 9, 721), frame.y.values[:, None]
    way = np.array([0.3, 1, -0.5, 0])
    for mean in np.linspace(0.5, 4, 36):
        masses = 0.1 * (y == 0) + 0.9 * stats.poisson.pmf(y, np.exp(mean + 1.5 * u))
        exact = np.log(masses @ special.softmax(-u * u / 2)).sum()
        params = np.array([special.logit(0.1), mean, 1.5, 1e-6])
        assert model.loglike(params) < exact + 0.3
        slope = derivative(lambda t, at=params: model.loglike(at + t * way), [0.0], 1e-7)[0]
        assert model.score(params) @ way == pytest.approx(slope, 1e-3, 1e-4)


def test_a_group_of_zeros_takes_its_higher_mode():
    # Twelve zeros are inflated with chance 1e-12; an effect of -4 sds explains them far better.
    frame = with_groups(pd.DataFrame({"y": np.tile([0, *range(50, 58)], 12)}))
    model = az.ZeroInflatedPoisson.from_formula("y ~ (1 | a) + (1 | b) | 1", frame)
    u, y = np.linspace(-9, 9, 3601), frame.y.values.reshape(12, 9, 1)
    masses = 0.1 * (y == 0) + 0.9 * stats.poisson.pmf(y, np.exp(4 + 1.5 * u))
    exact = np.log(masses.prod(axis=0) @ special.softmax(-u * u / 2)).sum()
    found = model.loglike(np.array([special.logit(0.1), 4, 1.5, 1e-6]))
    assert found == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:.*Laplace")
def test_a_fit_with_an_effect_for_each_row_is_above_the_models_that_it_contains(seed):
    rng = np.random.default_rng(seed)
    frame = with_groups(pd.DataFrame({"x": rng.normal(size=60)}))
    mean = np.exp(1.5 + 0.4 * frame.x + rng.normal(size=60))
    frame["y"] = rng.poisson(mean) * (rng.random(60) < 0.7)

    def llf(model, terms):
        return model.from_formula(f"y ~ x + {terms}", frame).fit(n_nodes=1).llf

    both = "(1 | a) + (1 | row)"
    contained = [llf(az.Poisson, both), llf(az.ZeroInflatedPoisson, "(1 | row)")]
    assert llf(az.ZeroInflatedPoisson, both) > max(contained) - 1e-4


def test_an_effect_for_each_row_that_takes_all_the_spread_is_a_boundary():
    rng = np.random.default_rng(0)
    frame = with_groups(pd.DataFrame({"y": np.exp(rng.gamma(2, size=90))}))
    frame["y"] *= np.exp(rng.normal(size=9))[frame.a]
    fit = az.Gamma.from_formula("y ~ (1 | a) + (1 | row)", frame).fit()
    limit = az.LogNormal.from_formula("y ~ (1 | a)", frame).fit()
    assert fit.converged and any("no spread" in x for x in fit.boundary)
    assert fit.llf == pytest.approx(limit.llf, abs=1e-3)
    assert fit.bse["Intercept"] == pytest.approx(limit.bse["Intercept"], 0.01)


def test_too_many_crossed_effects_are_refused():
    rows = np.arange(24_000)
    frame = pd.DataFrame({"y": rows % 4, "a": rows % 6000, "b": rows % 5999})
    with pytest.raises(ValueError, match=r"5,999 effects.*limit is 5,000"):
        az.Poisson.from_formula("y ~ (1 | a) + (1 | b)", frame).fit()


def test_a_search_along_a_flat_ridge_converges_at_the_limit():
    rng, data = np.random.default_rng(0), with_groups(pd.DataFrame(index=range(300)))
    mean = np.exp(1 + rng.normal(0, 0.5, 9)[data.a] + rng.normal(0, 0.3, 5)[data.b])
    data["y"], formula = rng.poisson(rng.gamma(mean / 0.5, 0.5)), "y ~ (1 | a) + (1 | b)"
    fit = az.BetaNegativeBinomial.from_formula(formula, data).fit()
    limit = az.NegativeBinomial.from_formula(formula, data, p=1).fit()
    assert "negative binomial limit" in fit.boundary
    assert fit.converged and fit.llf == pytest.approx(limit.llf, abs=1e-5)


def test_a_search_that_ends_where_the_approximation_does_gives_a_fit_and_warnings():
    data = pd.read_csv(DATA / "sparse_crossed.csv")
    with pytest.warns(ModelWarning) as caught:
        fit = az.ZeroInflatedPoisson.from_formula("y ~ x + (1 | a) | (1 | b)", data).fit()
    assert any("Laplace's approximation is unreliable" in str(x.message) for x in caught)
    assert fit.llf > az.ZeroInflatedPoisson.from_formula("y ~ x | 1", data).fit().llf


@pytest.mark.filterwarnings("ignore:Laplace's approximation")
def test_a_fit_that_ends_on_a_flat_mode_is_above_the_model_without_a_grouping():
    data = pd.read_csv(DATA / "bumpy_crossed.csv")
    wider, narrower = (
        az.ZeroInflatedPoisson.from_formula(f"y ~ x {own} | (1 | b)", data).fit(n_nodes=1)
        for own in ("+ (1 | a)", "")
    )
    assert wider.llf > narrower.llf - 1e-4
