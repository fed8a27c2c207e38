"""The laws of measurement error."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .additive import Additive
from .base import ErrorLaw
from .berkson import Berkson, as_law
from .correlated import Correlated
from .independent import Laplace, Normal, StudentT
from .lognormal import LogNormal
from .multivariate import MultivariateNormal
from .replicated import ReplicatedMultivariateNormal, ReplicatedNormal

__all__ = [
    "Additive",
    "Berkson",
    "Correlated",
    "ErrorLaw",
    "Laplace",
    "LogNormal",
    "MultivariateNormal",
    "Normal",
    "StudentT",
    "as_law",
    "from_state",
]

_SAVED: tuple[type[ErrorLaw], ...] = (
    Additive,
    Correlated,
    Laplace,
    LogNormal,
    MultivariateNormal,
    Normal,
    ReplicatedMultivariateNormal,
    ReplicatedNormal,
    StudentT,
)


def from_state(saved: dict[str, Any], tensors: Mapping[str, Tensor]) -> ErrorLaw:
    """The law whose `state()` gave these JSON values and tensors."""
    if saved["law"] == "Berkson":
        return Berkson(from_state(saved["of"], tensors))
    for kind in _SAVED:
        if kind.__name__ == saved["law"]:
            return kind._restore(saved, tensors)
    raise ValueError(
        f"The saved error law {saved['law']!r} is unknown. The file is damaged, or needs a newer "
        "pyro_me."
    )
