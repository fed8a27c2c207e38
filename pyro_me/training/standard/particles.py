"""Weighted draws of each row's x, and the gradients of its likelihood that they estimate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_me.core.part import unannounced
from pyro_me.infer import TraceGraph_DReG
from pyro_me.model.regression import PLATE, RegressionModel
from pyro_me.model.rows import Rows


@dataclass(frozen=True)
class Weighted:
    """Particles `x`, `(particles, rows, d)`, and their `log_weights`, `(particles, rows)`."""

    x: Tensor
    log_weights: Tensor

    @property
    def weights(self) -> Tensor:
        """The weights, summing to one in each row."""
        return self.log_weights.softmax(0)

    @property
    def log_marginal(self) -> Tensor:
        """Each row's log density with x integrated out, `(rows,)`."""
        return self.log_weights.logsumexp(0) - math.log(len(self.log_weights))

    def draw(self, count: int = 1) -> Tensor:
        """`(count, rows, d)` draws of x, by importance resampling."""
        if self.weights.isnan().any():
            raise FloatingPointError(
                "Some rows have no true value that the model allows. Look for extreme values in "
                "the data, and for measurements that the prior's support rules out."
            )
        chosen = torch.multinomial(self.weights.T, count, replacement=True).T
        return self.x.take_along_dim(chosen[..., None], 0)


class Sampler:
    """Runs the estimator's importance sampling on a model and a guide."""

    def __init__(
        self, model: Callable[..., Any], guide: Callable[..., Any], particles: int
    ) -> None:
        self.model, self.guide = model, guide
        self._elbo = TraceGraph_DReG(particles, row_plate=PLATE)

    @torch.no_grad()
    def __call__(self, **arguments: Any) -> Weighted:
        with unannounced():
            drawn = self._elbo.particles(self.model, self.guide, **arguments)
        site: Any = drawn.model_trace.nodes["x"]
        x, exact = site["value"], arguments["error"].exact
        return Weighted(x if exact is None else x.where(~exact, arguments["w"]), drawn.log_weights)


def slopes(model: RegressionModel, rows: Rows, x: Tensor) -> Tensor:
    """∂ log p(y | x) / ∂ predictor, `(particles, rows)`, for x `(particles, rows, d)`."""
    with torch.no_grad():
        eta = model.predictor(x, rows.z)
    with torch.enable_grad():
        log_density = model.response(eta.requires_grad_(), x, rows).log_prob(rows.y)
        return torch.autograd.grad(log_density.sum(), eta)[0]
