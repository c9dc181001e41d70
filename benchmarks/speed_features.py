"""ZINB and hurdle NB regressions, one feature of a count table at a time, beside pscl.

Usage: speed_features.py COUNTS.csv SAMPLES.csv. Both have a row for each sample, named in the
first column. The second has the columns ``group`` and ``depth``. Times are the processor's.
"""

import common  # isort: skip
import io
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import aziad_sm as az

MODELS = {"zeroinfl": az.ZeroInflatedNegativeBinomial, "hurdle": az.HurdleNegativeBinomial}
FEATURES_A_TURN = 100  # the two sides take turns, so that both meet the same load


def fit_each(build: Callable[[np.ndarray], Any], counts: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for y in counts.to_numpy().T:
        start = time.process_time()
        fit = build(y).fit()
        assert fit.converged and len(fit.bse) == 5
        rows.append([time.process_time() - start, fit.llf])
    return pd.DataFrame(rows, columns=["seconds", "llf"])


def in_r(function: str, paths: list[str], first: int, last: int) -> pd.DataFrame:
    script = Path(__file__).with_suffix(".R")
    command = ["Rscript", script, function, *paths, str(first + 1), str(last)]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(run.stdout))


def compare(function: str, paths: list[str]) -> list[list[Any]]:
    model = MODELS[function]
    counts, samples = (pd.read_csv(path, index_col=0) for path in paths)
    assert counts.index.equals(samples.index)
    groups = pd.get_dummies(samples["group"], drop_first=True).to_numpy(float)
    x, depth = np.column_stack([np.ones(len(samples)), groups]), samples["depth"].to_numpy()
    builders = {
        "arrays": lambda y: model(y, x, x, exposure=depth),
        "formula": lambda y: model.from_formula(
            "y ~ group | group", samples.assign(y=y), exposure="depth"
        ),
    }
    turns: dict[str, list[pd.DataFrame]] = {name: [] for name in ("pscl", *builders)}
    for first in range(0, counts.shape[1], FEATURES_A_TURN):
        some = counts.iloc[:, first : first + FEATURES_A_TURN]
        turns["pscl"].append(in_r(function, paths, first, first + some.shape[1]))
        for name, build in builders.items():
            turns[name].append(fit_each(build, some))

    theirs, rows = pd.concat(turns["pscl"], ignore_index=True), []
    for name in builders:
        ours = pd.concat(turns[name], ignore_index=True)
        gap = ours["llf"] - theirs["llf"]
        rows.append(
            [
                model.__name__,
                name,
                f"{1000 * ours['seconds'].mean():.1f}",
                f"{1000 * theirs['seconds'].mean():.1f}",
                f"{theirs['seconds'].mean() / ours['seconds'].mean():.1f}",
                (gap < -1e-3).sum(),
                (gap > 1e-3).sum(),
                f"{gap.min():.1e}",
                f"{gap.max():.3f}",
                gap.isna().sum(),
            ]
        )
    return rows


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    times = ["Model", "From", "ms", "pscl's ms", "Times as fast"]
    gaps = ["Lower by 0.001", "Higher by 0.001", "Least gap", "Largest gap", "pscl failed"]
    rows = [row for function in MODELS for row in compare(function, sys.argv[1:])]
    common.report("speed_features", rows, times + gaps)


if __name__ == "__main__":
    main()
