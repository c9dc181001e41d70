"""The values of a fitted smooth, with their errors."""

from __future__ import annotations

import numpy as np

from ..._fitting.record import Fit
from ..._fitting.smooths import FittedSmooth, transform_of
from ..._numerics.types import Array


def curve(fit: Fit, smooth: FittedSmooth, points: Array) -> tuple[Array, Array]:
    """At ``points``, as (rows, variables). The errors are NaN on a boundary."""
    term = smooth.term
    columns = transform_of(fit.spec, term).splines()[term.number].columns(points)
    rows = np.zeros((len(points), len(fit.params)))
    rows[:, smooth.places] = columns[:, term.places >= 0]
    values = rows @ fit.params
    variance = np.where(
        fit.uncertainty.estimable(rows), fit.uncertainty.variance(rows, values), np.nan
    )
    return values, np.sqrt(variance)
