"""Size, power and coverage by simulation. Arguments name the studies to run; the default is all.

Every test uses 99 resamples and rejects at p <= 0.05, which for an exact test has size 0.05.
"""

import common  # isort: skip
import os
import sys
import warnings
import zlib
from collections.abc import Callable
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import special

import aziad_sm as az

RESAMPLES, LEVEL = 99, 0.05
JOBS = int(os.environ.get("JOBS", -1))
SIZES = (30, 50, 100, 200, 500)
METHODS = ("parametric", "A", "B")
TRUTHS = {
    "ZIP": (az.ZeroInflatedPoisson, {"phi": 0.3, "lam": 10}),
    "ZINB": (az.ZeroInflatedNegativeBinomial, {"phi": 0.3, "r": 5, "p": 0.2}),
    "ZIBNB": (az.ZeroInflatedBetaNegativeBinomial, {"phi": 0.3, "r": 3, "alpha": 3, "beta": 5}),
    "ZIBB": (az.ZeroInflatedBetaBinomial, {"phi": 0.3, "n": 5, "alpha": 8, "beta": 3}),
    "ZI gamma": (az.ZeroInflatedGamma, {"phi": 0.3, "shape": 2, "rate": 1}),
    "ZI log-normal": (az.ZeroInflatedLogNormal, {"phi": 0.3, "mu": 0, "sigma": 1}),
}
COUNTS = list(TRUTHS)[:4]
PAPER = pd.read_csv(common.RESULTS.parent / "paper_rates.csv", index_col=[0, 1, 2], dtype=str)


def generator(*labels: Any) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(repr(labels).encode()))


def truth(name: str) -> az.Distribution:
    model, params = TRUTHS[name]
    return model.distribution(**params)


def repeat(trial: Callable[..., Any], count: int, *labels: Any) -> np.ndarray:
    """``trial(rng, *labels)`` for ``count`` independent samples."""

    def quietly(number: int) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return trial(generator(trial.__name__, *labels, number), *labels)

    return np.array(joblib.Parallel(JOBS)(map(joblib.delayed(quietly), range(count))), dtype=float)


def rejections(true: str, tested: list[str], method: str, rows: int, samples: int) -> list[float]:
    rng = generator(true, method, rows, len(tested))
    table, models = truth(true).rvs((rows, samples), rng=rng), [TRUTHS[name][0] for name in tested]
    options = {"method": method, "n_resamples": RESAMPLES, "n_jobs": JOBS, "progress": False}
    counts = az.screen(
        table, candidates=models, rng=rng, stop_early=False, **options
    ).summary_frame()
    return list(1 - counts["passed"] / counts["tested"])


def line(true: str, tested: str, method: str, rates: Any) -> list[str]:
    """Our rates, each with the paper's after it where it has one."""
    cells = [f"{rate:.3f}" for rate in rates]
    if (true, tested, method) in PAPER.index:
        cells = [
            f"{ours} ({theirs})" for ours, theirs in zip(cells, PAPER.loc[true, tested, method])
        ]
    return [true, tested, method, *cells]


