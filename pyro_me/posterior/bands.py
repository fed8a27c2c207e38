"""Pointwise and simultaneous bands, from posterior draws of a curve."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pyro_me.core.results import normal_quantile
from pyro_me.core.tensors import learned, over_draws, positions
from pyro_me.marginal.scores import function_gradients
from pyro_me.networks.basis import Basis
from pyro_me.posterior.solution import Solution

CHUNK = 512


class Piece(NamedTuple):
    """Some points' `draws`, `(draws, m, ...)`, and a variance that they have `missed`."""

    draws: Tensor
    missed: Tensor | float = 0.0


def upper_quantile(draws: Tensor, tail: float) -> Tensor:
    """What this share of `(..., draws)` exceeds, as a smooth mean of the order statistics near it.

    A single one would have a kink wherever two draws of a curve cross.
    """
    count = draws.shape[-1]
    rank, sd = tail * count - 0.5, max(math.sqrt(tail * (1 - tail) * count), 0.3)
    top = draws.topk(min(count, math.ceil(rank + 3 * sd) + 1)).values
    return top @ ((torch.arange(top.shape[-1]).to(top) - rank) / sd).square().div(-2).softmax(0)


@torch.no_grad()
def band(pieces: Iterable[Piece], level: float, simultaneous: bool) -> tuple[Tensor, Tensor]:
    """The ends of the equal-tailed interval at all the pieces' points.

    A simultaneous band stretches those about the draws' mean, until `level` of the draws lie
    wholly inside.
    """
    found, largest = [], torch.zeros(())
    for draws, missed in pieces:
        centre = draws.mean(0)
        gaps = (draws - centre).movedim(0, -1).contiguous()
        below, above = (upper_quantile(side, (1 - level) / 2) for side in (-gaps, gaps))
        if simultaneous and len(centre):
            reach = gaps / torch.where(gaps > 0, above.abs()[..., None], -below.abs()[..., None])
            largest = largest.maximum(reach.nan_to_num(0, 0, 0).flatten(0, -2).amax(0))
        more = normal_quantile(level) ** 2 * missed
        below, above = (
            side + (side.square() + more).sqrt() - side.abs() for side in (below, above)
        )
        found.append((centre, below, above))
    centre, below, above = map(torch.cat, zip(*found, strict=True))
    stretch = max(1.0, float(largest.quantile(level))) if len(centre) > 1 else 1.0
    return centre - stretch * below, centre + stretch * above


def module_pieces(solution: Solution, module: nn.Module, x: Tensor) -> Iterator[Piece]:
    """Those of one of the model's modules at `(m, inputs)` points, `(draws, m, outputs)`."""
    target, unknowns = solution.target, solution.target.unknowns
    own = positions(learned(module).values(), target.tensors)
    deviations = solution.posterior.deviations[:, own]
    if len(own) and not deviations.any():
        raise ValueError(
            f"This {type(module).__name__} has no band, as its weights are point estimates. Make "
            "the whole network one module, and call it on the rows, as (..., rows, inputs)."
        )
    functions = (m for m in (*unknowns.bases, *unknowns.networks) if getattr(m, "linearised", True))
    linearised = {t for m in functions for t in m.parameters()}
    for at in x.split(CHUNK):
        if len(own) and linearised.isdisjoint(module.parameters()):
            draws = over_draws(module, deviations, lambda at=at: module(at))  # type: ignore[misc]
            yield Piece(draws.reshape(len(draws), len(at), -1).double())
            continue
        estimate = module(at).reshape(len(at), -1)
        picks = torch.eye(estimate.shape[1]).to(at)[:, None, None].expand(-1, 1, len(at), -1)
        slopes = torch.stack([function_gradients(module, at[None], pick) for pick in picks], 1)
        missed = module.missed_variance(at)[:, None] if isinstance(module, Basis) else 0.0
        missed += solution.posterior.unlearned * (module in unknowns.networks)
        yield Piece(estimate + torch.einsum("sp,mop->smo", deviations, slopes.double()), missed)
