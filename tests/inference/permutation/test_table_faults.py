"""Tables that are transposed or hold shares."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

pytestmark = pytest.mark.filterwarnings("ignore:The least possible p-value")

SAMPLES = pd.DataFrame({"g": np.arange(20) % 2, "depth": 100.0}).rename("s{}".format)
COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(4, (20, 8)), SAMPLES.index).add_prefix("f")
SHARES = COUNTS.div(COUNTS.sum(axis=1), axis=0)


def screened(table, data=SAMPLES):
    return az.screen_effects(table, "~ g", data, test="g", exposure="total", n_resamples=19, rng=0)


@pytest.mark.parametrize(
    ("table", "data"),
    [
        (COUNTS.T, SAMPLES),
        (COUNTS[:8].T, SAMPLES[:8]),
        (COUNTS[:15].T.assign(genus="a"), SAMPLES),
        (COUNTS.T, SAMPLES.reset_index()),
        (COUNTS.T.to_numpy(), SAMPLES),
        (sparse.csr_array(COUNTS.T.to_numpy()), {"g": SAMPLES.g.to_numpy()}),
        (pd.DataFrame(COUNTS.T.to_numpy()), SAMPLES.reset_index()),
    ],
)
def test_a_transposed_table_is_named(table, data):
    with pytest.raises(ValueError, match=r"transposed.*table\.T"):
        screened(table, data)


@pytest.mark.parametrize("exposure", [SAMPLES.depth, [100] * 20])
def test_screen_names_a_transposed_table(exposure):
    with pytest.raises(ValueError, match=r"transposed.*exposure"):
        az.screen(COUNTS.T, exposure=exposure)


def test_square_tables_and_extra_samples_are_not_called_transposed():
    expected = screened(COUNTS[:8]).table["pvalue"].to_numpy()
    numbered = pd.DataFrame(COUNTS[:8].to_numpy())
    for data in (SAMPLES[:8].reset_index(), SAMPLES.reset_index()):
        assert np.array_equal(screened(numbered, data).table["pvalue"], expected)


@pytest.mark.parametrize(
    ("table", "evidence"),
    [
        (SHARES, "each row adds up to 1"),
        ((100 * SHARES).round(1).assign(genus="a"), "each row adds up to 100"),
        (sparse.csr_array(SHARES.to_numpy()), "each row adds up to 1"),
        (SHARES.to_numpy()[:, :3], "between 0 and 1"),
    ],
)
def test_a_table_of_shares_is_named(table, evidence):
    with pytest.raises(ValueError, match=f"shares and not counts: .*{evidence}"):
        screened(table)


def test_screen_fits_shares_unless_it_is_asked_for_counts():
    assert az.screen(SHARES[["f0", "f1"]], n_resamples=0).best.notna().all()
    with pytest.warns(ModelWarning, match="shares and not counts"):
        az.screen(SHARES, candidates=["nb"], n_resamples=0)
