"""Large-sample p-values of a likelihood ratio, which spare a regression its bootstrap."""

from __future__ import annotations

import numpy as np
from scipy import stats

from ..._fitting.record import Fit
from ..._numerics.types import Array
from .nesting import is_nested

_BEYOND_DOUBT = 0.02  # of alpha: an approximate p-value this small needs no second look
_LEAST_NONZEROS = 200  # from here on the chi-square mixtures keep their size


def without_resampling(null: Fit, rival: Fit, alpha: float) -> float:
    """The p-value of ``null`` against ``rival`` from a chi-square, or NaN if it must be simulated.

    In a large regular sample, with one extra parameter, the chi-square is the reference. Its tail
    is halved if the null is on the boundary. Otherwise a chi-square on all the parameters that the
    rival could use gives an upper bound, which is returned only if it is far below ``alpha``.
    """
    statistic = 2 * (rival.estimates.llf - null.estimates.llf)
    # The null may leave all penalised columns unused, and the rival none.
    extra = len(rival.params) - len(null.params) + sum(len(x) for x in null.problem.rows.smooths)
    nested = is_nested(null.problem, rival.problem)
    if statistic < 1e-5 and nested:
        return 1.0
    regular = not null.estimates.notes and null.layout.nobs - null.layout.n_zeros >= _LEAST_NONZEROS
    same_zeros = (
        null.family.zeros == rival.family.zeros
        or null.family.truncated == rival.family.truncated is True
    )
    if (
        nested
        and regular
        and same_zeros
        and extra == 1
        and not null.family.baseline.shapes
        and null.family.terms == rival.family.terms
    ):
        on_boundary = (
            null.family.baseline.name in ("Poisson", "Binomial")
            and rival.family.baseline.shapes
            and rival.family.baseline.name not in ("GeneralizedPoisson", "ConwayMaxwellPoisson")
        )
        return float(stats.chi2.sf(statistic, 1)) / (2 if on_boundary else 1)
    # One more for a parameter that means nothing under the null, and so can be searched over.
    bound = float(stats.chi2.sf(statistic, max(extra, 0) + 1 if nested else len(rival.params)))
    return bound if bound < _BEYOND_DOUBT * alpha else np.nan


def against_no_effects(fit: Fit) -> tuple[float, float]:
    """The likelihood ratio of the random effects, and its p-value (Self and Liang 1987).

    The null lies on the boundary. For one effect the p-value is half a chi-square's tail. For
    more it is the upper bound that holds whatever the weights of the mixture of chi-squares are.
    """
    found = fit.estimates
    size = len(fit.family.scales)
    assert found.llf_without_effects is not None
    statistic = max(2 * (found.llf - found.llf_without_effects), 0)
    tails = stats.chi2.sf(statistic, range(max(size - 1, 1), size + 1))
    return statistic, max(float(tails.sum() / 2), 1e-300) if statistic > 1e-5 else 1.0


def cox(statistic: float, first: Array, alpha: float) -> float:
    """Cox's normal reference, with the moments of the ``first`` resamples; NaN if in doubt.

    It holds for models that are far apart, whose ratio under the null is clearly negative.
    """
    first = first[~np.isnan(first)]
    if len(first) < 19 or first.mean() >= -2 * first.std():
        return np.nan
    z = (statistic - first.mean()) / (first.std(ddof=1) * np.sqrt(1 + 1 / len(first)))
    pvalue = float(stats.t.sf(z, len(first) - 1))
    return pvalue if pvalue < _BEYOND_DOUBT * alpha else np.nan
