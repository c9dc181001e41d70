"""Our results as the marginaleffects package takes them."""

from __future__ import annotations

import inspect
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks import choose, strict, warn
from .._fitting.record import Fit, fit_of
from .._inference.comparison.few_clusters import announce, joint_caution
from .._inference.comparison.joint_tests import joint_test
from .._inference.prediction import predictions
from .._inference.prediction.quantities import QUANTITIES
from .._inference.prediction.smearing import for_quantity
from .._input.arguments import FOR_NEW_ROWS
from .._input.covariates import Covariates
from .._input.frames import Source
from .._input.new_rows import Rows, rows_for
from .._numerics.types import Array
from . import covariances, wald

# marginaleffects refuses data with a column of these names.
_RESERVED = {"rowid", "type", "group", "estimate", "std_error", "p_value", "s_value"}
_RESERVED |= {"conf_low", "conf_high", "term", "contrast", "statistic"}


@strict
def for_marginaleffects(results: Any, which: str = "mean") -> Any:
    """The object that the functions of the marginaleffects package take as their ``model``.

    It needs the extra ``marginaleffects``. That package weights an average only if it is given
    ``wts``; the weights are in the column of their own name, or else in ``"weights"``. Its
    ``avg_predictions`` ignores them unless it has ``by``, which gets a warning. Its tests have the
    degrees of freedom of the whole fit, in subgroups too. ``joint`` takes coefficients' names.

    Parameters
    ----------
    results : results
        A fit of a model from a formula.
    which : str
        What is predicted: any choice of `FitResults.predict` but ``"prob"``.

    Returns
    -------
    marginaleffects.classes.ModelAbstract
    """
    fit = fit_of(results)
    formula = fit.spec.formula
    if formula is None or any(
        x in fit.layout.given and x not in formula.designs for x in fit.layout.columns
    ):
        raise ValueError("marginaleffects needs a model whose parts all come from a formula.")
    if not len(fit.params):
        raise ValueError("marginaleffects needs a model with parameters, and this one has none.")
    predictions.check_quantity(fit.spec, which, QUANTITIES[:-1])
    if clash := sorted(_RESERVED & formula.variables.keys()):
        raise ValueError(
            f"marginaleffects keeps the name {clash[0]!r} for itself. Rename that column."
        )
    try:
        adapter = _adapter()
    except ImportError as error:
        raise ImportError(
            "This needs the marginaleffects package, which comes with the extra "
            "aziad_sm[marginaleffects]."
        ) from error
    if weights := {"sample_weights", "freq_weights"} & set(fit.layout.given):
        column = formula.columns.get(min(weights), "weights") if len(weights) == 1 else "weights"
        warn(f"marginaleffects weights its averages only if you pass it wts={column!r}.")
    return adapter(results, which)


def _frame(fit: Fit) -> tuple[pd.DataFrame, dict[str, str], dict[str, dict[str, Any]]]:
    """The fitted rows, the column of each further argument, and the levels behind each factor."""
    spec, formula = fit.spec, fit.spec.formula
    assert formula is not None and formula.frame is not None
    source = Source({}) if spec.source is None else spec.source
    others = [x for x in source.frame.columns if isinstance(x, str) and x not in _RESERVED]
    frame = formula.frame.reset_index(drop=True).drop(columns=list(_RESERVED), errors="ignore")
    for name in [x for x in others if x not in frame and others.count(x) == 1]:
        column = source[name].iloc[spec.data.kept].reset_index(drop=True)
        if pd.api.types.infer_dtype(column) == "string":
            frame[name] = column.astype("category")  # by= refuses plain text
        elif column.dtype != object:
            frame[name] = column
    columns = {
        x: formula.columns.get(x, f"{x}_")
        for x in spec.data.arrays
        if x in FOR_NEW_ROWS and x not in formula.designs
    }
    for argument, name in {**columns, "endog": spec.layout.endog_name}.items():
        frame[name] = frame[name] if name in frame else spec.data.arrays[argument]
    if "weights" not in frame:
        frame["weights"] = spec.weights
    levels = {}
    for name, variable in Covariates(spec).settable.items():
        if variable.levels is not None and frame[name].dtype.kind != "b":
            levels[name] = {str(x): x for x in variable.levels}
            frame[name] = pd.Categorical(frame[name].map(str), list(levels[name]))
    return frame, columns, levels


class _NewRows:
    """What marginaleffects takes for a design: it can be cut, and is built once."""

    def __init__(self, data: Any, build: Any) -> None:
        self.data, self.build, self.shape = data, build, data.shape

    def __getitem__(self, rows: slice) -> _NewRows:
        return _NewRows(self.data[rows], self.build)

    @cached_property
    def rows(self) -> Rows:
        return self.build(self.data)


