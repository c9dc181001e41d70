"""The printed summaries of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from .._report import Grid, Report, estimates_grid, number


def _covariance(results: Any) -> str:
    record = results._record
    if record.cov_type == "nonrobust":
        return f"inverse {record.information} information"
    if record.cov_type == "cluster":
        return f"cluster-robust, {' and '.join(map(str, record.n_groups))} groups"
    lags = f", {record.cov_options['maxlags']} lags" if record.cov_type == "HAC" else ""
    return f"robust ({record.cov_type}{lags})"


def header(results: Any, yname: str | None) -> list[list[str]]:
    """Rows of two label-value pairs."""
    model = results.model
    family, layout = model._family, model._layout
    left = {
        "Dep. Variable:": yname or layout.endog_name,
        "Family:": family.label,
        "No. Observations:": str(results.nobs),
        "No. Zeros:": f"{layout.n_zeros} ({layout.n_zeros / layout.nobs:.1%})",
        "Converged:": str(results.converged),
        "Covariance:": _covariance(results),
    }
    right = {"Log-Likelihood:": results.llf, "AIC:": results.aic, "BIC:": results.bic}
    right = {label: number(value, 3, 14) for label, value in right.items()}
    right.update({"Df Residuals:": str(results.df_resid), "Df Model:": str(results.df_model)})
    if layout.main_names is None:
        right["Method:"] = results._record.method
    else:
        left["Zero link:"] = family.link.name if family.zeros.has_part else "none"
        left["Method:"] = results._record.method
        right["LL-Null:"] = number(results.llnull, 3, 14)
        right["Pseudo R-squ.:"] = f"{results.prsquared:.4f}"
        right["LLR p-value:"] = f"{results.llr_pvalue:.4g}"
    return [[*first, *second] for first, second in zip(left.items(), right.items())]


def notes(results: Any) -> list[str]:
    family, record, out = results.model._family, results._record, []
    if not record.converged:
        out.append("WARNING: the fit did not converge. These estimates are not the maximum.")
    out += [f"Boundary: {phrase}. {advice}" for phrase, advice in record.notes.items()]
    if record.affected.any() and not record.affected.all():
        out.append(
            "Standard errors of nan belong to parameters on the boundary. The others hold for "
            "the model at that boundary."
        )
    if family.zeros.has_part and results.model._layout.main_names is not None:
        kind = "any zero" if family.truncated else "an extra zero"
        out.append(f"The {family.zeros.term}* coefficients model the probability of {kind}.")
    if family.integer:
        out.append(f"{family.baseline.natural[0].name} is restricted to whole numbers.")
    if family.trials is not None:
        out.append(f"n is fixed at {family.trials:g} trials.")
    if family.baseline.name == "BetaNegativeBinomial":
        alpha = results.params[-2]
        if alpha <= 2:
            missing = "mean and variance do" if alpha <= 1 else "variance does"
            out.append(f"With alpha = {alpha:.3g} the {missing} not exist (infinite).")
        if results.model._layout.main_names is None and _near_ridge(results):
            out.append(
                "r and beta are poorly told apart, so their Wald intervals are too narrow. "
                "Use conf_int(method='profile')."
            )
    return out


def _near_ridge(results: Any) -> bool:
    """Whether log(r / beta) is within four standard errors of zero."""
    r, _, beta = results.params[-3:]
    slope = np.zeros(len(results.params))
    slope[-3], slope[-1] = 1 / r, -1 / beta
    return bool(np.log(r / beta) ** 2 < 16 * results.cov_params(slope))


def _columns(results: Any, alpha: float) -> Any:
    return np.column_stack(
        [results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(alpha)]
    )


def _names(results: Any, xname: Sequence[str] | None) -> list[str]:
    if xname is not None and len(xname) != len(results.params):
        raise ValueError(f"xname must have {len(results.params)} names, not {len(xname)}.")
    return list(map(str, results.model.exog_names if xname is None else xname))


def _title(results: Any, title: str | None) -> str:
    return f"{results.model._family.name} Results" if title is None else title


def summary(
    results: Any, yname: str | None, xname: Sequence[str] | None, title: str | None, alpha: float
) -> Report:
    estimates = estimates_grid(
        _names(results, xname), "coef", _columns(results, alpha), results.use_t, alpha
    )
    return Report(_title(results, title), [Grid(header(results, yname)), estimates], notes(results))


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


def frame_summary(
    results: Any,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> FrameSummary:
    out, letter = FrameSummary(), "t" if results.use_t else "z"
    out.add_df(pd.DataFrame(header(results, yname)), index=False, header=False)
    columns = [
        "Coef.",
        "Std.Err.",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    out.add_df(
        pd.DataFrame(_columns(results, alpha), _names(results, xname), columns),
        float_format=float_format,
    )
    out.add_title(_title(results, title))
    out.extra_txt = notes(results)
    return out
