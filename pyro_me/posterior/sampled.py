"""The posterior by Markov chains over the shared unknowns and the kernels' hyperparameters."""

from dataclasses import replace

import torch
from torch import Tensor

from pyro_me.posterior import normal, sampling
from pyro_me.posterior.approximation import Approximation
from pyro_me.posterior.chains import Chains
from pyro_me.posterior.check import Weighing
from pyro_me.posterior.found import Posterior
from pyro_me.posterior.hamiltonian import Point
from pyro_me.posterior.kernel_mixture import KernelMixture
from pyro_me.posterior.sampling import HIGH_R_HAT, LOW_ESS, ChainSizes, Record
from pyro_me.posterior.surrogate import Surrogate

LONG = ChainSizes(16, warm_up=30, block=25, gradients=4000, kernels=4, enough=400, r_hat=1.05)
# The default's, whose budget sets the gradients. A table's quantiles need more draws than a band's.
SHORT = LONG._replace(warm_up=18, block=24, enough=500)
SHORT_CURVE = ChainSizes(8, 12, 12, 0, kernels=1, enough=LOW_ESS, r_hat=HIGH_R_HAT)
FEWEST_GRADIENTS = 130  # in which even an easy posterior is tuned to, and passes its check
MOST_CHAINS = 128
WARM_KERNELS = 24  # the sample of them while the chains are being tuned
MOST_UNKNOWNS = 400  # beside a curve's: a short warm-up has too few draws to tune chains in more
FAR = 30.0  # in the log posterior
APART = 1.5  # an R-hat at which short chains are no longer accounts of one posterior
LOST = (
    "Some chains ended at curves that fit the data far worse than training's, so the estimate and "
    'its intervals are not to be trusted. Fit again with another seed, or with posterior="laplace".'
)
STRAYED = (
    "The chains that should have checked this curve strayed from the data, so its intervals are "
    'those of a normal at one smoothness, and may be too narrow. Try posterior="sampled".'
)


def affordable(first: Approximation, budget: float) -> ChainSizes | None:
    """The default's chains, with as many gradients as the budget allows; None if too few."""
    weights = sum(len(basis.weights) for basis in first.target.unknowns.kernels)
    sizes, most = (SHORT_CURVE, LONG.chains) if weights else (SHORT, MOST_CHAINS)
    idle = first.density.cost(2) // first.density.size  # so many cost what a run does besides
    sizes = sizes._replace(chains=min(max(sizes.chains, idle // 2), most))
    budget -= KernelMixture.cost(weights, first.kernel_count + 2 * WARM_KERNELS)
    gradients = int(budget // first.density.cost(sizes.chains))
    whole = len(first.index) == first.target.program.count
    few = first.size - weights <= MOST_UNKNOWNS
    enough = gradients >= FEWEST_GRADIENTS and whole and few
    return sizes._replace(gradients=gradients) if enough else None


def _watched(first: Approximation, record: Record) -> Tensor:
    """What is reported: each unknown of the table, and each curve where the data are."""
    kernels = first.surrogate.kernels
    values = first.deviations(record.deviations)[
        ..., normal.roles(first.target, first.precision)[0]
    ]
    values[..., kernels.where] = values[..., kernels.where] @ kernels.root.T
    shown = torch.ones(values.shape[-1], dtype=torch.bool)
    if kernels.bases:
        shown[kernels.where] = torch.cat([basis.central() for basis in kernels.bases]).cpu()
    return values[..., shown] if shown.any() else record.deviations


def sample(
    first: Approximation, check: Weighing | None, sizes: ChainSizes, jobs: int = 1
) -> Posterior:
    """Chains that start from the approximation, or from the draws of its `check`."""
    surrogate, kernels = first.surrogate, first.surrogate.kernels
    count = sizes.kernels * first.kernel_count
    mixture = KernelMixture.of(surrogate, min(count, WARM_KERNELS))
    noise = 0.7 * first.axes.new_empty(sizes.chains, first.size).normal_()
    noise = mixture.normals.noise_of(check.starts(sizes.chains)) if check else noise

    def refit(chains: Chains, source: Tensor, points: list[Point], last: bool) -> KernelMixture:
        t = torch.cat([each.deviations[source] for each in points])
        if not kernels.bases:
            return KernelMixture.of(Surrogate.around(t, first.peaks[0].root), 1)
        slopes = torch.cat([each.slope[source] for each in points])
        moved = Surrogate(kernels, surrogate.precision, (slopes + t @ surrogate.precision).mean(0))
        size = count if last else min(count, WARM_KERNELS)
        return KernelMixture.of(moved, size, chains.mixture.proposal)

    with kernels.without_priors():
        chains = Chains(first.gradients, mixture, noise)
        record, finished = sampling.run(
            chains, sizes, refit, lambda each: _watched(first, each), jobs
        )
        levels = first.levels(torch.cat([0 * noise[:1], record.deviations[:, -1]]))
    t, drawn, diverging = (each.flatten(0, 1) for each in record)
    # A draw lies about half a unit below the estimate for each unknown.
    lost = (LOST,) if levels.min() < levels[0] - first.size - FAR else ()
    if lost and kernels.bases and sizes is not LONG:
        found = normal.posterior(first.target, first.precision)
        return replace(found, method="normal (Laplace); failed its check", problems=(STRAYED,))
    verdict = sampling.Verdict.of(record, _watched(first, record), finished)
    problems = (*lost, *first.problems(t))
    if sizes is LONG:
        problems = (*verdict.problems(), *problems)
        named = kernels.named(chains.mixture.hyperparameters[drawn])
        return Posterior(
            first.deviations(t), str(verdict), problems, sizes.chains, named, diverging
        )
    method = f"sampled by {verdict}"
    if not verdict.has_mixed:
        method += '; posterior="sampled" goes on for longer'
    # Short chains that roughly agree are each an account of the data, and a band over them covers.
    rough = verdict.ess < LOW_ESS or verdict.diverged > sampling.DIVERGENT_SHARE
    if verdict.r_hat >= APART or not finished or (rough and not kernels.bases):
        problems = (*verdict.problems('Use posterior="sampled".'), *problems)
    return Posterior(first.deviations(t), method, problems)
