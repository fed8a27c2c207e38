"""The law of the exact covariates that have gaps, given x and the others."""

from collections.abc import Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pyro_me.priors.base import Prior, vague


class Imputation(Prior):
    """Each covariate with gaps is regressed on x, the complete ones and the earlier ones with gaps.

    A number is normal, and a category is multinomial logistic. So the law of x itself is given only
    the complete covariates, and needs no particles of z.

    Args:
        dim: The number of columns of x.
        context: That of z.
        blocks: The columns of z of each covariate with gaps.
        levels: How many categories each has, or 0 for a number.

    Attributes:
        complete: `(context,)`, 1 for the columns that have no gap.
    """

    complete: Tensor

    def __init__(
        self, dim: int, context: int, blocks: Sequence[Sequence[int]], levels: Sequence[int]
    ) -> None:
        super().__init__(dim, context)
        self.blocks, self.levels = [list(each) for each in blocks], list(levels)
        gappy = [column for block in self.blocks for column in block]
        self.others = [column for column in range(context) if column not in gappy]
        self.register_buffer("complete", torch.ones(context).index_fill(0, torch.tensor(gappy), 0))
        inputs, self.weights = 1 + len(self.others) + dim, nn.ParameterList()
        for k, (block, count) in enumerate(zip(self.blocks, self.levels, strict=True)):
            self.weights.append(nn.Parameter(torch.zeros(inputs, max(count - 1, 1))))
            self.register_buffer(f"codes_{k}", torch.zeros(count, len(block)))
            inputs += len(block)
        self.log_sd = nn.Parameter(torch.zeros(self.levels.count(0)), 0 in self.levels)

    def codes(self, k: int) -> Tensor:
        """The columns of z at each level of the `k`th covariate, `(levels, columns)`."""
        return self.get_buffer(f"codes_{k}")

    def law(self, k: int, x: Tensor, z: Tensor, earlier: Sequence[Tensor]) -> Any:
        """Of the `k`th, given x `(..., rows, dim)`, z `(rows, context)` and the earlier blocks."""
        inputs = [z[:, self.others], x, *earlier]
        level, *slopes = self.weights[k].to(x).split([1, *(each.shape[-1] for each in inputs)])
        eta = sum((each @ slope for each, slope in zip(inputs, slopes, strict=True)), level[0])
        if self.levels[k]:
            return dist.Categorical(logits=nn.functional.pad(eta, (1, 0)), validate_args=False)
        sd = self.log_sd[self.levels[:k].count(0)].exp().to(x)
        return dist.Normal(eta[..., 0], sd, validate_args=False)

    @torch.no_grad()
    def begin(self, z: Tensor, absent: Tensor) -> None:
        """Start at the columns' own laws, from the standardised z and the mask of its gaps."""
        for k, (block, count) in enumerate(zip(self.blocks, self.levels, strict=True)):
            self.weights[k].zero_()
            if count:
                codes, sizes = z[~absent[:, block[0]]][:, block].unique(dim=0, return_counts=True)
                # A fold may lack a level, which then repeats another and gets next to no weight.
                order = torch.arange(count, device=z.device)
                self.codes(k).copy_(codes[order.clamp(max=len(codes) - 1)])
                sizes = nn.functional.pad(sizes, (0, count - len(sizes))) + 0.5
                self.weights[k][0] = (sizes[1:] / sizes[0]).log()
        self.log_sd.zero_()

    @torch.no_grad()
    def redrawn(self, x: Tensor, z: Tensor, absent: Tensor | None = None) -> Tensor:
        """z with a fresh value of each covariate that has gaps: where `absent`, or in every row."""
        z, earlier = z.clone(), list[Tensor]()
        for k, block in enumerate(self.blocks):
            drawn = self.law(k, x, z, earlier).sample()
            drawn = self.codes(k)[drawn] if self.levels[k] else drawn[:, None]
            earlier.append(drawn if absent is None else drawn.where(absent[:, block], z[:, block]))
            z[:, block] = earlier[-1]
        return z

    def penalty(self) -> Tensor:
        return sum((vague(weights) for weights in self.weights), vague(self.log_sd))

    def options(self) -> dict[str, Any]:
        return super().options() | {"blocks": self.blocks, "levels": self.levels}
