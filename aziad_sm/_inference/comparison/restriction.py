"""Which parameters a nested model takes to the edge of their range, and their covariance there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._distributions.zeros import INFLATED, TRUNCATED
from ..._estimation.mixed.replicates import Replicates, spelled_out
from ..._estimation.model.design import PartDesign, repeated_rows
from ..._estimation.model.likelihood import Likelihood
from ..._estimation.model.parts import DISPERSION, MAIN, ZERO
from ..._estimation.model.predictors import Predictors
from ..._estimation.problem import Problem
from ..._numerics.types import Array, Ints
from .nesting import as_effects_of, blocks_of
from .refits import problem_of

# Whether the first baseline lies on the edge of the second. Any other pair has no known limit: a
# Poisson in a beta negative binomial, for one, leaves a shape without meaning.
_ON_EDGE = {
    ("Poisson", "NegativeBinomial"): True,
    ("Binomial", "BetaBinomial"): True,
    ("NegativeBinomial", "BetaNegativeBinomial"): True,
    ("Geometric", "BetaNegativeBinomial"): True,
    ("Exponential", "TruncatedNormal"): True,
    ("Geometric", "ConwayMaxwellPoisson"): True,
    ("Poisson", "ConwayMaxwellPoisson"): False,
    ("Poisson", "GeneralizedPoisson"): False,
    ("Geometric", "NegativeBinomial"): False,
    ("Exponential", "Gamma"): False,
    ("HalfNormal", "TruncatedNormal"): False,
    ("Tobit", "TruncatedNormal"): False,
}
_JUST_INSIDE = 1e-3  # a shape, a probability or a variance this near its edge still has a score
_GROUPS = 2000  # simulated for the information of a model with random effects
_USUAL_ROWS, _MOST_ROWS = 80_000, 700_000  # the latter where the units are few


class Irregular(ValueError):
    """The likelihood ratio follows no mixture of chi-squares. The message gives the reason."""


@dataclass(frozen=True)
class NewEffects:
    """Within one block of a Gaussian term, the combinations of effects that the null lacks."""

    term: int
    members: Ints
    combinations: Array  # as rows


@dataclass(frozen=True)
class Edges:
    """Whether the null has the last ``shape`` at its limit and no ``inflation``."""

    shape: bool
    inflation: bool
    effects: list[NewEffects]

    @property
    def orders(self) -> list[int]:
        """As ``chi_bar`` describes a cone."""
        return [1] * (self.shape + self.inflation) + [len(x.combinations) for x in self.effects]


def edges_of(null: Problem, wider: Problem) -> Edges:
    """``null`` must be nested in ``wider``."""
    if any(x.family.integer or x.family.baseline.bounded for x in (null, wider)):
        raise Irregular("a parameter is a whole number, or the end of the support")
    return Edges(_shape_on_edge(null, wider), _no_inflation(null, wider), _new_effects(null, wider))


def _has_covariates(problem: Problem, name: str) -> bool:
    part = (problem.solver_design or problem.rows.design).parts.get(name)
    return part is not None and (part.matrix.shape[1] > 1 or not part.has_constant)


def _shape_on_edge(null: Problem, wider: Problem) -> bool:
    inner, outer = null.family.baseline, wider.family.baseline
    if inner.name == outer.name:
        return False
    if (inner.name, outer.name) not in _ON_EDGE:
        raise Irregular(f"the {inner.label} is no regular limit of the {outer.label}")
    on_edge = _ON_EDGE[inner.name, outer.name]
    if on_edge and wider.family.dispersed and _has_covariates(wider, DISPERSION):
        raise Irregular(
            "the dispersion vanishes under the null, which leaves its coefficients without meaning"
        )
    return on_edge


def _no_inflation(null: Problem, wider: Problem) -> bool:
    inner, outer = null.family, wider.family
    if inner.zeros.has_part or not outer.zeros.has_part:
        return False
    if inner.zeros == TRUNCATED:
        raise Irregular("the data have no zeros, so the zero part has nothing to fit")
    if outer.zeros != INFLATED or outer.truncated:
        return False
    if _has_covariates(wider, ZERO) or any(ZERO in term.parts for term in outer.terms):
        raise Irregular(
            "the zero part vanishes under the null, which leaves its covariates and random "
            "effects without meaning"
        )
    return True


def _new_effects(null: Problem, wider: Problem) -> list[NewEffects]:
    """Their covariance matrix is on the edge. Their covariances with the others are not."""
    inner, found = blocks_of(null), []
    places = [(i, own) for i, term in enumerate(wider.family.terms) for own in term.members]
    for (term, members), (groups, columns) in zip(places, blocks_of(wider)):
        sizes = np.linalg.norm(columns, axis=1)
        unit = columns / sizes[:, None]
        kept = [np.zeros((0, len(members)))]
        for block in inner:
            if (own := as_effects_of(block, (groups, columns))) is not None:
                own = own / np.linalg.norm(own, axis=1, keepdims=True)
                kept.append(np.linalg.lstsq(unit.T, own.T, rcond=None)[0].T)
        stacked = np.vstack(kept)
        new = linalg.null_space(stacked, 1e-7).T if len(stacked) else np.eye(len(members))
        if len(new):
            found.append(NewEffects(term, members, new * sizes))
    return found


def covariance_on_edges(wider: Problem, params: Array, edges: Edges) -> Array | None:
    """Of the estimates on ``edges``, up to a factor each, or None if it cannot be had.

    It is the inverse information of ``wider`` at its estimates, moved to just inside the edges.
    """
    family = replace(wider.family, nodes=None)
    if edges.shape and not family.baseline.dispersion.may_be_zero:
        return None
    if not wider.regression:
        constant = PartDesign(np.ones((1, *wider.rows.y.shape)))
        design = replace(wider.rows.design, parts={ZERO: constant, MAIN: constant})
        wider = problem_of(family, design, wider.rows.outcome)
        params = wider.fit().params
    rows, point = replace(wider.standard, family=family), wider.point(params).copy()
    identity, gradients = np.eye(len(point)), []
    if edges.shape:
        place = rows[DISPERSION if family.dispersed else family.shapes[-1].name].params.start
        point[place] = np.log(_JUST_INSIDE) if family.dispersed else _JUST_INSIDE
        gradients.append(identity[place])
    if edges.inflation:
        zero = rows[ZERO]
        highest = 0 if zero.offset is None else zero.offset.max()
        point[zero.params] = family.link.predictor(np.array(_JUST_INSIDE)) - highest
        gradients.append(identity[zero.params.start])
    for number, (term, own) in enumerate(family.scale_slices(len(point))):
        units = np.where(np.array(term.parts) == MAIN, rows.predictor_unit(point), 1)
        columns = rows.design.terms[number].columns[0]
        squares = columns @ columns.T / columns.shape[1]
        squares *= [[a == b for a in term.parts] for b in term.parts]
        floor = np.zeros_like(squares)
        for block in (np.ix_(x, x) for x in term.members):
            floor[block] = np.linalg.inv(squares[block])
        loading = term.loading(point[own])
        covariance = loading @ loading.T + _JUST_INSIDE * floor * np.outer(units, units)
        loading = np.linalg.cholesky(covariance)
        point[own] = term.scales(loading)
        slopes = term.loading_derivatives(point[own])[0].reshape(term.size, term.size, -1)
        for new in (x for x in edges.effects if x.term == number):
            left = np.einsum("na,abs->nbs", new.combinations, slopes[new.members])
            half = np.einsum("nbs,mb->nms", left, new.combinations @ loading[new.members])
            entries = (half + half.transpose(1, 0, 2))[np.tril_indices(len(half))]
            gradients.extend(entries @ identity[own])
    with np.errstate(all="ignore"):
        information = _simulated(wider, rows, point) if family.terms else rows.information(point)
    if information is None or not np.isfinite(information).all():
        return None
    scales = np.sqrt(np.maximum(np.diag(information), 1e-300))
    inverse = np.linalg.inv(information / np.outer(scales, scales) + 1e-10 * identity)
    scaled = np.array(gradients) / scales
    return scaled @ inverse @ scaled.T


def _simulated(problem: Problem, rows: Likelihood, point: Array) -> Array | None:
    """The covariance of the independent units' scores, in samples that a fixed seed simulates."""
    design = spelled_out(rows.design, repeated_rows(rows.outcome.row_weights[0]))
    groups = [x.groups for x in design.terms if x.groups is not None]
    units = problem.integrator.units(np.vstack(groups).T)
    assert units is not None
    n_units, least = int(units.max()) + 1, 100 + 2 * len(point)
    count = max(min(-(-_GROUPS // n_units), _USUAL_ROWS // len(units)), -(-least // n_units), 2)
    if count > 2 and count * len(units) > _MOST_ROWS:
        return None
    mixture = problem.integrator.mixture(Predictors(rows.family, design), point[None])
    y = mixture.sample(np.random.default_rng(0), (count, len(units)))
    scores = problem.integrator.scored(Replicates(rows.family, design, units, y), point).scores
    # The mean of an approximate score is not quite zero.
    centred = np.nan_to_num(scores - np.nanmean(scores, axis=0)).reshape(-1, len(point))
    return centred.T @ centred
