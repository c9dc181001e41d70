"""A formula that has learnt from its data, and builds the same columns for any rows."""

from __future__ import annotations

from collections.abc import Container, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._checks import warn
from .._numerics.types import Array, Ints, Mask
from .arguments import MATRICES, SIDES
from .arrays import Labelled
from .factors import (
    Factor,
    State,
    Values,
    coded,
    depends_on_other_rows,
    evaluate,
    warn_beyond_smooth,
)
from .formula_state import describe_name, design_info, rebuild_name, rebuild_state
from .formula_text import names_in, needed_whole, split_formula
from .frames import Source, conform

Term = dict[str, Any]  # its name, factors, range of columns, and blocks with their contrasts


@dataclass(frozen=True)
class Coding:
    """The columns of one part. Those ``dropped`` equal ``aliases`` times the others.

    Those ``removed`` are left out at the user's wish.
    """

    columns: list[str]
    terms: list[Term]
    dropped: list[int]
    aliases: Array | None
    removed: list[int] = field(default_factory=list)

    @cached_property
    def places(self) -> Ints:
        """Each column's position in the design, or -1 if it was dropped."""
        kept = ~np.isin(np.arange(len(self.columns)), self.dropped + self.removed)
        return np.where(kept, kept.cumsum() - 1, -1)

    @property
    def names(self) -> list[str]:
        return [name for name, place in zip(self.columns, self.places) if place >= 0]

    def of_term(self, term: Term) -> Ints:
        return self.places[slice(*term["columns"])]

    def build(self, values: dict[str, Values], rows: int) -> Array:
        """The design, as rows by columns."""
        matrix = np.empty((len(self.columns), rows))
        for term in self.terms:
            matrix[slice(*term["columns"])] = term_columns(term, values)
        return (matrix[self.places >= 0] if self.dropped or self.removed else matrix).T

    def unsupported(self, values: dict[str, Values], ignored: Container[str] = ()) -> Mask:
        """The rows for which it matters which of the collinear columns were dropped.

        The dropped columns of the terms named in ``ignored`` do not count.
        """
        found = np.zeros(1, dtype=bool)
        for column, weights in zip(self.dropped, () if self.aliases is None else self.aliases):
            owner = next(term for term in self.terms if column in range(*term["columns"]))
            if owner["name"] in ignored:
                continue
            relation = np.where(self.places >= 0, weights[self.places], 0)
            relation[column] = -1
            gap = size = np.zeros(1)
            for term in self.terms:
                if (own := relation[slice(*term["columns"])]).any():
                    columns = term_columns(term, values)
                    gap, size = gap + own @ columns, size + np.abs(own) @ np.abs(columns)
            found = found | (np.abs(gap) > 1e-8 * size)
        return found


def labelled(argument: str, matrix: Array, index: pd.Index, names: list[str]) -> Labelled:
    """A part's design, or an offset as the one column that it has."""
    if argument in MATRICES:
        return Labelled(matrix, index, names)
    if matrix.shape[1] != 1:
        raise ValueError(f"offset() must hold one column of numbers, but has {matrix.shape[1]}.")
    return Labelled(matrix[:, 0], index)


def term_columns(term: Term, values: dict[str, Values]) -> Array:
    """A term's columns by rows, in patsy's order. Values of a single row are broadcast."""
    blocks = []
    for block in term["blocks"]:
        product = np.ones((1, 1))
        for code in block["factors"]:
            columns: Any = values[code]
            if code in block["contrasts"]:
                contrast = block["contrasts"][code][0]
                with_missing = np.vstack([contrast, np.full(contrast.shape[1], np.nan)])
                columns = with_missing.T[:, columns]
            product = columns[:, None] * product
            product = product.reshape(-1, product.shape[2])
        blocks.append(product)
    rows = max((block.shape[1] for block in blocks), default=1)
    return np.vstack([np.empty((0, rows)), *(np.broadcast_to(x, (len(x), rows)) for x in blocks)])


