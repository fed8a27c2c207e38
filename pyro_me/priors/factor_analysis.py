"""Fitting a `FactorMixture` to noisy readings, with its rank and components chosen from the data.

It works in float64 and in standard units, and draws random numbers.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.priors.adaptive import COMPLEXITY_PENALTY
from pyro_me.priors.factor_laws import FactorMixture, FactorPosterior

LEAST_VARIANCE = 1e-3  # of a column beyond the factors, so that float32 can hold the density
VAGUE = 4.0  # an error variance beyond which a reading would swamp the moments, as a gap would
FIRST_RANKS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
FACTOR_STEPS, ROUNDS, CLUSTER_STEPS = 2, 4, 30
GAP_ROUNDS = 50  # times the largest share of gaps in a column, as EM slows with that
CLUSTER_ROWS, CLUSTER_AXES = 4000, 16
AT_ONCE = 2**22  # numbers in the rows' posteriors that are held at a time


class Fitted(NamedTuple):
    """A `law` whose shift is `z @ slope`, and whether the data would have `more` factors."""

    law: FactorMixture
    slope: Tensor
    more: bool


def _rank(values: Tensor, rows: int, most: int) -> tuple[int, bool]:
    """By the penalised likelihood of principal components, for descending eigenvalues."""
    d, k = len(values), torch.arange(min(len(values), rows // 2)).to(values)
    logs, tails = values.log(), values.flip(0).cumsum(0).flip(0)[: len(k)]
    fit = (logs.cumsum(0) - logs)[: len(k)] + (d - k) * (tails / (d - k)).log()
    cost = rows * fit / 2 + COMPLEXITY_PENALTY * k * (d - (k - 1) / 2)
    rank = int(cost[: most + 1].argmin())
    # The rank matters if what it leaves still varies twofold from one direction to another.
    noise = (1 + (d / rows) ** 0.5) ** 2
    return rank, bool(cost.argmin() > most and values[rank] > 1.5 * noise * values[rank:].mean())


def _factors(
    covariance: Tensor, error: Tensor, own: Tensor | None, rows: int, most: int
) -> tuple[Tensor, Tensor, bool]:
    """Some steps of factor analysis from any variances `own`: those, the loadings, and `more`."""
    if own is None:  # too many factors would stand in for wrong variances, and so keep them wrong
        own, caps = covariance.diagonal() / 2, [min(cap, most) for cap in (*FIRST_RANKS, most)]
    else:
        caps = [most] * FACTOR_STEPS
    for cap in caps:
        unit = (own + error).sqrt()
        values, vectors = torch.linalg.eigh(covariance / unit.outer(unit))
        values, vectors = values.flip(0).clamp(min=1e-12), vectors.flip(1)
        rank, more = _rank(values, rows, cap)
        # What is left to each direction cannot be less than the error.
        rest = values[rank:].mean().maximum((error / unit.square()).mean())
        loadings = unit[:, None] * vectors[:, :rank] * (values[:rank] - rest).relu().sqrt()
        own = (covariance.diagonal() - loadings.square().sum(1) - error).clamp(min=LEAST_VARIANCE)
    return own, loadings, more


def _tied_mixture(points: Tensor, count: int) -> tuple[Tensor, float]:
    """The means of normals with one covariance, by EM from k-means++; and the log likelihood."""
    means, scatter = points[torch.randint(len(points), (1,))], points.T @ points
    for _ in range(count - 1):  # the best of a few draws, which favour far points
        nearest = torch.cdist(points, means).amin(1).square()
        tried = points[torch.multinomial(nearest + 1e-12, 8, replacement=True)]
        left = torch.cdist(points, tried).square().minimum(nearest[:, None]).sum(0)
        means = torch.cat([means, tried[left.argmin(), None]])
    shares = (-torch.cdist(points, means).square()).softmax(1)
    ridge = 1e-6 * (scatter.diag() + 1).diag()
    for _ in range(CLUSTER_STEPS):
        sizes = shares.sum(0) + 1e-9
        means = shares.T @ points / sizes[:, None]
        root = torch.linalg.cholesky((scatter + ridge - means.T * sizes @ means) / len(points))
        whitener = root.inverse().T
        terms = sizes.log() - torch.cdist(points @ whitener, means @ whitener).square() / 2
        shares = terms.softmax(1)
    return terms, float(terms.logsumexp(1).sum() - len(points) * root.diagonal().log().sum())


def _clusters(residuals: Tensor, most: int) -> Tensor:
    """Each row's shares in as many components as its leading principal components call for."""
    n, d = residuals.shape
    axes = torch.linalg.eigh(residuals.T @ residuals).eigenvectors[:, -min(CLUSTER_AXES, n // 4) :]
    points, best, record = residuals @ axes, residuals.new_zeros(n, 1), -math.inf
    for count in range(1, min(most, n // 20) + 1):
        terms, level = _tied_mixture(points, count)
        if (level := level - COMPLEXITY_PENALTY * count * (d + 1)) > record:
            best, record = terms, level
        elif count > best.shape[1] + 1:
            break
    return best.softmax(1)


def _regression(shares: Tensor, z: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The components' means and z's slopes; and the covariance about them."""
    design, k = torch.cat([shares, z], 1), shares.shape[1]
    gram, products = design.T @ design, design.T @ values
    gram[:k, :k] = shares.sum(0).diag()  # a row is of one component, whichever that is
    gram.diagonal()[k:] += 1  # so that collinear columns of z still have an answer
    solved = torch.linalg.solve(gram + 1e-9 * torch.eye(len(gram)).to(gram), products)
    covariance = (values.T @ values - products.T @ solved) / max(len(values) - len(gram), 1)
    return solved[:k], solved[k:], covariance


def _law(logits: Tensor, loc: Tensor, own: Tensor, loadings: Tensor) -> FactorMixture:
    axes, stretch, _ = torch.linalg.svd(loadings / own.sqrt()[:, None], full_matrices=False)
    return FactorMixture(logits, loc, own.sqrt(), axes, stretch)


def _expected(fitted: Fitted, w: Tensor, variance: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's shares in the components, and a draw of its x."""
    law, found = fitted.law, []
    size = max(1, AT_ONCE // (w.shape[1] * (len(law.loc) + len(law.stretch))))
    for rows in torch.arange(len(w)).split(size):
        shift = z[rows] @ fitted.slope
        given = FactorPosterior(law, w[rows] - shift, variance[rows if len(variance) > 1 else ...])
        found.append((given.shares, given.sample() + shift))
    shares, draws = map(torch.cat, zip(*found, strict=True))
    return shares, draws


def fit_factors(w: Tensor, variance: Tensor, z: Tensor, components: int, rank: int) -> Fitted:
    """The moments of w, less those of the error, with at most so many components and factors.

    Gaps are filled by draws from the last round's law, which is stochastic EM.

    Args:
        w: `(n, d)`, finite.
        variance: Of the errors, `(1 or n, d)`, and infinite in a gap.
        z: `(n, c)`, centred.
        components: The most of those.
        rank: The most factors.
    """
    vague = (variance > VAGUE).expand_as(w) & (len(variance) > 1)
    error = variance.where(~vague, 0.0).mean(0)
    values, shares = w.where(~vague, torch.randn_like(w)), w.new_ones(len(w), 1)
    own, searched = None, components == 1
    # These rounds fill the gaps before clusters are sought.
    settling = math.ceil(GAP_ROUNDS * float(vague.double().mean(0).max()))
    for number in range(settling + ROUNDS):
        loc, slope, covariance = _regression(shares, z, values)
        own, loadings, more = _factors(covariance, error, own, len(w), rank)
        fitted = Fitted(_law((shares.sum(0) + 1).log(), loc, own, loadings), slope, more)
        if number == settling + ROUNDS - 1:
            break
        if settling or len(loc) > 1:
            shares, draws = _expected(fitted, w, variance, z)
            values = w.where(~vague, draws)
        if number >= settling and not searched:
            some, searched = torch.randperm(len(w))[:CLUSTER_ROWS], True
            residuals = (values - loc - z @ slope)[some]
            if (found := _clusters(residuals, components)).shape[1] > 1:
                loc, slope, covariance = _regression(found, z[some], values[some])
                own, loadings, more = _factors(covariance, error, own, len(some), rank)
                fitted = Fitted(_law((found.sum(0) + 1).log(), loc, own, loadings), slope, more)
                shares = _expected(fitted, w, variance, z)[0]
    return fitted
