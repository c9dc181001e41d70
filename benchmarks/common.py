"""Shared by the benchmarks. Import it first: it limits the numerical libraries to one thread."""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"

import multiprocessing
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP

import aziad_sm as az

RESULTS = Path(__file__).parent / "results"
PREFIXES = ("", "ZeroInflated", "Hurdle")
BASELINES = ("Poisson", "Geometric", "NegativeBinomial", "BetaBinomial", "BetaNegativeBinomial")
CONTINUOUS = ("Normal", "LogNormal", "HalfNormal", "Exponential", "Gamma")
NMES_FORMULA = (
    "visits ~ hospital + health + chronic + gender + school + insurance"
    " | hospital + chronic + insurance + school + gender"
)
COUNT_MODELS = [prefix + baseline for baseline in BASELINES for prefix in PREFIXES]

warnings.simplefilter("ignore", az.BoundaryWarning)


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of ``repeats`` calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def timed_in_r(frame: pd.DataFrame, package: str, call: str, repeats: int) -> tuple[float, float]:
    """The median seconds of an R call on ``frame``, which it names ``rows``, and its logLik."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "rows.csv", index=False)
        command = ["Rscript", RESULTS.parent / "time_call.R", path, package, call, str(repeats)]
        seconds, llf = subprocess.run(command, capture_output=True, check=True).stdout.split()
    return float(seconds), float(llf)


def statsmodels_unit(fits: int = 60) -> float:
    """Mean seconds for statsmodels' default ZINB fit of a resample of the NMES visits."""
    visits, rng = az.datasets.load_nmes()["visits"].to_numpy(), np.random.default_rng(0)
    ones = np.ones((len(visits), 1))

    def fit() -> None:
        ZeroInflatedNegativeBinomialP(rng.choice(visits, len(visits)), ones).fit(disp=0)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit()
        return timed(lambda: [fit() for _ in range(fits)])[0] / fits


def _peak_megabytes() -> float:
    # Unlike getrusage, this does not start from the parent's peak.
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def _measure(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, float, float]:
    before = _peak_megabytes()
    return function(*arguments), before, _peak_megabytes()


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """The result, and the peak resident megabytes before and after the call. Linux only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, function, arguments).result()


def report(name: str, rows: Any, columns: list[str] | None = None) -> None:
    """Print a table, and write it where the manual reads it."""
    table = pd.DataFrame(rows, columns=columns)
    table.to_csv(RESULTS / f"{name}.csv", index=False)
    print(f"\n{name}\n{table.to_string(index=False)}", flush=True)
