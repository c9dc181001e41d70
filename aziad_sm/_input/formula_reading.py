"""From a formula and a data frame to a reading, with the same rows dropped in every argument."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._checks import choose
from .._estimation.model.design import (
    Basis,
    Collinear,
)
from .._numerics.types import Array, Ints
from .arguments import PARTS, SIDES, Arguments, check_rows, convert, incomplete_rows, row_weights
from .arrays import Labelled, as_column, common_rows, from_polars, is_polars
from .factors import Learner, coded, evaluate, guess_caveat
from .formula import Coding, Formula, labelled
from .formula_state import describe_factor, describe_terms, is_data
from .formula_text import (
    Terms,
    check_r_habits,
    names_in,
    needed_whole,
    outcome_code,
    right_side,
    split_formula,
    split_offsets,
)
from .frames import Source, describe_column, tidy
from .random_design import block_terms, read_groupings
from .random_terms import take_random_terms
from .reading import Reading, fixed_trials, repeat_cap, used_rows, warn_of_missing_caps
from .smooth_terms import function_s, read_smooths
from .smooth_transform import SMOOTH, weighted_smooth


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
    text: str,
    data: Any,
    subset: Any,
    extras: dict[str, Any],
    missing: str,
    names: Any,
    removed: dict[str, list[str]] | None = None,
    sides: Mapping[str, str | None] | None = None,
) -> Reading:
    """``extras`` are further arguments by row, each None, an array or the name of a column.

    ``removed`` names, by part, the design's columns that the user wants dropped. ``sides`` has the
    formulas that are arguments of their own, such as ``dispersion``.
    """
    parts, source, extras = split_formula(text), Source(data), dict(extras)
    if "exog_infl" in parts and extras.get("exog_infl") is not None:
        raise ValueError("Give the zero part after '|' in the formula or as exog_infl, not both.")
    sides = {name: side for name, side in (sides or {}).items() if side is not None}
    for name, side in sides.items():
        if extras.get(part := SIDES[name]) is not None:
            raise ValueError(f"Give the {name} as {name}= or as {part}, not both.")
        parts[part] = right_side(name, side)
    outcome = outcome_code(parts.pop("endog"))
    random = take_random_terms(parts)
    for code in (outcome, *parts.values()):
        check_r_habits(code, names.get, source.__contains__)
    terms = _terms_by_argument(parts, extras, names)
    blocks = block_terms(random)
    for block in blocks.values():
        code = " + ".join(x for term in block for x in term)
        check_r_habits(code, names.get, source.__contains__)
    terms.update(blocks)
    codes = [outcome, *(x for own in terms.values() for term in own for x in term)]
    codes += [code for x in random for code in x.variables.values()]
    variables, namespace = _gather(codes, source, names)
    if (function := function_s(codes, terms, names)) is not None:
        namespace["s"] = function
    trials = fixed_trials(extras)
    repeat_cap(extras, len(source))
    others = convert({name: source.column_or(name, item) for name, item in extras.items()})
    common_rows({"data": Labelled(np.empty(len(source)), source.index), **others})

    kept = source.rows(subset)
    if "censor_above" in others and missing == "drop":
        warn_of_missing_caps(others["censor_above"].values[kept])
    index, needed = source.index[kept], needed_whole(codes)
    flags = {
        repr(name): Labelled(np.where(column.isna(), np.nan, 0)[kept], index)
        for name, column in variables.items()
        if name in needed
    }
    flags.update({name: item.take(kept) for name, item in others.items()})
    kept = kept[~incomplete_rows(flags, missing, len(kept))]
    for _ in range(3):
        if not kept.size:
            raise ValueError("The data are empty once subset and missing values have been applied.")
        columns = {name: tidy(column.iloc[kept]) for name, column in variables.items()}
        frame = pd.DataFrame(columns, index=source.index[kept], copy=False)
        learning = namespace
        if function is SMOOTH:
            learning = {**namespace, "s": weighted_smooth(_weights(others, kept))}
        formula, arguments, notes = _learn(text, terms, frame, learning)
        formula.namespace = namespace
        groupings = read_groupings(random, formula, arguments, notes)
        arguments["endog"] = _outcome(outcome, frame, namespace)
        # A function in the formula may itself give NaN, as the log of a negative number does.
        incomplete = incomplete_rows(arguments, missing, len(kept))
        if not incomplete.any():
            break
        kept = kept[~incomplete]
    else:
        raise ValueError(
            "A term gives new missing values whenever rows are dropped, as a lag does. "
            "Make it a column of the data."
        )
    arguments.update({name: item.take(kept) for name, item in others.items()})
    check_rows(arguments)
    formula.columns = {name: item for name, item in extras.items() if isinstance(item, str)}
    formula.labels, formula.sides = source.labels, sides
    for part, unwanted in (removed or {}).items():
        _remove(formula, part, arguments, unwanted)
    bases = {part: _drop_collinear(formula, part, arguments, notes[part]) for part in parts}

    return Reading(
        arguments,
        frame.index,
        kept,
        len(source),
        missing == "drop",
        trials,
        formula,
        source,
        notes,
        bases,
        groupings,
        read_smooths(formula, arguments, notes) if function is SMOOTH else (),
    )


def _weights(arguments: Arguments, kept: Ints) -> Array | None:
    """What these rows count for. Weights that are not valid are refused later."""
    arrays = {
        "endog": np.zeros(len(kept)),
        **{name: x.values[kept] for name, x in arguments.items()},
    }
    with np.errstate(all="ignore"):
        weights = row_weights(arrays)
    return (
        weights
        if weights is not None and np.isfinite(weights).all() and weights.max() > 0
        else None
    )


def _terms_by_argument(
    parts: dict[str, str], extras: dict[str, Any], names: Mapping[str, Any]
) -> dict[str, Terms]:
    """Each part's terms, and its offset as a design of one column."""
    terms = {}
    for part, code in parts.items():
        terms[part], offset = split_offsets(code, names.get)
        if offset is not None:
            argument = PARTS[part].offset
            if argument is None:
                raise ValueError(f"The {PARTS[part].name} part takes no offset.")
            if extras.get(argument) is not None:
                raise ValueError(f"Give offset() in the formula or {argument}=, not both.")
            terms[argument] = ((offset,),)
    return terms


