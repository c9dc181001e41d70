"""Marginal predictions and distributions, averaged over the random effects, and simulation.

However many effects there are, they move a row's two predictors through just two standard normal
variates. So each average is a quadrature in one or two dimensions: Gauss-Hermite for a smooth
function such as the mean, and the trapezoid rule for a probability, which can have a narrow peak.
Predictors are (1, rows), and (nodes, rows) once they are moved to the nodes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._checks import warn
from ..._distributions.averaged import Averaged
from ..._distributions.baselines import CountBaseline, Jets
from ..._distributions.mixture import Mixture
from ..._distributions.zeros import ZeroPart
from ..._numerics.jets import Jet, compose, constants, values, variables
from ..._numerics.quadrature import even_nodes, smooth_rule
from ..._numerics.types import Array
from ..model.gaussian_terms import row_scales
from ..model.parts import ZERO
from ..model.predictors import Predictors

_CELLS = 30_000
_POOLED_CELLS, _LEAST_POOLED = 12_000, 14
_MOST_NODES = 100_000
_GOLDEN = (np.sqrt(5) - 1) / 2


class RowScales:
    """How far the effects move each row's predictors: see ``row_scales``."""

    def __init__(self, predictors: Predictors, params: Array, derivatives: bool = False) -> None:
        linear, size = predictors.linear(params), len(predictors.family.scales)
        self.predictors, self.linear = predictors, linear[:-size]
        self.main = predictors.main.position
        self.zero = predictors[ZERO].position if ZERO in predictors.named else None
        jets = variables(linear, derivatives)
        terms = zip(predictors.family.scale_slices(len(jets)), predictors.design.terms)
        scaled = [(term, jets[own], design.columns) for (term, own), design in terms]
        self.inputs = jets[:-size] + row_scales(scaled)
        self.main_sd, self.zero_shared, self.zero_own = values(self.inputs[-3:])
        unit = 1.0 if predictors.family.baseline.ratio_of else predictors.predictor_unit(params[0])
        self.reach = float(
            max(
                np.nanmax(self.main_sd, initial=0) / unit,
                np.nanmax(np.abs(self.zero_shared), initial=0),
            )
        )

    def moved(self, u: Array | float, v: Array | float = 0.0) -> list[Array]:
        linear = list(self.linear)
        linear[self.main] = linear[self.main] + self.main_sd * u
        if self.zero is not None:
            linear[self.zero] = linear[self.zero] + self.zero_shared * u + self.zero_own * v
        return linear

    def information(self) -> float:
        """The most that a row's likely outcome says about its variate."""
        baseline, main, most = self.predictors.family.baseline, self.main, 0.0
        for u in (-3.0, 3.0, np.clip(-self.linear[main] / self.main_sd, -3, 3)):
            canonical = self.predictors.at_linear(self.moved(u), True)[0]
            at = values(canonical)
            if isinstance(baseline, CountBaseline):
                y = np.minimum(np.floor(baseline.bulk(*at)[0]), baseline.top(*at))
            else:
                y = baseline.mean(*constants(at)).value
            second_derivative = (
                baseline.log_density(y, canonical).second[main, main] * self.main_sd**2
            )
            most = max(
                most, np.abs(second_derivative).max(initial=0, where=np.isfinite(second_derivative))
            )
        return most

    def sharp_rule(self, most: int) -> tuple[Array, Array]:
        """For probabilities, which as functions of the effect can be narrow peaks."""
        information = self.information()
        nodes = even_nodes(self.reach, information, most, 6.5)
        if len(nodes) == most and np.ptp(nodes[:2]) ** 2 * information > 4:
            warn(
                "A row's outcome varies so little beside the random effects that its probabilities "
                "averaged over them are rough. Its cdf, quantiles and moments are close."
            )
        return nodes, special.softmax(-(nodes**2) / 2)

    def given(self, u: Array | float) -> tuple[Jets, ZeroPart | None]:
        """The baseline's parameters at ``u``, and the zero part averaged over the other variate."""
        canonical, zero = self.predictors.for_prediction(self.moved(u), False, finite=True)
        nodes, weights = smooth_rule(float(self.zero_own.max()))
        if zero is not None and len(nodes) > 1:
            logs = self.predictors.family.link.logs(
                zero.predictor.value + self.zero_own * nodes[:, None, None]
            )
            phi, rest = (np.log(np.tensordot(weights, np.exp(x), 1)) for x in logs[:2])
            zero = ZeroPart(Jet(0.0), phi, rest, 0.0, 0.0)
        return canonical, zero


