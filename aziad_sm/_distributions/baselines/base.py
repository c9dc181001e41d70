"""What every baseline distribution provides.

A baseline has up to four sets of parameters. For the negative binomial they are:

  canonical   (mean, r)          what it computes in, chosen for accuracy
  natural     (r, p)             what a fit without covariates reports
  regression  (log mean, alpha)  the main predictor, and then the *shapes*
  search      (level, r)         what the optimiser moves; for counts only, see ``counts.py``

Methods named ``from_...`` convert to the canonical parameters, and ``to_...`` from them. ``params``
always means the canonical ones, followed by the number of trials if the data give it. They are
arrays that broadcast against the outcome ``y``, or jets (``_numerics/jets.py``) where derivatives
may be wanted.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._numerics.jets import Jet, compose, constants, values
from ..._numerics.types import Array, Ints, Mask, Real, Selection

Params = tuple[Array, ...]
Jets = tuple[Jet, ...]
Start = tuple[Real, ...]  # parameters of which some may be the same for a whole batch

Rule = tuple[Ints, Array, Array]  # some elements, and their nodes and probabilities by row

INTERCEPT = "intercept"  # in a Limit, the constant of the main part under whatever name
COEFFICIENTS = "coefficients"  # and all of that part


@dataclass(frozen=True)
class Parameter:
    """A parameter's name and open range."""

    name: str
    lower: float = 0.0
    upper: float = np.inf
    may_be_zero: bool = False  # there the baseline is its simpler limit, such as the Poisson

    def link(self, value: Real) -> Array:
        """On the whole line: the logit of a probability, or the log of the way from ``lower``."""
        return special.logit(value) if self.upper == 1 else np.log(value - self.lower)

    def from_link(self, predictor: Jet) -> Jet:
        return predictor.expit() if self.upper == 1 else predictor.exp() + self.lower


@dataclass(frozen=True)
class Extent:
    """The scales of each sample of a batch, against which a shape counts as tiny or huge.

    A shape well below ``small`` or well above ``large`` gives a distribution that the sample cannot
    tell from the limit. ``largest`` is the largest value. These three have an element for each
    sample. ``lowest_count`` is 1 where only the non-zero counts are modelled, and 0 otherwise.
    """

    small: Array
    large: Array
    largest: Array
    lowest_count: float

    def take(self, rows: Selection) -> Extent:
        return Extent(self.small[rows], self.large[rows], self.largest[rows], self.lowest_count)

    def tiny(self, shape: Array) -> Mask:
        return shape < 1e-5 * self.small

    def huge(self, shape: Array) -> Mask:
        return shape > 1e5 * self.large


@dataclass(frozen=True)
class Limit:
    """A boundary of the parameter space, such as the negative binomial's Poisson limit.

    ``reached`` says which fits of a batch lie there. ``phrase`` goes into a result's ``boundary``,
    and ``advice`` into its note, with the class's prefix (such as "Hurdle") in place of
    ``{model}``.

    ``ends`` maps each affected parameter to the value that it tends to: NaN if any value will do,
    and None if it keeps its estimate. Holding the parameters in ``held`` fixed leaves a regular
    model, which gives the others their errors. Both may name natural and regression parameters.
    """

    reached: Mask
    phrase: str
    advice: str
    held: tuple[str, ...]
    ends: dict[str, float | None]

    def unless(self, excluded: Mask) -> Limit:
        return replace(self, reached=self.reached & ~excluded)


