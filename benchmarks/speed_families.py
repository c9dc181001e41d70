"""The newer regressions beside glmmTMB's, from a formula to standard errors, on 5,000 rows."""

import common  # isort: skip

import numpy as np
import pandas as pd
from checks import TRIALS, sample

import aziad_sm as az

ZERO, SPREAD = "ziformula = ~x", "dispformula = ~w"
BY_W = {"dispersion": "~ w"}
MODELS = [
    ("ZeroInflatedNegativeBinomial", BY_W, f"family = nbinom2, {ZERO}, {SPREAD}"),
    ("NegativeBinomial", {"p": 1}, "family = nbinom1"),
    ("ZeroInflatedNegativeBinomial", {"p": 1}, f"family = nbinom1, {ZERO}"),
    ("HurdleNegativeBinomial", {"p": 1}, f"family = truncated_nbinom1, {ZERO}"),
    ("GeneralizedPoisson", {}, "family = genpois"),
    ("ZeroInflatedGeneralizedPoisson", BY_W, f"family = genpois, {ZERO}, {SPREAD}"),
    ("Binomial", {"trials": TRIALS}, "family = binomial"),
    ("ZeroInflatedBinomial", {"trials": TRIALS}, f"family = binomial, {ZERO}"),
    ("HurdleBeta", {}, f"family = beta_family, {ZERO}"),
    ("HurdleGamma", BY_W, f"family = ziGamma('log'), {ZERO}, {SPREAD}"),
]


def in_glmmtmb(frame: pd.DataFrame, arguments: str, repeats: int) -> tuple[float, float]:
    """The median seconds, and the log-likelihood."""
    return common.timed_in_r(frame, "glmmTMB", f"glmmTMB(data = rows, {arguments})", repeats)


def compare(name: str, options: dict, theirs: str) -> list[str]:
    frame = sample(np.random.default_rng(0), name, 5000)
    formula = "y ~ x + w" + " | x" * (ZERO in theirs)
    ours, fit = common.timed(
        lambda: getattr(az, name).from_formula(formula, frame, **options).fit(), 15
    )
    outcome = f"cbind(y, {TRIALS} - y)" if "trials" in options else "y"
    seconds, llf = in_glmmtmb(frame, f"{outcome} ~ x + w, {theirs}", 3)
    label = ", ".join([name, *(x if x != "p" else "p=1" for x in options if x != "trials")])
    return [
        label,
        f"{1e3 * ours:.0f}",
        f"{1e3 * seconds:.0f}",
        f"{seconds / ours:.0f}",
        f"{fit.llf - llf:.0e}",
    ]


if __name__ == "__main__":
    columns = ["Model", "Ours, ms", "glmmTMB, ms", "Ratio", "Our log-likelihood less theirs"]
    common.report("speed_families", [compare(*model) for model in MODELS], columns)
