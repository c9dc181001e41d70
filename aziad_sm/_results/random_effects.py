"""A fit's random effects as labelled tables."""

from __future__ import annotations

import pandas as pd

from .._checks import NotValid
from .._fitting.record import Fit


def covariance(fit: Fit) -> pd.DataFrame:
    tables = []
    for (term, scales), names in zip(
        fit.family.scale_slices(len(fit.params)), fit.spec.effect_names
    ):
        loading = term.loading(fit.params[scales])
        tables.append(pd.DataFrame(loading @ loading.T, names, names))
    return _only(tables)


def modes(fit: Fit) -> pd.DataFrame:
    found = zip(fit.estimates.modes, fit.layout.groupings, fit.spec.effect_names)
    return _only(
        [pd.DataFrame(x, grouping.labels, names, copy=True) for x, grouping, names in found]
    )


def _only(tables: list[pd.DataFrame]) -> pd.DataFrame:
    if not tables:
        raise NotValid(
            "This model has no random effects. A formula adds them as in 'y ~ x + (1 | id)'."
        )
    (table,) = tables
    return table
