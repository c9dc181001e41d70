"""The size of many tests: how often a true null hypothesis gets p <= 0.05.

Arguments name the studies to run; the default is all. A rate counts the samples that have that
p-value, whether or not the fit gave a warning. In brackets is the share of them in which the test
warns, or the summary has a note, that it cannot be trusted.
"""

import common  # isort: skip
import sys
import warnings
from collections.abc import Callable
from typing import Any

import joblib
import numpy as np
import pandas as pd
from calibration import JOBS, LEVEL, generator
from scipy import signal, stats

import aziad_sm as az
from aziad_sm._fitting.record import fit_of
from aziad_sm._inference.comparison.coefficient_notes import coefficient_notes
from aziad_sm._inference.comparison.large_sample import against_no_effects

PValues = dict[str, float]
ROWS = (50, 200, 1000)
FLAGGED = " flagged"  # after a p-value's name: whether the user was told to distrust it
PHI = 0.4
MEAN = 3.0
MODELS = {
    "NB": az.NegativeBinomial,
    "ZIP": az.ZeroInflatedPoisson,
    "ZINB": az.ZeroInflatedNegativeBinomial,
    "Hurdle NB": az.HurdleNegativeBinomial,
    "Hurdle gamma": az.HurdleGamma,
}


def sizes(trial: Callable[..., PValues], samples: int, *labels: Any) -> pd.Series:
    """The share of rejections by each of the p-values that ``trial(rng, *labels)`` returns."""

    def quietly(number: int) -> PValues:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return trial(generator(trial.__name__, *labels, number), *labels)

    found = joblib.Parallel(JOBS)(map(joblib.delayed(quietly), range(samples)))
    pvalues = pd.DataFrame(found, dtype=float)
    flags = [name for name in pvalues if name.endswith(FLAGGED)]
    cells = ((pvalues <= LEVEL).sum() / pvalues.count()).drop(flags).map("{:.3f}".format)
    for flag in flags:
        name = flag.removesuffix(FLAGGED)
        if (share := pvalues[flag][pvalues[name].notna()].mean()) >= 0.005:
            cells[name] += f" ({share:.0%})"
    return cells


def by_size(trial: Callable[..., PValues], samples: int, columns: Any, *labels: Any) -> Any:
    """A row for each p-value, and a column for each value of the trial's last argument."""
    table = pd.DataFrame({x: sizes(trial, samples, *labels, x) for x in columns})
    return table.rename_axis("p-value").reset_index()


