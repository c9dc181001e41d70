"""Score tests of added columns and of constraints, under any covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._estimation.covariance.information import free_directions
from ..._estimation.covariance.sandwich import Robustness
from ..._estimation.estimates import per_copy
from ..._fitting.record import Fit
from ..._numerics.types import Array
from .score_information import RowDerivatives

_SPANNED = 1e-9  # a direction that keeps less of its information is already in the model
_NOT_POSITIVE = (
    "The observed information is not positive at this point, far from the wider model's maximum. "
    "Pass observed=False."
)


@dataclass(frozen=True)
class EfficientScore:
    """The score in the tested directions, with what the other parameters explain taken out.

    ``n_constraints`` is the number of independent directions, and ``noise`` the ``relative_noise``
    of the information. ``cluster_df`` is the degrees of freedom of ``variance``, if it comes from
    clusters, and ``n_groups`` counts those of each grouping, unless they are a survey's.
    """

    total: Array
    variance: Array
    n_constraints: int
    noise: float
    cluster_df: float | None = None
    n_groups: tuple[int, ...] = ()

    @property
    def joint(self) -> tuple[float, int]:
        """The chi-square and its degrees of freedom."""
        whitening = free_directions(self.variance, inverse=True)
        return float(np.sum((self.total @ whitening) ** 2)), whitening.shape[1]


def efficient_score(
    fit: Fit, params: Array, extras: Sequence[Array | None], robustness: Robustness, observed: bool
) -> EfficientScore:
    """``extras`` has columns to add to each predictor. Without any, the constraints are tested."""
    problem, found, spec, size = fit.problem, fit.estimates, fit.spec, len(params)
    added = [(i, x) for i, x in enumerate(extras) if x is not None]
    rows = RowDerivatives(fit, params, added)
    scores, information = rows.scores, rows.information(observed)
    free = free_directions(found.bread)
    nuisance = np.vstack([free, np.zeros((len(information) - size, free.shape[1]))])
    if added:
        tested = np.eye(len(information))[:, size:]
    else:
        assert found.constraints is not None
        tested = linalg.pinv(found.constraints[:, :-1] @ found.transform)
    whole = np.diag(tested.T @ information @ tested)
    inverse = np.linalg.pinv(nuisance.T @ information @ nuisance, hermitian=True)
    tested = tested - nuisance @ inverse @ nuisance.T @ information @ tested
    variance, scores = tested.T @ information @ tested, scores @ tested
    if np.any(np.abs(np.diag(variance)) <= _SPANNED * np.abs(whole)):
        raise ValueError("A tested column is already spanned by the model, or has no information.")
    lengths = np.sqrt(np.abs(np.diag(variance)))
    rank = int(np.linalg.matrix_rank(variance / np.outer(lengths, lengths), 1e-12))
    noise = rows.relative_noise(tested, nuisance) if observed else 0.0
    total, factor = spec.weights @ scores, robustness.options.get("scaling_factor") or 1
    if robustness.kind == "nonrobust":
        if np.linalg.eigvalsh(variance)[0] < 0:
            raise ValueError(_NOT_POSITIVE)
        return EfficientScore(total, variance * factor, rank, noise)
    scores, nobs = scores * per_copy(problem, spec.copies)[:, None], fit.layout.nobs
    if robustness.kind == "HC0":  # statsmodels takes the sample covariance
        scores = (scores - total / nobs) * np.sqrt(nobs / max(nobs - 1, 1))
    meat, n_groups = robustness.meat(scores, spec.copies)
    df = min(n_groups) - 1 if n_groups else robustness.degrees_of_freedom([], spec.copies)
    if len(n_groups) > 1 and np.linalg.eigvalsh(meat / np.outer(lengths, lengths))[0] < -1e-9:
        raise ValueError(
            "The two-way variance of the score is not positive. Cluster one way, by the grouping "
            "with fewer groups."
        )
    return EfficientScore(total, meat * factor, rank, noise, df, tuple(n_groups))


def score_of_unknown_constraints(fit: Fit, params: Array, observed: bool) -> tuple[float, float]:
    """The chi-square of the whole score, and the information's noise in the score's direction."""
    rows = RowDerivatives(fit, params)
    score = fit.spec.weights @ rows.scores
    step = np.linalg.solve(rows.information(observed), score)
    if not observed:
        return float(score @ step), 0.0
    if score @ step < 0:
        raise ValueError(_NOT_POSITIVE)
    return float(score @ step), rows.relative_noise(step[:, None], linalg.null_space(score[None]))
