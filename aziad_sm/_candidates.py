"""The models that a choice or a screen tries, and the table that compares them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._checks import choose
from ._estimation.family import Family
from ._estimation.table_fit import TableFitter
from ._estimation.tables import all_whole
from ._inference.bootstrap import KS_TIE, p_value
from ._models.arrays import LARGEST_COUNT, common_rows
from ._models.classes import MODELS
from ._models.formula_data import FormulaData
from ._models.model import Model
from ._models.observations import check_rows, incomplete_rows
from ._models.results import FitResultsWrapper
from ._numerics.jets import Array

COLUMNS = ["llf", "k_params", "aic", "bic", "ks_statistic", "ks_pvalue", "boundary", "n_failed"]
TIE = 1e-5  # information criteria this close belong to one distribution

# AZIAD's names for the plain model, and the stem of its "zi..." and "...h" names.
_STEMS = {
    "Poisson": ("poisson", "p"),
    "Geometric": ("geometric", "geom"),
    "NegativeBinomial": ("nb", "nb"),
    "BetaBinomial": ("bb", "bb"),
    "BetaNegativeBinomial": ("bnb", "bnb"),
    "Normal": ("normal", "normal"),
    "LogNormal": ("lognormal", "lognorm"),
    "HalfNormal": ("halfnormal", "halfnorm"),
    "Exponential": ("exponential", "exp"),
    "Gamma": ("gamma", "gamma"),
}


@dataclass(frozen=True)
class Candidate:
    model: type[Model]
    integer: bool | None = None

    def family(self) -> Family:
        return self.model._family_for("logit", self.integer, None)


def _short_names() -> dict[str, Candidate]:
    names = {}
    for baseline, (plain, stem) in _STEMS.items():
        for prefix, name in (("", plain), ("ZeroInflated", f"zi{stem}"), ("Hurdle", f"{stem}h")):
            model = MODELS[prefix + baseline]
            names[name] = Candidate(model)
            if stem in ("nb", "bb", "bnb"):
                whole = Candidate(model, None if stem == "bb" else True)
                names[f"{name}1"] = names[name.replace(stem, f"{stem}1")] = whole
    return names


_KNOWN = {**{name: Candidate(model) for name, model in MODELS.items()}, **_short_names()}


def named(candidates: Any) -> dict[str, Candidate]:
    """The user's candidates by class name, which is extended only where two share it."""
    if isinstance(candidates, (str, type)) or not isinstance(candidates, Iterable):
        candidates = [candidates]
    found = [
        Candidate(item)
        if isinstance(item, type) and hasattr(item, "_baseline")
        else _KNOWN[choose("candidate", item, _KNOWN)]
        for item in candidates
    ]
    if not found:
        raise ValueError("candidates is empty. Name at least one model, or leave it out.")
    uses = Counter(candidate.model for candidate in set(found))
    return {
        c.model.__name__ + "(integer=True)" * (bool(c.integer) and uses[c.model] > 1): c
        for c in found
    }


def suited_to(y: Array) -> dict[str, Candidate]:
    """The count models for counts, and else the continuous models that allow these values."""
    negative, has_zeros = y.min() < 0, not y.all()
    counts = not negative and all_whole(y) and y.max() <= LARGEST_COUNT

    def suits(model: type[Model]) -> bool:
        baseline = model._baseline
        if counts or baseline.discrete:
            return bool(counts and baseline.discrete)
        zeros_fit = has_zeros if model._zeros.has_part else baseline.allows_zero or not has_zeros
        return zeros_fit and (baseline.allows_negative or not negative)

    return {name: Candidate(model) for name, model in MODELS.items() if suits(model)}


@dataclass
class Builder:
    """Makes each candidate's model from one reading of the data."""

    arguments: dict[str, Any]
    read: FormulaData | None
    trials: Any
    inflation: str
    missing: str

    def model(self, candidate: Candidate) -> Model:
        cls, arguments = candidate.model, dict(self.arguments)
        trials = self.trials if cls._baseline.bounded else None
        if not cls._baseline.bounded:
            arguments.pop("trials", None)
        if self.read is None:
            options = {
                "inflation": self.inflation,
                "integer": candidate.integer,
                "missing": self.missing,
            }
            return cls(**{"trials": trials, **arguments, **options})
        formula = self.read.formula
        if not cls._zeros.has_part:
            arguments.pop("exog_infl", None)
        read = replace(self.read, arguments=arguments, formula=formula.only(arguments))
        return cls._from_read(read, self.inflation, candidate.integer, trials)

    def defaults(self) -> dict[str, Candidate]:
        common_rows(self.arguments)
        y = self.arguments["endog"].values
        y = y[~incomplete_rows(self.arguments, self.missing, len(y))]
        check_rows({"endog": self.arguments["endog"]})
        if not y.size:
            raise ValueError("endog is empty.")
        regression = self.arguments.keys() & {"exog", "offset", "exposure"}
        no_trials = regression and self.trials is None and "trials" not in self.arguments
        return {
            name: c
            for name, c in suited_to(y).items()
            if not (no_trials and c.model._baseline.bounded)
        }

    def fit_all(self, candidates: Any) -> tuple[dict[str, FitResultsWrapper], dict[str, str]]:
        """A default candidate without a maximum is left out; a named one is an error."""
        fits, skipped, fitter = {}, {}, None
        for name, candidate in (
            self.defaults() if candidates is None else named(candidates)
        ).items():
            model = self.model(candidate)
            fitter = fitter or TableFitter(model._problem.tables)
            try:
                fits[name] = model._conclude(model._estimate(fitter=fitter))
            except ValueError as error:
                if candidates is not None:
                    raise
                skipped[name] = str(error)
        if not fits:
            raise ValueError(next(iter(skipped.values())))
        return fits, skipped


def table_row(
    llf: float, size: int, nobs: int, test: tuple[float, Array], boundary: Iterable[str]
) -> list[Any]:
    """One model's entries under ``COLUMNS``; ``test`` is the KS statistic with its null sample."""
    criteria = [2 * size - 2 * llf, np.log(nobs) * size - 2 * llf]
    (statistic, null), phrases = test, "; ".join(boundary)
    pvalue = p_value(statistic, null, KS_TIE)
    failed = int(np.isnan(null).sum())
    return [llf, size, *criteria, statistic, pvalue, phrases, failed]


def leading_group(families: Iterable[Family], has_zeros: bool) -> str:
    """Of the groups that these families belong to, the one that describes such data best."""
    with_mass, plain = "continuous with a mass at zero", "continuous"
    order = ["counts", with_mass, plain] if has_zeros else ["counts", plain, with_mass]
    return min((family.group for family in families), key=order.index)


def lowest(scores: dict[str, float], families: dict[str, Family]) -> str:
    """The name with the lowest score; in a tie, a zero-inflated model before its hurdle."""
    tied = [name for name, score in scores.items() if score <= min(scores.values()) + TIE]
    return min(tied, key=lambda name: families[name].zeros.truncates)
