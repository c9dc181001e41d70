"""Predictions, margins and simulation with nested and crossed random effects."""

import functools
import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import DATA
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import aziad_sm as az

R = pd.read_csv(DATA / "r_predictions.csv")  # from r_predictions.R
ROWS = pd.read_csv(DATA / "crossed.csv").eval("hours = 1 + item % 3")
NEW = pd.MultiIndex.from_product([range(1, 5), range(1, 7)], names=["subject", "item"])
NEW = NEW.to_frame(index=False).eval("x = (item - 3) / 2").assign(school=1, hours=2)
NEW["f"] = np.repeat(list("abcd"), 6)

MODELS = {
    "crossed": lambda: az.ZeroInflatedNegativeBinomial.from_formula(
        "count ~ x + (1 | subject) + (1 | item) | x", ROWS, exposure="hours"
    ),
    "zero part on another grouping": lambda: az.ZeroInflatedNegativeBinomial.from_formula(
        "count ~ x + (1 + x | subject) | x + (1 | item)", ROWS, p=1
    ),
    "gamma": lambda: az.HurdleGamma.from_formula(
        "amount ~ x + (1 + x || subject) + (1 | item) | x + (1 || item)", ROWS, dispersion="x"
    ),
    "factor slopes and items": lambda: az.Normal.from_formula(
        "score ~ x + f + (1 + f | subject) + (1 | item)", ROWS
    ),
    "nested": lambda: az.ZeroInflatedNegativeBinomial.from_formula(
        "count ~ x + f + (1 | school/subject) | x", ROWS
    ),
}


@functools.cache
def fitted(case):
    return MODELS[case]().fit()


def agrees_with_r(case, what, estimate, se):
    """To a hundredth of a standard error, as the estimates themselves do."""
    expected = R[(R.case == case) & (R.what == what)]
    assert len(expected) == len(estimate)
    assert_allclose((estimate - expected.estimate.to_numpy()) / expected.se, 0, atol=0.01)
    assert_allclose(se, expected.se, 0.005)


@pytest.mark.parametrize("case", MODELS)
def test_predictions_and_their_errors_are_those_of_glmmtmb(case):
    fit = fitted(case)
    assert 0 < len(NEW.merge(ROWS, on=["subject", "item"])) < len(NEW)
    for what, which, effects in (
        ("link", "linear", "conditional"),
        ("response", "mean", "conditional"),
        ("conditional at zero", "mean-main", "zero"),
    ):
        found = fit.get_prediction(NEW, which, effects=effects)
        agrees_with_r(case, what, found.predicted, found.se)
    if not isinstance(fit.model, az.Normal):
        found = fit.get_prediction(NEW, "prob-main", effects="conditional")
        agrees_with_r(case, "zprob", 1 - found.predicted, found.se)


def test_balanced_margins_and_contrasts_are_those_of_emmeans():
    at = {"f": list("abcd")}
    margins = fitted("nested").get_margins(at, which="linear", balanced=True, effects="zero")
    agrees_with_r("nested", "emmeans", margins.predicted, margins.se)
    ratios = margins.contrast(scale="ratio").summary_frame()
    agrees_with_r("nested", "ratios", ratios.estimate.to_numpy(), ratios.se)


