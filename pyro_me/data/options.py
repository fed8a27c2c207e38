"""Checks of scalar options, and the limits on sizes."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, TypeVar

MAX_COVARIATES = 1000
"""Columns of `w`."""
MAX_WITH_ANY_ERROR = 20
"""Beyond so many, particles serve only where p(x | w) is exact: under normal errors."""
FEW_COLUMNS = 5
"""Beyond so many, a network is the default function. Here the two are level in error and time."""
MAX_EXACT_COLUMNS = 500
"""Columns of `z`, once its categories are coded."""
MAX_CATEGORIES = 100
"""Categories in one column of `z`."""
MAX_OUTCOMES = 30
"""Categories of y."""
MAX_PARTICLES = 10_000
"""Draws of x for one row in one step."""
MAX_POINTS = 10_000_000
"""Points at which one call evaluates a fit."""
MIN_ROWS = 10
"""Complete rows that a fit needs."""

T = TypeVar("T")


def choose(argument: str, value: T, options: Iterable[Any]) -> T:
    """Return `value` if it is one of `options`, and otherwise list them in a `ValueError`.

    Example:
        >>> choose("missing", "drop", ["raise", "drop"])
        'drop'
    """
    valid = list(options)
    if any(isinstance(value, type(option)) and value == option for option in valid):
        return value
    words = [option for option in valid if isinstance(option, str)]
    close = get_close_matches(value.lower(), words, 1) if isinstance(value, str) else []
    guess = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"{argument} must be one of {', '.join(map(repr, valid))}, not {value!r}.{guess}"
    )


def whole_number(argument: str, value: Any, low: int = 0, high: int | None = None) -> int:
    """Return `value` as an `int` from `low` to `high`, both included. `1e3` counts as whole."""
    span = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    message = f"{argument} must be a whole number {span}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    if not isinstance(value, Integral) and not float(value).is_integer():
        raise ValueError(message)
    number = int(value)  # type: ignore[call-overload]
    if number < low or (high is not None and number > high):
        raise ValueError(message)
    return number


def fraction(argument: str, value: Any) -> float:
    """Return `value` as a `float` strictly between 0 and 1."""
    message = f"{argument} must be a number strictly between 0 and 1, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    number = float(value)
    if not 0 < number < 1:
        hint = f" For {number:g}%, give {number / 100:g}." if 1 < number < 100 else ""
        raise ValueError(message + hint)
    return number
