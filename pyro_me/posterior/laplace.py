"""A normal approximation to the posterior of all of a model's shared unknowns.

Its precision is the prior's plus the Fisher information of the marginal likelihood: the sum of the
outer products of the rows' scores, with x integrated out. The scores are taken at responses
simulated from the fit. The observed ones would understate the information where the curve has
followed the noise, and overstate it where the likelihood is too narrow.

Matrices are in float64 and in the order of `target.tensors`. A row of zeros in a precision marks a
number that is held at its estimate. Use these functions inside `target.running()`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from pyro_me.core.tensors import flatten, gradient, learned, positions
from pyro_me.marginal.curvature import Pattern, inverse_root, positive
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.outside import outside_curvature, used_outside
from pyro_me.marginal.potential import Potential
from pyro_me.marginal.quadrature import FixedParticles
from pyro_me.marginal.scores import is_pointwise, scores
from pyro_me.marginal.target import Target
from pyro_me.networks.mlp import MLP, WEIGHT_PENALTY
from pyro_me.posterior.found import Posterior, draw_count, standard_normals
from pyro_me.priors import Prior

METHOD = "normal (Laplace); not checked"
MOST_PARAMETERS = 6000
PARTICLES, FEWEST_ROWS, ROWS_EACH, MOST_ROWS = 64, 4000, 32, 50_000
ROUGH_PARTICLES, ROUGH_ROWS = 16, 500  # for a start that is improved on
# The least prior precision of a prior's or a likelihood's parameters.
_VAGUE = 0.01


def _information(target: Target, tensors: list[Tensor], rough: bool) -> Tensor:
    program, total, rows = target.program, torch.zeros((), dtype=torch.float64), 0
    particles, fewest = (ROUGH_PARTICLES, ROUGH_ROWS) if rough else (PARTICLES, FEWEST_ROWS)
    index, size = program.sample(MOST_ROWS), len(flatten(tensors))
    wanted = program.worth(max(fewest, ROWS_EACH * len(flatten(target.plain))), 4 * size)
    index = index.repeat(-(-wanted // len(index)))
    for chunk in target.chunks(program.pieces(index, 2**15 // particles)):
        with torch.no_grad():
            given_w = Nodes.of(chunk, target.guide, 16, blind=True)
            chunk = chunk.resimulated(given_w.draw(given_w.log_weights(blind=True))) or chunk
        table = scores(target, Nodes.of(chunk, target.guide, particles), tensors)[0].double()
        total, rows = total + table.T @ table, rows + len(table)
    return total * (program.count / rows)


def _times_hessian(value: Tensor, tensors: list[Tensor]) -> Callable[[Tensor], Tensor]:
    slope = gradient(value, tensors, graph=True)
    return lambda step: gradient(slope @ step, tensors)


@torch.enable_grad()
def _prior_precision(
    target: Target, marginal: Nodes, tensors: list[Tensor], scale: Tensor
) -> Tensor:
    """The Hessian of minus the log prior. `scale` is a rough sd of each entry."""
    unknowns, (shared, log_jacobian) = target.unknowns, target.shared()
    value = unknowns.penalty() - marginal.run(shared).outside - log_jacobian
    precision, rest = scale.new_zeros(len(scale), len(scale)), dict.fromkeys(tensors)

    def block(own: list[Tensor]) -> Tensor:
        product, steps = _times_hessian(value, own), scale[positions(own, tensors)]
        shapes = [t.shape for t in own]
        if target.sites and own[-1] is target.sites.origin:
            shapes[-1:] = target.sites.shapes.values()
        return Pattern.find(shapes, product, steps).hessian(product, steps.pow(-2).diag())

    for module in (*unknowns.bases, *unknowns.networks, *unknowns.nuisances, None):
        own = [t for t in rest if module is None or t in set(module.parameters())]
        if not own:
            continue
        where = positions(own, tensors)
        if module is None:
            found = block(own)
        elif module in unknowns.nuisances:
            sizes, directions = torch.linalg.eigh(block(own))
            found = directions * sizes.clamp(min=_VAGUE) @ directions.T
        else:  # a ridge; a network of the user's own gets that of ours
            prior = unknowns.penalty() if module in unknowns.bases else value
            ridge = _times_hessian(prior, own)(torch.ones_like(scale[where]))
            found = ridge.where(ridge > 0, 2 * WEIGHT_PENALTY).diag()
        precision[where[:, None], where] = found
        rest = {t: None for t in rest if t not in set(own)}
    if used_outside(target, marginal):
        precision += outside_curvature(target, marginal, tensors)
    return precision


def _few_rows(target: Target) -> Nodes:
    return next(target.nodes(target.program.sample(64), 4))


def _free(target: Target) -> list[Tensor]:
    """The tensors of which normal draws are of use.

    Those of a network are so only where it can be taken as linear in them. Inside a likelihood
    that leaves its last layer.
    """
    unknowns, marginal = target.unknowns, _few_rows(target)
    held = [m for m in unknowns.networks if not is_pointwise(target, marginal, m)]
    for part in (each for each in unknowns.nuisances if not isinstance(each, Prior)):
        held += [m.layers[:-1] for m in part.modules() if isinstance(m, MLP)]
    fixed = {*unknowns.layers, *(tensor for module in held for tensor in module.parameters())}
    return [tensor for tensor in target.tensors if tensor not in fixed]


def _padded(target: Target, tensors: list[Tensor], block: Tensor) -> Tensor:
    where, size = positions(tensors, target.tensors), len(flatten(target.tensors))
    return block.new_zeros(size, size).index_put_((where[:, None], where), block)


def prior_precision(target: Target, guess: Tensor) -> Tensor:
    """The priors' share, given a rough precision."""
    tensors, marginal = _free(target), _few_rows(target)
    scale = guess.diagonal()[positions(tensors, target.tensors)].rsqrt().nan_to_num(1.0, 1.0)
    with target.running(approximate=False):
        return _padded(target, tensors, _prior_precision(target, marginal, tensors, scale))


