"""Views between distributions of one number a row and of a vector of columns a row."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Distribution


def bare_support(support: Any) -> Any:
    """A constraint without the wrappers that only declare event dimensions or a mixture."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _map_bounds(support: Any, change: Callable[[Tensor], Tensor]) -> Any:
    names = vars(support).keys() & {"lower_bound", "upper_bound"}
    bounds = {name: change(torch.as_tensor(getattr(support, name))) for name in names}
    return type(support)(**bounds) if bounds else support


class _View(TorchDistribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, base: Distribution, event_shape: Sequence[int] = ()) -> None:
        self.base = base
        self.has_rsample = base.has_rsample
        super().__init__(base.batch_shape, torch.Size(event_shape), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_View":
        return type(self)(self.base.expand(torch.Size(batch_shape)), self.event_shape)

    def _draw(self, sampler: Any, shape: torch.Size) -> Tensor:
        raise NotImplementedError

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._draw(self.base.sample, torch.Size(sample_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._draw(self.base.rsample, torch.Size(sample_shape))


class OnlyColumn(_View):
    """A distribution with event shape `(1,)`, seen as one of numbers."""

    @property
    def support(self) -> Any:
        support = bare_support(self.base.support)
        if isinstance(support, constraints.cat | constraints.stack):
            return support.cseq[0]
        return _map_bounds(support, lambda bound: bound.squeeze(-1))

    def _draw(self, sampler: Any, shape: torch.Size) -> Tensor:
        return sampler(shape).squeeze(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base.log_prob(value.unsqueeze(-1))


class EachColumn(_View):
    """A distribution of numbers, applied independently to each of `event_shape[0]` columns."""

    @property
    def support(self) -> Any:
        support = _map_bounds(bare_support(self.base.support), lambda bound: bound[..., None])
        return constraints.independent(support, 1)

    def _draw(self, sampler: Any, shape: torch.Size) -> Tensor:
        return sampler(self.event_shape + shape).movedim(0, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.stack([self.base.log_prob(column) for column in value.unbind(-1)]).sum(0)


def as_dummies(positions: Tensor, count: int) -> Tensor:
    """On a new last axis, a 0 or 1 for each of `count` categories but the first."""
    return (positions[..., None] == torch.arange(1, count, device=positions.device)).to(positions)


def as_positions(dummies: Tensor) -> Tensor:
    """The inverse of `as_dummies`. One column is left as it is."""
    return (dummies * torch.arange(1, dummies.shape[-1] + 1, device=dummies.device)).sum(-1)
