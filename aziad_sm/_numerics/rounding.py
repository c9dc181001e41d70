"""Whole numbers that floating-point arithmetic has nudged, as in ``0.07 * 100``."""

from __future__ import annotations

import numpy as np

from .types import Array


def snap_to_whole(x: Array) -> Array:
    """``x`` with each value that is within rounding error of a whole number made that number."""
    whole = np.rint(x)
    with np.errstate(invalid="ignore"):
        near = np.abs(x - whole) <= np.clip(1e-9 * np.abs(whole), 1e-9, 1e-3)
    return np.where(near, whole + 0.0, x)  # adding zero turns -0.0 into 0.0
