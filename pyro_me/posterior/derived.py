"""What a model computes from its shared unknowns, under each posterior draw."""

from collections.abc import Callable, Collection
from contextlib import closing, suppress
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn

from pyro_me.core.pyro_internals import is_deterministic
from pyro_me.core.tensors import positions
from pyro_me.guides.sites import Site, Values, typical_value
from pyro_me.guides.survey import ModelCall, Survey
from pyro_me.marginal.batched import at_each
from pyro_me.marginal.density import AT_ONCE
from pyro_me.marginal.program import EVERY, MISMATCHES, Index
from pyro_me.marginal.structure import other_value
from pyro_me.marginal.target import Target
from pyro_me.posterior.draws import Draws

Function = Callable[[Values], list[Tensor]]


def under_draws(draws: Draws, function: Function, size: int) -> list[Tensor]:
    """What a function of the outside sites gives, each `(draws, ...)`. One call costs `size`."""
    target, unknowns = draws.target, draws.target.unknowns
    if not unknowns.networks:  # which `Draws` takes as linear in their weights
        # Stand-ins, whose deviations from zero are the sites' values.
        sites = {name: torch.zeros_like(values[0]) for name, values in draws.sites.items()}
        own = draws.deviations[:, positions(unknowns.tensors, target.tensors)]
        points = torch.cat([own, *(v.reshape(len(v), -1).to(own) for v in draws.sites.values())], 1)
        tensors = [*unknowns.tensors, *sites.values()]
        with suppress(*MISMATCHES, TypeError):  # the function branches on its arguments' values
            parts = [
                at_each(lambda: [each.clone() for each in function(sites)], tensors, some)
                for some in points.split(max(1, AT_ONCE // size))
            ]
            return [torch.cat(each).detach() for each in zip(*parts, strict=True)]
    with closing(iter(draws)) as each_draw:  # type: ignore[type-var]
        found = [[value.clone() for value in function(shared)] for shared in each_draw]
    return [torch.stack(each) for each in zip(*found, strict=True)]


class _Complete(Exception):
    """The rest of the model need not be run."""


class _Scalars(Messenger):
    """Records the deterministic sites that hold one number, and stops once it has the `wanted`."""

    def __init__(self, wanted: Collection[str]) -> None:
        super().__init__()
        self.wanted, self.values = set(wanted), dict[str, Tensor]()

    def _pyro_post_sample(self, site: Any) -> None:
        if is_deterministic(site) and site["value"].numel() == 1:
            self.values[site["name"]] = site["value"].reshape(())
            if self.wanted and self.wanted <= self.values.keys():
                raise _Complete


def _scalars(
    target: Target,
    index: Index,
    shared: Values,
    wanted: Collection[str] = (),
    local: Callable[[Site], Tensor] = typical_value,
) -> Values:
    (data, handler), recorder = target.program.part(index), _Scalars(wanted)
    run = recorder(handler(ModelCall(target.program.model, (), data)))
    with suppress(_Complete):
        Survey(lambda s: shared[s["name"]] if s["name"] in shared else local(s)).of(run)
    return recorder.values


def _far_value(site: Site) -> Tensor:
    return other_value(site | {"value": typical_value(site)})


def has_scalars(target: Target) -> bool:
    """Whether the model has any deterministic site of one number."""
    return bool(_scalars(target, EVERY, target.typical()))


def scalar_draws(draws: Draws) -> Values:
    """The deterministic sites of one number that the shared unknowns decide, each `(draws,)`."""
    target, program = draws.target, draws.target.program
    shared = {name: values[0] for name, values in draws.sites.items()}
    if not (found := _scalars(target, EVERY, shared)):
        return {}
    # One that moves with the rows' latent values is not known once those are integrated out.
    moved = _scalars(target, EVERY, shared, local=_far_value)
    if not (names := [name for name in found if torch.equal(found[name], moved[name])]):
        return {}
    index = (
        program.pieces(torch.arange(min(program.count, 2)), 2)[0] if program.divisible else EVERY
    )
    few = _scalars(target, index, shared)
    if not all(name in few and torch.equal(few[name], found[name]) for name in names):
        index = EVERY

    def values(shared: Values) -> list[Tensor]:
        found = _scalars(target, index, shared, names)
        return [found[name] for name in names]

    size = program.rows if index is EVERY else 2
    return dict(zip(names, under_draws(draws, values, size), strict=True))


def has_sampled_weights(module: nn.Module, x: Tensor) -> bool:
    """Whether calling a module samples latent sites, as one with `PyroSample` weights does."""
    return bool(Survey().of(lambda: module(x[:1])).latent())


def module_draws(draws: Draws, module: nn.Module, x: Tensor) -> Tensor:
    """Such a module at `(m, inputs)` points under each draw, `(draws, m, outputs)`."""

    def outputs(shared: Values) -> list[Tensor]:
        found = list[Tensor]()
        Survey(lambda site: shared[site["name"]]).of(lambda: found.append(module(x)))
        return [found[0].reshape(len(x), -1)]

    return under_draws(draws, outputs, len(x))[0].double()
