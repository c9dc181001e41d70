"""Which features of a table a term has an effect on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._checks import flag, level, strict, warn
from .._display import effect_plots
from .._display.report import Grid, Report, number
from .._inference.permutation.permutations import Term
from .._inference.permutation.subjects import by_sample
from .._inference.resampling.bootstrap import Plan
from .._input.feature_table import FeatureTable
from .._input.formula_reading import caller_names
from .._input.frames import Source
from .._input.term_design import read_term
from .._saving import Saved
from .effect_table import (
    effect_table,
    pair_table,
    require_counts,
    resolution_caution,
    term_of,
    with_reference,
)

_SHOWN = 15
_SHIFTED = (
    "The effects as a whole are shifted one way. That is what happens to all other shares when a "
    'few abundant features change. If most features should not change, pass exposure="reference".'
)


@dataclass(repr=False, eq=False)
class EffectScreening(Saved, public=True):
    """The result of `screen_effects`.

    Attributes
    ----------
    table : pandas.DataFrame
        By feature: ``effect``, the log ratio of means relative to depth; ``statistic``, ``pvalue``
        and Benjamini and Hochberg's ``qvalue`` for the mean; ``pvalue_zero`` and ``qvalue_zero``
        for presence; ``n_nonzero``; ``boundary``, a phrase where the effect has no finite value;
        and ``status``, which is ``"ok"`` or says why there is no test. A term of several columns
        has an ``effect_`` column for each, and ``effect`` is the one furthest from zero.
        An effect that the data do not determine, not even in its sign, is NaN.
        ``ci_lower`` and ``ci_upper`` bound ``effect`` with coverage 1 - ``alpha``, and for a term
        of one column exclude 0 just if ``pvalue <= alpha``. Each ``effect_`` column has its own
        too, and those hold together.
    term : str
        What was tested.
    alpha, n_resamples
        The settings.
    notes : list of str
        What the summary says below its table.
    reference : pandas.Index or None
        With ``exposure="reference"``, the features whose summed reads are the exposure.
    pairs : pandas.DataFrame or None
        With ``pairwise=True``, the columns of ``table`` for each feature and pair of levels. The
        q-values are over all of its rows.
    """

    table: pd.DataFrame
    term: str
    alpha: float
    n_resamples: int
    notes: list[str]
    reference: pd.Index | None = None
    pairs: pd.DataFrame | None = None

    def __repr__(self) -> str:
        found = (self.table["qvalue"] <= self.alpha).sum()
        return f"<EffectScreening: {self.term} acts on {found} of {len(self.table)} features>"

    def summary(self) -> Report:
        """How many features differ, and those with the smallest p-values.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        tested = self.table[self.table["pvalue"].notna()]
        first = tested.sort_values(["pvalue", "statistic"], ascending=[True, False]).head(_SHOWN)
        ends = [x for x in ("ci_lower", "ci_upper") if x in first]  # an older file has none
        rows = [
            [
                str(name),
                number(x.effect, 2) + (" *" if x.boundary else ""),
                *(
                    f"{x[end]:.2f}" if 0.01 <= abs(x[end]) < 1e5 else number(x[end], 2)
                    for end in ends
                ),
                *(f"{p:.4f}" for p in (x.pvalue, x.qvalue, x.pvalue_zero)),
            ]
            for name, x in first.iterrows()
        ]
        means, zeros = ((tested[x] <= self.alpha).sum() for x in ("qvalue", "qvalue_zero"))
        notes = [
            f"At a false discovery rate of {self.alpha:g}, {means} of {len(tested)} features "
            f"differ in their mean, and {zeros} in their presence."
        ]
        if first["boundary"].any():
            notes.append("* The effect has no finite estimate: read its sign alone, if it has one.")
        untested = self.table["status"][self.table["pvalue"].isna()].value_counts()
        notes += [f"{count} not tested: {status}." for status, count in untested.items()]
        bounds = [f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]"][: len(ends)]
        grids = [Grid(rows, ["", "effect", *bounds, "p", "q", "p, presence"])] if rows else []
        if self.pairs is not None:
            found = (self.pairs["qvalue"] <= self.alpha).groupby(level=-1, sort=False).sum()
            grids.append(
                Grid([[x, str(n)] for x, n in found.items()], ["pair", "features that differ"])
            )
        return Report(f"Effects of {self.term}", grids, notes + self.notes)

    @strict
    def plot(self, ax: Any = None) -> Any:
        """Each feature's effect against its p-value, with the discoveries marked.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return effect_plots.volcano(self.table, self.alpha, f"Effects of {self.term}", ax)


@strict
def screen_effects(
    table: Any,
    formula: str,
    data: Any = None,
    *,
    test: str,
    exposure: Any = None,
    strata: Any = None,
    n_resamples: int = 9999,
    alpha: float = 0.05,
    rng: Any = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    pairwise: bool = False,
) -> EffectScreening:
    """Test one term's effect on every feature of a table of counts, by permutation score tests.

    The null hypothesis is that, given the other terms, the term does not change a feature's mean
    relative to the exposure. The tests keep their level on sparse counts in small samples,
    unless one group is far patchier than another at the same mean: that too can count as an effect.

    Parameters
    ----------
    table : DataFrame, 2-d array, scipy.sparse matrix or AnnData
        Samples by features. A feature that cannot be tested gets a ``status``.
    formula : str
        A right-hand side in the columns of ``data``, such as ``"~ age + group"``. If subjects have
        several samples, add ``(1 | subject)``. The test allows for their own slopes too.
    data : DataFrame
        A row for each sample, aligned by label if the table has labels. Samples with a missing
        value are left out. For an AnnData the default is its ``obs``.
    test : str
        The term to test: two groups, several, or a number.
    exposure : str or array_like, optional
        Each sample's depth: a column's name, values, or ``"total"`` for the sample's sum.
        ``"reference"`` sums the features that the term does not change, and assumes that those are
        most.
    strata : str, list of str or array_like, optional
        Pairs or batches. The term is permuted within them only.
    n_resamples : int
        The number of random arrangements.
    alpha : float
        The false discovery rate that the summary and the plot mark, and one less the coverage of
        the intervals.
    rng, n_jobs, progress : optional
        As for `screen`. Workers take blocks of features.
    pairwise : bool
        For a factor, also compare each pair of its levels.

    Returns
    -------
    EffectScreening

    Raises
    ------
    ValueError
        If the table is transposed, or holds shares in place of counts.

    Warns
    -----
    ModelWarning
        If no feature is found, and the resamples or arrangements are too few to find a lone one.
    """
    alpha, plan = level(alpha), Plan.checked("parametric", n_resamples, rng, n_jobs, progress)
    table = FeatureTable(table)
    if data is None and (data := table.obs) is None:
        raise TypeError("screen_effects needs data, unless the table is an AnnData.")
    to_find = isinstance(exposure, str) and exposure == "reference"
    if to_find and (exposure in Source(data) or exposure in table.features):
        to_find = False
        warn("The exposure is the column 'reference'. To find reference features, rename it.")
    names, reference = caller_names(0, 2), None
    design = read_term(table, formula, data, test, None if to_find else exposure, strata, names)
    if flag("pairwise", pairwise) and design.levels is None:
        raise ValueError(f"pairwise=True is for a factor, and {design.name!r} is none. Use C().")
    by_sample(term := term_of(design)).require_testable(design.name)
    if to_find:
        design, chosen = with_reference(table, design)
        by_sample(term := term_of(design)).require_testable(design.name)
        reference = table.features[chosen]
    frame, on_depth, shifted = effect_table(table, design, term, plan, alpha)
    if (frame["status"] == "not counts").any():
        require_counts(table)
    pairs = pair_table(table, design, plan, alpha) if pairwise else None
    cautions = [*design.notes, *resolution_caution(frame, term, n_resamples, alpha)]
    for caution in cautions:
        warn(caution)
    if term.adjustments == [False]:
        warn(on_depth)
    moves = f"arrangements of {len(design.kept)} samples" if isinstance(term, Term) else term.moves
    notes = [f"{n_resamples} {moves}{', within strata' * bool(by_sample(term).strata.any())}."]
    if reference is not None:
        notes.append(
            f"Effects are relative to the reads of {len(reference)} features that seem unchanged. "
            "That assumes that most features are."
        )
    elif design.log_depth is None:
        notes.append("No exposure was given, so the counts are taken as equally deep.")
    notes += [on_depth] * bool(on_depth) + [_SHIFTED] * (shifted and reference is None)
    return EffectScreening(
        frame, design.name, alpha, n_resamples, notes + cautions, reference, pairs
    )
