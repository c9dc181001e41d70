"""The table of one term's effects: its tests block by block, its pairs, and its reference."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.stats.multitest import multipletests

from .._inference.permutation.effect_intervals import in_line_with
from .._inference.permutation.estimability import INFINITE, UNDETERMINED
from .._inference.permutation.features import batches, feature_effects
from .._inference.permutation.permutations import Term, combine_adjustments
from .._inference.permutation.reference_features import (
    LEAST_FEATURES,
    QuickScores,
    find_reference,
    reads_of,
)
from .._inference.permutation.subjects import SubjectTerm, by_sample, strata_as_subjects
from .._inference.resampling.bootstrap import Plan
from .._inference.resampling.parallel import Seed
from .._input.feature_table import FeatureTable, count_statuses
from .._input.term_design import TermDesign
from .._numerics.types import Array, Ints, Mask

_CELLS = 1_500_000  # of the table, in one task
_COMMON = 30  # non-zero values


class EffectTable(NamedTuple):
    """``on_depth`` says what was done about depth, and ``shifted`` if most features move as one."""

    frame: pd.DataFrame
    on_depth: str
    shifted: bool


def term_of(design: TermDesign) -> Term | SubjectTerm:
    """The term with the arrangements that suit its samples."""
    term = Term(
        design.columns,
        design.others,
        design.strata,
        design.log_depth,
        log_exposure=design.log_exposure,
    )
    subjects = design.subjects
    if subjects is None:
        return (design.interaction and strata_as_subjects(term, design.interaction)) or term
    cells = len(np.unique(subjects * len(subjects) + design.strata))
    if cells == design.strata.max() + 1 == subjects.max() + 1 and term.rank:
        term = replace(term, strata=0 * subjects)  # they only repeat the subjects
    elif cells > subjects.max() + 1:
        if not len(columns := batches(design.strata)):
            raise ValueError(
                "A subject's samples lie in several strata, which are too many or too small to be "
                "fitted as batches. Leave strata out, or put them into the formula."
            )
        term = replace(term, others=np.vstack([term.others, columns]), strata=0 * subjects)
    return SubjectTerm(term, subjects, design.interaction)


def _compared(term: Term | SubjectTerm) -> tuple[Term, Ints | None]:
    """The term on the samples that its test compares, and their independent units."""
    if isinstance(term, SubjectTerm):
        return term.compared, term.subjects
    small = term.strata.any() and not len(batches(term.strata))
    return term, term.strata if small else None


def _blocks(table: FeatureTable) -> tuple[Any, int]:
    width = max(_CELLS // len(table), 1)
    return table.blocks(width), -(-len(table.features) // width)


def with_reference(table: FeatureTable, design: TermDesign) -> tuple[TermDesign, Mask]:
    """The design with the reads of the reference as its exposure, and which features those are."""
    if design.log_depth is not None:
        raise ValueError("exposure='reference' allows for depth, so leave offset() out.")
    blocks, usable = [], []
    for block in _blocks(table)[0]:
        y, status = count_statuses(block, design.kept)
        usable.append(status == "ok")
        blocks.append(sparse.csr_array(y[usable[-1]]))
    chosen = np.concatenate(usable)
    if chosen.sum() < LEAST_FEATURES:
        require_counts(table)
        raise ValueError(
            f"exposure='reference' needs {LEAST_FEATURES} features of counts, most of which do "
            f"not change, and the table has {chosen.sum()}. Pass the depth."
        )
    own = find_reference(*_compared(term_of(design)), blocks)
    chosen[chosen], reads = own, reads_of(blocks, own)
    notes = list(design.notes)
    if empty := np.count_nonzero(reads == 0):
        notes.append(f"Left out, for having no read of a reference feature: {empty} sample(s).")
    # The reference's reads differ between groups whenever other features do. Only the total can
    # show that the groups were read to different depths.
    depth, exposure = np.log(np.maximum([reads_of(blocks, np.ones_like(own)), reads], 1))
    design = replace(design, log_depth=depth, log_exposure=exposure, notes=notes)
    return design.of_samples(reads > 0), chosen


def require_counts(table: FeatureTable) -> None:
    if evidence := table.evidence_of_shares():
        raise ValueError(
            f"The table holds shares and not counts: {evidence}. Pass the counts that they were "
            'computed from, with exposure="total" to compare their shares.'
        )


def effect_table(
    table: FeatureTable, design: TermDesign, term: Term | SubjectTerm, plan: Plan, alpha: float
) -> EffectTable:
    blocks, count = _blocks(table)
    tasks = ((term, design, block, plan.n_resamples, plan.seed, alpha) for block in blocks)
    found, described, quick = zip(*plan.workers.map(_screen_block, tasks, count, "Features"))
    effects, lower, upper, of_means, of_zeros = map(np.concatenate, zip(*found))
    statistic, pvalue, on_depth = combine_adjustments(term.adjustments, *of_means.T)
    zero = combine_adjustments(term.adjustments, *of_zeros.T)[1]
    several = design.labels * (len(design.labels) > 1)
    largest = np.arange(len(effects)), np.nan_to_num(np.abs(effects), nan=-1).argmax(axis=1)
    if several:  # no single effect is shown to differ from 0 unless the term is
        unproven = pvalue[:, None] > alpha
        lower, upper = (
            np.where(unproven, np.minimum(lower, 0), lower),
            np.where(unproven, np.maximum(upper, 0), upper),
        )
    ends = np.array([lower[largest], upper[largest]])
    columns = {
        "effect": effects[largest],
        **{f"effect_{x}": own for x, own in zip(several, effects.T)},
        "statistic": statistic,
        "pvalue": pvalue,
        "qvalue": _qvalues(pvalue),
        "pvalue_zero": zero,
        "qvalue_zero": _qvalues(zero),
        **pd.concat(described, ignore_index=True),
        **dict(
            zip(
                ("ci_lower", "ci_upper"),
                ends if several else in_line_with(ends, effects[:, 0], pvalue, alpha),
            )
        ),
    }
    for label, low, high in zip(several, lower.T, upper.T):
        columns |= {f"ci_lower_{label}": low, f"ci_upper_{label}": high}
    frame, features = pd.DataFrame(columns), table.features
    frame.index = features.set_names("feature") if features.nlevels == 1 else features
    return EffectTable(
        frame,
        on_depth,
        _lean_one_way(effects, frame["n_nonzero"].to_numpy())
        and QuickScores.joined(quick).is_shifted(),
    )


def _lean_one_way(effects: Array, n_nonzero: Ints) -> bool:
    """Whether most of the commoner features' effects have one sign, in some column.

    The quick scores of sparse counts also move with depth, which the effects do not.
    """
    signs = np.sign(effects[n_nonzero >= min(np.median(n_nonzero), _COMMON)])
    return bool(np.any(np.nansum(signs, axis=0) ** 2 > 9 * len(signs)))


def pair_table(table: FeatureTable, design: TermDesign, plan: Plan, alpha: float) -> pd.DataFrame:
    """Each pair of levels is tested on its own samples, so that a third level cannot disturb it."""
    assert design.levels is not None
    frames = {}
    for levels in itertools.combinations(range(len(design.levels)), 2):
        pair = design.of_pair(*levels)
        by_sample(term := term_of(pair)).require_testable(pair.name)
        frames[pair.name] = effect_table(table, pair, term, plan, alpha).frame
    found = pd.concat(frames, names=["pair"])
    found["qvalue"], found["qvalue_zero"] = (
        _qvalues(found[x].to_numpy()) for x in ("pvalue", "pvalue_zero")
    )
    by_feature = np.arange(len(found)).reshape(len(frames), -1).T.ravel()
    return found.iloc[by_feature].reorder_levels([*range(1, found.index.nlevels), 0])


def _screen_block(
    term: Term | SubjectTerm,
    design: TermDesign,
    block: Any,
    n_resamples: int,
    seed: Seed,
    alpha: float,
) -> tuple[list[Array], pd.DataFrame, QuickScores]:
    """The effects, their limits and both tests, which may be NaN; more columns; quick scores."""
    y, status = count_statuses(block, design.kept)
    rows = np.flatnonzero(status == "ok")
    boundary = np.full(len(y), "", dtype=object)
    effects = np.full((3, len(y), len(design.labels)), np.nan)
    tests = np.full((2, len(y), len(term.adjustments), 2), np.nan)
    if rows.size:
        found = feature_effects(term, y[rows], n_resamples, seed, alpha)
        effects[:, rows] = found.effects, *found.limits
        tests[:, rows] = found.of_means, found.of_zeros
        phrases = {
            "not estimable: the non-zero counts do not determine the effect": (
                found.estimability == UNDETERMINED
            ),
            "separation: only zeros on one side": found.estimability == INFINITE,
            "the effect's fit did not converge": np.isnan(found.effects),
        }
        boundary[rows] = np.select([x.any(axis=1) for x in phrases.values()], list(phrases), "")
    exposure = np.exp(
        np.zeros(1) if design.log_depth is None else design.log_depth - design.log_depth.mean()
    )
    details = {"n_nonzero": (y > 0).sum(axis=1), "boundary": boundary, "status": status}
    return (
        [*effects, *tests],
        pd.DataFrame(details),
        QuickScores.of(*_compared(term), y[rows], exposure),
    )


def _qvalues(pvalues: Array) -> Array:
    """Benjamini and Hochberg's q-values, among the features that have a p-value."""
    found = pvalues.copy()
    tested = ~np.isnan(pvalues)
    if tested.any():
        found[tested] = multipletests(pvalues[tested], method="fdr_bh")[1]
    return found


def resolution_caution(
    frame: pd.DataFrame, term: Term | SubjectTerm, n_resamples: int, alpha: float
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
