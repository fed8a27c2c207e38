"""The guide of the standard model."""

from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import biject_to

from pyro_me.core.part import Part
from pyro_me.errors.base import ErrorLaw
from pyro_me.guides.proposal import FAR, Proposal, Sampling, transformed
from pyro_me.model.regression import plate_of_rows
from pyro_me.model.rows import Rows
from pyro_me.networks.mlp import MLP
from pyro_me.priors import Prior


class Encoder(Part):
    """An amortised proposal for each row's x, from its w, y, z and error sizes.

    It starts at the regression-calibration posterior, which takes x given z to be normal and
    ignores y. A network learns a shift and a change of shape, both in units of that posterior's sd.

    Args:
        dim: The number of columns of x.
        context: The number of columns of z.
        known: The names of the per-row quantities that the likelihood takes.
        hidden: The widths of the network's hidden layers.
        sampling: "stratified" spreads each row's particles evenly. That tightens the bound and
            keeps the model's gradient unbiased for it, but DReG's gradient for the guide assumes
            "independent" particles and is otherwise slightly biased.
        bounded: Whether the prior's support has bounds. `prepare` sets it.
    """

    regression: Tensor
    precision: Tensor
    limits: Tensor
    standard: Tensor

    def __init__(
        self,
        dim: int = 1,
        context: int = 0,
        known: tuple[str, ...] = (),
        hidden: tuple[int, ...] = (32, 32),
        sampling: Sampling = "stratified",
        bounded: bool = False,
    ) -> None:
        super().__init__()
        self.dim, self.context, self.known = dim, context, tuple(known)
        self.sampling, self.bounded = sampling, bounded
        inputs = 2 * dim + 1 + context + len(self.known)
        self.network = MLP(inputs, hidden, outputs=dim + dim * dim).zeroed()
        next(self.network.parameters()).data *= 2  # livelier first features
        self.register_buffer("regression", torch.zeros(context + 1, dim))
        self.register_buffer("precision", torch.eye(dim))
        self.register_buffer("limits", torch.tensor([[-FAR], [FAR]]).repeat(1, dim))
        self.register_buffer("standard", torch.tensor([[0.0], [1.0]]).repeat(1, inputs))

    @torch.no_grad()
    def prepare(self, rows: Rows, prior: Prior | None) -> None:
        """Estimate the law of x given z by moments, and the scale of the network's inputs."""
        w = rows.error.center(rows.w).double()
        design = torch.nn.functional.pad(rows.z.double(), (1, 0), value=1.0)
        ridge = 1e-6 * torch.eye(design.shape[1]).to(w)
        self.regression.copy_(torch.linalg.solve(design.T @ design + ridge, design.T @ w))
        total = (w - design @ self.regression.double()).T.cov().view(self.dim, self.dim)
        noise = rows.error.covariance(rows.w).double().mean(0)
        # Sampling noise can leave a direction less than no variance: keep a part of w's in each.
        root = torch.linalg.cholesky(total + noise / 100 + 1e-8 * torch.eye(self.dim).to(w))
        unmix = root.inverse()
        unreliable, directions = torch.linalg.eigh(unmix @ noise @ unmix.T)
        turned = directions.T @ unmix
        self.precision.copy_(turned.T / (1 - unreliable).clamp(min=0.1) @ turned)
        if prior is not None:
            ends = biject_to(prior().support)(self.limits).sort(0).values
            self.limits.copy_(ends.clamp(-FAR, FAR))
            self.bounded = bool((self.limits.abs() < FAR / 2).any())
        inputs = self._inputs(rows.w, rows.y, rows.z, rows.error, rows.known)
        self.standard.copy_(torch.stack([inputs.mean(0), inputs.std(0).clamp(min=0.1)]))

    def start(self, w: Tensor, z: Tensor | None, error: ErrorLaw) -> tuple[Tensor, Tensor]:
        """The calibrated mean `(rows, d)`, and its precision's upper root `(1 or rows, d, d)`."""
        centre, covariance = error.center(w), error.covariance(w)
        precision = 1 / covariance if self.dim == 1 else covariance.inverse()
        if error.berkson:
            return centre, _upper_root(precision)
        expected = self.regression[0] + (0 if z is None else z @ self.regression[1:])
        precision = precision + self.precision
        gain = self.precision / precision if self.dim == 1 else precision.inverse() @ self.precision
        return centre + transformed(gain, expected - centre), _upper_root(precision)

    def _inputs(
        self, w: Tensor, y: Tensor, z: Tensor | None, error: ErrorLaw, known: dict[str, Tensor]
    ) -> Tensor:
        z = w.new_zeros(len(w), self.context) if z is None else z
        # asinh tames counts and outliers, and leaves standard values much as they are.
        measured = torch.cat([w, torch.stack([y, *(known[name] for name in self.known)], 1)], 1)
        return torch.cat([(measured / 2).asinh(), z, error.sd(w).log()], 1)

    def proposal(
        self,
        w: Tensor,
        y: Tensor | None,
        z: Tensor | None,
        error: ErrorLaw,
        known: dict[str, Tensor],
        sampling: Sampling,
    ) -> Proposal:
        """The law of each row's particles. Without y it is the calibrated start."""
        d = self.dim
        loc, root = self.start(w, z, error)
        box = self._box(w, error)
        spread = root.reciprocal()[:, 0] if d == 1 else root.inverse()
        if d > 1 and box is not None:
            spread = spread.square().sum(-1).sqrt()
        if y is None:
            change = w.new_zeros(len(w), d + d * d)
        else:
            inputs = (self._inputs(w, y, z, error, known) - self.standard[0]) / self.standard[1]
            change = 6 * (self.network(inputs.clamp(-6, 6)) / 6).tanh()
        loc = loc + transformed(spread, change[:, :d])
        form = change[:, d:].view(-1, d, d)
        narrowing = form.diagonal(dim1=1, dim2=2).exp()
        if spread.dim() == 3:
            return Proposal(loc, (form.triu(1) + narrowing.diag_embed()) @ root, None, sampling)
        whitener = narrowing / spread
        if box is not None:  # near enough to the box that its mass does not underflow
            loc = loc.clamp(box[0] - 2 / whitener, box[1] + 2 / whitener)
        return Proposal(loc, whitener, box, sampling)

    def around_measurement(self, w: Tensor, error: ErrorLaw) -> Proposal:
        """Fixed particles for x given w under a flat prior."""
        return Proposal(error.center(w), 1 / error.sd(w), error.bounds(w), "lattice")

    def _box(self, w: Tensor, error: ErrorLaw) -> tuple[Tensor, Tensor] | None:
        """Where both the prior and the error law allow x to be, if that has bounds."""
        allowed = error.bounds(w)
        if allowed is None:
            return (self.limits[0], self.limits[1]) if self.bounded else None
        return allowed[0].maximum(self.limits[0]), allowed[1].minimum(self.limits[1])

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
        """Sample the site `x`. The arguments are the model's."""
        with plate_of_rows(w, size):
            return pyro.sample("x", self.proposal(w, y, z, error, known, self.sampling))

    def quadrature(
        self,
        w: Tensor,
        y: Tensor | None = None,
        *,
        error: ErrorLaw,
        z: Tensor | None = None,
        **known: Tensor,
    ) -> Tensor:
        """The guide with fixed particles, so that a row's answer depends on that row alone."""
        with plate_of_rows(w, None):
            return pyro.sample("x", self.proposal(w, y, z, error, known, "lattice"))

    def options(self) -> dict[str, Any]:
        return {
            "dim": self.dim,
            "context": self.context,
            "known": list(self.known),
            "hidden": list(self.network.hidden),
            "sampling": self.sampling,
            "bounded": self.bounded,
        }


def _upper_root(precision: Tensor) -> Tensor:
    if precision.shape[-1] == 1:
        return precision.sqrt()
    return torch.linalg.cholesky(precision, upper=True)
