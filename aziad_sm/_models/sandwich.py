"""Robust covariances, with frequency weights counted as repeated rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats import sandwich_covariance

from .._checks import check_keywords, choose, warn, whole_number
from .._numerics.jets import Array
from .arrays import from_polars, is_polars
from .observations import Observations

_KEYWORDS = {
    "nonrobust": (),
    **dict.fromkeys(("HC0", "HC1", "HC2", "HC3"), ()),
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction"),
}


@dataclass
class Robustness:
    """A checked ``cov_type``. ``clusters`` has a column of codes per grouping, -1 if missing."""

    kind: str
    options: dict[str, Any] = field(default_factory=dict)
    clusters: Array | None = None

    @classmethod
    def read(
        cls, cov_type: Any, cov_kwds: dict[str, Any] | None, observations: Observations
    ) -> Robustness:
        spelling = {kind.lower(): kind for kind in _KEYWORDS}
        kind = choose("cov_type", spelling.get(str(cov_type).lower(), cov_type), _KEYWORDS)
        options = dict(cov_kwds or {})
        check_keywords(
            f"cov_kwds for cov_type={kind!r}", options, (*_KEYWORDS[kind], "scaling_factor")
        )
        if kind in ("cluster", "HAC") and _KEYWORDS[kind][0] not in options:
            raise ValueError(f"cov_type={kind!r} needs cov_kwds={{{_KEYWORDS[kind][0]!r}: ...}}.")
        if kind == "HAC":
            whole_number("maxlags", options["maxlags"], 0)
        if kind in ("HC2", "HC3"):
            warn(f"{kind} is defined for linear models; as in statsmodels, HC0 is used here.")
        return cls(
            kind,
            options,
            _codes(options.pop("groups"), observations) if kind == "cluster" else None,
        )

    def covariance(self, bread: Array, scores: Array, weights: Array) -> tuple[Array, list[int]]:
        """The sandwich of unweighted ``scores``, and the number of clusters in each grouping."""
        nobs, size, counts = weights.sum(), len(bread), []
        degrees = nobs / max(nobs - size, 1)
        if self.clusters is not None:
            codes = list(self.clusters.T)
            if len(codes) == 2:
                codes.append(pd.factorize(codes[0] * (codes[1].max() + 1) + codes[1])[0])
            meat = np.zeros((size, size))
            for sign, groups in zip((1, 1, -1), codes):
                counts.append(int(np.count_nonzero(np.bincount(groups, weights))))
                if counts[-1] < 2:
                    raise ValueError("groups must hold at least two clusters.")
                sums = np.array([np.bincount(groups, column * weights) for column in scores.T])
                correction = counts[-1] / (counts[-1] - 1) * degrees * (nobs - 1) / nobs
                meat += (
                    sign
                    * sums
                    @ sums.T
                    * (correction if self.options.get("use_correction", True) else 1)
                )
        elif self.kind == "HAC":
            kernel = self.options.get("kernel", self.options.get("weights_func", "bartlett"))
            if not callable(kernel):
                kernel = sandwich_covariance.kernel_dict[
                    choose("kernel", kernel, sandwich_covariance.kernel_dict)
                ]
            series = np.repeat(scores, weights.astype(np.intp), axis=0)
            meat = sandwich_covariance.S_hac_simple(series, self.options["maxlags"], kernel)
            meat = meat * (degrees if self.options.get("use_correction", False) else 1)
        else:
            meat = (scores.T * weights) @ scores * (degrees if self.kind == "HC1" else 1)
        return bread @ meat @ bread, counts[:2]


def _codes(groups: Any, observations: Observations) -> Array:
    """Groups for the user's rows, or for those that the model kept, as codes for the latter."""
    indexed = isinstance(groups, (pd.Series, pd.DataFrame)) and observations.index is not None
    groups = from_polars(groups) if is_polars(groups) else groups
    if (
        isinstance(groups, (list, tuple))
        and len(groups)
        and np.ndim(groups[0]) == 1
        and len(groups) <= 2
    ):
        groups = dict(enumerate(np.asarray(x, dtype=object) for x in groups))
    if np.ndim(groups) == 0 and not isinstance(groups, dict):
        raise ValueError(
            f"groups must have a value for each row, not {groups!r}. Pass the column itself."
        )
    frame = pd.DataFrame(list(groups) if isinstance(groups, tuple) else groups)
    if frame.shape[1] > 2:
        raise ValueError(f"groups may have one or two columns, not {frame.shape[1]}.")
    if observations.kept is not None and len(frame) == observations.n_source_rows:
        frame = frame.iloc[observations.kept]
    if len(frame) != len(observations):
        raise ValueError(
            f"groups has {len(frame)} rows and the data have {observations.n_source_rows}. Their "
            "lengths must be equal."
        )
    if indexed and not frame.index.equals(observations.index):
        raise ValueError(
            "The indexes of groups and the data differ. Align them, or pass a plain array."
        )
    return np.column_stack(
        [pd.factorize(frame.iloc[:, i], sort=False)[0] for i in range(frame.shape[1])]
    )
