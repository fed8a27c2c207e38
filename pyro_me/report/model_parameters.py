"""The named unknowns of a user's model: its global sites, its `pyro.param`s and our parts'."""

import pyro
import torch
from torch import Tensor

from pyro_me.core.part import Part
from pyro_me.core.tensors import moved, positions
from pyro_me.marginal.target import Target
from pyro_me.posterior.draws import Draws


def _present(target: Target) -> dict[str, Tensor]:
    """The named unknowns that are not sites, as they stand."""
    store, tensors = pyro.get_param_store(), set(target.unknowns.tensors)
    # Those with "$$$" are the weights of modules.
    found = {n: store[n] for n, t in store.named_parameters() if t in tensors and "$$$" not in n}
    for part in (each for module in target.unknowns.modules for each in module.modules()):
        for name, value in part.reported().items() if isinstance(part, Part) else ():
            while name in found or name in target.outside or name in target.local:
                name = f"{type(part).__name__}.{name}"
            found[name] = value
    return {name: value.detach().clone() for name, value in found.items()}


def global_sites(target: Target) -> list[str]:
    """The latent sites that are in no plate of rows."""
    return [name for name in target.outside if name not in target.local]


def has_names(target: Target) -> bool:
    """Whether there is any named unknown to draw."""
    return bool(global_sites(target) or _present(target))


def parameter_draws(draws: Draws) -> dict[str, Tensor]:
    """Those that are not sites under each draw, `(draws, ...)`."""
    target, drawn = draws.target, []
    if not (names := list(_present(target))):
        return {}
    tensors = target.unknowns.tensors
    for deviation in draws.deviations[:, positions(tensors, target.tensors)]:
        with moved(tensors, deviation):
            drawn.append(_present(target))
    return {name: torch.stack([each[name] for each in drawn]) for name in names}


def named_draws(draws: Draws) -> dict[str, Tensor]:
    """The global sites and then the others, `(draws, ...)`."""
    return {name: draws.sites[name] for name in global_sites(draws.target)} | parameter_draws(draws)
