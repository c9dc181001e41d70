"""zero_test on the side of fewer zeros, where the chi-square reference is too short."""

import numpy as np
import pytest
from scipy import stats

import aziad_sm as az

pytestmark = pytest.mark.filterwarnings("ignore::aziad_sm.BoundaryWarning")

NARROW = np.repeat(range(6), [8, 30, 32, 19, 8, 3])  # less spread than a Poisson or a binomial


@pytest.mark.parametrize(
    ("model", "limit", "options"),
    [
        (az.NegativeBinomial, az.Poisson, {}),
        (az.BetaNegativeBinomial, az.Poisson, {}),
        (az.NegativeBinomial, az.Poisson, {"exog": np.ones(100)}),
        (az.BetaBinomial, az.Binomial, {"trials": 30}),
    ],
)
def test_a_shape_at_its_limit_has_the_bound_of_kodde_and_palm(model, limit, options):
    fit = model(NARROW, **options).fit()
    simpler = limit(NARROW, **options).fit().zero_test("less")
    tails = stats.chi2.sf(simpler.statistic, [1, 2])
    assert simpler.pvalue == pytest.approx(tails[0] / 2)
    assert fit.zero_test("less").pvalue == pytest.approx(tails.mean(), rel=1e-4)
    assert fit.zero_test().pvalue == pytest.approx(tails[0], rel=1e-4)


def test_the_bias_of_many_coefficients_is_taken_off():
    # Given their total, m Poisson counts are multinomial, and each is zero with the chance
    # (1 - 1/m)**total. The fit says exp(-total/m), and the gap is the bias that is approximated.
    groups, size = 12, 20
    y = np.tile(np.repeat(range(5), [2, 6, 6, 4, 2]), groups)
    mean = y.mean()
    chance = np.exp(-mean)
    bias = len(y) * (chance - (1 - 1 / size) ** (mean * size))
    error = np.sqrt(len(y) * chance * (1 - chance - mean * chance))
    fit = az.Poisson(y, np.repeat(np.eye(groups), size, axis=0)).fit()
    found = fit.zero_test("less")
    shift = np.sqrt(found.statistic) - stats.norm.isf(found.pvalue)
    assert shift == pytest.approx(bias / error, rel=1 / size)  # the order of the next term
    assert fit.zero_test().pvalue == pytest.approx(2 * found.pvalue)
