"""Level, power and speed of screen_effects on real tables, and the size of one model's tests.

Usage: effects.py OTU.csv KOSTIC_COUNTS.csv KOSTIC_SAMPLES.csv [study ...]
"""

import common  # isort: skip
import sys
import warnings

import numpy as np
import pandas as pd
from calibration import generator, repeat
from checks import rate
from scipy import sparse, special, stats
from statsmodels.stats.multitest import multipletests

import aziad_sm as az

TABLES: dict[str, tuple[np.ndarray, pd.DataFrame]] = {}
# By label: the table, how many of its samples, the share in one group, and the strata.
SETTINGS = {
    "kostic": ("kostic", 172, 0.5, None),
    "kostic, paired": ("kostic", 172, 0.5, "patient"),
    "kostic, 40 samples": ("kostic", 40, 0.5, None),
    "kostic, 120 and 30": ("kostic", 150, 0.8, None),
    "OTU, 25 and 75": ("otu", 100, 0.25, None),
}
SHALLOW = ", the first group at a third of the depth"
DISTURBANCES = (
    "none",
    "a third of the depth",
    "groups drawn by depth",
    "a correlated number",
    "a correlated factor",
)


def read_tables(paths: list[str], usage: str) -> None:
    if len(paths) < 3:
        sys.exit(usage)
    otu, counts, samples = (pd.read_csv(path, index_col=0) for path in paths)
    TABLES["otu"] = otu.to_numpy(), pd.DataFrame({"depth": otu.sum(axis=1)})
    TABLES["kostic"] = counts.to_numpy(), samples.loc[counts.index]


def shuffled(rng: np.random.Generator, tables: dict, setting: str, by_depth: bool = False) -> tuple:
    name, size, share, strata = SETTINGS[setting]
    rows = rng.choice(len(tables[name][0]), size, replace=False)
    y, samples = tables[name][0][rows], tables[name][1].iloc[rows].reset_index(drop=True)
    key = pd.Series(rng.logistic(size=size) + 2 * by_depth * np.log(samples["depth"]))
    ranks = key.groupby(samples[strata]).rank(pct=True) if strata else key.rank(pct=True)
    return y, samples.assign(g=1 * (ranks <= share)), strata


def level_trial(rng: np.random.Generator, tables: dict, setting: str, kind: str) -> list[float]:
    y, samples, strata = shuffled(rng, tables, setting, "drawn" in kind)
    g, formula = samples["g"].to_numpy(), "~ g"
    if "third" in kind:
        y, samples["depth"] = (
            rng.binomial(y, np.where(g, 1 / 3, 1)[:, None]),
            samples["depth"] / (1 + 2 * g),
        )
    if "correlated" in kind:
        z = (
            1.2 * g + rng.normal(size=len(g))
            if "number" in kind
            else 2.0 * (rng.random(len(g)) < 0.25 + g / 2)
        )
        effect = np.exp(0.7 * np.outer(z, rng.choice([-1, 1], y.shape[1])))
        y, samples["z"], formula = rng.binomial(y, effect / effect.max(axis=0)), z, "~ z + g"
    found = az.screen_effects(
        y, formula, samples, test="g", exposure="depth", strata=strata, n_resamples=199, rng=rng
    ).table
    return [(found[x].dropna() <= 0.05).mean() for x in ("pvalue", "pvalue_zero")]


def labelled(trial, count: int, *labels: str) -> np.ndarray:
    """The tables go to the workers without becoming part of the seed."""
    tables = dict(TABLES)

    def run(rng: np.random.Generator, *own: str) -> list[float]:
        return trial(rng, tables, *own)

    return repeat(run, count, *labels)


def level() -> None:
    rows = [
        [
            kind,
            *(
                ", ".join(f"{x:.3f}" for x in labelled(level_trial, 40, setting, kind).mean(axis=0))
                for setting in SETTINGS
            ),
        ]
        for kind in DISTURBANCES
    ]
    common.report("effects_level", rows, ["Disturbance", *SETTINGS])


def power_trial(rng: np.random.Generator, tables: dict, setting: str) -> list[float]:
    y, samples, strata = shuffled(rng, tables, setting.removesuffix(SHALLOW))
    g, size = samples["g"].to_numpy(), y.shape[1]
    if setting.endswith(SHALLOW):
        y, samples["depth"] = (
            rng.binomial(y, 1 / (1 + 2 * g[:, None])),
            samples["depth"] / (1 + 2 * g),
        )
    spiked = rng.permutation(size) < size // 10
    y = rng.binomial(y, np.where(spiked & (g[:, None] == rng.integers(2, size=size)), 0.25, 1))
    ours = az.screen_effects(y, "~ g", samples, test="g", exposure="depth", strata=strata, rng=rng)
    shares = (y / samples[["depth"]].to_numpy())[
        np.argsort(samples[strata] if strata else g, kind="stable")
    ]
    order = g[np.argsort(samples[strata] if strata else g, kind="stable")]
    theirs = (stats.wilcoxon if strata else stats.mannwhitneyu)(
        shares[order == 0], shares[order == 1]
    ).pvalue
    out = []
    for p in (ours.table["pvalue"].to_numpy(), theirs):
        found = multipletests(p := np.nan_to_num(p, nan=1), method="fdr_bh")[0]
        out += [
            (p[spiked] <= 0.05).mean(),
            found[spiked].mean(),
            found[~spiked].sum() / max(found.sum(), 1),
        ]
    return out


def power() -> None:
    rows = [
        [x, *(f"{y:.3f}" for y in labelled(power_trial, 100, x).mean(axis=0))]
        for x in (*SETTINGS, "kostic" + SHALLOW, "kostic, 120 and 30" + SHALLOW)
    ]
    columns = ["p <= 0.05", "q <= 0.05", "False discoveries"]
    common.report("effects_power", rows, ["Table", *columns, *(f"Wilcoxon: {x}" for x in columns)])


