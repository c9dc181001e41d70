"""The models that a choice or a screen tries, and the table that compares them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import choose
from .._distributions.baselines import BY_POWER, Baseline
from .._distributions.zeros import Zeros
from .._estimation.model.family import Family
from .._estimation.problem import Searches
from .._estimation.tables.frequencies import all_whole
from .._fitting.procedure import Settings, fit_model, twin_fit
from .._fitting.record import Fit
from .._inference.resampling.bootstrap import Bootstrap, MonteCarloResult, Plan
from .._inference.resampling.one_step import takes_one_step
from .._input.arguments import as_counts
from .._input.arrays import LARGEST_COUNT
from .._input.covariance_options import read_covariance
from .._input.family_options import family_for
from .._input.reading import Reading
from .._input.specification import is_regression, specify
from .._models.classes import FAMILIES, MODELS, family_of
from .._models.model import Model

COLUMNS = [
    "llf",
    "k_params",
    "aic",
    "bic",
    "ks_statistic",
    "ks_pvalue",
    "boundary",
    "n_failed",
    "n_resamples",
]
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
    p: int | None = None

    @property
    def kind(self) -> tuple[Baseline, Zeros]:
        kind = family_of(self.model)
        assert kind is not None
        return kind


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


# The variants that statsmodels' p selects, besides each class's default.
_OTHER_POWERS = {
    f"{name}(p={p})": Candidate(model, p=p)
    for name, model in MODELS.items()
    for p, variant in BY_POWER.get(FAMILIES[model][0].name, {}).items()
    if variant != FAMILIES[model][0]
}
_KNOWN = {
    **{name: Candidate(model) for name, model in MODELS.items()},
    **_OTHER_POWERS,
    **_short_names(),
}


def chosen(candidates: Any) -> dict[str, Candidate] | None:
    """The named candidates, or None where the data decide."""
    is_set = isinstance(candidates, str) and candidates in ("all", "continuous")
    return None if candidates is None or is_set else named(candidates)


def named(candidates: Any) -> dict[str, Candidate]:
    """The user's candidates by class name, which is extended only where two share it."""
    if isinstance(candidates, str) and candidates not in _KNOWN:
        choose("candidates", candidates, ["all", "continuous", *_KNOWN])
    if isinstance(candidates, (str, type)) or not isinstance(candidates, Iterable):
        candidates = [candidates]
    found = [
        Candidate(item)
        if isinstance(item, type) and family_of(item)
        else _KNOWN[choose("candidate", item, _KNOWN)]
        for item in candidates
    ]
    if not found:
        raise ValueError("candidates is empty. Name at least one model, or leave it out.")
    uses = Counter(candidate.model for candidate in set(found))
    return {
        c.model.__name__
        + "(integer=True)" * (bool(c.integer) and uses[c.model] > 1)
        + (f"(p={c.p})" if c.p else ""): c
        for c in found
    }


def suited_to(
    reading: Reading, which: str | None = None, truncation: int | None = None
) -> dict[str, Candidate]:
    """The count models for counts, and else the continuous models that allow these values.

    Unless ``which`` is "all" or "continuous", they have the paper's baselines or the gamma.
    """
    y, given = as_counts(reading.arguments["endog"]).values, reading.arguments
    y = np.minimum(y, given["censor_above"].values) if "censor_above" in given else y
    everything = which is not None or "exog_ones" in given
    negative, has_zeros = y.min() < 0, not y.all()
    counts = not negative and all_whole(y) and y.max() <= LARGEST_COUNT
    counts &= which != "continuous" and not given.keys() & {"var_weights", "exog_ones"}

    def suits(baseline: Baseline, zeros: Zeros) -> bool:
        if not (everything or baseline.name in _STEMS):
            return False
        if baseline.name != "Beta" if "exog_ones" in given else y.max() >= baseline.upper:
            return False
        if "var_weights" in given and not baseline.takes_var_weights:
            return False
        if truncation not in (None, -1) and zeros.has_part:
            return False
        needs_trials = is_regression(reading) or "censor_above" in given or truncation
        if (
            baseline.known_trials or (baseline.bounded and needs_trials)
        ) and not reading.has_trials:
            return False
        if counts or baseline.discrete:
            return bool(counts and baseline.discrete)
        has_mass = zeros.has_part or baseline.mass_at_zero
        zeros_fit = has_zeros if has_mass else baseline.allows_zero or not has_zeros
        return zeros_fit and (baseline.allows_negative or not negative)

    found = {model.__name__: Candidate(model) for model, kind in FAMILIES.items() if suits(*kind)}
    if everything and counts and is_regression(reading):
        found.update({name: x for name, x in _OTHER_POWERS.items() if suits(*x.kind)})
    return found


