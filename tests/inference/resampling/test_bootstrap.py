"""The KS, likelihood-ratio, zero and Vuong tests."""

import numpy as np
import pytest
from cases import Case, every_model
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import aziad_sm as az
from aziad_sm._distributions.zeros import TREATMENTS
from aziad_sm._estimation.model.family import Family
from aziad_sm._estimation.tables.fit import TableFitter
from aziad_sm._estimation.tables.frequencies import Tables
from aziad_sm._inference.resampling.samples import TableSamples

METHODS = ["parametric", "A", "B"]


def supremum(y, frozen):
    """By brute force, on both sides of every value and of zero."""
    points = np.unique(np.append(y, 0))
    points = np.concatenate([points, points - np.maximum(1e-12, 1e-15 * points)])[:, None]
    return np.abs((y <= points).mean(axis=1) - frozen.cdf(points).mean(axis=1)).max()


@every_model
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("covariates", [False, True])
def test_ks_and_lr_run_for_every_model(case, method, covariates):
    frame = case.frame(150)
    fit = (case.regression(frame) if covariates else case.plain(frame.y)).fit()
    test = fit.ks_test(method, 9, rng=0)
    assert test.statistic == pytest.approx(
        supremum(frame.y.to_numpy(), fit.get_distribution()), abs=1e-9
    )
    assert test.n_failed == 0 and len(test.null_distribution) == 9
    assert test.pvalue == (1 + np.sum(test.null_distribution >= test.statistic - 1e-7)) / 10
    if covariates:
        ratio = case.model(frame.y, **case.options).fit().lr_test(fit, method, 9, rng=0)
        assert ratio.n_failed == 0 and ratio.statistic > 0
        assert method == "A" or np.all(ratio.null_distribution > -1e-5)  # the null is nested


def closed_form_maximum(name, y):
    """The highest log-likelihood of a geometric hurdle, or of a normal with or without zeros."""
    own = y[y != 0]
    zeros = stats.bernoulli.logpmf(y == 0, np.mean(y == 0)).sum()
    if name == "HurdleGeometric":
        return zeros + stats.geom.logpmf(own, 1 / own.mean()).sum()
    return zeros + stats.norm.logpdf(own, own.mean(), own.std()).sum()


@every_model
@pytest.mark.parametrize("method", METHODS)
def test_a_likelihood_ratio_of_two_families_without_covariates(case, method):
    y = np.abs(case.frame(150).y.to_numpy())
    rival = (
        "HurdleGeometric"
        if case.discrete
        else "HurdleNormal"
        if case.prefix or case.own_zeros
        else "Normal"
    )
    # A model that is the rival under another name meets it as the alternative of a third.
    if case.baseline == "Normal" or (case.baseline == "Geometric" and case.prefix):
        null = Case(case.prefix + ("Poisson" if case.discrete else "Gamma")).plain(y).fit()
        alternative = case.plain(y).fit()
    else:
        null = case.plain(y).fit()
        alternative = getattr(az, rival)(y).fit()
    test = null.lr_test(alternative, method, 9, rng=0)
    assert test.statistic == pytest.approx(2 * (closed_form_maximum(rival, y) - null.llf), abs=1e-6)
    assert test.n_failed == 0 and np.ptp(test.null_distribution) > 0
    assert test.pvalue == (1 + np.sum(test.null_distribution >= test.statistic - 1e-7)) / 10


@pytest.mark.parametrize(
    "name",
    ["HurdleBetaNegativeBinomial", "ZeroInflatedNegativeBinomial", "BetaBinomial", "Poisson"],
)
@pytest.mark.parametrize("covariates", [False, True])
def test_the_supremum_on_wide_counts(name, covariates):
    y = az.HurdleBetaNegativeBinomial.distribution(phi=0.1, r=3000, alpha=0.8, beta=3).rvs(
        120, rng=0
    )
    options = {
        "offset": np.linspace(0, 1, 120),
        "trials": y.max() if name == "BetaBinomial" else None,
    }
    fit = getattr(az, name)(y, **(options if covariates else {})).fit()
    assert fit.ks_test("A", 1, rng=0).statistic == pytest.approx(
        supremum(y, fit.get_distribution()), abs=1e-9
    )


@pytest.mark.parametrize(
    "frozen",
    [
        az.HurdleBetaNegativeBinomial.distribution(phi=0.2, r=50, alpha=0.4, beta=1e-9),
        az.ZeroInflatedNegativeBinomial.distribution(phi=0.2, r=0.5, p=0.01),
        az.BetaBinomial.distribution(n=90, alpha=0.4, beta=0.3),
        az.HurdleNegativeBinomial.distribution(phi=0.2, r=1e-9, p=1e-5),
        az.NegativeBinomial.distribution(r=8192e3, p=1 / 1.001),
    ],
    ids=repr,
)
def test_simulated_tables_match_the_cdf(frozen):
    samples = TableSamples(Tables.from_sample(np.arange(2000.0) % 9))
    with np.errstate(all="ignore"):
        values, counts = samples.simulate(
            frozen._mixture.map(np.atleast_2d), np.random.default_rng(0), 20
        ).tables.cells()
    grid = np.append(0, np.append(np.geomspace(1, 1e9, 80), [8191, 8192, 8193]))
    empirical = [counts[values <= point].sum() / 40_000 for point in grid]
    assert np.all(counts.sum(axis=1) == 2000)
    assert np.abs(empirical - frozen.cdf(grid)).max() < stats.kstwo.isf(1e-4, 40_000)


