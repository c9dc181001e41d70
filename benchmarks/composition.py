"""screen_effects with exposure="reference", beside "total" and ZicoSeq, on real tables with spikes.

Usage: composition.py OTU.csv KOSTIC_COUNTS.csv KOSTIC_SAMPLES.csv [study ...]
"""

import common  # isort: skip
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from effects import TABLES, labelled, read_tables
from scipy import sparse

import aziad_sm as az

# By label: the table, the range of the ranks of abundance that is spiked, and the share spiked.
SPIKES = {
    "kostic, from the rarer half": ("kostic", (0, 0.5), 0.1),
    "kostic, from all": ("kostic", (0, 1), 0.1),
    "kostic, from the most abundant quarter": ("kostic", (0.75, 1), 0.1),
    "kostic, a third of all": ("kostic", (0, 1), 1 / 3),
    "kostic, none": ("kostic", (0, 1), 0),
    "OTU, the most abundant tenth": ("otu", (0.89, 1), 0.1),
    "OTU, from the most abundant quarter": ("otu", (0.75, 1), 0.1),
}


def spiked_table(rng: np.random.Generator, tables: dict, setting: str) -> tuple[np.ndarray, ...]:
    """The spiked features keep a fifth of their reads in one group, and the depths are evened."""
    name, (low, high), share = SPIKES[setting]
    counts = tables[name][0]
    counts = counts[:, (counts > 0).mean(axis=0) >= 0.15]
    size, g = counts.shape[1], rng.permutation(len(counts)) % 2
    ranked = np.argsort((counts / counts.sum(axis=1, keepdims=True)).mean(axis=0))
    pool = ranked[int(low * size) : int(high * size)]
    spiked = np.isin(np.arange(size), rng.choice(pool, int(share * size), replace=False))
    y = rng.binomial(counts, np.where(spiked & (g[:, None] == 1), 0.2, 1))
    y[g == 0] = rng.binomial(y[g == 0], y[g == 1].sum() / counts[g == 1].sum())
    return y, g, spiked


def rates(qvalues: np.ndarray, spiked: np.ndarray) -> list[float]:
    """The power, and the share of the discoveries that are false."""
    found = np.asarray(qvalues) <= 0.05
    return [found[spiked].sum() / max(spiked.sum(), 1), found[~spiked].sum() / max(found.sum(), 1)]


def ours_trial(rng: np.random.Generator, tables: dict, setting: str) -> list[float]:
    y, g, spiked = spiked_table(rng, tables, setting)
    options = {"test": "g", "rng": rng, "progress": False}
    total, reference = (
        az.screen_effects(y, "g", {"g": g}, exposure=x, **options) for x in ("total", "reference")
    )
    found = [x for each in (total, reference) for x in rates(each.table["qvalue"], spiked)]
    size = (reference.table["pvalue"][~spiked].dropna() <= 0.05).mean()
    return [*found, size, any("shifted" in note for note in total.notes)]


def zicoseq_trial(rng: np.random.Generator, tables: dict, setting: str) -> list[float]:
    y, g, spiked = spiked_table(rng, tables, setting)
    with tempfile.TemporaryDirectory() as folder:
        frame = pd.concat([pd.DataFrame({"g": g}), pd.DataFrame(y).add_prefix("f")], axis=1)
        frame.to_csv(path := Path(folder) / "rows.csv", index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), path]
        seconds, *qvalues = subprocess.run(command, capture_output=True, check=True).stdout.split()
    return [*rates(np.array(qvalues, dtype=float), spiked), float(seconds)]


def power() -> None:
    rows = []
    for number, setting in enumerate(SPIKES):
        found = labelled(ours_trial, 100 if number < 5 else 40, setting).mean(axis=0)
        pairs = [f"{found[i]:.2f}, {found[i + 1]:.3f}" for i in (0, 2)]
        theirs = labelled(zicoseq_trial, 10, setting).mean(axis=0) if number < 4 else None
        pairs.append("" if theirs is None else f"{theirs[0]:.2f}, {theirs[1]:.3f}")
        rows.append([setting, *pairs, f"{found[4]:.3f}", f"{found[5]:.2f}"])
        print(rows[-1], flush=True)
    columns = ["Spiked features", "total", "reference", "ZicoSeq"]
    common.report("composition_power", rows, [*columns, "Size of reference", "Note on total"])


def simulated_time(features: int) -> float:
    rng, samples = np.random.default_rng(0), 1000
    subject, time = np.divmod(np.arange(samples), 5)
    data = pd.DataFrame({"subject": subject, "time": time, "arm": subject % 2})
    means = (
        np.exp(rng.normal(0, 1.5, 500) + rng.normal(size=(200, 500))[subject])
        for _ in range(features // 500)
    )
    table = sparse.hstack(
        [sparse.csc_matrix(rng.negative_binomial(0.5, 0.5 / (0.5 + x))) for x in means]
    )
    options = {"test": "arm:time", "exposure": "reference", "rng": 0, "progress": False}
    return common.timed(
        lambda: az.screen_effects(table, "arm * time + (1 | subject)", data, **options)
    )[0]


def speed() -> None:
    y, samples = TABLES["kostic"]
    options = {"test": "group", "exposure": "reference", "rng": 0}
    seconds = common.timed(
        lambda: az.screen_effects(y, "group + (1 | patient)", samples, **options), 3
    )[0]
    theirs = zicoseq_trial(np.random.default_rng(0), TABLES, "kostic, from all")[2]
    rows = [
        ["kostic: 400 by 172", f"{seconds:.1f}", ""],
        ["ZicoSeq, 346 by 172, with 99 permutations", f"{theirs:.1f}", ""],
    ]
    for features in (2000, 20_000):
        seconds, _, peak = common.in_fresh_process(simulated_time, features)
        rows.append([f"simulated: {features:,} by 1,000", f"{seconds:.1f}", f"{peak:.0f}"])
    common.report("speed_composition", rows, ["Features by samples", "Seconds", "Peak MB"])


STUDIES = {study.__name__: study for study in (speed, power)}

if __name__ == "__main__":
    read_tables(sys.argv[1:4], __doc__)
    for name in sys.argv[4:] or STUDIES:
        print(f"{name}: {common.timed(STUDIES[name])[0]:.0f} s", flush=True)
