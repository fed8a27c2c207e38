"""Running Markov chains: their warm-up, their workers, and the verdict on them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from pyro_me.core.progress import stage
from pyro_me.marginal.parallel import run_apart
from pyro_me.posterior.chains import Chains
from pyro_me.posterior.hamiltonian import Point
from pyro_me.posterior.kernel_mixture import KernelMixture

FAR_BELOW = 12.0  # a log density this far under most marks a chain that has lost its way
TUNING_RATE = 0.35
# Chains that still disagree after so many draws have found a direction in which the posterior is
# wider than the surrogate. Trajectories of three quarter turns cross it nine times as fast.
PATIENCE, LONG_TURNS = 24, 3
FEWEST = 10  # draws of each chain that are worth keeping
HIGH_R_HAT, LOW_ESS, DIVERGENT_SHARE = 1.1, 100, 0.01


class ChainSizes(NamedTuple):
    """The sizes of a run.

    Attributes:
        chains: How many run side by side.
        warm_up: The iterations in which they are tuned.
        block: Those that are kept, before each look at whether they are enough.
        gradients: The most that each chain may take.
        kernels: The size of their sample of kernels, in the default's.
        enough: The effective draws at which they stop, once they agree.
        r_hat: The R-hat up to which they agree.
    """

    chains: int
    warm_up: int
    block: int
    gradients: int
    kernels: int
    enough: int
    r_hat: float


class Record(NamedTuple):
    """The `deviations`, the number of the `kernel` and `diverging`, as `(chains, draws, ...)`."""

    deviations: Tensor
    kernel: Tensor
    diverging: Tensor


# From the chains, the ones that go on, their last few points, and whether it is for the last time,
# to a mixture that suits them.
Refit = Callable[[Chains, Tensor, list[Point], bool], KernelMixture]


def _survivors(levels: Tensor) -> Tensor:
    """Which chain each goes on from: itself, or one of the best if it lies far below them."""
    order = levels.argsort(descending=True)
    best = order[torch.randint(-(-len(order) // 4), order.shape)]
    kept = levels >= levels[order[len(order) // 4]] - FAR_BELOW
    return torch.arange(len(order)).to(order).where(kept, best)


def _warm_up(chains: Chains, effort: ChainSizes, refit: Refit) -> None:
    """Tune the chains' steps and their coordinates."""
    points, third = [], effort.warm_up // 3
    for number in range(1, 1 + effort.warm_up):
        chains.move_unknowns(1, TUNING_RATE * min(1.0, 20 / number))
        chains.move_kernels()
        points.append(chains.point)
        if number in (third, 2 * third):
            recent = points[-third // 2 :]
            levels = torch.stack([each.level for each in recent]).mean(0)
            source = _survivors(levels) if number > third else torch.arange(effort.chains)
            chains.retune(refit(chains, source, recent, number > third), source)


def _advance(chains: Chains, count: int, turns: int, kept: list[Record]) -> None:
    for _ in range(count):
        diverged = chains.move_unknowns(turns)
        chains.move_kernels()
        state = chains.point.deviations, chains.mixture.firsts[chains.kernel], diverged
        kept.append(Record(*(each[:, None] for each in state)))


def _joined(records: list[Record], axis: int) -> Record:
    return Record(*(torch.cat(each, axis) for each in zip(*records, strict=True)))


@torch.no_grad()
def _in_worker(chains: Chains, count: int, turns: int) -> tuple[Record, Any]:
    kept: list[Record] = []
    _advance(chains, count, turns, kept)
    return _joined(kept, 1), chains.state()


def _advance_apart(groups: list[Chains], count: int, turns: int) -> Record:
    results = run_apart(_in_worker, [(group, count, turns) for group in groups])
    for group, (_, state) in zip(groups, results, strict=True):
        group.restore(state)
    return _joined([record for record, _ in results], 0)


def mixing(values: Tensor, kernel: Tensor) -> tuple[float, float]:
    """The worst split R-hat and effective sample size of `(chains, draws, k)` values, by rank.

    The chains share one sample of kernels, whose error they cannot show by disagreeing. So the size
    is at most that of a sample in clusters, one for each `kernel`.
    """
    flat = values[..., (values != values[:1, :1]).flatten(0, 1).any(0)].flatten(0, 1)
    if not flat.numel():
        return float("inf"), 0.0
    ranks = torch.searchsorted(flat.T.sort().values.contiguous(), flat.T.contiguous()).T
    scores = torch.special.ndtri((ranks + 0.5).double() / len(flat)).view(*values.shape[:2], -1)
    ess = effective_sample_size(scores).abs()
    if kernel.any():
        sums = scores.new_zeros(int(kernel.max()) + 1, scores.shape[-1])
        sums.index_add_(0, kernel.flatten(), scores.flatten(0, 1))
        ess = ess.minimum(len(flat) ** 2 / sums.square().sum(0)).clamp(max=len(flat))
    return float(split_gelman_rubin(scores).max()), float(ess.min())


def run(
    chains: Chains,
    effort: ChainSizes,
    refit: Refit,
    watched: Callable[[Record], Tensor],
    jobs: int = 1,
) -> tuple[Record, bool]:
    """Draws until the `watched` values have mixed, and whether the run was left to finish.

    Ctrl-C keeps the draws so far, if there are enough to be of use.
    """
    kept, finished, turns = list[Record](), False, 1
    with stage("Sampling"):
        _warm_up(chains, effort, refit)
        shares = torch.arange(effort.chains).tensor_split(min(jobs, effort.chains))
        groups = [chains.part(share) for share in shares]
        with suppress(KeyboardInterrupt):
            while not finished:
                before = groups[0].gradients
                if len(groups) == 1:
                    _advance(groups[0], effort.block, turns, kept)
                else:
                    kept.append(_advance_apart(groups, effort.block, turns))
                verdict = Verdict.of(record := _joined(kept, 1), watched(record), True)
                blocks = (effort.gradients - groups[0].gradients) // (groups[0].gradients - before)
                if verdict.r_hat > effort.r_hat and verdict.length >= PATIENCE:
                    turns = LONG_TURNS if blocks >= LONG_TURNS else turns
                if record.diverging[:, -effort.block :].double().mean() > DIVERGENT_SHARE / 2:
                    for group in groups:
                        group.shorten_steps()
                finished = blocks < 1 or verdict.meets(effort)
    if not finished and sum(each.diverging.shape[1] for each in kept) < FEWEST:
        raise KeyboardInterrupt
    return _joined(kept, 1), finished


class Verdict(NamedTuple):
    """How so many `chains` of one `length` did, at their worst."""

    chains: int
    length: int
    r_hat: float
    ess: float
    diverged: float
    finished: bool

    @classmethod
    def of(cls, record: Record, watched: Tensor, finished: bool) -> "Verdict":
        (chains, length), share = record.diverging.shape, float(record.diverging.double().mean())
        return cls(chains, length, *mixing(watched, record.kernel), share, finished)

    @property
    def has_mixed(self) -> bool:
        return self.r_hat <= HIGH_R_HAT and self.ess >= LOW_ESS

    def meets(self, effort: ChainSizes) -> bool:
        """Whether the chains may stop. They do not go on to dilute many divergences."""
        settled = not DIVERGENT_SHARE < self.diverged < 2 * DIVERGENT_SHARE
        return self.r_hat <= effort.r_hat and self.ess >= effort.enough and settled

    def __str__(self) -> str:
        passed = self.has_mixed and self.diverged <= DIVERGENT_SHARE
        diverged = f"; {self.diverged:.0%} diverged" if self.diverged > DIVERGENT_SHARE else ""
        return (
            f"{self.chains} chains of {self.length:,}; {'passed' if passed else 'failed'} their "
            f"check (R-hat {self.r_hat:.2f}, ESS {self.ess:,.0f} at worst{diverged})"
        )

    def problems(self, remedy: str = "Fit again with another seed, and compare.") -> list[str]:
        """What is amiss, with this remedy for chains that have not mixed."""
        found = []
        if not self.finished:
            found.append(
                f"Sampling was interrupted after {self.length:,} draws of each chain. Fit again to "
                "finish."
            )
        if not self.has_mixed:
            found.append(
                f"The chains have not mixed: R-hat is up to {self.r_hat:.2f}, and the effective "
                f"sample size down to {self.ess:.0f}. Several answers may fit the data, and the "
                f"intervals weigh them only roughly. {remedy}"
            )
        if self.diverged > DIVERGENT_SHARE:
            found.append(
                f"{self.diverged:.0%} of the sampler's trajectories diverged, so it may have "
                "missed a narrow part of the posterior. Give weakly determined unknowns, such as a "
                "scale near zero, tighter priors."
            )
        return found
