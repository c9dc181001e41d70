"""Whether one model is a special case or a limit of another."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._distributions.baselines import BASELINES, Baseline
from ..._distributions.zeros import TRUNCATED
from ..._estimation.model.design import spans
from ..._estimation.model.parts import DISPERSION, MAIN, ONES, ZERO
from ..._estimation.problem import Problem
from ..._numerics.types import Array, Ints

Block = tuple[Ints, Array]


def is_nested(small: Problem, large: Problem) -> bool:
    """Whether every distribution of ``small`` is one of ``large``, or a limit of such."""
    if is_craggs_test(small, large):
        return True
    if (small.family.baseline.name, large.family.baseline) == ("Gamma", BASELINES["Tweedie"]):
        # At the power 2 a Tweedie has no zeros of its own, and its scale is one over the shape.
        limit = replace(large.family, baseline=small.family.baseline)
        large = Problem(limit, large.rows.design, large.rows.outcome, large.bases)
    return (
        _same_rows(small, large)
        and spans(_columns(large, ONES), _columns(small, ONES))
        and _baseline_within(small.family.baseline, large.family.baseline, _is_constant(small))
        and spans(_columns(large, DISPERSION), _columns(small, DISPERSION))
        and _dispersion_carries_over(small, large)
        and _effects_within(small, large)
        and spans(_columns(large), _columns(small))
        and spans(_columns(large), _offset_gap(small, large, MAIN))
        and (not large.family.baseline.known_trials or _same_trials(small, large))
        and _zeros_within(small, large)
    )


def is_craggs_test(small: Problem, large: Problem) -> bool:
    """Whether this is a Tobit, and a truncated normal's hurdle that can follow its zeros.

    The Tobit's probability of zero is a probit, whose coefficients are those of the main part over
    minus sigma (Cragg 1971; Lin and Schmidt 1984).
    """
    inner, outer = small.family, large.family
    if (
        inner.name != "Tobit"
        or outer.baseline.name != "TruncatedNormal"
        or not outer.zeros.has_part
    ):
        return False
    constant = np.ones(small.rows.y.shape)
    moving = np.vstack([_columns(small), _offset(small), _offset(large, ZERO)])
    follows = spans(constant, moving) or outer.link.name == "probit"
    return (
        follows
        and not inner.terms
        and spans(constant, _columns(small, DISPERSION))
        and spans(_columns(large, DISPERSION), constant)
        and spans(_columns(large, ZERO), moving)
        and spans(_columns(large), np.vstack([_columns(small), _offset_gap(small, large, MAIN)]))
    )


def _same_rows(small: Problem, large: Problem) -> bool:
    """Whether both leave the same counts unseen, and weigh the variances alike."""
    inner, outer = small.family.baseline, large.family.baseline
    if (inner.truncation, inner.mass_at_one) != (outer.truncation, outer.mass_at_one):
        return False
    first, second = (x.rows.design.var_weights for x in (small, large))
    logs = [np.zeros(small.rows.y.shape) if x is None else np.log(x) for x in (first, second)]
    return spans(_columns(large, DISPERSION), logs[0] - logs[1])


def _baseline_within(small: Baseline, large: Baseline, constant: bool) -> bool:
    """With a ``constant`` mean, it does not matter how a baseline's variance follows it."""
    if small.name == large.name and (small.label == large.label or (constant and large.discrete)):
        return True
    if small.var_power is not None and large == BASELINES["Tweedie"]:
        return True
    others = (*large.contains, *large.also_contains)
    others += (BASELINES["HalfNormal"], BASELINES["Exponential"]) * (
        constant and large.grows_with_variance
    )
    others += (BASELINES["Geometric"],) * (constant and large.name == "NegativeBinomial")
    return any(_baseline_within(small, x, constant) for x in others)


def _dispersion_carries_over(small: Problem, large: Problem) -> bool:
    """Whether a dispersion part with covariates means the same in both models.

    The two generalised Poissons model ``log(1 + alpha)`` for alphas that differ by a factor. That
    is no shift of the predictor, so only a coefficient for each distinct row can follow it.
    """
    inner, outer = small.family.baseline, large.family.baseline
    if inner == outer or not inner.name == outer.name == "GeneralizedPoisson":
        return True
    own, other = _columns(small, DISPERSION), _columns(large, DISPERSION)
    return any(np.unique(x, axis=1).shape[1] == len(x) for x in (own, other))


