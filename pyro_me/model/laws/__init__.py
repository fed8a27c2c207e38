"""The laws of measurement error."""

# ruff: noqa: F401
# These are for the rest of the package. An `__all__` would promise them to users.

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from pyro_me.model.laws.additive import Additive
from pyro_me.model.laws.base import ErrorLaw
from pyro_me.model.laws.berkson import Berkson
from pyro_me.model.laws.correlated import Correlated
from pyro_me.model.laws.independent import Laplace, Normal, StudentT
from pyro_me.model.laws.lognormal import LogNormal
from pyro_me.model.laws.multivariate import MultivariateNormal
from pyro_me.model.laws.reading import as_law
from pyro_me.model.laws.replicated import ReplicatedMultivariateNormal, ReplicatedNormal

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
