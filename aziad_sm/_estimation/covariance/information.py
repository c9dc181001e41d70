"""The covariance of the estimates: the inverse of the observed or expected information.

At a boundary or under constraints, the information is inverted only in the directions that remain
free. It is scaled first, so that the test of singularity does not depend on units, and inverted by
its eigenvectors. Matrices are (parameters, parameters), in the standardised parameters.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ..._numerics.types import Array
from ..model.likelihood import Likelihood
from ..transforms.unconstrained import Unconstrained
from .boundaries import Boundary, loads_on


def invert_information(
    likelihood: Likelihood,
    params: Array,
    expected: bool,
    boundary: Boundary,
    transform: Array,
    names: Sequence[str],
    constraints: Array | None = None,
    penalty: Array | None = None,
) -> Array:
    """The covariance of the standardised parameters, zero along what ``boundary`` holds.

    Any further direction without information is held too, and added to ``boundary``. So are the
    combinations of public parameters in the rows of ``constraints``. ``penalty`` is a square root
    of the smooths', which adds to the information.
    """
    size = len(params)
    if boundary.affected.all() and len(boundary.held) >= size:
        return np.zeros((size, size))
    information = (
        likelihood.information(params) if expected else -likelihood.evaluate(params[None])[2][0]
    )
    units = parameter_units(likelihood, params)
    held = np.reshape(boundary.held, (-1, size))
    if constraints is not None:
        held = np.vstack([held, constraints @ transform * units**2])
    alone = (held[np.count_nonzero(held, axis=1) == 1] != 0).any(axis=0)
    information = np.where(alone[:, None] | alone, 0, information * units[:, None] * units)
    if not np.isfinite(information).all():
        boundary.affected[:] = True
        boundary.notes["the information is not finite"] = "There are no standard errors."
        return np.zeros((size, size))

    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1))
    free = np.eye(size)[:, ~alone]
    spanning = (held / units * ~alone)[:, ~alone]
    spanning = spanning[spanning.any(axis=1)] * scale[~alone]
    if spanning.size:
        free = free @ linalg.null_space(spanning / np.linalg.norm(spanning, axis=1, keepdims=True))
    free = free * scale[:, None]
    prior = np.zeros(free.shape[1])
    if penalty is not None and free.size:
        # Along its own axes, the penalty of a straight smooth cannot swamp the other directions.
        _, roots, axes = np.linalg.svd(penalty * units @ free)
        prior[: len(roots)] = roots**2
        free, prior = free @ axes.T / np.sqrt(1 + prior), prior / (1 + prior)
    sizes, directions = np.linalg.eigh(free.T @ information @ free + np.diag(prior))
    directions = free @ directions
    flat = (sizes < 1e-13) | (sizes < 1e-8 * (directions**2).sum(axis=0))
    if flat.any():
        lost = directions[:, flat] / np.linalg.norm(directions[:, flat], axis=0)
        lost = np.where(np.abs(lost) > 1e-4, lost, 0)
        involved = loads_on(transform, lost) & ~boundary.affected
        if involved.any():
            terms = ", ".join(name for name, hit in zip(names, involved) if hit)
            boundary.notes[f"not identified: {terms}"] = (
                "The information is singular: the data cannot tell these parameters apart. "
                "Use a model with fewer parameters."
            )
        boundary.affected |= involved
    kept = directions[:, ~flat] * units[:, None]
    return (kept / sizes[~flat]) @ kept.T


def free_directions(covariance: Array, inverse: bool = False) -> Array:
    """Columns ``F`` with ``F @ F.T`` the covariance, or else a generalised inverse of it."""
    errors = np.sqrt(np.diag(covariance))
    errors = np.where(errors > 0, errors, 1)
    sizes, directions = np.linalg.eigh(covariance / np.outer(errors, errors))
    kept, power = sizes > 1e-12, -1 if inverse else 1
    return directions[:, kept] * (np.sqrt(sizes[kept]) * errors[:, None]) ** power


def parameter_units(likelihood: Likelihood, params: Array) -> Array:
    """A sizeable change in each parameter, so that little information means the same for all."""
    units = Unconstrained(likelihood.ranges).slope(params)
    units[[parameter.name == "phi" for parameter in likelihood.ranges]] = 1
    units[units == 0] = 1  # a parameter at the end of its range is held there
    units[likelihood.main.params] *= predictor_unit(likelihood, params)
    return units


def predictor_unit(likelihood: Likelihood, params: Array) -> float:
    """A sizeable change in the baseline's first predictor, where it has the units of the data."""
    return likelihood.predictor_unit(params) / np.sqrt(likelihood.unit)
