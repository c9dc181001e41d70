"""Time and memory of choosing, checking and testing regressions, with all defaults.

Usage: speed_checks.py CAR.csv, where CAR is ``dataCar`` of the R package insuranceData.
"""

import common  # isort: skip
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import aziad_sm as az

FORMULA = common.NMES_FORMULA
DATA = Path(__file__).resolve().parents[1] / "tests" / "data"
ARTICLES = "art ~ fem + mar + kid5 + phd + ment | fem + mar + kid5 + phd + ment"
CLAIMS = "veh_value + veh_body + C(veh_age) + gender + area + C(agecat)"
ZINB, NB = az.ZeroInflatedNegativeBinomial, az.NegativeBinomial


def load(name: str) -> pd.DataFrame:
    return az.datasets.load_nmes() if name == "nmes" else pd.read_csv(DATA / name)


def slowest(call: Callable[..., Any], seeds: int) -> float:
    """Some seeds need more resamples than others, or a likelihood ratio."""
    return max(common.timed(partial(call, rng=x, progress=False))[0] for x in range(seeds))


def choice(formula: str, data: str, seeds: int) -> float:
    warnings.simplefilter("ignore")
    return slowest(partial(az.select_model, formula, load(data)), seeds)


def ratio(model: Any, null: str, alternative: str, data: str) -> float:
    first, second = (model.from_formula(x, load(data)).fit() for x in (null, alternative))
    return slowest(partial(first.lr_test, second), 5)


def check(model: Any, formula: str, data: str) -> float:
    return slowest(model.from_formula(formula, load(data)).fit().check_fit, 3)


def zinb_test(name: str) -> float:
    fit = az.ZeroInflatedNegativeBinomial.from_formula(FORMULA, az.datasets.load_nmes()).fit()
    return common.timed(lambda: getattr(fit, name)(rng=0, progress=False), 5)[0]


def gamma_test(rows: int) -> float:
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 3))])
    rate = np.exp(-x @ [1, 0.5, 0.3, 0])
    y = az.HurdleGamma.distribution(phi=0.3, shape=2, rate=rate).rvs(rng=rng)
    fit = az.HurdleGamma(y, x, x).fit()
    return common.timed(lambda: fit.ks_test(rng=0, progress=False))[0]


def main(car: str) -> None:
    rows, salamanders = [], "salamanders.csv"
    additive, crossed = (f"count ~ spp {x} mined + (1 | site)" for x in "+*")
    for label, *task in (
        ("select_model on NMES, 20 seeds", choice, FORMULA, "nmes", 20),
        ("select_model on bioChemists, 20 seeds", choice, ARTICLES, "biochemists.csv", 20),
        (
            "select_model on Salamanders with (1 | site), 5 seeds",
            choice,
            f"{additive} | mined",
            salamanders,
            5,
        ),
        (
            "lr_test of a term of the NMES ZINB",
            ratio,
            ZINB,
            FORMULA.replace("+ health ", ""),
            FORMULA,
            "nmes",
        ),
        ("lr_test of an interaction, Salamanders", ratio, NB, additive, crossed, salamanders),
        (
            "check_fit of a separated ZINB, Salamanders",
            check,
            ZINB,
            f"{additive} | spp + mined",
            salamanders,
        ),
        (
            "check_fit of a hurdle gamma, 67,856 policies",
            check,
            az.HurdleGamma,
            f"claimcst0 ~ {CLAIMS} | {CLAIMS}",
            str(Path(car).resolve()),
        ),
        ("check_fit of the NMES ZINB", zinb_test, "check_fit"),
        ("ks_test of the NMES ZINB", zinb_test, "ks_test"),
        ("ks_test of a hurdle gamma, 5,000 rows", gamma_test, 5_000),
        ("the same, 50,000 rows", gamma_test, 50_000),
    ):
        unit = common.statsmodels_unit(20)
        seconds, _, peak = common.in_fresh_process(*task)
        rows.append([label, f"{seconds:.2f}", f"{seconds / unit:.0f}", f"{peak:.0f}"])
    common.report("speed_checks", rows, ["Task", "Seconds", "Units", "Peak MB"])


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
