"""Choosing how finely to integrate over x, by comparing each rule with a finer one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from pyro_me.core.part import Part
from pyro_me.core.tensors import positions, seeded
from pyro_me.guides import AutoEncoder
from pyro_me.guides.sites import Values
from pyro_me.marginal.chunk import Chunk
from pyro_me.marginal.curvature import inverse_root, positive
from pyro_me.marginal.density import AT_ONCE, RUN, Deferred, Density, Integral, made
from pyro_me.marginal.nodes import Nodes, parabola
from pyro_me.marginal.program import Index
from pyro_me.marginal.quadrature import Parabola
from pyro_me.marginal.target import Target

CHECKED_ROWS = 500  # or a fiftieth of the rows, if that is more
# How far a rule's error may move the estimate, in standard errors for each direction. The second
# widens intervals by 3%, and is for where more nodes gain little: several latent numbers a row, or
# a flexible curve, whose inducing points and kernel are cruder approximations than that.
TOLERANCE, LOOSE_TOLERANCE = 0.1, 0.25
INTOLERABLE = 4.0  # times those
MOST_NODES = 256  # for a row with one latent number; with more, each doubling gains less
CURVE_NODES = 32  # the fewest under a flexible curve, whose starts are compared before any check
HELD = 2**25  # the most nodes that are kept in memory
SHARED = 2**21  # densities in a pass, from which workers save more time than reaching them takes
FREE = 2048  # densities that cost less than running the model does
TOO_COARSE = (
    "The integral over the true values is too coarse even with {} particles a row, and may move "
    "the answer by {:.1f} of its standard errors. y may pin x far more tightly than w does: check "
    "the error and the noise, or give more particles."
)


class Rule(NamedTuple):
    """How a row's latent values are integrated out.

    Attributes:
        kind: The model's own "grid"; the guide's particles, "fixed" where they are; or nodes that
            are placed by a "parabola".
        nodes: How many; for a parabola 0 is Gauss-Hermite's rule. For a grid, how many
            times as fine it is as the model would have it.
    """

    kind: Literal["grid", "fixed", "parabola"]
    nodes: int

    @property
    def repeats(self) -> int:
        """Of the parabola. One is exact for a line, and a curve is worth more."""
        return 3 if self.nodes else 1

    @property
    def runs(self) -> int:
        """Of the model, for one value of the density."""
        return 1 + self.repeats if self.kind == "parabola" else 1

    def finer(self) -> "Rule":
        if self.kind == "grid":
            return self._replace(nodes=2 * self.nodes)
        return self._replace(nodes=max(32, 4 * self.nodes))


@dataclass(frozen=True)
class OnNodes:
    """An `Integral` over the first `units` of a chunk, whose nodes are given by `place`."""

    chunk: Chunk
    place: Callable[[Values], tuple[Values, Tensor]]
    units: int
    size: int
    runs: int = 1

    @classmethod
    def of(cls, nodes: Nodes) -> "OnNodes":
        """Over all of these nodes' units."""
        return cls(nodes.chunk, nodes.placed, nodes.chunk.count, nodes.log_q.numel())

    def terms(self, shared: Values, guarded: bool) -> tuple[Tensor, Tensor]:
        nodes = Nodes(self.chunk, *self.place(shared))
        run = nodes.guarded_run(shared) if guarded else nodes.plain_run(shared)
        return nodes.log_likelihood(run)[: self.units].double().sum(), run.outside

    def total(self, terms: Tensor) -> Tensor:
        return terms


@dataclass(frozen=True)
class _WithOthers:
    """Rows on nodes, whose terms outside the plate take in the likelihood of other plates."""

    parts: list[Integral]
    size: int
    runs: int

    @classmethod
    def of(cls, parts: list[Integral | Deferred]) -> Deferred:
        size, runs = sum(each.size for each in parts), sum(each.runs for each in parts)
        return Deferred(partial(cls._made, parts, size, runs), size, runs)

    @classmethod
    def _made(cls, parts: list[Integral | Deferred], size: int, runs: int) -> Integral:
        return cls([made(each) for each in parts], size, runs)

    def terms(self, shared: Values, guarded: bool) -> tuple[Tensor, Tensor]:
        (terms, outside), *others = (each.terms(shared, guarded) for each in self.parts)
        return terms, outside + sum(each for each, _ in others)

    def total(self, terms: Tensor) -> Tensor:
        return terms


def shifts_of(target: Target, tensors: list[Tensor], precision: Tensor) -> Tensor:
    """The `shifts` of `Integration.refine`, under this precision of the tensors."""
    reported = positions(target.reported(tensors), tensors)
    root = inverse_root(positive(precision, torch.full_like(precision[0], 1e300)))
    axes = torch.linalg.qr(root[reported if len(reported) else slice(None)].T).Q
    # The errors fall on the directions that the data determine, and not on those of a prior.
    weights = positions([basis.weights for basis in target.unknowns.kernels], tensors)
    determined = axes.shape[1] - float(root[weights].square().sum(1).clamp(max=1).sum())
    return root @ axes / max(determined, 1.0) ** 0.5


