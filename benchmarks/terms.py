"""The size of ``anova``, and of ``lr_test(method="chi2")`` on a boundary.

Arguments name the studies to run; the default is both.
"""

import common  # isort: skip
import sys
from typing import Any

import numpy as np
import pandas as pd
from pvalues import PValues, sizes
from scipy import stats

import aziad_sm as az


def counts(rng: np.random.Generator, mean: Any, zeros: float = 0.0) -> np.ndarray:
    """Negative binomial with r = 2, and a share of extra zeros."""
    return rng.negative_binomial(2, 2 / (2 + mean)) * (rng.random(len(mean)) >= zeros)


def covariates(rng: np.random.Generator, rows: int, groups: int) -> pd.DataFrame:
    """``a`` has three levels and ``b`` two, of unequal sizes."""
    data = pd.DataFrame({"x": rng.normal(size=rows), "id": np.arange(rows) % groups})
    data["a"] = rng.choice(list("uvw"), rows, p=[0.4, 0.35, 0.25])
    data["b"] = rng.choice(list("pq"), rows, p=[0.6, 0.4])
    return data


def fit_without_effects(rng: np.random.Generator, case: str) -> Any:
    """A fit in which neither ``a`` nor ``b`` has an effect."""
    rows = {"ZINB, 80 rows": 80, "NB, a between 9 groups": 180}.get(case, 400)
    groups = 9 if "9 groups" in case else 40
    data = covariates(rng, rows, groups)
    mean = 3 * np.exp(0.5 * data.x)
    by_group = mean * np.exp(0.5 * rng.normal(size=groups))[data.id]
    if case.startswith("ZINB"):
        data["y"] = counts(rng, mean, 0.3)
        return az.ZeroInflatedNegativeBinomial.from_formula("y ~ a * b + x", data).fit()
    if case.startswith("Hurdle gamma"):
        data["y"] = rng.gamma(1, mean) * (rng.random(rows) < 0.3)
        data["a"] = np.where(data.index < 10, "v", np.where(data.index < 20, "w", "u"))
        return az.HurdleGamma.from_formula("y ~ a + x", data).fit()
    if case.startswith("Poisson"):
        data["y"] = counts(rng, by_group if "survey" in case else mean)
        design = {"cov_type": "survey", "cov_kwds": {"groups": "id"}} if "survey" in case else {}
        return az.Poisson.from_formula("y ~ a * b + x", data).fit(**design)
    data["y"], data["a"] = counts(rng, by_group), np.array(list("uvw"))[data.id % 3]
    return az.NegativeBinomial.from_formula("y ~ a + (1 | id) + x", data).fit(n_nodes=1)


def anova_trial(rng: np.random.Generator, case: str) -> PValues:
    """A warning counts as a p-value of 0, so that its rate is the share of tables that warn."""
    fit, found = fit_without_effects(rng, case), {}
    for test, label in {"wald": "Wald", "lr": "LR"}.items():
        if test == "wald" or fit.cov_type == "nonrobust":
            table = fit.anova(test=test)
            found[label] = table.pvalue["a"]
            found[f"{label} warns"] = float(not table.attrs["notes"])
    return found


def anova() -> None:
    cases = [
        "ZINB, 400 rows",
        "ZINB, 80 rows",
        "Hurdle gamma, two levels with 3 non-zero values",
        "Poisson of NB counts",
        "Poisson, survey of 40 clusters",
        "NB, a between 40 groups",
        "NB, a between 9 groups",
    ]
    table = pd.DataFrame({case: sizes(anova_trial, 500, case) for case in cases}).T
    table = table[["LR", "Wald", "LR warns", "Wald warns"]].rename_axis("Fit").reset_index()
    common.report("anova_size", table.fillna("-"))


# The null and the alternative, each as a model and the formula's terms after x.
PAIRS = {
    "Poisson in NB": (az.Poisson, "", az.NegativeBinomial, ""),
    "Poisson in ZIP, and a factor": (az.Poisson, "", az.ZeroInflatedPoisson, "+ a"),
    "Poisson in ZINB": (az.Poisson, "", az.ZeroInflatedNegativeBinomial, ""),
    "NB in ZINB": (az.NegativeBinomial, "", az.ZeroInflatedNegativeBinomial, ""),
    "NB in BNB": (az.NegativeBinomial, "", az.BetaNegativeBinomial, ""),
    "A random intercept": (az.Poisson, "", az.Poisson, "+ (1 | id)"),
    "A slope beside the intercept": (az.Poisson, "+ (1 | id)", az.Poisson, "+ (x | id)"),
    "An intercept and a slope": (az.Poisson, "", az.Poisson, "+ (x | id)"),
    "Poisson in NB, and an intercept": (az.Poisson, "", az.NegativeBinomial, "+ (1 | id)"),
}


def boundary_trial(rng: np.random.Generator, case: str) -> PValues:
    null, null_terms, wider, wider_terms = PAIRS[case]
    data = covariates(rng, 400, 40)
    effects = 0.5 * rng.normal(size=40)[data.id] * bool(null_terms)
    mean = 2 * np.exp(0.5 * data.x + effects)
    data["y"] = rng.poisson(mean) if null is az.Poisson else counts(rng, mean)
    fit = null.from_formula(f"y ~ x {null_terms}", data).fit()
    test = fit.lr_test(wider.from_formula(f"y ~ x {wider_terms}", data).fit(), "chi2")
    return {"Mixture": test.pvalue, "Plain chi-square": stats.chi2.sf(test.statistic, test.df)}


def boundaries() -> None:
    table = pd.DataFrame({case: sizes(boundary_trial, 300, case) for case in PAIRS}).T
    common.report("chi2_size", table.rename_axis("Test").reset_index())


STUDIES = {"anova": anova, "boundaries": boundaries}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        print(f"{name}: {common.timed(STUDIES[name])[0]:.0f} s", flush=True)
