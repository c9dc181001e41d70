"""The null distribution of a likelihood ratio, by the one-step bootstrap.

A refit would raise a simulated sample's log-likelihood by about S' H^-1 S / 2. Here S is its score
and H the information, both at the parameters that suit the null distribution best (White 1982).
For the null model those are its estimates. There are two cases for the alternative.

- It only adds columns to the null model. Then the two have the same likelihood at that point, and
  the ratio is Rao's score statistic of the added columns.
- It is any other model. Then its point is its fit to a pilot of pooled samples.

The approximation needs every tested parameter to be well determined. Where one is not, as when the
null model lies on the alternative's boundary, only refits will do.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._checks import warn
from ..._estimation.covariance.information import parameter_units
from ..._estimation.model.design import repeated_rows, spans
from ..._estimation.model.likelihood import Likelihood
from ..._estimation.model.nesting_of_groups import free_groups
from ..._estimation.model.outcome import Outcome
from ..._estimation.model.predictors import Predictors
from ..._fitting.record import Fit
from ..._numerics.jets import variables
from ..._numerics.types import Array
from ..resampling.bootstrap import LR_TIE, MonteCarloResult, Plan, run_tests
from ..resampling.one_step import OneStep, checked_refit, nonzeros_per_parameter, projection
from ..resampling.one_step_groups import stepper
from ..resampling.parallel import Seed
from ..resampling.recombination import MOST_BLOCKS, recombined

# Where one step keeps the test's size; the manual's page on calibration has the evidence.
_NONZEROS_PER_PARAMETER = 30
_NONZEROS_PER_PARAMETER_WITH_GROUPS = 12
_LARGEST_ERROR = 0.75  # of any tested direction, on a log or logit scale
_LARGEST_SPARSITY = 1.1
_LARGEST_CORRECTION = 1.7
_LEAST_SIMULATED = 40  # to judge the above
_PILOT_ROWS, _PILOT_SAMPLES = 50_000, 12


class _Ratios(NamedTuple):
    values: Array
    regular: bool


def one_step_test(null: Fit, alternative: Fit, plan: Plan, refit: str) -> MonteCarloResult | None:
    """The likelihood-ratio test by one step, or None if under this option it takes refits."""
    refit = checked_refit(refit, plan.method)
    obstacle = _obstacle(null, alternative)
    if obstacle and refit == "one-step":
        raise ValueError(f"refit='one-step' is not available {obstacle}. Use refit='auto'.")
    least = _NONZEROS_PER_PARAMETER_WITH_GROUPS if null.family.terms else _NONZEROS_PER_PARAMETER
    enough = all(
        fit.estimates.converged and nonzeros_per_parameter(fit) >= least
        for fit in (null, alternative)
    )
    if obstacle or refit == "full" or (refit == "auto" and not enough):
        return None
    with np.errstate(all="ignore"):
        if (embedding := _embedding(null, alternative)) is not None:
            found = _score_statistics(null, alternative, *embedding, plan)
        else:
            found = _general_ratios(null, alternative, plan, refit == "one-step")
    if not found.regular and refit == "auto":
        return None
    if not found.regular:
        warn(
            "One step is not valid here: under the null model some of the alternative's "
            "parameters lie on a boundary or rest on few values, so the p-value may be wrong. Use "
            "refit='auto'."
        )
    waiting = iter(found.values)
    statistic = 2 * (alternative.estimates.llf - null.estimates.llf)
    return run_tests(
        [statistic], lambda _, size, __: np.fromiter(waiting, float, size)[None], LR_TIE, plan
    )[0]


def _obstacle(null: Fit, alternative: Fit) -> str:
    if not alternative.layout.regression:
        return "for an alternative without covariates"
    if null.smooths or alternative.smooths:
        return "with smooths, whose smoothness each resample must choose anew"
    if null.family.integer or alternative.family.integer:
        return "for a whole-number parameter"
    groups = [fit.spec.groups for fit in (null, alternative)]
    if not np.array_equal(*groups):  # type: ignore[arg-type]
        return "unless both models have random effects for the same groups (the outermost), or none"
    return ""


def _embedding(null: Fit, alternative: Fit) -> tuple[Array, Array] | None:
    """Where the alternative only adds columns: its point that is the null fit, and the Jacobian.

    The Jacobian takes a change in the null model's parameters to that in the alternative's.
    """
    family = replace(null.family, dispersed=null.family.dispersed or alternative.family.dispersed)
    if family != alternative.family or not null.layout.regression:
        return None
    small, large = null.problem.standard, alternative.problem.standard
    if small.design.columns.keys() != large.design.columns.keys():
        return None
    shared = zip(
        (*small.design.columns.values(), *itertools.chain(*small.design.terms)),
        (*large.design.columns.values(), *itertools.chain(*large.design.terms)),
    )
    if not all(np.array_equal(*pair) for pair in shared):  # type: ignore[arg-type]
        return None
    point, parts = null.problem.point(null.params), small.parts
    to_parts = np.eye(len(point))
    if family != null.family:
        # The shape, on the scale of its link, is a dispersion with a constant alone.
        shape = null.family.baseline.dispersion
        own = small[shape.name]
        place, linear = own.params.start, shape.link(point[own.params])
        if not np.isfinite(linear).all():
            return None
        to_parts[place] /= shape.from_link(variables([linear], True)[0]).first[0]
        order = np.insert(np.delete(np.arange(len(point)), place), small.n_coefficients, place)
        point, to_parts = np.where(order == place, linear, point[order]), to_parts[order]
        parts.append(own._replace(matrix=np.ones((1, *small.y.shape))))
    blocks, shift = [], np.zeros(large.n_params)
    for inner, outer in zip(parts, large.parts):
        assert inner.matrix is not None and outer.matrix is not None
        columns = outer.matrix[0]
        offsets = [
            np.zeros(small.y.shape) if x.offset is None else x.offset for x in (inner, outer)
        ]
        wanted = np.vstack([offsets[0] - offsets[1], inner.matrix[0]])
        if not spans(columns, wanted):
            return None
        coefficients = np.linalg.lstsq(columns.T, wanted.T, rcond=None)[0]
        shift[outer.params] = coefficients[:, 0]
        blocks.append(coefficients[:, 1:])
    jacobian = linalg.block_diag(*blocks, np.eye(large.n_params - large.n_coefficients))
    return jacobian @ point + shift, jacobian @ to_parts


def _simulated(steps: list[OneStep], plan: Plan, scores_alone: bool) -> list[list[Array]]:
    """For each way of scoring the same draws: the sums by block, and the information.

    The sums are the scores, and unless ``scores_alone`` the log-likelihood after them.
    """
    step = steps[0]
    mean_known = scores_alone and step.scores_have_mean_zero
    count = step.n_simulated(plan.n_resamples, mean_known, sparing=plan.stop_at is not None)
    count = max(count, step.n_pilot, _LEAST_SIMULATED)
    work = partial(_scored_chunk, steps, scores_alone)
    chunks = plan.workers.map_chunks(
        work, count, step.largest_chunk, plan.seed, "Likelihood ratios"
    )
    found = []
    for own in zip(*chunks):
        sums, information = zip(*own)
        found.append([np.vstack(sums), np.sum(information, axis=0) / count])
    return found


def _scored_chunk(
    steps: list[OneStep], scores_alone: bool, size: int, seed: Seed
) -> list[tuple[Array, Array]]:
    found = []
    with np.errstate(all="ignore"):
        y = steps[0].draw(seed.generator(), size)
        for step in steps:
            cells = step.cells(y)
            scores = step.scores(cells)
            sums = step.totals(cells, scores, apart=True)
            if not scores_alone:
                sums = np.concatenate([sums, step.log_likelihoods(cells, apart=True)], axis=2)
            found.append((sums, step.information(cells, scores)))
    return found


def _score_statistics(
    null: Fit, alternative: Fit, point: Array, jacobian: Array, plan: Plan
) -> _Ratios:
    likelihood, step = alternative.problem.standard, stepper(null)
    size = step.free.shape[1]
    units = parameter_units(likelihood, point)[:, None]
    # Older SciPy refuses an empty matrix, which a null model without parameters gives.
    added = units * (
        linalg.null_space((jacobian / units).T) if jacobian.size else np.eye(len(units))
    )
    if not added.size:
        return _Ratios(np.zeros(plan.n_resamples), True)
    directions = np.hstack([jacobian @ step.free, added])
    ((scores, information),) = _simulated(
        [step.scored_by(alternative, point, directions)], plan, True
    )

    precisions, efficient = _efficient(information, size)
    by_block = scores @ efficient
    rng = plan.seed.child("recombination").generator()
    values = (recombined(by_block, plan.n_resamples, rng, step.scores_have_mean_zero) ** 2).sum(
        axis=1
    )

    # Where directions rest on few events, the errors of many add up, and one alone is discrete.
    if null.family.terms and step.n_blocks == 1:
        by_block = _scores_given_modes(alternative, point, directions, size, rng)
    sparsity = _excess_kurtosis(by_block) * max(np.sqrt(added.shape[1]), 5 / added.shape[1])
    correction = _few_groups_correction(
        alternative, point, directions[:, :size], directions @ efficient
    )
    regular = (
        precisions[0] > _LARGEST_ERROR**-2
        and sparsity < _LARGEST_SPARSITY
        and correction < _LARGEST_CORRECTION
    )
    return _Ratios(values * correction, bool(regular))


def _efficient(information: Array, size: int) -> tuple[Array, Array]:
    """The efficient scores of all directions after the first ``size``, scaled to unit variance.

    Their precisions come first, and then the matrix that takes all scores to them.
    """
    slopes = projection(information[size:, :size], information[:size, :size])
    efficient = np.vstack([-slopes, np.eye(len(information) - size)])
    precisions, axes = np.linalg.eigh(efficient.T @ information @ efficient)
    return precisions, efficient @ axes / np.sqrt(np.maximum(precisions, 1e-12))


def _scores_given_modes(
    fit: Fit, point: Array, directions: Array, size: int, rng: np.random.Generator
) -> Array:
    """Efficient scores by block, of samples with the random effects held at their modes.

    One score for a whole sample says little of its kurtosis. These rows are independent, and rest
    on as few events.
    """
    given = fit.problem.integrator.given_modes(fit.problem.standard, point)
    design, k = given.design.at_rows(repeated_rows(fit.spec.weights)[None]), given.n_params
    mixture = Predictors(given.family, design).mixture(point[None, :k])
    n_rows, found = fit.layout.nobs, []
    for y in mixture.sample(rng, (_LEAST_SIMULATED, n_rows)):
        by_row = Likelihood(given.family, design, Outcome(y[None])).scores(point[:k])
        by_row = np.nan_to_num(by_row, posinf=0, neginf=0) @ directions[:k]
        found.append([by_row[i::MOST_BLOCKS].sum(axis=0) for i in range(MOST_BLOCKS)])
    information = np.tensordot(found, found, ((0, 1), (0, 1))) / len(found)
    return np.array(found) @ _efficient(information, size)[1]


def _excess_kurtosis(by_block: Array) -> float:
    """Mardia's, for each direction, of the blocks' sum. For counts it is one over their mean."""
    covariances = np.einsum("sbi,sbj->bij", by_block, by_block) / len(by_block)
    normal = np.einsum("bii->b", covariances) ** 2 + 2 * (covariances**2).sum(axis=(1, 2))
    moments = ((by_block**2).sum(axis=2) ** 2).mean(axis=0)
    return float((moments - normal).sum() / by_block.shape[2])


def _few_groups_correction(fit: Fit, point: Array, shared: Array, tested: Array) -> float:
    """Bartlett's factor, by which a ratio exceeds a chi-square if its terms vary between groups.

    Such terms are in effect a normal regression with a row for each group. On n rows, adding q
    columns to p gives a ratio whose mean is about q n / (n - p - q/2 - 1). Here a direction counts
    by the share of its variance that the random effects cause. ``shared`` and ``tested`` have the
    directions as columns, each one standard error long.
    """
    likelihood = fit.problem.standard
    directions = np.hstack([shared, tested])
    directions[likelihood.n_coefficients :] = 0
    found = fit.problem.integrator.mode_errors(likelihood, point, directions)[0]
    if not found:
        return 1.0
    groupings = fit.spec.data.arrays["groups"][fit.spec.copies > 0].T.astype(np.intp)
    factor, counts = 1.0, free_groups(list(groupings))
    for (term, scales), slopes, n in zip(fit.family.scale_slices(len(point)), found, counts):
        standardised = np.linalg.pinv(term.loading(point[scales]), 1e-6) @ slopes
        shares = (standardised**2).sum(axis=(0, 1))
        p, q = (x.sum() for x in np.split(shares, [shared.shape[1]]))
        lost = (p + q / 2) / term.size + 1
        factor += q / tested.shape[1] * lost / max(n - lost, 1)
    return factor


def _general_ratios(null: Fit, alternative: Fit, plan: Plan, forced: bool) -> _Ratios:
    step, unusable = stepper(null), _Ratios(np.full(plan.n_resamples, np.nan), False)
    wider = step.scored_by(alternative, alternative.problem.point(alternative.params), step.free)
    pooled = min(step.largest_pool(_PILOT_ROWS), wider.largest_pool(_PILOT_ROWS), _PILOT_SAMPLES)
    y = step.draw(plan.seed.child("pilot").generator(), pooled)

    def curvature(fit: Fit, point: Array, directions: Array) -> tuple[Array, Array]:
        """The pilot's information per sample along the directions: eigenvalues and their axes."""
        data = step.pooled(fit.problem.by_row.design, y)
        hessian = fit.problem.integrator.likelihood(fit.family, *data).evaluate(point[None])[2][0]
        sizes, axes = np.linalg.eigh(directions.T @ np.nan_to_num(-hessian / pooled) @ directions)
        return sizes, directions @ axes

    problem = alternative.problem
    fitter = problem.integrator.fitter(*step.pooled(problem.standard.design, y))
    best = fitter.refit(alternative.family, problem.point(alternative.params))
    if np.isnan(best.value[0]):
        return unusable
    point = best.x[0]
    sizes, axes = curvature(alternative, point, np.diag(parameter_units(problem.standard, point)))
    # Another rule than the fits' own would shift the ratio by the difference between the rules.
    same_rule = all(x.problem.integrator.scores_as_fitted(x.family) for x in (null, alternative))
    regular = bool(best.converged[0] and sizes[0] > _LARGEST_ERROR**-2 and same_rule)
    if not (regular or forced):
        return unusable

    # In units of standard errors, the gain of a refit is half the score's squared length.
    null_point = null.problem.point(null.params)
    null_sizes, null_axes = curvature(null, null_point, step.free)
    steps = [
        step.scored_by(null, null_point, _in_errors(null_sizes, null_axes)),
        step.scored_by(alternative, point, _in_errors(sizes, axes)),
    ]
    (first, _), (second, _) = _simulated(steps, plan, False)
    rng = plan.seed.child("recombination").generator()
    sums = recombined(np.concatenate([first, second], axis=2), plan.n_resamples, rng, False)
    without, within = (
        2 * x[:, -1] + (x[:, :-1] ** 2).sum(axis=1)
        for x in np.split(sums, [first.shape[2]], axis=1)
    )
    values = within - without
    return _Ratios(values, regular and bool(np.isfinite(values).all()))


def _in_errors(precisions: Array, axes: Array) -> Array:
    """The axes, each one standard error long, without those along which nothing is known."""
    known = precisions > 0.01
    return axes[:, known] / np.sqrt(precisions[known])
