"""The result of a permutation test."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import choose, whole_number
from .._display.report import Grid, Report, number
from .._fitting.record import Fit
from .._inference.comparison.terms import terms_of
from .._inference.permutation.one_fit import permutation_of_term
from .._inference.resampling.parallel import Seed
from .._input.covariance_options import labels_by_row
from .._input.term_design import find_term, stratum_codes
from .._saving import Saved
from .wald import warn_of_interactions


@dataclass(frozen=True)
class PermutationTest(Saved, public=True):
    """A permutation score test, from ``results.permutation_test``.

    Attributes
    ----------
    statistic : float
        The squared studentised score; for a factor, summed over its levels.
    pvalue : float
        The share of the arrangements, the actual one included, whose statistic is as large.
    term : str
        What was tested.
    n_resamples : int
        The number of random arrangements.
    """

    statistic: float
    pvalue: float
    term: str
    n_resamples: int
    notes: list[str] = field(repr=False, compare=False)

    def summary(self) -> Report:
        """A table for reading."""
        rows = [[self.term, number(self.statistic, 3), f"{self.pvalue:.4f}"]]
        return Report("Permutation score test", [Grid(rows, ["", "statistic", "p"])], self.notes)


def permutation_test(
    fit: Fit, term: str, strata: Any, n_resamples: int, rng: Any
) -> PermutationTest:
    if not fit.layout.regression:
        raise ValueError("permutation_test needs covariates, and this model has none.")
    terms = {
        name: x.places[x.places >= 0] for name, x in terms_of(fit).items() if x.places.max() >= 0
    }
    name, n_resamples = (
        choose("term", find_term(term, terms), terms),
        whole_number("n_resamples", n_resamples),
    )
    codes = (
        np.zeros(len(fit.spec.data), np.intp)
        if strata is None
        else stratum_codes(labels_by_row("strata", strata, fit.spec))
    )
    if codes.min() < 0:
        raise ValueError(
            f"strata is missing at position {codes.argmin()}. Fit the model without such rows."
        )
    statistic, pvalue, notes = permutation_of_term(
        fit, name, terms[name], codes, n_resamples, Seed.from_rng(rng)
    )
    warn_of_interactions(fit, {name: terms_of(fit)[name]})
    return PermutationTest(statistic, pvalue, name, n_resamples, notes)