@dataclass(eq=False)
class Formula:
    """``variables`` describes the columns that it reads, and ``frame`` holds the fitted rows.

    ``columns`` names the other arguments that were read from a column. ``names`` are the caller's
    objects as they were saved, which are opened only when the formula needs them.
    """

    text: str
    designs: dict[str, Coding]
    factors: dict[str, Factor]
    variables: dict[str, dict[str, Any]]
    columns: dict[str, str]
    frame: pd.DataFrame | None
    names: dict[str, dict[str, Any]] | None = None
    labels: dict[str, str] = field(default_factory=dict)  # the variables', as Stata's files have
    sides: dict[str, str] = field(default_factory=dict)  # such as that of ``dispersion=``

    @property
    def removed(self) -> dict[str, list[str]]:
        return {part: [x.columns[i] for i in x.removed] for part, x in self.designs.items()}

    @cached_property
    def namespace(self) -> dict[str, Any]:
        """The caller's objects that the formula refers to."""
        return {name: rebuild_name(name, saved) for name, saved in (self.names or {}).items()}

    @cached_property
    def states(self) -> dict[str, State]:
        return {
            code: rebuild_state(code, factor, self.namespace)
            for code, factor in self.factors.items()
        }

    def _with(self, **changes: Any) -> Formula:
        other = replace(self, **changes)
        vars(other).update({x: vars(self)[x] for x in ("namespace", "states") if x in vars(self)})
        return other

    def only(self, arguments: Container[str], **codings: Coding) -> Formula:
        """This formula for a model that takes just these arguments, some with other ``codings``."""
        designs = {part: x for part, x in (self.designs | codings).items() if part in arguments}
        used = {x for coding in designs.values() for term in coding.terms for x in term["factors"]}
        names = {name for code in used for name in names_in(code)}
        parts, whole = split_formula(self.text), "exog_infl" in arguments
        return self._with(
            text=self.text if whole else f"{parts['endog']} ~ {parts['exog']}",
            sides={name: x for name, x in self.sides.items() if SIDES[name] in arguments},
            designs=designs,
            factors={code: factor for code, factor in self.factors.items() if code in used},
            variables={name: known for name, known in self.variables.items() if name in names},
            columns={name: column for name, column in self.columns.items() if name in arguments},
        )

    def without_rows(self) -> Formula:
        self._examine()
        return self._with(frame=None)

    def saved(self) -> dict[str, Any]:
        names = self.names
        if names is None:
            names = {name: describe_name(item) for name, item in self.namespace.items()}
        return {
            "text": self.text,
            "designs": {
                part: {name: getattr(coding, name) for name in Coding.__annotations__}
                for part, coding in self.designs.items()
            },
            "factors": {code: vars(factor) for code, factor in self.factors.items()},
            "variables": self.variables,
            "columns": self.columns,
            "names": names,
            "labels": self.labels,
            "sides": self.sides,
        }

    @classmethod
    def restored(cls, saved: dict[str, Any], frame: pd.DataFrame | None) -> Formula:
        designs = {part: Coding(**coding) for part, coding in saved["designs"].items()}
        factors = {code: Factor(**factor) for code, factor in saved["factors"].items()}
        return cls(**{**saved, "designs": designs, "factors": factors, "frame": frame})

    def design_info(self, part: str) -> patsy.DesignInfo:
        """patsy's own description, for other packages. It has the dropped columns too."""
        coding = self.designs[part]
        return design_info(coding.columns, coding.terms, self.factors, self.states)

    def _examine(self) -> None:
        for code, factor in self.factors.items():
            if factor.rowwise is None and self.frame is not None:
                state = self.states[code]
                factor.rowwise = not depends_on_other_rows(code, factor, state, self.frame)

    def require_rowwise(self, rows: pd.DataFrame | None = None) -> None:
        """Refuse a term that would mean something else on changed rows, or on these new ones."""
        self._examine()
        for code, factor in self.factors.items():
            if not factor.rowwise or (
                rows is not None
                and depends_on_other_rows(code, factor, self.states[code], rows, False)
            ):
                raise ValueError(
                    f"The term {code!r} depends on other rows or on data outside the frame, so "
                    "predictions for new rows and marginal effects would be wrong. Use "
                    "center() or standardize(), or make it a column of the data."
                )

    def values(self, frame: pd.DataFrame, codes: Iterable[str]) -> dict[str, Values]:
        """Some factors at rows whose variables have the types of the fitted ones."""
        found = {}
        for code in codes:
            found[code] = coded(code, self.factors[code], evaluate(code, self.states[code], frame))
            if frame is not self.frame:  # whose rows of weight 0 may lie anywhere
                warn_beyond_smooth(code, self.states[code], frame)
        return found

    def transform(self, data: Source) -> dict[str, Labelled]:
        """The designs of new rows; a row with a missing value is NaN."""
        self.require_rowwise()
        if absent := [name for name in self.variables if name not in data]:
            raise ValueError(
                f"The new data lack {', '.join(map(repr, absent))}, which the formula "
                f"{self.text!r} needs. Supply the covariates of every part."
            )
        columns, complete = {name: data[name] for name in self.variables}, np.ones(len(data), bool)
        for name in needed_whole(list(self.factors)) & columns.keys():
            complete &= columns[name].notna().to_numpy()
        frame = pd.DataFrame(
            {name: conform(name, x[complete], self.variables[name]) for name, x in columns.items()},
            pd.RangeIndex(complete.sum()),
        )
        values = self.values(frame, self.factors) if len(frame) else {}
        if len(frame) > 1:
            self.require_rowwise(frame)
        out = {}
        for part, coding in self.designs.items():
            matrix = np.full((len(data), len(coding.names)), np.nan)
            if len(frame):
                matrix[complete] = coding.build(values, len(frame))
                if (doubtful := coding.unsupported(values)).any():
                    warn(
                        f"The new row at position {np.flatnonzero(complete)[doubtful.argmax()]} is "
                        "unlike any fitted row in the columns that were dropped as empty or "
                        "collinear. Its prediction takes their coefficients for 0, which is "
                        "arbitrary."
                    )
            out[part] = labelled(part, matrix, data.index, coding.names)
        return out
