"""What the two mixtures share."""

import torch
from torch import Tensor


def staggered(components: int, dim: int) -> Tensor:
    """Starting values `(components, dim)` in (-1, 1): equal components would never part."""
    return torch.linspace(-1, 1, components + 2)[1:-1, None].repeat(1, dim)


def log_sum(terms: Tensor) -> Tensor:
    """`terms.logsumexp(0)`, without the subnormal numbers that make far components slow."""
    top = terms.detach().amax(0).clamp(min=torch.finfo(terms.dtype).min)
    return top + (terms - top).clamp(min=-40).exp().sum(0).log()


def weight_penalty(logits: Tensor) -> Tensor:
    """A Dirichlet(2, ..., 2) prior on mixture weights, which also pins the logits' free sum."""
    return logits.sum().square() / 2 - logits.log_softmax(0).sum()
