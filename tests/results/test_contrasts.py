"""Balanced margins and their contrasts, against R's emmeans (``r_emmeans.R``) and by hand."""

import itertools
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import DATA, Case, derivative
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az
from aziad_sm._numerics import studentized_range

EMMEANS = pd.read_csv(DATA / "r_emmeans.csv", index_col="case")
SALAMANDERS = pd.read_csv(DATA / "salamanders.csv")
SPECIES = {"spp": sorted(SALAMANDERS.spp.unique())}
MINED = {"mined": ["no", "yes"]}
TYPES = {"type": list("ABCDE")}
FRAME = Case("ZeroInflatedNegativeBinomial").frame(360)
FRAME = FRAME.assign(
    g=np.random.default_rng(1).choice(list("abc"), 360, p=[0.5, 0.3, 0.2]),
    h=np.random.default_rng(2).choice(list("uv"), 360, p=[0.7, 0.3]),
    t=1.0 + FRAME.index % 4,
    w=1 + FRAME.index % 3,
    psu=FRAME.index // 12,
)
G = {"g": list("abc")}


@cache
def fitted(name):
    if name == "mixed":
        model = az.NegativeBinomial.from_formula("count ~ spp * mined + (1 | site)", SALAMANDERS)
        return model.fit(n_nodes=1)
    if name == "inflated":
        formula = "count ~ spp + mined + cover + (1 | site) | mined + DOP"
        return az.ZeroInflatedPoisson.from_formula(formula, SALAMANDERS).fit(n_nodes=1)
    if name == "odds":
        data = SALAMANDERS.assign(seen=1 * (SALAMANDERS["count"] > 0))
        return az.Binomial.from_formula("seen ~ spp + mined + cover", data, trials=1).fit()
    ships, formula = pd.read_csv(DATA / "ships.csv"), "incidents ~ type + construction + operation"
    return az.Poisson.from_formula(formula, ships, exposure="service").fit()


LINK = {"which": "linear"}
BACK = {"which": "mean-main", "scale": "link"}
ZERO = {"effects": "zero"}
RATIO = {"scale": "ratio"}
WEIGHTS = {"first": [1, -0.5, -0.5, 0, 0], "second": [0, 0, 0, 1, -1]}
# The arguments of get_margins, and those of contrast if it is called.
CALLS = {
    "mixed link": (SPECIES, LINK, None),
    "mixed back-transformed": (SPECIES, BACK | ZERO, None),
    "mixed pairs": (SPECIES, LINK, {}),
    "mixed ratios": (SPECIES, LINK, RATIO),
    "mixed ratios by mined": (SPECIES | MINED, {}, RATIO | {"by": "mined"}),
    "mixed differences": (SPECIES, ZERO, {}),
    "mixed reference": (SPECIES, LINK, {"method": "reference"}),
    "plain back-transformed": (TYPES, BACK, None),
    **{
        f"plain {x}": (TYPES, LINK, {"adjust": x})
        for x in ("tukey", "holm", "bonferroni", "sidak", "scheffe", "fdr", "none")
    },
    "plain matrix": (TYPES, LINK, {"method": WEIGHTS}),
    "odds ratios": (SPECIES, LINK, RATIO),
    "inflated cond": (SPECIES, BACK | ZERO, None),
    "inflated cond pairs": (SPECIES, LINK, {}),
    "inflated cmean": (SPECIES, {"which": "mean-main"} | ZERO, None),
    "inflated response": (SPECIES, ZERO, None),
    "inflated response pairs": (SPECIES, ZERO, {}),
}


