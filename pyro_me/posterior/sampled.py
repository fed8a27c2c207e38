"""The posterior by Markov chains over all the shared unknowns and hyperparameters."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_me.core.part import Part
from pyro_me.marginal.potential import Integral, Potential
from pyro_me.marginal.target import Target
from pyro_me.posterior import averaged, laplace, sampling
from pyro_me.posterior.chains import Chains
from pyro_me.posterior.found import Posterior
from pyro_me.posterior.hamiltonian import Point
from pyro_me.posterior.integration import CHECKED_ROWS
from pyro_me.posterior.sampling import ChainSizes, Record
from pyro_me.posterior.surrogate import Kernels, Surrogate

SHORT = ChainSizes(chains=12, warm_up=24, block=36, blocks=1, most_steps=3, moves=2)
LONG = ChainSizes(chains=8, warm_up=54, block=50, blocks=6, most_steps=8, moves=5)
NUDGE = 0.1  # in posterior sds, for a finite difference
FAR = 50.0  # in the log posterior
LOST = (
    "Some chains ended at curves that fit the data far worse than training's, so the estimate and "
    'its intervals are not to be trusted. Fit again with another seed, or with posterior="laplace".'
)
GRID_ERROR = 0.02  # the most that a grid may differ from particles, in a typical row's likelihood


def offer(target: Target) -> Callable[[Tensor], Integral | None] | None:
    """What makes the model's own grid from a draw of the rows' x, if it has one."""
    grid = getattr(target.program.model, "grid", None)
    return grid(**target.program.data) if isinstance(target.program.model, Part) and grid else None


def on_grid(target: Target) -> Potential | None:
    """The potential on the grid that the model offers, if it does and particles agree with it."""
    program = target.program
    if not (make := offer(target)):
        return None
    marginals = target.marginals(torch.arange(program.count), 8)
    x = [each.draw(each.log_weights())[each.chunk.latent[0]] for each in marginals]
    if not (grid := make(torch.cat(x))):
        return None
    potential, index = Potential(target, [grid]), program.sample(CHECKED_ROWS)
    rows = torch.cat([each.log_likelihood() for each in target.marginals(index, 64)])
    gaps = potential.parts(potential.origin[None])[0][0, index] - rows
    return potential if gaps.isfinite().all() and gaps.median().abs() < GRID_ERROR else None


@dataclass(frozen=True)
class Sampler:
    """Chains on a potential. Use it inside `target.running()`.

    Attributes:
        potential: It must be over all the rows.
        precision: That of a normal approximation at the estimate.
    """

    potential: Potential
    precision: Tensor

    def _information(self, chains: Chains, source: Tensor) -> Tensor:
        """The mean outer product of the rows' scores at some chains, plus the priors' share."""
        size, total = len(self.precision), torch.zeros_like(self.precision)
        noise = torch.cat([total[:1], torch.eye(size).to(total)])[:, None]
        free = self.precision.diagonal() != 0
        for chain in source[:2]:
            ends = chains.given.surrogate.given(chains.hyperparameters[chain][None]).at(noise)[:, 0]
            steps = NUDGE * torch.cat([total[:1] * 0, ends[1:] - ends[0]])
            rows = self.potential.parts(chains.point.deviations[chain] + steps)[0].double()
            changes = (rows[1:] - rows[0]).nan_to_num(0, 0, 0)
            scores = torch.zeros_like(changes)
            scores[free] = torch.linalg.lstsq(steps[1:, free], changes, driver="gels").solution
            total += scores @ scores.T / 2
        return total

    def run(
        self, effort: ChainSizes, starts: Tensor | None, progress: bool, jobs: int = 1
    ) -> Posterior:
        """The chains start at these deviations, or else near the estimate."""
        target, kernels = self.potential.target, Kernels.of(self.potential.target)
        surrogate = averaged.surrogate_at_estimate(target, kernels, self.precision)
        own, precision = laplace.roles(target, self.precision)[0], self.precision
        hyperparameters = kernels.starts(effort.chains, finer=True)
        if starts is None:
            noise = precision.new_empty(effort.chains, len(precision)).normal_()
            starts = surrogate.given(hyperparameters).at(0.7 * noise)
        priors = averaged.without_kernels(kernels, laplace.prior_precision(target, precision))

        def refit(chains: Chains, source: Tensor, points: list[Point]) -> Surrogate:
            deviations = torch.cat([each.deviations[source] for each in points])
            if not kernels.bases:
                return Surrogate.around(deviations, laplace.root_of(precision))
            fresh = self._information(chains, source) + priors
            slopes = torch.cat([each.slope[source] for each in points])
            return Surrogate(kernels, fresh, (slopes + deviations @ fresh).mean(0))

        def watched(record: Record) -> Tensor:
            values = record.deviations.clone()
            values[..., kernels.where] = values[..., kernels.where] @ kernels.root.T
            named = kernels.named(record.hyperparameters.flatten(0, 1)).values()
            named_values = (each.view(*values.shape[:2], -1) for each in named)
            return torch.cat([values[..., own], *named_values], -1)

        with kernels.without_priors():
            chains = Chains(self.potential.gradient, surrogate, hyperparameters, starts)
            record, finished = sampling.run(chains, effort, refit, watched, progress, jobs)
            levels = self.potential(torch.cat([0 * starts[:1], record.deviations[:, -1]]))
        # A draw lies about half a unit below the estimate for each unknown.
        lost = [LOST] * bool(levels.min() < levels[0] - len(precision) - FAR)
        words, problems = sampling.verdict(record, watched(record), finished)
        deviations, drawn, diverging = (each.flatten(0, 1) for each in record)
        if effort is SHORT:  # too short for R-hat: its chains are so many accounts of the data
            method = f"{effort.chains} short chains, over the kernel's hyperparameters too"
            return Posterior(deviations, method, (*problems[: not finished], *lost))
        named = kernels.named(drawn)
        return Posterior(deviations, words, (*problems, *lost), effort.chains, named, diverging)
