"""Exponentiated coefficients, under the names by which they are published."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._checks import warn
from ..._fitting.record import Fit
from ..._fitting.uncertainty import two_sided
from ..._input.arguments import PARTS
from ..comparison.few_clusters import announce, coefficients_caution
from .intervals import wald

_OF_LINK = {"logit": "odds", "cloglog": "hazard"}
_OF_INTERCEPT = {"LogNormal": "median", "HalfNormal": "scale", "BetaNegativeBinomial": "scale"}


def _subjects(fit: Fit, part: str) -> tuple[str | None, str | None]:
    """What the exponential of this part's predictor is, and what that of a slope is a ratio of.

    They differ where the mean is a constant multiple of that exponential.
    """
    family, baseline = fit.family, fit.family.baseline
    if part == "exog_infl":
        subject = _OF_LINK.get(family.link.name)
        return subject, subject
    if part == "exog_ones":
        return "odds", "odds"
    if part == "exog_disp":
        shape = baseline.dispersion
        subject = "odds" if shape.upper == 1 else f"1 + {shape.name}" if shape.lower else shape.name
        return subject, subject
    level = _OF_INTERCEPT.get(baseline.name, baseline.ratio_of)
    if baseline.name == "LogNormal" and family.dispersed:
        return level, level  # the mean moves with sigma too
    if baseline.name == "BetaNegativeBinomial" and fit.params[fit.spec.place_of("alpha")] <= 1:
        return level, level  # there is no mean
    return level, baseline.ratio_of


def _suffix(fit: Fit, part: str) -> str:
    if part == "exog_infl":
        return " of a zero" if fit.family.truncated else " of an extra zero"
    if part == "exog_disp" and fit.family.baseline.dispersion.upper == 1:
        return " of rho"
    return " of a one" if part == "exog_ones" else ""


def _applies_to(fit: Fit, part: str) -> str:
    """With a zero part or random effects, a ratio is not one of the outcome's own means."""
    family = fit.family
    values = "counts" if family.baseline.discrete else "values"
    if part == "exog_disp":
        return "dispersion"
    if part == "exog_infl":
        found = "zero part"
    elif part == "exog" and family.baseline.mass_at_one:
        found = "shares between 0 and 1"
    elif not family.baseline.mass_at_zero:
        found = "non-zero values" if family.zeros.has_part else "outcome"
    elif family.truncated:
        found = f"{values} before truncation"
    else:
        found = f"{values} without extra zeros" if family.zeros.has_part else "outcome"
    return f"{found}, at random effects of 0" if family.terms else found


def _are_levels(fit: Fit, part: str) -> list[bool]:
    """Which columns are intercepts: a constant, or a factor's levels in place of one."""
    columns, formula = fit.layout.columns[part], fit.spec.formula
    found = np.isin(columns, ("const", "Intercept"))
    if formula is not None and part in formula.designs:
        coding = formula.designs[part]
        for term in coding.terms:
            if len(term["blocks"]) != 1:
                continue
            block = term["blocks"][0]
            matrices = [matrix for matrix, _ in block["contrasts"].values()]
            one_each = all(np.array_equal(x, np.eye(len(x))) for x in matrices)
            if one_each and len(matrices) == len(block["factors"]):
                places = coding.of_term(term)
                found[places[places >= 0]] = True
    elif fit.spec.rows is not None and part in fit.spec.data.arrays and not found.any():
        design = fit.spec.data.arrays[part]
        ones = np.all(design == 1, axis=0)
        dummies = np.isin(design, (0, 1)).all(axis=0)
        partition = np.all(design[:, dummies].sum(axis=1) == 1)
        found[:] = dummies if partition else ones
    return found.tolist()


def table(fit: Fit, names: list[str], alpha: float) -> pd.DataFrame:
    if not any(fit.layout.columns.values()):
        raise ValueError("Ratios need covariates, and this model has none.")
    kinds: list[str | None] = []
    applies_to = []
    without = []
    for part in fit.layout.columns:
        level, subject = _subjects(fit, part)
        suffix = _suffix(fit, part)
        if subject is None:
            without.append(PARTS[part].name)
        for is_level in _are_levels(fit, part):
            kind = f"baseline {level}{suffix}" if is_level else f"{subject} ratio{suffix}"
            kinds.append(None if subject is None else kind)
            applies_to.append(_applies_to(fit, part))
    reason = f"The coefficients of the {' and '.join(without)} part are no logs of ratios."
    if not any(kinds):
        raise ValueError(f"{reason} Use get_margeff.")
    if without:
        warn(f"{reason} They are left out: use get_margeff.")
    announce(coefficients_caution(fit))
    kept = np.flatnonzero([bool(kind) and not x for kind, x in zip(kinds, fit.in_smooth)])
    params, errors, ends = fit.params[kept], fit.errors[kept], wald(fit, alpha)[kept]
    with np.errstate(all="ignore"):
        columns_by_name = {
            "ratio": np.exp(params),
            "se": np.exp(params) * errors,
            "ci_lower": np.exp(ends[:, 0]),
            "ci_upper": np.exp(ends[:, 1]),
            "pvalue": np.where(errors > 0, two_sided(params / errors, fit.df), np.nan),
            "kind": [kinds[i] for i in kept],
            "applies_to": [applies_to[i] for i in kept],
        }
    return pd.DataFrame(columns_by_name, np.array(names)[kept])
