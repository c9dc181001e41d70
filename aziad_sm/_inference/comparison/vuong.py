"""Whether two fits can be compared, and Vuong's statistic for two that are not nested."""

from __future__ import annotations

import numpy as np

from ..._estimation.model.nesting_of_groups import outermost
from ..._fitting.procedure import loglike_by_row
from ..._fitting.record import Fit
from ..._numerics.types import Array
from .nesting import is_nested


def require_comparable(fit: Fit, other: Fit, argument: str, by_row: bool) -> None:
    """Both must have the same data and the same kind of likelihood."""
    both = fit, other
    rows = [(x.spec.data.arrays["endog"], x.spec.weights) for x in both]
    tables = not by_row and all(x.problem.solver_design is None for x in both)
    if not all(
        map(np.array_equal, *([x.problem.tables.cells() for x in both] if tables else rows))
    ):
        nobs = [x.layout.nobs for x in both]
        detail = f"{nobs[1]} observations against {nobs[0]}; were missing values dropped?"
        if nobs[0] == nobs[1] and len(fit.spec.data) == len(other.spec.data):
            differ = (np.array(rows[0]) != np.array(rows[1])).any(axis=0)
            detail = f"the first difference is at position {differ.argmax()}"
        raise ValueError(f"{argument} was fitted to different data ({detail}).")
    if not tables and _other_rows_of_one_frame(fit, other):
        raise ValueError(
            f"{argument} was fitted to different data (other rows were left out, although the "
            "outcomes agree; were missing values dropped?)."
        )
    if not np.all(_ceilings(fit) == _ceilings(other)):
        raise ValueError(
            f"{argument} is not censored at the same values, so the likelihoods are not "
            "comparable. Give both the same censor_above; a part for the ones counts as a cap at 1."
        )
    first = fit.family
    second = other.family
    if first.group != second.group:
        raise ValueError(
            f"The likelihoods of {first.name} ({first.group}) and {second.name} ({second.group}) "
            "are not comparable: a density is not a probability. Use ks_test on each."
        )


def _ceilings(fit: Fit) -> Array | float:
    """The value that each row cannot exceed, and that has a probability of its own."""
    return fit.spec.data.arrays.get(
        "censor_above", 1 if fit.family.baseline.mass_at_one else np.inf
    )


def _other_rows_of_one_frame(fit: Fit, other: Fit) -> bool:
    first, second = fit.spec.data, other.spec.data
    if first.kept is None or second.kept is None or first.n_source_rows != second.n_source_rows:
        return False
    same_labels = first.index is None or second.index is None or first.index.equals(second.index)
    return not same_labels and not np.array_equal(first.kept, second.kept)


def vuong_statistics(fit: Fit, other: Fit) -> Array:
    """Vuong's (1989) z statistic: uncorrected, with the AIC's penalty, and with the BIC's.

    It is the sum of the rows' log-likelihood ratios over its standard error, and is positive if
    ``fit`` is better. With random effects the standard error is clustered by the outermost
    grouping of the two fits.
    """
    if is_nested(fit.problem, other.problem) or is_nested(other.problem, fit.problem):
        raise ValueError(
            f"Vuong's test does not apply: {fit.family.name} and {other.family.name} are nested "
            "here. Use lr_test, with the smaller model as the null."
        )
    weights = fit.spec.weights
    nobs = fit.layout.nobs
    log_ratios = loglike_by_row(fit.spec, fit.params) - loglike_by_row(other.spec, other.params)
    total = weights @ log_ratios
    standard_error = np.sqrt(weights @ (log_ratios - total / nobs) ** 2 * nobs / max(nobs - 1, 1))
    if groups := [x.spec.groups for x in (fit, other) if x.spec.groups is not None]:
        if (outer := outermost(groups)) is None:
            raise ValueError(
                "Vuong's test needs independent groups, and the groupings of the two fits cross. "
                "Use lr_test or compare_models."
            )
        sums = np.bincount(groups[outer], weights * (log_ratios - total / nobs))
        standard_error = np.sqrt(sums @ sums * len(sums) / (len(sums) - 1))
    if standard_error < 1e-4:
        raise ValueError(
            "Vuong's test does not apply: the two fits are the same distribution, nested in both "
            "models. Use lr_test."
        )
    extra = fit.k_params - other.k_params
    return (total - extra * np.array([0, 1, np.log(nobs) / 2])) / standard_error
