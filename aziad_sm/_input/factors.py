"""Factors, as patsy calls the expressions between a formula's operators: their values by row."""

from __future__ import annotations

import ast
import datetime
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._checks import warn
from .._numerics.types import Array, Ints
from .formula_text import is_bare, names_in
from .frames import codes_of, is_boxed, tidy
from .smooth_transform import SmoothTransform

State = dict[str, Any]  # patsy's: the names that a factor uses, and its stateful transforms
Values = Array | Ints  # columns by rows for a number; the code of each row's level for a category
_STEP = 1e-3  # of a variable's range, by which a numerical derivative may leave it
_LEVELS_DIFFER = 0.1  # and by which the range of one level may fall short of the others


@dataclass
class Factor:
    """What was learnt of one. ``rowwise`` is None until it has been examined."""

    levels: list[Any] | None
    width: int | None
    rowwise: bool | None
    transforms: list[dict[str, Any]]


class Learner(patsy.EvalFactor):
    """A factor for patsy to learn from. It keeps its value, and hides the levels without rows."""

    def eval(self, state: State, data: pd.DataFrame) -> Any:
        try:
            self.value = value = super().eval(state, data)
        except (patsy.PatsyError, NotImplementedError):
            _require_within_knots(self.code, state, data)
            raise
        if not is_boxed(value):
            return _readable(value, False)
        if value.levels is not None:
            return value
        return patsy.builtins.C(_readable(value.data, True), value.contrast)


def _as_series(value: Any) -> pd.Series:
    if isinstance(value, pd.DataFrame):
        value = value.squeeze(axis=1)
    return pd.Series(value.ravel() if isinstance(value, np.ndarray) else value)


def _readable(value: Any, categorical: bool) -> Any:
    """``value`` in a type that patsy reads rightly and quickly."""
    if np.ndim(value) != 1:
        return value
    column = _as_series(value)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    if not isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        column = pd.Series(tidy(column))
    kind = pd.api.types.infer_dtype(column)
    if kind == "string" or (categorical and kind in ("integer", "floating")):
        return pd.Categorical(column)
    return column if isinstance(column.dtype, np.dtype) else column.astype(object)


def evaluate(code: str, state: State, frame: pd.DataFrame) -> Any:
    try:
        with np.errstate(all="ignore"):
            return patsy.EvalFactor(code).eval(state, frame)
    except (patsy.PatsyError, NotImplementedError) as error:
        _require_within_knots(code, state, frame)
        raise ValueError(f"The formula cannot be evaluated: {error}") from error


def _require_within_knots(code: str, state: State, frame: pd.DataFrame) -> None:
    """Raise if a factor failed because a ``bs()`` in it met a value beyond its outer knots."""
    # patsy has rewritten each bs(x, ...) as <name of a transform>.transform(x, ...).
    for call in ast.walk(ast.parse(state["eval_code"].strip(), mode="eval")):
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Attribute)):
            continue
        spline = state["transforms"].get(getattr(call.func.value, "id", None))
        if type(spline).__name__ != "BS":
            continue
        argument = ast.unparse([*call.args, *(x.value for x in call.keywords if x.arg == "x")][0])
        try:
            with np.errstate(all="ignore"):
                found = patsy.EvalFactor(code).eval({**state, "eval_code": argument}, frame)
        except (patsy.PatsyError, NotImplementedError):
            continue  # the fault lies further inside
        x, knots = np.asarray(found, dtype=float), vars(spline)["_all_knots"]
        low, high = knots.min(), knots.max()
        if (outside := x[(x < low) | (x > high)]).size:
            raise ValueError(
                f"{argument} = {outside[0]:.15g} is outside the range of the term {code!r}, which "
                f"is defined from {low:.15g} to {high:.15g}. Fit with a wider lower_bound= and "
                f"upper_bound=, or with the natural spline cr({argument}, df=4, "
                "constraints='center'), which continues as a straight line."
            ) from None


def smooth_of(state: State) -> SmoothTransform | None:
    """What a factor has learnt, if it is a penalised smooth."""
    return next((x for x in state["transforms"].values() if isinstance(x, SmoothTransform)), None)


def _for_arguments(state: State) -> State:
    """A smooth's state, changed so that it gives its arguments. patsy has rewritten the call."""
    return {**state, "eval_code": state["eval_code"].replace(".transform(", ".arguments(", 1)}


def smooth_arguments(code: str, state: State, frame: pd.DataFrame) -> Array:
    """As ``SmoothTransform.arguments``."""
    return evaluate(code, _for_arguments(state), frame)


