"""Which edges of the parameter space a fit has reached, and what that leaves estimable.

There are three kinds: ``phi`` at 0 or 1, a limit of the baseline such as the Poisson, and
separation, where coefficients diverge (see ``saturation.py``). Each gives a note for the user, and
directions that the covariance holds fixed.

``params`` is one vector of standardised parameters. ``transform``, (parameters, parameters), takes
it to the public ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._distributions.baselines import COEFFICIENTS, INTERCEPT, Limit
from ..._numerics.jets import values
from ..._numerics.types import Array, Ints, Mask
from ..model.likelihood import Likelihood
from ..model.parts import DISPERSION, ZERO
from ..regression.local_search import extent
from .saturation import along_ridge, informative_rows, uninformed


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
    likelihood: Likelihood, params: Array, transform: Array, names: Sequence[str], fixed: Mask
) -> Boundary:
    """Examine one estimate. ``transform`` takes its parameters to the public ones, ``names``.

    An edge that constraints have put the ``fixed`` parameters on is no finding, and gets no note.
    """

    boundary = Boundary(np.zeros(len(params), dtype=bool))
    family = likelihood.family
    usable = None
    if likelihood.regression:
        usable = _note_separation(boundary, likelihood, params, transform, names, fixed)
    elif family.zeros.has_part and params[0] in (0, 1) and not fixed[0]:
        everything = params[0] == 1
        boundary.notes.update(_ONLY_ZEROS if everything else _no_extra_zeros(likelihood))
        boundary.affected[: None if everything else 1] = True
        boundary.held.extend(np.eye(len(params))[boundary.affected])
        if everything:
            return boundary
    # Where the main part has run off in every row, only a limit that says so is told.
    run_off = usable is not None and not usable.any()
    places = parameter_places(likelihood, transform)
    for limit in reached_limits(likelihood, params[None], None if run_off else usable):
        if not np.any(limit.reached) or (
            run_off and (INTERCEPT not in limit.held or boundary.affected[-1])
        ):
            continue
        held = [places[name] for name in places.keys() & limit.held]
        if held and fixed[np.concatenate(held)].all():
            continue
        boundary.notes[limit.phrase] = limit.advice.format(model=family.zeros.prefix)
        for name in places.keys() & limit.ends.keys():
            boundary.affected[places[name]] = True
        firsts = _constants(likelihood)
        for name in places.keys() & limit.held:
            boundary.held.append(np.eye(len(params))[firsts.get(name, places[name][0])])
    return boundary


def _constants(likelihood: Likelihood) -> dict[str, int]:
    """The standardised constant of each part, under the name that a limit has for it."""
    family, found = likelihood.family, {}
    if likelihood.main.has_constant:
        found[INTERCEPT] = likelihood.main.params.start
    # The limits of a count's dispersion are reached row by row, and found as separation is.
    if family.dispersed and likelihood[DISPERSION].has_constant and not family.baseline.discrete:
        found[family.baseline.dispersion.name] = likelihood[DISPERSION].params.start
    return found


def parameter_places(likelihood: Likelihood, transform: Array) -> dict[str, Ints]:
    """The positions among the public parameters of each name that a limit may use."""
    places = {p.name: np.array([i]) for i, p in enumerate(likelihood.ranges) if p.name}
    for name, column in _constants(likelihood).items():
        places[name] = np.flatnonzero(loads_on(transform, np.eye(len(transform))[:, [column]]))
    if likelihood.regression:
        places[COEFFICIENTS] = np.arange(len(transform))[likelihood.main.params]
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


_DISPERSION_LIMIT = (
    "Some rows have no overdispersion, or say nothing about it, so these coefficients have no "
    "finite estimate. Those rows are fitted by the baseline's limit, such as the Poisson."
)
_ONLY_ZEROS = {"phi = 1": "Every value is zero, so the baseline cannot be estimated."}


def _no_extra_zeros(likelihood: Likelihood) -> dict[str, str]:
    family = likelihood.family
    name = family.baseline.name
    if family.truncated:
        size = likelihood[ZERO].params.stop - likelihood[ZERO].params.start
        other = f"{name} with truncation=0" if family.baseline.discrete else name
        return {
            "phi = 0": f"There are no zeros, so the zero part adds nothing to the fit, and the "
            f"AIC that counts it is {2 * size} too high. Use {other}."
        }
    if family.baseline.discrete and likelihood.y.all():
        return {
            "phi = 0": f"There are no zeros at all: use {name}, with truncation=0 if zeros could "
            "not have been seen."
        }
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
    fixed: Mask,
) -> Mask:
    """Find the coefficients that only saturated rows inform. Return the main part's other rows."""
    informative, ridge = informative_rows(likelihood, params)
    main, size = likelihood.main.position, len(params)

    def note(runaway: Array) -> str:
        involved = loads_on(transform, runaway / np.linalg.norm(runaway, axis=0))
        boundary.affected |= involved
        boundary.held.extend(runaway.T)
        boundary.runaway.extend(runaway.T)
        return ", ".join(name for name, hit in zip(names, involved) if hit)

    for predictor, rows in zip(likelihood.parts, informative):
        part = predictor.name
        matrix = likelihood.design[part].matrix[0]
        if rows.all():
            continue
        # A penalty keeps the coefficients of a smooth finite.
        held = [x.T / np.linalg.norm(x, axis=1) for x in likelihood.design[part].smooths]
        if not (free := uninformed(np.hstack([matrix * rows, *held]))).size:
            continue
        runaway = np.zeros((size, free.shape[1]))
        runaway[predictor.params] = free / np.abs(free.T @ matrix).max(axis=1)
        if fixed[loads_on(transform, runaway / np.linalg.norm(runaway, axis=0))].all():
            continue
        terms = note(runaway)
        if part == ZERO and not rows.any() and _phi_vanishes(likelihood, params):
            boundary.notes.update(_no_extra_zeros(likelihood))
        elif part == DISPERSION:
            boundary.notes[f"limit of the dispersion: {terms}"] = _DISPERSION_LIMIT
        else:
            boundary.notes[f"separation in the {part} part: {terms}"] = (
                "Some rows are predicted perfectly or say nothing about this part, so these "
                "coefficients have no finite estimate. Merge the levels or drop the terms."
            )
    if (
        ridge.any()
        and (runaway := along_ridge(likelihood, informative, ridge, boundary.runaway)).size
    ):
        boundary.notes[f"log-series limit in some rows: {note(runaway)}"] = (
            "Their mean and their dispersion run off together. The fitted probabilities hold."
        )
    for i in range(len(likelihood.parts), len(informative)):
        if not (informative[main].any() or informative[i].any()):
            boundary.affected[likelihood.slices[i]] = True
            boundary.held.extend(np.eye(size)[likelihood.slices[i]])
    return informative[main]


def _phi_vanishes(likelihood: Likelihood, params: Array) -> bool:
    zero = likelihood.at_linear(likelihood.linear(params[None]), False)[1]
    return zero is not None and bool(zero.log_phi.max() < np.log(1e-5))