def average(scales: RowScales, function: Callable[[list[Array]], Jet], sharp: bool) -> Jet:
    """The mean of a function of the predictors. It lacks second derivatives by two scales."""
    (first, by_first), (second, by_second) = (
        scales.sharp_rule(_MOST_NODES) if sharp else smooth_rule(scales.reach),
        smooth_rule(float(scales.zero_own.max())),
    )
    u, v, weights = (
        np.repeat(first, len(second)),
        np.tile(second, len(first)),
        np.outer(by_first, by_second).ravel(),
    )
    # Far nodes count where an exponential makes up for their weight.
    kept = np.log(weights) + 2 * scales.reach * np.abs(u) > -28
    u, v, weights, size = u[kept], v[kept], weights[kept], len(scales.linear)
    rows, total = max(x.shape[1] for x in scales.moved(0.0)), Jet(0.0)
    step = max(_CELLS // rows, 1)
    # On many rows the nodes that share a u go together, and the baseline is evaluated once.
    by_u = step < 4 * len(second) and rows * len(second) <= 20 * _CELLS and len(second) > 1
    starts = np.flatnonzero(np.diff(u, prepend=np.nan)) if by_u else range(0, len(u), step)
    for some in map(slice, starts, [*starts[1:], len(u)]):
        moved = scales.moved(u[some, None][: 1 if by_u else None], v[some, None])
        found, own = function(moved), weights[some]

        def mean(part: Array, factor: Array = own) -> Array:
            return (factor @ np.broadcast_to(part, (len(factor), rows)))[None]

        jet = found.map(mean)
        movers = [(scales.main, u)]
        if scales.zero is not None:
            movers += [(scales.zero, u), (scales.zero, v)]
        for k, (i, nodes) in enumerate(movers if found.first else (), size):
            jet.first[k] = mean(found.first.get(i, np.zeros(())), own * nodes[some])
            for j in range(size):
                if (part := found.second.get((min(i, j), max(i, j)))) is not None:
                    jet.second[j, k] = mean(part, own * nodes[some])
        total = total + jet
    return compose(total, scales.inputs)


@dataclass(frozen=True)
class Simulator:
    """Draws new effects for each group, and then the outcomes of some of the rows."""

    predictors: Predictors
    params: Array

    def __call__(self, rng: np.random.Generator, size: int, rows: Array) -> Array:
        design = self.predictors.design.at_rows(rows.astype(np.intp)[None])
        own = Predictors(self.predictors.family, design)
        linear = own.linear(self.params[None])
        terms = own.family.scale_slices(own.n_params)
        for (term, scales), (columns, groups) in zip(terms, design.terms):
            assert groups is not None
            codes = groups[0].astype(np.intp)
            normal = rng.standard_normal((term.size, size, codes.max() + 1))
            drawn = np.tensordot(term.loading(self.params[scales]), normal, 1)
            for effect, name in enumerate(term.parts):
                position = own[name].position
                linear[position] = linear[position] + columns[:, effect] * drawn[effect][:, codes]
        mixture = own.mixture_of(*own.for_prediction(linear, False, finite=True))
        return mixture.sample(rng, (size, len(rows)))


def averaged_mixture(predictors: Predictors, params: Array) -> Mixture:
    """The rows' distributions, for their mean cdf and for simulation.

    Each row has a few nodes, staggered so that together they leave no gaps.
    """

    scales = RowScales(predictors, params)
    rows = np.arange(scales.linear[scales.main].shape[1], dtype=float)[None]
    line = even_nodes(
        scales.reach, scales.information(), max(_POOLED_CELLS // rows.size, _LEAST_POOLED), 4.5
    )
    nodes = line[:, None, None] + (rows * _GOLDEN % 1 - 0.5) * np.ptp(line[:2])
    shares = np.exp(-(nodes**2) / 2)
    parts = (predictors.mixture_of(*scales.given(u)) for u in nodes)
    found = Averaged.of(parts, shares / shares.sum(axis=0))
    return replace(found, draw=Simulator(predictors, params[0]), rows=rows)
