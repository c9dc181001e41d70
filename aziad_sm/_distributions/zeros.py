"""How a mass at zero joins any baseline, and the links that give its probability."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._numerics.jets import Jet, compose, log_complement
from .._numerics.types import Array, Mask, Real
from .baselines import Baseline, Jets


@dataclass(frozen=True)
class ZeroPart:
    """The probability ``phi`` at a predictor, in logs so that neither end loses digits."""

    predictor: Jet
    log_phi: Array
    log_rest: Array  # log(1 - phi)
    log_slope: Real  # log of the derivative of phi by the predictor
    relative_curvature: Real  # second derivative over first

    def side(self, is_zero: Mask | bool) -> Jet:
        """``log(phi)`` where ``is_zero``, and ``log(1 - phi)`` elsewhere."""
        value = np.where(is_zero, self.log_phi, self.log_rest)
        if not self.predictor.first:
            return Jet(value)
        slope = np.where(is_zero, 1.0, -1.0) * np.exp(self.log_slope - value)
        return self.predictor.through(value, slope, slope * (self.relative_curvature - slope))


@dataclass(frozen=True)
class Link:
    """A map from a predictor to ``phi``, and its inverse."""

    name: str
    logs: Callable[[Array], tuple[Array, Array, Real, Real]]
    predictor: Callable[[Array], Array]

    def __call__(self, predictor: Jet) -> ZeroPart:
        return ZeroPart(predictor, *self.logs(predictor.value))


def _logit(x: Array) -> tuple[Array, Array, Real, Real]:
    common = np.log1p(np.exp(-np.abs(x)))
    log_phi = np.minimum(x, 0) - common
    log_rest = -np.maximum(x, 0) - common
    return log_phi, log_rest, log_phi + log_rest, -np.tanh(x / 2)


def _probit(x: Array) -> tuple[Array, Array, Real, Real]:
    x = np.clip(x, -1e4, 1e4)
    return special.log_ndtr(x), special.log_ndtr(-x), -0.5 * (x * x + np.log(2 * np.pi)), -x


def _cloglog(x: Array) -> tuple[Array, Array, Real, Real]:
    x = np.minimum(x, 300)
    rate = np.exp(x)
    return np.where(x < -40, x, log_complement(-rate)), -rate, x - rate, 1 - rate


def _cloglog_predictor(phi: Array) -> Array:
    return np.log(-np.log1p(-phi))


def _identity(phi: Array) -> tuple[Array, Array, Real, Real]:
    return np.log(phi), np.log1p(-phi), 0.0, 0.0


LINKS = {
    "logit": Link("logit", _logit, special.logit),
    "probit": Link("probit", _probit, special.ndtri),
    "cloglog": Link("cloglog", _cloglog, _cloglog_predictor),
}
IDENTITY = Link("identity", _identity, np.asarray)


def log_sum(a: Array, b: Array) -> Array:
    """``numpy.logaddexp``, several times quicker."""
    return np.maximum(a, b) + np.log1p(np.exp(np.fmax(-np.abs(a - b), -700)))


@dataclass(frozen=True)
class Zeros:
    """A treatment of zeros. This base class leaves the baseline as it is."""

    prefix = ""  # of the class name
    label = "{}"
    term = ""  # prefix of the zero part's coefficients
    has_part = False
    truncates = False  # the zeros say nothing about the baseline

    def log_likelihood(
        self, baseline: Baseline, y: Array, params: Jets, zero: ZeroPart | None, caps: Array | None
    ) -> Jet:
        """Each row's term. A value at its cap is censored."""
        return baseline.log_density(y, params, caps)

    def log_weight(self, baseline: Baseline, params: Jets, zero: ZeroPart | None) -> Jet:
        """The log of the factor on the baseline's density at every non-zero value."""
        return Jet(0.0)

    def log_nonzero(self, baseline: Baseline, params: Jets, zero: ZeroPart | None) -> Jet:
        return self.log_weight(baseline, params, zero) + baseline.log_nonzero(*params)

    def log_zero(self, baseline: Baseline, params: Jets, zero: ZeroPart | None) -> Jet:
        return baseline.log_zero(*params)


