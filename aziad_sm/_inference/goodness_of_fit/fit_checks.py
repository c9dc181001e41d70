"""Specification checks: weighted sums of residuals, against their bootstrap distribution.

These are conditional moment tests (Newey 1985; Tauchen 1985). Each sums residuals of
``latent_residuals.py``, whose mean is zero under the model, times functions of a covariate. The
p-values come from the parametric bootstrap, with refits or by one step. They are adjusted for the
number of checks by the minimum p-value (Westfall and Young 1993).

Residuals are (kinds of residual, samples, rows). The sums of all checks stand side by side, as
(samples, sums).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from ..._estimation.model import parts
from ..._estimation.model.design import repeated_rows
from ..._fitting.record import Fit
from ..._input.covariates import Covariates, Variable
from ..._numerics.types import Array, Ints
from ..resampling.bootstrap import Plan, as_batches
from ..resampling.one_step import OneStep, projection
from ..resampling.one_step_groups import at_modes, stepper
from ..resampling.parallel import Seed, largest_chunk
from ..resampling.recombination import recombined
from ..resampling.samples import Fitted, RowSamples, Samples, TableSamples
from .latent_residuals import CUTS, FIRST_CUT, MEAN, SPREAD, TAIL, ZERO, latent_residuals

PREDICTOR = "the linear predictor"
_MOST_LEVELS = 8
_FITTED_EXACTLY = 1e-6  # the share of its variance that a sum keeps if the fit forces it to zero
_TIE = 1e-3  # standardised sums this close differ by where a search stopped


@dataclass(frozen=True)
class Check:
    """One check: the sum over rows of each of its ``residuals`` times each of its ``columns``.

    ``residuals`` are positions in the result of ``latent_residuals``. ``columns`` is (columns,
    rows), orthonormal functions of ``variable``, or a single 1 if there is no variable. ``power``
    is the power of a numeric variable in the first column, and otherwise 0.
    """

    kind: str
    variable: str
    residuals: tuple[int, ...]
    columns: Array
    power: int = 0

    @property
    def size(self) -> int:
        return len(self.residuals) * len(self.columns)


@dataclass(frozen=True)
class Findings:
    """For each check its chi-square, its first standardised sum and its p-values."""

    checks: list[Check]
    statistics: Array
    leading: Array
    pvalues: Array
    adjusted: Array
    n_failed: int


def checks_of(fit: Fit) -> list[Check]:
    """Four checks of the whole distribution, then the mean, spread and zeros by each variable."""
    ones = np.ones((1, 1))
    checks = [
        Check("distribution", "", tuple(range(FIRST_CUT, FIRST_CUT + len(CUTS))), ones),
        Check("zeros", "", (ZERO,), ones),
        Check("dispersion", "", (SPREAD,), ones),
        Check("upper tail", "", (TAIL,), ones),
    ]
    design = fit.problem.solver_design
    if design is None:
        return checks
    copies = repeated_rows(fit.spec.weights)
    constant = np.ones((1, len(copies)))
    has = [part.name for part in fit.family.parts]
    spans = [
        np.linalg.qr((design[name].matrix[0][:, copies] if name in has else constant).T)[0]
        for name in (parts.MAIN, parts.DISPERSION, parts.ZERO)
    ]
    for name, variable in _variables(fit):
        for kind, residual, span in zip(("mean", "spread", "zeros"), (MEAN, SPREAD, ZERO), spans):
            if kind != "zeros" or fit.family.group != "continuous":
                columns, power = _columns(variable, copies, span, kind == "mean")
                checks.append(Check(kind, name, (residual,), columns, power))
    return checks


def _variables(fit: Fit) -> Iterator[tuple[str, Variable]]:
    """The covariates, offset and trials, and the linear predictor if it joins several."""
    covariates = Covariates(fit.spec)
    found = dict(covariates.variables)
    for role, x in covariates.by_row.items():
        if covariates.roles.get(role, [None])[0] not in found and np.ptp(x):
            found.setdefault(
                role, Variable(x if role.startswith("offset") else np.log(np.maximum(x, 1e-300)))
            )
    yield from found.items()
    if len(found) > 1 and fit.layout.regression:
        rows = fit.problem.rows
        yield PREDICTOR, Variable(rows.linear(fit.params[None])[rows.main.position][0])


def _columns(variable: Variable, copies: Ints, span: Array, curved: bool) -> tuple[Array, int]:
    """Functions of a variable that the model does not already contain, and their ``power``.

    ``span`` is an orthonormal basis of a part's design, as (rows, columns). A factor gives
    indicators of its commonest levels. A number gives its lowest power outside the span, and with
    ``curved`` its square as well if that power is 1.
    """

    def orthogonal_part(columns: Array) -> Array:
        """An orthonormal basis of what is left of these columns after regression on the span."""
        rest = columns - (columns @ span) @ span.T
        _, sizes, directions = np.linalg.svd(rest, full_matrices=False)
        kept = directions[sizes > 1e-6 * np.linalg.norm(columns)]
        return kept * np.where(kept @ columns[0] < 0, -1, 1)[:, None]

    values = np.asarray(variable.values)[copies]
    if variable.levels is not None or values.dtype.kind not in "iuf":
        codes = pd.factorize(values, use_na_sentinel=False)[0]
        common = np.argsort(-np.bincount(codes), kind="stable")[:_MOST_LEVELS]
        return orthogonal_part((codes == common[:, None]).astype(float)), 0
    x = np.nan_to_num((values - np.nanmean(values)) / (np.nanstd(values) or 1))
    clipped = np.clip(x, -3, 3)  # or a few far rows would be the whole check
    for power in (1, 2, 3):
        if len(orthogonal_part(x[None] ** power)):
            first = orthogonal_part(clipped[None] ** power)
            if curved and power == 1:
                span = np.column_stack([span, first.T])
                return np.vstack([first, orthogonal_part(clipped[None] ** 2)]), power
            return first, power
    return np.empty((0, len(x))), 0


def _sums(checks: list[Check], residuals: Array) -> Array:
    """All checks' sums, as (samples, sums)."""
    sums = [
        residuals[i] @ check.columns.T
        if check.variable
        else residuals[i].sum(axis=1, keepdims=True)
        for check in checks
        for i in check.residuals
    ]
    return np.hstack(sums)


def _sums_of(checks: list[Check], samples: Samples, fitted: Fitted) -> tuple[Array, Array]:
    """The sums, and the sums of the squares of their terms."""
    y, counts = samples.tables.cells() if isinstance(samples, TableSamples) else (samples.y, 1.0)
    mixture = fitted.mixture
    if fitted.family.terms and isinstance(samples, RowSamples):
        assert fitted.design is not None and fitted.x is not None
        mixture = at_modes(fitted.family, fitted.design.at_rows(samples.index), y, fitted.x)
    residuals = latent_residuals(y, mixture, fitted.family.truncated)
    squared = [Check("", x.variable, x.residuals, x.columns**2) for x in checks]
    return _sums(checks, residuals * counts), _sums(squared, residuals**2 * counts).mean(axis=0)


def _refitted_sums(
    checks: list[Check], data: Samples, fitted: Fitted, size: int, seed: Seed
) -> Array:
    """The sums of ``size`` simulated samples after a refit, or NaN where that failed."""
    with np.errstate(all="ignore"):
        samples = data.simulate(fitted.mixture, seed.generator(), size)
        refit = samples.fit(fitted.family, fitted.design, fitted.x)
        return np.where(refit.converged[:, None], _sums_of(checks, samples, refit)[0], np.nan)


def _one_step_sums(
    checks: list[Check], step: OneStep, apart: bool, size: int, seed: Seed
) -> tuple[Array, ...]:
    """The one-step bootstrap's ingredients from ``size`` simulated samples.

    They are the uncorrected sums and the scores, both by sample and block, then their cross
    products and the information.
    """
    with np.errstate(all="ignore"):
        cells = step.simulate(seed.generator(), size)[1]
        scores = step.scores(cells)
        residuals = latent_residuals(
            cells.values[None],
            step.mixture_at(cells),
            step.family.truncated,
            step.tails(cells),
        )[:, 0]
    sums = {}
    products = {}
    constant = np.ones((1, len(step)))
    for i, residual in enumerate(residuals):
        users = {
            j: x.columns if x.variable else constant
            for j, x in enumerate(checks)
            if i in x.residuals
        }
        if users:
            columns = np.vstack(list(users.values()))
            ends = np.cumsum([len(x) for x in users.values()])
            totals = step.sums(cells, residual, columns, apart).T
            slopes = step.products(cells, scores, residual, columns)
            for j, total, slope in zip(users, np.split(totals, ends), np.split(slopes, ends)):
                sums[j, i] = total
                products[j, i] = slope
    sums_in_order, products_in_order = (
        np.concatenate([x[key] for key in sorted(x)]) for x in (sums, products)
    )
    return (
        sums_in_order.T,
        step.totals(cells, scores, apart),
        products_in_order,
        step.information(cells, scores),
    )


def _one_step_null(checks: list[Check], step: OneStep, plan: Plan) -> Array:
    """The sums of all resamples, each less its regression on the resample's score."""
    mean_known = step.residuals_have_mean_zero
    simulated = step.n_simulated(plan.n_resamples, mean_known)
    work = partial(_one_step_sums, checks, step, simulated != plan.n_resamples)
    chunks = plan.workers.map_chunks(work, simulated, step.largest_chunk, plan.seed, "Checks")
    sums, scores, products, information = zip(*chunks)
    slopes = projection(np.sum(products, 0), np.sum(information, 0))
    by_block = np.vstack(sums) - np.vstack(scores) @ slopes
    by_block += (by_block - by_block.mean(axis=0)) * (step.spread_lost(simulated) - 1)
    rng = plan.seed.child("recombination").generator()
    with np.errstate(all="ignore"):
        observed = step.observed_score() @ slopes
    return recombined(by_block, plan.n_resamples, rng, mean_known) + observed


def run_checks(fit: Fit, plan: Plan, one_step: bool) -> Findings:
    """Compute all checks on the data, simulate their null distribution, and compare."""
    checks = checks_of(fit)
    data, (fitted,) = as_batches([fit], False)
    data, fitted = data.for_simulation(fitted)
    with np.errstate(all="ignore"):
        observed, squares = _sums_of(checks, data, fitted)
        largest = largest_chunk(2 * data.cells(fitted))
    if one_step:
        null = _one_step_null(checks, stepper(fit), plan)
    else:
        work = partial(_refitted_sums, checks, data, fitted)
        null = np.vstack(
            plan.workers.map_chunks(work, plan.n_resamples, largest, plan.seed, "Checks")
        )
    usable = np.isfinite(null).all(axis=1)
    return _findings(checks, np.vstack([observed, null[usable]]), squares, int((~usable).sum()))


def _findings(checks: list[Check], sums: Array, squares: Array, n_failed: int) -> Findings:
    """Statistics and p-values from ``sums``, whose first row is the data's and the rest simulated.

    A check's statistic is the length of its standardised sums. The data are standardised and ranked
    as one more resample, which keeps them exchangeable. A sum that the likelihood equations force
    to zero is left out: its variance is negligible beside ``squares``, the sum of its squared
    terms.
    """
    variance = sums.var(axis=0)
    varies = variance > _FITTED_EXACTLY * squares + 1e-20
    centred = np.where(varies, sums - sums.mean(axis=0), 0)
    check_of_sum = np.repeat(np.arange(len(checks)), [check.size for check in checks])
    members = (check_of_sum[:, None] == np.arange(len(checks))) & varies[:, None]
    lengths = np.sqrt((centred**2 / np.where(varies, variance, 1)) @ members)
    ordered = np.sort(lengths, axis=0)
    ranks = np.column_stack(
        [len(sums) - np.searchsorted(a, x - _TIE) for a, x in zip(ordered.T, lengths.T)]
    )
    # The smallest p-value is shared by many resamples: a chi-square's tail breaks the ties.
    tails = stats.chi2.sf(lengths**2, np.maximum(members.sum(axis=0), 1))
    scores = ranks + 0.5 / (1 - np.log(np.maximum(tails, 1e-300)))
    adjusted = (scores.min(axis=1)[:, None] <= scores[0] + 1e-9).mean(axis=0)

    # What is shown is in units of the resamples alone, which a wild sum in the data cannot widen.
    null = sums[1:] if len(sums) > 2 else sums
    floor = np.sqrt(_FITTED_EXACTLY * squares + 1e-20)
    z = np.where(varies, (sums[0] - null.mean(axis=0)) / np.maximum(null.std(axis=0), floor), 0)
    leading = np.array([z[check_of_sum == i][:1].sum() for i in range(len(checks))])
    unknown = np.nan if len(sums) == 1 else 1.0
    return Findings(
        checks,
        z**2 @ members,
        leading,
        unknown * ranks[0] / len(sums),
        unknown * adjusted,
        n_failed,
    )
