"""``cov_type`` and ``cov_kwds``, checked and aligned with a model's rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._checks import NotValid, check_keywords, choose, warn, whole_number
from .._estimation.covariance.sandwich import Robustness
from .._estimation.model.nesting_of_groups import is_nested_in
from .._numerics.types import Ints, Mask
from .arrays import Labelled, from_polars, is_number, is_polars, require
from .grouping_checks import CROSSED
from .specification import Specification

_KEYWORDS = {
    "nonrobust": (),
    **dict.fromkeys(("HC0", "HC1", "HC2", "HC3"), ()),
    "cluster": ("groups", "use_correction", "df_correction"),
    "survey": ("strata", "groups", "lonely_psu"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction"),
}
_LONELY_PSU = ("fail", "remove", "certainty", "adjust", "average")  # as in R's survey package
_ELSEWHERE = ("robust", "sandwich", "white", "huber", "hc", "hetero")


def read_covariance(
    spec: Specification, cov_type: Any, cov_kwds: dict[str, Any] | None
) -> tuple[Specification, Robustness]:
    """The options, and the specification without any rows that lack a cluster."""
    cov_type = _default_kind(spec, cov_type)
    spelling = {kind.lower(): kind for kind in _KEYWORDS}
    if str(cov_type).lower() in _ELSEWHERE:
        raise ValueError(
            f"cov_type={cov_type!r} is not known. Stata's vce(robust) is nearly 'HC1', and R's "
            "sandwich() is 'HC0'."
        )
    kind = choose("cov_type", spelling.get(str(cov_type).lower(), cov_type), _KEYWORDS)
    options = dict(cov_kwds or {})
    allowed = (*_KEYWORDS[kind], "scaling_factor")
    check_keywords(f"cov_kwds for cov_type={kind!r}", options, allowed)
    if kind in ("cluster", "HAC") and allowed[0] not in options and not spec.family.terms:
        raise ValueError(f"cov_type={kind!r} needs cov_kwds={{{allowed[0]!r}: ...}}.")
    factor = options.get("scaling_factor")
    if factor is not None and not (is_number(factor) and 0 < factor < np.inf):
        raise ValueError(f"scaling_factor must be a positive number, not {factor!r}.")
    if kind == "HAC" and not spec.family.terms:
        whole_number("maxlags", options["maxlags"], 0)
        if "kernel" in options and "weights_func" in options:
            raise ValueError("kernel and weights_func are one option. Give either.")
    if kind in ("HC2", "HC3"):
        warn(f"{kind} is defined for linear models; as in statsmodels, HC0 is used here.")
    if kind == "nonrobust" and (spec.is_weighted or spec.family.quasi):
        cause = "sample_weights" if spec.is_weighted else "quasi=True"
        raise ValueError(
            f"cov_type='nonrobust' is not valid with {cause}: the inverse information is then "
            "not the variance. Leave cov_type out."
        )
    if spec.groups is not None and kind != "nonrobust":
        return _by_whole_groups(spec, kind, options)
    return _read_clusters(spec, kind, options)


def _by_whole_groups(
    spec: Specification, kind: str, options: dict[str, Any]
) -> tuple[Specification, Robustness]:
    """The outermost grouping makes the independent units, unless clusters of its groups do."""
    if spec.layout.outermost is None:
        raise NotValid(f"cov_type={kind!r} is not valid here: {CROSSED}. Leave cov_type out.")
    assert spec.groups is not None
    grouping = spec.layout.groupings[spec.layout.outermost]
    name = grouping.name
    if kind == "HAC":
        raise ValueError(
            f"With random effects only a whole {name} has a score. Use cov_type='cluster'."
        )
    if kind.startswith("HC"):
        return spec, Robustness(
            kind, {**options, "use_correction": kind == "HC1"}, spec.groups[:, None]
        )
    if options.get("groups") is None:
        options["groups"] = spec.groups
        if spec.source is not None and grouping.is_in(spec.source):
            # A survey's design has the groups of the rows that the model leaves out too.
            codes = grouping.own_groups(spec.source)
            options["groups"] = np.where(codes < 0, np.nan, codes)
    spec, found = _read_clusters(spec, kind, options)
    assert spec.groups is not None and found.clusters is not None
    if not all(is_nested_in(spec.groups, clusters) for clusters in found.clusters.T):
        raise ValueError(
            f"With random effects, each {name} must lie within one cluster and stratum."
        )
    return spec, found


def _read_clusters(
    spec: Specification, kind: str, options: dict[str, Any]
) -> tuple[Specification, Robustness]:
    if kind == "survey":
        return _read_survey(spec, options)
    if kind != "cluster":
        return spec, Robustness(kind, options)

    clusters = group_codes("groups", options.pop("groups"), spec)
    if clusters.shape[1] > 2:
        raise ValueError(f"groups may have one or two columns, not {clusters.shape[1]}.")
    grouped = clusters.min(axis=1) >= 0
    return _with_rows(spec, grouped, "groups"), Robustness(kind, options, clusters[grouped])


def _default_kind(spec: Specification, cov_type: Any) -> Any:
    if cov_type is not None:
        return cov_type
    return "survey" if spec.is_weighted else "HC0" if spec.family.quasi else "nonrobust"


def _with_rows(spec: Specification, known: Mask, name: str) -> Specification:
    if known.all():
        return spec
    if not spec.layout.drops_missing:
        absent = Labelled(np.where(known, 0, np.nan), spec.data.index)
        way_out = "Create the model with missing='drop' to leave such rows out."
        require(name, absent, known, "must have no missing values", way_out)
    return spec.at_rows(known)


def _read_survey(spec: Specification, options: dict[str, Any]) -> tuple[Specification, Robustness]:
    """Rows that the model leaves out still belong to the design, as in a subpopulation."""
    rule = choose("lonely_psu", options.get("lonely_psu", "fail"), _LONELY_PSU)
    given = {name: options.pop(name, None) for name in ("strata", "groups")}
    frames = {
        name: labels_by_row(name, item, spec, whole=True)
        for name, item in given.items()
        if item is not None
    }
    for name, frame in frames.items():
        if frame.shape[1] != 1:
            raise ValueError(f"For a survey, {name} must be one column: that of the first stage.")
    data = spec.data
    kept, size = np.arange(len(data)), len(data)
    if data.kept is not None and all(len(x) == data.n_source_rows for x in frames.values()):
        kept, size = data.kept, data.n_source_rows
    elif len(data) < data.n_source_rows:
        short = " and ".join(name for name, x in frames.items() if len(x) < data.n_source_rows)
        warn(
            f"The model leaves out {data.n_source_rows - len(data)} rows, whose {short} are not "
            "known. Such rows still belong to a survey's design, so the errors may be wrong. Pass "
            f"the columns themselves, with all {data.n_source_rows} rows."
        )
    labels = pd.DataFrame({"strata": np.zeros(size), "groups": np.arange(size)})
    for name, frame in frames.items():
        labels[name] = (frame if len(frame) == size else frame.iloc[data.kept]).iloc[:, 0].array
    complete, copies = labels.notna().all(axis=1).to_numpy(), np.ones(size, dtype=np.intp)
    if "groups" not in frames and "freq_weights" in data.arrays:
        copies[kept] = data.arrays["freq_weights"]
    spec = _with_rows(spec, complete[kept], " and ".join(frames))

    stratum, names = pd.factorize(labels["strata"])
    pairs = np.where(complete, stratum * size + pd.factorize(labels["groups"])[0], -1)
    _, first, cluster = np.unique(pairs, return_index=True, return_inverse=True)
    strata = np.column_stack([np.maximum(stratum, 0), copies * complete])[first]
    used = cluster[kept[complete[kept]]]
    lonely = np.bincount(*strata.T) == 1
    if (found := np.intersect1d(np.flatnonzero(lonely), strata[used, 0])).size:
        unit = "group" if "groups" in frames else "row"
        if "strata" not in frames:
            raise ValueError(f"A survey's variance needs at least two {unit}s.")
        if len(found) == len(np.unique(strata[used, 0])):
            raise ValueError(
                f"Every stratum has only one {unit}, so there is no variance within strata. "
                "Merge similar strata, or leave strata out."
            )
        if rule == "fail":
            more = f" (as do {len(found) - 1} more)" if len(found) > 1 else ""
            raise ValueError(
                f"The stratum {names.tolist()[found[0]]!r} has only one {unit}{more}, so its "
                "variance cannot be estimated. Merge it with a similar stratum, or set "
                "'lonely_psu' in cov_kwds to 'adjust', 'average', 'remove' or 'certainty'."
            )
    return spec, Robustness("survey", options, used[:, None], strata)


def group_codes(name: str, groups: Any, spec: Specification) -> Ints:
    """A column of codes for each grouping, -1 where it is missing."""
    frame = labels_by_row(name, groups, spec)
    return np.column_stack([pd.factorize(column)[0] for _, column in frame.items()])


def labels_by_row(name: str, item: Any, spec: Specification, whole: bool = False) -> pd.DataFrame:
    """Columns, or their names, for the user's rows or the model's, as a frame of the latter.

    With ``whole`` it has all of the user's rows, if they are at hand.
    """
    data = spec.data
    if isinstance(item, str):
        item = [item]
    if isinstance(item, (list, tuple)) and 0 < len(item) < len(data):
        if all(isinstance(x, str) for x in item) and (spec.formula or len(item) == 1):
            return pd.DataFrame({x: _named_column(name, x, spec, whole).array for x in item})
        if np.ndim(item[0]) == 1:
            parts = [labels_by_row(name, x, spec) for x in item]
            return pd.concat(parts, axis=1, ignore_index=True)
    indexed = isinstance(item, (pd.Series, pd.DataFrame)) and data.index is not None
    item = from_polars(item) if is_polars(item) else item
    if np.ndim(item) == 0 and not isinstance(item, dict):
        raise ValueError(f"{name} must have a value for each row, not {item!r}.")
    frame = pd.DataFrame(list(item) if isinstance(item, tuple) else item)
    given = frame
    if data.kept is not None and len(frame) == data.n_source_rows:
        frame = frame.iloc[data.kept]
    if len(frame) != len(data):
        raise ValueError(
            f"{name} has {len(frame)} rows and the data have {data.n_source_rows}. Their lengths "
            "must be equal."
        )
    if indexed and not frame.index.equals(data.index):
        raise ValueError(
            f"The indexes of {name} and the data differ. Align them, or pass a plain array."
        )
    return (given if whole else frame).reset_index(drop=True)


def _named_column(name: str, column: str, spec: Specification, whole: bool) -> pd.Series:
    frame = spec.formula.frame if spec.formula else None
    if whole and spec.source is not None and column in spec.source:
        return spec.source[column]
    if frame is not None and column in frame:
        return frame[column]
    if spec.source is None or (spec.source.is_excerpt and column not in spec.source):
        reason = "A saved model keeps only the columns of its formula"
        reason = reason if spec.formula else "Only a model from a formula knows columns by name"
        raise ValueError(
            f"{name}={column!r} cannot be looked up. {reason}: pass the column itself."
        )
    return spec.source.column_or(name, column).iloc[spec.data.kept]
