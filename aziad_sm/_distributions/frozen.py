"""The frozen distribution that users hold."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._checks import NotValid, check_keywords, flag, generator, strict, warn, whole_number
from .._numerics.jets import Jet, constants, log_complement, values
from .._numerics.rounding import snap_to_whole
from .._numerics.types import Array, Mask
from .._saving import Saved
from . import expectations
from .averaged import Averaged
from .baselines import BASELINES, Baseline, Params, variant_of
from .mixture import Mixture
from .zeros import HURDLE, INFLATED, TREATMENTS, ZeroPart, Zeros


class Distribution(Saved, public=True):
    """A distribution with fixed parameters, in the manner of a frozen ``scipy.stats`` one.

    Get one from ``Model.distribution(...)`` or ``results.get_distribution()``. Parameters may be
    arrays, which broadcast against the arguments of each method. With random effects it may be an
    average over them, whose ``rvs`` gives each row effects of its own.

    Attributes
    ----------
    name : str
        The name of the model class.
    params : dict
        ``phi``, if there is a zero part, and the baseline's natural parameters. ``one_phi`` is the
        probability of a 1 among the non-zero shares, and ``truncation`` the highest unseen count.
    """

    def __init__(
        self,
        baseline: Baseline,
        zeros: Zeros,
        log_phi: Array,
        log_rest: Array,
        canonical: Params,
        mean_caveat: str = "",
        shares: Array | None = None,
    ) -> None:
        self._zeros = zeros
        self._baseline = variant_of(
            BASELINES[baseline.name], baseline.truncation, baseline.mass_at_one
        )
        self._log_phi = log_phi
        self._log_rest = log_rest
        self._canonical = canonical
        part = ZeroPart(Jet(0.0), log_phi, log_rest, 0.0, 0.0)
        jets = constants(canonical)
        with np.errstate(all="ignore"):
            logs = zeros.log_zero(baseline, jets, part), zeros.log_nonzero(baseline, jets, part)
        self._mixture = Mixture(self._baseline, logs[0].value, logs[1].value, canonical)
        self._mean_caveat, self._shares = mean_caveat, shares
        if shares is not None:  # the first axis is that of a random effect's values
            shape = self._mixture.shape
            whole = self._mixture.map(lambda x: np.broadcast_to(x, shape))
            parts = (whole.map(operator.itemgetter(k)) for k in range(len(shares)))
            with np.errstate(all="ignore"):
                self._mixture = Averaged.of(parts, map(np.asarray, shares))
        self._note_built()

    def _state(self) -> dict[str, Any]:
        return {
            "baseline": self._baseline.name,
            "truncation": self._baseline.truncation,
            "ones": self._baseline.mass_at_one,
            "zeros": self._zeros.prefix,
            "log_phi": self._log_phi,
            "log_one_minus_phi": self._log_rest,
            "canonical": self._canonical,
            "mean_caveat": self._mean_caveat,
            "shares": self._shares,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        Distribution.__init__(
            self,
            variant_of(BASELINES[state["baseline"]], state["truncation"], state["ones"]),
            TREATMENTS[state["zeros"]],
            state["log_phi"],
            state["log_one_minus_phi"],
            state["canonical"],
            state["mean_caveat"],
            state["shares"],
        )

    @property
    def name(self) -> str:
        """The name of the model class."""
        return self._zeros.prefix + self._baseline.name

    @property
    def params(self) -> dict[str, Any]:
        """``phi``, if there is a zero part, and the baseline's natural parameters."""
        self._require_parameters()
        names = [parameter.name for parameter in self._baseline.natural]
        natural = dict(zip(names, self._baseline.to_natural(*self._canonical)))
        natural.update({"n": self._canonical[-1]} if self._baseline.known_trials else {})
        if self._baseline.truncation:
            natural["truncation"] = np.array(self._baseline.truncation)
        if self._baseline.mass_at_one:
            natural["one_phi"] = special.expit(self._canonical[-1])
        phi = {"phi": np.exp(self._log_phi)} if self._zeros.has_part else {}
        return {name: np.array(value)[()] for name, value in {**phi, **natural}.items()}

    def _require_parameters(self) -> None:
        if self._shares is not None:
            raise NotValid(
                "An average over random effects has no parameters of its own. Pass "
                "effects='conditional' or 'zero' to get_distribution."
            )

    def __repr__(self) -> str:
        if self._mixture.shape:
            return f"<{self.name} distributions of shape {self._mixture.shape}>"
        listed = ", ".join(f"{name}={value:.6g}" for name, value in self.params.items())
        return f"<{self.name} distribution: {listed}>"

    def _apply(self, function: Callable[[Array], Array], x: ArrayLike) -> Any:
        x = np.asarray(x, dtype=float)
        with np.errstate(all="ignore"):
            out = np.where(np.isnan(x), np.nan, function(x))
        return np.array(np.broadcast_to(out, np.broadcast_shapes(x.shape, self._mixture.shape)))[()]

    def logpdf(self, x: ArrayLike) -> Any:
        """The log of ``pdf``."""
        x = np.asarray(x, dtype=float)
        return self._apply(
            self._mixture.log_pdf, snap_to_whole(x) if self._baseline.discrete else x
        )

    def pdf(self, x: ArrayLike) -> Any:
        """The mass or density at ``x``. With a mass at zero, its value at zero is that mass."""
        return np.exp(self.logpdf(x))

    def logpmf(self, x: ArrayLike) -> Any:
        """The same as ``logpdf``."""
        return self.logpdf(x)

    def pmf(self, x: ArrayLike) -> Any:
        """The same as ``pdf``."""
        return self.pdf(x)

    def cdf(self, x: ArrayLike) -> Any:
        """P(Y <= x)."""
        return self._apply(self._mixture.cdf, x)

    def sf(self, x: ArrayLike) -> Any:
        """P(Y > x), accurate where it is small."""
        return self._apply(self._mixture.sf, x)

    def logcdf(self, x: ArrayLike) -> Any:
        """The log of ``cdf``; where that underflows, a close approximation."""
        return self._apply(lambda y: self._mixture.log_tail(y, False), x)

    def logsf(self, x: ArrayLike) -> Any:
        """The log of ``sf``; where that underflows, a close approximation."""
        return self._apply(lambda y: self._mixture.log_tail(y, True), x)

    def _quantile(self, q: ArrayLike, upper: bool) -> Any:
        q = _probabilities("q", q)
        return self._apply(lambda x: self._mixture.quantile(np.nan_to_num(x), upper), q)

    def ppf(self, q: ArrayLike) -> Any:
        """The least value whose ``cdf`` is at least ``q``."""
        return self._quantile(q, False)

    def isf(self, q: ArrayLike) -> Any:
        """The least value whose ``sf`` is at most ``q``."""
        return self._quantile(q, True)

    def median(self) -> Any:
        """The quantile at one half."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The quantiles that leave equal tails around each ``confidence``."""
        tail = (1 - _probabilities("confidence", confidence)) / 2
        return self.ppf(tail), self.isf(tail)

    def _moment(self, which: int) -> Any:
        if self._mean_caveat:
            warn(self._mean_caveat)
        return self._apply(lambda _: self._mixture.moments()[which], 0.0)

    def mean(self) -> Any:
        """The mean; infinite where it does not exist."""
        return self._moment(0)

    def var(self) -> Any:
        """The variance; infinite where it does not exist."""
        return self._moment(1)

    def std(self) -> Any:
        """The standard deviation."""
        return np.sqrt(self.var())

    def support(self) -> tuple[Any, Any]:
        """The least and the greatest possible value."""
        mixture = self._mixture
        lowest_nonzero = self._baseline.truncation + float(self._baseline.discrete)
        low = np.where(mixture.log_zero > -np.inf, 0.0, lowest_nonzero)
        with np.errstate(all="ignore"):
            low = np.minimum(self.ppf(0), 0) if self._baseline.allows_negative else low
        return self._apply(lambda _: low, 0.0), self.ppf(1)

    def moment(self, order: ArrayLike) -> Any:
        """The mean of ``Y ** order``; infinite where it does not exist."""
        return self._each(
            lambda x, power: expectations.moment(x, whole_number("order", power, 0)), order
        )

    @strict
    def stats(self, moments: str = "mv") -> Any:
        """The mean (m), variance (v), skewness (s) or excess kurtosis (k), in that order."""
        if not moments or set(moments) - set("mvsk"):
            raise ValueError(f"moments must consist of the letters m, v, s and k, not {moments!r}.")
        known = {
            "m": self.mean,
            "v": self.var,
            "s": lambda: self._each(lambda x: expectations.standardised_moment(x, 3)),
            "k": lambda: self._each(lambda x: expectations.standardised_moment(x, 4)) - 3,
        }
        found = tuple(known[letter]() for letter in known if letter in moments)
        return found[0] if len(found) == 1 else found

    def entropy(self) -> Any:
        """Minus the mean of ``logpdf``."""
        return self._each(expectations.entropy)

    @strict
    def expect(
        self,
        func: Callable[[Any], Any] | None = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
        conditional: bool = False,
    ) -> Any:
        """The mean of a function of the outcome.

        Parameters
        ----------
        func : callable, optional
            By default the outcome itself. More than 100,000 counts into a tail, it is taken for
            smooth and called at fractions too.
        lb, ub : float or array_like, optional
            Only the values between these, both included, count.
        conditional : bool
            Divide by the probability of that range.

        Returns
        -------
        scalar or ndarray
        """
        low = np.asarray(-np.inf if lb is None else lb, dtype=float)
        high = np.asarray(np.inf if ub is None else ub, dtype=float)
        if func is None and np.all((low == -np.inf) & (high == np.inf)):
            return self.mean() + np.zeros(np.broadcast_shapes(low.shape, high.shape))

        def integral(function: Callable[[Any], Any]) -> Any:
            return self._each(lambda x, a, b: expectations.expect(x, function, a, b), low, high)

        total = integral(func or np.asarray)
        return total / integral(np.ones_like) if flag("conditional", conditional) else total

    def _each(self, function: Callable[..., float], *arguments: ArrayLike) -> Any:
        """A function of one distribution and of single numbers, broadcast over all of them."""
        shape = np.broadcast_shapes(self._mixture.shape, *map(np.shape, arguments))
        flat = self._mixture.map(lambda x: np.broadcast_to(x, shape).reshape(-1, 1))
        columns = [np.broadcast_to(x, shape).ravel().tolist() for x in arguments]
        with np.errstate(all="ignore"):
            found = [
                function(flat.map(operator.itemgetter(i)), *(x[i] for x in columns))
                for i in range(len(flat.log_zero))
            ]
        return np.reshape(found, shape)[()]

    @strict
    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: Any = None,
        *,
        rng: Any = None,
    ) -> Any:
        """Draw from the distribution.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. The default is that of the parameters.
        random_state, rng : optional
            Anything that ``numpy.random.default_rng`` takes, under scipy's name or ours.

        Returns
        -------
        scalar or ndarray
            Counts are integers, unless one is too large for 64 bits.
        """
        if rng is not None and random_state is not None:
            raise TypeError("Give rng or random_state, not both.")
        source = generator(random_state if rng is None else rng)
        own = self._mixture.shape
        shape = own if size is None else tuple(np.atleast_1d(size).tolist())
        if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1])):
            raise ValueError(f"size={size} does not end in the parameters' shape, {own}.")
        if self._shares is not None and np.prod(own) > 1:
            warn(
                "rvs gives every row random effects of its own, so the rows of a group are drawn "
                "apart and their totals vary too little. To draw whole groups, use the results' "
                "simulate()."
            )
        with np.errstate(all="ignore"):
            draws = self._mixture.sample(source, shape)
        countable = self._baseline.discrete and np.all(draws < 2.0**63)
        return (draws.astype(np.int64) if countable else draws)[()]

    def to_hurdle(self) -> Distribution:
        """The same distribution as a hurdle, whose ``phi`` is the whole probability of zero."""
        mixture = self._mixture
        return self._as(HURDLE, mixture.log_zero, mixture.log_nonzero)

    def _as(self, zeros: Zeros, log_phi: Array, log_rest: Array) -> Distribution:
        self._require_parameters()
        return Distribution(
            self._baseline, zeros, log_phi, log_rest, self._canonical, self._mean_caveat
        )

    def to_inflated(self) -> Distribution:
        """The same distribution as a zero-inflated one.

        Raises
        ------
        ValueError
            If there are fewer zeros than the baseline has by itself.
        """
        self._require_parameters()
        if not self._zeros.truncates:
            return self._as(INFLATED, self._log_phi, self._log_rest)
        log_rest = self._mixture.log_weight
        if np.any(log_rest > 1e-12):
            own = np.exp(self._baseline.log_zero(*constants(self._canonical)).value)
            phi, own = (
                np.broadcast_to(x, np.shape(log_rest))[log_rest > 1e-12][0]
                for x in (self.params["phi"], own)
            )
            raise ValueError(
                f"phi = {phi:.6g} is below the baseline's own P(0) = {own:.6g}. Inflation can only "
                "add zeros, so this hurdle has no zero-inflated form."
            )
        log_rest = np.minimum(log_rest, 0)
        return self._as(INFLATED, log_complement(log_rest), log_rest)


