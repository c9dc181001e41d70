"""The further members of statsmodels' count models, so that scripts written for them run."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod import families

from .._checks import NotValid
from .._distributions.mixture import Mixture
from .._fitting.procedure import valid_point
from .._input.arrays import as_floats
from .._input.specification import Specification
from .._numerics.jets import Jet
from .._numerics.types import Array


class CountModelNames:
    """Mixed into ``Model``."""

    _spec: Specification
    _vector: Any

    def _at_predictor(self, predictor: ArrayLike, params: ArrayLike | None) -> Mixture:
        spec, rows = self._spec, self._spec.problem.rows
        if not spec.layout.regression:
            raise ValueError("This model has no linear predictor. Use get_distribution(params).")
        if spec.family.terms:
            raise NotValid("With random effects, use the results' get_distribution(effects=...).")
        if params is None and len(rows.slices) > 1:
            raise ValueError(
                f"{spec.family.name} has more than a linear predictor: pass params too."
            )
        linear = rows.linear(
            (np.zeros(len(spec.names)) if params is None else self._vector(params))[None]
        )
        linear[rows.main.position] = as_floats("X", predictor) + np.zeros(rows.y.shape)
        predictors, point = rows.with_values(linear)
        return predictors.mixture(point[None])

    def pdf(self, X: ArrayLike, params: ArrayLike | None = None) -> Array:
        """Each row's mass or density if its main predictor is ``X``; ``params`` give the rest."""
        with np.errstate(all="ignore"):
            return np.exp(self._at_predictor(X, params).log_pdf(self._spec.problem.rows.y))[0]

    def cdf(self, X: ArrayLike, params: ArrayLike | None = None) -> Array:
        """Each row's cdf at its outcome, with the arguments of ``pdf``."""
        with np.errstate(all="ignore"):
            return self._at_predictor(X, params).cdf(self._spec.problem.rows.y)[0]

    def _by_predictor(self, params: ArrayLike, endog: ArrayLike | None = None) -> tuple[Jet, int]:
        rows = self._spec.problem.rows
        if endog is not None:
            values = as_floats("endog", endog).ravel() + 0 * rows.y
            rows = replace(rows, outcome=replace(rows.outcome, values=values))
        with np.errstate(all="ignore"):
            terms = rows.terms(valid_point(self._spec, self._vector(params)), True)
        return terms.map(lambda x: np.ravel(x) * self._spec.weights), len(rows.slices)

    def score_factor(self, params: ArrayLike, endog: ArrayLike | None = None) -> Any:
        """Each row's score by each predictor, perhaps at other outcomes; a tuple if several."""
        terms, size = self._by_predictor(params, endog)
        found = tuple(terms.first[i] for i in range(size))
        return found if size > 1 else found[0]

    def hessian_factor(self, params: ArrayLike) -> Any:
        """The second derivatives that go with ``score_factor``: the upper triangle, by rows."""
        terms, size = self._by_predictor(params)
        found = tuple(
            terms.second.get((i, j), 0 * terms.value) for i in range(size) for j in range(i, size)
        )
        return found if size > 1 else found[0]

    @property
    def k_inflate(self) -> int:
        """The number of the zero part's parameters."""
        return len(
            self._spec.layout.columns.get("exog_infl", [""] * self._spec.family.zeros.has_part)
        )

    @property
    def k_exog(self) -> int:
        """The number of all other parameters."""
        return len(self._spec.names) - self.k_inflate

    @property
    def infl(self) -> str:
        """``inflation``."""
        return self._spec.family.link.name

    @property
    def family(self) -> families.Poisson:
        """For a Poisson model, statsmodels' GLM family."""
        if self._spec.family.name != "Poisson" or self._spec.family.truncated:
            raise NotValid("Only the plain Poisson model has a GLM family.")
        return families.Poisson()

    @property
    def parameterization(self) -> int:
        """statsmodels' name for a negative binomial's ``p``, or a generalised Poisson's less 1."""
        family = self._spec.family
        if family.p is None:
            raise NotValid(f"{family.name} has no parameterization.")
        return family.p - (family.baseline.name == "GeneralizedPoisson")

    @property
    def loglike_method(self) -> str:
        """statsmodels' name for a kind of negative binomial: "nb2", "nb1" or "geometric"."""
        family = self._spec.family
        if family.baseline.name not in ("NegativeBinomial", "Geometric"):
            raise NotValid(f"{family.name} has no loglike_method.")
        return "geometric" if family.p is None else f"nb{family.p}"

    def convert_params(self, params: ArrayLike, mu: ArrayLike) -> tuple[Array, Array]:
        """scipy's ``n`` and ``p`` of a negative binomial regression, at the means ``mu``."""
        mean = as_floats("mu", mu)
        if self._spec.alpha_place is None:
            raise ValueError("convert_params is for negative binomial regressions with one alpha.")
        size = mean ** (2 - self.parameterization) / self._vector(params)[self._spec.alpha_place]
        return size, size / (size + mean)
