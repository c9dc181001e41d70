"""Every argument of every public method changes something, or is refused with a reason."""

import contextlib
import inspect
import io
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from cases import Case
from matplotlib import pyplot
from matplotlib.figure import Figure

import aziad_sm as az

FRAME = Case("ZeroInflatedNegativeBinomial").frame(150)
FRAME = FRAME.assign(g=list("abc") * 50, t=1.0 + FRAME.index % 4, w=1 + FRAME.index % 2)
MODEL, FORMULA = az.HurdleNegativeBinomial, "y ~ x + d + g + t | x"
FIT = MODEL.from_formula(FORMULA, FRAME).fit()
MIXED = az.Poisson.from_formula("y ~ x + (1 | t)", FRAME).fit()
PARAMS, X, Z = FIT.params.to_numpy(), FIT.model.exog, FIT.model.exog_infl
QUICK = {"n_resamples": 5, "rng": 0}
FROZEN = MODEL.distribution(phi=0.3, r=2, p=0.4)
SHIFT = 1  # what eval_env can hide


def new_axes():
    return pyplot.subplots(figsize=(3, 3))[1]


EFFECTS = {
    "table": FRAME[["y"]],
    "formula": "~ d + t",
    "data": FRAME,
    "test": "d",
    "n_resamples": 99,
    "rng": 0,
}
# An instance of each public class.
OWNERS = {
    az.Model: FIT.model,
    az.FitResults: FIT,
    az.Distribution: FROZEN,
    az.Prediction: FIT.get_prediction(FRAME.head(2)),
    az.MarginalEffects: FIT.get_margeff(),
    az.Margins: FIT.get_margins(over=["g", "w"]),
    az.Contrasts: FIT.get_margins(over="g").contrast(),
    az.FitCheck: az.Poisson.from_formula("y ~ x + w", FRAME).fit().check_fit(39, rng=0),
    az.Influence: FIT.get_influence(),
    az.ModelChoice: az.select_model(FRAME.y, candidates=["zinb"], **QUICK),
    az.EffectScreening: az.screen_effects(**EFFECTS),
    az.Screening: az.screen(FRAME[["y"]], candidates=["zinb"], **QUICK),
}
PLOTTED = {
    "plot_random_effects": MIXED,
    "plot_smooths": az.NegativeBinomial.from_formula("y ~ s(x)", FRAME).fit(),
}
# The arguments of a usual call, where the defaults will not do.
USUAL = {
    **{name: {"params": PARAMS} for name, _ in inspect.getmembers(az.Model)},
    "Model": {"endog": FRAME.y, "exog": X[:, :2]},
    "from_formula": {"formula": "y ~ I(x + SHIFT)", "data": FRAME},
    "fit": {},
    "fit_constrained": {"constraints": "x = 0"},
    "fit_regularized": {"alpha": 9},
    "convert_params": {"params": PARAMS, "mu": 2},
    "score_test": {"exog_extra": FRAME[["w"]]},
    "info_criteria": {"crit": "aic"},
    "moment": {"order": 3},
    "expect": {"ub": 9},
    "ks_test": QUICK,
    "check_fit": QUICK,
    "lr_test": {"alternative": az.Poisson(FRAME.y).fit(), **QUICK},
    "vuong_test": {"other": az.Poisson.from_formula("y ~ w", FRAME).fit()},
    "bootstrap": {"nrep": 3, "rng": 0},
    "wald_test": {"r_matrix": "x = 0, d = 0"},
    "permutation_test": {"term": "t", "n_resamples": 99, "rng": 0},
    "screen_effects": EFFECTS,
    "compare_models": {"fits": [FIT], "n_folds": 2, "rng": 0},
    "t_test": {"r_matrix": "x = 0"},
    "t_test_pairwise": {"term_name": "g"},
    "quantile_residuals": {"rng": 0},
    "plot_qq": {"rng": 0},
    "simulate": {"rng": 0},
    "rvs": {"size": 9},
    **{
        name: {"x": 2}
        for name in ["pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf"]
    },
    **{name: {"q": 0.5} for name in ("ppf", "isf")},
    "interval": {"confidence": 0.9},
    "select_model": {"endog_or_formula": FRAME.y, "candidates": ["zinb", "nb"], **QUICK},
    "screen": {"table": FRAME[["y"]], "candidates": ["zinb"], "rng": 0},
}
# Another value for each argument, or for one method's.
OTHER = {
    "sample_weights": FRAME.t,
    "offset_infl": FRAME.t,
    "quasi": True,
    "p": 1,
    "loglike_method": "nb1",
    "truncation": 0,
    "censor_above": 3,
    "ones": "~ 1",
    "exog_ones": Z,
    "var_weights": FRAME.t,
    "var_power": 1.5,
    "typ": 1,  # FIT has no interaction, so the two types that exist agree
    "anova.test": "wald",
    "fits": [FIT, FIT],
    "n_folds": 3,
    "term": "d",
    "test": "t",
    "strata": "g",
    "screen_effects.formula": "~ d + x",
    "screen_effects.data": FRAME.assign(d=FRAME.w),
    "pairwise": True,
    "n_nodes": 1,
    "effects": "zero",
    "dispersion": "~ x",
    "exog_disp": Z,
    "score_factor.endog": FRAME.y + 1,
    "check_rank": "wrong",  # False only skips a check, which here is no separate step
    "drop_cols": ["Intercept"],
    "constraints": "d = 0",
    "fit_constrained.start_params": FIT.model.fit_constrained("x = 0").params,
    "fit_regularized.method": "l1_cvxopt_cp",
    "full_output": False,
    "callback": print,
    "trim_mode": "off",
    "auto_trim_tol": 0.1,
    "size_trim_tol": 0.1,
    "qc_tol": 0.1,
    "X": 0.5,
    "mu": 3,
    "n": [1],
    "crit": "tic",
    "dk_params": 1,
    "llnull": -500,
    "attach_results": False,
    "exog_extra": FRAME[["x"]] ** 2,
    "params_constrained": PARAMS * 0.99,
    "hypothesis": "separate",
    "k_constraints": 1,
    "observed": False,
    "yname_list": ["other"],
    "variables": "x",
    "over": "g",
    "balanced": True,
    "get_margins.scale": "link",
    "contrast.method": "reference",
    "contrast.scale": "ratio",
    "by": "w",
    "adjust": "none",
    "n_samples": 2,
    "order": 4,
    "moments": "k",
    "func": np.sqrt,
    "lb": 2,
    "ub": 5,
    "conditional": True,
    "endog": FRAME.y + 1,
    "exog": X[::-1],
    "exog_infl": Z[::-1],
    "offset": FRAME.x / 2,
    "exposure": FRAME.t,
    "freq_weights": FRAME.w,
    "trials": 99,
    "inflation": "probit",
    "missing": "wrong",
    "integer": True,
    "formula": "y ~ d",
    "data": FRAME.head(99),
    "subset": FRAME.x > 0,
    "eval_env": {"SHIFT": 5},
    "params": PARAMS + 0.1,
    "start_params": -np.abs(PARAMS),
    "fit.method": "bfgs",
    "maxiter": 1,
    "disp": True,
    "cov_type": "HC0",
    "cov_kwds": {"scaling_factor": 2},
    "use_t": True,
    "use_self": True,
    "information": "expected",
    "which": "prob-zero",
    "y_values": [1],
    "transform": False,
    "row_labels": np.arange(150) + 7,
    "average": True,
    "agg_weights": FRAME.w,
    "linear": True,
    "alpha": 0.6,
    "method": "A",
    "conf_int.method": "profile",
    "get_margeff.method": "eyex",
    "t_test_pairwise.method": "bonferroni",
    "n_resamples": 6,
    "nrep": 4,
    "refit": "full",
    "stop_early": False,
    "store": False,
    "rng": 1,
    "random_state": 1,
    "n_jobs": 2,
    "progress": True,
    "kind": "cs",
    "yname": "other",
    "xname": list("abcdefghi"),
    "title": "other",
    "float_format": "%.1f",
    "r_matrix": np.eye(9)[:2],
    "column": 1,
    "scale": 2,
    "cov_p": np.eye(9),
    "cov_params.other": np.eye(9)[1],
    "invcov": np.eye(2),
    "use_f": True,
    "df_constraints": 1,
    "scalar": False,
    "skip_single": True,
    "extra_constraints": [("both", np.eye(9)[:2])],
    "combine_terms": ["x"],
    "term_name": "x",
    "factor_labels": list("uvw"),
    "lr_test.alternative": az.Geometric(FRAME.y).fit(),
    "zero_test.alternative": "less",
    "t_test.alternative": "larger",
    "other": az.Geometric.from_formula("y ~ w", FRAME).fit(),
    "y_max": 3,
    "at": "mean",
    "dummy": True,
    "atexog": {"x": 1},
    "count": True,
    "ax": new_axes,
    "x": 3,
    "q": 0.9,
    "confidence": 0.5,
    "size": 4,
    "value": 1,
    "joint": False,
    "index": [0, 1],
    "studentize": True,
    "endog_or_formula": FRAME.y * 2,
    "candidates": ["nbh"],
    "table": FRAME[["y", "w"]],
}
# Arguments that act on new rows only.
CONTEXT = {
    **{
        f"{name}.transform": {"exog": FRAME}
        for name in ("predict", "get_prediction", "predict_prob", "simulate")
    },
    "get_distribution.transform": {"exog": FRAME},
    "select_model.stop_early": {"n_resamples": 99},
    "ks_test.refit": {"refit": "one-step"},
    "lr_test.refit": {"refit": "one-step", "alternative": MODEL.from_formula("y ~ x", FRAME).fit()},
    "check_fit.refit": {"refit": "one-step"},
    "fit_regularized.start_params": {"maxiter": 1},
    "fit_constrained.start_params": {"maxiter": 1},
    "rvs.size": {"rng": 0},
    "rvs.rng": {"rng": 0},
    "rvs.random_state": {"random_state": 0},
}


