"""The values of Dousti Mousavi, Aldirawi and Yang (2023), where the paper is right.

Values called "scipy's" are maxima that ``scipy.optimize`` finds for likelihoods written with
``scipy.stats`` and ``scipy.special``. They stand where the paper has fewer digits, or is wrong.
"""

import numpy as np
import pytest
from cases import paper_sample
from numpy.testing import assert_allclose
from scipy import special, stats

import aziad_sm as az


def fit(model, sample, **options):
    return model(**paper_sample(sample), **options).fit()


def test_hurdle_geometric():
    # The paper's example of zih.mle.
    found = fit(az.HurdleGeometric, "geometric_hurdle")
    assert_allclose(found.params, [0.3015, 0.29423], atol=5e-6)
    assert found.llf == pytest.approx(-4101.05, abs=0.005)


def test_poisson_intervals():
    # The output of FI.ZI in the paper's test of zero inflation in Poisson data.
    hurdle = fit(az.HurdlePoisson, "poisson")
    # The paper's optimiser stops at a lambda that is right to about five digits.
    assert_allclose(np.linalg.inv(hurdle.fisher_information()), np.diag([0.248319, 2.55894]), 1e-5)
    assert_allclose(hurdle.conf_int(), [[0.42811, 0.48989], [0.79374, 0.99203]], atol=1e-5)
    assert_allclose(fit(az.Poisson, "poisson").conf_int(), [[0.76194, 0.87406]], atol=5e-6)


def test_zero_test_on_the_poisson_sample():
    # The interval and the mean are the paper's. The p-value is from scipy's two maxima.
    test = fit(az.HurdlePoisson, "poisson").zero_test()
    assert test.pvalue == pytest.approx(0.0587, abs=5e-5)
    assert_allclose(test.phi_interval, [0.42811, 0.48989], atol=5e-6)
    assert test.baseline_prob_zero == pytest.approx(np.exp(-0.818))


def test_bnb_ridge():
    # scipy's; the paper's table of the BNB hurdle has them to two decimals.
    with pytest.warns(az.BoundaryWarning, match="r = beta"):
        found = fit(az.HurdleBetaNegativeBinomial, "bnb_hurdle_10000")
    assert found.llf == pytest.approx(-19232.338, abs=5e-4)
    assert_allclose(found.params[1:], [3.813, 7.697, 3.813], atol=5e-4)
    assert list(np.isnan(found.bse)) == [False, True, False, True]
    assert np.linalg.cond(found.fisher_information()) > 1e10


@pytest.mark.parametrize(
    ("rows", "real", "whole"),
    [
        (10_000, -19232.338, -19232.355),
        (50_000, -96201.680, -96201.715),
        (200_000, -384542.024, -384542.25),
        (1_000_000, -1921040.147, -1921041.5),
    ],
)
def test_bnb_convergence(rows, real, whole):
    # ``real`` is scipy's. ``whole`` is the least value that rounds to that of the paper's table.
    model, sample = az.HurdleBetaNegativeBinomial, f"bnb_hurdle_{rows}"
    found, restricted = fit(model, sample), fit(model, sample, integer=True)
    assert found.llf == pytest.approx(real, abs=5e-4)
    assert found.params[1] >= found.params[3]
    assert whole <= restricted.llf <= found.llf
    assert restricted.params[1] == round(restricted.params[1])


def test_beta_binomial_with_whole_n():
    # scipy's at n = 5; the paper's table of the beta-binomial hurdle has fewer digits.
    small, large = (fit(az.HurdleBetaBinomial, f"bb_hurdle_{n}") for n in (10_000, 1_000_000))
    assert_allclose([*small.params[1:], small.llf], [5, 7.861, 2.968, -12579.309], atol=5e-4)
    assert large.params[1] == 5
    assert large.llf == pytest.approx(-1250610.10, abs=0.005)


def test_real_n_cannot_beat_the_empirical_distribution():
    # The lower bound is the paper's maximum for a whole n.
    counts = paper_sample("bb_hurdle_10000")["freq_weights"]
    found = fit(az.HurdleBetaBinomial, "bb_hurdle_10000", integer=False)
    assert found.params[1] >= 5
    assert -12579.31 < found.llf <= counts @ np.log(counts / counts.sum())


