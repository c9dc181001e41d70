"""Formulas give the design that the user means."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import every_model, levels_frame
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az


def test_missing_rows_are_dropped_everywhere_before_the_designs_are_built():
    frame = (
        levels_frame()
        .assign(z=np.cos(np.arange(600)), o=0.1, firm=np.arange(600) // 10.0)
        .set_axis(np.arange(600)[::-1])
    )
    for row, name in enumerate(["y", "x", "z", "o", "firm", "g"]):
        frame.iloc[7 * row, frame.columns.get_loc(name)] = None
    frame.iloc[0, 0] = "only here"

    def fit(rows):
        model = az.HurdlePoisson.from_formula("y ~ center(x) + g | bs(z, df=3)", rows, offset="o")
        return model.fit(cov_type="cluster", cov_kwds={"groups": rows.firm})

    found, expected = fit(frame), fit(frame.dropna())
    assert found.nobs == 594
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], 1e-10)
    assert found.resid.index.equals(frame.dropna().index)
    arrays = az.HurdlePoisson(
        frame.y.to_numpy(),
        frame[["x"]].to_numpy(),
        frame[["z"]].to_numpy(),
        offset=frame.o.to_numpy(),
        missing="drop",
    )
    assert arrays.fit(cov_type="cluster", cov_kwds={"groups": frame.firm.to_numpy()}).nobs == 595


def test_subset_and_the_callers_names(nmes):
    def squashed(x):
        return np.tanh(x / width)

    width, years, men = 5, nmes.age.to_numpy(), nmes.gender == "male"
    fit = az.HurdlePoisson.from_formula(
        "visits ~ squashed(school) + years | I((chronic > 2) | (school < 3))",
        nmes,
        men,
        exposure=years,
    ).fit()
    rows = nmes[men]
    x = np.column_stack([np.ones(len(rows)), squashed(rows.school), rows.age])
    z = np.column_stack([np.ones(len(rows)), (rows.chronic > 2) | (rows.school < 3)])
    assert_allclose(
        fit.params, az.HurdlePoisson(rows.visits, x, z, exposure=rows.age).fit().params, 1e-8
    )


def test_a_covariate_may_have_a_shape_parameters_name(nmes):
    fit = az.NegativeBinomial.from_formula("visits ~ alpha", nmes.assign(alpha=nmes.age)).fit()
    assert list(fit.params.index) == ["Intercept", "alpha", "alpha_"]


def test_habits_from_r(nmes):
    with pytest.warns(ModelWarning, match="exclusive or"):
        az.Poisson.from_formula("visits ~ I(school^2)", nmes)
    for terms, message in (
        ("age:offset(age)", "a term by itself"),
        (".", "list the terms"),
        ("I(age.shift())", "as a lag does"),
    ):
        with pytest.raises(ValueError, match=message):
            az.Poisson.from_formula(f"visits ~ {terms}", nmes)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("visits ~ school^2", r"write I\(x\*\*2\)"),
        ("visits ~ (school + chronic)^2", r"\(a \+ b\)\*\*2"),
        ("visits ~ factor(school)", r"write C\(\)"),
        ("visits ~ age | as.factor(school)", r"write C\(\)"),
        ("visits ~ log(age)", "np.log"),
        ("visits ~ poly(age, 2)", "spline"),
        ("cbind(visits, nvisits) ~ age", "trials="),
        ("visits ~ . - age", "list the terms"),
        ("visits ~ health %in% region", "a:b"),
        ("visits ~ age.group", r"Q\('age.group'\)"),
        ("visits - 1 ~ age", "Wrap arithmetic"),
        ("visits**2 ~ age", "Wrap arithmetic"),
    ],
)
def test_r_syntax_is_not_read_as_python(nmes, formula, message):
    with pytest.raises(ValueError, match=message):
        az.HurdlePoisson.from_formula(formula, nmes.assign(**{"age.group": 1}))


def test_pythons_own_operators_stay(nmes):
    model = az.Poisson.from_formula(
        "visits ~ I((age > 8) | (school > 12)) + (age + school)**2", nmes
    )
    assert np.array_equal(model.exog[:, 1], (nmes.age > 8) | (nmes.school > 12))
    with pytest.warns(ModelWarning, match="changes nothing"):
        az.Poisson.from_formula("visits ~ age + age**2", nmes)


@pytest.mark.parametrize("dtype", [object, "str", "string", "string[pyarrow]"])
def test_text_reaches_the_formula_as_text(nmes, dtype):
    rows = nmes.assign(s=nmes.health.astype(str).astype(dtype))
    scores = rows.s.map({"poor": 1, "average": 2, "excellent": 3}).to_numpy(float)
    formula = "visits ~ s.map({'poor': 1, 'average': 2, 'excellent': 3}) + I(s > 'b')"
    fit = az.Poisson.from_formula(formula, rows).fit()
    assert_allclose(fit.model.exog[:, 1:], np.column_stack([scores != 2, scores]))
    assert_allclose(fit.predict(rows.head(1)), fit.fittedvalues.head(1))
    merged = az.Poisson.from_formula("visits ~ s.replace({'poor': 'average'})", rows)
    assert np.array_equal(merged.exog[:, 1], scores == 3)


def test_categories_keep_their_order_and_their_unused_levels():
    grades = pd.Categorical(list("lhhl" * 3), list("lmh"), ordered=True)
    frame = pd.DataFrame({"y": np.arange(12) % 5, "s": grades})
    for term, column in (("I(s > 'm')", [0, 1]), ("s.cat.codes", [0, 2]), ("s", [0, 1])):
        fit = az.Poisson.from_formula(f"y ~ {term}", frame).fit()
        assert fit.model.exog[:2, 1].tolist() == column
        for saved in (fit, pickle.loads(pickle.dumps(fit))):
            assert_allclose(saved.predict({"s": ["h"]}), fit.fittedvalues[1])


def test_a_term_may_fill_its_own_missing_values(nmes):
    rows = nmes.assign(age=nmes.age.where(nmes.school > 5))
    fit = az.Poisson.from_formula("visits ~ age.fillna(0) + age.isna()", rows).fit()
    assert fit.nobs == len(rows)
    assert_allclose(fit.predict(rows), fit.fittedvalues)


def test_a_term_sees_the_users_index(nmes):
    rows = nmes.set_index("region")
    model = az.Poisson.from_formula(
        "visits ~ age.groupby(level=0, observed=True).transform('mean')", rows
    )
    assert len(np.unique(model.exog[:, 1])) == 4


def test_the_callers_objects_are_copied(nmes):
    knots = [8, 12]
    fit = az.Poisson.from_formula("visits ~ np.clip(school, knots[0], knots[1])", nmes).fit()
    knots[0] = 0
    assert_allclose(fit.predict(nmes), fit.fittedvalues)


@pytest.mark.parametrize(
    "term",
    [
        "np.minimum(hospital, hospital.quantile(.99))",
        "np.maximum(income, income.quantile(.001))",
        "income.clip(upper=income.mean() + 3 * income.std())",
        "np.minimum(chronic, chronic.quantile(.9999))",
        "I(income > income.quantile(.999))",
        "I(hospital == hospital.max())",
        "income.rank()",
        "pd.qcut(income, 3)",
        "school.map(school.value_counts())",
        "age.groupby(region, observed=True).transform('mean')",
        "I(age / len(age))",
    ],
)
def test_terms_that_depend_on_other_rows_are_named(nmes, term):
    fit = az.Poisson.from_formula(f"visits ~ {term}", nmes).fit()
    slim = pickle.loads(pickle.dumps(fit))
    slim.remove_data()
    for call in (lambda: fit.predict(nmes.head(1)), fit.get_margeff, lambda: slim.predict(nmes)):
        with pytest.raises(ValueError, match=re.escape(term[:8]) + ".*depends on other rows"):
            call()


NESTED = pd.DataFrame(
    {"sp": list("aaaabbbb"), "pop": list("ppqqrrss"), "y": [1, 3, 4, 6, 0, 2, 7, 5]}
)


@pytest.mark.filterwarnings("ignore:Because of an interaction", "ignore:Few non-zero values")
def test_empty_and_collinear_columns_are_dropped():
    with pytest.warns(ModelWarning, match=r"Dropped from the main part: sp\[b\]:pop\[T.q\] .empty"):
        fit = az.Poisson.from_formula("y ~ sp/pop", NESTED).fit()
    assert fit.llf == pytest.approx(-13.1868, abs=5e-5) and fit.df_model == 3
    for saved in (fit, pickle.loads(pickle.dumps(fit))):
        assert "(collinear)" in str(saved.summary())
        assert_allclose(saved.predict(NESTED), np.repeat([2, 5, 1, 6], 2))
        assert saved.wald_test_terms().table.df_constraint.tolist() == [1, 1, 2]
        with pytest.warns(ModelWarning, match="position 1 is unlike any fitted row"):
            saved.predict({"sp": ["a", "a"], "pop": ["p", "r"]})
        with pytest.warns(ModelWarning, match="dropped as empty or collinear"):
            assert np.isnan(saved.get_margeff().margeff).all()


@every_model
def test_a_dropped_column_leaves_the_smaller_model(case):
    frame = case.frame(200).assign(twice=lambda f: 2 * f.x + 1)
    formula = "y ~ x + d + twice" + " | x + I(-x)" * bool(case.prefix)
    with pytest.warns(ModelWarning, match="Dropped from"):
        fit = case.model.from_formula(formula, frame, **case.options).fit()
    small = case.regression(frame).fit()
    pd.testing.assert_series_equal(fit.params, small.params)
    pd.testing.assert_frame_equal(*(x.get_margeff().summary_frame() for x in (fit, small)))


def test_guesses_are_announced(nmes):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(nmes.school, "D")
    rows = nmes.assign(
        day=days, date=days.dt.date, span=days - days.min(), text=nmes.school.astype(str)
    )
    for name, message in [
        ("day", "The date"),
        ("date", "The date"),
        ("span", "time span"),
        ("text", "looks like numbers"),
    ]:
        with pytest.warns(ModelWarning, match=message):
            fit = az.Poisson.from_formula(f"visits ~ {name}", rows).fit()
        assert message in str(fit.summary())
    fit = az.Poisson.from_formula("visits ~ C(day) + day.dt.day.mul(age)", rows).fit()
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(rows.head(2)), fit.fittedvalues.head(2))
    dollars = (nmes.income.clip(lower=0) * 1e4).round().head(200)
    choice = az.select_model(dollars, n_resamples=0)
    assert "whole dollars" in " ".join(str(choice.summary()).split())
    with pytest.warns(ModelWarning, match="pass it as exposure="):
        az.Poisson([0, 1, 2, 3], offset=[30, 90, 180, 365])


def test_polars_masks_and_columns_that_are_not_used(nmes):
    rows = nmes.head(300)
    frame = pl.DataFrame({name: rows[name].to_numpy() for name in ("visits", "age", "school")})
    frame = frame.with_columns(both=pl.struct("age", "school"))
    model = az.Poisson.from_formula("visits ~ age", frame, subset=frame["age"] > 7)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": "school"})
    old = rows[rows.age > 7]
    expected = az.Poisson.from_formula("visits ~ age", old).fit(
        cov_type="cluster", cov_kwds={"groups": old.school}
    )
    assert_allclose(fit.bse, expected.bse)
    assert_allclose(fit.predict(frame), expected.predict(rows))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | x - offset(np.log(t))", {}, "+ offset(-np.log(t))"),
        ("y ~ x | -offset(log(t))", {}, "+ offset(-log(t))"),
        ("y ~ x + (1 | g) - (x + offset(t - 1))", {}, "+ offset(-(t - 1))"),
        ("y ~ x", {"dispersion": "~ x - offset(t)"}, "would leave the offset out"),
        ("y ~ x ~ t", {}, "a second ~"),
        ("y ~ x | x ~ t", {}, "a second ~"),
        ("y ~ x + offset(np.c_[t, x])", {}, "one column of numbers, but has 2"),
    ],
)
def test_a_term_that_would_be_lost_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        az.HurdleNegativeBinomial.from_formula(formula, levels_frame().eval("t = 9 + x"), **options)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x - t", "- t has no effect"),
        ("x * t - x:g", "- x:g has no effect"),
        ("x:x", "write I(x**2)"),
        ("x * t * x", "write I(x**2)"),
        ("x + -1", "the intercept stays"),
        ("x + (0 + t)", "the intercept stays"),
        ("x * t - t:x", None),
        ("(x + t) * (x + t) - 1", None),
        ("0 + x + 1", None),
    ],
)
def test_an_operator_without_effect_gets_a_warning_in_every_part(terms, message):
    frame = levels_frame().eval("t = x**2")
    for formula, dispersion in (
        (f"y ~ {terms}", None),
        (f"y ~ 1 | {terms}", None),
        ("y ~ 1", terms),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            az.HurdleNegativeBinomial.from_formula(formula, frame, dispersion=dispersion)
        assert [message in str(x.message) for x in caught] == ([True] if message else [])


def test_a_value_beyond_a_spline_is_named():
    frame = levels_frame().assign(t=np.linspace(1, 4, 600))
    fit = az.HurdlePoisson.from_formula("y ~ bs(x, df=3) | bs(np.sqrt(t), df=3)", frame).fit()
    for found in (fit, pickle.loads(pickle.dumps(fit))):
        with pytest.raises(ValueError, match=r"np.sqrt\(t\) = 3 is outside.* from 1 to 2\..*cr\("):
            found.predict(frame.head(2).assign(t=[2, 9]))
    with pytest.raises(ValueError, match=r"t = 1 is outside.* from 2 to 4"):
        az.Poisson.from_formula("y ~ bs(t, df=3, lower_bound=2)", frame)
