"""The search finds the highest peak, and its short cuts change nothing."""

import numpy as np
import pytest
from cases import derivative
from numpy.testing import assert_allclose
from scipy import special

import aziad_sm as az
from aziad_sm._distributions.baselines import BASELINES, KNOWN_TRIALS
from aziad_sm._distributions.zeros import HURDLE, INFLATED, PLAIN, TRUNCATED
from aziad_sm._estimation.model.design import Basis, Design, PartDesign
from aziad_sm._estimation.model.family import Family
from aziad_sm._estimation.model.likelihood import Likelihood
from aziad_sm._estimation.model.outcome import Outcome
from aziad_sm._estimation.model.parts import MAIN, ZERO
from aziad_sm._estimation.model.predictors import Predictors
from aziad_sm._estimation.regression.fast_likelihood import FastObjective
from aziad_sm._estimation.regression.fit import RegressionFitter
from aziad_sm._estimation.regression.local_search import LocalSearch

FAST = ["Poisson", "Geometric", "NegativeBinomial"]
COUNT_FAMILIES = [
    Family(baseline, zeros, trials=60.0 if baseline.known_trials else None)
    for baseline in (*map(BASELINES.get, [*FAST, "BetaNegativeBinomial"]), KNOWN_TRIALS)
    for zeros in (PLAIN, INFLATED, HURDLE)
]
every_count_family = pytest.mark.parametrize("family", COUNT_FAMILIES, ids=lambda f: f.name)


def small_sample(seed, rows=50, samples=1):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), rng.normal(size=rows), rng.random(rows) < 0.4])
    mean = np.exp(x @ [0.6, 0.4, -0.3])
    y = rng.negative_binomial(1.5, 1.5 / (1.5 + mean), (samples, rows))
    return 1.0 * y * (rng.random(y.shape) > special.expit(x @ [-1.5, 0.4, 0])), x


def standardised(x, offset=None):
    columns = Basis.of(x).columns(x)
    return Design({MAIN: PartDesign(columns, offset, True), ZERO: PartDesign(columns, None, True)})


@pytest.mark.parametrize("baseline", FAST)
@pytest.mark.parametrize("zeros", [PLAIN, INFLATED, TRUNCATED], ids=lambda z: type(z).__name__)
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (90, 4), (1, -400), (1, 400)])
def test_the_fast_formulas_are_the_likelihood(baseline, zeros, scale, offset):
    y, x = small_sample(0, samples=2)
    y = scale * y + zeros.truncates
    if baseline == "Poisson":
        offset = min(offset, 4)  # the search meets no rate so far above the counts
    weights = np.random.default_rng(0).integers(0, 3, y.shape) * 1.0
    design = standardised(x, offset * np.eye(1, 50, 3) + np.log(scale))
    likelihood = Likelihood(Family(BASELINES[baseline], zeros), design, Outcome(y, weights))
    reparametrised, sample = LocalSearch(likelihood, 2).reparametrised, np.array([1])
    assert isinstance(reparametrised, FastObjective)
    params = np.linspace(-0.5, 0.7, likelihood.slices[-1].stop)[None]
    at = reparametrised.locate(params, sample)
    assert_allclose(reparametrised.params(at, sample), params, 1e-12, 1e-14)
    value, gradient, hessian = reparametrised.evaluate(at, sample)
    with np.errstate(over="ignore"):
        assert_allclose(value, likelihood.of_samples(sample).value(params), 1e-12)
    for i, exact in enumerate((gradient, hessian)):
        numerical = derivative(lambda x, i=i: reparametrised.evaluate(x[None], sample)[i][0], at[0])
        assert_allclose(exact[0], numerical, 1e-6, 1e-6)


@pytest.mark.parametrize("name", [*FAST, "BetaNegativeBinomial"])
@pytest.mark.parametrize("seed", range(4))
def test_a_zero_part_that_cuts_off_the_outlying_zeros(name, seed):
    (y,), x = small_sample(seed)
    z = np.random.default_rng(seed + 100).normal(size=(50, 2))
    outlying = np.argsort(z @ [1, -2])[-3:]
    y[outlying] = 0
    fit = getattr(az, "ZeroInflated" + name)(y, x, np.column_stack([np.ones(50), z])).fit()
    rest = getattr(az, name)(np.delete(y, outlying), np.delete(x, outlying, axis=0)).fit()
    assert fit.converged and fit.llf >= rest.llf - 1e-5


@every_count_family
def test_no_fit_is_below_the_same_model_with_a_term_less(family):
    y, x = small_sample(1, rows=40, samples=12)

    def values(main, zero):
        main, zero = (standardised(x[:, columns])[MAIN] for columns in (main, zero))
        design = Design({MAIN: main, ZERO: zero})
        return RegressionFitter(design, Outcome(y)).fit(family).value

    everything = [0, 1, 2]
    full = values(everything, everything)
    assert np.all(full >= values([0], [0]) - 1e-5)
    for fewer in ([0, 1], [0, 2]):
        assert np.all(full >= values(fewer, everything) - 1e-5)
        assert np.all(full >= values(everything, fewer) - 1e-5)


@every_count_family
def test_weights_and_batches_reach_the_peak_of_the_rows_alone(family):
    y, x = small_sample(2, rows=40)
    weights = np.random.default_rng(2).integers(0, 4, (6, 40))
    together = RegressionFitter(standardised(x), Outcome(y, 1.0 * weights)).fit(family)
    assert together.converged.all()
    for value, counts in zip(together.value, weights):
        rows = np.repeat(np.arange(40), counts)
        alone = RegressionFitter(standardised(x[rows]), Outcome(y[:, rows])).fit(family)
        assert value == pytest.approx(alone.value[0], abs=1e-5)


@pytest.mark.parametrize("name", FAST)
@pytest.mark.parametrize("extra_zeros", [(0, 0), (0, 0.4), (0.3, 0.5), (0, 1)])
def test_a_phi_for_each_level_gives_the_fits_of_the_levels(name, extra_zeros):
    rng = np.random.default_rng(0)
    level = np.repeat([0, 1], 80)
    y = (1 + rng.binomial(4, 0.5, 160)) * (rng.random(160) >= np.take(extra_zeros, level))
    x = np.column_stack([np.ones(160), level])
    fit = getattr(az, "ZeroInflated" + name)(y, x, x).fit()
    # Underdispersed counts put both levels at the same limit, so they share nothing.
    model = az.ZeroInflatedGeometric if name == "Geometric" else az.ZeroInflatedPoisson
    assert fit.converged
    assert fit.llf == pytest.approx(sum(model(y[level == i]).fit().llf for i in (0, 1)), abs=1e-6)


@every_count_family
@pytest.mark.parametrize("source", ["inside", "on the boundaries"])
def test_a_refit_reaches_the_maximum_of_the_full_search(family, source):
    rng = np.random.default_rng(0)
    offset = rng.normal(0, 0.5, (1, 120))
    design, mean = standardised(np.ones((120, 1)), offset), 2 * np.exp(offset)
    if source == "inside":
        y = rng.negative_binomial(1, 1 / (1 + mean)) * (rng.random(120) > 0.3)
    else:
        y = rng.binomial(20, mean / 20)
    start = RegressionFitter(design, Outcome(1.0 * y)).fit(family).x
    with np.errstate(all="ignore"):
        fitter = RegressionFitter(
            design, Outcome(Predictors(family, design).mixture(start).sample(rng, (20, 120)))
        )
    quick = fitter.refit(family, start)
    assert quick.converged.all()
    assert_allclose(quick.value, fitter.fit(family).value, rtol=0, atol=0.01)