def simulated_time(features: int) -> float:
    rng, samples = np.random.default_rng(0), 1000
    data = pd.DataFrame({"g": np.arange(samples) % 2, "age": rng.normal(size=samples)})
    data["depth"] = np.exp(0.5 * rng.normal(size=samples))
    means = (
        np.outer(data["depth"], np.exp(rng.normal(0, 1.5, 500))) for _ in range(features // 500)
    )
    table = sparse.hstack(
        [sparse.csc_matrix(rng.negative_binomial(0.2, 0.2 / (0.2 + x))) for x in means]
    )
    options = {"test": "g", "exposure": "depth", "rng": 0, "progress": False}
    return common.timed(lambda: az.screen_effects(table, "~ age + g", data, **options))[0]


def speed() -> None:
    y, samples = TABLES["kostic"]
    options = {"test": "group", "exposure": "depth", "strata": "patient", "rng": 0}
    seconds = common.timed(lambda: az.screen_effects(y, "~ group", samples, **options), 3)[0]
    rows = [["kostic: 400 by 172, paired", f"{seconds:.1f}", ""]]
    for features in (2000, 20_000):
        seconds, _, peak = common.in_fresh_process(simulated_time, features)
        rows.append([f"simulated: {features:,} by 1,000", f"{seconds:.1f}", f"{peak:.0f}"])
    common.report("speed_effects", rows, ["Features by samples", "Seconds", "Peak MB"])


def single_trial(rng: np.random.Generator, truth: str, name: str, rows: int) -> list[float]:
    frame = pd.DataFrame({"g": np.arange(rows) % 2, "x": rng.normal(size=rows)})
    noise = (
        rng.gamma(1, size=rows) if truth == "ZINB" else np.exp(1.5 * rng.normal(size=rows) - 0.6)
    )
    y = rng.poisson(np.exp(1 + 0.5 * frame["x"]) * noise) * (rng.random(rows) > special.expit(0.4))
    if np.count_nonzero(y) < 5:
        return [np.nan] * 4
    full, null = (
        getattr(az, name).from_formula(x, frame.assign(y=y)).fit() for x in ("y ~ x + g", "y ~ x")
    )
    return [
        full.pvalues["g"],
        full.get_robustcov_results("HC0").pvalues["g"],
        stats.chi2.sf(2 * (full.llf - null.llf), 1),
        full.permutation_test("g", n_resamples=199, rng=rng).pvalue,
    ]


def single() -> None:
    rows = [
        [
            truth,
            size,
            *map(rate, repeat(single_trial, 1000, truth, "ZeroInflatedNegativeBinomial", size).T),
        ]
        for truth in ("ZINB", "heavier tail")
        for size in (50, 150, 500)
    ]
    common.report(
        "coefficient_size",
        rows,
        ["Truth", "Rows", "Wald", "Wald, HC0", "Likelihood ratio", "Permutation"],
    )


# By label: each group's size and log-scale standard deviation, and the effect on the log scale.
SPREADS = {
    "40 and 160, sds 0.4 and 1.5": ((40, 160), (0.4, 1.5), 0.45),
    "40 and 160, sds 1.5 and 0.4": ((40, 160), (1.5, 0.4), 0.6),
}


def spread_trial(rng: np.random.Generator, setting: str, has_effect: bool) -> list[float]:
    """The p-values of a log-normal model's group, with and without a dispersion for each."""
    sizes, sds, effect = SPREADS[setting]
    g = np.repeat([0, 1], sizes)
    y = rng.lognormal(effect * g if has_effect else 0, np.repeat(sds, sizes))
    exog = np.column_stack([np.ones(len(g)), g])
    models = az.LogNormal(y, exog, exog_disp=exog), az.LogNormal(y, exog)
    return [x.fit().permutation_test("x1", n_resamples=199, rng=rng).pvalue for x in models]


def spread() -> None:
    rows = [
        [
            setting,
            SPREADS[setting][2],
            *map(rate, repeat(spread_trial, 500, setting, False).T),
            *map(rate, repeat(spread_trial, 200, setting, True).T),
        ]
        for setting in SPREADS
    ]
    columns = [f"{x} {y} dispersion" for x in ("Size", "Power") for y in ("with", "without")]
    common.report("permutation_dispersion", rows, ["Groups", "Effect", *columns])


def tails() -> None:
    """screen_effects on 2,000 features: negative binomials of mean 5, with r = 2 and r = 0.2."""
    rows = []
    for sizes in ((30, 30), (45, 15), (15, 45), (100, 100)):
        rng, r = generator("tails", sizes), np.repeat([2, 0.2], sizes)[:, None]
        counts = rng.negative_binomial(r, r / (r + 5), (sum(sizes), 2000))
        samples = pd.DataFrame({"g": np.repeat([0, 1], sizes)})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The least possible p-value")  # for q-values
            found = az.screen_effects(
                counts, "~ g", samples, test="g", n_resamples=199, rng=rng, progress=False
            )
        rows.append([*sizes, rate(found.table["pvalue"].dropna().to_numpy())])
    common.report("effects_spread", rows, ["Samples with r = 2", "Samples with r = 0.2", "Size"])


STUDIES = {study.__name__: study for study in (speed, level, power, single, spread, tails)}

if __name__ == "__main__":
    read_tables(sys.argv[1:4], __doc__)
    for name in sys.argv[4:] or STUDIES:
        print(f"{name}: {common.timed(STUDIES[name])[0]:.0f} s", flush=True)
