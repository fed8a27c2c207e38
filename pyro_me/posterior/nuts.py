"""The posterior of a whole model, latent values and all, by Pyro's No-U-Turn sampler.

The sampler is given several independent copies of the posterior as one, so that a step of all the
chains costs one call of the model. They share their step and their coordinates, a `Metric` that is
refitted after each window of the warm-up.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from pyro.infer import NUTS
from torch import Tensor

from pyro_me.core.progress import bar
from pyro_me.marginal.traced import LogDensity, Traced
from pyro_me.posterior.metric import Metric
from pyro_me.posterior.sampling import FEWEST, Verdict, mixing

# The draws of each chain: the fewest that can show their mixing, and between two looks at it.
CHAINS, SHORTEST, BLOCK = 8, 60, 20
# Iterations: of each window while the chains climb, of those that follow, and to tune the step.
CLIMB, WINDOWS, TUNING = 10, (15, 30), 20
FULL_RUN = 200  # iterations, below which all of those shrink in proportion
GOOD_R_HAT = 1.05
CLIMBING_DEPTH, DEPTH = 5, 7  # doublings of a trajectory
NO_DENSITY = (
    "The model gives the data a density of zero, or NaN, at its starting values, so NUTS cannot "
    "start. Look for values that the model cannot produce, and give priors of the right size."
)


class Sampled(NamedTuple):
    """The `points` and which were `diverging`, `(chains, draws, ...)`, and how the run went.

    `levels` is the chains' mean log density at each iteration, the warm-up's too.
    """

    points: Tensor
    diverging: Tensor
    levels: list[float]
    verdict: Verdict


class _Untraceable(Exception):
    """The traced density has parted from the model's."""


