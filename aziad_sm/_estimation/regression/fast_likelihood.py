"""A fast log-likelihood, gradient and Hessian for the negative binomial regressions.

It covers the negative binomial with ``p=2`` and its special cases, the Poisson and the geometric:
plain, zero-truncated, or zero-inflated with a logit link. The derivatives are written out by hand,
since on small samples the general chain rule of ``Likelihood`` spends its time on Python calls.
Only the search uses this module: what a fit reports comes from ``Likelihood``.

With ``u = mean / r`` the log mass is ``log P(0) + y log(u / (1 + u)) + log C(y + r - 1, y)``, where
``log P(0) = -r log(1 + u)``. A treatment of zeros changes only the first term, and the last needs
no rows, only the frequencies of the counts.

Points are (starts, parameters), and each row's terms (starts, rows).
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._distributions.baselines import BASELINES
from ..._distributions.zeros import INFLATED, PLAIN, TRUNCATED
from ..._numerics.gamma import stirling
from ..._numerics.types import Array, Ints
from ..model.design import of_samples
from ..model.likelihood import Likelihood
from ..model.parts import MAIN, ZERO
from ..model.predictors import cross_products, predictor_of, sum_against
from ..tables.frequencies import Tables
from ..transforms.shapes import ShapeCoordinates

# The value of r where it is no parameter. At 1e25 no count below 1e8 can tell it from infinity.
_FIXED_R = {BASELINES["Poisson"]: 1e25, BASELINES["Geometric"]: 1.0}
_COVERED = {MAIN, ZERO, f"{MAIN} offset", f"{ZERO} offset", "weights", "trials"}
_TABULATED = 200  # counts up to here are summed term by term
_HEAD = 24  # if there are larger ones, Stirling's series takes over from here
_STRAIGHT = 200.0  # beyond this log(u), all is linear in it


def has_fast_objective(likelihood: Likelihood) -> bool:
    """Whether the formulas here cover this model, and keep their digits on these counts."""
    family, y = likelihood.family, likelihood.y
    weights = 1.0 if likelihood.weights is None else likelihood.weights
    logit_inflation = family.zeros == INFLATED and family.link.name == "logit"
    return (
        (family.baseline in _FIXED_R or family.baseline == BASELINES["NegativeBinomial"])
        and (family.zeros in (PLAIN, TRUNCATED) or logit_inflation)
        and likelihood.features <= _COVERED
        and likelihood.main.has_constant
        and bool(((y - 300) * weights).sum(axis=1).max() < 1e6)
    )


class FastObjective:
    """The likelihood as a function of the coefficients and of ``r``'s bounded coordinate.

    As in ``ShapeCoordinates``, a truncated model's intercept is that of ``mean * (1 + 1 / r)``.
    """

    def __init__(self, likelihood: Likelihood, coordinates: ShapeCoordinates) -> None:
        self.likelihood, self.coordinates = likelihood, coordinates
        self.fixed_r = _FIXED_R.get(likelihood.family.baseline)
        self.main = likelihood.main.params
        self.lowest_count = coordinates.extent.lowest_count if self.fixed_r is None else 0.0
        self.binomial_sums = _LogBinomialSums(likelihood.y, likelihood.weights)
        self.small = coordinates.extent.small
        self.length = np.log(coordinates.extent.large / self.small)

    def bounds(self, sample: Ints) -> tuple[Array, Array]:
        upper = np.full((len(sample), self.main.stop + (self.fixed_r is None)), np.inf)
        lower = -upper
        if self.fixed_r is None:
            lower[:, -1], upper[:, -1] = (side[sample, 1] for side in self.coordinates.bounds())
        return lower, upper

    def locate(self, params: Array, sample: Ints) -> Array:
        x = params.copy()
        if self.fixed_r is None:
            x[:, self.main.start] += np.log1p(self.lowest_count * params[:, -1])
            x[:, -1] = self.coordinates.take(sample).axes()[0].position(1 / params[:, -1])
        return x

    def params(self, x: Array, sample: Ints) -> Array:
        params = x.copy()
        if self.fixed_r is None:
            params[:, -1] = 1 / self._r(x[:, -1], sample)[0]
            params[:, self.main.start] -= np.log1p(self.lowest_count * params[:, -1])
        return params

    def _r(self, position: Array, sample: Ints) -> tuple[Array, Array, Array]:
        """``r``, and two derivatives of its log."""
        low, high = 1 / np.expm1(position), 1 / np.expm1(self.length[sample] - position)
        slope = 1 + low + high
        return self.small[sample] * (1 + high) / low, slope, slope * (high - low)

    def evaluate(self, x: Array, sample: Ints) -> tuple[Array, Array, Array]:
        batch, size = x.shape
        if self.fixed_r is None:
            r, slope, second_derivative = self._r(x[:, -1], sample)
        else:
            r = np.full(batch, self.fixed_r)
        gradient, hessian = np.zeros((batch, size)), np.zeros((batch, size, size))
        value, by_r, by_r_r = self.binomial_sums.at(r[:, None], self.lowest_count, sample)
        for some, piece in self.likelihood.of_samples(sample).pieces(batch):
            value[some] += self._add_rows(
                piece, x[some], r[some, None], gradient[some], hessian[some]
            )
        if self.fixed_r is None:
            by_r += gradient[:, -1]
            gradient[:, -1] = by_r * slope
            hessian[:, -1, -1] = (
                hessian[:, -1, -1] + by_r_r
            ) * slope * slope + by_r * second_derivative
            hessian[:, :-1, -1] *= slope[:, None]
            hessian[:, -1, :-1] = hessian[:, :-1, -1]
        return value, gradient, hessian

    def _add_rows(
        self, piece: Likelihood, x: Array, r: Array, gradient: Array, hessian: Array
    ) -> Array:
        """The rows' sum. Their derivatives by the coefficients and ``log(r)`` are added on."""
        y, zeros, main = piece.y, piece.family.zeros, self.main
        main_matrix, offset, *_ = piece.design[MAIN]
        weights, free = piece.weights, self.fixed_r is None

        def weighted(part: Array) -> Array:
            return part if weights is None else part * weights

        predictor = predictor_of(main_matrix, x[:, main])
        if offset is not None:
            predictor += offset
        log_u = predictor - np.log(r + self.lowest_count)
        far = not np.abs(log_u).max() < _STRAIGHT
        within = np.clip(log_u, -_STRAIGHT, _STRAIGHT) if far else log_u
        u = np.exp(within)
        log_total = np.log1p(u) + np.maximum(log_u - within, 0) if far else np.log1p(u)
        rest = 1 / (1 + u)
        share = u * rest
        log_zero, fall = log_total * -r, share * r  # and its slope by the predictor, negated

        # The zeros' term, with its first and second derivative by log P(0).
        first: Array | float = 1.0
        second = None
        if zeros.has_part:
            zero = self.likelihood[ZERO].params
            zero_matrix, zero_offset, *_ = piece.design[ZERO]
            odds = predictor_of(zero_matrix, x[:, zero])
            if zero_offset is not None:
                odds += zero_offset
            value, first, second, by_odds, by_odds_odds = _inflate(y, odds, log_zero)
        elif zeros.truncates:
            odds = 1 / np.expm1(np.minimum(-log_zero, 300))
            value, first = np.log(odds) + np.minimum(log_zero + 300, 0), 1 + odds
            second = first * odds
            if far:
                value -= np.minimum(log_u - within, 0)
        else:
            value = log_zero

        own = first * fall
        pull = own + y * share
        spread = pull * rest
        curvature = -spread
        if second is not None:
            via_zero = second * fall
            curvature += via_zero * fall
        gradient[:, main] += sum_against(main_matrix, weighted(y - pull))
        hessian[:, main, main] += cross_products(main_matrix, weighted(curvature), main_matrix)
        if zeros.has_part:
            gradient[:, zero] += sum_against(zero_matrix, weighted(by_odds))
            hessian[:, zero, zero] += cross_products(
                zero_matrix, weighted(by_odds_odds), zero_matrix
            )
            mixed = cross_products(zero_matrix, weighted(via_zero), main_matrix)
            hessian[:, zero, main] += mixed
            hessian[:, main, zero] += mixed.transpose(0, 2, 1)

        if free:
            if self.lowest_count:  # log(u) falls by less than log(r) rises
                rate = r / (r + self.lowest_count)
                own_r, pull, spread, fall = own * rate, pull * rate, spread * rate, fall * rate
                by_r_r = (
                    2 * own_r + pull * (self.lowest_count / (r + self.lowest_count)) - spread * rate
                )
            else:
                by_r_r = 2 * own - spread
            scaled, by_main_r = first * log_zero, spread - own
            by_r_r += scaled
            if second is not None:
                zero_by_r = log_zero + fall
                through = second * zero_by_r
                by_r_r += through * zero_by_r
                by_main_r -= via_zero * zero_by_r
                if zeros.has_part:
                    hessian[:, zero, -1] -= sum_against(zero_matrix, weighted(through))
            gradient[:, -1] += weighted(scaled + pull).sum(axis=1)
            hessian[:, main, -1] += sum_against(main_matrix, weighted(by_main_r))
            hessian[:, -1, -1] += weighted(by_r_r).sum(axis=1)
        return weighted(value + y * (predictor - log_total)).sum(axis=1)


