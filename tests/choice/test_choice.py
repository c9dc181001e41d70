"""select_model and screen."""

import _thread
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
from cases import NMES_FORMULA, Case
from scipy import sparse, stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az
from aziad_sm._choice import candidates as candidates_module
from aziad_sm._choice import rule
from aziad_sm._inference.comparison import large_sample
from aziad_sm._inference.resampling.bootstrap import Bootstrap, Plan

QUICK = {"n_resamples": 99, "rng": 0, "progress": False}


def counts(columns=4):
    return az.ZeroInflatedNegativeBinomial.distribution(phi=0.4, r=3, p=0.3).rvs(
        (150, columns), rng=0
    )


def test_the_simplest_unbeaten_model_wins():
    y = az.ZeroInflatedPoisson.distribution(phi=0.3, lam=4).rvs(400, rng=0)
    choice = az.select_model(y, stop_early=False, **QUICK)
    assert choice.best is choice.fits["ZeroInflatedPoisson"] and len(choice.table) == 15
    passing = list(choice.table.index[choice.table.ks_pvalue > 0.05])
    assert (choice.table.n_resamples == 99).all()
    assert list(choice.lr_pvalues.index) == list(choice.lr_pvalues.columns) == passing
    alone = az.ZeroInflatedPoisson(y).fit()
    assert choice.table.ks_pvalue["ZeroInflatedPoisson"] == alone.ks_test(**QUICK).pvalue
    other = "ZeroInflatedNegativeBinomial"
    assert (
        choice.lr_pvalues.loc["ZeroInflatedPoisson", other]
        == alone.lr_test(choice.fits[other], **QUICK).pvalue
    )


def test_a_passing_model_can_be_beaten():
    y = az.NegativeBinomial.distribution(r=12, p=0.75).rvs(400, rng=0)
    choice = az.select_model(y, candidates=[az.Poisson, "nb"], method="A", **QUICK)
    assert choice.table.ks_pvalue.min() > 0.05 and choice.best_name == "NegativeBinomial"
    assert "beaten" in str(choice.summary())


def test_none_fits():
    with pytest.warns(ModelWarning, match="None of the candidates fits"):
        choice = az.select_model(
            np.repeat([0, 5, 50], 100), candidates=["zip", "ph", "poisson", "nb"], **QUICK
        )
    assert choice.best_name == choice.table.aic.idxmin() and choice.lr_pvalues.empty
    assert "None of the candidates fits" in str(choice.summary())


def test_short_names():
    choice = az.select_model(
        counts()[:, 0], candidates=["zinb", "zinb1", "bnbh", "nb1", "Geometric"], **QUICK
    )
    names = [
        "ZeroInflatedNegativeBinomial",
        "ZeroInflatedNegativeBinomial(integer=True)",
        "HurdleBetaNegativeBinomial",
        "NegativeBinomial",
        "Geometric",
    ]
    assert list(choice.table.index) == names
    assert [fit.model.integer for fit in choice.fits.values()] == [False, True, False, True, False]


def test_continuous_data_in_any_units():
    y = az.HurdleLogNormal.distribution(phi=0.3, mu=0, sigma=1).rvs(500, rng=0)
    choice, scaled = az.select_model(y, **QUICK), az.select_model(1000 * y, **QUICK)
    assert choice.best_name == scaled.best_name == "ZeroInflatedLogNormal"
    pd.testing.assert_series_equal(choice.table.ks_statistic, scaled.table.ks_statistic)
    assert "LogNormal" not in choice.fits and "cannot be compared" in str(choice.summary())
    assert list(az.select_model(np.log(y[y > 0]), **QUICK).fits) == ["Normal"]


def test_no_likelihood_ratio_across_groups():
    y = az.Poisson.distribution(lam=3000).rvs(80, rng=0)
    choice = az.select_model(y, candidates=["normal", "poisson"], **QUICK)
    assert choice.best_name == "Poisson" and np.isnan(choice.lr_pvalues.loc["Poisson", "Normal"])


def test_choice_with_covariates():
    def same(x):
        return x

    frame = Case("ZeroInflatedNegativeBinomial").frame(500).assign(time=2.0)
    candidates = ["poisson", "zip", "nb", "zinb"]
    choice = az.select_model(
        "y ~ same(x) + d | x",
        frame,
        candidates=candidates,
        exposure="time",
        n_resamples=19,
        rng=0,
        progress=False,
    )
    assert choice.best_name == "ZeroInflatedNegativeBinomial"
    plain = choice.fits["Poisson"]
    assert plain.model.formula == "y ~ same(x) + d" and np.allclose(
        plain.predict(frame), plain.fittedvalues
    )
    assert len(az.select_model("y ~ d", frame.head(60), n_resamples=1, rng=0).table) == 12


