"""What the tests of fit return."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from .._numerics.jets import Array
from .._report import Grid, Report, number
from .._saving import Saved


def _p(value: float) -> str:
    return f"{value:.4g}"


@dataclass
class BootstrapTest(Saved, public=True):
    """The result of ``ks_test`` or ``lr_test``.

    Attributes
    ----------
    statistic : float
        The KS distance, or twice the alternative's log-likelihood less twice the null's.
    pvalue : float
        (1 + resamples at least as extreme) / (1 + resamples), among those that did not fail.
    method : str
        ``"parametric"``, ``"A"`` or ``"B"``.
    n_resamples, n_failed : int
        How many resamples were drawn, and for how many a refit had no maximum or missed it.
    null_distribution : ndarray
        The statistic of each resample that did not fail.
    description : str
        What was tested.
    """

    statistic: float
    pvalue: float
    method: str
    n_resamples: int
    n_failed: int
    null_distribution: Array = field(repr=False, compare=False)
    description: str = field(repr=False)

    def summary(self) -> Report:
        """A table for reading."""
        rows = [
            ["Statistic:", number(self.statistic, 5), "Method:", self.method],
            ["p-value:", _p(self.pvalue), "Resamples:", str(self.n_resamples)],
            ["", "", "Failed refits:", str(self.n_failed)],
        ]
        return Report(self.description, [Grid(rows)])


@dataclass
class ZeroTest(Saved, public=True):
    """The result of ``zero_test``.

    Attributes
    ----------
    statistic, pvalue : float
        Twice the log of the likelihood ratio, and its p-value.
    alternative : str
        ``"two-sided"``, ``"greater"`` or ``"less"``.
    phi : float
        The observed share of zeros, which is a hurdle's ``phi``.
    phi_interval : tuple of float
        The paper's Wald interval for it.
    baseline_prob_zero : float
        P(0) under the fitted plain model, averaged over the rows. It is an estimate too, so
        judge by ``pvalue`` and not by whether the interval covers it.
    description : str
        What was tested.
    """

    statistic: float
    pvalue: float
    alternative: str
    phi: float
    phi_interval: tuple[float, float]
    baseline_prob_zero: float
    description: str = field(repr=False)

    def summary(self) -> Report:
        """A table for reading."""
        rows = [
            ["Share of zeros:", number(self.phi), "Statistic:", number(self.statistic)],
            [
                "Its interval:",
                "({:.4f}, {:.4f})".format(*self.phi_interval),
                "p-value:",
                _p(self.pvalue),
            ],
            ["Baseline's P(0):", number(self.baseline_prob_zero), "Alternative:", self.alternative],
        ]
        return Report(self.description, [Grid(rows)])


@dataclass
class VuongTest(Saved, public=True):
    """The result of ``vuong_test``. A positive statistic favours the fit that was called.

    Attributes
    ----------
    statistic, pvalue : float
        The uncorrected z statistic and its two-sided p-value.
    table : pandas.DataFrame
        For the rows ``"raw"``, ``"aic"`` and ``"bic"``: ``statistic``, ``pvalue``,
        ``pvalue_one_sided`` (as pscl prints it) and the model that the sign ``favours``.
    description : str
        What was tested.
    """

    statistic: float
    pvalue: float
    table: pd.DataFrame = field(repr=False, compare=False)
    description: str = field(repr=False)

    def summary(self) -> Report:
        """A table for reading."""
        rows = [
            [name, number(z, 3), _p(both), _p(one), model]
            for name, z, both, one, model in self.table.itertuples()
        ]
        return Report(
            self.description, [Grid(rows, ["correction", "z", "p", "one-sided", "favours"])]
        )
