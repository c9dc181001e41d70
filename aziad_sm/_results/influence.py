"""statsmodels' influence measures, made right for two parts."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.outliers_influence import MLEInfluence

from .._estimation.covariance.information import free_directions
from .._estimation.estimates import per_copy
from .._fitting.record import fit_of
from .._inference.prediction.quantities import quantity
from .._numerics.jets import Jet, dense
from .._numerics.types import Array
from .._saving import Saved


class Influence(Saved, MLEInfluence, public=True):
    """The influence of single observations, from ``results.get_influence``.

    It has the members of statsmodels' ``MLEInfluence``. Under frequency weights they describe
    one copy of each row. Parameters on a boundary are held fixed.

    Attributes
    ----------
    d_params : ndarray
        The estimates less those without the row, by one Newton step.
    hat_matrix_diag : ndarray
        Each row's share of the expected information on the coefficients of both parts. For a
        plain Poisson or normal model this is the usual leverage.
    scale : float
        For a quasi-Poisson fit, Pearson's estimate of the variance over the mean, by which the
        studentised and score residuals are scaled. Otherwise 1.
    """

    def __init__(self, results: Any) -> None:
        self.results = results
        self.model_class = type(results.model)
        self._fit = fit_of(results)
        self._fit.require("get_influence")
        if not len(results.params):
            raise ValueError("This model has no parameters for a row to influence.")
        problem = self._fit.problem
        self.endog = results.endog
        self.exog = results.exog
        self.k_params = len(results.params)
        self.nobs, self.k_vars = self.exog.shape
        self.cov_params = results.cov_params()
        self._likelihood = problem.by_row
        self._point = problem.point(self._fit.params)[None]
        self.scale = self._pearson_dispersion() if self._fit.family.quasi else 1.0
        self._note_built()

    def _pearson_dispersion(self) -> float:
        squares = self._fit.spec.weights @ self.resid**2
        return float(squares / self._fit.df_resid) if self._fit.df_resid > 0 else np.nan

    def _state(self) -> dict[str, Any]:
        return {"results": self.results}

    def _restore(self, state: dict[str, Any]) -> None:
        Influence.__init__(self, state["results"])

    @cached_property
    def resid(self) -> Array:
        """Pearson residuals."""
        return np.asarray(self.results.resid_pearson)

    @cached_property
    def resid_studentized(self) -> Array:
        """Pearson residuals over the root of ``scale * (1 - hat_matrix_diag)``."""
        with np.errstate(all="ignore"):
            return self.resid / np.sqrt(self.scale * (1 - self.hat_matrix_diag))

    @cached_property
    def _loadings(self) -> Array:
        """For each row, the derivative of each predictor by each parameter."""
        count = len(self._likelihood.slices)
        return np.stack(
            [self._likelihood.by_parameter({i: np.ones(())}, self.nobs) for i in range(count)],
            axis=1,
        )

    def _by_predictor(self, jet: Jet, weighted: bool = True) -> tuple[Array, Array]:
        """Derivatives as arrays by row, zero for the predictors that are held fixed."""
        free = np.abs(self._loadings @ self._fit.estimates.bread).max(axis=(0, 2)) > 0
        gradient, hessian = dense(Jet(self._likelihood.y, jet.first, jet.second), len(free))
        free = free & (self._fit.spec.data.arrays.get("trials", np.ones(1)) > 0)[:, None]
        weighted &= self._fit.spec.is_weighted
        share = per_copy(self._fit.problem, self._fit.spec.copies) if weighted else np.ones(1)
        both = free[:, :, None] & free[:, None]
        return (
            np.where(free, gradient[0] * share[:, None], 0),
            np.where(both, hessian[0] * share[:, None, None], 0),
        )

    @cached_property
    def hat_matrix_diag(self) -> Array:
        likelihood = self._likelihood
        parts = likelihood.main.position + 1 if likelihood.regression else len(likelihood.slices)
        with np.errstate(all="ignore"):
            rows = self._by_predictor(Jet(0.0, None, likelihood.row_information(self._point)))[1]
        loadings = self._loadings[:, :parts]
        rows = rows[:, :parts, :parts]
        total = np.einsum(
            "n,nak,nal->kl",
            self._fit.spec.copies,
            loadings,
            rows @ loadings,
            optimize=True,
        )
        free = free_directions(self._fit.estimates.bread[np.ix_(*[loadings.any(axis=(0, 1))] * 2)])
        free = np.eye(self.k_params)[:, loadings.any(axis=(0, 1))] @ free
        inverse = free @ np.linalg.pinv(free.T @ total @ free, hermitian=True) @ free.T
        return np.einsum("nak,nak->n", loadings @ inverse, rows @ loadings)

    @cached_property
    def _steps(self) -> Array:
        """``d_params`` for the standardised parameters, by Woodbury's identity."""
        with np.errstate(all="ignore"):
            gradient, hessian = self._by_predictor(self._likelihood.terms(self._point, True))
        spread = self._loadings @ self._fit.estimates.bread
        covariance = spread @ self._loadings.transpose(0, 2, 1)
        inner = np.eye(gradient.shape[1]) + hessian @ covariance
        # Scaled by the predictors' errors, so that the pseudo-inverse does not depend on units.
        variances = np.diagonal(covariance, axis1=1, axis2=2)
        errors = np.sqrt(np.where(variances > 0, variances, 1))
        inverse = np.linalg.pinv(inner * errors[:, :, None] / errors[:, None], 1e-12)
        solved = np.einsum("nab,nb->na", inverse, gradient * errors) / errors
        return np.einsum("nak,na->nk", spread, solved)

    @cached_property
    def d_params(self) -> Array:
        record = self._fit.estimates
        return np.where(record.affected, np.nan, self._steps @ record.transform.T)

    @cached_property
    def cooks_distance(self) -> tuple[Array, Array]:
        """Cook's distances, and their tail areas in an F distribution."""
        whitening = free_directions(self._fit.estimates.standard_cov, inverse=True)
        size = max(whitening.shape[1], 1)
        distances = ((self._steps @ whitening) ** 2).sum(axis=1) / size
        return distances, stats.f.sf(distances, size, self.results.df_resid)

    @cached_property
    def d_fittedvalues(self) -> Array:
        """The change in each row's fitted mean that goes with ``d_params``."""
        with np.errstate(all="ignore"):
            mean = quantity(self._likelihood, self._point[0], "mean", True)
            return np.einsum(
                "na,nak,nk->n", self._by_predictor(mean, False)[0], self._loadings, self._steps
            )

    @property
    def d_fittedvalues_scaled(self) -> Array:
        """``d_fittedvalues`` over the standard error of the fitted mean."""
        with np.errstate(all="ignore"):
            return self.d_fittedvalues / self._get_prediction.se

    def summary_frame(self) -> pd.DataFrame:
        """The ``dfb_`` of each parameter and the other measures, with a row for each row."""
        names = ["dfb_" + name for name in self.results.model.exog_names]
        others = {
            "cooks_d": self.cooks_distance[0],
            "standard_resid": self.resid_studentized,
            "hat_diag": self.hat_matrix_diag,
            "dffits_internal": self.d_fittedvalues_scaled,
        }
        table = np.column_stack([self.dfbetas, *others.values()])
        return pd.DataFrame(table, self._fit.spec.data.index, [*names, *others])

    def resid_score(self, joint: bool = True, index: Any = None, studentize: bool = False) -> Array:
        """Score residuals, with statsmodels' arguments."""
        results = self.results
        columns = (
            np.flatnonzero(~self._fit.estimates.affected) if index is None else np.asarray(index)
        )
        with np.errstate(all="ignore"):
            scores = self._fit.problem.rows.scores(results.params)[:, columns]
        if self._fit.spec.is_weighted:
            scores *= per_copy(self._fit.problem, self._fit.spec.copies)[:, None]
        curvature = -self.scale * results.model.hessian(results.params)[np.ix_(columns, columns)]
        scale = np.sqrt(1 - self.hat_matrix_diag) if studentize else np.ones(self.nobs)
        if joint:
            return (scores * np.linalg.solve(curvature, scores.T).T).sum(axis=1) / scale
        return scores / np.sqrt(np.diag(curvature)) / scale[:, None]

    def resid_score_factor(self) -> Array:
        """The score by the main predictor, over the root of its information and of 1 - leverage.

        As in statsmodels the information is the observed one. With a zero part that can be
        negative, so the expected one is used. The zeros of a hurdle have no such score, and are 0.
        """
        likelihood = self._likelihood
        main = likelihood.main.position
        with np.errstate(all="ignore"):
            terms = likelihood.terms(self._point, True)
            if self._fit.family.zeros.has_part:
                information = likelihood.row_information(self._point)[main, main]
                if self._fit.family.truncated:  # given that the row is not zero
                    information = information / np.exp(likelihood.mixture(self._point).log_nonzero)
            else:
                information = -terms.second[main, main]
            scaled = np.ravel(terms.first[main] / np.sqrt(self.scale * information))
            return scaled / np.sqrt(1 - self.hat_matrix_diag)

    @cached_property
    def hat_matrix_exog_diag(self) -> Array:
        """The least-squares leverage of the columns of both parts together."""
        model = self.results.model
        columns = np.column_stack(
            [
                x
                for x in (model.exog, model.exog_infl, model.exog_ones, model.exog_disp)
                if x is not None
            ]
        )
        columns = columns / np.linalg.norm(columns, axis=0)
        return (columns * np.linalg.pinv(columns, 1e-12).T).sum(axis=1)
