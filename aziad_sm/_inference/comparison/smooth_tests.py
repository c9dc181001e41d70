"""The Wald test that a smooth is zero, after Wood (2013, Biometrika 100, 221-228).

The penalty shrinks most of a smooth's coefficients to nothing, and a test of all of them would
waste its degrees of freedom there. So it takes only the combinations that are shrunk least, as many
as the reference degrees of freedom, rounded up. mgcv takes a fraction of the last, and rejects a
little more often. The rounding allows for the choice of the smoothness, so the covariance need not.
"""

from __future__ import annotations

import math

import numpy as np

from ..._estimation.covariance.information import free_directions
from ..._fitting.record import Fit
from ..._fitting.smooths import FittedSmooth
from ..._numerics.types import Array
from .few_clusters import joint_caution
from .joint_tests import JointTest, TooFewClusters, joint_wald_test
from .term_cautions import term_cautions
from .terms import terms_of

_NEGLIGIBLE = 0.05  # of a degree of freedom


def smooth_tests(fit: Fit) -> tuple[dict[str, JointTest], list[str]]:
    """The test of each smooth, NaN where it has none, and notes on them."""
    tests, notes = {}, []
    for smooth in fit.smooths:
        df, name = max(math.ceil(smooth.reference_df - _NEGLIGIBLE), 1), smooth.name
        tests[name] = JointTest(np.nan, np.nan, df, None, np.nan)
        if not fit.uncertainty.estimable(np.eye(len(fit.params))[smooth.places]).all():
            notes.append(f"The test of {name} is NaN: its part lies on a boundary.")
            continue
        rows = _least_shrunk(fit, smooth)[:df]
        try:
            standard = rows @ fit.estimates.transform
            factor = np.linalg.cholesky(standard @ fit.estimates.cov_at_smoothness @ standard.T)
            z = np.linalg.solve(factor, rows @ fit.params)
            tests[name] = joint_wald_test(fit, float(z @ z), df, fit.estimates.use_t)
        except TooFewClusters as error:
            notes.append(f"The test of {name} is NaN. {error}")
        except np.linalg.LinAlgError:
            notes.append(f"The test of {name} is NaN: the covariance of its estimates is singular.")
        else:
            notes += filter(None, [joint_caution(fit, tests[name], rows, name)])
    # The curves of one term share its cautions.
    terms = {name: set(term.kept) for name, term in terms_of(fit).items()} if tests else {}
    sizes = {
        name: tests[x.name].df_num
        for x in fit.smooths
        for name, own in terms.items()
        if x.places[0] in own
    }
    return tests, notes + term_cautions(fit, sizes, "wald")


def _least_shrunk(fit: Fit, smooth: FittedSmooth) -> Array:
    """Uncorrelated combinations of the parameters, in the order of their prior's influence."""
    own = fit.estimates.transform[smooth.places]
    covariance = own @ fit.estimates.bread @ own.T
    # The variance of a coefficient that is shrunk to nothing is only rounding.
    covariance += np.diag(1e-12 * np.diag(covariance).max() * np.ones(len(own)))
    root = free_directions(covariance)
    axes = np.linalg.eigh((root.T * smooth.penalty) @ root)[1]
    return (np.linalg.pinv(root @ axes)) @ np.eye(len(fit.params))[smooth.places]
