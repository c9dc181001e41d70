"""patsy's designs and the caller's names as plain data, since patsy's own cannot be pickled."""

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

_PYTHON = "{}.{}".format(*sys.version_info)


def describe_design(info: patsy.DesignInfo, frame: pd.DataFrame) -> dict[str, Any]:
    """All that patsy learnt from the data: levels, contrasts, knots and centres."""
    factors = {
        factor.code: {
            "levels": None if known.categories is None else [_builtin(x) for x in known.categories],
            "width": known.num_columns,
            "rowwise": factor.code.isidentifier() or _is_rowwise(known, frame),
            "transforms": {name: dict(vars(x)) for name, x in known.state["transforms"].items()},
        }
        for factor, known in info.factor_infos.items()
    }
    terms = [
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
    return {"columns": list(info.column_names), "factors": factors, "terms": terms}


def _is_rowwise(known: patsy.FactorInfo, frame: pd.DataFrame) -> bool:
    """Whether rows get the same value alone as among the rest, unlike in ``x - x.mean()``."""

    def values(rows: pd.DataFrame) -> Any:
        result = known.factor.eval(known.state, rows)
        return np.asarray(result.data if hasattr(result, "contrast") else result)

    try:
        whole = values(frame)
        for row in {0, len(frame) // 2, len(frame) - 1}:
            alone = values(frame.iloc[[row]].reset_index(drop=True))
            among = whole[[row]]
            if alone.size != among.size:
                return False
            if known.type == "categorical":
                if alone.item() != among.item():
                    return False
            elif not np.allclose(alone.ravel(), among.ravel(), 1e-9, 1e-12 * np.abs(whole).max()):
                return False
    except (patsy.PatsyError, TypeError, ValueError):
        return False
    return True


def _builtin(level: Any) -> Any:
    return level.item() if isinstance(level, (np.number, np.bool_, np.str_)) else level


def rebuild_design(described: dict[str, Any], namespace: dict[str, Any]) -> patsy.DesignInfo:
    """The inverse of ``describe_design``."""
    environment = patsy.EvalEnvironment([namespace])
    make = patsy.EvalFactor
    factors = {}
    for code, known in described["factors"].items():
        state: dict[str, Any] = {}
        make(code).memorize_passes_needed(state, environment)
        for name, learnt in known["transforms"].items():
            vars(state["transforms"][name]).update(learnt)
        kind = "numerical" if known["levels"] is None else "categorical"
        factors[make(code)] = patsy.FactorInfo(
            make(code), kind, state, known["width"], known["levels"]
        )
    codings = OrderedDict()
    for term in described["terms"]:
        codings[patsy.Term(map(make, term["factors"]))] = [
            patsy.SubtermInfo(
                list(map(make, block["factors"])),
                {
                    make(code): patsy.ContrastMatrix(*parts)
                    for code, parts in block["contrasts"].items()
                },
                block["width"],
            )
            for block in term["blocks"]
        ]
    return patsy.DesignInfo(described["columns"], factors, codings)


def describe_name(item: Any) -> dict[str, Any]:
    """One of the caller's objects, as bytes that are opened only when the formula needs them."""
    if isinstance(item, types.ModuleType):
        return {"module": item.__name__}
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
    if "module" in described:
        return importlib.import_module(described["module"])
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
