"""Influence measures and the chi-square diagnostic."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import Case
from numpy.testing import assert_allclose
from statsmodels.genmod.families import Poisson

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


def test_repeated_labels_give_a_row_for_each_row(nmes):
    rows = nmes.head(50)
    fits = [
        az.Poisson.from_formula("visits ~ age", x).fit() for x in (rows, rows.set_axis([7, 8] * 25))
    ]
    plain, repeated = (fit.get_influence().summary_frame() for fit in fits)
    assert list(repeated.index) == [7, 8] * 25 and np.array_equal(plain, repeated)


@pytest.mark.parametrize(
    "truth",
    [{"phi": 0.91, "r": 1.5, "p": 0.4}, {"phi": 0.3, "r": 1, "p": 2.5e-5}],
    ids=["91% zeros", "huge counts"],
)
def test_the_chi_square_test_on_sparse_and_on_huge_counts(truth):
    model = az.HurdleNegativeBinomial
    samples = model.distribution(**truth).rvs((200, 700), rng=0)
    pvalues = [model(y).fit().get_diagnostic().test_chisquare_prob().pvalue for y in samples]
    assert 0.005 <= np.mean(np.less(pvalues, 0.05)) < 0.1  # three standard errors
    assert np.isfinite(pvalues).all()
    assert (
        az.HurdlePoisson(samples.ravel()[:3000] // (1 if truth["phi"] > 0.9 else 100))
        .fit()
        .get_diagnostic()
        .test_chisquare_prob()
        .pvalue
        < 0.01
    )


def test_the_diagnostic_can_be_pickled(zinb):
    diagnostic = zinb.get_diagnostic(5)
    loaded = pickle.loads(pickle.dumps(diagnostic))
    assert np.array_equal(loaded.probs_predicted, diagnostic.probs_predicted)
    assert loaded.test_chisquare_prob().pvalue == diagnostic.test_chisquare_prob().pvalue


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("name", "options"), [("HurdleNormal", {"dispersion": "~ d"}), ("Poisson", {"quasi": True})]
)
def test_influence_does_not_depend_on_units(name, options, unit):
    frame = Case("HurdleGamma").frame(100)
    measures = []
    for rows in (frame, frame.assign(y=frame.y * unit, x=frame.x / unit**2)):
        found = Case(name).regression(rows, **options).fit().get_influence()
        others = [found.resid_score(), found.resid_score_factor(), found.hat_matrix_exog_diag]
        measures.append(np.column_stack([found.summary_frame(), *others]))
    assert_allclose(*measures, 1e-4, 1e-7)


def test_a_quasi_fits_studentised_residuals_are_the_glms():
    frame = Case("HurdleGamma").frame(100)
    ours = az.Poisson.from_formula("y ~ x", frame, quasi=True).fit().get_influence()
    theirs = smf.glm("y ~ x", frame, family=Poisson()).fit(scale="X2", tol=1e-12)
    assert ours.scale == pytest.approx(theirs.scale)
    assert_allclose(ours.resid_studentized, theirs.get_influence().resid_studentized, 1e-5)
