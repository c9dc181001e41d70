"""Nested and crossed random effects against glmmTMB."""

import re

import pandas as pd
import pytest
from cases import DATA
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

R = pd.read_csv(DATA / "r_groupings.csv", index_col=["case", "name"])  # from r_groupings.R
TICKS = pd.read_csv(DATA / "grouseticks.csv", dtype={"YEAR": str})
TICKS["cHEIGHT"] = TICKS.HEIGHT - TICKS.HEIGHT.mean()
OWLS = pd.read_csv(DATA / "owls.csv").reset_index(names="row").eval("logBroodSize = log(BroodSize)")
CROSSED = pd.read_csv(DATA / "crossed.csv")

MODELS = {
    "grouseticks": lambda: az.Poisson.from_formula(
        "TICKS ~ YEAR + cHEIGHT + (1 | LOCATION/BROOD/INDEX)", TICKS
    ),
    "owls": lambda: az.ZeroInflatedPoisson.from_formula(
        "SiblingNegotiation ~ (FoodTreatment + ArrivalTime) * SexParent + logBroodSize"
        " + (1 | Nest) + (1 | row) | 1",
        OWLS,
    ),
    "crossed": lambda: az.ZeroInflatedNegativeBinomial.from_formula(
        "count ~ x + (1 | subject) + (1 | item) | x", CROSSED
    ),
    "zero part on another grouping": lambda: az.ZeroInflatedNegativeBinomial.from_formula(
        "count ~ x + (1 + x | subject) | x + (1 | item)", CROSSED, p=1
    ),
    "slope in the zero part": lambda: az.HurdlePoisson.from_formula(
        "count ~ x + (1 | school/subject) | x + (1 + x | item)", CROSSED
    ),
    "gamma": lambda: az.HurdleGamma.from_formula(
        "amount ~ x + (1 + x || subject) + (1 | item) | x + (1 || item)", CROSSED, dispersion="x"
    ),
    "beta": lambda: az.HurdleBeta.from_formula(
        "share ~ x + (1 | school/subject) + (1 | item) | x", CROSSED
    ),
    "beta-binomial": lambda: az.BetaBinomial.from_formula(
        "successes ~ x + (1 + x | subject) + (1 | item)", CROSSED, trials=12
    ),
    "factor slopes": lambda: az.Poisson.from_formula("visits ~ x + (0 + f | subject)", CROSSED),
    "factor slopes and items": lambda: az.Normal.from_formula(
        "score ~ x + f + (1 + f | subject) + (1 | item)", CROSSED
    ),
}


def in_r(name, model):
    """A parameter's name as the script writes it, which is always with its grouping."""
    if model.formula.endswith("(0 + f | subject)"):
        name = re.sub("^(sd|corr)_", r"\1_subject_", name)
    name = re.sub(r"\[T\.|\[|\]", "", re.sub("(inflate|zero)_", "zi_", name))
    return name.replace("Intercept", "(Intercept)")


@pytest.mark.filterwarnings("ignore:Laplace's approximation is")
@pytest.mark.parametrize("case", R.index.unique("case"))
def test_a_fit_is_that_of_glmmtmb(case):
    expected, fit = R.loc[case], MODELS[case]().fit()
    found = pd.DataFrame({"estimate": fit.params, "se": fit.bse})
    found = found.rename(lambda name: in_r(name, fit.model)).loc[expected.index]
    assert fit.converged and fit.llf == pytest.approx(expected.llf.iloc[0], abs=1e-3)
    assert_allclose((found.estimate - expected.estimate) / expected.se, 0, atol=0.01)
    assert_allclose(found.se, expected.se, 0.01)


@pytest.mark.filterwarnings("ignore:Laplace's approximation is unreliable")
def test_the_owls_warning_points_the_way_that_quadrature_goes():
    with pytest.warns(ModelWarning, match="lower sd_row_Intercept by a standard error or more"):
        rough = MODELS["owls"]().fit()
    moved = (MODELS["owls"]().fit(n_nodes=9).params - rough.params) / rough.bse
    assert moved["sd_row_Intercept"] < -1
