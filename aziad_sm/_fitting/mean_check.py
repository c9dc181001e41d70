"""Whether the data support a fit's means, which a long tail can put far from them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._distributions.mixture import Mixture
from .._estimation.estimates import Estimates
from .._input.specification import Specification

_FACTOR = 1.5
_UNSEEN = 2.0


def mean_caveat(spec: Specification, mixture: Mixture, estimates: Estimates) -> str:
    """A warning with the way out, or nothing."""
    family, y, shares = spec.family, spec.data.arrays["endog"], spec.weights / spec.layout.nobs
    if family.baseline.allows_negative:
        return ""
    with np.errstate(all="ignore"):
        fitted = float(
            np.broadcast_to(replace(mixture, caps=None).moments()[0], (1, len(y)))[0] @ shares
        )
    observed = float(shares @ y)
    if spec.layout.n_censored:
        return (
            f"The fitted means average {fitted:.3g}, and the recorded values {observed:.3g}. So "
            f"most of the mean lies above the cap, where only the tail of {family.name} speaks "
            "for it. Compare the means of other baselines, or use probabilities and quantiles."
        ) * (fitted > _UNSEEN * observed)
    error = np.sqrt(shares @ (y - observed) ** 2 / spec.layout.nobs)
    if spec.groups is not None:
        # Groupings that cross each add their own variance.
        groupings = spec.data.arrays["groups"].T if spec.layout.crossed else spec.groups[None]
        sums = [np.bincount(x, shares * (y - observed)) for x in groupings.astype(np.intp)]
        error = np.sqrt(sum(x @ x for x in sums))
    if not np.isfinite(fitted) or not observed:
        return ""
    other = family.zeros.prefix + ("NegativeBinomial" if family.baseline.discrete else "Gamma")
    way_out = (
        "Its means and their marginal effects are not to be trusted. Use its probabilities and "
        "quantiles, or take means from "
        + ("a Poisson fit with robust errors." if other == family.name else f"{other}.")
    )
    if not 1 / _FACTOR < fitted / observed < _FACTOR and abs(fitted - observed) > 3 * error:
        return (
            f"The fitted means of {family.name} average {fitted:.3g}, and the data average "
            f"{observed:.3g}. {way_out}"
        )
    if family.baseline.name == "BetaNegativeBinomial":
        place = spec.place_of("alpha")
        alpha, spread = (
            estimates.params[place],
            np.sqrt(estimates.public(estimates.bread)[place, place]),
        )
        if alpha < min(2, 1 + 2 * spread):
            return (
                f"With alpha = {alpha:.3g} the mean of {family.name} rests on a tail beyond the "
                f"data, which do not rule out that it is infinite. {way_out}"
            )
    return ""
