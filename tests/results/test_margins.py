"""Margins over subgroups and grids, ratios, and Duan's smearing."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from cases import Case, derivative, every_model
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az


def grouped(case, rows=300):
    return case.frame(rows).assign(g=list("abc") * (rows // 3))


@every_model
def test_margins_are_average_predictions_with_their_errors(case):
    frame = grouped(case)
    fit = case.regression(frame).fit(cov_type="HC1")
    found = fit.get_margins({"x": [-1, 0.5], "d": 1}, over="g").summary_frame()
    assert found.index.names == ["g", "x"] and len(found) == 6
    for (g, x), row in found.iterrows():
        new = frame[frame.g == g].assign(x=x, d=1)
        assert_allclose(row, fit.get_prediction(new, average=True).summary_frame().iloc[0], 1e-8)


def test_effects_by_subgroup_and_grid_are_slopes_of_those_margins():
    case = Case("ZeroInflatedNegativeBinomial")
    frame = grouped(case)
    fit = case.model.from_formula("y ~ x * g + d | x + g", frame).fit()
    effects = fit.get_margeff(variables=["x"], over="g", atexog={"x": [0, 1, 2]})
    slopes = derivative(lambda h: fit.get_margins({"x": np.arange(3) + h}, "g").predicted, [0])
    assert_allclose(effects.margeff, slopes[:, 0], 1e-6)
    assert effects.summary_frame().index[4] == ("x", "b", 1) and "x, g=b, x=1" in str(
        effects.summary()
    )
    margins, change = fit.get_margins({"g": ["a", "c"]}), fit.get_margeff(variables="g")
    assert change.names == ["g[T.b]", "g[T.c]"]
    assert_allclose(change.margeff[1], np.diff(margins.predicted))
    assert_allclose(change.margeff_se[1] ** 2, [-1, 1] @ margins.cov @ [-1, 1])
    assert_allclose(fit.get_margeff("all").margeff.mean(axis=0), fit.get_margeff().margeff)
    assert [len(x.plot().axes[0].lines) > 0 for x in (effects, margins, change)] == [True] * 3
    assert str(pickle.loads(pickle.dumps(margins)).summary()) == str(margins.summary())
    pyplot.close("all")


def test_each_level_of_a_large_factor_has_its_change():
    frame = Case("Poisson").frame(600).assign(g=np.arange(600) % 15)
    fit = az.HurdlePoisson.from_formula("y ~ x + C(g) | x", frame).fit()
    effects, margins = fit.get_margeff(variables="g"), [frame.assign(g=g) for g in (0, 14)]

    def change(params):
        copy = pickle.loads(pickle.dumps(fit))
        copy._results.params = params
        return np.diff([copy.predict(x).mean() for x in margins])[0]

    slope = derivative(change, fit.params)
    assert_allclose(effects.margeff[-1], change(fit.params.to_numpy()))
    assert_allclose(effects.margeff_se[-1] ** 2, slope @ fit.cov_params() @ slope, 1e-6)


def test_an_exposure_can_be_set_and_arrays_have_subgroups():
    frame = grouped(Case("Poisson")).assign(t=np.arange(300) % 4 + 1.0)
    for fit in (
        az.Poisson.from_formula("y ~ x", frame, exposure="t").fit(),
        az.Poisson.from_formula("y ~ x + offset(log(t))", frame).fit(),
    ):
        assert fit.get_margeff().names == ["x"]
        assert_allclose(fit.get_margins({"t": 1}).predicted, (fit.predict() / frame.t).mean())
    fit = az.Poisson(frame.y, sm.add_constant(frame[["d"]])).fit()
    for over in ("d", frame.d.to_numpy()):
        assert_allclose(fit.get_margins(over=over).predicted, frame.groupby("d").y.mean())
    assert_allclose(az.Poisson(frame.y).fit().get_margins().se, np.sqrt(frame.y.mean() / 300))


@pytest.mark.parametrize(
    ("name", "link", "zero", "main"),
    [
        ("ZeroInflatedPoisson", "logit", "odds ratio of an extra zero", "rate ratio"),
        ("HurdleGamma", "cloglog", "hazard ratio of a zero", "mean ratio"),
        ("HurdleBetaBinomial", "logit", "odds ratio of a zero", "odds ratio"),
    ],
)
def test_ratios_are_named_for_what_they_are(name, link, zero, main):
    fit = Case(name).regression(Case(name).frame(300), inflation=link).fit()
    table = fit.ratios(0.1)
    assert list(table.kind.iloc[[1, 3]]) == [zero, main] and len(table) == 5
    assert_allclose(table[["ci_lower", "ci_upper"]], np.exp(fit.conf_int(0.1)[:5]))
    assert_allclose(table[["ratio", "pvalue"]].T, [np.exp(fit.params[:5]), fit.pvalues[:5]])


def test_a_part_without_ratios_is_left_out_with_a_warning():
    case = Case("HurdlePoisson")
    with pytest.warns(ModelWarning, match="zero part are no logs"):
        table = case.regression(case.frame(99), inflation="probit").fit().ratios()
    assert list(table.index) == ["Intercept", "x", "d"]
    with pytest.raises(ValueError, match="get_margeff"):
        Case("Normal").regression(case.frame(99)).fit().ratios()


def skewed_spending(rng, rows):
    x = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    return np.exp(x @ [1, 0.5] - rng.exponential(1.2, rows)) * (rng.random(rows) > 0.3), x


def test_smearing_is_duans_and_its_error_is_the_jackknifes():
    y, x = skewed_spending(np.random.default_rng(0), 1500)

    def by_hand(kept):
        spent = kept & (y > 0)
        slopes = np.linalg.lstsq(x[spent], np.log(y[spent]), rcond=None)[0]
        factor = np.mean(y[spent] / np.exp(x[spent] @ slopes))
        return spent.sum() / kept.sum() * np.exp(slopes.sum()) * factor

    fit = az.HurdleLogNormal(y, x).fit(cov_type="HC0")
    found = fit.get_prediction([1, 1], which="mean-smeared")
    assert_allclose(found.predicted, by_hand(y >= 0))
    assert_allclose(
        found.se, np.std([by_hand(np.arange(1500) != i) for i in range(1500)]) * 1499**0.5, 0.02
    )
    assert_allclose(fit.model.predict(fit.params, [1, 1], which="mean-smeared"), found.predicted)
    margin = fit.get_margins(which="mean-smeared").predicted
    assert_allclose(fit.get_margeff(which="mean-smeared").margeff, margin * fit.params[2])
    alone = az.HurdleLogNormal(y).fit(cov_type="HC0").get_margins(which="mean-smeared")
    assert_allclose([*alone.predicted, *alone.se], [y.mean(), y.std() / 1500**0.5], 1e-6)
    with pytest.raises(ValueError, match="log-normal"):
        az.HurdleGamma(y, x).fit().predict(which="mean-smeared")


def test_a_variable_is_known_as_the_exposure_in_any_units(nmes):
    options = [
        {"exposure": nmes.age},
        {"exposure": nmes.age / 12},
        {"offset": np.log(10 * nmes.age)},
    ]
    first, *others = (
        az.Poisson.from_formula("visits ~ age", nmes, **x).fit().get_margeff() for x in options
    )
    for other in others:
        assert_allclose(other.summary_frame(), first.summary_frame(), 1e-5)


@pytest.mark.filterwarnings("ignore:.*collinear")
@pytest.mark.parametrize("balanced", [False, True])
def test_an_empty_cell_spoils_only_the_subgroup_that_needs_it(nmes, balanced):
    frame = nmes[(nmes.health != "poor") | (nmes.insurance == "yes")]
    fit = az.Poisson.from_formula("visits ~ health * insurance", frame).fit()
    with pytest.warns(ModelWarning):
        found = fit.get_margins(
            {"health": ["poor", "average"]}, over="insurance", balanced=balanced
        )
    means = frame.groupby(["insurance", "health"], observed=False).visits.mean()
    table = found.summary_frame()["predicted"]
    assert table.isna().sum() == 1
    assert_allclose(table, means[table.index], 1e-6)


def test_a_term_need_be_defined_only_in_the_subgroup(nmes):
    frame = nmes.assign(least=np.where(nmes.gender == "male", 6.0, 0.0))
    fit = az.Poisson.from_formula("visits ~ np.log(age - least)", frame).fit()
    with pytest.warns(ModelWarning, match="not defined"):
        table = fit.get_margins({"age": [5.0]}, over="gender").summary_frame()["predicted"]
    assert_allclose(table["female"], np.exp(fit.params @ [1, np.log(5)]))
    assert np.isnan(table["male"]).all()
