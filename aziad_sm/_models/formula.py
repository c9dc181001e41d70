"""Formulas of the form ``y ~ main | zero``, through patsy."""

from __future__ import annotations

import ast
import io
import re
import tokenize
from collections.abc import Container, Iterable, Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._checks import warn
from .._numerics.jets import Array
from .arrays import Labelled, from_polars, is_number, is_polars
from .formula_state import describe_design, describe_name, rebuild_design, rebuild_name

_KEEP_MISSING = patsy.NAAction(NA_types=[])


def split_formula(text: Any) -> dict[str, str]:
    """The code for ``endog``, ``exog`` and, after a top-level bar, ``exog_infl``."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ x | z', not {type(text).__name__}.")
    line = " ".join(text.splitlines()).strip()
    depth = 0
    cuts = list[int]()
    try:
        for token in tokenize.generate_tokens(io.StringIO(line).readline):
            if token.type == tokenize.OP:
                depth += (token.string in "([{") - (token.string in ")]}")
                if not depth and (token.string == "|" or (token.string == "~" and not cuts)):
                    cuts.append(token.start[1])
    except (tokenize.TokenError, SyntaxError):
        raise ValueError(f"The formula {text!r} has unbalanced brackets or quotes.") from None
    parts = [line[start + 1 : stop].strip() for start, stop in zip([-1, *cuts], [*cuts, len(line)])]
    if len(parts) not in (2, 3) or line[cuts[0]] != "~" or not all(parts):
        raise ValueError(f"The formula {text!r} must have the form 'y ~ x' or 'y ~ x | z'.")
    return dict(zip(("endog", "exog", "exog_infl"), parts))


def names_in(code: str) -> list[str]:
    """The variables that a factor's code refers to, those inside ``Q()`` included."""
    names = []
    for node in ast.walk(ast.parse(code.strip(), mode="eval")):
        if isinstance(node, ast.Name):
            names.append(node.id)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
            names += [str(node.args[0].value)] if isinstance(node.args[0], ast.Constant) else []
    return names


@lru_cache(maxsize=256)
def names_in_part(code: str) -> list[str]:
    try:
        terms = patsy.ModelDesc.from_formula(code).rhs_termlist
        names = [name for term in terms for f in term.factors for name in names_in(f.code)]
    except (patsy.PatsyError, SyntaxError) as error:
        hint = " R's '.' is not supported: list the terms." * (
            "." in code.replace("+", " ").split()
        )
        raise ValueError(f"The formula part {code!r} is not valid.{hint} ({error})") from None
    return list(dict.fromkeys(names))


def check_r_habits(code: str, known: Container[str]) -> None:
    """Catch what means something else in R's formulas. ``known`` are the caller's names."""
    if re.search(r"(?<![\w.])offset\(", code) and "offset" not in known:
        raise ValueError(
            "Pass offset= or exposure= to from_formula in place of offset() in the formula."
        )
    if re.search(r"\^\s*\d", re.sub(r"'[^']*'|\"[^\"]*\"", "", code)):
        warn(f"In {code!r}, ^ is Python's exclusive or. For a power write **, as in I(x**2).")


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A data frame; a Series or a mapping of scalars is one row."""
    if is_polars(data):
        data = from_polars(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if isinstance(data, Mapping):
        return pd.DataFrame([data] if all(np.ndim(x) == 0 for x in data.values()) else dict(data))
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise TypeError(
        f"{name} must be a data frame or a dictionary of columns, not {type(data).__name__}."
    )


def tidy(column: pd.Series) -> Any:
    """A column without missing values, in a type that patsy reads rightly and quickly."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    values = column.to_numpy()
    if values.dtype == object:
        if pd.api.types.is_string_dtype(column) or not all(map(is_number, values)):
            return pd.Categorical(values)
        values = np.array(values.tolist())
        values = values.astype(float) if values.dtype == object else values
    if values.dtype.kind in "iu" and values.dtype != np.uint64:
        return values.astype(np.int64)
    return values.astype(float) if values.dtype.kind == "f" else values.copy()


def evaluate(code: str, frame: pd.DataFrame, namespace: dict[str, Any]) -> patsy.DesignMatrix:
    """One part of a formula on the data that it learns from."""
    try:
        with np.errstate(invalid="ignore", divide="ignore"):
            return patsy.dmatrix(code, frame, patsy.EvalEnvironment([namespace]), _KEEP_MISSING)
    except patsy.PatsyError as error:
        raise ValueError(f"The formula cannot be evaluated: {error}") from error


def _names_used(designs: dict[str, dict[str, Any]]) -> list[str]:
    terms = (term for design in designs.values() for term in design["terms"])
    return [name for term in terms for code in term["factors"] for name in names_in(code)]


