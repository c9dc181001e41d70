"""Outcomes drawn from a fit, for its own rows or for new ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import choose
from ..._estimation.integrators import integrator_of
from ..._estimation.model.predictors import Predictors
from ..._estimation.problem import usable
from ..._fitting.record import Fit
from ..._input.frames import Source
from ..._input.new_rows import Rows
from ..._numerics.types import Array
from .conditional import at_modes, check_effects, with_effects

_DRAWS_AT_ONCE = 500_000


def simulate(
    fit: Fit, rows: Rows, exog: Any, effects: str, n_samples: int, rng: np.random.Generator
) -> Array:
    """Rows by samples. ``exog`` is what ``rows`` were read from, or None for the fitted ones."""
    if choose("effects", effects, ("new", "conditional", "zero")) != "new":
        check_effects(fit, effects)
    if effects != "zero":
        _require_groups(fit, rows)
    if effects == "zero":
        rows = with_effects(fit, rows, effects)
    elif effects == "conditional":
        rows = at_modes(fit, rows, "new effects")
    if effects != "zero" and exog is not None and fit.family.terms:
        rows = _with_own_groups(fit, rows, Source(exog))

    predictors, drawn = rows.predictors, np.empty((len(rows), n_samples))
    step = max(_DRAWS_AT_ONCE // max(len(rows), 1), 1)
    with np.errstate(all="ignore"):
        params = usable(fit.params, predictors.ranges)[None]
        if any(x.columns.any() for x in predictors.design.terms):
            mixture = integrator_of(fit.family).mixture(predictors, params)
        else:
            mixture = predictors.mixture(params)
        for block in np.split(drawn, range(step, n_samples, step), axis=1):
            block[:] = mixture.sample(rng, block.shape[::-1]).T
    if rows.no_trials is not None:
        drawn[rows.no_trials] = 0
    drawn[rows.incomplete] = np.nan
    whole = fit.family.baseline.discrete and np.all(drawn < 2.0**63)
    return drawn.astype(np.int64) if whole else drawn


def caps_of_new_rows(fit: Fit, exog: Any, given: Any) -> Any:
    """``censor_above`` as given, or else as the model has it: one number, or a column's name."""
    if given is not None or exog is None or "censor_above" not in fit.layout.given:
        return given
    formula = fit.spec.formula
    column = formula and formula.columns.get("censor_above")
    if isinstance(column, str) and column in getattr(exog, "columns", exog):
        return Source(exog)[column]
    if fit.layout.cap is None:
        raise ValueError(
            "The model's rows have caps of their own, so new rows need censor_above too. For "
            "draws that are not censored, pass censor_above=np.inf."
        )
    return fit.layout.cap


def _require_groups(fit: Fit, rows: Rows) -> None:
    for grouping, term in zip(fit.layout.groupings, rows.predictors.design.terms):
        if term.groups is None:
            raise ValueError(
                "The rows of a group share its effects, so simulate needs each new row's group: "
                f"a data frame with {grouping.columns_in_words}."
            )


def _with_own_groups(fit: Fit, rows: Rows, source: Source) -> Rows:
    """With the groups numbered afresh, since those that the fit has not seen all have one code."""
    design, incomplete, terms = rows.predictors.design, rows.incomplete, []
    for grouping, term in zip(fit.layout.groupings, design.terms):
        codes = grouping.own_groups(source)
        incomplete = incomplete | (codes < 0)
        terms.append(term._replace(groups=np.maximum(codes, 0.0)[None]))
    predictors = Predictors(fit.family, replace(design, terms=tuple(terms)))
    return replace(rows, predictors=predictors, incomplete=incomplete)
