"""The test of a term when each subject has several samples.

Only subjects are independent, so a subject's scores are summed, and its samples never swap. A term
that is constant within subjects moves with whole subjects. So does its interaction with a term
within them, such as time, and a subject's score is then its own contrast in time. For any other
term, each subject's score gets a random sign.

Scores are (outcomes, samples), and columns are (columns, samples).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._numerics.types import Array, Ints
from ..resampling.parallel import Seed
from .permutations import Term, permutation_pvalues, sign_flips
from .working_model import WorkingModel, subject_sums

_MOSTLY = 0.5  # of a covariate's variance: with more between subjects, they are adjusted for it
_BETWEEN = 0.9  # of a trait's variance beside the other columns, for it to move with its subject
_NEGLIGIBLE = 0.01  # of the largest contrast's scores
_LEAST_SHARE = 0.05  # of the average information


@dataclass(frozen=True)
class SubjectTerm:
    """``samples`` is the term by sample. ``subjects`` are numbered from 0.

    An ``interaction`` is the term as a product: its columns between subjects, then those within.
    """

    samples: Term
    subjects: Ints
    interaction: tuple[Array, Array] | None = None

    @cached_property
    def _first(self) -> Ints:
        return np.unique(self.subjects, return_index=True)[1]

    def _means(self, values: Array) -> Array:
        return subject_sums(values, self.subjects) / np.bincount(self.subjects)

    @cached_property
    def within(self) -> Term | None:
        """The term with each subject as a stratum, unless some of it shows only between them."""
        found = replace(self.samples, strata=self.subjects)
        return found if found.rank == self.samples.rank else None

    @property
    def compared(self) -> Term:
        """The term on the samples that its test compares."""
        return self.within or self.samples

    @cached_property
    def _changes(self) -> Array | None:
        """The contrasts within a subject, of which an interaction compares the scores."""
        if self.interaction is None or self.within is None:
            return None
        changes = replace(self.within, columns=self.interaction[1])
        # Otherwise the term has the change that all subjects share, too.
        return changes.contrasts if not changes.rank else None

    @cached_property
    def _scored(self) -> Ints:
        """The subjects that have a score: for an interaction, those seen at more than one time."""
        if self._changes is None:
            return np.arange(len(self._first))
        sizes = subject_sums(self._changes**2, self.subjects).sum(axis=0)
        return np.flatnonzero(sizes > 1e-12 * sizes.max())

    @cached_property
    def whole(self) -> Term | None:
        """The term with a row for each subject, if whole subjects can move."""
        term, first = self.samples, self._first
        columns, depth = term.columns, term.log_depth
        if self._changes is not None:
            assert self.interaction is not None
            columns, depth = self.interaction[0], None
        if not np.array_equal(columns[:, first[self.subjects]], columns):
            return None
        # Beside its interaction with time, a trait is tested at one time, not as a whole.
        if self._changes is None and _varies_within(term.added(columns), self.subjects):
            return None
        basis = term.basis(term.others).T
        between = self._means(basis)
        shares, axes = np.linalg.eigh((between * np.bincount(self.subjects)) @ between.T)
        others = axes[:, shares > _MOSTLY].T @ between
        if self._changes is not None and len(others):
            # A subject's change is adjusted for just those traits that interact with it too.
            left = [self.compared.added(self._changes * x[self.subjects]).ravel() for x in others]
            sizes, axes = np.linalg.eigh(np.inner(left, left))
            others = axes[:, sizes < 1e-12 * np.mean(self._changes**2)].T @ others
        used, strata = self._scored, term.strata[first]
        found = Term(
            columns[:, first[used]],
            others[:, used],
            np.unique(strata[used], return_inverse=True)[1],
            None if depth is None else self._means(depth)[used],
        )
        return found if found.rank == len(columns) else None

    @property
    def adjustments(self) -> list[bool]:
        return self._for_depth.adjustments

    @property
    def _for_depth(self) -> Term:
        return self.whole if self.whole and self._changes is None else self.compared

    def gaps_in(self, log_depth: Array) -> Array:
        """As ``Term.gaps_in``, by sample."""
        if self._for_depth is self.whole:
            return self._for_depth.gaps_in(self._means(log_depth))[self.subjects]
        return self._for_depth.gaps_in(log_depth)

    @property
    def least_pvalue(self) -> float:
        return self.whole.least_pvalue if self.whole else 2.0 ** (1 - len(self._first))

    @property
    def moves(self) -> str:
        """In words."""
        if self.whole is None:
            return f"random signs on the scores of {len(self._first)} subjects"
        return f"arrangements of {len(self._scored)} whole subjects"

    def added(self, columns: Array, covariates: Array, model: WorkingModel) -> Array:
        """What ``columns`` add to the covariates, as (columns, features or 1, samples).

        Where part of that lies between the subjects, it depends on how much they differ.
        """
        if self.within is not None:
            return self.within.added(columns, covariates)[:, None]
        return np.array([model.residuals(x, covariates) for x in columns])

    def informative(self, scores: Array, y: Array, binary: bool) -> Array:
        """A subject with only zeros, or the same ``binary`` outcome throughout, shows no change.

        Its scores are set to exactly 0. Their small, regular pattern would otherwise decide among
        arrangements that tie.
        """
        if self.within is None:
            return scores
        level = self._means(y)[:, self.subjects] if binary else 0
        return scores * (subject_sums(np.abs(y - level), self.subjects) > 1e-3)[:, self.subjects]

    def _sums(self, scores: Array, model: WorkingModel | None, adjusted: bool) -> Array:
        """Each subject's score, as (contrasts, outcomes, subjects)."""
        term, subjects = self.compared, self.subjects
        if self.whole is not None and self._changes is None:
            return subject_sums(scores, subjects)[None]
        weights = np.ones(scores.shape) if model is None else model.scores()[1]
        shown = (subject_sums(np.abs(scores), subjects) > 0) | (self.within is None)
        if self.within is not None:
            # What a subject's level leaves in its scores is no change within it.
            level = subject_sums(scores, subjects) / (subject_sums(weights, subjects) + 1e-100)
            scores = scores - weights * level[:, subjects]
        depth = term.log_depth if adjusted else None
        if self._changes is None or self.whole is None:
            assert model is not None
            known = np.vstack([model.columns, *([] if depth is None else [depth - depth.mean()])])
            columns = self.added(term.contrasts, known, model)
        else:
            columns, known = self._changes, term.basis(depth)
            scores = scores - (scores @ known) @ known.T
        sums = np.array([subject_sums(x * scores, subjects) for x in columns]) * shown
        # At a visit where a feature is absent from everyone, only rounding is left.
        sizes = np.linalg.norm(sums, axis=2, keepdims=True)
        sums *= sizes > _NEGLIGIBLE * sizes.max(axis=0)
        if self.whole is None:
            return sums
        return sums[:, :, self._scored] / self._usual_information(columns, weights)

    def _usual_information(self, changes: Array, weights: Array) -> Array:
        """On each change, in the subjects with the same traits.

        Divided by it, an arm that drops out early or has few reads is on the scale of the others.
        """
        assert self.whole is not None
        totals, found = subject_sums(weights, self.subjects) + 1e-100, []
        traits = self.whole.basis(self.whole.columns, self.whole.others)
        for x in changes:
            first, second = (subject_sums(weights * x**k, self.subjects) for k in (1, 2))
            own = (second - first**2 / totals)[:, self._scored]
            mean = own.mean(axis=1, keepdims=True) + 1e-100
            found.append(np.maximum(1 + (own / mean @ traits) @ traits.T, _LEAST_SHARE))
        return np.array(found)

    def pvalues(
        self, tests: list[tuple[Array, WorkingModel | None, bool]], n_resamples: int, seed: Seed
    ) -> list[tuple[Array, Array]]:
        """As ``permutation_pvalues``. A test's second entry is the model of its scores.

        An interaction can do without one.
        """
        sums = [self._sums(*test) for test in tests]
        if self.whole is None:
            return [sign_flips(x, n_resamples, seed) for x in sums]
        # With few subjects a covariate is dear, and depth is one only where it goes with the term.
        versions = [x[2] and len(self.adjustments) > 1 for x in tests]
        return permutation_pvalues(self.whole, list(zip(sums, versions)), n_resamples, seed)


def _varies_within(added: Array, subjects: Ints) -> bool:
    """Whether what a trait adds to the other columns lies in good part within the subjects."""
    between = subject_sums(added, subjects) ** 2 / np.bincount(subjects)
    return bool(between.sum() < _BETWEEN * (added**2).sum())


def strata_as_subjects(term: Term, interaction: tuple[Array, Array]) -> SubjectTerm | None:
    """The test of an interaction with a trait of the strata, if there are enough of them to move.

    Shuffling its columns within the strata would part them from their own main effects.
    """
    found = SubjectTerm(replace(term, strata=0 * term.strata), term.strata, interaction)
    return found if found.within and found.whole and found.least_pvalue <= 0.05 else None


def by_sample(term: Term | SubjectTerm) -> Term:
    return term.samples if isinstance(term, SubjectTerm) else term
