"""A normal approximation to the posterior of all of a model's shared unknowns.

Its precision is the prior's plus the Fisher information of the marginal likelihood: the sum of the
outer products of the rows' scores, with x integrated out. The scores are taken at responses
simulated from the fit. The observed ones would understate the information where the curve has
followed the noise, and overstate it where the likelihood is too narrow.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_me.core.tensors import flatten, gradient, learned, positions
from pyro_me.marginal.curvature import Pattern, inverse_root, positive
from pyro_me.marginal.likelihood import Marginal
from pyro_me.marginal.scores import is_pointwise, scores
from pyro_me.marginal.target import Target
from pyro_me.networks.mlp import WEIGHT_PENALTY

MOST_PARAMETERS = 6000
PARTICLES = 64
FEWEST_ROWS, ROWS_EACH, MOST_ROWS = 4000, 32, 50_000
# The least prior precision of a prior's or a likelihood's parameters.
_VAGUE = 0.01


def _information(target: Target, tensors: list[Tensor]) -> Tensor:
    program, total, rows = target.program, torch.zeros((), dtype=torch.float64), 0
    index = program.sample(MOST_ROWS)
    index = index.repeat(-(-max(FEWEST_ROWS, ROWS_EACH * len(flatten(target.plain))) // len(index)))
    for chunk in target.chunks(program.pieces(index, 512)):
        with torch.no_grad():
            given_w = Marginal.of(chunk, target.guide, 16, blind=True)
            chunk = chunk.resimulated(given_w.draw(given_w.log_weights(blind=True))) or chunk
        table = scores(target, Marginal.of(chunk, target.guide, PARTICLES), tensors)[0].double()
        total, rows = total + table.T @ table, rows + len(table)
    return total * (program.count / rows)


def _times_hessian(value: Tensor, tensors: list[Tensor]) -> Callable[[Tensor], Tensor]:
    slope = gradient(value, tensors, graph=True)
    return lambda step: gradient(slope @ step, tensors)


@torch.enable_grad()
def _prior_precision(
    target: Target, marginal: Marginal, tensors: list[Tensor], scale: Tensor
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
            ridge = _times_hessian(value, own)(torch.ones_like(scale[where]))
            found = ridge.where(ridge > 0, 2 * WEIGHT_PENALTY).diag()
        precision[where[:, None], where] = found
        rest = {t: None for t in rest if t not in set(own)}
    return precision


@dataclass(frozen=True)
class Laplace:
    """The posterior as N(estimate, root @ root.T), in float64 and the order of `target.tensors`.

    A row of zeros in the root marks a number that is held at its estimate.
    """

    root: Tensor

    @classmethod
    def of(cls, target: Target) -> "Laplace":
        """The approximation at the model's present parameters. It draws random numbers."""
        unknowns = target.unknowns
        if (size := len(flatten(target.tensors))) > MOST_PARAMETERS:
            raise ValueError(
                f"The model has {size:,} parameters, and the Laplace approximation takes at most "
                f"{MOST_PARAMETERS:,}. Use a smaller function, or fit.bootstrap()."
            )
        with target.running():
            marginal = next(target.marginals(target.program.sample(64), 4))
            # Normal draws of a network's weights are of use only where it can be linearised.
            tangled = [m for m in unknowns.networks if not is_pointwise(target, marginal, m)]
            held = {*unknowns.layers, *(t for m in tangled for t in learned(m).values())}
            if not (tensors := [t for t in target.tensors if t not in held]):
                return cls(torch.zeros(size, 1, dtype=torch.float64))
            information = _information(target, tensors)
        with target.running(approximate=False):
            scale = information.diagonal().rsqrt().nan_to_num(1.0, 1.0)
            prior = _prior_precision(target, marginal, tensors, scale)
        root = _cautious_root(target, tensors, information, prior)
        return cls(
            root.new_zeros(size, len(root)).index_put_((positions(tensors, target.tensors),), root)
        )

    def spread(self, jacobian: Tensor) -> Tensor:
        """S with S Sᵀ the covariance of quantities whose Jacobian covers the first parameters."""
        return jacobian @ self.root[: jacobian.shape[-1]]

    def draw(self, count: int) -> Tensor:
        """`(count, parameters)` deviations from the estimate."""
        return self.root.new_empty(count, self.root.shape[1]).normal_() @ self.root.T


def _cautious_root(
    target: Target, tensors: list[Tensor], information: Tensor, prior: Tensor
) -> Tensor:
    """The root under each basis's cautious prior.

    Under another prior the estimate would lie elsewhere, and that counts as error too.
    """
    estimate, priors, others = flatten(tensors).detach(), [prior.clone()], []
    for basis in target.unknowns.bases:
        where = positions([basis.weights], tensors)
        block = where[:, None], where
        priors[0][block], *further = basis.cautious_precisions(information[block])
        others += [(block, each) for each in further]
    priors += [priors[0].index_put(block, each) for block, each in others]
    # What neither the data nor a prior bear on stays where it is.
    roots = [
        inverse_root(positive(information + each, torch.full_like(estimate, 1e300)))
        for each in priors
    ]
    first, *shifts = (
        r @ ((prior - each) @ estimate @ r) for r, each in zip(roots, priors, strict=True)
    )
    moves = torch.stack([first, *(shift - first for shift in shifts)])
    return torch.linalg.qr(torch.cat([roots[0].T, moves]), mode="r").R.T.contiguous()
