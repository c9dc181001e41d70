"""Every operation of the table of capabilities, on every kind of fit.

It works where the table allows it, and is refused with the table's reason where not.
"""

import itertools

import numpy as np
import pytest
from cases import Case
from matplotlib.figure import Figure
from measures import outcome
from recipes import (
    COVARIANCES,
    KIND_OF,
    ONE_GROUPING,
    OPTIONS,
    PAIRS,
    RANDOM,
    REFUSED,
    ROUND,
    Analysis,
    families_for,
)
from slow_likelihood import truncation

import aziad_sm as az
from aziad_sm._fitting.capabilities import KINDS, REFUSALS

FEW = {"n_resamples": 2, "rng": 0}


def drawn(plot, **options):
    """The number of things that a plot has drawn."""
    axes = Figure().add_subplot()
    plot(axes, **options)
    return len(axes.lines) + len(axes.collections) + len(axes.patches) or np.nan


def rival(analysis):
    """A fit to the same rows that neither contains the analysis's model nor lies within it."""
    counts = analysis.case.discrete and not analysis.has("quasi")
    case = Case("HurdleGeometric" if counts else "HurdleLogNormal")
    rows = analysis.original[analysis.used(analysis.original)]
    formula = "y ~ extra + (1 | id)" if analysis.has(*RANDOM) else "y ~ extra"
    weights = "fw" if analysis.has("freq_weights") else None
    caps = "cap" if analysis.has("censoring") else None
    options = {"freq_weights": weights, "censor_above": caps}
    if analysis.has("truncation"):
        options["truncation"] = truncation(analysis.options)
        return az.Geometric.from_formula(formula, rows, **options).fit()
    return case.model.from_formula(formula, rows, **options).fit()


def wider(analysis):
    """A plain fit of the analysis's model with one more covariate."""

    class Wider(Analysis):
        def formula(self):
            return super().formula().replace("~", "~ extra +")

    return Wider(analysis.case, analysis.options).model().fit()


# Each takes results and their analysis, and returns numbers that must be finite.
OPERATIONS = {
    "aic": lambda fit, _: fit.aic,
    "bic": lambda fit, _: fit.bic,
    "llr": lambda fit, _: fit.llr,
    "llr_pvalue": lambda fit, _: np.nan_to_num(fit.llr_pvalue),  # NaN if the null is not nested
    "start_params, or another method": lambda fit, _: fit.model.fit(fit.params, maxiter=0).llf,
    "fit_constrained or fit_regularized": lambda fit, _: fit.model.fit_constrained("w = 0").llf,
    "im_ratio, tic or gbic": lambda fit, _: fit.im_ratio.shape,
    "covjac": lambda fit, _: np.asarray(fit.covjac)[0, 0],
    "loglikeobs and score_obs": lambda fit, _: np.column_stack(
        [fit.model.loglikeobs(fit.params), fit.model.score_obs(fit.params)]
    ),
    "fisher_information": lambda fit, _: fit.fisher_information(),
    "conf_int(method='profile')": lambda fit, _: fit.conf_int(method="profile"),
    "bootstrap": lambda fit, _: fit.bootstrap(2, store=False, rng=0)[0],
    "score_test": lambda fit, analysis: fit.score_test(analysis.data[["extra"]])[1],
    "permutation_test": lambda fit, analysis: (
        fit.permutation_test("w" if analysis.has("smooth") else "x", **FEW).pvalue
    ),
    "anova(test='lr')": lambda fit, _: fit.anova(test="lr"),
    "check_fit": lambda fit, _: fit.check_fit(**FEW).pvalue,
    "ks_test": lambda fit, _: fit.ks_test(**FEW).pvalue,
    "lr_test": lambda fit, analysis: fit.lr_test(rival(analysis), **FEW).pvalue,
    "lr_test(method='chi2')": lambda fit, analysis: fit.lr_test(wider(analysis), "chi2").pvalue,
    "method='A' or 'B'": lambda fit, _: [fit.ks_test(method, **FEW).pvalue for method in "AB"],
    "vuong_test": lambda fit, analysis: fit.vuong_test(rival(analysis)).statistic,
    "compare_models": lambda fit, _: az.compare_models([fit]).aic,
    "compare_models(n_folds=)": lambda fit, _: az.compare_models([fit], n_folds=2, rng=0).cv_llf,
    "zero_test": lambda fit, _: fit.zero_test().pvalue,
    "get_diagnostic": lambda fit, _: fit.get_diagnostic().probs_predicted,
    "get_diagnostic's Poisson tests": lambda fit, _: fit.get_diagnostic().test_dispersion()[1],
    "get_influence": lambda fit, _: fit.get_influence().hat_matrix_diag,
    "results_zero and results_count": lambda fit, _: [fit.results_zero.llf, fit.results_count.llf],
    "a hurdle part's aic": lambda fit, _: fit.results_count.aic,
    "a hurdle part's residuals": lambda fit, _: fit.results_count.resid,
    "get_distribution": lambda fit, _: fit.get_distribution().cdf(1),
    "simulate": lambda fit, _: fit.simulate(2, rng=0),
    "variance_explained": lambda fit, _: fit.variance_explained(),
    "quantile_residuals": lambda fit, _: fit.quantile_residuals(0),
    "plot_rootogram": lambda fit, _: drawn(fit.plot_rootogram),
    "plot_cdf": lambda fit, _: drawn(fit.plot_cdf),
    "plot_qq": lambda fit, _: drawn(fit.plot_qq, rng=0),
}
# The operations that are reached through another, whose refusals then hold too.
THROUGH = {
    "get_diagnostic's Poisson tests": "get_diagnostic",
    "a hurdle part's aic": "results_zero and results_count",
    "a hurdle part's residuals": "results_zero and results_count",
}
OF_HURDLES = ("results_zero and results_count", "a hurdle part's aic", "a hurdle part's residuals")
OF_POISSONS = ("get_diagnostic's Poisson tests",)


