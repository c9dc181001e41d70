"""Many resamples from few simulated samples, for statistics that are sums over independent units.

The rows, or the groups of random effects, are dealt into blocks. Blocks are independent, so taking
each block from a simulated sample of its own, chosen at random, gives another sample from the
model. Its sum costs one addition for each block. With thousands of simulated blocks these sums
have nearly the distribution of fresh ones, and unlike their normal limit they keep its skewness.

Crossed random effects leave one block, and nothing to recombine. A resample is then a simulated
sample with a little normal noise of the same covariance, shrunk to keep its variance: the smoothed
bootstrap (Silverman and Young 1987). That keeps four fifths of the skewness.

Sums by block have the shape (samples, blocks, sums).
"""

from __future__ import annotations

import numpy as np

from ..._numerics.types import Array, Ints

# A prime, so that no design that repeats itself leaves a level out of most blocks.
MOST_BLOCKS = 127
# Simulated for each thousand resamples. A variance is then known to 3%, and a mean to 0.07 sd.
_SIMULATED_BLOCKS = 3000
_LEAST_SIMULATED = 40
_LEAST_FOR_A_MEAN = 200
_MOST_SIMULATED = 250  # however few the blocks
SHRINKAGE = 0.93  # of a smoothed sample: about Silverman's rule for 200 of them


def n_simulated(n_resamples: int, n_blocks: int, mean_known: bool) -> int:
    """How many samples must be simulated to recombine them into ``n_resamples``."""
    least = min(_SIMULATED_BLOCKS / n_blocks, _MOST_SIMULATED)
    least = max(least, _LEAST_SIMULATED if mean_known else _LEAST_FOR_A_MEAN)
    return min(int(least * max(n_resamples / 1000, 1)), n_resamples)


def smoothed(deviations: Array, size: int, rng: np.random.Generator) -> tuple[Ints, Array]:
    """Which row of ``deviations`` from their mean each of ``size`` resamples has, and those."""
    count = len(deviations)
    picks = (np.arange(size) + rng.integers(count)) % count
    noise = rng.standard_normal((size, count)) @ deviations
    return picks, SHRINKAGE * deviations[picks] + np.sqrt((1 - SHRINKAGE**2) / count) * noise


def recombined(by_block: Array, size: int, rng: np.random.Generator, mean_known: bool) -> Array:
    """The sums of ``size`` resamples. If ``mean_known``, their mean under the model is zero."""
    simulated = len(by_block)
    if simulated == size or (simulated > size and by_block.shape[1] == 1):
        return by_block[:size].sum(axis=1)
    means = by_block.mean(axis=0)
    total = np.zeros((size, by_block.shape[2]))
    if len(means) == 1:
        total = smoothed(by_block[:, 0] - means, size, rng)[1]
    else:
        for block in (by_block - means).transpose(1, 0, 2):
            total += block[rng.integers(simulated, size=size)]
    # Deviations from a sample's mean vary too little, and an estimated mean has its own error.
    total *= np.sqrt((simulated + (not mean_known)) / (simulated - 1))
    return total if mean_known else total + means.sum(axis=0)
