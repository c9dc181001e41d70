"""Faults that the guards have found and that are not mended yet.

The guards leave out just what a fault touches. ``test_known_faults`` runs that on the fault's
example as a strict xfail, so whoever mends a fault must delete its entry here.
"""

from collections.abc import Callable
from dataclasses import dataclass

import measures
from cases import Case
from recipes import RANDOM, Analysis


@dataclass(frozen=True)
class Fault:
    """Where ``affects`` holds, these changes alter a result, or these measures go wrong."""

    reason: str
    affects: Callable
    example: Analysis
    changes: tuple = ()
    measures: tuple = ()


def is_clipped(analysis):
    return any("semi-definite" in message for message in measures.fitted(analysis)[1])


FAULTS = [
    Fault(
        "permutation_test fails for a term that is constant in groups within wider clusters",
        lambda analysis: analysis.has(*RANDOM) and analysis.has("cluster"),
        Analysis(Case("Poisson"), ("random intercept", "cluster")),
        measures=(measures.permutation_tests,),
    ),
    Fault(
        "negative eigenvalues of a robust covariance are clipped in the user's units",
        is_clipped,
        Analysis(Case("Poisson"), ("two-way cluster", "quasi")),
        changes=("outcome's units", "covariates' units", "reference level"),
    ),
]
