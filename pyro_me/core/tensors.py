"""Lists of trainable tensors: finding them, and treating them as one vector."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from typing import Any

import torch
from torch import Tensor, nn


def constant(values: Any, like: Tensor) -> Tensor:
    """`like.new_tensor(values)`, which torch 2.4 refuses of a tensor that `vmap` has batched."""
    return torch.tensor(values, dtype=like.dtype, device=like.device)


def learned(module: nn.Module) -> dict[str, Tensor]:
    """The parameters that training moves, by name."""
    return {name: value for name, value in module.named_parameters() if value.requires_grad}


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


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """The tensors' entries as one float64 vector."""
    pieces = [tensor.reshape(-1).double() for tensor in tensors]
    return torch.cat(pieces) if pieces else torch.zeros(0, dtype=torch.float64)


@torch.no_grad()
def assign(tensors: Sequence[Tensor], flat: Tensor) -> None:
    """The inverse of `flatten`, in place."""
    for tensor, piece in zip(tensors, flat.split([t.numel() for t in tensors] or 1), strict=False):
        tensor.data.copy_(piece.view_as(tensor))


def positions(tensors: Iterable[Tensor], among: Sequence[Tensor]) -> Tensor:
    """Where the entries of `tensors` lie in `flatten(among)`."""
    sizes = [tensor.numel() for tensor in among]
    spans = dict(zip(among, torch.arange(sum(sizes)).split(sizes), strict=True))
    return torch.cat([torch.arange(0), *(spans[tensor] for tensor in tensors)])


def gradient(value: Tensor, tensors: Sequence[Tensor], graph: bool = False) -> Tensor:
    """The flattened gradient, zero where `value` does not depend on a tensor."""
    if not value.requires_grad:
        return torch.zeros_like(flatten(tensors)).detach()
    slopes = torch.autograd.grad(value, tensors, None, True, graph, allow_unused=True)
    pairs = zip(slopes, tensors, strict=True)
    return flatten(torch.zeros_like(tensor) if slope is None else slope for slope, tensor in pairs)


def gradients(values: Tensor, tensors: Sequence[Tensor], weights: Tensor, together: int) -> Tensor:
    """That of `values @ weight` for each row of `weights`, so many `together` in one pass."""
    if values.requires_grad and min(together, len(weights)) > 1:
        with suppress(RuntimeError):  # an operation may not take a batch
            found = []
            for some in weights.to(values).split(together):
                slopes = torch.autograd.grad(
                    values, tensors, some, True, allow_unused=True, is_grads_batched=True
                )
                pieces = [
                    some.new_zeros(len(some), t.numel()) if s is None else s.reshape(len(some), -1)
                    for s, t in zip(slopes, tensors, strict=True)
                ]
                found.append(torch.cat([piece.double() for piece in pieces], 1))
            return torch.cat(found)
    return torch.stack([gradient(values @ weight, tensors) for weight in weights])


@contextmanager
def holding(tensors: Sequence[Tensor], values: Iterable[Tensor]) -> Iterator[None]:
    """Inside, the tensors have these values."""
    originals = [tensor.data for tensor in tensors]
    try:
        for tensor, value in zip(tensors, values, strict=True):
            tensor.data = value
        yield
    finally:
        for tensor, original in zip(tensors, originals, strict=True):
            tensor.data = original


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Inside, torch's random numbers come from this seed. Afterwards they go on as they would."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(devices=gpus):
        for generator in (
            torch.default_generator,
            *(torch.cuda.default_generators[k] for k in gpus),
        ):
            generator.manual_seed(seed)
        yield


def moved(tensors: Sequence[Tensor], deviation: Tensor) -> Any:
    """A context in which the tensors are shifted by a vector like `flatten`'s."""
    pairs = zip(tensors, deviation.split([t.numel() for t in tensors]), strict=True)
    return holding(
        tensors, [tensor.data + part.view_as(tensor).to(tensor) for tensor, part in pairs]
    )


class _Call(nn.Module):
    """Makes any function of a module's parameters a call of a module, which torch can batch."""

    def __init__(self, module: nn.Module, function: Callable[[], Any]) -> None:
        super().__init__()
        self.inner, self.forward = module, function


@torch.no_grad()
def over_draws(module: nn.Module, deviations: Tensor, function: Callable[[], Tensor]) -> Tensor:
    """`function()` with `learned(module)` shifted by each of `(draws, size)` deviations."""
    call = _Call(module, function)
    named = learned(call)

    def at(deviation: Tensor) -> Tensor:
        parts = deviation.split([tensor.numel() for tensor in named.values()])
        pairs = zip(named.items(), parts, strict=True)
        values = {name: t + part.view_as(t).to(t) for (name, t), part in pairs}
        return torch.func.functional_call(call, values, ())

    try:
        return torch.func.vmap(at, chunk_size=512)(deviations)
    except RuntimeError:  # the function branches on its parameters
        return torch.stack([at(deviation) for deviation in deviations])


class Snapshot:
    """Some modules and tensors as they stand now, to be gone back to for a while."""

    def __init__(self, modules: Iterable[nn.Module], tensors: Iterable[Tensor]) -> None:
        self._attributes = {m: _attributes(m) for outer in modules for m in outer.modules()}
        held = (t for m in self._attributes for t in (*m.parameters(False), *m.buffers(False)))
        self._values = {tensor: tensor.detach().clone() for tensor in (*tensors, *held)}

    def objects(self) -> list[Any]:
        """All the modules and tensors."""
        return [*self._attributes, *self._values]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Inside, they are as they were."""
        now = {module: vars(module) for module in self._attributes}
        try:
            for module, attributes in self._attributes.items():
                object.__setattr__(module, "__dict__", attributes)
            with holding(list(self._values), self._values.values()):
                yield
        finally:
            for module, attributes in now.items():
                object.__setattr__(module, "__dict__", attributes)


def _attributes(module: nn.Module) -> dict[str, Any]:
    return {
        k: copy(value) if isinstance(value, dict) else value for k, value in vars(module).items()
    }
