"""Predictors in which each linear predictor is its own design, whatever it was made from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._numerics.types import Array
from .likelihood import Predictors


def collapsed(predictors: Predictors, linear: Sequence[Array]) -> tuple[Predictors, Array]:
    """Such predictors and their parameters, from the values of one sample's predictors.

    Rows can then be picked or changed without touching the columns.
    """
    design, params = predictors.design, np.ones(len(linear))
    parts: dict[str, Any] = {"offset": None, "zero_offset": None}
    for i, (matrix, values) in enumerate(zip(predictors.matrices, linear)):
        if matrix is None:
            params[i] = values.item()
        else:
            parts[predictors.fields[i]] = values.reshape(1, 1, -1)
    return Predictors(predictors.family, replace(design, **parts)), params
