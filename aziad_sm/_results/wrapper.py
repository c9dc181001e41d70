"""The wrapper that gives results their pandas labels."""

from __future__ import annotations

import functools
from typing import Any

from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.base.wrapper import populate_wrapper

from .._saving import Saved
from .covariances import ASSIGNABLE
from .results import FitResults


class FitResultsWrapper(Saved, LikelihoodResultsWrapper, public=True):
    """What ``fit`` returns: ``FitResults`` whose output has pandas labels if the input had."""

    _wrap_attrs = {
        **LikelihoodResultsWrapper._wrap_attrs,  # noqa: SLF001
        **dict.fromkeys(("resid_response", "resid_pearson"), "rows"),
    }
    _wrap_methods = {
        "conf_int": "columns",
        "fisher_information": "cov",
        "quantile_residuals": "rows",
    }

    def __init__(self, results: FitResults) -> None:
        super().__init__(results)
        self._note_built()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ASSIGNABLE and name != "params":
            setattr(self._results, name, value)
        else:
            super().__setattr__(name, value)

    def _state(self) -> dict[str, Any]:
        return {"results": self._results}

    def _restore(self, state: dict[str, Any]) -> None:
        FitResultsWrapper.__init__(self, state["results"])

    @functools.wraps(FitResults.cov_params)
    def cov_params(
        self, r_matrix: Any = None, column: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        matrix = self._results.cov_params(r_matrix, column, *args, **kwargs)
        whole = r_matrix is None and column is None
        return self.model.data.wrap_output(matrix, "cov") if whole else matrix

    @functools.wraps(FitResults.get_robustcov_results)
    def get_robustcov_results(self, *args: Any, **kwargs: Any) -> Any:
        results = self._results.get_robustcov_results(*args, **kwargs)
        return results and FitResultsWrapper(results)

    def __repr__(self) -> str:
        name = type(self.model).__name__
        return f"<{name} results: llf {self.llf:.3f}, {self.nobs} observations>"


populate_wrapper(FitResultsWrapper, FitResults)
