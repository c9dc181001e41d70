"""What is being fitted: a baseline, a treatment of zeros and their options."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._distributions.baselines import (
    LINEAR_NEGATIVE_BINOMIAL,
    QUASI_POISSON,
    Baseline,
    Jets,
    Parameter,
)
from ..._distributions.zeros import LINKS, Link, Zeros
from ..._numerics.jets import Jet
from .gaussian_terms import Effects

PHI = Parameter("phi", upper=1.0)


@dataclass(frozen=True)
class Family:
    """A model without its data. ``trials`` is set where one number holds for every row."""

    baseline: Baseline
    zeros: Zeros
    link: Link = LINKS["logit"]
    integer: bool = False
    trials: float | None = None
    dispersed: bool = False  # the last shape has a predictor, which follows the main one
    effects: Effects | None = None

    @property
    def quasi(self) -> bool:
        """Whether the model claims its mean alone."""
        return self.baseline == QUASI_POISSON

    @property
    def p(self) -> int | None:
        """statsmodels' power of the mean in the variance's second term, where it has one."""
        powers = {
            "NegativeBinomial": 2 - (self.baseline == LINEAR_NEGATIVE_BINOMIAL),
            "GeneralizedPoisson": 1,
        }
        return powers.get(self.baseline.name)

    @property
    def name(self) -> str:
        return self.zeros.prefix + self.baseline.name

    @property
    def label(self) -> str:
        return self.zeros.label.format(self.baseline.label)

    @property
    def group(self) -> str:
        """Likelihoods can be compared within a group only."""
        if self.baseline.discrete:
            return "counts"
        return "continuous with a mass at zero" if self.zeros.has_part else "continuous"

    @property
    def natural(self) -> tuple[Parameter, ...]:
        """The parameters without covariates."""
        return (PHI,) * self.zeros.has_part + self.baseline.natural

    @property
    def shapes(self) -> tuple[Parameter, ...]:
        """Those of a regression's shapes that have no predictor."""
        return self.baseline.shapes[: -1 if self.dispersed else None]

    @property
    def scalar_parameters(self) -> tuple[Parameter, ...]:
        """A regression's parameters after its coefficients."""
        return self.shapes + (self.effects.ranges if self.effects else ())

    def baseline_shapes(self, predictors: Sequence[Jet]) -> Jets:
        """The baseline's shapes, from the predictors that follow the main one."""
        if not self.dispersed:
            return tuple(predictors[: len(self.shapes)])
        (linear, *others), shape = predictors, self.baseline.shapes[-1]
        # Beyond these a row is at its limit, and the formulas would lose their last digits.
        reach = 69.0 if self.baseline.discrete else 150.0
        held = np.clip(
            linear.value, -12 if shape.lower else -reach, 30 if shape.upper == 1 else reach
        )
        return (*others[: len(self.shapes)], shape.from_link(Jet(held, linear.first)))

    @property
    def truncated(self) -> bool:
        """Whether only the non-zero values inform the baseline."""
        return self.zeros.truncates or (self.zeros.has_part and not self.baseline.discrete)
