"""A term's effect on each of many count features, and its tests on their means and their zeros.

Counts and scores are features by samples, and covariates are columns by samples.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._distributions.baselines import BASELINES
from ..._distributions.zeros import HURDLE, LINKS, PLAIN
from ..._estimation.model.design import (
    Basis,
    Design,
    PartDesign,
)
from ..._estimation.model.family import Family
from ..._estimation.model.outcome import Outcome
from ..._estimation.model.parts import MAIN, ZERO
from ..._estimation.regression.fit import RegressionFitter
from ..._estimation.regression.hurdle import fit_binary
from ..._estimation.regression.starts import Starts
from ..._numerics.types import Array, Ints
from ..resampling.parallel import Seed
from .estimability import UNDETERMINED, estimability
from .permutations import Term, permutation_pvalues

_MODEL = Family(BASELINES["NegativeBinomial"], PLAIN)
_MOST_BATCHES = 30
_THINNING_RATIO = 2 / 3  # counts are thinned if the shallow group has less of another's depth


@dataclass(frozen=True)
class FeatureEffects:
    """``effects`` and their ``estimability`` are features by the term's columns.

    Each test is features by ``Term.adjustments`` by 2: the statistic and the p-value.
    """

    effects: Array
    estimability: Ints
    of_means: Array
    of_zeros: Array


def batches(strata: Ints) -> Array:
    """Indicators of all strata but the first, to be fitted as covariates.

    There are none if the strata are many or small, as pairs are: their means would be too noisy.
    """
    sizes = np.bincount(strata)
    fitted = len(sizes) <= _MOST_BATCHES and sizes.mean() >= 8
    return 1.0 * (strata == np.arange(1, len(sizes) if fitted else 1)[:, None])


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
    part, outcome = PartDesign(columns[None], None, True), Outcome(present)
    start = Starts(Design({ZERO: part}), outcome).zero(Family(_MODEL.baseline, HURDLE), 1.0)
    x = fit_binary(LINKS["logit"], part, outcome, start, 30).x
    scores = present - special.expit(-x @ columns)
    return np.where(np.abs(scores).max(axis=1, keepdims=True) < 1e-4, 0, scores)


def _fitter(columns: Array, offset: Array | None, y: Array) -> RegressionFitter:
    return RegressionFitter(Design({MAIN: PartDesign(columns, offset, True)}), Outcome(y))


def _null_fit(y: Array, others: Array, log_depth: Array | None) -> tuple[Array, Array]:
    """The negative binomial regression without the term: its parameters, and its scores."""
    offset = None if log_depth is None else log_depth[None]
    x = _fitter(others[None], offset, y).fit(_MODEL).x
    mean = np.exp(np.minimum(x[:, :-1] @ others + (0 if offset is None else offset), 300))
    return x, (y - mean) / (1 + x[:, -1:] * mean) * y.any(axis=1, keepdims=True)


def _at_one_depth(term: Term, y: Array, others: Array, scores: Array) -> tuple[Array, Array]:
    """The scores and the presence of counts taken as if read at the shallow group's depth.

    Where depths are far apart, so are the shapes of sparse counts, and only thinning them makes
    the groups exchangeable. Its draws depend on the feature alone, not on the seed.
    """
    gaps = term.depth_gaps[0]
    kept = np.minimum(np.exp(np.quantile(gaps, 0.1, method="lower") - gaps), 1)
    if kept.min() > _THINNING_RATIO or term.log_depth is None:
        return scores, 1 - (1 - kept) ** y
    counts = y.astype(np.int64)
    fewer = np.array(
        [np.random.default_rng(x.sum()).binomial(x, kept) for x in counts], dtype=float
    )
    return _null_fit(fewer, others, term.log_depth + np.log(kept))[1], np.sign(fewer)


def feature_effects(term: Term, y: Array, n_resamples: int, seed: Seed) -> FeatureEffects:
    """``y`` has features by samples. A negative binomial regression weighs each one's counts."""
    others = _standardised(term.others, batches(term.strata))
    of_mean = []
    of_presence = []
    with np.errstate(all="ignore"):
        null, scores = _null_fit(y, others, term.log_depth)
        for adjusted in term.adjustments:
            own, present = (
                (scores, np.sign(y)) if adjusted else _at_one_depth(term, y, others, scores)
            )
            columns = _standardised(others, term.log_depth) if adjusted else others
            of_mean.append((own, adjusted))
            of_presence.append((_presence_scores(present, columns), adjusted))
        effects, kinds = _coefficients(term, others, y, null)
    found = permutation_pvalues(term, of_mean + of_presence, n_resamples, seed)
    of_means, of_zeros = np.split(np.moveaxis(np.array(found), 2, 0), 2, axis=1)
    of_zeros[y.all(axis=1)] = np.nan
    return FeatureEffects(effects, kinds, of_means, of_zeros)


def _coefficients(term: Term, others: Array, y: Array, null: Array) -> tuple[Array, Ints]:
    """The term's coefficients in the regression that has it, and their estimability.

    The strata's means of the covariates make them contrasts within strata (Mundlak 1978).
    """
    covariates = np.vstack([term.others, term.columns])
    between = covariates - term.centred(covariates)
    wider = _standardised(
        others, between * (np.ptp(between, axis=1) > 1e-9 * np.ptp(covariates, axis=1))[:, None]
    )
    matrix = np.vstack([wider, term.columns]).T
    offset = None if term.log_depth is None else term.log_depth[None]
    basis = Basis.of(matrix)
    columns = basis.columns(matrix)
    start = np.hstack([null[:, :-1] @ (others @ columns[0].T) / len(matrix), null[:, -1:]])
    found = _fitter(columns, offset, y).refit(_MODEL, start)
    contrasts = basis.transform[len(wider) :]
    kinds = estimability(columns[0].T, contrasts, y > 0)
    known = found.converged[:, None] & (kinds != UNDETERMINED)
    return np.where(known, found.x[:, :-1] @ contrasts.T, np.nan), kinds
