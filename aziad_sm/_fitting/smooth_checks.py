"""Whether a smooth has run off, or its basis is too small: a score test of rougher columns."""

from __future__ import annotations

import numpy as np
from scipy import stats

from .._estimation.estimates import Estimates, per_copy
from .._input.arguments import PARTS
from .._input.specification import Specification
from .._numerics.splines import SplineBasis
from .._numerics.types import Array
from .smooths import fitted_smooths, rows_of, transform_of

TOO_SMALL = "is too small"
_RAN_OFF = 30.0
_LARGER = 3  # times the basis
_LEVEL = 5e-4  # for each of two tests


def smooth_cautions(spec: Specification, estimates: Estimates) -> list[str]:
    found = []
    for smooth in fitted_smooths(spec, estimates):
        part = spec.problem.rows[PARTS[smooth.term.argument].name]
        columns = spec.data.arrays[smooth.term.argument][:, smooth.term.kept]
        values = (columns @ estimates.params[smooth.places])[spec.weights > 0]
        if (
            part.link != "identity"
            and np.ptp(values) > _RAN_OFF
            and not estimates.affected[smooth.places].any()
        ):
            found.append(
                f"{smooth.name} spans {np.ptp(values):.3g} on the {part.link} scale, as when it "
                "predicts some rows perfectly. The fitted probabilities hold, but its height, its "
                "band and its test do not, nor does the intercept."
            )
    return found or _small_bases(spec, estimates)


def _small_bases(spec: Specification, estimates: Estimates) -> list[str]:
    smooths = fitted_smooths(spec, estimates)
    if not (smooths and spec.formula and estimates.converged):
        return []
    problem, found = spec.problem, []
    point = problem.point(estimates.params)
    with np.errstate(all="ignore"):
        given = problem.integrator.given_modes(problem.standard, point)
        terms = given.terms(point[None, : given.n_params], True)
    for smooth in smooths:
        transform, (points, factor) = transform_of(spec, smooth.term), rows_of(spec, smooth.term)
        own, used = transform.splines()[smooth.term.number], factor * spec.weights != 0
        if len(own.knots) < transform.size - own.cyclic or estimates.affected[smooth.places].any():
            continue
        cycle = np.append(own.origin, own.origin + own.width) if own.cyclic else None
        larger = SplineBasis.of(
            points[used],
            spec.weights[used],
            _LARGER * transform.size,
            "cc" if own.cyclic else "tp",
            cycle,
        )
        first = np.count_nonzero(larger.roughness == 0) + np.count_nonzero(own.roughness)
        rougher = larger.columns(points)[:, first:] * factor[:, None]
        part = given[PARTS[smooth.term.argument].name]
        own_terms = terms.first[part.position], terms.second[part.position, part.position]
        score, curvature = (np.nan_to_num(x + np.zeros(given.y.shape))[0] for x in own_terms)
        variance = _variance(score, curvature) * spec.weights * per_copy(problem, spec.copies)
        assert part.matrix is not None
        if _pvalue(part.matrix[0].T, rougher, score * spec.weights, variance) < _LEVEL:
            found.append(
                f"The basis of {smooth.name} {TOO_SMALL}: the residuals follow a curve that it "
                f"cannot. Raise its size, to k={2 * transform.size} or more."
            )
    return found


def _variance(score: Array, curvature: Array) -> Array:
    """Of each row's score. The square alone is too small in a run of likely zeros."""
    size = np.abs(curvature)
    return (score**2 + size * max(score @ score / (size.sum() + 1e-300), 1)) / 2


def _pvalue(design: Array, added: Array, score: Array, variance: Array) -> float:
    """The smaller of those for the first quarter of the ``added`` columns, and for all of them."""
    root = np.sqrt(variance)
    columns = np.column_stack(
        [design * root[:, None], added * root[:, None], score / (root + 1e-300)]
    )
    z = np.asarray(np.linalg.qr(columns, mode="r"))[design.shape[1] : columns.shape[1] - 1, -1]
    sizes = {max(len(z) // 4, 1), len(z)} if len(z) else ()
    return min((float(stats.chi2.sf(z[:n] @ z[:n], n)) for n in sizes), default=1.0)
