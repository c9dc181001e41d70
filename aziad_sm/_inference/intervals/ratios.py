"""Exponentiated coefficients, under the names by which they are published."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._checks import warn
from ..._fitting.record import Fit
from ..._fitting.uncertainty import two_sided
from ..._input.arguments import PARTS
from .intervals import wald

_OF_LINK = {"logit": "odds", "cloglog": "hazard"}


def _subject(fit: Fit, part: str) -> tuple[str | None, str]:
    """What the exponential of this part's predictor is, and of what."""
    family = fit.family
    if part == "exog_infl":
        return _OF_LINK.get(
            family.link.name
        ), " of a zero" if family.truncated else " of an extra zero"
    if part == "exog_disp":
        shape = family.baseline.shapes[-1]
        return (
            ("odds", " of rho")
            if shape.upper == 1
            else ("1 + " * bool(shape.lower) + shape.name, "")
        )
    return family.baseline.ratio_of, ""


def table(fit: Fit, names: list[str], alpha: float) -> pd.DataFrame:
    if not fit.layout.regression:
        raise ValueError("Ratios need covariates, and this model has none.")
    kinds, without = list[str | None](), []
    for part, columns in fit.layout.columns.items():
        subject, of = _subject(fit, part)
        without += [PARTS[part].name] * (subject is None)
        kinds += [
            subject
            and (
                f"baseline {subject}{of}" if x in ("const", "Intercept") else f"{subject} ratio{of}"
            )
            for x in columns
        ]
    reason = f"The coefficients of the {' and '.join(without)} part are no logs of ratios."
    if not any(kinds):
        raise ValueError(f"{reason} Use get_margeff.")
    if without:
        warn(f"{reason} They are left out: use get_margeff.")
    kept = np.flatnonzero([bool(kind) for kind in kinds])
    params, errors, ends = fit.params[kept], fit.errors[kept], wald(fit, alpha)[kept]
    with np.errstate(all="ignore"):
        columns_by_name = {
            "ratio": np.exp(params),
            "se": np.exp(params) * errors,
            "ci_lower": np.exp(ends[:, 0]),
            "ci_upper": np.exp(ends[:, 1]),
            "pvalue": np.where(errors > 0, two_sided(params / errors, fit.df), np.nan),
            "kind": [kind for kind in kinds if kind],
        }
    return pd.DataFrame(columns_by_name, np.array(names)[kept])
