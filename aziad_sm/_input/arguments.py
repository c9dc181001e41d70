"""The arguments that have a value for each row, and the values that they may take.

``PARTS`` says which arguments feed each part of a model, and ``RULES`` what a column may hold.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import choose
from .._estimation.model.family import Family
from .._estimation.model.parts import DISPERSION, MAIN, ONES, ZERO
from .._estimation.tables.frequencies import all_whole
from .._numerics.rounding import snap_to_whole
from .._numerics.types import Array, Mask
from .arrays import LARGEST_COUNT, Labelled, as_column, as_matrix, require

Arguments = dict[str, Labelled]


@dataclass(frozen=True)
class PartArguments:
    """The ``name`` of a part, and the argument that is added to its predictor."""

    name: str
    offset: str | None

    def exists(self, family: Family) -> bool:
        return family.part(self.name) is not None

    def prefix(self, family: Family) -> str:
        """Of its coefficients' names."""
        part = family.part(self.name)
        return "" if part is None else part.prefix


# By the argument that holds the design.
PARTS = {
    "exog_infl": PartArguments(ZERO, "offset_infl"),
    "exog_ones": PartArguments(ONES, None),
    "exog": PartArguments(MAIN, "offset"),
    "exog_disp": PartArguments(DISPERSION, None),
}
SIDES = {"dispersion": "exog_disp", "ones": "exog_ones"}  # the parts with a formula of their own
DESIGN_ARGUMENTS = {part.name: argument for argument, part in PARTS.items()}


@dataclass(frozen=True)
class Rule:
    """What a column must hold. ``for_new_rows`` says whether predictions need it too."""

    valid: Callable[[Array], Mask] = np.isfinite
    wanted: str = "must be finite"
    way_out: str = "Drop or correct that row."
    whole: bool = False
    for_new_rows: bool = True
    may_be_infinite: bool = False


def _is_count(x: Array) -> Mask:
    return (x >= 0) & (x == np.floor(x))


_WHOLE = "must be whole numbers of at least 0"
RULES = {
    "offset": Rule(),
    "offset_infl": Rule(),
    "exposure": Rule(lambda x: x > 0, "must be positive", "Drop the rows that had no exposure."),
    "freq_weights": Rule(
        _is_count,
        _WHOLE,
        "They say how often each row occurs. Pass sampling weights as sample_weights.",
        whole=True,
        for_new_rows=False,
    ),
    "sample_weights": Rule(
        lambda x: x >= 0, "must not be negative", "Correct that row's weight.", for_new_rows=False
    ),
    "trials": Rule(_is_count, _WHOLE, whole=True),
    "var_weights": Rule(
        lambda x: x > 0,
        "must be positive",
        "They say how many values each outcome is the mean of. Give a hurdle's zeros the weight 1.",
    ),
    "censor_above": Rule(
        lambda x: x > -np.inf,
        "must be a number, or np.inf in a row without a cap",
        for_new_rows=False,
        may_be_infinite=True,
    ),
}
MATRICES = (*PARTS, "exog_re")  # the last has the columns of the random effects
FOR_NEW_ROWS = (*MATRICES, *(name for name, rule in RULES.items() if rule.for_new_rows))


def by_part(names: Any, family: Family) -> dict[str, list[str]]:
    """Coefficients' names as the columns of each part."""
    found: dict[str, list[str]] = {}
    prefixes = {part: x.prefix(family) for part, x in PARTS.items() if x.exists(family)}
    for name in [] if names is None else np.ravel(names).tolist():
        part = max(
            (x for x in prefixes if str(name).startswith(prefixes[x])),
            key=lambda x: len(prefixes[x]),
        )
        found.setdefault(part, []).append(str(name).removeprefix(prefixes[part]))
    return found


def convert(given: dict[str, Any]) -> Arguments:
    """Each argument that was given, as floats."""
    arguments = {
        name: (as_matrix if name in MATRICES else as_column)(name, item)
        for name, item in given.items()
        if item is not None or name == "endog"
    }
    return {
        name: as_counts(item) if name in RULES and RULES[name].whole else item
        for name, item in arguments.items()
    }


def as_counts(item: Labelled) -> Labelled:
    """Without rounding errors. Values that are all tiny are a matter of scale, and stay."""
    x = item.values
    if all_whole(x) or not np.any(np.abs(x) > 0.5):
        return item
    return replace(item, values=snap_to_whole(x))


def incomplete_rows(arguments: Arguments, missing: str, rows: int) -> Mask:
    """The rows with a missing value, which are an error unless ``missing`` is "drop"."""
    choose("missing", missing, ("none", "drop", "raise"))
    incomplete = np.zeros(rows, dtype=bool)
    for name, item in arguments.items():
        absent = np.isnan(item.values)
        if absent.any():
            if missing != "drop":
                way_out = "Pass missing='drop' to leave such rows out."
                require(name, item, ~absent, "must have no missing values", way_out)
            incomplete |= absent.reshape(rows, -1).any(axis=1)
    return incomplete


def check_rows(arguments: Arguments) -> None:
    """The checks that hold for any family, and for new rows too. Missing values pass."""
    for name, item in arguments.items():
        x = item.values
        rule = RULES.get(name)
        if not (rule and rule.may_be_infinite):
            require(name, item, ~np.isinf(x), Rule.wanted, Rule.way_out)
        if rule:
            require(name, item, rule.valid(x) | np.isnan(x), rule.wanted, rule.way_out)


