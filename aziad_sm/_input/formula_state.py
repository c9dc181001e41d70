"""What patsy has learnt, and the caller's names, as plain data: patsy's own cannot be pickled."""

from __future__ import annotations

import contextlib
import importlib
import pickle
import sys
import types
from collections import OrderedDict
from typing import Any

import joblib
import numpy as np
import pandas as pd
import patsy

from .factors import Factor, State
from .smooth_transform import SMOOTH

_PYTHON = "{}.{}".format(*sys.version_info)
_LIBRARIES = ("numpy", "patsy.builtins", "patsy", "pandas", "scipy.special")
# Our names for the attributes of patsy's stateful transforms.
_LEARNT = {
    "total": "_sum",
    "number": "_count",
    "spline degree": "_degree",
    "spline knots": "_all_knots",
    "spline constraints": "_constraints",
    "spline kind": "_name",
    "spline is periodic": "_cyclic",
}
_OURS = {theirs: ours for ours, theirs in _LEARNT.items()}


def describe_factor(known: patsy.FactorInfo) -> Factor:
    """Levels, knots and centres."""
    levels = None if known.categories is None else [_builtin(x) for x in known.categories]
    transforms = [
        {_OURS.get(name, name): value for name, value in vars(transform).items()}
        for transform in known.state["transforms"].values()
    ]
    return Factor(levels, known.num_columns, None, transforms)


def describe_terms(info: patsy.DesignInfo) -> list[dict[str, Any]]:
    return [
        {
            "name": term.name(),
            "factors": [factor.code for factor in term.factors],
            "columns": (info.slice(term).start, info.slice(term).stop),
            "blocks": [
                {
                    "factors": [factor.code for factor in block.factors],
                    "contrasts": {
                        factor.code: (contrast.matrix, list(contrast.column_suffixes))
                        for factor, contrast in block.contrast_matrices.items()
                    },
                    "width": block.num_columns,
                }
                for block in blocks
            ],
        }
        for term, blocks in info.term_codings.items()
    ]


def _builtin(level: Any) -> Any:
    return level.item() if isinstance(level, (np.number, np.bool_, np.str_)) else level


def rebuild_state(code: str, factor: Factor, namespace: dict[str, Any]) -> State:
    state: State = {}
    patsy.EvalFactor(code).memorize_passes_needed(state, patsy.EvalEnvironment([namespace]))
    for transform, learnt in zip(state["transforms"].values(), factor.transforms):
        vars(transform).update({_LEARNT.get(name, name): value for name, value in learnt.items()})
    return state


def design_info(
    columns: list[str],
    terms: list[dict[str, Any]],
    factors: dict[str, Factor],
    states: dict[str, State],
) -> patsy.DesignInfo:
    """The inverse of the two descriptions."""
    made = {code: patsy.EvalFactor(code) for term in terms for code in term["factors"]}
    infos = {}
    for code, factor in made.items():
        known = factors[code]
        kind = "numerical" if known.levels is None else "categorical"
        infos[factor] = patsy.FactorInfo(factor, kind, states[code], known.width, known.levels)
    codings = OrderedDict()
    for term in terms:
        codings[patsy.Term(map(made.get, term["factors"]))] = [
            patsy.SubtermInfo(
                list(map(made.get, block["factors"])),
                {made[code]: patsy.ContrastMatrix(*x) for code, x in block["contrasts"].items()},
                block["width"],
            )
            for block in term["blocks"]
        ]
    return patsy.DesignInfo(columns, infos, codings)


def is_data(item: Any) -> bool:
    """Whether an object of the caller's is numbers and text, as opposed to code."""
    if type(item) in (list, tuple, dict):
        return all(map(is_data, [*item, *item.values()] if type(item) is dict else item))
    if type(item) is np.ndarray:
        return item.dtype != object or is_data(item.tolist())
    return isinstance(item, (int, float, str, np.generic, pd.Series, pd.Index, pd.Timestamp))


def describe_name(item: Any) -> dict[str, Any]:
    """One of the caller's objects, by its public name, as data, or as bytes to open when needed."""
    if isinstance(item, types.ModuleType):
        return {"module": item.__name__}
    if item is SMOOTH:
        return {"smooth": True}
    if is_data(item):
        return {"data": item}
    name = getattr(item, "__name__", "")
    for library in _LIBRARIES:
        if getattr(sys.modules.get(library), str(name), None) is item:
            return {"module": library, "attribute": name}
    described: dict[str, Any] = {"python": _PYTHON}
    # Whatever the object's own pickling raises, the fit must still be saved.
    with contextlib.suppress(Exception):
        described["pickle"] = pickle.dumps(item, protocol=4)
    if "pickle" not in described or getattr(item, "__module__", None) == "__main__":
        with contextlib.suppress(Exception):
            wrapped = joblib.wrap_non_picklable_objects(item, keep_wrapper=False)
            described["code"] = pickle.dumps(wrapped, protocol=4)
    return described


def rebuild_name(name: str, described: dict[str, Any]) -> Any:
    """The inverse of ``describe_name``. Saved code runs only on the Python that saved it."""
    if "data" in described:
        return described["data"]
    if "smooth" in described:
        return SMOOTH
    if "module" in described:
        module = importlib.import_module(described["module"])
        return getattr(module, described["attribute"]) if "attribute" in described else module
    for kind in ("code", "pickle") if described["python"] == _PYTHON else ("pickle",):
        with contextlib.suppress(Exception):
            return pickle.loads(described[kind])
    main = vars(sys.modules["__main__"])
    if name not in main:
        raise ValueError(
            f"The formula uses {name!r}, which could not be restored from the saved fit. "
            f"Define {name!r} in the running script, and try again."
        )
    return main[name]
