"""Whatever is given as `error`, as a law."""

from collections.abc import Mapping
from typing import Any

from torch.distributions import Distribution

from pyro_me.data import MAX_COVARIATES
from pyro_me.errors.additive import Additive
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.by_column import ByColumn
from pyro_me.errors.independent import Normal


def as_law(error: Any) -> ErrorLaw:
    """A law as it is, a distribution as `Additive`, and numbers as the sd of a `Normal`.

    A list or a dict that holds a law has an entry for each column.
    """
    if isinstance(error, ErrorLaw):
        return error
    if isinstance(error, Distribution):
        return Additive(error)
    entries = list(error.values()) if isinstance(error, Mapping) else error
    if isinstance(entries, list | tuple) and len(entries) <= MAX_COVARIATES:
        names = [str(name) for name in error] if isinstance(error, Mapping) else None
        if any(isinstance(each, ErrorLaw | Distribution) for each in entries):
            return ByColumn([as_law(each) for each in entries], names)
    if error is None or isinstance(error, str | bool) or callable(error) or hasattr(error, "rvs"):
        raise TypeError(
            "error must be the standard deviation of the error in w (a number or an array), a law "
            f"such as me.errors.Laplace(0.2), or a Pyro distribution, not {error!r:.60}."
        )
    return Normal(error)


def is_normal(law: ErrorLaw) -> bool:
    """Whether the errors are normal, known, and independent from column to column."""
    own = law.complete
    return type(getattr(own, "law", own) if own.berkson else own) is Normal
