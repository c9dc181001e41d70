"""A smooth beside each other option: at its penalised maximum, however it is written."""

import numpy as np
import pytest
from measures import outcome
from numpy.testing import assert_allclose
from recipes import OPTIONS, RANDOM, rotated

from aziad_sm._fitting.record import fit_of

REFUSED = {
    "quasi": "likelihood chooses the smoothness",
    "constraints": "treat the smooths as unpenalised",
    "penalty": "treat the smooths as unpenalised",
}
ANALYSES = list(rotated((option, "smooth") for option in OPTIONS))
CHANGES = (
    "outcome's units",
    "covariates' units",
    "reference level",
    "order of rows",
    "offset()",
    "pickled model",
    "pickled results",
)


def measures(analysis, results):
    new = analysis.new_rows()
    means = results.get_prediction(**new).summary_frame().iloc[:, :2] / analysis.y_unit
    margins = results.get_margeff(variables="x").tvalues
    assert "s(x * abs(x))" in results.summary().as_text()
    return [results.edf, means, margins, results.anova()["statistic"]]


@pytest.mark.parametrize("analysis", ANALYSES, ids=str)
def test_a_smooth_beside_an_option(analysis):
    results, _ = outcome(analysis.fit)
    if reason := REFUSED.get(analysis.options[0]):
        assert reason in results
        return
    assert results.converged
    assert results.model.loglike(results.params) == pytest.approx(results.llf, abs=1e-3)

    # The score balances the penalty's slope.
    params, pull = results.params.to_numpy(), np.zeros(len(results.params))
    for smooth in fit_of(results).smooths:
        pull[smooth.places] = smooth.penalty * params[smooth.places]
    errors = np.sqrt(np.diag(results.normalized_cov_params))
    if not results.boundary:
        assert np.abs((results.model.score(params) - pull) * errors).max() < 0.02

    changed = analysis.changed(*CHANGES)
    found, expected = (outcome(measures, x, outcome(x.fit)[0])[0] for x in (changed, analysis))
    assert not isinstance(expected, str), expected
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, *[5e-3 if analysis.has(*RANDOM) else 2e-4] * 2)
