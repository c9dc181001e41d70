"""Coverage of the newer regressions' intervals, and the size of check_fit with a dispersion."""

import common  # isort: skip
from typing import Any

import numpy as np
import pandas as pd
from calibration import repeat
from checks import PHI, TRIALS, covariates, rate
from scipy import special

import aziad_sm as az

SLOPE = 0.4  # of the dispersion on w
# By label: the class, its options, and its parameters from the mean, the share and exp(SLOPE w).
MODELS: dict[str, Any] = {
    "ZINB": (
        "ZeroInflatedNegativeBinomial",
        {},
        lambda m, s, d: {"r": 2 / d, "p": 2 / (2 + m * d)},
    ),
    "hurdle NB, p=1": (
        "HurdleNegativeBinomial",
        {"p": 1},
        lambda m, s, d: {"r": m / (2 * d), "p": 1 / (1 + 2 * d)},
    ),
    "ZI generalised Poisson": (
        "ZeroInflatedGeneralizedPoisson",
        {},
        lambda m, s, d: {"mu": m, "alpha": 1.5 * d - 1},
    ),
    "the same, underdispersed": (
        "ZeroInflatedGeneralizedPoisson",
        {},
        lambda m, s, d: {"mu": m, "alpha": 0.7 * d - 1},
    ),
    "ZI binomial, no dispersion": (
        "ZeroInflatedBinomial",
        {"trials": TRIALS, "dispersion": None},
        lambda m, s, d: {"n": TRIALS, "p": s},
    ),
    "hurdle beta": (
        "HurdleBeta",
        {},
        lambda m, s, d: {"alpha": 6 * d * s, "beta": 6 * d * (1 - s)},
    ),
    "hurdle truncated normal": (
        "HurdleTruncatedNormal",
        {},
        lambda m, s, d: {"mu": np.log(m), "sigma": d},
    ),
    "hurdle gamma": ("HurdleGamma", {}, lambda m, s, d: {"shape": 2 * d, "rate": 2 * d / m}),
}


def trial(rng: np.random.Generator, label: str) -> list[float]:
    (name, options, natural), (frame, predictor) = MODELS[label], covariates(rng, 400)
    params = natural(
        np.exp(predictor), special.expit(predictor - 2.5), np.exp(SLOPE * frame["w"].to_numpy())
    )
    frame["y"] = getattr(az, name).distribution(phi=PHI, **params).rvs(rng=rng)
    fit = (
        getattr(az, name).from_formula("y ~ x + w", frame, **{"dispersion": "~ w", **options}).fit()
    )
    truth = pd.Series({"x": 0.5, "disp_w": SLOPE})
    ends = [fit.conf_int().reindex(truth.index)]
    ends.append(
        fit.conf_int(method="profile").reindex(truth.index)
        if rng.random() < 0.4
        else ends[0] * np.nan
    )
    covered = [np.where(x[0].isna(), np.nan, (x[0] <= truth) & (truth <= x[1])) for x in ends]
    return [*np.ravel(covered), fit.check_fit(19, rng=rng, progress=False).pvalue, fit.converged]


if __name__ == "__main__":
    rows = []
    for label in MODELS:
        *covered, pvalues, converged = repeat(trial, 500, label).T
        shares = [f"{pd.Series(x).mean():.3f}".replace("nan", "") for x in covered]
        rows.append([label, *shares, rate(pvalues), f"{converged.mean():.3f}"])
    columns = ["Wald, x", "Wald, disp_w", "Profile, x", "Profile, disp_w", "check_fit", "Converged"]
    common.report("dispersion_coverage", rows, ["Model", *columns])
