"""screen_effects with several samples of each subject: size, power and coverage.

Arguments name the studies to run; the default is all.
"""

import common  # isort: skip
import sys

import numpy as np
import pandas as pd
from calibration import repeat
from scipy import stats

import aziad_sm as az

SUBJECTS, TIMES, FEATURES = 24, 5, 1000
DESIGNS = (
    "random intercepts",
    "a fifth of the visits missed",
    "serial correlation",
    "own slopes",
    "all three",
    "all three, with sparse counts and unequal depths",
    "all three, with 8 subjects in one arm",
)
TESTS = {
    "arm": "~ arm + C(time)",
    "time": "~ arm + time",
    "C(time)": "~ arm + C(time)",
    "arm:time": "~ arm * time",
    "arm:C(time)": "~ arm * C(time)",
}


def study(
    rng: np.random.Generator, design: str, term: str = "", effect: float = 0.0
) -> tuple[np.ndarray, pd.DataFrame]:
    """Negative binomial counts with r = 2, whose log mean has ``effect`` times the ``term``."""
    every, subject, time = "all" in design, *np.divmod(np.arange(SUBJECTS * TIMES), TIMES)
    arm = 1 * (subject < (8 if "8" in design else 12))
    samples = pd.DataFrame({"subject": subject, "time": time, "arm": arm, "depth": 1.0})
    linear = 3.5 + rng.normal(0, 1.2, (SUBJECTS, FEATURES))[subject]
    if every or "serial" in design:
        root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(*[np.arange(TIMES)] * 2)))
        linear += 0.7 * (root @ rng.normal(size=(SUBJECTS, TIMES, FEATURES))).reshape(linear.shape)
    if every or "slopes" in design:
        linear += (time - 2)[:, None] * rng.normal(0, 0.3, (SUBJECTS, FEATURES))[subject]
    if "sparse" in design:
        samples["depth"] = rng.lognormal(-4.5, 0.5, len(samples))
    if term:
        linear += effect * samples.eval(term.replace(":", "*")).to_numpy()[:, None]
    counts = rng.negative_binomial(2, 2 / (2 + np.exp(linear) * samples[["depth"]].to_numpy()))
    seen = rng.random(len(samples)) >= 0.2 * (every or "missed" in design)
    return counts[seen], samples[seen].reset_index(drop=True)


def screened(rng: np.random.Generator, counts, samples, test: str, **options) -> pd.DataFrame:
    formula = TESTS[test] + " + (1 | subject)" * ("strata" not in options)
    options.update(test=test, exposure="depth", n_resamples=999, rng=rng, progress=False)
    return az.screen_effects(counts, formula, samples, **options).table


def size_trial(rng: np.random.Generator, design: str) -> list[float]:
    counts, samples = study(rng, design)
    tables = [screened(rng, counts, samples, test) for test in TESTS]
    tables.append(screened(rng, counts, samples, "arm:C(time)", strata="subject"))
    return [(x[name].dropna() <= 0.05).mean() for x in tables for name in ("pvalue", "pvalue_zero")]


def size() -> None:
    found = [repeat(size_trial, 4, design).mean(axis=0).reshape(-1, 2) for design in DESIGNS]
    rows = [[x, *(f"{p:.3f}" for p in own[:, 0])] for x, own in zip(DESIGNS, found)]
    rows.append(["presence, in the sparse counts", *(f"{p:.3f}" for p in found[-2][:, 1])])
    common.report("repeated_size", rows, ["Design", *TESTS, "The last, by strata="])


def wilcoxon(counts: np.ndarray, samples: pd.DataFrame, test: str) -> np.ndarray:
    """On each subject's mean, or on the change in its log count from first to last visit."""
    shares = pd.DataFrame(counts / samples[["depth"]].to_numpy()).groupby(samples["subject"])
    logs = pd.DataFrame(np.log((counts + 0.5) / samples[["depth"]].to_numpy())).groupby(
        samples["subject"]
    )
    values = (shares.mean() if test == "arm" else logs.last() - logs.first()).to_numpy()
    if test == "time":
        return stats.wilcoxon(values).pvalue
    arm = samples.groupby("subject")["arm"].first().to_numpy()
    return stats.mannwhitneyu(values[arm == 0], values[arm == 1]).pvalue


def power_trial(rng: np.random.Generator, design: str, test: str, effect: float) -> list[float]:
    counts, samples = study(rng, design, test, effect)
    table = screened(rng, counts, samples, test)
    covered = (table["ci_lower"] <= effect) & (effect <= table["ci_upper"])
    found = [np.mean(p <= 0.05) for p in (table["pvalue"], wilcoxon(counts, samples, test))]
    return [*found, table["effect"].median(), covered[table["effect"].notna()].mean()]


def power() -> None:
    rows = [
        [
            design,
            test,
            effect,
            *(f"{x:.2f}" for x in repeat(power_trial, 2, design, test, effect).mean(axis=0)),
        ]
        for design in (DESIGNS[0], *DESIGNS[4:6])
        for test, effect in (("arm", 1.2), ("time", 0.2), ("arm:time", 0.35))
    ]
    columns = ["Design", "Term", "Effect", "Power", "Wilcoxon's", "Median estimate", "Coverage"]
    common.report("repeated_power", rows, columns)


STUDIES = {study.__name__: study for study in (size, power)}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        print(f"{name}: {common.timed(STUDIES[name])[0]:.0f} s", flush=True)