def pvalue_of(test: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    """NaN where the test is refused, as a Wald test is on a boundary."""
    try:
        return float(np.squeeze(test(*arguments, **options).pvalue))
    except ValueError:
        return np.nan


def with_warning(name: str, pvalue: Callable[[], float]) -> PValues:
    """A p-value, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return {name: pvalue(), name + FLAGGED: bool(caught)}


def truth(name: str, mean: Any) -> az.Distribution:
    """The model's distribution, given its baseline's mean. Shapes are 2, and phi is PHI."""
    params: dict[str, Any] = {} if name == "NB" else {"phi": PHI}
    if name == "ZIP":
        params.update(lam=mean)
    elif name == "Hurdle gamma":
        params.update(shape=2, rate=2 / mean)
    else:
        params.update(r=2, p=2 / (2 + mean))
    return MODELS[name].distribution(**params)


def term_trial(rng: np.random.Generator, name: str, per_parameter: int) -> PValues:
    """The main part has x and a factor of four levels, and the zero part one of two levels."""
    model = MODELS[name]
    n_params = 6 if name == "NB" else 8
    mean = 0.7 if name == "NB" else MEAN
    nonzero = np.mean(truth(name, mean * np.exp(0.5 * stats.norm.ppf(np.r_[1:100] / 100))).sf(0))
    rows = round(per_parameter * n_params / nonzero)
    x = rng.normal(size=rows)
    y = truth(name, mean * np.exp(0.5 * x)).rvs(rng=rng)
    main = np.column_stack([np.ones(rows), x, np.eye(4)[np.arange(rows) % 4, 1:]])
    zero = np.column_stack([np.ones(rows), np.arange(rows) // 4 % 2])
    parts = () if name == "NB" else (zero,)
    full = model(y, main, *parts).fit()
    null = model(y, main[:, :2], *parts).fit()
    factor = np.arange(2, 5) + 2 * len(parts)
    found = {
        "Wald, one level": full.pvalues[factor[0]],
        "Wald, factor": pvalue_of(full.wald_test, np.eye(n_params)[factor], scalar=True),
        "LR, factor": stats.chi2.sf(2 * (full.llf - null.llf), 3),
    }
    if parts:
        found["Wald, zero part"] = full.pvalues[1]
    if name == "ZINB":
        constant = model(y, main).fit()
        found["LR, zero part"] = stats.chi2.sf(2 * (full.llf - constant.llf), 1)
    return found


def terms() -> None:
    names = ("NB", "ZINB", "Hurdle NB", "Hurdle gamma")
    tables = {name: by_size(term_trial, 500, (5, 10, 20, 40), name) for name in names}
    common.report("term_size", pd.concat(tables, names=["Model", None]).reset_index(level=0))


def regression_trial(rng: np.random.Generator, rows: int) -> PValues:
    """A ZINB in which no covariate has any effect, so that one fit has every kind of true null."""
    distribution = truth("ZINB", MEAN)
    data = pd.DataFrame({"x": rng.normal(size=rows), "f": np.resize(list("abcd"), rows)})
    data["y"] = distribution.rvs(rows, rng=rng)
    added = rng.normal(size=(rows, 3))
    fit = az.ZeroInflatedNegativeBinomial.from_formula("y ~ x + f | x", data).fit()
    robust = fit.get_robustcov_results("HC0")
    factor = "f[T.b] = 0, f[T.c] = 0, f[T.d] = 0"
    one_row = fit.get_prediction({"x": 1.0, "f": "a"})
    margin = fit.get_margins(at={"f": "a"})
    distance = (margin.predicted - distribution.mean()) / margin.se
    try:
        pairs = fit.t_test_pairwise("f").result_frame["pvalue-hs"].min()
    except ValueError:
        pairs = np.nan
    return {
        "Coefficient, main part": fit.pvalues["x"],
        "Coefficient, main part" + FLAGGED: "Few non-zero"
        in " ".join(coefficient_notes(fit_of(fit))),
        "Coefficient, zero part": fit.pvalues.iloc[1],
        "Coefficient, main part, HC0": robust.pvalues["x"],
        "Coefficient, zero part, HC0": robust.pvalues.iloc[1],
        "t_test of the shape": pvalue_of(fit.t_test, "alpha = 0.5"),
        "wald_test of the factor": pvalue_of(fit.wald_test, factor, scalar=True),
        "wald_test of the factor, HC0": pvalue_of(robust.wald_test, factor, scalar=True),
        "t_test_pairwise, any pair": pairs,
        "llr_pvalue": fit.llr_pvalue,
        **with_warning("score_test", lambda: pvalue_of(fit.score_test, added)),
        "score_test, observed=False": pvalue_of(fit.score_test, added, observed=False),
        **with_warning("score_test, HC0", lambda: pvalue_of(robust.score_test, added)),
        "Marginal effect": fit.get_margeff(variables="x").pvalues[0],
        "Margin": 2 * stats.norm.sf(abs(distance[0])),
        "Prediction.t_test": one_row.t_test(distribution.mean())[1][0],
    }


def regression() -> None:
    common.report("regression_size", by_size(regression_trial, 500, ROWS))


def shape_trial(rng: np.random.Generator, rows: int) -> PValues:
    x = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    found = {}
    for name in ("Hurdle NB", "Hurdle gamma"):
        y = truth(name, MEAN * np.exp(0.5 * x[:, 1])).rvs(rng=rng)
        fit = MODELS[name](y, x, exog_disp=x).fit()
        found[f"Coefficient of the dispersion, {name}"] = fit.pvalues[-1]
    y = rng.poisson(MEAN, rows)
    # On the boundary a summary has no p-value, which a reader takes as no rejection.
    for label, pvalue in {
        "alpha = 0 in an NB's summary": az.NegativeBinomial(y, x).fit().pvalues[-1],
        "alpha = 0 in a generalised Poisson's summary": az.GeneralizedPoisson(y, x)
        .fit()
        .pvalues[-1],
        "phi = 0 in a ZIP's summary": az.ZeroInflatedPoisson(y).fit().pvalues[0],
    }.items():
        found[label] = np.nan_to_num(pvalue, nan=1)
    return found


def shapes() -> None:
    common.report("shape_size", by_size(shape_trial, 500, (50, 200)))


def autoregressive(rng: np.random.Generator, rows: int) -> np.ndarray:
    """A standard normal AR(1) series with correlation 0.5."""
    return signal.lfilter([np.sqrt(0.75)], [1, -0.5], rng.normal(size=rows + 20))[20:]


def summary_pvalue(fit: Any) -> float:
    """The Wald test of all slopes, which only the summary's text has."""
    return float(str(fit.summary()).partition("Wald p-value:")[2].split()[0])


def sandwich_trial(rng: np.random.Generator, rows: int) -> PValues:
    """Poisson regressions whose mean is right and whose variance is wrong."""
    ones = np.ones(rows)
    x = np.column_stack([ones, rng.normal(size=(rows, 4))])
    spending = truth("Hurdle gamma", MEAN).rvs(rows, rng=rng)
    quasi = az.Poisson(spending, x, quasi=True).fit()
    counts = truth("ZINB", MEAN).rvs(rows, rng=rng)
    weighted = az.Poisson(counts, x, sample_weights=rng.lognormal(0, 0.5, rows)).fit()

    series = rng.poisson(MEAN * np.exp(0.5 * autoregressive(rng, rows)))
    lags = {"maxlags": int(4 * (rows / 100) ** (2 / 9))}  # Newey and West's rule
    over_time = az.Poisson(series, np.column_stack([ones, autoregressive(rng, rows)]))

    return {
        "quasi=True, coefficient": quasi.pvalues[1],
        "quasi=True, coefficient, HC1": quasi.get_robustcov_results("HC1").pvalues[1],
        "quasi=True, all four slopes": summary_pvalue(quasi),
        "sample_weights, coefficient": weighted.pvalues[1],
        "sample_weights, all four slopes": summary_pvalue(weighted),
        "HAC, coefficient": over_time.fit(cov_type="HAC", cov_kwds=lags).pvalues[1],
    }


def sandwiches() -> None:
    common.report("sandwich_size", by_size(sandwich_trial, 500, ROWS))


def two_way_trial(rng: np.random.Generator, side: int) -> PValues:
    """A row for each pair of groups. The covariate and the log mean have effects of both."""
    groups = np.column_stack(np.divmod(np.arange(side**2), side))
    covariate, noise = sum(rng.normal(size=(2, side))[:, x] for x in groups.T) / np.sqrt(2)
    y, x = rng.poisson(MEAN * np.exp(0.5 * noise)), np.column_stack([np.ones(side**2), covariate])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    fit, null = az.Poisson(y, x).fit(**options), az.Poisson(y, x[:, :1]).fit(**options)
    return {
        **with_warning("Coefficient", lambda: pvalue_of(fit.t_test, "x1")),
        **with_warning("Coefficient, use_t", lambda: pvalue_of(fit.t_test, "x1", use_t=True)),
        **with_warning("score_test", lambda: pvalue_of(null.score_test, covariate)),
    }


def two_way() -> None:
    common.report("two_way_size", by_size(two_way_trial, 400, (7, 14, 32)))


def contrast_trial(rng: np.random.Generator, rows: int) -> PValues:
    """The smallest adjusted p-value among the six pairs of a factor that has no effect."""
    data = pd.DataFrame(
        {"f": np.resize(list("abcd"), rows), "y": truth("ZINB", MEAN).rvs(rows, rng=rng)}
    )
    fit = az.ZeroInflatedNegativeBinomial.from_formula("y ~ f", data).fit()
    found = {}
    for which in ("mean", "linear"):
        margins = fit.get_margins(at={"f": list("abcd")}, which=which)
        for adjust in ("tukey", "holm"):
            pvalues = margins.contrast(adjust=adjust).summary_frame()["pvalue"]
            found[f"Any pair, {which}, {adjust.title()}"] = pvalues.min()
    return found


def contrasts() -> None:
    common.report("contrast_size", by_size(contrast_trial, 400, (50, 200)))


def group_trial(rng: np.random.Generator, groups: int) -> PValues:
    """Poisson counts in groups of 8. ``between`` is constant in a group, and ``within`` is not."""
    ids = np.repeat(np.arange(groups), 8)
    data = pd.DataFrame({"id": ids, "between": ids % 2, "within": rng.normal(size=len(ids))})
    data["y"] = rng.poisson(2 * np.exp(rng.normal(0, 0.7, groups)[ids]))
    data["unrelated"] = rng.poisson(2, len(ids))
    fit = az.Poisson.from_formula("y ~ between + within + (1 | id)", data).fit()
    robust = fit.get_robustcov_results("HC0")
    needless = az.Poisson.from_formula("unrelated ~ within + (1 | id)", data).fit()
    return {
        "Coefficient between groups": fit.pvalues["between"],
        "Coefficient within groups": fit.pvalues["within"],
        "Coefficient between groups, HC0": robust.pvalues["between"],
        "Coefficient within groups, HC0": robust.pvalues["within"],
        "llr_pvalue": fit.llr_pvalue,
        "permutation_test between groups": pvalue_of(
            fit.permutation_test, "between", n_resamples=199, rng=rng
        ),
        "No random intercept": against_no_effects(fit_of(needless))[1],
    }


def slope_trial(rng: np.random.Generator, groups: int) -> PValues:
    ids = np.repeat(np.arange(groups), 8)
    data = pd.DataFrame({"id": ids, "x": rng.normal(size=len(ids)), "y": rng.poisson(2, len(ids))})
    fit = az.Poisson.from_formula("y ~ x + (1 + x | id)", data).fit()
    return {"No random intercept or slope": against_no_effects(fit_of(fit))[1]}


def groups() -> None:
    common.report("few_groups_size", by_size(group_trial, 300, (6, 12, 30)))
    common.report("random_slope_size", by_size(slope_trial, 100, (6, 30)))


def diagnostic_trial(rng: np.random.Generator, rows: int) -> PValues:
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))])
    mean = np.exp(x @ [0.5, 0.3, 0.3])
    y = rng.poisson(mean)
    poisson = az.Poisson(y, x).fit().get_diagnostic()
    inflated = az.ZeroInflatedPoisson(truth("ZIP", 2 * mean).rvs(rng=rng), x).fit()
    dispersion = poisson.test_dispersion()
    found = {
        f"test_dispersion, {method}, {alternative}": pvalue
        for method, alternative, pvalue in zip(
            dispersion.method, dispersion.alternative, dispersion.pvalue
        )
    }
    for method in ("prob", "broek"):
        test = poisson.test_poisson_zeroinflation(method)
        found[f"test_poisson_zeroinflation, {method}"] = test.pvalue
    found["test_chisquare_prob, Poisson"] = pvalue_of(poisson.test_chisquare_prob)
    found["test_chisquare_prob, ZIP"] = pvalue_of(inflated.get_diagnostic().test_chisquare_prob)
    # By symmetry the two models are equally far from the truth.
    first, second = (az.Poisson(y, x[:, [0, j]]).fit() for j in (1, 2))
    found["vuong_test"] = pvalue_of(first.vuong_test, second)
    return found


