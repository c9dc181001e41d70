"""A fit's random effects as labelled tables."""

from __future__ import annotations

from typing import TypeAlias

import pandas as pd

from .._checks import NotValid
from .._fitting.record import Fit

Tables: TypeAlias = pd.DataFrame | dict[str, pd.DataFrame]


def require_effects(fit: Fit) -> None:
    if not fit.family.terms:
        raise NotValid(
            "This model has no random effects. A formula adds them as in 'y ~ x + (1 | id)'."
        )


def covariance(fit: Fit) -> Tables:
    tables = []
    for (term, scales), names in zip(
        fit.family.scale_slices(len(fit.params)), fit.spec.effect_names
    ):
        loading = term.loading(fit.params[scales])
        tables.append(pd.DataFrame(loading @ loading.T, names, names))
    return _by_grouping(fit, tables)


def modes(fit: Fit) -> Tables:
    found = zip(fit.estimates.modes, fit.layout.groupings, fit.spec.effect_names)
    return _by_grouping(
        fit, [pd.DataFrame(x, grouping.labels, names, copy=True) for x, grouping, names in found]
    )


def _by_grouping(fit: Fit, tables: list[pd.DataFrame]) -> Tables:
    """The table of a single grouping stands by itself."""
    require_effects(fit)
    if len(tables) == 1:
        return tables[0]
    return {grouping.name: table for grouping, table in zip(fit.layout.groupings, tables)}
