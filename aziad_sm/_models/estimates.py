"""The core of a fit's results: estimates, their covariance, and saving."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.base.model import GenericLikelihoodModelResults

from .._estimation.boundaries import find_boundary
from .._estimation.covariance import free_directions, invert_information
from .._estimation.problem import Estimate, usable
from .._inference.quantities import Uncertainty
from .._numerics.jets import Array
from .._saving import Saved
from .data_model import DataModel
from .prediction import reference
from .sandwich import Robustness


@dataclass
class Record:
    """All that a fit found, as plain data. It is saved field by field."""

    params: Array
    llf: float
    converged: bool
    iterations: int
    method: str
    notes: dict[str, str]
    information: str
    bread: Array  # the inverse information of the standardised parameters
    core: Array  # their covariance
    transform: Array
    affected: Array
    runaway: Array
    cov_type: str
    cov_options: dict[str, Any]
    clusters: Array | None
    n_groups: list[int]
    use_t: bool
    llnull: float | None = None


def make_record(
    model: DataModel,
    estimate: Estimate,
    method: str,
    information: str | None,
    robustness: Robustness,
    use_t: bool,
) -> Record:
    """Examine an estimate, and find its covariance."""
    problem, names = model._problem, model.exog_names
    if information is None:
        information = (
            "observed" if problem.regression or robustness.kind != "nonrobust" else "expected"
        )
    likelihood = problem.standard
    point = problem.standardize(usable(estimate.params, problem.rows.ranges))
    with np.errstate(all="ignore"):
        boundary = find_boundary(likelihood, point, problem.transform, names)
        bread = invert_information(
            likelihood, point, information == "expected", boundary, problem.transform, names
        )
        core, n_groups = bread, list[int]()
        if robustness.kind != "nonrobust":
            core, n_groups = robustness.covariance(
                bread, standard_scores(model, estimate.params, bread), model.freq_weights
            )
    options = {key: getattr(value, "__name__", value) for key, value in robustness.options.items()}
    return Record(
        params=estimate.params,
        llf=float(estimate.llf),
        converged=bool(estimate.converged),
        iterations=int(estimate.iterations),
        method=method,
        notes=boundary.notes,
        information=information,
        bread=bread,
        core=core * (options.get("scaling_factor") or 1),
        transform=problem.transform,
        affected=boundary.affected,
        runaway=np.reshape(boundary.runaway, (-1, len(point))) @ problem.transform.T,
        cov_type=robustness.kind,
        cov_options=options,
        clusters=robustness.clusters,
        n_groups=n_groups,
        use_t=use_t,
    )


def standard_scores(model: DataModel, params: Array, bread: Array) -> Array:
    """Each row's unweighted score by the standardised parameters; zero for those held fixed."""
    problem = model._problem
    likelihood = problem.standard if problem.regression else problem.rows
    with np.errstate(all="ignore"):
        scores = likelihood.scores(problem.standardize(usable(params, likelihood.ranges)))
    return np.where(bread.any(axis=0), scores, 0)


class Estimates(Saved, GenericLikelihoodModelResults):
    """Estimates and their covariance, in statsmodels' machinery."""

    def __init__(self, model: DataModel, record: Record) -> None:
        self.model = model
        self._record = record
        self._cache = dict[str, Any]()
        self.params = record.params
        self.scale = 1.0
        self._use_t = record.use_t
        self.nobs = model.nobs
        self.df_model = model.df_model
        self.df_resid = model.df_resid
        self.k_constant = model.k_constant
        self._uncertainty = Uncertainty(
            record.core, record.transform, record.affected, record.runaway
        )
        self.cov_params_default = self._masked(record.core)
        self.normalized_cov_params = self._masked(record.bread)
        self.cov_type = record.cov_type
        self.cov_kwds = dict(record.cov_options)
        if record.n_groups:
            self.n_groups = (
                record.n_groups[0] if len(record.n_groups) == 1 else tuple(record.n_groups)
            )
            if record.cov_options.get("df_correction") is not False:
                self.df_resid_inference = min(record.n_groups) - 1
        self.mle_retvals = {"converged": record.converged, "iterations": record.iterations}
        self.mle_settings = {"optimizer": record.method}

    def _masked(self, standard: Array) -> Array:
        record = self._record
        matrix = record.transform @ standard @ record.transform.T
        return np.where(record.affected[:, None] | record.affected, np.nan, (matrix + matrix.T) / 2)

    def _state(self) -> dict[str, Any]:
        record = vars(replace(self._record, use_t=self.use_t))
        return {
            "model": self.model,
            "record": record,
            "bootstrap_results": vars(self).get("bootstrap_results"),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        model, record = state["model"], Record(**state["record"])
        # Another machine or version may standardise the design along other axes.
        if model._observations and not np.array_equal(record.transform, model._problem.transform):
            turn = model._problem.inverse @ record.transform
            record.bread, record.core = (turn @ x @ turn.T for x in (record.bread, record.core))
            record.transform = model._problem.transform
        Estimates.__init__(self, model, record)
        if state["bootstrap_results"] is not None:
            self.bootstrap_results = state["bootstrap_results"]

    @property
    def endog(self) -> Array:
        """The outcome."""
        return self.model.endog

    @property
    def exog(self) -> Array:
        """The design of the main part."""
        return self.model.exog

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._record.llf

    @property
    def converged(self) -> bool:
        """Whether the fit reached a maximum, which may lie at a boundary."""
        return self._record.converged

    @property
    def boundary(self) -> tuple[str, ...]:
        """A short phrase for each edge that the maximum lies on; empty for a regular maximum."""
        return tuple(self._record.notes)

    @property
    def _df(self) -> float | None:
        return getattr(self, "df_resid_inference", self.df_resid) if self.use_t else None

    def _critical(self, alpha: float) -> float:
        return reference(self._df).isf(alpha / 2)

    def fisher_information(self) -> Array:
        """The expected Fisher information per observation, at the estimates."""
        information = self.model.information(self.params) / self.nobs
        unknown = np.isnan(self.params)
        return np.where(unknown[:, None] | unknown, np.nan, information)

    @cached_property
    def _score_products(self) -> Array:
        scores = standard_scores(self.model, self.params, self._record.bread)
        return (scores.T * self.model.freq_weights) @ scores

    @property
    def covjac(self) -> Array:
        """The covariance from the outer product of the scores."""
        free = free_directions(self._record.bread)
        return self._masked(free @ np.linalg.pinv(free.T @ self._score_products @ free) @ free.T)

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance, HC0."""
        estimate = Estimate(self.params, self.llf, self.converged, 0)
        return self._masked(
            make_record(self.model, estimate, "", None, Robustness("HC0"), False).core
        )

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Array:
        """The covariance of the estimates, or of linear combinations of them.

        The arguments are statsmodels'. An entry is NaN if a boundary leaves it without meaning.
        """
        if r_matrix is None or cov_p is not None or column is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        left, right = (
            np.atleast_2d(np.asarray(x, dtype=float))
            for x in (r_matrix, r_matrix if other is None else other)
        )
        uncertainty = self._uncertainty
        known = uncertainty.estimable(left)[:, None] & uncertainty.estimable(right)
        matrix = np.where(known, uncertainty.between(left, right), np.nan)
        return matrix[0, 0] if np.ndim(r_matrix) == 1 else matrix
