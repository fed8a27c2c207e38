"""What the baselines can take, and their refusals of the rest."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pyro_me.core.results import FitWarning
from pyro_me.data import Table, choose, whole_number
from pyro_me.errors import Laplace, MultivariateNormal, Normal
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.reading import as_law
from pyro_me.regression.validation import admit

RESPONSES = {"normal": "real", "bernoulli": "binary"}
# Draws an error for each of n rows.
Draw = Callable[[np.random.Generator, int], np.ndarray]


def read_ignoring_error(
    w: Any, y: Any, error: Any, z: Any = None, likelihood: str = "normal"
) -> Table:
    """The checked data, for a method that makes no use of the error."""
    response = RESPONSES[choose("likelihood", likelihood, RESPONSES)]
    return with_warnings(admit(w, y, error=error, z=z, response=response, need_error=False)[0])


def with_warnings(table: Table) -> Table:
    """The table, once the caller has been told of any doubt in how it was read."""
    for note in table.notes:
        warnings.warn(note, FitWarning, stacklevel=4)
    return table


def require_additive(method: str, error: Any) -> None:
    error = as_law(error) if isinstance(error, list | tuple | dict) else error
    if isinstance(error, ErrorLaw) and not error.constant().additive:
        raise ValueError(
            f"error is a {type(error).__name__} law, but {method} assumes w = x + u with u "
            "independent of x and y. Use me.fit."
        )


def read(
    method: str, w: Any, y: Any, error: Any, z: Any = None, likelihood: str = "normal"
) -> tuple[Table, ErrorLaw]:
    """The checked data, with any bias of the error taken out of `w`, and its additive law."""
    require_additive(method, error)
    response = RESPONSES[choose("likelihood", likelihood, RESPONSES)]
    if isinstance(error, ErrorLaw | list | tuple | dict):
        error = as_law(error).constant()
    table, law = admit(w, y, error=error, z=z, response=response)
    centred = law.center(torch.tensor(table.w)).detach().numpy()
    return replace(with_warnings(table), w=centred), law


def covariance(table: Table, law: ErrorLaw) -> np.ndarray:
    """The error's covariance, `(1, d, d)` if all rows share it and `(n, d, d)` otherwise."""
    matrices = law.covariance(torch.tensor(table.w)).detach().numpy()
    return np.array(matrices[:1] if (matrices == matrices[0]).all() else matrices)


def one_covariate(method: str, table: Table) -> np.ndarray:
    if table.w.shape[1] > 1:
        raise ValueError(
            f"w has {table.w.shape[1]} columns, but {method} takes one. For more, use simex, "
            "kale or me.fit."
        )
    return table.w[:, 0]


def common_sd(method: str, table: Table, law: ErrorLaw, *, laplace: bool) -> float:
    """The one sd of the error in the one covariate: a normal error or, if allowed, Laplace."""
    one_covariate(method, table)
    if not isinstance(law, Normal | MultivariateNormal) and not (
        laplace and isinstance(law, Laplace)
    ):
        laws = "a standard deviation" + (" or me.errors.Laplace" if laplace else "")
        raise ValueError(
            f"error is a {type(law).__name__} law, which {method} cannot take. Give {laws}, or "
            "use simex or me.fit."
        )
    variance = covariance(table, law)
    if len(variance) > 1:
        raise ValueError(
            f"error differs from row to row, but {method} needs one size for all. Use simex, kale "
            "or me.fit."
        )
    return float(np.sqrt(variance.item()))


def characteristic(
    method: str, table: Table, law: ErrorLaw
) -> tuple[Callable[[np.ndarray], np.ndarray], Draw]:
    """The characteristic function of a normal or Laplace error, and a sampler of it."""
    sd = common_sd(method, table, law, laplace=True)
    if isinstance(law, Laplace):
        return lambda t: 1 / (1 + (sd * t) ** 2 / 2), lambda rng, n: rng.laplace(0, sd / 2**0.5, n)
    return lambda t: np.exp(-((sd * t) ** 2) / 2), lambda rng, n: rng.normal(0, sd, n)


def positive(argument: str, value: Any, size: int = 1) -> np.ndarray:
    """`(size,)` positive numbers, from that many or from one."""
    many = f", or {size} of them" if size > 1 else ""
    message = f"{argument} must be a finite number above zero{many}, not {value!r:.60}."
    numbers = np.atleast_1d(value)
    if numbers.dtype.kind not in "iuf":
        raise TypeError(message)
    if numbers.shape not in ((1,), (size,)) or not ((numbers > 0) & np.isfinite(numbers)).all():
        raise ValueError(message)
    return np.broadcast_to(numbers, size).astype(float)


def generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed))
