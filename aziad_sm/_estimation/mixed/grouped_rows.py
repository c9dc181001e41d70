"""One sample's rows with their groupings, as every method of integration needs them.

A *point* is the parameters without the scales, followed by all entries of each term's loading, row
by row. ``model/gaussian_terms.py`` defines scales and loadings.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._numerics.types import Array, Ints
from ..model.likelihood import Likelihood
from ..model.parts import MAIN
from ..transforms.unconstrained import Unconstrained


class GroupedRows:
    """``rows`` is the likelihood without the effects, in which a row counts by its copies.

    For each term, ``term_columns`` is (effects, rows), and ``groupings`` has each row's group.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.family, design = likelihood.family, likelihood.design
        self.terms = self.family.terms
        self.term_columns = [x.columns[0, : term.size] for term, x in zip(self.terms, design.terms)]
        self.groupings: list[Ints] = []
        for _, groups in design.terms[: len(self.terms)]:
            assert groups is not None
            self.groupings.append(groups[0].astype(np.intp))
        self.copies = np.ones(likelihood.y.shape[1]) if design.copies is None else design.copies[0]
        self.row_weights = self.copies if likelihood.weights is None else likelihood.weights[0]
        self.rows = Likelihood(
            self.family.without_terms(),
            replace(design, terms=(), copies=None),
            replace(likelihood.outcome, weights=design.copies),
        )
        self.n_fixed = self.rows.n_params
        self.scale_slices = self.family.scale_slices(self.n_fixed + len(self.family.scales))

    @property
    def spread_can_vanish(self) -> bool:
        """Whether an effect for each row could explain all of a continuous outcome's spread."""
        baseline = self.family.baseline
        if baseline.discrete or baseline.dispersion_place != -1 or not self.family.shapes:
            return False
        informs = self.copies * self.family.informs(MAIN, self.rows.y[0])
        return any(
            np.bincount(codes, informs).max() <= term.in_main
            for term, codes in zip(self.terms, self.groupings)
        )

    def point(self, params: Array) -> Array:
        loadings = (term.loading(params[own]).ravel() for term, own in self.scale_slices)
        return np.concatenate([params[: self.n_fixed], *loadings])

    def loadings(self, point: Array) -> list[Array]:
        """Each term's, as views of ``point``."""
        ends = self.n_fixed + np.cumsum([term.size**2 for term in self.terms])
        return [
            point[end - x.size**2 : end].reshape(x.size, -1) for x, end in zip(self.terms, ends)
        ]

    def point_units(self, point: Array) -> Array:
        """A sizeable change in each entry of a point."""
        rows, fixed = self.rows, point[: self.n_fixed]
        units, unit = Unconstrained(rows.ranges).slope(fixed), rows.predictor_unit(fixed)
        for matrix, own in zip(rows.matrices, rows.slices):
            units[own] /= 1 if matrix is None else np.sqrt((matrix[0] ** 2).mean(axis=1))
        units[rows.main.params] *= unit
        for term, columns in zip(self.terms, self.term_columns):
            sizes = np.where(np.array(term.parts) == MAIN, unit, 1) / np.sqrt(
                (columns**2).mean(axis=1)
            )
            units = np.append(units, np.repeat(sizes, term.size))
        return units

    def by_scales(
        self, params: Array, scores: Array, gradient: Array, hessian: Array | None
    ) -> tuple[Array, Array | None]:
        """Derivatives by the parameters, from those by the point.

        ``scores`` has the point on its last axis. ``gradient`` is that of the sum whose ``hessian``
        is given.
        """
        found = [term.loading_derivatives(params[own]) for term, own in self.scale_slices]
        slopes, k = linalg.block_diag(*(x for x, _ in found)), self.n_fixed

        def chained(x: Array) -> Array:
            return np.hstack([x[:, :k], x[:, k:] @ slopes])

        if hessian is not None:
            hessian = chained(chained(hessian).T)
            for (_, own), (_, curvatures), by_loading in zip(
                self.scale_slices, found, self.loadings(gradient)
            ):
                hessian[own, own] += np.tensordot(by_loading.ravel(), curvatures, 1)
        return chained(scores), hessian

    def scores_by_scales(self, params: Array, scores: Array) -> Array:
        """The same for scores alone. A scale on its edge, which has no slope, gets 0."""
        slopes = (term.loading_derivatives(params[own])[0] for term, own in self.scale_slices)
        return scores @ np.nan_to_num(linalg.block_diag(np.eye(self.n_fixed), *slopes))

    def given(self, effects: Sequence[Array]) -> Likelihood:
        """The rows with each term's ``effects``, as (groups, effects), among their offsets."""
        design = self.rows.design
        for term, columns, codes, own in zip(
            self.terms, self.term_columns, self.groupings, effects
        ):
            design = design.shifted(term.parts, columns * own[codes].T)
        return replace(self.rows, design=design)
