"""What is being fitted: a baseline, a treatment of zeros and their options."""

from __future__ import annotations

from dataclasses import dataclass

from .._distributions.baselines import QUASI_POISSON, Baseline, Parameter
from .._distributions.zeros import LINKS, Link, Zeros

PHI = Parameter("phi", upper=1.0)


@dataclass(frozen=True)
class Family:
    """A model without its data. ``trials`` is set where one number holds for every row."""

    baseline: Baseline
    zeros: Zeros
    link: Link = LINKS["logit"]
    integer: bool = False
    trials: float | None = None

    @property
    def quasi(self) -> bool:
        """Whether the model claims its mean alone."""
        return self.baseline == QUASI_POISSON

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
    def truncated(self) -> bool:
        """Whether only the non-zero values inform the baseline."""
        return self.zeros.truncates or (self.zeros.has_part and not self.baseline.discrete)
