"""ZINB regression with standard errors, beside statsmodels, and pscl and glmmTMB if R has them."""

import common  # isort: skip
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP

import aziad_sm as az

FORMULA = common.NMES_FORMULA
Data = tuple[np.ndarray, np.ndarray, np.ndarray]


def nmes() -> Data:
    model = az.ZeroInflatedNegativeBinomial.from_formula(FORMULA, az.datasets.load_nmes())
    return model.endog, model.exog, model.exog_infl


def simulated(rows: int) -> Data:
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(rows, 10)), rng.normal(size=(rows, 5))
    x[:, 0] = z[:, 0] = 1
    mean = np.exp(x @ np.append(1, np.linspace(-0.3, 0.3, 9)))
    extra = rng.random(rows) < special.expit(z @ [-1, 0.5, -0.5, 0.3, 0.2])
    return rng.negative_binomial(2, 2 / (2 + mean)) * ~extra, x, z


def ours(data: Data) -> float:
    fit = az.ZeroInflatedNegativeBinomial(*data).fit()
    assert fit.converged and np.isfinite(fit.bse).all()
    return fit.llf


def theirs(data: Data) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = ZeroInflatedNegativeBinomialP(*data).fit(maxiter=2000, disp=0)
    assert fit.mle_retvals["converged"] and np.isfinite(fit.bse).all()
    return fit.llf


def in_r(package: str, data: Data, repeats: int) -> tuple[float, float] | None:
    if not shutil.which("Rscript"):
        return None
    y, x, z = data
    frame = pd.DataFrame(x[:, 1:]).add_prefix("x").join(pd.DataFrame(z[:, 1:]).add_prefix("z"))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        frame.assign(y=y).to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), package, path, str(repeats)]
        run = subprocess.run(command, capture_output=True, text=True)
    if run.returncode:
        print(f"{package} was not timed: {run.stderr.strip()}")
        return None
    seconds, llf = map(float, run.stdout.split())
    return seconds, llf


def growth(rows: int) -> float:
    return common.timed(partial(ours, simulated(rows)))[0]


def main() -> None:
    rows = []
    for label, data, repeats in (
        ("NMES, 4,406 rows", nmes(), 9),
        ("200,000 rows", simulated(200_000), 1),
    ):
        found = {"aziad_sm": common.timed(partial(ours, data), 3 * repeats)}
        found["statsmodels"] = common.timed(partial(theirs, data), repeats)
        found.update(
            {name: time for name in ("pscl", "glmmTMB") if (time := in_r(name, data, repeats))}
        )
        for name, (seconds, llf) in found.items():
            rows.append(
                [
                    label,
                    name,
                    f"{seconds:.3g}",
                    f"{seconds / found['aziad_sm'][0]:.0f}",
                    f"{llf:.4f}",
                ]
            )
    common.report(
        "speed_regression", rows, ["Data", "Package", "Seconds", "Times ours", "Log-likelihood"]
    )

    rows = []
    for count in (200_000, 2_000_000):
        seconds, before, peak = common.in_fresh_process(growth, count)
        rows.append([f"{count:,}", f"{seconds:.2f}", f"{peak - before:.0f}"])
    common.report("growth_regression", rows, ["Rows", "Seconds", "MB, with the data"])


if __name__ == "__main__":
    main()
