"""The log-likelihood of rows whose main predictor is too large to exponentiate and square.

Beyond a baseline's ``predictor_bound`` its log-density is, to double precision, either a straight
line in the predictor or an exponential of it. Either is continued from the bound. Where absurd
shapes make it neither, the result is NaN.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._distributions.baselines import Baseline, Jets, Tweedie
from ..._distributions.zeros import LINKS, PLAIN, TILTED, ZeroPart
from ..._numerics.jets import Jet, compose, variables
from ..._numerics.types import Array, Mask
from .parts import MAIN, ZERO
from .predictors import Predictors

_SPAN = 20.0  # between the two points that fix a line
_EXTREME_SHAPES = 100.0
_EXPLODED = 1e40  # no straight log-density is this steep


def extreme_terms(rows: Predictors, y: Array, linear: dict[str, Array], derivatives: bool) -> Jet:
    """Each row's log-likelihood, with derivatives by predictor. All arrays are flat."""
    family, caps = rows.family, rows.design.caps
    baseline, zeros = family.baseline, family.zeros
    # The slope tells a line from an exponential, so derivatives are always needed.
    jets = dict(zip(linear, variables(linear.values(), True)))
    main, shapes = jets[MAIN], family.baseline_shapes(jets)
    predictor, index, is_zero = linear[MAIN], list(linear).index(MAIN), y == 0

    def canonical(at: Array) -> Jets:
        return rows.completed(baseline.from_regression(Jet(at, main.first), *shapes), jets)

    def continued(function: Callable[[Jets], Jet], to: Array = predictor) -> Jet:
        return _continue(lambda at: function(canonical(at)), to, index, baseline)

    if isinstance(baseline, Tweedie):  # its powers of the mean are neither
        at_one = rows.completed(baseline.from_regression(Jet(0 * predictor), *shapes), jets)
        density, log_rate = baseline.beyond_bound(y, main, at_one)
        if caps is not None:
            density = _either(
                y < caps, density, continued(lambda x: baseline.log_density(y, x, caps))
            )
    elif baseline.discrete or baseline.upper < np.inf:
        density = continued(lambda params: baseline.log_density(y, params, caps))
    else:
        # Only the ratio of the outcome to its scale counts, and both may be extreme.
        log_y, unit = np.log(np.where(is_zero, 1.0, y)), 1.0 * (~is_zero | zeros.has_part)
        censored = np.zeros(len(y), dtype=bool) if caps is None else y >= caps
        at_unit = np.where(censored, 1.0, np.inf)
        density = continued(lambda x: baseline.log_density(unit, x, at_unit), predictor - log_y)
        density = density - np.where(censored, 0, log_y)

    if zeros == PLAIN:
        terms = density
    elif not baseline.mass_at_zero:
        terms = family.link(jets[ZERO]).side(is_zero) + density.where(~is_zero)
    elif zeros.truncates or zeros == TILTED:
        if isinstance(baseline, Tweedie):
            log_zero, rare, is_rare = -log_rate.exp(), log_rate, log_rate.value < -36
        else:
            log_zero = continued(lambda params: baseline.log_density(0 * y, params))
            rare, is_rare = continued(lambda x: baseline.log_nonzero(*x)), predictor < 0
        log_nonzero = _either(is_rare, rare, log_zero.log_complement())
        terms = (density - log_nonzero).where(~is_zero)
        if zeros == TILTED:
            terms = terms + LINKS["logit"](jets[ZERO] + log_zero - log_nonzero).side(is_zero)
        elif zeros.has_part:
            terms = terms + family.link(jets[ZERO]).side(is_zero)
    else:
        terms = _inflate(is_zero, density, family.link(jets[ZERO]))
    if baseline.discrete and shapes:
        # Shapes that rival the exponential of the bound make it curve beyond the bound.
        extreme = sum(np.abs(np.log(np.abs(shape.value))) for shape in shapes) > _EXTREME_SHAPES
        terms = terms + np.where(extreme, np.nan, 0.0)
    return terms if derivatives else Jet(terms.value)


def _continue(function: Callable[[Array], Jet], to: Array, index: int, baseline: Baseline) -> Jet:
    edge = np.clip(to, -baseline.predictor_bound, baseline.predictor_bound)
    beyond = to - edge
    at_edge, inside = function(edge), function(edge - _SPAN * np.sign(beyond))
    line = at_edge + (at_edge - inside) * (np.abs(beyond) / _SPAN)
    slope, curvature = at_edge.first[index], at_edge.second[index, index]
    rate = np.rint(curvature / np.where(np.abs(slope) > _EXPLODED, slope, np.inf))
    straight = np.abs(slope - inside.first[index]) <= 1e-8 * (1 + np.abs(slope))
    line = line + np.where(straight, 0.0, np.nan)
    return _either(rate != 0, at_edge * np.exp(rate * beyond), line)


def _either(condition: Mask, chosen: Jet, otherwise: Jet) -> Jet:
    return chosen.where(condition) + otherwise.where(~condition)


def _inflate(is_zero: Mask, density: Jet, zero: ZeroPart) -> Jet:
    extra, own = zero.side(True), zero.side(False) + density
    total = np.logaddexp(extra.value, own.value)
    of_extra, of_own = np.exp(extra.value - total), np.exp(own.value - total)
    both = of_extra * of_own
    outer = Jet(total, {0: of_extra, 1: of_own}, {(0, 0): both, (0, 1): -both, (1, 1): both})
    # A part without any share may have infinite derivatives.
    mixed = compose(outer, (extra.where(of_extra > 0), own.where(of_own > 0)))
    return _either(is_zero, mixed, own)
