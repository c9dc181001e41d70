"""Sums of a smooth function over the whole numbers, at a cost that ignores their range."""

from __future__ import annotations

import numpy as np
from scipy import special

from .types import Array

_EDGE = np.arange(1.0, 39.0)
_WINDOW = np.arange(10.0, 39.0, 4.0)
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def summation_rule(centre: Array, width: Array, top: Array) -> tuple[Array, Array]:
    """Nodes and weights such that ``sum(weights * f(nodes))`` is ``f(1) + ... + f(top)``.

    The arguments are flat, with an element for each sum, and both results are ``(sums, nodes)``.
    ``f`` must be smooth and defined at fractions. Most of its mass should lie around ``centre``,
    within some multiples of the relative ``width``.

    A smooth window, 0 near both ends and 1 between them, splits ``f`` in two. The part near the
    ends is summed term by term. The other is so smooth that its sum equals its integral, by
    Poisson's summation formula. That integral is taken by Gauss-Legendre panels in ``log(y / (top -
    y))``, which are densest around ``centre``.
    """
    centre, width, top = (x[:, None] for x in np.broadcast_arrays(centre, width, top))

    def window_weight(y: Array) -> Array:
        return special.ndtr((y - 24) / 1.75) * special.ndtr((top - y - 24) / 1.75)

    edges = np.hstack([np.broadcast_to(_EDGE, (len(top), len(_EDGE))), top + 1 - _EDGE])
    counted = np.hstack([top >= _EDGE, top + 1 - _EDGE > _EDGE[-1]])
    edges = np.where(counted, edges, 1.0)

    span = np.maximum(top, 2 * _WINDOW[0])
    window = np.minimum(np.log(_WINDOW / np.maximum(span - _WINDOW, 1)), 0)
    first, past_window = window[:, :1], window[:, -1:]
    middle = np.clip(np.log(centre / np.maximum(span - centre, 1)), past_window, -past_window)
    steps = np.linspace(0, 1, 15)
    breaks = [
        window,
        -window,
        past_window + (middle - past_window) * steps,
        middle - (middle + past_window) * steps**3,
        middle + np.minimum(width, 0.5) * np.arange(-12, 12.1, 1.5),
    ]
    ends = np.sort(np.clip(np.hstack(breaks), first, -first), axis=1)
    half = np.diff(ends, axis=1)[:, :, None] / 2
    t = (ends[:, :-1, None] + half * (1 + _POINTS)).reshape(len(top), -1)
    nodes = np.maximum(span * special.expit(t), _WINDOW[0])
    weights = (half * _WEIGHTS).reshape(t.shape) * nodes * special.expit(-t) * window_weight(nodes)
    nodes = np.where(weights > 0, nodes, 1.0)
    return np.hstack([edges, nodes]), np.hstack([counted * (1 - window_weight(edges)), weights])
