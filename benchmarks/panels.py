"""Random effects: time beside glmmTMB, growth, bias and coverage, and the size of the tests.

Arguments name the studies to run; the default is all.
"""

import common  # isort: skip
import sys

import numpy as np
import pandas as pd
from calibration import repeat
from checks import rate
from scipy import special
from speed_families import in_glmmtmb

import aziad_sm as az
from aziad_sm._fitting.record import fit_of
from aziad_sm._inference.comparison.large_sample import against_no_effects

ZINB = az.ZeroInflatedNegativeBinomial.from_formula
ONE = "y ~ x + d + (1 | id) | x"
TRUTH = pd.Series({"x": 0.4, "d": -0.3, "inflate_x": 0.5, "sd_Intercept": 0.8})


def panel(
    rng: np.random.Generator, groups: int, size: int = 5, sds: tuple = (0.8, 0, 0)
) -> pd.DataFrame:
    """A ZINB with r = 2. ``sds`` are of the intercept, x's slope and the zero part's intercept."""
    ids = np.repeat(np.arange(groups), size)
    x, d, effects = rng.normal(size=len(ids)), ids % 2, (rng.normal(size=(groups, 3)) * sds)[ids].T
    mean = np.exp(0.5 + (0.4 + effects[1]) * x - 0.3 * d + effects[0])
    kept = rng.random(len(ids)) > special.expit(0.5 * x - 1 + effects[2])
    return pd.DataFrame(
        {"y": rng.negative_binomial(2, 2 / (2 + mean)) * kept, "x": x, "d": d, "id": ids}
    )


def speed() -> None:
    rows = []
    for main, zero, sds in (
        ("1", "", (0.8, 0, 0)),
        ("1 + x", "", (0.8, 0.4, 0)),
        ("1", " + (1 | id)", (0.8, 0, 0.8)),
        ("1 + x", " + (1 | id)", (0.8, 0.4, 0.8)),
    ):
        frame, counts = panel(np.random.default_rng(0), 2000, sds=sds), f"y ~ x + d + ({main} | id)"
        ours, fit = common.timed(lambda: ZINB(f"{counts} | x{zero}", frame).fit(), 1 if zero else 3)  # noqa: B023
        theirs = in_glmmtmb(frame, f"{counts}, family = nbinom2, ziformula = ~x{zero}", 1)[0]
        label = f"({main} | id)" + ", and (1 | id) in the zero part" * bool(zero)
        rows.append([label, f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.1f}"])
        print(rows[-1], fit.mle_retvals, flush=True)
    common.report("speed_panels", rows, ["Effects", "Ours, s", "glmmTMB, s", "Ratio"])


def time_of(groups: int) -> float:
    frame = panel(np.random.default_rng(0), groups)
    return common.timed(lambda: str(ZINB(ONE, frame).fit().bse))[0]


def growth() -> None:
    found = {groups: common.in_fresh_process(time_of, groups) for groups in (10_000, 100_000)}
    rows = [
        [groups, f"{seconds:.1f}", f"{peak:.0f}"] for groups, (seconds, _, peak) in found.items()
    ]
    common.report("growth_panels", rows, ["Groups of 5", "Seconds", "Peak MB"])


def coverage_trial(rng: np.random.Generator) -> np.ndarray:
    fit = ZINB(ONE, panel(rng, 2000)).fit()
    low, high = fit.conf_int().loc[TRUTH.index].T.to_numpy()
    return np.append(fit.params[TRUTH.index], (low <= TRUTH) & (high >= TRUTH))


def laplace_trial(rng: np.random.Generator) -> np.ndarray:
    model = ZINB(ONE, panel(rng, 2000))
    return (model.fit(n_nodes=1).params - model.fit().params)[TRUTH.index]


def coverage() -> None:
    estimates, covered = np.split(repeat(coverage_trial, 500), 2, axis=1)
    columns = {
        "Parameter": TRUTH.index,
        "Truth": TRUTH.to_numpy(),
        "Mean": estimates.mean(axis=0).round(4),
        "Its error": (estimates.std(axis=0) / np.sqrt(500)).round(4),
        "Coverage": covered.mean(axis=0).round(3),
        "Laplace less ours": repeat(laplace_trial, 20).mean(axis=0).round(4),
    }
    common.report("panel_coverage", columns)


def size_trial(rng: np.random.Generator, groups: int, size: int) -> list[float]:
    fit = ZINB(ONE, panel(rng, groups, size)).fit()
    tests = [
        test(n_resamples=39, refit="one-step", rng=rng).pvalue
        for test in (fit.check_fit, fit.ks_test)
    ]
    none = ZINB(ONE, panel(rng, groups, size, (0, 0, 0))).fit()
    return [*tests, against_no_effects(fit_of(none))[1]]


def size() -> None:
    rows = [
        [f"{a} groups of {b}", *map(rate, repeat(size_trial, 400, a, b).T)]
        for a, b in ((200, 5), (25, 25))
    ]
    common.report("panel_size", rows, ["Panel", "check_fit", "ks_test", "No effect"])


STUDIES = {study.__name__: study for study in (speed, growth, size, coverage)}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        print(f"{name}: {common.timed(STUDIES[name])[0]:.0f} s", flush=True)
