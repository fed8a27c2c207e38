"""The posterior by Markov chains over the shared unknowns and the kernels' hyperparameters."""

import torch
from torch import Tensor

from pyro_me.marginal.density import RUN
from pyro_me.posterior import normal, sampling
from pyro_me.posterior.approximation import Approximation
from pyro_me.posterior.chains import Chains
from pyro_me.posterior.check import Weighing
from pyro_me.posterior.found import Posterior
from pyro_me.posterior.hamiltonian import Point
from pyro_me.posterior.sampling import ChainSizes, Record
from pyro_me.posterior.surrogate import Surrogate

LONG = ChainSizes(chains=8, warm_up=54, block=50, blocks=16, most_steps=8, moves=8, enough=400)
# The default's at their shortest. A table's quantiles need more effective draws than a band's.
SHORT = ChainSizes(chains=16, warm_up=18, block=24, blocks=1, most_steps=4, moves=0, enough=500)
SHORT_CURVE = ChainSizes(
    chains=8, warm_up=15, block=40, blocks=1, most_steps=3, moves=2, enough=100
)
MOST_CHAINS = 128
MOST_UNKNOWNS = 400  # beside a curve's: a short warm-up has too few draws to tune chains in more
MATRIX_COST = 80  # multiplications in a kernel's evidence that cost what a density does
FAR = 50.0  # in the log posterior
APART = 1.5  # an R-hat at which short chains are no longer accounts of one posterior
LOST = (
    "Some chains ended at curves that fit the data far worse than training's, so the estimate and "
    'its intervals are not to be trusted. Fit again with another seed, or with posterior="laplace".'
)


def affordable(first: Approximation, budget: float) -> ChainSizes | None:
    """The default's chains, with as many blocks as the budget allows; None if that is not one."""
    weights = sum(len(basis.weights) for basis in first.target.unknowns.kernels)
    sizes = SHORT_CURVE if weights else SHORT
    if not weights:  # with few rows, many chains cost what one does
        idle = first.density.cost(2) // first.density.size
        sizes = sizes._replace(chains=min(max(sizes.chains, idle // 2), MOST_CHAINS))
    iteration = first.density.cost(sizes.chains) * (sizes.most_steps + bool(weights))
    if weights:
        iteration += (sizes.moves + 1) * (2 * RUN + sizes.chains * weights**3 // MATRIX_COST)
    blocks = int((budget / iteration - sizes.warm_up) // sizes.block)
    whole = len(first.index) == first.target.program.count
    few = first.size - weights <= MOST_UNKNOWNS
    return sizes._replace(blocks=blocks) if blocks > 0 and whole and few else None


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
    first: Approximation, check: Weighing | None, sizes: ChainSizes, progress: bool, jobs: int = 1
) -> Posterior:
    """Chains that start from the approximation, or from the draws of its `check`."""
    surrogate, kernels = first.surrogate, first.surrogate.kernels
    hyperparameters = kernels.starts(sizes.chains).to(first.axes)
    noise = first.axes.new_empty(sizes.chains, first.size).normal_()
    starts = (
        check.starts(sizes.chains) if check else surrogate.given(hyperparameters).at(0.7 * noise)
    )

    def refit(chains: Chains, source: Tensor, points: list[Point]) -> Surrogate:
        t = torch.cat([each.deviations[source] for each in points])
        if not kernels.bases:
            return Surrogate.around(t, first.peaks[0].root)
        slopes = torch.cat([each.slope[source] for each in points])
        precision = surrogate.precision
        return Surrogate(kernels, precision, (slopes + t @ precision).mean(0))

    with kernels.without_priors():
        chains = Chains(first.gradients, surrogate, hyperparameters, starts)
        record, finished = sampling.run(
            chains, sizes, refit, lambda each: _watched(first, each), progress, jobs
        )
        levels = first.levels(torch.cat([0 * starts[:1], record.deviations[:, -1]]))
    t, drawn, diverging = (each.flatten(0, 1) for each in record)
    # A draw lies about half a unit below the estimate for each unknown.
    lost = (LOST,) if levels.min() < levels[0] - first.size - FAR else ()
    verdict = sampling.Verdict.of(record, _watched(first, record), finished)
    problems = (*lost, *first.problems(t))
    if sizes is LONG:
        problems = (*verdict.problems(), *problems)
        named = kernels.named(drawn)
        return Posterior(
            first.deviations(t), str(verdict), problems, sizes.chains, named, diverging
        )
    method = f"sampled by {verdict}"
    if not verdict.has_mixed:
        method += '; posterior="sampled" goes on for longer'
    # Short chains that roughly agree are each an account of the data, and a band over them covers.
    rough = verdict.ess < sampling.LOW_ESS or verdict.diverged > sampling.DIVERGENT_SHARE
    if verdict.r_hat >= APART or not finished or (rough and not kernels.bases):
        problems = (*verdict.problems('Use posterior="sampled".'), *problems)
    return Posterior(first.deviations(t), method, problems)
