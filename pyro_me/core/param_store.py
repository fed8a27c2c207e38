"""A module's tensors in Pyro's parameter store, under names that are the same in every run."""

import warnings
import weakref
from itertools import count

import pyro
import torch
from torch import Tensor, nn
from torch.distributions import constraints

from pyro_me.core.pyro_internals import store_entries


class _Claims:
    """Which module put which tensors under each prefix, since the store was last cleared."""

    def __init__(self) -> None:
        self.entries: dict[str, Tensor] = {}
        self.owners: dict[str, tuple[weakref.ref, dict[str, Tensor]]] = {}

    def prefix(self, module: nn.Module) -> str:
        """The module's prefix, or the first of its class that no living module has."""
        if self.entries is not store_entries():
            self.entries, self.owners = store_entries(), {}
        living = {key: owner() for key, (owner, _) in self.owners.items()}
        held = [key for key, owner in living.items() if owner is module]
        names = (type(module).__name__ + f"_{k}" * (k > 1) for k in count(1))
        return held[0] if held else next(name for name in names if living.get(name) is None)


_claims = _Claims()


def is_stored(module: nn.Module) -> bool:
    """Whether the store has entries under the module's prefix."""
    prefix = _claims.prefix(module) + "."
    return any(name.startswith(prefix) for name in store_entries())


def register(module: nn.Module, restore: bool) -> dict[str, Tensor]:
    """Put a module's parameters and buffers in the store, and return them by their names there.

    Entries of those names that no module put there have been loaded, so the module first takes
    their values. With `restore` false it does so only if it was in the store before they were.
    """
    prefix = _claims.prefix(module)
    ours = {f"{prefix}.{key}": t for key, t in module.state_dict(keep_vars=True).items()}
    owner, earlier = _claims.owners.get(prefix, (lambda: None, {}))
    stored = {name: _claims.entries.get(name) for name in ours}
    if all(stored[name] is tensor for name, tensor in ours.items()):
        _claims.owners[prefix] = weakref.ref(module), ours
        return ours
    loaded = {name: t for name, t in stored.items() if t is not None and t is not earlier.get(name)}
    if loaded and (restore or owner() is module):
        if loaded.keys() == ours.keys() and all(
            t.shape == ours[n].shape for n, t in loaded.items()
        ):
            with torch.no_grad():
                for name, tensor in loaded.items():
                    ours[name].copy_(tensor)
        else:
            warnings.warn(
                f"The parameter store holds a {prefix} of another shape, which is not restored. "
                "Make it as the saved one was made, or call pyro.clear_param_store().",
                stacklevel=3,
            )
    state = {"params": ours, "constraints": dict.fromkeys(ours, constraints.real)}
    pyro.get_param_store().set_state(state)  # type: ignore[arg-type]
    _claims.owners[prefix] = weakref.ref(module), ours
    return ours
