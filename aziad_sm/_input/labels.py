"""Variables' labels, as table makers look them up for each coefficient."""

from __future__ import annotations

from .arguments import PARTS
from .formula_text import names_in
from .specification import Specification


def variable_labels(spec: Specification) -> dict[str, str]:
    """The user's labels, and one for each labelled variable under the prefix of each part."""
    assert spec.formula is not None
    labels = spec.formula.labels
    found = dict(labels)
    for part in spec.layout.columns.keys() & spec.formula.designs.keys():
        prefix = PARTS[part].prefix(spec.family)
        codes = [x for term in spec.formula.designs[part].terms for x in term["factors"][:1]]
        for code in codes if prefix else []:
            names = (
                [code] if code in labels else names_in(code)[::-1] if code.startswith("C(") else []
            )
            for name in labels.keys() & names:
                found[prefix + code] = f"{labels[name]} ({PARTS[part].name} part)"
    return found
