"""The parts of a model: the linear predictors that can have covariates.

Code refers to a part by its name, never by its place in the parameters. ``Family.parts`` lists
those that a family has, in the order of the parameters.
"""

from typing import NamedTuple

ZERO = "zero"  # the probability of a zero, or of an extra zero
ONES = "ones"  # the probability that a non-zero share is 1
MAIN = "main"  # the baseline's mean or location
DISPERSION = "dispersion"  # one of the baseline's shapes


class Part(NamedTuple):
    """``prefix`` begins the names of its coefficients, and ``link`` names its link function."""

    name: str
    prefix: str
    link: str
