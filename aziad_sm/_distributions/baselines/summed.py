"""Count baselines whose cdf has no closed form."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._numerics.jets import constants, log_complement
from ..._numerics.summation import summation_rule
from ..._numerics.types import Array
from .counts import LARGEST_DRAW, CountBaseline

_TERM_BY_TERM = 512
_CHUNK = 60_000


class SummedBaseline(CountBaseline):
    """Finds both tails by adding up masses.

    Up to a count of 512 they are added one by one. For larger counts, and for tails so small that a
    subtraction would lose them, ``summation_rule`` replaces the sum by a quadrature.
    """

    def cdf(self, y: Array, *params: Array) -> Array:
        return np.exp(self.log_tail(y, False, *params))

    def sf(self, y: Array, *params: Array) -> Array:
        return np.exp(self.log_tail(y, True, *params))

    def log_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        shape = np.broadcast_shapes(np.shape(y), *map(np.shape, params))
        log_zero = self.log_zero(*constants(params)).value
        y, log_zero, *flat = (np.broadcast_to(x, shape).ravel() for x in (y, log_zero, *params))
        nonzero, head = -np.expm1(log_zero), self._sum_of_masses(y, flat)
        tail = nonzero - head if upper else np.exp(log_zero) + head
        out = np.log(np.minimum(tail, 1))
        ended = y >= np.minimum(self.top(*flat), LARGEST_DRAW)
        out[ended] = -np.inf if upper else 0.0
        rest = np.flatnonzero(~ended & ~(tail > (1e-4 * nonzero if upper else 1e-290)))
        for block in np.array_split(rest, len(rest) // 100 + 1) if rest.size else ():
            out[block] = self._by_quadrature(
                y[block], upper, log_zero[block], [x[block] for x in flat]
            )
        return out.reshape(shape)

    def _sum_of_masses(self, y: Array, params: list[Array]) -> Array:
        """P(0 < Y <= y), or NaN where that takes too many terms."""
        out, low = np.where(y == 0, 0.0, np.nan), 0
        for width in (2**k for k in range(2, _TERM_BY_TERM.bit_length())):
            cells, counts, low = (
                np.flatnonzero((y > low) & (y <= width)),
                np.arange(1.0, width + 1),
                width,
            )
            for block in (
                np.array_split(cells, len(cells) * width // _CHUNK + 1) if cells.size else ()
            ):
                masses = np.exp(self.log_pdf(counts, *(x[block, None] for x in params)))
                out[block] = masses.sum(axis=1, where=counts <= y[block, None])
        return out

    def _by_quadrature(self, y: Array, upper: bool, log_zero: Array, params: list[Array]) -> Array:
        """The log of a tail at flat arrays.

        The tail on the side of ``y`` away from the mean is summed, and the other is its complement.
        """
        centre, width = self.bulk(*params)
        spread, above = centre * width, y + 1 > self.moments(*params)[0]
        reach = np.fmin(spread, 3 / np.abs(np.log(self.ratio(y, *params))))
        middle = np.where(above, np.maximum(centre - y, 0) + reach, np.maximum(y - reach, y / 2))
        length = np.where(above, np.minimum(self.top(*params), LARGEST_DRAW) - y, y)
        steps, weights = summation_rule(middle, np.where(above, spread / middle, 1), length)
        masses = self.log_pdf((above * y)[:, None] + steps, *(x[:, None] for x in params))
        total = special.logsumexp(np.where(weights > 0, masses + np.log(weights), -np.inf), axis=1)
        total = np.minimum(np.where(above, total, np.logaddexp(total, log_zero)), 0)
        return np.where(above == upper, total, log_complement(total))
