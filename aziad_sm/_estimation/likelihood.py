"""The log-likelihood of any family, with or without covariates, and its derivatives.

Each parameter is a predictor with a design of its own, constant unless it has covariates: the
zero part if there is one, then the baseline's. Derivatives by predictor are found row by row and
summed against those designs.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._distributions.baselines import Jets, Parameter
from .._distributions.mixture import Mixture
from .._distributions.zeros import IDENTITY, ZeroPart
from .._numerics.jets import Array, Jet, compose, values, variables
from .design import Design, of_samples
from .family import Family

_CELLS = 12_000  # evaluated at once, so that the work stays in the processor's cache
COEFFICIENT = Parameter("", lower=-np.inf)


@dataclass(frozen=True)
class Predictors:
    """A family on a design: the map from parameter vectors to each row's distribution."""

    family: Family
    design: Design

    @property
    def regression(self) -> bool:
        return self.design.main is not None

    @property
    def matrices(self) -> list[Array | None]:
        """Each predictor's design, or None for a single parameter."""
        if not self.regression:
            return [None] * len(self.family.natural)
        parts = [self.design.zero] * self.family.zeros.has_part + [self.design.main]
        return parts + [None] * len(self.family.baseline.shapes)

    @property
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
        return (COEFFICIENT,) * self.slices[self.main_index].stop + self.family.baseline.shapes

    def linear(self, params: Array) -> list[Array]:
        """The value of each predictor, samples by rows."""
        out = []
        for matrix, columns in zip(self.matrices, self.slices):
            own = params[:, columns]
            if matrix is None:
                out.append(own)
            else:
                out.append(own @ matrix[0] if len(matrix) == 1 else (own[:, None] @ matrix)[:, 0])
        if self.design.offset is not None:
            out[self.main_index] = out[self.main_index] + self.design.offset
        return out

    def at(self, params: Array, derivatives: bool) -> tuple[Jets, ZeroPart | None]:
        """The canonical parameters and the zero part, with derivatives by predictor."""
        return self.at_linear(self.linear(params), derivatives)

    def at_linear(self, linear: list[Array], derivatives: bool) -> tuple[Jets, ZeroPart | None]:
        family, baseline = self.family, self.family.baseline
        jets = variables(linear, derivatives)
        main, *rest = jets[self.main_index :]
        if self.regression:
            bound = baseline.predictor_bound
            main = Jet(np.clip(main.value, -bound, bound), main.first)
            canonical = baseline.from_regression(main, *rest)
        else:
            canonical = baseline.from_natural(main, *rest)
        if baseline.known_trials:
            trials = family.trials if self.design.trials is None else self.design.trials
            canonical = (*canonical, Jet(np.array(trials, ndmin=2)))
        link = family.link if self.regression else IDENTITY
        return canonical, link(jets[0]) if family.zeros.has_part else None

    def mixture(self, params: Array) -> Mixture:
        zeros, baseline = self.family.zeros, self.family.baseline
        canonical, zero = self.at(params, False)
        logs = (
            zeros.log_zero(baseline, canonical, zero),
            zeros.log_nonzero(baseline, canonical, zero),
        )
        return Mixture(baseline, logs[0].value, logs[1].value, values(canonical)).map(np.atleast_2d)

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
            gradient[:, slices[i]] += _sum_against(matrices[i], weighted(part))
        for (i, j), part in terms.second.items():
            left, right, part = matrices[i], matrices[j], weighted(part)
            # Single parameters come last, so only the right-hand design can be the absent one.
            if right is None:
                block = _sum_against(left, part)[:, :, None]
            else:
                block = (left * part[:, None, :]) @ right.transpose(0, 2, 1)
            hessian[:, slices[i], slices[j]] += block
            if i != j:
                hessian[:, slices[j], slices[i]] += block.transpose(0, 2, 1)


def _sum_against(matrix: Array | None, part: Array) -> Array:
    if matrix is None:
        return part.sum(axis=1, keepdims=True)
    return part @ matrix[0].T if len(matrix) == 1 else (matrix @ part[:, :, None])[:, :, 0]


@dataclass(frozen=True)
class Likelihood(Predictors):
    """Predictors with outcomes and frequency weights, laid out like the design."""

    y: Array
    weights: Array | None = None

    def of_samples(self, samples: Array) -> Likelihood:
        if len(self.y) == 1 and (self.weights is None or len(self.weights) == 1):
            return self
        design = self.design.map(lambda x: of_samples(x, samples))
        y = of_samples(self.y, samples)
        weights = of_samples(self.weights, samples)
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
                yield samples, some._of_rows(slice(start, start + _CELLS))

    def _of_rows(self, rows: slice) -> Likelihood:
        weights = None if self.weights is None else self.weights[:, rows]
        design = self.design.map(lambda x: x[..., rows])
        return replace(self, design=design, y=self.y[:, rows], weights=weights)

    def terms(self, params: Array, derivatives: bool) -> Jet:
        """Each row's log-likelihood, unweighted, with derivatives by predictor."""
        family = self.family
        terms = family.zeros.log_likelihood(family.baseline, self.y, *self.at(params, derivatives))
        if self.weights is not None and not self.weights.all():
            return terms.where(self.weights > 0)
        return terms

    def _total(self, terms: Jet) -> Array:
        return (terms.value if self.weights is None else terms.value * self.weights).sum(axis=1)

    def value(self, params: Array) -> Array:
        total = np.zeros(len(params))
        for samples, piece in self.pieces(len(params)):
            total[samples] += piece._total(piece.terms(params[samples], False))
        return total

    def evaluate(self, params: Array) -> tuple[Array, Array, Array]:
        """The log-likelihood, its gradient and its Hessian at each row of ``params``."""
        batch, size = params.shape
        total = np.zeros(batch)
        gradient = np.zeros((batch, size))
        hessian = np.zeros((batch, size, size))
        for samples, piece in self.pieces(batch):
            terms = piece.terms(params[samples], True)
            total[samples] += piece._total(terms)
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
        canonical, zero = self.at(params, True)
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
