"""Quadrature rules for the expectation of a function of standard normal variates."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from .types import Array


@lru_cache(maxsize=64)
def hermite_rule(count: int, dimensions: int = 1) -> tuple[Array, Array]:
    """The Gauss-Hermite product rule with ``count`` nodes in each dimension.

    Returns the nodes as ``(dimensions, nodes)`` and the logs of their weights as ``(nodes,)``.
    Nodes in the corners of the grid, whose weights are negligible, are left out. Those along the
    axes stay, since an integrand with a narrow peak may still have heavy tails.
    """
    line, weights = special.roots_hermitenorm(count)
    with np.errstate(divide="ignore"):
        logs = np.log(weights / weights.sum())
    places = np.indices([count] * dimensions).reshape(dimensions, -1)
    total = logs[places].sum(axis=0)
    kept = total >= np.clip(logs.min() + (dimensions - 1) * logs.max(), -400, -23)
    return line[places[:, kept]], total[kept]


def smooth_rule(spread: float) -> tuple[Array, Array]:
    """Nodes and weights, both flat, for the expectation of ``f(spread * Z)``.

    It is a Gauss-Hermite rule with enough nodes for an exponential or a logistic ``f``.
    """
    nodes, logs = hermite_rule(
        1 if spread < 1e-9 else int(min(8 + 12 * spread + 3 * spread**2, 400))
    )
    return nodes[0], np.exp(logs)


def even_nodes(spread: float, information: float, most: int, reach: float) -> Array:
    """At most ``most`` evenly spaced values of Z, for the trapezoid rule.

    The integrand is a smooth function of ``spread * Z`` times a likelihood with the Fisher
    ``information`` on Z. The larger either is, the closer the nodes. They run ``reach`` standard
    deviations each way, and further by the spread, which shifts the peak of an exponential.
    """
    if spread + information < 1e-9:
        return np.zeros(1)
    reach += min(spread, 6)
    return np.linspace(
        -reach,
        reach,
        int(min(2 * reach * np.sqrt(2 + 5 * spread**2 + 1.2 * information) + 2, most)),
    )
