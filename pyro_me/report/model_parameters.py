"""The named unknowns of a user's model: its global sites, its `pyro.param`s and our parts'."""

import pyro
import torch
from pyro.nn import PyroModule
from torch import Tensor

from pyro_me.core.part import Part
from pyro_me.core.tensors import moved, positions
from pyro_me.marginal.target import Target
from pyro_me.posterior.derived import has_scalars
from pyro_me.posterior.draws import Draws


def parameters(target: Target, trained: bool = False) -> dict[str, Tensor]:
    """Those of Pyro's store by name, or only the `trained`; with any that a `PyroModule` keeps."""
    store, tensors = pyro.get_param_store(), set(target.unknowns.tensors)
    stored = dict(store.named_parameters())
    found = {name: store[name] for name in stored if stored[name] in tensors or not trained}
    # Under `module_local_params` those never reach the store.
    for module in target.unknowns.modules:
        raw = dict(module.named_parameters()) if isinstance(module, PyroModule) else {}
        if set(raw.values()) <= set(stored.values()):
            continue
        for name, value in module.named_pyro_params():  # type: ignore[operator]
            tensor = raw.get(f"{name}_unconstrained", raw.get(name))
            owner = module.get_submodule(name.rpartition(".")[0])
            if isinstance(owner, PyroModule) and tensor in tensors - set(stored.values()):
                while name in found:
                    name = f"{type(module).__name__}.{name}"
                found[name] = value
    return found


def _present(target: Target) -> dict[str, Tensor]:
    """The named unknowns that are not sites, as they stand."""
    # Those with "$$$" are the weights of modules.
    found = {name: value for name, value in parameters(target, True).items() if "$$$" not in name}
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
    return bool(global_sites(target) or _present(target) or has_scalars(target))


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
