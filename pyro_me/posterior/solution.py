"""A trained model with its posterior: the one source of draws."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import assign, flatten, learned, positions
from pyro_me.marginal.target import Target
from pyro_me.posterior import methods, normal, sandwich
from pyro_me.posterior.draws import Draws
from pyro_me.posterior.found import Posterior, draw_count, standard_normals
from pyro_me.posterior.held_law import widened
from pyro_me.posterior.layers import dense_size, with_large_layers
from pyro_me.posterior.methods import Request
from pyro_me.posterior.remainder import unlearned_variance
from pyro_me.training.engine import Training
from pyro_me.training.modes import Mode

FEW_ROWS = 2000  # beyond which a posterior is too narrow to bend
INTERRUPTED = (
    "The work on the posterior was interrupted, so intervals rest on a normal approximation that "
    "has not been checked. Fit again to finish."
)


@dataclass(eq=False)
class Solution:
    """The posterior of a model's shared unknowns, worked out by `settle` or when first needed.

    Attributes:
        target: The trained model and guide.
        seed: Fixes the simulations behind the posterior.
        precision: Training's, of `target.plain`, if those are all the unknowns.
        method: One of `METHODS`.
        hold_parameters: Whether to draw only the global sites, from the guide.
    """

    target: Target
    seed: int
    precision: Tensor | None = None
    method: str = "auto"
    hold_parameters: bool = False

    @property
    def _is_plain(self) -> bool:
        return self.precision is not None and len(self.target.plain) == len(self.target.tensors)

    def _found(self, request: Request, run: Training | None = None) -> Posterior:
        modes, point = run.modes if run else [], flatten(self.target.tensors).detach()
        if not run and self._is_plain and self.precision is not None:
            modes = [Mode(point, point[:0], self.precision, averaged=bool(self.target.sites))]

        def find(target: Target) -> Posterior:
            if target.program.clusters is not None:
                return sandwich.posterior(target, modes)
            return methods.find(target, request, modes, run.integration if run else None)

        with isolated(self.seed):
            found = widened(self.target, with_large_layers(self.target, find))
            return replace(found, unlearned=unlearned_variance(self.target))

    @cached_property
    def posterior(self) -> Posterior:
        """About the estimate. It is too late to move that, so its gap from the mean is error."""
        found = self._found(Request(self.method))
        mean = found.deviations.mean(0)
        with isolated(self.seed):
            signs = standard_normals(len(found.deviations), 1).to(mean)
        return replace(found, deviations=found.deviations + mean * (signs - 1))

    @property
    def settled(self) -> Posterior | None:
        """The posterior, if it has been worked out."""
        return vars(self).get("posterior")

    def settle(self, request: Request, run: Training) -> list[str]:
        """Find the posterior, move our parts to its centre, and say what is amiss with it.

        A run that was interrupted, or capped before it could converge, gets the normal one.
        """
        history, plan = run.history, run.plan
        if run.modes and len(self.target.plain) == len(self.target.tensors):
            self.precision = run.modes[0].precision
        ran = history.converged or (history.finished and plan.steps > plan.easy)
        asked = request.method == "sampled" and history.finished
        self.method = request.method if ran or asked else "laplace"
        if not ((ran or asked) and methods.is_worth_finding_now(self.target)):
            return []
        try:
            found = self._found(request, run)
        except KeyboardInterrupt:
            self.method = "laplace"
            return [INTERRUPTED]
        target, shift = self.target, torch.zeros_like(found.deviations[0])
        parts = [t for part in target.unknowns.parts for t in learned(part).values()]
        where = positions(dict.fromkeys(parts), target.tensors)
        shift[where] = self._centre(found.deviations)[where]
        shift *= self._is_typical(shift, run)
        before = flatten(target.tensors).detach()
        assign(target.tensors, before + shift)
        shift = flatten(target.tensors).detach() - before
        self.posterior = replace(found, deviations=found.deviations - shift)
        return list(found.problems)

    def _is_typical(self, shift: Tensor, run: Training) -> bool:
        """Whether the model so moved fits as a draw does. A curved ridge's centre lies off it."""
        target = self.target
        if target.unknowns.kernels or not (run.integration and shift.any()):
            return True
        if target.program.count > FEW_ROWS:
            return True
        with isolated(self.seed), target.running():
            density = run.integration.density(torch.arange(target.program.count), target.tensors)
            fall = density.gradient(0 * shift)[0] - density.gradient(shift)[0]
        return fall < len(shift)

    def _centre(self, deviations: Tensor) -> Tensor:
        """Medians, which long tails do not sway; but only a mean keeps a flexible curve smooth."""
        bases = self.target.unknowns.bases
        bases = bases if any(basis.has_kernel for basis in bases) else []
        linear = positions([basis.weights for basis in bases], self.target.tensors)
        return deviations.quantile(0.5, 0).index_put((linear,), deviations[:, linear].mean(0))

    @cached_property
    def drawn_from(self) -> Posterior:
        """The `posterior`; or where there can be none, the guide's, with the parameters held."""
        target, size = self.target, len(flatten(self.target.unknowns.tensors))
        is_plain = self._is_plain
        too_large = dense_size(target) > normal.MOST_PARAMETERS and not is_plain
        if not (self.hold_parameters or too_large or not (size or is_plain)):
            return self.posterior
        root = target.sites.tril().detach().double() if target.sites else torch.zeros(0, 0).double()
        with isolated(self.seed):
            drawn = standard_normals(draw_count(len(root) + size), len(root)).to(root) @ root.T
        return Posterior(torch.nn.functional.pad(drawn, (size, 0)), "the guide's; not checked")

    @torch.no_grad()
    def draws(self, which: int | Tensor | None = None) -> Draws:
        """All the draws, those at some positions, or so many picked by the global generator."""
        found = self.drawn_from
        which = found.picked(which) if isinstance(which, int) else which
        with self.target.running():
            return Draws.of(
                self.target, found.deviations if which is None else found.deviations[which]
            )
