"""A new way of observing rows needs only the outcome record: the whole search follows."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize, special, stats

from aziad_sm._distributions.baselines import BASELINES
from aziad_sm._distributions.zeros import HURDLE, INFLATED, PLAIN
from aziad_sm._estimation.model.design import Basis, Design, PartDesign
from aziad_sm._estimation.model.family import Family
from aziad_sm._estimation.model.outcome import Outcome
from aziad_sm._estimation.model.parts import MAIN, ZERO
from aziad_sm._estimation.problem import Problem


@dataclass(frozen=True)
class Censored(Outcome):
    """A geometric count that is known only to be at least its value."""

    censored: np.ndarray | None = None

    def log_likelihood(self, family, canonical, zero):
        mean = family.baseline.mean(*canonical)
        return super().log_likelihood(family, canonical, zero) + mean.log1p() * self.censored


@pytest.mark.parametrize("zeros", [PLAIN, INFLATED, HURDLE], ids=lambda x: x.prefix)
@pytest.mark.parametrize("covariates", [True, False])
def test_censoring_goes_in_at_one_place(zeros, covariates):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(300), rng.normal(size=300)])[:, : 1 + covariates]
    y = np.minimum(rng.geometric(special.expit(-x.sum(axis=1))) - 1, 4.0) * (rng.random(300) > 0.3)
    parts = {MAIN: x, ZERO: x[:, :1]} if covariates else {}
    family = Family(BASELINES["Geometric"], zeros)
    design = Design({name: PartDesign(matrix.T[None]) for name, matrix in parts.items()})
    bases = [Basis.of(parts[part.name]) for part in family.parts if covariates]
    found = Problem(family, design, Censored(y[None], None, 1.0 * (y == 4)[None]), bases).fit()

    def minus_loglike(params):
        base = stats.nbinom(1, special.expit(-x @ params[1:]))
        phi = special.expit(params[0]) * zeros.has_part
        weight = (1 - phi) / (base.sf(0) if zeros == HURDLE else 1)
        chance = weight * np.where(y == 4, base.sf(3), base.pmf(y))
        return -np.log(np.where(y == 0, phi + chance * (zeros != HURDLE), chance)).sum()

    expected = optimize.minimize(minus_loglike, np.zeros(1 + x.shape[1]))
    assert found.converged and found.llf == pytest.approx(-expected.fun, abs=1e-5)
