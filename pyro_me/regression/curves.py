"""The fitted curve and its derivative, and how both move with the parameters.

Points are x `(m, d)` and z `(m, q)` in standard units, and results are in float64.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from pyro_me.model.regression import RegressionModel
from pyro_me.networks.basis import Basis

CHUNK = 4096


def learned(module: nn.Module) -> dict[str, Tensor]:
    """The parameters that training moves, by name."""
    return {name: value for name, value in module.named_parameters() if value.requires_grad}


def row_gradients(module: nn.Module, term: Callable[..., Tensor], *batched: Tensor) -> Tensor:
    """The gradient of `term(run, *one row of each of batched)` by the module's parameters.

    `run` stands for the module. The result is `(rows, parameters)`.
    """
    values = {name: value.detach() for name, value in learned(module).items()}
    if not values:
        return batched[0].new_zeros(len(batched[0]), 0)

    def of_row(values: dict[str, Tensor], *row: Tensor) -> Tensor:
        return term(lambda *args, **known: functional_call(module, values, args, known), *row)

    parts = vmap(grad(of_row), in_dims=(None, *[0] * len(batched)))(values, *batched)
    return torch.cat([part.reshape(len(part), -1) for part in parts.values()], 1)


def predictor_gradients(model: RegressionModel, x: Tensor, z: Tensor, factors: Tensor) -> Tensor:
    """Σₖ factors[k] ∂ predictor(x[k]) / ∂ (the network's parameters, then z's coefficients).

    x is `(k, rows, d)` and `factors` is `(k, rows)`.
    """
    if isinstance(model.network, Basis):
        return model.linear_gradients(x, z, factors)
    inputs = model.inputs(x, z).transpose(0, 1)
    network = row_gradients(
        model.network, lambda run, at, by: (run(at).reshape(-1) * by).sum(), inputs, factors.T
    )
    return torch.cat([network, factors.sum(0)[:, None] * z[:, : len(model.coefficients)]], 1)


def _precise(model: RegressionModel, values: Tensor) -> Tensor:
    """The values in the best precision that the network takes."""
    return values.double() if isinstance(model.network, Basis) else values.to(model.offset)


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
    """How `predictor` moves with the network's parameters and z's coefficients, `(m, p)`."""
    x, z = _precise(model, x), _precise(model, z)
    if isinstance(model.network, Basis):
        features = model.network.features(model.inputs(x, z))
        return torch.cat([features, z[:, : len(model.coefficients)]], 1)
    return predictor_gradients(model, x[None], z, x.new_ones(1, len(x))).double()


def derivative_jacobian(model: RegressionModel, x: Tensor, z: Tensor) -> Tensor:
    """How `derivative` moves with them, `(m, d, p)`, by central differences along x."""
    step = 1e-3 if _precise(model, x).dtype == torch.float64 else 2e-2

    def of_mean(at: Tensor) -> Tensor:
        slope = vmap(grad(model.likelihood.mean))(predictor(model, at, z))
        return slope[:, None] * jacobian(model, at, z)

    shifts = step * torch.eye(x.shape[1]).to(x)
    return torch.stack([of_mean(x + h) - of_mean(x - h) for h in shifts], 1) / (2 * step)
