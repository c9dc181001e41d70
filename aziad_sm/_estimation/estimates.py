"""From a maximum to ``Estimates``, the frozen record of its boundaries and covariance.

``examine`` finds the boundaries and inverts the information. ``with_covariance`` puts a sandwich in
its place. Covariances are (parameters, parameters), and are kept in the standardised parameters,
where they are well conditioned. ``Estimates.public`` converts them.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from .._numerics.types import Array, Ints, Mask
from .covariance.information import invert_information
from .covariance.sandwich import Robustness, made_positive
from .model.design import equilibrated
from .problem import Maximum, Problem
from .smooths.marginal_likelihood import Parabola, penalty_root


@dataclass(frozen=True)
class Estimates:
    """All that a fit found, as plain data. It is saved field by field."""

    params: Array
    llf: float
    converged: bool
    iterations: int
    method: str
    notes: dict[str, str]  # advice, by the phrase of each boundary
    information: str
    bread: Array  # the inverse information of the standardised parameters
    standard_cov: Array  # their covariance
    transform: Array
    affected: Mask
    runaway: Array
    cov_type: str = "nonrobust"
    cov_options: dict[str, Any] = field(default_factory=dict)
    clusters: Ints | None = None
    n_groups: list[int] = field(default_factory=list)
    df_inference: float | None = None  # where it is not that of the residuals
    cautions: list[str] = field(default_factory=list)  # about the covariance
    use_t: bool = False
    search: dict[str, Any] = field(default_factory=dict)  # the optimiser's options and path
    strata: Ints | None = None
    constraints: Array | None = None
    penalty: Array | None = None
    llf_without_effects: float | None = None
    modes: list[Array] = field(default_factory=list)  # for each term, as (groups, effects)
    nodes: int = 0  # the most that a group's quadrature has for an effect
    quadrature_error: float = 0.0
    # What a finer rule of integration would add to the estimates and the log-likelihood, or NaN.
    params_change: Array | None = None
    llf_change: float = 0.0
    flat_share: float = 0.0  # of the effects, those whose mode is too flat for Laplace's method
    # For each smooth: its smoothing parameter, and what ``Parabola.edf`` gives.
    smoothing: Array | None = None
    edf: Array | None = None
    reference_df: Array | None = None
    oversmoothing: Array | None = None  # the share of ``standard_cov`` that allows for that
    # What needs the data, kept when they are removed.
    llnull: float | None = None
    llsaturated: float = 0.0
    mean_caveat: str | None = None

    def in_basis_of(self, problem: Problem) -> Estimates:
        """Another machine or version may standardise the design along other axes."""
        if np.array_equal(self.transform, problem.transform):
            return self
        turn = problem.inverse @ self.transform
        bread, standard_cov = (turn @ x @ turn.T for x in (self.bread, self.standard_cov))
        extra = None if self.oversmoothing is None else turn @ self.oversmoothing @ turn.T
        return replace(
            self,
            bread=bread,
            standard_cov=standard_cov,
            oversmoothing=extra,
            transform=problem.transform,
        )

    @property
    def cov_at_smoothness(self) -> Array:
        """``standard_cov`` as if the smoothing parameters were known."""
        return self.standard_cov - (0 if self.oversmoothing is None else self.oversmoothing)

    def public(self, standard: Array) -> Array:
        """A covariance of the public parameters, NaN where a boundary leaves it no meaning."""
        matrix = self.transform @ standard @ self.transform.T
        if self.constraints is not None:
            matrix = np.where(self.fixed[:, None] | self.fixed, 0, matrix)
        unknown = self.affected if self.penalty is None else self.affected | self.fixed
        return np.where(unknown[:, None] | unknown, np.nan, (matrix + matrix.T) / 2)

    @property
    def n_constraints(self) -> int:
        return 0 if self.constraints is None else len(self.constraints)

    @property
    def fixed(self) -> Mask:
        """The parameters that constraints or a penalty hold at one value."""
        return _fixed_by(self.constraints, len(self.params))

    @property
    def robustness(self) -> Robustness:
        return Robustness(self.cov_type, self.cov_options, self.clusters, self.strata)

    @property
    def maximum(self) -> Maximum:
        return Maximum(**{name: getattr(self, name) for name in Maximum.__annotations__})


def _fixed_by(constraints: Array | None, size: int) -> Mask:
    if constraints is None or not len(constraints):
        return np.zeros(size, dtype=bool)
    free = linalg.null_space(equilibrated(constraints[:, :-1]))
    return np.linalg.norm(free, axis=1) < 1e-10


def examine(
    problem: Problem, maximum: Maximum, names: list[str], information: str | None
) -> Estimates:
    """Find the boundaries that a maximum lies on, and invert this information.

    Without ``information`` a table's covariance is left out, if no boundary can depend on it.
    """
    likelihood, point = problem.standard, problem.point(maximum.params)
    # Only with so few distinct values can a table fail to identify the parameters.
    doubtful = problem.solver_design is not None or problem.tables.lengths[0] <= len(point)
    with np.errstate(all="ignore"):
        fixed = _fixed_by(maximum.constraints, len(point))
        boundary = problem.integrator.boundary(likelihood, point, problem.transform, names, fixed)
        of_integral = problem.integrator.findings(likelihood, point)
        bread, penalty = np.full((len(point), len(point)), np.nan), None
        if maximum.smoothing is not None:
            penalty = penalty_root(likelihood, maximum.smoothing)
            of_integral |= _of_smooths(problem, point, maximum.smoothing, boundary.affected)
        if information or doubtful:
            expected = information == "expected" or not (information or problem.solver_design)
            held = None if maximum.constraints is None else maximum.constraints[:, :-1]
            bread = invert_information(
                likelihood, point, expected, boundary, problem.transform, names, held, penalty
            )
        if information and (change := problem.integrator.by_finer_rule(likelihood, point)):
            step = problem.transform @ np.nan_to_num(bread) @ change.score
            of_integral |= {"params_change": step, "llf_change": float(change.llf)}
    return Estimates(
        params=maximum.params,
        llf=float(maximum.llf),
        converged=bool(maximum.converged),
        iterations=int(maximum.iterations),
        method=maximum.method,
        notes=boundary.notes,
        information=information or "",
        bread=bread,
        standard_cov=bread,
        transform=problem.transform,
        affected=boundary.affected,
        runaway=np.reshape(boundary.runaway, (len(boundary.runaway), len(point)))
        @ problem.transform.T,
        search=maximum.search,
        constraints=maximum.constraints,
        penalty=maximum.penalty,
        llf_without_effects=maximum.llf_without_effects,
        smoothing=maximum.smoothing,
        **of_integral,
    )


def _of_smooths(problem: Problem, point: Array, smoothing: Array, affected: Mask) -> dict[str, Any]:
    """The fields of ``Estimates`` that follow from the smoothing parameters."""
    parabola, logs = Parabola(problem.standard, point), np.log(smoothing)
    size, extra = problem.rows.n_coefficients, np.zeros((len(point),) * 2)
    penalised = np.vstack(problem.rows.smooths).any(axis=0)
    for number, root in enumerate(problem.rows.smooths):
        own = [x.params for x in problem.rows.parts if root[:, x.params].any()]
        # A part whose unpenalised coefficients have all run off says nothing of its smooths.
        if own and not (affected[own[0]].any() and (affected | penalised)[own[0]].all()):
            extra[:size, :size] += parabola.oversmoothing(logs, number)
    return dict(zip(("edf", "reference_df", "oversmoothing"), (*parabola.edf(logs), extra)))


def with_covariance(
    problem: Problem, estimates: Estimates, names: list[str], robustness: Robustness, copies: Array
) -> Estimates:
    """The estimates under another ``cov_type``. ``copies`` says how often each row occurs."""
    bread = standard_cov = estimates.bread
    n_groups, cautions = list[int](), list[str]()
    if robustness.kind != "nonrobust" and bread.size:
        scores = standard_scores(problem, estimates) * per_copy(problem, copies)[:, None]
        meat, n_groups = robustness.meat(scores, copies)
        unknown = estimates.affected | estimates.fixed
        known = [name for name, hit in zip(names, unknown) if not hit]
        usual = bread * problem.rows.unit
        sandwich = bread @ meat @ bread
        if estimates.smoothing is not None:
            # The smooths' priors stand for the bias of smoothing, as they do without a sandwich.
            bias = penalty_root(problem.standard, estimates.smoothing) @ bread
            sandwich += bias.T @ bias
        standard_cov, cautions = made_positive(sandwich, usual, problem.transform, unknown, known)
    options = {key: getattr(value, "__name__", value) for key, value in robustness.options.items()}
    standard_cov = standard_cov * (options.get("scaling_factor") or 1)
    if estimates.oversmoothing is not None:
        standard_cov = standard_cov + estimates.oversmoothing
    return replace(
        estimates,
        standard_cov=standard_cov,
        cov_type=robustness.kind,
        cov_options=options,
        clusters=robustness.clusters,
        n_groups=n_groups,
        strata=robustness.strata,
        df_inference=robustness.degrees_of_freedom(n_groups, copies),
        cautions=cautions,
    )


def per_copy(problem: Problem, copies: Array) -> Array:
    """The weight of one copy of each row: its sampling weight, if there are any."""
    weights = problem.rows.weights
    return np.ones(len(copies)) if weights is None else weights[0] / np.maximum(copies, 1)


def standard_scores(problem: Problem, estimates: Estimates) -> Array:
    """Each row's unweighted score by the standardised parameters; zero for those held fixed."""
    with np.errstate(all="ignore"):
        scores = problem.by_row.scores(problem.point(estimates.params))
    return np.where(estimates.bread.any(axis=0), scores, 0)
