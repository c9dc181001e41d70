"""A quick regression of many features at once, with a random intercept for each subject.

A permutation test needs its model only to weigh the samples. So the subjects' effects are taken at
their modes, and the two variances come from moment equations, as in penalised quasi-likelihood
(Breslow and Clayton 1993). Every feature takes the same number of steps, so none depends on the
company that it is fitted in.

Arrays by sample are (features, samples), and ``columns`` are (columns, samples).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, special

from ..._numerics.types import Array, Ints, Mask

_LONGEST = 2.0  # step of a predictor
_WITH_VARIANCES, _AT_VARIANCES = 8, 5  # steps
_LEAST, _MOST = 1e-3, 30.0  # of either variance


def subject_sums(values: Array, subjects: Ints) -> Array:
    """Over the samples of each subject, on the last axis."""
    size = len(subjects)
    members = sparse.csr_array((np.ones(size), (subjects, np.arange(size))))
    return (members @ values.reshape(-1, size).T).T.reshape(*values.shape[:-1], members.shape[0])


@dataclass
class WorkingModel:
    """A negative binomial regression, or without ``alpha`` a logistic one.

    ``linear`` has the whole predictor, with any offset and the subjects' ``effects``, whose
    ``variance`` is given. ``moved`` is the length of each feature's last step.
    """

    y: Array
    columns: Array
    coefficients: Array
    linear: Array
    alpha: Array | None
    moved: Array
    subjects: Ints | None = None
    effects: Array | None = None
    variance: Array | None = None

    @classmethod
    def with_subjects(
        cls, y: Array, columns: Array, offset: Array | None, subjects: Ints, binary: bool = False
    ) -> WorkingModel:
        """The fitted model. The first of the ``columns`` is the constant."""
        offset, ones = np.zeros(y.shape[1]) if offset is None else offset, np.ones((len(y), 1))
        coefficients, effects = np.zeros((len(y), len(columns))), 0 * subject_sums(y, subjects)
        if not binary:
            coefficients[:, 0] = np.log((y.sum(axis=1) + 0.5) / np.exp(offset).sum())
            expected = np.exp(coefficients[:, :1]) * subject_sums(np.exp(offset), subjects)
            effects = np.log((subject_sums(y, subjects) + 0.5) / (expected + 0.5))
        linear = coefficients[:, :1] + offset + effects[:, subjects]
        # With one sample each, the subjects' effects leave the counts no spread of their own.
        alone = effects.shape == y.shape
        alpha = None if binary else ones * (_LEAST if alone else 0.5)
        model = cls(y, columns, coefficients, linear, alpha, ones, subjects, effects, ones)
        for step in range(_WITH_VARIANCES + _AT_VARIANCES):
            model.step()
            if step < _WITH_VARIANCES:
                model.update_variances()
        return model

    def take(self, features: Mask | Ints) -> WorkingModel:
        names = ("y", "coefficients", "linear", "alpha", "moved", "effects", "variance")
        own = {x: getattr(self, x)[features] for x in names if getattr(self, x) is not None}
        return replace(self, **own)

    def scores(self) -> tuple[Array, Array, Array]:
        """Each sample's, with its variance and minus its derivative."""
        if self.alpha is None:
            chance = special.expit(self.linear)
            return self.y - chance, chance * (1 - chance), chance * (1 - chance)
        mean = np.exp(np.minimum(self.linear, 100))
        share = 1 / (1 + self.alpha * mean)
        weights = mean * share
        return (self.y - mean) * share, weights, weights * share * (1 + self.alpha * self.y)

    def log_scores(self) -> Array:
        """A count's scores on the log scale where it is large.

        The mean of a plain score grows with the spread of the log counts. Around a subject's level
        that spread is wider at the first and last visits, if the subject has a slope of its own.
        A trend does not see that, but a test of several times would.
        """
        assert self.alpha is not None
        mean = np.exp(np.minimum(self.linear, 100))
        share = 1 / (1 + self.alpha * mean)
        scores = np.log((1 + self.alpha * self.y) * share) / self.alpha
        weights = mean * share
        # These have a mean of their own, which changes with the fitted one. It is regressed out.
        shapes = np.stack([weights, weights * share], axis=1)
        gram = (shapes / (weights[:, None] + 1e-100)) @ shapes.transpose(0, 2, 1)
        moments = np.stack([scores.sum(axis=1), (scores * share).sum(axis=1)], axis=1)
        slopes = np.linalg.pinv(gram, 1e-10, hermitian=True) @ moments[:, :, None]
        return scores - (slopes * shapes).sum(axis=1)

    def step(self) -> Array:
        """One step of Newton's method. Returns the scores that it should lead to."""
        scores, weights, slopes = self.scores()
        # Far from the maximum, a zero's score is so flat that plain steps would swing.
        slopes = slopes + np.minimum(self.moved, 1) / 2 * weights
        change, of_effects = self._solve(self.columns, slopes, scores, self.effects)
        move = change @ self.columns
        if self.subjects is not None:
            move += of_effects[:, self.subjects]
        length = np.abs(move).max(axis=1, keepdims=True)
        share = _LONGEST / np.maximum(length, _LONGEST)
        if self.effects is not None:
            self.effects = self.effects + share * of_effects
        move *= share
        self.coefficients, self.linear = self.coefficients + share * change, self.linear + move
        # Samples whose mean is running off to zero no longer count.
        self.moved = np.sqrt((weights * move**2).sum(axis=1) / (weights.sum(axis=1) + 1e-100))[
            :, None
        ]
        return scores - slopes * move

    def _solve(
        self, columns: Array, weights: Array, scores: Array, effects: Array | None
    ) -> tuple[Array, Array]:
        """The changes of the coefficients and of the ``effects`` that absorb these scores."""
        size = len(columns)
        pairs = (columns[:, None] * columns).reshape(size * size, -1)
        information, pull = (weights @ pairs.T).reshape(-1, size, size), scores @ columns.T
        information += (1e-10 * information[:, :1, :1] + 1e-100) * np.eye(size)
        if self.subjects is None:
            change: Any = np.linalg.solve(information, pull[:, :, None])[:, :, 0]
            return change, np.zeros(0)
        assert effects is not None and self.variance is not None
        own = subject_sums(weights, self.subjects) + 1 / self.variance
        alone = (subject_sums(scores, self.subjects) - effects / self.variance) / own
        cross = np.stack([subject_sums(weights * x, self.subjects) for x in columns], axis=1)
        information -= (cross / own[:, None]) @ cross.transpose(0, 2, 1)
        change = np.linalg.solve(information, pull[:, :, None] - cross @ alone[:, :, None])[:, :, 0]
        return change, alone - (change[:, None] @ cross)[:, 0] / own

    def residuals(self, column: Array, covariates: Array) -> Array:
        """A column less its fit by generalised least squares, with each feature's covariance."""
        weights = self.scores()[1]
        return (
            column - self._solve(covariates, weights, weights * column, np.zeros(1))[0] @ covariates
        )

    def update_variances(self) -> None:
        assert self.subjects is not None and self.effects is not None and self.variance is not None
        scores, weights, _ = self.scores()
        own = subject_sums(weights, self.subjects) + 1 / self.variance
        df = (1 - 1 / (self.variance * own)).sum(axis=1, keepdims=True)
        squares = (self.effects**2).sum(axis=1, keepdims=True)
        self.variance = np.clip(squares / (df + 1e-100), _LEAST, _MOST)
        if self.alpha is not None and self.effects.shape != self.y.shape:
            left = weights * (1 - weights / own[:, self.subjects])
            excess = (scores**2 - left).sum(axis=1) / ((left * weights).sum(axis=1) + 1e-100)
            alpha = np.clip(self.alpha + excess[:, None], self.alpha / 3, self.alpha * 3)
            self.alpha = np.clip(alpha, _LEAST, _MOST)