def regression_sample(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """ZINB with log mean 1.5 + 0.5 x, logit phi = -1 + 0.5 x, and alpha 0.5."""
    x = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    counts = rng.negative_binomial(2, 2 / (2 + np.exp(x @ [1.5, 0.5])))
    return counts * (rng.random(rows) > special.expit(x @ [-1, 0.5])), x


def regression_ks(rng: np.random.Generator, tested: str, method: str, rows: int) -> float:
    y, x = regression_sample(rng, rows)
    return (
        TRUTHS[tested][0](y, x, x).fit().ks_test(method, RESAMPLES, rng=rng, progress=False).pvalue
    )


def size() -> None:
    rows = []
    for true in [*COUNTS, "ZI gamma"]:
        for method in METHODS:
            samples = 2000 if method == "parametric" else 500
            rates = [rejections(true, [true], method, n, samples)[0] for n in SIZES]
            rows.append(line(true, true, method, rates)[1:])
    common.report("ks_size", rows, ["Model", "Method", *map(str, SIZES)])


def power() -> None:
    rows = []
    for true in [*COUNTS, "ZI log-normal"]:
        tested = [name for name in COUNTS if name != true] if true in COUNTS else ["ZI gamma"]
        found = {
            m: np.array([rejections(true, tested, m, n, 200) for n in SIZES]).T for m in METHODS
        }
        if true in ("ZINB", "ZIBB"):
            found["parametric"][0] = [
                rejections(true, ["ZIP"], "parametric", n, 2000)[0] for n in SIZES
            ]
        rows += [line(true, name, m, found[m][i]) for i, name in enumerate(tested) for m in METHODS]
    common.report("ks_power", rows, ["Truth", "Tested", "Method", *map(str, SIZES)])


def regression() -> None:
    rows, sizes = [], (30, 100, 500)
    for tested in ("ZINB", "ZIP"):
        for method in METHODS:
            samples = 600 if (tested, method) == ("ZINB", "parametric") else 100
            rates = [
                np.mean(repeat(regression_ks, samples, tested, method, n) <= LEVEL) for n in sizes
            ]
            rows.append([tested, method, samples, *(f"{rate:.3f}" for rate in rates)])
    common.report("ks_regression", rows, ["Tested", "Method", "Samples", *map(str, sizes)])


LR_CASES = {
    "Poisson(2) against ZIP (phi = 0)": (az.Poisson, {"lam": 2}, az.ZeroInflatedPoisson),
    "ZIP against ZINB (Poisson limit)": (*TRUTHS["ZIP"], az.ZeroInflatedNegativeBinomial),
    "Geometric(0.3) against NB (interior)": (az.Geometric, {"p": 0.3}, az.NegativeBinomial),
    "ZI gamma against ZI log-normal (not nested)": (*TRUTHS["ZI gamma"], az.ZeroInflatedLogNormal),
}


def lr_trial(rng: np.random.Generator, case: str, rows: int) -> list[float]:
    null, params, alternative = LR_CASES[case]
    y = null.distribution(**params).rvs(rows, rng=rng)
    first, second = null(y).fit(), alternative(y).fit()
    return [first.lr_test(second, method, RESAMPLES, rng=rng).pvalue for method in METHODS]


ZERO_CASES = {
    "Poisson(0.8)": (az.Poisson, az.Poisson.distribution(lam=0.8)),
    "NB(2, 0.4)": (az.NegativeBinomial, az.NegativeBinomial.distribution(r=2, p=0.4)),
    "NB at its Poisson(2) limit": (az.NegativeBinomial, az.Poisson.distribution(lam=2)),
    "Poisson(4), few zeros": (az.Poisson, az.Poisson.distribution(lam=4)),
    "BNB(3, 1.5, 1)": (
        az.BetaNegativeBinomial,
        az.BetaNegativeBinomial.distribution(r=3, alpha=1.5, beta=1),
    ),
    "Poisson regression": (az.Poisson, None),
    "Poisson regression, 9 coefficients": (az.Poisson, None),
}
# The slower cases; the others have 2,000 samples.
ZERO_SAMPLES = {
    "BNB(3, 1.5, 1)": 500,
    "Poisson regression": 1000,
    "Poisson regression, 9 coefficients": 1000,
}
DIRECTIONS = ("two-sided", "greater", "less")


def zero_trial(rng: np.random.Generator, case: str, rows: int) -> list[float]:
    model, distribution = ZERO_CASES[case]
    if distribution is None:
        x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 8 if "9" in case else 1))])
        fit = model(rng.poisson(np.exp(x[:, :2] @ [0.3, 0.5])), x).fit()
    else:
        fit = model(distribution.rvs(rows, rng=rng)).fit()
    return [fit.zero_test(direction).pvalue for direction in DIRECTIONS]


def rejected(trial: Callable[..., Any], samples: int, case: str, rows: int) -> list[str]:
    return [f"{x:.3f}" for x in np.mean(repeat(trial, samples, case, rows) <= LEVEL, axis=0)]


def ratios() -> None:
    rows = [[case, n, *rejected(lr_trial, 1000, case, n)] for case in LR_CASES for n in (50, 200)]
    common.report("lr_size", rows, ["Truth", "Rows", *METHODS])


