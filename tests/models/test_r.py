"""Agreement with R. data/r_reference.R writes the values."""

import re

import numpy as np
import pandas as pd
import pytest
from cases import DATA, NMES_FORMULA
from numpy.testing import assert_allclose

import aziad_sm as az

REFERENCE = (
    pd.read_csv(DATA / "r_reference.csv")
    .set_index(["case", "quantity", "name"])["value"]
    .sort_index(level=[0, 1], sort_remaining=False)
)
CREDIT = pd.read_csv(DATA / "credit_card.csv")
SPENDERS = CREDIT[CREDIT.expenditure > 0]
DESIGNS = {
    "nmes": (NMES_FORMULA, az.datasets.load_nmes(), {}),
    "biochemists": (
        "art ~ fem + mar + kid5 + ment | ment",
        pd.read_csv(
            DATA / "biochemists.csv", dtype={"mar": pd.CategoricalDtype(["Single", "Married"])}
        ),
        {},
    ),
    "credit": ("active ~ income + owner | income + owner", CREDIT, {"exposure": "age"}),
}
WORDS = {
    "inflated": "ZeroInflated",
    "hurdle": "Hurdle",
    "poisson": "Poisson",
    "geometric": "Geometric",
    "negbin": "NegativeBinomial",
}
PSCL_CASES = [case for case in REFERENCE.index.unique("case") if "pearson" in REFERENCE[case]]


def in_r_order(ours, theirs):
    """Our values for the coefficients that R names."""

    def name(label):
        part = "zero_" if label.startswith(("inflate_", "zero_")) else "count_"
        return part + re.sub(r"^inflate_|^zero_|\[T\.|\]", "", label).replace(
            "Intercept", "(Intercept)"
        )

    return ours.rename(name)[theirs.index]


def pscl_model(case):
    data, zeros, baseline, *more = case.split()
    formula, frame, options = DESIGNS[data]
    if more:
        options = {"freq_weights": "copies"} if more == ["weighted"] else {"inflation": more[0]}
    return getattr(az, WORDS[zeros] + WORDS[baseline]).from_formula(
        formula, frame, **options
    ), frame


@pytest.mark.parametrize("case", PSCL_CASES)
def test_pscl(case):
    (model, frame), r = pscl_model(case), REFERENCE[case]
    fit = model.fit()
    assert fit.llf == pytest.approx(r["llf"].item(), abs=1e-5)
    assert not fit.boundary
    # pscl's hurdle models P(y > 0).
    sign = np.where(r["coef"].index.str.startswith("zero_") & ("hurdle" in case), -1, 1)
    assert_allclose((sign * in_r_order(fit.params, r["coef"]) - r["coef"]) / r["se"], 0, atol=1e-4)
    # pscl differences its gradient with a step of 0.001, on columns as large as 77.
    assert_allclose(in_r_order(fit.bse, r["se"]), r["se"], 2e-3)
    if "size" in r:
        assert 1 / fit.params["alpha"] == pytest.approx(r["size"].item(), rel=1e-5)
    for which in ("mean", "mean-main"):
        assert_allclose(fit.predict(frame.head(4), which=which), r[which], 1e-5)
    assert_allclose(
        fit.predict(frame.head(4), which="prob", y_values=range(4)).to_numpy().ravel(),
        r["prob"],
        1e-4,
    )
    if "sandwich" in r:
        assert_allclose(fit.resid_pearson.head(4), r["pearson"], 1e-4)
        errors = model.fit(cov_type="HC0").bse
        if "size" in r:
            # pscl leaves the size out of the scores but not out of the inverse Hessian.
            bread, scores = fit.cov_params().iloc[:-1, :-1], model.score_obs(fit.params)[:, :-1]
            errors = pd.Series(
                np.sqrt(np.diag(bread.to_numpy() @ scores.T @ scores @ bread)), bread.index
            )
        assert_allclose(in_r_order(errors, r["sandwich"]), r["sandwich"], 4e-3)


