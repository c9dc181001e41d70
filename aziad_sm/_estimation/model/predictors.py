"""A model's named predictors: the map from parameter vectors to each row's distribution.

A predictor is a part's linear predictor, or a single parameter that all rows share. Derivatives
are found row by row with respect to the predictors, and then summed against their designs.
Parameters have the shape (samples, parameters), and predictors (samples, rows) or (samples, 1).
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ..._distributions.baselines import CountBaseline, Jets, Parameter
from ..._distributions.mixture import Mixture
from ..._distributions.zeros import IDENTITY, ZeroPart
from ..._numerics.jets import Jet, constants, values, variables
from ..._numerics.types import Array, Mask
from .design import Design, PartDesign
from .family import Family
from .parts import MAIN, ONES, ZERO

_OVERFLOW = 700.0  # the exponential of a predictor beyond this leaves floating point
COEFFICIENT = Parameter("", lower=-np.inf)
_Item = TypeVar("_Item")


class Predictor(NamedTuple):
    """One predictor, with all that it owns.

    ``position`` is its place among the predictors, and so the key of its derivatives in a jet.
    ``params`` is its slice of the parameters. A single parameter has no ``matrix``.
    """

    name: str
    position: int
    params: slice
    link: str = "identity"
    matrix: Array | None = None
    offset: Array | None = None
    has_constant: bool = False


@dataclass(frozen=True)
class Predictors:
    """A family on a design."""

    family: Family
    design: Design

    @property
    def regression(self) -> bool:
        return bool(self.design.parts)

    @cached_property
    def named(self) -> dict[str, Predictor]:
        """The parts, the other shapes and the scales, in the order of the parameters.

        Without covariates a part is one natural parameter: ``phi``, or the baseline's first.
        """
        family, found, start = self.family, dict[str, Predictor](), 0
        if self.regression:
            for name, _, link in family.parts:
                design = self.design.parts[name]
                own = slice(start, start + design.matrix.shape[1])
                found[name] = Predictor(name, len(found), own, link, *design[:3])
                start = own.stop
            others = [shape.name for shape in family.shapes]
            others += [f"scale {k}" for k in range(len(family.scales))]
        else:
            others = [part.name for part in family.parts]
            others += [parameter.name for parameter in family.baseline.natural[1:]]
        for place, name in enumerate(others, start):
            found[name] = Predictor(name, len(found), slice(place, place + 1))
        return found

    def __getitem__(self, name: str) -> Predictor:
        return self.named[name]

    @property
    def main(self) -> Predictor:
        return self.named[MAIN]

    @property
    def parts(self) -> list[Predictor]:
        """The predictors that have a design."""
        return [x for x in self.named.values() if x.matrix is not None]

    @cached_property
    def matrices(self) -> list[Array | None]:
        return [x.matrix for x in self.named.values()]

    @cached_property
    def slices(self) -> list[slice]:
        return [x.params for x in self.named.values()]

    @property
    def n_params(self) -> int:
        return self.slices[-1].stop

    @property
    def n_coefficients(self) -> int:
        return self.parts[-1].params.stop if self.regression else 0

    @cached_property
    def smooths(self) -> list[Array]:
        """The root of each smooth's penalty, as in ``PartDesign``, by all the parameters."""
        return [
            root @ np.eye(self.n_params)[part.params]
            for part in self.parts
            for root in self.design[part.name].smooths
        ]

    @cached_property
    def ridge(self) -> Array | None:
        """Each parameter's, if a search has set one."""
        found = np.zeros(self.n_params)
        for part in self.parts:
            if (own := self.design[part.name].ridge) is not None:
                found[part.params] = own
        return found if found.any() else None

    def by_name(self, items: Iterable[_Item]) -> dict[str, _Item]:
        """Label a list that has an entry for each predictor."""
        return dict(zip(self.named, items))

    def with_values(self, linear: Sequence[Array]) -> tuple[Predictors, Array]:
        """An equivalent model in which each part's design is one column: its values in ``linear``.

        Its parameters are returned too, and have the coefficient 1 for each part. Rows can then
        be picked or changed at a cost that does not grow with the number of covariates.
        """
        parts, params = {}, np.ones(len(linear))
        for predictor, own in zip(self.named.values(), linear):
            if predictor.matrix is None:
                params[predictor.position] = own.item()
            else:
                parts[predictor.name] = PartDesign(own.reshape(1, 1, -1))
        return Predictors(self.family, replace(self.design, parts=parts)), params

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
        for predictor in self.named.values():
            own = params[:, predictor.params]
            if predictor.matrix is not None:
                own = predictor_of(predictor.matrix, own)
            out.append(own if predictor.offset is None else own + predictor.offset)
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
        if self.extreme_rows(linear) is None:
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
        baseline, beyond = self.family.baseline, linear[self.main.position] > _OVERFLOW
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

    def extreme_rows(self, linear: list[Array]) -> Mask | None:
        """Where the main predictor is beyond the baseline's bound, or None if nowhere."""
        if not self.regression:
            return None
        far = np.abs(linear[self.main.position]) > self.family.baseline.predictor_bound
        return far if far.any() else None

    def at_linear(
        self, linear: list[Array], derivatives: bool, within: tuple[float, float] | None = None
    ) -> tuple[Jets, ZeroPart | None]:
        """As ``at``, with the main predictor held ``within`` limits, by default its bound."""
        family, baseline = self.family, self.family.baseline
        jets = self.by_name(variables(linear, derivatives))
        main = jets[MAIN]
        if self.regression:
            lowest, highest = within or (-baseline.predictor_bound, baseline.predictor_bound)
            main = Jet(np.minimum(np.maximum(main.value, lowest), highest), main.first)
            canonical = baseline.from_regression(main, *family.baseline_shapes(jets))
        else:
            canonical = baseline.from_natural(main, *(jets[x.name] for x in baseline.natural[1:]))
        link = family.link if self.regression else IDENTITY
        return self.completed(canonical, jets), link(jets[ZERO]) if ZERO in jets else None

    def completed(self, canonical: Jets, predictors: Mapping[str, Jet]) -> Jets:
        """The baseline's parameters, with what the rows' trials, weights or ones' part add."""
        baseline = self.family.baseline
        if baseline.known_trials:
            return (*canonical, Jet(self.trials))
        if self.design.var_weights is not None:
            return baseline.of_average(self.design.var_weights, *canonical)
        return (*canonical, predictors[ONES]) if baseline.mass_at_one else canonical

    def mixture(self, params: Array) -> Mixture:
        return self.mixture_of(*self.for_prediction(self.linear(params), False, finite=True))

    def mixture_of(self, canonical: Jets, zero: ZeroPart | None) -> Mixture:
        zeros, baseline = self.family.zeros, self.family.baseline
        logs = (
            zeros.log_zero(baseline, canonical, zero),
            zeros.log_nonzero(baseline, canonical, zero),
        )
        found = Mixture(
            baseline, logs[0].value, logs[1].value, values(canonical), caps=self.design.caps
        )
        return found.map(np.atleast_2d)

    def predictor_unit(self, params: Array) -> float:
        """A sizeable change in the baseline's first predictor, which may have the data's units."""
        family = self.family
        if np.isfinite(family.baseline.predictor_bound):
            return 1.0
        means = self.by_name(constants(x.mean() for x in self.linear(params[None])))
        shapes = values(family.baseline_shapes(means))
        return family.baseline.predictor_unit(float(means[MAIN].value), *map(float, shapes))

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
