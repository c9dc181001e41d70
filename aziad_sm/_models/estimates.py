"""The core of a fit's results: estimates, covariance, Wald tests and saving."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults, t_test_multi

from .._checks import choose, strict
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
        Estimates.__init__(self, state["model"], Record(**state["record"]))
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

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """A Wald test of a joint linear hypothesis, with statsmodels' arguments.

        Raises
        ------
        ValueError
            If the hypothesis involves a parameter on a boundary.
        """
        constraint = patsy.DesignInfo(self.model.exog_names).linear_constraint(r_matrix)
        coefficients, constants = constraint.coefs, constraint.constants
        if cov_p is None and invcov is None:
            errors = np.sqrt(np.diag(self.cov_params(coefficients)))[:, None]
            if np.isnan(errors).any():
                raise ValueError(
                    "The hypothesis involves a parameter on a boundary "
                    f"({'; '.join(self.boundary)}), where Wald tests fail. Use lr_test."
                )
            # In units of their errors, constraints on very different scales keep their rank.
            errors = np.where(errors > 0, errors, 1)
            coefficients = coefficients / errors
            constants = constants / errors
        return super().wald_test(
            (coefficients, constants), cov_p, invcov, use_f, df_constraints, scalar=scalar
        )

    def _terms(self) -> dict[str, dict[str, Any]]:
        """Each term of both parts, with its parameters' positions and its coding."""
        model, terms, start = self.model, {}, 0
        designs = {} if model._formula is None else model._formula.designs
        parts = (
            ("exog_infl", model._layout.zero_names, model._family.zeros.term),
            ("exog", model._layout.main_names, ""),
        )
        for part, names, prefix in parts:
            single: list[Any] = [
                {"name": name, "columns": (i, i + 1)} for i, name in enumerate(names or [])
            ]
            for term in designs[part]["terms"] if part in designs else single:
                places = start + np.arange(*term["columns"])
                terms[prefix + term["name"]] = {
                    **term,
                    "places": places,
                    "design": designs.get(part),
                }
            start += len(names or [])
        return terms or {name: {"places": np.array([i])} for i, name in enumerate(model.exog_names)}

    @strict
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A Wald test of each term of both parts.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (str, array_like), optional
            Further hypotheses, each with a name.
        combine_terms : list of str, optional
            For each string, one joint test of the terms of both parts whose names contain it.
        scalar : bool
            Accepted as in statsmodels; the statistics are always scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Zero-part terms have the prefix of their coefficients. A term on a boundary is NaN.
        """
        identity, terms = np.eye(len(self.params)), self._terms()
        tests = [
            (name, identity[term["places"]])
            for name, term in terms.items()
            if len(term["places"]) > skip_single
        ]
        for text in combine_terms or []:
            places = [
                place for name, term in terms.items() if text in name for place in term["places"]
            ]
            if not places:
                raise ValueError(f"No term contains {text!r}. The terms are {', '.join(terms)}.")
            tests.append((text, identity[places]))
        tests += list(extra_constraints or [])
        rows = []
        for _, constraint in tests:
            if (
                isinstance(constraint, np.ndarray)
                and not self._uncertainty.estimable(np.atleast_2d(constraint)).all()
            ):
                rows.append([np.nan, np.nan, len(np.atleast_2d(constraint))])
            else:
                test = self.wald_test(constraint)
                rows.append(
                    [
                        float(test.statistic),
                        float(test.pvalue),
                        int(test.df_num if self.use_t else test.df_denom),
                    ]
                )
        table = pd.DataFrame(
            rows, [name for name, _ in tests], ["statistic", "pvalue", "df_constraint"]
        )
        if self.use_t:
            table["df_denom"] = self._df
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    @strict
    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare every pair of a factor's levels, with p-values adjusted for multiple testing.

        Parameters
        ----------
        term_name : str
            A factor's term, as ``wald_test_terms`` names it: ``"health"``, ``"inflate_health"``.
        method : str or list of str
            The adjustment, as in ``statsmodels.stats.multitest.multipletests``.
        alpha : float
            The level of the adjusted tests.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
        """
        factors = {
            name: term
            for name, term in self._terms().items()
            if len(term.get("factors", ())) == 1 and term["blocks"][0]["contrasts"]
        }
        if not factors:
            raise ValueError("t_test_pairwise needs a model from a formula with a factor.")
        term = factors[choose("term_name", term_name, factors)]
        code = term["factors"][0]
        coding = term["blocks"][0]["contrasts"][code][0]
        levels = term["design"]["factors"][code]["levels"]
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(
                f"factor_labels must have {len(levels)} entries, not {len(factor_labels)}."
            )
        levels = levels if factor_labels is None else factor_labels
        pairs = list(itertools.combinations(range(len(levels)), 2))
        contrasts = np.zeros((len(pairs), len(self.params)))
        labels = [f"{levels[b]}-{levels[a]}" for a, b in pairs]
        contrasts[:, term["places"]] = [coding[b] - coding[a] for a, b in pairs]
        known = self._uncertainty.estimable(contrasts)
        if not known.any():
            raise ValueError(f"{term_name} is on a boundary, where Wald tests fail. Use lr_test.")
        frame = t_test_multi(
            self, contrasts[known], method, alpha, contrast_names=np.array(labels)[known]
        ).reindex(labels)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )
