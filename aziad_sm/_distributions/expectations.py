"""Means of functions under one distribution, whose arrays each hold a single number."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, special

from .._numerics.summation import summation_rule
from .._numerics.types import Array
from .averaged import Averaged
from .baselines import LARGEST_DRAW, ContinuousBaseline, CountBaseline
from .mixture import Mixture, just_below

_SUMMED = 100_000


def _rule(mixture: Mixture) -> tuple[Array, Array]:
    """Nodes and their probabilities, for smooth functions."""
    baseline = mixture.baseline
    if isinstance(mixture, Averaged):
        rules = [_rule(part) for part in mixture.parts]
        return np.hstack([x for x, _ in rules]), np.hstack(
            [w * x for (_, w), x in zip(rules, mixture.shares)]
        )
    nodes, weights = (x[0] for x in baseline.nonzero_rule(*mixture.params))
    nodes = np.append(nodes, 0)
    weights = np.append(weights * np.exp(mixture.log_nonzero), np.exp(mixture.log_zero))
    return nodes[weights > 0], weights[weights > 0]


def _power_mean(mixture: Mixture, order: int, centre: float) -> float:
    if (
        order
        >= np.min(mixture.baseline.moment_bound(*getattr(mixture, "parts", [mixture])[0].params))
        and mixture.log_nonzero > -np.inf
    ):
        return np.inf
    nodes, weights = _rule(mixture)
    gaps = nodes - centre
    # In logs, since far nodes overflow before their weights bring them back.
    terms = np.exp(special.xlogy(order, np.abs(gaps)) + np.log(weights))
    return float(terms @ np.sign(gaps) ** order)


def moment(mixture: Mixture, order: int) -> float:
    mean, variance = (x.item() for x in mixture.moments())
    return (
        (1.0, mean, variance + mean * mean)[order]
        if order < 3
        else _power_mean(mixture, order, 0.0)
    )


def standardised_moment(mixture: Mixture, order: int) -> float:
    mean, variance = (x[0] for x in mixture.moments())
    return _power_mean(mixture, order, mean) / variance ** (order / 2)


def entropy(mixture: Mixture) -> float:
    baseline, logs = mixture.baseline, np.hstack([mixture.log_zero, mixture.log_nonzero])
    own = (
        baseline.entropy(*mixture.params)
        if isinstance(baseline, ContinuousBaseline) and mixture.params
        else None
    )
    if own is not None:
        return float(special.entr(np.exp(logs)).sum() + np.exp(logs[1]) * own.item())
    nodes, weights = _rule(mixture)
    if isinstance(mixture, Averaged):
        logs = mixture.log_pdf(nodes if not mixture.baseline.discrete else np.rint(nodes))
    else:
        logs = mixture.baseline.log_pdf(nodes, *mixture.params) + mixture.log_weight
    logs = np.where(nodes == 0, mixture.log_zero, logs)
    return float(
        -weights @ np.where((weights > 1e-200) & (nodes < mixture.baseline.upper), logs, 0)
    )


def _applied(function: Callable[[Any], Any], y: Array) -> Array:
    try:
        return np.asarray(function(y), dtype=float) + np.zeros(y.shape)
    except (TypeError, ValueError):  # it takes one number at a time
        return np.array([function(x) for x in y], dtype=float)


def expect(mixture: Mixture, function: Callable[[Any], Any], low: float, high: float) -> float:
    """The integral over the values from ``low`` to ``high``. The function may jump."""
    if isinstance(mixture, Averaged):
        return sum(
            x.item() * expect(part, function, low, high)
            for part, x in zip(mixture.parts, mixture.shares)
        )
    baseline, total = mixture.baseline, 0.0
    if low <= 0 <= high and mixture.log_zero > -np.inf:
        total = (np.exp(mixture.log_zero) * _applied(function, np.zeros(1))).item()
    if isinstance(baseline, CountBaseline):
        return total + _sum(mixture, baseline, function, low, high)
    assert isinstance(baseline, ContinuousBaseline)
    ends = (
        np.array([low, high], dtype=float)
        if baseline.allows_negative
        else np.maximum([low, high], 0.0)
    )
    if baseline.mass_at_one and ends[0] == 1:
        ends[0] = just_below(ends[0])
    below, above = baseline.cdf(ends, *mixture.params), baseline.sf(ends, *mixture.params)
    first, last = np.clip(
        np.where(below < 0.5, special.ndtri(below), -special.ndtri(above)), -37, 37
    )

    def integrand(z: float) -> float:
        y = baseline.at_score(np.array([z]), *mixture.params)
        return float(_applied(function, y)[0] * np.exp(-z * z / 2) / np.sqrt(2 * np.pi))

    breaks = [x for x in (-8, -3, 0, 3, 8) if first < x < last]
    inner = integrate.quad(
        integrand,
        first,
        last,
        points=breaks or None,
        limit=500,
        epsabs=0,
        epsrel=1e-9,
        full_output=1,
    )
    return total + inner[0] * np.exp(mixture.log_weight).item() * (last > first)


def _sum(
    mixture: Mixture,
    baseline: CountBaseline,
    function: Callable[[Any], Any],
    low: float,
    high: float,
) -> float:
    """Over the non-zero counts: term by term from where the mass begins, then by a rule."""
    share = np.minimum(np.exp(mixture.log_zero) * (1 + 1e-15) + 1e-30, 0.5)
    onset = float(mixture.quantile(share, False).item())
    begin = 1.0 if onset < _SUMMED else min(onset, high - _SUMMED)
    first = max(np.ceil(low), np.floor(begin), baseline.truncation + 1)
    last = min(np.floor(high), np.min(baseline.top(*mixture.params)), LARGEST_DRAW)
    y: Array = first + np.arange(float(min(last - first + 1, _SUMMED)), dtype=float)
    weights = np.ones(len(y))
    if last >= (edge := first + _SUMMED - 1) + 1:
        centre, width = baseline.bulk(*mixture.params)
        further = np.maximum(centre - edge, 1)
        rule = summation_rule(further, width * centre / further, np.array([last - edge]))
        y, weights = np.append(y, edge + rule[0]), np.append(weights, rule[1])
    weights = weights * np.exp(baseline.log_pdf(y, *mixture.params) + mixture.log_weight)
    return float(weights[weights > 0] @ _applied(function, y[weights > 0]))
