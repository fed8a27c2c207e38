"""The posterior of a model with few unknowns: a normal one, checked, and sampled if it fails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_me.core.tensors import flatten
from pyro_me.marginal.curvature import inverse_root
from pyro_me.marginal.potential import Potential
from pyro_me.marginal.target import Target
from pyro_me.posterior import laplace, sampling
from pyro_me.posterior.chains import Chains
from pyro_me.posterior.found import DRAWS, Posterior, standard_normals
from pyro_me.posterior.importance import ENOUGH, Pool
from pyro_me.posterior.integration import Integration
from pyro_me.posterior.ridge import along_ridge, ridge_direction
from pyro_me.posterior.surrogate import Kernels, Surrogate
from pyro_me.training.objective import Minimum

APART = 5.0  # sds between two modes
NEWTON_STEPS, TRUSTED = 8, 3.0  # the most; and the length, in sds, of one that is taken untried
MOST_CHECKED = 64  # unknowns, beside those of the law of x
SMALL_MODEL, SMALL_LAW, FEW_ROWS = 20, 10, 300  # unknowns, those of the law of x, and rows
CORRELATED = 0.2  # with those, a direction of the law of x is explored too
# In densities: of one value of the posterior, of the check, of a round of draws; and the most of
# one value at which rounds, and chains, are affordable.
ALL_ROWS, CHECK, ROUND, ROUNDS_UP_TO, CHAINS_UP_TO = 2**20, 2**22, 2**20, 2**17, 2**16
FALLBACK = sampling.ChainSizes(chains=16, warm_up=36, block=50, blocks=3, most_steps=6, moves=0)
FAILED = (
    "The normal approximation to the posterior failed its check (Pareto k = {:.2f}, and {:.0%} of "
    "the draws effective), so intervals may be off. For a right answer at more cost, use "
    'posterior="sampled".'
)
SEVERAL_MODES = (
    "The posterior has {} separate modes, so a mean and its standard error can mislead. Look at "
    "the draws; if the modes are mirror images or swapped labels, rule out all but one by a prior."
)
Mode = tuple[Tensor, Tensor]  # a deviation, and a root of the covariance there


@dataclass(frozen=True)
class Frame:
    """Coordinates t, in which the deviations are `centre + axes @ t`."""

    centre: Tensor
    axes: Tensor

    def at(self, t: Tensor) -> Tensor:
        return self.centre + t @ self.axes.T

    def moved(self, mean: Tensor, root: Tensor) -> "Frame":
        """The frame in which a normal with this mean and root is standard."""
        return Frame(self.at(mean), self.axes @ root)

    def gradient(self, potential: Potential) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        def of(t: Tensor) -> tuple[Tensor, Tensor]:
            level, slope = potential.gradient(self.at(t))
            return level, slope @ self.axes

        return of

    def draws(self, count: int) -> Tensor:
        return self.at(standard_normals(count, self.axes.shape[1]).to(self.axes))


def first_frame(target: Target, precision: Tensor) -> Frame:
    """That of a normal. Where many rows settle the law of x, or it has many numbers, this holds
    still those of its directions that bear on nothing else, which costs under 2% of an sd.

    They do not follow the rest, since a wrong guess at their curvature would then narrow it.
    """
    (own, of_x), basis = laplace.roles(target, precision), torch.eye(len(precision)).to(precision)
    further = basis[:, of_x]
    small = len(of_x) <= min(SMALL_LAW, SMALL_MODEL - len(own))
    if len(of_x) and not (small and target.program.count <= FEW_ROWS):
        first, second = (laplace.root_of(precision[each][:, each]) for each in (of_x, own))
        between = first.T @ precision[of_x][:, own] @ second
        directions, correlations, _ = torch.linalg.svd(between, full_matrices=False)
        further = further @ first @ directions[:, correlations > CORRELATED]
    basis = torch.cat([basis[:, own], further], 1)
    return Frame(0 * precision[0], basis @ laplace.root_of(basis.T @ precision @ basis))


def improved(frame: Frame, potential: Potential) -> Frame:
    """Newton's method, with the gradient and the Hessian taken over one sd on either side."""
    size, best = frame.axes.shape[1], (-torch.inf, frame)
    identity = torch.eye(size).to(frame.axes)
    for _ in range(NEWTON_STEPS):
        levels, slopes = frame.gradient(potential)(torch.cat([identity, -identity]))
        if not (levels.isfinite().all() and slopes.isfinite().all()):
            frame = best[1].moved(0 * identity[0], identity / 3)
            best = best[0], frame
            continue
        if (level := float(levels.max())) < best[0] - 2:
            break
        best, change = (level, frame), (slopes[size:] - slopes[:size]) / 2
        sizes, directions = torch.linalg.eigh((change + change.T) / 2)
        root = directions * sizes.abs().clamp(min=0.04).rsqrt()
        step = slopes.mean(0) @ root
        move = root @ step
        if (length := float(step.norm())) > TRUSTED:  # go further only as far as it pays
            shares = torch.logspace(math.log10(TRUSTED / length), 0, 6).to(move)
            reached = potential(frame.at(shares[:, None] * move))
            move = move * shares[reached.argmax()]
            if reached.max() < level - 2:  # some directions mislead, and the rest are still good
                apart = (root * step.clamp(-TRUSTED, TRUSTED)).T
                gains = potential(frame.at(apart)) - potential(frame.centre[None])
                move = apart[gains > 0].sum(0)
        frame = frame.moved(move, root)
        if length < 0.3 * size**0.5 and sizes.min() > 0.5 and sizes.max() < 2:
            return frame
    return best[1]


