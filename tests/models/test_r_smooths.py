"""Smooths against mgcv's gam with REML. tests/data/r_smooths.R made the values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import aziad_sm as az

DATA = Path(__file__).parents[1] / "data"
MGCV, MCYCLE, QUAKES, MROZ, CREDIT, STREAMS = (
    pd.read_csv(DATA / f"{name}.csv")
    for name in ("r_smooths", "mcycle", "quakes", "mroz", "credit_card", "salamanders")
)
NMES, NB = az.datasets.load_nmes(), az.NegativeBinomial
SHARES = CREDIT.eval("share = expenditure * 12 / (1e4 * income)").query("share > 0.001")
MODELS = {
    "Poisson": (az.Poisson, "stations ~ s(mag) + s(depth)", QUAKES),
    "nb": (NB, "visits ~ s(age) + s(income) + s(chronic) + health", NMES),
    "Gamma": (az.Gamma, "hours ~ s(exper) + s(age)", MROZ.query("hours > 0")),
    "betar": (az.Beta, "share ~ s(age) + s(income)", SHARES),
    "tw": (az.Tweedie, "hours ~ s(exper) + s(age) + s(nwifeinc)", MROZ),
    "normal": (az.Normal, "accel ~ s(times, k=20)", MCYCLE),
    "cubic": (az.Normal, "accel ~ s(times, k=15, bs='cr')", MCYCLE),
    "surface": (az.Gamma, "depth ~ s(long, lat)", QUAKES),
    "cycle": (az.Gamma, "depth ~ s(long * 7 % 24, bs='cc', knots=(0, 24))", QUAKES),
    "levels": (NB, "visits ~ gender + s(age, by=gender)", NMES),
    "coefficient": (NB, "stations ~ s(depth) + s(depth, by=mag)", QUAKES),
    "effects": (NB, "count ~ spp + s(cover) + (1 | site)", STREAMS),
}


@pytest.mark.filterwarnings("ignore:The basis of")
@pytest.mark.parametrize("name", MODELS)
def test_the_predictor_lies_well_inside_mgcvs_band(name):
    model, formula, data = MODELS[name]
    fit, theirs = model.from_formula(formula, data).fit(), MGCV[MGCV.model == name]
    options = {"effects": "conditional"} if name == "effects" else {}
    ours = fit.get_prediction(data.iloc[theirs.row], which="linear", **options)
    gaps = np.abs(np.asarray(ours.predicted) - theirs.linear) / theirs.se

    assert fit.converged
    assert gaps.max() < 1 and gaps.mean() < 0.3
    assert fit.edf.sum() == pytest.approx(theirs.edf.iloc[0], rel=0.1, abs=0.3)
    # mgcv's errors take the smoothness as known, as ours do before they are widened.
    fit.cov_params_default = np.asarray(fit.normalized_cov_params)
    known = fit.get_prediction(data.iloc[theirs.row], which="linear", **options).se
    assert 0.9 < np.median(known / theirs.se) < 1.1
    assert np.all(known <= ours.se * 1.0001)
