"""Time and memory of screens, and what stopping early does to their verdicts.

Usage: speed_screen.py OTU.csv KOSTIC_COUNTS.csv KOSTIC_SAMPLES.csv [study ...]
"""

import common  # isort: skip
import sys

import numpy as np
import pandas as pd

import aziad_sm as az


def run(path: str, samples: str | None, options: dict) -> float:
    table = pd.read_csv(path, index_col=0)
    depth = samples and pd.read_csv(samples, index_col=0)["depth"]
    seconds, found = common.timed(
        lambda: az.screen(table, exposure=depth, rng=0, progress=False, **options)
    )
    troubled = (found.table["status"] != "ok").sum()
    print(f"{troubled} fits not ok, {found.table['n_failed'].sum()} refits failed", flush=True)
    return seconds


def speed(otu: str, counts: str, samples: str) -> None:
    rows = []
    for label, *arguments in (
        ("229 OTUs, defaults", otu, None, {}),
        ("the same, method A, 200 resamples", otu, None, {"method": "A", "n_resamples": 200}),
        ("400 kostic features with depth, defaults", counts, samples, {}),
    ):
        before = common.statsmodels_unit(30)
        seconds, _, peak = common.in_fresh_process(run, *arguments)
        unit = (before + common.statsmodels_unit(30)) / 2
        rows.append([label, f"{seconds:.0f}", f"{seconds / unit:.0f}", f"{peak:.0f}"])
        print(rows[-1], flush=True)
    common.report("speed_screen", rows, ["15 models on", "Seconds", "Units", "Peak MB"])


def agreement(otu: str, *_: str) -> None:
    """On every fourth OTU."""
    table = pd.read_csv(otu, index_col=0).iloc[:, ::4]
    first, second, early = (
        az.screen(table, rng=seed, stop_early=seed == 2, progress=False).table for seed in range(3)
    )
    rows = [
        [
            label,
            len(other),
            np.sum((other["ks_pvalue"] <= 0.05) != (first["ks_pvalue"] <= 0.05)),
            f"{other['n_resamples'].mean():.0f}",
        ]
        for label, other in (("another full run", second), ("a run that stops early", early))
    ]
    columns = ["A full run against", "Verdicts", "That differ", "Mean resamples"]
    common.report("early_agreement", rows, columns)


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    for name in sys.argv[4:] or ("speed", "agreement"):
        {"speed": speed, "agreement": agreement}[name](*sys.argv[1:4])
