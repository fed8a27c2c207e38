"""The variance of what a network on many inputs has left unlearned.

The penalty removes weak effects, and a hundred of those can add up to more than the errors of its
weights. None can be seen alone, but their sum of squares can. It is estimated from the products of
different rows' residuals (Haseman and Elston, 1972), for a curve in each input and for each pair's
product. Effects of other kinds still pass for noise.
"""

import torch
from torch import Tensor

from pyro_me.infer.nesting import members_of
from pyro_me.marginal.scores import tapped
from pyro_me.marginal.slopes import wide_guides
from pyro_me.marginal.target import Target

ROWS, PARTICLES = 10_000, 8
ORDERS = 1, 3, 4  # of the curves' Hermite polynomials; the products hold the second
LEAST_RELIABILITY = 0.5  # that is made up for, as a high order is all but hidden below it


def _whitened(features: Tensor) -> Tensor:
    """Uncorrelated columns of unit variance that span the same functions, less the faintest."""
    centred = features - features.mean(0)
    sizes, axes = torch.linalg.eigh((centred.T @ centred).double() / len(centred))
    kept = sizes > 1e-3 * sizes.mean()
    return centred @ (axes[:, kept] * sizes[kept].rsqrt()).to(centred)


def explained(residuals: Tensor, x: Tensor, reliability: float) -> float:
    """The variance of E[residual | true x], from rows whose expected true values are x."""
    n, total, mixed = len(x), x.new_zeros(()), torch.randperm(len(x))
    residuals, x = residuals[mixed], x[mixed]  # ties are ranked by position
    scores = torch.special.ndtri((x.argsort(0).argsort(0) + 0.5).to(x) / n)
    for order in ORDERS:
        features = _whitened(torch.special.hermite_polynomial_he(scores, order))
        squares = (residuals @ features).square().sum()
        total += (squares - residuals.square() @ features.square().sum(1)) / reliability**order
    u = _whitened(scores)
    products = u.T * residuals @ u - residuals.sum() * torch.eye(u.shape[1]).to(u)
    lengths = u.square().sum(1)
    own = residuals.square() @ (lengths.square() - 2 * lengths + u.shape[1])
    total += (products.square().sum() - own) / (2 * reliability**2)
    return max(0.0, float(total) / (n * (n - 1)))


@torch.enable_grad()
def unlearned_variance(target: Target) -> float:
    """That of the output of a model's one network, if it has a true value of many columns."""
    guides, networks = wide_guides(target), target.unknowns.networks
    if len(guides) != 1 or len(networks) != 1:
        return 0.0
    ((name, guide),), plate, found = guides.items(), target.program.plate, []
    with target.running():
        for nodes in target.nodes(target.program.sample(ROWS), PARTICLES):
            with tapped(networks) as taps:
                total = nodes.log_likelihood(nodes.run(target.typical())).sum()
            (_, zero), *others = taps[networks[0]]
            sites = nodes.chunk.sites
            if others or members_of(sites[name], plate):
                return 0.0
            members = next(filter(None, (members_of(s, plate) for s in sites.values())), None)
            rows = len(members.index) if members else nodes.chunk.size
            if zero.numel() != len(nodes.log_q) * rows:  # it is not one number a row
                return 0.0
            score = torch.autograd.grad(total, zero)[0].view(-1, rows).sum(0)
            score = members.sum(score) if members else score
            given = guide.given_readings(sites[name]["infer"]["measurement"])
            found.append((score.nan_to_num(0.0, 0.0, 0.0), given.mean, given.sample()))
    score, mean, drawn = map(torch.cat, zip(*found, strict=True))
    reliability = float((mean.var(0) / drawn.var(0)).nanmean().clamp(LEAST_RELIABILITY, 1.0))
    return explained((score - score.mean()) / score.var().clamp(min=1e-30), mean, reliability)
