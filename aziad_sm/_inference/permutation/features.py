"""A term's effect on each of many count features, and its tests on their means and their zeros.

Counts and scores are features by samples, and covariates are columns by samples.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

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
from ..._numerics.types import Array, Ints, Mask
from ..resampling.parallel import Seed
from .effect_intervals import score_limits
from .estimability import INFINITE, UNDETERMINED, estimability
from .permutations import Term, permutation_pvalues
from .subjects import SubjectTerm, by_sample
from .working_model import WorkingModel, subject_sums

_MODEL = Family(BASELINES["NegativeBinomial"], PLAIN)
_MOST_BATCHES = 30
_CELLS = 40_000  # of the features whose intervals are found together, in the processor's cache
_MORE_STEPS = 5  # for an effect, which needs a closer fit than a test does
_THINNING_RATIO = 2 / 3  # counts are thinned if the shallow group has less of another's depth


@dataclass(frozen=True)
class FeatureEffects:
    """``effects`` and their ``estimability`` are features by the term's columns.

    So are the lower and the upper ``limits`` of their intervals.

    Each test is features by ``Term.adjustments`` by 2: the statistic and the p-value.
    """

    effects: Array
    estimability: Ints
    of_means: Array
    of_zeros: Array
    limits: Array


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


def _at_one_depth(
    term: Term | SubjectTerm, y: Array, adjusted: bool
) -> tuple[tuple[Array, Array] | None, Array]:
    """Counts with their offset, and their presence, as if read at the shallow group's exposure.

    Where exposures are far apart, so are the shapes of sparse counts, and only thinning them makes
    the groups exchangeable. Its draws depend on the feature alone, not on the seed. Otherwise the
    counts stay as they are, and None is returned for them. An ``adjusted`` test is left the gaps
    that are due to depth.
    """
    samples = by_sample(term)
    if (offset := samples.offset) is None or (adjusted and samples.log_exposure is None):
        return None, np.sign(y)
    gaps = term.gaps_in(offset - samples.log_depth if adjusted else offset)  # type: ignore[operator]
    kept = np.minimum(np.exp(np.quantile(gaps, 0.1, method="lower") - gaps), 1)
    if kept.min() > _THINNING_RATIO:
        return None, 1 - (1 - kept) ** y
    counts = y.astype(np.int64)
    fewer = np.array(
        [np.random.default_rng(x.sum()).binomial(x, kept) for x in counts], dtype=float
    )
    return (fewer, offset + np.log(kept)), np.sign(fewer)


def feature_effects(
    term: Term | SubjectTerm, y: Array, n_resamples: int, seed: Seed, alpha: float
) -> FeatureEffects:
    """``y`` has features by samples. A negative binomial regression weighs each one's counts."""
    with np.errstate(all="ignore"):
        if isinstance(term, SubjectTerm):
            found, full = _of_subjects(term, y, n_resamples, seed)
        else:
            found, full = _of_samples(term, y, n_resamples, seed)
        contrasts = full.basis.transform[len(full.others) :]
        kinds = estimability(full.model.columns.T, contrasts, y > 0)
        known = full.converged[:, None] & (kinds != UNDETERMINED)
        effects = full.model.coefficients @ contrasts.T
        limits = np.where(known, _limits(term, full, effects, kinds == INFINITE, alpha), np.nan)
    of_means, of_zeros = np.split(np.moveaxis(np.array(found), 2, 0), 2, axis=1)
    of_zeros[y.all(axis=1)] = np.nan
    return FeatureEffects(np.where(known, effects, np.nan), kinds, of_means, of_zeros, limits)


class _FullFit(NamedTuple):
    """The regression on the ``others`` and the term, whose columns ``basis`` standardises."""

    model: WorkingModel
    others: Array
    basis: Basis
    converged: Mask


_Tests = list[tuple[Array, Array]]  # those of the means, then those of presence


def _of_samples(term: Term, y: Array, n_resamples: int, seed: Seed) -> tuple[_Tests, _FullFit]:
    others = _standardised(term.others, batches(term.strata))
    null, scores = _null_fit(y, others, term.offset)
    of_mean, of_presence = [], []
    for adjusted in term.adjustments:
        fewer, present = _at_one_depth(term, y, adjusted)
        columns = _standardised(others, term.log_depth) if adjusted else others
        of_mean.append((_null_fit(fewer[0], others, fewer[1])[1] if fewer else scores, adjusted))
        of_presence.append((_presence_scores(present, columns), adjusted))
    found = permutation_pvalues(term, of_mean + of_presence, n_resamples, seed)
    return found, _full_fit(term, others, y, null)


