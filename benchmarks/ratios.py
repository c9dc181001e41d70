"""The size of the one-step likelihood-ratio test, measured against full refits.

For each design one sample is fitted. Samples simulated from its null fit are refitted in full, and
the size is the share of their ratios above the one-step test's 5% critical value.

Arguments are words of the designs to run; without any, all run and the table is written.
"""

import common  # isort: skip
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from checks import sample

import aziad_sm as az

DATA = Path(__file__).resolve().parents[1] / "tests" / "data"
ZINB, HURDLE, NB = "ZeroInflatedNegativeBinomial", "HurdleNegativeBinomial", "NegativeBinomial"
Pair = tuple[tuple[str, ...], tuple[str, ...]]


def rare_levels(rng: np.random.Generator, levels: int, expected: float) -> pd.DataFrame:
    """One common level, and others that expect so many events each."""
    level = np.append(np.zeros(3000, int), np.repeat(np.arange(1, levels + 1), 8 * expected // 4))
    return pd.DataFrame({"f": level.astype(str), "y": rng.poisson(0.5, len(level))})


def panel(rng: np.random.Generator, groups: int, rows: int) -> pd.DataFrame:
    """Poisson counts with a group effect of sd 0.6. ``b`` and ``c`` vary between groups only."""
    group = np.repeat(np.arange(groups), rows)
    effect, b, c = rng.normal(size=(3, groups))[:, group]
    x = rng.normal(size=len(group))
    y = rng.poisson(np.exp(1 + 0.3 * x + 0.6 * effect))
    return pd.DataFrame({"y": y, "x": x, "b": b, "c": c, "g": group})


def designs(rng: np.random.Generator) -> Iterator[tuple[str, pd.DataFrame, Pair, int]]:
    """A label, the data, the two models with their formulas, and the number of refits."""

    def noisy(truth: str, rows: int) -> pd.DataFrame:
        return sample(rng, truth, rows).assign(f=rng.choice(list("abcd"), rows))

    def added(name: str, null: str, alternative: str) -> Pair:
        return (name, null), (name, alternative)

    for name, rows in ((ZINB, 400), (HURDLE, 400), ("HurdleGamma", 350), ("Normal", 220)):
        pair = added(name, "y ~ x + w", "y ~ x + w + f")
        yield f"{name}, {rows} rows, a factor", noisy(name, rows), pair, 3000
    pair = added(ZINB, "y ~ x + w | 1", "y ~ x + w | f")
    yield "ZINB, 400 rows, a factor in the zero part", noisy(ZINB, 400), pair, 3000
    pair = added(NB, "y ~ 1", "y ~ f")
    yield "NB, 300 rows, a factor against no covariates", noisy(NB, 300), pair, 4000
    pair = (NB, "y ~ x + w"), (NB, "y ~ x + w", "~ f")
    yield "NB, 600 rows, a factor in the dispersion", noisy(NB, 600), pair, 2000
    for levels, expected in ((1, 1), (1, 3), (6, 1), (6, 3), (20, 3), (20, 8)):
        label = f"Poisson, {levels} rare levels that expect {expected} events"
        frame = rare_levels(rng, levels, expected).assign(x=lambda d: rng.normal(size=len(d)))
        yield label, frame, added("Poisson", "y ~ x", "y ~ x + f"), 2000
    for null, alternative in (
        (ZINB, HURDLE),
        (HURDLE, ZINB),
        ("Geometric", NB),
        ("Poisson", NB),
        ("HurdleGamma", "HurdleLogNormal"),
        (NB, "GeneralizedPoisson"),
    ):
        formulas = [
            "y ~ x + w" + " | x" * ("Inflated" in x or "Hurdle" in x) for x in (null, alternative)
        ]
        pair = (null, formulas[0]), (alternative, formulas[1])
        yield f"{null} against {alternative}, 400 rows", noisy(null, 400), pair, 2000
    for groups in (8, 15):
        pair = added("Poisson", "y ~ x + b + (1 | g)", "y ~ x + b + c + (1 | g)")
        yield f"Poisson, {groups} groups, a term between them", panel(rng, groups, 10), pair, 1500
    pair = added(NB, "count ~ spp + mined + (1 | site)", "count ~ spp * mined + (1 | site)")
    yield "NB, Salamanders, an interaction", pd.read_csv(DATA / "salamanders.csv"), pair, 1000


def fitted(data: pd.DataFrame, name: str, formula: str, dispersion: str | None = None) -> Any:
    return getattr(az, name).from_formula(formula, data, dispersion=dispersion).fit()


def measured(data: pd.DataFrame, pair: Pair, refits: int) -> list[Any]:
    null, alternative = (fitted(data, *model) for model in pair)
    taken = null.lr_test(alternative, n_resamples=199, rng=0, progress=False).refit
    stepped, full = (
        null.lr_test(alternative, n_resamples=size, refit=refit, rng=1, progress=False)
        for refit, size in (("one-step", 9999), ("full", refits))
    )
    critical = np.quantile(stepped.null_distribution, 0.95)
    return [refits, f"{np.mean(full.null_distribution > critical):.3f}", taken]


def main(*words: str) -> None:
    warnings.simplefilter("ignore")
    rows = []
    for label, *design in designs(np.random.default_rng(0)):
        if not words or any(word in label for word in words):
            rows.append([label, *measured(*design)])
            print(rows[-1], flush=True)
    if not words:
        common.report("ratio_size", rows, ["Design", "Refits", "Size of one step", "Auto takes"])


if __name__ == "__main__":
    main(*sys.argv[1:])
