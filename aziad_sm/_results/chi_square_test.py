"""The result of a large-sample likelihood-ratio test."""

from __future__ import annotations

from dataclasses import dataclass, field

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import warn
from .._display.report import Grid, Report, number
from .._fitting.record import Fit
from .._inference.comparison.nested_test import nested_test
from .._saving import Saved


@dataclass
class ChiSquareTest(Saved, public=True):
    """The result of ``lr_test(method="chi2")``.

    Attributes
    ----------
    statistic, pvalue : float
        Twice the alternative's log-likelihood less twice the null's, and its p-value.
    df : int
        How many more parameters the alternative has.
    weights : dict
        The reference distribution, as the weight of each number of degrees of freedom. It is
        ``{df: 1.0}`` unless the null lies on a boundary.
    notes : list of str
        How the test was made, and what was warned of.
    description : str
        What was tested.
    method : str
        ``"chi2"``.
    """

    statistic: float
    pvalue: float
    df: int
    weights: dict[int, float]
    notes: list[str] = field(repr=False)
    description: str = field(repr=False)
    method: str = "chi2"

    def summary(self) -> Report:
        """A table for reading."""
        rows = [
            ["Statistic:", number(self.statistic, 5), "Method:", self.method],
            ["p-value:", f"{self.pvalue:.4g}", "Added parameters:", str(self.df)],
        ]
        parts = [f"{x:.3g} chi2({df})".removeprefix("1 ") for df, x in self.weights.items()]
        reference = f"Reference: {' + '.join(parts)}."
        return Report(self.description, [Grid(rows)], [reference, *self.notes])


def chi_square_test(fit: Fit, other: Fit) -> ChiSquareTest:
    found = nested_test(fit, other)
    for note in found.convergence_notes:
        warn(note, ConvergenceWarning)
    for note in found.cautions:
        warn(note)
    notes = [*found.notes, *found.convergence_notes, *found.cautions]
    title = f"Likelihood-ratio test of {fit.family.name} against {other.family.name}"
    return ChiSquareTest(found.statistic, found.pvalue, found.df, found.weights, notes, title)
