"""Fits without covariates land on the maximum, and say so when it lies on a boundary."""

import numpy as np
import pytest
from cases import (
    CASES,
    CONTAINS_WITHOUT_COVARIATES,
    COUNT_CASES,
    TRIALS,
    bnb,
    every_count_model,
    every_model,
    exact_loglike,
)
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import aziad_sm as az
from aziad_sm._distributions.baselines import BASELINES
from aziad_sm._distributions.zeros import HURDLE, TREATMENTS
from aziad_sm._estimation.model.family import Family
from aziad_sm._estimation.tables.fast_likelihood import FORMS, FastObjective
from aziad_sm._estimation.tables.fit import TableFitter
from aziad_sm._estimation.tables.frequencies import Tables
from aziad_sm._estimation.tables.likelihood import TableLikelihood
from aziad_sm._estimation.transforms.shapes import ShapeCoordinates
from aziad_sm._inference.resampling.samples import TableSamples
from aziad_sm._numerics.jets import constants, dense


def wide_parameters(case, rng):
    def between(low, high):
        return 10 ** rng.uniform(low, high)

    natural = {
        "Poisson": lambda: [between(-2, 6)],
        "Geometric": lambda: [special.expit(rng.uniform(-10, 4))],
        "NegativeBinomial": lambda: [between(-2, 3), special.expit(rng.uniform(-9, 5))],
        "GeneralizedPoisson": lambda: [between(-1, 4), between(-2, 2)],
        "ConwayMaxwellPoisson": lambda: [between(-1, 2), between(-2, 2)],
        "Binomial": lambda: [special.expit(rng.uniform(-5, 5))],
        "BetaBinomial": lambda: [np.ceil(between(0, 4)), between(-2, 2), between(-2, 2)],
        "BetaNegativeBinomial": lambda: [between(-1, 3), between(-0.3, 2), between(-2, 2)],
    }[case.baseline]()
    return [rng.choice([0, 0.3, 0.7, 0.97])] * bool(case.prefix) + natural


@every_count_model
@pytest.mark.parametrize("rows", [2, 12, 60, 1000])
def test_no_fit_scores_below_the_truth_or_a_model_that_it_contains(case, rows):
    rng = np.random.default_rng([COUNT_CASES.index(case), rows])
    truth = wide_parameters(case, rng)
    y = case.model.distribution(**dict(zip(case.named, truth)), **case.needed).rvs(rows, rng=rng)
    fits = {
        other.name: other.plain(y).fit()
        for other in COUNT_CASES
        if not other.needed or y.max() <= TRIALS
    }
    assert all(fit.converged for fit in fits.values())
    assert fits[case.name].llf >= exact_loglike(case.name, truth, y) - 1e-6
    for large, small in CONTAINS_WITHOUT_COVARIATES:
        assert large not in fits or fits[large].llf >= fits[small].llf - 1e-5, (large, small)
    for name, fit in fits.items():
        assert fit.boundary or np.isfinite(fit.bse).all()
        if y.any():
            assert fit.llf == pytest.approx(
                exact_loglike(name, fit.params, y), rel=1e-10, abs=1e-6
            ), name


@every_count_model
def test_bootstrap_refits_equal_fits_from_scratch(case):
    y = az.HurdleBetaNegativeBinomial.distribution(phi=0.5, r=4, alpha=1.2, beta=0.5).rvs(
        120, rng=0
    )
    y = np.minimum(y, case.needed.get("trials", y))
    samples = TableSamples(Tables.from_sample(y.astype(float))).resample(
        np.random.default_rng(0), 40
    )
    refits = samples.fit(case.plain(y).data.specification.family, None)
    values, counts = samples.tables.cells()
    for i in range(0, 40, 8):
        assert refits.llf[i] == pytest.approx(
            case.plain(values[i], freq_weights=counts[i]).fit().llf, abs=1e-6
        )


