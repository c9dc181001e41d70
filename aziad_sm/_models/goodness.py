"""The tests of fit and comparisons of models that results offer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import choose, job_count, level, strict, warn, whole_number
from .._distributions.mixture import Mixture
from .._estimation.problem import usable
from .._inference import bootstrap
from .._inference.bootstrap import Bootstrap, Plan
from .._inference.excess_zeros import compare_zeros
from .._inference.nesting import is_nested
from .._inference.parallel import Seed, Workers
from .._inference.samples import Fitted, RowSamples, Samples, TableSamples
from .._numerics.jets import Array
from .estimates import Estimates
from .outcomes import BootstrapTest, VuongTest, ZeroTest

_DIRECTIONS = {
    "two-sided": "two-sided",
    "greater": "greater",
    "less": "less",
    "larger": "greater",
    "smaller": "less",
}


def make_plan(method: str, n_resamples: int, rng: Any, n_jobs: int, progress: bool | None) -> Plan:
    return Plan(
        choose("method", method, bootstrap.METHODS),
        whole_number("n_resamples", n_resamples),
        Seed.from_rng(rng),
        Workers(job_count(n_jobs), progress),
    )


def report_failures(failed: int, total: int) -> None:
    if failed:
        warn(
            f"{failed} of {total} refits failed: a resample had no maximum, or its fit did not "
            "converge. The result rests on the others.",
            ConvergenceWarning,
        )


def samples_of(results: Sequence[GoodnessOfFit]) -> Samples:
    """The data that these fits share, as a table if they all can do with one."""
    problems = [fit.model._problem for fit in results]
    with_design = [problem.rows for problem in problems if problem.solver_design is not None]
    return (
        RowSamples(with_design[0].y, with_design[0].weights)
        if with_design
        else TableSamples(problems[0].tables)
    )


class GoodnessOfFit(Estimates):
    """Tests of fit."""

    def _mixture(self) -> Mixture:
        rows = self.model._problem.rows
        with np.errstate(all="ignore"):
            return rows.mixture(usable(self.params, rows.ranges)[None])

    def _fitted(self) -> Fitted:
        problem = self.model._problem
        if not self.converged:
            warn(
                f"The {problem.family.name} fit did not converge, so this test is not reliable.",
                ConvergenceWarning,
            )
        return Fitted(
            problem.family,
            problem.solver_design,
            self._mixture(),
            np.array([self.llf]),
            np.array([self.converged]),
        )

    def _outcome(
        self, statistic: float, null: Array, tie: float, plan: Plan, description: str
    ) -> BootstrapTest:
        failed = np.isnan(null)
        report_failures(int(failed.sum()), len(null))
        pvalue = bootstrap.p_value(statistic, null, tie)
        return BootstrapTest(
            float(statistic),
            pvalue,
            plan.method,
            len(null),
            int(failed.sum()),
            null[~failed],
            description,
        )

    def _comparable(self, other: Any, argument: str, by_row: bool) -> GoodnessOfFit:
        """``other``, unwrapped, if it has the same data and the same kind of likelihood."""
        other = getattr(other, "_results", other)
        if not isinstance(other, GoodnessOfFit):
            raise TypeError(
                f"{argument} must be what fit() of an aziad_sm model returns, "
                f"not {type(other).__name__}."
            )
        models = self.model, other.model
        if by_row or any(model._problem.solver_design is not None for model in models):
            parts = [(model.endog, model.freq_weights) for model in models]
        else:
            parts = [model._problem.tables.cells() for model in models]
        if not all(map(np.array_equal, *parts)):
            detail = f"{other.nobs} observations against {self.nobs}; were missing values dropped?"
            if other.nobs == self.nobs and len(other.endog) == len(self.endog):
                differ = (other.endog != self.endog) | (
                    models[0].freq_weights != models[1].freq_weights
                )
                detail = f"the first difference is at position {differ.argmax()}"
            raise ValueError(f"{argument} was fitted to different data ({detail}).")
        first, second = (model._family for model in models)
        if first.group != second.group:
            raise ValueError(
                f"The likelihoods of {first.name} ({first.group}) and {second.name} "
                f"({second.group}) are not comparable: a density is not a probability. Use "
                "ks_test on each."
            )
        return other

    @strict
    def ks_test(
        self,
        method: str = "parametric",
        n_resamples: int = 999,
        *,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> BootstrapTest:
        """A bootstrap Kolmogorov-Smirnov test that the data follow this model.

        With covariates, the empirical cdf is compared with the mean of the rows' fitted cdfs.

        Parameters
        ----------
        method : {"parametric", "A", "B"}
            ``"parametric"`` simulates from the fit and refits each sample. ``"A"`` and ``"B"``
            are the paper's: both simulate from the fit to a resample of the data, and B refits.
            A rejects far less often than its nominal level.
        n_resamples : int
            The number of simulated samples.
        rng : optional
            Anything that ``numpy.random.default_rng`` takes.
        n_jobs : int
            The number of joblib workers. It does not change the result.
        progress : bool, optional
            Whether to show a progress bar. By default one appears on long runs.

        Returns
        -------
        BootstrapTest
        """
        plan = make_plan(method, n_resamples, rng, n_jobs, progress)
        statistics, null = Bootstrap(samples_of([self]), [self._fitted()], plan).ks()
        return self._outcome(
            statistics[0], null[0], bootstrap.KS_TIE, plan, f"KS test of {self.model._family.name}"
        )

    @strict
    def lr_test(
        self,
        alternative: Any,
        method: str = "parametric",
        n_resamples: int = 999,
        *,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> BootstrapTest:
        """A bootstrap likelihood-ratio test of this fit against another, nested or not.

        Parameters
        ----------
        alternative : results
            Any other fit of the same data.
        method : {"parametric", "A", "B"}
            As for ``ks_test``. A evaluates both models at their fits to the resample; the
            other two refit both to each simulated sample.
        n_resamples, rng, n_jobs, progress : optional
            As for ``ks_test``.

        Returns
        -------
        BootstrapTest
            The statistic is ``2 * (alternative.llf - self.llf)``. A small p-value speaks against
            this fit.
        """
        other = self._comparable(alternative, "alternative", by_row=False)
        plan = make_plan(method, n_resamples, rng, n_jobs, progress)
        pair = self._fitted(), other._fitted()
        null = Bootstrap(samples_of([self, other]), pair[:1], plan).lr([pair])
        description = (
            f"Likelihood-ratio test of {self.model._family.name} against {other.model._family.name}"
        )
        return self._outcome(
            2 * (other.llf - self.llf), null[0], bootstrap.LR_TIE, plan, description
        )

    @strict
    def zero_test(self, alternative: str = "two-sided", alpha: float = 0.05) -> ZeroTest:
        """A likelihood-ratio test for more or fewer zeros than the count baseline explains.

        The null is the plain model with this fit's main part, whichever of a baseline's three
        models is asked. The alternative adds one parameter: a constant inflation for
        ``"greater"``, else a constant shift in the log-odds of zero, which without covariates
        is the hurdle. To test a zero part that has covariates, use ``lr_test``.

        Parameters
        ----------
        alternative : {"two-sided", "greater", "less"}
            ``"greater"`` means more zeros. statsmodels' ``"larger"`` and ``"smaller"`` work too.
        alpha : float
            One less the coverage of the interval for the share of zeros.

        Returns
        -------
        ZeroTest
        """
        direction = _DIRECTIONS[choose("alternative", alternative, _DIRECTIONS)]
        family = self.model._family
        if not family.baseline.discrete:
            raise ValueError(
                f"zero_test is for count models. The {family.baseline.label} baseline is "
                "continuous "
                "and gives zero no probability, so a single exact zero refutes it."
            )
        phi = self.model._layout.n_zeros / self.nobs
        half = stats.norm.isf(level(alpha) / 2) * np.sqrt(phi * (1 - phi) / self.nobs)
        with np.errstate(all="ignore"):
            found = compare_zeros(self.model._problem, direction)
        if not found.converged:
            warn(
                "A fit within zero_test did not converge, so the test is not reliable.",
                ConvergenceWarning,
            )
        interval = (float(max(phi - half, 0)), float(min(phi + half, 1)))
        description = f"Test of the zeros against the plain {family.baseline.label} model"
        return ZeroTest(
            found.statistic,
            found.pvalue,
            direction,
            phi,
            interval,
            found.baseline_zero,
            description,
        )

    def vuong_test(self, other: Any) -> VuongTest:
        """Vuong's test of which of two models that are not nested is closer to the truth.

        Parameters
        ----------
        other : results
            Another fit of the same rows.

        Returns
        -------
        VuongTest

        Raises
        ------
        ValueError
            If one model contains the other, as a zero-inflated model does its baseline, or if
            the two fits coincide. The statistic is then not normal: use ``lr_test``.
        """
        other = self._comparable(other, "other", by_row=True)
        names = [self.model._family.name, other.model._family.name]
        problems = (self.model._problem, other.model._problem)
        weights = self.model.freq_weights
        if is_nested(*problems) or is_nested(*problems[::-1]):
            raise ValueError(
                f"Vuong's test does not apply: {names[0]} and {names[1]} are nested here. Use "
                "lr_test, with the smaller model as the null."
            )
        used = weights > 0
        gaps = (self.model.loglikeobs(self.params) - other.model.loglikeobs(other.params))[
            used
        ] / weights[used]
        total = weights[used] @ gaps
        spread = np.sqrt(
            weights[used] @ (gaps - total / self.nobs) ** 2 * self.nobs / max(self.nobs - 1, 1)
        )
        if spread < 1e-4:
            raise ValueError(
                "Vuong's test does not apply: the two fits are the same distribution, nested in "
                "both models. Use lr_test."
            )
        extra = len(self.params) - len(other.params)
        z = (total - extra * np.array([0, 1, np.log(self.nobs) / 2])) / spread
        if names[0] == names[1]:
            names = [f"{names[0]} (this)", f"{names[1]} (other)"]
        tail = stats.norm.sf(np.abs(z))
        columns = {
            "statistic": z,
            "pvalue": 2 * tail,
            "pvalue_one_sided": tail,
            "favours": np.where(z > 0, *names),
        }
        table = pd.DataFrame(columns, ["raw", "aic", "bic"])
        return VuongTest(
            float(z[0]), float(2 * tail[0]), table, f"Vuong test of {names[0]} against {names[1]}"
        )
