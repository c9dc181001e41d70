"""Compare the default fits of the OTU table with listed log-likelihoods, and with mpmath.

Arguments: the table, and a file of the best known log-likelihood by feature and model.
"""

import common  # isort: skip
import runpy
import sys

import pandas as pd

import aziad_sm as az

exact_loglike = runpy.run_path(str(common.RESULTS.parents[1] / "tests" / "cases.py"))[
    "exact_loglike"
]


def main(table_path: str, listed_path: str) -> None:
    table, listed = (pd.read_csv(path, index_col=0) for path in (table_path, listed_path))
    rows = []
    for feature in table:
        for name in common.COUNT_MODELS:
            fit = getattr(az, name)(table[feature]).fit()
            error = abs(fit.llf - exact_loglike(name, fit.params.to_numpy(), table[feature]))
            rows.append(
                [
                    fit.converged,
                    bool(fit.boundary),
                    error,
                    fit.llf - listed[name].get(feature, float("nan")),
                ]
            )
    found = pd.DataFrame(rows, columns=["converged", "boundary", "error", "gain"])
    figures = {
        "Fits": len(found),
        "Converged": found["converged"].sum(),
        "On a boundary": found["boundary"].sum(),
        "Largest difference from the log-likelihood in 60 digits": f"{found['error'].max():.0e}",
        "Fits with a value from a slow multi-start search": found["gain"].count(),
        "Largest shortfall from that value, which has five decimals": f"{-found['gain'].min():.0e}",
        "Largest gain over that value": f"{found['gain'].max():.0e}",
    }
    common.report("otu_maxima", list(figures.items()), ["Figure", "Value"])


if __name__ == "__main__":
    main(*sys.argv[1:])