class DenseNormal:
    """A normal model's conditional predictions, by Henderson's equations in dense matrices."""

    GROUPINGS = ("school", "subject", "item")

    def __init__(self):
        self.rows = ROWS.query("subject <= 24 and item <= 10").eval("w = 1 + item % 2")
        self.fit = az.Normal.from_formula(
            "score ~ x + (1 | school) + (1 + x | subject) + (1 | item)", self.rows, freq_weights="w"
        ).fit()

    def design(self, rows):
        own = {
            name: rows[name].to_numpy()[:, None] == np.unique(self.rows[name])
            for name in self.GROUPINGS
        }
        x = rows[["x"]].to_numpy()
        return np.hstack([own["school"], own["subject"], own["subject"] * x, own["item"]])

    def given(self, params, new):
        """The predictions, and their covariance, were these the true parameters."""
        p, rows = pd.Series(params, self.fit.params.index), self.rows
        sds = p[["sd_subject_Intercept", "sd_subject_x"]].to_numpy()
        correlation = p["corr_subject_Intercept_x"]
        subject = np.outer(sds, sds) * [[1, correlation], [correlation, 1]]
        prior = linalg.block_diag(
            p["sd_school_Intercept"] ** 2 * np.eye(6),
            np.kron(subject, np.eye(24)),
            p["sd_item_Intercept"] ** 2 * np.eye(10),
        )
        z, wanted = self.design(rows), self.design(new)
        weighted = z.T * rows.w.to_numpy() / p["sigma"] ** 2
        cov = np.linalg.inv(np.linalg.inv(prior) + weighted @ z)
        modes = cov @ weighted @ (rows.score - p["Intercept"] - p["x"] * rows.x)
        return p["Intercept"] + p["x"] * new.x.to_numpy() + wanted @ modes, wanted @ cov @ wanted.T

    def predictions(self, new):
        params = self.fit.params.to_numpy()
        value, cov = self.given(params, new)
        steps = 1e-6 * np.eye(len(params))
        moves = [self.given(params + x, new)[0] - self.given(params - x, new)[0] for x in steps]
        slopes = np.transpose(moves) / 2e-6
        return value, cov + slopes @ self.fit.cov_params().to_numpy() @ slopes.T


@pytest.fixture(scope="module")
def dense():
    return DenseNormal()


@pytest.mark.parametrize("moved", [False, True], ids=["in their schools", "in other schools"])
def test_any_of_a_rows_groups_may_be_unseen(dense, moved):
    # 99 is new in each grouping.
    groups = [[2, 5, 99] if moved else [2, 99], [5, 6, 99], [1, 7, 99]]
    new = pd.MultiIndex.from_product(groups, names=dense.GROUPINGS).to_frame(index=False)
    new["x"] = np.linspace(-1, 2, len(new))
    value, cov = dense.predictions(new)
    found = dense.fit.get_prediction(new, effects="conditional")
    assert_allclose(found.predicted, value, 1e-7)
    assert_allclose(found.var_pred, np.diag(cov), 1e-4)
    average = dense.fit.get_prediction(new, average=True, effects="conditional")
    assert_allclose(average.var_pred, cov.mean(), 1e-4)


def test_conditional_margins_have_the_joint_covariance_of_the_effects(dense):
    value, cov = dense.predictions(dense.rows)
    assert_allclose(dense.fit.get_prediction(effects="conditional").var_pred, np.diag(cov), 1e-4)
    shares = pd.get_dummies(dense.rows.item).to_numpy().T * dense.rows.w.to_numpy()
    shares = shares / shares.sum(axis=1, keepdims=True)
    margins = dense.fit.get_margins(over="item", effects="conditional")
    assert_allclose(margins.predicted, shares @ value, 1e-7)
    assert_allclose(margins.cov, shares @ cov @ shares.T, 1e-4)


