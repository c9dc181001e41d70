"""With several groupings: the bias of Laplace's approximation, and the size of the tests.

Arguments name the studies to run: bias, size. Quadrature stands for the exact integral.
"""

import common  # isort: skip
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from calibration import LEVEL, repeat
from scipy import special

import aziad_sm as az

SITES, PLOTS, SLOPE, SD_SITE, SD_PLOT, NODES = 50, 4, 0.4, 0.6, 0.8, 11


class Design(NamedTuple):
    family: str
    rows: int  # in a plot
    intercept: float
    in_zeros: bool = False  # whether the effects and the slope are those of a hurdle


DESIGNS = {
    "Poisson, mean 4, 5 rows": Design("Poisson", 5, 0.8),
    "Poisson, mean 0.4, 2 rows": Design("Poisson", 2, -1.5),
    "Poisson, mean 0.4, 1 row": Design("Poisson", 1, -1.5),
    "ZIP, mean 2, 3 rows": Design("ZeroInflatedPoisson", 3, 0.4),
    "Hurdle's zeros, 2 rows": Design("HurdlePoisson", 2, 0.0, True),
    "Hurdle's zeros, 8 rows": Design("HurdlePoisson", 8, 0.0, True),
}


def simulated(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    plot = np.repeat(np.arange(SITES * PLOTS), design.rows)
    site, x = plot // PLOTS, rng.normal(size=len(plot))
    linear = design.intercept + SLOPE * x + rng.normal(0, SD_SITE, SITES)[site]
    linear += rng.normal(0, SD_PLOT, SITES * PLOTS)[plot]
    if design.in_zeros:
        y = az.HurdlePoisson.distribution(phi=special.expit(linear), lam=2).rvs(rng=rng)
    else:
        y = rng.poisson(np.exp(linear))
        y = y * (rng.random(len(y)) > 0.25 * (design.family != "Poisson"))
    return pd.DataFrame({"y": y, "x": x, "site": site, "plot": plot})


def bias_trial(rng: np.random.Generator, design: Design) -> list[float]:
    """For each rule the plots' sd, and whether three intervals cover. Then the two flags."""
    terms = "x + (1 | site) + (1 | plot)"
    formula = f"y ~ 1 | {terms}" if design.in_zeros else f"y ~ {terms}"
    formula += " | 1" * (design.family == "ZeroInflatedPoisson")
    data = simulated(design, rng)
    model, part = getattr(az, design.family).from_formula(formula, data), "zero_" * design.in_zeros
    names = [f"{part}Intercept", f"{part}x", f"sd_plot_{part}Intercept"]
    truth = pd.Series([design.intercept, SLOPE, SD_PLOT], names)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rough, exact = model.fit(), model.fit(n_nodes=NODES)
        found = []
        for fit in (rough, exact):
            lower, upper = fit.conf_int().loc[names].T.to_numpy()
            found += [fit.params[names[-1]], *((lower <= truth) & (truth <= upper))]
        shifted = ((exact.params - rough.params) / exact.bse).abs().max() > 0.5
        matters = shifted or (rough.bse / exact.bse).min() < 0.8
        told = "Laplace's approximation is" in str(rough.summary()) or not rough.converged
        return [*found, matters, matters and told]


def bias() -> None:
    table = []
    for name, design in DESIGNS.items():
        runs = repeat(bias_trial, 200, design)
        *means, matters, noted = np.mean(runs, axis=0)
        pairs = [f"{a:.2f} / {b:.2f}" for a, b in zip(means[:4], means[4:])]
        table.append([name, *pairs, *(round(x * len(runs)) for x in (matters, noted))])
    columns = ["Design, by plot", "Mean sd", "Covers intercept", "Covers slope", "Covers sd"]
    common.report("laplace_bias", table, [*columns, "Rules differ", "Of those, noted"])


def size_trial(rng: np.random.Generator, crossed: bool) -> list[float]:
    row = np.arange(400)
    a, b = row // 16, row % 16 if crossed else row // 4
    x, w = rng.normal(size=(2, 400))
    linear = 0.5 + SLOPE * x + rng.normal(0, 0.6, 25)[a] + rng.normal(0, 0.4, 100)[b]
    data = pd.DataFrame({"y": rng.poisson(np.exp(linear)), "x": x, "w": w, "a": a, "b": b})
    null, wider = (
        az.Poisson.from_formula(f"y ~ {terms} + (1 | a) + (1 | b)", data).fit()
        for terms in ("x", "x + w")
    )
    options = {"n_resamples": 39, "rng": rng, "progress": False}
    tests = [null.lr_test(wider, method="chi2"), null.lr_test(wider, **options)]
    tests += [null.check_fit(**options), null.ks_test(**options), null.zero_test()]
    return [wider.pvalues["w"], *(test.pvalue for test in tests)]


def size() -> None:
    table = []
    for crossed, name in enumerate(("25 sites of 4 plots of 4 rows", "25 subjects by 16 items")):
        rates = (repeat(size_trial, 300, bool(crossed)) <= LEVEL).mean(axis=0)
        table.append([name, *(f"{x:.3f}" for x in rates)])
    tests = ["z", "Chi-square ratio", "lr_test", "check_fit", "ks_test", "zero_test"]
    common.report("groupings_size", table, ["Design", *tests])


if __name__ == "__main__":
    for study in sys.argv[1:] or ("bias", "size"):
        {"bias": bias, "size": size}[study]()