def _effects_within(small: Problem, large: Problem) -> bool:
    """Each block of correlated effects must lie within one such block of the same groups."""
    wider = blocks_of(large)
    return all(any(as_effects_of(x, y) is not None for y in wider) for x in blocks_of(small))


def as_effects_of(block: Block, wider: Block) -> Array | None:
    """The columns that a block has among the effects of a ``wider`` one, if it lies within that.

    Its groups may be smaller, if a factor among the wider block's effects splits them: the effects
    of ``(1 | a:f)`` are those of ``(0 + f | a)`` with equal variances and no correlation.
    """
    (groups, columns), (outer, basis) = block, wider
    if not np.array_equal(groups, outer):
        by_row = basis.reshape(-1, len(groups))
        levels = np.unique(by_row, axis=1, return_inverse=True)[1].ravel()
        count = levels.max() + 1
        if count > len(basis) or not np.array_equal(
            groups, pd.factorize(outer * count + levels)[0]
        ):
            return None
        columns = np.vstack([columns * np.tile(levels == k, 2) for k in range(count)])
    return columns if spans(basis, columns) else None


def blocks_of(problem: Problem) -> list[Block]:
    """Each block's groups, and its columns laid side by side for the parts that they move."""
    found = []
    for term, (columns, groups) in zip(problem.family.terms, problem.rows.design.terms):
        codes = pd.factorize(np.ravel(np.array(groups)))[0]
        in_part = [np.array(term.parts)[:, None] == name for name in (MAIN, ZERO)]
        by_part = np.hstack([columns[0] * moves for moves in in_part])
        found += [(codes, by_part[members]) for members in term.members]
    return found


def _is_constant(problem: Problem) -> bool:
    return not problem.family.terms and spans(
        np.ones(problem.rows.y.shape), np.vstack([_columns(problem), _offset(problem)])
    )


def _same_trials(small: Problem, large: Problem) -> bool:
    trials = [
        p.family.trials if p.rows.design.trials is None else p.rows.design.trials
        for p in (small, large)
    ]
    return bool(np.all(trials[0] == trials[1]))


def _zeros_within(small: Problem, large: Problem) -> bool:
    first = small.family
    second = large.family
    ones = np.ones(small.rows.y.shape)
    if not second.zeros.has_part:
        return first.zeros == second.zeros
    if first.zeros == TRUNCATED:
        return second.truncated
    inner, outer = _columns(small, ZERO), _columns(large, ZERO)
    own, other = _offset(small, ZERO), _offset(large, ZERO)
    if first.zeros.has_part and not spans(outer, _offset_gap(small, large, ZERO)):
        return False
    inner = np.vstack([inner, own]) if first.link != second.link else inner
    same_kind = first.zeros == second.zeros or not first.baseline.mass_at_zero
    if first.zeros.has_part and same_kind:
        return spans(outer, inner) and (first.link == second.link or spans(ones, inner))
    if not second.truncated:
        return not first.zeros.has_part
    if first.terms:
        return False
    # A hurdle contains the others where its zero part can follow their probability of zero.
    moving = np.vstack(
        [_columns(small), _columns(small, DISPERSION), inner, _offset(small), own, other]
    )
    patterns = np.unique(np.vstack([moving, outer]), axis=1).shape[1]
    if spans(ones, moving) or patterns == len(outer):
        return True
    log_odds_linear = first.baseline == BASELINES["Geometric"] and second.link.name == "logit"
    return log_odds_linear and not first.zeros.has_part and spans(outer, moving)


def _columns(problem: Problem, name: str = MAIN) -> Array:
    """A part's columns by rows. One without covariates is a constant."""
    part = problem.rows.design.parts.get(name)
    return np.ones(problem.rows.y.shape) if part is None else part.matrix[0]


def _offset_gap(small: Problem, large: Problem, name: str) -> Array:
    """Without the rounding error by which two spellings of one offset differ."""
    first, second = _offset(small, name), _offset(large, name)
    gap = np.atleast_2d(first - second)
    return gap * (np.abs(gap).max() > 1e-12 * np.abs(first).max())


def _offset(problem: Problem, name: str = MAIN) -> Array:
    part = problem.rows.design.parts.get(name)
    return np.zeros(problem.rows.y.shape) if part is None or part.offset is None else part.offset
