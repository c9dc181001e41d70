"""The methods of the results that test the fit, alone or against another."""

from __future__ import annotations

from typing import Any

from .._checks import choose, level, strict
from .._fitting.record import Fit, fit_of
from .._inference.resampling.bootstrap import Plan
from . import hypothesis_tests
from .chi_square_test import ChiSquareTest, chi_square_test
from .diagnostic import Diagnostic
from .fit_check import FitCheck, check_fit
from .hypothesis_tests import BootstrapTest, VuongTest, ZeroTest
from .influence import Influence


class FitTestMethods:
    """Mixed into ``FitResults``."""

    _fit: Fit
    model: Any

    @strict
    def check_fit(
        self,
        n_resamples: int = 999,
        *,
        refit: str = "auto",
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> FitCheck:
        """Test whether the model fits, and say where it does not.

        The checks are the whole distribution, the zeros, the dispersion and the upper tail, and
        along each variable the mean, the spread and the zeros. Each compares sums of residuals
        with those of samples simulated from the fit, whose rows are independent but for random
        effects. Those are drawn anew, and residuals are taken at each sample's own modes.

        Parameters
        ----------
        n_resamples, refit, rng, n_jobs, progress : optional
            As for ``ks_test``.

        Returns
        -------
        FitCheck
        """
        plan = Plan.checked("parametric", n_resamples, rng, n_jobs, progress)
        return check_fit(self._fit, plan, refit)

    @strict
    def ks_test(
        self,
        method: str = "parametric",
        n_resamples: int = 999,
        *,
        refit: str = "auto",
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
        refit : {"auto", "full", "one-step"}
            ``"full"`` refits every simulated sample. ``"one-step"`` corrects its statistic by
            the sample's Newton step instead, which is far quicker. ``"auto"`` does that for a
            regression with enough non-zero values, but on a boundary only if it has random
            effects or 400 rows.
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
        plan = Plan.checked(method, n_resamples, rng, n_jobs, progress)
        return hypothesis_tests.ks_test(self._fit, plan, refit)

    @strict
    def lr_test(
        self,
        alternative: Any,
        method: str = "parametric",
        n_resamples: int = 999,
        *,
        refit: str = "auto",
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> BootstrapTest | ChiSquareTest:
        """A likelihood-ratio test of this fit against another. The bootstrap needs no nesting.

        Parameters
        ----------
        alternative : results
            Any other fit of the same data.
        method : {"parametric", "A", "B", "chi2"}
            The first three are as for ``ks_test``. A evaluates both models at their fits to the
            resample; the other two refit both to each simulated sample. ``"chi2"`` is the
            large-sample test, for a fit that is nested in the alternative. Its reference is a
            chi-square, or on a boundary a mixture of them, and it takes no further arguments.
        refit : {"auto", "full", "one-step"}
            ``"full"`` refits every simulated sample. ``"one-step"`` takes the gain of a refit
            from the sample's score instead, which is far quicker. ``"auto"`` does that for
            regressions with enough non-zero values, unless this fit lies on the alternative's
            boundary or the tested terms rest on few values.
        n_resamples, rng, n_jobs, progress : optional
            As for ``ks_test``.

        Returns
        -------
        BootstrapTest or ChiSquareTest
            The statistic is ``2 * (alternative.llf - self.llf)``. A small p-value speaks against
            this fit.
        """
        if choose("method", method, ("parametric", "A", "B", "chi2")) == "chi2":
            given = {"n_resamples": n_resamples != 999, "rng": rng is not None}
            given.update(n_jobs=n_jobs != 1, progress=progress is not None, refit=refit != "auto")
            if idle := ", ".join(filter(given.get, given)):
                raise ValueError(f"method='chi2' draws no resamples, so it cannot use {idle}.")
            return chi_square_test(self._fit, fit_of(alternative, "alternative"))
        plan = Plan.checked(method, n_resamples, rng, n_jobs, progress)
        return hypothesis_tests.lr_test(self._fit, fit_of(alternative, "alternative"), plan, refit)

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
        return hypothesis_tests.zero_test(self._fit, alternative, level(alpha))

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
        return hypothesis_tests.vuong_test(self._fit, fit_of(other, "other"))

    @strict
    def get_diagnostic(self, y_max: int | None = None) -> Diagnostic:
        """statsmodels' diagnostics of predicted probabilities, for a count model.

        Without ``bin_edges``, its ``test_chisquare_prob`` pools the counts into well-filled bins.

        Parameters
        ----------
        y_max : int, optional
            The largest count to predict; by default the largest observed.

        Returns
        -------
        statsmodels.discrete.diagnostic.CountDiagnostic
        """
        return Diagnostic(self, y_max)

    def get_influence(self) -> Influence:
        """Leverage, Cook's distance and the other measures of each row's influence.

        Returns
        -------
        Influence
        """
        return Influence(self)
