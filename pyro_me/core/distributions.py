"""Reading a distribution's parameters and bounds, and rebuilding it without pickle."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import pyro.distributions
import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    constraints,
)

_LIBRARIES = {"pyro": pyro.distributions, "torch": torch.distributions}
# A family takes one argument of each group. The first loses nothing of the others.
_ALTERNATIVES = (("logits", "probs"), ("scale_tril", "covariance_matrix", "precision_matrix"))


def describe(distribution: Distribution) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """JSON values and tensors from which `rebuild` makes the distribution again.

    Covers the families of torch and Pyro that their `arg_constraints` determine, and
    `Independent` and `MixtureSameFamily` of those.

    Raises:
        TypeError: For any other distribution.

    Example:
        >>> rebuild(*describe(pyro.distributions.Gamma(2.0, 4.0))).mean
        tensor(0.5000)
    """
    family = type(distribution)
    homes = [key for key, lib in _LIBRARIES.items() if getattr(lib, family.__name__, 0) is family]
    arguments = _arguments(distribution) if homes else None
    if arguments is None:
        raise TypeError(
            f"A {family.__name__} distribution cannot be saved to a file. Use a standard family of "
            "torch or Pyro, or an Independent or MixtureSameFamily of one; or use pickle."
        )
    saved: dict[str, Any] = {}
    tensors: dict[str, Tensor] = {}
    for name, value in arguments.items():
        if isinstance(value, Distribution):
            saved[name], inner = describe(value)
            tensors |= {f"{name}.{key}": tensor for key, tensor in inner.items()}
        elif isinstance(value, Tensor):
            saved[name] = "tensor"
            tensors[name] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
        else:
            saved[name] = value
    return {"library": homes[0], "family": family.__name__, "arguments": saved}, tensors


def rebuild(saved: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Distribution:
    """The inverse of `describe`. Names are looked up only among torch's and Pyro's families."""
    family = getattr(_LIBRARIES.get(saved["library"]), saved["family"], None)
    if not (isinstance(family, type) and issubclass(family, Distribution)):
        raise ValueError(
            f"{saved['library']}.{saved['family']} is not a distribution of the installed torch "
            "or Pyro. The file is damaged, or needs a newer version of them."
        )
    arguments: dict[str, Any] = {}
    for name, value in saved["arguments"].items():
        if isinstance(value, Mapping):
            value = rebuild(value, under(f"{name}.", tensors))
        arguments[name] = tensors[name] if isinstance(value, str) else value
    return family(**arguments, validate_args=False)


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors whose names start with `prefix`, named without it."""
    return {k.removeprefix(prefix): value for k, value in tensors.items() if k.startswith(prefix)}


def map_parameters(distribution: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """The same family with `change` applied to each parameter, or None if it cannot be done."""
    arguments = _arguments(distribution)
    if arguments is None:
        return None
    for name, value in arguments.items():
        if isinstance(value, Distribution):
            arguments[name] = map_parameters(value, change)
            if arguments[name] is None:
                return None
        elif isinstance(value, Tensor):
            arguments[name] = change(value)
    return type(distribution)(**arguments, validate_args=False)


def bounds_of(law: Distribution) -> tuple[Tensor, Tensor]:
    """The least and greatest value of each coordinate, shaped like a draw and in float64."""
    shape = law.batch_shape + law.event_shape
    if isinstance(law, torch.distributions.Independent):
        return bounds_of(law.base_dist)
    if isinstance(law, torch.distributions.MixtureSameFamily):
        lower, upper = bounds_of(law.component_distribution)
        return lower.amin(len(law.batch_shape)), upper.amax(len(law.batch_shape))
    # A transformed law reports only its last codomain, so a shifted gamma claims the whole line.
    if isinstance(law, TransformedDistribution) and _is_elementwise_chain(law):
        ends = torch.stack(bounds_of(law.base_dist))
        for transform in law.transforms:
            ends = transform(ends)
        return ends.amin(0), ends.amax(0)
    support: Any = law.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if support.is_discrete or (low is None and high is None and support is not constraints.real):
        raise ValueError(
            f"prior must have a density on a line, half-line, interval or box, but "
            f"{type(law).__name__} has support {support}: use a continuous distribution."
        )
    return (
        torch.as_tensor(-math.inf if low is None else low, dtype=torch.float64).expand(shape),
        torch.as_tensor(math.inf if high is None else high, dtype=torch.float64).expand(shape),
    )


def _is_elementwise_chain(law: TransformedDistribution) -> bool:
    declares_support = type(law).support is not TransformedDistribution.support
    return not declares_support and all(each.domain.event_dim == 0 for each in law.transforms)


def _arguments(distribution: Distribution) -> dict[str, Any] | None:
    """What the constructor needs to make the distribution again, or None if that is unknown."""
    if isinstance(distribution, Independent):
        return {
            "base_distribution": distribution.base_dist,
            "reinterpreted_batch_ndims": distribution.reinterpreted_batch_ndims,
        }
    names = _constructor(type(distribution))  # type: ignore[arg-type]
    if not names:
        return None
    if not isinstance(distribution, MixtureSameFamily):
        try:
            if not set(names) <= set(distribution.arg_constraints):
                return None
        except NotImplementedError:
            return None
    if not all(hasattr(distribution, name) for name in names):
        return None
    return {name: getattr(distribution, name) for name in names}


@cache
def _constructor(family: type[Distribution]) -> tuple[str, ...]:
    _, *names = inspect.signature(family.__init__).parameters
    if "validate_args" not in names:
        return ()
    spare = {name for first, *rest in _ALTERNATIVES if first in names for name in rest}
    return tuple(name for name in names if name not in spare and name != "validate_args")