def precision(target: Target, rough: bool = False) -> Tensor:
    """At the model's present parameters. It draws random numbers."""
    if (size := len(flatten(target.tensors))) > MOST_PARAMETERS:
        raise ValueError(
            f"The model has {size:,} parameters, and the Laplace approximation takes at most "
            f"{MOST_PARAMETERS:,}. Use a smaller function, or fit.bootstrap()."
        )
    if not (tensors := _free(target)):
        return torch.zeros(size, size, dtype=torch.float64)
    information = _padded(target, tensors, _information(target, tensors, rough))
    total = information + prior_precision(target, information)
    return total if rough else _with_walls(target, total)


@torch.no_grad()
def _with_walls(target: Target, precision: Tensor) -> Tensor:
    """With each scalar of a likelihood curved as it is over two sds, where that is more.

    The logarithm of a scale near zero has a plateau on one side and a wall on the other.
    """
    parts = [part for part in target.unknowns.nuisances if not isinstance(part, Prior)]
    scalars = [t for part in parts for t in learned(part).values() if t.numel() == 1]
    where = [k for k in positions(scalars, target.tensors).tolist() if precision[k, k] > 0]
    if not (where and target.is_complete):
        return precision
    marginals = target.nodes(target.program.sample(500), ROUGH_PARTICLES)
    potential, gains = Potential(target, [*map(FixedParticles, marginals)]), 2.0 ** torch.arange(10)
    for k in where:
        steps = precision.new_zeros(len(gains), len(precision))
        steps[:, k] = 2 / (gains.to(steps) * precision[k, k]).sqrt()
        levels = potential(torch.cat([0 * steps[:1], steps, -steps]))
        falls = levels[0] - levels[1:].view(2, -1).mean(0)  # a normal's would be 2
        precision[k, k] *= float(gains[(falls[:-1] > 4).sum()])
    return precision


def root_of(precision: Tensor) -> Tensor:
    """S with S Sᵀ the covariance. What neither the data nor a prior bear on stays where it is."""
    return inverse_root(positive(precision, torch.full_like(precision[0], 1e300)))


def roles(target: Target, precision: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The positions of the unknowns that are reported, and of those of the law of x."""
    priors = [part for part in target.unknowns.nuisances if isinstance(part, Prior)]
    of_x = positions(dict.fromkeys(t for p in priors for t in learned(p).values()), target.tensors)
    every = torch.arange(len(flatten(target.tensors)))
    every = every if precision is None else every[precision.diagonal().cpu() != 0]
    return every[~torch.isin(every, of_x)], every[torch.isin(every, of_x)]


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
    noise = standard_normals(draw_count(len(precision)), len(precision)).to(precision)
    return Posterior(followed(target, precision, noise @ root_of(precision).T), METHOD)
