"""A normal approximation to the posterior of all of a model's shared unknowns.

Matrices are in float64 and in the order of `target.tensors`. A row of zeros in a precision marks a
number that is held at its estimate. Use these functions inside `target.running()`.
"""

import torch
from torch import Tensor

from pyro_me.core.tensors import flatten, learned, positions
from pyro_me.marginal import information
from pyro_me.marginal.curvature import inverse_root, positive
from pyro_me.marginal.density import Density
from pyro_me.marginal.integration import OnNodes
from pyro_me.marginal.scores import is_pointwise
from pyro_me.marginal.slopes import wide_guides
from pyro_me.marginal.target import Target
from pyro_me.networks.mlp import MLP
from pyro_me.posterior.found import Posterior, draw_count, standard_normals
from pyro_me.priors import Prior

METHOD = "normal (Laplace); not checked"
LINEARISED = "normal, with the network linear in its weights; not checked"
MOST_PARAMETERS = 6000
PARTICLES, FEWEST_ROWS, ROWS_EACH, MOST_ROWS = 64, 4000, 32, 50_000
WIDE_PARTICLES = 16  # where each costs many columns
OBSERVED = 0.2  # the most of those that are real, under a kernel: see `training.modes.FINE`


def free(target: Target) -> list[Tensor]:
    """The tensors of which normal draws are of use.

    Those of a network are so only where it can be taken as linear in them. Inside a likelihood
    that leaves its last layer.
    """
    unknowns = target.unknowns
    held = [
        each
        for each in unknowns.networks
        if not is_pointwise(target, information.few_rows(target), each)
    ]
    for part in (each for each in unknowns.nuisances if not isinstance(each, Prior)):
        held += [m.layers[:-1] for m in part.modules() if isinstance(m, MLP)]
    fixed = {*unknowns.layers, *(tensor for module in held for tensor in module.parameters())}
    return [tensor for tensor in target.tensors if tensor not in fixed]


def padded(target: Target, tensors: list[Tensor], block: Tensor) -> Tensor:
    """The precision in which all but these tensors are held."""
    where, size = positions(tensors, target.tensors), len(flatten(target.tensors))
    return block.new_zeros(size, size).index_put_((where[:, None], where), block)


def precision(target: Target) -> Tensor:
    """By the Fisher information at the model's present parameters. It draws random numbers."""
    if (size := len(flatten(target.tensors))) > MOST_PARAMETERS:
        raise ValueError(
            f"The model has {size:,} parameters, and the Laplace approximation takes at most "
            f"{MOST_PARAMETERS:,}. Use a smaller function, or fit.bootstrap()."
        )
    if not (tensors := free(target)):
        return torch.zeros(size, size, dtype=torch.float64)
    count = target.program.count
    rows = max(FEWEST_ROWS, ROWS_EACH * len(flatten(target.plain)), min(count, MOST_ROWS))
    observed = OBSERVED if target.unknowns.kernels else 0.0
    wide = wide_guides(target) and target.unknowns.networks
    sizes = (FEWEST_ROWS, WIDE_PARTICLES) if wide else (rows, PARTICLES)
    found = information.precision(target, tensors, torch.randperm(count), *sizes, observed)
    return padded(target, tensors, found)


@torch.no_grad()
def with_walls(target: Target, precision: Tensor) -> Tensor:
    """With each scalar of a likelihood curved as it is over two sds, where that is more.

    The logarithm of a scale near zero has a plateau on one side and a wall on the other.
    """
    parts = [part for part in target.unknowns.nuisances if not isinstance(part, Prior)]
    scalars = [t for part in parts for t in learned(part).values() if t.numel() == 1]
    where = [k for k in positions(scalars, target.tensors).tolist() if precision[k, k] > 0]
    if not (where and target.is_complete):
        return precision
    pieces = [OnNodes.of(each) for each in target.nodes(target.program.sample(500), 16)]
    scale = target.program.count / sum(each.units for each in pieces)
    density, precision = Density(target, pieces, target.tensors, scale), precision.clone()
    gains = 2.0 ** (torch.arange(28) / 3)
    for k in where:
        steps = precision.new_zeros(len(gains), len(precision))
        steps[:, k] = 2 / (gains.to(steps) * precision[k, k]).sqrt()
        levels = density.levels(torch.cat([0 * steps[:1], steps, -steps]))
        falls = levels[0] - levels[1:].view(2, -1).mean(0)  # a normal's would be 2
        precision[k, k] *= float(gains[(falls[:-1] > 4).sum()])
    return precision


def root_of(precision: Tensor) -> Tensor:
    """S with S Sᵀ the covariance. What neither the data nor a prior bear on stays where it is."""
    return inverse_root(positive(precision, torch.full_like(precision.diagonal(), 1e300)))


def roles(target: Target, precision: Tensor) -> tuple[Tensor, Tensor]:
    """The positions of the unknowns that are reported, and of those of the law of x."""
    moving = precision.diagonal().cpu().nonzero()[:, 0]
    reported = torch.isin(moving, positions(target.reported(target.tensors), target.tensors))
    return moving[reported], moving[~reported]


def followed(target: Target, precision: Tensor, draws: Tensor) -> Tensor:
    """Normal draws, with the law of x at its mean given the rest.

    The others keep their spread. Far normal draws of a mixture's shapes would fit nothing.
    """
    own, of_x = roles(target, precision)
    if len(of_x) and len(own):
        root = root_of(precision[of_x][:, of_x])
        draws[:, of_x] = -(draws[:, own] @ precision[own][:, of_x] @ root) @ root.T
    return draws


def posterior(target: Target, precision: Tensor) -> Posterior:
    """Draws from the normal with this precision, about the estimate."""
    precision = with_walls(target, precision)
    noise = standard_normals(draw_count(len(precision)), len(precision)).to(precision)
    return Posterior(followed(target, precision, noise @ root_of(precision).T), METHOD)
