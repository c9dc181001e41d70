"""Coverage in stratified cluster samples, and the cost of margins with many dummies."""

import common  # isort: skip
import sys

import numpy as np
import pandas as pd
from calibration import repeat
from scipy import special

import aziad_sm as az

FORMULA = "y ~ x + d | x"
STRATA, CLUSTERS, MEMBERS, DRAWN = 8, 2000, 30, 10


def population() -> pd.DataFrame:
    """Strata and clusters move the mean, so that both the weights and the design matter."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(STRATA * CLUSTERS), MEMBERS)
    stratum, rows = cluster // CLUSTERS, len(cluster)
    shared = rng.normal(size=(2, STRATA * CLUSTERS))[:, cluster]
    x, d = 0.6 * shared[0] + 0.8 * rng.normal(size=rows), rng.random(rows) < 0.4
    mean = np.exp(0.8 + 0.4 * x - 0.3 * d + 0.05 * stratum + 0.3 * shared[1])
    y = rng.negative_binomial(2, 2 / (2 + mean)) * (rng.random(rows) > special.expit(x / 2 - 1))
    return pd.DataFrame({"y": y, "x": x, "d": 1 * d, "stratum": stratum, "cluster": cluster})


def coverage_trial(rng: np.random.Generator, people: pd.DataFrame, truth: pd.Series) -> np.ndarray:
    clusters = [k * CLUSTERS + rng.choice(CLUSTERS, DRAWN + k, False) for k in range(STRATA)]
    rows = people.iloc[(MEMBERS * np.concatenate(clusters)[:, None] + np.arange(MEMBERS)).ravel()]
    chance = np.where(rows["y"] > 0, 0.9, 0.5)  # those without visits answer less often
    rows = rows.assign(w=1 / chance / (DRAWN + rows["stratum"]))[rng.random(len(rows)) < chance]
    model = az.ZeroInflatedNegativeBinomial.from_formula
    design = {"strata": "stratum", "groups": "cluster"}
    fits = (
        model(FORMULA, rows, sample_weights="w").fit(cov_type="survey", cov_kwds=design),
        model(FORMULA, rows, sample_weights="w").fit(),
        model(FORMULA, rows).fit(),
    )
    return np.ravel([(x[0] <= truth) & (truth <= x[1]) for x in (fit.conf_int() for fit in fits)])


def coverage() -> None:
    people = population()
    truth = az.ZeroInflatedNegativeBinomial.from_formula(FORMULA, people).fit().params
    shares = repeat(coverage_trial, 1000, people, truth).mean(axis=0).reshape(3, -1)
    labels = ("weights, strata and groups", "weights alone", "neither")
    rows = [[label, *(f"{x:.3f}" for x in row)] for label, row in zip(labels, shares)]
    common.report("survey_coverage", rows, ["Fitted with", *truth.index])


def margins() -> None:
    """As large as Ecdat's VietNamI: 28,000 rows in 194 communes."""
    rng, rows = np.random.default_rng(0), 28_000
    frame = pd.DataFrame(rng.normal(size=(rows, 4)), columns=list("abcd"))
    frame["commune"] = rng.integers(194, size=rows)
    mean = np.exp(0.3 * frame["a"] + rng.normal(0, 0.4, 194)[frame["commune"]])
    frame["y"] = rng.negative_binomial(1, 1 / (1 + mean)) * (rng.random(rows) > 0.3)
    model = az.ZeroInflatedNegativeBinomial.from_formula
    seconds, fit = common.timed(
        lambda: model("y ~ a + b + c + d + C(commune) | a + b", frame).fit()
    )
    found = [
        ["The fit", seconds],
        ["All 197 effects", common.timed(fit.get_margeff)[0]],
        ["One variable's", common.timed(lambda: fit.get_margeff(variables="a"))[0]],
    ]
    common.report("speed_margins", [[a, f"{b:.2f}"] for a, b in found], ["Work", "Seconds"])


if __name__ == "__main__":
    for name in sys.argv[1:] or ("margins", "coverage"):
        {"margins": margins, "coverage": coverage}[name]()
