"""The one route to a posterior: normals about the modes, a check, and chains where that fails."""

from dataclasses import dataclass, replace
from typing import Any

import torch

from pyro_me.core.progress import stage
from pyro_me.data import choose
from pyro_me.marginal.integration import Integration
from pyro_me.marginal.parallel import worker_count
from pyro_me.marginal.target import Target
from pyro_me.posterior import normal, sampled
from pyro_me.posterior.approximation import MOST_DIRECTIONS, Approximation
from pyro_me.posterior.check import BATCH, Weighing
from pyro_me.posterior.found import METHODS, Posterior
from pyro_me.training.modes import Mode

# The default's budget in densities is so many times what the mode cost. It is a few seconds' worth
# at least, since small data sets have the least normal posteriors, and twice that at most.
BUDGET, LEAST_BUDGET, MOST_BUDGET = 8, 2**26, 2**27
ASK = 'posterior="sampled" would check it, at more cost'
FAILED = (
    "The normal approximation to the posterior failed its check (Pareto k = {:.2f}, and {:.0%} of "
    "the draws effective), so intervals may be off. For a right answer at more cost, use "
    'posterior="sampled".'
)


@dataclass(frozen=True)
class Request:
    """A `method` among `METHODS`; whether to show `progress`; and how many `jobs` share work."""

    method: str = "auto"
    progress: bool = False
    jobs: int = 1

    @classmethod
    def read(cls, posterior: Any, progress: Any, jobs: Any) -> "Request":
        """From a user's arguments."""
        method = choose("posterior", posterior, METHODS)
        workers = 1 if jobs is None else worker_count(jobs)
        return cls(method, bool(progress), workers)


def require_no_network(has_one: bool) -> None:
    """Refuse to sample a model with a neural network."""
    if has_one:
        raise ValueError(
            'posterior="sampled" cannot take a neural network, whose weights are too many and have '
            "too many modes. Use the Gaussian process or me.Parametric, or leave posterior out."
        )


def require_sampleable(target: Target) -> None:
    """Refuse a model whose chains would not be over its posterior."""
    require_no_network(bool(target.unknowns.networks or target.unknowns.layers))
    if not (target.is_complete and target.tensors):
        raise ValueError(
            'posterior="sampled" needs shared unknowns, an AutoEncoder guide, and all the latent '
            "values of rows in one plate. Leave guide out, or leave posterior out."
        )


def _has_density(target: Target) -> bool:
    """Whether the posterior is over all the unknowns as they are, with no network made linear."""
    unknowns = target.unknowns
    return target.is_complete and not (unknowns.networks or unknowns.layers)


def is_worth_finding_now(target: Target) -> bool:
    """Whether the posterior may move the estimate or raise a warning. Else it can wait."""
    return bool(target.tensors) and _has_density(target)


def _checked(first: Approximation, request: Request, budget: float) -> Posterior:
    """The approximation, corrected by its check; or where that fails, what chains make of it."""
    target, check = first.target, None
    limit = target.work + budget
    if target.unknowns.kernels:
        first = first.coarsened()
    if not target.unknowns.kernels and first.size <= MOST_DIRECTIONS:
        check = Weighing(first, budget)
        # A sample of the rows knows a normal's shape, but not where a ridge lies.
        affordable = BATCH * first.density.size * first.density.scale < budget / 2
        if first.density.scale > 1 and affordable and not check.is_normal():
            check = Weighing(first := first.on_all_rows(), limit - target.work)
        if request.method == "auto" and (found := check.corrected()):
            return found
    sizes = (
        sampled.LONG
        if request.method == "sampled"
        else sampled.affordable(first, limit - target.work)
    )
    if sizes:
        return sampled.sample(first, check, sizes, request.jobs if sizes is sampled.LONG else 1)
    if check is None:
        return first.posterior(f"not checked; {ASK}")
    if check.is_usable:
        return check.resampled_posterior()
    failed = first.posterior("failed its check")
    return replace(failed, problems=(*failed.problems, FAILED.format(check.k, check.share)))


@torch.no_grad()
def find(
    target: Target, request: Request, modes: list[Mode], integration: Integration | None = None
) -> Posterior:
    """The posterior about the model as it stands. It draws random numbers.

    Args:
        target: The trained model.
        request: What was asked for.
        modes: Those that training found, if they are known.
        integration: The rule that they rest on, likewise.
    """
    method, budget = request.method, min(max(BUDGET * target.work, LEAST_BUDGET), MOST_BUDGET)
    with stage("Finding the posterior", request.progress), target.running():
        # A curve that is loaded without draws keeps its kernel, so its estimate stays its centre.
        one_kernel = target.unknowns.kernels and (method == "laplace" or integration is None)
        if one_kernel or not _has_density(target):
            known = modes and len(target.solved) == len(target.tensors)
            found = normal.posterior(
                target, modes[0].precision if known else normal.precision(target)
            )
            return replace(found, method=normal.LINEARISED) if target.unknowns.networks else found
        unchecked, integration = integration is None, integration or Integration(target, 16)
        first = Approximation.of(target, integration, modes, method == "sampled")
        if method == "laplace":
            return first.posterior("not checked")
        if unchecked:
            first = first.refined(first.deviations(first.draws(2)))
        found = _checked(first, request, budget)
    problems = dict.fromkeys([*found.problems, *integration.problems()])
    return replace(found, problems=tuple(problems))