class _SideBySide:
    """Chains that advance side by side.

    Attributes:
        levels: Their mean log density at each iteration so far.
        diverging: Which chain diverged, if any, at each iteration since the warm-up.
    """

    def __init__(self, density: Traced, start: Tensor, widest: Tensor, bar: Any) -> None:
        self.density, self.bar, self.levels = density, bar, list[float]()
        self.metric = Metric.around(lambda steps: density(start + steps)[1], widest, CHAINS)
        points = start + self.metric(2 * torch.randn(CHAINS, len(start)).to(start))
        self.points = points.where(density(points)[0].isfinite()[:, None], start)
        self.diverging, self._diverged = list[Tensor](), 0
        self._kernel: Any = None
        self._white: dict[str, Tensor] = {}

    def _potential(self, white: dict[str, Tensor]) -> Tensor:
        at = white["points"].detach()
        self._latest, slopes = self.density(self._origin + self.metric(at))
        return -self._latest.sum() - ((white["points"] - at) * self.metric.pulled(slopes)).sum()

    def _advance(self) -> Tensor:
        """One iteration, which gives the gradients where it ends."""
        self._white = self._kernel.sample(self._white)
        self.points = self._origin + self.metric(self._white["points"].detach())
        self._here, slopes = self.density(self.points)
        chain = len(self.levels) % CHAINS
        if not self.density.agrees(self.points[chain], self._here[chain]):
            raise _Untraceable
        self.levels.append(float(self._here.mean()))
        self.bar.update()
        return slopes

    def window(self, length: int, depth: int) -> tuple[Tensor, Tensor]:
        """So many iterations that tune the step: their points and gradients, centred by chain."""
        self._origin = self.points
        self._kernel = NUTS(
            potential_fn=self._potential,
            step_size=self._kernel.step_size if self._kernel else 0.25,
            adapt_mass_matrix=False,
            max_tree_depth=depth,
        )
        self._white = self._kernel.initial_params = {"points": torch.zeros_like(self.points)}
        self._kernel.setup(length)
        slopes, points = map(
            torch.stack, zip(*((self._advance(), self.points) for _ in range(length)), strict=True)
        )
        return (points - points.mean(0)).flatten(0, 1), (slopes - slopes.mean(0)).flatten(0, 1)

    def draw(self) -> Tensor:
        """The chains' next points. A divergence is put down to the chain that fell most."""
        self._advance()
        count = len(self._kernel.diagnostics()["divergences"])
        culprit = (self._latest - self._here).nan_to_num(-torch.inf).argmin().cpu()
        self.diverging.append((torch.arange(CHAINS) == culprit) & (count > self._diverged))
        self._diverged = count
        return self.points

    def warm_up(self, steps: int, alike: bool) -> None:
        def shrunk(length: int) -> int:
            return max(2, min(length, length * steps // FULL_RUN))

        # A draw's log density has an sd of about √(size / 2), so a smaller rise is no climb.
        noise, before = len(self.metric.scale) ** 0.5, -torch.inf
        for number in range(max(1, steps // 4 // shrunk(CLIMB))):
            ridge = alike and number >= 2  # what else makes a climb last so long
            self.metric = self.metric.refitted(*self.window(shrunk(CLIMB), CLIMBING_DEPTH), ridge)
            if self.levels[-1] < before + noise:
                break
            before = self.levels[-1]
        for length in WINDOWS:
            self.metric = self.metric.refitted(*self.window(shrunk(length), DEPTH), alike)
        self.window(shrunk(TUNING), DEPTH)

    def draws(self, steps: int, is_enough: Callable[[Tensor], bool]) -> tuple[Tensor, bool]:
        """Those that are kept, and whether the run was left to finish."""
        kept, finished = list[Tensor](), False
        with suppress(KeyboardInterrupt):
            for number in range(1, 1 + max(FEWEST, steps - len(self.levels))):
                kept.append(self.draw())
                if number >= SHORTEST and number % BLOCK == 0 and is_enough(torch.stack(kept, 1)):
                    break
            finished = True
        if len(kept) < FEWEST:
            raise KeyboardInterrupt
        return torch.stack(kept, 1), finished


def sample(
    log_density: LogDensity,
    start: Tensor,
    widest: Tensor,
    watch: Callable[[Tensor], Tensor],
    steps: int,
    enough: int,
    progress: bool = False,
    alike: bool = True,
) -> Sampled:
    """Run chains until they have mixed. Ctrl-C keeps the draws so far, if there are any to use.

    Args:
        log_density: Of a float64 vector.
        start: Where the chains start, roughly.
        widest: An sd that no coordinate's exceeds by much.
        watch: From `(chains, size)` points to the values whose mixing counts.
        steps: The most iterations of a chain, with its warm-up.
        enough: The effective draws of each of those at which to stop.
        progress: Whether to show a progress bar.
        alike: Whether the chains will meet the same correlations, so that they can share axes.
    """
    if not log_density(start).isfinite():
        raise FloatingPointError(NO_DENSITY)

    watched = list[Tensor]()

    def mixing_of(points: Tensor) -> tuple[float, float]:
        watched.extend(map(watch, points[:, len(watched) :].unbind(1)))
        values = torch.stack(watched, 1)
        # A trajectory tends to cross the centre, which flatters means. Spreads must mix too.
        folded = (values - values.flatten(0, 1).median(0).values).abs()
        return mixing(
            torch.cat([values, folded], 2), torch.zeros(points.shape[:2], dtype=torch.long)
        )

    def is_enough(points: Tensor) -> bool:
        r_hat, ess = mixing_of(points)
        return r_hat <= GOOD_R_HAT and ess >= enough

    def attempt() -> tuple[_SideBySide, Tensor, bool]:
        with bar("NUTS", progress, steps) as line:
            run = _SideBySide(density, start, widest, line)
            run.warm_up(steps, alike)
            return run, *run.draws(steps, is_enough)

    density = Traced(log_density, start.repeat(CHAINS, 1))
    try:
        run, points, finished = attempt()
    except _Untraceable:  # from now on the model itself is run
        watched.clear()
        run, points, finished = attempt()
    length = points.shape[1]
    diverging = torch.stack(run.diverging[:length], 1)
    share = float(diverging.double().mean())
    verdict = Verdict(CHAINS, length, *mixing_of(points), share, finished)
    return Sampled(points, diverging, run.levels, verdict)
