"""Regressions land on the maximum, and say so when it lies on a boundary."""

import numpy as np
import pytest
import statsmodels.api as sm
from cases import CONTAINS, COUNT_CASES, every_count_model, every_model, levels_frame
from numpy.testing import assert_allclose

import aziad_sm as az


@every_model
@pytest.mark.parametrize(("shift", "scale"), [(50_000, 20_000), (1e8, 1), (0, 1e-9)])
def test_the_scale_of_a_column_does_not_matter(case, shift, scale):
    frame = case.frame(400)
    fit = case.regression(frame).fit()
    moved = case.regression(frame.assign(x=shift + scale * frame.x)).fit()
    assert moved.boundary == fit.boundary
    assert moved.llf == pytest.approx(fit.llf, abs=1e-5)
    assert_allclose(moved.fittedvalues, fit.fittedvalues, 1e-5, 1e-6)
    assert_allclose(moved.bse["x"] * scale, fit.bse["x"], 1e-5)
    assert_allclose(moved.get_prediction().se, fit.get_prediction().se, 1e-4)


@every_count_model
def test_no_model_scores_below_one_that_it_contains(case):
    frame = case.frame(70, seed=3)
    fits = {
        other.name: other.regression(
            frame, **({"trials": frame.y.max() + 3} if other.options else {})
        ).fit()
        for other in COUNT_CASES
    }
    for large, small in CONTAINS:
        assert fits[large].llf >= fits[small].llf - 1e-5, (large, small)
    for fit in fits.values():
        assert fit.converged and fit.llf >= fit.llnull - 1e-5


@every_model
def test_constants_alone_give_the_fit_without_covariates(case):
    y = case.distribution.rvs(3000, rng=0)
    natural = case.model(y, **case.options).fit()
    fit = case.model.from_formula("y ~ 1", {"y": y}, **case.options).fit(information="expected")
    assert fit.llf == pytest.approx(natural.llf, abs=1e-6)
    assert_allclose(fit.get_prediction().se[0], natural.get_prediction().se[0], 1e-4)


def test_nmes_values(zinb):
    assert zinb.llf == pytest.approx(-12090.7220, abs=5e-5)
    found = [
        1 / zinb.params["alpha"],
        zinb.params["inflate_Intercept"],
        zinb.bse["inflate_Intercept"],
    ]
    assert_allclose(found, [1.48311, -0.04688, 0.26856], atol=2e-5)


@pytest.mark.parametrize(
    "model",
    [
        az.ZeroInflatedPoisson,
        az.HurdleNegativeBinomial,
        az.ZeroInflatedNegativeBinomial,
        az.HurdleGamma,
    ],
)
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_only_zeros(model, level):
    frame = levels_frame()
    frame.loc[frame.g == level, "y"] = 0
    with pytest.warns(az.BoundaryWarning, match=r"separation.*g\[T\.c\]"):
        fit = model.from_formula("y ~ g + x | g + x", frame).fit()
    rest = model.from_formula("y ~ g + x | g + x", frame, subset=frame.g != level).fit()
    assert fit.converged and np.isfinite(fit.params).all() and np.isnan(fit.bse["g[T.c]"])
    assert fit.llf == pytest.approx(rest.llf, abs=1e-6)
    slopes = [name for name in fit.params.index if name.endswith("x")]
    assert_allclose(fit.bse[slopes], rest.bse[slopes], 1e-4)
    pair = "c-b" if level == "a" else "b-a"
    assert_allclose(
        *(f.t_test_pairwise("g").result_frame.loc[pair, "std err"] for f in (fit, rest)), 1e-4
    )
    errors = fit.get_prediction().se
    assert np.isnan(errors[frame.g == level]).all()
    assert_allclose(errors[frame.g != level], rest.get_prediction().se, 1e-4)
    assert list(fit.wald_test_terms().table["pvalue"][["g", "x"]].isna()) == [True, False]


@pytest.mark.parametrize("model", [az.HurdlePoisson, az.HurdleNegativeBinomial])
def test_a_level_whose_counts_are_all_one(model):
    frame = levels_frame()
    frame["y"] = np.where(frame.g == "b", frame.y > 0, frame.y)
    fit = model.from_formula("y ~ g + x | g", frame).fit(cov_type="HC0")
    assert fit.boundary == ("separation in the main part: g[T.b]",)
    assert list(fit.bse.index[fit.bse.isna()]) == ["g[T.b]"]


def test_limits_with_covariates():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=800))
    y = rng.binomial(10, np.exp(-1.6 + 0.3 * x[:, 1]))
    fit, poisson = az.ZeroInflatedNegativeBinomial(y, x).fit(), sm.Poisson(y, x).fit(disp=0)
    assert fit.boundary == ("phi = 0", "Poisson limit")
    assert fit.llf == pytest.approx(poisson.llf, abs=1e-6)
    assert_allclose(fit.bse, [np.nan, *poisson.bse, np.nan], 1e-5)
    assert_allclose(fit.get_margeff().margeff_se, poisson.get_margeff().margeff_se, 1e-5)
    assert az.NegativeBinomial(y, x[:, 1:] + 2, offset=-x[:, 1]).fit().converged
