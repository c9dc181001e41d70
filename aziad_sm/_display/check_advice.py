"""A failed check in plain words. ``z`` is its first standardised sum, data less model."""

from __future__ import annotations

from .._fitting.record import Fit
from .._inference.fit_checks import PREDICTOR, Check

# For each baseline, those that allow more spread or a longer tail, and less.
_WIDER = {
    "Poisson": "NegativeBinomial",
    "Geometric": "NegativeBinomial",
    "NegativeBinomial": "BetaNegativeBinomial",
    "BetaBinomial": "BetaNegativeBinomial",
    "Exponential": "Gamma",
    "HalfNormal": "Gamma",
    "Normal": "Gamma",
    "Gamma": "LogNormal",
}
_NARROWER = {
    "Geometric": "NegativeBinomial",
    "Poisson": "BetaBinomial",
    "NegativeBinomial": "BetaBinomial",
    "Exponential": "Gamma",
    "HalfNormal": "Gamma",
    "LogNormal": "Gamma",
    "Gamma": "Normal",
}


def finding_of(fit: Fit, check: Check, z: float) -> str:
    name, up = check.variable, z > 0
    if check.kind == "dispersion" and fit.family.baseline.shapes:
        return "The spread has another pattern than the fitted one."
    if not name:
        return {
            "distribution": "The non-zero values do not have the fitted shape.",
            "zeros": f"There are {'more' if up else 'fewer'} zeros than the model expects.",
            "dispersion": f"The values are {'more' if up else 'less'} spread than the model's.",
            "upper tail": f"The upper tail is {'longer' if up else 'shorter'} than the model's.",
        }[check.kind]
    subject = {"mean": "The mean", "spread": "The spread", "zeros": "The share of zeros"}[
        check.kind
    ]
    if not check.power:
        return f"{subject} differs between the levels of {name} in a way that the model misses."
    if check.power > 1 or len(check.columns) > 1:
        return f"{subject} does not follow the fitted curve in {name}."
    return f"{subject} {'rises above' if up else 'falls below'} the model's as {name} grows."


def advice_on(fit: Fit, check: Check, z: float) -> str:
    family, name = fit.family, check.variable
    baseline, prefix = family.baseline.name, family.zeros.prefix
    if check.kind == "zeros" and not family.zeros.has_part:
        inflated = f"ZeroInflated{baseline} or " * bool(
            family.baseline.discrete and (z > 0 or name)
        )
        return f"Try {inflated}Hurdle{baseline}."
    if check.kind == "zeros" and not name:
        return f"Try Hurdle{baseline}, which fits any share of zeros."
    if check.kind == "spread":
        return "Try another baseline or a missing covariate. Until then, use fit(cov_type='HC1')."
    if name:
        part = "main part" if check.kind == "mean" else "zero part, after '|'"
        if name == PREDICTOR:
            return f"Try interactions or splines in the {part}."
        term = f"the log of the {name}" if name in ("exposure", "trials") else name
        return f"Try {'a square or a spline of ' * (check.power > 1)}{term} in the {part}."
    other = (_WIDER if z > 0 else _NARROWER).get(baseline)
    shaped = check.kind == "dispersion" and family.baseline.shapes
    if check.kind == "distribution" or shaped or other is None:
        return "See where in plot_rootogram(), and compare baselines with select_model."
    return f"Try {prefix}{other}."
