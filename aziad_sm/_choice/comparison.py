"""``compare_models``: information criteria and held-out log-likelihoods, side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import generator, strict, warn, whole_number
from .._fitting.record import Fit, fit_of
from .._inference.comparison.cross_validation import cross_validate
from .._inference.comparison.refits import by_one_approximation
from .._inference.comparison.vuong import require_comparable


@strict
def compare_models(fits: Any, *, n_folds: int | None = None, rng: Any = None) -> pd.DataFrame:
    """Compare fits to the same rows by their information criteria, or on held-out rows.

    Parameters
    ----------
    fits : dict or list of results
        A dict's keys name the rows of the table. The fits of a list are named by their models.
    n_folds : int, optional
        Cross-validate with so many folds, which are the same for all fits. A fold keeps the groups
        of random effects and the clusters whole, and a frequency weight counts as repeated rows.
    rng : optional
        For the folds: anything that ``numpy.random.default_rng`` takes.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, in the order given: ``llf``, ``n_params``, ``aic``, ``aicc``, ``bic``,
        ``delta_aic`` (the gap to the lowest AIC) and Akaike's ``weight``. With ``n_folds`` also
        ``cv_llf``, the held-out log-likelihood of all rows, and ``cv_se``, the standard error of
        its gap to the highest. For surveys ``aic`` is design-based, and ``aicc`` and ``bic`` are
        NaN. ``attrs["notes"]`` repeats the warnings.

    Raises
    ------
    ValueError
        If the fits have different rows, outcomes or weights, if some have densities and others
        probabilities, or if one is a quasi-Poisson fit.

    Warns
    -----
    ModelWarning
        If the fits integrate their random effects by different rules. All are then compared by
        the coarsest, such as Laplace's approximation.
    """
    if n_folds is None and rng is not None:
        raise ValueError("rng draws the folds, so it needs n_folds.")
    if n_folds is not None:
        n_folds, rng = whole_number("n_folds", n_folds, 2), generator(rng)
    labels, given = _labelled(fits)
    names = [repr(label) for label in labels]
    for name, fit in zip(names, given):
        fit.require("compare_models" if n_folds is None else "compare_models(n_folds=)")
        require_comparable(given[0], fit, name, by_row=False)
        if fit.pseudo != given[0].pseudo:
            raise ValueError(
                f"Only one of {names[0]} and {name} has a survey design, so their criteria are not "
                "comparable. Fit both with the same cov_type."
            )
    found, notes = by_one_approximation(given)

    frame = pd.DataFrame([_criteria(fit) for fit in found], labels)
    frame["delta_aic"] = frame["aic"] - frame["aic"].min()
    frame["weight"] = special.softmax(-frame["delta_aic"].to_numpy() / 2)
    if n_folds is not None:
        held_out = cross_validate(dict(zip(names, found)), n_folds, rng)
        frame["cv_llf"], frame["cv_se"] = held_out.llf, held_out.errors
        notes += held_out.notes
    for note in notes:
        warn(note)
    for name, fit in zip(names, found):
        if not fit.estimates.converged:
            notes.append(f"The fit {name} did not converge, so its criteria are not reliable.")
            warn(notes[-1], ConvergenceWarning)
    frame.attrs["notes"] = notes
    return frame


def _labelled(fits: Any) -> tuple[list[Any], list[Fit]]:
    """Fits of one model in a list are told apart by their positions."""
    if not isinstance(fits, Iterable) or isinstance(fits, str):
        raise TypeError(f"fits must be a dict or a list of results, not {type(fits).__name__}.")
    named = isinstance(fits, (Mapping, pd.Series))
    items = list(fits.items() if named else enumerate(fits))  # type: ignore[attr-defined]
    if not items:
        raise ValueError("fits is empty.")
    found = [fit_of(results, f"fits[{key!r}]") for key, results in items]
    if named:
        return [key for key, _ in items], found
    models = [fit.family.name for fit in found]
    return [x if models.count(x) == 1 else f"{x} [{i}]" for i, x in enumerate(models)], found


def _criteria(fit: Fit) -> dict[str, float]:
    size, spare = fit.k_params, fit.layout.nobs - fit.k_params - 1
    correction = 2 * size * (size + 1) / spare if spare > 0 else np.inf
    return {
        "llf": fit.estimates.llf,
        "n_params": size,
        "aic": fit.aic,
        "aicc": np.nan if fit.pseudo else fit.aic + correction,
        "bic": np.nan if fit.pseudo else fit.bic,
    }
