"""Time and memory of choosing and checking a regression, with all defaults."""

import common  # isort: skip
from functools import partial

import numpy as np

import aziad_sm as az

FORMULA = common.NMES_FORMULA


def choice() -> float:
    data = az.datasets.load_nmes()
    seconds, found = common.timed(lambda: az.select_model(FORMULA, data, rng=0, progress=False), 3)
    assert "BetaNegativeBinomial" in found.best_name
    return seconds


def slowest_choice() -> float:
    """Under some seeds the choice turns on a likelihood ratio, which needs refits."""
    data = az.datasets.load_nmes()
    runs = (partial(az.select_model, FORMULA, data, rng=x, progress=False) for x in range(10))
    return max(common.timed(run)[0] for run in runs)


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


def main() -> None:
    rows = []
    for label, *task in (
        ("select_model on NMES, 12 candidates", choice),
        ("the same, slowest of ten seeds", slowest_choice),
        ("check_fit of its ZINB", zinb_test, "check_fit"),
        ("ks_test of its ZINB", zinb_test, "ks_test"),
        ("ks_test of a hurdle gamma, 5,000 rows", gamma_test, 5_000),
        ("the same, 50,000 rows", gamma_test, 50_000),
    ):
        unit = common.statsmodels_unit(20)
        seconds, _, peak = common.in_fresh_process(*task)
        rows.append([label, f"{seconds:.2f}", f"{seconds / unit:.0f}", f"{peak:.0f}"])
    common.report("speed_checks", rows, ["Task", "Seconds", "Units", "Peak MB"])


if __name__ == "__main__":
    main()
