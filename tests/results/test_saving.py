import copy
import io
import pickle
import pickletools
import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import patsy
import pytest
from cases import DATA, derivative, every_model
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az
from aziad_sm._estimation.model.design import Basis

FIXTURE = runpy.run_path(str(DATA / "make_saved.py"))


def again(item):
    return pickle.loads(pickle.dumps(item))


@pytest.mark.filterwarnings("ignore:Too few clusters")
@pytest.mark.parametrize("path", sorted(DATA.glob("format_*.pickle")), ids=lambda path: path.stem)
def test_every_released_format_opens_whole(path, nmes):
    stored = pickle.loads(path.read_bytes())
    if path.stem == "format_1":
        # That release left the exposure out of the effect of age, which it also is.
        fit, rows = stored["saved"]["formula"], nmes.head(200)
        slope = derivative(lambda h: fit.predict(rows.assign(age=rows.age + h[0])).mean(), [0])
        effect = fit.get_margeff().summary_frame().loc["age"]
        assert effect.iloc[0] == pytest.approx(slope[0])
        stored["figures"]["effects"][3] = effect
    for name, value in FIXTURE["figures"](stored["saved"], nmes.head(3)).items():
        assert_allclose(value, stored["figures"][name], 1e-6, err_msg=name)
    for item in stored["saved"].values():
        if hasattr(item, "summary"):
            assert "=====" in str(item.summary())


@pytest.mark.filterwarnings("ignore:Too few clusters")
def test_saved_files_name_no_private_module_and_no_pandas(nmes):
    data = pickle.dumps(FIXTURE["make"](nmes.head(200)), protocol=2)
    names = {argument for code, argument, _ in pickletools.genops(data) if code.name == "GLOBAL"}
    assert {name.split()[0].partition(".")[0] for name in names} <= {
        "aziad_sm",
        "_codecs",
        "__builtin__",
    }
    ours = [name.split() for name in names if name.startswith("aziad_sm")]
    assert all(module == "aziad_sm" and name in az.__all__ for module, name in ours)


@every_model
def test_round_trip(case):
    frame = case.frame(120)
    for fit in (case.plain(frame.y).fit(), case.regression(frame).fit(cov_type="HC0", use_t=True)):
        file = io.BytesIO()
        fit.save(file)
        file.seek(0)
        for loaded in (type(fit).load(file), copy.deepcopy(fit)):
            assert str(loaded.summary()) == str(fit.summary())
            pd.testing.assert_series_equal(loaded.quantile_residuals(0), fit.quantile_residuals(0))
            assert loaded.ks_test("A", 3, rng=0) == fit.ks_test("A", 3, rng=0)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=4, tz="Europe/Paris", name="day"),
        pd.period_range("2020", periods=4, freq="Q"),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["firm", None]),
        pd.CategoricalIndex(list("abab")),
        pd.Index(list("wxyz")),
    ],
)
def test_indexes_survive(index):
    assert again(az.Poisson(pd.Series([1, 0, 3, 2], index)).fit()).resid.index.equals(index)


def test_the_callers_functions_survive_in_another_process(nmes, tmp_path):
    knots = [8, 12]

    def root(x):
        return np.sqrt(x + len(knots))

    fit = az.HurdlePoisson.from_formula(
        "visits ~ root(chronic) | bs(school, knots=knots)", nmes
    ).fit()
    fit.save(tmp_path / "fit.pickle")
    script = (
        "import sys, aziad_sm as az; "
        "print(az.FitResults.load(sys.argv[1]).predict({'chronic': 2, 'school': 6})[0])"
    )
    run = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "fit.pickle"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert float(run.stdout) == pytest.approx(fit.fittedvalues[0])


def test_a_fit_opens_even_if_its_function_does_not(nmes, monkeypatch):
    def lost(x):
        return x**2

    fit = az.HurdlePoisson.from_formula("visits ~ lost(chronic)", nmes).fit()
    data = pickle.dumps(fit)
    monkeypatch.setattr("aziad_sm._input.formula_state._PYTHON", "another version")
    loaded = pickle.loads(data)
    assert str(loaded.summary()) == str(fit.summary()) and loaded.fittedvalues.equals(
        fit.fittedvalues
    )
    with pytest.raises(ValueError, match="Define 'lost'"):
        loaded.predict(nmes)
    monkeypatch.setattr(sys.modules["__main__"], "lost", lost, raising=False)
    assert_allclose(loaded.predict(nmes), fit.fittedvalues)


