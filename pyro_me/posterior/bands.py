"""Confidence bands from the linearised Laplace approximation."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pyro_me.core.results import normal_quantile
from pyro_me.core.tensors import learned, positions
from pyro_me.marginal.scores import function_gradients
from pyro_me.networks.basis import Basis
from pyro_me.posterior.solution import Solution

DRAWS = 4000
CHUNK = 1024


class Piece(NamedTuple):
    """Some points' `estimate`, its `loadings` on standard normals, and the variance `missed`."""

    estimate: Tensor
    loadings: Tensor
    missed: Tensor | float = 0.0


@torch.no_grad()
def band(
    pieces: Iterable[Piece], function: nn.Module, level: float, simultaneous: bool
) -> tuple[Tensor, Tensor]:
    """The estimate at all the pieces' points, and the half-width of its band.

    A simultaneous band is as many sds wide as the largest deviation over the points is in `level`
    of the posterior's draws. For two points or more, and a `function` that chose its own
    smoothness, those are from Student's t: one missed wiggle loses the band.
    """
    estimates, sds, largest = [], [], torch.zeros(DRAWS, dtype=torch.float64)
    for estimate, loadings, missed in pieces:
        variance = loadings.square().sum(-1)
        estimates.append(estimate)
        sds.append((variance + missed).sqrt())
        if simultaneous and len(estimate):
            generator = torch.Generator().manual_seed(0)
            noise = torch.randn(loadings.shape[-1], DRAWS, generator=generator, dtype=torch.float64)
            unit = loadings / variance.sqrt().clamp(min=1e-300)[..., None]
            largest = largest.maximum((unit.flatten(0, -2).cpu() @ noise).abs().amax(0))
    centre, freedom = torch.cat(estimates), isinstance(function, Basis) and function.freedom
    if freedom and simultaneous and len(centre) > 1:
        largest /= torch.randn(freedom, DRAWS, generator=generator).square().mean(0).sqrt()
    return centre, max(normal_quantile(level), float(largest.quantile(level))) * torch.cat(sds)


def module_pieces(solution: Solution, module: nn.Module, x: Tensor) -> Iterator[Piece]:
    """Those of one of the model's modules at `(m, inputs)` points. Estimates are `(m, outputs)`."""
    root = solution.laplace.root[positions(learned(module).values(), solution.target.tensors)]
    if len(root) and not root.any():
        raise ValueError(
            f"This {type(module).__name__} has no band, as its weights are point estimates. Make "
            "the whole network one module, and call it on the rows, as (..., rows, inputs)."
        )
    for at in x.split(CHUNK):
        estimate = module(at).reshape(len(at), -1)
        picks = torch.eye(estimate.shape[1]).to(at)[:, None, None].expand(-1, 1, len(at), -1)
        slopes = torch.stack([function_gradients(module, at[None], pick) for pick in picks], 1)
        missed = module.missed_variance(at)[:, None] if isinstance(module, Basis) else 0.0
        yield Piece(estimate.double(), slopes.double() @ root, missed)
