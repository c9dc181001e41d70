"""Parts of a formula that patsy accepts and then leaves out of the design.

A formula's operators act on sets of terms, not on numbers. So ``x - z`` is ``x`` unless ``z`` is
among the terms before it, and ``x:x`` is ``x``. These checks walk patsy's parse tree, and compare
the terms on the two sides of each operator.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from .._checks import warn

Node = Any  # of patsy's parse tree: an operator's ``type`` and ``args``, or a leaf


def check_lost_terms(code: str, has_offsets: bool = True) -> None:
    """Refuse a subtracted offset, and warn of whatever else has no effect in one part.

    ``has_offsets`` is False where ``offset`` is a function of the caller's.
    """
    errors, warnings = _findings(re.sub(r"\s{3,}", " ", code), has_offsets)
    if errors:
        raise ValueError(errors[0])
    for message in warnings:
        warn(message)


@lru_cache(maxsize=256)
def _findings(code: str, has_offsets: bool) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The messages of the errors and of the warnings."""
    errors, warnings = list[str](), list[str]()
    try:
        *outcome, root = parse_formula(code).args
        if outcome:
            errors.append(f"The formula part {code!r} has a second ~. Join its terms with +.")
        for node in _nodes(root):
            if node.type == "PYTHON_EXPR":
                ast.parse(node.token.extra.strip(), mode="eval")
            for term in _idle_removals(node):
                if has_offsets and (offsets := _offsets_in([term])):
                    errors.append(_subtracted_offset(code, offsets[0]))
                elif len(node.args) == 2:  # patsy itself refuses a leading minus
                    warnings.append(
                        f"In {code!r}, - {term.name()} has no effect: a minus removes a term, and "
                        "this one is not among those before it. For a difference write I(a - b)."
                    )
            warnings += [
                f"In {code!r}, the interaction of {factor} with itself is just {factor}. For a "
                f"square write I({factor}**2)."
                for factor in _self_interactions(node)
            ]
            warnings += [
                f"In {code!r}, {offset} is repeated and counts once. Multiply inside offset()."
                for offset in (_repeated_offsets(node) if has_offsets else [])
            ]
        if _keeps_removed_intercept(root):
            warnings.append(
                f"In {code!r}, the intercept stays, since its removal acts on an inner expression "
                "only. To remove it, end the part with - 1."
            )
    except (patsy.PatsyError, SyntaxError):
        warnings.clear()  # an invalid part gets its error when its terms are read
    return tuple(errors), tuple(dict.fromkeys(warnings))


def _nodes(node: Node) -> Iterator[Node]:
    """The node and all below it."""
    pending = [node]
    while pending:
        node = pending.pop()
        yield node
        pending.extend(node.args)


def _terms(node: Node) -> list[patsy.Term]:
    """The terms that a node stands for, apart from the intercept."""
    return list(Evaluator().eval(node).terms)


def _offsets_in(terms: list[patsy.Term]) -> list[str]:
    codes = (factor.code for term in terms for factor in term.factors)
    return [code for code in codes if code.startswith("offset(")]


def _idle_removals(node: Node) -> list[patsy.Term]:
    """The terms after a minus that are not among those before it."""
    if node.type != "-" or not (removed := _terms(node.args[-1])):
        return []
    present = _terms(node.args[0]) if len(node.args) == 2 else []
    return [term for term in removed if term not in present]


def _subtracted_offset(code: str, offset: str) -> str:
    inside = offset.removeprefix("offset(")[:-1]
    is_single = re.fullmatch(r"[\w.]+(\([^()]*\))?", inside)
    negated = f"-{inside}" if is_single else f"-({inside})"
    return (
        f"In {code!r}, - {offset} would leave the offset out, since a minus removes a term. To "
        f"subtract it, write + offset({negated})."
    )


def _self_interactions(node: Node) -> list[str]:
    """The factors on both sides of a product, except in ``(a + b) * (a + b)``, which is usual."""
    if node.type not in (":", "*", "/"):
        return []
    left, right = map(_terms, node.args)
    if len(left) > 1 and len(right) > 1:
        return []
    first, second = ({x.code for term in side for x in term.factors} for side in (left, right))
    return sorted(first & second)


def _repeated_offsets(node: Node) -> list[str]:
    if node.type != "+" or len(node.args) != 2:
        return []
    added = _offsets_in(_terms(node.args[1]))
    return [offset for offset in added if offset in _offsets_in(_terms(node.args[0]))]


def _keeps_removed_intercept(root: Node) -> bool:
    """As in ``z + (x - 1)``, where R removes the intercept and patsy does not."""
    removed = restored = False
    for node in _nodes(root):
        kinds = [x.type for x in node.args]
        if node.type == "+":
            removed |= "ZERO" in kinds
            restored |= kinds[-1] == "ONE"
        elif node.type == "-":
            removed |= kinds[-1] == "ONE"
            restored |= kinds[-1] == "ZERO"
    return removed and not restored and not Evaluator().eval(root).intercept_removed
