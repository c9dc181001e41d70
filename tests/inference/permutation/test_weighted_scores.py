"""permutation_test where other parts have covariates, and in other units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

pytestmark = pytest.mark.filterwarnings("ignore::aziad_sm.BoundaryWarning")


def groups(sizes=(40, 160), sds=(0.4, 1.5), effect=0.45, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat([0, 1], sizes)
    frame = pd.DataFrame({"g": g, "x": g + rng.normal(size=len(g)), "id": np.arange(len(g)) // 4})
    return frame.assign(y=effect * g + np.repeat(sds, sizes) * rng.normal(size=len(g)))


def robust_score_statistic(frame, covariates, weights, by=None):
    """For g in weighted least squares: the squared score over its sandwich variance."""
    root = np.sqrt(np.asarray(weights))[:, None]
    both = frame[["y", "g"]].to_numpy() * root
    known = covariates * root
    terms = (both - known @ np.linalg.lstsq(known, both, rcond=None)[0]).prod(axis=1)
    terms = terms if by is None else np.bincount(by, terms)
    return terms.sum() ** 2 / (terms @ terms)


@pytest.mark.parametrize("sds", [(0.4, 1.5), (1.5, 0.4), (1e-3, 10)])
@pytest.mark.parametrize("others", ["1", "x"])
def test_the_statistic_is_that_of_weighted_least_squares(sds, others):
    frame = groups(sds=sds, effect=0.3 * max(sds))
    fit, null = (
        az.Normal.from_formula(f"y ~ {terms}", frame, dispersion="~ g").fit()
        for terms in (f"{others} + g", others)
    )
    expected = robust_score_statistic(frame, null.exog, 1 / null.predict(which="var"))
    found = fit.permutation_test("g", n_resamples=19, rng=0).statistic
    assert found == pytest.approx(expected, rel=1e-3)


def test_clusters_and_pairs_are_weighted_too():
    frame = groups((40, 40)).assign(pair=np.arange(80) % 40)
    model, null = (az.Normal.from_formula(x, frame, dispersion="~ g") for x in ("y ~ g", "y ~ 1"))
    weights = 1 / null.fit().predict(which="var")
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": "id"})
    found = fit.permutation_test("g", n_resamples=19, rng=0).statistic
    expected = robust_score_statistic(frame, np.ones((80, 1)), weights, frame.id)
    assert found == pytest.approx(expected, rel=1e-3)
    # Whatever the two variances are, pairs are compared by their differences.
    fits = model.fit(), az.Normal.from_formula("y ~ g", frame).fit()
    found = [x.permutation_test("g", strata="pair", n_resamples=999, rng=0).pvalue for x in fits]
    assert found[0] == pytest.approx(found[1], abs=0.002)


def test_a_hurdle_compares_the_non_zero_values():
    frame = groups()
    kept = frame[(frame.g == 0) | (frame.index % 5 == 0)]
    frame["y"] = np.exp(kept.y).reindex(frame.index, fill_value=0)
    fit = az.HurdleLogNormal.from_formula("y ~ g | g", frame).fit()
    expected = robust_score_statistic(kept, np.ones((len(kept), 1)), np.ones(len(kept)))
    found = fit.permutation_test("g", n_resamples=19, rng=0).statistic
    assert found == pytest.approx(expected, rel=1e-3)


def test_random_effects_weigh_groups_by_the_variance_of_their_means():
    frame = groups()
    frame["y"] += np.random.default_rng(1).normal(0, 0.7, 50)[frame.id]
    fit, null = (
        az.Normal.from_formula(f"y ~ {x} + (1 | id)", frame, dispersion="~ g").fit() for x in "g1"
    )
    means = frame.groupby("id").mean()
    within = np.exp(2 * (null.params["disp_Intercept"] + null.params["disp_g"] * means.g))
    weights = 1 / (null.params["sd_Intercept"] ** 2 + within / 4)
    found = fit.permutation_test("g", n_resamples=19, rng=0).statistic
    assert found == pytest.approx(robust_score_statistic(means, np.ones((50, 1)), weights), 1e-3)


def test_the_p_value_is_close_to_welchs():
    frame = groups(effect=0)
    # Move the groups to where Welch's test has p = 0.05.
    a, b = frame.y[:40], frame.y[40:]
    gap = stats.t.isf(0.025, 198) * np.hypot(a.sem(), b.sem())
    for sign in (1, -1):
        y = np.exp(np.r_[a - a.mean(), b - b.mean() + sign * gap])
        fit = az.LogNormal.from_formula("y ~ g", frame.assign(y=y), dispersion="~ g").fit()
        # The Monte Carlo error is 0.003. The rest is for the two tests' difference in 200 rows.
        assert fit.permutation_test("g", n_resamples=4999, rng=0).pvalue == pytest.approx(
            0.05, abs=0.02
        )


@pytest.mark.parametrize("model", [az.Normal, az.HurdleTruncatedNormal])
def test_units_do_not_matter(model):
    frame = groups(sds=(1, 1.3)).assign(w=np.arange(200) % 7)
    if model is not az.Normal:
        frame["y"] = np.maximum(frame.y + 1, 0)

    def results(unit):
        scaled = frame.assign(y=frame.y * unit, x=frame.x * unit, w=frame.w / unit)
        fit = model.from_formula("y ~ g + x + w", scaled, dispersion="~ g + x + w").fit()
        tests = [fit.permutation_test(x, n_resamples=199, rng=0) for x in ("g", "disp_g", "disp_w")]
        return [(x.statistic, x.pvalue) for x in tests]

    expected = results(1)
    for unit in (1e7, 1e-7):
        assert_allclose(results(unit), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("term", "settings"),
    [("age", {}), ("start", {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}})],
)
def test_a_term_that_shows_only_between_random_groups(term, settings):
    rng, person = np.random.default_rng(0), np.repeat(np.arange(40), 4)
    start, time = rng.normal(size=40)[person], np.tile(np.arange(4.0), 40)
    frame = pd.DataFrame({"id": person, "clinic": person // 2, "start": start, "time": time})
    frame["age"] = start + time
    frame["y"] = rng.poisson(np.exp(1 + start + rng.normal(0, 0.3, 40)[person]))
    fit = az.Poisson.from_formula(f"y ~ {term} + time + (1 | id)", frame).fit(**settings)
    assert fit.tvalues[term] > 8
    assert fit.permutation_test(term, n_resamples=999, rng=0).pvalue < 0.01


def test_a_groups_trait_beside_its_interaction_within_groups():
    rng, person = np.random.default_rng(0), np.repeat(np.arange(40), 4)
    frame = pd.DataFrame({"id": person, "arm": person % 2, "time": np.tile(np.arange(4), 40)})
    frame["y"] = rng.poisson(np.exp(1 + 1.5 * frame.arm + rng.normal(0, 0.3, 40)[person]))
    fit = az.Poisson.from_formula("y ~ arm * time + (1 | id)", frame).fit()
    with pytest.warns(ModelWarning, match="tests arm where time is 0"):
        assert fit.permutation_test("arm", n_resamples=999, rng=0).pvalue < 0.01


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("unit", [1, 1e9])
def test_predictors_that_act_as_one_leave_nothing_to_test(unit):
    # At the exponential limit only sigma**2 / mu matters, so g may as well act on either.
    frame = groups(sds=(1.2, 1.2)).assign(y=lambda rows: unit * np.exp(rows.y))
    fit = az.TruncatedNormal.from_formula("y ~ g", frame, dispersion="~ g").fit()
    assert "exponential limit" in fit.boundary
    found = fit.permutation_test("disp_g", n_resamples=99, rng=0)
    assert (found.statistic, found.pvalue) == (0, 1)
