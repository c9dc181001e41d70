"""The baseline distributions, one file each.

A *baseline* is the distribution before zeros are added or set apart: the Poisson in a zero-inflated
Poisson model. ``base.py`` describes the methods that each provides, and ``geometric.py`` and
``exponential.py`` are the shortest examples.
"""

from .base import COEFFICIENTS, INTERCEPT, Baseline, Extent, Jets, Limit, Parameter, Params, Start
from .beta import BETA
from .beta_binomial import BETA_BINOMIAL, KNOWN_TRIALS
from .beta_negative_binomial import BETA_NEGATIVE_BINOMIAL
from .binomial import BINOMIAL
from .continuous import ContinuousBaseline
from .conway_maxwell_poisson import CONWAY_MAXWELL_POISSON
from .counts import LARGEST_DRAW, CountBaseline, Moments
from .exponential import EXPONENTIAL
from .gamma import GAMMA
from .generalized_poisson import GENERALIZED_POISSON, QUADRATIC_GENERALIZED_POISSON
from .geometric import GEOMETRIC
from .half_normal import HALF_NORMAL
from .left_truncated import LeftTruncated
from .log_normal import LOG_NORMAL, SMEARED
from .negative_binomial import LINEAR_NEGATIVE_BINOMIAL, NEGATIVE_BINOMIAL
from .normal import NORMAL
from .one_inflated_beta import ONE_INFLATED_BETA
from .poisson import POISSON, QUASI_POISSON
from .semicontinuous import SemicontinuousBaseline
from .tobit import TOBIT
from .truncated_normal import TRUNCATED_NORMAL
from .tweedie import TWEEDIE, FixedPowerTweedie, Tweedie

BASELINES: dict[str, Baseline] = {
    baseline.name: baseline
    for baseline in (
        POISSON,
        GEOMETRIC,
        NEGATIVE_BINOMIAL,
        BETA_BINOMIAL,
        BETA_NEGATIVE_BINOMIAL,
        NORMAL,
        LOG_NORMAL,
        HALF_NORMAL,
        EXPONENTIAL,
        GAMMA,
        GENERALIZED_POISSON,
        BINOMIAL,
        BETA,
        TRUNCATED_NORMAL,
        TOBIT,
        TWEEDIE,
        CONWAY_MAXWELL_POISSON,
    )
}

# The baselines that take statsmodels' ``p``: by name, and then by ``p``.
BY_POWER: dict[str, dict[int, Baseline]] = {
    "NegativeBinomial": {1: LINEAR_NEGATIVE_BINOMIAL, 2: NEGATIVE_BINOMIAL},
    "GeneralizedPoisson": {1: GENERALIZED_POISSON, 2: QUADRATIC_GENERALIZED_POISSON},
}


def variant_of(baseline: Baseline, truncation: int | None, ones: bool) -> Baseline:
    """The baseline of a model with ``truncation=``, or with ``ones=``."""
    if truncation:
        assert isinstance(baseline, CountBaseline)
        return LeftTruncated(baseline, truncation)
    return ONE_INFLATED_BETA if ones else baseline


__all__ = [
    "BASELINES",
    "BY_POWER",
    "COEFFICIENTS",
    "INTERCEPT",
    "KNOWN_TRIALS",
    "LARGEST_DRAW",
    "LINEAR_NEGATIVE_BINOMIAL",
    "QUASI_POISSON",
    "SMEARED",
    "Baseline",
    "ContinuousBaseline",
    "CountBaseline",
    "Extent",
    "FixedPowerTweedie",
    "Jets",
    "Limit",
    "Moments",
    "Parameter",
    "Params",
    "SemicontinuousBaseline",
    "Start",
    "Tweedie",
    "variant_of",
]
