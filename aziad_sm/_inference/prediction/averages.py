"""Average predictions for several cells, with their joint covariance."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._estimation.model.predictors import Predictors
from ..._fitting.record import Fit
from ..._input.covariates import Covariates, NotEstimable, OutOfDomain, Settings
from ..._input.new_rows import Rows
from ..._numerics.jets import Jet
from ..._numerics.types import Array, Mask
from .conditional import ModeErrors, RowErrors, with_effects
from .marginal_effects import Scenario
from .predictions import has_error
from .quantities import quantity
from .reference_grid import ReferenceGrid, require_room


@dataclass(frozen=True)
class Request:
    """The options of ``get_margins``. ``place`` is a string ``at``, and ``counts`` ``y_values``."""

    which: str
    balanced: bool
    effects: str
    scale: str
    place: str = "overall"
    counts: Array | None = None

    @property
    def of_fitted_rows(self) -> bool:
        return self.place == "overall" and not self.balanced


@dataclass(frozen=True)
class Averages:
    """By cell and then by count. ``domains`` has each cell's fitted rows.

    ``failures`` has the positions of the averages that do not exist, by the reason.
    """

    values: Array
    jacobian: Array
    cov: Array
    domains: list[Mask]
    failures: dict[str, list[int]]


def average_cells(
    fit: Fit,
    covariates: Covariates,
    cells: Iterable[tuple[Array, Settings]],
    grid: ReferenceGrid | None,
    request: Request,
) -> Averages:
    modes = ModeErrors.of(fit) if request.effects == "conditional" else None
    per_cell = 1 if request.counts is None else len(request.counts)
    n_modes = sum(x.size for x in fit.estimates.modes) if modes else 0
    unknown = np.nan, np.full(len(fit.params), np.nan), np.zeros(n_modes)
    found: list[tuple[float, Array, Array]] = []
    domains, failures = [], dict[str, list[int]]()
    for shares, settings in cells:
        domains.append(shares > 0)
        try:
            rows, weights = _rows_of(fit, covariates, grid, shares, settings, request)
        except (OutOfDomain, NotEstimable) as error:
            failures.setdefault(str(error), []).extend(range(len(found), len(found) + per_cell))
            found += [unknown] * per_cell
        else:
            found += _averages(fit, rows, weights, modes, request)
    values, jacobian, loadings = map(np.array, zip(*found))
    cov = fit.uncertainty.covariance(jacobian, values) + loadings @ loadings.T
    known = has_error(fit, request.which, jacobian)
    cov = np.where(known[:, None] & known, cov, np.nan)
    return Averages(values, jacobian, cov, domains, failures)


def _rows_of(
    fit: Fit,
    covariates: Covariates,
    grid: ReferenceGrid | None,
    shares: Array,
    settings: Settings,
    request: Request,
) -> tuple[Rows, Array]:
    """The rows that one cell averages over, and their shares."""
    inside, observed = shares > 0, fit.spec.data.arrays
    if grid is not None:
        arrays, size = grid.arrays(shares, settings)
        weights = np.full(size, 1 / size)
    elif fit.layout.regression:
        scenario = Scenario(fit, covariates, request.which, shares, settings, request.place)
        arrays, weights = scenario.arrays(), scenario.weights
    else:
        arrays, weights = {x: observed[x] for x in covariates.by_row}, shares
    if not (used := weights > 0).all():
        arrays, weights = {name: x[used] for name, x in arrays.items()}, weights[used]
    if request.effects == "conditional" and request.of_fitted_rows:
        arrays["groups"] = observed["groups"][inside]
    elif request.effects == "conditional":
        # These rows are of no group, so each is taken in every group that the cell has.
        groups, codes = np.unique(observed["groups"][inside], axis=0, return_inverse=True)
        require_room(len(groups) * len(weights), len(fit.params), "levels and groups")
        own = np.bincount(codes.ravel(), shares[inside]) if grid is None else np.ones(len(groups))
        arrays = {name: np.repeat(x, len(groups), axis=0) for name, x in arrays.items()}
        arrays["groups"] = np.tile(groups, (len(weights), 1))
        weights = np.outer(weights, own / own.sum()).ravel()
    predictors = Predictors(fit.family, fit.layout.design(arrays, len(weights)))
    rows = Rows(predictors, np.zeros(len(weights), dtype=bool))
    return with_effects(fit, rows, request.effects), weights


def _averages(
    fit: Fit, rows: Rows, shares: Array, modes: ModeErrors | None, request: Request
) -> Iterator[tuple[float, Array, Array]]:
    """For each count: the average, its gradient, and its loadings on the errors of the modes."""
    design, weights = rows.predictors.design, shares
    if request.scale == "link":
        design, weights = design.map(lambda x: (x @ shares)[..., None]), np.ones(1)
    predictors = Predictors(fit.family, design)
    for jet in _at_whole_trials(predictors, fit.params, request):
        gradient, loadings = np.zeros(len(fit.params)), np.zeros(0)
        for i, slope in jet.first.items():
            weighted, matrix = weights * np.ravel(slope), predictors.matrices[i]
            gradient[predictors.slices[i]] = (
                weighted.sum() if matrix is None else matrix[0] @ weighted
            )
        if modes is not None:
            moves, loadings = RowErrors(modes, rows).of_average(jet.first, shares)
            gradient += moves
        yield float(np.sum(weights * np.ravel(jet.value))), gradient, loadings


def _at_whole_trials(predictors: Predictors, params: Array, request: Request) -> Iterator[Jet]:
    """A fractional number of trials, such as a mean, is a mixture of the two whole ones beside it.

    Its own probabilities would not add up to 1.
    """
    if (trials := predictors.design.trials) is None:
        return _jets(predictors, params, request)

    def at(whole: Array) -> Iterator[Jet]:
        design = replace(predictors.design, trials=whole)
        return _jets(Predictors(predictors.family, design), params, request)

    if np.allclose(trials, np.round(trials), 0, 1e-9):
        return at(np.round(trials))
    share = trials[0] % 1
    return (a * (1 - share) + b * share for a, b in zip(at(np.floor(trials)), at(np.ceil(trials))))


def _jets(predictors: Predictors, params: Array, request: Request) -> Iterator[Jet]:
    """The quantity by row, for each count. Where it is dear, equal rows are computed once."""
    counts, design = [0.0] if request.counts is None else request.counts, predictors.design
    if not predictors.regression or not (design.terms or len(counts) > 1):
        yield from (quantity(predictors, params, request.which, True, x) for x in counts)
        return
    predictors, params = predictors.with_values(predictors.linear(params[None]))
    design = predictors.design
    keys = [x.matrix[0] for x in design.parts.values()] + [x.columns[0] for x in design.terms]
    keys += design.columns.values()
    _, first, back = np.unique(np.vstack(keys), axis=1, return_index=True, return_inverse=True)
    distinct = Predictors(predictors.family, design.at_rows(first[None]))
    for count in counts:
        jet = quantity(distinct, params, request.which, True, count)
        yield Jet(jet.value, jet.first).map(
            lambda x: np.broadcast_to(x, (1, len(first)))[0, back.ravel()]
        )
