"""Margins "at the mean" hold an exposure, an offset and the trials at theirs too."""

import numpy as np
import pandas as pd
import pytest
from cases import Case, derivative

import aziad_sm as az

FRAME = Case("ZeroInflatedPoisson").frame(151)
FRAME = FRAME.assign(t=np.exp(np.linspace(-1, 2, 151) ** 2 / 2), n=40 + FRAME.index**2 // 300)
WAYS = {
    "named exposure": ("y ~ x | x", {"exposure": "t"}),
    "offset in the formula": ("y ~ x + offset(np.log(t)) | x", {}),
    "offsets in both parts": ("y ~ x + offset(np.log(t)) | x + offset(-np.log(t))", {}),
    "named offset": ("y ~ x | x", {"offset": "t"}),
}


@pytest.mark.filterwarnings("ignore:The fitted means")
@pytest.mark.parametrize("at", ["mean", "median"])
@pytest.mark.parametrize("way", WAYS)
def test_the_margin_is_the_prediction_for_the_typical_row(way, at):
    formula, options = WAYS[way]
    fit = az.ZeroInflatedPoisson.from_formula(formula, FRAME, **options).fit()
    row = FRAME.agg([at])
    assert fit.get_margins(at).predicted[0] == pytest.approx(fit.predict(row).iloc[0])
    for name in ("x", "t"):
        slope = derivative(lambda h, x=name: fit.predict(row + h * (row.columns == x)).iloc[0], [0])
        assert fit.get_margeff(at, variables=name).margeff[0] == pytest.approx(slope[0], 1e-5)


@pytest.mark.parametrize("at", ["mean", "median"])
def test_arrays_of_exposures_and_trials(at):
    typical, x = FRAME.agg(at), pd.DataFrame({"const": 1.0, "x": FRAME.x})
    linear = np.array([1, typical.x])
    rate = az.Poisson(FRAME.y, x, exposure=FRAME.t).fit()
    assert rate.get_margins(at).predicted[0] == pytest.approx(
        typical.t * np.exp(linear @ rate.params)
    )
    share = az.Binomial(FRAME.y, x, trials=FRAME.n).fit()
    expected = typical.n / (1 + np.exp(-linear @ share.params))
    assert share.get_margins(at).predicted[0] == pytest.approx(expected)