def test_zinb_where_statsmodels_fails():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        y = rng.negative_binomial(10, 0.5, 100) * (np.arange(100) % 2)

        def loss(x, y=y):
            base = special.log_expit(-x[0]) + stats.nbinom.logpmf(
                y, np.exp(x[1]), special.expit(x[2])
            )
            return -np.where(y == 0, np.logaddexp(special.log_expit(x[0]), base), base).sum()

        other = optimize.minimize(loss, [0, 2.3, 0], bounds=[(-5, 5), (-5, 10), (-10, 10)])
        assert az.ZeroInflatedNegativeBinomial(y).fit().llf >= -other.fun - 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_integer_is_the_best_whole_number(seed):
    rng = np.random.default_rng(seed)
    y = rng.negative_binomial(1.45, rng.beta(6, 4, 400))
    best = max(stats.nbinom.logpmf(y, r, r / (r + y.mean())).sum() for r in range(1, 30))
    assert az.NegativeBinomial(y, integer=True).fit().llf == pytest.approx(best)

    def profile(density, y, numbers):
        def best_at(number):
            return -optimize.minimize(
                lambda x: -density(y, number, *np.exp(x)).sum(), [1, 1], bounds=[(-4, 9)] * 2
            ).fun

        return max(map(best_at, numbers))

    fit = az.BetaNegativeBinomial(y, integer=True).fit()
    assert fit.params[0] % 1 == 0 and fit.llf >= profile(bnb._logpmf, y, range(1, 9)) - 1e-6
    y = rng.binomial(20, rng.beta(3, 6, 400))
    fit = az.BetaBinomial(y).fit()
    assert (
        fit.params[0] % 1 == 0
        and fit.llf >= profile(stats.betabinom.logpmf, y, y.max() + np.arange(12)) - 1e-6
    )


def underdispersed():
    return np.random.default_rng(0).binomial(12, 0.25, 500)


@pytest.mark.parametrize(
    ("model", "limit", "phrase", "kept"),
    [
        (az.NegativeBinomial, az.Poisson, "Poisson limit", []),
        (az.BetaNegativeBinomial, az.Poisson, "Poisson limit", []),
        (az.ZeroInflatedNegativeBinomial, az.ZeroInflatedPoisson, "Poisson limit", [0]),
        (az.HurdleBetaNegativeBinomial, az.HurdlePoisson, "Poisson limit", [0]),
    ],
)
def test_poisson_limit(model, limit, phrase, kept):
    y = np.append(underdispersed(), np.zeros(100 * len(kept)))
    with pytest.warns(az.BoundaryWarning, match=f"{phrase}.*use {limit.__name__}") as caught:
        fit = model(y).fit()
    simpler = limit(y).fit()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert fit.converged and fit.boundary == (phrase,) and np.isfinite(fit.params).all()
    assert fit.llf == pytest.approx(simpler.llf, abs=1e-6)
    assert list(np.flatnonzero(np.isfinite(fit.bse))) == kept
    assert_allclose(fit.bse[kept], simpler.bse[kept], 1e-5)
    assert phrase in str(fit.summary())


def test_negative_binomial_limits_keep_the_other_errors(nmes):
    fit, limit = (
        model(nmes.visits).fit()
        for model in (az.ZeroInflatedBetaBinomial, az.ZeroInflatedNegativeBinomial)
    )
    assert fit.boundary == ("negative binomial limit",)
    assert_allclose(fit.bse[["phi", "alpha"]], limit.bse[["phi", "r"]], 1e-5)
    assert fit.bse[["n", "beta"]].isna().all()
    assert_allclose(fit.t_test("phi = 0").pvalue, limit.pvalues["phi"], 1e-4)
    assert_allclose(
        fit.wald_test("phi = 0, alpha = 1").statistic,
        limit.wald_test("phi = 0, r = 1").statistic,
        1e-4,
    )
    with pytest.raises(ValueError, match="boundary"):
        fit.wald_test("n = 100")


def test_log_series_limit():
    y = np.append(
        az.HurdleBetaNegativeBinomial.distribution(phi=0.3, r=1, alpha=2, beta=0.5).rvs(500, rng=0),
        200,
    )
    fit, nonzero = az.HurdleNegativeBinomial(y).fit(), y[y > 0]
    limit = optimize.minimize_scalar(
        lambda q: -stats.logser.logpmf(nonzero, q).sum(),
        bounds=(0.1, 0.9999),
        options={"xatol": 1e-10},
    )
    assert fit.boundary == ("log-series limit",)
    assert fit.llf == pytest.approx(
        stats.bernoulli.logpmf(y == 0, np.mean(y == 0)).sum() - limit.fun, abs=1e-5
    )
    assert list(np.isnan(fit.bse)) == [False, True, False]


def test_binomial_limit_and_n_at_the_largest_count():
    y = np.repeat(np.arange(7), [1, 8, 25, 36, 25, 8, 1])
    known, free = az.BetaBinomial(y, trials=6).fit(), az.BetaBinomial(y).fit()
    assert known.model.exog_names == ["alpha", "beta"]
    assert known.boundary == ("binomial limit",) and free.boundary == (
        "n = max(y)",
        "binomial limit",
    )
    assert_allclose([known.llf, free.llf], stats.binom.logpmf(y, 6, 0.5).sum(), atol=1e-6)