def _arguments_of(function: str) -> dict[str, Any] | None:
    """The variables of this function of marginaleffects, if it is what called the adapter.

    It tells a model nothing of what it is computing, and two of its functions need care.
    """
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") == __name__:
        frame = frame.f_back
    if frame is None or not frame.f_globals.get("__name__", "").startswith("marginaleffects"):
        return None
    if frame.f_code.co_name != function:
        return None
    return {**(frame.f_back.f_locals if frame.f_back else {}), **frame.f_locals}


def _check_joint_names(asked: dict[str, Any], names: list[str]) -> None:
    """marginaleffects would skip unknown names, and pair the values with the names in our order."""
    given = asked.get("joint_index")
    if not isinstance(given, list) or not all(isinstance(x, str) for x in given):
        return
    places = [names.index(choose("joint", x, names)) for x in given]
    if isinstance(asked.get("hypothesis"), list) and places != sorted(places):
        ordered = [names[i] for i in sorted(places)]
        raise ValueError(f"Give joint, and the values of hypothesis, in the order {ordered}.")


def _check_joint_test(fit: Fit, asked: dict[str, Any]) -> None:
    """marginaleffects' joint test is not adjusted for a survey's degrees of freedom."""
    contrasts = np.eye(len(fit.params))[list(asked["joint_index"])]
    wald.in_units_of_errors(fit, fit.spec.names, contrasts)
    df = (fit.df or fit.df_resid) if asked["joint_test"] == "f" else None
    test = joint_test(0.0, len(contrasts), df, False)
    announce(joint_caution(fit, test, contrasts, "marginaleffects' hypotheses()"))


@cache
def _adapter() -> Any:
    import polars
    from marginaleffects.classes import ModelAbstract, ModelVault

    class Adapter(ModelAbstract):
        def __init__(self, results: Any, which: str) -> None:
            self.original, self.asked = fit_of(results), which
            self.record, self.which = for_quantity(self.original, which)
            predictions.warn_of_means(self.record, self.which)
            frame, self.columns, self.levels = _frame(self.original)
            covariates = Covariates(self.record.spec)
            names = [self.record.layout.endog_name, *covariates.variables]
            terms = ["1", *(f"`{x}`" for x in covariates.settable)]
            vault = ModelVault(
                coef=self.record.params.copy(),
                coefnames=np.array(results.model.exog_names),
                formula=f"`{names[0]}` ~ " + " + ".join(terms),
                modeldata=polars.from_pandas(frame),
                package="aziad_sm",
                variable_names=names,
                pandas_categorical_orders={x: list(own) for x, own in self.levels.items()},
            )
            super().__init__(results, vault)
            self.df_resid = float(self.record.df or np.inf)  # what its t tests and intervals use

        def find_predictors(self) -> list[str]:
            """The joint test takes a place in this list for a place among the coefficients."""
            asked = _arguments_of("joint_hypotheses")
            if asked is None:
                return super().find_predictors()
            names = self.get_coefnames().tolist()
            _check_joint_names(asked, names)
            return names

        def get_vcov(self, vcov: Any = True) -> Array | None:
            """Parameters on a boundary are held fixed."""
            joint = _arguments_of("joint_hypotheses")
            if joint is not None:
                vcov = joint.get("vcov") or True  # hypotheses() does not pass it on
            if vcov is False:
                return None
            fit = (
                self.original if vcov is True else covariances.under(self.original, vcov, {}, False)
            )
            if joint is not None:
                _check_joint_test(fit, joint)
            found = for_quantity(fit, self.asked)[0].estimates
            return found.transform @ found.standard_cov @ found.transform.T

        def get_df(self) -> float:
            return self.record.df or self.record.df_resid

        def get_exog(self, newdata: Any) -> _NewRows:
            asked = _arguments_of("predictions")
            if asked and asked.get("wts") is not None and asked.get("by") in (True, ["group"]):
                warn(
                    "marginaleffects' avg_predictions ignores wts unless it has by=, so this "
                    "average is not weighted. Use results.get_margins(), or pass a constant "
                    "column as by."
                )
            return _NewRows(newdata, self.rows_of)

        def rows_of(self, data: Any) -> Rows:
            frame = data.to_pandas()
            for name in self.levels.keys() & frame.columns:
                frame[name] = [self.levels[name].get(x, x) for x in frame[name]]
            given = {argument: frame[name] for argument, name in self.columns.items()}
            return rows_for(self.original.spec, True, exog=frame, **given).under(self.record.family)

        def get_predict(self, params: Array, newdata: Any) -> Any:
            rows = newdata.rows if isinstance(newdata, _NewRows) else self.rows_of(newdata)
            held = ~(self.record.estimates.transform @ self.record.estimates.standard_cov).any(
                axis=1
            )
            point = np.where(held, self.record.params, np.ravel(params))
            estimate = predictions.predict(rows, point, self.which)
            return polars.DataFrame(
                {"rowid": np.arange(len(rows), dtype=np.int32), "estimate": estimate}
            )

    return Adapter
