"""Further starts that the first round of searches suggests, and signs that no maximum exists.

Two situations call for a restart. Parameters that are interchangeable without covariates, such as
the beta negative binomial's ``r`` and ``beta``, give a second maximum with them. And a search may
have stopped on a plateau, where a predictor is so extreme that the gradient vanishes.

Each function reads ``multistart.best``, whose ``x`` is (samples, parameters). Masks have an element
for each sample.
"""

from __future__ import annotations

import numpy as np

from ..._distributions.baselines import CountBaseline
from ..._numerics.jets import constants, values
from ..._numerics.types import Array, Mask
from ..model.parts import DISPERSION, MAIN, ZERO
from ..model.predictors import cross_products
from .multistart import Multistart
from .starts import least_squares

_MOST_SWAPPED = 8  # levels of a dispersion part that are tried one by one
_FEW_EVENTS = 10.0  # a binary model's information, in the direction that has least
_PLATEAU = 14.0  # a predictor that has moved this far may have lost its slope


def zero_part_ran_off(multistart: Multistart) -> Mask:
    """Whether the zero part's predictor spans a wide range, and few rows hold its slopes.

    It may then be diverging, and the search may have passed a maximum at which the extreme rows
    keep some inflation.
    """
    likelihood = multistart.likelihood
    zero = likelihood[ZERO]
    predictor = likelihood.linear(multistart.best.x)[zero.position]
    wide = np.ptp(predictor, axis=1) > _PLATEAU
    if not wide.any():
        return wide
    assert zero.matrix is not None
    variances = np.exp(np.add(*likelihood.family.link.logs(predictor)[:2]))
    variances = np.nan_to_num(variances) * likelihood.outcome.row_weights
    least = np.linalg.eigvalsh(cross_products(zero.matrix, variances, zero.matrix))[:, 0]
    return wide & (least < _FEW_EVENTS)


def spread_vanishes(multistart: Multistart) -> Mask:
    """A density has no maximum if its spread can shrink to rows that are fitted exactly.

    A dispersion part can single out such rows, and censoring can leave no others.
    """
    likelihood, best = multistart.likelihood, multistart.best
    family, used = likelihood.family, likelihood.outcome.row_weights > 0
    if family.baseline.discrete or not family.baseline.shapes:
        return np.zeros(len(best.x), dtype=bool)
    densities = used & likelihood.is_density
    vanishes = ~densities.any(axis=1) & used.any(axis=1) & np.ones(len(best.x), dtype=bool)
    if not (family.dispersed or family.baseline.mass_at_zero) and np.all(densities == used):
        return vanishes
    mean, variance = family.baseline.moments(*likelihood.mixture(best.x).params)
    point = densities & (variance < 1e-14 * mean**2 + 1e-24 * variance.max(axis=1, keepdims=True))
    vanishes |= np.all(point == densities, axis=1) & point.any(axis=1)
    if not family.dispersed:
        return vanishes
    linear = likelihood.linear(best.x)[likelihood[DISPERSION].position]
    span = linear.max(axis=1, where=used, initial=-np.inf) - linear.min(
        axis=1, where=used, initial=np.inf
    )
    return vanishes | (point.any(axis=1) & (span > 12))


def add_swapped_starts(multistart: Multistart) -> None:
    """Parameters that could swap without covariates give a second maximum with them."""
    likelihood, best = multistart.likelihood, multistart.best.x
    baseline, main = likelihood.family.baseline, likelihood.main.position
    assert isinstance(baseline, CountBaseline)
    if not baseline.interchangeable:
        return
    if likelihood.family.dispersed:
        _add_swapped_levels(multistart)
        return
    average = (x.mean(axis=1) for x in likelihood.linear(best)[main:])
    search = baseline.to_search(0, *values(baseline.from_regression(*constants(average))))
    for order in baseline.orders(*search):
        shapes = values(baseline.to_regression(*baseline.from_search(0, *constants(order))))[1:]
        start = np.column_stack([best[:, : likelihood.slices[main].stop], *shapes])
        multistart.add_start(start, ~np.isclose(start, best, 1e-3, 0).all(axis=1))


def _add_swapped_levels(multistart: Multistart) -> None:
    """With a dispersion part they can swap in all rows, or in any of its levels alone."""
    likelihood = multistart.likelihood
    matrix, place = likelihood.design[DISPERSION].matrix, likelihood[DISPERSION].position
    signature = np.round(np.sqrt(np.arange(matrix.shape[1]) + np.pi) @ matrix, 9)
    levels = np.unique(signature)
    halves = [sign * matrix[:, k] > 0 for k in range(1, matrix.shape[1])[:3] for sign in (1, -1)]
    parts = [signature == x for x in levels] if len(levels) <= _MOST_SWAPPED else halves
    for _ in range(3):
        start, reached = multistart.best.x.copy(), multistart.best.value.copy()
        linear = likelihood.linear(start)
        other = np.log(likelihood.at_linear(linear, False)[0][0].value)
        for rows in (np.ones(signature.shape, dtype=bool), *parts):
            swapped = np.clip(np.where(rows, other, linear[place]), -8, 8)
            start[:, likelihood.slices[place]] = least_squares(
                matrix, swapped, np.ones((1, swapped.shape[1]))
            )
            multistart.add_start(start)
        multistart.run()
        if not np.any(multistart.best.value > reached + 1e-4):
            break


def add_start_off_plateau(multistart: Multistart, first: Array) -> None:
    """Restart nearer to the ``first`` start, where a predictor has moved very far from it.

    A long step can land where some rows' probabilities are 0 or 1, and no gradient leads back.
    """
    likelihood, start = multistart.likelihood, multistart.best.x.copy()
    far = np.zeros(len(start), dtype=bool)
    found, begun = likelihood.linear(start), likelihood.linear(first)
    for part in likelihood.parts:
        i, matrix = part.position, likelihood.design[part.name].matrix
        if part.name == ZERO and multistart.local_search.levels:
            continue
        moved, columns = found[i] - begun[i], part.params
        # In bounded coordinates the intercept moves with the shapes, so only the slopes can stray.
        with_shapes = part.name == MAIN and multistart.local_search.reparametrises_shapes
        strayed = (np.ptp(moved, axis=1) if with_shapes else np.abs(moved).max(axis=1)) > _PLATEAU
        if strayed.any():
            shorter = least_squares(matrix, np.clip(moved, -2, 2), np.ones((1, moved.shape[1])))
            start[strayed, columns] = (first[:, columns] + shorter)[strayed]
            far |= strayed
    multistart.add_start(start, far)
