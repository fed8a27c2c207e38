"""The uncertainty of an estimate from a weighted sample (Binder, 1983).

Weighted rows give a pseudo-likelihood, whose curvature H does not say how the estimate would vary
between samples. That is H⁻¹ J H⁻¹, where J is the covariance of the weighted scores' total. The
prior's precision is added to J, so that without weights this is the usual normal approximation, and
a curve's band still allows for its smoothing.
"""

import torch
from torch import Tensor

from pyro_me.core.tensors import positions
from pyro_me.marginal import information
from pyro_me.marginal.scores import scores
from pyro_me.marginal.target import Target
from pyro_me.posterior import normal
from pyro_me.posterior.found import Posterior, draw_count, standard_normals
from pyro_me.training.modes import Mode

_PARTICLES = 64


def _root(matrix: Tensor) -> Tensor:
    sizes, axes = torch.linalg.eigh(matrix)
    return axes * sizes.clamp(min=0).sqrt()


def _covariance_of_scores(target: Target, tensors: list[Tensor]) -> tuple[Tensor, float]:
    """J, from the totals of the sampling units; and its degrees of freedom."""
    clusters, first = target.program.clusters, 0
    assert clusters is not None
    totals, sizes = None, torch.zeros(clusters.count, dtype=torch.float64)
    for nodes in target.nodes(torch.arange(target.program.count), _PARTICLES):
        table = scores(target, nodes, tensors)[0].double().nan_to_num(0.0, 0.0, 0.0)
        weights = nodes.chunk.weighted(table.new_ones(len(table)))
        own, first = clusters.index[first : first + len(table)], first + len(table)
        totals = table.new_zeros(clusters.count, table.shape[1]) if totals is None else totals
        totals.index_add_(0, own, table * weights[:, None])
        sizes.index_add_(0, own.cpu(), weights.cpu())
    assert totals is not None
    centred, effective = totals - totals.mean(0), float(sizes.sum() ** 2 / sizes.square().sum())
    return centred.T @ centred * len(totals) / (len(totals) - 1), max(effective - 1, 2.0)


@torch.no_grad()
def posterior(target: Target, modes: list[Mode]) -> Posterior:
    """Draws about the estimate, which are t where the sampling units are few."""
    from scipy.special import chdtri

    with target.running():
        known = modes and len(target.solved) == len(target.tensors)
        precision = modes[0].precision if known else normal.precision(target)
        precision, tensors = normal.with_walls(target, precision), normal.free(target)
        where = positions(tensors, target.tensors)
        root = normal.root_of(precision[where][:, where])
        spread, freedom = _covariance_of_scores(target, tensors)
        prior = information.prior_precision(target, tensors, root.norm(dim=1))
    count, size = draw_count(len(precision)), len(where)
    of_rows, of_prior = standard_normals(count, 2 * size).to(root).chunk(2, 1)
    levels = (torch.randperm(count // 2).repeat(2).double() + 0.5) / (count // 2)
    widening = (freedom / torch.from_numpy(chdtri(freedom, levels.numpy()))).sqrt().to(root)
    noise = widening[:, None] * of_rows @ _root(root.T @ spread @ root).T
    noise += of_prior @ _root(root.T @ prior @ root).T
    draws = precision.new_zeros(count, len(precision))
    draws[:, where] = noise @ root.T
    return Posterior(
        normal.followed(target, precision, draws), "normal, with the sandwich variance"
    )
