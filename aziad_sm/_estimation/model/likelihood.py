"""The log-likelihood of any family, with or without covariates, and its derivatives.

Each parameter is a predictor with a design of its own, constant unless it has covariates: the
zero part if there is one, then the baseline's. Derivatives by predictor are found row by row and
summed against those designs.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._distributions.baselines import CountBaseline, Jets, Parameter
from ..._distributions.mixture import Mixture
from ..._distributions.zeros import IDENTITY, ZeroPart
from ..._numerics.jets import Jet, compose, constants, values, variables
from ..._numerics.types import Array, Mask, Selection
from .design import Design, of_samples
from .extreme_predictors import extreme_terms
from .family import Family

_CELLS = 12_000  # evaluated at once, so that the work stays in the processor's cache
_REMEMBERED = 2_000  # up to this many rows, the latest derivatives are kept
_OVERFLOW = 700.0  # the exponential of a predictor beyond this leaves floating point
COEFFICIENT = Parameter("", lower=-np.inf)


@dataclass(frozen=True)
class Predictors:
    """A family on a design: the map from parameter vectors to each row's distribution."""

    family: Family
    design: Design

    @property
    def regression(self) -> bool:
        return self.design.main is not None

    @cached_property
    def matrices(self) -> list[Array | None]:
        """Each predictor's design, or None for a single parameter."""
        if not self.regression:
            return [None] * len(self.family.natural)
        return [getattr(self.design, x) for x in self.fields] + [None] * len(
            self.family.scalar_parameters
        )

    @property
    def fields(self) -> list[str]:
        """The design's name for each predictor that has columns."""
        family = self.family
        return (
            ["zero"] * family.zeros.has_part + ["main"] + ["disp"] * family.dispersed
        ) * self.regression

    @property
    def n_coefficients(self) -> int:
        return self.slices[len(self.fields) - 1].stop if self.regression else 0

    @cached_property
    def slices(self) -> list[slice]:
        out, start = [], 0
        for matrix in self.matrices:
            stop = start + (1 if matrix is None else matrix.shape[1])
            out.append(slice(start, stop))
            start = stop
        return out

    @property
    def main_index(self) -> int:
        """The number of the baseline's first predictor."""
        return int(self.family.zeros.has_part)

    @property
    def ranges(self) -> tuple[Parameter, ...]:
        if not self.regression:
            return self.family.natural
        return (COEFFICIENT,) * self.n_coefficients + self.family.scalar_parameters

    @property
    def trials(self) -> Array:
        """The number of trials of each row, for a baseline that takes them as data."""
        given = self.design.trials
        return np.array(self.family.trials, float, ndmin=2) if given is None else given

    def linear(self, params: Array) -> list[Array]:
        """The value of each predictor, samples by rows."""
        out = []
        for matrix, columns in zip(self.matrices, self.slices):
            own = params[:, columns]
            out.append(own if matrix is None else predictor_of(matrix, own))
        if self.design.offset is not None:
            out[self.main_index] = out[self.main_index] + self.design.offset
        if self.design.zero_offset is not None and self.main_index:
            out[0] = out[0] + self.design.zero_offset
        return out

    def at(self, params: Array, derivatives: bool) -> tuple[Jets, ZeroPart | None]:
        """The canonical parameters and the zero part, with derivatives by predictor.

        They are for predictions: true as far as floating point goes, and a mean may be infinite.
        """
        return self.for_prediction(self.linear(params), derivatives)

    def for_prediction(
        self, linear: list[Array], derivatives: bool, finite: bool = False
    ) -> tuple[Jets, ZeroPart | None]:
        """As ``at``, from the predictors. Random effects are not added to them."""
        baseline, highest = self.family.baseline, _OVERFLOW if finite else np.inf
        if self._far(linear) is None:
            return self.at_linear(linear, derivatives)
        # Chances and truncated counts have long reached their limits at half the range, and
        # their formulas take squares.
        lowest = -_OVERFLOW / 2 if baseline.discrete and self.family.truncated else -_OVERFLOW
        if baseline.ratio_of == "odds":
            highest = _OVERFLOW / 2
        else:
            self._warn_of_overflow(linear)
        return self.at_linear(linear, derivatives, (lowest, highest))

    def _warn_of_overflow(self, linear: list[Array]) -> None:
        """A tiny shape leaves mass on small counts even at a mean that cannot be represented."""
        baseline, beyond = self.family.baseline, linear[self.main_index] > _OVERFLOW
        if isinstance(baseline, CountBaseline) and beyond.any():
            canonical = self.at_linear(linear, False, (0.0, _OVERFLOW / 2))[0]
            if np.any(beyond & (baseline.log_zero(*canonical).value > -15)):
                warnings.warn(
                    f"The main part's linear predictor exceeds {_OVERFLOW:.0f} in some rows. "
                    "Their means overflow, and their predicted probabilities are too low. "
                    "Check the offset and look for outlying covariates.",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def _far(self, linear: list[Array]) -> Mask | None:
        """Where the main predictor is beyond the baseline's bound, or None if nowhere."""
        if not self.regression:
            return None
        far = np.abs(linear[self.main_index]) > self.family.baseline.predictor_bound
        return far if far.any() else None

    def at_linear(
        self, linear: list[Array], derivatives: bool, within: tuple[float, float] | None = None
    ) -> tuple[Jets, ZeroPart | None]:
        """As ``at``, with the main predictor held ``within`` limits, by default its bound."""
        family, baseline = self.family, self.family.baseline
        jets = variables(linear, derivatives)
        main, *rest = jets[self.main_index :]
        if self.regression:
            lowest, highest = within or (-baseline.predictor_bound, baseline.predictor_bound)
            main = Jet(np.minimum(np.maximum(main.value, lowest), highest), main.first)
            canonical = baseline.from_regression(main, *family.baseline_shapes(rest))
        else:
            canonical = baseline.from_natural(main, *rest)
        if baseline.known_trials:
            canonical = (*canonical, Jet(self.trials))
        link = family.link if self.regression else IDENTITY
        return canonical, link(jets[0]) if family.zeros.has_part else None

    def mixture(self, params: Array) -> Mixture:
        return self.mixture_of(*self.for_prediction(self.linear(params), False, finite=True))

    def mixture_of(self, canonical: Jets, zero: ZeroPart | None) -> Mixture:
        zeros, baseline = self.family.zeros, self.family.baseline
        logs = (
            zeros.log_zero(baseline, canonical, zero),
            zeros.log_nonzero(baseline, canonical, zero),
        )
        return Mixture(baseline, logs[0].value, logs[1].value, values(canonical)).map(np.atleast_2d)

    def predictor_unit(self, params: Array) -> float:
        """A sizeable change in the baseline's first predictor, which may have the data's units."""
        family = self.family
        if np.isfinite(family.baseline.predictor_bound):
            return 1.0
        main, *rest = (x.mean() for x in self.linear(params[None])[self.main_index :])
        shapes = values(family.baseline_shapes(constants(rest)))
        return family.baseline.predictor_unit(main, *map(float, shapes))

    def by_parameter(self, first: dict[int, Array], rows: int) -> Array:
        """Derivatives by predictor, of one sample, as a rows-by-parameters matrix."""
        out = np.zeros((rows, self.slices[-1].stop), order="F")
        for i, (matrix, columns) in enumerate(zip(self.matrices, self.slices)):
            if i in first:
                slope = np.broadcast_to(first[i], (1, rows))
                out[:, columns] = (slope if matrix is None else matrix[0] * slope).T
        return out

    def add_sums(self, terms: Jet, weights: Array | None, gradient: Array, hessian: Array) -> None:
        """Add the weighted sums over rows of the derivatives in ``terms``."""
        matrices = self.matrices
        slices = self.slices
        shape = terms.value.shape

        def weighted(part: Array) -> Array:
            part = part if np.shape(part) == shape else np.broadcast_to(part, shape)
            return part if weights is None else part * weights

        for i, part in terms.first.items():
            gradient[:, slices[i]] += sum_against(matrices[i], weighted(part))
        for (i, j), part in terms.second.items():
            left, right, part = matrices[i], matrices[j], weighted(part)
            # Single parameters come last, so only the right-hand design can be the absent one.
            if left is None or right is None:
                block = sum_against(left, part)[:, :, None]
            else:
                block = cross_products(left, part, right)
            hessian[:, slices[i], slices[j]] += block
            if i != j:
                hessian[:, slices[j], slices[i]] += block.transpose(0, 2, 1)


def predictor_of(matrix: Array, coefficients: Array) -> Array:
    """Samples by rows, from a design that the samples may share."""
    return coefficients @ matrix[0] if len(matrix) == 1 else (coefficients[:, None] @ matrix)[:, 0]


def cross_products(left: Array, part: Array, right: Array) -> Array:
    """Each sample's sums over rows of ``part`` times a column of each design."""
    return (left * part[:, None, :]) @ right.transpose(0, 2, 1)


def sum_against(matrix: Array | None, part: Array) -> Array:
    """Each sample's sums over rows of ``part`` times each column."""
    if matrix is None:
        return part.sum(axis=1, keepdims=True)
    return part @ matrix[0].T if len(matrix) == 1 else (matrix @ part[:, :, None])[:, :, 0]


@dataclass(frozen=True)
class Likelihood(Predictors):
    """Predictors with outcomes and frequency weights, laid out like the design."""

    y: Array
    weights: Array | None = None
    slack = 0.0  # how far its value may stray from what its derivatives imply

    @property
    def unit(self) -> float:
        """What a row's information is proportional to. A quasi-likelihood has the data's units."""
        return float(self.y.mean()) if self.family.quasi else 1.0

    def of_samples(self, samples: Selection) -> Likelihood:
        if len(self.y) == 1 and (self.weights is None or len(self.weights) == 1):
            return self
        design = self.design.map(lambda x: of_samples(x, samples))
        y = of_samples(self.y, samples)
        weights = None if self.weights is None else of_samples(self.weights, samples)
        return Likelihood(self.family, design, y, weights)

    def pieces(self, batch: int) -> Iterator[tuple[slice, Likelihood]]:
        """Parts that are small enough to evaluate at once, each with its slice of the samples."""
        rows = self.y.shape[1]
        if batch * rows <= _CELLS:
            yield slice(None), self
            return
        size = max(_CELLS // rows, 1)
        for first in range(0, batch, size):
            samples = slice(first, first + size)
            some = self.of_samples(samples)
            for start in range(0, rows, _CELLS):
                yield samples, some.of_rows(slice(start, start + _CELLS))

    def of_rows(self, rows: Selection) -> Likelihood:
        weights = None if self.weights is None else self.weights[:, rows]
        design = self.design.map(lambda x: x[..., rows])
        return replace(self, design=design, y=self.y[:, rows], weights=weights)

    def terms(self, params: Array, derivatives: bool) -> Jet:
        """Each row's log-likelihood, unweighted, with derivatives by predictor."""
        if not derivatives or len(params) > 1 or self.y.size > _REMEMBERED:
            return self.terms_at(self.linear(params), derivatives)
        # A fit's boundaries, information and scores are all asked for at the same point.
        latest, key = self._latest, params.tobytes()
        terms = latest.get(key)
        if terms is None:
            latest.clear()
            terms = latest[key] = self.terms_at(self.linear(params.copy()), True)
        return terms

    @cached_property
    def _latest(self) -> dict[bytes, Jet]:
        return {}

    def terms_at(self, linear: list[Array], derivatives: bool) -> Jet:
        family = self.family
        canonical, zero = self.at_linear(linear, derivatives)
        terms = family.zeros.log_likelihood(family.baseline, self.y, canonical, zero)
        if (far := self._far(linear)) is not None:
            far, y, *linear = np.broadcast_arrays(far, self.y, *linear)
            known = family.baseline.known_trials
            trials = np.broadcast_to(self.trials, far.shape)[far] if known else None
            with np.errstate(all="ignore"):
                exact = extreme_terms(family, y[far], [x[far] for x in linear], trials, derivatives)
            terms = terms.replaced(far, exact)
        if self.weights is not None and not self.weights.all():
            return terms.where(self.weights > 0)
        return terms

    def total(self, terms: Jet) -> Array:
        return (terms.value if self.weights is None else terms.value * self.weights).sum(axis=1)

    def value(self, params: Array) -> Array:
        total = np.zeros(len(params))
        for samples, piece in self.pieces(len(params)):
            total[samples] += piece.total(piece.terms(params[samples], False))
        return total

    def evaluate(self, params: Array) -> tuple[Array, Array, Array]:
        """The log-likelihood, its gradient and its Hessian at each row of ``params``."""
        batch, size = params.shape
        total = np.zeros(batch)
        gradient = np.zeros((batch, size))
        hessian = np.zeros((batch, size, size))
        for samples, piece in self.pieces(batch):
            terms = piece.terms(params[samples], True)
            total[samples] += piece.total(terms)
            piece.add_sums(terms, piece.weights, gradient[samples], hessian[samples])
        return total, gradient, hessian

    def scores(self, params: Array) -> Array:
        """Each row's unweighted score at one parameter vector."""
        parts = [
            piece.by_parameter(piece.terms(params[None], True).first, piece.y.shape[1])
            for _, piece in self.pieces(1)
        ]
        return np.vstack(parts)

    def information(self, params: Array) -> Array:
        """The expected information of the whole sample at one parameter vector."""
        size = len(params)
        total = np.zeros((1, size, size))
        for _, piece in self.pieces(1):
            terms = Jet(np.zeros(piece.y.shape), None, piece.row_information(params[None]))
            piece.add_sums(terms, piece.weights, np.zeros((1, size)), total)
        return total[0]

    def row_information(self, params: Array) -> dict[tuple[int, int], Array]:
        """That of the event Y = 0, plus the baseline's given Y != 0 times its probability."""
        zeros, baseline = self.family.zeros, self.family.baseline
        canonical, zero = self.at_linear(self.linear(params), True)
        log_zero = zeros.log_zero(baseline, canonical, zero)
        log_nonzero = zeros.log_nonzero(baseline, canonical, zero)
        given = Jet(0.0, None, baseline.nonzero_information(*values(canonical)))
        out = (compose(given, canonical) * np.exp(log_nonzero.value)).second
        for i, by_i in log_zero.first.items():
            for j, by_j in log_nonzero.first.items():
                if i <= j:
                    binary = by_i * by_j
                    out[i, j] = out.get((i, j), 0) - np.where(np.isnan(binary), 0, binary)
        return out
