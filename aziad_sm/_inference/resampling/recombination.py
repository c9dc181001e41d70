"""Many resamples from few simulated samples, for statistics that are sums over independent units.

The rows, or the groups of random effects, are dealt into blocks. Blocks are independent, so taking
each block from a simulated sample of its own, chosen at random, gives another sample from the
model. Its sum costs one addition for each block. With thousands of simulated blocks these sums
have nearly the distribution of fresh ones, and unlike their normal limit they keep its skewness.

Sums by block have the shape (samples, blocks, sums).
"""

from __future__ import annotations

import numpy as np

from ..._numerics.types import Array

# A prime, so that no design that repeats itself leaves a level out of most blocks.
MOST_BLOCKS = 127
# Simulated for each thousand resamples. A variance is then known to 3%, and a mean to 0.07 sd.
_SIMULATED_BLOCKS = 3000
_LEAST_SIMULATED = 40
_LEAST_FOR_A_MEAN = 200


def n_simulated(n_resamples: int, n_blocks: int, mean_known: bool) -> int:
    """How many samples must be simulated to recombine them into ``n_resamples``."""
    least = max(_SIMULATED_BLOCKS / n_blocks, _LEAST_SIMULATED if mean_known else _LEAST_FOR_A_MEAN)
    return min(int(least * max(n_resamples / 1000, 1)), n_resamples)


def recombined(by_block: Array, size: int, rng: np.random.Generator, mean_known: bool) -> Array:
    """The sums of ``size`` resamples. If ``mean_known``, their mean under the model is zero."""
    simulated = len(by_block)
    if simulated == size:
        return by_block.sum(axis=1)
    means = by_block.mean(axis=0)
    total = np.zeros((size, by_block.shape[2]))
    for block in (by_block - means).transpose(1, 0, 2):
        total += block[rng.integers(simulated, size=size)]
    # Deviations from a sample's mean vary too little, and an estimated mean has its own error.
    total *= np.sqrt((simulated + (not mean_known)) / (simulated - 1))
    return total if mean_known else total + means.sum(axis=0)
