"""Formulas with several groupings: what they mean, what is refused, and what a fit shows."""

import pickle

import numpy as np
import pandas as pd
import polars
import pytest
from cases import DATA
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az
from aziad_sm._input.new_rows import rows_for

ROWS = pd.read_csv(DATA / "crossed.csv").query("item <= 8")  # written by r_groupings.R
ROWS = ROWS.assign(seat=np.array(list("pqrs"))[ROWS.subject % 4], one=1, row=range(len(ROWS)))
ROWS = ROWS.assign(**{"the item": ROWS.item, "school:seat": ROWS.item, "class": ROWS.school})
HURDLE = az.HurdlePoisson
NESTED = "count ~ x + (1 | school/seat)"
CROSSED = "count ~ x + (1 | subject) + (1 | item)"


def scales(model):
    return [name for name in model.exog_names if name.startswith(("sd_", "corr_"))]


@pytest.fixture(scope="module")
def nested():
    return HURDLE.from_formula(NESTED, ROWS).fit()


@pytest.mark.parametrize(
    ("terms", "groupings"),
    [
        ("(1 | subject) + (1 | school)", "subject, school"),
        ("(1 | school/seat/f)", "school, school:seat, school:seat:f"),
        ("(1 | school/(seat/f))", "school, school:seat, school:seat:f"),
        ("(1 | school:seat/f)", "school:seat, school:seat:f"),
        ("(1 | C(school):C(seat)) + (1 | Q('the item'))", "school:seat, the item"),
        ('(1 | Q("class")) + (1 | row)', "class, row"),
        ("(1 | school * f)", "school, f, school:f"),
    ],
)
def test_the_groupings_that_a_formula_names(terms, groupings):
    model = HURDLE.from_formula(f"count ~ {terms}", ROWS)
    assert scales(model) == [f"sd_{name}_Intercept" for name in groupings.split(", ")]


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("(1 | f:school) + (0 + x | school:f)", "sd_Intercept sd_x"),
        ("(1 | item) | (1 | school)", "sd_item_Intercept sd_school_zero_Intercept"),
        ("1 | (x || item)", "sd_zero_Intercept sd_zero_x"),
        ("(1 | item) | (0 + x | item)", "sd_Intercept sd_zero_x corr_Intercept_zero_x"),
        (
            "(1 | item) | (1 | item) + (0 + x | item)",
            "sd_Intercept sd_zero_Intercept sd_zero_x",
        ),
        (
            "(1 | school/f) | (1 | school)",
            "sd_school_Intercept sd_school_zero_Intercept corr_school_Intercept_zero_Intercept "
            "sd_school:f_Intercept",
        ),
        ("(1 | school) + (0 + x | Q('class'))", "sd_school_Intercept sd_class_x"),
        ("(1 | school) | (1 | Q('class'))", "sd_school_Intercept sd_class_zero_Intercept"),
    ],
)
def test_which_effects_are_correlated(terms, names):
    assert scales(HURDLE.from_formula(f"count ~ {terms}", ROWS)) == names.split()


def test_a_redundant_block_is_dropped_within_its_part_and_grouping():
    with pytest.warns(ModelWarning, match="effects of item in the zero part: Intercept"):
        model = HURDLE.from_formula("count ~ (1 | item) + (1 | school) | (f || item)", ROWS)
    sds = [name[3:] for name in scales(model) if name.startswith("sd")]
    assert sds == ["item_Intercept", *(f"item_zero_f[{x}]" for x in "abcd"), "school_Intercept"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | subject/seat)", r"\(1 \| subject\) and \(1 \| subject:seat\) cannot be told apart"),
        ("(x | subject) + (0 + f | school:seat)", r"\(1 \+ x \| subject\) and \(0 \+ f\[a\]"),
        ("1 | (1 | school) + (1 | Q('class'))", "in the zero part cannot be told apart"),
        ("(1 | item) + (1 | one/school)", "two groups, and 'one' makes one"),
        ("(x | item) | (x + I(2 * x) | school)", "of 'school' in the zero part is collinear"),
        ("(1 | school/nobody)", "'nobody' is not a column"),
        ("(1 | school/seat) + (1 | Q('school:seat'))", "Two groupings have the name"),
        ("(1 | school - seat)", "grouped by columns' names"),
        ("(1 | school:np.floor(x))", "grouped by columns' names"),
        ("(1 | 1)", "grouped by columns' names"),
        ("1 | (0 | item)", "no random effect in it"),
    ],
)
def test_formulas_that_are_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        HURDLE.from_formula(f"count ~ {terms}", ROWS)


def test_rows_without_weight_do_not_tell_groupings_apart():
    rows = ROWS.assign(other=ROWS.subject.where(ROWS.row > 0, 0), copies=1 * (ROWS.row > 0))
    with pytest.raises(ValueError, match="cannot be told apart"):
        HURDLE.from_formula("count ~ (1 | subject) + (1 | other)", rows, freq_weights="copies")


def test_a_row_that_lacks_any_group_is_dropped():
    rows = ROWS.assign(seat=ROWS.seat.where(ROWS.row != 3), item=ROWS.item.where(ROWS.row != 5))
    formula, point = f"{NESTED} | (1 | item)", [-1, 2, 0.3, 0.5, 0.4, 0.8]
    model, complete = (HURDLE.from_formula(formula, x) for x in (rows, rows.dropna()))
    assert model.nobs == len(ROWS) - 2 and model.loglike(point) == complete.loglike(point)
    with pytest.raises(ValueError, match="'seat' must have no missing"):
        HURDLE.from_formula(formula, rows, missing="raise")