def diagnostics() -> None:
    common.report("diagnostic_size", by_size(diagnostic_trial, 500, (50, 500)))


def choice_trial(rng: np.random.Generator, rows: int) -> PValues:
    """The true model against one rival. A test that the choice did not need is no rejection."""
    data = pd.DataFrame({"x": rng.normal(size=rows)})
    mean = MEAN * np.exp(0.5 * data["x"].to_numpy())
    counts = data.assign(y=rng.poisson(mean))
    spending = data.assign(y=truth("Hurdle gamma", mean).rvs(rng=rng))
    found = {}
    for sample, true, rival in (
        (counts, "Poisson", "NegativeBinomial"),
        (spending, "HurdleGamma", "HurdleLogNormal"),
    ):
        choice = az.select_model(
            "y ~ x", sample, candidates=[true, rival], n_resamples=39, rng=rng, progress=False
        )
        if true in choice.lr_pvalues.index:
            pvalue = np.nan_to_num(choice.lr_pvalues.loc[true].get(rival, 1), nan=1)
            found[f"lr_pvalues, {true} against {rival}"] = pvalue
    plain = az.Poisson.from_formula("y ~ x", counts).fit()
    inflated = az.ZeroInflatedPoisson.from_formula("y ~ x", counts).fit()
    found["lr_test, Poisson against ZeroInflatedPoisson"] = pvalue_of(
        plain.lr_test, inflated, n_resamples=19, rng=rng, progress=False
    )
    return found


