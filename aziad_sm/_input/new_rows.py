"""The rows that a prediction is for: the model's own, or new ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._estimation.model.family import Family
from .._estimation.model.predictors import Predictors
from .._numerics.types import Array, Mask, Real
from .arguments import FOR_NEW_ROWS, PARTS, check_rows, convert, incomplete_rows
from .arrays import Labelled, as_floats, common_rows, from_polars, is_polars, is_scalar
from .frames import Source
from .specification import Specification

_WITHOUT_COVARIATES = {"trials", "var_weights", "censor_above"}


@dataclass(frozen=True)
class Rows:
    """``predictors`` have a stand-in at each row that is ``incomplete`` or has ``no_trials``.

    ``weights`` are the model's if these are its own rows, or else those in their columns.
    """

    predictors: Predictors
    incomplete: Mask
    index: pd.Index | None = None
    no_trials: Mask | None = None
    weights: Array | None = None
    conditioned: tuple[Array, ...] = ()  # each term's columns, if its effects are at their modes
    left_blank: tuple[str, ...] = ()  # the groupings in which no row was given a group

    def __len__(self) -> int:
        return len(self.incomplete)

    def under(self, family: Family) -> Rows:
        return replace(self, predictors=Predictors(family, self.predictors.design))

    def column(self, values: Real) -> Array:
        """A value for each row, NaN where the row is incomplete."""
        return np.where(self.incomplete, np.nan, np.broadcast_to(values, (1, len(self)))[0])


def rows_for(spec: Specification, transform: bool = False, **given: Any) -> Rows:
    """``given`` has the arguments by name. With ``transform``, ``exog`` is data for the formula."""
    family, layout = spec.family, spec.layout
    given = {name: item for name, item in given.items() if item is not None}
    if not given:
        data = spec.data
        complete = np.zeros(len(data), dtype=bool)
        return Rows(spec.problem.rows, complete, data.index, _no_trials(data.arrays), spec.weights)
    if not layout.regression and (unused := given.keys() - _WITHOUT_COVARIATES):
        raise ValueError(f"This model has no covariates, so it cannot use {min(unused)}.")
    if unused := (given.keys() & {"exog_ones", "var_weights", "censor_above"}) - set(layout.given):
        raise ValueError(f"This model was not fitted with {min(unused)}, so it cannot use it.")
    if (unused := given.keys() & {"exog_infl", "offset_infl"}) and not family.zeros.has_part:
        raise ValueError(f"{family.name} has no zero part, so it cannot use {min(unused)}.")
    if "exog_disp" in given and not family.dispersed:
        raise ValueError(
            "This model has no covariates on its dispersion, so it cannot use exog_disp."
        )
    if "trials" in given and not family.baseline.known_trials:
        raise ValueError("This model was not fitted with trials, so it cannot use them.")

    weights = groups = None
    blank: tuple[str, ...] = ()
    new = "exog" in given or "exog" not in layout.given
    if "exog" in given and transform and spec.formula is not None:
        source = Source(given.pop("exog"), "exog, for a model with a formula,")
        groups = [x.fitted_groups(source) if x.is_in(source) else None for x in layout.groupings]
        blank = tuple(x.name for x in layout.groupings if x.is_blank_in(source))
        named = {x: name for x, name in spec.formula.columns.items() if name in source}
        if listed := {
            x: source[name] for x, name in named.items() if x in ("freq_weights", "sample_weights")
        }:
            weights = _weights(listed)
        named = {x: name for x, name in named.items() if x in FOR_NEW_ROWS}
        columns = {x: source.column_or(x, item) for x, item in {**named, **given}.items()}
        given = {**spec.formula.transform(source), **columns}
    scalars = {x: given.pop(x) for x in list(given) if is_scalar(given[x]) and x not in PARTS}
    for part in given.keys() & layout.columns.keys():
        given[part] = _in_order(part, given[part], layout.columns[part])
    arguments = convert(given)
    if not (new and arguments):
        own = {name: Labelled(x, spec.data.index) for name, x in spec.data.arrays.items()}
        arguments, weights, groups = {**own, **arguments}, spec.weights, None
    index = common_rows(arguments)
    rows = len(next(iter(arguments.values())).values)
    arguments.update(convert({x: np.full(rows, as_floats(x, item)) for x, item in scalars.items()}))

    for name in layout.given:
        if name in FOR_NEW_ROWS and name not in arguments and not _is_ones(spec, name):
            raise ValueError(f"The model was fitted with {name}, so new rows need {name} too.")
    check_rows(arguments)
    incomplete = incomplete_rows(arguments, "drop", rows)
    arrays = {
        name: np.nan_to_num(item.values, nan=1.0, posinf=np.inf) for name, item in arguments.items()
    }
    design = layout.design(arrays, rows)
    if groups is not None:
        terms = (
            term if codes is None else term._replace(groups=codes[None].astype(float))
            for term, codes in zip(design.terms, groups)
        )
        design = replace(design, terms=tuple(terms))
    predictors = Predictors(family, design)
    return Rows(predictors, incomplete, index, _no_trials(arrays), weights, left_blank=blank)


def _weights(columns: dict[str, pd.Series]) -> Array:
    arguments = convert(columns)
    check_rows(arguments)
    return np.nan_to_num(np.prod([x.values for x in arguments.values()], axis=0))


def _no_trials(arrays: dict[str, Array]) -> Mask | None:
    return arrays["trials"] == 0 if "trials" in arrays and not arrays["trials"].all() else None


def _is_ones(spec: Specification, name: str) -> bool:
    """Whether this argument may be left out, and is then all ones."""
    if name == "var_weights":
        return True
    if name == "exog_re":
        if any(name != "Intercept" for x in spec.layout.groupings for name in x.effects):
            raise ValueError(
                "Random slopes need their variables: pass a data frame for the formula."
            )
        return True
    if name == "exog" or len(spec.layout.columns.get(name, ())) != 1:
        return False
    if spec.rows is None:
        return spec.layout.columns[name] in (["const"], ["Intercept"])
    return bool(np.all(spec.rows.arrays[name] == 1))


def _in_order(name: str, item: Any, names: list[str]) -> Any:
    """New rows with the model's columns: by name if they are labelled with its names."""
    if isinstance(item, Labelled):
        return item
    if is_polars(item) and hasattr(item, "columns"):
        item = from_polars(item)
    if isinstance(item, pd.Series) and set(names) <= set(map(str, item.index)):
        item = Source(item).frame
    if isinstance(item, pd.DataFrame):
        labels = [str(label) for label in item.columns]
        if set(names) <= set(labels):
            return item.iloc[:, [labels.index(label) for label in names]]
        if set(names) & set(labels) - {"const"}:
            absent = ", ".join(repr(label) for label in names if label not in labels)
            raise ValueError(f"{name} lacks the columns {absent}.")
    elif np.ndim(item) == 0 or (np.ndim(item) == 1 and len(names) > 1):
        item = as_floats(name, item).reshape(1, -1)
    width = np.shape(item)[1] if np.ndim(item) == 2 else 1
    if width != len(names):
        raise ValueError(
            f"{name} has {width} columns, but the model has {len(names)}: {', '.join(names)}."
        )
    return item
