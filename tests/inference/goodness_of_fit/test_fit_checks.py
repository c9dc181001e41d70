"""check_fit, and the one step that spares it and the KS test their refits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import Case, every_count_model, every_model
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az
from aziad_sm._inference.goodness_of_fit.latent_residuals import latent_residuals
from aziad_sm._inference.resampling.small_counts import CountHead

QUIET = {"rng": 0, "progress": False}
OVERALL = ["distribution", "zeros", "dispersion", "upper tail"]


@every_model
def test_the_residuals_have_mean_zero(case):
    frozen, truncated = case.distribution, case.prefix == "Hurdle"
    if case.discrete:
        y = np.arange(13.0 if case.baseline == "BetaBinomial" else 20_000)
        weights = frozen.pmf(y)
    else:
        y, weights = frozen.ppf((np.arange(200_000) + 0.5) / 200_000), np.full(200_000, 5e-6)
    with np.errstate(all="ignore"):
        residuals = latent_residuals(y[None], frozen._mixture.map(np.atleast_2d), truncated)[:, 0]
    # A continuous model's integral is a midpoint sum, which misses a little of the tail.
    assert_allclose(residuals @ weights, 0, atol=1e-9 if case.discrete else 2e-4)
    assert np.all(np.ptp(residuals[1:], axis=1) > 0.1)


@every_count_model
def test_draws_from_the_table_follow_the_cdf(case):
    frozen = case.distribution
    with np.errstate(all="ignore"):
        head = CountHead.of(frozen._mixture.map(np.atleast_2d), 40)
        y = head.sample(np.random.default_rng(0), 1000).ravel()
    grid = np.arange(200)
    assert np.abs((y <= grid[:, None]).mean(axis=1) - frozen.cdf(grid)).max() < stats.kstwo.isf(
        1e-4, y.size
    )


@every_model
def test_every_model_can_be_checked(case):
    frame = case.frame(300)
    plain, regression = case.plain(frame.y).fit(), case.regression(frame).fit()
    found = [plain.check_fit(19, **QUIET), regression.check_fit(9, refit="full", **QUIET)]
    if not regression.boundary:
        found.append(regression.check_fit(99, **QUIET))
        assert found[2].refit == "one-step" and found[2].pvalue > 0.01
    assert list(found[0].table.index) == OVERALL
    assert found[0].refit == "full" or (case.own_zeros and not case.discrete)
    assert {*OVERALL, "mean along x", "spread along d"} <= set(found[1].table.index)
    for check in found:
        table = check.table
        assert check.n_failed == 0 and check.pvalue == table.pvalue_adjusted.min()
        assert np.all((table.pvalue > 0) & (table.pvalue <= table.pvalue_adjusted + 1e-12))
        assert max(map(len, str(check.summary()).splitlines())) < 80


@pytest.mark.parametrize("name", ["ZeroInflatedNegativeBinomial", "HurdleGamma", "Normal"])
def test_one_step_gives_the_distribution_that_refits_do(name):
    case = Case(name)
    fit = case.regression(case.frame(400)).fit()
    quick, full = (fit.ks_test(n_resamples=400, refit=x, **QUIET) for x in ("one-step", "full"))
    assert quick.statistic == full.statistic and (quick.refit, full.refit) == ("one-step", "full")
    assert stats.ks_2samp(quick.null_distribution, full.null_distribution).pvalue > 1e-3
    quick, full = (fit.check_fit(400, refit=x, **QUIET).table for x in ("one-step", "full"))
    assert_allclose(quick.pvalue, full.pvalue, atol=0.14)  # four standard errors


def test_one_step_without_covariates_is_lilliefors_test():
    y = np.random.default_rng(0).normal(size=300)
    null = az.Normal(y).fit().ks_test(n_resamples=2000, refit="one-step", **QUIET).null_distribution
    theirs = stats.goodness_of_fit(stats.norm, y, statistic="ks", n_mc_samples=2000, random_state=0)
    assert stats.ks_2samp(null, theirs.null_distribution).pvalue > 1e-3


def test_a_boundary_or_few_rows_get_refits():
    frame = Case("Poisson").frame(300)
    edge = az.NegativeBinomial.from_formula("y ~ x", frame.assign(y=frame.y.clip(2, 4))).fit()
    small = az.Poisson.from_formula("y ~ x", frame.head(8)).fit()
    for fit in (edge, small):
        assert (
            fit.check_fit(5, **QUIET).refit == fit.ks_test(n_resamples=5, **QUIET).refit == "full"
        )
    with pytest.warns(ModelWarning, match="One step is not valid"):
        edge.check_fit(5, refit="one-step")
    with pytest.raises(ValueError, match="goes with method='parametric'"):
        small.ks_test("A", refit="one-step")


def test_the_zinb_does_not_fit_the_visits(zinb):
    check = zinb.check_fit(199, **QUIET)
    assert check.pvalue == 1 / 200 and zinb.ks_test(n_resamples=199, **QUIET).pvalue > 0.1
    text = " ".join(str(pickle.loads(pickle.dumps(check)).summary()).split())
    assert "upper tail is longer than the model's. Try ZeroInflatedBetaNegativeBinomial" in text
    labels = [label.get_text() for label in check.plot().axes[0].get_yticklabels()]
    assert "upper tail" in labels and "mean along chronic" in labels


@pytest.mark.parametrize(
    "fault", ["mean along w", "zeros along w", "spread along w", "zeros along g"]
)
def test_the_check_names_the_fault(fault):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, 2000))
    g = rng.choice(list("abc"), 2000)
    mean = np.exp(1.5 + 0.5 * x + 0.2 * w**2 * (fault == "mean along w"))
    r = 3 * np.exp(w * (fault == "spread along w"))
    phi = special.expit(
        -1 + w * (fault == "zeros along w") + 1.5 * (g == "b") * (fault == "zeros along g")
    )
    y = rng.negative_binomial(r, r / (r + mean)) * (rng.random(2000) > phi)
    frame = pd.DataFrame({"y": y, "x": x, "w": w, "g": g})
    fit = az.ZeroInflatedNegativeBinomial.from_formula("y ~ x + w + g", frame).fit()
    table = fit.check_fit(199, **QUIET).table
    assert table.statistic.idxmax() == fault and table.pvalue_adjusted[fault] <= 0.01


def test_the_joint_test_keeps_its_size():
    case = Case("ZeroInflatedPoisson")
    pvalues = [
        case.regression(case.frame(200, seed)).fit().check_fit(39, rng=seed).pvalue
        for seed in range(300)
    ]
    assert 0.012 < np.mean(np.less_equal(pvalues, 0.05)) < 0.088  # three standard errors
    assert np.mean(pvalues) == pytest.approx(0.5125, abs=0.05)


@pytest.mark.parametrize("refit", ["full", "one-step"])
def test_weights_are_repeated_rows_and_workers_change_nothing(refit):
    case = Case("HurdleNegativeBinomial")
    frame = case.frame(150).assign(w=np.arange(150) % 3)
    fits = (
        case.regression(frame, freq_weights="w").fit(),
        case.regression(frame.loc[frame.index.repeat(frame.w)]).fit(),
    )
    first, second = (
        fit.check_fit(29, refit=refit, n_jobs=jobs, **QUIET) for fit, jobs in zip(fits, (1, 2))
    )
    pd.testing.assert_frame_equal(first.table, second.table, rtol=1e-3)


def test_the_distance_of_a_long_sample_is_the_supremum():
    case = Case("HurdleGamma")
    frame = case.frame(2500)
    fit, y = case.regression(frame).fit(), np.sort(frame.y[frame.y > 0])
    fitted = fit.get_distribution().cdf(y[:, None]).mean(axis=1)
    reached = 1 - np.arange(len(y))[::-1] / 2500
    supremum = np.maximum(reached - fitted, fitted - reached + 1 / 2500).max()
    assert fit.ks_test(n_resamples=1, rng=0).statistic == pytest.approx(supremum, abs=1e-12)
