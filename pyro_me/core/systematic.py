"""Taking rows in proportion to their weights."""

import torch
from torch import Tensor


def systematic(weights: Tensor, size: int) -> Tensor:
    """So many positions, each of which comes as often as its weight says, to within one."""
    shares = weights.double().cpu().cumsum(0)
    levels = (torch.arange(size) + torch.rand(()).double()) * shares[-1] / size
    return torch.searchsorted(shares, levels).clamp(max=len(shares) - 1)
