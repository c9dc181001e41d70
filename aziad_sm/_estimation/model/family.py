"""What is being fitted: a baseline, a treatment of zeros and their options.

A ``Family`` holds no data. It fixes the order of a regression's parameters: the coefficients of
each part, then the other shapes, then the standard deviations and correlations of random effects.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._distributions.baselines import (
    QUASI_POISSON,
    Baseline,
    Jets,
    Parameter,
)
from ..._distributions.zeros import LINKS, TRUNCATED, Link, Zeros
from ..._numerics.jets import Jet
from ..._numerics.types import Array, Mask
from .gaussian_terms import GaussianTerm
from .parts import DISPERSION, MAIN, ONES, ZERO, Part

PHI = Parameter("phi", upper=1.0)
_MAIN_LINKS = {"odds": "logit", None: "identity"}  # by what a slope is the log of a ratio of


_NEARLY_ZERO = 1e-25


def _off_zero(shape: Parameter, jet: Jet) -> Jet:
    """The formulas divide by a shape, so one of exactly 0 is taken just beside it.

    The derivatives by the shape are only rounding there, so they become NaN.
    """
    if not shape.may_be_zero or jet.value.all():
        return jet
    zero = jet.value == 0
    slopes = {i: np.where(zero, np.nan, slope) for i, slope in jet.first.items()}
    return Jet(np.where(zero, _NEARLY_ZERO, jet.value), slopes)


@dataclass(frozen=True)
class Family:
    """A model without its data. ``trials`` is set where one number holds for every row."""

    baseline: Baseline
    zeros: Zeros
    link: Link = LINKS["logit"]
    integer: bool = False
    trials: float | None = None
    dispersed: bool = False  # the baseline's dispersion has covariates
    terms: tuple[GaussianTerm, ...] = ()
    nodes: int | None = None  # of the quadrature, if the user has fixed them

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """The predictors that a regression gives covariates, in the order of the parameters."""
        parts = []
        if self.zeros.has_part:
            parts.append(Part(ZERO, self.zeros.term, self.link.name))
        if self.baseline.mass_at_one:
            parts.append(Part(ONES, "one_", "logit"))
        parts.append(Part(MAIN, "", _MAIN_LINKS.get(self.baseline.ratio_of, "log")))
        if self.dispersed:
            link = "logit" if any(x.upper == 1 for x in self.baseline.shapes) else "log"
            parts.append(Part(DISPERSION, "disp_", link))
        return tuple(parts)

    def part(self, name: str) -> Part | None:
        return next((part for part in self.parts if part.name == name), None)

    def without_terms(self) -> Family:
        return replace(self, terms=(), nodes=None)

    @property
    def quasi(self) -> bool:
        """Whether the model claims its mean alone."""
        return self.baseline == QUASI_POISSON

    @property
    def p(self) -> int | None:
        """statsmodels' power of the mean in the variance's second term, where it has one."""
        return self.baseline.variance_power

    @property
    def name(self) -> str:
        return self.zeros.prefix + self.baseline.name

    @property
    def label(self) -> str:
        if self.truncation:
            return f"{self.baseline.label}, truncated at {self.truncation}"
        return self.zeros.label.format(self.baseline.label)

    @property
    def truncation(self) -> int | None:
        """The highest count that cannot be seen, if there is one."""
        return self.baseline.truncation if self.zeros == TRUNCATED else None

    @property
    def group(self) -> str:
        """Likelihoods can be compared within a group only."""
        if self.baseline.discrete:
            return "counts"
        mass = self.zeros.has_part or self.baseline.mass_at_zero
        return "continuous with a mass at zero" if mass else "continuous"

    @property
    def natural(self) -> tuple[Parameter, ...]:
        """The parameters without covariates."""
        return (PHI,) * self.zeros.has_part + self.baseline.natural

    @property
    def shapes(self) -> tuple[Parameter, ...]:
        """Those of a regression's shapes that have no predictor."""
        baseline = self.baseline
        return tuple(x for x in baseline.shapes if not self.dispersed or x != baseline.dispersion)

    @property
    def scales(self) -> tuple[Parameter, ...]:
        """The standard deviations and correlations of all Gaussian terms."""
        return tuple(scale for term in self.terms for scale in term.ranges)

    def scale_slices(self, n_params: int) -> list[tuple[GaussianTerm, slice]]:
        """Each Gaussian term, and the slice of the parameters that holds its scales."""
        start, found = n_params - len(self.scales), []
        for term in self.terms:
            found.append((term, slice(start, start + len(term.ranges))))
            start += len(term.ranges)
        return found

    @property
    def scalar_parameters(self) -> tuple[Parameter, ...]:
        """A regression's parameters after its coefficients."""
        return self.shapes + self.scales

    def baseline_shapes(self, predictors: Mapping[str, Jet]) -> Jets:
        """The baseline's shapes in a regression, from its predictors by name."""
        constant = tuple(_off_zero(shape, predictors[shape.name]) for shape in self.shapes)
        if not self.dispersed:
            return constant
        linear, shape = predictors[DISPERSION], self.baseline.dispersion
        # Beyond these a row is at its limit, and the formulas would lose their last digits.
        reach = 69.0 if self.baseline.discrete else 150.0
        held = np.clip(
            linear.value, -12 if shape.lower else -reach, 30 if shape.upper == 1 else reach
        )
        place = self.baseline.shapes.index(shape)
        return (*constant[:place], shape.from_link(Jet(held, linear.first)), *constant[place:])

    @property
    def truncated(self) -> bool:
        """Whether only the non-zero values inform the baseline."""
        return self.zeros.truncates or (self.zeros.has_part and not self.baseline.mass_at_zero)

    def informs(self, part: str, y: Array) -> Mask:
        """Which of these values have a log-likelihood that depends on this part."""
        skipped = (y == 0) & (self.truncated and part != ZERO)
        return ~(skipped | ((y == 1) & (self.baseline.mass_at_one and part not in (ZERO, ONES))))