def public_callables():
    tests = (az.BootstrapTest, az.ChiSquareTest, az.ZeroTest, az.VuongTest, az.PermutationTest)
    assert not any(parameters(x.summary) for x in tests)
    yield "Model", MODEL
    for name in az.__all__:
        item = getattr(az, name)
        if inspect.isfunction(item) and item is not az.for_marginaleffects:  # tested by itself
            yield name, item
        for method, _ in inspect.getmembers(item, callable):
            own = [x for x in getattr(item, "__mro__", ()) if x.__module__.startswith("aziad_sm")]
            ours = item in OWNERS and any(method in vars(x) for x in own) and method[0] != "_"
            if ours and parameters(getattr(item, method)):
                owner = PLOTTED.get(method, OWNERS[item])
                yield method, getattr(owner, method)


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [x.name for x in listed if x.name != "self" and x.kind < x.VAR_KEYWORD]


def shown(item, depth=0):
    """All that a user can see of a result."""
    if isinstance(item, Figure):
        lines = [line.get_xydata() for ax in item.axes for line in ax.lines]
        lines += [
            path.vertices for ax in item.axes for x in ax.collections for path in x.get_paths()
        ]
        return shown(
            [item.get_size_inches(), lines, [ax.get_legend_handles_labels()[1] for ax in item.axes]]
        )
    if isinstance(item, (pd.DataFrame, pd.Series)):
        return item.to_csv()
    if isinstance(item, (np.ndarray, pd.Index)):
        return str(item.tolist())
    if isinstance(item, (list, tuple, dict)):
        return [shown(x, depth) for x in (item.items() if isinstance(item, dict) else item)]
    if isinstance(item, az.Model):
        item = item.fit()
    if hasattr(item, "k_constraint"):
        return shown(tuple(item))
    if hasattr(item, "as_text"):
        return item.as_text()
    if isinstance(item, az.FitResultsWrapper):
        return item.summary().as_text()
    if isinstance(item, az.Distribution):
        return shown(item.params)
    if hasattr(item, "__dict__") and depth < 1:
        return shown({name: x for name, x in vars(item).items() if name[0] != "_"}, depth + 1)
    return repr(item) if np.isscalar(item) else type(item).__name__


