"""The proposal for a category, whose particles take each level in turn."""

from collections.abc import Sequence
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.poutine.runtime import get_plates
from torch import Tensor

from pyro_me.errors.base import IMPOSSIBLE
from pyro_me.guides.proposal import Sampling
from pyro_me.guides.sites import Site


def is_exposure(site: Site) -> bool:
    """Whether the site is the true value of a record in categories."""
    seen = site["infer"].get("measurement")
    return bool(seen and seen.law.binary)


def is_summed(site: Site) -> bool:
    """Whether it is that, a category with gaps, or one that a plain site records."""
    return is_exposure(site) or bool(site["infer"].get("summed"))


def level_count(site: Site) -> int:
    """That of such a site."""
    return site["fn"].logits.shape[-1] if isinstance(site["fn"], dist.Categorical) else 2


class Enumerated(dist.TorchDistribution):
    """A block of particles at each possible level, so that their weighted mean is the exact sum.

    A row's later categories divide the blocks of its earlier ones. Where a block has fewer
    particles than levels, they are drawn from `law`.

    Args:
        law: A `Bernoulli` or a `Categorical`, with the batch shape `(..., rows)`.
        possible: `(rows, levels)` masks: those of the earlier categories, and then its own.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, law: Any, possible: Sequence[Tensor]) -> None:
        self.law, self.possible = law, possible
        super().__init__(law.batch_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.law.support

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Enumerated":
        return Enumerated(self.law.expand(batch_shape), self.possible)

    def _blocks(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each particle's rank among the possible levels; that level's share; and if it has one."""
        count = self.batch_shape[:-1].numel()
        place = torch.arange(count, device=self.possible[0].device).view(*self.batch_shape[:-1], 1)
        size: Any = count
        for mask in self.possible:
            levels = mask.sum(1)
            enough, rank = size >= levels, place * levels // size
            first, end = (-(-each * size // levels) for each in (rank, rank + 1))
            share = (end - first) / size
            place, size = (place - first).where(enough, place), (end - first).where(enough, size)
        return rank, share, enough

    def sample(self, sample_shape: Any = ()) -> Tensor:
        (rank, _, enough), mask = self._blocks(), self.possible[-1]
        order = (~mask).to(torch.uint8).argsort(dim=1, stable=True)
        levels = order[torch.arange(len(mask), device=mask.device), rank]
        if enough.all():
            like = self.law.logits if isinstance(self.law, dist.Bernoulli) else levels
            return levels.to(like).expand(self.shape(sample_shape))
        drawn = self.law.sample(sample_shape)
        return levels.to(drawn).where(enough, drawn)

    def log_prob(self, value: Tensor) -> Tensor:
        _, share, enough = self._blocks()
        drawn = self.law.log_prob(value)
        return share.to(drawn).log().where(enough, drawn)


def summed_proposal(site: Site, tilt: Tensor, earlier: list[Tensor], sampling: Sampling) -> Any:
    """Where it is drawn, it starts at its law given its record. Its mask is added to `earlier`."""
    seen, count, logits = site["infer"].get("measurement"), level_count(site), site["fn"].logits
    records: Any = logits.new_zeros(len(tilt), count)
    if seen:
        with torch.no_grad():
            each = [seen.law(torch.full_like(seen.w, k)).log_prob(seen.w) for k in range(count)]
        records = torch.stack(each, -1)
    if isinstance(site["fn"], dist.Categorical):
        logits = logits.detach() + records
        law: Any = dist.Categorical(logits=logits + tilt)
        earlier.append(logits - logits.amax(-1, keepdim=True) > IMPOSSIBLE / 2)
    else:
        law = dist.Bernoulli(logits=logits.detach() + records[:, 1] - records[:, 0] + tilt[:, 0])
        earlier.append(torch.ones_like(records, dtype=torch.bool))
    if sampling == "independent" or any("predictive" in frame.name for frame in get_plates()):
        return law
    return Enumerated(law, list(earlier))
