"""Forward-mode automatic differentiation to the second order.

A *jet* is an array of values together with its first and second derivatives by some numbered
variables. Arithmetic on jets applies the chain rule, element by element: ::

    x, y = variables([2.0, 3.0])
    z = x * y.log()
    z.value, z.first[0], z.second[0, 1]  # 2 log(3), log(3) and 1 / 3

Each baseline writes out the derivatives of its log-density by its own parameters. Jets carry them
to whichever parameters a model or a search uses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from .types import Array, Mask, Real

_Key = TypeVar("_Key")
_ONE = np.ones(())  # the slope of a variable by itself; products with it are skipped


class Jet:
    """An array of values with derivatives by numbered variables.

    ``first[i]`` is the derivative by variable ``i``, and ``second[i, j]`` with ``i <= j`` the
    second derivative. Each broadcasts against ``value``. An absent key stands for zero.
    """

    __slots__ = ("first", "second", "value")
    __array_ufunc__ = None  # makes ``array * jet`` call ``Jet.__rmul__``

    def __init__(
        self,
        value: Real,
        first: dict[int, Array] | None = None,
        second: dict[tuple[int, int], Array] | None = None,
    ) -> None:
        self.value: Array = np.asarray(value)
        self.first = first or {}
        self.second = second or {}

    def through(self, value: Array, slope: Array, curvature: Array) -> Jet:
        """The jet of ``f(self)``, given ``f``, ``f'`` and ``f''`` at ``self.value``."""
        first = {i: _times(slope, d) for i, d in self.first.items()}
        second = {key: _times(slope, d) for key, d in self.second.items()}
        for i, by_i in self.first.items():
            scaled = _times(curvature, by_i)
            for j, by_j in self.first.items():
                if i <= j:
                    _add(second, (i, j), _times(scaled, by_j))
        return Jet(value, first, second)

    def map(self, linear: Callable[[Array], Array]) -> Jet:
        """Apply one linear operation, such as a weighted sum, to the value and derivatives."""
        return Jet(
            linear(self.value),
            {i: linear(d) for i, d in self.first.items()},
            {key: linear(d) for key, d in self.second.items()},
        )

    def where(self, keep: Mask) -> Jet:
        """This jet where ``keep`` holds and zero elsewhere, whatever it held there."""
        return self.map(lambda part: np.where(keep, part, 0.0))

    def replaced(self, cells: Mask, other: Jet) -> Jet:
        """A copy in which the flat jet ``other`` fills the elements where ``cells`` is True."""

        def merged(part: Real, replacement: Real) -> Array:
            whole = np.array(np.broadcast_to(part, cells.shape), dtype=float)
            whole[cells] = replacement
            return whole

        first = {
            i: merged(self.first.get(i, 0.0), other.first.get(i, 0.0))
            for i in {*self.first, *other.first}
        }
        second = {
            x: merged(self.second.get(x, 0.0), other.second.get(x, 0.0))
            for x in {*self.second, *other.second}
        }
        return Jet(merged(self.value, other.value), first, second)

    def __add__(self, other: Jet | Real) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        first, second = dict(self.first), dict(self.second)
        for i, d in other.first.items():
            _add(first, i, d)
        for key, d in other.second.items():
            _add(second, key, d)
        return Jet(self.value + other.value, first, second)

    def __mul__(self, other: Jet | Real) -> Jet:
        if not isinstance(other, Jet):
            return self.map(lambda part: part * other)
        product = Jet(self.value * other.value, {0: other.value, 1: self.value}, {(0, 1): _ONE})
        return compose(product, (self, other))

    def __neg__(self) -> Jet:
        return self.map(lambda part: -part)

    def __sub__(self, other: Jet | Real) -> Jet:
        return self + -other

    def __rsub__(self, other: Real) -> Jet:
        return -self + other

    def __truediv__(self, other: Jet | Real) -> Jet:
        return self * (1.0 / other)

    def __rtruediv__(self, other: Real) -> Jet:
        value = other / self.value
        slope = -value / self.value
        return self.through(value, slope, -2 * slope / self.value)

    __radd__ = __add__
    __rmul__ = __mul__

    def exp(self) -> Jet:
        value = np.exp(self.value)
        return self.through(value, value, value)

    def expm1(self) -> Jet:
        slope = np.exp(self.value)
        return self.through(np.expm1(self.value), slope, slope)

    def log(self) -> Jet:
        slope = 1 / self.value
        return self.through(np.log(self.value), slope, -slope * slope)

    def log1p(self) -> Jet:
        slope = 1 / (1 + self.value)
        return self.through(np.log1p(self.value), slope, -slope * slope)

    def expit(self) -> Jet:
        value = 1 / (1 + np.exp(-self.value))
        rest = 1 / (1 + np.exp(self.value))
        return self.through(value, value * rest, value * rest * (rest - value))

    def log_complement(self) -> Jet:
        """``log(1 - p)`` from ``log(p)``."""
        odds = 1 / np.expm1(np.minimum(-self.value, 700))
        return self.through(log_complement(self.value), -odds, -odds * (1 + odds))


