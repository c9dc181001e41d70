"""Likelihood ratios by one step, and resamples that are recombined from blocks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import Case
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az
from aziad_sm._inference.resampling.one_step import OneStep
from aziad_sm._inference.resampling.one_step_groups import GroupStep
from aziad_sm._inference.resampling.recombination import recombined

QUIET = {"rng": 0, "progress": False}
DATA = Path(__file__).parents[2] / "data"


def fitted(name, formula, frame, **options):
    return getattr(az, name).from_formula(formula, frame, **options).fit()


def panel(groups, rows=10):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(groups), rows)
    effect, b, c = rng.normal(size=(3, groups))[:, g]
    x = rng.normal(size=len(g))
    return pd.DataFrame(
        {"y": x + effect + 0.3 * rng.normal(size=len(g)), "x": x, "b": b, "c": c, "g": g}
    )


@pytest.mark.parametrize(
    ("null", "formula", "alternative", "other"),
    [
        ("ZeroInflatedPoisson", "y ~ x + d", "ZeroInflatedPoisson", "y ~ x + d + e | e"),
        ("Geometric", "y ~ x + d", "NegativeBinomial", "y ~ x + d"),
        ("HurdleGamma", "y ~ x + d", "HurdleLogNormal", "y ~ x + d"),
        ("Exponential", "y ~ 1", "Exponential", "y ~ e"),
    ],
)
def test_one_step_gives_the_distribution_that_refits_do(null, formula, alternative, other):
    frame = Case(null).frame(500).assign(e=np.random.default_rng(1).normal(size=500))
    first, second = fitted(null, formula, frame), fitted(alternative, other, frame)
    quick, full = (
        first.lr_test(second, n_resamples=300, refit=x, **QUIET) for x in ("auto", "full")
    )
    assert quick.statistic == full.statistic and (quick.refit, full.refit) == ("one-step", "full")
    assert stats.ks_2samp(quick.null_distribution, full.null_distribution).pvalue > 1e-3


def test_added_columns_give_a_chi_square_whatever_the_offset_weights_and_workers():
    frame = Case("NegativeBinomial").frame(400).assign(w=np.arange(400) % 3, f=list("abcd") * 100)
    null = fitted("NegativeBinomial", "y ~ d + offset(0.5 * x)", frame, freq_weights="w")
    wider = fitted("NegativeBinomial", "y ~ d + x + f", frame, freq_weights="w")
    first, second = (null.lr_test(wider, n_jobs=jobs, **QUIET) for jobs in (1, 2))
    assert first.refit == "one-step" and first.pvalue == second.pvalue
    assert stats.kstest(first.null_distribution, stats.chi2(4).cdf).pvalue > 1e-3


def test_a_term_between_few_groups_gets_bartletts_correction():
    """With such sharp group means the exact ratio is n log(1 + F / (n - 3)), for n groups."""
    null, wider = (fitted("Normal", f"y ~ x + b {c} + (1 | g)", panel(10)) for c in ("", "+ c"))
    found = null.lr_test(wider, n_resamples=9999, **QUIET)
    exact = stats.f(1, 7).expect(lambda f: 10 * np.log1p(f / 7))
    assert found.refit == "one-step" and exact > 1.5
    assert found.null_distribution.mean() == pytest.approx(exact, rel=0.07)  # four errors


def test_irregular_ratios_get_refits():
    frame = Case("Poisson").frame(600)
    frame["rare"] = frame.x == frame.x.min()
    poisson = fitted("Poisson", "y ~ x + d", frame)
    small = [fitted("Poisson", x, frame.head(40)) for x in ("y ~ x", "y ~ x + d")]
    with pytest.warns(az.BoundaryWarning):
        at_limit = fitted("NegativeBinomial", "y ~ x + d", frame.assign(y=frame.y.clip(1, 5)))
    under = fitted("Poisson", "y ~ x + d", frame.assign(y=frame.y.clip(1, 5)))
    for null, wider in (
        (poisson, fitted("Poisson", "y ~ x + d + rare", frame)),
        small,
        (under, at_limit),
    ):
        assert null.lr_test(wider, n_resamples=49, **QUIET).refit == "full"
    with pytest.warns(ModelWarning, match="One step is not valid here"):
        under.lr_test(at_limit, n_resamples=49, refit="one-step", **QUIET)
    with pytest.raises(ValueError, match="alternative without covariates"):
        poisson.lr_test(az.Geometric(frame.y).fit(), refit="one-step")
    with pytest.raises(ValueError, match="same groups"):
        fitted("Normal", "y ~ x", panel(9)).lr_test(
            fitted("Normal", "y ~ x + (1 | g)", panel(9)), refit="one-step"
        )
    with pytest.raises(ValueError, match="cannot use refit"):
        small[0].lr_test(small[1], "chi2", refit="full")


def test_the_bootstrap_compares_by_one_approximation():
    frame = pd.read_csv(DATA / "salamanders.csv")
    null, wider = (
        az.NegativeBinomial.from_formula(f"count ~ spp {x} mined + (1 | site)", frame) for x in "+*"
    )
    laplace = 2 * (wider.fit(n_nodes=1).llf - null.fit(n_nodes=1).llf)
    with pytest.warns(ModelWarning, match="compared by Laplace"):
        found = null.fit().lr_test(wider.fit(n_nodes=1), **QUIET)
    assert found.refit == "one-step" and found.statistic == pytest.approx(laplace, abs=1e-4)


@pytest.mark.parametrize("mean_known", [True, False])
def test_recombined_sums_keep_their_skewness(mean_known):
    rng = np.random.default_rng(0)
    by_block = rng.exponential(size=(3000, 6, 1)) - mean_known
    sums = recombined(by_block, 5000, rng, mean_known)[:, 0] + 6 * mean_known
    assert stats.kstest(sums, stats.gamma(6).cdf).statistic < 0.035
    assert stats.kstest(sums, stats.norm(6, 6**0.5).cdf).statistic > 0.04


def test_recombined_checks_agree_with_simulated_ones(monkeypatch):
    case = Case("HurdleGamma")
    fit = case.regression(case.frame(500)).fit()
    simulated = fit.check_fit(**QUIET).table
    monkeypatch.setattr(OneStep, "affordable_draws", 0)
    mixed = fit.check_fit(**QUIET).table
    assert not mixed.equals(simulated)
    assert_allclose(mixed.pvalue, simulated.pvalue, atol=0.09)  # four standard errors


def test_recombined_groups_agree_with_simulated_ones(monkeypatch):
    fit = fitted("Normal", "y ~ x + (1 | g)", panel(25, 6))
    simulated, mixed = fit.check_fit(**QUIET).table, fit.ks_test(**QUIET).null_distribution
    monkeypatch.setattr(GroupStep, "affordable_draws", 0)
    # Four errors of a standardised sum whose mean rests on 200 samples, beside one on 999.
    assert_allclose(
        fit.check_fit(**QUIET).table.statistic ** 0.5, simulated.statistic**0.5, atol=0.31
    )
    monkeypatch.setattr(GroupStep, "n_simulated", lambda _, size, **__: size)
    assert stats.ks_2samp(mixed, fit.ks_test(**QUIET).null_distribution).pvalue > 1e-3


def test_a_separated_fit_steps_in_its_other_parameters():
    frame = Case("ZeroInflatedPoisson").frame(450).assign(f=list("abc") * 150)
    with pytest.warns(az.BoundaryWarning, match="separation"):
        fit = fitted(
            "ZeroInflatedPoisson", "y ~ x + d | f", frame.assign(y=frame.y * (frame.f != "c"))
        )
    quick, full = (fit.check_fit(300, refit=x, **QUIET) for x in ("auto", "full"))
    assert quick.refit == "one-step"
    assert_allclose(quick.table.pvalue, full.table.pvalue, atol=0.16)  # four standard errors


def test_a_choice_tests_a_zero_part_by_local_fits():
    terms = "fem + mar + kid5 + phd + ment"
    frame = pd.read_csv(DATA / "biochemists.csv")
    choice = az.select_model(f"art ~ {terms} | {terms}", frame, candidates=["nb", "zinb"], **QUIET)
    assert choice.best_name == "ZeroInflatedNegativeBinomial"
    assert 0.01 < choice.lr_pvalues.loc["NegativeBinomial", choice.best_name] <= 0.05
