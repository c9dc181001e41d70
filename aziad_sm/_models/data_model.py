"""The part of a model that holds data: construction, names, likelihood and saving."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel

from .._checks import choose, strict
from .._distributions.baselines import KNOWN_TRIALS, Baseline, CountBaseline
from .._distributions.zeros import LINKS, Zeros
from .._estimation.family import Family
from .._estimation.problem import Problem, usable
from .._numerics.jets import Array
from .._saving import Saved
from .arrays import Labelled, as_floats
from .formula import Formula
from .formula_data import FormulaData, caller_names, read_formula
from .observations import BY_ROW, Layout, Observations, bases_of, check_rows, design_of, prepare

Self = TypeVar("Self", bound="DataModel")


class DataModel(Saved, GenericLikelihoodModel):
    """A family bound to data."""

    _baseline: ClassVar[Baseline]
    _zeros: ClassVar[Zeros]

    @strict
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        exog_infl: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        inflation: str = "logit",
        missing: str = "none",
        integer: bool | None = None,
        trials: ArrayLike | None = None,
    ) -> None:
        family = self._family_for(inflation, integer, trials)
        given = {"endog": endog, "exog": exog, "exog_infl": exog_infl, "offset": offset}
        given.update(
            exposure=exposure, freq_weights=freq_weights, trials=None if family.trials else trials
        )
        layout, observations = prepare(family, given, missing)
        if family.integer and layout.main_names is not None:
            raise ValueError("integer=True is for models without covariates, offset or exposure.")
        self._install(family, layout, observations)

    @classmethod
    def _family_for(cls, inflation: str, integer: bool | None, trials: Any) -> Family:
        baseline = cls._baseline
        link = LINKS[choose("inflation", inflation, LINKS)]
        fixed = None
        if integer not in (None, True, False):
            raise ValueError(f"integer must be True, False or None, not {integer!r}.")
        if trials is not None:
            if not baseline.bounded:
                raise TypeError(f"trials is for the beta-binomial models, not for {cls.__name__}.")
            baseline, integer = KNOWN_TRIALS, False
            if is_scalar(trials):
                fixed = float(as_floats("trials", trials))
                check_rows({"trials": Labelled(np.array([0 if np.isnan(fixed) else fixed]))})
        whole = isinstance(baseline, CountBaseline) and baseline.whole is not None
        if integer and not whole:
            raise TypeError(f"integer=True restricts r or n, and {cls.__name__} has neither.")
        return Family(
            baseline,
            cls._zeros,
            link,
            baseline.bounded if integer is None else bool(integer),
            fixed,
        )

    def _install(self, family: Family, layout: Layout, observations: Observations | None) -> None:
        """Set up statsmodels' attributes. A model saved without data has no ``observations``."""
        self._family = family
        self._layout = layout
        self._observations = observations
        self._formula: Formula | None = None
        self._cached_problem = None
        arrays = {"endog": np.zeros(1)} if observations is None else observations.arrays
        endog = arrays["endog"]
        ones = np.broadcast_to(1.0, (len(endog), 1))
        exog = arrays.get("exog", ones)
        if observations is not None:
            design = design_of(layout, arrays, len(endog))
            weights = arrays.get("freq_weights")
            self._cached_problem = Problem(
                family, design, endog, weights, bases_of(layout, design, weights)
            )
            layout.constants = [basis.has_constant for basis in self._cached_problem.bases]
        if layout.labelled:
            index = None if observations is None else observations.index
            endog = pd.Series(endog, index, name=layout.endog_name, copy=False)
            exog = pd.DataFrame(
                exog, index, layout.main_names if "exog" in arrays else ["const"], copy=False
            )
        GenericLikelihoodModel.__init__(self, endog, exog, hasconst=False)

        self.exog_infl = arrays.get("exog_infl", ones if family.zeros.has_part else None)
        self.offset = arrays.get("offset")
        self.exposure = arrays.get("exposure")
        self.freq_weights = arrays.get("freq_weights", ones[:, 0])
        self.trials = arrays.get("trials", family.trials)
        self.inflation, self.integer = family.link.name, family.integer
        self.data.xnames = self._parameter_names()
        self.data.ynames = layout.endog_name
        self.nobs, self.nparams = layout.nobs, len(self.data.xnames)
        slopes = len(layout.main_names or []) + len(layout.zero_names or []) - sum(layout.constants)
        self.k_constant = self.data.k_constant = int(
            layout.constants[-1] if layout.constants else 1
        )
        self.df_model, self.df_resid = slopes, layout.nobs - self.nparams
        self.k_extra = self.nparams - slopes - self.k_constant

    def initialize(self) -> None:
        """Nothing to do: the degrees of freedom are set with the names."""

    def _parameter_names(self) -> list[str]:
        family, layout = self._family, self._layout
        if layout.main_names is None:
            return [parameter.name for parameter in family.natural]
        names = [family.zeros.term + name for name in layout.zero_names or []]
        if clash := set(names) & set(layout.main_names):
            raise ValueError(
                f"The column {min(clash)!r} has the name of a zero-part coefficient. Rename it."
            )
        names += layout.main_names
        for parameter in family.baseline.shapes:
            name = parameter.name
            while name in names:
                name += "_"
            names.append(name)
        return names

    @classmethod
    @strict
    def from_formula(
        cls: type[Self],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        exog_infl: ArrayLike | None = None,
        offset: ArrayLike | str | None = None,
        exposure: ArrayLike | str | None = None,
        freq_weights: ArrayLike | str | None = None,
        inflation: str = "logit",
        missing: str = "drop",
        integer: bool | None = None,
        trials: ArrayLike | str | None = None,
        eval_env: Any = 0,
    ) -> Self:
        """Create a model from a patsy formula and a data frame.

        Parameters
        ----------
        formula : str
            ``"y ~ main"``, or ``"y ~ main | zero"`` to give the zero part covariates.
        data : DataFrame or dict
            From pandas or polars. The columns that the formula reads are copied.
        subset : array_like, optional
            A mask of the rows to use, or their index labels.
        exog_infl : array_like, optional
            A ready design for the zero part, in place of ``| zero``.
        offset, exposure, freq_weights, trials : array_like or str, optional
            As for the class, with a value for each row of ``data``, or the name of a column.
        inflation, integer : optional
            As for the class.
        missing : {"drop", "none", "raise"}
            By default a row with a missing value in any variable that is used is dropped
            everywhere, before the designs are built. Otherwise it is an error.
        eval_env : int, dict or patsy.EvalEnvironment
            Where to look up names that are not columns: 0 is the caller, 1 its caller.

        Returns
        -------
        model
        """
        extras = {"exog_infl": exog_infl, "offset": offset, "exposure": exposure}
        extras.update(freq_weights=freq_weights, trials=None if is_scalar(trials) else trials)
        read = read_formula(formula, data, subset, extras, missing, caller_names(eval_env, 2))
        return cls._from_read(read, inflation, integer, trials if is_scalar(trials) else None)

    @classmethod
    def _from_read(
        cls: type[Self], read: FormulaData, inflation: str, integer: bool | None, trials: Any
    ) -> Self:
        arguments: dict[str, Any] = {"trials": trials, **read.arguments}
        model = cls(**arguments, inflation=inflation, integer=integer, missing=read.missing)
        model._data.kept = read.kept
        model._data.n_source_rows = read.n_source_rows
        model._attach(read.formula, read.frame)
        model.data.design_info = model.data.model_spec = read.formula.infos["exog"]
        return model

    def _attach(self, formula: Formula, frame: pd.DataFrame | None) -> None:
        self._formula = formula
        self.formula = formula.text
        self.data.frame = frame

    def _with_rows(self: Self, keep: Array) -> Self:
        """This model on some of its rows. A formula learns from those alone."""
        data, layout, family = self._data, self._layout, self._family
        names = {
            "endog": [layout.endog_name],
            "exog": layout.main_names,
            "exog_infl": layout.zero_names,
        }
        arguments: dict[str, Any] = {
            name: Labelled(x, data.index, names.get(name) if layout.labelled else None).take(keep)
            for name, x in data.arrays.items()
        }
        if self._formula is None:
            model = type(self)(**{**self._get_init_kwds(), **arguments}, missing="drop")
        else:
            formula = self._formula
            extras = {
                name: x for name, x in arguments.items() if name not in ("endog", *formula.designs)
            }
            read = read_formula(
                formula.text, self.data.frame[keep], None, extras, "drop", formula.namespace
            )
            read.formula.columns = formula.columns
            model = self._from_read(read, self.inflation, None, family.trials)
        model._data.kept = (np.arange(len(data)) if data.kept is None else data.kept)[keep]
        model._data.n_source_rows = data.n_source_rows
        return model

    def _get_init_kwds(self) -> dict[str, Any]:
        given = {
            name: getattr(self, name)
            for name in ("exog_infl", *BY_ROW)
            if name in self._layout.given
        }
        return {
            "inflation": self.inflation,
            "integer": self.integer,
            "trials": self.trials,
            **given,
        }

    @property
    def _data(self) -> Observations:
        if self._observations is None:
            raise ValueError(
                "This needs the data, which remove_data() has deleted. Fit the model again."
            )
        return self._observations

    @property
    def _problem(self) -> Problem:
        assert self._data and self._cached_problem is not None
        return self._cached_problem

    def _remove_data(self) -> None:
        formula = self._formula
        self._install(self._family, self._layout, None)
        self.endog = self.exog = self.exog_infl = self.freq_weights = None
        self.data.endog = self.data.exog = None
        if formula is not None:
            self._attach(formula, None)

    def _state(self) -> dict[str, Any]:
        family, observations = self._family, self._observations
        return {
            "options": {
                "inflation": family.link.name,
                "integer": family.integer,
                "trials": family.trials,
            },
            "layout": asdict(self._layout),
            "observations": None if observations is None else dict(vars(observations)),
            "formula": None if self._formula is None else self._formula.state(),
            "frame": getattr(self.data, "frame", None),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        layout = Layout(**state["layout"])
        options = state["options"]
        observations = state["observations"]
        trials = [] if "trials" in layout.given else options["trials"]
        family = self._family_for(options["inflation"], options["integer"], trials)
        self._install(
            family, layout, None if observations is None else Observations(**observations)
        )
        if state["formula"] is not None:
            self._attach(Formula(**state["formula"]), state["frame"])
        if observations is None:
            self._remove_data()

    def _vector(self, params: ArrayLike, name: str = "params") -> Array:
        vector = as_floats(name, params)
        if vector.shape != (self.nparams,):
            raise ValueError(
                f"{name} must have {self.nparams} values, for {', '.join(self.exog_names)}; it "
                f"has the shape {vector.shape}."
            )
        return vector

    def _point(self, params: ArrayLike) -> Array:
        """``params`` as a batch of one; all NaN outside their range."""
        ranges = self._problem.rows.ranges
        point = usable(self._vector(params), ranges)
        outside = any(x < limits.lower or x > limits.upper for x, limits in zip(point, ranges))
        if self._family.baseline.bounded:
            # The formula runs on smoothly just below max(y), so that derivatives exist there.
            outside |= point[self._problem.rows.main_index] < self._layout.largest - 0.5
        return point[None] * (np.nan if outside else 1)

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood; minus infinity outside the range of the parameters."""
        with np.errstate(all="ignore"):
            value = self._problem.summed.value(self._point(params))[0]
        return -np.inf if np.isnan(value) else float(value)

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each row's log-likelihood, times its frequency weight."""
        with np.errstate(all="ignore"):
            pieces, point = self._problem.rows.pieces(1), self._point(params)
            terms = np.concatenate([piece.terms(point, False).value[0] for _, piece in pieces])
            return np.where(np.isnan(terms), -np.inf, terms * self.freq_weights)

    def nloglikeobs(self, params: ArrayLike) -> Array:
        """Minus ``loglikeobs``."""
        return -self.loglikeobs(params)

    def score(self, params: ArrayLike) -> Array:
        """The gradient of the log-likelihood."""
        with np.errstate(all="ignore"):
            return self._problem.summed.evaluate(self._point(params))[1][0]

    def score_obs(self, params: ArrayLike) -> Array:
        """Each row's score, times its frequency weight, as rows by parameters."""
        with np.errstate(all="ignore"):
            return self._problem.rows.scores(self._point(params)[0]) * self.freq_weights[:, None]

    def hessian(self, params: ArrayLike) -> Array:
        """The matrix of second derivatives of the log-likelihood."""
        with np.errstate(all="ignore"):
            return self._problem.summed.evaluate(self._point(params))[2][0]

    def information(self, params: ArrayLike) -> Array:
        """The expected Fisher information of the whole sample."""
        with np.errstate(all="ignore"):
            return self._problem.summed.information(self._point(params)[0])


def is_scalar(item: Any) -> bool:
    """Whether ``item`` is one number, as opposed to a column or its name."""
    return (np.isscalar(item) and not isinstance(item, str)) or getattr(item, "shape", None) == ()
