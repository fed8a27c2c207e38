"""What every posterior begins as: a mixture of normals, over the modes or over the kernels."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.core.tensors import flatten, positions
from pyro_me.marginal.curvature import inverse_root
from pyro_me.marginal.density import Density
from pyro_me.marginal.integration import Integration, shifts_of
from pyro_me.marginal.kernels import Kernels
from pyro_me.marginal.target import Target
from pyro_me.posterior import normal
from pyro_me.posterior.found import Posterior, draw_count, standard_normals
from pyro_me.posterior.kernel_mixture import KernelMixture
from pyro_me.posterior.surrogate import Surrogate
from pyro_me.training.modes import Mode

MOST_DIRECTIONS = 128  # beyond which secants cost too much, and importance weights are always poor
# A law of x with so few numbers is explored whole, where a curve or few rows leave it far from
# normal. Otherwise only its directions that are so correlated with what is reported.
SMALL_LAW, FEW_ROWS, CORRELATED = 8, 300, 0.15
SHAPE_WORK = 2**19  # densities, on which a normal's shape is as clear as on all the rows
SECANT_STEPS, TRUSTED = 6, 3.0  # the most; and the length, in sds, of one that is taken untried
SECANT_WORK = 2**25  # densities for all of those
# A kernel's evidence costs the cube of its weights. So many are averaged over: the most, the least,
# and between those as many as take this many products.
MOST_KERNELS, FEWEST_KERNELS, KERNEL_WORK = 128, 16, 2**25
LEAST_SHARE = 0.02  # of the draws, for a mode to be spoken of
SADDLE = -0.25  # a curvature below this share of the last estimate's is no rounding error
NO_CURVATURE = (
    "The likelihood does not fall away on all sides of the estimate, so its standard errors cannot "
    "be trusted. Look for unknowns that the data cannot tell apart, and give them tighter priors."
)
SEVERAL_MODES = (
    "The posterior has {} separate modes, so a mean and its standard error can mislead. Look at "
    "the draws; if the modes are mirror images or swapped labels, rule out all but one by a prior."
)


class Peak(NamedTuple):
    """A normal about one mode, with the log of its mass over the first's."""

    mean: Tensor
    root: Tensor
    log_mass: float = 0.0


def _explored(target: Target, precision: Tensor) -> Tensor:
    """`(size, directions)`: each reported unknown in turn, and then some of the law of x."""
    (own, of_x), axes = normal.roles(target, precision), torch.eye(len(precision)).to(precision)
    further, uneven = axes[:, of_x], target.unknowns.kernels or target.program.count <= FEW_ROWS
    if len(of_x) and len(own):
        first, second = (normal.root_of(precision[each][:, each]) for each in (of_x, own))
        between = first.T @ precision[of_x][:, own] @ second
        directions, correlations, _ = torch.linalg.svd(between, full_matrices=False)
        if not (uneven and len(of_x) <= SMALL_LAW and correlations[0] > CORRELATED / 10):
            further = further @ first @ directions[:, correlations > CORRELATED]
    return torch.cat([axes[:, own], further], 1)


