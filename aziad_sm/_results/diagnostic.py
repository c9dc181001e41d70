"""statsmodels' diagnostics of predicted probabilities, made right for our models."""

from __future__ import annotations

import operator
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.discrete.diagnostic import CountDiagnostic
from statsmodels.discrete.discrete_model import Poisson
from statsmodels.tools.sm_exceptions import SingularMatrixWarning

from .._checks import choose, no_effect, whole_number
from .._estimation.covariance.information import free_directions
from .._estimation.estimates import standard_scores
from .._estimation.model.design import repeated_rows
from .._estimation.model.parts import MAIN
from .._fitting.record import fit_of
from .._inference.goodness_of_fit import chi_square
from .._input.arrays import as_matrix
from .._numerics.types import Array


class Diagnostic(CountDiagnostic):
    """statsmodels' class, shown each row as often as it occurs and only the free parameters."""

    def __init__(self, results: Any, y_max: int | None) -> None:
        self._source, self._fit = results, fit_of(results)
        self._fit.require("get_diagnostic")
        self._copies = repeated_rows(self._fit.spec.weights)
        y_max = None if y_max is None else whole_number("y_max", y_max, 0)
        super().__init__(self._view(results.endog, results.predict), y_max)

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.methodcaller("get_diagnostic", self.y_max), (self._source,)

    def _view(self, y: Array, predict: Any) -> SimpleNamespace:
        found, copies = self._fit.estimates, self._copies
        scores = standard_scores(self._fit.problem, found) @ free_directions(found.bread)
        return SimpleNamespace(
            params=found.params,
            model=SimpleNamespace(endog=y[copies], score_obs=lambda params: scores[copies]),
            predict=lambda **options: np.asarray(predict(**options))[copies],
        )

    def _of_poisson(self, name: str) -> Any:
        """statsmodels' own diagnostic of this Poisson fit."""
        fit, copies = self._fit, self._copies
        if fit.family.name != "Poisson" or fit.family.truncated:
            raise ValueError(f"{name} is for the plain Poisson model. Use zero_test or check_fit.")
        fit.require("get_diagnostic's Poisson tests")
        design = fit.problem.solver_design
        x = np.ones((len(copies), 1)) if design is None else design[MAIN].matrix[0].T[copies]
        offset = np.log(np.asarray(self._source.fittedvalues)[copies])
        model = Poisson(self._source.endog[copies], x, offset=offset)
        return model.fit(
            np.zeros(x.shape[1]), "bfgs", 0, disp=0, warn_convergence=False
        ).get_diagnostic()

    def test_dispersion(self) -> Any:
        """statsmodels' tests of a Poisson model's variance."""
        found = self._of_poisson("test_dispersion").test_dispersion()
        if found.statistic[4] == found.statistic[3]:
            # statsmodels' fifth row repeats the fourth under the name of another test.
            found.method[4], found.alternative[4] = found.method[3], found.alternative[3]
        return found

    def test_poisson_zeroinflation(self, method: str = "prob", exog_infl: Any = None) -> Any:
        """statsmodels' tests of a Poisson model's zeros; ``method`` may also be "broek"."""
        choose("method", method, ("prob", "broek"))
        columns = (
            None if exog_infl is None else as_matrix("exog_infl", exog_infl).values[self._copies]
        )
        diagnostic = self._of_poisson("test_poisson_zeroinflation")
        return diagnostic.test_poisson_zeroinflation(method, columns)

    def test_chisquare_prob(self, bin_edges: Any = None, method: Any = None) -> Any:
        """statsmodels' test of the counts in bins. The last bin is open.

        By default there are at most 8 bins, each expecting 50 rows or more. Where the data
        cannot fill three such, smaller ones get the variance under the model in place of the
        outer product, which would reject too often.
        """
        no_effect([f"method={method!r}"] * (method not in (None, "opg")), "there is one method.")
        fit, y = self._fit, self._fit.spec.data.arrays["endog"]
        if bin_edges is None:
            ends = chi_square.bin_ends(fit)
        else:
            ends = np.asarray(bin_edges, dtype=float)[:-1] - 1
            if len(ends) < 2 or ends[0] < -1 or np.any(np.diff(ends) <= 0):
                raise ValueError("bin_edges must be three or more rising counts.")
        # The counts below a first edge form a bin that is left out.
        chances = chi_square.bin_probabilities(fit, ends)
        view = self._view(np.searchsorted(ends, y).astype(float), lambda **_: chances)
        edges = np.arange(bin_edges is not None, len(ends) + 2)
        with warnings.catch_warnings():
            # A zero part fits the bin of zeros exactly, and the degrees of freedom allow for it.
            warnings.simplefilter("ignore", SingularMatrixWarning)
            warnings.filterwarnings("ignore", "auxiliary model is rank deficient")
            test = CountDiagnostic(view).test_chisquare_prob(edges)
        if bin_edges is not None or (fit.spec.weights @ chances).min() >= chi_square.WELL_FILLED:
            return test
        statistic, df = chi_square.expected_form(fit, ends)
        fields = {"statistic": statistic, "pvalue": stats.chi2.sf(statistic, df), "df": df}
        rest = {name: getattr(test, name) for name in ("diff1", "res_aux", "distribution")}
        return type(test)(**fields, **rest)
