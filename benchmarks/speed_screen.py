"""Time and memory of a screen of the OTU table, whose path is the argument."""

import common  # isort: skip
import sys

import pandas as pd
from joblib.externals.loky import get_reusable_executor

import aziad_sm as az


def run(path: str, step: int, copies: int, options: dict) -> float:
    table = pd.read_csv(path, index_col=0).iloc[:, ::step]
    table = pd.concat([table] * copies, axis=1, ignore_index=True)
    seconds, found = common.timed(lambda: az.screen(table, rng=0, progress=False, **options))
    get_reusable_executor().shutdown()  # idle workers would hold this process for five minutes
    assert (found.table["status"] == "ok").all()
    print(f"{found.table['n_failed'].sum()} refits failed", flush=True)
    return seconds


def main(path: str) -> None:
    unit, paper, rows = common.statsmodels_unit(), {"method": "A", "n_resamples": 200}, []
    for label, step, copies, options in (
        ("229 OTUs, method A, 200 resamples", 1, 1, paper),
        ("the same, two workers", 1, 1, {**paper, "n_jobs": 2}),
        ("every tenth OTU (23), method A, 200", 10, 1, paper),
        ("those ten times over (230)", 10, 10, paper),
        ("229 OTUs, parametric, 200", 1, 1, {"n_resamples": 200}),
        ("every tenth OTU, parametric, 999 (the defaults)", 10, 1, {}),
    ):
        seconds, _, peak = common.in_fresh_process(run, path, step, copies, options)
        memory = "" if "n_jobs" in options else f"{peak:.0f}"
        rows.append([label, f"{seconds:.1f}", f"{seconds / unit:.0f}", memory])
    common.report("speed_screen", rows, ["Screen", "Seconds", f"Units of {unit:.3f} s", "Peak MB"])


if __name__ == "__main__":
    main(sys.argv[1])