class Baseline(ABC):
    """A family of distributions, before any treatment of zeros."""

    name: str
    label: str
    natural: tuple[Parameter, ...]
    shapes: tuple[Parameter, ...] = ()
    ratio_of: str | None = "mean"  # what the exponential of a slope is a ratio of
    variance_power: int | None = None  # statsmodels' p, for the baselines that take it
    var_power: float | None = None  # a Tweedie's, if it is fixed
    discrete = False
    mass_at_zero = False  # zero has a probability of its own, and not a density
    allows_zero = True
    allows_negative = False
    upper = np.inf  # every value lies below it
    known_trials = False
    bounded = False  # the first natural parameter is the end of the support
    predictor_bound = 150.0  # keeps the square of its exponential within floating point
    contains: tuple[Baseline, ...] = ()  # special cases and limits with the same predictor
    also_contains: tuple[Baseline, ...] = ()  # those that the search reaches without their fits
    dispersion_place = -1  # which of the shapes can have covariates
    fits_tables = True  # without covariates, ``tables/`` can fit it
    takes_var_weights = False
    mass_at_one = False  # a last canonical parameter is the logit of that mass
    truncation = 0  # the counts from 1 to here are merged with zero
    grows_with_variance = False  # toward a limit the coefficients grow as the squared shape

    @property
    def takes_trials(self) -> bool:
        return self.known_trials or self.bounded

    @property
    def dispersion(self) -> Parameter:
        """The shape that can have covariates."""
        return self.shapes[self.dispersion_place]

    @property
    def untruncated(self) -> Baseline:
        return self

    def of_average(self, size: Array, *params: Jet) -> Jets:
        """The parameters of the mean of ``size`` values, if it ``takes_var_weights``."""
        raise NotImplementedError

    def from_natural(self, *natural: Jet) -> Jets:
        return natural

    def to_natural(self, *params: Array) -> Params:
        return params

    def from_regression(self, predictor: Jet, *shapes: Jet) -> Jets:
        return (predictor.exp(), *shapes)

    def to_regression(self, *params: Jet) -> Jets:
        return (params[0].log(), *params[1:])

    @abstractmethod
    def partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        """The log-density at ``y``.

        With ``derivatives`` the jet has the first and second ones, and its variable ``i`` is
        ``params[i]``.
        """

    @abstractmethod
    def tail_partials(self, y: Array, params: Params, derivatives: bool) -> Jet:
        """As ``partials``, for ``log P(Y >= y)``. The arrays are flat and of one length."""

    def log_density(self, y: Array, params: Jets, caps: Array | None = None) -> Jet:
        """The log-density, with derivatives by whatever ``params`` depend on.

        A value at or above its cap is censored, and gets the log-probability of that.
        """
        derivatives, at = any(jet.first for jet in params), values(params)
        found = self.partials(y, at, derivatives)
        if caps is not None and (censored := y >= caps).any():
            censored, cap, *own = np.broadcast_arrays(censored, caps, *at)
            tails = self.tail_partials(cap[censored], tuple(x[censored] for x in own), derivatives)
            found = found.replaced(censored, tails)
        return compose(found, params)

    def log_pdf(self, y: Array, *params: Array) -> Array:
        """The log of the mass or density at values within the support."""
        return self.partials(y, params, False).value

    def in_support(self, y: Array, *params: Array) -> Mask:
        above = self.allows_negative | (y > 0) | (self.allows_zero & (y == 0))
        return np.isfinite(y) & above & (y < self.upper)

    def log_zero(self, *params: Jet) -> Jet:
        """The log of the probability of zero."""
        return Jet(-np.inf)

    @abstractmethod
    def log_nonzero(self, *params: Jet) -> Jet:
        """The log of the probability of a value other than zero."""

    def nonzero(self, *params: Array) -> Array:
        """The probability of a value other than zero."""
        return np.exp(self.log_nonzero(*constants(params)).value)

    @abstractmethod
    def mean(self, *params: Jet) -> Jet:
        """The mean, infinite where it does not exist."""

    def mean_nonzero(self, *params: Jet) -> Jet:
        """The mean given a value other than zero."""
        return self.mean(*params) * (-self.log_nonzero(*params)).exp()

    @abstractmethod
    def var(self, *params: Jet) -> Jet:
        """The variance, infinite where it does not exist."""

    def moment_bound(self, *params: Array) -> Real:
        """The moments below this order are finite."""
        return np.inf

    def moments(self, *params: Array) -> tuple[Array, Array]:
        jets = constants(params)
        return self.mean(*jets).value, self.var(*jets).value

    @abstractmethod
    def cdf(self, y: Array, *params: Array) -> Array:
        """P(Y <= y), at finite values not below the support."""

    @abstractmethod
    def sf(self, y: Array, *params: Array) -> Array:
        """P(Y > y), at finite values not below the support."""

    @abstractmethod
    def log_far_tail(self, y: Array, upper: bool, *params: Array) -> Array:
        """The log of ``sf`` or ``cdf``, closely, where those underflow."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, *params: Array) -> Array:
        """One draw for each element of the parameters, which are flat and of one length."""

    @abstractmethod
    def nonzero_information(self, *params: Array) -> dict[tuple[int, int], Array]:
        """The covariance of the canonical score given a non-zero value, as an upper triangle."""

    @abstractmethod
    def nonzero_rule(self, *params: Array) -> tuple[Array, Array]:
        """Nodes and weights for expectations given Y != 0, both as ``(parameter sets, nodes)``.

        The parameters are flat, and each row of weights sums to one.
        """

    @abstractmethod
    def rules_below(self, cap: Array, *params: Array) -> Iterator[Rule]:
        """The non-zero values below a finite ``cap``, block by block, for flat arrays.

        The probabilities are those given Y != 0.
        """

    @abstractmethod
    def working_response(self, y: Array, mean: Array, trials: Array | None) -> Array:
        """The outcome on the scale of the predictor, for a least-squares start."""

    def shape_starts(self, spread: Array) -> Sequence[Params]:
        """Starting values for a regression's shapes: a tuple of them for each start.

        ``spread`` is, for each sample, the residual standard deviation of the least-squares fit to
        ``working_response``.
        """
        return [()]

    def embed(self, simpler: Baseline, *shapes: Array) -> Start:
        """The shapes at which this baseline equals ``simpler`` with the given ``shapes``.

        ``simpler`` is one of ``contains``. Its fit then serves as a start for this one.
        """
        raise NotImplementedError

    def limits(self, extent: Extent, regression: bool, *params: Array) -> list[Limit]:
        """This family's boundaries, each with the fits among ``params`` that have reached it."""
        return []

    def has_no_maximum(self, shapes: Array) -> Mask:
        """Which searches, with these shapes as (searches, shapes), ran to an infinite density."""
        return np.zeros(len(shapes), dtype=bool)

    def predictor_unit(self, predictor: float, *shapes: float) -> float:
        """A sizeable change in the predictor, or in the first natural parameter."""
        return 1.0

    # A copy sent to a worker must equal the original.
    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(type(self))
