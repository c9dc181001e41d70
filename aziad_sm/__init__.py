"""Zero-inflated and hurdle models for statsmodels, with tests of fit and model choice."""

from . import datasets
from ._checks import BoundaryWarning
from ._choice.comparison import compare_models
from ._choice.effect_screening import EffectScreening, screen_effects
from ._choice.screening import Screening, screen
from ._choice.selection import ModelChoice, select_model
from ._distributions.frozen import Distribution
from ._models.classes import (
    Beta,
    BetaBinomial,
    BetaNegativeBinomial,
    Binomial,
    Exponential,
    Gamma,
    GeneralizedPoisson,
    Geometric,
    HalfNormal,
    HurdleBeta,
    HurdleBetaBinomial,
    HurdleBetaNegativeBinomial,
    HurdleBinomial,
    HurdleExponential,
    HurdleGamma,
    HurdleGeneralizedPoisson,
    HurdleGeometric,
    HurdleHalfNormal,
    HurdleLogNormal,
    HurdleNegativeBinomial,
    HurdleNormal,
    HurdlePoisson,
    HurdleTruncatedNormal,
    LogNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    TruncatedNormal,
    ZeroInflatedBeta,
    ZeroInflatedBetaBinomial,
    ZeroInflatedBetaNegativeBinomial,
    ZeroInflatedBinomial,
    ZeroInflatedExponential,
    ZeroInflatedGamma,
    ZeroInflatedGeneralizedPoisson,
    ZeroInflatedGeometric,
    ZeroInflatedHalfNormal,
    ZeroInflatedLogNormal,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedNormal,
    ZeroInflatedPoisson,
    ZeroInflatedTruncatedNormal,
)
from ._models.model import Model
from ._results.average_predictions import Margins
from ._results.chi_square_test import ChiSquareTest
from ._results.contrasts import Contrasts
from ._results.fit_check import FitCheck
from ._results.hypothesis_tests import BootstrapTest, VuongTest, ZeroTest
from ._results.influence import Influence
from ._results.margins import MarginalEffects
from ._results.other_packages import for_marginaleffects
from ._results.permutation import PermutationTest
from ._results.prediction import Prediction
from ._results.results import FitResults
from ._results.wrapper import FitResultsWrapper

__version__ = "0.1.0"

__all__ = [
    "Beta",
    "BetaBinomial",
    "BetaNegativeBinomial",
    "Binomial",
    "BootstrapTest",
    "BoundaryWarning",
    "ChiSquareTest",
    "Contrasts",
    "Distribution",
    "EffectScreening",
    "Exponential",
    "FitCheck",
    "FitResults",
    "FitResultsWrapper",
    "Gamma",
    "GeneralizedPoisson",
    "Geometric",
    "HalfNormal",
    "HurdleBeta",
    "HurdleBetaBinomial",
    "HurdleBetaNegativeBinomial",
    "HurdleBinomial",
    "HurdleExponential",
    "HurdleGamma",
    "HurdleGeneralizedPoisson",
    "HurdleGeometric",
    "HurdleHalfNormal",
    "HurdleLogNormal",
    "HurdleNegativeBinomial",
    "HurdleNormal",
    "HurdlePoisson",
    "HurdleTruncatedNormal",
    "Influence",
    "LogNormal",
    "MarginalEffects",
    "Margins",
    "Model",
    "ModelChoice",
    "NegativeBinomial",
    "Normal",
    "PermutationTest",
    "Poisson",
    "Prediction",
    "Screening",
    "TruncatedNormal",
    "VuongTest",
    "ZeroInflatedBeta",
    "ZeroInflatedBetaBinomial",
    "ZeroInflatedBetaNegativeBinomial",
    "ZeroInflatedBinomial",
    "ZeroInflatedExponential",
    "ZeroInflatedGamma",
    "ZeroInflatedGeneralizedPoisson",
    "ZeroInflatedGeometric",
    "ZeroInflatedHalfNormal",
    "ZeroInflatedLogNormal",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedNormal",
    "ZeroInflatedPoisson",
    "ZeroInflatedTruncatedNormal",
    "ZeroTest",
    "compare_models",
    "datasets",
    "for_marginaleffects",
    "screen",
    "screen_effects",
    "select_model",
]