def assert_as_in_r(table, case):
    expected = EMMEANS.loc[case].to_numpy()
    assert_allclose(table, expected[:, : table.shape[1]], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("case", CALLS)
def test_margins_and_contrasts_are_those_of_emmeans(case):
    at, options, comparison = CALLS[case]
    margins = fitted(case.split()[0]).get_margins(at, balanced=True, **options)
    if comparison is None:
        table = margins.summary_frame()
        # emmeans takes the interval of a back-transformed mean on the link's scale.
        assert_as_in_r(table.iloc[:, :2] if "scale" in options else table, case)
    else:
        assert_as_in_r(margins.contrast(**comparison).summary_frame(), case)


def test_the_zero_part_and_tukeys_t_are_those_of_emmeans():
    rest = fitted("inflated").get_margins(MINED, None, "prob-main", True, scale="link")
    assert_as_in_r(np.column_stack([1 - rest.predicted, rest.se]), "inflated zi")
    with_t = fitted("plain").get_robustcov_results("nonrobust", use_t=True)
    assert with_t.df_resid == 25
    found = with_t.get_margins(TYPES, which="linear", balanced=True).contrast()
    assert_as_in_r(found.summary_frame(), "plain with t")


@pytest.mark.parametrize(("k", "df"), [(3, 1), (7, 4), (40, 30), (300, 2000), (9, np.inf)])
def test_the_studentized_range_is_scipys(k, df):
    q = np.array([0, 1, 4, 7])
    assert_allclose(studentized_range.sf(q, k, df), stats.studentized_range.sf(q, k, df), 0, 1e-8)
    critical = studentized_range.isf(0.05, k, df)
    assert_allclose(stats.studentized_range.sf(critical, k, df), 0.05, 1e-6)
    # The range of two is a t ratio, which checks the far tail.
    far = np.array([10, 40.0])
    assert_allclose(studentized_range.sf(far, 2, df), 2 * stats.t.sf(far / 2**0.5, df), 1e-8)


@pytest.mark.parametrize("which", ["mean", "prob-zero", "dispersion", "prob"])
def test_balanced_margins_are_average_predictions_on_a_grid(which):
    fit = az.ZeroInflatedNegativeBinomial.from_formula(
        "y ~ g * h + I(x**2) + I(t > 2) | C(d)",
        FRAME,
        exposure="t",
        freq_weights="w",
        dispersion="~ h",
    ).fit(cov_type="HC1")
    options = {"which": which, "y_values": [0, 3] if which == "prob" else None}

    def by_hand(level, rows):
        grid = pd.DataFrame(itertools.product("uv", [0.0, 1.0]), columns=["h", "d"])
        means = {x: np.average(rows[x], weights=rows.w) for x in "xt"}
        return fit.get_prediction(grid.assign(g=level, **means), average=True, **options)

    expected = pd.concat([by_hand(x, FRAME).summary_frame() for x in "abc"])
    assert_allclose(fit.get_margins(G, balanced=True, **options).summary_frame(), expected, 1e-9)
    expected = pd.concat([by_hand(x, rows).summary_frame() for x, rows in FRAME.groupby("g")])
    found = fit.get_margins(over="g", balanced=True, **options)
    assert_allclose(found.summary_frame(), expected, 1e-9)


def test_margins_of_probabilities_have_a_cell_for_each_count():
    fit = az.HurdleBinomial.from_formula("y ~ g + x", FRAME, trials=FRAME.t + FRAME.y.max()).fit()
    margins = fit.get_margins(G, which="prob", y_values=[0, 2])
    assert list(margins.summary_frame().index[:3]) == [("a", 0), ("a", 2), ("b", 0)]
    assert_allclose(margins.predicted[::2], fit.get_margins(G, which="prob-zero").predicted)
    change = margins.contrast("reference", by="y").summary_frame()
    assert_allclose(change.estimate[2, "c - a"], margins.predicted[5] - margins.predicted[1])
    whole = fit.get_margins(which="prob", balanced=True, y_values=range(60))
    assert_allclose(whole.predicted.sum(), 1)
    alone = az.Poisson(FRAME.y).fit().get_margins(which="prob", y_values=[1, 2])
    assert_allclose(alone.predicted, stats.poisson.pmf([1, 2], FRAME.y.mean()))


def test_margins_take_the_random_effects_as_predict_does():
    fit = fitted("inflated")
    rows = SALAMANDERS.assign(spp="GP")
    for effects in ("average", "conditional", "zero"):
        found = fit.get_margins({"spp": "GP"}, "mined", effects=effects).summary_frame()
        expected = fit.get_prediction(rows[rows.mined == "no"], average=True, effects=effects)
        assert_allclose(found.iloc[:1], expected.summary_frame(), 1e-9)

    # The halves share their sites' modes, so the error of their sum checks their covariance.
    halves = fit.get_margins(over=SALAMANDERS.index % 2, effects="conditional")
    whole = fit.get_prediction(average=True, effects="conditional")
    assert_allclose(halves.contrast([0.5, 0.5]).se, whole.se)

    grid = itertools.product(SALAMANDERS.site.unique(), ["no", "yes"])
    grid = pd.DataFrame(grid, columns=["site", "mined"]).assign(
        spp="GP", **SALAMANDERS[["cover", "DOP"]].mean()
    )
    for which, scale in [("mean", "response"), ("linear", "link")]:
        found = fit.get_margins({"spp": "GP"}, None, which, True, "conditional", scale=scale)
        expected = fit.get_prediction(grid, which, average=True, effects="conditional")
        assert_allclose(found.summary_frame(), expected.summary_frame(), 1e-9)


def test_a_ratio_has_the_error_of_its_numerical_slope():
    fit = az.ZeroInflatedPoisson.from_formula("y ~ g + x | g", FRAME).fit()
    copy = pickle.loads(pickle.dumps(fit))

    def ratio(params):
        copy._results.params = params
        return copy.predict(FRAME.assign(g="b")).mean() / copy.predict(FRAME.assign(g="a")).mean()

    slope = derivative(ratio, fit.params)
    found = fit.get_margins(G).contrast("reference", scale="ratio").summary_frame().loc["b / a"]
    assert_allclose(found.estimate, ratio(fit.params.to_numpy()))
    assert_allclose(found.se**2, slope @ fit.cov_params() @ slope, 1e-6)


def test_a_survey_has_its_degrees_of_freedom_and_a_subgroup_its_own():
    model = az.Poisson.from_formula("y ~ h + x", FRAME, sample_weights="t")
    fit = model.fit(cov_type="survey", cov_kwds={"groups": "psu"})
    found = fit.get_margins({"h": ["u", "v"]}, which="linear").contrast("reference")
    assert found.df == 29 and "P>|t|" in str(found.summary())
    assert_allclose(found.pvalues, fit.pvalues["h[T.v]"])
    assert_allclose(found.conf_int()[0], fit.conf_int().loc["h[T.v]"])
    assert fit.get_margins(over=FRAME.psu < 12).contrast().df == 11


def test_an_empty_cell_is_nan_and_leaves_the_family():
    data = FRAME[(FRAME.g != "c") | (FRAME.h != "v")]
    with pytest.warns(ModelWarning):
        fit = az.Poisson.from_formula("y ~ g * h", data).fit()
    with pytest.warns(ModelWarning, match="g=c is NaN.*empty cell"):
        margins = fit.get_margins(G, balanced=True)
    cells = data.groupby(["g", "h"]).y.mean().unstack()
    assert_allclose(margins.predicted, cells.mean(axis=1, skipna=False))
    with pytest.warns(ModelWarning, match="contrasts with g=c are NaN"):
        table = margins.contrast().summary_frame()
    alone = fit.get_margins({"g": ["a", "b"]}, balanced=True).contrast(adjust="none")
    assert_allclose(table[:1], alone.summary_frame(), 1e-7)
    assert table[1:].isna().all(axis=None)


@pytest.mark.parametrize("which", ["linear", "mean", "mean-nonzero"])
def test_a_level_of_zeros_has_no_contrasts(which):
    data = FRAME.assign(y=FRAME.y * (FRAME.g != "c"))
    fit = az.HurdlePoisson.from_formula("y ~ g + h | g", data).fit()
    with pytest.warns(ModelWarning, match="g=c has no standard error"):
        margins = fit.get_margins(G, which=which, balanced=True)
    with pytest.warns(ModelWarning, match="contrasts with g=c"):
        table = margins.contrast(scale="ratio").summary_frame()
    assert list(table.isna().all(axis=1)) == [False, True, True]


def test_margins_that_the_model_makes_equal_have_no_test():
    fit = az.HurdlePoisson.from_formula("y ~ x | g", FRAME).fit()
    table = fit.get_margins(G, which="mean-main").contrast().summary_frame()
    assert_allclose(table, [[0, 0, 0, 0, np.nan]] * 3)


def test_dummies_in_an_array_are_not_taken_for_a_factor():
    fit = az.Poisson(FRAME.y, sm.add_constant(FRAME[["x", "d"]]), exposure=FRAME.t).fit()
    with pytest.warns(ModelWarning, match="not balanced: d"):
        found = fit.get_margins(balanced=True)
    assert_allclose(found.summary_frame(), fit.get_margins("mean").summary_frame())


def test_contrasts_are_named_drawn_and_saved():
    margins = fitted("mixed").get_margins(SPECIES | MINED)
    found = margins.contrast(by="spp", scale="ratio")
    assert found.summary_frame().index[0] == ("DES-L", "no / yes")
    assert "spp=DF: no / yes" in str(found.summary())
    assert str(pickle.loads(pickle.dumps(found)).summary()) == str(found.summary())
    axes = found.plot(Figure().add_subplot()).axes[0]
    assert axes.get_xscale() == "log"
    assert_allclose(axes.lines[0].get_xdata().astype(float), found.estimate)
    by_name = margins.contrast({"gap": {"yes": -1, "no": 1}}, by="spp", scale="ratio")
    assert_allclose(by_name.summary_frame(), found.summary_frame(), 1e-7)


def test_margins_of_a_released_format_have_contrasts():
    margins = pickle.loads((DATA / "format_2.pickle").read_bytes())["saved"]["averages"]
    first, second = margins.predicted[:2]
    assert_allclose(margins.contrast(scale="ratio").estimate[0], first / second)
    margins.cov = margins.cov * np.nan
    with pytest.raises(ValueError, match="no covariance"):
        margins.contrast()
    logs = fitted("plain").get_margins(TYPES, which="linear")
    del logs.log_of
    with pytest.raises(ValueError, match="saved without its link"):
        logs.contrast(scale="ratio")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pairs"}, "Did you mean 'pairwise'"),
        ({"method": [1, -1]}, "each of the 5 cells"),
        ({"method": [0] * 5}, "not all zero"),
        ({"method": {"gap": {"A": 1, "F": -1}}}, "'F' is not known"),
        ({"method": "reference", "adjust": "tukey"}, "for all pairs"),
        ({"by": "type"}, "no cells to compare"),
        ({"by": "kind"}, "The choices are 'type'"),
    ],
)
def test_a_bad_contrast_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fitted("plain").get_margins(TYPES).contrast(**options)


