"""Whether one model is a special case or a limit of another."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._distributions.baselines import BASELINES, Baseline
from ..._estimation.problem import Problem
from ..._numerics.types import Array


def is_nested(small: Problem, large: Problem) -> bool:
    """Whether every distribution of ``small`` is one of ``large``, or a limit of such."""
    first, second = small.rows.design, large.rows.design
    return (
        _baseline_within(small.family.baseline, large.family.baseline, _is_constant(small))
        and _spans(_dispersion(large), _dispersion(small))
        and _effects_within(small, large)
        and _spans(_main(large), _main(small))
        and _spans(_main(large), np.atleast_2d(_offset(small) - _offset(large)))
        and (not large.family.baseline.known_trials or _same_trials(small, large))
        and _zeros_within(small, large, first.zero, second.zero)
    )


def _baseline_within(small: Baseline, large: Baseline, constant: bool) -> bool:
    """With a ``constant`` mean, it does not matter how a baseline's variance follows it."""
    if small.name == large.name and (constant or small.label == large.label):
        return True
    others = (*large.contains, *large.also_contains)
    others += (BASELINES["HalfNormal"], BASELINES["Exponential"]) * (
        constant and large.grows_with_variance
    )
    others += (BASELINES["Geometric"],) * (constant and large.name == "NegativeBinomial")
    return any(_baseline_within(small, x, constant) for x in others)


def _effects_within(small: Problem, large: Problem) -> bool:
    inner, outer = small.family.effects, large.family.effects
    first, second = small.rows.design, large.rows.design
    if inner is None or outer is None or first.random is None or second.random is None:
        return inner is None
    if not np.array_equal(
        *(pd.factorize(np.ravel(np.array(x.groups)))[0] for x in (first, second))
    ):
        return False
    own, other = first.random[0, : inner.main], second.random[0, : outer.main]
    if outer.independent:
        spanned = not inner.pairs and all(any(_spans(x[None], y[None]) for x in other) for y in own)
    else:
        spanned = not inner.main or (outer.main > 0 and _spans(other, own))
    return spanned and outer.zero >= inner.zero


def _is_constant(problem: Problem) -> bool:
    return not problem.family.effects and _spans(
        np.ones(problem.rows.y.shape), np.vstack([_main(problem), _offset(problem)])
    )


def _dispersion(problem: Problem) -> Array:
    columns = problem.rows.design.disp
    return np.ones(problem.rows.y.shape) if columns is None else columns[0]


def _same_trials(small: Problem, large: Problem) -> bool:
    trials = [
        p.family.trials if p.rows.design.trials is None else p.rows.design.trials
        for p in (small, large)
    ]
    return bool(np.all(trials[0] == trials[1]))


def _zeros_within(small: Problem, large: Problem, inner: Array | None, outer: Array | None) -> bool:
    first = small.family
    second = large.family
    ones = np.ones(small.rows.y.shape)
    if not second.zeros.has_part:
        return not first.zeros.has_part
    inner, outer = (ones if x is None else x[0] for x in (inner, outer))
    own, other = (
        0 * ones if x is None else x for x in (p.rows.design.zero_offset for p in (small, large))
    )
    if first.zeros.has_part and not _spans(outer, own - other):
        return False
    inner = np.vstack([inner, own]) if first.link != second.link else inner
    same_kind = first.zeros == second.zeros or not first.baseline.discrete
    if first.zeros.has_part and same_kind:
        return _spans(outer, inner) and (first.link == second.link or _spans(ones, inner))
    if not second.truncated:
        return not first.zeros.has_part
    if first.effects:
        return False
    # A hurdle contains the others where its zero part can follow their probability of zero.
    moving = np.vstack([_main(small), _dispersion(small), inner, _offset(small), own, other])
    patterns = np.unique(np.vstack([moving, outer]), axis=1).shape[1]
    if _spans(ones, moving) or patterns == len(outer):
        return True
    log_odds_linear = first.baseline == BASELINES["Geometric"] and second.link.name == "logit"
    return log_odds_linear and not first.zeros.has_part and _spans(outer, moving)


def _main(problem: Problem) -> Array:
    main = problem.rows.design.main
    return np.ones(problem.rows.y.shape) if main is None else main[0]


def _offset(problem: Problem) -> Array:
    offset = problem.rows.design.offset
    return np.zeros(problem.rows.y.shape) if offset is None else offset


def _spans(basis: Array, columns: Array) -> bool:
    """Whether each row of ``columns`` is a combination of the rows of ``basis``."""
    orthogonal = np.linalg.qr(basis.T)[0]
    residual = columns - (columns @ orthogonal) @ orthogonal.T
    return bool(np.all(np.linalg.norm(residual, axis=1) <= 1e-9 * np.linalg.norm(columns, axis=1)))
