"""Zero-inflated and hurdle models for statsmodels, with tests of fit and model choice."""

from . import datasets
from ._checks import BoundaryWarning
from ._choice.screening import Screening, screen
from ._choice.selection import ModelChoice, select_model
from ._distributions.frozen import Distribution
from ._models.classes import (
    BetaBinomial,
    BetaNegativeBinomial,
    Exponential,
    Gamma,
    Geometric,
    HalfNormal,
    HurdleBetaBinomial,
    HurdleBetaNegativeBinomial,
    HurdleExponential,
    HurdleGamma,
    HurdleGeometric,
    HurdleHalfNormal,
    HurdleLogNormal,
    HurdleNegativeBinomial,
    HurdleNormal,
    HurdlePoisson,
    LogNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    ZeroInflatedBetaBinomial,
    ZeroInflatedBetaNegativeBinomial,
    ZeroInflatedExponential,
    ZeroInflatedGamma,
    ZeroInflatedGeometric,
    ZeroInflatedHalfNormal,
    ZeroInflatedLogNormal,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedNormal,
    ZeroInflatedPoisson,
)
from ._models.model import Model
from ._results.average_predictions import Margins
from ._results.fit_check import FitCheck
from ._results.hypothesis_tests import BootstrapTest, VuongTest, ZeroTest
from ._results.influence import Influence
from ._results.margins import MarginalEffects
from ._results.other_packages import for_marginaleffects
from ._results.prediction import Prediction
from ._results.results import FitResults
from ._results.wrapper import FitResultsWrapper

__version__ = "0.1.0"

__all__ = [
    "BetaBinomial",
    "BetaNegativeBinomial",
    "BootstrapTest",
    "BoundaryWarning",
    "Distribution",
    "Exponential",
    "FitCheck",
    "FitResults",
    "FitResultsWrapper",
    "Gamma",
    "Geometric",
    "HalfNormal",
    "HurdleBetaBinomial",
    "HurdleBetaNegativeBinomial",
    "HurdleExponential",
    "HurdleGamma",
    "HurdleGeometric",
    "HurdleHalfNormal",
    "HurdleLogNormal",
    "HurdleNegativeBinomial",
    "HurdleNormal",
    "HurdlePoisson",
    "Influence",
    "LogNormal",
    "MarginalEffects",
    "Margins",
    "Model",
    "ModelChoice",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Prediction",
    "Screening",
    "VuongTest",
    "ZeroInflatedBetaBinomial",
    "ZeroInflatedBetaNegativeBinomial",
    "ZeroInflatedExponential",
    "ZeroInflatedGamma",
    "ZeroInflatedGeometric",
    "ZeroInflatedHalfNormal",
    "ZeroInflatedLogNormal",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedNormal",
    "ZeroInflatedPoisson",
    "ZeroTest",
    "datasets",
    "for_marginaleffects",
    "screen",
    "select_model",
]
