"""A fit's random effects as labelled tables."""

from __future__ import annotations

import pandas as pd

from .._checks import NotValid
from .._fitting.record import Fit

_NONE = "This model has no random effects. A formula adds them as in 'y ~ x + (1 | id)'."


def covariance(fit: Fit) -> pd.DataFrame:
    if (effects := fit.family.effects) is None:
        raise NotValid(_NONE)
    loading, names = effects.loading(fit.params[-len(effects.ranges) :]), fit.spec.effect_names
    return pd.DataFrame(loading @ loading.T, names, names)


def modes(fit: Fit) -> pd.DataFrame:
    if fit.layout.grouping is None:
        raise NotValid(_NONE)
    return pd.DataFrame(
        fit.estimates.modes, fit.layout.grouping["labels"], fit.spec.effect_names, copy=True
    )
