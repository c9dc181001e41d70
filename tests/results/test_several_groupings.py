"""Predictions, margins and simulation with nested and crossed random effects."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import DATA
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
    with pytest.raises(ValueError, match="the columns 'school' and 'subject'. Fill"):
        fit.predict(NEW.drop(columns="subject"), effects="conditional")
