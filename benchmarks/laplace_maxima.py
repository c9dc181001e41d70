"""Whether fits with several groupings reach their maximum, on small and unbalanced designs.

Each design is simulated and fitted, and so is every model that has one thing less: a grouping, the
zero inflation or the overdispersion. The argument is the number of designs; the default is 1,000.
"""

import common  # isort: skip
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import aziad_sm as az

# Each family, and those with one parameter less.
FAMILIES = {
    "Poisson": [],
    "NegativeBinomial": ["Poisson"],
    "ZeroInflatedPoisson": ["Poisson"],
    "ZeroInflatedNegativeBinomial": ["ZeroInflatedPoisson", "NegativeBinomial"],
    "HurdleNegativeBinomial": ["HurdlePoisson"],
    "HurdleGamma": [],
}
# The brackets of the main part, and of the zero part.
STRUCTURES = {
    "nested": (["(1 | a)", "(1 | a:c)"], []),
    "crossed": (["(1 | a)", "(1 | b)"], []),
    "a level for each row": (["(1 | a)", "(1 | row)"], []),
    "slope and crossed": (["(1 + x | a)", "(1 | b)"], []),
    "zero part on another": (["(1 | a)"], ["(1 | b)"]),
}
SLACK = 1e-3


def simulated(rng: np.random.Generator, family: str, structure: str) -> pd.DataFrame:
    rows = int(np.exp(rng.uniform(np.log(40), np.log(600))))

    def levels(most: int) -> np.ndarray:
        return rng.choice(most, rows, p=rng.dirichlet(np.full(most, rng.choice([0.7, 10]))))

    def effect(codes: np.ndarray) -> np.ndarray:
        return rng.choice([0, 0.3, 0.6, 1.2]) * rng.normal(size=codes.max() + 1)[codes]

    a, b, c = levels(rng.integers(5, rows // 4)), levels(rng.integers(4, 20)), levels(3)
    x, row = rng.normal(size=rows), np.arange(rows)
    other = {"nested": 3 * a + c, "a level for each row": row}.get(structure, b)
    main, zero = rng.uniform(-0.5, 2) + 0.4 * x + effect(a), np.full(rows, rng.uniform(-3, 0.5))
    if structure == "zero part on another":
        zero += effect(other)
    else:
        main += effect(other) + 0.5 * x * effect(a) * (structure == "slope and crossed")
    r = rng.choice([1, 4, 1e6]) if "Negative" in family else 1e6
    y = (
        rng.gamma(2, np.exp(main) / 2)
        if "Gamma" in family
        else rng.poisson(rng.gamma(r, np.exp(main) / r))
    )
    if family.startswith(common.PREFIXES[1:]):
        y = y * (rng.random(rows) > special.expit(zero))
    return pd.DataFrame({"y": y, "x": x, "a": a, "b": b, "c": c, "row": row})


def fitted(
    family: str, main: list[str], zero: list[str], data: pd.DataFrame
) -> tuple[Any, list[str]]:
    zero = zero if family.startswith(common.PREFIXES[1:]) else []
    formula = " + ".join(["y ~ x", *main]) + "".join(f" | {x}" for x in zero)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = (
            getattr(az, family).from_formula(formula, data).fit(n_nodes=1 if main + zero else None)
        )
    return fit, [x.category.__name__ for x in caught]


def trial(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    structure = str(rng.choice(list(STRUCTURES)))
    main, zero = STRUCTURES[structure]
    family = str(rng.choice(list(FAMILIES)[2 * bool(zero) :]))
    data = simulated(rng, family, structure)
    fit, caught = fitted(family, main, zero, data)
    simpler = [(x, main, zero) for x in FAMILIES[family]]
    simpler += [
        (family, [x for x in main if x != y], [x for x in zero if x != y]) for y in main + zero
    ]
    gaps = [fitted(*model, data)[0].llf - fit.llf for model in simpler]
    errors_known = np.isfinite(fit.bse).all() or "BoundaryWarning" in caught
    return {
        "seed": seed,
        "family": family,
        "structure": structure,
        "On a boundary": bool(fit.boundary),
        "Not converged, with a warning": not fit.converged and "ConvergenceWarning" in caught,
        "Failed unannounced": "RuntimeWarning" in caught
        or not errors_known
        or not (fit.converged or "ConvergenceWarning" in caught),
        "Below a simpler model": max(gaps) > SLACK,
    }


def main(designs: str = "1000") -> None:
    found = pd.DataFrame(Parallel(2)(delayed(trial)(seed) for seed in range(int(designs))))
    print(found[found.iloc[:, 4:].any(axis=1)].to_string())  # the designs to look into
    by_structure = found.groupby("structure")
    table = by_structure[list(found.columns[3:])].sum()
    table.insert(0, "Designs", by_structure.size())
    common.report("laplace_maxima", table.rename_axis("Random effects").reset_index())


if __name__ == "__main__":
    main(*sys.argv[1:])