class Formula:
    """A formula that has learnt from its data, and builds the same columns for new rows.

    ``designs`` describes ``exog`` and perhaps ``exog_infl``. ``variables`` maps the columns that
    they read to their levels, or None. ``columns`` names the arguments read from a column.
    """

    def __init__(
        self,
        text: str,
        designs: dict[str, dict[str, Any]],
        variables: dict[str, list[Any] | None],
        columns: dict[str, str],
        names: dict[str, dict[str, Any]] | None = None,
    ) -> None:
        self.text = text
        self.designs = designs
        self.variables = variables
        self.columns = columns
        self._saved_names = names

    @classmethod
    def learnt(
        cls,
        text: str,
        matrices: dict[str, patsy.DesignMatrix],
        frame: pd.DataFrame,
        namespace: dict[str, Any],
        columns: dict[str, str],
    ) -> Formula:
        numbered = frame.reset_index(drop=True)
        with np.errstate(all="ignore"):
            designs = {
                name: describe_design(x.design_info, numbered) for name, x in matrices.items()
            }
        variables = {
            name: frame[name].cat.categories.tolist() if frame[name].dtype == "category" else None
            for name in _names_used(designs)
            if name in frame
        }
        formula = cls(text, designs, variables, columns)
        formula.namespace = namespace
        formula.infos = {name: x.design_info for name, x in matrices.items()}
        return formula

    def only(self, arguments: Iterable[str]) -> Formula:
        """This formula for a model that takes just these arguments."""
        designs = {name: design for name, design in self.designs.items() if name in arguments}
        columns = {name: column for name, column in self.columns.items() if name in arguments}
        parts = split_formula(self.text)
        text = (
            self.text
            if len(designs) == len(self.designs)
            else f"{parts['endog']} ~ {parts['exog']}"
        )
        formula = Formula(
            text,
            designs,
            {name: self.variables[name] for name in _names_used(designs) if name in self.variables},
            columns,
        )
        formula.namespace = self.namespace
        return formula

    def state(self) -> dict[str, Any]:
        names = self._saved_names
        if names is None:
            names = {name: describe_name(item) for name, item in self.namespace.items()}
        fields = {"text": self.text, "designs": self.designs, "variables": self.variables}
        return {**fields, "columns": self.columns, "names": names}

    @cached_property
    def namespace(self) -> dict[str, Any]:
        """The caller's objects that the formula refers to."""
        return {
            name: rebuild_name(name, saved) for name, saved in (self._saved_names or {}).items()
        }

    @cached_property
    def infos(self) -> dict[str, patsy.DesignInfo]:
        return {
            name: rebuild_design(design, self.namespace) for name, design in self.designs.items()
        }

    def require_rowwise(self) -> None:
        """Refuse to evaluate on changed rows a term that would then mean something else."""
        for design in self.designs.values():
            for code, known in design["factors"].items():
                if not known["rowwise"]:
                    raise ValueError(
                        f"The term {code!r} depends on other rows or on data outside the frame, so "
                        "predictions for new rows and marginal effects would be wrong. Use "
                        "center() or standardize(), or make it a column of the data."
                    )

    def build(self, frame: pd.DataFrame) -> dict[str, Array]:
        """The design matrices of complete, tidy rows."""
        try:
            with np.errstate(invalid="ignore", divide="ignore"):
                built = patsy.build_design_matrices(list(self.infos.values()), frame, _KEEP_MISSING)
        except patsy.PatsyError as error:
            raise ValueError(f"The formula cannot be evaluated on the new data: {error}") from error
        return dict(zip(self.infos, map(np.asarray, built)))

    def transform(self, data: pd.DataFrame) -> dict[str, Labelled]:
        """The design matrices of new rows; a row with a missing value is NaN."""
        self.require_rowwise()
        if absent := [name for name in self.variables if name not in data]:
            raise ValueError(
                f"The new data lack {', '.join(map(repr, absent))}, which the formula "
                f"{self.text!r} needs. Supply the covariates of both parts."
            )
        complete = data[list(self.variables)].notna().all(axis=1).to_numpy(dtype=bool)
        frame = pd.DataFrame(index=pd.RangeIndex(complete.sum()))
        for name, levels in self.variables.items():
            column = data[name][complete]
            if levels is not None and not (seen := column.isin(levels)).all():
                raise ValueError(
                    f"{name!r} has the level {column[~seen].tolist()[0]!r} in the new data, which "
                    f"the fit has not seen. Its levels are {', '.join(map(repr, levels))}."
                )
            frame[name] = (
                tidy(column) if levels is None else pd.Categorical(column.tolist(), levels)
            )
        built = self.build(frame) if complete.any() else {}
        out = {}
        for name, design in self.designs.items():
            matrix = np.full((len(data), len(design["columns"])), np.nan)
            matrix[complete] = built.get(name, np.nan)
            out[name] = Labelled(matrix, data.index, design["columns"])
        return out
