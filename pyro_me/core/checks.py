"""Checks on the arguments that choose and size a part."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import TypeVar

T = TypeVar("T")


def look_up(argument: str, name: object, options: Mapping[str, T], otherwise: str = "") -> T:
    """The option called `name`, or an error that lists the names and what `otherwise` will do."""
    if isinstance(name, str) and name in options:
        return options[name]
    valid = ", ".join(map(repr, options)) + (f", or {otherwise}" if otherwise else "")
    if isinstance(name, type):
        raise TypeError(f"{argument} is the class {name.__name__}: call it to make an instance.")
    problem = ValueError if isinstance(name, str) else TypeError
    raise problem(f"{argument}={name!r} is not known: use one of {valid}.")


def count(argument: str, value: object, low: int = 1) -> int:
    """`value` as an int, refused unless it is a whole number of at least `low`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{argument} must be a whole number, not {value!r}.")
    if int(value) < low:
        raise ValueError(f"{argument} must be at least {low}, not {value}.")
    return int(value)


def positive(argument: str, value: object) -> float:
    """`value` as a float, refused unless it is finite and above zero."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{argument} must be a number, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{argument} must be finite and above zero, not {value}.")
    return float(value)
