"""The design matrix of a table's samples, split into the tested term's columns and the others."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import choose
from .._numerics.types import Array, Ints, Mask
from .arrays import from_polars, is_polars
from .feature_table import FeatureTable
from .formula import Formula, term_columns
from .formula_reading import read_formula
from .formula_text import right_side
from .frames import Source

_OUTCOME = "_no_outcome"


@dataclass(frozen=True)
class TermDesign:
    """The tested term's ``columns`` and the ``others``, each as columns by samples.

    Only complete samples are included. ``kept`` has their positions in the table. ``subjects`` come
    from a term such as ``(1 | subject)``, and ``interaction`` from ``split_interaction``. A factor
    has ``levels``, and each sample's among them in ``codes``.
    """

    name: str
    labels: list[str]
    columns: Array
    others: Array
    strata: Ints
    log_depth: Array | None
    kept: Ints
    notes: list[str]
    subjects: Ints | None = None
    interaction: tuple[Array, Array] | None = None
    levels: list[Any] | None = None
    codes: Ints | None = None
    log_exposure: Array | None = None  # where that is not the depth

    def of_samples(self, chosen: Mask) -> TermDesign:
        """With the strata and the subjects numbered from 0 again."""
        names = ("columns", "others", "log_depth", "kept", "codes", "log_exposure")
        arrays = {x: getattr(self, x) for x in names}
        found = {name: None if x is None else x[..., chosen] for name, x in arrays.items()}
        for name in ("strata", "subjects"):
            if (x := getattr(self, name)) is not None:
                found[name] = np.unique(x[chosen], return_inverse=True)[1]
        halves = self.interaction and tuple(x[:, chosen] for x in self.interaction)
        return replace(self, **found, interaction=halves)  # type: ignore[arg-type]

    def of_pair(self, first: int, second: int) -> TermDesign:
        """The samples at these two levels, with a column that marks the second."""
        assert self.codes is not None and self.levels is not None
        name, column = f"{self.levels[second]} - {self.levels[first]}", self.codes == second
        pair = replace(self, name=name, labels=[name], columns=1.0 * column[None])
        return pair.of_samples(column | (self.codes == first))


def split_interaction(
    formula: Formula, part: str, places: Ints, groups: Ints
) -> tuple[Array, Array] | None:
    """The columns of a term's variables that are constant within the groups, and of its others.

    The term has these ``places`` in its part. The result is None unless it has both kinds.
    """
    coding = formula.designs[part]
    term = next(x for x in coding.terms if places[0] in coding.of_term(x))
    if len(term["blocks"]) != 1 or len(term["factors"]) < 2:
        return None
    assert formula.frame is not None
    block, values = term["blocks"][0], formula.values(formula.frame, term["factors"])
    _, first, number = np.unique(groups, return_index=True, return_inverse=True)
    constant = [
        x for x in block["factors"] if np.array_equal(values[x][..., first[number]], values[x])
    ]
    varying = [x for x in block["factors"] if x not in constant]
    if not (constant and varying):
        return None
    between, within = ({"blocks": [{**block, "factors": x}]} for x in (constant, varying))
    return term_columns(between, values), term_columns(within, values)


def find_term(given: Any, names: Collection[str]) -> Any:
    """The term's name, whatever its spacing and order, and with or without ``C()``."""
    bare = str(given).replace(" ", "")
    for matches in (
        lambda x: sorted(x.split(":")) == sorted(bare.split(":")),
        lambda x: x.startswith((f"C({bare})", f"C({bare},")) and ":" not in x,
    ):
        if found := [name for name in names if matches(name.replace(" ", ""))]:
            return found[0]
    return given


def stratum_codes(labels: pd.DataFrame) -> Ints:
    """A number for each combination of labels, and -1 where one is missing."""
    codes = np.column_stack([pd.factorize(column)[0] for _, column in labels.items()])
    return np.where(
        codes.min(axis=1) < 0, -1, np.ravel(np.unique(codes, axis=0, return_inverse=True)[1])
    )


def _strata(table: FeatureTable, source: Source, given: Any) -> Array:
    """Codes as floats, NaN where missing."""
    names = [given] if isinstance(given, str) else given
    if (
        isinstance(names, (list, tuple))
        and len(names) < len(table)
        and all(isinstance(x, str) for x in names)
    ):
        labels = pd.DataFrame({x: source.column_or("strata", x).array for x in names})
    else:
        labels = pd.DataFrame(
            from_polars(given) if is_polars(given) else table.aligned("strata", given)
        )
    if len(labels) != len(table):
        raise ValueError(f"strata has {len(labels)} values, and the table {len(table)} samples.")
    codes = stratum_codes(labels)
    return np.where(codes < 0, np.nan, codes)


