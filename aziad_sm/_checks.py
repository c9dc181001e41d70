"""Checks of options, and the package's warnings."""

from __future__ import annotations

import difflib
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

import joblib
import numpy as np
from statsmodels.tools.sm_exceptions import ModelWarning

Function = TypeVar("Function", bound=Callable[..., Any])


class BoundaryWarning(ModelWarning):
    """The maximum of a likelihood lies at an edge of the parameter space.

    The fit has converged. The message says which edge, and which simpler model to use.
    """

    __module__ = "aziad_sm"


class DataRemoved(ValueError, AttributeError):
    """What is asked for needs rows that are gone. ``hasattr`` takes it for an absence."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "This needs the data, which remove_data() has deleted. Fit the model again."
        )


class NotValid(ValueError, AttributeError):
    """A statistic has no meaning for this fit. ``hasattr`` takes it for an absence."""


def warn(message: str, category: type[Warning] = ModelWarning) -> None:
    """Warn at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    inside = ("aziad_sm", "statsmodels", "functools")
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def no_effect(names: Iterable[str], reason: str) -> None:
    """For arguments that released programs pass, so that an error would break them.

    The category is the one that statsmodels gives to options without an effect.
    """
    if listed := ", ".join(names):
        warn(f"No effect of {listed}: {reason}", FutureWarning)


def _listing(value: Any, choices: Iterable[Any]) -> str:
    options = list(choices)
    close = difflib.get_close_matches(str(value), [str(option) for option in options], 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"The choices are {', '.join(map(repr, options))}.{hint}"


def choose(name: str, value: Any, choices: Iterable[str]) -> str:
    """``value`` if it is one of ``choices``."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name}={value!r} is not known. {_listing(value, options)}")
    return value


def check_keywords(owner: str, given: Iterable[str], allowed: Iterable[str]) -> None:
    options = list(allowed)
    for name in given:
        if name not in options:
            raise TypeError(
                f"{owner} got an unexpected keyword {name!r}. {_listing(name, options)}"
            )


def strict(function: Function) -> Function:
    """Make a misspelt keyword's error list the right ones."""
    names = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    owner = "The model" if function.__name__ == "__init__" else f"{function.__name__}()"

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        check_keywords(owner, kwargs, names)
        return function(*args, **kwargs)

    return cast(Function, checked)


def also_in_order(
    names: Sequence[str], when: Callable[[dict[str, Any]], bool]
) -> Callable[[Function], Function]:
    """Let a method take its positional arguments in statsmodels' order, told apart by type."""

    def decorate(method: Function) -> Function:
        @functools.wraps(method)
        def reordered(self: Any, *args: Any, **kwargs: Any) -> Any:
            if len(args) <= len(names) and when(dict(zip(names, args))):
                return method(self, **dict(zip(names, args)), **kwargs)
            return method(self, *args, **kwargs)

        return cast(Function, reordered)

    return decorate


def is_flag(value: Any) -> bool:
    return isinstance(value, (numbers.Integral, np.bool_)) and value in (0, 1)


def flag(name: str, value: Any) -> bool:
    if value is not None and not is_flag(value):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def generator(rng: Any) -> np.random.Generator:
    if isinstance(rng, np.random.RandomState):
        # NumPy does this itself from version 2.2 on.
        rng = cast(Any, rng)._bit_generator  # noqa: SLF001
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        wanted = "None, a whole number from 0 or a numpy.random.Generator"
        raise ValueError(f"rng must be {wanted}, not {rng!r}.") from None


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def level(alpha: Any) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie strictly between 0 and 1, not {alpha!r}.")
    return float(alpha)


def job_count(n_jobs: Any) -> int:
    if n_jobs is None:
        return joblib.effective_n_jobs(None)
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    return int(n_jobs)