def warn_beyond_smooth(code: str, state: State, frame: pd.DataFrame) -> None:
    """Warn if this factor is a smooth, and has to be extended to reach these rows."""
    if (smooth := smooth_of(state)) is None or smooth.bases[0]["cyclic"]:
        return
    *variables, by = smooth_arguments(code, state, frame).T
    cases = [("", np.array(variables).T, smooth.limits, _STEP)]
    for number, (level, basis) in enumerate(zip(smooth.levels or (), smooth.splines())):
        knots = basis.origin + basis.width * basis.knots
        limits = np.array([knots.min(axis=0), knots.max(axis=0)])
        cases.append((f" where by is {level!r}", cases[0][1][by == number], limits, _LEVELS_DIFFER))
    for where, points, (low, high), share in cases:
        slack = share * (high - low)
        if (outside := ((points < low - slack) | (points > high + slack)).any(axis=0)).any():
            i, how = outside.argmax(), "along a line" if len(low) == 1 else "almost along a plane"
            warn(
                f"Some values lie outside the range that {code} was fitted on{where}, {low[i]:.6g} "
                f"to {high[i]:.6g}. The smooth is extended {how}, which the data cannot support."
            )
            return


def coded(code: str, factor: Factor, value: Any) -> Values:
    """A factor's raw value as numbers. What is missing is NaN, or the code -1."""
    if factor.levels is not None:
        return codes_of(code, _as_series(value.data if is_boxed(value) else value), factor.levels)
    if isinstance(value, pd.Series) and not isinstance(value.dtype, np.dtype):
        value = tidy(value)
    try:
        return np.asarray(value, dtype=float).reshape(-1, factor.width or 1).T
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The term {code!r} must hold numbers, as it did in the fit: {error}"
        ) from None


def depends_on_other_rows(
    code: str, factor: Factor, state: State, frame: pd.DataFrame, thorough: bool = True
) -> bool:
    """Whether some row's value changes with its company, as in ``x - x.mean()``.

    Such terms show themselves at the extremes, alone or among many copies of one another.
    """
    if is_bare(code):
        return False
    frame = frame[[name for name in names_in(code) if name in frame]]
    if (smooth := smooth_of(state)) is not None:
        # Its own columns would differ by rounding.
        state, factor = _for_arguments(state), replace(factor, width=smooth.limits.shape[1] + 1)
    try:
        whole = coded(code, factor, evaluate(code, state, frame))
        scale = np.abs(whole[np.isfinite(whole)]).max(initial=0)
        for rows in _probes(frame, whole, thorough):
            some = frame.iloc[rows].reset_index(drop=True)
            found, among = coded(code, factor, evaluate(code, state, some)), whole[..., rows]
            if found.shape != among.shape or not np.allclose(
                found, among, 1e-9, 1e-12 * scale, True
            ):
                return True
    except (TypeError, ValueError, IndexError):
        return True
    return False


def _probes(frame: pd.DataFrame, whole: Values, thorough: bool) -> Iterator[Ints]:
    size = len(frame)
    keys = [*np.atleast_2d(whole)[:2]]
    keys += [x.to_numpy() if x.dtype.kind in "if" else pd.factorize(x)[0] for _, x in frame.items()]
    ends = np.unique([pick(key) for key in keys for pick in (np.argmin, np.argmax)])
    yield from ends[:, None]
    if thorough:
        for key in keys:
            order = np.argsort(key, kind="stable")
            yield from order[[size // 4, size // 2, 3 * size // 4], None]
            yield from (np.append(np.full(200, a), b) for a, b in (order[[0, -1]], order[[-1, 0]]))
            yield order[size // 2 :][::-1][:: max(size // 2000, 1)]


def guess_caveat(code: str, factor: Factor, value: Any) -> str | None:
    """A word on a column that is read in a way which its owner may not expect."""
    if is_boxed(value) or np.ndim(value) != 1:
        return None
    dtype = _as_series(value).dtype
    if dtype.kind == "m":
        return (
            f"The time span {code!r} enters in the units in which it is stored. Choose them, as "
            f"in I({code}.dt.days)."
        )
    if factor.levels is None or isinstance(dtype, pd.CategoricalDtype) or len(factor.levels) < 3:
        return None
    count = len(factor.levels)
    keep = f"To keep the dummies and lose this note, write C({code})."
    if isinstance(factor.levels[0], (datetime.date, datetime.time, pd.Period)):
        return (
            f"The date {code!r} enters as a factor with {count} levels. For a trend make it a "
            f"number, such as the days since the first. {keep}"
        )
    if dtype.kind != "b" and count > 10:
        text = pd.Series(factor.levels, dtype=object).astype(str)
        if text.str.fullmatch(r"[\s$€£+-]*\d[\d\s,.:/%eET+-]*").mean() > 0.8:
            return (
                f"{code!r} is text that looks like numbers or dates, and enters as a factor with "
                f"{count} levels. Convert it with pandas.to_numeric. {keep}"
            )
    return None
