"""``anova`` against R's car and glmmTMB (tests/data/r_anova.R), and against fits made by hand."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ModelWarning

import aziad_sm as az

FOLDER = Path(__file__).parents[2] / "data"
DATA, R = pd.read_csv(FOLDER / "anova.csv"), pd.read_csv(FOLDER / "r_anova.csv")
CELL = (DATA.a == "c") & (DATA.b == "B")
POISSONS = {
    "three_way": ("y ~ a * b * c", DATA),
    "slopes": ("y ~ a * x + b * x + a:b", DATA),
    "nested": ("y ~ a / b + x", DATA),
    "spline": ("y ~ a * bs(x, df=4)", DATA),
    "no_intercept": ("y ~ 0 + a * x", DATA),
    "empty": ("y ~ a * b + x", DATA[~CELL]),
    "separated": ("y ~ a * b + x", DATA.assign(y=DATA.y * ~CELL)),
}
pytestmark = pytest.mark.filterwarnings("ignore:Dropped from")


def nb(formula, data=DATA, **options):
    return az.NegativeBinomial.from_formula(formula, data).fit(**options)


@cache
def fit_of(case):
    if case == "cluster":
        return fit_of("slopes").get_robustcov_results("cluster", groups=DATA.id)
    if case == "salamanders":
        counts = pd.read_csv(FOLDER / "salamanders.csv")
        return nb("count ~ spp * mined + (1 | site)", counts, n_nodes=1)
    if case == "parts":
        model = az.ZeroInflatedNegativeBinomial
        return model.from_formula("z ~ a + x | c + x", DATA, dispersion="~ c").fit()
    return az.Poisson.from_formula(*POISSONS[case]).fit()


def spelt_alike(name):
    return ":".join(sorted(name.replace(" ", "").split(":")))


@pytest.mark.filterwarnings("ignore:Too few clusters", "ignore:Few non-zero", "ignore:The test of")
@pytest.mark.filterwarnings("ignore:The type 3 test of a, b averages")
@pytest.mark.parametrize("key", R.groupby(["case", "typ", "test"]).groups, ids=str)
def test_agrees_with_r(key):
    case, typ, test = key
    expected = R.groupby(["case", "typ", "test"]).get_group(key)
    table = fit_of(case).anova(typ, test).rename(index=spelt_alike)
    assert len(table) == len(expected)
    table, statistic = table.loc[expected.term.map(spelt_alike)], expected.statistic.to_numpy()
    if (case, test) == ("separated", "wald"):
        # car's statistic for an infinite estimate is where its iterations happened to stop.
        lost = ["a:b"] if typ == 2 else ["a", "b", "a:b"]
        statistic = np.where(table.index.isin(lost), np.nan, statistic)
    assert table.df.tolist() == expected.df.tolist()
    np.testing.assert_allclose(table.statistic, statistic, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(table.pvalue, stats.chi2.sf(table.statistic, table.df))


@pytest.mark.filterwarnings("ignore:The test of")
@pytest.mark.parametrize("formula", ["{a} * x * {b}", "0 + {a} + {b}", "{a} * cr(x, df=3)"])
def test_no_coding_and_no_unit_matters(formula):
    data = DATA[~CELL]
    usual = nb("z ~ " + formula.format(a="a", b="b"), data)
    recoded = formula.format(a="C(a, Treatment('c'))", b="C(b, Poly)")
    other = pickle.loads(pickle.dumps(nb(f"z ~ {recoded}", data.assign(x=data.x * 1e7))))
    for typ, test in [(2, "lr"), (2, "wald"), (3, "wald")]:
        np.testing.assert_allclose(other.anova(typ, test), usual.anova(typ, test), rtol=1e-4)


def test_a_term_without_a_test_says_why():
    fit = fit_of("separated")
    with pytest.warns(ModelWarning) as caught:
        fit.anova(test="wald")
    assert "a:b is NaN: it involves a parameter on a boundary" in str(caught[0].message)
    with pytest.warns(ModelWarning, match="twice is NaN: no degrees of freedom"):
        table = nb("z ~ a + twice", DATA.assign(twice=2.0 * (DATA.a == "b"))).anova()
    assert table.df.tolist() == [1, 0]


def test_arrays_have_a_term_for_each_column():
    design = np.column_stack([DATA.x, np.ones(len(DATA)), DATA.c == "u"])
    fit = az.HurdleGamma(DATA.z, design, design).fit()
    table = fit.anova()
    assert table.index.tolist() == ["zero_x1", "zero_x2", "x1", "x2"]
    without = az.HurdleGamma(DATA.z, design, design[:, 1:]).fit()
    assert table.statistic["zero_x1"] == pytest.approx(2 * (fit.llf - without.llf), abs=1e-6)


@pytest.mark.parametrize("cov_type", ["HC1", "survey"])
def test_a_robust_fit_has_wald_tests(cov_type):
    fit = nb("z ~ a + x", cov_type=cov_type, cov_kwds={"groups": "id"} if cov_type != "HC1" else {})
    table, terms = fit.anova(), fit.wald_test_terms().table.iloc[1:]
    assert table.attrs["test"] == "wald" and "Wald" in str(table)
    columns = [x for x in ("statistic", "pvalue", "df_denom") if x in terms]
    np.testing.assert_allclose(table[columns], terms[columns])
    with pytest.raises(ValueError, match=r"not valid here.*test='wald'"):
        fit.anova(test="lr")


@pytest.mark.filterwarnings("ignore:Too few clusters")
def test_a_surveys_main_effect_has_raos_test():
    fit = nb("z ~ a * c", cov_type="survey", cov_kwds={"groups": "id"})
    inner, both = (
        fit.wald_test(np.eye(7)[rows], use_f=False).statistic for rows in ([4, 5], [1, 2, 4, 5])
    )
    # Rao (1973), section 8c.4, for 2 constraints beside 2 others and 39 degrees of freedom.
    statistic = (39 - 4 + 1) / 2 * (both - inner) / (39 + inner)
    expected = [statistic, 2, stats.f.sf(statistic, 2, 36), 36]
    np.testing.assert_allclose(fit.anova().loc["a"], expected)


def test_an_interaction_that_is_held_at_zero_is_absent():
    model = az.NegativeBinomial.from_formula("z ~ a * c", DATA)
    fit = model.fit_constrained("a[T.b]:c[T.v] = 0, a[T.c]:c[T.v] = 0")
    with pytest.warns(ModelWarning, match="a:c is NaN: the fit's constraints"):
        table = fit.anova()
    np.testing.assert_allclose(table.iloc[:2], nb("z ~ a + c").anova(test="wald"), rtol=1e-5)


def test_a_fit_below_its_maximum_gives_no_negative_statistic():
    with pytest.warns(ConvergenceWarning):
        poor = nb("z ~ a + x", start_params=[0, 0, 0, 0, 1], maxiter=0)
    with pytest.warns(ConvergenceWarning) as caught:
        table = poor.anova()
    assert "fewer terms beats this fit" in str(caught[1].message)
    np.testing.assert_allclose(table, nb("z ~ a + x").anova(), rtol=1e-5)


def test_a_model_without_terms_has_empty_tables():
    fit = az.Poisson.from_formula("y ~ 0 + (1 | id)", DATA).fit()
    assert fit.anova().empty and fit.wald_test_terms().table.empty


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("z ~ a + x", DATA.head(40), r"Few non-zero values \(\d+ for 5 parameters\)"),
        ("z ~ rare", DATA.assign(rare=DATA.index < 4), "some levels of rare have fewer than 5"),
        ("z ~ arm + (1 | g)", DATA.assign(g=DATA.id % 6, arm=DATA.id % 2), r"Few groups \(6\)"),
    ],
)
def test_small_samples_are_told_of_the_permutation_test(formula, data, message):
    fit, null = nb(formula, data), nb("z ~ 1" + " + (1 | g)" * ("g)" in formula), data)
    for test in (fit.anova, fit.wald_test_terms, lambda: null.lr_test(fit, "chi2")):
        with pytest.warns(ModelWarning, match=f"{message}.*use permutation_test"):
            test()


def test_overdispersion_is_told_unless_the_errors_allow_for_it():
    model = az.Poisson.from_formula("z ~ a", DATA)
    with pytest.warns(ModelWarning, match="Overdispersion.*permutation_test"):
        model.fit().anova()
    assert not model.fit(cov_type="HC0").anova().attrs["notes"]
    assert not az.Poisson.from_formula("y ~ a + b * x", DATA).fit().anova().attrs["notes"]


@pytest.mark.filterwarnings("ignore::aziad_sm.BoundaryWarning", "ignore:Few non-zero")
def test_empty_cells_on_both_sides_do_not_pass_for_no_effect():
    data = pd.DataFrame([(f, g) for f in "pqr" for g in "uv"] * 40, columns=["f", "g"])
    rate = np.where(data.g == "v", 10, 2) * ~(data.f + data.g).isin(["ru", "pv"])
    data["y"] = np.random.default_rng(0).poisson(rate)
    fit = az.Poisson.from_formula("y ~ f * g", data).fit()
    with pytest.warns(ModelWarning, match="type 3 test of f, g averages over cells"):
        table = fit.anova(3)
    assert table.pvalue.isna().to_dict() == {"f": False, "g": True, "f:g": False}
    assert fit.anova(2).pvalue["g"] < 1e-6
