"""A normal approximation to the posterior of all the standard model's parameters.

Its precision is the prior's plus the Fisher information of the marginal likelihood: the sum of the
outer products of the rows' scores, with x integrated out. The scores are taken at responses
simulated from the fit. The observed ones would understate the information where the curve has
followed the noise, and overstate it where the likelihood is too narrow.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from pyro_me.guides.encoder import Encoder
from pyro_me.model.regression import RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.networks.basis import COEFFICIENT_SD, Basis
from pyro_me.regression.curves import learned, predictor_gradients, row_gradients
from pyro_me.training.standard.particles import Sampler, Weighted, slopes
from pyro_me.training.standard.recipe import at_speed

MOST_PARAMETERS = 6000
PARTICLES = 64
FEWEST_ROWS, MOST_ROWS = 4000, 50_000
# The least prior precision of any parameter, for those that the data leave free.
_VAGUE = 0.01


def _nuisance(model: RegressionModel) -> list[nn.Module]:
    return [model.likelihood] if model.prior is None else [model.likelihood, model.prior]


def parameters(model: RegressionModel) -> list[Tensor]:
    """The model's parameters in our order: the network's, z's, the likelihood's, the prior's."""
    rest = [value for part in _nuisance(model) for value in learned(part).values()]
    return [*learned(model.network).values(), model.coefficients, *rest]


@torch.no_grad()
def scores(model: RegressionModel, rows: Rows, drawn: Weighted) -> Tensor:
    """The gradient of each row's log marginal likelihood, `(rows, parameters)`."""
    x, weights = drawn.x, drawn.weights
    blocks = [predictor_gradients(model, x, rows.z, weights * slopes(model, rows, x))]
    shift, known = model.conditioned(rows.w, x, rows.error, rows.known)
    eta = model.predictor(x, rows.z) + shift
    by_row = weights.T, x.transpose(0, 1)

    def response(
        run: nn.Module, v: Tensor, x: Tensor, eta: Tensor, y: Tensor, *k: Tensor
    ) -> Tensor:
        return (v * run(eta, x, **dict(zip(known, k, strict=True))).log_prob(y)).sum()

    def covariate(run: nn.Module, v: Tensor, x: Tensor, z: Tensor) -> Tensor:
        return (v * run(z if model.context else None).log_prob(x)).sum()

    blocks.append(
        row_gradients(model.likelihood, response, *by_row, eta.T, rows.y, *known.values())
    )
    if model.prior is not None:
        blocks.append(row_gradients(model.prior, covariate, *by_row, rows.z))
    return torch.cat(blocks, 1).double()


def _curvature(part: nn.Module) -> Tensor:
    """The Hessian of a part's penalty, made positive definite."""
    values = list(learned(part).values())
    size = sum(value.numel() for value in values)
    hessian = torch.zeros(size, size, dtype=torch.float64)
    with torch.enable_grad():
        penalty = part.penalty()  # type: ignore[operator]
        if penalty.requires_grad:
            first = torch.autograd.grad(penalty, values, create_graph=True, materialize_grads=True)
            for row, slope in zip(hessian, torch.cat([g.flatten() for g in first]), strict=True):
                second = torch.autograd.grad(
                    slope, values, retain_graph=True, materialize_grads=True
                )
                row.copy_(torch.cat([g.flatten() for g in second]))
    sizes, directions = torch.linalg.eigh(hessian)
    return directions * sizes.clamp(min=_VAGUE) @ directions.T


def _prior_precision(model: RegressionModel) -> Tensor:
    weights = sum(value.numel() for value in learned(model.network).values())
    diagonal = [model.weight_precision] * weights + [COEFFICIENT_SD**-2] * len(model.coefficients)
    blocks = torch.tensor(diagonal, dtype=torch.float64).diag(), *map(_curvature, _nuisance(model))
    return torch.block_diag(*blocks).to(model.offset.device)


def _information(model: RegressionModel, guide: Encoder, rows: Rows) -> Tensor:
    some = rows.sample(MOST_ROWS)
    some = some[torch.arange(len(some)).repeat(-(-FEWEST_ROWS // len(some)))]
    given_w, given_both = Sampler(model.covariates, guide, 16), Sampler(model, guide, PARTICLES)
    total = torch.zeros((), dtype=torch.float64)
    for chunk in some.chunks(512):
        x = given_w(w=chunk.w, z=chunk.z, error=chunk.error).draw()[0]
        simulated = model.respond(x, chunk)
        score = scores(model, simulated, given_both(**simulated.arguments()))
        total = total + score.T @ score
    return total * (len(rows) / len(some))


def _inverse_root(precision: Tensor) -> Tensor:
    factor = torch.linalg.cholesky(precision + torch.diag(1e-12 * precision.diagonal()))
    identity = torch.eye(len(factor)).to(factor)
    return torch.linalg.solve_triangular(factor, identity, upper=False).T.contiguous()


@dataclass(frozen=True)
class Laplace:
    """The posterior as N(estimate, root @ root.T), in float64 and the order of `parameters`."""

    root: Tensor

    @classmethod
    def of(cls, model: RegressionModel, guide: Encoder, rows: Rows) -> "Laplace":
        """The approximation at the model's present parameters. It draws random numbers."""
        if (size := sum(value.numel() for value in parameters(model))) > MOST_PARAMETERS:
            raise ValueError(
                f"The model has {size:,} parameters, and the Laplace approximation takes at most "
                f"{MOST_PARAMETERS:,}. Use a smaller function, or fit.bootstrap()."
            )
        with at_speed(model):
            information = _information(model, guide, rows)
        prior = _prior_precision(model)
        if not isinstance(model.network, Basis):
            return cls(_inverse_root(information + prior))
        # Under another prior the estimate would lie elsewhere, and that counts as error too.
        m, weights = len(model.network.weights), model.network.weights.detach().double()
        fitted, roots, shifts = prior[:m, :m].clone(), [], []
        for cautious in model.network.cautious_precisions(information[:m, :m]):
            prior[:m, :m] = cautious
            roots.append(root := _inverse_root(information + prior))
            shifts.append(root @ ((fitted - cautious) @ weights @ root[:m]))
        moves = torch.stack([shifts[0], *(shift - shifts[0] for shift in shifts[1:])])
        return cls(torch.linalg.qr(torch.cat([roots[0].T, moves]), mode="r").R.T.contiguous())

    def spread(self, jacobian: Tensor) -> Tensor:
        """S with S Sᵀ the covariance of quantities whose Jacobian covers the first parameters."""
        return jacobian @ self.root[: jacobian.shape[-1]]

    def coefficient_sd(self, model: RegressionModel) -> Tensor:
        """The posterior sd of z's coefficients."""
        first = sum(value.numel() for value in learned(model.network).values())
        return self.root[first : first + len(model.coefficients)].norm(dim=1)

    def draw(self, count: int) -> Tensor:
        """`(count, parameters)` deviations from the estimate."""
        return self.root.new_empty(count, len(self.root)).normal_() @ self.root.T


@contextmanager
def moved(model: RegressionModel, deviation: Tensor) -> Iterator[None]:
    """Inside, the model's parameters are shifted by a row of `Laplace.draw`."""
    values = parameters(model)
    originals = [value.data for value in values]
    try:
        for value, part in zip(values, deviation.split([v.numel() for v in values]), strict=True):
            value.data = value.data + part.view_as(value).to(value)
        yield
    finally:
        for value, original in zip(values, originals, strict=True):
            value.data = original
