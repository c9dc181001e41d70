"""screen_effects: reference features, intervals, pairs of levels and AnnData."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

pytestmark = pytest.mark.filterwarnings("ignore:The least possible p-value")
DATA = pd.DataFrame(
    {"g": np.arange(90) % 2, "three": np.repeat(list("abc"), 30), "pair": np.arange(90) // 2}
)


def reads(changed, ratio=0.2, features=150, seed=0, by=DATA.g == 1):
    """Shares of a fixed depth. The ``changed`` features are the most abundant."""
    rng = np.random.default_rng(seed)
    means = np.outer(np.ones(90), np.sort(rng.lognormal(0, 1.5, features))[::-1])
    means[by, :changed] *= ratio
    means *= rng.gamma(1, size=means.shape)
    return pd.DataFrame(rng.poisson(3000 * means / means.sum(axis=1, keepdims=True))).add_prefix(
        "f"
    )


def screened(table, formula="g", **options):
    return az.screen_effects(
        table, formula, DATA, **{"test": "g", "n_resamples": 1999, "rng": 0, **options}
    )


@pytest.mark.parametrize(("changed", "ratio"), [(5, 5), (50, 0.2)])
def test_a_reference_undoes_the_shift_that_the_summary_names(changed, ratio):
    table = reads(changed, ratio)
    total, reference = (screened(table, exposure=x) for x in ("total", "reference"))
    assert 'exposure="reference"' in " ".join(total.notes) and total.reference is None
    assert (total.table.qvalue[changed:] <= 0.05).sum() > 10
    found = reference.table.qvalue <= 0.05
    assert found[:changed].mean() > 0.9 and found[changed:].sum() <= 0.1 * found.sum() + 1
    assert reference.table.effect[changed:].median() == pytest.approx(0, abs=0.08)
    assert reference.table.effect[:changed].median() == pytest.approx(np.log(ratio), abs=0.25)
    assert not reference.reference.isin(table.columns[:changed]).any()
    by_sum = screened(table, exposure=table[reference.reference].sum(axis=1), n_resamples=1)
    assert_allclose(reference.table.effect, by_sum.table.effect)
    assert np.mean(reference.table.pvalue_zero[changed:] <= 0.05) < 0.12


def test_without_effects_nothing_is_shifted_and_the_level_holds():
    pvalues = []
    for table in (reads(0, seed=seed) for seed in range(4)):
        assert "shifted" not in " ".join(screened(table, exposure="total", n_resamples=9).notes)
        pvalues += [*screened(table, exposure="reference", n_resamples=199).table.pvalue.dropna()]
    assert stats.binomtest(np.sum(np.less_equal(pvalues, 0.05)), len(pvalues), 0.05).pvalue > 0.002


@pytest.mark.parametrize(
    ("formula", "options"),
    [("g + (1 | pair)", {}), ("three + g", {"strata": "pair"}), ("three", {"test": "three"})],
)
def test_a_reference_with_other_designs_and_blocks(formula, options, monkeypatch):
    table = reads(8, features=60, by=DATA.three == "c" if "test" in options else DATA.g == 1)
    found = screened(table.assign(text="a", none=0), formula, exposure="reference", **options)
    assert (found.table.qvalue[:8] <= 0.05).all() and (found.table.qvalue[8:] <= 0.05).sum() <= 2
    monkeypatch.setattr("aziad_sm._choice.effect_table._CELLS", 2000)
    again = screened(sparse.csr_array(table), formula, exposure="reference", **options)
    assert list(table.columns[again.reference]) == list(found.reference)
    assert_allclose(again.table.ci_lower, found.table.ci_lower[:60], 1e-3, 1e-3)


def test_what_a_reference_cannot_do():
    table = reads(0, features=30)
    with pytest.raises(ValueError, match="needs 10 features"):
        screened(table.iloc[:, :9], exposure="reference")
    with pytest.raises(ValueError, match="holds shares"):
        screened(table.div(table.sum(axis=1), axis=0), exposure="reference")
    with pytest.raises(ValueError, match="leave offset"):
        screened(table, "g + offset(pair)", exposure="reference")
    with pytest.warns(ModelWarning, match="no read of a reference feature: 1 sample"):
        screened(table.mul(table.index > 0, axis=0), exposure="reference")
    with pytest.warns(ModelWarning, match="is the column 'reference'"):
        assert screened(table.assign(reference=5), exposure="reference").reference is None


def test_unequal_depths_of_sparse_counts_are_no_shift():
    rng = np.random.default_rng(0)
    depth = np.exp(rng.normal(0, 0.4, 90) + 1.5 * DATA.g)
    counts = rng.poisson(0.1 * depth.to_numpy()[:, None], (90, 300))
    assert "shifted" not in " ".join(screened(counts, exposure=depth, n_resamples=9).notes)


def test_the_intervals_of_several_levels_hold_together():
    table = screened(reads(0, features=400), "three", test="three", n_resamples=199).table
    lower, upper = (table.filter(like=f"ci_{x}_").to_numpy() for x in ("lower", "upper"))
    excludes = ((lower > 0) | (upper < 0)).any(axis=1)
    assert 0 < excludes.mean() < 0.06 and (table.pvalue[excludes] <= 0.05).all()


@pytest.mark.parametrize("strata", [None, "pair"])
@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_intervals_cover_and_agree_with_the_test(strata, alpha):
    means = 3 * np.exp(0.5 * DATA[["g"]].to_numpy())
    counts = np.random.default_rng(0).negative_binomial(0.7, 0.7 / (0.7 + means), (90, 800))
    table = screened(counts, strata=strata, alpha=alpha, n_resamples=199).table
    covered = np.sum((table.ci_lower < 0.5) & (table.ci_upper > 0.5))
    assert stats.binomtest(covered, 800, 1 - alpha).pvalue > 0.002
    assert ((table.ci_lower > 0) | (table.ci_upper < 0)).equals(table.pvalue <= alpha)
    assert (table.ci_lower < table.effect).all() and (table.effect < table.ci_upper).all()


def test_an_end_is_where_the_studentised_score_reaches_its_critical_value():
    y, g = reads(1, features=5).f0.to_numpy(), DATA.g.to_numpy()
    alpha = az.NegativeBinomial(y, np.column_stack([np.ones(90), g])).fit().params[-1]

    def z(effect):
        def scores(level):
            return (y - np.exp(level + effect * g)) / (1 + alpha * np.exp(level + effect * g))

        terms = (g - 0.5) * scores(optimize.brentq(lambda x: scores(x).sum(), -20, 20))
        return terms.sum() / np.linalg.norm(terms)

    row = screened(y[:, None]).table.iloc[0]
    assert_allclose([z(row.ci_lower), z(row.ci_upper)], [1.96, -1.96], atol=0.01)


def test_pairs_are_tested_on_their_own_samples_and_adjusted_together():
    table = reads(6, features=40, by=DATA.three == "c").assign(none=0)
    exposure = table.iloc[:, 6:].sum(axis=1)
    found = screened(table, "g + three", test="three", exposure=exposure, pairwise=True)
    pairs = found.pairs
    assert list(pairs.loc["f0"].index) == ["b - a", "c - a", "c - b"] and len(pairs) == 3 * 41
    tested = pairs.dropna(subset="pvalue")
    assert_allclose(tested.qvalue, multipletests(tested.pvalue, method="fdr_bh")[1])
    alone = az.screen_effects(
        table[30:], "g + three", DATA, test="three", exposure=exposure, n_resamples=1999, rng=0
    ).table
    columns = ["effect", "ci_lower", "ci_upper", "pvalue"]
    assert_allclose(pairs.xs("c - b", level="pair")[columns], alone[columns], 1e-4)
    found = screened(table, "g + three", test="three", exposure="reference", pairwise=True)
    differ = (found.pairs.qvalue <= 0.05).groupby("pair").sum()
    assert differ["b - a"] <= 1 and differ["c - a"] >= 5 and "c - b" in found.summary().as_text()
    assert (found.table["ci_upper_three[T.c]"][:6] < 0).all()
    with pytest.raises(ValueError, match="for a factor"):
        screened(table, pairwise=True)


class LikeAnnData:
    """What we read of one. The real package holds pandas back, so CI lacks it."""

    X = obs = var_names = None

    def __init__(self, counts, obs, var):
        self.X, self.obs, self.var_names = counts, obs, var.index

    def __getitem__(self, rows):
        return LikeAnnData(self.X[rows], self.obs[rows], pd.DataFrame(index=self.var_names))


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_an_anndata_brings_its_names_and_its_obs(form, real):
    kind = pytest.importorskip("anndata").AnnData if real else LikeAnnData
    table = reads(3, features=20).rename(index=str)
    obs = DATA.set_axis(table.index).assign(depth=1 + table.sum(axis=1))
    whole = kind(form(table.to_numpy("float32")), obs, pd.DataFrame(index=table.columns))
    options = {"test": "g", "exposure": "depth", "n_resamples": 199, "rng": 0}
    for given, frame in (whole, table), (whole[10:], table[10:]):
        found = az.screen_effects(given, "g + (1 | pair)", **options).table
        assert found.equals(az.screen_effects(frame, "g + (1 | pair)", obs, **options).table)
    options = {"candidates": ["nb"], "n_resamples": 0}
    by_name = az.screen(whole, exposure="depth", **options).table
    assert by_name.equals(az.screen(table, exposure=obs.depth, **options).table)
    with pytest.raises(TypeError, match="needs data"):
        az.screen_effects(table, "g", test="g")