def simulated_for_distances(frozen, rows, size):
    data = TableSamples(Tables.from_sample(1.0 * frozen.rvs(rows, rng=0))).for_distances()
    return data.simulate(frozen._mixture.map(np.atleast_2d), np.random.default_rng(0), size)


@pytest.mark.parametrize("zeros", TREATMENTS.values(), ids=list(TREATMENTS))
@pytest.mark.parametrize(
    ("frozen", "rows"),
    [
        (az.NegativeBinomial.distribution(r=0.1, p=0.005), 300),
        (az.BetaNegativeBinomial.distribution(r=3, alpha=1.5, beta=0.8), 300),
        # Samples from the negative binomial limit have maxima both on it and just off it.
        (az.BetaBinomial.distribution(n=4e8, alpha=3, beta=4e7), 300),
        # These often have a second maximum, at n = max(y).
        (az.BetaBinomial.distribution(n=50_000, alpha=0.04, beta=1.5), 220),
    ],
    ids=repr,
)
@np.errstate(all="ignore")
def test_refits_from_the_source_give_the_distances_of_full_fits(frozen, rows, zeros):
    samples = simulated_for_distances(frozen, rows, 60)
    baseline = frozen._mixture.baseline
    assert samples.fitter.warm_start(baseline) is not None
    family = Family(baseline, zeros, integer=baseline.bounded)
    quick, full = samples.fit(family, None), TableSamples(samples.tables).fit(family, None)
    assert quick.converged.all()
    assert_allclose(quick.llf, full.llf, atol=5e-3, rtol=0)
    assert_allclose(samples.distance(quick.mixture), samples.distance(full.mixture), atol=1e-3)


@np.errstate(all="ignore")
def test_a_refit_that_fails_from_the_source_gets_the_usual_starts():
    tables = simulated_for_distances(az.NegativeBinomial.distribution(r=2, p=0.1), 300, 20).tables
    far = az.NegativeBinomial.distribution(r=2, p=1e-40)._mixture.map(np.atleast_2d)
    fitter = TableFitter(tables, maxiter=5, rough=True, source=far)
    families = [Family(far.baseline, zeros) for zeros in TREATMENTS.values()]
    TableFitter.prepare((fitter, family) for family in families)
    for family in families:
        assert fitter.fit(family).converged.all()
        assert_allclose(fitter.fit(family).llf, TableFitter(tables).fit(family).llf, 0, 1e-3)


def test_the_normal_case_is_lilliefors_test():
    y = np.random.default_rng(0).normal(size=100)
    null = az.Normal(y).fit().ks_test(n_resamples=4000, rng=0).null_distribution
    theirs = stats.goodness_of_fit(stats.norm, y, statistic="ks", n_mc_samples=4000, random_state=0)
    assert stats.ks_2samp(null, theirs.null_distribution).pvalue > 1e-3
    # Without refits the statistic has Kolmogorov's own distribution.
    assert (
        stats.kstest(
            az.Normal(y).fit().ks_test("A", 4000, rng=0).null_distribution, stats.kstwo(100).cdf
        ).pvalue
        > 1e-3
    )


def test_a_regular_likelihood_ratio_is_chi_square():
    y = az.Poisson.distribution(lam=1.5).rvs(3000, rng=0)
    null, alternative = az.Poisson(y).fit(), az.HurdlePoisson(y).fit()
    test = null.lr_test(alternative, n_resamples=2000, rng=0)
    assert test.statistic == 2 * (alternative.llf - null.llf)
    assert stats.kstest(test.null_distribution, stats.chi2(1).cdf).pvalue > 1e-3
    at_edge = null.lr_test(
        az.ZeroInflatedPoisson(y).fit(), n_resamples=2000, rng=0
    ).null_distribution
    # Half of the samples have too few zeros (Self and Liang 1987); this is four standard errors.
    assert np.mean(at_edge < 1e-6) == pytest.approx(0.5, abs=0.045)


def rejection_rate(truth, tested, rows, samples):
    rng = np.random.default_rng(0)
    table = az.screen(
        truth.rvs((rows, samples), rng=rng),
        candidates=[tested],
        n_resamples=39,
        rng=rng,
        progress=False,
    ).table
    return np.mean(table["ks_pvalue"] <= 0.05)