def test_zinb_intervals_are_the_corrected_ones():
    # The variance of the score at scipy's maximum, summed over the counts, gives these values.
    found = fit(az.ZeroInflatedNegativeBinomial, "zinb")
    assert_allclose(np.diag(found.cov_params()) * 1000, [0.24496, 580.64, 0.15124], 5e-5)
    assert_allclose(found.conf_int(), [[0.3983, 0.4597], [8.769, 11.756], [0.1801, 0.2283]], 3e-4)


def test_inverse_information_follows_the_papers_theorem():
    phi, r, p = 0.4, 2.0, 0.3
    y, own = np.arange(2000), p**r
    trigamma = special.polygamma(1, r) - stats.nbinom.pmf(y, r, p) @ special.polygamma(1, y + r)
    inverse = np.linalg.inv([[trigamma, -1 / p], [-1 / p, r / p**2 / (1 - p)]])
    slope, d = np.array([np.log(p), r / p]), phi + (1 - phi) * own
    c = inverse @ slope
    d_delta = d - phi * own * slope @ c
    share = phi * own / (d_delta - own)
    found = np.linalg.inv(az.ZeroInflatedNegativeBinomial([1]).information([phi, r, p]))
    assert_allclose(found[0], [phi * (1 - phi) * d_delta / (d_delta - own), *(-share * c)], 1e-8)
    assert_allclose(found[1:, 1:], (inverse + share * np.outer(c, c)) / (1 - phi), 1e-8)


def test_zero_inflated_geometric_information():
    phi, p = 0.3, 0.2
    corner = (1 - phi) * (phi * (1 - p) + p * (1 - phi) + phi * p**2) / (p**2 * (1 - p))
    expected = np.array([[(1 - p) / (1 - phi), 1], [1, corner]]) / (phi + (1 - phi) * p)
    assert_allclose(az.ZeroInflatedGeometric([1]).information([phi, p]), expected)


def test_beta_binomial_information_is_the_papers_where_n_is_regular():
    n, a, b = 400, 2.0, 30.0
    y, trigamma = np.arange(n + 1), lambda x: special.polygamma(1, x)
    mass, total = stats.betabinom.pmf(y, n, a, b), trigamma(n + a + b)
    rest = mass @ trigamma(n - y + b) - total
    row = [trigamma(n + 1) + rest - mass @ trigamma(n - y + 1), -total, rest]
    assert_allclose(az.BetaBinomial([1]).information([n, a, b])[0], -np.array(row), 1e-7)


@pytest.mark.parametrize(
    ("baseline", "plain", "two_part"),
    [
        ("Poisson", -19859.1702, -17470.1186),
        ("Geometric", -12492.8483, -12491.7356),
        ("NegativeBinomial", -12492.8294, -12490.0023),
        ("BetaBinomial", -12492.8294, -12490.0023),
        ("BetaNegativeBinomial", -12478.4781, -12454.8204),
    ],
)
def test_nmes_maxima(nmes, baseline, plain, two_part):
    # scipy's. The beta-binomial ends at its limit, the negative binomial.
    found = [
        getattr(az, p + baseline)(nmes.visits).fit().llf for p in ("", "ZeroInflated", "Hurdle")
    ]
    assert_allclose(found, [plain, two_part, two_part], atol=5e-5, rtol=0)


def test_nmes_conclusion(nmes):
    # The choice is the paper's, and the estimates and the distance are those of scipy's maximum.
    # The p-values have no outside source: their ranges guard against a change.
    choice = az.select_model(nmes["visits"], rng=0, progress=False)
    best = choice.best
    assert type(best.model) is az.ZeroInflatedBetaNegativeBinomial
    assert_allclose(best.params.iloc[1:], [14.452, 5.906, 2.126], atol=5e-4)
    assert list(choice.lr_pvalues) == [choice.best_name, "HurdleBetaNegativeBinomial"]
    assert choice.table.loc[choice.best_name, "ks_statistic"] == pytest.approx(0.00686, abs=5e-6)
    assert 0.17 < choice.table.loc[choice.best_name, "ks_pvalue"] < 0.3
    assert 0.78 < best.ks_test("A", rng=0).pvalue < 0.92