def test_a_grouping_without_a_known_group_is_named_unless_it_was_left_blank():
    fit = fitted("nested")
    with pytest.warns(UserWarning, match="groups of 'school:subject' was in the fit.*average"):
        mistyped = fit.predict(NEW.astype({"subject": str}), effects="conditional")
    with pytest.warns(UserWarning, match="groups of 'school:subject' was in the fit.*new effects"):
        fit.simulate(1, NEW.assign(subject=99), effects="conditional", rng=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(fit.predict(NEW.assign(subject=None), effects="conditional"), mistyped)
    with pytest.raises(ValueError, match="the columns 'school' and 'subject'"):
        fit.predict(NEW.drop(columns="subject"), effects="conditional")


@pytest.mark.parametrize("case", MODELS)
def test_the_plot_of_the_effects_has_glmmtmbs_modes_and_errors(case):
    fit = fitted(case)
    figure, modes, errors = fit.plot_random_effects(alpha=0.1), [], []
    titles = [f"{name} | {key}" for key, table in fit.random_effects.items() for name in table]
    assert [ax.get_title() for ax in figure.axes] == titles
    for ax in figure.axes:
        if ax.get_title().endswith(("item", "school")):
            names = [x.get_text() for x in ax.get_yticklabels()]
            rows = [names.index(str(group)) for group in range(1, 7)]
            ends = np.array(ax.collections[0].get_segments())[rows, :, 0]
            modes += list(ax.lines[0].get_xdata()[rows])
            errors += list(np.ptp(ends, axis=1) / (2 * stats.norm.isf(0.05)))
    agrees_with_r(case, "modes", np.array(modes), errors)
    with pytest.raises(ValueError, match=f"ax must hold {len(titles)} axes"):
        fit.plot_random_effects(figure.axes[0])
    pyplot.close(figure)


def test_a_group_without_weight_is_unseen():
    formula, rows = "visits ~ x + (1 | subject) + (1 | item)", ROWS.eval("w = 1 * (item != 2)")
    weighted = az.Poisson.from_formula(formula, rows, freq_weights="w").fit()
    dropped = az.Poisson.from_formula(formula, rows[rows.w > 0]).fit()
    found, expected = (x.get_prediction(NEW, effects="conditional") for x in (weighted, dropped))
    assert_allclose(found.summary_frame(), expected.summary_frame(), 1e-4)


def test_shares_of_variance_are_those_of_the_log_normals_moments():
    fit = az.Poisson.from_formula("visits ~ x + (1 | school/subject) + (1 | item)", ROWS).fit()
    school, subject, item = fit.params.iloc[2:] ** 2
    means = np.exp(
        fit.params["Intercept"] + fit.params["x"] * ROWS.x + (school + subject + item) / 2
    )
    variances, between = {"school": school, "school:subject": subject, "item": item}, {}
    orders = [
        x
        for x in itertools.permutations(variances)
        if x.index("school") < x.index("school:subject")
    ]
    for order in orders:
        explained = (means**2).mean() * np.expm1(np.cumsum([0, *map(variances.get, order)]))
        between[order] = pd.Series(np.diff(explained), order)
    expected = [
        means.var(ddof=0),
        *pd.DataFrame(between).mean(axis=1)[list(variances)],
        means.mean(),
    ]
    assert list(fit.variance_explained().index) == ["fixed", *variances, "residual"]
    assert_allclose(fit.variance_explained(), np.divide(expected, sum(expected)), 1e-7)


class BothParts:
    """A hurdle Poisson with correlated effects in both parts, on a grid of all four effects."""

    def __init__(self):
        effects = "(1 | subject) + (1 | item)"
        rows = ROWS.assign(d=1.0 * (ROWS.x > 0))
        # Small counts are often recorded as 0, which ties the two parts' effects together.
        rows["y"] = rows["count"].where(rows.visits > 3, 0)
        formula = f"y ~ d + {effects} | d + {effects}"
        self.rows, self.fit = rows, az.HurdlePoisson.from_formula(formula, rows).fit()
        line, weights = special.roots_hermitenorm(24)
        self.weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
        nodes = np.reshape(np.meshgrid(line, line), (2, -1))
        self.nodes = {key: np.linalg.cholesky(x) @ nodes for key, x in self.fit.cov_re.items()}

    def given(self, d, subject, item):
        """The chance of a zero, the rate, and the first two moments, by subject's and item's."""
        p, (main, zero) = self.fit.params, subject[:, :, None] + item[:, None]
        phi = special.expit(p["zero_Intercept"] + p["zero_d"] * d + zero)
        rate = np.exp(p["Intercept"] + p["d"] * d + main)
        mean = (1 - phi) * rate / -np.expm1(-rate)
        return phi, rate, mean, mean * (1 + rate)


@pytest.fixture(scope="module")
def both():
    return BothParts()


def test_crossed_groupings_share_their_interaction_equally(both):
    w, found = both.weights, []
    for d in (0, 1):
        _, _, mean, square = both.given(d, both.nodes["subject"], both.nodes["item"])
        centre = w @ mean @ w
        subject, item = w @ (mean @ w - centre) ** 2, w @ (w @ mean - centre) ** 2
        rest = w @ (mean - centre) ** 2 @ w - subject - item
        found.append([centre, subject + rest / 2, item + rest / 2, w @ (square - mean**2) @ w])
    by_row = np.array(found)[both.rows.d.astype(int)]
    expected = np.array([by_row[:, 0].var(), *by_row[:, 1:].mean(axis=0)])
    assert_allclose(both.fit.variance_explained(), expected / expected.sum(), 1e-5)


def test_unseen_groups_are_averaged_over_beside_seen_ones(both):
    fit, size = both.fit, 20_000
    new = pd.DataFrame({"subject": [3, 3, 99, 99], "item": [5, 99, 5, 99], "d": 1.0})
    expected, grids = [], []
    for row in new.itertuples():
        (subject, left), (item, right) = (
            (both.nodes[name], both.weights)
            if group == 99
            else (fit.random_effects[name].loc[[group]].to_numpy().T, np.ones(1))
            for name, group in (("subject", row.subject), ("item", row.item))
        )
        phi, rate, mean, square = both.given(1, subject, item)
        two = (1 - phi) * stats.poisson.pmf(2, rate) / -np.expm1(-rate)
        expected.append([left @ x @ right for x in (phi, two, mean, square, rate)])
        grids.append(mean)
    zero, two, mean, square, rate = np.transpose(expected)
    variance = square - mean**2
    predict = functools.partial(fit.predict, new, effects="conditional")
    assert_allclose(predict(which="prob", y_values=[0, 2]), np.transpose([zero, two]), 1e-4)
    assert_allclose([predict(), predict(which="var")], [mean, variance], 1e-6)
    assert_allclose(predict(which="mean-main"), rate, 1e-6)
    assert_allclose(predict(which="mean-nonzero"), mean / (1 - zero), 1e-6)
    assert_allclose(fit.predict(new), mean[3], 1e-6)
    frozen = fit.get_distribution(new, effects="conditional")
    assert_allclose([frozen.pmf(0), frozen.pmf(2), frozen.mean()], [zero, two, mean], 1e-4)

    drawn = fit.simulate(size, new, effects="conditional", rng=0).to_numpy()
    assert_allclose((drawn.mean(axis=1) - mean) / np.sqrt(variance / size), 0, atol=4)
    # The last row shares its new item with the second, and its new subject with the third.
    w = both.weights
    shared = [
        mean[0] * mean[3],
        w @ (grids[1][0] * (w @ grids[3])),
        w @ (grids[2][:, 0] * (grids[3] @ w)),
    ]
    products = drawn[:3] * drawn[3]
    assert_allclose((products.mean(axis=1) - shared) / stats.sem(products, axis=1), 0, atol=4)


@pytest.mark.parametrize("case", ["gamma", "factor slopes and items"])
def test_a_marginal_effect_is_the_slope_of_the_average_prediction(case):
    fit = fitted(case)
    above, below = (fit.predict(ROWS.assign(x=ROWS.x + step)).mean() for step in (1e-5, -1e-5))
    assert_allclose(fit.get_margeff(variables="x").margeff, (above - below) / 2e-5, 1e-6)


def test_a_saved_fit_predicts_the_same():
    fit, new = fitted("gamma"), NEW.replace({"item": {6: 99}})
    opened = pickle.loads(pickle.dumps(fit))
    for effects in ("average", "conditional"):
        found, expected = (x.get_prediction(new, effects=effects) for x in (opened, fit))
        assert_allclose(found.summary_frame(), expected.summary_frame(), 1e-9)
    opened.remove_data()
    small = pickle.loads(pickle.dumps(opened))
    assert_allclose(small.predict(new, effects="conditional"), expected.predicted, 1e-12)
