"""Starting values for a regression, from the data alone.

The main part's come from least squares on the outcome, transformed to the scale of the predictor,
as in the first step of fitting a GLM. The shapes' come from that fit's residual spread. The zero
part's are one scoring step from a constant probability. Each start is (samples, parameters).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._distributions.baselines import SemicontinuousBaseline
from ..._numerics.types import Array, Mask, Real
from ..model.design import Design
from ..model.family import Family
from ..model.outcome import Outcome
from ..model.parts import DISPERSION, MAIN, ZERO
from ..model.predictors import Predictors, cross_products, predictor_of, sum_against

_TILTED_AXES = 3


class Starts:
    """Parameters on a standardised design, with a row for each sample of the batch."""

    def __init__(self, design: Design, outcome: Outcome) -> None:
        for name, part in design.parts.items():
            if part.ridge is not None:  # a smooth starts as a straight line
                straight = part.matrix * (part.ridge == 0)[:, None]
                design = design.with_part(name, part._replace(matrix=straight))
        self.design, self.batch = design, outcome.batch
        self.y, self.weights = outcome.values, outcome.row_weights

    def main(self, family: Family, nonzero_only: bool) -> tuple[list[Array], Mask]:
        """Coefficients with shapes, and which samples lie exactly on a regression line."""
        baseline, design = family.baseline, self.design
        matrix, offset, *_ = design[MAIN]
        weights = self.weights * (self.y != 0) if nonzero_only else self.weights
        if baseline.mass_at_one:
            weights = weights * (self.y != 1)
        if design.var_weights is not None:
            weights = weights * design.var_weights
        mean = _average(self.y, weights)
        if offset is not None and not design[MAIN].wide_offset:
            exposure = np.exp(offset - offset.max())
            mean = mean * exposure / _average(exposure, weights)
        trials = Predictors(family, design).trials if baseline.known_trials else None
        y = np.where(weights > 0, self.y, 1)
        response = baseline.working_response(y, mean + 1e-20 * (not family.quasi), trials)
        response = np.where(weights > 0, response - (0 if offset is None else offset), 0)
        fits = [least_squares(matrix, response, weights, not baseline.discrete)]
        residuals = np.where(weights > 0, response - predictor_of(matrix, fits[0]), 0)
        spread = np.sqrt(_average(residuals**2, weights))[:, 0]
        exact = np.zeros(self.batch, dtype=bool)
        if baseline.shapes and not baseline.discrete:
            exact = spread <= 1e-11 * np.sqrt(_average(response**2, weights))[:, 0]
        wide = design[MAIN].wide_offset and np.isfinite(baseline.predictor_bound)
        if isinstance(baseline, SemicontinuousBaseline) and not wide:
            return self._near(family, baseline, fits[0], weights, nonzero_only), exact
        if wide:
            fits += self._beside_the_rows(response, weights, fits[0], spread * baseline.discrete)
        shapes = baseline.shape_starts(np.where(spread > 0, spread, 1))
        return [self.joined(family, fit, shape) for fit in fits for shape in shapes], exact

    def _near(
        self,
        family: Family,
        baseline: SemicontinuousBaseline,
        fit: Array,
        weights: Array,
        truncated: bool,
    ) -> list[Array]:
        """The least-squares ``fit``, corrected as the baseline directs."""
        matrix, offset, *_ = self.design[MAIN]
        predictor = predictor_of(matrix, fit) + (0 if offset is None else offset)
        y, weights = np.broadcast_arrays(self.y, weights + np.zeros((self.batch, 1)))
        constant = least_squares(matrix, np.ones(y.shape), weights)
        return [
            self.joined(family, factor[:, None] * fit + shift[:, None] * constant, shapes)
            for factor, shift, *shapes in baseline.starts_near(y, predictor, weights, truncated)
        ]

    def joined(self, family: Family, coefficients: Array, shapes: Sequence[Real]) -> Array:
        """Parameters from the baseline's shapes, of which a dispersed one may be given by row."""
        columns = [
            np.reshape(x, (len(x), -1) if np.ndim(x) else (1, 1)) + np.zeros((len(coefficients), 1))
            for x in map(np.asarray, shapes)
        ]
        if family.dispersed:
            linear = family.baseline.dispersion.link(columns.pop(family.baseline.dispersion_place))
            linear = linear + np.zeros(self.y.shape[1])
            columns.insert(
                0,
                least_squares(
                    self.design[DISPERSION].matrix, linear, np.ones((1, linear.shape[1]))
                ),
            )
        return np.hstack([coefficients, *columns])

    def _beside_the_rows(
        self, response: Array, weights: Array, fit: Array, tilt: Array
    ) -> list[Array]:
        """Starts for a very wide offset, with which no line comes near all rows.

        A row on the wrong side of the line can cost the exponential of its distance. So all are
        put on one side, then on the other, and that with the line tilted each way.
        """
        matrix = self.design[MAIN].matrix
        axes = np.eye(matrix.shape[1])[1 : 1 + _TILTED_AXES * bool(tilt.any())]
        found = []
        for line in (fit, *(fit + tilt[:, None] * axis for axis in (*axes, *-axes))):
            fitted = predictor_of(matrix, line)
            for side in (-1, 1):
                distances = np.where(weights > 0, side * (response - fitted), -np.inf)
                shift = side * np.nan_to_num(distances.max(axis=1, keepdims=True), neginf=0)
                found.append(least_squares(matrix, fitted + shift, weights))
        return found

    def steep(self, level: Array, found: Array) -> list[Array]:
        """Main parts that peak where ``level`` does, and fall steeply from there.

        They rise along the axes, along the slopes in ``found``, and toward the largest count.
        """
        matrix, used = self.design[MAIN].matrix, self.weights > 0
        top = np.where(used, predictor_of(matrix, level), -np.inf).max(axis=1)
        counts = self.y * used
        toward = sum_against(matrix, 1.0 * (counts == counts.max(axis=1, keepdims=True)))
        axes = np.eye(matrix.shape[1])[1 : 1 + _TILTED_AXES, None] + 0 * level
        lines = []
        for direction in (*axes, *-axes, *[found, toward] * (len(axes) > 1)):
            slopes = direction * (np.arange(matrix.shape[1]) > 0)
            slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
            edge = np.where(used, predictor_of(matrix, slopes), -np.inf).max(axis=1)
            for steepness in (4, 20):
                lines.append(steepness * slopes)
                lines[-1][:, 0] = top - steepness * edge
        return lines

    def zero(self, family: Family, share: float) -> Array:
        """One scoring step toward a binary model in which ``share`` of the zeros are the part's."""
        part = self.design[ZERO]
        target = share * (self.y == 0)
        phi = np.minimum(np.maximum(_average(target, self.weights), 1e-3), 1 - 1e-3)
        predictor = family.link.predictor(phi)
        slope = np.exp(family.link.logs(predictor)[2])
        if part.offset is not None:
            predictor = predictor - part.offset
        return least_squares(part.matrix, predictor + (target - phi) / slope, self.weights)

    def constant(self, family: Family, phi: float) -> Array:
        """Zero-part coefficients that give ``phi``, or come nearest, in every row.

        Under an offset they give at most that.
        """
        part = self.design[ZERO]
        predictor = family.link.predictor(np.full((self.batch, 1), phi))
        if part.offset is not None:
            predictor = predictor - part.offset.max()
        if part.has_constant:
            return predictor * np.eye(1, part.matrix.shape[1])
        return least_squares(part.matrix, predictor, np.ones((1, self.y.shape[1])))


