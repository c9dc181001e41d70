"""The middle matrix of a sandwich covariance: the estimated variance of the summed scores.

It covers independent rows (HC0, HC1), one or two groupings of clusters, serial correlation (HAC),
and Taylor linearisation for a stratified survey. ``scores`` are (rows, parameters). ``weights`` are
(rows,), and count as repeated rows.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from statsmodels.stats import sandwich_covariance

from ..._checks import choose
from ..._numerics.types import Array, Ints, Mask


@dataclass(frozen=True)
class Robustness:
    """A checked ``cov_type``. ``clusters`` has a column of codes for each grouping.

    For a survey, ``strata`` has a row for each cluster, with or without rows in the fit: its
    stratum, and how many alike it stands for.
    """

    kind: str = "nonrobust"
    options: dict[str, Any] = field(default_factory=dict)
    clusters: Ints | None = None
    strata: Ints | None = None

    def meat(self, scores: Array, weights: Array) -> tuple[Array, list[int]]:
        """The variance of the sum of ``scores``, each ``weights`` times, and how many clusters."""
        if self.strata is not None:
            return self._within_strata(scores, weights), []
        nobs, size = weights.sum(), scores.shape[1]
        degrees = nobs / max(nobs - size, 1)
        if self.clusters is not None:
            codes = list(self.clusters.T)
            if len(codes) == 2:
                pairs = codes[0] * (codes[1].max() + 1) + codes[1]
                codes.append(np.unique(pairs, return_inverse=True)[1])
            meat, counts = np.zeros((size, size)), []
            for sign, groups in zip((1, 1, -1), codes):
                counts.append(int(np.count_nonzero(np.bincount(groups, weights))))
                if counts[-1] < 2:
                    raise ValueError("groups must hold at least two clusters.")
                sums = np.array([np.bincount(groups, column * weights) for column in scores.T])
                correction = counts[-1] / (counts[-1] - 1) * degrees * (nobs - 1) / nobs
                corrected = self.options.get("use_correction", True)
                meat += sign * sums @ sums.T * (correction if corrected else 1)
            return meat, counts[:2]
        if self.kind == "HAC":
            kernel = self.options.get("kernel", self.options.get("weights_func", "bartlett"))
            if not callable(kernel):
                kernels = sandwich_covariance.kernel_dict
                kernel = kernels[choose("kernel", kernel, kernels)]
            series = np.repeat(scores, weights.astype(np.intp), axis=0)
            meat = sandwich_covariance.S_hac_simple(series, self.options["maxlags"], kernel)
            return meat * (degrees if self.options.get("use_correction", False) else 1), []
        return (scores.T * weights) @ scores * (degrees if self.kind == "HC1" else 1), []

    def _within_strata(self, scores: Array, weights: Array) -> Array:
        """As if each stratum's clusters were drawn with replacement.

        A stratum with one cluster follows ``lonely_psu``, as in R's survey package: it adds
        nothing, or its gap to the mean of all clusters, or the average of the other strata.
        """
        assert self.clusters is not None and self.strata is not None
        (stratum, copies), cluster = self.strata.T, self.clusters[:, 0]
        totals = np.array([np.bincount(cluster, x * weights, len(stratum)) for x in scores.T])
        sizes = np.bincount(stratum, copies)
        lonely = sizes == 1
        rule = self.options.get("lonely_psu")
        means = np.array([np.bincount(stratum, x) for x in totals]) / np.maximum(sizes, 1)
        factors = sizes / np.maximum(sizes - 1, 1)
        if rule == "adjust":
            means[:, lonely] = totals.sum(axis=1, keepdims=True) / sizes.sum()
        elif rule == "average":
            present = np.unique(stratum[cluster[weights > 0]])
            factors *= len(present) / np.count_nonzero(~lonely[present])
        gaps = totals / np.maximum(copies, 1) - means[:, stratum]
        return (gaps * copies * factors[stratum]) @ gaps.T

    def design_df(self, weights: Array) -> int:
        """A survey's clusters less its strata, counting those with a row of positive weight."""
        assert self.clusters is not None and self.strata is not None
        stratum, copies = self.strata[np.unique(self.clusters[weights > 0])].T
        return int(copies.sum()) - len(np.unique(stratum))

    def degrees_of_freedom(self, n_groups: list[int], weights: Array) -> float | None:
        """Of Wald ratios, where they are not those of the residuals."""
        if self.clusters is not None and self.strata is not None:
            return max(self.design_df(weights), 1)
        corrected = n_groups and self.options.get("df_correction") is not False
        return min(n_groups) - 1 if corrected else None


def made_positive(
    standard_cov: Array, bread: Array, transform: Array, affected: Mask, names: list[str]
) -> tuple[Array, list[str]]:
    """A robust covariance without negative variances, and what users must know of it.

    Negative eigenvalues are set to zero. They are taken relative to the usual covariance,
    ``bread``, so that the result depends on no unit or reference level, as it would if they were
    those of the matrix itself. ``transform`` leads to the public parameters, and ``names`` are
    those of the ones that no boundary has ``affected``.
    """
    errors = np.sqrt(np.diag(bread))
    scales = np.where(errors > 0, errors, 1)[:, None]
    variances, axes = np.linalg.eigh(bread / scales / scales.T)
    spanned = variances > 1e-12 * variances[-1]
    variances, axes = variances[spanned], axes[:, spanned]
    whiten = axes / scales / np.sqrt(variances)
    sizes, directions = np.linalg.eigh(whiten.T @ standard_cov @ whiten)
    cautions = []
    if sizes.size and sizes[0] < -1e-9 * sizes[-1]:
        root = (errors[:, None] * axes * np.sqrt(variances)) @ directions
        standard_cov = root * np.maximum(sizes, 0) @ root.T
        cautions.append(
            "The robust covariance was not positive semi-definite, so its negative eigenvalues "
            "were set to 0 (Cameron, Gelbach and Miller 2011). Its errors may be too small: "
            "use fewer lags, or cluster one way, by the grouping with fewer groups."
        )
    robust, usual = (
        np.einsum("ij,ij->i", transform @ x, transform)[~affected] for x in (standard_cov, bread)
    )
    if vanished := [name for name, a, b in zip(names, robust, usual) if a < 1e-8 * b]:
        cautions.append(
            f"The robust errors of {', '.join(vanished)} are zero only because each rests on "
            "clusters or rows that it fits exactly. Their tests and intervals mean nothing."
        )
    return standard_cov, cautions