def test_what_has_no_meaning_is_refused():
    signed = az.Normal.from_formula("x ~ g", FRAME.assign(x=FRAME.x - 5)).fit()
    with pytest.raises(ValueError, match="positive margins"):
        signed.get_margins(G).contrast(scale="ratio")
    with pytest.raises(ValueError, match="models with random effects"):
        signed.get_margins(effects="conditional")
    many = pd.DataFrame(np.random.default_rng(0).choice(list("ab"), (360, 17))).add_prefix("f")
    fit = az.Poisson.from_formula("y ~ " + "+".join(many), many.assign(y=FRAME.y)).fit()
    with pytest.raises(ValueError, match="131,072 combinations"):
        fit.get_margins(balanced=True)


@pytest.mark.parametrize(
    ("term", "classes"),
    [
        ("C(t > 1)", FRAME.t > 1),
        ("I(x > 0.3)", FRAME.x > 0.3),
        ("C(d != 0)", FRAME.d != 0),
        ("C(np.minimum(t, 3))", FRAME.t.clip(upper=3)),
        ("C(pd.cut(x, [-9, -1, 0, 9])):h", pd.cut(FRAME.x, [-9, -1, 0, 9])),
    ],
)
def test_a_number_that_is_only_cut_is_balanced_over_its_classes(term, classes):
    data, plain = FRAME.assign(own=classes.astype(str)), "own" + ":h" * term.endswith(":h")
    found, expected = (
        az.Poisson.from_formula(f"y ~ g + {x}", data).fit().get_margins(G, balanced=True)
        for x in (term, plain)
    )
    assert_allclose(found.summary_frame(), expected.summary_frame(), 1e-6)


