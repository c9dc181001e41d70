"""The Tobit, the Tweedie and the Conway-Maxwell-Poisson: speed, the choice among them, and checks.

The first argument is the CSV file of the vehicle policies. Further arguments name the studies to
run; the default is all.
"""

import common  # isort: skip
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from calibration import repeat
from checks import covariates, rate, sample
from scipy import special

import aziad_sm as az

CAR = "claimcst0 ~ veh_value + veh_body + C(veh_age) + gender + area + C(agecat)"
SALAMANDERS = Path(__file__).parents[1] / "tests" / "data" / "salamanders.csv"
RIVALS = ["Tobit", "Tweedie", "HurdleGamma", "HurdleLogNormal"]
ERRORS = {
    "normal": lambda rng, w: rng.normal(size=len(w)),
    "t with 5 degrees of freedom": lambda rng, w: rng.standard_t(5, len(w)) * 0.6**0.5,
    "gamma of shape 8, centred": lambda rng, w: (rng.gamma(8, size=len(w)) - 8) / 8**0.5,
    "uniform": lambda rng, w: rng.uniform(-1, 1, len(w)) * 3**0.5,
    "normal with sd exp(0.2 w)": lambda rng, w: rng.normal(size=len(w)) * np.exp(0.2 * w),
}


def amounts(rng: np.random.Generator, truth: str, rows: int) -> pd.DataFrame:
    """A sample of which about a third is zero, with x and w in every part."""
    frame, predictor = covariates(rng, rows)
    mean, phi = np.exp(predictor), special.expit(0.4 - predictor)
    params = {
        "Tobit": {"mu": predictor - 0.7, "sigma": 1},
        "Tweedie": {"mu": mean, "scale": 3.2, "var_power": 1.5},
        "HurdleGamma": {"phi": phi, "shape": 2, "rate": 2 / mean},
        "HurdleLogNormal": {"phi": phi, "mu": predictor, "sigma": 0.8},
        "ConwayMaxwellPoisson": {"mu": mean, "nu": 0.6},
    }[truth]
    return frame.assign(y=getattr(az, truth).distribution(**params).rvs(rows, rng=rng))


def speed() -> None:
    tobit, car = amounts(np.random.default_rng(0), "Tobit", 100_000), pd.read_csv(sys.argv[1])
    streams, mixed = pd.read_csv(SALAMANDERS), "count ~ spp * mined + (1 | site)"
    in_mgcv = CAR.replace("C(", "factor(") + " + offset(log(exposure))"
    cases = [
        (
            "Tobit, 100,000 rows",
            lambda: az.Tobit.from_formula("y ~ x + w", tobit).fit(),
            (tobit, "AER", "tobit(y ~ x + w, data = rows)", 3),
        ),
        (
            "Tweedie, 67,856 vehicle policies",
            lambda: az.Tweedie.from_formula(CAR, car, exposure="exposure").fit(),
            (car, "mgcv", f"gam({in_mgcv}, tw(), rows, method = 'ML')", 1),
        ),
        (
            "Conway-Maxwell-Poisson, Salamanders",
            lambda: az.ConwayMaxwellPoisson.from_formula(mixed, streams).fit(n_nodes=1),
            (streams, "glmmTMB", f"glmmTMB({mixed}, rows, compois)", 1),
        ),
    ]
    rows = []
    for label, ours, theirs in cases:
        (seconds, fit), (other, llf) = common.timed(ours, 5), common.timed_in_r(*theirs)
        times = f"{seconds:.2f}", theirs[1], f"{other:.2f}", f"{other / seconds:.0f}"
        rows.append([label, *times, f"{fit.llf - llf:.0e}"])
    columns = ["Model", "Ours, s", "R package", "Theirs, s", "Ratio"]
    common.report("speed_limited", rows, [*columns, "Our log-likelihood less theirs"])


def seconds_to_fit(name: str, rows: int) -> float:
    frame = amounts(np.random.default_rng(0), name, rows)
    return common.timed(lambda: getattr(az, name).from_formula("y ~ x + w", frame).fit())[0]


