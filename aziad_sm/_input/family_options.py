"""The options that choose among the families of one model class."""

from __future__ import annotations

import numpy as np

from .._checks import choose, flag, no_effect, whole_number
from .._distributions.baselines import (
    BASELINES,
    BY_POWER,
    KNOWN_TRIALS,
    QUASI_POISSON,
    Baseline,
    CountBaseline,
    FixedPowerTweedie,
    variant_of,
)
from .._distributions.zeros import LINKS, TRUNCATED, Zeros
from .._estimation.model.family import Family
from .._estimation.tables.frequencies import all_whole
from .._numerics.types import Array
from .arguments import as_counts
from .arrays import is_number, require
from .reading import Reading

_POWER_OF_METHOD = {"nb2": 2, "nb1": 1, "geometric": None}


def family_for(
    baseline: Baseline,
    zeros: Zeros,
    reading: Reading,
    inflation: str,
    integer: bool | None,
    quasi: bool = False,
    p: int | None = None,
    truncation: int | None = None,
) -> Family:
    """The family that these options make of a model class."""
    name, link = zeros.prefix + baseline.name, LINKS[choose("inflation", inflation, LINKS)]
    if integer not in (None, True, False):
        raise ValueError(f"integer must be True, False or None, not {integer!r}.")
    if baseline.takes_trials:
        _refuse_shares(name, zeros, reading)
    if reading.has_trials:
        if not baseline.takes_trials:
            raise TypeError(f"trials is for the binomial and beta-binomial models, not for {name}.")
        no_effect(["integer=True"] if integer else [], "with trials, n is no parameter.")
        baseline, integer = KNOWN_TRIALS if baseline.bounded else baseline, False
    if p is not None:
        baseline = with_power(baseline, name, p)
    if integer and not (isinstance(baseline, CountBaseline) and baseline.whole is not None):
        raise TypeError(f"integer=True restricts r or n, and {name} has neither.")
    if flag("quasi", quasi) and name != "Poisson":
        raise TypeError(
            f"quasi=True is for the plain Poisson model, whose estimates need only the mean to be "
            f"right. Those of {name} need its whole distribution."
        )
    if truncation is not None:
        baseline, zeros = _truncated(baseline, zeros, truncation, quasi, bool(integer))
    whole = baseline.bounded if integer is None else bool(integer)
    return Family(QUASI_POISSON if quasi else baseline, zeros, link, whole, reading.trials)


def _truncated(
    baseline: Baseline, zeros: Zeros, truncation: int, quasi: bool, integer: bool
) -> tuple[Baseline, Zeros]:
    """As in statsmodels, counts up to ``truncation`` cannot be seen, so -1 is no truncation."""
    if (truncation := whole_number("truncation", truncation, -1)) == -1:
        return baseline, zeros
    if zeros.has_part or not baseline.discrete:
        raise TypeError(
            f"truncation is for the plain count models, not for {zeros.prefix}{baseline.name}."
        )
    if quasi:
        raise TypeError("A truncated model needs its whole distribution: drop quasi=True.")
    if truncation:
        refuse_whole_parameter(f"truncation={truncation}", baseline, integer)
    return variant_of(baseline, truncation, False), TRUNCATED


def refuse_whole_parameter(option: str, baseline: Baseline, integer: bool) -> None:
    """Only the search on frequency tables can move a whole number, or the end of the support."""
    if baseline.bounded:
        raise ValueError(
            f"With {option} the beta-binomial needs its number of trials: pass trials=."
        )
    if integer:
        raise ValueError(f"integer=True does not go with {option}. Leave it out.")


def _refuse_shares(name: str, zeros: Zeros, reading: Reading) -> None:
    """R's ``glm`` and statsmodels' GLM take a binomial outcome as shares, and we take counts."""
    endog = as_counts(reading.arguments["endog"])
    y = endog.values
    if all_whole(y) or y.min() < 0:
        return
    given = reading.arguments.get("trials")
    trials = reading.trials if given is None else given.values
    if y.max() <= 1:
        kind, counts = "shares", "share * trials"
    elif y.max() <= 100 and trials is not None and _nearly_whole(y * trials / 100, trials):
        kind, counts = "percentages", "percentage * trials / 100"
    else:
        return
    require(
        "endog",
        endog,
        y == np.floor(y),
        f"must hold the numbers of successes for {name}, not {kind}",
        f"Model np.round({counts}), and pass trials=. For shares without a number of trials, use "
        f"{zeros.prefix if y.all() else 'Hurdle'}Beta.",
    )


def _nearly_whole(counts: Array, trials: Array | float) -> bool:
    """Whether these could be whole numbers, found from percentages with one decimal."""
    return bool(np.all(np.abs(counts - np.rint(counts)) <= np.minimum(6e-4 * trials, 0.1)))


def with_power(baseline: Baseline, name: str, p: int) -> Baseline:
    """statsmodels' ``p`` is the power of the mean in the variance's second term."""
    powers = BY_POWER.get(baseline.name)
    if powers is None:
        raise TypeError(
            f"p is for the negative binomial and generalised Poisson models, not for {name}."
        )
    if isinstance(p, bool) or p not in list(powers):
        raise ValueError(f"p must be 1 or 2 for {name}, not {p!r}.")
    return powers[p]


def read_loglike_method(
    baseline: Baseline, zeros: Zeros, method: str | None, p: int | None
) -> tuple[Baseline, int | None]:
    """The baseline and the ``p`` that statsmodels' ``loglike_method`` stands for."""
    if method is None:
        return baseline, p
    if baseline.name != "NegativeBinomial":
        raise TypeError(
            "loglike_method is for the negative binomial models, not for "
            f"{zeros.prefix}{baseline.name}."
        )
    power = _POWER_OF_METHOD[choose("loglike_method", method, _POWER_OF_METHOD)]
    if p is not None and p != power:
        raise ValueError(f"p={p!r} contradicts loglike_method={method!r}. Give one of them.")
    return (BASELINES["Geometric"] if method == "geometric" else baseline), power


def with_var_power(baseline: Baseline, zeros: Zeros, var_power: float | None) -> Baseline:
    """The Tweedie with this power fixed."""
    if var_power is None:
        return baseline
    if baseline.name != "Tweedie":
        raise TypeError(
            f"var_power is for the Tweedie models, not for {zeros.prefix}{baseline.name}."
        )
    if not (is_number(var_power) and 1 < var_power < 2):
        raise ValueError(
            f"var_power must lie strictly between 1 and 2, not {var_power!r}. For 1 use Poisson, "
            "with quasi=True unless the values are counts, and for 2 use Gamma."
        )
    return FixedPowerTweedie(float(var_power))
