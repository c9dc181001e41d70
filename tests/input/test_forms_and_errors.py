"""Forms of the same data give the same result, and bad input gets a clear error."""

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from cases import every_model
from numpy.testing import assert_allclose

import aziad_sm as az

Y = np.array([0, 0, 0, 0, 0, 1, 2, 2, 3, 5, 8, 13, 21, 40, 120, 127])
X = np.column_stack([np.ones(16), np.arange(16) % 5])
FRAME = pd.DataFrame({"y": Y, "x": X[:, 1], "g": list("ab") * 8})
MODEL = az.HurdleNegativeBinomial


def read_only(y):
    y = y.copy()
    y.flags.writeable = False
    return y


FORMS = {
    "list": list,
    "tuple": tuple,
    **{
        kind: lambda y, kind=kind: y.astype(kind)
        for kind in ("int8", "uint8", "uint64", "float16", "float32", "object")
    },
    "read-only": read_only,
    "column": lambda y: y[:, None],
    "frame": pd.DataFrame,
    "odd index": lambda y: pd.Series(y, index=list("ab") * 8),
    **{
        kind: lambda y, kind=kind: pd.Series(y).astype(kind)
        for kind in ("Int64", "Float32", "int64[pyarrow]", "category", "Sparse[int]")
    },
    "polars": pl.Series,
    "polars frame": lambda y: pl.DataFrame({"y": y}),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_outcome(form):
    expected, found = MODEL(Y).fit(), MODEL(FORMS[form](Y)).fit()
    assert np.array_equal(found.params, expected.params) and np.array_equal(found.bse, expected.bse)


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype(object),
        lambda f: f.astype({"x": "uint8", "g": pd.CategoricalDtype(["a", "unused", "b"])}),
        lambda f: f.set_axis([7] * 16),
        lambda f: f.to_dict("list"),
        lambda f: pl.DataFrame(f.to_dict("list")),
        lambda f: pl.DataFrame(f.to_dict("list")).cast({"g": pl.Categorical}),
    ],
)
def test_forms_of_the_frame(change):
    formula = "y ~ I(100 * x) + g | g"
    expected, found = (
        az.HurdlePoisson.from_formula(formula, f).fit() for f in (FRAME, change(FRAME))
    )
    pd.testing.assert_series_equal(found.params, expected.params)
    assert_allclose(found.predict(change(FRAME)), expected.fittedvalues)


def test_quoted_names():
    renamed = FRAME.rename(columns={"y": "nº de visites", "x": "âge | réel"})
    fit = az.HurdlePoisson.from_formula(
        "Q('nº de visites') ~ Q('âge | réel') | Q('âge | réel')", renamed
    ).fit()
    assert fit.llf == az.HurdlePoisson(Y, X, X).fit().llf
    assert fit.get_margeff().names == ["âge | réel"]


