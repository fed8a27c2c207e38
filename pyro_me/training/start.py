"""Where a model's global sites and other plain unknowns start, whatever their units."""

from collections.abc import Callable
from itertools import chain

import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_me.core.tensors import assign, flatten, gradient
from pyro_me.guides.shared import prior_quantiles
from pyro_me.guides.sites import support_of
from pyro_me.marginal.curvature import Pattern
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.target import Target
from pyro_me.training.newton import ROWS, ROWS_EACH
from pyro_me.training.objective import Minimum, Objective, minimise

PARTICLES = 16
CANDIDATES, TRIED = 32, 3  # of each kind: draws from the prior, and the best that are followed up
SAME = 0.01  # losses per row that differ by less belong to one optimum
NEGLIGIBLE = 12.0  # an optimum with so much more loss has no share of the posterior
ENOUGH = 4  # starts that end at the best optimum


def _in_separate_basins(points: Tensor, value: Callable[[Tensor], float]) -> list[Tensor]:
    """A few of the best points. Those with a ridge between them and every better one come first."""
    ranked = sorted(((value(point), point) for point in points), key=lambda pair: pair[0])
    apart, others = [ranked[0][1]], list[Tensor]()
    for level, point in ranked[1 : CANDIDATES // 3]:
        separate = len(apart) < TRIED and all(value((point + each) / 2) > level for each in apart)
        (apart if separate else others).append(point)
    return [*apart, *others][:TRIED]


class Start:
    """Newton's method on the marginal likelihood of a sample of the rows, from several points.

    Args:
        target: Its `plain` tensors are moved.
        extra: Further tensors to find with them, which come first in every vector.

    Attributes:
        first: Where the entries stand now.
        centre: Their prior's median, or else `first`.
        scale: Their prior's sd, or else a guess.
        pattern: That of the Hessian.
        in_response: Which entries the rows' responses depend on, and nothing else in a row does.
        hyperscales: Which are bounded, and reach the rows only through other sites.
        optima: Those that `find` came to and that matter, with repeats.
    """

    def __init__(self, target: Target, extra: list[Tensor]) -> None:
        self.target, self.tensors = target, extra + target.plain
        self.first, self.optima = flatten(self.tensors).detach(), list[Minimum]()
        self.centre, self.scale = self.first.clone(), self.first.abs().where(self.first != 0, 1.0)
        self._drawn, self._bounded = self.first.new_zeros(2, len(self.first), dtype=torch.bool)
        self._index = target.program.sample(max(ROWS, ROWS_EACH * len(self.first)))
        self._random = torch.get_rng_state()
        shapes = [tensor.shape for tensor in extra + target.unknowns.plain] + self._read_priors()
        # Off any zero, where a coefficient would hide whatever it multiplies.
        objective, nudge = self.objective(), 0.01 * self.scale
        probe = self.centre + nudge * torch.randn_like(nudge)
        self.pattern = Pattern.find(shapes, objective.differences(probe), nudge)
        assign(self.tensors, probe)
        in_y, in_x = (self._reaches(objective.marginals[0], side) for side in (True, False))
        self.in_response, self.hyperscales = in_y & ~in_x, self._bounded & ~in_y & ~in_x
        self._drawn[self.pattern.grouped] = self._drawn[self.hyperscales] = False
        assign(self.tensors, self.first)

    def _read_priors(self) -> list[torch.Size]:
        """Fill in what the sites' priors say, and return the sites' shapes."""
        if not (guide := self.target.sites):
            return []
        sites = [self.target.outside[name] for name in guide.shapes]
        low, middle, high = torch.cat([prior_quantiles(site).reshape(3, -1) for site in sites], 1)
        own, proper = slice(-len(low), None), (high - low).isfinite() & (high > low)
        self.centre[own] = middle.where(proper, self.first[own])
        self.scale[own], self._drawn[own] = ((high - low) / 2.56).where(proper, 1.0), proper
        for site, share in zip(sites, guide.split(self._bounded[own]).values(), strict=True):
            share.fill_(support_of(site) is not constraints.real)
        return list(guide.shapes.values())

    def _reaches(self, marginal: Nodes, response: bool) -> Tensor:
        """Which entries the rows' response sites depend on, or else their other sites."""
        terms = marginal.run(self.target.shared()[0]).terms
        chosen = [t.sum() for n, t in terms.items() if (n in marginal.chunk.response) == response]
        return gradient(sum(chosen, torch.zeros(())), self.tensors) != 0

    def objective(self) -> Objective:
        """On particles that suit the tensors as they stand, with the same noise every time."""
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(self._random)
            marginals = list(self.target.nodes(self._index, PARTICLES))
        return Objective(self.target, marginals, self.tensors)

    def _points(self) -> list[Tensor]:
        """The prior's median, where the entries stand, and the best of some draws from the prior.

        In half of those the bounded sites keep their medians, or the best would all put the misfit
        down to noise or to outliers.
        """
        value, best = self.objective().value, []
        for varied in (self._drawn & ~self._bounded, self._drawn):
            noise = torch.randn(CANDIDATES, len(self.first)).to(self.first) * varied
            best.append(_in_separate_basins(self.centre + self.scale * noise, value))
        first = self.first.where(~self.hyperscales, self.centre)
        return [self.centre, first, *chain(*zip(*best, strict=True))]

    def find(self, explore: bool) -> Minimum:
        """Move to the best optimum. With `explore`, the prior gives further points to start at."""
        results, guess = list[Minimum](), self.scale.pow(-2).diag()
        for point in self._points() if explore and self._drawn.any() else [self.first]:
            assign(self.tensors, point)
            # A hierarchical density may have no maximum: it grows as the groups' spread shrinks.
            results.append(minimise(self.objective, point, guess, self.pattern, ~self.hyperscales))
            slack = SAME * self.target.program.count
            best = min(results, key=lambda each: each.loss - slack * each.found)
            agreeing = sum(each.found and each.loss <= best.loss + slack for each in results)
            if agreeing >= ENOUGH and len(results) > ENOUGH:  # by then a second basin was tried
                break
        assign(self.tensors, best.point)
        self.optima = [
            each for each in results if each.found and each.loss < best.loss + NEGLIGIBLE
        ]
        return best