@dataclass(frozen=True, eq=False)
class Approximation:
    """It has coordinates t, in which the deviations of `target.tensors` are `centre + axes @ t`.

    With no kernel, the normal about the first mode is standard in them. Use it inside
    `target.running()`.

    Attributes:
        target: The model, at its first mode.
        integration: How the rows' latent values are integrated out.
        index: The units that its density is over, which may be a sample that stands for all.
        precision: Of all the deviations.
        centre: `(size,)`.
        axes: `(size, directions)`.
        others: The other modes, in deviations, each with its precision and log mass.
        saddle: Whether the density was seen to rise on both sides of the first.
        slope: Under a kernel, what the search left of the gradient by the curves' weights.
    """

    target: Target
    integration: Integration
    index: Tensor
    precision: Tensor
    centre: Tensor
    axes: Tensor
    others: tuple[tuple[Tensor, Tensor, float], ...] = ()
    saddle: bool = False
    slope: Tensor | float = 0.0

    @classmethod
    def of(
        cls, target: Target, integration: Integration, modes: list[Mode], all_rows: bool
    ) -> "Approximation":
        """About these modes of `target.solved`, or with none about the model as it stands."""
        known = bool(modes) and len(target.solved) == len(target.tensors)
        precision = modes[0].precision if known else normal.precision(target)
        program, axes = target.program, _explored(target, precision)
        all_rows |= bool(target.unknowns.kernels or modes[1:]) or not program.divisible
        rows = program.count if all_rows else program.worth(SHAPE_WORK // integration.points())
        index, centre = torch.randperm(program.count)[:rows], 0 * precision[0]
        if target.unknowns.kernels:
            found = cls(
                target, integration, index, normal.with_walls(target, precision), centre, axes
            )
            if not modes or (slope := modes[0].slope) is None:
                return found
            weights = [basis.weights for basis in target.unknowns.kernels]
            return replace(found, slope=slope[positions(weights, target.solved)])
        axes, here = (
            axes @ normal.root_of(axes.T @ precision @ axes),
            flatten(target.tensors).detach(),
        )
        others = tuple(
            (each.point - here, each.precision, each.log_evidence - modes[0].log_evidence)
            for each in modes[1:]
            if known
        )
        found = cls(target, integration, index, precision, centre, axes, others)
        averaged = known and modes[0].averaged and len(index) == program.count
        return found if averaged or found.size > MOST_DIRECTIONS else found.by_secants()

    @property
    def size(self) -> int:
        return self.axes.shape[1]

    @cached_property
    def density(self) -> Density:
        scale = self.target.program.count / len(self.index)
        return self.integration.density(self.index, self.target.tensors, scale)

    def levels(self, t: Tensor) -> Tensor:
        """The density at `(points, directions)`."""
        return self.density.levels(self.centre + t @ self.axes.T)

    def gradients(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The density, and its gradient by t."""
        levels, slopes = self.density.gradients(self.centre + t @ self.axes.T)
        return levels, slopes @ self.axes

    def deviations(self, t: Tensor) -> Tensor:
        """Those at t. A sample of the rows knows the shape, and the mode knows the place."""
        whole = len(self.index) == self.target.program.count
        return self.centre * whole + t @ self.axes.T

    def within(self, centre: Tensor, axes: Tensor, saddle: bool = False) -> "Approximation":
        """The same density, in other coordinates."""
        moved = replace(self, centre=centre, axes=axes, saddle=saddle)
        vars(moved)["density"] = self.density
        return moved

    def _moved(self, mean: Tensor, root: Tensor, saddle: bool = False) -> "Approximation":
        return self.within(self.centre + self.axes @ mean, self.axes @ root, saddle)

    def by_secants(self) -> "Approximation":
        """Newton's method, with the gradient and the Hessian taken over one sd on either side."""
        identity, here = torch.eye(self.size).to(self.axes), self
        record, best = -math.inf, self
        for _ in range(min(SECANT_STEPS, SECANT_WORK // self.density.cost(2 * self.size))):
            levels, slopes = here.gradients(torch.cat([identity, -identity]))
            if not (levels.isfinite().all() and slopes.isfinite().all()):
                here = best = best._moved(0 * identity[0], identity / 3)
                continue
            if (level := float(levels.max())) < record - 2:
                break
            record, best, change = level, here, (slopes[self.size :] - slopes[: self.size]) / 2
            sizes, directions = torch.linalg.eigh((change + change.T) / 2)
            root = directions * sizes.abs().clamp(min=0.04).rsqrt()
            move = root @ (step := slopes.mean(0) @ root)
            if (length := float(step.norm())) > TRUSTED:  # go further only as far as it pays
                shares = torch.logspace(math.log10(TRUSTED / length), 0, 5).to(move)
                shares = torch.cat([0 * shares[:1], shares])
                move = move * shares[here.levels(shares[:, None] * move).argmax()]
            here = here._moved(move, root, bool(sizes[0] < SADDLE))
            best = here if length < TRUSTED and sizes.min() > 0.25 else best
            if length < 0.3 * self.size**0.5 and sizes.min() > 0.5 and sizes.max() < 2:
                return here
        return best

    def on_all_rows(self) -> "Approximation":
        """The same, for one that was over a sample."""
        index = torch.randperm(self.target.program.count)
        return replace(self, index=index, centre=0 * self.centre).by_secants()

    def refined(self, deviations: Tensor) -> "Approximation":
        """With a rule of integration that holds at these; itself, if its own does."""
        tensors = self.target.tensors
        shifts = shifts_of(self.target, tensors, self.precision)
        if not self.integration.refine(self.index, tensors, deviations, shifts):
            return self
        return replace(self)

    def coarsened(self) -> "Approximation":
        """With the cheapest rule that holds at its draws, where the search had to be cautious."""
        if not self.integration.relax():
            return self
        return replace(self).refined(self.deviations(self.draws(2)))

    @cached_property
    def peaks(self) -> list[Peak]:
        """Each mode's normal, in t."""
        found = [Peak(self.axes.new_zeros(self.size), torch.eye(self.size).to(self.axes))]
        for deviation, precision, log_mass in self.others:
            metric = self.axes.T @ precision
            root = inverse_root(metric @ self.axes)
            found.append(Peak(root @ (metric @ (deviation - self.centre) @ root), root, log_mass))
        return found

    @cached_property
    def surrogate(self) -> Surrogate:
        """The posterior in t under a normal likelihood, for any kernel."""
        tensors, bases = self.target.reported(self.target.tensors), self.target.unknowns.kernels
        if not bases:
            return Surrogate(Kernels([], []), self.peaks[0].root, self.peaks[0].mean)
        moving = self.precision.diagonal() != 0
        tensors = [t for t in tensors if moving[positions([t], self.target.tensors)].all()]
        kernels = Kernels(bases, tensors)
        # The likelihood's gradient balances the prior's but for `slope`. Where the prior is tight,
        # leaving that out would pass for a strong sign of a rougher curve.
        pull = kernels.weights + self.slope
        natural = torch.zeros_like(self.axes[0]).index_put((kernels.where,), pull)
        return Surrogate(
            kernels, kernels.less_priors(self.axes.T @ self.precision @ self.axes), natural
        )

    @property
    def kernel_count(self) -> int:
        """How many kernels a default posterior is averaged over."""
        cost = max(sum(len(basis.weights) for basis in self.target.unknowns.kernels), 1) ** 3
        return min(max(KERNEL_WORK // cost // 2 * 2, FEWEST_KERNELS), MOST_KERNELS)

    def draws(self, count: int) -> Tensor:
        """`(count, directions)` values of t, about the modes and at the kernels as they stand."""
        noise = standard_normals(count, self.size).to(self.axes)
        if self.target.unknowns.kernels:
            return noise @ normal.root_of(self.axes.T @ self.precision @ self.axes).T
        means, roots, masses = zip(*self.peaks, strict=True)
        ends = noise.new_tensor(masses).softmax(0).cumsum(0)[:-1] * count
        shares = noise[torch.randperm(count)].tensor_split(ends.round().long().tolist())
        return torch.cat([m + e @ r.T for m, r, e in zip(means, roots, shares, strict=True)])

    def posterior(self, verdict: str) -> Posterior:
        """Its own draws, labelled with the verdict of their check."""
        count, target = draw_count(len(self.precision)), self.target
        if target.unknowns.kernels:
            halves = standard_normals(count, self.size).to(self.axes).chunk(2)
            mixture = KernelMixture.of(self.surrogate, self.kernel_count)
            t = torch.cat([mixture.at(each) for each in halves])  # opposites share their kernel
            # Its Newton step at the mode's own kernel is one that the search did not trust.
            t -= self.surrogate.given(self.surrogate.kernels.hyperparameters()[None]).at(0 * t[:1])
            draws = normal.followed(target, self.precision, self.deviations(t))
            return Posterior(draws, f"normal given the kernel, averaged over kernels; {verdict}")
        t = self.draws(count)
        problems = (*self.problems(t), *([NO_CURVATURE] if self.saddle else []))
        return Posterior(self.deviations(t), f"normal (Laplace); {verdict}", problems)

    def nearest_peak(self, t: Tensor) -> Tensor:
        """The number of the mode that each of these points lies nearest to, in its sds."""
        distances = [torch.linalg.solve(p.root, (t - p.mean).T).norm(dim=0) for p in self.peaks]
        return torch.stack(distances).argmin(0)

    def problems(self, t: Tensor) -> tuple[str, ...]:
        """A warning if these draws lie about several modes, with a gap between the largest two."""
        if len(peaks := self.peaks) == 1:
            return ()
        shares = self.nearest_peak(t).bincount(minlength=len(peaks)) / len(t)
        first, second = (peaks[k] for k in shares.topk(2).indices)
        along = torch.linalg.solve(first.root @ first.root.T, gap := second.mean - first.mean)
        place = (t - first.mean) @ along / (gap @ along)
        middle, lesser = (((place - at).abs() < 0.15).sum() for at in (0.5, 1.0))
        held = int((shares > LEAST_SHARE).sum())
        return (SEVERAL_MODES.format(held),) if held > 1 and 3 * middle < lesser else ()
