"""Tests that stop early keep exact p-values."""

import numpy as np
import pytest

from aziad_sm._inference.resampling.bootstrap import Plan, run_tests
from aziad_sm._inference.resampling.parallel import Seed, Workers


def outcomes(statistics, alpha, n_resamples):
    def draw(going, size, seed):
        return seed.generator().random((len(going), size))

    plan = Plan("parametric", n_resamples, Seed.from_rng(0), Workers(), alpha)
    return run_tests(statistics, draw, 0, plan)


@pytest.mark.parametrize(
    ("alpha", "n_resamples"), [(0.05, 999), (0.05, 200), (0.01, 999), (0.3, 99)]
)
def test_p_values_are_exact_at_every_level(alpha, n_resamples):
    statistics = (np.arange(20_000) + 0.5) / 20_000
    found = outcomes(statistics, alpha, n_resamples)
    pvalues = np.array([x.pvalue for x in found])
    for attained in np.unique(pvalues)[::3]:
        error = np.sqrt(attained * (1 - attained) / 20_000)
        assert np.mean(pvalues <= attained) == pytest.approx(attained, abs=3 * error + 1e-4)
    assert np.mean([len(x.null) for x in found]) < 0.6 * n_resamples


def test_verdicts_agree_with_the_truth_about_as_often_as_without_stopping():
    statistics = 1 - (np.arange(4000) + 0.5) / 20_000
    wrong = [
        np.mean(
            [(x.pvalue <= 0.05) != (x.statistic >= 0.95) for x in outcomes(statistics, alpha, 999)]
        )
        for alpha in (0.05, None)
    ]
    assert wrong[0] < 1.4 * wrong[1]
