"""The main timings on a given commit and on the working tree, side by side.

    python benchmarks/against_commit.py f1054c0 [words of a task's name ...]

Each version runs in a process of its own, and the two take turns at each task, so that a busy
machine slows both alike. A time is the least processor time of several turns. The exit status is 1
if any task has become slower.
"""

import common  # isort: skip
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import aziad_sm as az

ROOT = Path(__file__).resolve().parents[1]
SLOWER, NOISE = 1.1, 5e-4  # a slowdown must pass this ratio, and these seconds
SECONDS_A_TASK, LEAST_TURNS = 3, 3
FORMULA = common.NMES_FORMULA
nmes = cache(az.datasets.load_nmes)


@cache
def salamanders() -> pd.DataFrame:
    return pd.read_csv(ROOT / "tests" / "data" / "salamanders.csv")


@cache
def nmes_fit(name: str) -> Any:
    return regression(name)


def regression(name: str, **options: Any) -> Any:
    formula = FORMULA if name.startswith(common.PREFIXES[1:]) else FORMULA.partition("|")[0]
    return getattr(az, name).from_formula(formula, nmes(), **options).fit()


def from_arrays(name: str, rows: int | None = None, columns: int | None = None) -> Any:
    model = nmes_fit(name).model
    return getattr(az, name)(
        model.endog[:rows], model.exog[:rows, :columns], model.exog_infl[:rows]
    ).fit()


def panel(terms: str, **options: Any) -> Any:
    formula = f"count ~ spp + mined + {terms}"
    return az.NegativeBinomial.from_formula(formula, salamanders()).fit(**options)


@cache
def features() -> tuple[np.ndarray, pd.DataFrame]:
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(1, 1.5, 200))
    counts = rng.negative_binomial(0.5, 0.5 / (0.5 + means), (150, 200))
    return counts, pd.DataFrame({"group": np.arange(150) % 2})


ZINB, HURDLE = "ZeroInflatedNegativeBinomial", "HurdleNegativeBinomial"
QUIET = {"rng": 0, "progress": False}
TASKS: dict[str, Callable[[], Any]] = {
    "ZINB regression": lambda: regression(ZINB),
    "ZINB regression from arrays": lambda: from_arrays(ZINB),
    "ZINB regression, 300 rows": lambda: from_arrays(ZINB, 300),
    "hurdle NB regression": lambda: regression(HURDLE),
    "Poisson regression": lambda: regression("Poisson"),
    "ZIBNB regression": lambda: regression("ZeroInflatedBetaNegativeBinomial"),
    "hurdle gamma regression": lambda: regression("HurdleGamma"),
    "ZINB with a dispersion part": lambda: regression(ZINB, dispersion="~ health"),
    "ZINB without covariates": lambda: az.ZeroInflatedNegativeBinomial(nmes().visits).fit(),
    "its KS test": lambda: az.ZeroInflatedNegativeBinomial(nmes().visits).fit().ks_test(**QUIET),
    "random intercept": lambda: panel("(1 | site)"),
    "random slope": lambda: panel("(1 + DOP | site)"),
    "random intercept, Laplace": lambda: panel("(1 | site)", n_nodes=1),
    "marginal effects": lambda: nmes_fit(ZINB).get_margeff(),
    "predictions with errors": lambda: nmes_fit(ZINB).get_prediction(),
    "profile intervals": lambda: nmes_fit(HURDLE).conf_int(method="profile"),
    "check_fit": lambda: nmes_fit(ZINB).check_fit(**QUIET),
    "lr_test of a term": lambda: from_arrays(ZINB, columns=7).lr_test(
        nmes_fit(ZINB), n_resamples=99, **QUIET
    ),
    "select_model without covariates": lambda: az.select_model(nmes().visits, **QUIET),
    "select_model with covariates": lambda: az.select_model(FORMULA, nmes(), **QUIET),
    "screen": lambda: az.screen(features()[0][:, :8], **QUIET),
    "screen_effects": lambda: az.screen_effects(
        features()[0], "~ group", features()[1], test="group", **QUIET
    ),
}


def serve() -> None:
    """Time each task whose name arrives on the standard input. NaN if this version lacks it."""
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        start = time.process_time()
        try:
            TASKS[line.strip()]()
        except (AttributeError, TypeError, ValueError):
            start = np.nan
        print(time.process_time() - start, flush=True)


def worker(package: Path | str) -> subprocess.Popen:
    command = [sys.executable, __file__, "--serve"]
    environment = {**os.environ, "PYTHONPATH": str(package)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, text=True, **pipes)


def seconds(process: subprocess.Popen, task: str) -> float:
    print(task, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main(commit: str, *words: str) -> None:
    archive = subprocess.check_output(["git", "archive", commit, "aziad_sm"], cwd=ROOT)
    slower = []
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with worker(folder) as old, worker(ROOT) as new:
            print(f"{'milliseconds':34}{commit[:9]:>10}{'now':>10}{'ratio':>8}")
            for task in (x for x in TASKS if not words or any(word in x for word in words)):
                turns = []
                while len(turns) < LEAST_TURNS or np.nansum(turns) < SECONDS_A_TASK:
                    turns.append([seconds(old, task), seconds(new, task)])
                before, now = np.min(turns, axis=0)
                if now > SLOWER * before + NOISE or np.isnan(now):
                    slower.append(task)
                print(f"{task:34}{1e3 * before:10.1f}{1e3 * now:10.1f}{now / before:8.2f}")
    if slower:
        sys.exit(f"Slower, or failing: {'; '.join(slower)}")


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main(*sys.argv[1:])
