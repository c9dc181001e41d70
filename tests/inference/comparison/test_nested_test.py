"""``lr_test(method="chi2")``: its reference distributions, and what it refuses."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import aziad_sm as az
from aziad_sm._inference.comparison import chi_bar

DATA = pd.read_csv(Path(__file__).parents[2] / "data" / "anova.csv")
P, NB = az.Poisson, az.NegativeBinomial
ZIP, ZINB = az.ZeroInflatedPoisson, az.ZeroInflatedNegativeBinomial
pytestmark = pytest.mark.filterwarnings("ignore:Overdispersion")


@cache
def fit(model, formula, n_nodes=None, dispersion=None):
    return model.from_formula(formula, DATA, dispersion=dispersion).fit(n_nodes=n_nodes)


# The weights are cases 5 and 6 of Self and Liang (1987), and those of Stram and Lee (1994).
@pytest.mark.parametrize(
    ("null", "wider", "weights"),
    [
        ((P, "y ~ x"), (P, "y ~ bs(x, df=4)"), {3: 1}),
        ((P, "y ~ a + offset(x / 9)"), (P, "y ~ 0 + a + I(2 * x)"), {1: 1}),
        ((az.Geometric, "y ~ x"), (NB, "y ~ x"), {1: 1}),
        ((P, "y ~ x"), (az.GeneralizedPoisson, "y ~ x"), {1: 1}),
        ((P, "y ~ a"), (az.HurdlePoisson, "y ~ a | a"), {3: 1}),
        ((P, "y ~ x"), (NB, "y ~ x"), {0: 0.5, 1: 0.5}),
        ((P, "y ~ x"), (ZIP, "y ~ x + a"), {2: 0.5, 3: 0.5}),
        ((P, "y ~ x"), (P, "y ~ x + (1 | id)"), {0: 0.5, 1: 0.5}),
        ((P, "z ~ x + (1 | id)"), (P, "z ~ x + (x | id)"), {1: 0.5, 2: 0.5}),
        ((P, "z ~ x + (1 | id)"), (P, "z ~ x + (0 + c | id)"), {1: 0.5, 2: 0.5}),
    ],
)
def test_the_reference_distribution(null, wider, weights):
    null, wider = fit(*null), fit(*wider)
    test = pickle.loads(pickle.dumps(null.lr_test(wider, "chi2")))
    assert test.statistic == pytest.approx(2 * (wider.llf - null.llf))
    assert (test.weights, test.df) == (weights, len(wider.params) - len(null.params))
    tails = [x * stats.chi2.sf(test.statistic, df) for df, x in weights.items() if df]
    assert test.pvalue == pytest.approx(sum(tails))
    assert f"chi2({test.df})" in test.summary().as_text()


def test_two_boundaries_are_weighted_by_the_correlation_of_their_scores():
    null = P(DATA.y).fit()
    mean, y = DATA.y.mean(), np.arange(60)
    chances = stats.poisson.pmf(y, mean)
    scores = np.array([(y - mean) ** 2 - y, (y == 0) / chances[0] - 1, y - mean])
    covariance = np.linalg.inv((scores * chances) @ scores.T)
    both = (
        0.25 + np.arcsin(covariance[0, 1] / np.sqrt(np.prod(np.diag(covariance)[:2]))) / 2 / np.pi
    )
    # A frequency table does not depend on the order of its rows.
    test = null.lr_test(ZINB(DATA.y[::-1]).fit(), "chi2")
    assert test.weights == pytest.approx({0: 0.5 - both, 1: 0.5, 2: both}, abs=0.005)


def test_two_correlated_effects_have_the_weights_of_a_circular_cone():
    data = DATA.assign(sign=np.where(DATA.index // 40 % 2, 1, -1))
    null, wider = (az.Normal.from_formula(x, data).fit() for x in ("y ~ 1", "y ~ (sign | id)"))
    # In a balanced normal model the covariance matrices make a cone of half-angle 45 degrees. The
    # tolerance is for the simulated information, and for sigma, which tilts the cone a little.
    cap = (1 - np.cos(np.pi / 4)) / 2
    expected = dict(enumerate([cap, 0.5 - cap, 0.5 - cap, cap]))
    assert null.lr_test(wider, "chi2").weights == pytest.approx(expected, abs=0.025)


def test_unknown_weights_give_an_upper_bound():
    weights, is_bound = chi_bar.weights_of([1] * 5, np.eye(5))
    exact = stats.binom.pmf(range(6), 5, 0.5)
    assert is_bound and weights.sum() == pytest.approx(1)
    assert np.all(weights.cumsum() <= exact.cumsum() + 0.002)


def test_a_fit_on_the_boundary_has_the_p_value_1():
    narrow = np.tile([1, 2, 3], 40)
    test = P(narrow).fit().lr_test(NB(narrow).fit(), "chi2")
    assert (test.statistic, test.pvalue) == (0, 1)


def test_laplace_and_quadrature_are_compared_by_laplace():
    null = fit(P, "z ~ x + (1 | id)", 1)
    test = null.lr_test(fit(P, "z ~ x + a + (1 | id)"), "chi2")
    assert test.statistic == pytest.approx(2 * (fit(P, "z ~ x + a + (1 | id)", 1).llf - null.llf))
    assert "Laplace" in test.summary().as_text()


@pytest.mark.parametrize(
    ("null", "wider", "reason"),
    [
        ((P, "y ~ x"), (P, "y ~ a"), "not nested.*bootstrap"),
        ((P, "y ~ offset(x / 9)"), (P, "y ~ a"), "not nested.*bootstrap"),
        ((NB, "z ~ x"), (P, "z ~ x"), "the alternative is the smaller model"),
        ((P, "y ~ a"), (P, "y ~ 0 + a"), "no more parameters"),
        ((P, "z ~ x"), (ZIP, "z ~ x | x"), "zero part vanishes.*bootstrap"),
        ((P, "z ~ x"), (NB, "z ~ x", None, "~ x"), "dispersion vanishes.*bootstrap"),
        ((P, "z ~ 1"), (az.BetaNegativeBinomial, "z ~ 1"), "no regular limit.*bootstrap"),
        ((P, "z ~ x"), (az.HurdleGamma, "z ~ x"), "a density is not a probability"),
        ((P, "y ~ x"), (P, "z ~ x"), "different data"),
    ],
)
def test_what_has_no_such_law_is_refused(null, wider, reason):
    with pytest.raises(ValueError, match=reason):
        fit(*null).lr_test(fit(*wider), "chi2")


@pytest.mark.parametrize("option", [{"n_resamples": 9}, {"rng": 0}, {"n_jobs": 2}])
def test_the_bootstraps_arguments_are_refused(option):
    with pytest.raises(ValueError, match=f"cannot use {next(iter(option))}"):
        fit(P, "y ~ x").lr_test(fit(NB, "y ~ x"), "chi2", **option)
