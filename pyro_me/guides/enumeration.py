"""The proposal for a misclassified exposure, whose particles take each state in turn."""

import math
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.poutine.runtime import get_plates
from torch import Tensor

from pyro_me.guides.proposal import Sampling
from pyro_me.guides.sites import Site


def is_exposure(site: Site) -> bool:
    """Whether the site is the true value of a yes-or-no record."""
    seen = site["infer"].get("measurement")
    return bool(seen and seen.law.binary)


class Enumerated(dist.TorchDistribution):
    """Equal blocks of particles at 0 and at 1, so that their weighted mean is the exact sum.

    Particles that cannot be shared out so are drawn from Bernoulli(logits).

    Args:
        logits: `(..., rows)`.
        blocks: 2 for a row's first exposure, 4 for its second, and so on.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.boolean

    def __init__(self, logits: Tensor, blocks: int) -> None:
        self.logits, self.blocks = logits, blocks
        super().__init__(logits.shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Enumerated":
        return Enumerated(self.logits.expand(batch_shape), self.blocks)

    @property
    def _particles(self) -> int:
        count = self.batch_shape[:-1].numel()
        return 0 if count % self.blocks else count

    def sample(self, sample_shape: Any = ()) -> Tensor:
        if not (count := self._particles):
            return dist.Bernoulli(logits=self.logits).sample(sample_shape)
        states = torch.arange(count) * self.blocks // count % 2
        return (
            states.to(self.logits).view(*self.batch_shape[:-1], 1).expand(self.shape(sample_shape))
        )

    def log_prob(self, value: Tensor) -> Tensor:
        if not self._particles:
            return dist.Bernoulli(logits=self.logits).log_prob(value)
        return 0 * (self.logits + value) - math.log(2)


def exposure_proposal(site: Site, tilt: Tensor, number: int, sampling: Sampling) -> Any:
    """For the `number`th exposure of a row. Where it is drawn, it starts at its law given w."""
    seen = site["infer"]["measurement"]
    with torch.no_grad():
        yes, no = (seen.law(torch.full_like(seen.w, x)).log_prob(seen.w) for x in (1.0, 0.0))
    logits = site["fn"].logits.detach() + yes - no + tilt[:, 0]
    if sampling == "independent" or any("predictive" in frame.name for frame in get_plates()):
        return dist.Bernoulli(logits=logits)
    return Enumerated(logits, 2 ** (number + 1))
