"""Running a model at many values of its tensors at once."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode


class Substitute(TorchFunctionMode):
    """Hands torch other values for some tensors, be they in a module, a store or a closure."""

    def __init__(self, tensors: Sequence[Tensor], values: Sequence[Tensor]) -> None:
        super().__init__()
        self.values = dict(zip(map(id, tensors), values, strict=True))

    def _swapped(self, given: Sequence[Any]) -> list[Any]:
        return [
            type(each)(self._swapped(each))
            if type(each) in (list, tuple)
            else self.values.get(id(each), each)
            for each in given
        ]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs and dict(zip(kwargs, self._swapped(kwargs.values()), strict=True))
        return func(*self._swapped(args), **kwargs or {})


@contextmanager
def _replaced(
    owner: nn.Module, tensors: Sequence[Tensor], values: Sequence[Tensor]
) -> Iterator[None]:
    """`Substitute` at no cost to each operation, for tensors that only `owner` refers to."""
    new, held = dict(zip(map(id, tensors), values, strict=True)), []
    try:
        for parameters in (module._parameters for module in owner.modules()):
            held.append((parameters, dict(parameters)))
            parameters.update({k: new.get(id(v), v) for k, v in parameters.items()})  # type: ignore[misc]
        yield
    finally:
        for parameters, before in held:
            parameters.update(before)


@torch.enable_grad()  # or a part may look at its weights, to save work
def at_each(
    function: Callable[[], Any],
    tensors: Sequence[Tensor],
    deviations: Tensor,
    together: bool = True,
    owner: nn.Module | None = None,
) -> tuple[Tensor, ...]:
    """The tensors that `function()` gives, stacked over `(points, size)` deviations of `tensors`.

    They are differentiable by the deviations. `together` runs the function once, under `vmap`,
    which raises a `RuntimeError` if it branches on the tensors' values. An `owner` is a module
    through which alone the function reaches them.
    """
    pieces = deviations.split([tensor.numel() for tensor in tensors], 1)
    batches = [
        (tensor.detach() + piece.view(-1, *tensor.shape)).to(tensor.dtype)
        for tensor, piece in zip(tensors, pieces, strict=True)
    ]

    def at(*values: Tensor) -> tuple[Tensor, ...]:
        with Substitute(tensors, values) if owner is None else _replaced(owner, tensors, values):
            return tuple(function())

    if together:
        return torch.func.vmap(at)(*batches)
    each = [at(*values) for values in zip(*batches, strict=True)]
    return tuple(map(torch.stack, zip(*each, strict=True)))
