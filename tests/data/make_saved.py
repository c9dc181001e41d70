"""Writes the fixture of the current saved format. Run it once for each new format."""

import pickle
import sys
from pathlib import Path

import numpy as np

import aziad_sm as az
from aziad_sm._saving import FORMAT

FORMULA = "visits ~ health + bs(school, df=3) + np.log(age) | center(chronic) + gender"


def figures(saved, new):
    """What each saved object says, as arrays."""
    fit, choice = saved["formula"], saved["choice"]
    found = {
        "params": fit.params,
        "bse": fit.bse,
        "criteria": [fit.llf, fit.aic, fit.bic, fit.llnull, fit.df_resid],
        "fitted": fit.fittedvalues,
        "new": fit.get_prediction(new).summary_frame(),
        "effects": fit.get_margeff().summary_frame(),
        "terms": fit.wald_test_terms().table,
        "slim": saved["slim"].get_prediction(new).summary_frame(),
        "boundary": saved["boundary"].conf_int(),
        "trials": saved["trials"].get_distribution().cdf(2),
        "model": saved["model"].fit().params,
        "distribution": saved["distribution"].cdf([0, 3]),
        "choice": choice.table["aic"],
        "best": choice.best.bse,
        "screen": saved["screen"].summary_frame(),
        "margins": saved["margins"].conf_int(),
        "prediction": saved["prediction"].conf_int(),
        "influence": saved["influence"].cooks_distance[0],
        "tests": [saved[name].pvalue for name in ("ks", "zero", "vuong")],
    }
    if "check" in saved:
        found["check"] = saved["check"].table["pvalue_adjusted"]
        found["averages"] = saved["averages"].summary_frame()
        found["features"] = saved["features"].table["qvalue"]
        found["permutation"] = saved["permutation"].pvalue
        found["averaged"] = saved["averaged"].cdf(3)
        found["modes"] = saved["panel"].predict(new, effects="conditional")
        for name in ("panel", "dispersed", "survey", "constrained", "quasi", "binomial"):
            found[name] = saved[name].get_margeff().summary_frame()
    if "contrasts" in saved:
        found["contrasts"] = saved["contrasts"].summary_frame()
        found["log ratios"] = saved["linear"].contrast(scale="ratio").summary_frame()
        found["chi2"] = saved["chi2"].pvalue
        for name in ("nested", "crossed"):
            found[name] = saved[name].get_prediction(new, effects="conditional").summary_frame()
            found[f"{name} errors"] = saved[name].bse
    if "capped" in saved:
        for name in ("capped", "truncated", "shares", "Tweedie", "Tobit", "Conway"):
            found[name] = saved[name].get_margeff().summary_frame()
            found[f"{name} refitted"] = saved[name].model.fit().llf
        found["smooths"] = saved["smooths"].get_prediction(new).summary_frame()
        found["their tests"] = saved["smooths"].anova()
        found["their edf"] = saved["smooths"].edf
        found["pairs"] = saved["pairs"].pairs[["ci_lower", "qvalue"]]
        found["reference"] = saved["pairs"].reference
    return {name: np.asarray(value, dtype=float).tolist() for name, value in found.items()}


