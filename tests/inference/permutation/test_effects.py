"""screen_effects and permutation_test."""

import itertools
import pickle

import numpy as np
import pandas as pd
import polars
import pytest
from cases import every_model
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

pytestmark = pytest.mark.filterwarnings("ignore:The least possible p-value")


def study(seed=0, rows=80, features=60, ratio=5, deeper=1):
    """Sparse, long-tailed counts. The group acts on the first six features, and age on all."""
    rng, g = np.random.default_rng(seed), np.arange(rows) % 2
    samples = pd.DataFrame(
        {"group": np.where(g, "b", "a"), "pair": np.arange(rows) // 2},
        [f"s{i}" for i in range(rows)],
    )
    samples["age"], samples["depth"] = (
        g + rng.normal(size=rows),
        rng.lognormal(0, 0.5, rows) * deeper**g,
    )
    means = np.outer(samples.depth * np.exp(0.5 * samples.age), rng.lognormal(0.5, 1, features))
    means[:, :6] *= ratio ** g[:, None]
    counts = rng.poisson(means * rng.lognormal(-0.5, 1, means.shape)) * (
        rng.random(means.shape) > 0.3
    )
    return pd.DataFrame(counts, samples.index).add_prefix("f"), samples


def screened(table, samples, formula="~ age + group", **options):
    usual = {"test": "group", "exposure": "depth", "n_resamples": 1999, "rng": 0}
    return az.screen_effects(table, formula, samples, **{**usual, **options})


def test_effects_are_found_and_agree_with_single_fits():
    table, samples = study(rows=300)
    found = screened(table, samples)
    discovered = found.table["qvalue"] <= 0.05
    # A false discovery rate of 5% allows false discoveries: one table in four has some. For k of
    # them, k of 54 uniform p-values must lie below 0.05 (6 + k) / 60. Summed over k from 6, those
    # binomial tails come to 2e-5.
    assert discovered[:6].all() and discovered[6:].sum() <= 5
    assert_allclose(found.table["qvalue"], stats.false_discovery_control(found.table["pvalue"]))
    for name in ("f0", "f9", "f30"):
        fit = az.NegativeBinomial.from_formula(
            f"{name} ~ age + group", table.join(samples), exposure="depth"
        ).fit()
        test, row = fit.permutation_test("group", n_resamples=1999, rng=0), found.table.loc[name]
        assert row["effect"] == pytest.approx(fit.params["group[T.b]"], abs=2e-3)
        assert_allclose(
            [test.statistic, test.pvalue], row[["statistic", "pvalue"]].astype(float), 1e-3
        )
    again = pickle.loads(pickle.dumps(found))
    assert (
        f"{discovered.sum()} of 60 features" in str(again.summary())
        and again.plot().axes
        and again.table.equals(found.table)
    )
    assert "group" in str(pickle.loads(pickle.dumps(test)).summary())


@pytest.mark.parametrize("deeper", [1, 3])
@pytest.mark.parametrize("strata", [None, "pair"])
def test_the_level_holds(deeper, strata):
    tables = [
        screened(*study(seed, 60, 300, 1, deeper), strata=strata, n_resamples=199).table
        for seed in range(8)
    ]
    rates = (pd.concat(tables)[["pvalue", "pvalue_zero"]] <= 0.05).mean()
    assert rates.max() < 0.064 and (deeper > 1 or rates["pvalue"] > 0.036)  # three standard errors


def test_p_values_are_those_of_all_arrangements():
    y, g = np.array([0, 3, 0, 1, 9, 4, 0, 22.0]), np.arange(8) // 4
    scores = y - y.mean()

    def statistic(x):
        return (scores @ (x - 0.5)) ** 2 / (scores**2 @ (x - 0.5) ** 2)

    every = np.array([x for x in itertools.product([0, 1], repeat=8) if sum(x) == 4])
    paired = every[(every[:, :4] != every[:, 4:]).all(axis=1)]
    for strata, arrangements in ((None, every), (np.arange(8) % 4, paired)):
        exact = np.mean([statistic(x) >= statistic(g) - 1e-9 for x in arrangements])
        found = az.screen_effects(
            y[:, None], "g", {"g": g}, test="g", strata=strata, n_resamples=39_999, rng=0
        )
        assert found.table["pvalue"][0] == pytest.approx(exact, abs=0.008)


def test_presence_and_the_mean_are_told_apart():
    rng, g = np.random.default_rng(0), np.arange(200) % 2
    table = pd.DataFrame(
        {
            "rarer": rng.poisson(10 + 30 * g) * (rng.random(200) < 0.8 - 0.6 * g),
            "larger": rng.poisson(10 + 30 * g) * (rng.random(200) < 0.5),
            "always": 1 + rng.poisson(3, 200),
        }
    )
    found = az.screen_effects(table, "~ g", {"g": g}, test="g", rng=0).table
    assert (found["pvalue"] < 0.01).tolist() == [False, True, False]
    assert (found["pvalue_zero"] < 0.01).tolist() == [True, False, False] and np.isnan(
        found["pvalue_zero"]["always"]
    )


def test_several_groups_and_numbers():
    table, samples = study(rows=300, features=12)
    samples["site"] = np.where(samples.group == "b", "z", np.where(samples.pair % 2, "x", "y"))
    first, second = (
        screened(table, samples, f"~ age + {x}", test="site").table
        for x in ("site", "C(site, Treatment('z'))")
    )
    assert_allclose(first["pvalue"], second["pvalue"])
    assert (first["qvalue"][:6] < 0.05).all()
    assert (first["effect"] == first["effect_site[T.z]"])[:6].all()
    by_age = screened(table, samples, test="age").table
    assert abs(by_age["effect"].mean() - 0.5) < 0.15 and (by_age["pvalue"] < 0.05).mean() > 0.5


def test_every_form_of_input_gives_one_result(monkeypatch):
    table, samples = study(features=8)
    expected, copy = (
        screened(table, samples, strata="pair").table.to_numpy()[:, :7].astype(float),
        table.copy(),
    )
    extra = pd.concat([samples, samples.head(2).rename(str.upper)]).sample(frac=1, random_state=0)
    monkeypatch.setattr("aziad_sm._choice.effect_table._CELLS", 240)
    for counts, data, options in [
        (table, extra, {"strata": extra.pair, "exposure": extra.depth}),
        (table.to_numpy(), samples, {"strata": samples.pair.to_numpy(), "n_jobs": 2}),
        (sparse.csr_array(table.to_numpy()), polars.from_pandas(samples), {"strata": ["pair"]}),
        (table.assign(reads=samples.depth), samples, {"strata": "pair", "exposure": "reads"}),
    ]:
        assert_allclose(
            screened(counts, data, **options).table.to_numpy()[:, :7].astype(float), expected, 1e-4
        )
    by_sum = [
        screened(table + 1, samples, exposure=x).table for x in ("total", table.sum(axis=1) + 8)
    ]
    assert by_sum[0].equals(by_sum[1]) and table.equals(copy)


def test_features_and_samples_that_cannot_be_used():
    table, samples = study(features=10)
    odd = {"none": 0, "once": np.eye(80)[0], "half": 0.5, "gap": [np.nan] + [1] * 79, "text": "a"}
    found, plain = screened(table.assign(**odd), samples).table, screened(table, samples).table
    assert found["status"][10:].tolist() == [
        "all zeros",
        "non-zero in one sample only",
        "not counts",
        "missing values",
        "not numbers",
    ]
    assert found[10:][["effect", "pvalue", "qvalue"]].isna().all(axis=None) and found["qvalue"][
        :10
    ].equals(plain["qvalue"])
    one_sided = screened((table + 1).mul(samples.group == "a", axis=0), samples).table
    assert (
        one_sided["boundary"].str.startswith("separation").all()
        and (one_sided["effect"] < -10).all()
    )
    with pytest.warns(ModelWarning, match="2 samples with a missing"):
        fewer = screened(table, samples.assign(age=samples.age.where(samples.pair > 0)))
    assert fewer.table.equals(screened(table[2:], samples).table)


def test_warnings_and_errors():
    table, samples = study(ratio=1)
    with pytest.warns(ModelWarning, match="Raise n_resamples to 1200"):
        screened(table, samples, n_resamples=99)
    with pytest.warns(ModelWarning, match=r"is 0\.1, .*too few arrangements"):
        screened(table.head(6), samples, "~ group")
    with pytest.warns(ModelWarning, match="Depth cannot be told apart"):
        screened(table, samples.assign(depth=1 + (samples.group == "b")))
    for options, message in [
        ({"test": "sex"}, "The choices are 'group', 'age'"),
        ({"strata": "group"}, "does not vary within the strata"),
        ({"formula": "~ 0 + group"}, "intercept"),
        ({"formula": "y ~ group"}, "without an outcome"),
        ({"formula": "~ I(group == 'b') + group"}, "told apart"),
        ({"exposure": "reads"}, "neither 'total' nor"),
    ]:
        with pytest.raises(ValueError, match=message):
            screened(table, samples, **options)
    with pytest.raises(ValueError, match="no row for the table's sample 's0'"):
        screened(table, samples[1:])


@every_model
def test_any_fit_has_a_permutation_test(case):
    frame = case.frame(1000).assign(u=np.random.default_rng(5).normal(size=1000))
    formula = "y ~ x + d + u" + " | x + u" * bool(case.prefix)
    fit = case.model.from_formula(formula, frame, **case.options).fit()
    assert fit.permutation_test("x", n_resamples=199, rng=0).pvalue < 0.02
    # In a large sample from the model, it is close to Wald's.
    for term in [name for name in fit.params.index if name.split("_")[-1] == "u"]:
        found = fit.permutation_test(term, n_resamples=999, rng=0).pvalue
        assert stats.norm.isf(found / 2) == pytest.approx(abs(fit.tvalues[term]), abs=0.4, rel=0.2)


def test_groups_move_as_a_whole_and_weights_repeat_rows():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(30), 10)
    frame = pd.DataFrame(
        {"id": ids, "arm": ids % 2, "x": rng.normal(size=300), "w": 1 + np.arange(300) % 2}
    )
    frame["y"] = rng.poisson(np.exp(1 + rng.normal(0, 0.5, 30)[ids] + 0.5 * frame.x))
    model = az.Poisson.from_formula
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    for fit in (
        model("y ~ arm + x + (1 | id)", frame).fit(),
        model("y ~ arm + x", frame).fit(**clustered),
    ):
        between, within = (fit.permutation_test(x, rng=0) for x in ("arm", "x"))
        assert within.pvalue < 0.01
        assert "whole groups" in between.notes[0] and "random signs" in within.notes[0]
    # With equal groups and no covariates it is the test of the groups' totals. Each p-value has
    # a Monte Carlo error of at most 0.005, so 0.03 is four errors of their difference.
    totals = frame.groupby("id")["y"].sum().to_numpy()
    shuffled = rng.permuted(np.tile(totals, (9999, 1)), axis=1)
    signs = np.resize([1, -1], 30)
    found = model("y ~ arm", frame).fit(**clustered).permutation_test("arm", rng=0).pvalue
    assert found == pytest.approx(np.mean(abs(shuffled @ signs) >= abs(totals @ signs)), abs=0.03)
    fits = (
        model("y ~ arm", frame, freq_weights="w"),
        model("y ~ arm", frame.loc[frame.index.repeat(frame.w)]),
    )
    assert len({x.fit().permutation_test("arm", rng=0).pvalue for x in fits}) == 1
    for fit, term, message in [
        (model("y ~ x", frame, sample_weights="w").fit(), "x", "sampling weights"),
        (model("y ~ x", frame).fit(), "Intercept", "constant"),
        (az.Poisson(frame.y).fit(), "lambda", "needs covariates"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.permutation_test(term)


def test_unequal_groups_can_differ_either_way():
    rng, g = np.random.default_rng(0), np.arange(100) < 20
    means = np.where(g[:, None] == np.arange(400) % 2, 1, 4)
    table = rng.negative_binomial(0.3, 0.3 / (0.3 + means))
    found = az.screen_effects(table, "~ g", {"g": g}, test="g", n_resamples=399, rng=0).table
    assert (found["pvalue"] <= 0.05).to_numpy().reshape(-1, 2).mean(axis=0).min() > 0.4


def test_clusters_may_have_slopes_of_their_own():
    def pvalue(seed):
        rng, ids, t = np.random.default_rng(seed), np.arange(200) // 10, np.arange(200) % 10
        frame = pd.DataFrame(
            {"id": ids, "t": t, "y": rng.normal(0, 0.5, 20)[ids] * (t - 4.5) + rng.normal(size=200)}
        )
        fit = az.Normal.from_formula("y ~ t", frame).fit(
            cov_type="cluster", cov_kwds={"groups": "id"}
        )
        return fit.permutation_test("t", n_resamples=99, rng=rng).pvalue

    assert stats.kstest([pvalue(seed) for seed in range(100)], "uniform").pvalue > 0.01


@pytest.mark.parametrize(("batches", "size"), [(4, 20), (32, 10), (12, 6)])
def test_effects_are_those_within_unbalanced_batches(batches, size):
    rng, batch = np.random.default_rng(0), np.repeat(np.arange(batches), size)
    g = 1 * (np.tile(np.arange(size), batches) < np.where(batch % 2, size - 1, 1))
    means = np.outer(200 * 2.0**g * np.where(batch % 2, 0.1, 1), np.ones(30))
    table, data = (
        rng.negative_binomial(10, 10 / (10 + means)),
        pd.DataFrame({"g": g, "batch": batch}),
    )
    found = az.screen_effects(
        table, "~ g", data, test="g", strata="batch", n_resamples=999, rng=0
    ).table
    assert found["effect"].mean() == pytest.approx(np.log(2), abs=0.08)
    alone = az.NegativeBinomial.from_formula("y ~ g", data.assign(y=table[:, 0])).fit()
    assert alone.permutation_test("g", strata="batch", rng=0).statistic == pytest.approx(
        found["statistic"][0], 1e-3
    )


def test_no_input_is_misaligned_and_no_finite_effect_called_separation():
    table, samples = study(features=4)
    shuffled, expected = (
        samples.sample(frac=1, random_state=0),
        screened(table, samples, strata="pair").table,
    )
    assert screened(table, dict(shuffled.items()), strata="pair").table.equals(expected)
    assert_allclose(
        screened(table.to_numpy(), samples, strata=shuffled.pair).table["pvalue"],
        expected["pvalue"],
    )
    with pytest.raises(ValueError, match="different orders"):
        screened(table, shuffled, exposure=shuffled.depth.to_numpy())
    steep = screened(
        (table + 1).mul(np.where(samples.group == "b", 10**8, 1), axis=0), samples
    ).table
    assert (steep["effect"] > 15).all() and not steep["boundary"].any()
