"""The models: each baseline plain, zero-inflated and as a hurdle."""

from __future__ import annotations

import inspect
from typing import Any

from .._distributions.baselines import BASELINES, Baseline
from .._distributions.zeros import HURDLE, INFLATED, PLAIN, Zeros
from .model import Model

MODELS: dict[str, type[Model]] = {}
FAMILIES: dict[type[Model], tuple[Baseline, Zeros]] = {}


def family_of(model: type) -> tuple[Baseline, Zeros] | None:
    """The baseline and the treatment of zeros of one of these classes, or of a user's subclass."""
    return next((FAMILIES[base] for base in model.__mro__ if base in FAMILIES), None)


class _Listed(Model):
    """Binds a class to its family, lists it, and appends the shared arguments to its docstring."""

    def __init_subclass__(cls, baseline: str = "", zeros: Zeros = PLAIN, **options: Any) -> None:
        super().__init_subclass__(public=bool(baseline), **options)
        if baseline:
            cls._baseline, cls._zeros = FAMILIES[cls] = BASELINES[baseline], zeros
            shared = inspect.cleandoc(Model.__doc__ or "").partition("\n")[2]
            cls.__doc__ = f"{cls.__doc__}\n{shared}"
            MODELS[cls.__name__] = cls

    @property
    def model_main(self) -> Model:
        """The model of the same rows without a zero part."""
        zeros = PLAIN if self._zeros.has_part else None
        spec: Any = self._spec.reduced(("exog_infl", "offset_infl"), zeros)
        return MODELS[spec.family.name](spec, None)


class Poisson(_Listed, baseline="Poisson"):
    """The Poisson model, with lambda."""


class ZeroInflatedPoisson(_Listed, baseline="Poisson", zeros=INFLATED):
    """The zero-inflated Poisson model, with phi and lambda."""


class HurdlePoisson(_Listed, baseline="Poisson", zeros=HURDLE):
    """The Poisson hurdle model, with phi and lambda."""


class Geometric(_Listed, baseline="Geometric"):
    """The geometric model, with p."""


class ZeroInflatedGeometric(_Listed, baseline="Geometric", zeros=INFLATED):
    """The zero-inflated geometric model, with phi and p."""


class HurdleGeometric(_Listed, baseline="Geometric", zeros=HURDLE):
    """The geometric hurdle model, with phi and p."""


class NegativeBinomial(_Listed, baseline="NegativeBinomial"):
    """The negative binomial model, with r and p."""


class ZeroInflatedNegativeBinomial(_Listed, baseline="NegativeBinomial", zeros=INFLATED):
    """The zero-inflated negative binomial model, with phi, r and p."""


class HurdleNegativeBinomial(_Listed, baseline="NegativeBinomial", zeros=HURDLE):
    """The negative binomial hurdle model, with phi, r and p."""


class BetaBinomial(_Listed, baseline="BetaBinomial"):
    """The beta-binomial model, with n, alpha and beta."""


class ZeroInflatedBetaBinomial(_Listed, baseline="BetaBinomial", zeros=INFLATED):
    """The zero-inflated beta-binomial model, with phi, n, alpha and beta."""


class HurdleBetaBinomial(_Listed, baseline="BetaBinomial", zeros=HURDLE):
    """The beta-binomial hurdle model, with phi, n, alpha and beta."""


class BetaNegativeBinomial(_Listed, baseline="BetaNegativeBinomial"):
    """The beta negative binomial model, with r, alpha and beta."""


class ZeroInflatedBetaNegativeBinomial(_Listed, baseline="BetaNegativeBinomial", zeros=INFLATED):
    """The zero-inflated beta negative binomial model, with phi, r, alpha and beta."""


class HurdleBetaNegativeBinomial(_Listed, baseline="BetaNegativeBinomial", zeros=HURDLE):
    """The beta negative binomial hurdle model, with phi, r, alpha and beta."""


class Normal(_Listed, baseline="Normal"):
    """The normal model, with mu and sigma."""


class ZeroInflatedNormal(_Listed, baseline="Normal", zeros=INFLATED):
    """The zero-inflated normal model, with phi, mu and sigma."""


class HurdleNormal(_Listed, baseline="Normal", zeros=HURDLE):
    """The normal hurdle model, with phi, mu and sigma."""


class LogNormal(_Listed, baseline="LogNormal"):
    """The log-normal model, with mu and sigma."""


class ZeroInflatedLogNormal(_Listed, baseline="LogNormal", zeros=INFLATED):
    """The zero-inflated log-normal model, with phi, mu and sigma."""


class HurdleLogNormal(_Listed, baseline="LogNormal", zeros=HURDLE):
    """The log-normal hurdle model, with phi, mu and sigma."""