def make(rows):
    def formula_fit():
        model = az.HurdleNegativeBinomial.from_formula(FORMULA, rows, exposure="age")
        return model.fit(cov_type="cluster", cov_kwds={"groups": rows.school})

    fit, slim, quick = formula_fit(), formula_fit(), {"n_resamples": 19, "rng": 0}
    slim.remove_data()
    y, short = rows.visits.to_numpy(), "visits ~ chronic"
    panel = az.HurdlePoisson.from_formula(f"{short} + (1 | school) | (1 || school)", rows).fit()
    survey = az.Poisson.from_formula(short, rows, sample_weights="age")
    counts, options = rows[["visits", "hospital"]], {"n_resamples": 99, "rng": 0}
    nested = az.NegativeBinomial.from_formula(f"{short} + (1 | school/health)", rows)
    crossed = f"{short} + (1 | school) + (1 | age) | (1 || school)"
    shares = "I(np.minimum(visits / 10, 1)) ~ age"
    averages = {"var_power": 1.4, "var_weights": "age"}
    smooths = "visits ~ gender + s(age, by=gender, k=4) + s(school, chronic, k=6) | s(age, bs='cc')"
    reads = np.random.default_rng(0).poisson(3, (len(rows), 12))
    by_health = {"test": "health", "exposure": "reference", "pairwise": True, "n_resamples": 999}
    return {
        "smooths": az.HurdleNegativeBinomial.from_formula(smooths, rows).fit(),
        "pairs": az.screen_effects(reads, "health + (1 | school)", rows, **by_health, rng=0),
        "capped": az.HurdlePoisson.from_formula(short, rows, censor_above=8).fit(),
        "truncated": az.Poisson.from_formula(short, rows[rows.visits > 1], truncation=1).fit(),
        "shares": az.HurdleBeta.from_formula(shares, rows, ones="~ chronic").fit(),
        "Tweedie": az.Tweedie.from_formula("I(visits / age) ~ chronic", rows, **averages).fit(),
        "Tobit": az.Tobit.from_formula(short, rows).fit(),
        "Conway": az.ConwayMaxwellPoisson.from_formula("chronic ~ age", rows).fit(),
        "nested": nested.fit(n_nodes=5),
        "crossed": az.HurdlePoisson.from_formula(crossed, rows).fit(),
        "contrasts": fit.get_margins(over="health").contrast(scale="ratio"),
        "linear": fit.get_margins(over="health", which="linear"),
        "chi2": az.Poisson(y).fit().lr_test(az.NegativeBinomial(y).fit(), method="chi2"),
        "panel": panel,
        "averaged": panel.get_distribution(rows.head(2)),
        "dispersed": az.NegativeBinomial.from_formula(short, rows, p=1, dispersion="age").fit(),
        "survey": survey.fit(cov_kwds={"strata": "gender", "groups": "school"}),
        "constrained": az.GeneralizedPoisson.from_formula(short, rows).fit_constrained("alpha = 2"),
        "quasi": az.Poisson.from_formula("age ~ chronic", rows, quasi=True).fit(),
        "binomial": az.Binomial.from_formula("chronic ~ age", rows, trials=8).fit(),
        "averages": fit.get_margins(over="health"),
        "features": az.screen_effects(counts, "~ chronic", rows, test="chronic", **options),
        "permutation": fit.permutation_test("health", **options),
        "formula": fit,
        "slim": slim,
        "boundary": az.ZeroInflatedBetaBinomial(y).fit(),
        "trials": az.BetaBinomial(y, trials=y + rows.school.to_numpy() + 1).fit(),
        "model": az.HurdleGamma(y, freq_weights=1 + rows.chronic),
        "distribution": az.HurdleNegativeBinomial.distribution(phi=0.3, r=2, p=0.4),
        "choice": az.select_model(rows.visits, candidates=["nb1", "zibnb"], **quick),
        "screen": az.screen(rows[["visits", "hospital"]], candidates=["nb", "zip"], **quick),
        "margins": fit.get_margeff(),
        "prediction": fit.get_prediction(rows.head(2)),
        "influence": fit.get_influence(),
        "ks": fit.ks_test(**quick),
        "check": fit.check_fit(**quick),
        "zero": fit.zero_test(),
        "vuong": fit.vuong_test(az.Poisson.from_formula("visits ~ income", rows).fit()),
    }


if __name__ == "__main__":
    path = Path(__file__).with_name(f"format_{FORMAT}.pickle")
    if path.exists():
        sys.exit(f"{path.name} exists, and a released format is never written again.")
    rows = az.datasets.load_nmes().head(200)
    saved = make(rows)
    path.write_bytes(
        pickle.dumps({"saved": saved, "figures": figures(saved, rows.head(3))}, protocol=4)
    )
