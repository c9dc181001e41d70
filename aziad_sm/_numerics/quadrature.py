"""Rules for the mean of a function of standard normal variates."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from .types import Array


@lru_cache(maxsize=64)
def hermite_rule(count: int, dimensions: int = 1) -> tuple[Array, Array]:
    """Gauss-Hermite nodes, as dimensions by nodes, and the logs of their weights.

    Of a product rule, the corners that weigh next to nothing are left out. The axes keep their
    reach, since a narrow peak may have a wide shoulder.
    """
    line, weights = special.roots_hermitenorm(count)
    with np.errstate(divide="ignore"):
        logs = np.log(weights / weights.sum())
    places = np.indices([count] * dimensions).reshape(dimensions, -1)
    total = logs[places].sum(axis=0)
    kept = total >= np.clip(logs.min() + (dimensions - 1) * logs.max(), -400, -23)
    return line[places[:, kept]], total[kept]


def smooth_rule(spread: float) -> tuple[Array, Array]:
    """Nodes and weights for exponentials and logistic curves of ``spread`` times the variate."""
    nodes, logs = hermite_rule(
        1 if spread < 1e-9 else int(min(8 + 12 * spread + 3 * spread**2, 400))
    )
    return nodes[0], np.exp(logs)


def even_nodes(spread: float, information: float, most: int, reach: float) -> Array:
    """Evenly spaced nodes that also resolve a likelihood with this information on the variate."""
    if spread + information < 1e-9:
        return np.zeros(1)
    reach += min(spread, 6)
    return np.linspace(
        -reach,
        reach,
        int(min(2 * reach * np.sqrt(2 + 5 * spread**2 + 1.2 * information) + 2, most)),
    )