@pytest.mark.filterwarnings("ignore:Too few clusters")
def test_remove_data(nmes):
    fit = az.HurdleNegativeBinomial.from_formula(
        "visits ~ health + bs(age, df=3) | school", nmes, exposure="age"
    ).fit(cov_type="cluster", cov_kwds={"groups": nmes.school})
    text, expected = str(fit.summary()), fit.get_prediction(nmes.head()).summary_frame()
    fit.remove_data()
    assert len(pickle.dumps(fit)) < 10_000 and fit.model.endog is None
    for slim in (fit, again(fit)):
        assert str(slim.summary()) == text and len(slim.wald_test_terms().table) == 5
        pd.testing.assert_frame_equal(slim.get_prediction(nmes.head()).summary_frame(), expected)
        with pytest.raises(ValueError, match="remove_data"):
            slim.ks_test()


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("aziad_sm._saving.FORMAT", 99)
        data = pickle.dumps(az.Poisson([1, 2]).fit())
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        pickle.loads(data)


def test_a_fit_saved_under_another_standardisation(zinb, monkeypatch):
    data, original, flip = pickle.dumps(zinb), Basis.of, np.array([1, -1, 1, -1, 1, 1, 1, 1])

    def other(matrix):
        basis, signs = original(matrix), flip[: matrix.shape[1]]
        return Basis(basis.transform * signs, basis.inverse * signs[:, None], basis.has_constant)

    monkeypatch.setattr(Basis, "of", other)
    loaded = pickle.loads(data)
    assert_allclose(loaded.bse, zinb.bse)
    assert_allclose(loaded.get_influence().d_params, zinb.get_influence().d_params, 1e-6, 1e-12)


@pytest.mark.parametrize("duplicate", [again, copy.deepcopy])
@pytest.mark.parametrize("slim", [False, True])
def test_what_users_have_changed_is_kept(nmes, duplicate, slim):
    fit = az.HurdlePoisson.from_formula("visits ~ health + center(age)", nmes).fit()
    fit.model.data.xnames[-1], fit.model.data.ynames = "Age", "Visits"
    fit.label, fit._results.scores, fit.model.wave, fit.use_t = "first", np.arange(3), 1987, True
    if slim:
        fit.remove_data()
    other = duplicate(fit)
    assert (other.label, other.model.wave, other.scores.tolist()) == ("first", 1987, [0, 1, 2])
    assert other.params.index[-1] == "Age" and other.use_t and other.model.endog_names == "Visits"
    assert str(other.summary()) == str(fit.summary())
    (design,) = patsy.build_design_matrices([other.model.data.model_spec], nmes.head(2))
    assert_allclose(design[:, -1], nmes.age.head(2) - nmes.age.mean())


def test_new_files_hold_no_private_name_of_patsy_or_numpy(nmes):
    from numpy import log  # noqa: F401 - for the formula
    from patsy import Sum  # noqa: F401

    knots = np.array([8.0, 12.0])  # noqa: F841
    terms = (
        "bs(school, knots=knots) + center(log(age)) + C(health, Sum) + pd.cut(income, [-9, 2, 99])"
    )
    fit = az.HurdlePoisson.from_formula(f"visits ~ {terms} | cr(age, df=3) - 1", nmes).fit()
    data = pickle.dumps(fit, protocol=5)
    for name in (b"numpy.", b"patsy_", b"patsy.contrasts", b"_all_knots", b"_sum", b"pandas."):
        assert name not in data
    assert_allclose(pickle.loads(data).predict(nmes), fit.fittedvalues)


@pytest.mark.parametrize("whole_column", [False, True])
def test_a_saved_subset_keeps_the_rest_of_its_design(nmes, whole_column):
    model = az.Poisson.from_formula("visits ~ region + school", nmes, subset=nmes.hospital > 2)
    design = {"strata": "region", "groups": nmes.school if whole_column else "school"}
    errors = [x.fit(cov_type="survey", cov_kwds=design).bse for x in (model, again(model))]
    assert_allclose(*errors)


def test_a_saved_subset_says_which_columns_it_has_kept(nmes):
    model = again(az.Poisson.from_formula("visits ~ age", nmes, subset=nmes.hospital > 2))
    with pytest.raises(ValueError, match="keeps only the columns of its formula"):
        model.fit(cov_type="survey", cov_kwds={"strata": "region"})


def test_a_design_without_the_rows_left_out_gets_a_warning(nmes):
    model = az.Poisson.from_formula("visits ~ region + age", nmes, subset=nmes.hospital > 2)
    old = az.Poisson.__new__(az.Poisson)
    old._restore({**model._state(), "source": None})  # formats 1 and 2 had only the fitted rows
    for short, strata in ((old, "region"), (model, nmes.region[nmes.hospital > 2])):
        with pytest.warns(ModelWarning, match="whose strata are not known.*all 4406 rows"):
            short.fit(cov_type="survey", cov_kwds={"strata": strata})
    whole = [x.fit(cov_type="survey", cov_kwds={"strata": nmes.region}).bse for x in (old, model)]
    assert_allclose(*whole)
