"""The log-likelihood of independent rows, with its analytic score and Hessian.

It covers every family, with or without covariates. Whatever a fit reports comes from here; the
fast paths serve the search alone.

Each row's term is a jet (``_numerics/jets.py``) of the shape (samples, rows), with derivatives by
the predictors. Summing those against the designs gives gradients, as (samples, parameters), and
Hessians, as (samples, parameters, parameters).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._distributions.censoring import nonzero_information
from ..._numerics.jets import Jet, compose, values
from ..._numerics.types import Array, Mask, Selection
from .design import Design, of_samples
from .extreme_predictors import extreme_terms
from .outcome import Outcome
from .predictors import Predictors

_CELLS = 12_000  # evaluated at once, so that the work stays in the processor's cache
_REMEMBERED = 2_000  # up to this many rows, the latest derivatives are kept


def with_ridge(
    ridge: Array | None, x: Array, value: Any, gradient: Array, hessian: Array
) -> tuple[Any, Array, Array]:
    """A log-likelihood and its derivatives, less a ridge penalty on the last axis of ``x``."""
    if ridge is None:
        return value, gradient, hessian
    return value - x**2 @ ridge / 2, gradient - ridge * x, hessian - np.diag(ridge)


@dataclass(frozen=True)
class Likelihood(Predictors):
    """Predictors with an outcome. A design's ``ridge`` is taken off the summed value."""

    outcome: Outcome
    slack = 0.0  # how far its value may stray from what its derivatives imply

    @property
    def y(self) -> Array:
        return self.outcome.values

    @property
    def weights(self) -> Array | None:
        return self.outcome.weights

    @property
    def features(self) -> set[str]:
        """What this model has besides a baseline and values. A fast path lists those it covers."""
        found = self.outcome.features | {part.name for part in self.parts}
        found |= {f"{part.name} offset" for part in self.parts if part.offset is not None}
        found |= self.design.columns.keys()
        if self.family.terms:
            found.add("Gaussian terms")
        if self.ridge is not None:
            found.add("ridge")
        return found

    @property
    def unit(self) -> float:
        """What a row's information is proportional to. A quasi-likelihood has the data's units."""
        return float(self.y.mean()) if self.family.quasi else 1.0

    @property
    def is_censored(self) -> Mask:
        return self.y >= (np.inf if self.design.caps is None else self.design.caps)

    @property
    def is_density(self) -> Mask:
        """The rows whose main part's term is the log of a density, and not of a probability."""
        baseline = self.family.baseline
        return ~(((self.y == 0) & baseline.mass_at_zero) | baseline.discrete | self.is_censored)

    def of_samples(self, samples: Selection) -> Likelihood:
        if self.outcome.batch == 1:
            return self
        design = self.design.map(lambda x: of_samples(x, samples))
        return Likelihood(self.family, design, self.outcome.of_samples(samples))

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
        design = self.design.map(lambda x: x[..., rows])
        return type(self)(self.family, design, self.outcome.map(lambda x: x[:, rows]))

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
        caps = self.design.caps
        terms = family.zeros.log_likelihood(family.baseline, self.y, canonical, zero, caps)
        if (far := self.extreme_rows(linear)) is not None:
            far, y, *linear = np.broadcast_arrays(far, self.y, *linear)
            columns = {**self.design.columns, "trials": self.trials}
            flat = {name: np.broadcast_to(x, far.shape)[far] for name, x in columns.items()}
            rows = Predictors(family, replace(Design(), **flat))  # type: ignore[arg-type]
            with np.errstate(all="ignore"):
                exact = extreme_terms(
                    rows, y[far], self.by_name(x[far] for x in linear), derivatives
                )
            terms = terms.replaced(far, exact)
        if self.weights is not None and not self.weights.all():
            return terms.where(self.weights > 0)
        return terms

    def total(self, terms: Jet) -> Array:
        return (terms.value if self.weights is None else terms.value * self.weights).sum(axis=1)

    def by_row(self, params: Array) -> Array:
        """Each row's unweighted log-likelihood at one parameter vector."""
        pieces = self.pieces(1)
        return np.concatenate([piece.terms(params[None], False).value[0] for _, piece in pieces])

    def value(self, params: Array) -> Array:
        total = np.zeros(len(params))
        for samples, piece in self.pieces(len(params)):
            total[samples] += piece.total(piece.terms(params[samples], False))
        return total if self.ridge is None else total - params**2 @ self.ridge / 2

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
        return with_ridge(self.ridge, params, total, gradient, hessian)

    def by_coefficients(self, params: Array) -> tuple[float, Array, Array]:
        """At one parameter vector, the value with its derivatives by the coefficients alone."""
        (value,), (gradient,), (hessian,) = self.evaluate(params[None])
        size = self.n_coefficients
        return value, gradient[:size], hessian[:size, :size]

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
        given = Jet(0.0, None, nonzero_information(baseline, self.design.caps, values(canonical)))
        out = (compose(given, canonical) * np.exp(log_nonzero.value)).second
        for i, by_i in log_zero.first.items():
            for j, by_j in log_nonzero.first.items():
                if i <= j:
                    binary = by_i * by_j
                    out[i, j] = out.get((i, j), 0) - np.where(np.isnan(binary), 0, binary)
        return out