class Hurdle(Zeros):
    """``phi`` is the whole probability of zero, and the baseline is truncated."""

    prefix, label, term = "Hurdle", "{} hurdle", "zero_"
    has_part = truncates = True

    def log_likelihood(
        self, baseline: Baseline, y: Array, params: Jets, zero: ZeroPart | None, caps: Array | None
    ) -> Jet:
        assert zero is not None
        is_zero = y == 0
        caps = None if caps is None else np.where(is_zero, np.inf, caps)
        density = baseline.log_density(np.where(is_zero, 1.0, y), params, caps)
        return zero.side(is_zero) + (density - baseline.log_nonzero(*params)).where(~is_zero)

    def log_weight(self, baseline: Baseline, params: Jets, zero: ZeroPart | None) -> Jet:
        return self.log_nonzero(baseline, params, zero) - baseline.log_nonzero(*params)

    def log_nonzero(self, baseline: Baseline, params: Jets, zero: ZeroPart | None) -> Jet:
        assert zero is not None
        return zero.side(False)

    def log_zero(self, baseline: Baseline, params: Jets, zero: ZeroPart | None) -> Jet:
        assert zero is not None
        return zero.side(True)


class Truncated(Zeros):
    """The baseline given that it is not zero: ``truncation=``, and a hurdle's main part."""

    label = "zero-truncated {}"
    truncates = True

    def log_likelihood(
        self, baseline: Baseline, y: Array, params: Jets, zero: ZeroPart | None, caps: Array | None
    ) -> Jet:
        return baseline.log_density(y, params, caps) - baseline.log_nonzero(*params)

    def log_weight(self, baseline: Baseline, params: Jets, zero: ZeroPart | None) -> Jet:
        return -baseline.log_nonzero(*params)

    def log_nonzero(self, baseline: Baseline, params: Jets, zero: ZeroPart | None) -> Jet:
        return Jet(0.0)

    def log_zero(self, baseline: Baseline, params: Jets, zero: ZeroPart | None) -> Jet:
        return Jet(-np.inf)


class Inflated(Zeros):
    """``phi`` is the probability of a zero on top of the baseline's own."""

    prefix = "ZeroInflated"
    label = "zero-inflated {}"
    term = "inflate_"
    has_part = True

    def log_likelihood(
        self, baseline: Baseline, y: Array, params: Jets, zero: ZeroPart | None, caps: Array | None
    ) -> Jet:
        if not baseline.mass_at_zero:
            return HURDLE.log_likelihood(baseline, y, params, zero, caps)
        return _mix(y == 0, baseline.log_density(y, params, caps), zero)

    def log_weight(self, baseline: Baseline, params: Jets, zero: ZeroPart | None) -> Jet:
        assert zero is not None
        return zero.side(False)

    def log_zero(self, baseline: Baseline, params: Jets, zero: ZeroPart | None) -> Jet:
        if not baseline.mass_at_zero:
            return HURDLE.log_zero(baseline, params, zero)
        return _mix(True, baseline.log_zero(*params), zero)


class Tilted(Zeros):
    """The baseline with its log-odds of zero moved by the predictor.

    Unlike a hurdle it contains the plain model when there are covariates, and unlike inflation
    it goes both ways. Only ``zero_test`` fits it, so it has a likelihood and nothing more.
    """

    has_part = True

    def log_likelihood(
        self, baseline: Baseline, y: Array, params: Jets, zero: ZeroPart | None, caps: Array | None
    ) -> Jet:
        assert zero is not None
        log_zero = baseline.log_zero(*params)
        odds = zero.predictor + log_zero - log_zero.log_complement()
        return HURDLE.log_likelihood(baseline, y, params, LINKS["logit"](odds), caps)


def _mix(is_zero: Mask | bool, density: Jet, zero: ZeroPart | None) -> Jet:
    """``log(phi * is_zero + (1 - phi) * exp(density))``."""
    assert zero is not None
    at_zero = np.where(is_zero, density.value, 0.0)
    log_extra = np.where(is_zero, zero.log_phi, -np.inf)
    from_baseline = zero.log_rest + at_zero
    total = log_sum(log_extra, from_baseline)
    value = np.where(is_zero, total, total + density.value)
    if not (density.first or zero.predictor.first):
        return Jet(value)
    share = np.exp(from_baseline - total)
    log_slope = zero.log_slope - total
    lost = np.exp(log_slope + at_zero)
    slope = np.where(is_zero, np.exp(log_slope), 0.0) - lost
    second = {
        (0, 0): slope * (zero.relative_curvature - slope),
        (0, 1): -lost - slope * share,
        (1, 1): share * (1 - share),
    }
    return compose(Jet(value, {0: slope, 1: share}, second), (zero.predictor, density))


PLAIN = Zeros()
INFLATED = Inflated()
HURDLE = Hurdle()
TRUNCATED = Truncated()
TILTED = Tilted()
TREATMENTS = {zeros.prefix: zeros for zeros in (PLAIN, INFLATED, HURDLE)}
