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

_SPANNED = 1e-9  # a direction that keeps less of its information is already in the model


@dataclass(frozen=True)
class EfficientScore:
    """The score in the tested directions, with what the other parameters explain taken out.

    ``n_constraints`` is the number of independent directions. ``cluster_df`` is the degrees of
    freedom of ``variance``, if it comes from clusters.
    """

    total: Array
    variance: Array
    n_constraints: int
    cluster_df: float | None = None

    @property
    def joint(self) -> tuple[float, int]:
        """The chi-square and its degrees of freedom."""
        whitening = free_directions(self.variance, inverse=True)
        return float(np.sum((self.total @ whitening) ** 2)), whitening.shape[1]


def efficient_score(
    fit: Fit, params: Array, extras: Sequence[Array | None], robustness: Robustness, observed: bool
) -> EfficientScore:
    """``extras`` has columns to add to each predictor. Without any, the constraints are tested."""
    problem, found, spec = fit.problem, fit.estimates, fit.spec
    rows, point, size = problem.by_row, problem.point(params)[None], len(params)
    added = [(i, x) for i, x in enumerate(extras) if x is not None]
    own = [
        (i, np.ones((len(spec.data), 1)) if x is None else x[0].T)
        for i, x in enumerate(rows.matrices)
    ]
    with np.errstate(all="ignore"):
        terms = rows.terms(point, True)
        second = (
            {x: -y for x, y in terms.second.items()} if observed else rows.row_information(point)
        )

    def by_row(part: Array | float) -> Array:
        return np.nan_to_num(np.ravel(part) + np.zeros(len(spec.data)), posinf=0, neginf=0)[:, None]

    blocks, weights = own + added, spec.weights[:, None]
    scores = np.hstack([by_row(terms.first.get(i, 0.0)) * x for i, x in blocks])
    information = np.block(
        [
            [
                a.T @ (by_row(second.get((min(i, j), max(i, j)), 0.0)) * weights * b)
                for j, b in blocks
            ]
            for i, a in blocks
        ]
    )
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
    total, factor = spec.weights @ scores, robustness.options.get("scaling_factor") or 1
    if robustness.kind == "nonrobust":
        if np.linalg.eigvalsh(variance)[0] < 0:
            raise ValueError(
                "The observed information is not positive at this point, far from the wider "
                "model's maximum. Pass observed=False."
            )
        return EfficientScore(total, variance * factor, rank)
    scores, nobs = scores * per_copy(problem, spec.copies)[:, None], fit.layout.nobs
    if robustness.kind == "HC0":  # statsmodels takes the sample covariance
        scores = (scores - total / nobs) * np.sqrt(nobs / max(nobs - 1, 1))
    meat, n_groups = robustness.meat(scores, spec.copies)
    df = min(n_groups) - 1 if n_groups else robustness.degrees_of_freedom([], spec.copies)
    return EfficientScore(total, meat * factor, rank, df)
