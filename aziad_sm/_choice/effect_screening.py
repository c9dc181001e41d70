"""Which features of a table a term has an effect on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from .._checks import level, strict, warn
from .._display import effect_plots
from .._display.report import Grid, Report, number
from .._inference.permutation.estimability import INFINITE, UNDETERMINED
from .._inference.permutation.features import feature_effects
from .._inference.permutation.permutations import Term, combine_adjustments
from .._inference.resampling.bootstrap import Plan
from .._inference.resampling.parallel import Seed
from .._input.feature_table import FeatureTable, count_statuses
from .._input.formula_reading import caller_names
from .._input.term_design import TermDesign, read_term
from .._numerics.types import Array
from .._saving import Saved

_CELLS = 1_500_000  # of the table, in one task
_SHOWN = 15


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
    term : str
        What was tested.
    alpha, n_resamples
        The settings.
    notes : list of str
        What the summary says below its table.
    """

    table: pd.DataFrame
    term: str
    alpha: float
    n_resamples: int
    notes: list[str]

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
        rows = [
            [
                str(name),
                number(x.effect, 2) + (" *" if x.boundary else ""),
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
        grids = [Grid(rows, ["", "effect", "p", "q", "p, presence"])] if rows else []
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
    data: Any,
    *,
    test: str,
    exposure: Any = None,
    strata: Any = None,
    n_resamples: int = 9999,
    alpha: float = 0.05,
    rng: Any = None,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> EffectScreening:
    """Test one term's effect on every feature of a table of counts, by permutation score tests.

    The null hypothesis is that, given the other terms, the term does not change a feature's mean
    relative to the exposure. The tests keep their level on sparse counts in small samples,
    unless one group is far patchier than another at the same mean: that too can count as an effect.

    Parameters
    ----------
    table : DataFrame, 2-d array or scipy.sparse matrix
        Samples by features. A feature that cannot be tested gets a ``status``.
    formula : str
        A right-hand side in the columns of ``data``, such as ``"~ age + group"``.
    data : DataFrame
        A row for each sample, aligned by label if the table has labels. Samples with a missing
        value are left out.
    test : str
        The term to test: two groups, several, or a number.
    exposure : str or array_like, optional
        Each sample's depth: a column's name, values, or ``"total"`` for the sample's sum.
    strata : str, list of str or array_like, optional
        Pairs or batches. The term is permuted within them only.
    n_resamples : int
        The number of random arrangements.
    alpha : float
        The false discovery rate that the summary and the plot mark.
    rng, n_jobs, progress : optional
        As for `screen`. Workers take blocks of features.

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
    design = read_term(table, formula, data, test, exposure, strata, caller_names(0, 2))
    term = Term(design.columns, design.others, design.strata, design.log_depth)
    term.require_testable(design.name)
    width = max(_CELLS // len(table), 1)
    tasks = ((term, design, block, n_resamples, plan.seed) for block in table.blocks(width))
    blocks = plan.workers.map(_screen_block, tasks, -(-len(table.features) // width), "Features")
    found, described = zip(*blocks)
    details = pd.concat(described, ignore_index=True)
    if (details["status"] == "not counts").any() and (evidence := table.evidence_of_shares()):
        raise ValueError(
            f"The table holds shares and not counts: {evidence}. Pass the counts that they were "
            'computed from, with exposure="total" to compare their shares.'
        )
    frame, on_depth = _table(term, design, *map(np.concatenate, zip(*found)))
    frame = frame.join(details)
    frame.index = (
        table.features.set_names("feature") if table.features.nlevels == 1 else table.features
    )
    cautions = [*design.notes, *_resolution_caution(frame, term, n_resamples, alpha)]
    for caution in cautions:
        warn(caution)
    if term.adjustments == [False]:
        warn(on_depth)
    within = "" if strata is None else ", within strata"
    notes = [f"{n_resamples} arrangements of {len(design.kept)} samples{within}."]
    if term.log_depth is None:
        notes.append("No exposure was given, so the counts are taken as equally deep.")
    if on_depth:
        notes.append(on_depth)
    return EffectScreening(frame, design.name, alpha, n_resamples, notes + cautions)


def _screen_block(
    term: Term, design: TermDesign, block: Any, n_resamples: int, seed: Seed
) -> tuple[list[Array], pd.DataFrame]:
    """The effects and both tests, NaN for a feature that has none; and the table's last columns."""
    y, status = count_statuses(block, design.kept)
    rows = np.flatnonzero(status == "ok")
    boundary = np.full(len(y), "", dtype=object)
    effects = np.full((len(y), len(design.labels)), np.nan)
    tests = np.full((2, len(y), len(term.adjustments), 2), np.nan)
    if rows.size:
        found = feature_effects(term, y[rows], n_resamples, seed)
        effects[rows] = found.effects
        tests[:, rows] = found.of_means, found.of_zeros
        phrases = {
            "not estimable: the non-zero counts do not determine the effect": (
                found.estimability == UNDETERMINED
            ),
            "separation: only zeros on one side": found.estimability == INFINITE,
            "the effect's fit did not converge": np.isnan(found.effects),
        }
        boundary[rows] = np.select([x.any(axis=1) for x in phrases.values()], list(phrases), "")
    return [effects, *tests], pd.DataFrame(
        {"n_nonzero": (y > 0).sum(axis=1), "boundary": boundary, "status": status}
    )


def _table(
    term: Term, design: TermDesign, effects: Array, of_means: Array, of_zeros: Array
) -> tuple[pd.DataFrame, str]:
    """The columns of numbers, and what was done about depth."""
    largest = effects[
        np.arange(len(effects)), np.nan_to_num(np.abs(effects), nan=-1).argmax(axis=1)
    ]
    each = {
        f"effect_{x}": own for x, own in zip(design.labels, effects.T) if len(design.labels) > 1
    }
    statistic, pvalue, note = combine_adjustments(term, *of_means.T)
    zero = combine_adjustments(term, *of_zeros.T)[1]
    tests = {
        "pvalue": pvalue,
        "qvalue": _qvalues(pvalue),
        "pvalue_zero": zero,
        "qvalue_zero": _qvalues(zero),
    }
    return pd.DataFrame({"effect": largest, **each, "statistic": statistic, **tests}), note


def _qvalues(pvalues: Array) -> Array:
    """Benjamini and Hochberg's q-values, among the features that have a p-value."""
    found = pvalues.copy()
    tested = ~np.isnan(pvalues)
    if tested.any():
        found[tested] = multipletests(pvalues[tested], method="fdr_bh")[1]
    return found


def _resolution_caution(
    frame: pd.DataFrame, term: Term, n_resamples: int, alpha: float
) -> list[str]:
    """A caution if nothing is found, and no p-value could be small enough for a lone discovery."""
    tested = frame["pvalue"].count()
    least = max(1 / (n_resamples + 1), term.least_pvalue)
    if not tested:
        return [f"No feature could be tested. The first: {frame['status'].iloc[0]}."]
    if least * tested <= alpha or (frame["qvalue"] <= alpha).any():
        return []
    way_out = f"Raise n_resamples to {int(tested / alpha)}"
    if term.least_pvalue * tested > alpha:
        way_out = "The samples have too few arrangements for more. Test fewer features"
    needed = int(np.ceil(least * tested / alpha))
    unless = f" unless {needed} features have it" if needed <= tested else ""
    return [
        f"The least possible p-value is {least:.2g}, so no q-value can reach {alpha:g}"
        f"{unless}. {way_out}."
    ]
