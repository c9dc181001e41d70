"""Size and power of check_fit, and how often select_model finds the truth.

Arguments name the studies to run; the default is all. Tests reject at p <= 0.05.
"""

import common  # isort: skip
import sys
from functools import cache
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from calibration import LEVEL, repeat
from scipy import special

import aziad_sm as az
from aziad_sm._fitting.record import fit_of
from aziad_sm._inference.resampling.bootstrap import Bootstrap, Plan
from aziad_sm._inference.resampling.one_step_groups import stepper

TRIALS = 20
PHI = 0.25
ZINB = "ZeroInflatedNegativeBinomial"
NEWER = [
    *(prefix + x for x in ("GeneralizedPoisson", "Binomial") for prefix in common.PREFIXES),
    *(prefix + x for x in ("Beta", "TruncatedNormal") for prefix in ("", "Hurdle")),
]


def covariates(rng: np.random.Generator, rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Standard normal x and w, and the predictor 1.2 + 0.5 x + 0.3 w."""
    x, w = rng.normal(size=(2, rows))
    return pd.DataFrame({"x": x, "w": w}), 1.2 + 0.5 * x + 0.3 * w


def natural(baseline: str, predictor: Any) -> dict[str, Any]:
    """A baseline's parameters at a predictor."""
    mean, share = np.exp(predictor), special.expit(predictor - 2.5)
    return {
        "Poisson": {"lam": mean},
        "Geometric": {"p": 1 / (1 + mean)},
        "NegativeBinomial": {"r": 2, "p": 2 / (2 + mean)},
        "BetaBinomial": {"n": TRIALS, "alpha": 6 * share, "beta": 6 * (1 - share)},
        "BetaNegativeBinomial": {"r": 2 * mean, "alpha": 5, "beta": 2},
        "Normal": {"mu": predictor, "sigma": 1},
        "LogNormal": {"mu": predictor, "sigma": 0.8},
        "HalfNormal": {"sigma": mean},
        "Exponential": {"lam": 1 / mean},
        "Gamma": {"shape": 2, "rate": 2 / mean},
        "GeneralizedPoisson": {"mu": mean, "alpha": 0.6},
        "Binomial": {"n": TRIALS, "p": share},
        "Beta": {"alpha": 6 * share, "beta": 6 * (1 - share)},
        "TruncatedNormal": {"mu": predictor, "sigma": 1},
    }[baseline]


def sample(rng: np.random.Generator, truth: str, rows: int, slopes: bool = True) -> pd.DataFrame:
    frame, predictor = covariates(rng, rows)
    baseline = truth.removeprefix("ZeroInflated").removeprefix("Hurdle")
    params = natural(baseline, predictor if slopes else 1.2)
    params.update({"phi": PHI} if baseline != truth else {})
    return frame.assign(y=getattr(az, truth).distribution(**params).rvs(rows, rng=rng))


def fit(name: str, frame: pd.DataFrame, formula: str | None = "y ~ x + w") -> Any:
    options = {"trials": TRIALS} if name.endswith("Binomial") and "Negative" not in name else {}
    model = getattr(az, name)
    return (model.from_formula(formula, frame, **options) if formula else model(frame["y"])).fit()


def rate(pvalues: np.ndarray) -> str:
    return f"{np.mean(pvalues[~np.isnan(pvalues)] <= LEVEL):.3f}"


DEPARTURES = (
    "none: the ZINB is true",
    "heavy tail: NB(r = 2 mu, p ~ Beta(5, 2))",
    "r = mu / 2",
    "0.15 (w^2 - 1) added to the log mean",
    "phi = expit(-1.2 - 0.8 x)",
)


def departure_trial(rng: np.random.Generator, departure: int) -> list[float]:
    frame, predictor = covariates(rng, 500)
    mean = np.exp(predictor + 0.15 * (frame["w"] ** 2 - 1) * (departure == 3))
    r = mean / 2 if departure == 2 else 2
    r, p = (2 * mean, rng.beta(5, 2, 500)) if departure == 1 else (r, r / (r + mean))
    phi = special.expit(-1.2 - 0.8 * frame["x"]) if departure == 4 else PHI
    found = fit(
        "ZeroInflatedNegativeBinomial",
        frame.assign(y=rng.negative_binomial(r, p) * (rng.random(500) > phi)),
    )
    ks = found.ks_test(n_resamples=99, rng=rng, progress=False)
    return [ks.pvalue, found.check_fit(rng=rng, progress=False).pvalue]


def power() -> None:
    rows = []
    for i, name in enumerate(DEPARTURES):
        samples = 500 if i else 1200
        rows.append([name, samples, *map(rate, repeat(departure_trial, samples, i).T)])
    common.report("check_power", rows, ["The truth instead", "Samples", "ks_test", "check_fit"])


def tail_trial(rng: np.random.Generator, truth: str, tested: str, rows: int) -> list[float]:
    found = fit(tested, sample(rng, truth, rows, slopes=False), None)
    return [test(n_resamples=199, rng=rng).pvalue for test in (found.ks_test, found.check_fit)]


def tails() -> None:
    pairs = [
        ("ZeroInflatedBetaNegativeBinomial", "ZeroInflatedNegativeBinomial"),
        ("BetaNegativeBinomial", "NegativeBinomial"),
        ("HurdleLogNormal", "HurdleGamma"),
    ]
    rows = [
        [*pair, n, *map(rate, repeat(tail_trial, 200, *pair, n).T)]
        for pair in pairs
        for n in ((50, 100) if "Gamma" in pair[1] else (500, 2000))
    ]
    common.report("check_tails", rows, ["Truth", "Fitted", "Rows", "ks_test", "check_fit"])


def size_trial(rng: np.random.Generator, truth: str, tested: str, rows: int) -> list[float]:
    """The p-values of check_fit and ks_test, and whether they took one step."""
    found = fit(tested, sample(rng, truth, rows))
    check, ks = (
        test(n_resamples=19, rng=rng, progress=False) for test in (found.check_fit, found.ks_test)
    )
    return [check.pvalue, ks.pvalue, check.refit == "one-step"]


def size_rows(
    pairs: list[tuple[str, str]], sizes: tuple[int, ...], samples: int
) -> list[list[str]]:
    rows, found = [], {n: [] for n in sizes}
    for pair in pairs:
        cells = []
        for n in sizes:
            check, ks, stepped = repeat(size_trial, samples, *pair, n).T
            cells.append(f"{rate(check)}, {rate(ks)} ({stepped.mean():.0%})")
            found[n].append([check, ks])
        rows.append([*dict.fromkeys(pair), *cells])
        print(rows[-1], flush=True)
    pooled = [", ".join(map(rate, np.hstack(found[n]))) for n in sizes]
    return [*rows, ["All", *[""] * (len(rows[0]) - len(sizes) - 1), *pooled]]


def size() -> None:
    names = [*common.COUNT_MODELS, *(p + x for x in common.CONTINUOUS for p in ("", "Hurdle"))]
    sizes = (50, 300)
    rows = size_rows([(name, name) for name in names], sizes, 200)
    common.report("check_size", rows, ["Model", *map(str, sizes)])


def boundaries() -> None:
    pairs = [
        ("Poisson", "ZeroInflatedPoisson"),
        ("Poisson", "NegativeBinomial"),
        ("NegativeBinomial", "ZeroInflatedNegativeBinomial"),
        ("HurdlePoisson", "HurdleNegativeBinomial"),
        ("NegativeBinomial", "BetaNegativeBinomial"),
    ]
    sizes = (50, 300)
    common.report(
        "check_boundaries", size_rows(pairs, sizes, 600), ["Truth", "Fitted", *map(str, sizes)]
    )


def newer() -> None:
    sizes = (50, 300)
    rows = size_rows([(name, name) for name in NEWER], sizes, 200)
    common.report("check_size_newer", rows, ["Model", *map(str, sizes)])


def one_step_trial(rng: np.random.Generator) -> list[float]:
    """A sparse feature with a depth, fitted by its own family or by one that contains it."""
    prefix, baseline = rng.choice(common.PREFIXES), rng.choice(common.BASELINES)
    truth = rng.choice(
        [
            baseline,
            "NegativeBinomial" if "BetaN" in baseline else baseline,
            "Poisson" if baseline == "NegativeBinomial" else baseline,
        ]
    )
    depth, phi = np.exp(0.6 * rng.normal(size=170)), rng.uniform(0.2, 0.95)
    predictor = np.log(depth) + (rng.uniform(-0.5, 3) if prefix else rng.uniform(-3, 0.5))
    inflated = prefix == "Hurdle" or (prefix and rng.random() < 0.8)
    params = {
        **natural(truth, predictor - 2 * (bool(prefix) and not inflated)),
        **({"phi": phi} if inflated else {}),
    }
    y = getattr(az, prefix * bool(inflated) + truth).distribution(**params).rvs(rng=rng)
    if not y.any():
        return [np.nan] * 4
    options = {"trials": TRIALS} if baseline == "BetaBinomial" else {}
    found = getattr(az, prefix + baseline)(y, exposure=depth, **options).fit()
    tests = [
        test(n_resamples=99, refit="one-step", rng=rng).pvalue
        for test in (found.check_fit, found.ks_test)
    ]
    return [np.count_nonzero(y) / len(found.params), bool(found.boundary), *tests]


def one_step() -> None:
    found = pd.DataFrame(repeat(one_step_trial, 3000), columns=["share", "boundary", "check", "ks"])
    bins = pd.cut(found["share"], [0, 3, 5, 8, 12, 20, np.inf], right=False)
    rows = [
        [
            f"{bin.left:g} to {bin.right:g}".replace("to inf", "or more"),
            "yes" if boundary else "no",
            len(x),
            rate(x["check"].values),
            rate(x["ks"].values),
        ]
        for (boundary, bin), x in found.groupby(["boundary", bins], observed=True)
    ]
    common.report(
        "one_step_size",
        rows,
        ["Non-zeros a parameter", "Boundary", "Samples", "check_fit", "ks_test"],
    )


def salamanders() -> pd.DataFrame:
    return pd.read_csv(common.RESULTS.parents[1] / "tests" / "data" / "salamanders.csv")


def separated_fit(frame: pd.DataFrame) -> Any:
    return fit(ZINB, frame, "count ~ spp + mined + (1 | site) | spp + mined")


@cache
def separated_truth() -> Any:
    return separated_fit(salamanders())


def grouped(rng: np.random.Generator, groups: int, rows: int, sd: float) -> Any:
    """The fit to Poisson counts in groups, whose intercepts have this sd."""
    frame, predictor = covariates(rng, groups * rows)
    group = np.repeat(np.arange(groups), rows)
    y = rng.poisson(np.exp(predictor + rng.normal(0, sd, groups)[group]))
    return fit("Poisson", frame.assign(y=y, g=group), "y ~ x + w + (1 | g)")


def level_without_inflation(rng: np.random.Generator) -> Any:
    frame = sample(rng, "Poisson", 400).assign(f=rng.choice(list("abc"), 400))
    frame["y"] *= rng.random(400) > PHI * (frame["f"] != "c")
    return fit("ZeroInflatedPoisson", frame, "y ~ x + w | f")


def level_of_zeros(rng: np.random.Generator) -> Any:
    frame = sample(rng, "HurdlePoisson", 400).assign(f=rng.choice(list("abc"), 400))
    frame["y"] *= frame["f"] != "c"
    return fit("HurdlePoisson", frame, "y ~ x + w | f")


def simulated_salamanders(rng: np.random.Generator) -> Any:
    counts = np.ravel(separated_truth().simulate(rng=rng))
    return separated_fit(salamanders().assign(count=counts))


# For each design, its number of samples and how to draw and fit one.
ON_BOUNDARIES = {
    "Poisson data as an NB": (
        1000,
        lambda rng: fit("NegativeBinomial", sample(rng, "Poisson", 400)),
    ),
    "Poisson data as a ZIP": (
        1000,
        lambda rng: fit("ZeroInflatedPoisson", sample(rng, "Poisson", 400)),
    ),
    "ZIP, a level without extra zeros": (600, level_without_inflation),
    "Hurdle Poisson, a level of zeros alone": (600, level_of_zeros),
    "Poisson, 40 groups of 10 with an sd of 0": (400, lambda rng: grouped(rng, 40, 10, 0)),
    "ZINB, Salamanders": (120, simulated_salamanders),
}


def held_trial(rng: np.random.Generator, design: str) -> list[float]:
    found = ON_BOUNDARIES[design][1](rng)
    check, ks = (
        test(n_resamples=19, rng=rng, progress=False) for test in (found.check_fit, found.ks_test)
    )
    return [check.pvalue, ks.pvalue, bool(found.boundary) and check.refit == "one-step"]


def held() -> None:
    """One step that holds a boundary's parameters."""
    rows = []
    for design, (samples, _) in ON_BOUNDARIES.items():
        found = repeat(held_trial, samples, design)
        cells = [
            (len(x), ", ".join(map(rate, x[:, :2].T))) for x in (found, found[found[:, 2] == 1])
        ]
        rows.append([design, *cells[0], *cells[1]])
        print(rows[-1], flush=True)
    columns = ["Design", "Samples", "Size", "Stepped on a boundary", "Size in those"]
    common.report("held_size", rows, columns)


def rare_claims(rng: np.random.Generator) -> Any:
    frame = sample(rng, "Gamma", 1000)
    frame["y"] *= rng.random(1000) > special.expit(2.3 - 0.3 * frame["x"])
    return fit("HurdleGamma", frame, "y ~ x + w | x")


RECOMBINED = {
    "Hurdle gamma, 1,000 rows, 90% zeros": (600, rare_claims),
    "Poisson, 30 groups of 5 with an sd of 0.6": (400, lambda rng: grouped(rng, 30, 5, 0.6)),
}


def recombined_trial(rng: np.random.Generator, design: str) -> list[float]:
    found = RECOMBINED[design][1](rng)
    # Samples this small would otherwise be simulated in full.
    with mock.patch.object(type(stepper(fit_of(found))), "affordable_draws", 0):
        check = found.check_fit(refit="one-step", rng=rng, progress=False)
    if not fit_of(found).family.terms:
        return [check.pvalue, np.nan]
    return [
        check.pvalue,
        found.ks_test(n_resamples=399, refit="one-step", rng=rng, progress=False).pvalue,
    ]


def recombination() -> None:
    rows = []
    for design, (samples, _) in RECOMBINED.items():
        check, ks = repeat(recombined_trial, samples, design).T
        rows.append([design, samples, rate(check), "" if np.isnan(ks).all() else rate(ks)])
    common.report("recombined_size", rows, ["Design", "Samples", "check_fit", "ks_test"])


def local_trial(rng: np.random.Generator, phi: float) -> list[float]:
    """An NB against a ZINB: the local test's p-value and ratio, and the ratio at the maxima."""
    frame, predictor = covariates(rng, 400)
    frame = frame.assign(a=rng.integers(2, size=400), b=rng.integers(2, size=400))
    counts = az.NegativeBinomial.distribution(**natural("NegativeBinomial", predictor - 0.7))
    extra = rng.random(400) < special.expit(special.logit(phi) - frame["x"])
    frame["y"] = counts.rvs(rng=rng) * ~extra
    terms = "x + w + a + b"
    null, rival = (
        fit("NegativeBinomial", frame, f"y ~ {terms}"),
        fit(ZINB, frame, f"y ~ {terms} | {terms}"),
    )
    tests = Bootstrap([fit_of(null), fit_of(rival)], Plan.checked("parametric", 19, rng, 1, False))
    (test,) = tests.lr([(0, 1)], local=True)
    return [test.pvalue, test.statistic, 2 * (rival.llf - null.llf)]


def local() -> None:
    """The power of each ratio is taken at its own 5% critical value among the NB samples."""
    found = {phi: repeat(local_trial, 150 if phi else 600, phi) for phi in (0, 0.05, 0.15)}
    critical = np.nanquantile(found[0][:, 1:], 0.95, axis=0)
    rows = [
        [phi, len(x), rate(x[:, 0]), *(f"{y:.2f}" for y in (x[:, 1:] > critical).mean(axis=0))]
        for phi, x in found.items()
    ]
    columns = ["phi at x = 0", "Samples", "The test rejects", "Local ratio", "Ratio at the maxima"]
    common.report("local_size", rows, columns)


def choice_trial(rng: np.random.Generator, truth: str, rows: int) -> list[bool]:
    frame = sample(rng, truth, rows)
    choice = az.select_model("y ~ x + w", frame, n_resamples=199, rng=rng, progress=False)
    return [x == truth for x in (choice.best_name, *choice.table[["aic", "bic"]].round(4).idxmin())]


def choice() -> None:
    truths = [
        "Poisson",
        "ZeroInflatedPoisson",
        "NegativeBinomial",
        "ZeroInflatedNegativeBinomial",
        "HurdleNegativeBinomial",
        "HurdleGeometric",
        "ZeroInflatedBetaNegativeBinomial",
    ]
    rows = [
        [truth, *(f"{share:.2f}" for share in repeat(choice_trial, 50, truth, 500).mean(axis=0))]
        for truth in truths
    ]
    common.report("choice_rates", rows, ["Truth", "select_model", "AIC", "BIC"])


STUDIES = {
    study.__name__: study
    for study in (
        power,
        tails,
        one_step,
        size,
        newer,
        boundaries,
        held,
        recombination,
        local,
        choice,
    )
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        print(f"{name}: {common.timed(STUDIES[name])[0]:.0f} s", flush=True)
