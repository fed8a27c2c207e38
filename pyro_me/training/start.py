"""Where a model's global sites and other plain unknowns start, whatever their units."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain

import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_me.core.tensors import assign, flatten, gradient
from pyro_me.guides.shared import prior_quantiles
from pyro_me.guides.sites import support_of
from pyro_me.marginal.curvature import Pattern
from pyro_me.marginal.density import Density, made
from pyro_me.marginal.integration import Integration, Rule
from pyro_me.marginal.program import MISMATCHES
from pyro_me.marginal.target import Target
from pyro_me.training.newton import Ascent, Newton

RULE = Rule("fixed", 16)
ROWS, ROWS_EACH = 1000, 20  # the fewest, and for each unknown
ROUNDS = (2, 4, 10, 44)  # the steps between placings of the nodes
CANDIDATES, TRIED = 32, 3  # of each kind: draws from the prior, and the best that are followed up
SAME = 0.01  # levels per row that differ by less belong to one optimum
NEGLIGIBLE = 12.0  # an optimum so far below the best has no share of the posterior
ENOUGH = 4  # starts that end at the best optimum


def _in_separate_basins(points: Tensor, losses: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """A few of the best points. Those with a ridge between them and every better one come first."""
    levels, order = losses(points).sort()
    apart, others = [points[order[0]]], list[Tensor]()
    for level, point in zip(levels[1:], points[order[1 : CANDIDATES // 3]], strict=False):
        separate = len(apart) < TRIED and (losses((point + torch.stack(apart)) / 2) > level).all()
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
        index: The sample of the rows.
        bounded: Which entries are of sites with bounds, such as scales.
        hyperscales: Which are bounded, and reach the rows only through other sites.
        optima: Those that `find` came to and that matter, with repeats.
    """

    def __init__(self, target: Target, extra: list[Tensor]) -> None:
        self.target, self.tensors = target, extra + target.plain
        self.first, self.optima = flatten(self.tensors).detach(), list[Ascent]()
        self.centre, self.scale = self.first.clone(), self.first.abs().where(self.first != 0, 1.0)
        self._drawn, self.bounded = self.first.new_zeros(2, len(self.first), dtype=torch.bool)
        self.index = target.program.sample(max(ROWS, ROWS_EACH * len(self.first)))
        self._integration = Integration(target)
        shapes = [tensor.shape for tensor in extra + target.unknowns.plain] + self._read_priors()
        # Off any zero, where a coefficient would hide whatever it multiplies.
        density, nudge = self._density(), 0.01 * self.scale
        probe = self.centre - self.first + nudge * torch.randn_like(nudge)
        base = density.gradient(probe)[1]
        self.pattern = Pattern.find(
            shapes, lambda steps: (density.gradient(probe + steps[0])[1] - base)[None], nudge
        )
        assign(self.tensors, self.first + probe)
        self.hyperscales = self.bounded & ~self._reaches_rows()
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
        for site, share in zip(sites, guide.split(self.bounded[own]).values(), strict=True):
            share.fill_(support_of(site) is not constraints.real)
        return list(guide.shapes.values())

    @torch.enable_grad()
    def _reaches_rows(self) -> Tensor:
        nodes = next(self.target.nodes(self.index, 4, blind=True))
        total = nodes.log_weights(nodes.run(self.target.shared()[0]))
        return gradient(total.where(total.isfinite(), 0).sum(), self.tensors) != 0

    def _density(self) -> Density:
        """On particles that suit the tensors as they stand, with the same noise every time."""
        program = self.target.program
        whole = not (program.divisible or program.own_batch)
        scale = 1.0 if whole else program.count / len(self.index)
        density = self._integration.density(self.index, self.tensors, scale, RULE)
        for each in density.integrals:  # here, where a start that the model refuses is caught
            made(each)
        return density

    def _points(self) -> list[Tensor]:
        """The prior's median, where the entries stand, and the best of some draws from the prior.

        In half of those the bounded sites keep their medians, or the best would all put the misfit
        down to noise or to outliers.
        """
        density, best = self._density(), []

        def losses(points: Tensor) -> Tensor:
            try:
                return -density.levels(points - self.first)
            except MISMATCHES:  # the model refuses one of them
                if len(points) == 1:
                    return points.new_full((1,), math.inf)
                return torch.cat([losses(point[None]) for point in points])

        for varied in (self._drawn & ~self.bounded, self._drawn):
            noise = torch.randn(CANDIDATES, len(self.first)).to(self.first) * varied
            best.append(_in_separate_basins(self.centre + self.scale * noise, losses))
        first = self.first.where(~self.hyperscales, self.centre)
        return [self.centre, first, *chain(*zip(*best, strict=True))]

    def _climb(self, point: Tensor) -> Ascent:
        """The optimum above a point. Its `point` is the tensors' values."""
        at = Ascent(point, self.scale.pow(-2).diag())
        for steps in ROUNDS:
            assign(self.tensors, origin := at.point)
            try:
                density = self._density()
            except MISMATCHES:
                if at.point is self.first:
                    raise
                return replace(at, level=-math.inf, converged=False)
            # A hierarchical density may have no maximum: it grows as the groups' spread shrinks.
            curvature = partial(density.curvature, pattern=self.pattern)
            newton = Newton(
                density, curvature, 1 + self.pattern.products // 50, 0.0, ~self.hyperscales
            )
            at = newton.maximise(replace(at, point=density.origin), steps)
            at = replace(at, point=origin + at.point)
            if math.isinf(at.level) or (at.converged and steps != ROUNDS[0]):
                break
        return at

    def find(self, explore: bool) -> Ascent:
        """Move to the best optimum. With `explore`, the prior gives further points to start at."""
        results, slack = list[Ascent](), SAME * self.target.program.count
        for point in self._points() if explore and self._drawn.any() else [self.first]:
            results.append(self._climb(point))
            best = max(results, key=lambda each: each.level + slack * each.converged)
            agreeing = sum(each.converged and each.level >= best.level - slack for each in results)
            if agreeing >= ENOUGH and len(results) > ENOUGH:  # by then a second basin was tried
                break
        assign(self.tensors, best.point)
        self.optima = [e for e in results if e.converged and e.level > best.level - NEGLIGIBLE]
        return best