def _sampled(frame: Frame, potential: Potential, pool: Pool, progress: bool) -> Posterior:
    mean, root = pool.spread()
    starts = torch.linalg.solve(root, (pool.starts(FALLBACK.chains) - mean).T).T
    frame, unit = frame.moved(mean, root), torch.eye(len(mean)).to(mean)
    surrogate = Surrogate(Kernels([], []), unit, 0 * mean)
    chains = Chains(frame.gradient(potential), surrogate, starts[:, :0], starts)

    def refit(chains: Chains, source: Tensor, points: list) -> Surrogate:
        return Surrogate.around(torch.cat([each.deviations[source] for each in points]), unit)

    record, finished = sampling.run(chains, FALLBACK, refit, lambda r: r.deviations, progress)
    words, problems = sampling.verdict(record, record.deviations, finished)
    method = f"sampled, as the normal approximation failed its check: {words}"
    return Posterior(frame.at(record.deviations.flatten(0, 1)), method, tuple(problems))


def _first_pool(frame: Frame, potential: Potential, modes: Sequence[Mode]) -> Pool:
    size = frame.axes.shape[1]
    known = [(frame.axes.new_zeros(size), torch.eye(size).to(frame.axes))]
    for centre, root in modes:
        inverse = frame.axes.inverse()
        known.append((inverse @ (centre - frame.centre), inverse @ root))
    count = max(32, 4 * size, min(256, CHECK // potential.size))
    return Pool(lambda t: potential(frame.at(t)), known, count)


def _corrected(frame: Frame, potential: Potential, pool: Pool, progress: bool) -> Posterior:
    size, work, known = frame.axes.shape[1], potential.size, list(pool.modes)
    if ridge := [] if pool.is_normal() else along_ridge(frame, potential, improved):
        pool = Pool(pool.log_density, known + ridge, max(4 * size, 2 * ENOUGH // len(ridge)))
    share, k = pool.ess / len(pool.points), pool.k
    if pool.is_normal() or (work > ROUNDS_UP_TO and len(pool.modes) == 1):
        method = f"normal, checked and corrected by importance sampling (Pareto k {k:.2f})"
        failed = not pool.is_normal() and not (pool.is_reliable() and share > 0.5)
        draws = frame.moved(*(known[0] if failed else pool.moments())).draws(DRAWS)
        return Posterior(draws, method, (FAILED.format(k, share),) * failed)
    enough = ridge and pool.is_reliable() and pool.ess >= ENOUGH / 2
    if enough or pool.adapt(min(max(ROUND // work, 1024), 8192)):
        method = f"importance sampling (Pareto k {pool.k:.2f}, ESS {pool.ess:,.0f})"
        return Posterior(frame.at(pool.resampled(DRAWS)), method)
    if work <= CHAINS_UP_TO:
        return _sampled(frame, potential, pool, progress)
    draws = frame.moved(*pool.spread()).draws(DRAWS)
    return Posterior(draws, "normal, which failed its check", (FAILED.format(k, share),))


def other_modes(target: Target, precision: Tensor, optima: Sequence[Minimum]) -> list[Mode]:
    """The optima that lie apart from the estimate, and from each other."""
    estimate = flatten(target.tensors).detach()
    kept = [(estimate, precision)]
    for point, _, own, _ in sorted(optima, key=lambda each: each.loss):
        if all(
            min((point - at) @ p @ (point - at) for p in (own, its)) > APART**2 for at, its in kept
        ):
            kept.append((point, own))
    return [(point - estimate, inverse_root(own)) for point, own in kept[1:]]


def _modes_held(draws: Tensor, modes: Sequence[Mode]) -> int:
    """How many of the modes have a share of the draws, with a gap between it and the others."""
    distances = torch.stack(
        [torch.linalg.solve(root, (draws - centre).T).norm(dim=0) for centre, root in modes]
    )
    nearest = distances.argmin(0)
    shares = nearest.bincount(minlength=len(modes)) / len(draws)
    first, second = shares.topk(2).indices
    # Along the line between the two largest, few draws lie near the middle.
    gap = modes[second][0] - modes[first][0]
    along = torch.linalg.solve(modes[first][1] @ modes[first][1].T, gap)
    place = (draws - modes[first][0]) @ along / (gap @ along)
    middle, lesser = (((place - at).abs() < 0.15).sum() for at in (0.5, 1.0))
    return int((shares > 0.02).sum()) if 3 * middle < lesser else 1


def is_checkable(target: Target) -> bool:
    """Whether a model is one of few unknowns, all of which the posterior is over."""
    unknowns = target.unknowns
    if unknowns.networks or unknowns.layers or any(each.has_kernel for each in unknowns.bases):
        return False
    return target.is_complete and 0 < len(laplace.roles(target)[0]) <= MOST_CHECKED


def posterior(
    target: Target,
    precision: Tensor | None,
    modes: Sequence[Mode] = (),
    check: bool = True,
    progress: bool = False,
) -> tuple[Posterior, Integration]:
    """The draws, and the rule that they rest on. Use it inside `target.running()`.

    Args:
        target: The trained model.
        precision: Training's, if that is of all the unknowns.
        modes: Other optima that the start found.
        check: False leaves the normal approximation as it is.
        progress: Whether any sampling shows a progress bar.
    """
    program, integration = target.program, Integration(target)
    frame = first_frame(target, laplace.precision(target, True) if precision is None else precision)
    size, centres = frame.axes.shape[1], [centre[None] for centre, _ in modes]
    integration.refine(torch.cat([frame.draws(8), *centres]), size)
    for _ in range(3):
        index = program.sample(ALL_ROWS // integration.points())
        potential, whole = integration.potential(index), len(index) == program.count
        # Training has averaged over the sites, whose density may have no mode.
        if not (precision is not None and target.sites and whole):
            frame = improved(frame, potential)
        if check:
            pool = _first_pool(frame, potential, modes if whole else ())
            # The draws from a sample of the rows are shifted, which would take them off a ridge.
            if not (whole or pool.is_normal()) and ridge_direction(frame, potential) is not None:
                potential = integration.potential(torch.arange(program.count))
                frame = improved(frame, potential)
                pool, whole = _first_pool(frame, potential, modes), True
            found = _corrected(frame, potential, pool, progress)
        else:
            found = Posterior(frame.draws(DRAWS), laplace.METHOD)
        if not integration.refine(found.deviations, size):
            break
    draws, problems = found.deviations, [*found.problems, *integration.problems()]
    if not whole:  # a sample of the rows knows the shape, and training knows the place
        draws = draws - draws.mean(0)
    if modes and check:
        held = _modes_held(draws, [(frame.centre, frame.axes), *modes]) if whole else 1 + len(modes)
        problems += [SEVERAL_MODES.format(held)] * (held > 1)
    return Posterior(draws, found.method, tuple(problems)), integration