def analyses():
    """A plain fit, and one for each way to be of a kind. Further rounds add pairs of options."""
    options = [(), ("cluster",), *((x,) for x in KIND_OF if x not in ONE_GROUPING[1:])]
    if ROUND:
        options += [x.options for x in PAIRS if x.options not in REFUSED and x.has(*KIND_OF)]
    for own in options:
        taken = {case.name: case for case in families_for(own)}
        if name := next((x for x in ("Poisson", "HurdlePoisson") if x in taken), None):
            yield Analysis(taken[name], own)
    yield Analysis(Case("HurdleGamma"), ())


def kinds_of(analysis):
    replaced = [option for option in analysis.options if option in COVARIANCES][:-1]
    kinds = {KIND_OF[x] for x in analysis.options if x in KIND_OF and x not in replaced}
    if analysis.has(*COVARIANCES, "sample_weights", "quasi"):
        kinds.add("robust")
    if analysis.has(*RANDOM):
        kinds.add("random effects")
    return kinds if analysis.case.discrete else kinds | {"continuous"}


def test_the_guards_have_a_recipe_for_all_that_the_table_names():
    assert set(KIND_OF) <= {*OPTIONS, "smooth"}  # test_smooths_with_options.py pairs that one
    assert set(itertools.chain(*map(kinds_of, analyses()))) == set(KINDS)
    assert set(itertools.chain(*REFUSALS.values())) <= set(KINDS)
    assert set(OPERATIONS) == set(REFUSALS)


@pytest.mark.parametrize("analysis", list(analyses()), ids=str)
def test_an_operation_works_or_is_refused_as_the_table_says(analysis):
    results, _ = outcome(analysis.fit)
    hurdle = results
    has_no_hurdle = analysis.has("quasi", "truncation")
    if analysis.case.name == "Poisson" and not has_no_hurdle:
        hurdle, _ = outcome(Analysis(Case("HurdlePoisson"), analysis.options).fit)

    wrong = {}
    for name, operation in OPERATIONS.items():
        if name in OF_HURDLES and has_no_hurdle:
            continue
        if name in OF_POISSONS and (
            analysis.case.name == "HurdlePoisson" or analysis.has("truncation")
        ):
            continue
        refusals = {**REFUSALS[name], **REFUSALS.get(THROUGH.get(name), {})}
        reasons = [f"{KINDS[x].reason}. {refusals[x]}" for x in kinds_of(analysis) & set(refusals)]
        found, _ = outcome(operation, hurdle if name in OF_HURDLES else results, analysis)
        if isinstance(found, str):
            if not any(reason in found for reason in reasons):
                wrong[name] = f"is refused for a reason that the table lacks: {found}"
        elif reasons:
            wrong[name] = "is not refused"
        elif not np.isfinite(np.asarray(found, dtype=float)).all():
            wrong[name] = f"gives {found}"
    assert not wrong, "\n".join(f"{name} {fault}" for name, fault in wrong.items())