def gamma_limit_starts(tweedie: Predictors, gamma: Array) -> list[Array]:
    """A Tweedie's parameters near each limit at which it is the gamma with the parameters given.

    One is the power 2. In the other, which takes truncation, jumps are so rare that a non-zero
    value is a single one. A jump's size grows as the mean to the power less one.
    """
    family, main, shape, starts = tweedie.family, tweedie.main, gamma[:, -1], []
    fixed = family.baseline.var_power
    if fixed is None:
        starts.append(np.column_stack([gamma[:, :-1], 1 / shape, np.full(len(gamma), 2 - 1e-3)]))
    if family.truncated and main.has_constant:
        power = (shape + 2) / (shape + 1) if fixed is None else np.full(len(gamma), fixed)
        shift = 0.0 if main.offset is None else main.offset.mean(axis=1)
        log_mean, log_rate = gamma[:, 0] + shift, -9.0
        coefficients = gamma[:, :-1] / (power[:, None] - 1)
        coefficients[:, 0] = gamma[:, 0] + log_rate
        scale = np.exp((2 - power) * (log_mean + log_rate) - log_rate) / (2 - power)
        starts.append(np.column_stack([coefficients, *(scale, power)[: len(family.shapes)]]))
    return starts


def least_squares(matrix: Array, response: Array, weights: Array, exactly: bool = False) -> Array:
    """Each sample's coefficients. Directions without data stay at zero."""
    gram = cross_products(matrix, weights, matrix)
    moments = sum_against(matrix, response * weights)[:, :, None]
    if exactly:
        return (np.linalg.pinv(gram, 1e-12, hermitian=True) @ moments)[:, :, 0]
    ridge = 1e-10 * gram.trace(axis1=1, axis2=2)[:, None, None] + 1e-300
    return np.linalg.solve(gram + ridge * np.eye(gram.shape[1]), moments)[:, :, 0]


def _average(x: Array, weights: Array) -> Array:
    total = weights.sum(axis=1, keepdims=True)
    return (x * weights).sum(axis=1, keepdims=True) / np.where(total > 0, total, 1)
