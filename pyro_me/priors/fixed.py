"""A law of x that the user supplies, in their own units."""

import math
import weakref
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform, constraints

from pyro_me.core.distributions import bounds_of, describe, rebuild
from pyro_me.core.vector import VectorLaw
from pyro_me.priors.base import Prior
from pyro_me.priors.bounds import box


def _copied(thing: Any, dtype: torch.dtype | None = None) -> Any:
    """A detached copy of a distribution that validates nothing, with its floats in `dtype`."""
    if isinstance(thing, Tensor):
        return thing.detach().to(dtype=dtype if thing.is_floating_point() else None, copy=True)
    if isinstance(thing, nn.Module):
        return deepcopy(thing).to(dtype=dtype).requires_grad_(False)
    if type(thing) in (list, tuple):
        return type(thing)(_copied(each, dtype) for each in thing)
    if not isinstance(thing, Distribution | Transform):
        # A transform's weak link to its inverse is a cache, and would lead to the original.
        return None if isinstance(thing, weakref.ref) else thing
    twin = object.__new__(type(thing))
    vars(twin).update({key: _copied(value, dtype) for key, value in vars(thing).items()})
    if isinstance(twin, Distribution):
        twin._validate_args = False
    return twin


def _is_double(thing: Any) -> bool:
    if isinstance(thing, Distribution):
        return any(map(_is_double, vars(thing).values()))
    return isinstance(thing, Tensor) and thing.dtype == torch.float64


class Standardised(VectorLaw):
    """The law of (x - loc) / scale, worked out in float64 so that a huge `loc` loses nothing.

    `law` has batch and event shapes that join to `(d,)`; `lower` and `upper` bound its support.
    Draws come back in the dtype and on the device of `like`.
    """

    def __init__(
        self, law: Distribution, lower: Tensor, upper: Tensor, units: Tensor, like: Tensor
    ) -> None:
        self.law, self.lower, self.upper, self.like = law, lower, upper, like
        self.loc, self.scale = units.to(lower.device)
        super().__init__(len(lower))

    def _standard_bounds(self) -> tuple[Tensor, Tensor]:
        """The bounds, rounded inwards so that whatever lies between them has a density."""
        exact = (torch.stack([self.lower, self.upper]) - self.loc) / self.scale
        rounded = exact.to(self.like)
        inward = torch.where(rounded.isfinite(), rounded.nextafter(rounded.flip(0)), rounded)
        return inward[0], inward[1]

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        return box(*self._standard_bounds())

    def sample(self, sample_shape: Any = ()) -> Tensor:
        x = self.law.sample(self.shape(sample_shape)[:-1])
        return ((x - self.loc) / self.scale).to(self.like).clamp(*self._standard_bounds())

    def _log_density(self, value: Tensor) -> Tensor:
        x = self.loc + self.scale * value.to(self.loc)
        inside = (x >= self.lower) & (x <= self.upper)
        # Points outside are scored at one inside, or their NaN would reach the gradient.
        step = ((self.upper - self.lower) / 2).clamp(max=1)
        within = torch.zeros_like(step).clamp(self.lower + step, self.upper - step)
        terms = self.law.log_prob(torch.where(inside, x, within))
        total = (terms if self.law.event_shape else terms.sum(-1)) + self.scale.log().sum()
        undefined = total.isnan() | ~inside.all(-1)
        return total.masked_fill(undefined, -math.inf).to(value)


class Fixed(Prior):
    """Any continuous Pyro or torch distribution, in your own units. It ignores z.

    Args:
        distribution: The law of one row of x. A scalar law applies to each column.
        dim: The number of columns of x, if a scalar law is to cover several.
        context: The number of columns of z. `me.fit` sets it.
        units: Each column's `[loc, scale]`, as two lists. `me.fit` sets it.

    Example:
        >>> import pyro.distributions as dist
        >>> Fixed(dist.Uniform(0.0, 1.0), dim=2)().log_prob(torch.tensor([0.5, 3.0]))
        tensor(-inf)
    """

    like: Tensor

    def __init__(
        self,
        distribution: Distribution | dict[str, Any],
        dim: int | None = None,
        context: int = 0,
        units: list[list[float]] | None = None,
    ) -> None:
        law = _from_json(distribution) if isinstance(distribution, dict) else distribution
        if not isinstance(law, Distribution):
            raise TypeError(f"distribution must be a Pyro or torch distribution, not {law!r}.")
        shape = law.batch_shape + law.event_shape
        super().__init__(shape.numel() if dim is None else dim, context)
        if shape != (self.dim,) and (law.event_shape or shape not in [(), (1,)]):
            raise ValueError(
                f"prior draws values of shape {tuple(shape)}, but x has {self.dim} column(s): "
                "give the law of one row, either scalar or with one entry a column."
            )
        self.distribution = _copied(law)
        precise = _copied(law, torch.float64)
        self._lower, self._upper = (each.expand(self.dim) for each in bounds_of(precise))
        self._law = precise if shape == (self.dim,) else precise.expand((self.dim,))
        # Not a buffer: casting the module to float32 would round the shift.
        own_units = [[0.0] * self.dim, [1.0] * self.dim]
        self._units = torch.tensor(units or own_units, dtype=torch.float64)
        double = _is_double(law) and units in (None, own_units)
        self.register_buffer("like", torch.zeros((), dtype=torch.float64 if double else None))

    def forward(self, z: Tensor | None = None) -> Standardised:
        return Standardised(self._law, self._lower, self._upper, self._units, self.like)

    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        super().prepare(w, error_variance, z, loc, scale)
        self._units = self._units.new_tensor([loc.tolist(), scale.tolist()])
        self.like = w.new_zeros(())

    def options(self) -> dict[str, Any]:
        own = {"distribution": _to_json(self.distribution), "units": self._units.tolist()}
        return {**super().options(), **own}


def _to_json(law: Distribution) -> dict[str, Any]:
    description, tensors = describe(law)
    listed = {
        name: [tensor.tolist(), str(tensor.dtype).removeprefix("torch.")]
        for name, tensor in tensors.items()
    }
    return {"description": description, "tensors": listed}


def _from_json(saved: dict[str, Any]) -> Distribution:
    tensors = {
        name: torch.tensor(values, dtype=getattr(torch, dtype))
        for name, (values, dtype) in saved["tensors"].items()
    }
    return rebuild(saved["description"], tensors)
