"""The text of a formula ``y ~ main | zero``: its parts, its names, and habits from R."""

from __future__ import annotations

import ast
import io
import re
import tokenize
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, TypeGuard

import patsy

from .._checks import warn
from .lost_terms import check_lost_terms

_R_FUNCTIONS = {
    "cbind": "In place of cbind(successes, failures), model the successes and pass trials=.",
    "relevel": "In place of relevel(), write C(x, Treatment('level')).",
    "ifelse": "In place of ifelse(), write np.where().",
    "poly": "In place of poly(), write x + I(x**2), or a spline such as bs(x, df=4).",
    "ns": "In place of ns(), write cr(x, df=4, constraints='center').",
    **{
        name: f"In place of {name}(x, y), write s(standardize(x), standardize(y))."
        for name in ("te", "ti", "t2")
    },
    **{name: f"In place of {name}(), write C()." for name in ("factor", "as.factor", "ordered")},
    **{name: f"In place of {name}(), write I(1 * x)." for name in ("as.numeric", "as.integer")},
    **{
        name: f"Write np.{name}() for {name}()."
        for name in ("log", "log1p", "log10", "exp", "sqrt")
    },
}
_OFFSET = re.compile(r"(?<![\w.])offset\(")
_BARE_LOG = re.compile(r"(?<![\w.])log\(")  # R's offsets nearly always have it
# Methods and functions with which a term deals with missing values itself.
_HANDLES_MISSING = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\s*\(")


def _operators(line: str) -> Iterator[tuple[tokenize.TokenInfo, int, bool]]:
    """Each operator with its depth in brackets, and whether those make it Python's."""
    opened, before = list[bool](), None
    try:
        for token in tokenize.generate_tokens(io.StringIO(line).readline):
            if token.type == tokenize.OP:
                if token.string in ")]}" and opened:
                    opened.pop()
                yield token, len(opened), any(opened)
                if token.string in "([{":
                    called = before and (before.type == tokenize.NAME or before.string in ")]")
                    opened.append(bool(called) or token.string != "(")
            before = token
    except (tokenize.TokenError, SyntaxError):
        raise ValueError(f"The formula {line!r} has unbalanced brackets or quotes.") from None


def formula_operators(code: str) -> set[str]:
    """The operators that patsy reads, as opposed to Python."""
    return {token.string for token, _, in_python in _operators(code) if not in_python}


@lru_cache(maxsize=256)
def _split(line: str) -> tuple[str, ...]:
    cuts = list[int]()
    for token, depth, _ in _operators(line):
        if not depth and (token.string == "|" or (token.string == "~" and not cuts)):
            cuts.append(token.start[1])
    parts = [line[start + 1 : stop].strip() for start, stop in zip([-1, *cuts], [*cuts, len(line)])]
    if len(parts) not in (2, 3) or line[cuts[0]] != "~" or not all(parts):
        raise ValueError(f"The formula {line!r} must have the form 'y ~ x' or 'y ~ x | z'.")
    return tuple(parts)


def split_formula(text: Any) -> dict[str, str]:
    """The code for ``endog``, ``exog`` and, after a top-level bar, ``exog_infl``."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ x | z', not {type(text).__name__}.")
    return dict(zip(("endog", "exog", "exog_infl"), _split(" ".join(text.splitlines()).strip())))


def split_brackets(code: str) -> tuple[str, list[tuple[str, str, bool]]]:
    """A part without its random effects; and their terms, group, and whether the bar is double."""
    found, rest, opened, bars = [], code, 0, list[int]()
    wrong = ValueError(
        f"In {code!r}, a bar in brackets must be a term by itself, such as + (1 | id). For "
        "Python's or, write I(a | b)."
    )
    for token, depth, in_python in _operators(code):
        place = token.start[1]
        if token.string == "|" and not in_python:
            bars.append(place)
            if depth > 1 or code[bars[0] : place].strip() not in ("", "|"):
                raise wrong
        elif token.string == "(" and not depth:
            opened = place
        elif token.string == ")" and not depth and bars:
            before, after = code[:opened].rstrip(), code[place + 1 :].lstrip()
            terms, group = code[opened + 1 : bars[0]].strip(), code[bars[-1] + 1 : place].strip()
            if before[-1:] not in "+" or after[:1] not in "+-" or not (terms and group):
                raise wrong
            check_lost_terms(terms, has_offsets=False)
            found.append((terms, group, len(bars) > 1))
            start, bars = max(len(before) - 1, 0), []
            rest = rest[:start] + " " * (place + 1 - start) + rest[place + 1 :]
    return (rest.strip() or "1") if found else code, found


def right_side(name: str, text: Any, groupings: bool = False) -> str:
    """The terms of an argument such as ``"~ w"``, whose tilde may be left out.

    With ``groupings`` it may have terms such as ``(1 | id)``.
    """
    if not isinstance(text, str):
        raise TypeError(f"{name} must be a formula such as '~ w', not {type(text).__name__}.")
    code = " ".join(text.splitlines()).strip().removeprefix("~").strip()
    if not code or any(
        token.string in "~|" and not (inside or (groupings and depth))
        for token, depth, inside in _operators(code)
    ):
        raise ValueError(
            f"{name} must have the form '~ w', without an outcome or a bar, not {text!r}."
        )
    return code


@lru_cache(maxsize=1024)
def names_in(code: str) -> tuple[str, ...]:
    """The variables that a factor's code refers to, those inside ``Q()`` included."""
    names, nodes = [], list(ast.walk(ast.parse(code.strip(), mode="eval")))
    smooths = [node.func for node in nodes if _calls_s(node)]  # a column may be named s too
    for node in nodes:
        if isinstance(node, ast.Name) and node not in smooths:
            names.append(node.id)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
            names += [str(node.args[0].value)] if isinstance(node.args[0], ast.Constant) else []
    return tuple(dict.fromkeys(names))


def _calls_s(node: ast.AST) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == "s"


@lru_cache(maxsize=1024)
def smooth_calls(code: str) -> int:
    """How often a factor's code calls a function named s."""
    return sum(map(_calls_s, ast.walk(ast.parse(code.strip(), mode="eval"))))


def is_smooth_call(code: str) -> bool:
    """Whether it is one such call, and nothing else."""
    return smooth_calls(code) == 1 and _calls_s(ast.parse(code.strip(), mode="eval").body)


def is_bare(code: str) -> bool:
    """Whether a factor is a column as it stands."""
    return code.isidentifier() or bool(re.fullmatch(r"""Q\(('[^']*'|"[^"]*")\)""", code))


def needed_whole(codes: list[str]) -> set[str]:
    """The names whose missing values drop a row: all, unless each of their factors fills them."""
    return {name for code in codes if not _HANDLES_MISSING.search(code) for name in names_in(code)}


@lru_cache(maxsize=256)
def terms_of(code: str) -> tuple[tuple[str, ...], ...]:
    """The codes of the factors of each term in one part."""
    try:
        terms = patsy.ModelDesc.from_formula(code).rhs_termlist
        for factor in (factor for term in terms for factor in term.factors):
            names_in(factor.code)
    except (patsy.PatsyError, SyntaxError) as error:
        hint = " R's '.' is not supported: list the terms." * (
            "." in re.split(r"[\s+*:()-]+", code)
        )
        hint += " For R's 'b %in% a' write a:b." * ("%in%" in code)
        hint += " For a power write **." * ("^" in code)
        raise ValueError(f"The formula part {code!r} is not valid.{hint} ({error})") from None
    return tuple(tuple(factor.code for factor in term.factors) for term in terms)


Terms = tuple[tuple[str, ...], ...]


def split_offsets(code: str, lookup: Callable[[str], Any]) -> tuple[Terms, str | None]:
    """A part's terms without R's ``offset()``, and the code of the offsets' sum."""
    terms, offsets = list[tuple[str, ...]](), list[str]()
    for term in terms_of(code):
        if not any(_OFFSET.search(factor) for factor in term) or callable(lookup("offset")):
            terms.append(term)
            continue
        call = ast.parse(term[0].strip(), mode="eval").body
        if len(term) > 1 or not _OFFSET.match(term[0]) or len(getattr(call, "args", ())) != 1:
            raise ValueError(f"In {code!r}, offset() must be a term by itself, with one argument.")
        inside = term[0].partition("(")[2][:-1]
        offsets.append(inside if callable(lookup("log")) else _BARE_LOG.sub("np.log(", inside))
    total = " + ".join(f"({x})" for x in offsets)
    return tuple(terms), f"I(0.0 + {total})" if offsets else None


def outcome_code(code: str) -> str:
    """The left side's one factor. patsy would read ``y - 1`` and ``y**2`` as ``y``."""
    factors = [factor for term in terms_of(code) for factor in term]
    if len(factors) != 1 or {"+", "-", "*", "/", ":", "**"} & formula_operators(code):
        raise ValueError(
            f"The left side of the formula must be one outcome, not {code!r}. Wrap arithmetic in "
            "I(). In place of successes + failures, model the successes and pass trials=."
        )
    return factors[0]


def check_r_habits(
    code: str, lookup: Callable[[str], Any], is_column: Callable[[str], bool]
) -> None:
    """Catch what means something else in R's formulas. ``lookup`` finds the caller's objects."""
    bare = re.sub(r"'[^']*'|\"[^\"]*\"", "''", code)
    bare = re.sub(r"(offset\s*\([\s-]*)log\b", r"\1np.log", bare)
    for name, bracket in re.findall(r"(?<![\w.])([A-Za-z_][\w.]*)\s*(\(?)", bare):
        if bracket and name in _R_FUNCTIONS and not callable(lookup(name)):
            raise ValueError(_R_FUNCTIONS[name])
        if "." in name and is_column(name):
            raise ValueError(f"Python reads the dot in {name} as an attribute. Write Q({name!r}).")
        if name in ("TRUE", "FALSE") and lookup(name) is None and not is_column(name):
            raise ValueError(f"Write {name.title()} for R's {name}.")
    operators = list(_operators(code))
    carets = [in_python for token, _, in_python in operators if token.string == "^"]
    if not all(carets):
        raise ValueError(
            f"In {code!r}, ^ would be Python's exclusive or. For a power write I(x**2), and for "
            "R's (a + b)^2 write (a + b)**2."
        )
    check_lost_terms(code, has_offsets=not callable(lookup("offset")))
    if carets:
        warn(f"In {code!r}, ^ is Python's exclusive or. For a power write **, as in I(x**2).")
    for token, _, in_python in operators:
        if token.string == "**" and not in_python:
            without = code[: token.start[1]] + re.sub(r"^\s*\d+", "", code[token.end[1] :])
            if terms_of(without) == terms_of(code):
                warn(f"In {code!r}, ** outside I() changes nothing. For a power write I(x**2).")
