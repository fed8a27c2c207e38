"""The fitted curve and its derivative, and how both move with the parameters.

Points are x `(m, d)` and z `(m, q)` in standard units, and results are in float64.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pyro_me.core.tensors import learned, over_draws, positions
from pyro_me.likelihoods import Ordinal
from pyro_me.marginal.scores import function_gradients
from pyro_me.model.regression import RegressionModel
from pyro_me.model.terms import ModelTerm
from pyro_me.networks.basis import Basis
from pyro_me.posterior import bands
from pyro_me.posterior.found import Posterior

CHUNK = 4096


def _term_gradients(
    model: RegressionModel, term: ModelTerm, x: Tensor, z: Tensor, factors: Tensor
) -> Tensor:
    inputs, factors = term.inputs(x, z), factors * term.multiplier(x, z)
    if not term.noisy:
        inputs, factors = (inputs, factors) if z.dim() > 2 else (inputs[None], factors.sum(0)[None])
    return function_gradients(model.functions[term], inputs, factors)


def predictor_gradients(model: RegressionModel, x: Tensor, z: Tensor, factors: Tensor) -> Tensor:
    """Σₖ factors[k] ∂ predictor(x[k]) / ∂ (the parameters of each term in turn).

    x is `(k, rows, d)` and `factors` is `(k, rows)`. z is `(rows, q)` or `(k, rows, q)`.
    """
    return torch.cat([_term_gradients(model, term, x, z, factors) for term in model.terms], 1)


def _precise(model: RegressionModel, values: Tensor) -> Tensor:
    """The values in the best precision that the network takes."""
    in_float64 = isinstance(model.network, Basis) or model.is_parametric
    return values.double() if in_float64 else values.to(model.offset)


@torch.no_grad()
def predictor(model: RegressionModel, x: Tensor, z: Tensor) -> Tensor:
    """The curve on the link scale, `(m,)`."""
    pieces = zip(_precise(model, x).split(CHUNK), _precise(model, z).split(CHUNK), strict=True)
    return torch.cat([model.predictor(*piece) for piece in pieces]).double()


def derivative(model: RegressionModel, x: Tensor, z: Tensor) -> Tensor:
    """The gradient of E[y | x, z] by x, `(m, d)`."""
    slopes = []
    for at, given in zip(x.split(CHUNK), z.split(CHUNK), strict=True):
        with torch.inference_mode(False), torch.enable_grad():
            at = _precise(model, at).clone().requires_grad_()
            mean = model.likelihood.mean(model.predictor(at, _precise(model, given).clone()))
            slopes.append(torch.autograd.grad(mean.sum(), at)[0])
    return torch.cat(slopes).double()


@torch.no_grad()
def jacobian(model: RegressionModel, x: Tensor, z: Tensor) -> Tensor:
    """How `predictor` moves with the parameters of its terms, `(m, p)`."""
    x, z = _precise(model, x), _precise(model, z)
    return predictor_gradients(model, x[None], z, x.new_ones(1, len(x))).double()


@torch.no_grad()
def term_draws(
    model: RegressionModel, term: ModelTerm, deviations: Tensor | None, x: Tensor, z: Tensor
) -> Tensor:
    """One term's share of `predictor_draws`; with no deviations, of the estimate, `(1, m)`."""
    function, x, z = model.functions[term], _precise(model, x), _precise(model, z)

    def value() -> Tensor:
        pieces = zip(x.split(CHUNK), z.split(CHUNK), strict=True)
        return torch.cat([term.value(function, *piece) for piece in pieces]).double()

    if deviations is None:
        return value()[None]
    own = deviations[:, positions(learned(function).values(), [*learned(model).values()])]
    if not getattr(function, "linearised", True):
        return over_draws(function, own, value)
    return (
        value() + own @ _term_gradients(model, term, x[None], z, x.new_ones(1, len(x))).T.double()
    )


@torch.no_grad()
def predictor_draws(model: RegressionModel, deviations: Tensor, x: Tensor, z: Tensor) -> Tensor:
    """`predictor` under each of `(draws, size)` deviations of the parameters, `(draws, m)`."""
    if not model.is_linearised:
        each = (term_draws(model, term, deviations, x, z) for term in model.terms)
        return sum(each, model.offset.double())
    slopes = jacobian(model, x, z)
    return predictor(model, x, z) + deviations[:, : slopes.shape[1]] @ slopes.T


@torch.no_grad()
def link_draws(model: RegressionModel, deviations: Tensor, x: Tensor, z: Tensor) -> Tensor:
    """`predictor_draws`, moved so that the estimated link gives each draw's own mean of y.

    Only an ordinal y's link has unknowns, its cuts. The move is of first order in them.
    """
    eta = predictor_draws(model, deviations, x, z)
    if not isinstance(model.likelihood, Ordinal):
        return eta
    cuts = model.likelihood.cuts().double()
    changes = over_draws(model, deviations, model.likelihood.cuts).double() - cuts
    shares = nn.functional.softplus(eta[..., None] - cuts)
    shares = (eta[..., None] - cuts - 2 * shares).softmax(-1)  # each cut's share of the slope
    return eta - (shares * changes[:, None]).sum(-1)


def difference_step(model: RegressionModel) -> float:
    """A step along x for central differences, as small as the network's precision allows."""
    return 1e-3 if _precise(model, model.offset).dtype == torch.float64 else 2e-2


def ends(
    model: RegressionModel, centre: Tensor, half: Tensor, slope: bool
) -> tuple[Tensor, Tensor]:
    """`centre ± half`. The curve's band is made on the link scale, and the slope's is not."""
    if slope:
        return centre - half, centre + half
    return model.likelihood.mean(centre - half), model.likelihood.mean(centre + half)


def derivative_draws(model: RegressionModel, deviations: Tensor, x: Tensor, z: Tensor) -> Tensor:
    """`derivative` under each of the deviations, `(draws, m, d)`, by central differences."""
    step = difference_step(model)

    def mean(at: Tensor) -> Tensor:
        return model.likelihood.mean(link_draws(model, deviations, at, z))

    shifts = step * torch.eye(x.shape[1]).to(x)
    return torch.stack([mean(x + h) - mean(x - h) for h in shifts], 2) / (2 * step)


def band_pieces(
    models: Sequence[RegressionModel], posterior: Posterior, x: Tensor, z: Tensor, slope: bool
) -> Iterator[bands.Piece]:
    """Those of the curve or its slope. The spread of any restarts after the first counts too."""
    best, *others = models
    value, draws = (derivative, derivative_draws) if slope else (predictor, link_draws)
    for at, given in zip(x.split(bands.CHUNK), z.split(bands.CHUNK), strict=True):
        missed: Any = sum((value(m, at, given) - value(best, at, given)).square() for m in others)
        missed /= len(models)
        if not slope:
            missed += best.missed_variance(at, given) + posterior.unlearned
        yield bands.Piece(draws(best, posterior.deviations, at, given), missed)
