"""Penalised smooths: their speed beside mgcv's, their error, their bands and their tests.

Arguments name the studies to run; the default is all.
"""

import common  # isort: skip
import sys
from typing import Any

import numpy as np
import pandas as pd
from calibration import repeat
from checks import rate
from scipy import special

import aziad_sm as az
from aziad_sm._fitting.record import fit_of
from aziad_sm._fitting.smooth_checks import TOO_SMALL
from aziad_sm._inference.prediction.smooth_curves import curve

THREE = "y ~ s(x) + s(z) + s(w)"
ZINB = az.ZeroInflatedNegativeBinomial
# Of a variable that is uniform on (0, 1): the main part's curve, then the zero part's.
CURVES = {
    "straight": (lambda x: x, lambda z: 2 * z),
    "gentle": (lambda x: 0.7 * np.sin(np.pi * x), lambda z: 6 * (z - 0.4) ** 2),
    "waves": (lambda x: 0.5 * np.sin(2 * np.pi * x), lambda z: np.cos(2 * np.pi * z)),
    "a peak": (lambda x: np.exp(-30 * (x - 0.4) ** 2), lambda z: 2 * special.expit(15 * z - 7)),
}
FIXED = (1, 2, 3, 4, 5, 6, 8)  # degrees of freedom of natural splines


def sample(rng: np.random.Generator, curves: str, rows: int, inflated: bool = True) -> pd.DataFrame:
    """w has no effect."""
    frame = pd.DataFrame(rng.random((rows, 3)), columns=list("xzw"))
    main, zero = (f(frame[name]) for f, name in zip(CURVES[curves], "xz"))
    main, zero = 1.3 + main - main.mean(), zero - zero.mean()
    y = rng.negative_binomial(2, 2 / (2 + np.exp(main if inflated else main + zero / 2)))
    kept = rng.random(rows) >= special.expit(zero - 0.9) * inflated
    return frame.assign(y=y * kept, main=main, zero=zero - 0.9)


def seconds_to_fit(rows: int) -> tuple[float, float]:
    frame = sample(np.random.default_rng(0), "waves", rows, False)
    model = lambda: az.NegativeBinomial.from_formula(THREE, frame).fit()  # noqa: E731
    seconds, fit = common.timed(model, 3 if rows < 10**5 else 1)
    return seconds, fit.llf


def speed() -> None:
    table = []
    for rows in (5000, 100_000, 400_000):
        (ours, llf), _, peak = common.in_fresh_process(seconds_to_fit, rows)
        theirs = ["", "", ""]
        if rows <= 10**5:
            frame = sample(np.random.default_rng(0), "waves", rows, False)
            call = f"gam({THREE}, nb(), rows, method = 'REML')"
            seconds, other = common.timed_in_r(frame, "mgcv", call, 3 if rows < 10**5 else 1)
            theirs = [f"{seconds:.2f}", f"{seconds / ours:.1f}", f"{llf - other:.2f}"]
        table.append([f"{rows:,}", f"{ours:.2f}", f"{peak:.0f}", *theirs])
    columns = ["Rows", "Ours, s", "Peak MB", "mgcv, s", "Ratio", "Our log-likelihood less theirs"]
    common.report("speed_smooths", table, columns)


def squared_errors(fit: Any, frame: pd.DataFrame) -> list[float]:
    """Of the log mean, and of the probability of an extra zero."""
    main = fit.predict(which="linear") - frame["main"]
    zero = 1 - fit.predict(which="prob-main") - special.expit(frame["zero"])
    return [np.mean(main**2), np.mean(zero**2)]


def curve_trial(rng: np.random.Generator, curves: str, rows: int) -> list[float]:
    frame = sample(rng, curves, rows)
    fit = ZINB.from_formula("y ~ s(x) | s(z)", frame).fit()
    covered, record = [], fit_of(fit)
    for smooth, name, part in zip(record.smooths[::-1], "xz", ("main", "zero")):
        values, errors = curve(record, smooth, frame[[name]].to_numpy())
        covered.append(np.mean(np.abs(values - frame[part] + frame[part].mean()) <= 1.96 * errors))
    found = [*covered, *fit.edf[::-1], *squared_errors(fit, frame)]
    for df in FIXED:
        x, z = (f"cr({v}, df={df}, constraints='center')" if df > 1 else v for v in "xz")
        found += squared_errors(ZINB.from_formula(f"y ~ {x} | {z}", frame).fit(), frame)
    return found


def curves() -> None:
    table = []
    for name in CURVES:
        for rows in (400, 2000):
            found = repeat(curve_trial, 100, name, rows).mean(axis=0)
            for i, part in enumerate(("main", "zero")):
                errors = np.sqrt(found[4 + i :: 2])
                best = f"{errors[1:].min():.3f} ({FIXED[errors[1:].argmin()]})"
                figures = f"{found[2 + i]:.1f}", f"{errors[0]:.3f}", best, f"{found[i]:.3f}"
                table.append([name, rows, part, *figures])
    columns = ["Curves", "Rows", "Part", "edf", "Error", "Best fixed spline (df)", "Coverage"]
    common.report("smooth_curves", table, columns)


def term_trial(rng: np.random.Generator, rows: int) -> list[float]:
    frame = sample(rng, "waves", rows).assign(v=rng.random(rows), u=rng.random(rows))
    formula = "y ~ s(x) + s(w) + s(v, bs='cc') + u | s(z) + s(w)"
    fit = ZINB.from_formula(formula, frame).fit()
    pvalues = fit.anova()["pvalue"][["s(w)", "inflate_s(w)", "s(v, bs='cc')", "u"]]
    too_small = any(TOO_SMALL in note for note in fit_of(fit).estimates.cautions)
    return [*pvalues, fit.check_fit(n_resamples=39, rng=rng).pvalue, 1.0 - too_small]


def size() -> None:
    table = [
        [n, *map(rate, repeat(term_trial, count, n).T)] for n, count in ((400, 500), (2000, 300))
    ]
    tests = ["Main part", "Zero part", "A cycle", "A slope beside smooths", "check_fit"]
    common.report("smooth_size", table, ["Rows", *tests, "Note on the basis"])


STUDIES = {study.__name__: study for study in (speed, curves, size)}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        print(f"{name}: {common.timed(STUDIES[name])[0]:.0f} s", flush=True)
