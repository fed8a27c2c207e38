"""Choosing how finely to integrate over x, by comparing each rule with a finer one."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_me.marginal.likelihood import Marginal
from pyro_me.marginal.potential import Integral, Potential
from pyro_me.marginal.quadrature import Adaptive, FixedParticles
from pyro_me.marginal.target import Target

POINTS = 2**16  # densities in one run of the model, for one value of the unknowns
CHECKED_ROWS, PROBES, FAR = 500, 8, 2.5
# How far the rule's error may move the posterior, in its sds.
TOLERANCE, INTOLERABLE = 0.1, 0.35
TOO_COARSE = (
    "The integral over the true values is too coarse even with {} particles a row, and may move "
    "the answer by {:.1f} of its standard errors. y may pin x far more tightly than w does: check "
    "the error and the noise, or train for longer."
)


class Rule(NamedTuple):
    """So many `particles`, which are `adaptive` or stay fixed; 0 is a Gauss-Hermite rule."""

    adaptive: bool
    particles: int


# In order of cost. Each is compared with one of four times the particles, and of at least 32.
RULES = [
    Rule(True, 0),
    Rule(False, 8),
    Rule(False, 16),
    Rule(False, 32),
    Rule(True, 32),
    Rule(False, 64),
    Rule(False, 128),
    Rule(True, 128),
]


class Integration:
    """The cheapest rule that has passed its checks so far. Use it inside `target.running()`.

    Attributes:
        rule: That rule; if none has passed, the best.
        error: What the last check found, in posterior sds.
    """

    def __init__(self, target: Target) -> None:
        self.target, self.error = target, 0.0
        self._index = target.program.sample(CHECKED_ROWS)
        chunk = next(target.chunks(target.program.pieces(self._index, CHECKED_ROWS)))
        # A row's posterior under a flexible curve has several modes, and no parabola follows it.
        curved = any(basis.has_kernel for basis in target.unknowns.bases)
        self._d = None if curved or target.unknowns.networks else Adaptive.dimensions(chunk)
        self._waiting = [rule for rule in RULES[2 * curved :] if self._d or not rule.adaptive]
        if self._d and self._d > 1:  # the parabola then costs more than eight particles
            self._waiting[:2] = self._waiting[1::-1]
        self.rule, self._checked = self._waiting[0], dict[Rule, Potential]()

    def points(self, rule: Rule | None = None) -> int:
        """How many densities a row takes."""
        adaptive, particles = rule or self.rule
        return Adaptive.points(self._d, particles) if adaptive and self._d else particles

    def potential(self, index: Tensor, rule: Rule | None = None) -> Potential:
        """On these rows, which stand for all."""
        if rule is None and self.rule in self._checked and index.equal(self._index):
            return self._checked[self.rule]  # the very particles that passed
        target, (adaptive, particles) = self.target, rule or self.rule
        pieces = target.program.pieces(index, max(1, POINTS // self.points(rule)))
        integrals: list[Integral] = []
        for chunk in target.chunks(pieces):
            if adaptive:
                guided, blind = (
                    Marginal.of(chunk, target.guide, 32, "lattice", each) for each in (False, True)
                )
                integrals.append(Adaptive(guided, blind, particles))
            else:
                integrals.append(FixedParticles(Marginal.of(chunk, target.guide, particles)))
        return Potential(target, integrals)

    def _levels(self, rule: Rule, probes: Tensor) -> Tensor:
        if rule not in self._checked:
            self._checked[rule] = self.potential(self._index, rule)
        return self._checked[rule](probes)

    def refine(self, draws: Tensor, directions: int) -> bool:
        """Move to a rule that holds at some of these posterior draws. Is it another than before?

        An error in the log posterior with an sd of 1 over the draws moves their mean by one sd,
        which is shared among so many `directions`. In a small model, where particles are cheap, it
        is taken to fall on two of them.
        """
        probes = draws[torch.linspace(0, len(draws) - 1, min(PROBES, len(draws))).long()]
        # A parabola misleads suddenly and by far, so its rule is tried in the tails too.
        far = FAR * (probes - draws.mean(0))
        far = draws.mean(0) + torch.cat([far, -far])
        # The rows' errors are independent, and a sample's are scaled up as if they were not.
        share = len(self._index) / self.target.program.count
        scale = (share / min(directions, 2 if share == 1 and directions < 16 else 16)) ** 0.5
        before, errors = self.rule, {}
        for rule in self._waiting:
            at = probes if rule.particles else torch.cat([probes, far])
            finer = self._levels(rule._replace(particles=max(32, 4 * rule.particles)), at)
            gaps = (self._levels(rule, at) - finer)[finer.isfinite()]
            errors[rule] = scale * float(gaps.std().nan_to_num(torch.inf)) if len(gaps) > 1 else 0.0
            if errors[rule] <= TOLERANCE:
                break
        self.rule = min(errors, key=errors.__getitem__)
        self.error, self._waiting = (
            errors[self.rule],
            self._waiting[self._waiting.index(self.rule) :],
        )
        return self.rule != before

    def problems(self) -> list[str]:
        return [TOO_COARSE.format(RULES[-1].particles, self.error)] * (self.error > INTOLERABLE)