def guess_note(counts: bool, subject: str) -> str:
    """Says what was assumed where the user named no candidates."""
    if counts:
        return (
            f"The count models were tried because {subject} whole numbers. For rounded amounts, "
            "such as spending in whole dollars, pass candidates='continuous'."
        )
    return f"Continuous models were tried because {subject} not all counts."


def are_twins(first: Family, second: Family) -> bool:
    """Whether these are one model under two names, as a continuous baseline's two forms are."""
    same = first.baseline == second.baseline and not first.baseline.mass_at_zero
    return same and first.zeros.has_part and second.zeros.has_part


def first_twins(fits: dict[str, Fit]) -> dict[str, str]:
    """For each name, the one under which its model is computed and shown."""
    ordered = sorted(fits, key=lambda name: fits[name].family.zeros.truncates)
    return {
        name: next((x for x in ordered if are_twins(fits[x].family, fit.family)), name)
        for name, fit in fits.items()
    }


def fit_candidates(
    reading: Reading,
    candidates: dict[str, Candidate],
    inflation: str,
    errors: bool,
    truncation: int | None = None,
) -> tuple[dict[str, Fit], dict[str, ValueError]]:
    """The fits, and the error of each candidate that has none.

    If the zero part's random effects need Laplace's approximation, the plain models take it too.
    """
    fits, failures, shared = dict[str, Fit](), {}, Searches()
    # A search that has the zero part's design serves the plain models too, so it comes first.
    for name in sorted(candidates, key=lambda name: not candidates[name].kind[1].has_part):
        baseline, zeros = candidates[name].kind
        unused = dict.fromkeys(("exog_infl", "offset_infl"), not zeros.has_part)
        unused.update(trials=not baseline.takes_trials, exog_disp=not baseline.shapes)
        own = reading.without(set(filter(unused.get, unused)))
        options = candidates[name].integer, False, candidates[name].p, truncation
        family = family_for(baseline, zeros, own, inflation, *options)
        try:
            nodes = next((fit.family.nodes for fit in fits.values()), None)
            spec = specify(replace(family, nodes=nodes), own)
            twin = next((fit for fit in fits.values() if are_twins(fit.family, spec.family)), None)
            robustness = read_covariance(spec, None, None)[1]
            settings = Settings(robustness=robustness, use_t=spec.is_weighted, errors=errors)
            fits[name] = twin_fit(twin, spec) if twin else fit_model(spec, settings, shared)
        except ValueError as error:
            failures[name] = error
    return (
        {name: fits[name] for name in candidates if name in fits},
        {name: failures[name] for name in candidates if name in failures},
    )


def ks_tests(fits: dict[str, Fit], plan: Plan) -> tuple[Bootstrap, dict[str, MonteCarloResult]]:
    """The KS test of each fit. The bootstrap has those that are their own first twins."""
    twins = first_twins(fits)
    distinct = {name: fit for name, fit in fits.items() if twins[name] == name}
    tests = Bootstrap(list(distinct.values()), plan, same_designs=True)
    one_step = [takes_one_step(fit, "auto", plan.method, True) for fit in distinct.values()]
    found = dict(zip(distinct, tests.ks(one_step)))
    return tests, {name: found[twins[name]] for name in fits}


def table_row(fit: Fit, test: MonteCarloResult) -> list[Any]:
    """One model's entries under ``COLUMNS``."""
    criteria = [fit.estimates.llf, fit.k_params, fit.aic, np.nan if fit.pseudo else fit.bic]
    boundary = "; ".join(fit.estimates.notes)
    return [*criteria, test.statistic, test.pvalue, boundary, test.n_failed, len(test.null)]


def leading_group(families: Iterable[Family], has_zeros: bool) -> str:
    """Of the groups that these families belong to, the one that describes such data best."""
    with_mass, plain = "continuous with a mass at zero", "continuous"
    order = ["counts", with_mass, plain] if has_zeros else ["counts", plain, with_mass]
    return min((family.group for family in families), key=order.index)


def lowest(scores: dict[str, float], families: dict[str, Family]) -> str:
    """The name with the lowest score; in a tie, a zero-inflated model before its hurdle."""
    tied = [name for name, score in scores.items() if score <= min(scores.values()) + TIE]
    return min(tied, key=lambda name: families[name].zeros.truncates)