def zeros() -> None:
    rows = []
    for case in ZERO_CASES:
        samples = ZERO_SAMPLES.get(case, 2000)
        rows += [[case, n, samples, *rejected(zero_trial, samples, case, n)] for n in (100, 1000)]
    common.report("zero_size", rows, ["Truth", "Rows", "Samples", *DIRECTIONS])


# The model, the distribution that is sampled, and the true value of each parameter.
INTERVAL_CASES = {
    "ZIP": (az.ZeroInflatedPoisson, truth("ZIP"), [0.3, 10]),
    "ZINB": (az.ZeroInflatedNegativeBinomial, truth("ZINB"), [0.3, 5, 0.2]),
    "ZIBNB": (az.ZeroInflatedBetaNegativeBinomial, truth("ZIBNB"), [0.3, 5, 3, 3]),
    "ZI gamma": (az.ZeroInflatedGamma, truth("ZI gamma"), [0.3, 2, 1]),
    "ZINB regression": (az.ZeroInflatedNegativeBinomial, None, [-1, 0.5, 1.5, 0.5, 0.5]),
    "ZIP at phi = 0": (az.ZeroInflatedPoisson, az.Poisson.distribution(lam=2), [0, 2]),
    "NB at its Poisson limit": (az.NegativeBinomial, az.Poisson.distribution(lam=4), [np.inf, 1]),
    "BNB at r = beta": (
        az.BetaNegativeBinomial,
        az.BetaNegativeBinomial.distribution(r=3, alpha=4, beta=3),
        [3, 4, 3],
    ),
}


def fit_case(rng: np.random.Generator, case: str, rows: int) -> Any:
    model, distribution, _ = INTERVAL_CASES[case]
    if distribution is not None:
        return model(distribution.rvs(rows, rng=rng)).fit()
    y, x = regression_sample(rng, rows)
    return model(y, x, x).fit()


def interval_trial(
    rng: np.random.Generator, case: str, rows: int, methods: tuple[str, ...]
) -> list[Any]:
    """For each method and parameter: 1 if covered, 0 if not, NaN if there is no interval."""
    fit, true = fit_case(rng, case, rows), INTERVAL_CASES[case][2]
    resampling = {"n_resamples": 199, "rng": rng, "progress": False}
    ends = [fit.conf_int(method=x, **(resampling if x == "bootstrap" else {})).T for x in methods]
    return [
        np.where(np.isnan(low) | np.isnan(high), np.nan, (low <= true) & (true <= high))
        for low, high in ends
    ]


def coverage_cell(covered: np.ndarray) -> str:
    """The coverage among the intervals that exist, and the share that do not."""
    absent = np.isnan(covered).mean()
    return f"{np.nanmean(covered):.3f}" + (f" ({absent:.0%} NaN)" if absent >= 0.005 else "")


def coverage_rows(case: str, found: list[np.ndarray]) -> list[list[str]]:
    names = fit_case(generator(), case, 100).model.exog_names
    return [
        [case, name, *(coverage_cell(covered[:, j]) for covered in found)]
        for j, name in enumerate(names)
    ]


def coverage() -> None:
    rows, sizes = [], (100, 1000, 10_000)
    for case in list(INTERVAL_CASES)[:5]:
        rows += coverage_rows(
            case, [repeat(interval_trial, 1000, case, n, ("wald",))[:, 0] for n in sizes]
        )
    common.report("coverage_wald", rows, ["Truth", "Parameter", *map(str, sizes)])


def small_samples() -> None:
    rows, methods = [], ("wald", "profile", "bootstrap")
    for case in [name for name in INTERVAL_CASES if name not in ("ZIBNB", "ZI gamma")]:
        rows += coverage_rows(
            case, list(repeat(interval_trial, 500, case, 50, methods).transpose(1, 0, 2))
        )
    common.report("coverage_small", rows, ["Truth", "Parameter", *methods])


STUDIES = {
    study.__name__: study
    for study in (size, power, regression, ratios, zeros, coverage, small_samples)
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        print(f"{name}: {common.timed(STUDIES[name])[0]:.0f} s", flush=True)
