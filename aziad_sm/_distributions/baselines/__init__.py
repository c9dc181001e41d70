"""The baseline distributions, one file each."""

from .base import INTERCEPT, Baseline, Extent, Jets, Limit, Parameter, Params, Start
from .beta_binomial import BETA_BINOMIAL, KNOWN_TRIALS
from .beta_negative_binomial import BETA_NEGATIVE_BINOMIAL
from .continuous import ContinuousBaseline
from .counts import LARGEST_DRAW, CountBaseline, Moments
from .exponential import EXPONENTIAL
from .gamma import GAMMA
from .geometric import GEOMETRIC
from .half_normal import HALF_NORMAL
from .log_normal import LOG_NORMAL, SMEARED
from .negative_binomial import NEGATIVE_BINOMIAL
from .normal import NORMAL
from .poisson import POISSON, QUASI_POISSON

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
    )
}

__all__ = [
    "BASELINES",
    "INTERCEPT",
    "KNOWN_TRIALS",
    "LARGEST_DRAW",
    "QUASI_POISSON",
    "SMEARED",
    "Baseline",
    "ContinuousBaseline",
    "CountBaseline",
    "Extent",
    "Jets",
    "Limit",
    "Moments",
    "Parameter",
    "Params",
    "Start",
]
