"""What the guards read from a fit, taken back to the original units and reference level.

A measure is a function of an analysis and its results, and returns a list of numbers or arrays.
"""

import traceback
import warnings
from functools import lru_cache

import numpy as np
import pandas as pd


def refusal(error):
    """The message of an error that the package raised on purpose. Any other is raised again."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    if "aziad_sm" not in last.filename or not last.line.startswith("raise"):
        raise error
    return str(error)


def outcome(function, *arguments):
    """What a call returns, or the reason that it is refused; and the messages of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            found = function(*arguments)
        except (ValueError, TypeError) as error:
            found = refusal(error)
    return found, [str(warning.message) for warning in caught]


@lru_cache(maxsize=4)
def fitted(analysis):
    return outcome(analysis.fit)


def restored(analysis, results, params):
    """Parameter vectors, along the last axis, as they would be without any changes."""
    matrix, shift = analysis.to_original(results.model.exog_names)
    return np.asarray(params) @ matrix.T + shift


def likelihood(analysis, results):
    if analysis.has("quasi"):
        return [results.nobs, results.df_resid, results.prsquared]
    # A density has the inverse of the outcome's units.
    rows = analysis.original[analysis.used(analysis.original)]
    weights = rows.fw if analysis.has("freq_weights") else pd.Series(1.0, rows.index)
    weights = weights * rows.sw if analysis.has("sample_weights") else weights
    densities = (rows.y != 0) & ~((rows.y >= rows.cap) & analysis.has("censoring"))
    jacobian = results.nobs * np.average(densities, weights=weights) * np.log(analysis.y_unit)
    return [
        results.nobs,
        results.df_resid,
        results.df_model,
        results.converged,
        np.exp(results.llf + jacobian - fitted(analysis.unchanged)[0].llf),
        results.aic + 2 * results.llf,
    ]


def estimates(analysis, results):
    """Of the parameters that no boundary leaves without a value, and their covariance."""
    matrix, _ = analysis.to_original(results.model.exog_names)
    covariance = np.asarray(results.cov_params())
    unknown = (matrix != 0) @ np.isnan(np.diag(covariance))
    covariance = matrix @ np.nan_to_num(covariance) @ matrix.T
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    # Numbers are compared as if of the order of 1, and a beta's precision has a larger error.
    covariance /= np.outer(np.maximum(errors, 1), np.maximum(errors, 1))
    params = restored(analysis, results, results.params)
    return [unknown, params[~unknown], errors[~unknown], covariance[~unknown][:, ~unknown]]


def predictions(analysis, results):
    found = results.get_prediction(**analysis.new_rows())
    return [x / analysis.y_unit for x in (found.predicted, found.se, found.conf_int())]


def wald_tests(analysis, results):
    names = results.model.exog_names
    matrix, _ = analysis.to_original(names)
    factor = matrix[[name.startswith("f[") for name in names]]
    return [results.wald_test(factor).pvalue, results.pvalues["x"], results.pvalues["w"]]


def marginal_effects(analysis, results):
    found = results.get_margeff(variables="x")
    unit = analysis.y_unit / analysis.x_unit
    return [found.margeff / unit, found.margeff_se / unit, found.pvalues]


def margins(analysis, results):
    table = results.get_margins(at={"x": analysis.x_unit * np.array([-1, 1])}).summary_frame()
    return [table.to_numpy() / analysis.y_unit]


def contrasts(analysis, results):
    at = {"x": analysis.x_unit * np.array([-1, 0, 1])}
    table = results.get_margins(at, scale="link").contrast().summary_frame().to_numpy()
    return [table[:, :-1] / analysis.y_unit, table[:, -1]]


def variance_shares(analysis, results):
    return [results.variance_explained()]


def score_test(analysis, results):
    extra = None if analysis.has("constraints") else analysis.data[["extra"]].to_numpy()
    return list(results.score_test(extra))[:2]


def permutation_statistic(analysis, results):
    return [results.permutation_test("x", n_resamples=1, rng=0).statistic]


def anova(analysis, results):
    """With arrays a factor is no term, so only the numbers are compared."""
    return [results.anova(typ).loc[["x", "w"], "pvalue"] for typ in (2, 3)]


def null_model(analysis, results):
    return [results.llr, results.llr_pvalue]


def zero_test(analysis, results):
    found = results.zero_test()
    return [found.statistic, found.pvalue]


def permutation_tests(analysis, results):
    """Of a term within groups, of one between them, and of one in each other part."""
    terms = ["x", "w"]
    if analysis.case.prefix:
        terms.append(analysis.case.zero_prefix + "x")
    if analysis.has("dispersion"):
        terms.append("disp_w")
    if not analysis.from_arrays:
        terms.append("f")
    tests = [results.permutation_test(term, n_resamples=199, rng=0) for term in terms]
    return [[test.statistic, test.pvalue] for test in tests]


def ks_test(analysis, results):
    found = results.ks_test(n_resamples=3, rng=0)
    return [found.statistic, found.null_distribution]


def check_fit(analysis, results):
    """The checks along an offset are left out: one ``offset()`` sums what are two arguments."""
    table = results.check_fit(19, rng=0).table
    return [table.loc[~table.index.str.contains("offset|exposure"), "pvalue"].sort_index()]


def bootstrap(analysis, results):
    draws = restored(analysis, results, results.bootstrap(2, store=False, rng=0)[2])
    return [draws[:, results.model.exog_names.index("x")]]


def quantile_residuals(analysis, results):
    if analysis.has("freq_weights"):
        return []  # there is one for each row, and so more if the rows are repeated
    return [results.quantile_residuals(0)]


def simulated(analysis, results):
    return [np.asarray(results.simulate(2, **analysis.new_rows(), rng=0)) / analysis.y_unit]


# These draw no random numbers.
OF_EVERY_FIT = (likelihood, estimates, wald_tests)
FURTHER = (
    predictions,
    marginal_effects,
    margins,
    contrasts,
    variance_shares,
    score_test,
    permutation_statistic,
    anova,
    null_model,
    zero_test,
)
# A seed fixes these, as long as the rows stay in their order.
SEEDED = (permutation_tests, ks_test, check_fit, bootstrap, quantile_residuals, simulated)
