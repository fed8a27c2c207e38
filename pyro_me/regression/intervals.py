"""Intervals for the response of a new row, of which only w and z are known.

Given the parameters, y is a mixture of the likelihood over weighted particles of x given w. Their
uncertainty enters as a shift of the predictor, with the law that the posterior's draws give its
mean E[η | w]. That mean moves with the prior of x as well as with the
curve, and the two largely cancel: the data pin down y given w far better than y given x. Each
particle also takes its own posterior draw of the likelihood's numbers, such as sigma.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_me.core.lattice import lattice
from pyro_me.core.tensors import holding, learned, positions
from pyro_me.errors.base import ErrorLaw
from pyro_me.guides import AutoEncoder
from pyro_me.likelihoods import Likelihood
from pyro_me.marginal.scores import by_columns, prior_gradients
from pyro_me.model.regression import RegressionModel
from pyro_me.posterior.found import Posterior
from pyro_me.regression.curves import predictor, predictor_draws, predictor_gradients
from pyro_me.regression.integrals import Intercepts, NewRows, Weighted, weighted_without_y
from pyro_me.regression.mixtures import quantiles

SHAPE_DRAWS = 1000


def _changes_of_mean(
    model: RegressionModel,
    root: Tensor,
    drawn: Weighted,
    eta: Tensor,
    w: Tensor,
    z: Tensor,
    error: ErrorLaw,
    context: Tensor,
) -> Tensor:
    """Those of Σₖ weights[k] eta[k] under the deviations in the columns of `root`, by row."""
    x, weights = drawn.x, drawn.weights
    slopes = predictor_gradients(model, x, z, weights).double()
    loadings = slopes @ root[: slopes.shape[1]]
    # ∂ E[η | w] = Cov(η, ∂ log p(x, w) | w), and the prior's parameters come last.
    factors = weights * (eta - (weights * eta).sum(0))
    if model.prior is not None and learned(model.prior) and not error.berkson:
        by_prior = prior_gradients(model.prior, x, model.given(w, context, error), factors).double()
        loadings += by_prior @ root[len(root) - by_prior.shape[1] :]
    law = model.measuring(error)
    if tensors := [tensor for each in law.used() for tensor in learned(each).values()]:
        with torch.enable_grad():
            terms = law(w).log_prob(x) if law.berkson else law(x).log_prob(w)
            by_error = by_columns((factors * terms).sum(0), tensors)
        loadings += by_error @ root[positions(tensors, [*learned(model).values()])]
    return loadings


def _shaped(scores: Tensor, changes: Tensor) -> Tensor:
    """Standard normal scores `(count, rows)`, with the skew and tails of `(rows, draws)` ones."""
    ordered = changes.sort(1).values.T
    sd, places = ordered.std(0), torch.special.ndtr(scores) * len(ordered)
    found = ordered.take_along_dim(places.long().clamp(max=len(ordered) - 1), 0) / sd
    return found.where(sd > 0, scores)


def _variance_with_intercept(
    model: RegressionModel, root: Tensor, drawn: Weighted, z: Tensor, u: Intercepts, part: slice
) -> Tensor:
    """That of eta plus the random intercept. A known group's offsets the error in the level."""
    x = (drawn.weights[..., None] * drawn.x).sum(0).double()
    if u.deviations is None:
        variance = (predictor_draws(model, root.T, x, z) - predictor(model, x, z)).square().sum(0)
    else:
        variance = (predictor_draws(model, u.deviations, x, z) + u.drawn[:, part]).var(0)
    return variance + model.missed_variance(x, z.double()) + u.variance[part]


def _shifts(weights: Tensor, d: int) -> Tensor:
    """Standard normal scores `(2 · particles, rows)`, for each particle taken twice.

    The two have opposite signs, so under any weights the scores are uncorrelated with x.
    """
    # The particles took the lattice's first d columns, and the next is spread evenly against them.
    sizes = torch.special.ndtri((1 + lattice(len(weights), d + 1)[:, -1:].to(weights)) / 2)
    sizes = sizes / (weights * sizes.square()).sum(0).sqrt()
    return torch.cat([sizes, -sizes])


