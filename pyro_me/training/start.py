"""Where a model's global sites and other plain unknowns start, whatever their units."""

from collections.abc import Callable

import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_me.core.tensors import assign, flatten, gradient
from pyro_me.guides.shared import prior_quantiles
from pyro_me.guides.sites import support_of
from pyro_me.marginal.curvature import Pattern
from pyro_me.marginal.target import Target
from pyro_me.training.newton import ROWS, ROWS_EACH
from pyro_me.training.objective import Minimum, Objective, minimise

PARTICLES = 16
CANDIDATES, TRIED = 24, 4  # draws from the prior, and how many of the best Newton's method gets
SAME = 0.01  # losses per row that differ by less belong to one optimum


class Start:
    """Newton's method on the marginal likelihood of a sample of the rows, from several points.

    Args:
        target: Its `plain` tensors are moved.
        extra: Further tensors to find with them, which come first in every vector.

    Attributes:
        pattern: That of the Hessian.
        in_response: Which entries the rows' responses depend on, and nothing else in a row does.
    """

    def __init__(self, target: Target, extra: list[Tensor]) -> None:
        self.target, self.tensors = target, extra + target.plain
        self.first = flatten(self.tensors).detach()
        self.index = target.program.sample(max(ROWS, ROWS_EACH * len(self.first)))
        self.random = torch.get_rng_state()
        self.centre, self.scale = self.first.clone(), self.first.abs().where(self.first != 0, 1.0)
        shapes = [tensor.shape for tensor in extra + target.unknowns.plain]
        self.drawn, bounded = (torch.zeros_like(self.first, dtype=torch.bool) for _ in range(2))
        if target.sites:
            sites = [target.outside[name] for name in target.sites.shapes]
            low, middle, high = torch.cat([prior_quantiles(s).reshape(3, -1) for s in sites], 1)
            own, proper = slice(-len(low), None), (high - low).isfinite() & (high > low)
            self.centre[own] = middle.where(proper, self.first[own])
            self.scale[own], self.drawn[own] = ((high - low) / 2.56).where(proper, 1.0), proper
            for site, share in zip(sites, target.sites.split(bounded[own]).values(), strict=True):
                share.fill_(support_of(site) is not constraints.real)
            shapes += target.sites.shapes.values()
        # Off any zero, where a coefficient would hide whatever it multiplies.
        objective, probe = (
            self.objective(),
            self.centre + 0.01 * self.scale * torch.randn_like(self.scale),
        )
        self.pattern = Pattern.find(shapes, objective.differences(probe), 0.01 * self.scale)
        self.drawn[self.pattern.grouped] = False
        assign(self.tensors, probe)
        marginal = objective.marginals[0]
        terms = marginal.run(target.shared()[0]).terms
        in_y, in_x = (
            gradient(
                sum(
                    (t.sum() for n, t in terms.items() if (n in marginal.chunk.response) == side),
                    torch.zeros(()),
                ),
                self.tensors,
            )
            != 0
            for side in (True, False)
        )
        self.in_response, self.hyperscales = in_y & ~in_x, bounded & ~in_y & ~in_x
        assign(self.tensors, self.first)

    def objective(self) -> Objective:
        """On particles that suit the tensors as they stand, with the same noise every time."""
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(self.random)
            marginals = list(self.target.marginals(self.index, PARTICLES))
        return Objective(self.target, marginals, self.tensors)

    def _from(self, point: Tensor) -> Minimum:
        assign(self.tensors, point)
        # A hierarchical density may have no maximum: it grows as the groups' spread goes to zero.
        return minimise(
            self.objective, point, self.scale.pow(-2).diag(), self.pattern, ~self.hyperscales
        )

    def find(self, explore: bool) -> Minimum:
        """Move to the best optimum. With `explore`, the prior gives further points to start at."""
        points, results = [self.first], list[Minimum]()
        if explore and self.drawn.any():
            noise = torch.randn(CANDIDATES, len(self.first)).to(self.first)
            draws = self.centre + self.scale * noise * (self.drawn & ~self.hyperscales)
            value: Callable[[Tensor], float] = self.objective().value
            points = [
                self.centre,
                self.first.where(~self.hyperscales, self.centre),
                *sorted(draws, key=value)[:TRIED],
            ]
        for point in points:
            results.append(self._from(point))
            best = min(results, key=lambda each: (not each.found, each.loss))
            near = best.loss + SAME * self.target.program.count
            if sum(each.found and each.loss <= near for each in results) == 3:
                break
        assign(self.tensors, best.point)
        return best
