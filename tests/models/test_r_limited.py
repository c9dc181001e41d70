"""Tobit and Tweedie fits, censoring, truncation and shares of 1, against R."""

import re

import numpy as np
import pandas as pd
import pytest
from cases import DATA
from numpy.testing import assert_allclose
from scipy import stats

import aziad_sm as az

R = pd.read_csv(DATA / "r_limited.csv", index_col=["model", "name"])  # from r_limited.R
MROZ, AFFAIRS, MEDPAR, OWLS, LITTERS = (
    pd.read_csv(DATA / f"{name}.csv") for name in ("mroz", "affairs", "medpar", "owls", "litters")
)
TERMS = "nwifeinc + educ + exper + I(exper**2) + age + kidslt6 + kidsge6"
AFFAIR = "affairs ~ age + yearsmarried + religiousness + occupation + rating"
STAYS = "los ~ hmo + white + C(type)"
CALLS = "I(SiblingNegotiation / BroodSize) ~ FoodTreatment + SexParent"
FITS = {
    "mroz": lambda: az.Tobit.from_formula(f"hours ~ {TERMS}", MROZ).fit(),
    "hours capped": lambda: az.LogNormal.from_formula(
        "hours ~ educ + exper + kidslt6", MROZ.query("hours > 0"), censor_above=2000
    ).fit(),
    "affairs": lambda: az.Tobit.from_formula(AFFAIR, AFFAIRS).fit(),
    "affairs capped": lambda: az.Tobit.from_formula(AFFAIR, AFFAIRS, censor_above=4).fit(),
    "affairs poisson": lambda: az.Poisson.from_formula(AFFAIR, AFFAIRS, censor_above=4).fit(),
    "medpar": lambda: az.NegativeBinomial.from_formula(STAYS, MEDPAR, truncation=0).fit(),
    "long stays": lambda: az.Poisson.from_formula(
        STAYS, MEDPAR.query("los > 3"), truncation=3
    ).fit(),
    "owls": lambda: az.Tweedie.from_formula(f"{CALLS} + (1 | Nest)", OWLS).fit(n_nodes=1),
    "owls weighted": lambda: az.Tweedie.from_formula(CALLS, OWLS, var_weights="BroodSize").fit(),
    "litters": lambda: az.HurdleBeta.from_formula("I(R / N) ~ hb | hb", LITTERS, ones="~ hb").fit(),
}


def as_in_r(name):
    name = re.sub(r"\[T\.|\]", "", name).replace("Intercept", "(Intercept)")
    return name.replace(" ** ", "^").replace("C(", "factor(")


@pytest.mark.parametrize("model", FITS)
def test_a_fit_agrees_with_r(model):
    fit, expected = FITS[model](), R.loc[model].drop("llf")
    assert fit.converged and not fit.boundary
    assert fit.llf == pytest.approx(R.estimate[model, "llf"], abs=1e-4)
    params, errors = (x.rename(as_in_r)[expected.index] for x in (fit.params, fit.bse))
    assert_allclose((params - expected.estimate) / errors, 0, atol=2e-3)
    known = expected.se.notna()
    assert_allclose(errors[known], expected.se[known], 2e-3)


def test_a_tobits_three_effects_are_mcdonald_and_moffitts():
    fit = FITS["mroz"]()
    z = fit.predict(which="linear") / fit.params["sigma"]
    slope, ratio = fit.params["educ"], stats.norm.pdf(z) / stats.norm.cdf(z)
    expected = {
        "mean": slope * stats.norm.cdf(z),
        "prob-nonzero": slope / fit.params["sigma"] * stats.norm.pdf(z),
        "mean-nonzero": slope * (1 - ratio * (z + ratio)),
    }
    for which, by_row in expected.items():
        found = fit.get_margeff(which=which, variables="educ")
        assert found.margeff[0] == pytest.approx(by_row.mean(), rel=1e-7)


def test_craggs_test_rejects_the_tobit_for_hours_of_work():
    tobit, formula = FITS["mroz"](), f"hours ~ {TERMS} | {TERMS}"
    cragg = az.HurdleTobit.from_formula(formula, MROZ, inflation="probit").fit()
    twin = az.HurdleTruncatedNormal.from_formula(formula, MROZ, inflation="probit").fit()
    test = tobit.lr_test(cragg, "chi2")
    # Wooldridge (2010, table 17.2) has -3,791.95 for this hurdle.
    assert cragg.llf == twin.llf == pytest.approx(-3791.95, abs=0.005)
    assert test.df == 8 and test.pvalue == pytest.approx(
        stats.chi2.sf(2 * (cragg.llf - tobit.llf), 8)
    )
    assert tobit.lr_test(cragg, n_resamples=19, rng=0).pvalue == 0.05
    with pytest.raises(ValueError, match="nested"):
        tobit.vuong_test(cragg)
    with pytest.raises(ValueError, match="only with inflation='probit'"):
        tobit.lr_test(az.HurdleTobit.from_formula(formula, MROZ).fit(), "chi2")


def test_hours_can_be_compared_as_amounts():
    choice = az.select_model(f"hours ~ {TERMS}", MROZ, candidates="continuous", n_resamples=0)
    assert {"Tobit", "Tweedie", "HurdleGamma"} <= set(choice.fits) and not choice.notes
    assert choice.table.llf["Tobit"] == pytest.approx(R.estimate["mroz", "llf"])
    assert np.all(choice.table.llf["ZeroInflatedTobit"] >= choice.table.llf["Tobit"])