def noise_draws(model: RegressionModel, posterior: Posterior) -> tuple[list[Tensor], Tensor]:
    """The likelihood's numbers that particles can differ in, and their deviations in each draw."""
    likelihood = model.likelihood
    ours = type(likelihood).__module__.startswith(Likelihood.__module__.rpartition(".")[0])
    tensors = list(learned(likelihood).values())
    if posterior.earlier or not ours or any(tensor.dim() for tensor in tensors):
        tensors = []  # a network, or a likelihood of the user's own, need not broadcast
    return tensors, posterior.deviations[:, positions(tensors, [*learned(model).values()])]


def _tied(scores: Tensor, changes: Tensor, noise: Tensor, levels: Tensor) -> Tensor:
    """The scores, as correlated with the particles' `levels` of noise as the draws show."""
    ranks = torch.special.ndtri((noise.argsort().argsort() + 0.5).to(changes) / len(noise))
    shares = (changes @ ranks / (len(ranks) * changes.std(1))).nan_to_num(0, 0, 0).clamp(-1, 1)
    return shares * torch.special.ndtri(levels)[:, None] + (1 - shares.square()).sqrt() * scores


@torch.no_grad()
def interval(
    models: Sequence[RegressionModel],
    guide: AutoEncoder,
    posterior: Posterior,
    w: Tensor,
    z: Tensor,
    error: ErrorLaw,
    known: dict[str, Tensor],
    level: float,
    new: NewRows | None = None,
) -> Tensor:
    """The equal-tailed interval's ends, `(2, rows)`; NaN for a row that no x could give.

    Args:
        models: The fit, then any restarts that did about as well; their spread counts too.
        guide: The guide of the first.
        posterior: That of the first's parameters.
        w: `(rows, d)` new measurements.
        z: `(rows, q)`.
        error: Their law.
        known: What the likelihood needs of them, each `(rows,)`.
        level: The probability of covering.
        new: What their subjects and groups add.
    """
    model, root = models[0], posterior.root
    every, (tensors, noise) = (
        max(1, len(posterior.deviations) // SHAPE_DRAWS),
        noise_draws(model, posterior),
    )
    some = posterior.deviations[::every].T
    levels = root.new_tensor([(1 - level) / 2, (1 + level) / 2])
    ends = levels.new_empty(2, len(w))
    samplers = (weighted_without_y(each, guide, w, z, error, new=new) for each in models)
    for (part, drawn), *others in zip(*samplers, strict=True):
        eta, given = model.predictor(drawn.x, z[part]), {k: v[part] for k, v in known.items()}
        shift, given = model.conditioned(w[part], drawn.x, error[part], given)
        weights = drawn.log_weights.double().softmax(0)
        scores = _shifts(weights, w.shape[1])
        ranks = lattice(len(scores), w.shape[1] + 2)[:, -1].to(scores)
        if new and new.intercepts:
            shift = shift + new.intercepts.mean[part]
            variance = _variance_with_intercept(model, root, drawn, z[part], new.intercepts, part)
        else:
            rows = w[part], z[part], error[part], (new.context if new else z)[part]
            changes = _changes_of_mean(model, torch.cat([root, some], 1), drawn, eta + shift, *rows)
            variance = changes[:, : root.shape[1]].square().sum(1)
            if tensors:
                scores = _tied(scores, changes[:, root.shape[1] :], noise[::every, 0], ranks)
            scores = scores if posterior.earlier else _shaped(scores, changes[:, root.shape[1] :])
            variance += model.missed_variance((drawn.weights[..., None] * drawn.x).sum(0), z[part])
        for other, (_, theirs) in zip(models[1:], others, strict=True):
            gap = theirs.weights * other.predictor(theirs.x, z[part]) - drawn.weights * eta
            variance += gap.sum(0).square() / len(models)
        eta = (eta + shift).repeat(2, 1) + variance.sqrt() * scores
        possible = eta.isfinite().all(0)
        picked = noise[noise[:, :1].sum(1).argsort()][(ranks * len(noise)).long()].T[..., None]
        with holding(tensors, [(t + each).to(t) for t, each in zip(tensors, picked, strict=True)]):
            law = model.likelihood(eta.where(possible, 0.0), drawn.x.repeat(2, 1, 1), **given)
        whole = model.likelihood.response not in ("real", "positive")
        found = quantiles(law, weights.repeat(2, 1) / 2, levels, whole)
        ends[:, part] = found.where(possible, torch.nan)
    return ends
