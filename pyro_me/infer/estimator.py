"""The objective that users hold: `TraceGraph_DReG`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from pyro import poutine
from pyro.infer import ELBO
from pyro.poutine import Trace
from pyro.util import warn_if_nan
from torch import Tensor

from pyro_me.core.checks import count
from pyro_me.infer.bound import Bound, is_linear
from pyro_me.infer.draw import Draw
from pyro_me.infer.gradient import surrogate
from pyro_me.infer.inspection import Needs, find_layout
from pyro_me.infer.layout import Layout
from pyro_me.infer.sampling import Call, RandomState


@dataclass(frozen=True)
class Particles:
    """Weighted draws of each row's latent sites, from `TraceGraph_DReG.particles`.

    Attributes:
        log_weights: log p - log q over the sites in the plate of rows, with masks and without
            scales. Shape `(particles, rows)`; `softmax(0)` normalises them.
        model_trace: The model, run on the draws. In place of a particle of weight zero it has
            another from the same row, so that weighted means stay finite.
        guide_trace: The guide. Local values lead with the particles; global ones do not.
    """

    log_weights: Tensor
    model_trace: Trace
    guide_trace: Trace


def _check_alpha(alpha: Any) -> None:
    if not isinstance(alpha, Real):
        raise TypeError(f"alpha must be a number, usually from 0 to 1, but is {alpha!r}.")
    if not math.isfinite(alpha):
        raise ValueError(f"alpha must be finite, usually from 0 to 1, but is {alpha}.")


class TraceGraph_DReG(ELBO):
    """The importance-weighted bound, row by row, with doubly reparameterised gradients.

    With K draws of each row's latent sites and their weights `w = p / q`, the loss is minus

        Σ_rows scale · log(mean_k w_k^(1-α)) / (1-α)  +  log p(globals) - log q(globals).

    Sites in the plate of rows are *local* and get K particles. The others are *global*: one draw,
    with no particle dimension. With `v = w^(1-α) / Σ_k w^(1-α)`, the model's parameters take `v`
    and the path through the guide's draws takes `αv + (1-α)v²` (Tucker et al., 2019). Sites that
    cannot be reparameterised get a score-function gradient with a leave-one-out baseline.

    An observed site in another plate is local too if one index, as in `x[..., person]`, gives each
    of its rows the values of one unit of the plate of rows. Its terms are summed by unit.

    Args:
        num_particles: K, the number of draws for each row.
        alpha: The Rényi order: 0 gives the importance-weighted bound, and 1 the ordinary ELBO
            averaged over K draws. Below 0 it is no longer a lower bound.
        max_plate_nesting: How many dimensions the plates take; the particles go to their left.
            By default, as many as the local sites need.
        vectorize_particles: Draw all particles in one run. Pass False for a model that cannot
            take a leading dimension.
        dreg: False gives the plain reparameterised gradient.
        row_plate: The name of the plate of rows. By default, the outermost plate that holds both
            latent and observed sites.
        retain_graph: Whether `loss_and_grads` keeps the graph after its backward pass.
        strict_enumeration_warning: Accepted, as in Pyro. Enumeration is always refused.

    Example:
        The guide is the exact posterior here, so the loss is minus the log evidence.

        >>> import pyro, pyro.distributions as dist
        >>> def model(w):
        ...     with pyro.plate("rows", len(w)):
        ...         x = pyro.sample("x", dist.Normal(0.0, 1.0))
        ...         pyro.sample("w", dist.Normal(x, 1.0), obs=w)
        >>> def guide(w):
        ...     with pyro.plate("rows", len(w)):
        ...         pyro.sample("x", dist.Normal(w / 2, 0.5**0.5))
        >>> elbo = TraceGraph_DReG(num_particles=8)
        >>> round(elbo.loss(model, guide, torch.tensor([0.0, 1.0, 2.0])), 3)
        5.047
    """

    def __init__(
        self,
        num_particles: int,
        alpha: float = 0,
        *,
        max_plate_nesting: float = math.inf,
        vectorize_particles: bool = True,
        dreg: bool = True,
        row_plate: str | None = None,
        retain_graph: bool | None = None,
        strict_enumeration_warning: bool = True,
    ) -> None:
        count("num_particles", num_particles)
        if max_plate_nesting != math.inf:
            count("max_plate_nesting", max_plate_nesting)
        _check_alpha(alpha)
        if not isinstance(row_plate, str | None):
            raise TypeError(f"row_plate must be the name of a plate, but is {row_plate!r}.")
        super().__init__(
            num_particles=int(num_particles),
            vectorize_particles=vectorize_particles,
            retain_graph=retain_graph,
            strict_enumeration_warning=strict_enumeration_warning,
        )
        self.max_plate_nesting = max_plate_nesting  # The base class would count the particles in.
        self.alpha = float(alpha)
        self.dreg = dreg
        self.row_plate = row_plate
        self._layouts: dict[bool, tuple[tuple, Layout]] = {}

    def __getstate__(self) -> dict[str, Any]:
        # The keys refer to the model and guide, which need not be picklable.
        return {**self.__dict__, "_layouts": {}}

    def _layout(self, call: Call, gradient: bool) -> Layout:
        needs = Needs(
            self.row_plate,
            self.max_plate_nesting,
            self.vectorize_particles,
            gradient,
            self.dreg,
            is_linear(self.alpha, self.num_particles),
        )
        key = (poutine.unwrap(call.model), poutine.unwrap(call.guide), needs)
        known = self._layouts.get(gradient)
        if known is None or known[0] != key:
            known = self._layouts[gradient] = key, find_layout(call, needs)
        return known[1]

    def _draw(self, call: Call, layout: Layout | None = None) -> Draw:
        layout = layout or self._layout(call, gradient=False)
        return Draw(call, layout, self.num_particles, self.vectorize_particles)

    def _surrogate(self, call: Call) -> Tensor:
        layout = self._layout(call, gradient=True)
        state = RandomState()
        bound = surrogate(self._draw(call, layout), self.alpha)
        if math.isfinite(bound.item()) or not layout.dreg_sites:
            return bound
        # DReG inverts the guide's transforms, and a tanh that has rounded to 1 has no inverse.
        # The plain gradient of the same draw can use their caches.
        state.restore()
        return surrogate(self._draw(call, replace(layout, dreg_sites={})), self.alpha)

    def _get_trace(
        self, model: Callable, guide: Callable, args: tuple, kwargs: dict[str, Any]
    ) -> tuple[Trace, Trace]:
        return self._draw(Call(model, guide, args, kwargs)).traces()

    def particles(
        self, model: Callable, guide: Callable, /, *args: Any, **kwargs: Any
    ) -> Particles:
        """Draw each row's particles from the guide and weigh them, for importance sampling.

        If gradients are enabled, the log weights keep their ordinary graph (no DReG).
        """
        draw = self._draw(Call(model, guide, args, kwargs))
        return Particles(draw.log_weights(), *draw.traces())

    def differentiable_loss(
        self, model: Callable, guide: Callable, /, *args: Any, **kwargs: Any
    ) -> Tensor:
        """The loss as a scalar tensor, whose gradient is an unbiased estimate of the true one."""
        call = Call(model, guide, args, kwargs)
        if torch.is_grad_enabled():
            loss = -self._surrogate(call)
        else:
            loss = -Bound(self._draw(call), self.alpha).value
        warn_if_nan(loss.detach(), "loss")
        return loss

    def loss(self, model: Callable, guide: Callable, /, *args: Any, **kwargs: Any) -> float:
        """An estimate of the loss, which is minus the bound."""
        with torch.no_grad():
            return self.differentiable_loss(model, guide, *args, **kwargs).item()

    def loss_and_grads(
        self, model: Callable, guide: Callable, /, *args: Any, **kwargs: Any
    ) -> float:
        """An estimate of the loss, after adding its gradient to the parameters' `.grad`."""
        loss = self.differentiable_loss(model, guide, *args, **kwargs)
        if loss.requires_grad:
            loss.backward(retain_graph=self.retain_graph)
        return loss.item()