def test_a_deficit_of_zeros():
    y = np.random.default_rng(0).poisson(1.0, 2000)
    y = np.delete(y, np.flatnonzero(y == 0)[::2])
    with pytest.warns(az.BoundaryWarning, match="phi = 0"):
        fit = az.ZeroInflatedPoisson(y).fit()
    plain, hurdle = az.Poisson(y).fit(), az.HurdlePoisson(y).fit()
    assert fit.params[0] == 0 and np.isnan(fit.bse[0])
    assert_allclose([fit.llf, fit.params[1], fit.bse[1]], [plain.llf, *plain.params, *plain.bse])
    assert hurdle.conf_int()[0, 1] < np.exp(-hurdle.params[1])
    assert hurdle.predict()[0] == pytest.approx(y.mean())


TINY = {
    "no zeros": [3, 1, 4, 1, 5],
    "one zero": [3, 0, 4, 1, 5],
    "one non-zero": [0, 0, 0, 4],
    "only zeros": [0, 0, 0],
    "one value": [2, 2, 2],
    "ones": [0, 1, 1, 0],
    "two rows": [0, 7],
}


@every_model
@pytest.mark.parametrize("sample", TINY)
def test_tiny_samples_fit_or_say_why_not(case, sample):
    y = np.array(TINY[sample]) / (16 if case.baseline == "Beta" else 1)
    used = np.unique(y[y > 0] if case.prefix else y)
    if not case.discrete:
        refused = not case.prefix and case.baseline in ("LogNormal", "Gamma", "Beta") and 0 in y
        on_lattice = case.baseline == "Tweedie" and sample in ("one non-zero", "ones", "two rows")
        if refused or on_lattice or (len(used) == 1 and (len(case.shapes) or used[0] == 0)):
            with pytest.raises(ValueError, match="must be positive" if refused else "no maximum"):
                case.plain(y).fit()
            return
    fit = case.plain(y).fit()
    assert fit.converged and np.isfinite(fit.llf)
    assert fit.llf == pytest.approx(fit.model.loglike(fit.params), abs=1e-6)
    assert fit.boundary or np.isfinite(fit.bse).all()
    if sample == "only zeros" and case.prefix:
        assert (
            fit.params[0] == 1 and np.isnan(fit.params[1:]).all() and fit.boundary == ("phi = 1",)
        )
        assert fit.get_distribution().cdf(0) == 1 and not fit.fittedvalues.any()
    else:
        assert np.isfinite(fit.params).all()
    assert max(map(len, str(fit.summary()).splitlines())) <= 80


@pytest.mark.parametrize(
    "case", [x for x in COUNT_CASES if not x.needed], ids=lambda case: case.name
)
@pytest.mark.parametrize("sample", ["million", "trillion"])
def test_huge_counts(case, sample):
    rng = np.random.default_rng(0)
    y = (
        np.append(rng.poisson(1e6, 60), [0] * 4)
        if sample == "million"
        else np.append(rng.poisson(2, 60), 10**12)
    )
    fit = case.plain(y).fit()
    assert fit.converged
    assert fit.llf == pytest.approx(exact_loglike(case.name, fit.params, y), rel=1e-10, abs=1e-5)
    test = fit.ks_test(n_resamples=19, rng=0)
    assert test.n_failed == 0 and 0 < test.statistic <= 1


def test_per_row_trials_without_covariates():
    rng = np.random.default_rng(0)
    trials = rng.integers(5, 40, 800)
    y = rng.binomial(trials, rng.beta(2, 5, 800))
    other = optimize.minimize(
        lambda x: -stats.betabinom.logpmf(y, trials, *np.exp(x)).sum(), [1, 1]
    )
    fit = az.BetaBinomial(y, trials=trials).fit()
    assert_allclose([*fit.params, fit.llf], [*np.exp(other.x), -other.fun], 1e-5)
    assert_allclose(fit.fittedvalues, trials * fit.params[0] / fit.params.sum())
    inflated = az.ZeroInflatedBetaBinomial(y * (rng.random(800) > 0.3), trials=trials).fit()
    assert np.all(np.abs(inflated.params - [0.3, 2, 5]) < 4 * inflated.bse)
    assert inflated.ks_test(rng=0).pvalue > 0.05
    assert az.HurdleBetaBinomial(y + (y == 0), trials=trials).fit().params[0] == 0


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "nm", "ncg", "powell", "newton"])
def test_other_optimisers(nmes, method):
    model = az.ZeroInflatedNegativeBinomial(nmes.visits)
    options = {
        "nm": {"xtol": 1e-7, "ftol": 1e-10},
        "powell": {"xtol": 1e-7, "ftol": 1e-12},
        "lbfgs": {"factr": 10, "pgtol": 1e-8},
    }
    for start in (None, [0.2, 2, 0.3]):
        fit = model.fit(start, method, **(options.get(method, {}) if start else {}))
        assert fit.converged and fit.llf == pytest.approx(-12490.0023, abs=1e-3)


