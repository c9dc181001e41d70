"""How often Wald and score tests reject a true hypothesis at 5%, with few and many clusters.

Each sample has 1,200 Poisson counts in equal groups, two groups to a stratum. Groups differ in
their mean (log-normal, sd 0.3), and no covariate has an effect. ``x`` and a factor of 10 levels
vary within groups, and a factor of 5 levels between them. A cell of the table is the share of
samples that reject, and in brackets the share that got a warning of too few clusters.
"""

import common  # isort: skip
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from calibration import LEVEL, repeat

import aziad_sm as az

ROWS, MEAN, SD = 1200, 2.0, 0.3
GROUPS = (10, 30, 200)
COVARIANCES: dict[str, dict[str, Any]] = {
    "survey": {"cov_type": "survey", "strata": "stratum", "groups": "group"},
    "cluster": {"cov_type": "cluster", "groups": "group"},
    "cluster, use_t": {"cov_type": "cluster", "groups": "group", "use_t": True},
}
TESTS = (
    "Wald, 1 coefficient",
    "Wald, 9 coefficients",
    "Wald, 4 between groups",
    "Score, 1 coefficient",
    "Score, 9 coefficients",
    "Score, 4 between groups",
    "Any of 45 pairs",
    "Marginal effect",
    "Margin of a subgroup",
)


def sample(rng: np.random.Generator, groups: int) -> pd.DataFrame:
    """The subgroup holds two fifths of the strata."""
    group = np.arange(ROWS) % groups
    means = MEAN * rng.lognormal(-(SD**2) / 2, SD, groups)
    columns = {
        "y": rng.poisson(means[group]),
        "x": rng.normal(size=ROWS),
        "within": pd.Categorical(rng.integers(10, size=ROWS)),
        "between": pd.Categorical(rng.permutation(np.arange(groups) % 5)[group]),
        "subgroup": group < 0.4 * groups,
    }
    return pd.DataFrame({**columns, "group": group, "stratum": group // 2})


def outcome(rejects: Callable[[], Any]) -> tuple[float, float]:
    """Whether the test rejects, and whether it warns; NaN if it is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            rejected = bool(np.any(rejects()))
        except ValueError as error:
            if "degrees of freedom" not in str(error):
                raise
            return np.nan, np.nan
    return rejected, any("Too few clusters" in str(x.message) for x in caught)


def outcomes(frame: pd.DataFrame, fits: list[Any]) -> list[tuple[float, float]]:
    """In the order of ``TESTS``."""
    null, slope, within, between, domains = fits

    def score(name: str) -> bool:
        columns = pd.get_dummies(frame[[name]], drop_first=True, dtype=float)
        return null.score_test(columns)[1] < LEVEL

    def margin() -> bool:
        lower, upper = domains.get_margins(over="subgroup").conf_int(LEVEL)[1]
        return not lower <= MEAN <= upper

    tests = [
        lambda: slope.t_test("x = 0").pvalue < LEVEL,
        lambda: within.wald_test(np.eye(10)[1:]).pvalue < LEVEL,
        lambda: between.wald_test(np.eye(5)[1:]).pvalue < LEVEL,
        lambda: score("x"),
        lambda: score("within"),
        lambda: score("between"),
        lambda: within.t_test_pairwise("within").result_frame["reject-hs"],
        lambda: slope.get_margeff().pvalues < LEVEL,
        margin,
    ]
    return [outcome(test) for test in tests]


def trial(rng: np.random.Generator, groups: int) -> list[list[tuple[float, float]]]:
    frame = sample(rng, groups)
    terms = ("1", "x", "within", "between", "subgroup")
    fits = [az.Poisson.from_formula(f"y ~ {term}", frame).fit() for term in terms]
    return [
        outcomes(frame, [fit.get_robustcov_results(**options) for fit in fits])
        for options in COVARIANCES.values()
    ]


def cell(rejected: float, warned: float) -> str:
    if np.isnan(rejected):
        return "refused"
    return f"{rejected:.3f}" + (f" ({warned:.0%} warn)" if warned >= 0.005 else "")


def main(samples: int = 300) -> None:
    rows = []
    for groups in GROUPS:
        shares = repeat(trial, samples, groups).mean(axis=0)
        for name, own in zip(TESTS, shares.swapaxes(0, 1)):
            rows.append([name, groups, *(cell(*pair) for pair in own)])
    rows.sort(key=lambda row: TESTS.index(row[0]))
    common.report("wald_size", rows, ["Test", "Groups", *COVARIANCES])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
