"""The outcome's variance, split by the law of total variance.

For a row with covariates x, drawn from the fitted ones, and random effects b:

    Var(Y) = Var(E[Y | x]) + E[Var(E[Y | x, b] | x)] + E[Var(Y | x, b)]

These are the fixed part's, the grouping's and the residual variance. Each is that of the model, on
the scale of the outcome, so no link is linearised and zeros count like any other value.

Several groupings split the middle term. They are added one by one, and each gets the variance that
it adds to the mean given the effects so far. An outer grouping comes before those nested in it.
Where that leaves several orders, their results are averaged, which gives Shapley's values.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd

from ..._checks import warn
from ..._estimation.integrators import integrator_of
from ..._estimation.model.nesting_of_groups import is_nested_in
from ..._estimation.model.predictors import Predictors
from ..._estimation.problem import usable
from ..._fitting.record import Fit
from ..._numerics.jets import Jet
from ..._numerics.types import Array, Ints
from .predictions import warn_of_means

_ROWS_AT_ONCE = 2000  # each has a grid of nodes


def variance_shares(fit: Fit) -> pd.Series:
    fit.require("variance_explained")
    with np.errstate(all="ignore"):
        variances = _variances(fit)
        total = variances.sum()
    if not np.isfinite(total):
        heavy = fit.family.baseline.name == "BetaNegativeBinomial"
        reason = "the tail is too heavy (alpha <= 2) for it to exist" if heavy else "it overflows"
        warn(f"The variance of the outcome is infinite, so it has no shares: {reason}.")
    elif total == 0:
        warn("The fitted outcome does not vary, so its variance has no shares.")
    else:
        warn_of_means(fit, "var")
    own = ("fixed", "residual")
    groupings = [f"(1 | {x.name})" if x.name in own else x.name for x in fit.layout.groupings]
    shares = variances / total if 0 < total < np.inf else np.nan
    return pd.Series(shares, ["fixed", *groupings, "residual"], name="share")


def _variances(fit: Fit) -> Array:
    used = np.flatnonzero(fit.spec.weights > 0)
    shares = fit.spec.weights[used] / fit.spec.weights.sum()
    groups = fit.spec.data.arrays["groups"][used] if fit.family.terms else np.zeros((0, 0))
    steps = _steps(list(groups.T.astype(np.intp)))
    sets = list(dict.fromkeys(before | {added} for before, added, _ in steps))
    blocks = np.split(used, range(_ROWS_AT_ONCE, len(used), _ROWS_AT_ONCE)) if sets else [used]
    means, residual, *partial = np.hstack([_by_row(fit, rows, sets) for rows in blocks])

    fixed = shares @ (means - shares @ means) ** 2 if np.ptp(means) else 0.0
    explained = {frozenset[int](): 0.0, **{key: shares @ x for key, x in zip(sets, partial)}}
    between = np.zeros(groups.shape[1])
    for before, added, chance in steps:
        between[added] += chance * (explained[before | {added}] - explained[before])
    return np.array([fixed, *np.maximum(between, 0), shares @ residual])


def _by_row(fit: Fit, places: Ints, sets: list[frozenset[int]]) -> Array:
    """The rows' means, their residual variances, and what each set of groupings explains."""
    rows = Predictors(fit.family, fit.problem.rows.design.at_rows(places[None]))
    params, integrator = usable(fit.params, rows.ranges)[None], integrator_of(fit.family)
    average = integrator.averager(rows, params, False)

    def moments(linear: list[Array]) -> tuple[Array, Array]:
        return rows.mixture_of(*rows.for_prediction(linear, False)).moments()

    found = [
        average(lambda x: Jet(moments(x)[0]), False).value,
        average(lambda x: Jet(moments(x)[1]), False).value,
        *(integrator.partial_variance(rows, params, lambda x: moments(x)[0], own) for own in sets),
    ]
    return np.vstack([np.broadcast_to(x, (1, len(places))) for x in found])


def _steps(groupings: list[Ints]) -> list[tuple[frozenset[int], int, float]]:
    """The groupings so far, the one added next, and the share of all orders that take this step.

    No order has a grouping before one that it is nested in.
    """
    every = frozenset(range(len(groupings)))
    within = {(a, b) for a in every for b in every if is_nested_in(groupings[a], groupings[b])}
    around = [
        {b for b in every if (a, b) in within and (b, a) not in within} for a in sorted(every)
    ]

    def may_start(left: frozenset[int]) -> list[int]:
        return [a for a in sorted(left) if left.isdisjoint(around[a])]

    @cache
    def orders(left: frozenset[int]) -> int:
        return sum(orders(left - {a}) for a in may_start(left)) if left else 1

    steps, reached = [], [frozenset[int]()]
    for before in reached:
        for added in may_start(every - before):
            after = before | {added}
            steps.append((before, added, orders(before) * orders(every - after) / orders(every)))
            reached += [after] * (after not in reached)
    return steps
