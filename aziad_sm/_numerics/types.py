"""The kinds of array that the package passes around."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.intp]  # positions, codes and counts of steps

Real: TypeAlias = Array | float  # a scalar broadcasts like an array
Selection: TypeAlias = Ints | Mask | slice  # whatever picks rows
