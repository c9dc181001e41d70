"""What each kind of fit can do.

One table gives the refusals, the grid of the contract tests and the table in the manual. An
operation works on every kind of fit that its row does not name.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._checks import NotValid
from .._distributions.zeros import TRUNCATED
from .._estimation.estimates import Estimates
from .._input.grouping_checks import CROSSED
from .._input.specification import Specification


class Kind(NamedTuple):
    """A kind of fit: how to tell it, and why it rules some operations out."""

    reason: str
    of_model: Callable[[Specification], bool] = lambda _: False
    of_estimates: Callable[[Estimates], bool] = lambda _: False


def _two_way_or_serial(found: Estimates) -> bool:
    clusters = found.clusters
    if found.cov_type in ("cluster", "survey"):
        return clusters is None or clusters.shape[1] > 1
    return found.cov_type != "nonrobust" and not found.cov_type.upper().startswith("HC")


KINDS = {
    "survey": Kind(
        "with sampling weights or a survey design the rows are not independent, equal draws",
        lambda spec: spec.is_weighted,
        lambda found: found.cov_type == "survey",
    ),
    "quasi": Kind("a quasi-Poisson model describes the mean alone", lambda spec: spec.family.quasi),
    "robust": Kind(
        "a likelihood ratio trusts the whole model, which a robust cov_type does not",
        of_estimates=lambda found: found.cov_type != "nonrobust",
    ),
    "random effects": Kind(
        "it needs independent rows, and this model has random effects",
        lambda spec: bool(spec.family.terms),
    ),
    "crossed": Kind(CROSSED, lambda spec: spec.layout.crossed),
    "constraints": Kind(
        "it would refit the model without its constraints",
        of_estimates=lambda found: found.constraints is not None and found.penalty is None,
    ),
    "penalty": Kind(
        "it would treat the model as fitted without its penalty",
        of_estimates=lambda found: found.penalty is not None,
    ),
    "HAC or two-way": Kind(
        "it resamples rows or one kind of cluster, which would ignore the dependence that "
        "cov_type allows for",
        of_estimates=_two_way_or_serial,
    ),
    "truncation": Kind(
        "with truncation= no zero can be seen", lambda spec: spec.family.zeros == TRUNCATED
    ),
    "censoring": Kind(
        "it compares the values with their predictions, which are those before censoring",
        lambda spec: spec.is_censored,
    ),
    "smooths": Kind(
        "it would treat the smooths as unpenalised, or their smoothness as known",
        lambda spec: bool(spec.layout.smooths),
    ),
    "continuous": Kind(
        "it is for count models, and this baseline is continuous",
        lambda spec: not spec.family.baseline.discrete,
    ),
}

_WALD = "Use Wald tests."
_SPLINE = "Use a spline of fixed size, such as bs(x, df=4)."
_FULL_MODEL = "Fit HurdleGamma or another full model."
_NO_LIKELIHOOD = {"survey": _WALD, "quasi": _WALD}
_RESTRICTED = dict.fromkeys(
    ("constraints", "penalty"), "Use fit(), with fewer terms or an offset in their place."
)
_SIMULATES = {
    "survey": "Use Wald or score tests, or test the unweighted model.",
    "quasi": "Use Wald or score tests.",
    **_RESTRICTED,
}

# For each operation, the kinds of fit that it refuses, each with the way out.
REFUSALS: dict[str, dict[str, str]] = {
    "aic": {"quasi": _WALD},
    "bic": {"survey": "Use Wald tests or aic.", "quasi": _WALD},
    "llr": _NO_LIKELIHOOD,
    "llr_pvalue": {**_NO_LIKELIHOOD, "smooths": "Use anova."},
    "start_params, or another method": {"smooths": "Use fit() as it is."},
    "fit_constrained or fit_regularized": {"smooths": _SPLINE},
    "im_ratio, tic or gbic": dict.fromkeys(("smooths", "crossed"), "Use aic or bic."),
    "covjac": dict.fromkeys((*_NO_LIKELIHOOD, "crossed", "smooths"), "Use cov_params()."),
    "loglikeobs and score_obs": {"crossed": "Use loglike and score."},
    "fisher_information": {"random effects": "Use cov_params(), from the observed information."},
    "conf_int(method='profile')": {
        **dict.fromkeys((*_NO_LIKELIHOOD, "smooths"), "Use method='wald' or 'bootstrap'."),
        **_RESTRICTED,
    },
    "bootstrap": {
        **_RESTRICTED,
        "HAC or two-way": "Use Wald intervals.",
        "crossed": "Use Wald or profile intervals.",
    },
    "score_test": {
        "random effects": "Fit the wider model, and use a Wald test or lr_test.",
        "penalty": "Use fit().",
        "smooths": "Fit the wider model, and use anova.",
    },
    "permutation_test": {
        **_RESTRICTED,
        **dict.fromkeys(("survey", "HAC or two-way"), _WALD),
        **dict.fromkeys(("crossed", "smooths"), "Use anova or lr_test."),
    },
    "anova(test='lr')": dict.fromkeys(
        ("survey", "quasi", "robust", "constraints", "penalty", "smooths"), "Use test='wald'."
    ),
    "check_fit": _SIMULATES,
    "ks_test": _SIMULATES,
    "lr_test": _SIMULATES,
    "lr_test(method='chi2')": {
        **_NO_LIKELIHOOD,
        **_RESTRICTED,
        "robust": _WALD,
        "smooths": "Use anova, or the bootstrap.",
    },
    "method='A' or 'B'": {**_SIMULATES, "random effects": "Use method='parametric'."},
    "vuong_test": {**_SIMULATES, "crossed": "Use lr_test or compare_models."},
    "compare_models": {"quasi": _WALD},
    "compare_models(n_folds=)": {
        "quasi": _WALD,
        **dict.fromkeys(
            ("constraints", "penalty", "HAC or two-way", "crossed"), "Leave n_folds out."
        ),
    },
    "zero_test": {
        **_NO_LIKELIHOOD,
        **_RESTRICTED,
        **dict.fromkeys(("truncation", "smooths"), "Use check_fit."),
        "continuous": "Use lr_test against the model with a zero part, or check_fit.",
    },
    "get_diagnostic": {
        "continuous": "Use quantile_residuals, plot_qq or ks_test.",
        **_NO_LIKELIHOOD,
        **dict.fromkeys(("random effects", "censoring", "smooths"), "Use check_fit."),
    },
    "get_diagnostic's Poisson tests": {**_NO_LIKELIHOOD, **_RESTRICTED},
    "get_influence": {
        "random effects": "See random_effects and quantile_residuals.",
        "smooths": "See quantile_residuals.",
    },
    "results_zero and results_count": dict.fromkeys(
        ("random effects", "smooths"), "Read the estimates from the whole fit."
    ),
    "a hurdle part's aic": _NO_LIKELIHOOD,
    "a hurdle part's residuals": {"censoring": "Use the whole fit's resid."},
    "get_distribution": {"quasi": _FULL_MODEL},
    "simulate": {"quasi": _FULL_MODEL},
    "variance_explained": {"quasi": "Use prsquared, the share of the deviance that is explained."},
    "quantile_residuals": {"quasi": _FULL_MODEL},
    "plot_rootogram": {"quasi": _FULL_MODEL},
    "plot_cdf": {"quasi": _FULL_MODEL},
    "plot_qq": {"survey": "Use plot_cdf or plot_rootogram.", "quasi": _FULL_MODEL},
}


def is_of_kind(kind: str, spec: Specification, estimates: Estimates | None = None) -> bool:
    known = KINDS[kind]
    return known.of_model(spec) or (estimates is not None and known.of_estimates(estimates))


def refusal(operation: str, spec: Specification, estimates: Estimates | None = None) -> str:
    """Why this model, or this fit of it, cannot do the operation. Empty if it can."""
    for kind, way_out in REFUSALS[operation].items():
        if is_of_kind(kind, spec, estimates):
            return f"{operation} is not valid here: {KINDS[kind].reason}. {way_out}"
    return ""


def require(operation: str, spec: Specification, estimates: Estimates | None = None) -> None:
    if reason := refusal(operation, spec, estimates):
        raise NotValid(reason)