def test_size_and_power():
    zip_ = az.ZeroInflatedPoisson.distribution(phi=0.3, lam=10)
    zinb = az.ZeroInflatedNegativeBinomial.distribution(phi=0.3, r=5, p=0.2)
    zibb = az.ZeroInflatedBetaBinomial.distribution(phi=0.3, n=5, alpha=8, beta=3)
    assert 0.03 <= rejection_rate(zip_, "zip", 100, 1200) <= 0.07  # three standard errors
    assert 0.02 <= rejection_rate(zinb, "zinb", 100, 500) <= 0.08  # three standard errors
    # The models are those of the paper's study of power. The floors have no outside source.
    assert rejection_rate(zinb, "zip", 30, 500) >= 0.8
    assert rejection_rate(zibb, "zip", 30, 500) >= 0.55


def test_failed_refits_are_counted():
    fit = az.HurdleGamma([0, 0, 0, 0, 0, 1.2, 3.4, 0.7]).fit()
    with pytest.warns(ConvergenceWarning, match=r"\d+ of 200 refits failed"):
        test = fit.ks_test(n_resamples=200, rng=0)
    # A sample with one non-zero value has no maximum.
    assert test.n_failed == pytest.approx(200 * stats.binom.pmf(1, 8, 3 / 8), abs=14)  # 3.1 sds
    assert len(test.null_distribution) == 200 - test.n_failed


def test_zero_test_references():
    y = az.ZeroInflatedNegativeBinomial.distribution(phi=0.15, r=4, p=0.5).rvs(500, rng=0)
    plain, hurdle = az.NegativeBinomial(y).fit(), az.HurdleNegativeBinomial(y).fit()
    statistic = 2 * (hurdle.llf - plain.llf)
    for fit in (plain, hurdle):
        both, more, fewer = (fit.zero_test(side) for side in ("two-sided", "greater", "less"))
        assert_allclose(
            [both.statistic, more.statistic, fewer.statistic], [statistic, statistic, 0]
        )
        assert_allclose(
            [both.pvalue, more.pvalue, fewer.pvalue],
            [*stats.chi2.sf(statistic, 1) * np.array([1, 0.5]), 1],
        )
    constant = az.HurdleNegativeBinomial(y, np.ones(500)).fit()
    assert_allclose(
        [constant.zero_test(side).statistic for side in ("two-sided", "greater")], statistic, 1e-6
    )


def test_zero_test_with_covariates():
    case = Case("Poisson")
    frame = case.frame(3000)
    assert case.regression(frame).fit().zero_test().pvalue > 1e-3
    thinned = frame[(frame.y > 0) | (frame.index % 2 == 0)]
    padded = frame.assign(y=frame.y * (frame.index % 10 > 0))
    for rows, side, other in ((thinned, "less", "greater"), (padded, "greater", "less")):
        fit = Case("HurdlePoisson").regression(rows).fit()
        assert fit.zero_test(side).pvalue < 1e-6 and fit.zero_test().pvalue < 1e-6
        assert fit.zero_test(other).pvalue == 1


@pytest.mark.parametrize(
    ("first", "second", "nested"),
    [
        ("Poisson chronic", "ZeroInflatedPoisson chronic|school", True),
        ("Poisson chronic", "ZeroInflatedNegativeBinomial chronic+age", True),
        ("HurdlePoisson chronic|age", "HurdleBetaNegativeBinomial chronic|age", True),
        ("Poisson 1", "HurdlePoisson 1", True),
        ("Poisson health", "HurdlePoisson health|health", True),
        ("ZeroInflatedPoisson 1", "HurdlePoisson age", True),
        ("Geometric age", "HurdleGeometric age|age", True),
        ("HurdleExponential age", "ZeroInflatedGamma age", True),
        ("Poisson chronic", "HurdlePoisson chronic|chronic", False),
        ("Poisson chronic", "Poisson age", False),
        ("ZeroInflatedPoisson chronic", "NegativeBinomial chronic", False),
        ("HurdleGamma age", "HurdleLogNormal age", False),
    ],
)
def test_vuong_refuses_nested_models(nmes, first, second, nested):
    fits = [
        getattr(az, name).from_formula(f"visits ~ {terms}", nmes).fit()
        for name, terms in map(str.split, (first, second))
    ]
    for one, other in (fits, fits[::-1]):
        if nested:
            with pytest.raises(ValueError, match=r"does not apply.*nested.*lr_test"):
                one.vuong_test(other)
        else:
            assert np.sign(one.vuong_test(other).statistic) == np.sign(one.llf - other.llf)


def test_zero_test_when_few_zeros_are_expected():
    fit = az.Poisson(np.repeat(range(1, 9), [9, 16, 21, 20, 15, 10, 6, 3])).fit()
    no_zeros = (1 - np.exp(-fit.params[0])) ** 100
    assert_allclose(
        [fit.zero_test("less").pvalue, fit.zero_test().pvalue], [no_zeros, 2 * no_zeros]
    )
