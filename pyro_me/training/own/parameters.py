"""Finding what a user's model has to learn."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyro
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook


def leaves_of(result: Tensor) -> list[Tensor]:
    """The trainable tensors that `result` was computed from, in a repeatable order."""
    found, seen, waiting = [], set(), [result.grad_fn]
    while waiting:
        node: Any = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable"):
            found.append(node.variable)
        waiting.extend(parent for parent, _ in node.next_functions)
    return found


@contextmanager
def modules_called() -> Iterator[dict[nn.Module, tuple[Any, ...]]]:
    """Collects each module that is called in the block, with its arguments."""
    called: dict[nn.Module, tuple[Any, ...]] = {}

    def note(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any) -> None:
        called[module] = (*args, *kwargs.values())

    with register_module_forward_hook(note, with_kwargs=True):
        yield called


class Inherit(Messenger):
    """Lets `pyro.param(name)`, which gives no initial value, start from an earlier store's."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        super().__init__()
        self.state = state

    def _pyro_param(self, site: Any) -> None:
        name, store = site["name"], pyro.get_param_store()
        bare = len(site["args"]) < 2 or site["args"][1] is None
        if bare and name not in store and name in self.state["params"]:
            value = self.state["params"][name].detach().clone().requires_grad_()
            constraint = self.state["constraints"][name]
            store.set_state({"params": {name: value}, "constraints": {name: constraint}})
