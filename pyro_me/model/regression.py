"""The model that `me.fit` trains."""

from dataclasses import replace

import pyro
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor, nn

from pyro_me.core.part import Part
from pyro_me.errors.base import ErrorLaw
from pyro_me.likelihoods import Likelihood
from pyro_me.model.rows import Rows
from pyro_me.model.true_value import true_value
from pyro_me.networks.basis import COEFFICIENT_SD, Basis
from pyro_me.priors import Prior

PLATE = "rows"
WEIGHT_PENALTY = 0.1


def plate_of_rows(w: Tensor, size: int | None) -> pyro.plate:
    """The plate of the rows of `w`, which are a batch out of `size`, if that is given."""
    if size is None or size == len(w):
        return pyro.plate(PLATE, len(w), device=str(w.device))
    return pyro.plate(PLATE, size, subsample=torch.arange(len(w), device=w.device))


class RegressionModel(Part):
    """x ~ prior(z), w ~ error(x), y ~ likelihood(offset + network(x) + z · coefficients).

    All of it is in standard units. Its sites are `x`, `x_measured`, `y` and the factor `penalty`.

    Args:
        network: The regression function, from `(points, inputs)` to `(points, 1)`.
        prior: The law of x; None under a Berkson error.
        likelihood: The law of y.
        context: The number of columns of z.
        z_inside: Whether z is an input of the network, after x, rather than a linear term.
        weight_penalty: What the network's sum of squared weights is multiplied by, unless it is
            a `Basis`, which has a prior of its own.
    """

    offset: Tensor

    def __init__(
        self,
        network: nn.Module,
        prior: Prior | None,
        likelihood: Likelihood,
        context: int = 0,
        z_inside: bool = False,
        weight_penalty: float = WEIGHT_PENALTY,
    ) -> None:
        super().__init__()
        self.network, self.prior, self.likelihood = network, prior, likelihood
        self.context, self.z_inside, self.weight_penalty = context, z_inside, weight_penalty
        linear = 0 if z_inside else context
        self.coefficients = nn.Parameter(torch.zeros(linear), requires_grad=linear > 0)
        self.register_buffer("offset", torch.zeros(()))

    def forward(
        self,
        w: Tensor,
        y: Tensor | None = None,
        *,
        error: ErrorLaw,
        z: Tensor | None = None,
        size: int | None = None,
        **known: Tensor,
    ) -> Tensor:
        """Run the model on w `(rows, d)` and y `(rows,)`, a batch out of `size` rows."""
        pyro.factor("penalty", -self.penalty())
        with plate_of_rows(w, size):
            x = self._true_value(w, z, error)
            shift, known = self.conditioned(w, x, error, known)
            law = self.likelihood(self.predictor(x, z) + shift, x, **known)
            return pyro.sample("y", law, obs=y)

    def covariates(self, w: Tensor, *, error: ErrorLaw, z: Tensor | None = None) -> Tensor:
        """The model of x and w alone, for rows whose y is unknown."""
        with plate_of_rows(w, None):
            return self._true_value(w, z, error)

    def _true_value(self, w: Tensor, z: Tensor | None, error: ErrorLaw) -> Tensor:
        if self.prior is None or error.berkson:
            return true_value("x", w, error=error)
        return true_value("x", w, prior=self.prior(z if self.context else None), error=error)

    def inputs(self, x: Tensor, z: Tensor | None) -> Tensor:
        """What the network takes, for x `(..., rows, d)` and z `(rows, q)`; None is z's mean."""
        if not self.z_inside:
            return x
        z = x.new_zeros(self.context) if z is None else z
        return torch.cat([x, z.expand(*x.shape[:-1], -1)], -1)

    def predictor(self, x: Tensor, z: Tensor | None = None) -> Tensor:
        """The mean of y on the link scale, `(..., rows)`."""
        inputs = self.inputs(x, z)
        eta = self.network(inputs.reshape(-1, inputs.shape[-1])).reshape(x.shape[:-1])
        if z is None or not len(self.coefficients):
            return eta + self.offset
        return eta + (self.offset + z @ self.coefficients.to(z))

    @torch.no_grad()
    def linear_gradients(self, x: Tensor, z: Tensor, factors: Tensor) -> Tensor:
        """Σₖ factors[k] ∂ predictor(x[k]) / ∂ (a `Basis`'s weights, then z's coefficients).

        x is `(k, rows, d)`, `factors` is `(k, rows)`, and the result has a line for each row.
        """
        assert isinstance(self.network, Basis)
        features = self.network.weighted_features(self.inputs(x, z), factors)
        return torch.cat([features, factors.sum(0)[:, None] * z[:, : len(self.coefficients)]], 1)

    @staticmethod
    def conditioned(
        w: Tensor, x: Tensor, error: ErrorLaw, known: dict[str, Tensor]
    ) -> tuple[Tensor | float, dict[str, Tensor]]:
        """What the error in w adds to the mean of y, and the known quantities it leaves."""
        related = error.response_shift(w, x)
        if related is None:
            return 0.0, known
        shift, kept = related
        return known["y_sd"] * shift, {**known, "y_sd": known["y_sd"] * kept}

    def response(self, eta: Tensor, x: Tensor, rows: Rows) -> TorchDistribution:
        """The law of the rows' y given their x and its predictor."""
        shift, known = self.conditioned(rows.w, x, rows.error, rows.known)
        return self.likelihood(eta + shift, x, **known)

    @torch.no_grad()
    def respond(self, x: Tensor, rows: Rows) -> Rows:
        """The rows with a fresh y, drawn given their true values x `(rows, d)`."""
        shift, known = self.conditioned(rows.w, x, rows.error, rows.known)
        y, known = self.likelihood.simulate(self.predictor(x, rows.z) + shift, x, rows.y, **known)
        if "y_sd" in known:
            known = {**known, "y_sd": rows.known["y_sd"]}
        return replace(rows, y=y, known=known)

    def penalty(self) -> Tensor:
        """Minus the log prior of all the parameters, up to a constant."""
        total = self.likelihood.penalty()
        if self.prior is not None:
            total = total + self.prior.penalty()
        if len(self.coefficients):
            total = total + self.coefficients.square().sum() / (2 * COEFFICIENT_SD**2)
        squares = sum(weights.square().sum() for weights in self.network.parameters())
        return total + squares * (self.weight_precision / 2)

    @property
    def weight_precision(self) -> float:
        """The precision of the independent normal priors on the network's weights."""
        if isinstance(self.network, Basis):
            return self.network.weight_sd**-2
        return 2 * self.weight_penalty