def observe(function, arguments, monkeypatch):
    """The result with its warnings, printing, workers and effect on the fit; or the refusal."""
    workers, printed, parallel = [], io.StringIO(), joblib.Parallel
    monkeypatch.setattr(
        joblib, "Parallel", lambda n_jobs, **x: workers.append(n_jobs) or parallel(1, **x)
    )
    owner = getattr(function, "__self__", None)
    if owner is FIT or owner is FIT._results:
        owner = FIT.get_robustcov_results("nonrobust")
        function = getattr(owner, function.__name__)
    with (
        warnings.catch_warnings(record=True) as caught,
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
    ):
        warnings.simplefilter("always")
        try:
            result = shown(function(**arguments))
        except (TypeError, ValueError) as error:
            return error
        finally:
            pyplot.close("all")
            monkeypatch.undo()
    stored = [hasattr(owner, x) for x in ("bootstrap_results", "res_null")]
    return result, [str(x.message) for x in caught], bool(printed.getvalue()), workers, stored


CALLS = [(name, f, argument) for name, f in public_callables() for argument in parameters(f)]


@pytest.mark.parametrize(
    ("name", "function", "argument"), CALLS, ids=[f"{x[0]}.{x[2]}" for x in CALLS]
)
def test_no_argument_is_ignored(name, function, argument, monkeypatch):
    at_predictor = {"X": 0, "params": PARAMS} if name in ("pdf", "cdf") else {}
    usual = {**USUAL.get(name, {}), **at_predictor, **CONTEXT.get(f"{name}.{argument}", {})}
    usual = {
        key: value
        for key, value in usual.items()
        if key in parameters(function) or key == "maxiter"
    }
    other = OTHER[f"{name}.{argument}" if f"{name}.{argument}" in OTHER else argument]
    before = observe(function, usual, monkeypatch)
    assert not isinstance(before, Exception)
    after = observe(
        function, {**usual, argument: other() if other is new_axes else other}, monkeypatch
    )
    assert after != before
