"""Time and memory of fits and bootstrap tests without covariates, beside statsmodels."""

import common  # isort: skip
import numpy as np

import aziad_sm as az

MILLION = 1_000_000
LARGE = {
    "HurdleBetaNegativeBinomial": {"phi": 0.3, "r": 5, "alpha": 8, "beta": 3},
    "ZeroInflatedBetaNegativeBinomial": {"phi": 0.3, "r": 300, "alpha": 0.7, "beta": 2},
    "HurdleGamma": {"phi": 0.3, "shape": 2, "rate": 1},
}


def large_bootstrap(name: str, resamples: int) -> float:
    model = getattr(az, name)
    fit = model(model.distribution(**LARGE[name]).rvs(MILLION, rng=0)).fit()
    return common.timed(lambda: fit.ks_test("B", resamples, rng=0, progress=False))[0]


def main() -> None:
    visits, unit = az.datasets.load_nmes()["visits"], common.statsmodels_unit()
    zinb = az.ZeroInflatedNegativeBinomial(visits).fit()
    ks = common.timed(lambda: zinb.ks_test(rng=0), 7)[0]

    def one_by_one() -> None:
        for name in common.COUNT_MODELS:
            getattr(az, name)(visits).fit().ks_test("A", 200, rng=0)

    singly = common.timed(one_by_one, 5)[0]
    together = common.timed(lambda: az.select_model(visits, method="A", n_resamples=200, rng=0), 5)[
        0
    ]
    default = common.timed(lambda: az.select_model(visits, rng=0, progress=False), 3)[0]
    rows = [
        ["statsmodels: one ZINB fit of a resample (the unit)", unit, ""],
        ["ZINB ks_test, 999 refits", ks, f"{999 * unit / ks:.0f} times faster than 999 units"],
        ["15 count models, each fit and ks_test('A', 200)", singly, f"{singly / unit:.1f} units"],
        ["select_model, method A, 200 resamples", together, f"{together / unit:.1f} units"],
        ["select_model, defaults", default, f"{default / unit:.0f} units"],
    ]
    model = az.HurdleBetaNegativeBinomial
    y = model.distribution(**LARGE[model.__name__]).rvs(MILLION, rng=0)
    counting = common.timed(lambda: np.unique(y, return_counts=True), 9)[0]
    fitting = common.timed(lambda: model(y).fit().bse, 9)[0]
    values, counts = np.unique(y, return_counts=True)
    from_table = common.timed(lambda: model(values, freq_weights=counts).fit().bse, 9)[0]
    rows.append(["numpy.unique of a million counts", counting, ""])
    rows.append(
        ["hurdle BNB fit of those, with errors", fitting, f"{fitting / counting:.1f} times that"]
    )
    rows.append(["the same fit, from their frequency table", from_table, ""])
    common.report(
        "speed_tests", [[a, f"{b:.3g}", c] for a, b, c in rows], ["Task", "Seconds", "Comparison"]
    )

    rows = []
    for name, resamples in zip(LARGE, (999, 99, 19)):
        seconds, _, peak = common.in_fresh_process(large_bootstrap, name, resamples)
        setting = ", ".join(f"{key} {value}" for key, value in LARGE[name].items())
        rows.append([name, setting, resamples, f"{seconds:.1f}", f"{peak:.0f}"])
    common.report("memory_tests", rows, ["Model", "Truth", "Resamples", "Seconds", "Peak MB"])


if __name__ == "__main__":
    main()