def _full_fit(term: Term, others: Array, y: Array, null: Array) -> _FullFit:
    """The strata's means of the covariates make its effects those within strata (Mundlak 1978)."""
    covariates = np.vstack([term.others, term.columns])
    between = covariates - term.centred(covariates)
    wider = _standardised(
        others, between * (np.ptp(between, axis=1) > 1e-9 * np.ptp(covariates, axis=1))[:, None]
    )
    matrix = np.vstack([wider, term.columns]).T
    offset = None if term.offset is None else term.offset[None]
    basis = Basis.of(matrix)
    columns = basis.columns(matrix)
    start = np.hstack([null[:, :-1] @ (others @ columns[0].T) / len(matrix), null[:, -1:]])
    found = _fitter(columns, offset, y).refit(_MODEL, start)
    coefficients, alpha = found.x[:, :-1], found.x[:, -1:]
    linear = coefficients @ columns[0] + (0 if offset is None else offset)
    model = WorkingModel(y, columns[0], coefficients, linear, alpha, 0 * alpha)
    return _FullFit(model, wider, basis, found.converged)


def _of_subjects(
    term: SubjectTerm, y: Array, n_resamples: int, seed: Seed
) -> tuple[_Tests, _FullFit]:
    """The regressions have a random intercept for each subject."""
    samples, depth = term.samples, term.samples.log_depth
    others = _standardised(samples.others, batches(samples.strata))
    fitted = partial(WorkingModel.with_subjects, subjects=term.subjects)

    def scores_of(counts: Array, log_depth: Array | None) -> tuple[Array, WorkingModel]:
        model = fitted(counts, others, log_depth)
        several = term.within and len(samples.columns) > 1
        scores = model.log_scores() if several else model.scores()[0]
        return term.informative(scores, counts, False), model

    scores = scores_of(y, samples.offset)
    of_mean, of_presence = list[Any](), list[Any]()
    for adjusted in term.adjustments:
        fewer, present = _at_one_depth(term, y, adjusted)
        columns = _standardised(others, depth) if adjusted else others
        own = scores_of(*fewer) if fewer else scores
        of_mean.append((*own, adjusted))
        presence = fitted(present, columns, None, binary=True)
        of_presence.append(
            (term.informative(presence.scores()[0], present, True), presence, adjusted)
        )
    matrix = np.vstack([others, samples.columns]).T
    basis = Basis.of(matrix)
    model = fitted(y, basis.columns(matrix)[0], samples.offset)
    for _ in range(_MORE_STEPS):
        model.step()
    full = _FullFit(model, others, basis, model.moved[:, 0] < 0.02)
    return term.pvalues(of_mean + of_presence, n_resamples, seed), full


def _limits(
    term: Term | SubjectTerm, full: _FullFit, effects: Array, infinite: Mask, alpha: float
) -> Array:
    """Of each column, with the term's others free. They hold together, by Bonferroni's rule."""
    compared = term.compared if isinstance(term, SubjectTerm) else term
    found, size = np.empty((2, *effects.shape)), max(_CELLS // len(compared.strata), 1)
    critical = -special.ndtri(alpha / (2 * effects.shape[1]))
    if isinstance(term, Term):  # centring takes a share of the scores' variance, in pairs a half
        critical /= np.sqrt(1 - term.strata.max() / len(term.strata))
    for k, column in enumerate(compared.columns):
        rest = _standardised(full.others, np.delete(compared.columns, k, axis=0))
        along = column - (rest @ column) @ rest / len(column)
        for first in range(0, len(effects), size):
            some = np.arange(first, min(first + size, len(effects)))
            model = full.model.take(some)
            model.columns, model.coefficients = rest, np.zeros((len(some), len(rest)))
            added = compared.added(column, rest)[None]
            if isinstance(term, SubjectTerm) and term.whole is None:
                # Under separation a weighted fit would rest on the zeros alone.
                weighted = term.added(column[None], rest, model)[0]
                added = np.where(infinite[some, k, None], added, weighted)
            contributions = partial(_contributions, term, added)
            found[:, some, k] = score_limits(
                model, effects[some, k], along, contributions, critical
            )
    found[0, infinite & (effects < 0)], found[1, infinite & (effects > 0)] = -np.inf, np.inf
    return found


def _contributions(term: Term | SubjectTerm, added: Array, scores: Array, features: Ints) -> Array:
    added = added if len(added) == 1 else added[features]
    if isinstance(term, SubjectTerm):
        return subject_sums(added * scores, term.subjects)
    return added * (term.centred(scores) if term.strata.any() else scores)
