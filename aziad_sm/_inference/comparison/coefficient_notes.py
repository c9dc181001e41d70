"""A summary's notes on z tests that reject too often, by the rules for tests of terms."""

from __future__ import annotations

from ..._fitting.record import Fit
from ..._numerics.types import Mask
from .term_cautions import term_cautions
from .terms import terms_of

_OF_LEVELS = "Few non-zero values:"  # a table of coefficients shows a sparse level by its error
_OF_GROUPS = "Few groups"


def coefficient_notes(fit: Fit, among: Mask | None = None) -> list[str]:
    """Few non-zero values for each parameter, and few groups for a term that compares groups.

    ``among`` marks the parameters that are shown; by default all.
    """
    found = fit.estimates
    if found.penalty is not None:
        return []
    shown = ~(found.fixed | found.affected | fit.in_smooth) & (True if among is None else among)
    tested = {name: 1 for name, term in terms_of(fit).items() if shown[term.kept].any()}
    notes = []
    for note in term_cautions(fit, tested, "wald", check_variance=False):
        if note.startswith(_OF_GROUPS) and fit.can("lr_test"):
            note += " With too few groups to permute, use lr_test() with its bootstrap."
        if not note.startswith(_OF_LEVELS):
            notes.append(note)
    return notes
