"""Influence measures and the chi-square diagnostic."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import Case
from numpy.testing import assert_allclose

import aziad_sm as az


def test_influence_equals_statsmodels_for_poisson(nmes):
    formula, rows = "visits ~ chronic + health", nmes.head(500)
    ours = az.Poisson.from_formula(formula, rows).fit().get_influence().summary_frame()
    theirs = smf.poisson(formula, rows).fit(disp=0).get_influence().summary_frame()
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("name", ["ZeroInflatedNegativeBinomial", "HurdleGamma"])
def test_influence_predicts_the_refit_without_a_row(name):
    case = Case(name)
    frame = case.frame(500)
    fit = case.regression(frame).fit()
    influence = fit.get_influence()
    for row in (0, 1, influence.cooks_distance[0].argmax()):
        rest = case.regression(frame.drop(row))
        step = np.linalg.solve(rest.hessian(fit.params), rest.score(fit.params))
        assert_allclose(influence.d_params[row], step, 1e-6, 1e-10)
        assert (
            np.corrcoef(influence.dfbetas[row], (fit.params - rest.fit().params) / fit.bse)[0, 1]
            > 0.99
        )
    assert influence.hat_matrix_diag.sum() == pytest.approx(5)
    assert np.isfinite(influence.summary_frame()).all().all()


def test_diagnostic_equals_statsmodels_and_counts_weights(nmes):
    formula, edges, rows = "visits ~ chronic", np.arange(6), nmes.assign(w=1 + nmes.index % 2)
    weighted = az.Poisson.from_formula(formula, rows, freq_weights="w").fit().get_diagnostic()
    theirs = smf.poisson(formula, rows.loc[rows.index.repeat(rows.w)]).fit(disp=0).get_diagnostic()
    assert_allclose(*(x.test_chisquare_prob(edges).statistic for x in (weighted, theirs)), 1e-7)


def test_the_default_chi_square_test_keeps_its_size():
    case = Case("ZeroInflatedNegativeBinomial")
    tests = [
        case.regression(case.frame(600, seed)).fit().get_diagnostic().test_chisquare_prob()
        for seed in range(100)
    ]
    assert np.mean([test.pvalue < 0.05 for test in tests]) < 0.12  # three standard errors