def choices() -> None:
    common.report("choice_size", by_size(choice_trial, 200, (50, 300)))


def restricted_trial(rng: np.random.Generator, rows: int) -> PValues:
    """A ZIP in which x1 has an effect, and x2, whose correlation with it is 0.7, has none."""
    x1, noise = rng.normal(size=(2, rows))
    x = np.column_stack([np.ones(rows), x1, 0.7 * x1 + np.sqrt(1 - 0.7**2) * noise])
    model = az.ZeroInflatedPoisson(truth("ZIP", MEAN * np.exp(0.5 * x1)).rvs(rng=rng), x)
    constrained = model.fit_constrained({"x2": 0})
    penalised = model.fit_regularized(alpha=np.sqrt(rows) * np.array([0, 0, 1, 1]))
    return {
        "fit_constrained, t_test of x1": pvalue_of(constrained.t_test, "x1 = 0.5"),
        "fit_constrained, score_test": pvalue_of(constrained.score_test),
        "fit_constrained, score_test, separate": pvalue_of(
            constrained.score_test, hypothesis="separate"
        ),
        # A coefficient that the penalty sets to zero has no p-value, and is not rejected.
        "fit_regularized, coefficient of x2": np.nan_to_num(penalised.pvalues[-1], nan=1),
        "fit_regularized, t_test of x1": pvalue_of(penalised.t_test, "x1 = 0.5"),
    }


def restrictions() -> None:
    common.report("restricted_size", by_size(restricted_trial, 300, (50, 300)))


def check_trial(rng: np.random.Generator, rows: int) -> PValues:
    x = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    y = truth("ZIP", MEAN * np.exp(0.5 * x[:, 1])).rvs(rng=rng)
    check = az.ZeroInflatedPoisson(y, x).fit().check_fit(19, rng=rng, progress=False)
    return check.table["pvalue"].to_dict()


def checks() -> None:
    common.report("single_check_size", by_size(check_trial, 300, (50, 300)))


STUDIES = {
    study.__name__: study
    for study in (
        terms,
        regression,
        shapes,
        sandwiches,
        two_way,
        contrasts,
        groups,
        diagnostics,
        choices,
        restrictions,
        checks,
    )
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        print(f"{name}: {common.timed(STUDIES[name])[0]:.0f} s", flush=True)