def read_term(
    table: FeatureTable, formula: str, data: Any, test: str, exposure: Any, strata: Any, names: Any
) -> TermDesign:
    given = Source(data)
    labelled = isinstance(data, pd.DataFrame) or (
        isinstance(data, Mapping) and any(isinstance(x, pd.Series) for x in data.values())
    )
    if not labelled:
        table.require_samples_in_rows("data", given.index.to_numpy())
    source = Source(table.aligned("data", given.frame)) if labelled else given
    for argument, item in (("exposure", exposure), ("strata", strata)):
        by_position = np.size(item) >= len(table) and not isinstance(
            item, (pd.Series, pd.DataFrame)
        )
        if by_position and not source.index.equals(given.index):
            raise ValueError(
                f"The table and data list their samples in different orders, so {argument} "
                "cannot go by position. Pass a labelled Series, or the name of a column."
            )
    if labelled and table.index is None and len(source) == len(table):
        table.index = source.index
    if len(source) != len(table):
        raise ValueError(
            f"data has {len(source)} rows, and the table {len(table)}. Give each sample one."
        )
    if isinstance(exposure, str) and exposure not in source:
        if exposure != "total" and exposure not in table.features:
            raise ValueError(
                f"exposure={exposure!r} is neither 'total' nor 'reference', nor a column of data "
                "or of the table."
            )
        exposure = table.by_sample({"exposure": exposure}, "drop")["exposure"].values
    elif isinstance(exposure, pd.Series):
        exposure = table.aligned("exposure", exposure)
    extras = {
        "exposure": exposure,
        "strata": None if strata is None else _strata(table, source, strata),
    }
    text = f"{_OUTCOME} ~ {right_side('formula', formula, groupings=True)}"
    reading = read_formula(
        text, source.frame, None, extras, "drop", ChainMap({_OUTCOME: np.zeros(len(table))}, names)
    )
    assert reading.formula is not None and reading.kept is not None
    if reading.smooths:
        raise ValueError(
            "A permutation test needs one design for all features, and a penalised smooth has "
            "another shape for each. Use a spline such as bs(x, df=4)."
        )
    coding = reading.formula.designs["exog"]
    arrays = {name: x.values for name, x in reading.arguments.items()}
    terms = {x["name"]: coding.of_term(x) for x in coding.terms if x["factors"]}
    if len(terms) == len(coding.terms):
        raise ValueError("formula needs its intercept, against which effects are measured.")
    name = choose("test", find_term(test, terms), terms)
    if (
        not terms[name].size
        or terms[name].min() < 0
        or (coding.aliases is not None and coding.aliases[:, terms[name]].any())
    ):
        raise ValueError(
            f"{name!r} has one value only, or cannot be told apart from the other terms."
        )
    offsets = [
        f(arrays[x]) for x, f in (("exposure", np.log), ("offset", np.asarray)) if x in arrays
    ]
    notes = list(reading.notes["exog"])
    factors = {x["name"]: set(x["factors"]) for x in coding.terms}
    if wider := [x for x, own in factors.items() if factors[name] < own]:
        notes.append(
            f"Because of an interaction ({wider[0]}), this tests {name} where the columns of the "
            "other variables are 0, as at a factor's reference level. For its overall effect, "
            "leave the interaction out."
        )
    if dropped := len(table) - len(reading.kept):
        notes.append(f"{dropped} samples with a missing value are left out.")
    if len(reading.groupings) > 1:
        raise ValueError(
            "The formula may have one grouping, such as (1 | subject). If subjects are nested in "
            "families or cages, name those: only they are independent."
        )
    numbered = np.unique(arrays.get("strata", 0 * reading.kept), return_inverse=True)[1]
    subjects = arrays["groups"][:, 0].astype(np.intp) if reading.groupings else None
    code, *others = factors[name]
    levels = None if others else reading.formula.factors[code].levels
    assert reading.formula.frame is not None
    return TermDesign(
        name,
        [coding.names[i] for i in terms[name]],
        arrays["exog"][:, terms[name]].T,
        np.delete(arrays["exog"], terms[name], axis=1).T,
        numbered,
        np.sum(offsets, axis=0) if offsets else None,
        reading.kept,
        notes,
        subjects,
        split_interaction(
            reading.formula, "exog", terms[name], numbered if subjects is None else subjects
        ),
        levels,
        None
        if levels is None
        else reading.formula.values(reading.formula.frame, [code])[code].astype(np.intp),
    )