def test_a_fit_that_stops_early_says_so(nmes):
    model = az.HurdleBetaNegativeBinomial(nmes.visits)
    for options in (
        {"maxiter": 1},
        {"method": "bfgs", "maxiter": 2, "start_params": [0.5, 2, 2, 1]},
    ):
        with pytest.warns(ConvergenceWarning, match="did not converge"):
            fit = model.fit(**options)
        assert not fit.converged and "did not converge" in str(fit.summary())


@pytest.mark.parametrize(
    "case",
    [case for case in CASES if not case.discrete and case.baseline != "Beta"],
    ids=lambda case: case.name,
)
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_continuous_fits_ignore_the_units(case, scale):
    y = case.distribution.rvs(200, rng=0)
    fit, scaled = case.plain(y).fit(), case.model(y * scale).fit()
    assert scaled.boundary == fit.boundary
    assert scaled.llf == pytest.approx(fit.llf - np.count_nonzero(y) * np.log(scale))
    assert_allclose(scaled.get_prediction().se, fit.get_prediction().se * scale, 1e-7)


@pytest.mark.parametrize("baseline", FORMS, ids=lambda baseline: type(baseline).__name__)
@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize("scale", [0.02, 3, 25, 3000])
@np.errstate(over="ignore")
def test_the_quick_likelihood_equals_the_summed_log_masses(baseline, truncated, scale):
    rng = np.random.default_rng(0)
    tables = Tables.from_rows(1.0 * rng.poisson(scale * rng.gamma(0.7, size=(300, 60))))
    trials = tables.values.max() if baseline.known_trials else None
    coordinates, rows = ShapeCoordinates(baseline, tables.extent(truncated)), np.arange(300)
    lower, upper = coordinates.bounds()
    x = lower + (upper - lower) * rng.uniform(-0.2, 1.2, lower.shape).clip(0, 1)
    x[:, 0] = np.log(scale) + rng.uniform(-5, 5, 300)
    params = coordinates.params(x, True) + constants([np.full(300, trials)] if trials else [])
    exact = TableLikelihood(tables, baseline, truncated, trials).loglike(params, rows)
    value, gradient, hessian = FastObjective(
        tables, coordinates, rows, np.full(300, truncated), trials
    )(x, rows)
    assert_allclose(value, exact.value, 1e-12, 1e-8)
    # Each derivative at a bound magnifies the rounding of both by a million.
    size = 1 + tables.totals + np.abs(value)
    ends = np.minimum(x - lower, upper - x).clip(1e-6, 1)
    slopes, curvatures = dense(exact, x.shape[1])
    assert np.all(np.abs(gradient - slopes) < 1e-12 * size[:, None] / ends + 1e-9 * np.abs(slopes))
    blur = size[:, None, None] / (ends[:, :, None] * ends[:, None, :])
    assert np.all(np.abs(hessian - curvatures) < 1e-12 * blur + 1e-9 * np.abs(curvatures))


@pytest.mark.parametrize("baseline", ["NegativeBinomial", "BetaBinomial", "BetaNegativeBinomial"])
@pytest.mark.parametrize("scale", [5, 300, 20_000])
def test_distances_of_a_batch_equal_those_from_every_cdf_value(baseline, scale):
    rng = np.random.default_rng(0)
    y = np.sort(rng.poisson(scale * rng.gamma(0.8, size=(40, 200))), axis=1).astype(float)
    samples = TableSamples(Tables.from_rows(y))
    mixture = samples.fit(Family(BASELINES[baseline], HURDLE), None).mixture
    ranks = np.arange(201) / 200
    with np.errstate(all="ignore"):
        gaps = np.maximum(ranks[1:] - mixture.cdf(y), mixture.cdf(y - 1) - ranks[:-1])
        assert_allclose(samples.distance(mixture), gaps.max(axis=1), atol=1e-10)


@pytest.mark.parametrize("name", ["NegativeBinomial", "BetaBinomial", "BetaNegativeBinomial"])
@pytest.mark.parametrize("integer", [False, True])
def test_searches_run_together_equal_those_run_alone(name, integer):
    rng = np.random.default_rng(0)
    batches = [
        Tables.from_rows(1.0 * rng.poisson(scale * rng.gamma(0.3, size=(size, 50))))
        for scale, size in ((1, 7), (200, 3), (1e6, 2))
    ]
    families = [Family(BASELINES[name], zeros, integer=integer) for zeros in TREATMENTS.values()]
    jobs = [(fitter, family) for fitter in map(TableFitter, batches) for family in families]
    TableFitter.prepare(jobs)
    for fitter, family in jobs:
        assert_allclose(fitter.fit(family).llf, TableFitter(fitter.tables).fit(family).llf, 0, 1e-6)
