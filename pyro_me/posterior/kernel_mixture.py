"""A surrogate's posterior as a mixture of normals, one for each of a sample of kernels.

With the weights integrated out, the hyperparameters are nearly normal. So the sample is drawn from
a normal and resampled, and then takes a few Metropolis steps that leave that normal as it is
(preconditioned Crank-Nicolson). A random walk would need hundreds.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.core.progress import tick
from pyro_me.marginal.curvature import inverse_root
from pyro_me.posterior.importance import Component, ImportanceSample
from pyro_me.posterior.surrogate import ConditionalNormal, Surrogate

MOVES, ACCEPTED = 4, 0.4
CAUTION = 2.0  # the first normal trusts the Fisher information by so much less: the tails are long
TRUST = 0.5, 4.0  # see `Component.fitted`: the first normal is good, and the points are few
IN_CACHE = 2**17  # entries of the covariances that are worked out together
PRODUCTS = 80  # multiplications in a kernel's evidence that cost what a density does


class KernelMixture(NamedTuple):
    """Equal shares of several normals.

    Attributes:
        hyperparameters: `(kernels, size)`. One that no step has moved may come more than once.
        normals: The posterior given each.
        proposal: A normal near the hyperparameters' posterior, or None if there are none.
    """

    hyperparameters: Tensor
    normals: ConditionalNormal
    proposal: Component | None

    @staticmethod
    def cost(weights: int, count: int) -> int:
        """That of so many kernels over so many weights, in densities."""
        return (MOVES + 4) * count * weights**3 // PRODUCTS

    @classmethod
    def of(
        cls, surrogate: Surrogate, count: int, proposal: Component | None = None
    ) -> "KernelMixture":
        """With an even `count` of kernels, drawn about `proposal` or the kernels as they stand."""
        here = surrogate.kernels.hyperparameters()
        if not len(here):
            return cls(here[None], surrogate.given(here[None]), None)
        size = max(1, IN_CACHE // len(surrogate.seen) ** 2)

        def in_pieces(points: Tensor) -> Iterator[Tensor]:
            for each in points.split(size):
                tick()
                yield each

        def evidence(points: Tensor) -> Tensor:
            return torch.cat([surrogate.log_evidence(each) for each in in_pieces(points)])

        if proposal is None:
            root = inverse_root(surrogate.hyperparameter_precision(here, CAUTION))
            proposal = Component(here, root, False, 0)
        # A term that the data hardly need has a long plateau, which only the prior's draws reach.
        mean, sds = surrogate.kernels.hyperparameter_moments()
        prior = Component(mean, sds.diag(), False, count // 4 * 2)
        points, proposal = _sample(evidence, proposal._replace(draws=count), prior)
        pieces = [surrogate.given(each)[1:] for each in in_pieces(points)]
        normals = ConditionalNormal(surrogate, *map(torch.cat, zip(*pieces, strict=True)))
        return cls(points, normals, proposal)

    @property
    def firsts(self) -> Tensor:
        """For each kernel, the number of the first that is the same."""
        key = self.hyperparameters.sum(1)
        return (key[:, None] == key).byte().argmax(1)

    def at(self, noise: Tensor) -> Tensor:
        """Deviations from `(draws, size)` standard normal numbers, shared among the kernels."""
        shares = enumerate(noise[:, None].tensor_split(len(self.hyperparameters)))
        return torch.cat([self.normals.picked([k]).at(share)[:, 0] for k, share in shares])


def _sample(
    density: Callable[[Tensor], Tensor], law: Component, wide: Component
) -> tuple[Tensor, Component]:
    """As many points as a normal `law` has draws, from a density near it; and a nearer one."""
    sample, count = ImportanceSample(density, [law, wide]), law.draws
    sample.add([law := law.fitted(sample.points, sample.tempered(count / 8), TRUST)])
    kept, angle = sample.resampled(sample.tempered(count / 4), count), math.pi / 2
    points, levels = sample.points[kept], sample.levels[kept]
    for _ in range(MOVES):
        # Repeats count as one, in how far the moments are trusted.
        distinct, repeats = points.unique(dim=0, return_counts=True)
        law = law.fitted(distinct, repeats.to(points) / count, TRUST)
        white = torch.linalg.solve_triangular(law.root.T, points - law.mean, upper=True, left=False)
        turned = math.cos(angle) * white + math.sin(angle) * torch.randn_like(white)
        tried_levels = density(tried := law.mean + turned @ law.root.T)
        gain = tried_levels - levels + (turned.square() - white.square()).sum(1) / 2
        taken = torch.rand_like(gain).log() < gain
        points, levels = tried.where(taken[:, None], points), tried_levels.where(taken, levels)
        angle = min(angle * math.exp(2 * (float(taken.double().mean()) - ACCEPTED)), math.pi / 2)
    return points, law