def test_progress_bar(capsys):
    az.screen(counts(), candidates=["zip"], n_resamples=9, rng=0, progress=True)
    assert "4/4" in capsys.readouterr().err
    az.screen(counts(), candidates=["zip"], n_resamples=9, rng=0, progress=False)
    assert not capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_screen_agrees_with_single_fits():
    table = pd.DataFrame(counts(2), columns=["a", "b"])
    found = az.screen(table, method="A", **QUICK)
    assert (
        len(found.table) == 30 and (found.table.status == "ok").all() and found.table.boundary.any()
    )
    for feature, rows in found.table.groupby("feature"):
        rows, fits = (
            rows.set_index("model"),
            az.select_model(table[feature], n_resamples=1, rng=0).table,
        )
        columns = ["llf", "k_params", "aic", "bic", "ks_statistic", "boundary"]
        pd.testing.assert_frame_equal(rows[columns], fits[columns], atol=1e-7)
        assert found.best[feature] == rows.bic[rows.ks_pvalue > 0.05].round(4).idxmin()
    assert found.summary_frame().passed.sum() == (found.table.ks_pvalue > 0.05).sum()


def test_bad_columns_get_a_status():
    table = pd.DataFrame(
        {
            "good": counts()[:, 0],
            "zero": 0,
            "text": "a",
            "negative": -1,
            "hole": [np.nan, *counts()[1:, 1]],
        }
    )
    found = az.screen(table, candidates=["zinb"], **QUICK)
    for status, word in zip(
        found.table.status, ["ok", "all zeros", "must hold numbers", "not be negative", "missing"]
    ):
        assert word in status
    assert list(found.best.notna()) == [True, False, False, False, False]
    assert "4 features have a status" in str(found.summary())
    assert (
        az.screen(table[["hole"]], candidates=["zinb"], missing="drop", **QUICK).table.status[0]
        == "ok"
    )


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_sparse_tables_are_never_dense_as_a_whole(kind, monkeypatch):
    expected = az.screen(counts(), candidates=["zip"], **QUICK).table
    original = sparse.csc_array.toarray

    def one_column(matrix, *arguments):
        assert matrix.shape[1] == 1
        return original(matrix, *arguments)

    for cls in (kind, sparse.csc_array, sparse.csc_matrix):
        monkeypatch.setattr(cls, "toarray", one_column)
    pd.testing.assert_frame_equal(
        az.screen(kind(counts()), candidates=["zip"], **QUICK).table, expected
    )


def test_an_interrupt_stops_a_screen():
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        az.screen(counts(50), progress=False)


def everything(n_jobs):
    table, options = counts(), {"n_resamples": 300, "rng": 0, "n_jobs": n_jobs, "progress": False}
    choice = az.select_model(
        table[:, 0], candidates=["zinb", "nbh", "zigeom"], method="B", **options
    )
    regression = az.HurdlePoisson(table[:, 0], np.column_stack([np.ones(150), table[:, 1]])).fit()
    return [
        az.screen(table, candidates=["zip", "zinb"], **options).table.ks_pvalue,
        choice.table.ks_pvalue,
        choice.lr_pvalues,
        regression.ks_test("A", **options).null_distribution,
        regression.conf_int(method="bootstrap", **options),
    ]


def test_one_seed_gives_one_result_for_any_number_of_workers():
    assert all(map(np.array_equal, everything(1), everything(2)))


