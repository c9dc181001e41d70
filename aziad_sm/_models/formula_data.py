"""From a formula and a data frame to a model's arguments, with the same rows dropped in all."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._numerics.jets import Array
from .arrays import Labelled, as_column, common_rows
from .formula import Formula, as_frame, check_r_habits, evaluate, names_in_part, split_formula, tidy
from .observations import convert, incomplete_rows


@dataclass
class FormulaData:
    """``frame`` is a copy of the columns that the formula reads, at the rows ``kept``."""

    arguments: dict[str, Labelled]
    formula: Formula
    frame: pd.DataFrame
    kept: Array
    n_source_rows: int
    missing: str


def caller_names(eval_env: Any, depth: int) -> Any:
    """The names that a formula may use: those of the function ``depth`` calls up from here."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, dict):
        return eval_env
    if eval_env == -1:
        return {}
    return patsy.EvalEnvironment.capture(depth + 1 + (eval_env or 0)).namespace


def read_formula(
    text: str, data: Any, subset: Any, extras: dict[str, Any], missing: str, names: Any
) -> FormulaData:
    """``extras`` are further arguments by row, each an array or the name of a column."""
    parts, data = split_formula(text), as_frame(data)
    if "exog_infl" in parts and extras.get("exog_infl") is not None:
        raise ValueError("Give the zero part after '|' in the formula or as exog_infl, not both.")
    for code in parts.values():
        check_r_habits(code, names)
    source, namespace = _gather(parts, data, names)
    columns = {name: item for name, item in extras.items() if isinstance(item, str)}
    for name, column in columns.items():
        if column not in data:
            raise ValueError(f"{name}={column!r} is not a column of the data.")
    others = convert({name: data[x] if name in columns else x for name, x in extras.items()})
    common_rows({"data": Labelled(np.empty(len(data)), data.index), **others})

    kept = _subset_rows(data, subset)
    source = source.iloc[kept]
    others = {name: x.take(kept) for name, x in others.items()}
    flags = {
        repr(name): Labelled(np.where(source[name].isna(), np.nan, 0), source.index)
        for name in source
    }
    complete = ~incomplete_rows({**flags, **others}, missing, len(kept))
    for _ in range(3):
        if not complete.any():
            raise ValueError("The data are empty once subset and missing values have been applied.")
        if not complete.all():
            source, kept = source[complete], kept[complete]
            others = {name: x.take(complete) for name, x in others.items()}
        frame = pd.DataFrame({name: tidy(source[name]) for name in source}, index=source.index)
        numbered = frame.reset_index(drop=True)
        matrices = {
            name: evaluate(parts[name], numbered, namespace) for name in parts if name != "endog"
        }
        arguments = {
            name: Labelled(np.asarray(x), frame.index, x.design_info.column_names)
            for name, x in matrices.items()
        }
        arguments["endog"] = _outcome(parts["endog"], frame, namespace)
        # A function in the formula may itself give NaN, as the log of a negative number does.
        complete = ~incomplete_rows(arguments, missing, len(kept))
        if complete.all():
            formula = Formula.learnt(text, matrices, frame, namespace, columns)
            return FormulaData({**arguments, **others}, formula, frame, kept, len(data), missing)
    raise ValueError(
        "A term gives new missing values whenever rows are dropped, as a lag does. "
        "Make it a column of the data."
    )


def _gather(
    parts: dict[str, str], data: pd.DataFrame, names: Any
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The variables by row that the formula reads, and the caller's other objects."""
    columns, namespace = {}, {}
    for name in (name for code in parts.values() for name in names_in_part(code)):
        if name in data:
            if isinstance(data[name], pd.DataFrame):
                raise ValueError(f"The data have two columns named {name!r}. Rename one.")
            columns[name] = data[name].array
        elif name in names:
            item = names[name]
            if isinstance(item, (np.ndarray, pd.Series, list)) and np.shape(item) == (len(data),):
                own = Labelled(
                    np.empty(len(data)), item.index if isinstance(item, pd.Series) else None
                )
                common_rows({"data": Labelled(own.values, data.index), repr(name): own})
                columns[name] = pd.Series(item).array
            else:
                namespace[name] = item
        elif name == "np":
            namespace[name] = np
    return pd.DataFrame(columns, index=data.index), namespace


def _subset_rows(data: pd.DataFrame, subset: Any) -> Array:
    if subset is None:
        return np.arange(len(data))
    try:
        return np.atleast_1d(pd.Series(np.arange(len(data)), index=data.index).loc[subset])
    except (KeyError, IndexError, pd.errors.IndexingError) as error:
        raise ValueError(
            f"subset must be a mask of the data's rows or labels of its index: {error}"
        ) from None


def _outcome(code: str, frame: pd.DataFrame, namespace: dict[str, Any]) -> Labelled:
    """Evaluated as Python, since patsy would make a factor of text or booleans."""
    terms = [term for term in patsy.ModelDesc.from_formula(code).rhs_termlist if term.factors]
    if len(terms) != 1 or len(terms[0].factors) != 1:
        raise ValueError(
            f"The left side of the formula must be one outcome, not {code!r}. Wrap arithmetic in "
            "I()."
        )
    factor, state = terms[0].factors[0], dict[str, Any]()
    try:
        for turn in range(factor.memorize_passes_needed(state, patsy.EvalEnvironment([namespace]))):
            factor.memorize_chunk(state, turn, frame)
            factor.memorize_finish(state, turn)
        with np.errstate(invalid="ignore", divide="ignore"):
            value = factor.eval(state, frame)
    except patsy.PatsyError as error:
        raise ValueError(f"The formula cannot be evaluated: {error}") from error
    return Labelled(as_column(f"endog ({code})", value).values, frame.index, [factor.name()])
