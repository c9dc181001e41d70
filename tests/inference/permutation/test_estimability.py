"""Effects of screen_effects that are infinite, or that the data do not determine."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

pytestmark = pytest.mark.filterwarnings("ignore:The least possible p-value")

ROW = np.arange(48)
DATA = pd.DataFrame({"arm": ROW % 2, "time": ROW // 2 % 2, "site": ROW // 4 % 3, "x": ROW - 20.0})
COUNTS = 1 + np.random.default_rng(0).poisson(5, 48)


def screened(formula, test, *kept, data=DATA):
    table = np.column_stack([COUNTS * DATA.eval(rows) for rows in kept])
    return az.screen_effects(table, formula, data, test=test, n_resamples=99, rng=0)


def kinds(found):
    return [phrase.partition(":")[0] for phrase in found.table["boundary"]]


def log_ratio(above, below):
    """The estimate for groups that have means of their own."""
    return np.log(COUNTS[DATA.eval(above)].mean() / COUNTS[DATA.eval(below)].mean())


def test_an_interaction_needs_counts_in_both_arms():
    kept = ("arm == 0", "arm == 1", "time == 1", "arm + time < 2")
    found = screened("~ arm * time", "arm:time", *kept)
    assert kinds(found) == ["not estimable"] * 3 + ["separation"]
    assert found.table["effect"][:3].isna().all() and found.table["effect"][3] < -10
    assert "nan *" in str(found.summary()) and found.plot().axes


def test_a_main_effect_needs_counts_at_the_reference_level_alone():
    with pytest.warns(ModelWarning, match=r"interaction \(arm:time\), this tests time where"):
        found = screened("~ arm * time", "time", "arm == 0", "arm == 1")
    assert kinds(found) == ["", "not estimable"]
    expected = log_ratio("arm == 0 and time == 1", "arm == 0 and time == 0")
    assert_allclose(found.table["effect"], [expected, np.nan], atol=1e-3)


def test_each_level_of_a_factor_is_judged_apart():
    table = screened("~ C(site)", "site", "site == 2", "site < 2").table
    first, second = table["effect_C(site)[T.1]"], table["effect_C(site)[T.2]"]
    assert_allclose(first, [np.nan, log_ratio("site == 1", "site == 0")], atol=1e-3)
    assert second[0] > 10 and second[1] < -10 and table["effect"].tolist() == second.tolist()


@pytest.mark.parametrize("unit", [1, 1e7, 1e-7])
def test_zeros_on_both_sides_hold_a_slope(unit):
    data = DATA.assign(x=unit * (ROW // 4))
    found = screened("~ x", "x", "0 <= x < 4", "x >= 24", data=data)
    assert kinds(found) == ["", "separation"]