def test_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    expected = everything(1)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(
            **options, scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            found = everything(1)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert all(map(np.array_equal, expected, found))
    assert len(executed) == 2 and min(executed.values()) > 0


def test_the_multiprocessing_backend():
    options = {"candidates": ["zip"], **QUICK}
    with joblib.parallel_config(backend="multiprocessing"):
        found = az.screen(counts(), n_jobs=2, **options)
    pd.testing.assert_frame_equal(found.table, az.screen(counts(), **options).table)


def test_a_rival_that_fails_can_still_beat_a_model():
    y = az.NegativeBinomial.distribution(r=12, p=0.75).rvs(400, rng=0)
    found = az.select_model(y, candidates=["poisson", "nb"], method="A", **QUICK)
    table, fits = found.table.assign(ks_pvalue=[0.5, 0.01]), found._records()
    ratios = rule.compare(
        fits,
        table,
        Bootstrap(list(fits.values()), Plan.checked("parametric", 99, 0, 1, False)),
        0.05,
    )[0]
    assert ratios.shape == (1, 2) and ratios.loc["Poisson", "NegativeBinomial"] <= 0.05
    assert rule.choose_best(fits, table, ratios, 0.05) == ("NegativeBinomial", False)


def test_the_visits_need_a_beta_negative_binomial(nmes):
    candidates = ["zinb", "nbh", "zibnb", "bnbh"]
    choice = az.select_model(NMES_FORMULA, nmes, candidates=candidates, rng=1, progress=False)
    assert choice.best_name == "HurdleBetaNegativeBinomial"
    assert choice.lr_pvalues.loc["ZeroInflatedNegativeBinomial", choice.best_name] < 1e-10
    assert choice.table.n_resamples.min() < 999


def test_large_sample_references_agree_with_resampling():
    frame = Case("Poisson").frame(400, 3)
    frame = frame.assign(y=frame.y + (frame.index < 6) * 7)
    null, rival = (
        model.from_formula("y ~ x + d", frame).fit() for model in (az.Poisson, az.NegativeBinomial)
    )
    known = large_sample.without_resampling(null._fit, rival._fit, 0.05)
    assert known == pytest.approx(stats.chi2.sf(2 * (rival.llf - null.llf), 1) / 2)
    assert null.lr_test(rival, n_resamples=300, rng=0).pvalue == pytest.approx(
        known, abs=0.01 + 3 * np.sqrt(known / 300)
    )
    first = np.random.default_rng(0).normal(-30, 5, 24)
    assert large_sample.cox(5, first, 0.05) < 1e-5 and np.isnan(large_sample.cox(-20, first, 0.05))
    assert np.isnan(large_sample.cox(50, first + 30, 0.05))  # overlapping models are not normal


def test_no_resamples_rank_by_aic():
    choice = az.select_model(counts()[:, 0], n_resamples=0)
    assert (
        choice.best_name == choice.table.aic.round(4).idxmin()
        and choice.table.ks_pvalue.isna().all()
    )
    assert "has the lowest AIC" in str(choice.summary()) and choice.plot().axes
    found = az.screen(counts()[:, :2], n_resamples=0)
    assert found.best[0] == choice.table.bic.round(4).idxmin() and not found.table.n_resamples.any()


def test_continuous_twins_are_computed_and_shown_once(monkeypatch):
    frame, fitted = Case("HurdleGamma").frame(300), []
    original = candidates_module.fit_model
    monkeypatch.setattr(candidates_module, "fit_model", lambda *x: fitted.append(x) or original(*x))
    choice = az.select_model("y ~ x + d | x", frame, candidates=["gammah", "zigamma"], **QUICK)
    assert len(fitted) == 1 and len(choice.table.drop_duplicates()) == 1
    assert "HurdleGamma " not in str(choice.summary()) and choice.best_name == "ZeroInflatedGamma"
    alone = az.HurdleGamma.from_formula("y ~ x + d | x", frame).fit()
    pd.testing.assert_series_equal(choice.fits["HurdleGamma"].bse, alone.bse)


def test_a_screen_with_depth():
    rng = np.random.default_rng(0)
    depth = pd.Series(rng.integers(200, 20_000, 120), [f"s{i}" for i in range(120)])
    table = pd.DataFrame(
        rng.poisson(depth.to_numpy()[:, None] * [0.001, 0.003]), depth.index, ["a", "b"]
    )
    few = {"candidates": ["poisson", "bb"], **QUICK}
    assert not az.screen(table, candidates=["poisson"], **QUICK).best.notna().any()
    found = az.screen(table, exposure=depth[::-1], **few)
    assert list(found.best) == ["Poisson"] * 2
    expected = [
        az.Poisson(table.a, exposure=depth).fit(),
        az.BetaBinomial(table.a, trials=depth).fit(),
    ]
    assert found.table.llf[:2].tolist() == pytest.approx([fit.llf for fit in expected])
    for same in (
        az.screen(table, offset=np.log(depth.to_numpy()), **few),
        az.screen(table.assign(depth=depth), exposure="depth", **few),
    ):
        pd.testing.assert_frame_equal(same.table, found.table)
    table = table + 1
    totals = [
        az.screen(sparse.csr_array(table), exposure=x, n_resamples=0).table
        for x in ("total", table.sum(axis=1))
    ]
    assert len(totals[0]) == 30 and totals[0].equals(totals[1])
    for bad, message in (
        (depth[1:], "no row for the table's sample 's0'"),
        (-depth, "must be positive"),
        ("dept", "not a column"),
    ):
        with pytest.raises(ValueError, match=message):
            az.screen(table, exposure=bad)