@pytest.mark.parametrize("model", [az.Binomial, az.HurdleBinomial, az.ZeroInflatedBetaBinomial])
@pytest.mark.parametrize(
    "options", [{"balanced": True}, {"at": "mean"}, {"at": {"n": 3.25}}, {"scale": "link"}]
)
def test_margins_at_a_fractional_number_of_trials_are_those_of_one_distribution(model, options):
    rng, trials = np.random.default_rng(0), 3 + FRAME.index % 2
    y = rng.binomial(trials, rng.beta(2, 2, 360)) * (rng.random(360) > 0.3)
    fit = model.from_formula("y ~ x", FRAME.assign(y=y, n=trials), trials="n").fit()
    chances = fit.get_margins(which="prob", y_values=range(5), **options).predicted
    assert_allclose(chances.sum(), 1)
    assert_allclose(fit.get_margins(which="prob-zero", **options).predicted, chances[0])
    assert_allclose(fit.get_margins(**options).predicted, chances @ np.arange(5))


def test_a_grouping_in_at_points_to_over():
    fit = az.Poisson.from_formula("count ~ mined + (1 | site)", SALAMANDERS).fit()
    with pytest.raises(ValueError, match="over='site'"):
        fit.get_margins({"site": ["VF-1"]}, effects="conditional")
