"""A response in ordered categories."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad

from pyro_me.core.checks import count
from pyro_me.likelihoods.base import Likelihood

_FAR = 1e4  # the cut beyond the first and the last category
_MEAN_GAP, _LEVEL_SD = 5.0, 100.0  # of the priors: exponential between cuts, and normal


class Ordered(TorchDistribution):
    """y is 0, 1, ..., with P(y ≤ k) = 1 / (1 + exp(eta - cuts[k])).

    Unlike Pyro's `OrderedLogistic`, it works out only the observed category's chance, and keeps its
    digits far out in the tails.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, eta: Tensor, cuts: Tensor) -> None:
        self.eta, self.cuts = eta, cuts.to(eta)
        super().__init__(eta.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.integer_interval(0, len(self.cuts))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Ordered":
        return Ordered(self.eta.expand(batch_shape), self.cuts)

    def _above(self, value: Tensor) -> Tensor:
        ends = pad(pad(self.cuts, (1, 0), value=-_FAR), (0, 1), value=_FAR)
        index = (value + 1).clamp(0, len(ends) - 1).long()
        return ends[index.flatten()].view(index.shape)

    def log_prob(self, value: Tensor) -> Tensor:
        low, high = self._above(value - 1), self._above(value)
        width = (-(low - high).expm1()).log()
        return logsigmoid(high - self.eta) + logsigmoid(self.eta - low) + width

    def cdf(self, value: Tensor) -> Tensor:
        return (self._above(value) - self.eta).to(value.dtype).sigmoid()

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        latent = self.eta + self.eta.new_empty(self.shape(sample_shape)).uniform_().logit()
        return (latent[..., None] > self.cuts).sum(-1).to(self.eta)

    @property
    def probs(self) -> Tensor:
        """Each category's, on a last axis."""
        below = (self.cuts - self.eta[..., None]).sigmoid()
        return pad(below, (0, 1), value=1.0) - pad(below, (1, 0))

    @property
    def mean(self) -> Tensor:
        return (self.eta[..., None] - self.cuts).sigmoid().sum(-1)

    @property
    def variance(self) -> Tensor:
        gaps = torch.arange(len(self.cuts) + 1).to(self.eta) - self.mean[..., None]
        return (self.probs * gaps.square()).sum(-1)


class Ordinal(Likelihood):
    """Proportional odds: the log odds of y above any one category are eta less that one's cut.

    y is the category's position, from 0. The cuts are centred, since the curve has its own level.

    Args:
        levels: The number of categories, or their labels in order. `me.fit` sets them.

    Example:
        >>> Ordinal(3)(torch.zeros(1)).probs.detach()
        tensor([[0.3775, 0.2449, 0.3775]])
    """

    response = "ordinal"
    ratio = "odds ratio"
    shares: Tensor

    def __init__(self, levels: int | Sequence[Any] = 3) -> None:
        super().__init__()
        self.level = nn.Parameter(torch.zeros(()), requires_grad=False)
        whole = isinstance(levels, int)
        self.name_levels(range(count("levels", levels, low=3)) if whole else levels)  # type: ignore[arg-type]

    def name_levels(self, labels: Sequence[Any]) -> None:
        self.labels = list(labels)
        self.log_gaps = nn.Parameter(self.level.new_zeros(len(labels) - 2))
        self.register_buffer("shares", self.level.new_ones(len(labels) - 1) / (len(labels) - 1))

    def cuts(self) -> Tensor:
        """Between each category and the next."""
        cuts = pad(self.log_gaps.exp().cumsum(0), (1, 0))
        return cuts - self.shares @ cuts + self.level

    def forward(self, eta: Tensor, x: Tensor | None = None) -> Ordered:
        return Ordered(eta, self.cuts())

    def mean(self, eta: Tensor) -> Tensor:
        """The expected position."""
        return Ordered(eta, self.cuts().detach()).mean

    @torch.no_grad()
    def prepare(self, y: Tensor, d: int, **known: Tensor) -> float:
        if (size := int(y.max()) + 1) > len(self.labels):
            self.name_levels(range(size))
        counts = y.long().bincount(minlength=len(self.labels)) + 0.5
        below = (counts.cumsum(0) / counts.sum())[:-1].double()
        # Centred so, the cuts hardly move the mean of y, and are nearly independent of the level.
        self.shares.copy_(below * (1 - below) / (below @ (1 - below)))
        self.log_gaps.copy_(below.logit().diff().log())
        self.level.requires_grad_(False).zero_()
        self.first_level = -float(self.shares.double() @ below.logit())
        return self.first_level

    def learn_level(self) -> None:
        self.level.detach().fill_(-self.first_level)
        self.level.requires_grad_()

    def reported(self) -> dict[str, Tensor]:
        return self.reported_beside(lambda: 0.0)

    def reported_intercept(self, level: Tensor) -> None:
        """None: the cuts take it in."""

    def reported_beside(self, level: Callable[[], Any]) -> dict[str, Tensor]:
        pairs = zip(self.labels, self.labels[1:], (self.cuts() - level()).unbind(), strict=False)
        return {f"cut[{below}|{above}]": cut for below, above, cut in pairs}

    def penalty(self) -> Tensor:
        gaps = (self.log_gaps.exp() / _MEAN_GAP - self.log_gaps).sum()
        return gaps + (self.level / _LEVEL_SD).square() / 2

    def options(self) -> dict[str, Any]:
        return {"levels": self.labels}