def growth() -> None:
    rows = []
    for name in ("Tobit", "Tweedie", "ConwayMaxwellPoisson"):
        small, large = (common.in_fresh_process(seconds_to_fit, name, n) for n in (10**5, 10**6))
        rows.append([name, f"{small[0]:.2f}", f"{large[0]:.2f}", f"{large[2]:.0f}"])
    columns = ["Model", "100,000 rows, s", "A million rows, s", "Peak MB"]
    common.report("growth_limited", rows, columns)


def amounts_trial(rng: np.random.Generator, truth: str, rows: int) -> list[bool]:
    frame = amounts(rng, truth, rows)
    found = az.select_model("y ~ x + w | x + w", frame, candidates=RIVALS, n_resamples=99, rng=rng)
    return [found.best_name == name for name in RIVALS]


def choice() -> None:
    rows = [
        [truth, n, *(f"{x:.2f}" for x in repeat(amounts_trial, 40, truth, n).mean(axis=0))]
        for truth in RIVALS
        for n in (200, 1000)
    ]
    common.report("choice_amounts", rows, ["Truth", "Rows", *RIVALS])


def errors_trial(rng: np.random.Generator, errors: str) -> list[float]:
    frame, predictor = covariates(rng, 500)
    frame["y"] = np.maximum(predictor - 0.7 + ERRORS[errors](rng, frame["w"]), 0)
    fit = az.Tobit.from_formula("y ~ x + w", frame).fit()
    cragg = az.HurdleTruncatedNormal.from_formula("y ~ x + w | x + w", frame, inflation="probit")
    tests = fit.check_fit(n_resamples=99, rng=rng), fit.lr_test(cragg.fit(), method="chi2")
    return [test.pvalue for test in tests]


def errors() -> None:
    rows = [
        [name, *map(rate, repeat(errors_trial, 500 if name == "normal" else 100, name).T)]
        for name in ERRORS
    ]
    common.report("tobit_errors", rows, ["Errors", "check_fit", "Cragg's test"])


def with_option(rng: np.random.Generator, name: str, option: str) -> Any:
    frame = (amounts if name in (*RIVALS, "ConwayMaxwellPoisson") else sample)(rng, name, 400)
    options: dict[str, Any] = {}
    if option == "censor_above":
        options[option] = {"Tobit": 1.5}.get(name, 5)
    elif option == "truncation":
        frame, options[option] = frame[frame["y"] > 1], 1
    elif option == "ones":
        frame.loc[(frame["y"] > 0) & (rng.random(400) < special.expit(frame["w"] - 1)), "y"] = 1
        options[option] = "~ w"
    elif option == "var_weights":
        options[option] = size = rng.integers(1, 5, 400)
        mean = np.exp(1.2 + 0.5 * frame["x"] + 0.3 * frame["w"])
        truth = az.Tweedie.distribution(mu=mean, scale=3.2 / size, var_power=1.5)
        frame["y"] = truth.rvs(rng=rng)
    return getattr(az, name).from_formula("y ~ x + w", frame, **options).fit()


def option_trial(rng: np.random.Generator, name: str, option: str) -> list[float]:
    fit = with_option(rng, name, option)
    return [fit.check_fit(n_resamples=39, rng=rng).pvalue, fit.t_test("w = 0.3").pvalue]


def size() -> None:
    cases = [
        ("Tweedie", ""),
        ("ConwayMaxwellPoisson", ""),
        ("Tobit", "censor_above"),
        ("ZeroInflatedNegativeBinomial", "censor_above"),
        ("NegativeBinomial", "truncation"),
        ("HurdleBeta", "ones"),
        ("Tweedie", "var_weights"),
    ]
    rows = [[*case, *map(rate, repeat(option_trial, 200, *case).T)] for case in cases]
    common.report("limited_size", rows, ["Model", "Option", "check_fit", "Wald test of a slope"])


STUDIES = {study.__name__: study for study in (speed, growth, choice, errors, size)}

if __name__ == "__main__":
    for name in sys.argv[2:] or STUDIES:
        print(f"{name}: {common.timed(STUDIES[name])[0]:.0f} s", flush=True)