def _gather(
    codes: list[str], source: Source, names: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """The variables by row that the formula reads, and the caller's other objects."""
    variables, namespace = {}, {}
    for name in dict.fromkeys(name for code in codes for name in names_in(code)):
        if name in source:
            variables[name] = source[name]
        elif name in names:
            item = names[name]
            by_row = isinstance(item, (np.ndarray, pd.Series, list)) or is_polars(item)
            if by_row and np.shape(item) == (len(source),):
                rows = np.empty(len(source))
                own = Labelled(rows, item.index if isinstance(item, pd.Series) else None)
                common_rows({"data": Labelled(rows, source.index), repr(name): own})
                variables[name] = from_polars(item) if is_polars(item) else pd.Series(item)
            else:
                # Knots or a mapping that the caller changes later must not change predictions.
                namespace[name] = copy.deepcopy(item) if is_data(item) else item
        elif name == "np":
            namespace[name] = np
    return variables, namespace


def _learn(
    text: str, parts: dict[str, Terms], frame: pd.DataFrame, namespace: dict[str, Any]
) -> tuple[Formula, Arguments, dict[str, list[str]]]:
    """The formula, with its designs at these rows and the notes on each."""
    used = {part: [x for term in own for x in term] for part, own in parts.items()}
    learners = {code: Learner(code) for codes in used.values() for code in codes}
    terms = [[patsy.Term(map(learners.get, x)) for x in own] for own in parts.values()]
    try:
        with np.errstate(all="ignore"):
            infos = patsy.design_matrix_builders(
                terms, lambda: iter([frame]), patsy.EvalEnvironment([namespace])
            )
    except patsy.PatsyError as error:
        raise ValueError(f"The formula cannot be evaluated: {error}") from error
    known = {factor.code: x for info in infos for factor, x in info.factor_infos.items()}
    factors = {code: describe_factor(known[code]) for code in learners}
    values = {code: coded(code, factors[code], x.value) for code, x in learners.items()}
    for code, found in values.items():
        if found.shape[-1] != len(frame):
            raise ValueError(
                f"The term {code!r} has {found.shape[-1]} rows and the data have {len(frame)}. "
                "Make it a column of the data."
            )
    designs = {
        part: Coding(list(info.column_names), describe_terms(info), [], None)
        for part, info in zip(parts, infos)
    }
    read = (
        name
        for term in (x for design in designs.values() for x in design.terms)
        for code in term["factors"]
        for name in names_in(code)
    )
    variables = {name: describe_column(frame[name]) for name in read if name in frame}
    formula = Formula(text, designs, factors, variables, {}, frame)
    formula.states = {code: known[code].state for code in learners}
    arguments = {
        part: labelled(
            part.partition(" ")[0], coding.build(values, len(frame)), frame.index, coding.columns
        )
        for part, coding in designs.items()
    }
    caveats = {code: guess_caveat(code, factors[code], x.value) for code, x in learners.items()}
    notes = {part: list(filter(None, map(caveats.get, codes))) for part, codes in used.items()}
    return formula, arguments, notes


def _outcome(code: str, frame: pd.DataFrame, namespace: dict[str, Any]) -> Labelled:
    """Evaluated as Python, since patsy would make a factor of text or booleans."""
    factor, state = patsy.EvalFactor(code), dict[str, Any]()
    try:
        for turn in range(factor.memorize_passes_needed(state, patsy.EvalEnvironment([namespace]))):
            factor.memorize_chunk(state, turn, frame)
            factor.memorize_finish(state, turn)
    except patsy.PatsyError as error:
        raise ValueError(f"The formula cannot be evaluated: {error}") from error
    outcome = as_column(f"endog ({code})", evaluate(code, state, frame))
    common_rows({"data": Labelled(np.empty(len(frame))), f"endog ({code})": outcome})
    return Labelled(outcome.values, frame.index, [code])


def _remove(formula: Formula, part: str, arguments: Arguments, names: list[str]) -> None:
    if part not in formula.designs:
        raise ValueError(f"drop_cols names the {PARTS[part].name} part, which has no formula.")
    coding = formula.designs[part]
    places = sorted({coding.columns.index(choose("drop_cols", x, coding.columns)) for x in names})
    if places:
        formula.designs[part] = coding = replace(coding, removed=places)
        matrix = np.delete(arguments[part].values, places, axis=1)
        arguments[part] = replace(arguments[part], values=matrix, names=coding.names)


def _drop_collinear(formula: Formula, part: str, arguments: Arguments, notes: list[str]) -> Basis:
    """Drop each column that earlier ones span, as R does, and return the basis of the others."""
    coding = formula.designs[part]
    if not coding.names and part != "exog":
        raise ValueError(f"{part} has no columns. Give it at least a constant.")
    rows = used_rows({name: item.values for name, item in arguments.items()}, part)
    try:
        return Basis.of(rows)
    except Collinear:
        dropped, aliases = _dependent_columns(rows)
    if len(dropped) == len(coding.names):
        raise ValueError(f"Every column of {part} is all zeros. Give it at least a constant.")
    kept = ~np.isin(np.arange(rows.shape[1]), dropped)
    dropped = np.flatnonzero(coding.places >= 0)[dropped].tolist()
    formula.designs[part] = coding = replace(coding, dropped=dropped, aliases=aliases)
    arguments[part] = replace(
        arguments[part], values=arguments[part].values[:, kept], names=coding.names
    )
    reasons = [
        f"{coding.columns[column]} ({'collinear' if weights.any() else 'empty'})"
        for column, weights in zip(dropped, aliases)
    ]
    notes.append(f"Dropped from the {PARTS[part].name} part: {', '.join(reasons)}.")
    return Basis.of(rows[:, kept])


def _dependent_columns(rows: Array) -> tuple[list[int], Array]:
    """The columns that earlier ones span, each as a combination of those that are left."""
    upper = np.linalg.qr(rows, mode="r")
    norms = np.linalg.norm(upper, axis=0)
    scaled = upper / np.where(norms > 0, norms, 1)
    basis, kept = np.empty((len(upper), 0)), list[int]()
    for i, column in enumerate(scaled.T):
        for _ in range(2):  # the second pass removes the rounding error of the first
            column = column - basis @ (basis.T @ column)
        if (size := np.linalg.norm(column)) > 2e-11:
            basis, kept = np.column_stack([basis, column / size]), [*kept, i]
    dropped = sorted(set(range(len(norms))) - set(kept))
    weights = np.linalg.solve(basis.T @ scaled[:, kept], basis.T @ scaled[:, dropped]).T
    weights[np.abs(weights) < 1e-10] = 0
    return dropped, weights * norms[dropped, None] / norms[kept]
