"""Running a model under draws of its shared unknowns.

A regression function is taken as linear in its weights, as the bands take it. That is exact for a
Gaussian process. For a network it is what makes normal draws of the weights usable: put through the
network itself, they would give curves that fit nothing. A monotone curve is taken as it is.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from pyro_me.core.tensors import learned, moved, positions
from pyro_me.guides.sites import Values
from pyro_me.marginal.scores import function_gradients
from pyro_me.marginal.target import Target

_BLOCK = 512  # draws whose outputs are held at a time
_POINTS = 2048
_STEP = 0.01  # of a draw's deviation, for a finite difference


class _Linearised:
    """A module's `forward` under the deviation numbered `draw`, to first order.

    An input that comes twice, as the particles do, is worked out for a block of draws at once.
    """

    def __init__(self, module: nn.Module, deviations: Tensor) -> None:
        self.module, self.deviations, self.draw = module, deviations, 0
        self.tensors, self.forward = list(learned(module).values()), module.forward
        self.last: dict[torch.Size, Tensor] = {}
        self.table: tuple[Tensor, int, Tensor] | None = None

    def __call__(self, x: Tensor) -> Tensor:
        block, offset = divmod(self.draw, _BLOCK)
        if self.table and self.table[1] == block and torch.equal(self.table[0], x):
            return self.table[2][offset]
        base, last, self.last[x.shape] = self.forward(x), self.last.get(x.shape), x
        if (
            last is not None
            and x.numel() > _POINTS
            and base.numel() * x.shape[-1] == x.numel()
            and torch.equal(last, x)
        ):
            self.table = x, block, self._changes(x, block).view(-1, *base.shape).add_(base)
            return self.table[2][offset]
        with moved(self.tensors, _STEP * self.deviations[self.draw]):
            return base + (self.forward(x) - base) / _STEP

    def _changes(self, x: Tensor, block: int) -> Tensor:
        deviations, pieces = self.deviations.split(_BLOCK)[block].to(x), []
        with _replaced(self.module, self.forward):
            for at in x.reshape(1, -1, x.shape[-1]).split(_POINTS, 1):
                pieces.append(
                    deviations @ function_gradients(self.module, at, torch.ones_like(at[..., 0])).T
                )
        return torch.cat(pieces, 1)


@contextmanager
def _replaced(module: nn.Module, forward: object) -> Iterator[None]:
    before, vars(module)["forward"] = vars(module).get("forward"), forward
    try:
        yield
    finally:
        del vars(module)["forward"]
        if before is not None:
            vars(module)["forward"] = before


@dataclass(frozen=True)
class Draws:
    """Joint draws of a model's shared unknowns.

    Attributes:
        target: The model, at its estimate.
        deviations: `(draws, size)`, from the estimate of `target.tensors`.
        sites: The values of the latent sites outside the plate of rows, `(draws, ...)`.
    """

    target: Target
    deviations: Tensor
    sites: Values

    @classmethod
    def of(cls, target: Target, deviations: Tensor) -> "Draws":
        """With the sites that follow from the deviations, and the guide's draws of any others."""
        sites = target.unguided(len(deviations))
        if target.sites:
            centre = target.sites.centre().detach()
            sites |= target.constrained(centre + deviations[:, -len(centre) :].to(centre))[0]
        return cls(target, deviations, {name: sites[name] for name in target.outside})

    def held(self) -> int:
        """How many of the model's learned numbers are the same in every draw."""
        unknowns = self.target.unknowns
        inner = {t for part in unknowns.nuisances for t in part.parameters() if t.dim()}
        # Parts of a law of x or of a likelihood may be held by design, if anything else varies.
        counted = [t for t in unknowns.tensors if not (t in inner and self.deviations.any())]
        parameters = self.deviations[:, positions(counted, self.target.tensors)]
        sites = [values[0].numel() for values in self.sites.values() if (values == values[0]).all()]
        return int((parameters == 0).all(0).sum()) + sum(sites) * (len(self.deviations) > 1)

    def __iter__(self) -> Iterator[Values]:
        """Each draw's sites, while the parameters are at that draw. Use it without gradients."""
        target, unknowns = self.target, self.target.unknowns

        def share(tensors: list[Tensor]) -> Tensor:
            return self.deviations[:, positions(tensors, target.tensors)]

        lines = [
            _Linearised(m, share([*learned(m).values()]))
            for m in (*unknowns.bases, *unknowns.networks)
            if getattr(m, "linearised", True)
        ]
        lines = [line for line in lines if line.deviations.any()]
        rest = [t for t in unknowns.tensors if not any(t in set(line.tensors) for line in lines)]
        for number, deviation in enumerate(share(rest)):
            with ExitStack() as stack:
                stack.enter_context(moved(rest, deviation))
                for line in lines:
                    line.draw = number
                    stack.enter_context(_replaced(line.module, line))
                yield {name: values[number] for name, values in self.sites.items()}
