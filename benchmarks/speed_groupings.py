"""Nested and crossed random effects, from a formula to standard errors.

The crossed fits are timed beside glmmTMB's and GPBoost's (``pip install gpboost``). The arguments
name the studies to run: crossed, nested.
"""

import common  # isort: skip
import sys

import numpy as np
import pandas as pd
from speed_families import in_glmmtmb

import aziad_sm as az

CROSSED = "y ~ x + w + (1 | a) + (1 | b)"
NESTED = "y ~ x + w + (1 | a/b/c)"
MOST_ROWS_FOR_GLMMTMB = 10_000
# GPBoost's default stops at an inflated zero with negative curvature. These two settings do not.
ZINB = "zero_inflated_negative_binomial"
GPBOOST = {
    "GPBoost, Cholesky": {"likelihood": ZINB, "matrix_inversion_method": "cholesky"},
    "GPBoost, Fisher-Laplace": {"likelihood": f"{ZINB}_fisher_laplace"},
}


def with_counts(groups: dict[str, np.ndarray], rng: np.random.Generator) -> pd.DataFrame:
    """A ZINB outcome, with an intercept for each group of each grouping."""
    frame = pd.DataFrame(groups)
    frame["x"], frame["w"] = rng.normal(size=len(frame)), rng.integers(0, 2, len(frame))
    main = 1 + 0.4 * frame.x - 0.3 * frame.w
    for codes, sd in zip(groups.values(), (0.6, 0.4, 0.3)):
        main += rng.normal(0, sd, codes.max() + 1)[codes]
    counts = rng.poisson(rng.gamma(2, np.exp(main) / 2))
    return frame.assign(y=counts * (rng.random(len(frame)) > 0.25))


def crossed_rows(rows: int, a: int, b: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    return with_counts({"a": rng.integers(0, a, rows), "b": rng.integers(0, b, rows)}, rng)


def nested_rows(rows: int) -> pd.DataFrame:
    """Five rows a group, and five groups in each of the next level's."""
    row = np.arange(rows)
    return with_counts({"a": row // 125, "b": row // 25, "c": row // 5}, np.random.default_rng(0))


def ours(formula: str, frame: pd.DataFrame, repeats: int) -> tuple[float, float]:
    """The median seconds, and the log-likelihood."""

    def fit() -> float:
        found = az.ZeroInflatedNegativeBinomial.from_formula(f"{formula} | 1", frame).fit()
        assert found.converged and np.isfinite(found.bse).all()
        return found.llf

    return common.timed(fit, repeats)


def in_gpboost(frame: pd.DataFrame, options: dict[str, str], repeats: int) -> tuple[float, float]:
    import gpboost  # only this study needs it

    def fit() -> float:
        model = gpboost.GPModel(group_data=frame[["a", "b"]], num_parallel_threads=1, **options)
        model.fit(frame.y, frame[["x", "w"]].assign(const=1.0))
        model.get_coef(std_err=True)
        return -model.get_current_neg_log_likelihood()

    return common.timed(fit, repeats)


def crossed() -> None:
    table = []
    for rows, a, b, repeats in [(10_000, 500, 100, 5), (100_000, 5000, 1000, 1)]:
        frame = crossed_rows(rows, a, b)
        (seconds, llf), _, peak = common.in_fresh_process(ours, CROSSED, frame, 3 * repeats)
        rivals = {name: in_gpboost(frame, options, repeats) for name, options in GPBOOST.items()}
        if rows <= MOST_ROWS_FOR_GLMMTMB:
            call = f"{CROSSED}, family = nbinom2, ziformula = ~1"
            rivals["glmmTMB"] = in_glmmtmb(frame, call, 3)
        for name, (theirs, their_llf) in rivals.items():
            size = f"{rows:,} rows, {a:,} by {b:,} groups"
            times = [f"{seconds:.2f}", f"{theirs:.1f}", f"{theirs / seconds:.1f}"]
            table.append([size, name, *times, f"{llf - their_llf:.1g}", f"{peak:.0f}"])
    columns = ["Design", "Beside", "Ours, s", "Theirs, s", "Ratio"]
    columns += ["Our log-likelihood less theirs", "Our peak, MB"]
    common.report("speed_crossed", table, columns)


def nested() -> None:
    table = []
    for rows in (5000, 50_000, 500_000):
        frame = nested_rows(rows)
        (seconds, _), before, peak = common.in_fresh_process(ours, NESTED, frame, 3)
        table.append([f"{rows:,}", f"{seconds:.2f}", f"{peak - before:.0f}"])
    common.report("growth_nested", table, ["Rows", "Seconds", "MB that the fit adds"])


if __name__ == "__main__":
    for study in sys.argv[1:] or ("crossed", "nested"):
        {"crossed": crossed, "nested": nested}[study]()
