"""Which edges of the parameter space a fit has reached, and what that leaves estimable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._distributions.baselines import INTERCEPT, Limit
from .._numerics.jets import values
from .._numerics.types import Array, Ints, Mask
from .likelihood import Likelihood
from .regression_search import extent

_SATURATED = 1e-6  # a row with smaller derivatives no longer depends on the predictor


@dataclass
class Boundary:
    """The findings for one fit.

    ``held`` and ``runaway`` are directions in the standardised parameters. The covariance holds
    the first fixed. Along the second, a subset, the estimates could go on for ever.
    """

    affected: Mask
    notes: dict[str, str] = field(default_factory=dict)
    held: list[Array] = field(default_factory=list)
    runaway: list[Array] = field(default_factory=list)


def find_boundary(
    likelihood: Likelihood, params: Array, transform: Array, names: Sequence[str]
) -> Boundary:
    """Examine one estimate. ``transform`` takes its parameters to the public ones, ``names``."""
    boundary = Boundary(np.zeros(len(params), dtype=bool))
    family = likelihood.family
    usable = None
    if likelihood.regression:
        usable = _note_separation(boundary, likelihood, params, transform, names)
    elif family.zeros.has_part and params[0] in (0, 1):
        everything = params[0] == 1
        boundary.notes.update(_ONLY_ZEROS if everything else _no_extra_zeros(likelihood))
        boundary.affected[: None if everything else 1] = True
        boundary.held.extend(np.eye(len(params))[boundary.affected])
        if everything:
            return boundary
    if usable is not None and not usable.any():
        return boundary

    places = parameter_places(likelihood, transform)
    for limit in reached_limits(likelihood, params[None], usable):
        if not np.any(limit.reached):
            continue
        boundary.notes[limit.phrase] = limit.advice.format(model=family.zeros.prefix)
        for name in places.keys() & limit.ends.keys():
            boundary.affected[places[name]] = True
        for name in limit.held:
            if name in places:
                column = likelihood.slices[likelihood.main_index].start
                boundary.held.append(
                    np.eye(len(params))[column if name == INTERCEPT else places[name][0]]
                )
    return boundary


def parameter_places(likelihood: Likelihood, transform: Array) -> dict[str, Ints]:
    """The positions among the public parameters of each name that a limit may use."""
    places = {p.name: np.array([i]) for i, p in enumerate(likelihood.ranges) if p.name}
    if likelihood.design.main_constant:
        places[INTERCEPT] = np.flatnonzero(
            loads_on(
                transform,
                np.eye(len(transform))[:, [likelihood.slices[likelihood.main_index].start]],
            )
        )
    return places


def reached_limits(
    likelihood: Likelihood, params: Array, usable: Mask | None = None
) -> list[Limit]:
    """The baseline's limits for a batch of estimates, judged at the average usable row."""
    linear = [
        x
        if x.shape[1] == 1
        else x.mean(axis=1, keepdims=True, where=True if usable is None else usable)
        for x in likelihood.linear(params)
    ]
    canonical = [x.max(axis=1) for x in values(likelihood.at_linear(linear, False)[0])]
    scales = extent(likelihood, len(params))
    return likelihood.family.baseline.limits(scales, likelihood.regression, *canonical)


def loads_on(transform: Array, directions: Array) -> Mask:
    """Which public parameters change along any of the ``directions``, given as columns."""
    return np.linalg.norm(transform @ directions, axis=1) > 1e-7 * np.linalg.norm(transform, axis=1)


_ONLY_ZEROS = {"phi = 1": "Every value is zero, so the baseline cannot be estimated."}


def _no_extra_zeros(likelihood: Likelihood) -> dict[str, str]:
    family = likelihood.family
    name = family.baseline.name
    if not family.baseline.discrete:
        return {"phi = 0": f"There are no zeros: use {name}."}
    if family.truncated:
        return {"phi = 0": "There are no zeros: this is the zero-truncated baseline."}
    return {
        "phi = 0": f"There are no more zeros than the baseline explains: use {name}, "
        f"or Hurdle{name}, which also allows fewer."
    }


def _note_separation(
    boundary: Boundary,
    likelihood: Likelihood,
    params: Array,
    transform: Array,
    names: Sequence[str],
) -> Mask:
    """Find the coefficients that only saturated rows inform. Return the main part's other rows."""
    informative = _informative_rows(likelihood, params)
    for i, rows in enumerate(informative):
        matrix, main = likelihood.matrices[i], i == likelihood.main_index
        assert matrix is not None
        if rows.all():
            continue
        sizes, directions = np.linalg.eigh((matrix[0] * rows) @ matrix[0].T)
        free = directions[:, sizes < 1e-13 * len(rows)]
        if not free.size:
            continue
        runaway = np.zeros((len(params), free.shape[1]))
        runaway[likelihood.slices[i]] = free / np.abs(free.T @ matrix[0]).max(axis=1)
        involved = loads_on(transform, runaway / np.linalg.norm(runaway, axis=0))
        boundary.affected |= involved
        boundary.held.extend(runaway.T)
        boundary.runaway.extend(runaway.T)
        if not main and not rows.any() and _phi_vanishes(likelihood, params):
            boundary.notes.update(_no_extra_zeros(likelihood))
            continue
        terms = ", ".join(name for name, hit in zip(names, involved) if hit)
        boundary.notes[f"separation in the {'main' if main else 'zero'} part: {terms}"] = (
            "Some rows are predicted perfectly or say nothing about this part, so these "
            "coefficients have no finite estimate. Merge the levels or drop the terms."
        )
    if not informative[-1].any():
        shapes = np.arange(len(params)) >= likelihood.slices[likelihood.main_index].stop
        boundary.affected |= shapes
        boundary.held.extend(np.eye(len(params))[shapes])
    return informative[-1]


def _phi_vanishes(likelihood: Likelihood, params: Array) -> bool:
    zero = likelihood.at_linear(likelihood.linear(params[None]), False)[1]
    return zero is not None and bool(zero.log_phi.max() < np.log(1e-5))


def _informative_rows(likelihood: Likelihood, params: Array) -> list[Mask]:
    """For the zero part, if any, and the main part: the rows whose likelihood depends on it."""
    family = likelihood.family
    parts = range(likelihood.main_index + 1)
    found: list[list[Mask]] = [[] for _ in parts]
    for _, piece in likelihood.pieces(1):
        terms = piece.terms(params[None], True)
        for i in parts:
            size = np.abs(terms.first[i]) + np.abs(terms.second[i, i])
            # A density never saturates, and its derivatives have the units of the data.
            density = i == likelihood.main_index and not family.baseline.discrete
            found[i].append((size > (0 if density else _SATURATED * likelihood.unit))[0])
    return [np.concatenate(rows) for rows in found]