class Integration:
    """The cheapest rule that has passed its checks so far. Use it inside `target.running()`.

    Args:
        target: The model.
        particles: The fewest densities that a row may take.
        batch_size: The most units in one run of the model.
        jobs: How many workers share a large density.

    Attributes:
        rule: That rule; if none has passed, the best.
        error: What the last check found, in standard errors.
    """

    def __init__(
        self, target: Target, particles: int = 1, batch_size: int = AT_ONCE, jobs: int = 1
    ) -> None:
        self.jobs = jobs
        self.target, self.batch_size, self.error = target, batch_size, 0.0
        self._seed, program = int(torch.randint(2**31, ())), target.program
        chunk = next(target.chunks(program.pieces(torch.arange(min(program.count, 64)), 64)))
        self._d = Parabola.dimensions(chunk) if isinstance(target.guide, AutoEncoder) else None
        self._width = sum(chunk.sites[n]["value"].numel() for n in chunk.latent) // chunk.size
        self.tolerance = TOLERANCE if program.smooth and self._width == 1 else LOOSE_TOLERANCE
        # Each further latent number costs half of what the first does, with its response.
        self._work = (chunk.work + (self._width - 1) / 2) * chunk.size / chunk.count
        fewest = 16 * (16 * program.count <= FREE)
        if target.unknowns.kernels:
            fewest = CURVE_NODES
        self._relaxed = Rule("fixed", max(particles, CURVE_NODES // 2))
        self._all = self._rules(chunk, max(particles, fewest))
        self._others = [Integration(each, particles, batch_size) for each in target.others]
        self.restart()

    def restart(self) -> None:
        """Go back to the cheapest rule, as when the guide has changed."""
        self._waiting, self.rule = self._all, self._all[0]
        for other in self._others:
            other.restart()

    def relax(self) -> bool:
        """Try half of `CURVE_NODES`, if those have held. Is that a change? It needs `refine`."""
        if self.rule != Rule("fixed", CURVE_NODES) or self._relaxed.nodes >= CURVE_NODES:
            return False
        self._waiting, self.rule = [self._relaxed, *self._waiting], self._relaxed
        return True

    def _rules(self, chunk: Chunk, least: int) -> list[Rule]:
        """In order of cost."""
        width = self._width
        counts = [least * 2**k for k in range(8) if least * 2**k <= MOST_NODES / min(width, 4)]
        rules = [Rule("fixed", count) for count in counts or [least]]
        if self._d:
            rules += [Rule("parabola", count) for count in (32, 128) if count >= least]
            rules += [Rule("parabola", 0)] if least <= 32 else []
        rows = max(
            self.target.program.count, FREE // 2
        )  # few rows are worked at many points at once
        rules.sort(key=lambda rule: rows * self.points(rule) + RUN // 4 * rule.runs)
        if width > 2:  # Gauss-Hermite's few nodes can then be far off for a law that is not normal
            rules.sort(key=lambda rule: rule.kind == "parabola")
        if self._d and chunk.has_unknown_zero():  # nodes that stood still would pin it
            rules.sort(key=lambda rule: rule.kind != "parabola")
        if any("updates" in site["infer"] for site in chunk.sites.values()):  # y may pin x tightly
            rules.sort(key=lambda rule: rule != Rule("parabola", 0))
        return (
            [Rule("grid", 1), Rule("grid", 2), *rules]
            if self._grid(chunk.model.kwargs, 1)
            else rules
        )

    def _grid(self, data: dict[str, Any], fineness: int) -> Integral | None:
        model = self.target.program.model
        offer = getattr(model, "grid", None) if isinstance(model, Part) else None
        return offer(fineness, **data) if offer else None

    def points(self, rule: Rule | None = None) -> int:
        """How many densities a row takes on nodes. Where a grid serves, that is a guess."""
        rule = rule or self.rule
        if rule.kind == "parabola" and self._d:
            return Parabola.points(self._d, rule.nodes, rule.repeats)
        return MOST_NODES // 4 if rule.kind == "grid" else rule.nodes

    def cost(self, rule: Rule | None = None) -> float:
        """That of a unit, in densities of a row with one latent number."""
        return self._work * self.points(rule)

    def workers(self, cost: float) -> int:
        """How many share a pass that costs so many densities."""
        return self.jobs if cost > SHARED else 1

    @torch.no_grad()
    def _on_nodes(self, piece: Index, units: int, rule: Rule, number: int) -> Integral:
        with seeded(self._seed + number):
            chunk, guide = next(self.target.chunks([piece])), self.target.guide
            if rule.kind == "parabola":
                assert isinstance(guide, AutoEncoder)
                place = parabola(chunk, guide, rule.nodes, rule.repeats).placed
            else:
                # Fixed where y pins them, nodes would pin the unknowns. That is a parabola's work.
                blind = bool(self._d) and not getattr(guide, "is_trained", True)
                place = Nodes.proposed(chunk, guide, rule.nodes, blind=blind).placed
        return OnNodes(chunk, place, units, self._size(piece, rule), rule.runs)

    def _size(self, piece: Index, rule: Rule) -> int:
        units = self.target.program.count if isinstance(piece, slice) else len(piece)
        return round(units * self.cost(rule))

    def _integrals(self, index: Tensor, rule: Rule) -> list[Integral | Deferred]:
        """None at all if the rule is a grid that would have to be too fine."""
        program, found = self.target.program, list[Integral | Deferred]()
        if rule.kind == "grid":
            grid = self._grid(program.part(index)[0], rule.nodes)
            return [grid] if grid else []
        most = self.batch_size * program.rows // program.count  # pieces are measured in rows
        size = min(most, max(1, int(AT_ONCE / self.cost(rule))))
        left = len(index) if program.divisible or program.own_batch else program.count
        held = left * self.points(rule) * self._width <= HELD
        for number, piece in enumerate(program.pieces(index, size)):
            # A view would be sent to a worker with the whole of `index`.
            own = piece if isinstance(piece, slice) else piece.clone()
            make = partial(self._on_nodes, own, left, rule, number)  # the last may wrap around
            found.append(Deferred(make, self._size(piece, rule), rule.runs, held))
            left -= 0 if isinstance(piece, slice) else len(piece)
        return found

    def _every(self) -> Tensor:
        with seeded(self._seed):
            return torch.randperm(self.target.program.count)

    def density(
        self, index: Tensor, tensors: list[Tensor], scale: float = 1.0, rule: Rule | None = None
    ) -> Density:
        """That of these units, on nodes that suit the model as it stands. Leave it so meanwhile."""
        while not (integrals := self._integrals(index, rule or self.rule)):
            self._waiting = [each for each in self._waiting if each.kind != "grid"]
            self.rule = self._waiting[0]
        if self._others:  # whole and unscaled, as a prior is
            beside = [e for o in self._others for e in o._integrals(o._every(), rule or o.rule)]
            integrals[0] = _WithOthers.of([integrals[0], *beside])
        return Density(self.target, integrals, tensors, scale, self.workers)

    def _slopes(self, index: Tensor, tensors: list[Tensor], rule: Rule, at: Tensor) -> Tensor:
        """The gradients `(points, size)`, which are NaN if the rule cannot give them."""
        if not (integrals := self._integrals(index, rule)):
            return at * math.nan
        levels, slopes = zip(
            *map(Density(self.target, integrals, tensors).gradient, at), strict=True
        )
        return torch.stack(slopes).where(at.new_tensor(levels).isfinite()[:, None], math.nan)

    def refine(self, index: Tensor, tensors: list[Tensor], at: Tensor, shifts: Tensor) -> bool:
        """Move to a rule that holds for these units. Is it another than before?

        Args:
            index: The units, in a random order.
            tensors: The unknowns.
            at: `(points, size)` deviations of them, at which the rule must hold.
            shifts: `(size, directions)`, which turns an error in the gradient into errors in what
                is reported, in standard errors.
        """
        some = index[: self.target.program.worth(max(CHECKED_ROWS, len(index) // 50))]
        # The rows' errors are all but independent.
        share = len(some) / len(index) if self.target.program.divisible else 1.0
        before, errors, known = self.rule, dict[Rule, float](), dict[Rule, Tensor]()
        for rule in self._waiting:
            for each in {rule, rule.finer()} - known.keys():
                known[each] = self._slopes(some, tensors, each, at)
            usable = known[rule.finer()].isfinite().all(1)
            gaps = ((known[rule] - known[rule.finer()])[usable] @ shifts).square().sum(1) / share
            errors[rule] = float(gaps.mean().sqrt().nan_to_num(math.inf))
            if errors[rule] <= self.tolerance:
                break
        self.rule = min(errors, key=errors.__getitem__)
        self.error = errors[self.rule]
        self._waiting = self._waiting[self._waiting.index(self.rule) :]
        changed = [other.refine(other._every(), tensors, at, shifts) for other in self._others]
        return self.rule != before or any(changed)

    def problems(self) -> list[str]:
        failed = self.error > INTOLERABLE * self.tolerance
        own = [TOO_COARSE.format(self.points(), self.error)] if failed else []
        return own + [problem for other in self._others for problem in other.problems()]
