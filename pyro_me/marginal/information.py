"""A precision for models with too many unknowns for a Hessian: the prior's plus Fisher's.

The Fisher information of the marginal likelihood is the sum of the outer products of the rows'
scores, with x integrated out. The scores are taken at responses simulated from the fit. The
observed ones would understate the information where the curve has followed the noise, and overstate
it where the likelihood is too narrow.

Matrices are in float64. Use these functions inside `target.running()`. They draw random numbers.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from pyro_me.core.tensors import flatten, positions
from pyro_me.marginal.curvature import Pattern, times_hessian
from pyro_me.marginal.density import RUN
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.outside import outside_curvature, used_outside
from pyro_me.marginal.scores import scores
from pyro_me.marginal.target import Target
from pyro_me.networks.penalty import WEIGHT_PENALTY, ridge_only

TOGETHER = 256  # products with a prior's Hessian in one pass
SCORES_COST = 4  # in gradients
_VAGUE = 0.01  # the least prior precision of a prior's or a likelihood's parameters


def outer_product(target: Target, pieces: Iterable[Nodes], tensors: list[Tensor]) -> Tensor:
    """The mean outer product of these units' scores."""
    total, units = torch.zeros((), dtype=torch.float64), 0
    for nodes in pieces:
        table = scores(target, nodes, tensors)[0].double().nan_to_num(0.0, 0.0, 0.0)
        total, units = total + nodes.chunk.weighted(table.T) @ table, units + len(table)
        target.work += SCORES_COST * (nodes.log_q.numel() + RUN)
    return total / units


def _information(
    target: Target, tensors: list[Tensor], index: Tensor, rows: int, particles: int, observed: float
) -> Tensor:
    program, guide, size = target.program, target.guide, max(1, 2 * target.points // particles)
    wanted = program.worth(rows, 4 * len(flatten(tensors)))
    real = index[: round(observed * wanted)]

    def pieces() -> Iterator[Nodes]:
        yield from target.nodes(real, particles) if len(real) else ()
        left = wanted - len(real)
        copies = index.repeat(left // len(index)) if left >= len(index) else index[:left]
        for chunk in target.chunks(program.pieces(copies, size) if left else ()):
            with torch.no_grad():
                given_w = Nodes.of(chunk, guide, 16, blind=True)
                x = given_w.draw(given_w.log_weights(blind=True))
            yield Nodes.of(chunk.resimulated(x) or chunk, guide, particles)

    return len(index) * outer_product(target, pieces(), tensors)


def prior_precision(target: Target, tensors: list[Tensor], scale: Tensor) -> Tensor:
    """The Hessian of minus the log prior. `scale` is a rough sd of each entry."""
    nodes = few_rows(target)
    # An interpolated function has no second derivative.
    approximate = not used_outside(target, nodes)
    with target.running(approximate), ridge_only(target.unknowns.networks):
        return _prior_precision(target, nodes, tensors, scale.detach())


@torch.enable_grad()
def _prior_precision(
    target: Target, marginal: Nodes, tensors: list[Tensor], scale: Tensor
) -> Tensor:
    unknowns, (shared, log_jacobian) = target.unknowns, target.shared()
    value = unknowns.penalty() - marginal.run(shared).outside - log_jacobian
    precision, rest = scale.new_zeros(len(scale), len(scale)), dict.fromkeys(tensors)

    def block(own: list[Tensor]) -> Tensor:
        product, steps = times_hessian(value, own, TOGETHER), scale[positions(own, tensors)]
        shapes = [shape for tensor in own for shape in target.shapes[tensor]]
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
            ridge = times_hessian(prior, own)(torch.ones_like(scale[where])[None])[0]
            found = ridge.where(ridge > 0, 2 * WEIGHT_PENALTY).diag()
        precision[where[:, None], where] = found
        rest = {t: None for t in rest if t not in set(own)}
    if used_outside(target, marginal):
        precision += outside_curvature(target, marginal, tensors)
    return precision


def few_rows(target: Target) -> Nodes:
    """Enough to run the model on."""
    return next(target.nodes(target.program.sample(64), 4, blind=True))


def precision(
    target: Target,
    tensors: list[Tensor],
    index: Tensor,
    rows: int,
    particles: int,
    observed: float = 0.0,
) -> Tensor:
    """That which the units `index`, any other plates and the prior give to these tensors.

    It is estimated on so many rows, with repeats if there are fewer, and particles for each. Up to
    the share `observed` of those keep their own response.
    """
    information = _information(target, tensors, index, rows, particles, observed)
    for other in target.others:
        every = torch.randperm(other.program.count)
        information += _information(other, tensors, every, rows, particles, 1.0)
    scale = information.diagonal().rsqrt().nan_to_num(1.0, 1.0)
    return information + prior_precision(target, tensors, scale)
