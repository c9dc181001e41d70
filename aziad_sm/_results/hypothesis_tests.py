"""The tests of fit and comparisons of models, and what they return."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import choose, warn
from .._display.report import Grid, Report, number
from .._fitting.record import Fit
from .._inference.comparison.one_step_ratios import one_step_test
from .._inference.comparison.refits import by_one_approximation
from .._inference.comparison.vuong import require_comparable, vuong_statistics
from .._inference.goodness_of_fit.excess_zeros import compare_zeros
from .._inference.resampling import bootstrap
from .._inference.resampling.bootstrap import Bootstrap, MonteCarloResult, Plan
from .._inference.resampling.one_step import takes_one_step
from .._numerics.types import Array
from .._saving import Saved

_DIRECTIONS = {
    **{name: name for name in ("two-sided", "greater", "less")},
    **{"larger": "greater", "smaller": "less"},
}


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
    refit : str
        ``"one-step"`` if a Newton step stood in for each refit, and else ``"full"``.
    """

    statistic: float
    pvalue: float
    method: str
    n_resamples: int
    n_failed: int
    null_distribution: Array = field(repr=False, compare=False)
    description: str = field(repr=False)
    refit: str = "full"

    def summary(self) -> Report:
        """A table for reading."""
        rows = [
            ["Statistic:", number(self.statistic, 5), "Method:", self.method],
            ["p-value:", _p(self.pvalue), "Resamples:", str(self.n_resamples)],
            ["Refit:", self.refit, "Failed refits:", str(self.n_failed)],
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


def _as_test(
    found: MonteCarloResult, plan: Plan, title: str, one_step: bool = False
) -> BootstrapTest:
    bootstrap.report_failures(found.n_failed, plan.n_resamples)
    return BootstrapTest(
        found.statistic,
        found.pvalue,
        plan.method,
        plan.n_resamples,
        found.n_failed,
        found.null[~np.isnan(found.null)],
        title,
        "one-step" if one_step else "full",
    )


def ks_test(fit: Fit, plan: Plan, refit: str) -> BootstrapTest:
    bootstrap.require_testable("ks_test", fit)
    one_step = takes_one_step(fit, refit, plan.method)
    (found,) = Bootstrap([fit], plan).ks([one_step])
    return _as_test(found, plan, f"KS test of {fit.family.name}", one_step)


def _alike(*fits: Fit) -> list[Fit]:
    found, notes = by_one_approximation(fits)
    for note in notes:
        warn(note)
    return found


def lr_test(fit: Fit, other: Fit, plan: Plan, refit: str) -> BootstrapTest:
    bootstrap.require_testable("lr_test", fit, other)
    require_comparable(fit, other, "alternative", by_row=False)
    fit, other = _alike(fit, other)
    stepped = one_step_test(fit, other, plan, refit)
    found = stepped or Bootstrap([fit, other], plan).lr([(0, 1)])[0]
    title = f"Likelihood-ratio test of {fit.family.name} against {other.family.name}"
    return _as_test(found, plan, title, stepped is not None)


def zero_test(fit: Fit, alternative: str, alpha: float) -> ZeroTest:
    direction = _DIRECTIONS[choose("alternative", alternative, _DIRECTIONS)]
    fit.require("zero_test")
    baseline, nobs = fit.family.baseline, fit.layout.nobs
    phi = fit.layout.n_zeros / nobs
    half = stats.norm.isf(alpha / 2) * np.sqrt(phi * (1 - phi) / nobs)
    with np.errstate(all="ignore"):
        found = compare_zeros(fit.problem, direction)
    if not found.converged:
        message = "A fit within zero_test did not converge, so the test is not reliable."
        warn(message, ConvergenceWarning)
    interval = (float(max(phi - half, 0)), float(min(phi + half, 1)))
    title = f"Test of the zeros against the plain {baseline.label} model"
    return ZeroTest(
        found.statistic, found.pvalue, direction, phi, interval, found.baseline_zero, title
    )


def vuong_test(fit: Fit, other: Fit) -> VuongTest:
    bootstrap.require_testable("vuong_test", fit, other)
    require_comparable(fit, other, "other", by_row=True)
    fit, other = _alike(fit, other)
    z, (first, second) = vuong_statistics(fit, other), (fit.family.name, other.family.name)
    if first == second:
        first, second = f"{first} (this)", f"{second} (other)"
    tail = stats.norm.sf(np.abs(z))
    columns = {"statistic": z, "pvalue": 2 * tail, "pvalue_one_sided": tail}
    table = pd.DataFrame(
        {**columns, "favours": np.where(z > 0, first, second)}, ["raw", "aic", "bic"]
    )
    return VuongTest(
        float(z[0]), float(2 * tail[0]), table, f"Vuong test of {first} against {second}"
    )
