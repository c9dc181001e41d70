"""A failed check in plain words. ``z`` is its first standardised sum, data less model."""

from __future__ import annotations

import keyword

from .._fitting.record import Fit
from .._fitting.smooth_checks import TOO_SMALL
from .._inference.goodness_of_fit.fit_checks import PREDICTOR, Check
from .._input.arguments import RULES
from .._input.formula_text import is_bare, names_in

# For each baseline, those that allow more spread or a longer tail, and less.
_WIDER = {
    "Poisson": "NegativeBinomial",
    "Geometric": "NegativeBinomial",
    "NegativeBinomial": "BetaNegativeBinomial",
    "GeneralizedPoisson": "BetaNegativeBinomial",
    "ConwayMaxwellPoisson": "NegativeBinomial",
    "Binomial": "BetaBinomial",
    "TruncatedNormal": "Gamma",
    "BetaBinomial": "BetaNegativeBinomial",
    "Exponential": "Gamma",
    "HalfNormal": "Gamma",
    "Normal": "Gamma",
    "Gamma": "LogNormal",
}
_NARROWER = {
    "Geometric": "NegativeBinomial",
    "Poisson": "GeneralizedPoisson",
    "NegativeBinomial": "GeneralizedPoisson",
    "Exponential": "Gamma",
    "HalfNormal": "Gamma",
    "LogNormal": "Gamma",
    "Gamma": "TruncatedNormal",
}
_TWO_PART = {"Tobit": "Tweedie, HurdleGamma or HurdleLogNormal", "Tweedie": "HurdleLogNormal"}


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


def _curve(fit: Fit, name: str, argument: str) -> str:
    """The term that lets a part bend with this variable."""
    formula = fit.spec.formula
    if formula is None or name not in formula.variables:
        return f"a square or a spline of {name}"
    if any(x.argument == argument and name in names_in(x.code) for x in fit.layout.smooths):
        return f"an interaction with {name}, or a larger k for its smooth,"
    code = name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"
    terms = formula.designs[argument].terms if argument in formula.designs else []
    return f"s({code})" + f" in place of {code}" * any(x["factors"] == [code] for x in terms)


def _unsmoothed(fit: Fit) -> list[str]:
    """A smooth for each number that enters the main part as it stands."""
    formula = fit.spec.formula
    if formula is None or formula.frame is None:
        return ["splines"]
    codes = [x["factors"][0] for x in formula.designs["exog"].terms if len(x["factors"]) == 1]
    numbers = [x for x in codes if is_bare(x) and formula.factors[x].levels is None]
    return [f"s({x})" for x in numbers if formula.frame[names_in(x)[-1]].nunique() > 2]


def _on_spread(fit: Fit, check: Check) -> str:
    family, name = fit.family, check.variable
    if not family.baseline.shapes:
        return f"Try {family.zeros.prefix}{_WIDER[family.baseline.name]}, with dispersion=."
    other = f", or p={3 - family.p}" if family.p else ""
    if name == PREDICTOR:
        return f"Try the main part's terms in dispersion={other}."
    if check.power > 1:
        return f"Try {_curve(fit, name, 'exog_disp')} in dispersion=."
    if name in RULES:
        term = name if name.startswith("offset") else f"log of the {name}"
        return f"Try the {term} in dispersion={other}."
    return (
        f"Try {name} in dispersion=." if family.dispersed else f"Try dispersion='~ {name}'{other}."
    )


def advice_on(fit: Fit, check: Check, z: float) -> str:
    family, name = fit.family, check.variable
    baseline, prefix = family.baseline.name, family.zeros.prefix
    if check.kind == "zeros" and not family.zeros.has_part:
        inflated = f"ZeroInflated{baseline} or " * bool(
            family.baseline.mass_at_zero and (z > 0 or name)
        )
        return f"Try {inflated}Hurdle{baseline}."
    if check.kind == "zeros" and not name:
        return f"Try Hurdle{baseline}, which fits any share of zeros."
    if check.kind == "spread":
        return _on_spread(fit, check)
    if name:
        part = "main part" if check.kind == "mean" else "zero part, after '|'"
        if name == PREDICTOR:
            if any(TOO_SMALL in note for note in fit.estimates.cautions):
                return "First raise k, as the fit's warning says."
            terms = _unsmoothed(fit) if check.kind == "mean" else []
            smooths = f"{' and '.join(terms)}, or " if terms else ""
            return f"Try {smooths}interactions in the {part}."
        term = f"the log of the {name}" if name in ("exposure", "trials") else name
        if check.power > 1 or (check.power and len(check.columns) > 1):
            term = _curve(fit, term, "exog" if check.kind == "mean" else "exog_infl")
        return f"Try {term} in the {part}."
    if baseline in _TWO_PART:
        return f"Try {_TWO_PART[baseline]}, or compare them all with select_model."
    other = (_WIDER if z > 0 else _NARROWER).get(baseline)
    shaped = check.kind == "dispersion" and family.baseline.shapes
    if check.kind == "distribution" or shaped or other is None:
        return "See where in plot_rootogram(), and compare baselines with select_model."
    return f"Try {prefix}{other}."