def test_vuong():
    first, second = (
        pscl_model(f"nmes {name}")[0].fit() for name in ("hurdle negbin", "inflated geometric")
    )
    # pscl does not count the negative binomial's size, so it sees no difference in parameters.
    raw, aic, bic = REFERENCE["nmes vuong", "statistic"]
    assert raw == aic == bic
    gain = first.llf - second.llf
    # The penalties of AIC and BIC for one parameter, with the 4,406 rows of NMES.
    expected = raw * (gain - np.array([0, 1, np.log(4406) / 2])) / gain
    assert_allclose(first.vuong_test(second).table["statistic"], expected, 1e-5)


def test_vuong_corrections(nmes):
    first = az.HurdlePoisson.from_formula("visits ~ chronic + school | chronic", nmes).fit()
    second = az.ZeroInflatedPoisson.from_formula(
        "visits ~ chronic | insurance + chronic + gender", nmes
    ).fit()
    assert_allclose(
        first.vuong_test(second).table["statistic"],
        REFERENCE["nmes vuong sizes", "statistic"],
        1e-5,
    )


def rho(precision):
    return 1 / (1 + precision)


@pytest.mark.parametrize(
    ("case", "model", "formula", "data", "options", "shape"),
    [
        (
            "litters plain betabinomial",
            az.BetaBinomial,
            "R ~ hb",
            pd.read_csv(DATA / "litters.csv"),
            {"trials": "N"},
            rho,
        ),
        (
            "credit inflated betabinomial",
            az.ZeroInflatedBetaBinomial,
            "active ~ income + owner | owner",
            CREDIT,
            {"trials": 60},
            rho,
        ),
        (
            "credit hurdle gamma",
            az.HurdleGamma,
            "expenditure ~ income + owner | reports + income",
            CREDIT,
            {},
            lambda cv: cv**-2,
        ),
        (
            "spenders plain normal",
            az.Normal,
            "I(expenditure / 100) ~ income + owner",
            SPENDERS,
            {},
            float,
        ),
        ("spenders log normal", az.LogNormal, "expenditure ~ income + owner", SPENDERS, {}, float),
    ],
    ids=lambda item: item if isinstance(item, str) and "~" not in item else "",
)
def test_glmmtmb(case, model, formula, data, options, shape):
    fit, r = model.from_formula(formula, data, **options).fit(), REFERENCE[case]
    jacobian = np.log(fit.model.endog).sum() if model is az.LogNormal else 0
    assert fit.llf + jacobian == pytest.approx(r["llf"].item(), abs=1e-5)
    # glmmTMB's optimiser stops within about a thousandth of a standard error.
    assert_allclose((in_r_order(fit.params, r["coef"]) - r["coef"]) / r["se"], 0, atol=2e-3)
    assert_allclose(in_r_order(fit.bse, r["se"]), r["se"], 1e-3)
    assert fit.params.iloc[-1] == pytest.approx(shape(r["dispersion"].item()), rel=1e-4)


def test_exponential_against_vgam():
    fit = az.Exponential.from_formula("expenditure ~ income + owner", SPENDERS).fit(
        information="expected"
    )
    r = REFERENCE["spenders plain exponential"].rename(lambda name: f"count_{name}", level="name")
    assert fit.llf == pytest.approx(r["llf"].item(), abs=1e-5)
    assert_allclose(in_r_order(fit.params, r["coef"]), r["coef"], 1e-5)
    assert_allclose(in_r_order(fit.bse, r["se"]), r["se"], 1e-5)


def test_half_normal_against_the_gamma_of_its_square():
    fit = az.HalfNormal.from_formula("I(expenditure / 100) ~ income + owner", SPENDERS).fit()
    r = REFERENCE["spenders squared half-normal"]
    assert fit.llf - np.log(2 * fit.model.endog).sum() == pytest.approx(r["llf"].item(), abs=1e-5)
    assert_allclose(2 * in_r_order(fit.params, r["coef"]), r["coef"], 1e-4)
    assert_allclose(2 * in_r_order(fit.bse, r["se"]), r["se"], 1e-3)
