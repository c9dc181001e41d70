"""The highest maximum of a regression's likelihood, by Newton's method from several starts.

This module chooses the starts. They come from least squares (``starts.py``), from the fits of the
simpler models that this one contains, and from what a first round of searches found
(``restarts.py``, ``separating_planes.py``). ``Multistart`` runs them and keeps the best. Every fit
is cached, since nested families need the same simpler ones. A hurdle is fitted as two separate
models (``hurdle.py``).

Parameters are those of the standardised design, as (samples, parameters). A mask such as ``wanted``
has an element for each sample. ``docs/internals.rst`` has an overview.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._distributions.baselines import BASELINES, SemicontinuousBaseline, Tweedie
from ..._distributions.zeros import INFLATED, LINKS, PLAIN, TILTED, TRUNCATED, Link
from ..._numerics.jets import constants, values
from ..._numerics.newton import (
    MAXITER,
    ROUGH_TOLERANCE,
    Optimum,
    Stopping,
)
from ..._numerics.types import Array, Mask
from ..model.design import Design
from ..model.family import Family
from ..model.likelihood import Likelihood
from ..model.outcome import Outcome
from ..model.parts import MAIN, ONES, ZERO
from ..transforms.inflation_levels import NO_INFLATION
from ..transforms.unconstrained import Unconstrained
from .hurdle import VALUE_OF, fit_binary, other_rows
from .local_search import LocalSearch
from .multistart import Multistart
from .restarts import add_start_off_plateau, add_swapped_starts, spread_vanishes, zero_part_ran_off
from .separating_planes import separating_planes
from .starts import Starts, gamma_limit_starts

_MARGIN = 30.0  # a simpler model this far below in log-likelihood has no higher peak nearby
_WEAK = 6.0  # inflation that gains less than this may be explained in another way
_SMALL = 400  # up to this many non-zero values, peaks are common enough to try more starts
_TINY = 80  # and up to this many, a main part may single out a few of them
_LOCAL_STEPS = 15  # enough for a smooth peak, but not for a zero part that diverges


class RegressionFitter:
    """Fits any family to a batch of samples on one standardised design.

    An optimum's ``x`` holds parameters for that design. Its value is NaN if there is no maximum.
    """

    def __init__(self, design: Design, outcome: Outcome, maxiter: int = MAXITER) -> None:
        self.design = design
        self.outcome = outcome
        self.maxiter = maxiter
        self.batch = outcome.batch
        self._starts = Starts(design, outcome)
        self._found: dict[Family, Optimum] = {}
        self._reported: dict[Family, Optimum] = {}
        self._binary: dict[tuple[str, Link], Optimum] = {}
        self._others: dict[str, RegressionFitter] = {}

    def fit(self, family: Family) -> Optimum:
        if family not in self._reported:
            with np.errstate(all="ignore"):
                if part := _separate_part(family):
                    best = self._joined(family, self._without(part).fit(_rest(family)))
                elif family.quasi:
                    best = self._without_units(family)
                else:
                    best = self._checked(family, self._fit(family))
            self._reported[family] = best
        return self._reported[family]

    def _without_units(self, family: Family) -> Optimum:
        """Fit a quasi-likelihood divided by the outcome's mean, to free the tolerances of units."""
        unit = self._likelihood(family).unit
        outcome = replace(self.outcome, weights=self._starts.weights / unit)
        scaled = RegressionFitter(self.design, outcome, self.maxiter)
        best = scaled._checked(family, scaled._fit(family))
        return replace(best, value=best.value * unit)

    def refit(self, family: Family, start: Array) -> Optimum:
        """A quicker ``fit``, for samples that were simulated from the parameters ``start``.

        Those are for this design, in one row or a row for each sample, and may lie on a boundary.
        """
        start = np.atleast_2d(start) + np.zeros((self.batch, 1))
        with np.errstate(all="ignore"):
            if part := _separate_part(family):
                main = start[:, self._likelihood(family)[part].params.stop :]
                return self._joined(family, self._without(part).refit(_rest(family), main))
            multistart = Multistart(
                self._likelihood(family), self.batch, self.maxiter, 0.0, ROUGH_TOLERANCE
            )
            if self._needs_full_search(multistart):
                return self.fit(family)
            multistart.add_start(start)
            multistart.run()
            starts = self.starts(family)[0]
            for other in starts:
                multistart.add_start(other, ~multistart.best.converged)
            add_swapped_starts(multistart)
            add_start_off_plateau(multistart, starts[0])
            multistart.run()
            return self._checked(family, multistart.best, 3 * ROUGH_TOLERANCE)

    def climb(self, family: Family, start: Array) -> Optimum:
        """The maximum that Newton's method reaches from ``start`` alone."""
        with np.errstate(all="ignore"):
            if part := _separate_part(family):
                main = start[:, self._likelihood(family)[part].params.stop :]
                return self._joined(family, self._without(part).climb(_rest(family), main))
            multistart = Multistart(self._likelihood(family), self.batch, self.maxiter)
            multistart.add_start(start)
            multistart.run()
            return self._checked(family, multistart.best)

    def local_fit(self, family: Family) -> Optimum:
        """Where a few Newton steps from the first starts end, whether or not at a maximum.

        A test may use this in place of ``fit`` if it treats its data and its resamples alike.
        """
        with np.errstate(all="ignore"):
            if part := _separate_part(family):
                return self._joined(family, self._without(part).local_fit(_rest(family)))
            likelihood = self._likelihood(family)
            multistart = Multistart(likelihood, self.batch, _LOCAL_STEPS, 0.0, ROUGH_TOLERANCE)
            for start in self.starts(family)[0]:
                multistart.add_start(start)
            multistart.run()
        return replace(multistart.best, converged=np.isfinite(multistart.best.value))

    def _needs_full_search(self, multistart: Multistart) -> bool:
        """Whether a single start could stay stuck on a boundary, or miss a steep maximum."""
        family, local_search = multistart.likelihood.family, multistart.local_search
        if local_search.reparametrised is None or self.design[MAIN].wide_offset:
            return True
        if family.zeros.has_part:
            return local_search.levels is None
        return bool(self._may_be_steep(multistart).any())

    def local_maxima(self, family: Family) -> tuple[Array, Array]:
        """For a single sample: the local maxima that the search meets, with their values."""
        with np.errstate(all="ignore"):
            if part := _separate_part(family):
                x, value = self._without(part).local_maxima(_rest(family))
                zero = self._binary_part(family)
                return np.hstack([np.tile(zero.x, (len(x), 1)), x]), value + zero.value
            multistart = self._search(family, _MARGIN / 3)
        ends = [multistart.best, *(end.take(end.converged) for end in multistart.ends)]
        return np.vstack([end.x for end in ends]), np.hstack([end.value for end in ends])

    def starts(self, family: Family) -> tuple[list[Array], Mask]:
        """Parameter vectors to start from, and which samples lie exactly on a regression line."""
        starts, exact = self._starts.main(family, family.truncated)
        if family.zeros == INFLATED and isinstance(family.baseline, SemicontinuousBaseline):
            exact = self._starts.main(family, True)[1]  # inflation can take all the zeros
        if family.baseline.mass_at_one:
            ones = self._without(ZERO)._binary_part(replace(family, zeros=PLAIN)).x  # noqa: SLF001
            starts = [np.hstack([ones, start]) for start in starts]
        if family.zeros.has_part:
            zero = self._starts.zero(family, 1.0 if family.truncated else 0.5)
            starts = [np.hstack([zero * (family.zeros != TILTED), start]) for start in starts]
        return starts, exact

    def _without(self, part: str) -> RegressionFitter:
        """The fitter of the rows whose value is not that of this binary part."""
        if part not in self._others:
            rows = other_rows(self.design, self.outcome, part)
            self._others[part] = RegressionFitter(*rows, self.maxiter)
        return self._others[part]

    @cached_property
    def _nonzeros(self) -> Array:
        return ((self.outcome.values != 0) * self._starts.weights).sum(axis=1)

    @property
    def _small(self) -> Mask:
        return self._nonzeros <= _SMALL

    def _likelihood(self, family: Family) -> Likelihood:
        return Likelihood(family, self.design, self.outcome)

    def _binary_part(self, family: Family) -> Optimum:
        part = _separate_part(family)
        link = family.link if part == ZERO else LINKS["logit"]
        if (part, link) not in self._binary:
            outcome = replace(self.outcome, values=self.outcome.values - VALUE_OF[part])
            start = Starts(Design({ZERO: self.design[part]}), outcome).zero(
                replace(family, link=link), 1.0
            )
            self._binary[part, link] = fit_binary(
                link, self.design[part], outcome, start, self.maxiter
            )
        return self._binary[part, link]

    def _joined(self, family: Family, main: Optimum) -> Optimum:
        """A hurdle's optimum, from that of its ``main`` part and the binary regression."""
        zero = self._binary_part(family)
        return Optimum(
            np.hstack([zero.x, main.x]),
            zero.value + main.value,
            np.hstack([zero.gradient, main.gradient]),
            zero.converged & main.converged,
            np.maximum(zero.iterations, main.iterations),
        )

    def _checked(self, family: Family, found: Optimum, slack: float = 1e-4) -> Optimum:
        """``found`` with the value that the likelihood itself gives, whatever the search used."""
        best = found.take(np.arange(self.batch))
        value = self._likelihood(family).value(best.x)
        best.converged &= np.abs(value - best.value) < slack + 1e-10 * np.abs(value)
        failed = ~np.isfinite(value + best.value)
        best.value = np.where(failed, np.nan, value)
        best.x[failed] = 0.5  # harmless for whoever simulates from the batch
        return best

    def _fit(self, family: Family) -> Optimum:
        if family not in self._found:
            self._found[family] = self._search(family, 0.0).best
        return self._found[family]

    def _search(self, family: Family, margin: float) -> Multistart:
        """Run all rounds of starts. One that may end within ``margin`` of the best is finished."""
        multistart = Multistart(self._likelihood(family), self.batch, self.maxiter, margin)
        starts, exact = self.starts(family)
        for start in starts:
            # On many rows, the fit with a constant dispersion is start enough.
            multistart.add_start(
                start, self._small | (not family.dispersed) | np.zeros(self.batch, bool)
            )
        self._add_simpler_baselines(multistart, starts[0])
        if isinstance(family.baseline, Tweedie) and family.zeros != PLAIN and not family.dispersed:
            self._add_gamma_limits(multistart)
        inflated = family.zeros == INFLATED
        if inflated:
            self._add_inflations(multistart, self._small)
        elif family.zeros == TILTED:
            plain = self._fit(replace(family, zeros=PLAIN)).x
            multistart.add_start(
                np.hstack([np.zeros((len(plain), starts[0].shape[1] - plain.shape[1])), plain])
            )
        multistart.run()

        if inflated:
            near = self._plain_is_near(multistart)
            self._add_inflations(multistart, (near | zero_part_ran_off(multistart)) & ~self._small)
            if multistart.local_search.levels is None:
                self._add_separating_planes(multistart, near)
                self._add_mirrored(multistart, near & self._small)
        if family.baseline.discrete:
            add_swapped_starts(multistart)
            add_start_off_plateau(multistart, starts[0])
        multistart.run()
        if inflated and near.any():
            self._match_plain(multistart)
        self._try_steep_main(multistart, starts[0])
        multistart.best.value[exact | spread_vanishes(multistart)] = np.nan
        return multistart

    def _add_simpler_baselines(self, multistart: Multistart, first: Array) -> None:
        family = multistart.likelihood.family
        k = multistart.likelihood.main.params.stop
        if family.dispersed:
            self._add_constant_dispersion(multistart, k)
        for simpler in family.baseline.contains:
            if simpler.shapes:
                inner = self._likelihood(replace(family, baseline=simpler))
                x = self._fit(inner.family).x
                own = inner.family.baseline_shapes(inner.by_name(constants(inner.linear(x))))
                multistart.add_start(
                    self._starts.joined(
                        family, x[:, :k], family.baseline.embed(simpler, *values(own))
                    )
                )
            elif not family.dispersed:
                # Without a shape, the simpler fit would only be the first steps of this search.
                start = self._starts.joined(family, first[:, :k], family.baseline.embed(simpler))
                multistart.add_start(start, self._small)

    def _add_gamma_limits(self, multistart: Multistart) -> None:
        """Start a Tweedie with a zero part from the gamma fit to its non-zero values."""
        family = multistart.likelihood.family
        gamma = replace(family, baseline=BASELINES["Gamma"])
        found = self.fit(gamma) if family.zeros.has_part else self.fit(replace(gamma, zeros=PLAIN))
        for start in gamma_limit_starts(multistart.likelihood, found.x):
            multistart.add_start(start, np.isfinite(found.value))

    def _add_constant_dispersion(self, multistart: Multistart, k: int) -> None:
        """Start from the fit whose dispersion has no covariates.

        If its shapes are near a limit, where the gradient vanishes, also start from moderate ones.
        """
        family = multistart.likelihood.family
        x = self._fit(replace(family, dispersed=False)).x
        multistart.add_start(self._starts.joined(family, x[:, :k], list(x[:, k:].T)))
        if family.baseline.discrete:
            space = Unconstrained(family.baseline.shapes)
            tamed = space.params(np.clip(space.free(x[:, k:]), -3, 4))
            moved = np.abs(space.free(tamed) - space.free(x[:, k:])).max(axis=1) > 1e-6
            multistart.add_start(self._starts.joined(family, x[:, :k], list(tamed.T)), moved)

    def _plain_is_near(self, multistart: Multistart) -> Mask:
        """Whether the fit without inflation is within ``_MARGIN`` of the best log-likelihood.

        If that fit is not cached, a search that gives up once it falls short is tried first.
        """
        plain, best = replace(multistart.likelihood.family, zeros=PLAIN), multistart.best
        goal = best.value - _MARGIN
        if plain not in self._found:
            local_search = LocalSearch(self._likelihood(plain), self.batch)
            start = best.x[:, multistart.likelihood[ZERO].params.stop :]
            probe = local_search.maximize_from(
                start, Stopping(self.maxiter, sample=np.arange(self.batch), to_beat=goal)
            )
            if np.all(probe.value < goal):
                return np.zeros(self.batch, dtype=bool)
        return self._fit(plain).value > goal

    def _add_inflations(self, multistart: Multistart, wanted: Mask) -> None:
        """Start from little inflation and from much, since each can have its own maximum."""
        if not wanted.any():
            return
        family, starts = multistart.likelihood.family, self._starts
        plain = self._fit(replace(family, zeros=PLAIN))
        multistart.add_start(np.hstack([starts.constant(family, 0.02), plain.x]), wanted)
        main = starts.main(family, True)[0][0]
        multistart.add_start(np.hstack([starts.zero(family, 1.0), main]), wanted)
        if any(shape.lower < 0 for shape in family.baseline.shapes):
            # Extra zeros can hide underdispersion, which the other counts show by themselves.
            main = self._without(ZERO).fit(replace(family, zeros=TRUNCATED)).x
            multistart.add_start(np.hstack([starts.zero(family, 0.5), main]), wanted)

    def _add_separating_planes(self, multistart: Multistart, wanted: Mask) -> None:
        family, zero = multistart.likelihood.family, self.design[ZERO].matrix
        free = self.design[ZERO].has_constant and self.design[ZERO].ridge is None
        if not (wanted.any() and free and zero.shape[1] > 1):
            return
        without = replace(family, zeros=PLAIN)
        plain, weights = self._fit(without), self._starts.weights
        masses = self._likelihood(without).terms(plain.x, False).value
        costs = np.where(self.outcome.values == 0, -masses * weights, 0)
        for separating in separating_planes(
            zero[:, 1:], (self.outcome.values != 0) & (weights > 0), costs
        ):
            # The plain fit rises further once it is rid of those rows.
            hopeful = (separating.gain > 0) & (
                plain.value + 2 * separating.gain + 2 > multistart.best.value
            )
            for plane in (separating.gentle, separating.steep):
                multistart.add_start(np.hstack([plane, plain.x]), wanted & hopeful)

    def _add_mirrored(self, multistart: Multistart, wanted: Mask) -> None:
        """The zero part's slopes reversed, beside the main part of the fit without inflation.

        Where counts are low, more inflation looks much like a lower mean. So a covariate can
        raise both or lower both, and each way can be a maximum.
        """
        family, zero = multistart.likelihood.family, multistart.likelihood[ZERO]
        if not (wanted.any() and zero.has_constant and zero.params.stop > 1):
            return
        plain, best = self._fit(replace(family, zeros=PLAIN)), multistart.best
        slopes = best.x[:, zero.params][:, 1:]
        start = np.hstack([best.x[:, :1], -slopes, plain.x])
        weak = (best.value < plain.value + _WEAK) & (np.abs(slopes).max(axis=1) < 3)
        multistart.add_start(start, wanted & weak)

    def _may_be_steep(self, multistart: Multistart) -> Mask:
        """A truncated beta family keeps a tail where its predictor runs to minus infinity.

        So most rows may rest at that limit, while a steep main part singles out the others.
        """
        family, main = multistart.likelihood.family, multistart.likelihood.main.params
        beta = len(family.baseline.shapes) + family.baseline.known_trials > 1
        possible = (
            family.zeros == TRUNCATED and beta and self.design[MAIN].has_constant and main.stop > 1
        )
        return (self._nonzeros <= _TINY) & possible

    def _try_steep_main(self, multistart: Multistart, first: Array) -> None:
        wanted, k = self._may_be_steep(multistart), multistart.likelihood.main.params.stop
        if wanted.any():
            for line in self._starts.steep(first[:, :k], multistart.best.x[:, :k]):
                multistart.add_start(np.hstack([line, first[:, k:]]), wanted)
            multistart.run(steep=True)

    def _match_plain(self, multistart: Multistart) -> None:
        """Where inflation gains nothing, the fit is the plain one at ``phi = 0``."""
        if self.design[ZERO].has_constant:
            family = multistart.likelihood.family
            plain = self._fit(replace(family, zeros=PLAIN))
            x = np.hstack([self._starts.constant(family, NO_INFLATION), plain.x])
            limit = Optimum(x, plain.value, 0 * x, plain.converged, 0 * plain.iterations)
            multistart.ends.append(limit)
            rows = np.flatnonzero(plain.value > multistart.best.value - 1e-6)
            multistart.best.put(rows, limit.take(rows))


def _separate_part(family: Family) -> str:
    """The first part, if it is a binary regression that shares nothing with the rest."""
    if family.truncated and family.zeros.has_part:
        return ZERO
    return ONES if family.baseline.mass_at_one else ""


def _rest(family: Family) -> Family:
    """The family without that part."""
    if _separate_part(family) == ONES:
        return replace(family, baseline=BASELINES["Beta"])
    return replace(family, zeros=TRUNCATED if family.baseline.mass_at_zero else PLAIN)