def checked_outcome(family: Family, arguments: Arguments) -> Labelled:
    """``endog``, if the family allows its values. One above its cap is recorded as the cap."""
    baseline, endog, name = family.baseline, arguments["endog"], family.name
    if caps := arguments.get("censor_above"):
        check_caps(family, caps)
        # A value that was stored in single precision may fall just short of its cap.
        reached = endog.values >= caps.values * (
            1 - 2e-7 * np.sign(caps.values) * (not baseline.discrete)
        )
        endog = replace(endog, values=np.where(reached, caps.values, endog.values))
    whole = baseline.discrete and all_whole(endog.values)
    if baseline.discrete and not (whole or family.quasi):
        endog = as_counts(endog)
    y = endog.values

    def demand(valid: Mask, wanted: str, way_out: str) -> None:
        require("endog", endog, valid, wanted, way_out)

    if not baseline.allows_negative:
        way_out = "Only the normal models take negative values."
        demand(y >= 0, f"must not be negative for {name}", way_out)
    if baseline.discrete and not family.quasi:
        if not whole:
            demand(
                y == np.floor(y),
                f"must hold whole numbers (integer counts) for {name}",
                "Use a continuous model, such as HurdleGamma, or Poisson(quasi=True); for rates, "
                "model the counts with exposure=.",
            )
        way_out = "Larger counts are not exact in floating point; use a continuous model."
        demand(y <= LARGEST_COUNT, "must not exceed 2**53", way_out)
    if baseline.upper == 1:
        way_out = (
            "Give the ones a part of their own, with ones='~ 1' or exog_ones=. If the shares are "
            "counts out of a total, model those with BetaBinomial and trials=."
        )
        demand(y <= 1, f"must be a share for {name}", "Divide percentages by 100.")
        demand((y < 1) | baseline.mass_at_one, f"must be below 1 for {name}", way_out)
    if family.truncation == 0:
        demand(
            y > 0, "must be positive with truncation=0", f"For data with zeros use Hurdle{name}."
        )
    elif (unseen := family.truncation) is not None:
        way_out = f"The model says that counts up to {unseen} cannot be seen. Drop those rows."
        demand(y > unseen, f"must be above {unseen} with truncation={unseen}", way_out)
    if not (baseline.allows_zero or family.zeros.has_part):
        way_out = f"For data with zeros use Hurdle{name} or ZeroInflated{name}."
        demand(y > 0, f"must be positive for {name}", way_out)
    if (
        (family.quasi or not baseline.discrete)
        and (size := np.abs(y).max())
        and not 1e-60 < size < 1e60
    ):
        raise ValueError(f"endog reaches {size:.3g}, too extreme a scale for {name}. Rescale it.")
    if baseline.known_trials:
        trials = arguments["trials"].values if family.trials is None else family.trials
        demand(y <= trials, "must not exceed trials", "Check the number of trials.")
    return endog


def check_caps(family: Family, caps: Labelled) -> None:
    """A cap must leave some possible value uncensored."""
    x, baseline = caps.values, family.baseline
    if baseline.discrete:
        require("censor_above", caps, ~(x > np.floor(x)), "must be whole numbers for counts")
    if family.zeros.has_part or not baseline.allows_negative:
        lowest = 0 if family.truncation is None else family.truncation + 1
        way_out = "Every value would be censored there, and say nothing. Drop that row."
        require("censor_above", caps, ~(x <= lowest), f"must be above {lowest}", way_out)
    # Each count below the cap gives one probability, and a zero part uses up that of the zeros.
    first = int(family.zeros.has_part) if family.truncation is None else family.truncation + 1
    if baseline.discrete and x.max() - first <= len(baseline.shapes):
        raise ValueError(
            f"A cap of {x.max():g} leaves too few different counts to tell the mean of "
            f"{family.name} from its spread. Use a baseline with fewer shapes, such as the Poisson."
        )


def row_copies(arrays: dict[str, Array]) -> Array | None:
    """How often each row occurs. One without trials or sampling weight counts for nothing."""
    copies = arrays.get("freq_weights")
    for name in ("trials", "sample_weights"):
        if name in arrays and not arrays[name].all():
            copies = np.where(arrays[name] > 0, 1.0 if copies is None else copies, 0.0)
    return copies


def row_weights(arrays: dict[str, Array]) -> Array | None:
    """What each row counts for in the likelihood. Sampling weights are scaled to average 1."""
    copies = row_copies(arrays)
    if "sample_weights" not in arrays or (copies is not None and not copies.any()):
        return copies
    copies = np.ones(len(arrays["endog"])) if copies is None else copies
    weights = copies * (arrays["sample_weights"] / arrays["sample_weights"].max())
    return weights * (copies.sum() / weights.sum())


def offset_caveat(offset: Array) -> str | None:
    """A hint, if this looks like an exposure whose log has not been taken."""
    low, high = offset.min(), offset.max()
    if low < 0 or high - low <= (5 if all_whole(offset) else 25):
        return None
    return (
        f"The offset runs from {low:g} to {high:g} and is added to the predictor as it is. If it "
        "is a time or a size, pass it as exposure=, which takes its log."
    )


def zero_offset_caveat(offset: Array, y: Array) -> str | None:
    """A hint, if this offset points the way that pscl's hurdle wants it."""
    zero = y == 0
    if not (np.ptp(offset) and zero.any()) or zero.all():
        return None
    if np.corrcoef(offset, zero)[0, 1] * np.sqrt(len(y)) > -2:
        return None
    return (
        "The zero part's offset raises the probability of a zero, but is lower in the rows that "
        "are zero. pscl's hurdle models the probability of a non-zero value: for its fit, change "
        "the sign, as in offset(-np.log(t))."
    )
