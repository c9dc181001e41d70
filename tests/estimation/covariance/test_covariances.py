"""Robust covariances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az


@pytest.mark.parametrize(
    ("kind", "keywords"),
    [
        ("HC0", {}),
        ("cluster", {"groups": np.arange(4406) // 20}),
        ("cluster", {"groups": np.column_stack([np.arange(4406) // 20, np.arange(4406) % 37])}),
        ("HAC", {"maxlags": 4}),
        ("HAC", {"maxlags": 3, "kernel": "uniform", "use_correction": True}),
    ],
)
def test_robust_covariances_equal_statsmodels(nmes, kind, keywords):
    formula = "visits ~ chronic + health"
    theirs = smf.poisson(formula, nmes).fit(
        disp=0, cov_type=kind, use_t=True, **({"cov_kwds": dict(keywords)} if keywords else {})
    )
    ours = az.Poisson.from_formula(formula, nmes).fit(cov_type=kind, cov_kwds=keywords, use_t=True)
    pd.testing.assert_frame_equal(ours.cov_params(), theirs.cov_params(), rtol=1e-7, atol=0)
    assert_allclose(ours.conf_int(), theirs.conf_int(), 1e-7)


def test_two_part_sandwich(zinb):
    bread, scores = zinb.cov_params().to_numpy(), zinb.model.score_obs(zinb.params)
    assert_allclose(
        zinb.model.fit(cov_type="HC0").cov_params(), bread @ scores.T @ scores @ bread, 1e-6
    )
    assert_allclose(zinb.covjhj, bread @ scores.T @ scores @ bread, 1e-6)
    assert_allclose(zinb.covjac, np.linalg.inv(scores.T @ scores), 1e-6)
    with pytest.warns(ModelWarning, match="HC0 is used"):
        zinb.model.fit(cov_type="HC3")


@pytest.mark.filterwarnings("ignore:Too few clusters")
def test_negative_eigenvalues_are_floored(nmes):
    formula, groups = "visits ~ chronic + school + health + gender", ["gender", "region"]
    codes = np.column_stack([nmes[name].cat.codes for name in groups]).astype(int)
    theirs = smf.poisson(formula, nmes).fit(disp=0, cov_type="cluster", cov_kwds={"groups": codes})
    usual = np.asarray(smf.poisson(formula, nmes).fit(disp=0).cov_params())
    sizes, vectors = linalg.eigh(theirs.cov_params(), usual)
    directions = usual @ vectors
    assert sizes[0] < -1e-6
    with pytest.warns(ModelWarning, match="negative eigenvalues"):
        fit = az.Poisson.from_formula(formula, nmes).fit(
            cov_type="cluster", cov_kwds={"groups": groups}
        )
    assert_allclose(fit.cov_params(), directions * np.maximum(sizes, 0) @ directions.T, 1e-5, 1e-10)
    assert np.all(fit.get_margeff().margeff_se > 0) and "Cameron" in str(fit.summary())


def test_errors_that_vanish_are_announced(nmes):
    with pytest.warns(ModelWarning, match="errors of Intercept, region.*mean nothing"):
        az.Poisson.from_formula("visits ~ region", nmes).fit(
            cov_type="cluster", cov_kwds={"groups": "region"}
        )