@every_model
def test_frequency_weights_equal_repeated_rows(case):
    frame = case.frame(150).assign(w=np.arange(150) % 4, firm=np.arange(150) // 5)
    long = frame.loc[frame.index.repeat(frame.w)]
    pairs = [
        (case.plain(frame.y, freq_weights=frame.w), case.plain(long.y)),
        (case.regression(frame, freq_weights="w"), case.regression(long)),
    ]
    for weighted, repeated in pairs:
        for kind in ("HC1", "cluster", "HAC", "nonrobust"):
            first, second = (
                model.fit(
                    cov_type=kind,
                    cov_kwds={"cluster": {"groups": rows.firm}, "HAC": {"maxlags": 2}}.get(kind),
                )
                for model, rows in ((weighted, frame), (repeated, long))
            )
            assert first.boundary == second.boundary
            assert_allclose(first.bse, second.bse, 1e-4)
        assert (first.nobs, first.df_resid) == (second.nobs, second.df_resid)
        assert_allclose([first.bic, first.llnull], [second.bic, second.llnull])
        tests = [fit.ks_test("A", 5, rng=0) for fit in (first, second)]
        assert_allclose(*([test.statistic, *test.null_distribution] for test in tests), atol=1e-5)
        assert_allclose(*(fit.bootstrap(3, rng=0)[2][:, 0] for fit in (first, second)), 1e-3, 1e-4)


def spoil(value, dtype=float):
    y = Y.astype(dtype)
    y[3] = value
    return y


BAD = [
    (lambda: MODEL(spoil(-1)), "endog must not be negative.* -1 at position 3"),
    (
        lambda: MODEL(pd.Series(spoil(1.5), range(10, 26))),
        r"endog must hold whole.* 1\.5 at row 13.*continuous",
    ),
    (lambda: MODEL(spoil(np.inf)), "endog must be finite.* inf at position 3"),
    (lambda: MODEL(spoil(np.nan)), "endog must have no missing.*missing='drop'"),
    (lambda: MODEL(pd.Series([1, None], dtype="Int64")), "endog must have no missing"),
    (lambda: MODEL(np.ma.masked_equal(Y, 3)), "endog must have no missing"),
    (lambda: MODEL([1, "2", 3]), "endog must hold numbers.*'2' at position 1"),
    (lambda: MODEL(Y + 1j), "endog must hold numbers"),
    (lambda: MODEL(pd.date_range("2020", periods=3)), "endog must hold numbers"),
    (lambda: MODEL([]), "endog is empty"),
    (lambda: MODEL([np.nan], missing="drop"), "endog is empty once"),
    (lambda: MODEL(X), "endog must be a single column"),
    (lambda: MODEL(spoil(2**53 + 1, np.int64)), r"must not exceed 2\*\*53"),
    (lambda: MODEL([1, 10**30]), r"must not exceed 2\*\*53"),
    (lambda: az.Gamma(Y), "must be positive for Gamma.*HurdleGamma"),
    (lambda: az.LogNormal(Y), "must be positive for LogNormal"),
    (lambda: az.HurdleGamma(spoil(-1)), "must not be negative"),
    (lambda: az.BetaBinomial(Y, trials=100), "must not exceed trials.* 120 at position 14"),
    (lambda: az.BetaBinomial(Y, trials=200.5), "trials must be whole"),
    (lambda: az.BetaBinomial(Y, X), "needs the number of trials"),
    (lambda: MODEL(Y, trials=200), "trials is for the binomial"),
    (lambda: az.Poisson(Y, integer=True), "has neither"),
    (lambda: MODEL(Y, X, integer=True), "without covariates"),
    (lambda: MODEL(Y, X[1:]), "exog has 15 rows and endog has 16"),
    (lambda: MODEL(FRAME.y, offset=FRAME.x[::-1]), "indexes of offset and endog differ"),
    (lambda: MODEL(Y, exposure=X[:, 1]), "exposure must be positive.* 0 at position 0"),
    (lambda: MODEL(Y, freq_weights=spoil(-1)), "freq_weights must be whole.* -1 at position 3"),
    (lambda: MODEL(Y, freq_weights=spoil(0.5)), r"freq_weights must be whole.* 0\.5"),
    (lambda: MODEL(Y, freq_weights=0 * Y), "all zero"),
    (lambda: MODEL(Y, FRAME[["x", "g"]]), r"exog\['g'\] must hold numbers"),
    (
        lambda: MODEL(Y, patsy.dmatrix("g + x + I(2 * x + 1)", FRAME)),
        r"exog is collinear.*'Intercept', 'x', 'I\(2 \* x \+ 1\)'",
    ),
    (lambda: MODEL(Y, X, X[:, [1, 1]]), "exog_infl is collinear.*'x1', 'x2'"),
    (lambda: az.Poisson.from_formula("y ~ x | g", FRAME), "Poisson has no zero part"),
    (lambda: MODEL.from_formula("y ~ x | g | x", FRAME), "must have the form"),
    (lambda: MODEL.from_formula("y ~ age", FRAME), "'age' is not defined"),
    (lambda: MODEL.from_formula("g ~ x", FRAME), "must hold numbers"),
    (
        lambda: MODEL.from_formula("y ~ x", FRAME, exposure="time"),
        "exposure='time' is not a column",
    ),
    (
        lambda: MODEL.from_formula("y ~ x", FRAME.assign(x=spoil(np.nan)), missing="raise"),
        "'x' must have no missing",
    ),
    (lambda: MODEL.from_formula("y ~ np.log(x)", FRAME), "must be finite.*-inf.*np.log"),
    (lambda: MODEL(Y, ofset=Y), "'ofset'.*Did you mean 'offset'"),
    (lambda: MODEL.from_formula("y ~ x", FRAME, weights=Y), "'weights'.*'freq_weights'"),
    (lambda: MODEL(Y, inflation="logti"), "'logit', 'probit', 'cloglog'"),
    (lambda: MODEL(Y, missing="omit"), "'none', 'drop', 'raise'"),
    (lambda: MODEL(0 * Y, X).fit(), "Every value of endog is zero"),
    (lambda: az.Normal(X @ [1, 2], X).fit(), "fit the values exactly"),
    (lambda: MODEL(Y).fit(covtype="HC0"), "Did you mean 'cov_type'"),
    (lambda: MODEL(Y).fit(cov_type="robust"), "vce.robust. is nearly 'HC1'"),
    (lambda: MODEL(Y).fit(cov_type="cluster"), "needs cov_kwds={'groups'"),
    (lambda: MODEL(Y).fit(cov_type="cluster", cov_kwds={"groups": Y[1:]}), "groups has 15 rows"),
    (
        lambda: MODEL(Y).fit(cov_type="cluster", cov_kwds={"groups": spoil(np.nan)}),
        "groups must have no missing",
    ),
    (lambda: MODEL(Y).fit(method="irls"), "'newton', 'bfgs'"),
    (lambda: MODEL(Y).fit(information="fisher"), "'expected', 'observed'"),
    (lambda: MODEL(Y).fit([0.5, 1]), "start_params must have 3 values"),
    (lambda: MODEL(Y).fit([0.5, -1, 0.5]), "start_params .* outside the range"),
    (lambda: MODEL(Y).fit().ks_test("C"), "'parametric', 'A', 'B'"),
    (lambda: MODEL(Y).fit().ks_test(nsim=9), "'n_resamples'"),
    (lambda: MODEL(Y).fit().ks_test(n_resamples=0), "n_resamples must be a whole number"),
    (lambda: MODEL(Y).fit().conf_int(95), "alpha must lie strictly between"),
    (lambda: MODEL(Y).fit().predict(which="zero"), "'prob-zero'"),
    (lambda: MODEL(Y).fit().lr_test(MODEL(Y + 1).fit()), "different data"),
    (lambda: MODEL(Y, X).fit().vuong_test(az.Poisson(Y[::-1], X).fit()), "different data"),
    (lambda: MODEL(Y).fit().lr_test(az.HurdleGamma(Y).fit()), "not comparable"),
    (lambda: az.Normal(Y).fit().lr_test(az.HurdleGamma(Y).fit()), "not comparable"),
    (lambda: MODEL(Y).fit().lr_test(MODEL(Y)), r"what fit\(\) of an aziad_sm model returns"),
    (lambda: az.HurdleGamma(Y).fit().zero_test(), "it is for count models"),
    (lambda: MODEL(Y, X, X).fit().predict(X), "new rows need exog_infl"),
    (lambda: MODEL(Y, X, exposure=Y + 1).fit().predict(X), "new rows need exposure"),
    (lambda: MODEL(Y, X).fit().predict(X[:, 1:]), "exog has 1 columns, but the model has 2"),
    (lambda: MODEL.from_formula("y ~ x | g", FRAME).fit().predict(FRAME[["x"]]), "lack 'g'"),
    (lambda: MODEL.from_formula("y ~ g", FRAME).fit().predict({"g": ["c"]}), "level 'c'.*'a', 'b'"),
    (lambda: MODEL.from_formula("y ~ C(x)", FRAME).fit().predict({"x": [9]}), "9.*expected levels"),
    (lambda: az.select_model(Y, candidates=["zinbb"]), "Did you mean 'zinb'"),
    (lambda: az.select_model(spoil(np.nan)), "no missing"),
    (lambda: az.select_model("y ~ x"), "needs data"),
    (lambda: az.screen(Y), "samples in rows"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message[:30] for _, message in BAD])
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_callers_data_and_the_fit_are_independent():
    frame, y, x = FRAME.assign(x=spoil(np.nan)), Y.astype(float), X.copy()
    before = frame.copy()
    fits = [MODEL.from_formula("y ~ x + g", frame).fit(), MODEL(y, x).fit(cov_type="HC0")]
    pd.testing.assert_frame_equal(frame, before)
    assert np.array_equal(y, Y) and np.array_equal(x, X) and y.flags.writeable
    expected = [fit.get_margeff().margeff for fit in fits]
    frame.loc[:, "x"], y[:], x[:] = 0, 0, 0
    for fit, effects in zip(fits, expected):
        assert np.array_equal(fit.get_margeff().margeff, effects)


def test_the_nmes_data(nmes):
    assert nmes.shape == (4406, 19) and not nmes.isna().any().any()
    assert list(nmes.columns[[0, 6, 18]]) == ["visits", "health", "medicaid"]
    assert (nmes.visits == 0).sum() == 683


def test_counts_off_by_rounding():
    nudged, seven = Y / 100 * 100 + (0.3 - 0.1 * 3), 0.07 * 100
    assert seven != 7 and nudged.min() < 0
    fit = MODEL(nudged, freq_weights=np.full(16, seven)).fit()
    assert fit.llf == MODEL(Y, freq_weights=np.full(16, 7)).fit().llf
    assert az.BetaBinomial([0, 3, seven], trials=seven).trials == 7
    assert fit.get_distribution().pmf(seven) == fit.predict(which="prob", y_values=[seven])[0] > 0
    assert "Poisson" in az.select_model(nudged, n_resamples=1, alpha=0.01, rng=0).fits
    assert np.array_equal(az.Normal(nudged).endog, nudged)
    with pytest.raises(ValueError, match="whole numbers"):
        MODEL([1, 7.00001])


@pytest.mark.parametrize("prefix", ["", "ZeroInflated", "Hurdle"])
@pytest.mark.parametrize("covariates", [False, True])
def test_a_row_without_trials_adds_nothing(prefix, covariates):
    model = getattr(az, prefix + "BetaBinomial")
    y, trials = np.array([0, 0, 5, 2, 4, 1]), np.array([0, 5, 6, 8, 4, 7])
    fit, rest = (
        model(y[i:], np.ones(6 - i) if covariates else None, trials=trials[i:]).fit(cov_type="HC0")
        for i in (0, 1)
    )
    assert prefix or fit.llf == pytest.approx(-9.3896, abs=5e-5)
    assert_allclose([fit.llf, fit.bic, *fit.bse], [rest.llf, rest.bic, *rest.bse], 1e-5)
    assert fit.fittedvalues[0] == fit.resid_pearson[0] == fit.model.loglikeobs(fit.params)[0] == 0
    frozen = fit.get_distribution()
    assert fit.predict(which="prob-zero")[0] == frozen.pmf(0)[0] == frozen.cdf(0)[0] == 1
    assert frozen.mean()[0] == frozen.rvs(rng=0)[0] == 0
    assert (
        np.isfinite(fit.quantile_residuals(0)).all() and not fit.get_influence().hat_matrix_diag[0]
    )
    assert_allclose(*(x.ks_test("A", 1, rng=0).statistic for x in (fit, rest)), 1e-5)


def test_a_legacy_random_state_is_a_source_of_randomness():
    fit = MODEL(Y).fit()
    first, second = (fit.quantile_residuals(np.random.RandomState(1)) for _ in range(2))
    assert np.array_equal(first, second)
    assert fit.get_distribution().rvs(3, np.random.RandomState(1)).shape == (3,)


@pytest.mark.parametrize("model", [az.Binomial, az.HurdleBinomial, az.ZeroInflatedBetaBinomial])
def test_shares_in_place_of_successes_are_named(model):
    for trials in (4, [4, 4, 8], None):
        with pytest.raises(ValueError, match=r"not shares, but has 0.25 .*share \* trials"):
            model([0, 0.25, 1], trials=trials)
    with pytest.raises(ValueError, match="not percentages"):
        model.from_formula("y ~ 1", {"y": [0, 33.3, 50], "n": [2, 3, 4]}, trials="n")
    with pytest.raises(ValueError, match="whole numbers"):
        model([0, 1.5, 2], trials=4)
