"""statsmodels' diagnostics of predicted probabilities, made right for our models."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
from statsmodels.discrete.diagnostic import CountDiagnostic

from .._estimation.covariance import free_directions
from .._estimation.design import repeated_rows
from .._numerics.jets import Array
from .estimates import standard_scores

_LEAST_EXPECTED = 50  # with fewer in a bin, the outer-product test rejects far too often
_MOST_BINS = 8


class PooledDiagnostic(CountDiagnostic):
    """Its chi-square test pools sparse counts, where statsmodels' default rejects any model."""

    def test_chisquare_prob(self, bin_edges: Any = None, method: Any = None) -> Any:
        """statsmodels' test. By default, each of at most 8 bins expects 50 or more rows."""
        return super().test_chisquare_prob(
            self._edges() if bin_edges is None else bin_edges, method
        )

    def _edges(self) -> Array:
        y = self.results.model.endog
        counts = np.arange(np.quantile(y, 0.95) + 1)
        expected = self.results.predict(which="prob", y_values=counts).sum(axis=0).cumsum()
        least = max(_LEAST_EXPECTED, len(y) / _MOST_BINS)
        edges = [0]
        used = 0.0
        for count, total in enumerate(expected):
            if total - used >= least and len(y) - total >= least:
                edges, used = [*edges, count + 1], total
        if len(edges) < 3:
            raise ValueError(
                f"The counts do not fill three bins of {least:.0f} rows, as this test needs. "
                "Use ks_test, or pass bin_edges."
            )
        return np.array([*edges, edges[-1] + 1])


def count_diagnostic(results: Any, y_max: int | None) -> CountDiagnostic:
    """statsmodels' class, shown each row as often as it occurs and only the free parameters."""
    model, bread = results.model, results._record.bread
    if not model._family.baseline.discrete:
        raise ValueError(
            "get_diagnostic is for count models. Use quantile_residuals, plot_qq or ks_test."
        )
    copies = repeated_rows(model.freq_weights)
    scores = (standard_scores(model, results.params, bread) @ free_directions(bread))[copies]
    view = SimpleNamespace(
        params=results.params,
        model=SimpleNamespace(endog=model.endog[copies], score_obs=lambda params: scores),
        predict=lambda **options: model.predict(results.params, **options)[copies],
    )
    return PooledDiagnostic(view, y_max)