def _probabilities(name: str, given: ArrayLike) -> Array:
    found = np.asarray(given, dtype=float)
    if (outside := found[(found < 0) | (found > 1)]).size:
        raise ValueError(f"{name} must lie between 0 and 1, not {outside[0]:g}.")
    return found


def from_natural(baseline: Baseline, zeros: Zeros, given: dict[str, ArrayLike]) -> Distribution:
    """The distribution with these named parameters, checked."""
    given = {"lam" if name == "lambda" else name: value for name, value in given.items()}
    names = [
        "lam" if parameter.name == "lambda" else parameter.name for parameter in baseline.natural
    ]
    needed = ["phi"] * zeros.has_part + names + ["n"] * baseline.known_trials
    if baseline.known_trials and "trials" in given and "n" not in given:
        given["n"] = given.pop("trials")
    owner = f"{zeros.prefix}{baseline.name}.distribution()"
    check_keywords(owner, given, needed)
    if missing := [name for name in needed if name not in given]:
        raise TypeError(f"{owner} needs {', '.join(needed)}; missing: {', '.join(missing)}.")

    def number(name: str, valid: Callable[[Array], Mask], wanted: str) -> Array:
        value = np.array(given.get(name, 0.0))
        if value.dtype.kind not in "iuf":
            raise TypeError(f"{name} must be a number or an array of numbers, not {given[name]!r}.")
        if not np.all(valid(value)):
            raise ValueError(f"{name} must be {wanted}, not {value[~valid(value)].flat[0]:g}.")
        return value.astype(float)

    phi = number("phi", lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
    natural = []
    for name, limits in zip(names, baseline.natural):
        wanted = f"strictly between {limits.lower:g} and {limits.upper:g}"
        natural.append(number(name, lambda x: (x > limits.lower) & (x < limits.upper), wanted))  # noqa: B023
    if "n" in names:
        number("n", lambda x: x >= 1, "at least 1")
    whole = "a whole number of at least 1"
    trials = (
        [number("n", lambda x: (x >= 1) & (x % 1 == 0), whole)] if baseline.known_trials else []
    )
    np.broadcast_shapes(phi.shape, *(x.shape for x in (*natural, *trials)))
    with np.errstate(divide="ignore"):
        return Distribution(
            baseline,
            zeros,
            np.log(phi),
            np.log1p(-phi),
            (*values(baseline.from_natural(*constants(natural))), *trials),
        )
