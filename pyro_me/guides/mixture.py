"""The mixture proposal, for a row whose latent values have several modes."""

from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor


class Mixture:
    """M diagonal normals: `logits` is `(rows, M)`, and `loc` and `scale` are `(rows, M, D)`.

    `next(size)` is the law of the next `size` coordinates given the earlier ones, and `given`
    records what they turned out to be. So each latent site gets a distribution of its own.
    """

    def __init__(self, logits: Tensor, loc: Tensor, scale: Tensor) -> None:
        self.logits, self.loc, self.scale = logits, loc, scale

    def next(self, size: int) -> Any:
        return NormalMixture(self.logits, self.loc[..., :size], self.scale[..., :size])

    def given(self, value: Tensor) -> None:
        size = value.shape[-1]
        self.logits = self.next(size).joint_log_prob(value)
        self.loc, self.scale = self.loc[..., size:], self.scale[..., size:]


class NormalMixture(dist.TorchDistribution):
    """A mixture of diagonal normals whose draws are differentiable in every parameter.

    Pyro's `MixtureOfDiagNormals` does not exist in one dimension. Here the gradient is implicit:
    holding the conditional distribution function F(xⱼ | x₁ … xⱼ₋₁) fixed gives dxⱼ = -dF / F'.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector
    has_rsample = True

    def __init__(self, logits: Tensor, loc: Tensor, scale: Tensor, batch_shape: Any = ()) -> None:
        self.logits, self.loc, self.scale = logits, loc, scale
        batch = torch.broadcast_tensors(logits, logits.new_empty(()).expand(*batch_shape, 1))[0]
        super().__init__(batch.shape[:-1], loc.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "NormalMixture":
        return NormalMixture(self.logits, self.loc, self.scale, batch_shape)

    def joint_log_prob(self, value: Tensor) -> Tensor:
        """The log density of `value` together with each component, `(..., M)`."""
        components = dist.Normal(self.loc, self.scale, validate_args=False)
        return self.logits.log_softmax(-1) + components.log_prob(value.unsqueeze(-2)).sum(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.joint_log_prob(value).logsumexp(-1)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        uniform = torch.rand(*shape[:-1], 1, dtype=self.loc.dtype, device=self.loc.device)
        choice = (uniform > self.logits.softmax(-1).cumsum(-1)[..., :-1]).sum(-1)
        index = choice[..., None, None].expand(*shape[:-1], 1, shape[-1])
        loc, scale = (
            p.expand(*shape[:-1], -1, -1).gather(-2, index).squeeze(-2)
            for p in (self.loc, self.scale)
        )
        return torch.normal(loc, scale)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        rest = Mixture(self.logits, self.loc, self.scale)
        coordinates: list[Tensor] = []
        for x in self.sample(sample_shape).split(1, -1):
            if coordinates:
                rest.given(coordinates[-1])
            below = torch.special.ndtr((x - rest.loc[..., 0]) / rest.scale[..., 0])
            cdf = (rest.logits.softmax(-1) * below).sum(-1)
            with torch.no_grad():
                density = rest.next(1).log_prob(x).exp()
            coordinates.append(x - ((cdf - cdf.detach()) / density).unsqueeze(-1))
        return torch.cat(coordinates, -1)
