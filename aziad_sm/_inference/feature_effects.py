"""A term's effect on each of many count features, and its tests on their means and their zeros."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._distributions.baselines import BASELINES
from .._distributions.zeros import HURDLE, LINKS, PLAIN
from .._estimation.design import Basis, Design
from .._estimation.family import Family
from .._estimation.parts import fit_binary
from .._estimation.regression_fit import RegressionFitter
from .._estimation.regression_starts import Starts
from .._numerics.types import Array, Mask
from .parallel import Seed
from .permutations import Term, permutation_pvalues

_MODEL = Family(BASELINES["NegativeBinomial"], PLAIN)
_MOST_BATCHES = 30
_RAN_OFF = 15.0  # a term that moves the log mean this far has no finite effect


@dataclass(frozen=True)
class FeatureEffects:
    """By feature. ``effects`` has a column for each of the term's.

    The tests are by feature, by each of the term's adjustments, and by statistic and p-value.
    """

    effects: Array
    unbounded: Mask
    of_means: Array
    of_zeros: Array


def _batches(term: Term) -> Array:
    """Large strata get means of their own. Small ones, such as pairs, could not be estimated."""
    sizes = np.bincount(term.strata)
    fitted = len(sizes) <= _MOST_BATCHES and sizes.mean() >= 8
    return 1.0 * (term.strata == np.arange(1, len(sizes) if fitted else 1)[:, None])


def _standardised(*columns: Array | None) -> Array:
    """A constant, and orthogonal columns for whatever these add to it."""
    found = np.vstack([x for x in columns if x is not None])
    rows = found.shape[1]
    basis = Term(found, found, np.zeros(rows, np.intp)).basis(found)
    return np.vstack([np.ones(rows), np.sqrt(rows) * basis.T])


def _presence_scores(present: Array, columns: Array) -> Array:
    """The residuals of a logistic regression. For chances of presence, those of a linear one."""
    if np.any(present % 1):
        return present - (present @ columns.T) @ columns / columns.shape[1]
    design, family = Design(zero=columns[None], zero_constant=True), Family(_MODEL.baseline, HURDLE)
    start = Starts(design, present, None, len(present)).zero(family, 1.0)
    x = fit_binary(LINKS["logit"], design, present, None, start, 30).x
    scores = present - special.expit(-x @ columns)
    return np.where(np.abs(scores).max(axis=1, keepdims=True) < 1e-4, 0, scores)


def feature_effects(term: Term, y: Array, n_resamples: int, seed: Seed) -> FeatureEffects:
    """``y`` has features by samples. A negative binomial regression weighs each one's counts."""
    others, offset = (
        _standardised(term.others, _batches(term)),
        None if term.log_depth is None else term.log_depth[None],
    )
    with np.errstate(all="ignore"):
        null = (
            RegressionFitter(Design(others[None], None, offset, None, True), y, None).fit(_MODEL).x
        )
        mean = np.exp(np.minimum(null[:, :-1] @ others + (0 if offset is None else offset), 300))
        scores = (y - mean) / (1 + null[:, -1:] * mean)
        tests = [(scores, adjusted) for adjusted in term.adjustments]
        for adjusted in term.adjustments:
            # Unadjusted, each count is taken as if read at the shallowest group's depth.
            gaps = term.depth_gaps[0] * (not adjusted)
            present = 1 - (-np.expm1(gaps.min() - gaps)) ** y if gaps.any() else np.sign(y)
            columns = _standardised(others, term.log_depth) if adjusted else others
            tests.append((_presence_scores(present, columns), adjusted))
        effects = _coefficients(term, others, y, null)
    found, half = permutation_pvalues(term, tests, n_resamples, seed), len(term.adjustments)
    of_means, of_zeros = np.split(np.moveaxis(np.array(found), 2, 0), [half], axis=1)
    of_zeros[y.all(axis=1)] = np.nan
    return FeatureEffects(
        effects, np.ptp(effects @ term.columns, axis=1) > _RAN_OFF, of_means, of_zeros
    )


def _coefficients(term: Term, others: Array, y: Array, null: Array) -> Array:
    """The term's, in the regression that has it."""
    matrix, offset = (
        np.vstack([others, term.columns]).T,
        None if term.log_depth is None else term.log_depth[None],
    )
    basis = Basis.of(matrix)
    padded = np.pad(null[:, :-1], ((0, 0), (0, len(term.columns))))
    start = np.hstack([padded @ basis.inverse.T, null[:, -1:]])
    found = RegressionFitter(
        Design(basis.columns(matrix), None, offset, None, True), y, None
    ).refit(_MODEL, start)
    effects = (found.x[:, :-1] @ basis.transform.T)[:, len(others) :]
    return np.where(found.converged[:, None], effects, np.nan)
