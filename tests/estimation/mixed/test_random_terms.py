"""What each way of writing random effects means, and their errors on huge counts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import DATA, derivative
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

ROWS = pd.read_csv(DATA / "random_terms.csv")
LME4 = pd.read_csv(DATA / "r_random_terms.csv")  # written by r_random_terms.R


@pytest.mark.filterwarnings("ignore:Dropped from the random effects")
@pytest.mark.parametrize(("terms", "llf"), LME4.to_numpy().tolist())
def test_every_spelling_has_the_meaning_of_lme4(terms, llf):
    fit = az.Normal.from_formula(f"y ~ f + x + {terms}", ROWS).fit()
    assert fit.converged and fit.llf == pytest.approx(llf, abs=1e-3)
    again = pickle.loads(pickle.dumps(fit))
    assert_allclose(
        again.predict(ROWS.head(), effects="conditional"), fit.predict(effects="conditional")[:5]
    )


def test_an_intercept_that_a_factor_spans_is_dropped_with_a_note():
    with pytest.warns(ModelWarning, match="Dropped from the random effects: Intercept"):
        model = az.Normal.from_formula("y ~ (1 + f || id)", ROWS)
    assert model.exog_names[2:] == ["sd_f[a]", "sd_f[b]", "corr_f[a]_f[b]"]


def test_a_double_bar_in_the_zero_part_leaves_the_main_part_correlated():
    model = az.HurdleNormal.from_formula("y ~ (1 + x | id) | (1 || id)", ROWS)
    assert [x for x in model.exog_names if x.startswith("corr")] == ["corr_Intercept_x"]


def counts(log_mean, size):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(30), size)
    x = rng.normal(size=len(ids))
    y = rng.poisson(np.exp(log_mean + 0.3 * x + rng.normal(0, 2, 30)[ids]))
    return pd.DataFrame({"id": ids, "x": x, "y": y * (rng.random(len(ids)) > 0.2)})


@pytest.mark.parametrize("n_nodes", [None, 1])
@pytest.mark.parametrize(("log_mean", "size"), [(18, 5), (14, 100), (23, 5)])
def test_errors_where_counts_pin_the_effects_down(log_mean, size, n_nodes):
    model = az.ZeroInflatedPoisson.from_formula("y ~ x + (1 | id)", counts(log_mean, size))
    fit = model.fit(n_nodes=n_nodes)
    # The effects are as good as observed, so these are the errors of 30 normal values.
    expected = fit.params["sd_Intercept"] / np.sqrt([30, 60])
    assert_allclose(fit.bse[["Intercept", "sd_Intercept"]], expected, 1e-3)


def test_the_hessian_in_moving_coordinates_is_that_of_the_likelihood():
    model = az.ZeroInflatedPoisson.from_formula("y ~ x + (1 + x | id)", counts(6, 5))
    point = np.array([-1.2, 6, 0.3, 1.8, 0.2, 0.3])
    assert_allclose(model.hessian(point), derivative(model.score, point, 1e-4), 1e-3, 1e-2)
    assert_allclose(model.score(point), derivative(model.loglike, point, 1e-4), 1e-3, 1e-2)


def test_draws_of_several_rows_warn_that_groups_are_ignored():
    fit = az.Normal.from_formula("y ~ x + (1 | id)", ROWS).fit()
    with pytest.warns(ModelWarning, match=r"drawn apart.*simulate\(\)"):
        fit.get_distribution().rvs(rng=0)
    assert fit.get_distribution(effects="conditional").rvs(rng=0).shape == (len(ROWS),)