def log_complement(log_p: Array) -> Array:
    """``log(1 - p)`` from ``log(p)``, accurate at both ends."""
    with np.errstate(divide="ignore"):
        return np.where(log_p > -0.7, np.log(-np.expm1(log_p)), np.log1p(-np.exp(log_p)))


def compose(outer: Jet, inputs: Sequence[Jet]) -> Jet:
    """The jet of ``f(*inputs)``, by the chain rule.

    ``outer`` is ``f`` at the inputs' values, and its variable ``i`` is ``inputs[i]``. The result
    has derivatives by the variables that the inputs depend on.
    """
    first: dict[int, Array] = {}
    second: dict[tuple[int, int], Array] = {}
    for a, inner in enumerate(inputs):
        if not inner.first:
            continue
        if a in outer.first:
            for i, d in inner.first.items():
                _add(first, i, _times(outer.first[a], d))
            for key, d in inner.second.items():
                _add(second, key, _times(outer.first[a], d))
        mixed: dict[int, Array] = {}
        for b, other in enumerate(inputs):
            curvature = outer.second.get((a, b) if a <= b else (b, a))
            if curvature is not None:
                for j, d in other.first.items():
                    _add(mixed, j, _times(curvature, d))
        for i, by_i in inner.first.items():
            for j, by_j in mixed.items():
                if i <= j:
                    _add(second, (i, j), _times(by_i, by_j))
    return Jet(outer.value, first, second)


def log_sum_of(logs: Jet) -> Jet:
    """``log(sum(exp(logs)))`` over the last axis. A term of minus infinity may hold anything."""
    used = logs.value > -np.inf
    top = logs.value.max(axis=-1, keepdims=True, where=used, initial=-1e308)
    shares = np.exp(logs.value - top, where=used, out=np.zeros(used.shape))
    total = shares.sum(axis=-1, keepdims=True)
    shares /= np.maximum(total, 1)

    def mean(part: Array) -> Array:
        return np.where(shares > 0, shares * part, 0).sum(axis=-1)

    first = {i: mean(d) for i, d in logs.first.items()}
    gaps = {i: d - first[i][..., None] for i, d in logs.first.items()}
    second = {
        (i, j): mean(logs.second.get((i, j), 0.0) + gaps[i] * gaps[j])
        for i in gaps
        for j in gaps
        if i <= j
    }
    return Jet((top + np.log(total))[..., 0], first, second)


def variables(arrays: Iterable[Real], derivatives: bool = True) -> tuple[Jet, ...]:
    """Independent variables, numbered from zero."""
    return tuple(Jet(x, {i: _ONE} if derivatives else None) for i, x in enumerate(arrays))


def constants(arrays: Iterable[Real]) -> tuple[Jet, ...]:
    """Jets without derivatives."""
    return variables(arrays, derivatives=False)


def values(jets: Iterable[Jet]) -> tuple[Array, ...]:
    """The jets' values, without their derivatives."""
    return tuple(jet.value for jet in jets)


def dense(jet: Jet, size: int) -> tuple[Array, Array]:
    """The gradient as ``(*shape, size)`` and the Hessian as ``(*shape, size, size)``."""
    shape = np.shape(jet.value)
    gradient = np.zeros((*shape, size))
    hessian = np.zeros((*shape, size, size))
    for i, d in jet.first.items():
        gradient[..., i] = d
    for (i, j), d in jet.second.items():
        hessian[..., i, j] = hessian[..., j, i] = d
    return gradient, hessian


def _times(a: Array, b: Array) -> Array:
    return a if b is _ONE else b if a is _ONE else a * b


def _add(terms: dict[_Key, Array], key: _Key, term: Array) -> None:
    terms[key] = terms[key] + term if key in terms else term
