"""A response in categories that have no order."""

from collections.abc import Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_me.core.checks import count
from pyro_me.likelihoods.base import Likelihood


class Categorical(Likelihood):
    """Multinomial logistic: each category but the first has its own log odds against the first.

    So eta has a last axis of those categories, and y is a category's position, from 0.

    Args:
        levels: The number of categories, or their labels. `me.fit` sets them.

    Attributes:
        offsets: What is added to each of the log odds, so that all start at the rows' shares.

    Example:
        >>> Categorical(3)(torch.zeros(1, 2)).probs
        tensor([[0.3333, 0.3333, 0.3333]])
    """

    response = "categorical"
    ratio = "odds ratio"
    offsets: Tensor

    def __init__(self, levels: int | Sequence[Any] = 3) -> None:
        super().__init__()
        whole = isinstance(levels, int)
        self.name_levels(range(count("levels", levels, low=3)) if whole else levels)  # type: ignore[arg-type]

    def name_levels(self, labels: Sequence[Any]) -> None:
        self.labels = list(labels)
        self.register_buffer("offsets", torch.zeros(len(labels) - 1))

    def forward(self, eta: Tensor, x: Tensor | None = None) -> dist.TorchDistribution:
        return dist.Categorical(logits=pad(eta + self.offsets, (1, 0)), validate_args=False)

    def mean(self, eta: Tensor) -> Tensor:
        raise ValueError(
            "This needs the mean of y, and categories without an order have none. Use the fit's "
            "curve, band and predict for each category's chance, and contrast for odds ratios."
        )

    @torch.no_grad()
    def prepare(self, y: Tensor, d: int, **known: Tensor) -> float:
        logs = (y.long().bincount(minlength=len(self.labels)) + 0.5).log()
        self.offsets.copy_(logs[1:] - logs[0])
        return 0.0

    def simulate(
        self, eta: Tensor, x: Tensor, y: Tensor, **known: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        return self(eta).sample().to(y), known

    def options(self) -> dict[str, Any]:
        return {"levels": self.labels}
