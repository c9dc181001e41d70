"""The paper's tables, recomputed. With the OTU table's path as argument, its pass counts too.

The paper's figures are from Dousti Mousavi, Aldirawi and Yang (2023).
"""

import common  # isort: skip
import sys

import numpy as np
import pandas as pd

import aziad_sm as az

SAMPLES = pd.read_csv(common.RESULTS.parents[1] / "tests" / "data" / "paper_samples.csv")
SIZES = (10_000, 50_000, 200_000, 1_000_000)
# The true parameters, then the paper's log-likelihoods with a real and with a whole r or n.
CONVERGENCE = {
    "bnb": (
        az.HurdleBetaNegativeBinomial,
        [0.3, 5, 8, 3],
        [-19232.34, -96201.68, -384542.1, -1921040],
        [-19232.35, -96201.71, -384542.2, -1921041],
    ),
    "bb": (
        az.HurdleBetaBinomial,
        [0.6, 5, 8, 3],
        [-12572.96, -62688.44, -249962, -1249976],
        [-12579.31, -62721.29, -250089.3, -1250610],
    ),
}
RATIOS = {
    "geometric": [1, 0.88, 0.79, 0.9, 0, 0.81, 0],
    "nb": [0.07, 1, 0.165, 0.835, 0, 0.49, 0],
    "nb1": [0.84, 0.82, 1, 0.895, 0, 0.8, 0],
    "zibb": [0, 0.04, 0.015, 1, 0, 0.96, 0],
    "zibnb": [0.66, 0.725, 0.69, 0.81, 1, 0.83, 1],
    "bbh": [0.005, 0.09, 0.015, 1, 0, 1, 0],
    "bnbh": [0.705, 0.73, 0.67, 0.81, 0.995, 0.735, 1],
}
PASSES = [0, 5, 4, 2, 56, 55, 0, 57, 56, 149, 148, 181, 170, 172, 200]


def convergence() -> None:
    for short, (model, truth, *printed) in CONVERGENCE.items():
        rows = []
        for i, size in enumerate(SIZES):
            table = SAMPLES[SAMPLES["sample"] == f"{short}_hurdle_{size}"]
            for integer in (False, True):
                fit = model(table["value"], freq_weights=table["count"], integer=integer).fit()
                distance = np.abs(fit.params / truth - 1).sum()
                estimates = [f"{value:.3f}" for value in (*fit.params, distance)]
                rows.append(
                    [f"{size:,}", integer, *estimates, f"{fit.llf:.2f}", str(printed[integer][i])]
                )
        columns = ["Rows", "integer", *fit.params.index, "Distance", "Log-likelihood", "Paper's"]
        common.report(f"convergence_{short}", rows, columns)


def ratios() -> None:
    visits = az.datasets.load_nmes()["visits"]
    fits = az.select_model(
        visits, candidates=list(RATIOS), method="A", n_resamples=99, rng=0
    ).fits.values()
    for method in ("A", "parametric"):
        rows = []
        for (name, printed), null in zip(RATIOS.items(), fits):
            found = [null.lr_test(other, method, rng=0, progress=False).pvalue for other in fits]
            rows.append(
                [name, *(f"{p:.3f}" + f" ({q})" * (method == "A") for p, q in zip(found, printed))]
            )
        common.report(f"nmes_ratios_{method}", rows, ["Null", *RATIOS])


def passes(path: str) -> None:
    table = pd.read_csv(path, index_col=0)
    columns = {"Model": common.COUNT_MODELS, "Paper, A": PASSES}
    for method in ("A", "parametric"):
        options = {"n_resamples": 200, "stop_early": False, "n_jobs": -1}
        counts = az.screen(table, method=method, rng=0, **options).summary_frame()
        columns[method] = counts["passed"].to_list()
    common.report("otu_passes", {**columns, "Best, parametric": counts["best"].to_list()})


if __name__ == "__main__":
    convergence()
    ratios()
    if len(sys.argv) > 1:
        passes(sys.argv[1])
