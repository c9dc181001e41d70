"""The printed summaries of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from .._estimation.covariance.information import free_directions
from .._estimation.model.parts import DISPERSION, ONES
from .._fitting.integration_error import integration_cautions
from .._fitting.record import Fit
from .._fitting.uncertainty import two_sided
from .._inference.comparison.coefficient_notes import coefficient_notes
from .._inference.comparison.few_clusters import coefficients_caution, joint_caution
from .._inference.comparison.joint_tests import TooFewClusters, joint_wald_test
from .._inference.comparison.large_sample import against_no_effects
from .._inference.comparison.smooth_tests import smooth_tests
from .._inference.intervals.intervals import wald
from .._input.grouping import Grouping
from .._numerics.types import Array
from .report import Grid, Report, estimates_grid, number


@dataclass(frozen=True)
class Labels:
    """What a summary calls the outcome, the parameters and itself."""

    outcome: str
    parameters: Sequence[str]
    title: str | None


def _covariance(fit: Fit) -> str:
    found = fit.estimates
    if found.cov_type == "nonrobust":
        return f"inverse {found.information} information"
    if found.cov_type == "survey":
        return f"survey, {found.df_inference:g} design df"
    if found.cov_type == "cluster" and found.n_groups:
        return f"cluster-robust, {' and '.join(map(str, found.n_groups))} groups"
    lags = f", {found.cov_options['maxlags']} lags" if "maxlags" in found.cov_options else ""
    return f"robust ({found.cov_type}{lags})"


def _all_slopes(fit: Fit) -> tuple[float, str]:
    """The p-value of the Wald test that every slope is zero, and any caution about it."""
    found, slopes, size = fit.estimates, fit.slopes, int(fit.df_model)
    if not size:
        return np.nan, ""
    whitening = free_directions(found.standard_cov[np.ix_(slopes, slopes)], inverse=True)
    contrasts = np.linalg.inv(found.transform)[slopes].astype(float)
    statistic = float(np.sum((contrasts @ fit.params @ whitening) ** 2))
    try:
        test = joint_wald_test(fit, statistic, size, found.use_t)
    except TooFewClusters as error:
        return np.nan, f"There is no Wald p-value. {error}"
    if whitening.shape[1] < slopes.sum():
        return np.nan, ""
    return test.pvalue, joint_caution(fit, test, contrasts, "all slopes")


def _on_clusters(fit: Fit) -> list[str]:
    found, notes = fit.estimates, []
    if fit.spec.rows is not None or not any(x.startswith("Too few") for x in found.cautions):
        notes.append(coefficients_caution(fit))
    if fit.smooths:
        if found.cov_type in ("cluster", "HAC", "survey") and not fit.family.terms:
            notes.append(
                "The smoothness is chosen as if the rows were independent, so the curves may be "
                "too wiggly. Random effects for the clusters allow for that."
            )
    elif fit.layout.regression and fit.pseudo:
        notes.append(_all_slopes(fit)[1])
    elif fit.layout.regression and fit.df_model and found.cov_type in ("cluster", "HAC"):
        notes.append(
            f"The LLR p-value trusts the likelihood and ignores cov_type={found.cov_type!r}. "
            "Use wald_test()."
        )
    if (rule := found.cov_options.get("lonely_psu", "fail")) != "fail":
        notes.append(f"Strata with one group follow lonely_psu={rule!r}.")
    return [note for note in notes if note]


def _header(fit: Fit, outcome: str) -> list[list[str]]:
    """Rows of two label-value pairs."""
    family, layout, found = fit.family, fit.layout, fit.estimates
    left = {
        "Dep. Variable:": outcome,
        "Family:": family.label,
        "No. Observations:": str(layout.nobs),
        "No. Zeros:": f"{layout.n_zeros} ({layout.n_zeros / layout.nobs:.1%})",
        "Converged:": str(found.converged),
        "Covariance:": _covariance(fit),
    }
    if fit.pseudo:
        right = {"Pseudo-likelihood:": number(found.llf, 3, 14)}
        right["AIC:" if family.quasi else "Design AIC:"] = (
            "none" if family.quasi else number(fit.aic, 3, 14)
        )
        right["BIC:"] = "none"
    else:
        criteria = {"Log-Likelihood:": found.llf, "AIC:": fit.aic, "BIC:": fit.bic}
        right = {label: number(value, 3, 14) for label, value in criteria.items()}
    decimals = 2 * bool(fit.smooths)
    right.update(
        {
            "Df Residuals:": f"{fit.df_resid:.{decimals}f}",
            "Df Model:": f"{fit.df_model:.{decimals}f}",
        }
    )
    if layout.regression:
        left["Zero link:"] = family.link.name if family.zeros.has_part else "none"
        left["Method:"] = found.method
        right["LL-Null:"] = number(fit.llnull, 3, 14)
        right["Pseudo R-squ.:"] = f"{fit.prsquared:.4f}"
        if fit.smooths:
            right["Smoothness:"] = "REML"
        elif fit.pseudo:
            right["Wald p-value:"] = f"{_all_slopes(fit)[0]:.4g}"
        else:
            right["LLR p-value:"] = f"{fit.llr_pvalue:.4g}"
    else:
        right["Method:"] = found.method
    rows = [[*first, *second] for first, second in zip(left.items(), right.items())]
    return rows + [_on_groups(grouping) for grouping in layout.groupings]


def _on_groups(grouping: Grouping) -> list[str]:
    assert grouping.sizes is not None
    sizes = grouping.sizes[grouping.sizes > 0]
    ends = dict.fromkeys(f"{x:.0f}" for x in (sizes.min(), sizes.max()))
    return ["No. Groups:", f"{len(sizes)} ({grouping.name})", "Group sizes:", " to ".join(ends)]


def _notes(fit: Fit) -> list[str]:
    family, found, out = fit.family, fit.estimates, []
    if not found.converged:
        out.append("WARNING: the fit did not converge. These estimates are not the maximum.")
    out += [f"Boundary: {phrase}. {advice}" for phrase, advice in found.notes.items()]
    if found.affected.any() and not found.affected.all():
        out.append(
            "Standard errors of nan belong to parameters on the boundary. The others hold for "
            "the model at that boundary."
        )
    cautions = dict.fromkeys([*found.cautions, *coefficient_notes(fit)])
    out += filter(None, [*fit.layout.notes, *cautions, fit.mean_caveat])
    out += [x for x in [*smooth_tests(fit)[1], *_on_clusters(fit)] if x not in cautions]
    out += _on_effects(fit) if family.terms else []
    if family.zeros.has_part and fit.layout.regression:
        kind = "any zero" if family.truncated else "an extra zero"
        out.append(f"The {family.zeros.term}* coefficients model the probability of {kind}.")
    if part := family.part(ONES):
        out.append(f"The {part.prefix}* coefficients model the odds that a non-zero share is 1.")
    if part := family.part(DISPERSION):
        shape = family.baseline.dispersion
        out.append(
            f"The {part.prefix}* coefficients model "
            f"{part.link}({'1 + ' * bool(shape.lower)}{shape.name})."
        )
    if fit.spec.is_censored:
        cap = "their caps" if fit.layout.cap is None else f"{fit.layout.cap:g}"
        out.append(
            f"{fit.layout.n_censored} values are censored at {cap}. Predictions are of the outcome "
            "before censoring."
        )
    if "var_weights" in fit.layout.given:
        out.append(
            f"With var_weights, {family.baseline.dispersion.name} is that of a single value."
        )
    if family.baseline.name == "Tobit" and fit.layout.regression:
        out.append(
            "The main coefficients are effects on the normal before its negative values become 0. "
            "get_margeff() gives those on the outcome."
        )
    if fit.spec.is_weighted:
        out.append("Sampling weights, scaled to average 1. No. Zeros is not weighted.")
    if found.penalty is not None:
        out.append(
            f"An L1 penalty has set {found.n_constraints} coefficients to zero. Errors and "
            "p-values ignore the shrinkage and the selection: do not publish them."
        )
    elif found.constraints is not None:
        out.append(f"Estimated under {found.n_constraints} linear constraint(s).")
    if family.integer:
        out.append(f"{family.baseline.natural[0].name} is restricted to whole numbers.")
    if family.trials is not None:
        out.append(f"n is fixed at {family.trials:g} trials.")
    if family.baseline.name == "BetaNegativeBinomial":
        alpha = fit.params[fit.spec.place_of("alpha")]
        if alpha <= 2:
            missing = "mean and variance do" if alpha <= 1 else "variance does"
            out.append(f"With alpha = {alpha:.3g} the {missing} not exist (infinite).")
        if not fit.layout.regression and _near_ridge(fit):
            out.append(
                "r and beta are poorly told apart, so their Wald intervals are too narrow. "
                "Use conf_int(method='profile')."
            )
    return out


def _on_effects(fit: Fit) -> list[str]:
    family, found = fit.family, fit.estimates
    rule = f"adaptive quadrature, {'up to ' * (family.nodes is None)}{found.nodes} nodes an effect"
    out = [
        *integration_cautions(fit, grave=False),
        f"Random effects: {'Laplace approximation' if found.nodes == 1 else rule}.",
    ]
    if found.llf_without_effects is not None and not fit.pseudo:
        statistic, pvalue = against_no_effects(fit)
        relation = "=" if len(family.scales) == 1 else "<="
        out.append(
            f"Likelihood ratio against no random effects: {statistic:.2f}, "
            f"p {relation} {pvalue:.3g} by a mixture of chi-squares. "
            "An sd has no Wald test of 0."
        )
    return out


def _near_ridge(fit: Fit) -> bool:
    """Whether log(r / beta) is within four standard errors of zero."""
    r, _, beta = fit.params[-3:]
    slope = np.zeros((1, len(fit.params)))
    slope[0, -3], slope[0, -1] = 1 / r, -1 / beta
    return bool(np.log(r / beta) ** 2 < 16 * fit.uncertainty.of_contrasts(slope, slope)[0, 0])


def _columns(fit: Fit, labels: Labels, alpha: float) -> tuple[list[str], Array]:
    """The names and the numbers of all parameters but the coefficients of smooths."""
    if len(labels.parameters) != len(fit.params):
        raise ValueError(f"xname must have {len(fit.params)} names, not {len(labels.parameters)}.")
    with np.errstate(all="ignore"):
        ratios = np.where(fit.estimates.fixed | fit.sds, np.nan, fit.params / fit.errors)
    pvalues = two_sided(ratios, fit.df)
    columns = np.column_stack([fit.params, fit.errors, ratios, pvalues, wald(fit, alpha)])
    shown = np.flatnonzero(~fit.in_smooth).tolist()
    return [labels.parameters[i] for i in shown], columns[shown]


def _smooths(fit: Fit) -> pd.DataFrame:
    tests, letter = smooth_tests(fit)[0], "F" if fit.estimates.use_t else "chi2"
    rows = [
        [len(x.places), x.edf, test.df_num, test.statistic, test.pvalue]
        for x, test in zip(fit.smooths, tests.values())
    ]
    return pd.DataFrame(rows, list(tests), ["max df", "edf", "test df", letter, f"P>{letter}"])


def _title(fit: Fit, labels: Labels) -> str:
    return f"{fit.family.name} Results" if labels.title is None else labels.title


def summary(fit: Fit, labels: Labels, alpha: float) -> Report:
    names, columns = _columns(fit, labels, alpha)
    grids = [Grid(_header(fit, labels.outcome))]
    grids.append(estimates_grid(names, "coef", columns, fit.estimates.use_t, alpha))
    if fit.smooths:
        table = _smooths(fit)
        rows = [
            [name, f"{size:.0f}", f"{edf:.2f}", f"{df:.0f}", number(statistic, 2), f"{p:.3f}"]
            for name, size, edf, df, statistic, p in table.itertuples()
        ]
        grids.append(Grid(rows, ["", *table.columns]))
    return Report(_title(fit, labels), grids, _notes(fit))


def _cell(item: Any, float_format: str) -> str:
    if not isinstance(item, float):
        return str(item)
    return float_format % item if abs(item) < 1e5 else number(item)


class FrameSummary(summary2.Summary):
    """statsmodels' summary of data frames, rendered as a ``Report``."""

    def _report(self) -> Report:
        grids = []
        for frame, settings in zip(self.tables, self.settings):
            rows = [
                [_cell(item, settings["float_format"]) for item in row]
                for row in frame.itertuples(index=settings["index"])
            ]
            labels = [""] * settings["index"] + list(map(str, frame.columns))
            grids.append(Grid(rows, labels if settings["header"] else None))
        return Report(self.title or "", grids, self.extra_txt)

    def as_text(self) -> str:
        return self._report().as_text()

    def as_html(self) -> str:
        return self._report().as_html()

    def as_latex(self, label: str = "") -> str:
        return self._report().as_latex() + (rf"\label{{{label}}}" if label else "")


def frame_summary(fit: Fit, labels: Labels, alpha: float, float_format: str) -> FrameSummary:
    out, letter = FrameSummary(), "t" if fit.estimates.use_t else "z"
    out.add_df(pd.DataFrame(_header(fit, labels.outcome)), index=False, header=False)
    ends = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    columns = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", *ends]
    names, numbers = _columns(fit, labels, alpha)
    out.add_df(pd.DataFrame(numbers, names, columns), float_format=float_format)
    if fit.smooths:
        out.add_df(_smooths(fit), float_format=float_format)
    out.add_title(_title(fit, labels))
    out.extra_txt = _notes(fit)
    return out