class HalfNormal(_Listed, baseline="HalfNormal"):
    """The half-normal model, with sigma."""


class ZeroInflatedHalfNormal(_Listed, baseline="HalfNormal", zeros=INFLATED):
    """The zero-inflated half-normal model, with phi and sigma."""


class HurdleHalfNormal(_Listed, baseline="HalfNormal", zeros=HURDLE):
    """The half-normal hurdle model, with phi and sigma."""


class Exponential(_Listed, baseline="Exponential"):
    """The exponential model, with lambda."""


class ZeroInflatedExponential(_Listed, baseline="Exponential", zeros=INFLATED):
    """The zero-inflated exponential model, with phi and lambda."""


class HurdleExponential(_Listed, baseline="Exponential", zeros=HURDLE):
    """The exponential hurdle model, with phi and lambda."""


class Gamma(_Listed, baseline="Gamma"):
    """The gamma model, with shape and rate."""


class ZeroInflatedGamma(_Listed, baseline="Gamma", zeros=INFLATED):
    """The zero-inflated gamma model, with phi, shape and rate."""


class HurdleGamma(_Listed, baseline="Gamma", zeros=HURDLE):
    """The gamma hurdle model, with phi, shape and rate."""


class GeneralizedPoisson(_Listed, baseline="GeneralizedPoisson"):
    """The generalised Poisson model, with mu and alpha."""


class ZeroInflatedGeneralizedPoisson(_Listed, baseline="GeneralizedPoisson", zeros=INFLATED):
    """The zero-inflated generalised Poisson model, with phi, mu and alpha."""


class HurdleGeneralizedPoisson(_Listed, baseline="GeneralizedPoisson", zeros=HURDLE):
    """The generalised Poisson hurdle model, with phi, mu and alpha."""


class Binomial(_Listed, baseline="Binomial"):
    """The binomial model, with p."""


class ZeroInflatedBinomial(_Listed, baseline="Binomial", zeros=INFLATED):
    """The zero-inflated binomial model, with phi and p."""


class HurdleBinomial(_Listed, baseline="Binomial", zeros=HURDLE):
    """The binomial hurdle model, with phi and p."""


class Beta(_Listed, baseline="Beta"):
    """The beta model, with alpha and beta."""


class ZeroInflatedBeta(_Listed, baseline="Beta", zeros=INFLATED):
    """The zero-inflated beta model, with phi, alpha and beta."""


class HurdleBeta(_Listed, baseline="Beta", zeros=HURDLE):
    """The beta hurdle model, with phi, alpha and beta."""


class TruncatedNormal(_Listed, baseline="TruncatedNormal"):
    """The truncated normal model, with mu and sigma."""


class ZeroInflatedTruncatedNormal(_Listed, baseline="TruncatedNormal", zeros=INFLATED):
    """The zero-inflated truncated normal model, with phi, mu and sigma."""


class HurdleTruncatedNormal(_Listed, baseline="TruncatedNormal", zeros=HURDLE):
    """The truncated normal hurdle model, with phi, mu and sigma."""


class Tobit(_Listed, baseline="Tobit"):
    """The Tobit: a normal with mu and sigma, whose negative values are recorded as 0."""


class ZeroInflatedTobit(_Listed, baseline="Tobit", zeros=INFLATED):
    """The double hurdle with independent errors: a Tobit with extra zeros, phi, mu and sigma."""


class HurdleTobit(_Listed, baseline="TruncatedNormal", zeros=HURDLE):
    """Cragg's model. A Tobit without its zeros is a truncated normal: see HurdleTruncatedNormal."""


class Tweedie(_Listed, baseline="Tweedie"):
    """The Tweedie or compound Poisson-gamma model, with mu, scale and var_power."""


class ZeroInflatedTweedie(_Listed, baseline="Tweedie", zeros=INFLATED):
    """The zero-inflated Tweedie model, with phi, mu, scale and var_power."""


class HurdleTweedie(_Listed, baseline="Tweedie", zeros=HURDLE):
    """The Tweedie hurdle model, with phi, mu, scale and var_power."""


class ConwayMaxwellPoisson(_Listed, baseline="ConwayMaxwellPoisson"):
    """The Conway-Maxwell-Poisson model, with mu and nu."""


class ZeroInflatedConwayMaxwellPoisson(_Listed, baseline="ConwayMaxwellPoisson", zeros=INFLATED):
    """The zero-inflated Conway-Maxwell-Poisson model, with phi, mu and nu."""


class HurdleConwayMaxwellPoisson(_Listed, baseline="ConwayMaxwellPoisson", zeros=HURDLE):
    """The Conway-Maxwell-Poisson hurdle model, with phi, mu and nu."""
