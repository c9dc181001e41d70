"""``compare_models`` against statsmodels' criteria and cross-validations made by hand."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools import eval_measures
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

DATA = pd.read_csv(Path(__file__).parents[1] / "data" / "anova.csv")


def poisson(formula, data=DATA, **options):
    return az.Poisson.from_formula(formula, data).fit(**options)


def test_the_criteria_are_statsmodels():
    formulas = ["y ~ x", "y ~ x + c"]
    table = az.compare_models({x: poisson(x) for x in formulas})
    fits = [smf.poisson(x, DATA).fit(disp=0) for x in formulas]
    expected = [
        [x.llf, len(x.params), x.aic, eval_measures.aicc(x.llf, x.nobs, len(x.params)), x.bic]
        for x in fits
    ]
    assert table.index.tolist() == formulas
    np.testing.assert_allclose(table[["llf", "n_params", "aic", "aicc", "bic"]], expected)
    assert table.delta_aic.min() == 0 and table.weight.sum() == pytest.approx(1)
    odds = np.exp((fits[1].aic - fits[0].aic) / 2)
    assert table.weight.iloc[0] / table.weight.iloc[1] == pytest.approx(odds)


def test_leaving_one_row_out_is_as_by_hand():
    data, formulas = DATA.head(16), ["y ~ x", "y ~ 1"]

    def held_out(formula, i):
        mean = smf.poisson(formula, data.drop(i)).fit(disp=0).predict(data.loc[[i]])
        return stats.poisson.logpmf(data.y[i], mean.item())

    terms = np.array([[held_out(x, i) for i in data.index] for x in formulas])
    fits = [poisson(formulas[0], data), az.Poisson(data.y).fit()]
    table = az.compare_models(pickle.loads(pickle.dumps(fits)), n_folds=16, rng=0)
    np.testing.assert_allclose(table.cv_llf, terms.sum(axis=1), rtol=1e-7)
    gaps = terms - terms[terms.sum(axis=1).argmax()]
    np.testing.assert_allclose(table.cv_se, 16 * stats.sem(gaps, axis=1), rtol=1e-5)


def test_groups_stay_whole_in_every_fit():
    data = DATA.assign(g=DATA.id % 5)
    formulas, terms = ["z ~ x + (1 | g)", "z ~ x"], np.empty((2, 5))
    for k, formula in enumerate(formulas):
        whole = az.Poisson.from_formula(formula, data)
        for g in range(5):
            rows = whole.loglikeobs(poisson(formula, data[data.g != g]).params)
            terms[k, g] = rows[g] if k == 0 else rows[data.g == g].sum()
    table = az.compare_models([poisson(x, data) for x in formulas], n_folds=5, rng=0)
    np.testing.assert_allclose(table.cv_llf, terms.sum(axis=1), atol=0.01)  # the quadrature's error
    assert table.cv_se.max() == pytest.approx(5 * stats.sem(terms[0] - terms[1]), abs=0.01)

    clustered = poisson("z ~ x", data, cov_type="cluster", cov_kwds={"groups": "g"})
    table = az.compare_models([clustered], n_folds=5)
    assert table.cv_llf.item() == pytest.approx(terms[1].sum())
    with pytest.raises(ValueError, match="5 groups"):
        az.compare_models([clustered], n_folds=6)


def test_frequency_weights_are_repeated_rows():
    data = DATA.assign(w=DATA.index % 4)
    models = az.Poisson, az.HurdleNegativeBinomial
    weighted = [x.from_formula("z ~ a", data, freq_weights="w").fit() for x in models]
    repeated = [x.from_formula("z ~ a", data.loc[data.index.repeat(data.w)]).fit() for x in models]
    tables = (az.compare_models(x, n_folds=3, rng=1) for x in (weighted, repeated))
    np.testing.assert_allclose(*tables, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("model", [az.NegativeBinomial, az.HurdleGamma, az.ZeroInflatedPoisson])
def test_what_a_fold_has_not_seen_costs_little(model):
    data = DATA.copy()
    data.loc[0, ["a", "z"]] = "once", 4
    data.loc[1:20, ["a", "z"]] = "zeros", 0
    data.loc[1, "z"] = 2
    data.loc[30, ["x", "z"]] = 50, 3
    formulas = ["a", "C(a, Sum)", "bs(x, df=5)"]
    zero = " | {0}" * (model is not az.NegativeBinomial)
    fits = [model.from_formula(("z ~ {0}" + zero).format(x), data).fit() for x in formulas]
    table = az.compare_models(fits, n_folds=4, rng=0)
    assert table.cv_llf.iloc[0] == pytest.approx(table.cv_llf.iloc[1], abs=1e-3)
    # A parameter costs about 1, or 3 with overdispersion. A runaway estimate costs 20 or more.
    price = 4 if model is az.ZeroInflatedPoisson else 2
    assert (table.llf - table.cv_llf).between(0, price * table.n_params).all()


def test_a_value_that_a_fold_rules_out_is_told():
    fit = az.HurdlePoisson([0, *[1, 2, 3] * 5]).fit()
    with pytest.warns(ModelWarning, match="gave a held-out value no probability"):
        table = az.compare_models([fit], n_folds=4, rng=0)
    assert fit.llf - 6 < table.cv_llf.item() < fit.llf


def test_laplace_and_quadrature_are_compared_by_laplace():
    formulas = ["z ~ (1 | id)", "z ~ a + (1 | id)"]
    laplace = [poisson(x, n_nodes=1) for x in formulas]
    with pytest.warns(ModelWarning, match="compared by Laplace's"):
        table = az.compare_models([laplace[0], poisson(formulas[1])])
    np.testing.assert_allclose(table.llf, [x.llf for x in laplace])


def test_what_cannot_be_compared_is_refused():
    fit, data = poisson("z ~ x"), pd.DataFrame({"z": [1, 1, 2, 3], "u": [np.nan, 1, 2, 4]})
    other_rows = [poisson("z ~ u", data), poisson("z ~ u", data.assign(u=[1, np.nan, 2, 4]))]
    for fits, reason in [
        ([fit, poisson("y ~ x")], "different data"),
        ([fit, poisson("z ~ x", DATA.head(99))], "different data"),
        (other_rows, "other rows were left out"),
        ([fit, az.HurdleGamma(DATA.z).fit()], "a density is not a probability"),
        ([fit, poisson("z ~ x", cov_type="survey")], "has a survey design"),
        ([], "empty"),
    ]:
        with pytest.raises(ValueError, match=reason):
            az.compare_models(fits)
    with pytest.raises(ValueError, match="needs n_folds"):
        az.compare_models([fit], rng=0)
    with pytest.raises(TypeError, match=r"fits\[1\] must be what fit"):
        az.compare_models([fit, fit.model])