def test_a_model_without_the_zero_part_keeps_the_main_parts_columns():
    main = "count ~ x + (1 | subject) + (0 + x | item)"
    formula = f"{main} | (0 + f | school) + (0 + I(x**2) || subject)"
    point, plain = [1.5, 0.3, 0.5, 0.2], az.Poisson.from_formula(main, ROWS)
    reduced = HURDLE.from_formula(formula, ROWS).model_main
    assert reduced.exog_names == plain.exog_names
    assert reduced.loglike(point) == pytest.approx(plain.loglike(point), abs=1e-8)


def test_a_choice_takes_one_approximation_and_each_candidates_own_effects():
    main = "count ~ x + (1 | subject)"
    with pytest.warns(ModelWarning, match="all are compared by it"):
        choice = az.select_model(
            f"{main} | (1 | item)", ROWS, candidates=["Poisson", "HurdlePoisson"], n_resamples=0
        )

    found, plain = choice.fits["Poisson"], az.Poisson.from_formula(main, ROWS).fit(n_nodes=1)
    assert found.llf == pytest.approx(plain.llf, abs=1e-5)
    new = ROWS[["x", "subject"]].head()
    assert_allclose(*(x.predict(new, effects="conditional") for x in (found, plain)), 1e-4)


@pytest.mark.parametrize("convert", [pd.DataFrame, polars.DataFrame])
def test_new_rows_may_have_some_groups_unseen(nested, convert):
    new = {"x": [0.0] * 5, "school": [2, 2, 2, 99, None], "seat": ["q", "z", None, "q", "q"]}
    terms = rows_for(nested.model._spec, True, exog=convert(new)).predictors.design.terms
    assert_array_equal([x.groups[0] for x in terms], [[1, 1, 1, -1, -1], [5, -1, -1, -1, -1]])


def test_effects_are_labelled_by_grouping_and_survive_saving(nested):
    modes = nested.random_effects
    assert list(modes) == list(nested.cov_re) == ["school", "school:seat"]
    assert modes["school:seat"].index.equals(ROWS.groupby(["school", "seat"]).size().index)
    assert nested.cov_re["school:seat"].loc["Intercept", "Intercept"] == pytest.approx(
        nested.params["sd_school:seat_Intercept"] ** 2
    )
    light = pickle.loads(pickle.dumps(nested))
    light.remove_data()
    light = pickle.loads(pickle.dumps(light))
    pd.testing.assert_frame_equal(light.random_effects["school:seat"], modes["school:seat"])
    assert_allclose(
        light.predict(ROWS, effects="conditional"), nested.predict(effects="conditional")
    )
    lines = str(light.summary()).splitlines()
    assert max(map(len, lines)) <= 79
    groups = [x.split()[2:4] for x in lines if x.startswith("No. Groups")]
    assert groups == [["10", "(school)"], ["40", "(school:seat)"]]


def test_the_units_are_the_outermost_groups_however_the_formula_spells_them(nested):
    model = HURDLE.from_formula("count ~ x + (1 | subject) + (1 | school)", ROWS)
    params = nested.params.to_numpy()[[0, 1, 2, 4, 3]]
    halves = [HURDLE.from_formula(model.formula, x) for _, x in ROWS.groupby(ROWS.school > 4)]
    by_school = np.add.reduceat(model.loglikeobs(params), [0, 4])
    assert_allclose(by_school, [x.loglike(params) for x in halves])
    scores, bread = model.score_obs(params), np.linalg.inv(model.hessian(params))
    robust = model.fit(cov_type="HC0")
    assert_allclose(robust.cov_params(), bread @ scores.T @ scores @ bread, 1e-3, 1e-6)
    with pytest.raises(ValueError, match="each school must lie within one cluster"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "subject"})
    with pytest.raises(ValueError, match="same within each school"):
        HURDLE.from_formula(model.formula, ROWS, sample_weights="subject")


def test_a_survey_counts_the_combinations_that_a_subset_leaves_out():
    fits = [
        HURDLE.from_formula(
            f"count ~ x + (1 | {group})", ROWS, ROWS.school > 2, sample_weights="school"
        ).fit()
        for group in ("school:seat", "subject")
    ]
    assert_allclose(fits[0].bse, fits[1].bse, 1e-5)


def test_nodes_are_for_groupings_that_nest(nested):
    assert nested.model.fit(n_nodes=1).llf == nested.llf
    with pytest.raises(ValueError, match=r"n_nodes=3 is not valid here.*cross"):
        HURDLE.from_formula(CROSSED, ROWS).fit(n_nodes=3)


def test_margins_move_a_slope_of_the_zero_part():
    fit = HURDLE.from_formula("count ~ (1 | subject) | (0 + x | item)", ROWS).fit()

    def mean_at(x):
        return fit.predict(ROWS.assign(x=x)).mean()

    assert mean_at(2.0) != pytest.approx(mean_at(0.0), rel=1e-3)
    assert fit.get_margins(at={"x": [2.0]}).summary_frame().iloc[0, 0] == pytest.approx(mean_at(2))
    slope = (mean_at(ROWS.x + 1e-4) - mean_at(ROWS.x - 1e-4)) / 2e-4
    assert fit.get_margeff().margeff == pytest.approx([slope], rel=1e-3)


def test_weighted_rows_are_told_that_they_share_their_own_effect():
    with pytest.warns(ModelWarning, match="Each group of 'row' is one row"):
        az.Poisson.from_formula("count ~ x + (1 | row)", ROWS, freq_weights="item").fit(n_nodes=9)


def test_folds_are_refused_where_two_fits_groupings_cross():
    fits = [az.Poisson.from_formula(f"count ~ (1 | {x})", ROWS).fit() for x in ("subject", "item")]
    with pytest.raises(ValueError, match="those of these fits cross"):
        az.compare_models(fits, n_folds=2, rng=0)
