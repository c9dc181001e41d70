"""Steps that bring the state of an older format up to the current one."""

from __future__ import annotations

import importlib.util
import sys
from typing import Any

import numpy as np

State = dict[str, Any]

# Format 1 names NumPy 2's private modules. Of the older versions, only 1.26.0 cannot find them.
if importlib.util.find_spec("numpy._core") is None:
    for _name in ("", ".multiarray", ".numeric", "._multiarray_umath"):
        sys.modules[f"numpy._core{_name}"] = importlib.import_module(f"numpy.core{_name}")


def upgrade(kinds: list[str], state: State, saved_format: int) -> State:
    """``kinds`` are the names of the object's class and of its bases."""
    for steps in _STEPS[saved_format - 1 :]:
        for kind in steps.keys() & kinds:
            state = steps[kind](state)
    return state


def _model_1(state: State) -> State:
    layout = state["layout"]
    names = {"exog_infl": layout.pop("zero_names"), "exog": layout.pop("main_names")}
    layout["columns"] = {part: found for part, found in names.items() if found is not None}
    layout["notes"], state["options"]["quasi"] = [], False
    state["options"].update(p=None, effects=None)
    if formula := state["formula"]:
        formula["factors"] = {}
        for design in formula["designs"].values():
            design.update(dropped=[], aliases=None, removed=[])
            for code, factor in design.pop("factors").items():
                factor["transforms"] = list(factor["transforms"].values())
                # A pass of that release's weaker check is tested again.
                factor["rowwise"] = factor["rowwise"] and (state["frame"] is None or None)
                formula["factors"][code] = factor
        frame = state["frame"]
        for name, levels in formula["variables"].items():
            ordered = levels is not None and frame is not None and frame[name].cat.ordered
            known = {} if levels is None else {"categories": levels, "ordered": bool(ordered)}
            formula["variables"][name] = known
    return {**state, "labels": {}}


def _results_1(state: State) -> State:
    record = state["record"]
    corrected = record["n_groups"] and record["cov_options"].get("df_correction") is not False
    record["df_inference"] = min(record["n_groups"]) - 1 if corrected else None
    if state["bootstrap_results"] is None:
        del state["bootstrap_results"]
    return state


def _choice_1(state: State) -> State:
    table = state["table"]
    used = np.where(table["ks_pvalue"].notna(), state["n_resamples"], 0)
    table.insert(table.columns.get_loc("n_failed") + 1, "n_resamples", used)
    return {**state, "notes": []}


def _model_2(state: State) -> State:
    """One grouping, whose effects were all correlated or all independent, becomes a list."""
    effects, grouping = state["options"].pop("effects"), state["layout"].pop("grouping", None)
    state["options"]["nodes"] = effects and effects["nodes"]
    state["options"]["truncation"] = state["source"] = None
    state["layout"].update(groupings=[], outermost=0 if effects else None)
    if effects:
        parts = ("main",) * effects["main"] + ("zero",) * effects["zero"]
        state["layout"]["groupings"].append(
            {
                **{key: grouping[key] for key in ("name", "labels", "sizes")},
                "effects": grouping["columns"] + ["Intercept"] * effects["zero"],
                "parts": parts,
                "blocks": tuple(range(len(parts))) if effects["independent"] else (0,) * len(parts),
            }
        )
    if state["observations"] and "groups" in (arrays := state["observations"]["arrays"]):
        arrays["groups"] = arrays["groups"][:, None]
    if effects and effects["zero"]:
        _add_random_intercept(state)
    return state


def _add_random_intercept(state: State) -> None:
    """The zero part's becomes the last column of ``exog_re``, which had the main part's alone."""
    if "exog_re" not in (given := state["layout"]["given"]):
        given.append("exog_re")
    if state["observations"]:
        arrays = state["observations"]["arrays"]
        ones = np.ones((len(arrays["endog"]), 1))
        arrays["exog_re"] = np.hstack([arrays.get("exog_re", ones[:, :0]), ones])
    if state["formula"]:
        empty: State = {"columns": [], "terms": [], "dropped": [], "aliases": None, "removed": []}
        coding = state["formula"]["designs"].setdefault("exog_re", empty)
        place, block = len(coding["columns"]), {"factors": [], "contrasts": {}, "width": 1}
        coding["columns"].append("Intercept")
        coding["terms"].append(
            {"name": "Intercept", "factors": [], "columns": (place, place + 1), "blocks": [block]}
        )


def _results_2(state: State) -> State:
    record = state["record"]
    record["standard_cov"] = record.pop("core")
    record["modes"] = [] if record.get("modes") is None else [record["modes"]]
    return state


def _model_3(state: State) -> State:
    state["options"]["var_power"] = None
    state["layout"]["smooths"] = []
    if formula := state["formula"]:
        dispersion = formula.pop("dispersion", None)
        formula["sides"] = {} if dispersion is None else {"dispersion": dispersion}
    return state


_STEPS = [
    {
        "Model": _model_1,
        "FitResults": _results_1,
        "Distribution": lambda state: {**state, "mean_caveat": "", "shares": None},
        "MarginalEffects": lambda state: {**state, "notes": [], "cells": None},
        "Prediction": lambda state: {**state, "linpred": None, "linpred_se": None},
        "BootstrapTest": lambda state: {**state, "refit": "full"},
        "ModelChoice": _choice_1,
        "Screening": _choice_1,
    },
    {"Model": _model_2, "FitResults": _results_2},
    {"Model": _model_3, "Distribution": lambda state: {**state, "truncation": 0, "ones": False}},
]
