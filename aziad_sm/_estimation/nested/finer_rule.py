"""What a finer rule would add to the log-likelihood and to its score, at a small cost.

The terms are split into chains of nested ones. With all other effects held at their modes, a
chain's outermost groups are independent, and are integrated by the fit's rule and by a finer one.
The differences of the chains add up. The score's allows for the movement of the modes that were
held. What is left out is the interplay of chains, so for crossed groupings the result is a guide
and no correction. A large sample is judged from an evenly spaced sample of its groups.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._numerics.types import Array, Ints
from ..laplace.approximation import Approximation
from ..laplace.joint import AtPoint, Expansion, Joint, NoMode
from ..model.design import GroupedColumns
from ..model.likelihood import Likelihood
from ..model.nesting_of_groups import is_nested_in
from .cost import most_nodes
from .rule import NestedRule

_CELLS, _CELLS_A_ROW = 30_000, 2  # rows times nodes for a chain, under Laplace's approximation
_LEAST_GROUPS = 20  # in a sample of a chain's outermost groups
_MOST_CELLS = 2e6  # for one group of one term, beyond which nothing is computed


class Change(NamedTuple):
    """``score`` is by the parameters. Both are NaN if the finer rule fails or costs too much."""

    llf: float
    score: Array


def finer_nodes(nodes: int) -> int:
    """With fewer than four nodes the error is of the same order as with one."""
    return nodes + max(4, nodes // 2)


def change_by_finer_rule(likelihood: Likelihood, params: Array, found: Approximation) -> Change:
    """``found`` is the fit's own integral at ``params``."""
    nodes = likelihood.family.nodes or 1
    with suppress(NoMode):
        if chains := _chains(found.joint, nodes):
            return _change(likelihood, params, found, chains)
    return Change(np.nan, params * np.nan)


def _change(
    likelihood: Likelihood, params: Array, found: Approximation, chains: list[list[int]]
) -> Change:
    joint, nodes = found.joint, likelihood.family.nodes or 1
    llf, gradient, pull = 0.0, np.zeros(len(found.at.point)), np.zeros(len(found.mode.u))
    for chain in chains:
        rows, scale = _sample(joint, chain, nodes)
        rough = _given_the_rest(likelihood, found, chain, rows)
        fine = NestedRule(rough.joint, finer_nodes(nodes)).refine(rough)
        own = rough if nodes == 1 else NestedRule(rough.joint, nodes).refine(rough)
        direct = scale * (fine.gradient - own.gradient)
        llf += scale * (fine.value - own.value)
        slopes = np.zeros(found.mode.moves.shape)
        slopes[:, rows] = scale * (fine.row_slopes - own.row_slopes)[joint.targets]
        slopes *= joint.unit_weights[joint.units]
        gradient[: joint.n_fixed] += direct[: joint.n_fixed]
        by_loadings, pulls = dict(zip(chain, rough.joint.loadings(direct))), found.at.pulls(slopes)
        for k, (by_loading, local) in enumerate(zip(joint.loadings(gradient), joint.local)):
            if k in chain:
                by_loading += by_loadings[k]
            else:
                u = found.mode.u[joint.pattern.places[local]]
                by_loading += (slopes[joint.target_of[local]] * joint.columns[local]) @ u.T
                pull[joint.pattern.slices[k]] += pulls[joint.pattern.slices[k]]
    if pull.any():
        gradient += [pull @ found.mode_slope(way) for way in np.eye(len(gradient))]
    return Change(llf, joint.scores_by_scales(params, gradient))


def _share(joint: Joint, chain: list[int], nodes: int) -> float:
    """Of the rows, that can be afforded. A fit by quadrature has taken longer itself."""
    rows, size = len(joint.copies), sum(joint.terms[k].size for k in chain)
    if nodes > 1:
        return 1.0
    return min(max(_CELLS / rows, _CELLS_A_ROW) / finer_nodes(nodes) ** size, 1)


def _chains(joint: Joint, nodes: int) -> list[list[int]]:
    """Each has its innermost term first. There are none if a term has too many effects."""
    chains, codes = list[list[int]](), joint.groupings
    counts = [np.count_nonzero(np.bincount(x)) for x in codes]
    if nodes > 1 and finer_nodes(nodes) > most_nodes([x.size for x in joint.terms], codes):
        return []
    for k in np.argsort(np.negative(counts), kind="stable").tolist():
        for chain in chains:
            affordable = _share(joint, [*chain, k], nodes) >= min(_LEAST_GROUPS / counts[k], 1)
            if affordable and is_nested_in(codes[chain[-1]], codes[k]):
                chain.append(k)
                break
        else:
            cells = finer_nodes(nodes) ** joint.terms[k].size * (len(codes[k]) / counts[k])
            if nodes == 1 and cells > max(_MOST_CELLS, 25 * len(codes[k])):
                return []
            chains.append([k])
    return chains


def _sample(joint: Joint, chain: list[int], nodes: int) -> tuple[Ints, float]:
    """The rows of outermost groups of all sizes and outcomes, and how many each stands for."""
    codes = joint.groupings[chain[-1]]
    sizes, totals = np.bincount(codes), np.bincount(codes, joint.rows.y[0])
    order = np.lexsort((totals, sizes))[np.count_nonzero(sizes == 0) :]
    count = int(np.ceil(_share(joint, chain, nodes) * len(order)))
    chosen = order[((np.arange(count) + 0.5) * len(order) / count).astype(np.intp)]
    return np.flatnonzero(np.isin(codes, chosen)), len(order) / count


def _given_the_rest(
    likelihood: Likelihood, found: Approximation, chain: list[int], rows: Ints
) -> Approximation:
    """Laplace's approximation for a chain on these rows, with the other effects as offsets."""
    joint, point, design = found.joint, found.at.point, likelihood.design
    for k, effects in enumerate(joint.effects(point, found.mode.u)):
        if k not in chain:
            moves = joint.term_columns[k] * effects[joint.groupings[k]].T
            design = design.shifted(joint.terms[k].parts, moves)
    terms, u = [], []
    for k in chain:
        groups, codes = np.unique(joint.groupings[k][rows], return_inverse=True)
        terms.append(GroupedColumns(design.terms[k].columns[..., rows], codes[None].astype(float)))
        u.append(found.mode.u[joint.pattern.slices[k]].reshape(joint.terms[k].size, -1)[:, groups])
    part = Likelihood(
        replace(likelihood.family, terms=tuple(joint.terms[k] for k in chain)),
        replace(design.map(lambda x: x[..., rows]), terms=tuple(terms)),
        likelihood.outcome.map(lambda x: x[:, rows]),
    )
    loadings = [joint.loadings(point)[k] for k in chain]
    at = AtPoint(Joint(part), np.concatenate([point[: joint.n_fixed], *loadings], axis=None))
    return Approximation(Expansion(at, np.concatenate(u, axis=None)))
