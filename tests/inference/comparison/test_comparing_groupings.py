"""Tests and comparisons of fits with nested and crossed random effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cases import DATA
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az
from aziad_sm._estimation.mixed.replicates import Replicates
from aziad_sm._fitting.procedure import loglike_by_row
from aziad_sm._fitting.record import fit_of

pytestmark = pytest.mark.filterwarnings("ignore::aziad_sm.BoundaryWarning")

R = pd.read_csv(DATA / "r_grouping_tests.csv", index_col=["test", "name"]).statistic  # by its .R
TICKS = pd.read_csv(DATA / "grouseticks.csv", dtype={"YEAR": str})
TICKS["cHEIGHT"] = TICKS.HEIGHT - TICKS.HEIGHT.mean()
CROSSED = pd.read_csv(DATA / "crossed.csv")


def ticks(groups, **options):
    return az.Poisson.from_formula(f"TICKS ~ YEAR + cHEIGHT + (1 | {groups})", TICKS).fit(**options)


def visits(terms, model=az.Poisson, data=CROSSED, **options):
    return model.from_formula(f"visits ~ {terms}", data).fit(**options)


@pytest.fixture(scope="module")
def full():
    return ticks("LOCATION/BROOD/INDEX")


@pytest.mark.parametrize("test", ["wald", "lr"])
def test_anova_is_that_of_r(full, test):
    assert_allclose(full.anova(test=test).statistic, R[test], 1e-3)


def test_dropping_a_grouping_is_a_boundary(full):
    found, expected = ticks("BROOD/INDEX").lr_test(full, "chi2"), R["groupings", "BROOD/INDEX"]
    assert found.statistic == pytest.approx(expected, abs=1e-3)
    assert found.pvalue == pytest.approx(stats.chi2.sf(expected, 1) / 2, 1e-3)


def test_quadrature_is_compared_by_laplace(full):
    exact = ticks("LOCATION")
    with pytest.warns(ModelWarning, match="compared by Laplace's"):
        table = az.compare_models([exact, full])
    assert 2 * np.ptp(table.llf) == pytest.approx(R["groupings", "LOCATION"], abs=2e-3)
    assert abs(table.llf.iloc[0] - exact.llf) > 0.1


def test_two_crossed_variances_have_the_weights_of_independent_estimates():
    """In a nearly balanced design their scores are uncorrelated (Self and Liang 1987, case 7)."""
    rng = np.random.default_rng(0)
    data = CROSSED.assign(visits=rng.poisson(4, len(CROSSED)))
    wider = visits("x + (1 | subject) + (1 | item)", data=data)
    weights = visits("x", data=data).lr_test(wider, "chi2").weights
    # 200 simulated samples give the correlation an error of 0.07, and a weight one of 0.011.
    assert_allclose([weights[k] for k in range(3)], [0.25, 0.5, 0.25], atol=0.035)


def test_a_grouping_by_a_factor_is_nested_in_its_slopes():
    split, slopes = visits("x + (1 | subject/f)"), visits("x + (0 + f | subject)")
    found = split.lr_test(slopes, "chi2")
    assert found.pvalue == pytest.approx(stats.chi2.sf(2 * (slopes.llf - split.llf), 10 - 2))
    with pytest.raises(ValueError, match="are nested"):
        split.vuong_test(slopes)


def test_vuong_takes_one_approximation_and_the_outermost_groups():
    nested, terms = visits("x + (1 | school/subject)"), "x + (1 | subject)"
    with pytest.warns(ModelWarning, match="compared by Laplace's"):
        found = visits(terms, az.Geometric).vuong_test(nested)
    fits = map(fit_of, (visits(terms, az.Geometric, n_nodes=1), nested))
    ratios = np.subtract(*(loglike_by_row(x.spec, x.params) for x in fits))
    sums = pd.Series(ratios - ratios.mean()).groupby(CROSSED.school).sum()
    assert found.statistic == pytest.approx(ratios.sum() / (sums.std() * np.sqrt(len(sums))))
    with pytest.raises(ValueError, match="groupings of the two fits cross"):
        visits("x + (1 | item)", az.Geometric, n_nodes=1).vuong_test(nested)


def test_a_choice_says_that_it_took_laplace_for_all():
    formula, models = "count ~ x + (1 | subject) | (1 | item)", ["Poisson", "HurdlePoisson"]
    with pytest.warns(ModelWarning, match="all are compared by it"):
        choice = az.select_model(formula, CROSSED, candidates=models, n_resamples=0)
    alone = az.Poisson.from_formula("count ~ x + (1 | subject)", CROSSED).fit(n_nodes=1)
    assert choice.table.llf["Poisson"] == pytest.approx(alone.llf, abs=1e-4)


@pytest.mark.parametrize("effects", ["(1 | subject) + (1 | item)", "(1 + x | subject)"])
def test_too_few_zeros_are_found_with_several_scales(effects):
    data = CROSSED.assign(visits=np.maximum(CROSSED.visits // 3, CROSSED.index % 4 > 0))
    assert visits(f"x + {effects}", data=data).zero_test("less").pvalue < 1e-6


def test_a_caution_names_the_grouping_that_a_term_lies_between():
    data = CROSSED.assign(urban=CROSSED.school % 2)
    fit = visits("urban + x + (1 | school/subject)", az.NegativeBinomial, data)
    with pytest.warns(ModelWarning) as caught:
        fit.anova(test="wald")
    (note,) = (str(x.message) for x in caught)
    assert note.startswith("Few groups (10 of school) for the large-sample test of urban,")


def test_a_split_plot_has_the_degrees_of_freedom_within_its_blocks():
    """Two plots in each of 10 blocks leave a paired t test 9, where 20 groups would leave 18."""
    data = CROSSED.assign(plot=CROSSED.subject % 2, treated=CROSSED.subject % 2)
    fit = visits("treated + (1 | school/plot)", az.NegativeBinomial, data)
    size = 2 * stats.t.sf(1.96 * np.sqrt(9 / 10), 9)
    with pytest.warns(ModelWarning, match=rf"\(20 of school:plot\).* {size:.0%} of true"):
        fit.anova(test="wald")


def test_anova_names_a_variable_with_two_spellings():
    with pytest.warns(ModelWarning, match="Dropped"):
        fit = visits("f + C(f):C(school)", az.NegativeBinomial)
    with pytest.warns(ModelWarning, match=r"f and C\(f\), which the formula takes for two"):
        fit.anova(test="wald")


def test_quantile_residuals_have_no_bias_from_an_effect_for_each_row():
    """A normal draw around the mode gives them a mean of -0.2 here."""
    rng, size = np.random.default_rng(0), 3000
    data = pd.DataFrame({"row": np.arange(size), "site": np.arange(size) // 10})
    linear = 0.5 + rng.normal(0, 0.4, size // 10)[data.site] + rng.normal(0, 1.2, size)
    with pytest.warns(ModelWarning, match="Laplace's approximation is biased"):
        fit = visits("(1 | site/row)", data=data.assign(visits=rng.poisson(np.exp(linear))))
    residuals = fit.quantile_residuals(rng=1)
    assert abs(residuals.mean()) < 3 / np.sqrt(size) and abs(residuals.std() - 1) < 0.04


def test_a_resample_of_sites_is_the_fit_to_those_sites():
    fit = fit_of(visits("x + (1 | school/subject)"))
    times = np.array([0, 2, 1, 1, 3, 0, 1, 1, 0, 1])
    outcome = replace(fit.problem.rows.outcome, weights=times[None, CROSSED.school - 1] * 1.0)
    found = fit.problem.integrator.fitter(fit.problem.solver_design, outcome).fit(fit.family)
    drawn = np.repeat(np.arange(1, 11), times)
    data = pd.concat(CROSSED[CROSSED.school == x].assign(school=i) for i, x in enumerate(drawn))
    expected = visits("x + (1 | school/subject)", data=data.reset_index(drop=True))
    assert_allclose(fit.problem.publish(found.x)[0], expected.params, atol=1e-4)


@pytest.mark.parametrize("effects", ["(1 | school/subject)", "(1 + x | subject) + (1 | item)"])
def test_stacked_samples_have_their_own_likelihoods_and_scores(effects):
    results = visits(f"x + {effects}")
    fit, y = fit_of(results), np.asarray(results.simulate(3, rng=0), float).T
    samples = Replicates(fit.family, fit.problem.rows.design, fit.spec.groups, y)
    found = fit.problem.integrator.scored(samples, fit.params)
    for sample, values, scores in zip(y, found.values, found.scores):
        model = az.Poisson.from_formula(f"visits ~ x + {effects}", CROSSED.assign(visits=sample))
        assert values.sum() == pytest.approx(model.loglike(fit.params), abs=0.02)
        assert_allclose((scores.sum(axis=0) - model.score(fit.params)) * results.bse, 0, atol=0.01)


def test_other_inner_groups_are_not_added_columns():
    null, other = visits("x + (1 | school/subject)"), visits("x + (1 | school/item)")
    found = null.lr_test(other, n_resamples=5, rng=0)
    assert (found.null_distribution < -20).all()


@pytest.mark.parametrize("effects", ["(1 | school/subject)", "(1 | subject) + (1 | item)"])
def test_one_step_has_the_spread_of_refits(effects):
    data = CROSSED[CROSSED["item"] <= 12].reset_index(drop=True)
    truth = visits(f"x + {effects}", data=data)
    fit = visits(f"x + {effects}", data=data.assign(visits=np.ravel(truth.simulate(rng=0))))
    stepped, refitted = (
        fit.ks_test(n_resamples=size, refit=refit, rng=0, progress=False)
        for refit, size in (("auto", 999), ("full", 40))
    )
    assert stepped.refit == "one-step"
    assert stats.ks_2samp(stepped.null_distribution, refitted.null_distribution).pvalue > 0.01
    assert fit.check_fit(99, rng=0).pvalue > 0.01
    assert truth.check_fit(99, rng=0).table.pvalue["dispersion"] == 0.01