def _inflate(y: Array, odds: Array, log_zero: Array) -> tuple[Array, Array, Array, Array, Array]:
    """``log(phi [y = 0] + (1 - phi) P(0))``, two derivatives by ``log P(0)``, two by ``odds``."""
    extra = np.where(y == 0, odds, -np.inf)
    gap = extra - log_zero
    ratio = np.exp(np.maximum(-np.abs(gap), -300))  # exp is slow where it underflows
    larger = 1 / (1 + ratio)
    smaller = ratio * larger
    own, both = np.where(gap > 0, smaller, larger), smaller * larger

    ratio = np.exp(np.maximum(-np.abs(odds), -300))
    likelier = 1 / (1 + ratio)
    rarer = ratio * likelier
    value = np.maximum(extra, log_zero) - np.maximum(odds, 0) + np.log(likelier / larger)
    return value, own, both, np.where(odds > 0, rarer, likelier) - own, both - rarer * likelier


class _LogBinomialSums:
    """Each sample's sum of ``log C(y + r - 1, y) - y log(r + lowest_count)``."""

    def __init__(self, y: Array, weights: Array | None) -> None:
        y, counts = np.broadcast_arrays(y, 1.0 if weights is None else weights)
        largest = int(y.max())
        head = largest if largest <= _TABULATED else _HEAD
        cells = np.minimum(y, head).astype(np.intp) + (head + 1) * np.arange(len(y))[:, None]
        tallies = np.bincount(cells.ravel(), counts.ravel(), len(y) * (head + 1))
        self.steps = np.arange(float(head))
        self.above = tallies.reshape(len(y), -1)[:, :0:-1].cumsum(axis=1)[:, ::-1].copy()
        self.factorials = self.above @ np.log1p(self.steps)
        self.beyond: Array | None = None
        if head < largest:
            tail = Tables.from_rows(np.maximum(y - head, 0), counts)
            self.factorials += tail.total(
                special.gammaln(tail.values + head + 1) - special.gammaln(head + 1)
            )
            # An empty first cell marks where the head ends.
            self.beyond = np.column_stack([np.zeros(len(y)), tail.values])
            self.counts = np.column_stack([np.zeros(len(y)), tail.counts])

    def at(self, r: Array, lowest_count: float, sample: Ints) -> Array:
        """The sum and its two derivatives by ``log(r)``, stacked."""
        base = r + lowest_count
        rate, moved = r / base, r + self.steps
        share = r / moved
        terms = np.array([np.log(moved / base), share - rate, share * (self.steps / moved)])
        if lowest_count:
            terms[2] -= rate / base
        total = (terms * of_samples(self.above, sample)).sum(axis=2)
        if self.beyond is not None:
            beyond, begin = of_samples(self.beyond, sample), r + len(self.steps)
            end, growth = begin + beyond, np.log1p(beyond / begin)
            terms = stirling(end, True)
            terms -= terms[:, :, :1]
            terms[0] += end * growth + beyond * (np.log(begin / base) - 1)
            terms[1] = r * (terms[1] + growth) - beyond * rate
            terms[2] = terms[1] + r * r * (terms[2] - beyond / begin / end) + beyond * rate * rate
            total += (terms * of_samples(self.counts, sample)).sum(axis=2)
        total[0] -= of_samples(self.factorials, sample)
        return total
